"""Tracks: matches joined end to end, the most trusted first, and never so that one view sees a point twice."""

from collections.abc import Sequence

import numpy as np

from geometry.core.correspondences import Correspondences
from geometry.core.rotations import cross_matrix
from geometry.core.scene import Scene
from geometry.core.tracks import Tracks
from geometry.sfm.tolerances import LEAST_MATCHES
from moments.support.arrays import Bools, Floats, Ints
from moments.support.jit import kernel

# Of a pair's matches, this share must fit the cameras. Otherwise those that do fit are chance.
_LEAST_SHARE = 0.3


def join_matches(found: Correspondences, matches: Sequence[Ints]) -> tuple[Tracks, Ints]:
    """The tracks of these pairs' matches, and the keypoint of each observation."""
    ordered = np.concatenate([np.empty((0, 2), np.int64), *sorted(matches, key=len, reverse=True)])
    keypoints = np.flatnonzero(np.bincount(ordered.ravel(), minlength=len(found.view)))
    if found.point is not None:
        return _observed(found, keypoints, found.point[keypoints], len(found.views.points))
    label, following = np.arange(len(found.view)), np.arange(len(found.view))
    _join(ordered, found.view, label, following, np.full(len(found.views.poses), -1))
    keypoints = keypoints[following[keypoints] != keypoints]
    labels, point = np.unique(label[keypoints], return_inverse=True)
    return _observed(found, keypoints, point, len(labels))


def tracks_for_cameras(found: Correspondences, scene: Scene, threshold: float) -> tuple[Tracks, Ints]:
    """As `join_matches`, from every match that fits the scene's cameras. Given tracks are taken whole."""
    if found.point is not None:
        keypoints = np.flatnonzero(scene.registered[found.view])
        return _observed(found, keypoints, found.point[keypoints], len(found.views.points))
    pixels = np.column_stack([found.undistorted(scene), np.ones(len(found.xy))])
    inverses, kept = np.linalg.inv(scene.K), []
    R, t = scene.poses[found.pairs, :, :3], scene.poses[found.pairs, :, 3]
    turns = R[:, 1] @ R[:, 0].swapaxes(1, 2)
    E = cross_matrix(t[:, 1] - np.einsum("pij,pj->pi", turns, t[:, 0])) @ turns
    fundamentals = inverses[found.pairs[:, 1]].swapaxes(1, 2) @ E @ inverses[found.pairs[:, 0]]
    for F, matches in zip(fundamentals, found.matches, strict=True):
        fits = _within(F, pixels[matches[:, 0]], pixels[matches[:, 1]], threshold)
        if fits.sum() >= _LEAST_SHARE * len(matches):
            kept.append(matches[fits])
    return join_matches(found, kept)


def rigid_views(tracks: Tracks) -> Bools:
    """The largest group that can be grown from a pair, by views that see points of two views before them.

    Without such points, nothing fixes how far a view is from the others.
    """
    best, tried = np.zeros((2, tracks.n_views), dtype=bool)
    counts = np.bincount(tracks.view, minlength=tracks.n_views)
    while (untried := ~tried & (counts >= LEAST_MATCHES)).any() and not 2 * best.sum() > np.count_nonzero(
        counts
    ):
        group = np.arange(tracks.n_views) == np.argmax(counts * untried)
        tried |= group
        shared = _points_seen(tracks, group, 1) * ~group
        group[shared.argmax()] |= shared.max() >= LEAST_MATCHES
        while (joining := ~group & (_points_seen(tracks, group, 2) >= LEAST_MATCHES / 2)).any():
            group |= joining
        tried |= group
        best = max(best, group, key=np.sum)
    return best


def _points_seen(tracks: Tracks, group: Bools, times: int) -> Ints:
    """For each view, how many of its points this many views of the group see."""
    known = np.bincount(tracks.point[group[tracks.view]], minlength=tracks.n_points) >= times
    return np.bincount(tracks.view[known[tracks.point]], minlength=tracks.n_views)


def _observed(found: Correspondences, keypoints: Ints, point: Ints, points: int) -> tuple[Tracks, Ints]:
    return Tracks(
        point, found.view[keypoints], found.xy[keypoints], points, len(found.views.poses)
    ), keypoints


def _within(F: Floats, x1: Floats, x2: Floats, threshold: float) -> Bools:
    """Whether the Sampson distance is at most the threshold. False where anything is NaN."""
    lines1, lines2 = x2 @ F, x1 @ F.T
    slopes = np.square(lines1[:, :2]).sum(axis=1) + np.square(lines2[:, :2]).sum(axis=1)
    return (lines2 * x2).sum(axis=1) ** 2 <= threshold**2 * slopes


@kernel
def _join(matches: Ints, view: Ints, label: Ints, following: Ints, marks: Ints) -> None:
    """A track is a ring of keypoints through `following`, which share a `label`."""
    for number in range(len(matches)):
        first, second = matches[number, 0], matches[number, 1]
        if label[first] == label[second]:
            continue
        marks[view[first]], keypoint = number, following[first]
        while keypoint != first:
            marks[view[keypoint]], keypoint = number, following[keypoint]
        clash, keypoint = marks[view[second]] == number, following[second]
        while keypoint != second and not clash:
            clash, keypoint = marks[view[keypoint]] == number, following[keypoint]
        if not clash:
            while label[keypoint] != label[first]:
                label[keypoint], keypoint = label[first], following[keypoint]
            following[first], following[second] = following[second], following[first]
