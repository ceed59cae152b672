"""Certified starts for bundle adjustment.

Both work on `scene.cameras` and `scene.undistorted_tracks()`. When a lens distorts, their proofs are
therefore about errors between undistorted pixels, with the lens taken as exact, and not about `scene.cost`.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from geometry.core.cameras import homogeneous
from geometry.core.errors import InputError
from geometry.core.scene import Scene
from geometry.core.tracks import Tracks
from geometry.estimators.known_rotations import Reconstruction, solve_known_rotations
from geometry.estimators.triangulation import RELAXED_VIEWS, PointStatus, Triangulation, triangulate
from moments.support.arrays import Floats
from moments.support.results import Result


@dataclass(frozen=True, repr=False, eq=False)
class Start(Result):
    """A new `scene`, what its proof `covers` in words, and the `estimate` that holds its costs and bounds."""

    scene: Scene
    certified: bool  # every point that two views see, or the placement as a whole
    covers: str  # in words, the problem that the proof is about
    # With the costs and bounds. Its observations are those of `undistorted_tracks()`.
    estimate: Triangulation | Reconstruction


def retriangulate(
    scene: Scene, *, norm: str = "l2", executor: Executor | None = None, relax_up_to: int = RELAXED_VIEWS
) -> Start:
    """`scene` with each point at its global optimum for the cameras as they are.

    A point whose optimum is undetermined, at infinity or behind a camera keeps the position that it had. If
    it had none, it takes one behind a camera, and otherwise stays NaN.

    Args:
        scene: Its pixels are undistorted first, with the lenses taken as exact.
        norm, executor, relax_up_to: As for `triangulate`.

    Returns:
        The new `scene`, whether it is `certified`, and what the proof `covers`.

    Example:
        >>> import geometry
        >>> geometry.retriangulate(geometry.simulate.scene()).certified
        True
    """
    cameras, tracks = _cameras(scene), scene.undistorted_tracks()
    found = triangulate(
        cameras, tracks, norm=norm, executor=executor, signs=_signs(scene), relax_up_to=relax_up_to
    )
    is_new = np.isnan(scene.points).any(axis=1) & (found.status == PointStatus.BEHIND_CAMERA)
    taken = (found.status == PointStatus.OK) | is_new
    points = np.where(taken[:, None], found.points, scene.points)
    seen_twice = np.bincount(tracks.point, minlength=tracks.n_points) > 1
    certified = bool(seen_twice.any() and (found.certified & taken)[seen_twice].all())
    measure = "sum of squared errors" if norm == "l2" else "largest error"
    covers = f"each point's {measure}{_pixels(scene)}, with the cameras fixed"
    return Start(replace(scene, points=points), certified, covers, found)


def start_from_rotations(scene: Scene, *, method: str = "auto", max_error: float | None = None) -> Start:
    """`scene` with its positions and points found afresh from its rotations and lenses, at the L∞ optimum.

    The origin and the scale are those of `solve_known_rotations`. A view or a point that nothing determines
    becomes NaN. `max_error` leaves outliers out of the estimate; they stay in the scene.

    That optimum keeps every point in front. A distant point whose pixels fit better past infinity, behind its
    cameras, is put there in the scene, because no adjustment could carry it across.

    Args:
        scene: Its positions and points are not used. Rigs are refused, since they would be broken.
        method, max_error: As for `solve_known_rotations`.

    Returns:
        The new `scene`, whether it is `certified`, and what the proof `covers`.

    Example:
        >>> import geometry
        >>> geometry.start_from_rotations(geometry.simulate.scene(6, 50)).certified
        True
    """
    cameras, tracks = _cameras(scene), scene.undistorted_tracks()
    if not scene.registered.any():
        raise InputError(
            "the scene has no rotations, since every pose holds NaN: give poses [R | 0], with rotations such as "
            "those of average_rotations, or call reconstruct, which needs none"
        )
    if scene.rigs is not None:
        raise InputError(
            "start_from_rotations places each view freely, which would break the scene's rigs: "
            "use retriangulate, or give up the rigs with dataclasses.replace(scene, rigs=None)"
        )
    found = solve_known_rotations(
        cameras[..., :3], tracks, method=method, max_error=max_error, signs=_signs(scene)
    )
    poses = scene.poses.copy()
    poses[..., 3:] = -poses[..., :3] @ found.centres[..., None]
    poses[np.isnan(poses).any(axis=(1, 2))] = np.nan
    covers = f"the largest error{_pixels(scene)}, with the rotations and lenses fixed"
    placed = replace(scene, poses=poses, points=found.points)
    return Start(
        replace(placed, points=_past_infinity(placed, tracks, found)), found.certified, covers, found
    )


def _past_infinity(scene: Scene, tracks: Tracks, found: Reconstruction) -> Floats:
    """The points, with those whose least squares lie behind all their cameras moved there."""
    used = scene.registered[tracks.view] & (True if found.inliers is None else found.inliers)
    seen, cameras = tracks.select(used), _cameras(scene)
    best = triangulate(cameras, seen, signs=1, relax_up_to=0).points
    before, after = (
        np.einsum("mij,mj->mi", cameras[seen.view], homogeneous(points)[seen.point])
        for points in (scene.points, best)
    )
    errors = np.linalg.norm(after[:, :2] / after[:, 2:] - seen.xy, axis=1)
    crosses = (before[:, 2] * after[:, 2] < 0) & (errors <= found.cost)
    stays = np.bincount(seen.point[~crosses], minlength=len(best)) > 0
    return np.where((stays | np.isnan(best[:, 0]))[:, None], scene.points, best)


def _cameras(scene: Scene) -> Floats:
    """Zero for the unregistered views, which have no observations among the undistorted tracks."""
    if not isinstance(scene, Scene):
        raise InputError(f"scene must be a Scene, such as read_scene returns, not {type(scene).__name__}")
    return np.where(scene.registered[:, None, None], scene.cameras, 0.0)


def _signs(scene: Scene) -> int | None:
    """A view with a lens has its front at (P X)₃ > 0. That of a projective one must be inferred."""
    return None if scene.projective[scene.registered].any() else 1


def _pixels(scene: Scene) -> str:
    return " between undistorted pixels (not the scene's own cost)" if scene.distorts else " in pixels"
