"""A scene as a partitioned least-squares problem: observations are rows, views groups and points blocks."""

from dataclasses import replace
from typing import Any

import numpy as np

from geometry.adjustment import bundle_kernels as kernels
from geometry.adjustment.bundle_views import Freedom, parametrise
from geometry.core.errors import InputError
from geometry.core.scene import Scene
from moments.support.arrays import Floats, Ints
from moments.support.cores import in_threads
from moments.support.parallel import chunk_slices

# In pixels. The squares of larger errors could overflow.
_LARGEST_ERROR = 1e140
# Their derivatives are worth handing to a thread. Residuals alone cost less.
_ROWS_IN_A_CHUNK = 8192


class BundleProblem:
    """Only the usable observations take part, sorted by point, with the views and points that they name."""

    def __init__(self, scene: Scene, freedom: Freedom) -> None:
        tracks, usable = scene.tracks, np.flatnonzero(scene.usable)
        if not len(usable):
            raise InputError(
                "scene has no observation of a known point by a registered view, so nothing can be adjusted"
            )
        self.observations = usable[
            np.argsort((tracks.point * tracks.n_views + tracks.view)[usable], kind="stable")
        ]
        self.xy = tracks.xy[self.observations]
        views, self.view = _renumbered(tracks.view[self.observations])
        self.points, self.point = _renumbered(tracks.point[self.observations])
        self.cameras = parametrise(scene, views, scene.points[self.points], freedom)
        self.free = freedom.points[self.points]
        self.held_rows = np.flatnonzero(~self.free[self.point])
        self.start = self.cameras.start, self.cameras.blocks_from(scene.points[self.points])
        self.initial_errors = _finite_errors(scene, self.observations)

    def residuals(self, shared: Floats, points: Floats) -> Floats:
        e, views = np.empty(self.xy.shape), self.cameras.poses_and_lenses(shared)

        def fill(rows: slice) -> None:
            kernels.fill_residuals(*views, points, self.view[rows], self.point[rows], self.xy[rows], e[rows])

        in_threads(fill, chunk_slices(len(e), 2 * _ROWS_IN_A_CHUNK))
        return e

    def jacobians(self, shared: Floats, points: Floats) -> tuple[Floats, Floats, Any]:
        cameras, count = self.cameras, len(self.xy)
        A, B = np.empty((count, 2, cameras.size)), np.empty((count, 2, points.shape[1]))
        views = cameras.poses_and_lenses(shared)

        def fill(rows: slice) -> None:
            seen, scratch = (self.view[rows], self.point[rows]), np.zeros((2, kernels.UNUSED + 1))
            kernels.fill_jacobians(*views, points, *seen, cameras.slots, scratch, A[rows], B[rows])

        in_threads(fill, chunk_slices(count, _ROWS_IN_A_CHUNK))
        B[self.held_rows] = 0
        return A, B, cameras.chain(shared)

    def scene_at(self, shared: Floats, points: Floats) -> Scene:
        scene = self.cameras.scene_at(shared)
        all_points = scene.points.copy()
        all_points[self.points[self.free]] = self.cameras.points_from(points[self.free])
        return replace(scene, points=all_points)


def _finite_errors(scene: Scene, observations: Ints) -> Floats:
    errors = scene.residuals()[observations]
    if not (np.abs(errors) < _LARGEST_ERROR).all():
        worst = observations[np.abs(errors).max(axis=1).argmax()]
        raise InputError(
            f"point {scene.tracks.point[worst]} has no finite image in view {scene.tracks.view[worst]}, "
            "as happens at depth 0: move it, retriangulate, or set it to NaN to leave it out"
        )
    return errors


def _renumbered(indices: Ints) -> tuple[Ints, Ints]:
    """The distinct indices, and each one's place among them."""
    present = np.bincount(indices) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[indices]
