"""A second chance for views that were left out or misplaced: their absolute poses, from the model's points."""

from dataclasses import replace

import numpy as np

from geometry.core.correspondences import Correspondences
from geometry.core.errors import DegenerateError
from geometry.core.scene import Scene
from geometry.estimators.absolute_pose import estimate_absolute_pose
from geometry.sfm.stages import Journal
from geometry.sfm.tolerances import LEAST_MATCHES
from moments.support.arrays import Floats, Ints

# A view is suspect if it fits less than this share of the points that it is matched to.
_WELL_PLACED = 0.5
# A new pose must fit this share of them, and this many times more than the old pose.
_LEAST_SHARE = 0.25
_CLEAR_GAIN = 1.5


def resect_views(
    found: Correspondences, scene: Scene, keypoints: Ints, threshold: float, journal: Journal
) -> Scene:
    """The scene with new poses, for which its tracks must be rebuilt. `keypoints` are its observations'."""
    keypoint, point = _sightings(found, scene, keypoints)
    starts = np.searchsorted(found.view[keypoint], np.arange(len(scene.poses) + 1))
    poses, results = scene.poses.copy(), []
    for view in np.flatnonzero(np.diff(starts) >= LEAST_MATCHES).tolist():
        these, lens = slice(starts[view], starts[view + 1]), scene.lenses[scene.lens_of_view[view]]
        points, pixels = scene.points[point[these]], found.xy[keypoint[these]]
        fitted = _fitted(scene, view, points, pixels, threshold)
        if fitted >= _WELL_PLACED * len(points):
            continue
        try:
            pose = estimate_absolute_pose(points, pixels, lens, threshold=threshold)
        except DegenerateError:
            continue
        if pose.inliers.sum() >= max(LEAST_MATCHES, _LEAST_SHARE * len(points), _CLEAR_GAIN * fitted):
            poses[view] = np.column_stack([pose.R, pose.t])
            results.append(pose)
    if results:
        proved = sum(pose.certified for pose in results)
        message = f"{len(results)} views placed from the points; {proved} proved optimal for their inliers"
        journal.done("resection", message, sum(pose.cost for pose in results), proved == len(results))
    return replace(scene, poses=poses)


def _sightings(found: Correspondences, scene: Scene, keypoints: Ints) -> tuple[Ints, Ints]:
    """Each keypoint, in order, with each known point that its track or its matches lead to."""
    if found.point is not None:
        keypoint = np.flatnonzero(~np.isnan(scene.points[found.point, 0]))
        return keypoint, found.point[keypoint]
    point_of = np.full(len(found.view), -1)
    point_of[keypoints] = scene.tracks.point
    matches = np.concatenate(found.matches)
    keypoint, point = matches.ravel(), point_of[matches[:, ::-1].ravel()]
    return np.divmod(np.unique((keypoint * len(scene.points) + point)[point >= 0]), len(scene.points))


def _fitted(scene: Scene, view: int, points: Floats, pixels: Floats, threshold: float) -> int:
    if np.isnan(pose := scene.poses[view]).any():
        return 0
    projected = scene.lenses[scene.lens_of_view[view]].project(points @ pose[:, :3].T + pose[:, 3])
    return int(np.count_nonzero(np.linalg.norm(projected - pixels, axis=1) <= threshold))
