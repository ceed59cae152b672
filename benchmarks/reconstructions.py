"""What the benchmarks and tests of `reconstruct` share: errors against the truth, and simulated databases."""

import csv
from collections import defaultdict
from itertools import combinations
from pathlib import Path

import numpy as np

from geometry import Scene
from geometry.core.rotations import nearest_rotation, rotation_from_vector
from moments.support.errors import require

# After geometry, which loads zlib: pycolmap breaks that library if it comes first.
pycolmap = require("pycolmap", "colmap")


def centres_of(poses: np.ndarray) -> np.ndarray:
    return -np.einsum("vji,vj->vi", poses[..., :3], poses[..., 3])


def true_centres(table: Path, names: list[str]) -> np.ndarray:
    """From one of the Strecha scenes' truth tables."""
    with table.open() as file:
        rows = {name: np.array(numbers[4:], dtype=float) for name, *numbers in list(csv.reader(file))[1:]}
    return np.array([-rows[name][:9].reshape(3, 3).T @ rows[name][9:] for name in names])


def mean_error(found: np.ndarray, true: np.ndarray) -> float:
    """Between the centres that were found and the true ones, after the best similarity."""
    known = ~np.isnan(found[:, 0])
    found, true = found[known] - found[known].mean(axis=0), true[known] - true[known].mean(axis=0)
    turned = found @ nearest_rotation(true.T @ found).T
    return float(
        np.linalg.norm(turned * np.vdot(turned, true) / np.vdot(turned, turned) - true, axis=1).mean()
    )


def write_database(
    scene: Scene,
    path: Path,
    *,
    wrong_share: float = 0.0,
    false_turn: float = 0.15,
    focal_length: float | None = None,
) -> int:
    """A COLMAP database of the scene's observations. It returns the number of pairs.

    `wrong_share` of the pairs are false but consistent, as repeated structure makes them: the second view shows
    the first one's points from a pose that is shifted, and turned by about `false_turn` radians about each axis.
    `focal_length` replaces the lenses by a guess.
    """
    random, tracks, views = np.random.default_rng(0), scene.tracks, len(scene.poses)
    rows = [np.flatnonzero(tracks.view == view) for view in range(views)]
    keypoints, seen_by, matches = [tracks.xy[each] for each in rows], defaultdict(list), defaultdict(list)
    for view, each in enumerate(rows):
        for index, point in enumerate(tracks.point[each].tolist()):
            seen_by[point].append((view, index))
    for track in seen_by.values():
        for (first, index), (second, other) in combinations(track, 2):
            matches[first, second].append((index, other))
    matches = {pair: np.array(found) for pair, found in matches.items() if len(found) >= 15}
    typical, false = int(np.median([len(found) for found in matches.values()])), set()
    while len(false) < wrong_share * len(matches):
        first, second = sorted(random.choice(views, 2, replace=False).tolist())
        if len(rows[first]) and (first, second) not in false:
            false.add((first, second))
            copied = random.permutation(len(rows[first]))[:typical]
            pose = rotation_from_vector(random.normal(0, false_turn, 3)) @ scene.poses[first]
            in_camera = scene.points[tracks.point[rows[first][copied]]] @ pose[:, :3].T + pose[:, 3]
            pixels = scene.lenses[scene.lens_of_view[second]].project(in_camera + random.normal(size=3))
            matches[first, second] = np.column_stack(
                [copied, len(keypoints[second]) + np.arange(len(copied))]
            )
            keypoints[second] = np.vstack([keypoints[second], pixels + random.normal(0, 0.5, pixels.shape)])
    with pycolmap.Database.open(path) as database, pycolmap.DatabaseTransaction(database):
        for lens in scene.lenses:
            params = lens.params if focal_length is None else [focal_length, 320, 240, 0]
            model = lens.model if focal_length is None else "SIMPLE_RADIAL"
            camera = pycolmap.Camera(model=model, width=640, height=480, params=params)
            camera.has_prior_focal_length = focal_length is None
            database.write_camera(camera)
        for view in range(views):
            image = pycolmap.Image(name=f"{view:04d}.jpg", camera_id=scene.lens_of_view[view] + 1)
            database.write_keypoints(database.write_image(image), keypoints[view].astype(np.float32))
        for (first, second), found in matches.items():
            verified = pycolmap.TwoViewGeometry()
            verified.config = pycolmap.TwoViewGeometryConfiguration.CALIBRATED
            verified.inlier_matches = found.astype(np.uint32)
            database.write_two_view_geometry(first + 1, second + 1, verified)
    return len(matches)
