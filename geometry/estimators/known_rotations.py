"""Camera positions and points together, when the left 3×3 block M of every camera is known.

The camera is M [I | −C], so observation i is a ratio in X − C: an edge from the centre to the point.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.cameras import as_views
from geometry.core.errors import InputError
from geometry.core.tracks import Tracks
from geometry.estimators import frames
from geometry.estimators.options import as_options, as_whitening
from geometry.estimators.placement import Placement, place
from geometry.ratios.network import Network
from geometry.ratios.problem import Ratios
from moments.support.arrays import Floats


@dataclass(frozen=True, repr=False, eq=False)
class Reconstruction(Placement):
    """Cameras and points of least largest error, with the first camera at the origin.

    A view that sees nothing, and a point that fewer than two views see, are NaN. Only the `active` observations
    are held by the optimum. `rigid` is False if parts can be scaled or shifted against each other, as when each
    point is seen by two neighbours in a chain.
    """

    cameras: Floats  # (V,3,4) = M [I | −C]
    centres: Floats  # (V,3), NaN for a view that sees nothing
    points: Floats  # (N,3), NaN for a point that fewer than two views see


def solve_known_rotations(
    M: ArrayLike,
    tracks: Tracks | ArrayLike,
    *,
    method: str = "auto",
    covariances: ArrayLike | None = None,
    max_error: float | None = None,
    signs: ArrayLike | None = None,
) -> Reconstruction:
    """The centres and points of least largest reprojection error, with every depth positive.

    Args:
        M: (V,3,3), K R for each view.
        tracks, covariances, max_error: As for `triangulate`.
        method: "kkt", "socp" or "bisection".
        signs: As for `triangulate`. By default every M gets the sign of determinant that most of them have.

    Returns:
        `cameras`, `centres` and `points`, with the `cost`, a `bound`, and whether they are `certified` and `rigid`.

    Raises:
        DegenerateError: The view graph falls apart. The message lists its components.

    Example:
        >>> import geometry
        >>> scene = geometry.simulate.scene(6, 50, model="PINHOLE")
        >>> geometry.solve_known_rotations(scene.cameras[:, :, :3], scene.tracks).certified
        True
    """
    return _reconstruct(M, "M", tracks, method, covariances, max_error, signs, 1)


def reconstruct_from_plane(
    homographies: ArrayLike,
    tracks: Tracks | ArrayLike,
    *,
    method: str = "auto",
    covariances: ArrayLike | None = None,
    max_error: float | None = None,
    signs: ArrayLike | None = None,
    sides: ArrayLike = 1,
) -> Reconstruction:
    """A projective reconstruction from a plane that every view sees, with the least largest error.

    Cameras and points are taken to lie on one side of the plane. Mark the exceptions in `signs` and `sides`.

    Args:
        homographies: (V,3,3), from the plane, or from its picture in one view, to each view. They are the left
            blocks of the cameras in a frame that puts the plane at infinity.
        tracks, method, covariances, max_error: As for `solve_known_rotations`.
        signs: −1 for a camera on the far side of the plane, and otherwise 1.
        sides: Likewise for the points. One on the far side has negative depths in that frame.

    Returns:
        What `solve_known_rotations` does, in that projective frame.

    Example:
        >>> import geometry
        >>> scene = geometry.simulate.scene(6, 50, model="PINHOLE")
        >>> at_infinity = scene.cameras[:, :, :3]
        >>> geometry.reconstruct_from_plane(at_infinity, scene.tracks).certified
        True
    """
    return _reconstruct(homographies, "homographies", tracks, method, covariances, max_error, signs, sides)


def _reconstruct(
    matrices: ArrayLike,
    name: str,
    tracks: Tracks | ArrayLike,
    method: str,
    covariances: ArrayLike | None,
    max_error: float | None,
    signs: ArrayLike | None,
    sides: ArrayLike,
) -> Reconstruction:
    M, seen = as_views(matrices, tracks, name, 3)
    options, views = as_options("linf", method, max_error), len(M)
    scaled, in_use = frames.at_unit_scale(M), np.unique(seen.view)
    if len(singular := in_use[frames.handedness(scaled[in_use]) == 0]):
        raise InputError(
            f"{name}[{singular[0]}] is singular: give an invertible matrix, or drop its observations"
        )
    front = frames.like_most(scaled, in_use) if signs is None else frames.as_signs(signs, views)
    front = front[seen.view] * frames.as_signs(sides, seen.n_points, "sides")[seen.point]
    zoom = frames.magnification_for(scaled[in_use]) if covariances is None else 1.0
    edges = Ratios.from_maps(
        scaled[seen.view] * front[:, None, None], seen.xy, None, as_whitening(covariances, seen)
    ).magnified(zoom)
    nodes, report = place(
        Network(edges.rows, edges.offsets, seen.view, views + seen.point, views, views + seen.n_points),
        options,
        zoom,
    )
    centres, points = nodes[:views], nodes[views:]
    cameras = np.concatenate([M, 0.0 - M @ centres[..., None]], axis=2)
    return Reconstruction(cameras=cameras, centres=centres, points=points, **report)
