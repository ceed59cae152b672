"""The search for a calibrated camera's pose: which starts and proofs are tried, and in what order."""

import math
import time
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyev

from geometry.core.errors import DegenerateError
from geometry.core.noise import LOOSE_ANGLE, Noise
from geometry.epipolar.results import Degeneracy
from geometry.estimators.pose_descent import (
    Sightings,
    descend,
    facing_starts,
    scattered_starts,
)
from geometry.estimators.pose_proof import bound_pose
from geometry.ratios.boxes.search import FEW_PASSES, Bound, most_passes
from geometry.ratios.boxes.tolerances import FAR_ORIGIN, allowed_gap
from moments.support.arrays import EPSILON, Floats

# With fewer points than this, off a plane, there are often several minima, so all the starts are tried at once.
_FEW_POINTS = 8
# The many starts descend on this many points, and only their distinct minima on all.
_SAMPLE = 64
# Rotations within this angle, in radians, are one minimum.
_SAME_MINIMUM = 1e-4
# A target is flat if its thickness is below this share of its width. Its second pose is then always reported.
_FLAT = 0.01
_SUSPECTS, _ROUNDS = 16, 3
# Beyond so many passes, finding the weakest box takes longer than bounding it.
_MOST_PASSES = 100_000
# Each point adds two unknowns to the relaxation. With more than this many, none is solved in a useful time.
_MOST_RELAXED = 12


class Minima(NamedTuple):
    """Distinct poses, the cheapest first."""

    poses: Floats
    costs: Floats
    normals: Floats


class Cloud:
    """The points about their centroid and on their principal axes, scaled by a power of two to a size near 1."""

    def __init__(self, given: Sightings) -> None:
        if (count := len(given.points)) < 3:
            raise DegenerateError(
                f"the pose is under-determined by {count} points: it needs 3, and 4 to be unique"
            )
        # The second mean keeps the digits that a far origin takes from the first. Each point is then rounded in
        # proportion to its own distance from the centroid, which is what the proof charges.
        rough = given.points.sum(axis=0) / count
        points = given.points - rough
        mean = points.sum(axis=0) / count
        points -= mean
        self.centre, self.unit = rough + mean, 2.0 ** math.frexp(np.abs(points).max())[1]
        points /= self.unit
        spreads, axes, _ = dsyev(points.T @ points)
        self.spreads, self.axes = spreads[::-1].copy(), axes.T[::-1].copy()
        (a, b, c), (d, e, f), _ = self.axes.tolist()
        self.axes[2] = b * f - c * e, c * d - a * f, a * e - b * d
        self.given = given
        self.seen = Sightings(points @ self.axes.T, np.ascontiguousarray(given.pixels), given.A)
        rounding = count * (4 * EPSILON * np.abs(self.centre).max() / self.unit) ** 2
        if not self.spreads[1] > 64 * EPSILON * self.spreads[0] + rounding:
            raise DegenerateError(
                "the points are collinear or coincide, so the camera can turn about them: add others"
            )
        if (given.pixels == given.pixels[0]).all():
            raise DegenerateError(
                "the pixels coincide, which no camera makes of points that are not collinear"
            )

    @property
    def is_flat(self) -> bool:
        return bool(self.spreads[2] <= _FLAT**2 * self.spreads[1])

    def to_world(self, poses: Floats) -> Floats:
        moved = poses.copy()
        columns = self.axes.T @ poses[:, :9].reshape(-1, 3, 3)
        moved[:, :9], moved[:, 9:] = columns.reshape(-1, 9), self.unit * poses[:, 9:] - self.centre @ columns
        return moved

    def cost_in_world(self, pose: Floats, cost: float) -> float:
        """What a pose of this cost costs after `to_world`, which rounds t in proportion to the origin's distance."""
        depths = self.seen.points @ pose[2:9:3] + pose[11]
        nearest = depths.argmin()
        if 1 + math.hypot(*self.centre.tolist()) / self.unit < FAR_ORIGIN * depths[nearest]:
            return cost
        moved, origin = self.to_world(pose[None]), self.given.points[nearest]
        exact = np.vectorize(Fraction, otypes=[object])
        moved[0, 9:] = exact([*origin, 1.0]) @ exact(moved.reshape(4, 3))
        return float(self.given._replace(points=self.given.points - origin).squared_errors(moved).sum())

    def from_world(self, poses: Floats) -> Floats:
        moved = poses.copy()
        columns = poses[:, :9].reshape(-1, 3, 3)
        moved[:, :9] = (self.axes @ columns).reshape(-1, 9)
        moved[:, 9:] = (poses[:, 9:] + self.centre @ columns) / self.unit
        return moved

    def minima(self, known: Floats, *, thorough: bool) -> Minima:
        starts = np.concatenate([facing_starts(self.seen, self.spreads), known])
        if thorough or not np.isfinite(starts).all():
            count = len(self.seen.points)
            sample = self.seen.take(np.random.default_rng(0).choice(count, min(count, _SAMPLE), False))
            starts = np.vstack([starts, _distinct_minima(sample, scattered_starts(sample)).poses[:_SUSPECTS]])
        return _distinct_minima(self.seen, starts)

    def solve(self, known: Floats) -> tuple[Minima, Bound]:
        """Descend and try a short proof. Only if that fails, search widely and subdivide at length."""
        count, floor, value = len(self.seen.points), self.seen.floor, 0.0
        thorough = count == 3 or (count < _FEW_POINTS and not self.is_flat)
        found = self.minima(known, thorough=thorough)
        for _ in range(_ROUNDS + 1):
            cost = float(found.costs[0])
            if Bound().closes(cost, floor):
                return found, Bound()
            passes = most_passes(count) if thorough else FEW_PASSES
            bound = bound_pose(self.seen, self.spreads, found.poses[0], cost, passes)
            value = max(value, bound.value)
            if bound.closes(cost, floor):
                break
            found = self.minima(np.vstack([found.poses, *bound.suspects[:_SUSPECTS]]), thorough=not thorough)
            if thorough and found.costs[0] > cost - allowed_gap(cost, floor) / 8:
                break
            thorough = True
        return found, bound._replace(value=min(value, float(found.costs[0])))

    def persist(self, found: Minima, bound: Bound, deadline: float) -> tuple[Minima, Bound, bool]:
        """Go on until the gap closes or the time is up. The last result says whether the bound is a relaxation's."""
        count, floor, value = len(self.seen.points), self.seen.floor, bound.value
        passes, may_relax, relaxed = most_passes(count), count <= _MOST_RELAXED, False
        # Each search starts afresh, and takes as long as all those before it. The relaxation gets half the time.
        took, end = 0.0, (time.monotonic() + deadline) / 2 if may_relax else deadline
        while not bound.closes(cost := float(found.costs[0]), floor) and (now := time.monotonic()) < deadline:
            if now + 2.5 * took < end and passes < _MOST_PASSES:
                passes *= 2
                bound = bound_pose(self.seen, self.spreads, found.poses[0], cost, passes)
                starts, took = bound.suspects[:_SUSPECTS].reshape(-1, 12), time.monotonic() - now
            elif may_relax:
                from geometry.estimators.pose_relaxation import relax_pose

                level, poses = relax_pose(
                    self.given, cost + allowed_gap(cost, floor), time_limit=deadline - now
                )
                bound, starts, may_relax, relaxed = Bound(level), self.from_world(poses), False, level > value
            else:
                break
            found, value = (
                self.minima(np.vstack([found.poses, starts]), thorough=False),
                max(value, bound.value),
            )
        return found, bound._replace(value=min(value, float(found.costs[0]))), relaxed

    def judge(self, found: Minima) -> tuple[int, Degeneracy | None]:
        """How many of the minima to report, and what the noise leaves open."""
        count = len(self.seen.points)
        if count == 3:
            return max(
                1, int((found.costs <= found.costs[0] + self.seen.floor).sum())
            ), Degeneracy.THREE_POINTS
        noise = Noise(float(found.costs[0]), 2 * count - 6, self.seen.focal_length)
        close = int((found.costs <= noise.cost + noise.margin(6)).sum())
        stiffness = dsyev(found.normals[0, :6, :6], compute_v=False, lower=True)[0][0]
        ambiguous = close > 1 or stiffness * LOOSE_ANGLE**2 < noise.excess(1)
        return max(
            close, min(len(found.costs), 1 + self.is_flat)
        ), Degeneracy.AMBIGUOUS if ambiguous else None


def _distinct_minima(seen: Sightings, starts: Floats) -> Minima:
    run = descend(seen, starts)
    order = np.argsort(run.costs, kind="stable")[: np.count_nonzero(run.costs < np.inf)]
    if not len(order):
        raise DegenerateError(
            "no pose gives these points finite errors: check the units of the pixels and of K"
        )
    rotations = run.x[order, :9]
    same = rotations @ rotations.T > 3 - _SAME_MINIMUM**2
    kept = order[same.argmax(axis=1) == np.arange(len(order))]
    return Minima(run.x[kept], run.costs[kept], run.normal[kept])
