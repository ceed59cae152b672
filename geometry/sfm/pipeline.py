"""From matches or photographs to an adjusted model."""

import os
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from geometry.core.correspondences import Correspondences
from geometry.core.errors import InputError
from geometry.core.scene import Scene
from geometry.core.tracks import Tracks
from geometry.epipolar.inliers import as_threshold
from geometry.io.colmap.photographs import colours_of_points
from geometry.io.keypoints import Keypoints
from geometry.sfm.adjustment import adjust
from geometry.sfm.focal_lengths import estimate_focal_lengths
from geometry.sfm.positions import global_positions
from geometry.sfm.relative_poses import relative_poses
from geometry.sfm.resection import resect_views
from geometry.sfm.rotations import global_rotations
from geometry.sfm.sources import load
from geometry.sfm.stages import Journal, Stage
from geometry.sfm.structure import triangulate_tracks
from geometry.sfm.view_graph import with_closed_triangles
from moments.support.arrays import Bools, Ints
from moments.support.errors import require
from moments.support.files import PathLike
from moments.support.results import Result

# Relative poses are found again if the adjustment changed a focal length by more than this share.
_LARGE_CHANGE = 0.1
# Each adjustment stops when a step gains less than this share of its cost.
_ROUGH, _FINE = 1e-3, 1e-5


@dataclass(frozen=True, repr=False, eq=False)
class SparseModel(Result):
    """The result of `reconstruct`."""

    scene: Scene  # a view that was left out has a pose of NaN
    stages: tuple[Stage, ...]
    left_out: dict[str, str]  # why, by each image's name, or by its index if it has none
    cost: float  # the scene's sum of squared pixel errors
    rms: float


def reconstruct(
    source: Scene | PathLike,
    *,
    threshold: float = 4.0,
    fixed_intrinsics: bool | None = None,
    share_lenses: bool = True,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> SparseModel:
    """Cameras and points from matches or photographs, by global structure from motion.

    It needs the `robust` extra, and for files the `colmap` extra. The source is never changed.

    Args:
        source: A COLMAP database, a folder of photographs, or a `Scene` with tracks. A scene's poses and
            points are not used, and may be NaN. Its points keep their numbers.
        threshold: The largest error of an observation that is kept, in pixels.
        fixed_intrinsics: True holds the lenses. False takes them all as guesses. By default a focal length
            that the source lacks is estimated, and a known lens is refined only if that fits clearly better.
        share_lenses: Photographs of one size and one recorded focal length, or none, share a lens.
        executor: Runs the pairs, in chunks. The result is the same without it.
        progress: Report on stderr. By default, only if that is a terminal.

    Returns:
        The `.scene`; the `.stages`, with each one's time, cost and proof; and the images `.left_out`.

    Raises:
        DegenerateError: No two images can be reconstructed. The message says why.

    Example:
        >>> from geometry import simulate
        >>> model = reconstruct(simulate.scene())
        >>> model.left_out, round(model.rms, 1)
        ({}, 0.6)
    """
    threshold, journal = as_threshold(threshold), Journal(progress)
    if fixed_intrinsics is not None and not isinstance(fixed_intrinsics, bool | np.bool_):
        raise InputError(f"fixed_intrinsics must be True, False or None, not {fixed_intrinsics!r}")
    require("poselib", "robust")
    journal.doing("features and matches")
    found = load(source, share_lenses)
    views, matches = found.views, sum(map(len, found.matches))
    journal.keep(np.isin(np.arange(len(views.poses)), found.pairs), "it matches no other image")
    journal.done("matches", f"{len(views.poses)} images, {len(found.pairs)} pairs, {matches} matches")

    held = ~found.guessed if fixed_intrinsics is None else np.full(len(views.lenses), fixed_intrinsics)
    doubted = held & (fixed_intrinsics is None)
    if not held.all():
        views = estimate_focal_lengths(found, ~held, threshold)
        journal.done(
            "focal lengths", f"{np.count_nonzero(~held)} estimated from fundamental matrices; not proved"
        )
    scene, held = _cameras(found, views, held, doubted, threshold, executor, journal)
    if np.abs(scene.K[:, 0, 0] / views.K[:, 0, 0] - 1).max() > _LARGE_CHANGE:
        scene, held = _cameras(
            found, replace(views, lenses=scene.lenses), held, doubted, threshold, executor, journal
        )

    scene, keypoints = triangulate_tracks(found, scene, 2 * threshold, journal)
    adjusted, held = adjust(scene, held, doubted, _ROUGH, journal)
    scene = resect_views(found, replace(adjusted, tracks=scene.tracks), keypoints, threshold, journal)
    scene, _ = triangulate_tracks(found, scene, threshold, journal)
    scene, _ = adjust(scene, held, np.zeros_like(held), _FINE, journal)
    scene = _labelled(found, *triangulate_tracks(found, scene, threshold, journal))
    if not isinstance(source, Scene) and os.path.isdir(source):
        scene = replace(scene, colours=colours_of_points(scene, Path(source)))
    left_out = found.unreadable | journal.left_out(scene)
    return SparseModel(scene, tuple(journal.stages), left_out, scene.cost, scene.rms)


def _cameras(
    found: Correspondences,
    views: Scene,
    held: Bools,
    doubted: Bools,
    threshold: float,
    executor: Executor | None,
    journal: Journal,
) -> tuple[Scene, Bools]:
    """The poses for these lenses, adjusted on a few of the points; and the lenses that are still held."""
    edges = relative_poses(found, views, threshold, executor, journal)
    rotations, edges = global_rotations(edges, len(views.poses), journal)
    edges = with_closed_triangles(edges, rotations, journal)
    return adjust(global_positions(found, views, rotations, edges, journal), held, doubted, _ROUGH, journal)


def _labelled(found: Correspondences, scene: Scene, keypoints: Ints) -> Scene:
    """The scene with the source's names and ids. A database's keypoints keep their numbers in the model."""
    views, tracks = replace(found.views, poses=scene.poses, lenses=scene.lenses), scene.tracks
    if found.point is not None or views.source is None:
        return replace(views, tracks=tracks, points=scene.points)
    known, point = np.unique(tracks.point, return_inverse=True)
    starts = np.searchsorted(found.view, np.arange(len(views.poses)))
    kept = Keypoints(
        point + 1, tracks.view, keypoints - starts[tracks.view], tuple(np.split(found.xy, starts[1:]))
    )
    return replace(
        views,
        tracks=Tracks(point, tracks.view, tracks.xy, len(known), tracks.n_views),
        points=scene.points[known],
        point_ids=np.arange(1, len(known) + 1),
        source=replace(views.source, details={**views.source.details, "keypoints": kept}),
    )
