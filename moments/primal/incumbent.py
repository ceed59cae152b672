"""The best points found so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from moments.primal.feasibility import Point
from moments.primal.local_problem import LocalProblem
from moments.support.arrays import EPSILON, Floats

MOST_POINTS = 256
_SAME_VALUE = (
    1e-10  # minimizers differ by less than this part of the objective's scale, and within the tolerance
)


@dataclass(frozen=True, eq=False)
class Incumbent:
    """`points` are distinct and about equally good, the very best first. `runaways` are where descents fled."""

    tolerance: float
    points: tuple[Point, ...] = ()
    runaways: tuple[Floats, ...] = ()

    @property
    def best(self) -> Point | None:
        return self.points[0] if self.points else None

    @property
    def value(self) -> float:
        return self.points[0].value if self.points else math.inf

    def allowed_gap(self, value: float | None = None) -> float:
        return self.tolerance * max(1.0, abs(self.value if value is None else value))

    def is_closed_by(self, bound: float) -> bool:
        return bool(self.points) and self.value - bound <= self.allowed_gap()

    def improved_by(self, point: Point | None, local: LocalProblem | None = None) -> Incumbent:
        """`local` tells whether two nearby points are one minimizer. Without it, only a better point counts."""
        if point is None:
            return self
        least = min(self.value, point.value)
        scale = float(local.unit) if local else max(1.0, abs(least))
        highest = least + min(self.allowed_gap(least) / 2, _SAME_VALUE * scale + 8 * EPSILON * abs(least))
        points = [known for known in self.points if known.value <= highest]
        if point.value <= highest:
            twin = next((known for known in points if local is None or local.joined(known, point)), None)
            if twin is None or (not point.settled, point.value) < (not twin.settled, twin.value):
                points = [*(known for known in points if known is not twin), point]
        if any(known.settled for known in points):
            points = [known for known in points if known.settled]
        return replace(self, points=tuple(sorted(points, key=lambda known: known.value)[:MOST_POINTS]))

    def respecting(self, bound: float) -> Incumbent:
        """Without the points that are feasible only by a tolerance, and better than a proved bound allows."""
        least = bound - self.allowed_gap(bound) if math.isfinite(bound) else bound
        return replace(self, points=tuple(p for p in self.points if p.strict or p.value >= least))
