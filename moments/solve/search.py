"""The local search: it supplies feasible points, polishes those read from moments, and tries to refute bounds."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterable

import numpy as np

from moments.presolve.frame import Frame
from moments.presolve.scaling import centred_on
from moments.primal.feasibility import Point
from moments.primal.local_problem import LocalProblem
from moments.primal.polish import polish
from moments.relaxation.symmetry import Symmetry
from moments.solve.escape import lower_points_far_out
from moments.solve.valleys import valley_floors
from moments.support.arrays import EPSILON, Floats

MOST_POINTS = 256
_MOST_MIRRORED = 64
_SAME_VALUE = (
    1e-10  # minimizers differ by less than this part of the objective's scale, and within the tolerance
)
_KEPT_RUNAWAYS = 4
# A numerical bound must survive descents from these distances, in working units: (starts, radius).
_REFUTATION = ((12, 2.0), (6, 30.0), (4, 1e3), (2, 1e6))
_FAR_POINTS = 2000
_MOST_VARIABLES_RECENTRED, _STAYED = 200, 0.1
# The number of starts shrinks with the size of the problem, from the full count at this many terms.
_TERMS_OF_A_SMALL_PROBLEM = 1500


class Search:
    """`points` holds the distinct best points found so far, the very best first."""

    def __init__(self, frame: Frame, tolerance: float, deadline: float) -> None:
        self.local = LocalProblem(frame)
        self.points: list[Point] = []
        self.runaways: list[Floats] = []  # in the user's variables
        self._tolerance, self._deadline = tolerance, deadline
        self._stationary: dict[Point, bool] = {}
        self._generator = np.random.default_rng(0)

    @property
    def frame(self) -> Frame:
        return self.local.frame

    @property
    def best(self) -> Point | None:
        return self.points[0] if self.points else None

    @property
    def value(self) -> float:
        return self.points[0].value if self.points else math.inf

    def move_to(self, frame: Frame) -> None:
        """Work in another frame, in which the best points may be polished further."""
        self.local = LocalProblem(frame)
        self.descend_from([frame.to_working(point.x) for point in self.points[:4]], near=True)

    def affordable(self, starts: int) -> int:
        terms = len(self.local.functions.stack.coefficients) + 10 * self.frame.count
        return min(starts, math.ceil(starts * _TERMS_OF_A_SMALL_PROBLEM / max(terms, 1)))

    def explore(self, starts: int, radius: float = 1.0) -> None:
        """From random points within a radius of the frame's centre, in the box as far as there is one."""
        frame = self.frame
        low, high = (frame.to_working(np.array(ends, float)) for ends in (frame.box.lower, frame.box.upper))
        centre = np.clip(0.0, low, high)
        low, high = np.maximum(low, centre - radius), np.minimum(high, centre + radius)
        points = self._generator.uniform(low, high, (self.affordable(starts), frame.count))
        # A weak penalty travels further, and a strong one finds feasible points more often.
        self.descend_from(points[::2])
        self.descend_from(points[1::2], near=True)

    def descend_from(self, starts: Iterable[Floats], *, near: bool = False) -> None:
        local, count = self.local, self.frame.count
        for start in starts:
            if time.monotonic() > self._deadline and self.points:
                return
            if not np.abs(start).max(initial=0.0) < 1e30:
                continue
            found = polish(local.functions, local.extended(start), self._deadline, near=near)
            u = found.x[:count]
            if found.escaped or (not found.settled and np.abs(u).max() > 30 * (1 + np.abs(start).max())):
                self.runaways = [*self.runaways, self.frame.to_user(u)][-_KEPT_RUNAWAYS:]
            if not self._is_hopeless(found.x):
                self._offer(local.checked(u, found.settled))
            if not self.points:
                self._offer(local.checked(start, False))

    def try_to_beat(self, bound: float) -> None:
        """Descend from ever further away, and look along simple curves and valleys beyond that."""
        for starts, radius in _REFUTATION:
            self.explore(starts, radius)
        known = [self.frame.to_working(point.x) for point in self.points]
        for x in itertools.islice(
            lower_points_far_out(self.frame, known, bound, self._deadline), _FAR_POINTS
        ):
            self._offer(self.local.tested(x, False))
        if self.best is not None and self.value >= bound:
            for x in valley_floors(self.frame, self.best.x, self._deadline):
                self._offer(self.local.tested(x, False))

    def reflect(self, symmetry: Symmetry, expected: int | None) -> None:
        """Add the mirror images of the best points, of which the rank test may expect a number."""
        most = max(2, expected or 0, self.affordable(_MOST_MIRRORED))
        for point in list(self.points):
            known = {self.frame.to_working(other.x).tobytes() for other in self.points}
            for image in symmetry.orbit(self.frame.to_working(point.x), most)[1:]:
                if len(self.points) < most and image.tobytes() not in known:
                    self._offer(self.local.checked(image, point.settled))

    def is_stationary(self, point: Point) -> bool:
        """Whether the point stays put when it is polished in a frame centred on it.

        Far along a valley that falls for ever, rounding hides the slope. Centring exactly removes that rounding.
        """
        if not point.settled or self.frame.box.finite or self.frame.count > _MOST_VARIABLES_RECENTRED:
            return point.settled
        if point not in self._stationary:
            local = LocalProblem(centred_on(self.frame, point.x))
            again = polish(local.functions, local.extended(local.frame.to_working(point.x)), near=True)
            self._stationary[point] = (
                again.settled and np.abs(again.x[: self.frame.count]).max(initial=0.0) < _STAYED
            )
        return self._stationary[point]

    def discard_below(self, bound: float) -> None:
        """Drop the points that are feasible only by the tolerances, and better than a proof allows."""
        self.points = [point for point in self.points if point.strict or point.value >= bound]

    def _is_hopeless(self, extended: Floats) -> bool:
        """Whether floats already show the point to be worse than the best; that saves the exact check."""
        if self.best is None:
            return False
        functions, best = self.local.functions, self.local.extended(self.frame.to_working(self.best.x))
        with np.errstate(all="ignore"):
            ours, theirs = (functions.objective(functions.stack.values(u)) for u in (extended, best))
            return bool(ours > theirs + 1e-6 * (1 + functions.stack.magnitudes(best)[0]))

    def _offer(self, point: Point | None) -> None:
        if point is None:
            return
        least = min(self.value, point.value)
        scale = float(self.local.unit)
        allowed = min(
            self._tolerance * max(1.0, abs(least)) / 2, _SAME_VALUE * scale + 8 * EPSILON * abs(least)
        )
        points = [known for known in self.points if known.value <= least + allowed]
        if point.value <= least + allowed:
            twin = next((known for known in points if self.local.joined(known, point)), None)
            if twin is None or (not point.settled, point.value) < (not twin.settled, twin.value):
                points = [*(known for known in points if known is not twin), point]
        if any(known.settled for known in points):
            points = [known for known in points if known.settled]
        self.points = sorted(points, key=lambda known: known.value)[:MOST_POINTS]
