"""The cameras' positions, from the rotations and a few good tracks for each view."""

import numpy as np

from geometry.core.correspondences import Correspondences
from geometry.core.rotations import pose_from
from geometry.core.scene import Scene
from geometry.core.tracks import Tracks
from geometry.estimators.rays import place_on_rays
from geometry.sfm.relative_poses import Edge
from geometry.sfm.stages import Journal
from geometry.sfm.tracks import join_matches, rigid_views
from moments.support.arrays import Bools, Floats, Ints

_TRACKS_OF_A_VIEW = 60
# The errors of averaged rotations, which are still fixed here, are about this large.
_RAY_ERROR = np.radians(0.5)
_LARGEST_RAY_ERROR = np.radians(3)


def global_positions(
    found: Correspondences, views: Scene, rotations: Floats, edges: list[Edge], journal: Journal
) -> Scene:
    """A scene of the tracks that were used."""
    tracks, keypoints = join_matches(found, [edge.matches for edge in edges])
    rigid = rigid_views(tracks)
    journal.keep(rigid, "too few of its points are seen by two other images, so its distance is unknown")
    journal.done("tracks", f"{len(np.unique(tracks.point))} tracks from {len(tracks)} keypoints")

    # A wrong pair vouches once for each of its keypoints. A true observation is matched in many pairs.
    votes = np.bincount(np.concatenate([edge.matches for edge in edges]).ravel())[keypoints]
    chosen = _best_tracks(tracks, votes, rigid[tracks.view])
    tracks, keypoints = tracks.select(chosen), keypoints[chosen]
    rays = np.einsum("mji,mj->mi", rotations[tracks.view], found.rays(views)[keypoints])
    centres, points, errors = place_on_rays(tracks, rays, votes[chosen], _RAY_ERROR)
    poses = pose_from(rotations, -np.einsum("vij,vj->vi", rotations, centres))
    poses[np.isnan(centres[:, 0])] = np.nan
    fitting = errors < _LARGEST_RAY_ERROR
    median = np.degrees(np.median(errors))
    message = (
        f"{rigid.sum()} views on {fitting.sum()} of {len(rays)} rays, median error {median:.2g}°; not proved"
    )
    journal.done("positions", message, float(np.square(errors[fitting]).sum()))
    return Scene(poses, tracks.select(fitting), points, views.lenses, views.lens_of_view)


def _best_tracks(tracks: Tracks, votes: Ints, usable: Bools) -> Bools:
    """The observations of the tracks with most votes in each view, with more where those leave the views loose."""
    lengths = np.bincount(tracks.point[usable], minlength=tracks.n_points)
    usable = usable & (lengths[tracks.point] > 1)
    # Among equal votes, the order is the same for every view, and unrelated to place.
    merit = votes + np.random.default_rng(0).random(tracks.n_points)[tracks.point]
    order = np.flatnonzero(usable)[np.lexsort((-merit[usable], tracks.view[usable]))]
    ranks = np.arange(len(order)) - np.searchsorted(tracks.view[order], tracks.view[order])
    count = _TRACKS_OF_A_VIEW
    while True:
        chosen = usable & np.isin(tracks.point, tracks.point[order[ranks < count]])
        if count > ranks.max() or rigid_views(tracks.select(chosen))[tracks.view[usable]].all():
            return chosen
        count *= 3
