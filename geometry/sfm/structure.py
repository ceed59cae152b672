"""The points: certified triangulation of every track that fits the cameras."""

from dataclasses import replace

import numpy as np

from geometry.core.correspondences import Correspondences
from geometry.core.scene import Scene
from geometry.estimators.triangulation import PointStatus, triangulate
from geometry.sfm.stages import Journal
from geometry.sfm.tolerances import LEAST_MATCHES, LEAST_RAY_ANGLE
from geometry.sfm.tracks import rigid_views, tracks_for_cameras
from moments.support.arrays import Ints

# A view must fit this share of its observations of the model's points.
_LEAST_SHARE = 0.2


def triangulate_tracks(
    found: Correspondences, scene: Scene, threshold: float, journal: Journal
) -> tuple[Scene, Ints]:
    """The scene with new tracks and points, without the views that fit too few; and each observation's keypoint."""
    journal.doing("triangulation")
    xy = found.undistorted(scene)
    while True:
        tracks, keypoints = tracks_for_cameras(found, scene, threshold)
        invertible = ~np.isnan(xy[keypoints, 0])
        tracks, keypoints = tracks.select(invertible), keypoints[invertible]
        cameras, undistorted = np.nan_to_num(scene.cameras), replace(tracks, xy=xy[keypoints])
        result = triangulate(cameras, undistorted, threshold=threshold, signs=1, relax_up_to=0)
        assert result.inliers is not None
        sound = (result.status == PointStatus.OK) & (result.angle >= LEAST_RAY_ANGLE)
        kept = result.inliers & sound[tracks.point]
        fitted, seen = (
            np.bincount(tracks.view[each], minlength=len(cameras)) for each in (kept, sound[tracks.point])
        )
        supported = fitted >= np.maximum(LEAST_MATCHES, _LEAST_SHARE * seen)
        supported &= rigid_views(tracks.select(kept & supported[tracks.view]))
        if np.array_equal(supported, scene.registered):
            break
        journal.keep(supported, "too few of its matches fit the model's points, or have parallax")
        scene = replace(scene, poses=np.where(supported[:, None, None], scene.poses, np.nan))
    proved, count = int(result.certified[sound].sum()), int(sound.sum())
    pixels = "undistorted pixels" if scene.distorts else "pixels"
    message = f"{count} points; {proved} proved optimal for these cameras, in {pixels}"
    journal.done("triangulation", message, float(result.cost[sound].sum()), proved == count)
    points = np.where(sound[:, None], result.points, np.nan)
    return replace(scene, tracks=tracks.select(kept), points=points), keypoints[kept]
