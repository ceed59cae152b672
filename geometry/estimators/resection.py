"""The projective camera of least reprojection error for known points."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.cameras import decompose, homogeneous, project
from geometry.core.errors import DegenerateError
from geometry.core.matches import as_correspondences
from geometry.core.noise import THIN, Noise
from geometry.estimators.options import as_options, as_whitening
from geometry.estimators.projective_map import MapResult, determines_a_map, fit_map, spans
from moments.support.arrays import Floats

# A camera is at infinity when the depths of its points differ by less than this share.
_AFFINE = 1e-11
# The relaxation's matrix has 24 rows for each point, and 12 more.
_RELAXED_POINTS = 8


@dataclass(frozen=True, repr=False, eq=False)
class Camera(MapResult):
    """P = K [R | t], or its negative in a mirrored world, so that (P X)₃ > 0 for most points.

    A camera at infinity has a P of unit norm, and no K, R or t.

    R is a rotation, and the diagonal of K is positive. Far from the origin P loses digits, as a `Homography` does.
    """

    P: Floats
    K: Floats | None
    R: Floats | None
    t: Floats | None


def estimate_camera(
    points: ArrayLike,
    pixels: ArrayLike,
    *,
    norm: str = "l2",
    method: str = "auto",
    covariances: ArrayLike | None = None,
    max_error: float | None = None,
    relax_up_to: int = _RELAXED_POINTS,
) -> Camera:
    """The camera that projects `points` (N,3) closest to `pixels` (N,2), with a proof that none is better.

    All 11 parameters are free, so K has skew and two focal lengths.

    Args:
        points: Six or more, (N, 3).
        pixels: (N, 2).
        norm, method, covariances, max_error: As for `triangulate`.
        relax_up_to: The most points for which a relaxation is tried when the closed-form L2 proof fails. Its
            matrix has 24 rows for each point, so it takes seconds.

    Returns:
        `P` and its factors `K`, `R` and `t`, with the `cost`, a `bound` and whether it is `certified`.

    Raises:
        DegenerateError: There are fewer than six points; or all, or all but one, are coplanar; or they are
            coplanar to within the noise of the pixels.

    Example:
        >>> import geometry
        >>> scene = geometry.simulate.scene(model="PINHOLE")
        >>> geometry.estimate_camera(scene.points, scene.tracks.to_dense()[:, 0]).certified
        True
    """
    options = as_options(norm, method, max_error, relax_up_to=relax_up_to)
    world, image = as_correspondences(points, pixels)
    whitening = as_whitening(covariances, len(world))
    P, report = fit_map(world, image, whitening, options, np.ones(len(world), dtype=bool), _check)
    _check_thickness(world[report["inliers"]], image[report["inliers"]], P)
    depths = homogeneous(world) @ P[2]
    if np.ptp(depths) > _AFFINE * np.abs(depths).max():
        with suppress(DegenerateError):
            K, R, t = decompose(P)
            return Camera(P=P / np.linalg.norm(P[2, :3]), K=K, R=R, t=t, **report)
    return Camera(P=P, K=None, R=None, t=None, **report)


def _check_thickness(points: Floats, pixels: Floats, P: Floats) -> None:
    """Only the points' distances from a plane determine K. Seen edge-on, they must stand out from the noise."""
    centred = points - points.mean(axis=0)
    spreads = np.linalg.eigvalsh(centred.T @ centred)
    if spreads[0] > THIN**2 * spreads[2]:
        return
    size = float(pixels.var(axis=0).sum()) ** 0.5
    noise = Noise(float(np.square(project(P, points) - pixels).sum()), 2 * len(points) - 11, size)
    thickness = max(spreads[0], 0.0) / spreads[2] * size**2
    if thickness <= max(noise.variance, noise.excess(3) / len(points)):
        raise DegenerateError(
            f"the camera is under-determined: the points are coplanar to within the noise, with a thickness of about "
            f"{thickness**0.5:.2g} px against errors of {noise.variance**0.5:.2g} px. "
            "Add points off their plane, or give K to estimate_absolute_pose"
        )


def _check(points: Floats, pixels: Floats) -> None:
    if len(points) < 6:
        raise DegenerateError(f"the camera is under-determined by {len(points)} points: it needs at least 6")
    if not spans(points):
        raise DegenerateError(
            "the camera is under-determined: the points are coplanar. "
            "Add two off their plane, or estimate a homography"
        )
    if not determines_a_map(points):
        raise DegenerateError(
            "the camera is under-determined: the points are coplanar but for one, lie on two lines, or repeat"
        )
    if not spans(pixels):
        raise DegenerateError(
            "the pixels are collinear, which no camera makes of points that are not coplanar"
        )
