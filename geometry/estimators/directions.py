"""Camera centres from the directions between pairs of them (Sim and Hartley).

For a unit direction d, and any two unit vectors A across it, ‖A(Cⱼ − Cᵢ)‖ / d·(Cⱼ − Cᵢ) is the tangent of the
angle between d and the baseline.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.cameras import as_cameras
from geometry.core.errors import InputError
from geometry.core.graphs import as_pairs
from geometry.estimators.options import as_options
from geometry.estimators.placement import Placement, place
from geometry.ratios.network import Network
from geometry.ratios.problem import unit
from moments.support.arrays import Floats, Ints, as_floats


@dataclass(frozen=True, repr=False, eq=False)
class Centres(Placement):
    """The cost is the tangent of the largest angle between a baseline and its direction."""

    centres: Floats  # (V,3), NaN for a view in no pair


def locate_cameras(
    pairs: ArrayLike,
    directions: ArrayLike,
    rotations: ArrayLike | None = None,
    *,
    method: str = "auto",
    max_error: float | None = None,
) -> Centres:
    """The camera centres whose baselines make the least largest angle with the measured directions.

    Args:
        pairs: (M, 2) indices of cameras, from 0.
        directions: (M, 3). The row of the pair (i, j) points from camera i to camera j, in the world's frame.
        rotations: (V,3,3), camera from world. If they are given, each direction is in the frame of camera i.
        method: "kkt", "socp" or "bisection".
        max_error: Drop the worst pairs until the cost is at most this.

    Returns:
        The `centres`, their `cost`, which is the tangent of the largest angle, a `bound` and `certified`.
        `rigid` is False if the directions leave the shape open, as for centres that are collinear within the noise.

    Example:
        >>> import geometry
        >>> found = geometry.locate_cameras([(0, 1), (0, 2), (1, 2)], [[1, 0, 0], [0, 1, 0], [-1, 1, 0]])
        >>> found.centres.shape
        (3, 3)
    """
    options = as_options("linf", method, max_error)
    tail, head, along = _as_edges(pairs, directions)
    views = int(max(tail.max(), head.max())) + 1
    if rotations is not None:
        cam_from_world = as_cameras(rotations, "rotations", 3)
        if len(cam_from_world) < views:
            raise InputError(f"pairs name view {views - 1}, but there are {len(cam_from_world)} rotations")
        views, along = len(cam_from_world), np.einsum("mij,mi->mj", cam_from_world[tail], along)
    along = unit(along)
    if not np.isfinite(along).all():
        raise InputError(
            f"direction {np.isfinite(along).all(axis=1).argmin()} has no length: remove its pair"
        )
    across = unit(np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)]))
    rows = np.stack([across, np.cross(along, across), along], axis=1)
    centres, report = place(Network(rows, np.ones(len(rows)), tail, head, views, views), options)
    return Centres(centres=centres, **report)


def _as_edges(pairs: ArrayLike, directions: ArrayLike) -> tuple[Ints, Ints, Floats]:
    ends, along = as_floats(pairs, "pairs"), as_floats(directions, "directions")
    if ends.ndim != 2 or ends.shape[1] != 2 or along.shape != (len(ends), 3) or not len(ends):
        raise InputError(
            "pairs and directions must have shapes (M, 2) and (M, 3) with M ≥ 1, "
            f"not {ends.shape} and {along.shape}"
        )
    tail, head = as_pairs(ends).T
    return tail, head, along
