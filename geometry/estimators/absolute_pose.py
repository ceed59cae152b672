"""The pose of a calibrated camera: the least sum of squared pixel errors with every point in front."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dsyev

from geometry.core.errors import DegenerateError
from geometry.core.lenses import Lens, as_pinhole, lens_note, reached_by_rays
from geometry.core.matches import as_correspondences
from geometry.core.noise import LOOSE_ANGLE, Noise
from geometry.epipolar.inliers import as_threshold, pose_inliers, reselected
from geometry.epipolar.results import Answer, Degeneracy, Proof, sentences
from geometry.epipolar.sampson_proof import proof_of
from geometry.estimators.pose_descent import (
    Sightings,
    descend,
    facing_starts,
    scattered_starts,
)
from geometry.estimators.pose_proof import bound_pose
from geometry.ratios.boxes.search import FEW_PASSES, Bound, most_passes
from geometry.ratios.boxes.tolerances import allowed_gap
from moments.support.arrays import EPSILON, Bools, Floats
from moments.support.results import Result

# With fewer points than this, off a plane, there are often several minima, so all the starts are tried at once.
_FEW_POINTS = 8
# The many starts descend on this many points, and only their distinct minima on all.
_SAMPLE = 64
# Rotations within this angle, in radians, are one minimum.
_SAME_MINIMUM = 1e-4
# A target is flat if its thickness is below this share of its width. Its second pose is then always reported.
_FLAT = 0.01
_SUSPECTS, _ROUNDS = 16, 3


@dataclass(frozen=True, repr=False, eq=False)
class RivalCamera(Result):
    """Another local minimum, over the same inliers, with all of them in front."""

    R: Floats
    t: Floats
    cost: float


@dataclass(frozen=True, repr=False, eq=False)
class AbsolutePose(Result):
    """A camera x ∝ K (R X + t). `cost` is the sum of the inliers' squared errors, in undistorted pixels."""

    R: Floats
    t: Floats
    cost: float
    bound: float
    """No pose with the inliers in front costs less. It holds whether or not the gap closed."""
    gap: float
    certified: bool
    proof: Proof
    degeneracy: Degeneracy | None
    pixel_error: float
    """The inliers' RMS error."""
    inliers: Bools
    alternatives: tuple[RivalCamera, ...]
    """The other poses that fit to within the noise, and a flat target's second pose; the best first."""
    message: str
    P: Floats = field(repr=False)
    """K [R | t]."""


class _Minima(NamedTuple):
    """Distinct poses, the cheapest first."""

    poses: Floats
    costs: Floats
    normals: Floats


def estimate_absolute_pose(
    points: ArrayLike, pixels: ArrayLike, K: ArrayLike | Lens, *, threshold: float | None = None
) -> AbsolutePose:
    """The pose that projects `points` closest to `pixels` with all of them in front, and a proof of that.

    Args:
        points: (N, 3), planar or not. Four determine a pose; of three, every solution is returned.
        pixels: (N, 2).
        K: The camera's 3×3 matrix or `Lens`. With a lens that distorts, give the pixels as observed: the cost
            and the threshold are then in undistorted pixels.
        threshold: If there are outliers, the error in pixels within which a point is kept. The pose and its
            proof then cover `inliers` only. It needs the `robust` extra.

    Returns:
        `R` and `t`, with x ∝ K (R X + t); the `cost` in squared pixels, a `bound` and whether it is `certified`.
        `alternatives` holds the rivals, such as the second pose of a flat target.

    Example:
        >>> import geometry
        >>> scene = geometry.simulate.scene(model="OPENCV_FISHEYE")
        >>> pixels = scene.tracks.to_dense()[:, 0]
        >>> geometry.estimate_absolute_pose(scene.points, pixels, scene.lenses[0]).certified
        True
    """
    world, image = as_correspondences(points, pixels)
    matrix, image = as_pinhole(K, image, "K")
    inliers = reached_by_rays(image, "pixels", required=threshold is None)
    # A camera that looks down −z is given half a turn.
    turn = np.array([1.0, matrix[2, 2], matrix[2, 2]])
    forward = matrix * turn
    every = Sightings(world, image - forward[:2, 2], np.ascontiguousarray(forward[:2, :2]))
    known = np.empty((0, 12))
    if threshold is not None:
        inliers[inliers], known = _consensus(every.take(inliers), as_threshold(threshold))
    cloud = _Cloud(every if inliers.all() else every.take(inliers))
    found, bound = cloud.solve(cloud.from_world(known) if len(known) else known)
    count, cost = len(cloud.seen.points), float(found.costs[0])
    rivals, degeneracy = cloud.judge(found)
    answer = Answer(
        found.poses, cost, bound.value, proof_of(cost, bound, cloud.seen.floor), False, degeneracy
    )
    poses = turn[:, None] * cloud.to_world(found.poses[:rivals]).reshape(-1, 4, 3).transpose(0, 2, 1)
    return AbsolutePose(
        R=poses[0, :, :3].copy(),
        t=poses[0, :, 3].copy(),
        **{name: value for name, value in answer.figures().items() if name != "unique"},
        pixel_error=math.sqrt(cost / count),
        inliers=inliers,
        alternatives=tuple(
            RivalCamera(poses[k, :, :3].copy(), poses[k, :, 3].copy(), float(found.costs[k]))
            for k in range(1, rivals)
        ),
        message=sentences(answer.message(count, len(inliers)), lens_note(K)),
        P=matrix @ poses[0],
    )


def _consensus(every: Sightings, threshold: float) -> tuple[Bools, Floats]:
    """The inliers and their pose. A flat target's false pose can win RANSAC, so every minimum is scored."""

    def minima(inliers: Bools, known: Floats) -> Floats:
        cloud = _Cloud(every.take(inliers))
        return cloud.to_world(cloud.minima(cloud.from_world(known), thorough=not len(known)).poses)

    centred = _Cloud(every).seen
    inliers = pose_inliers(centred.points, centred.coordinates, every.focal_length, threshold)
    return reselected(inliers, minima(inliers, np.empty((0, 12))), every.squared_errors, minima, threshold, 3)


class _Cloud:
    """The points about their centroid and on their principal axes, scaled by a power of two to a size near 1."""

    def __init__(self, given: Sightings) -> None:
        if (count := len(given.points)) < 3:
            raise DegenerateError(
                f"the pose is under-determined by {count} points: it needs 3, and 4 to be unique"
            )
        # Differences from one of the points keep the digits that a far origin would take.
        points = given.points - given.points[0]
        mean = points.sum(axis=0) / count
        points -= mean
        self.centre, self.unit = given.points[0] + mean, 2.0 ** math.frexp(np.abs(points).max())[1]
        points /= self.unit
        spreads, axes, _ = dsyev(points.T @ points)
        self.spreads, self.axes = spreads[::-1].copy(), axes.T[::-1].copy()
        (a, b, c), (d, e, f), _ = self.axes.tolist()
        self.axes[2] = b * f - c * e, c * d - a * f, a * e - b * d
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

    def from_world(self, poses: Floats) -> Floats:
        moved = poses.copy()
        columns = poses[:, :9].reshape(-1, 3, 3)
        moved[:, :9] = (self.axes @ columns).reshape(-1, 9)
        moved[:, 9:] = (poses[:, 9:] + self.centre @ columns) / self.unit
        return moved

    def minima(self, known: Floats, *, thorough: bool) -> _Minima:
        starts = np.concatenate([facing_starts(self.seen, self.spreads), known])
        if thorough or not np.isfinite(starts).all():
            count = len(self.seen.points)
            sample = self.seen.take(np.random.default_rng(0).choice(count, min(count, _SAMPLE), False))
            starts = np.vstack([starts, _distinct_minima(sample, scattered_starts(sample)).poses[:_SUSPECTS]])
        return _distinct_minima(self.seen, starts)

    def solve(self, known: Floats) -> tuple[_Minima, Bound]:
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

    def judge(self, found: _Minima) -> tuple[int, Degeneracy | None]:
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


def _distinct_minima(seen: Sightings, starts: Floats) -> _Minima:
    run = descend(seen, starts)
    order = np.argsort(run.costs, kind="stable")[: np.count_nonzero(run.costs < np.inf)]
    if not len(order):
        raise DegenerateError(
            "no pose gives these points finite errors: check the units of the pixels and of K"
        )
    rotations = run.x[order, :9]
    same = rotations @ rotations.T > 3 - _SAME_MINIMUM**2
    kept = order[same.argmax(axis=1) == np.arange(len(order))]
    return _Minima(run.x[kept], run.costs[kept], run.normal[kept])
