"""A scene in the terms of another format. What cannot be kept is named in a warning or an error.

BAL and Bundler cameras look down −z with y up and the origin at the image's centre. COLMAP's look down
+z with y down. The half turn about x takes either frame to the other, and leaves every residual's size alone.
"""

import warnings
from dataclasses import replace

import numpy as np

from geometry.core.errors import InputError
from geometry.core.lenses import Lens
from geometry.core.scene import Scene
from geometry.core.tracks import Tracks
from geometry.io.keypoints import point_ids
from moments.support.arrays import Bools, Floats

_HALF_TURN = np.array([1.0, -1.0, -1.0])[:, None]
_Y_FLIP = np.array([1.0, -1.0])


def without_unknowns(scene: Scene, format: str) -> Scene:
    """The scene without its untriangulated points, and without the observations of unregistered views."""
    known, usable = ~np.isnan(scene.points).any(axis=1), scene.usable
    if known.all() and usable.all():
        return scene
    if not known.any():
        raise InputError(f"the scene has no 3D points, which {format} needs: triangulate it first")
    lost = f"{np.count_nonzero(~known)} unknown points and {np.count_nonzero(~usable)} observations"
    warnings.warn(f"{format} cannot hold {lost}: they are left out", stacklevel=2)
    seen = scene.tracks.select(usable)
    tracks = Tracks((np.cumsum(known) - 1)[seen.point], seen.view, seen.xy, int(known.sum()), seen.n_views)
    colours = None if scene.colours is None else scene.colours[known]
    return replace(
        scene, tracks=tracks, points=scene.points[known], point_ids=point_ids(scene)[known], colours=colours
    )


def as_projective(scene: Scene, format: str) -> Scene:
    """The scene with plain 3×4 cameras."""
    if scene.projective.all():
        return scene
    tracks = scene.tracks
    if scene.distorts:
        warnings.warn(f"{format} holds no lens distortion: the pixels are written undistorted", stacklevel=2)
        tracks = scene.undistorted_tracks()
    return replace(scene, poses=scene.cameras, tracks=tracks, lenses=None, lens_of_view=None, rigs=None)  # type: ignore[arg-type]


def with_bal_lenses(scene: Scene, format: str) -> Scene:
    """The scene with a BAL lens for each view."""
    refuse_projective(scene, format)
    turned = ~_has_bal_lens(scene)
    terms = scene.lens_terms
    fx, fy, cx, cy, k1, k2 = terms[:, :6].T
    if len(wrong := np.flatnonzero((fx != fy) | terms[:, 6:].any(axis=1))):
        model = scene.lenses[scene.lens_of_view[wrong[0]]].model
        raise InputError(
            f"{format} cannot hold the {model} lens of view {wrong[0]}, which has two focal lengths or "
            "other distortion than k1 and k2, such as tangential or fisheye: write the scene as colmap"
        )
    lenses = [Lens("BAL", params) for params in np.column_stack([np.where(turned, fx, -fx), k1, k2])]
    xy = (scene.tracks.xy - np.column_stack([cx, cy])[scene.tracks.view]) * _Y_FLIP
    return replace(_turn(scene, turned, xy), lenses=tuple(lenses), lens_of_view=np.arange(len(lenses)))


def with_colmap_lenses(scene: Scene) -> Scene:
    """The scene with each BAL lens made RADIAL. An image of unknown size is made to hold its pixels."""
    refuse_projective(scene, "COLMAP")
    lens_of_observation = scene.lens_of_view[scene.tracks.view]
    reach = np.ones((len(scene.lenses), 2))
    np.maximum.at(reach, lens_of_observation, np.ceil(np.minimum(np.abs(scene.tracks.xy), 2**30)))
    lenses = []
    for lens, (x, y) in zip(scene.lenses, reach.astype(int).tolist(), strict=True):
        if lens.model == "BAL":
            lens = Lens("RADIAL", np.array([lens.params[0], x, y, *lens.params[1:]]), (2 * x, 2 * y))
        lenses.append(lens if lens.size else replace(lens, size=(x, y)))
    xy = scene.tracks.xy * _Y_FLIP + reach[lens_of_observation]
    return replace(_turn(scene, _has_bal_lens(scene), xy), lenses=tuple(lenses))


def _has_bal_lens(scene: Scene) -> Bools:
    return np.array([lens.model == "BAL" for lens in scene.lenses], dtype=bool)[scene.lens_of_view]


def _turn(scene: Scene, views: Bools, xy: Floats) -> Scene:
    """The scene with these views given the half turn, and their pixels taken from `xy`."""
    if not views.any():
        return scene
    poses = np.where(views[:, None, None], _HALF_TURN * scene.poses, scene.poses)
    xy = np.where(views[scene.tracks.view, None], xy, scene.tracks.xy)
    return replace(scene, poses=poses, tracks=replace(scene.tracks, xy=xy), rigs=None)


def refuse_projective(scene: Scene, format: str) -> None:
    if scene.projective.any():
        raise InputError(
            f"{format} cannot hold projective 3×4 cameras: write the scene as npz, csv or oxford"
        )
