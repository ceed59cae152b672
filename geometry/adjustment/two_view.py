"""Projective reconstruction from two views: the evaluation procedure of Bugarin et al. (2015), section 4.2.

F gives the canonical cameras [I | 0] and [[e₂]× F | e₂]; each point is triangulated at its least error; and
the second camera and the points are adjusted together. A point is held as (u, v, 1, tan θ): its image in the
first view, and its place on that ray. The canonical plane at infinity, θ = 0, often cuts the scene, and in
this form that is harmless. It is moved clear of the points at the end.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.cameras import homogeneous
from geometry.core.errors import DegenerateError
from geometry.core.matches import as_matches
from geometry.core.rotations import cross_matrix
from geometry.epipolar.fundamental import estimate_fundamental
from geometry.epipolar.pairs import NormalisedPairs
from geometry.epipolar.results import Degeneracy
from geometry.estimators.triangulation import triangulate
from moments.local.partitioned import partitioned_least_squares
from moments.local.status import LocalStatus
from moments.support.arrays import Floats
from moments.support.results import Result

# The adjustment stops when a step gains less than this share of the cost.
_TOLERANCE = 1e-10
_MOST_ITERATIONS = 500
# With these degeneracies the estimate is still one of at most three isolated matrices.
_RECONSTRUCTIBLE = (None, Degeneracy.NEARLY_PLANAR, Degeneracy.SEVEN_MATCHES)


@dataclass(frozen=True, repr=False, eq=False)
class TwoViewReconstruction(Result):
    """A local minimum of the reprojection error, up to a projective map of space. `cameras[0]` is [I | 0].

    `initial_rms` and `rms` are over the 2N image points, in pixels, before and after the adjustment.
    `iterations` counts its accepted steps, and `history` holds the sum of squared errors at the start and
    after each. `F` is that of the adjusted cameras.
    """

    F: Floats
    cameras: Floats
    points: Floats
    initial_rms: float
    rms: float
    iterations: int
    status: LocalStatus
    converged: bool
    history: Floats = field(repr=False)


def reconstruct_two_view(x1: ArrayLike, x2: ArrayLike, F: ArrayLike | None = None) -> TwoViewReconstruction:
    """Two projective cameras and a point for each match, from `F`: by default, the certified estimate.

    It forms the canonical cameras of F, triangulates each point at its least error, and adjusts cameras and
    points together for at most 500 steps.

    Args:
        x1, x2: Matched pixels, (N, 2). Every match counts, so remove the outliers first.
        F: The fundamental matrix to start from.

    Returns:
        `cameras`, (2, 3, 4), and finite `points`, (N, 3), with the `rms` error in pixels.

    Raises:
        DegenerateError: No F is given, and the matches leave it undetermined.

    Example:
        >>> import geometry
        >>> geometry.reconstruct_two_view(*geometry.read_matches("examples/motorcycle.csv")).points.shape
        (300, 3)
    """
    x1, x2 = as_matches(x1, x2, minimum=7)
    pair = NormalisedPairs.of([(x1, x2)])
    camera = _canonical_camera(pair.from_pixels(_certified_start(x1, x2) if F is None else F))
    error = Reprojection(pair.q1, pair.q2, pair.scales[0])
    fit = partitioned_least_squares(
        error.residuals,
        camera.ravel(),
        _triangulated(camera, error),
        error.jacobians,
        tolerance=_TOLERANCE,
        max_iterations=_MOST_ITERATIONS,
    )
    camera = fit.shared.reshape(3, 4)
    cameras, points = _in_pixels(pair, *_with_finite_points(camera, fit.blocks))
    return TwoViewReconstruction(
        F=pair.in_pixels((cross_matrix(camera[:, 3]) @ camera[:, :3])[None])[0],
        cameras=cameras,
        points=points,
        initial_rms=float(np.sqrt(fit.initial_cost / (2 * len(x1)))),
        rms=float(np.sqrt(fit.cost / (2 * len(x1)))),
        iterations=fit.iterations,
        status=fit.status,
        converged=fit.status.converged,
        history=fit.history,
    )


@dataclass(frozen=True, eq=False)
class Reprojection:
    """Errors in pixels of points (u, v, θ), for normalised matches in which a pixel is `scales` long."""

    q1: Floats
    q2: Floats
    scales: Floats

    def residuals(self, camera: Floats, points: Floats) -> Floats:
        image = _in_space(points) @ camera.reshape(3, 4).T
        first, second = points[:, :2] - self.q1, image[:, :2] / image[:, 2:] - self.q2
        return np.hstack([first / self.scales[0], second / self.scales[1]])

    def jacobians(self, camera: Floats, points: Floats) -> tuple[Floats, Floats]:
        """By the camera's twelve entries, (N, 4, 12), and by each point, (N, 4, 3)."""
        X, P = _in_space(points), camera.reshape(3, 4)
        image = X @ P.T
        by_image = np.tile(np.eye(2, 3), (len(X), 1, 1))
        by_image[:, :, 2] = -image[:, :2] / image[:, 2:]
        by_image /= self.scales[1] * image[:, 2, None, None]
        by_camera, by_point = np.zeros((len(X), 4, 12)), np.empty((len(X), 4, 3))
        by_camera[:, 2:] = (by_image[..., None] * X[:, None, None]).reshape(-1, 2, 12)
        by_point[:, :2] = np.eye(2, 3) / self.scales[0]
        by_point[:, 2:, :2] = by_image @ P[:, :2] * X[:, 2, None, None]
        along_ray = _in_space(points + np.array([0, 0, np.pi / 2]))
        by_point[:, 2:, 2:] = by_image @ (along_ray @ P.T)[..., None]
        return by_camera, by_point


def _in_space(points: Floats) -> Floats:
    return np.column_stack([homogeneous(points[:, :2]) * np.cos(points[:, 2:]), np.sin(points[:, 2])])


def _certified_start(x1: Floats, x2: Floats) -> Floats:
    estimate = estimate_fundamental(x1, x2)
    if estimate.degeneracy not in _RECONSTRUCTIBLE:
        raise DegenerateError(f"x1 and x2 determine no reconstruction. {estimate.message}")
    return estimate.F


def _canonical_camera(F: Floats) -> Floats:
    epipole = np.linalg.svd(F)[0][:, 2]
    return np.column_stack([cross_matrix(epipole) @ F, epipole])


def _triangulated(camera: Floats, error: Reprojection) -> Floats:
    """Each match's (u, v, θ) of least error in pixels."""
    to_pixels = np.array([np.diag([1.0, 1.0, scale]) for scale in error.scales])
    tracks = np.stack([error.q1, error.q2], axis=1) / error.scales[:, None]
    X = triangulate(to_pixels @ np.array([np.eye(3, 4), camera]), tracks).homogeneous
    with np.errstate(all="ignore"):
        points = X[:, [0, 1, 3]] / X[:, 2:3]
    points[:, 2] = np.arctan(points[:, 2])
    # A match at the epipoles is any point of the baseline.
    return np.where(np.isfinite(points).all(axis=1, keepdims=True), points, homogeneous(error.q1))


def _with_finite_points(camera: Floats, points: Floats) -> tuple[Floats, Floats]:
    """The same reconstruction with ρ = tan θ between ½ and 1½: the parallax from the best plane, plus 1."""
    rays, depths = homogeneous(points[:, :2]), np.tan(points[:, 2])
    plane = np.linalg.lstsq(rays, depths)[0]
    parallax = depths - rays @ plane
    spread = 2 * np.abs(parallax).max() or 1.0
    # The new ρ is (ρ − plane·ray)/spread + 1.
    old_from_new = np.vstack([np.eye(3, 4), [plane[0], plane[1], plane[2] - spread, spread]])
    return camera @ old_from_new, rays / (parallax / spread + 1)[:, None]


def _in_pixels(pair: NormalisedPairs, camera: Floats, points: Floats) -> tuple[Floats, Floats]:
    T1, T2 = pair.T1[0], pair.T2[0]
    second = np.linalg.solve(T2, np.column_stack([camera[:, :3] @ T1, camera[:, 3]]))
    points = np.linalg.solve(T1, points.T).T
    facing = np.copysign(1.0, np.median(homogeneous(points) @ second[2]))
    return np.array([np.eye(3, 4), facing * second / np.linalg.norm(second)]), points
