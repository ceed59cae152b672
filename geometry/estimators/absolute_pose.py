"""The pose of a calibrated camera: the least sum of squared pixel errors with every point in front."""

import math
import time
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import InputError
from geometry.core.lenses import Lens, as_pinhole, lens_note, reached_by_rays
from geometry.core.matches import as_correspondences
from geometry.epipolar.inliers import as_threshold, pose_inliers, reselected
from geometry.epipolar.results import Answer, Degeneracy, ProofMethod, sentences
from geometry.epipolar.sampson_proof import as_returned, proof_of
from geometry.estimators.pose_descent import (
    Sightings,
)
from geometry.estimators.pose_search import Cloud
from moments.support.arrays import Bools, Floats
from moments.support.results import Result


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
    proof: ProofMethod
    degeneracy: Degeneracy | None
    pixel_error: float
    """The inliers' RMS error."""
    inliers: Bools
    alternatives: tuple[RivalCamera, ...]
    """The other poses that fit to within the noise, and a flat target's second pose; the best first."""
    message: str
    P: Floats = field(repr=False)
    """K [R | t]."""


def estimate_absolute_pose(
    points: ArrayLike,
    pixels: ArrayLike,
    K: ArrayLike | Lens,
    *,
    threshold: float | None = None,
    time_limit: float = 0.0,
) -> AbsolutePose:
    """The pose that projects `points` closest to `pixels` with all of them in front, and a proof of that.

    Args:
        points: (N, 3), planar or not. Four determine a pose; of three, every solution is returned.
        pixels: (N, 2).
        K: The camera's 3×3 matrix or `Lens`. With a lens that distorts, give the pixels as observed: the cost
            and the threshold are then in undistorted pixels.
        threshold: If there are outliers, the error in pixels within which a point is kept. The pose and its
            proof then cover `inliers` only. It needs the `robust` extra.
        time_limit: Seconds more to spend where the usual proof fails, as it may with gross errors: on a longer
            subdivision, and then, for up to 12 points, in `moments.minimize`.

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
    if not isinstance(time_limit, Real) or not 0 <= float(time_limit) < math.inf:
        raise InputError(f"time_limit must be a number of seconds, 0 or more, not {time_limit!r}")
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
    cloud = Cloud(every if inliers.all() else every.take(inliers))
    found, bound = cloud.solve(cloud.from_world(known) if len(known) else known)
    relaxed = False
    if time_limit:
        found, bound, relaxed = cloud.persist(found, bound, time.monotonic() + time_limit)
    count, cost = len(cloud.seen.points), float(found.costs[0])
    rivals, degeneracy = cloud.judge(found)
    proof = proof_of(cost, bound, cloud.seen.floor)
    proof = ProofMethod.RELAXATION if relaxed and proof is not ProofMethod.NONE else proof
    answer = Answer(found.poses, cost, bound.value, proof, False, degeneracy)
    answer = as_returned(answer, cloud.cost_in_world(found.poses[0], cost), cloud.seen.floor)
    poses = turn[:, None] * cloud.to_world(found.poses[:rivals]).reshape(-1, 4, 3).transpose(0, 2, 1)
    return AbsolutePose(
        R=poses[0, :, :3].copy(),
        t=poses[0, :, 3].copy(),
        **{name: value for name, value in answer.figures().items() if name != "unique"},
        pixel_error=math.sqrt(answer.cost / count),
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
        cloud = Cloud(every.take(inliers))
        return cloud.to_world(cloud.minima(cloud.from_world(known), thorough=not len(known)).poses)

    centred = Cloud(every).seen
    inliers = pose_inliers(centred.points, centred.coordinates, every.focal_length, threshold)
    return reselected(inliers, minima(inliers, np.empty((0, 12))), every.squared_errors, minima, threshold, 3)
