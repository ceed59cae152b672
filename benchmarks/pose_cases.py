"""Calibrated views with known poses, simulated and real. Tests use them too."""

from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import geometry


class Pair(NamedTuple):
    """Undistorted matches, and the true pose X₂ = R X₁ + t."""

    x1: np.ndarray
    x2: np.ndarray
    K: np.ndarray
    R: np.ndarray
    t: np.ndarray

    def degrees_off(self, R: np.ndarray, t: np.ndarray) -> float:
        cosine = t @ self.t / np.linalg.norm(t) / np.linalg.norm(self.t)
        return max(turn_between(R, self.R), float(np.degrees(np.arccos(np.clip(cosine, -1, 1)))))


def turn_between(R1: np.ndarray, R2: np.ndarray) -> float:
    return float(np.degrees(Rotation.from_matrix(R1 @ R2.T).magnitude()))


def calibration(focal: float) -> np.ndarray:
    return np.array([[focal, 0, 640], [0, focal, 480], [0, 0, 1.0]])


def pixels_of(points: np.ndarray, K: np.ndarray) -> np.ndarray:
    image = points @ K.T
    return image[:, :2] / image[:, 2:]


def simulated_pair(kind: str, seed: int, count: int = 150, noise: float = 0.5, baseline: float = 1.0) -> Pair:
    """A "general" scene, a "plane", or a shallow one through a "long lens"."""
    random = np.random.default_rng(seed)
    if kind == "long lens":
        points = random.uniform([-1.2, -1.2, 9.5], [1.2, 1.2, 10.5], (count, 3))
        K, R, t = calibration(4000), np.eye(3), np.array([0.5 * baseline, 0, 0])
    else:
        points = random.uniform([-2, -1.5, 4], [2, 1.5, 9], (count, 3))
        if kind == "plane":
            points[:, 2] = 6 + points[:, :2] @ random.uniform(-0.6, 0.6, 2)
        K, R, t = (
            calibration(800),
            Rotation.from_rotvec(random.normal(0, 0.1, 3)).as_matrix(),
            random.normal(size=3),
        )
        t *= baseline / np.linalg.norm(t)
    x1, x2 = (pixels_of(X, K) + random.normal(0, noise, (count, 2)) for X in (points, points @ R.T + t))
    return Pair(x1, x2, K, R, t)


def model_pairs(scene: geometry.Scene, least: int = 8) -> list[Pair]:
    """Every two views of a scene, both with the first one's K."""
    pixels, pairs = scene.undistorted_tracks().to_dense(), []
    for i, j in combinations(np.flatnonzero(scene.registered), 2):
        both = ~np.isnan(pixels[:, [i, j]]).any(axis=(1, 2))
        R = scene.poses[j, :, :3] @ scene.poses[i, :, :3].T
        if both.sum() >= least:
            t = scene.poses[j, :, 3] - R @ scene.poses[i, :, 3]
            x2 = pixels_of(np.insert(pixels[both, j], 2, 1, axis=1), scene.K[i] @ np.linalg.inv(scene.K[j]))
            pairs.append(Pair(pixels[both, i], x2, scene.K[i], R, t))
    return pairs


def zhang_scene(shared: Path) -> geometry.Scene:
    """Zhang's five views of a flat target, calibrated by OpenCV."""
    import cv2

    folder = shared / "data" / "zhang"
    points = np.column_stack([np.loadtxt(folder / "Model.txt").reshape(256, 2), np.zeros(256)])
    views = [np.loadtxt(path).reshape(256, 2) for path in sorted(folder.glob("data*.txt"))]
    _, K, distortion, turns, shifts = cv2.calibrateCamera(
        [points.astype("f4")] * 5,
        [view.astype("f4") for view in views],
        (640, 480),
        None,
        None,
        flags=cv2.CALIB_FIX_K3,
    )
    poses = [np.hstack([cv2.Rodrigues(turn)[0], shift]) for turn, shift in zip(turns, shifts, strict=True)]
    return geometry.Scene(poses, np.stack(views, axis=1), points, geometry.Lens.from_opencv(K, distortion))


def poselib_camera(K: np.ndarray) -> dict:
    return {"model": "PINHOLE", "width": 0, "height": 0, "params": K[[0, 1, 0, 1], [0, 1, 2, 2]].tolist()}


def poselib_pose(pair: Pair, threshold: float = 2.0) -> tuple[np.ndarray, np.ndarray]:
    import poselib

    camera = poselib_camera(pair.K)
    pose, _ = poselib.estimate_relative_pose(
        pair.x1, pair.x2, camera, camera, {"max_epipolar_error": threshold}
    )
    return pose.R, pose.t


class View(NamedTuple):
    """Points, their undistorted pixels, and the true pose."""

    points: np.ndarray
    pixels: np.ndarray
    K: np.ndarray
    R: np.ndarray
    t: np.ndarray

    def cost(self, R: np.ndarray, t: np.ndarray) -> float:
        return float(np.square(pixels_of(self.points @ R.T + t, self.K) - self.pixels).sum())

    def opencv_cost(self) -> float:
        """After OpenCV's refinement from the true pose."""
        import cv2

        start = cv2.Rodrigues(self.R)[0], self.t[:, None].copy()
        turn, t = cv2.solvePnPRefineLM(self.points, self.pixels, self.K, None, *start, (3, 200, 1e-14))
        return self.cost(cv2.Rodrigues(turn)[0], t[:, 0])


def simulated_view(
    seed: int, count: int, thickness: float = 1.0, distance: float = 6.0, noise: float = 0.5
) -> View:
    """A box of points 2 wide and 2·thickness deep, tilted by up to 60°, at any place in the world."""
    random = np.random.default_rng(seed)
    points, frame = (
        random.uniform(-1, 1, (count, 3)) * [1, 1, thickness],
        Rotation.random(rng=random).as_matrix(),
    )
    R, t = (
        Rotation.from_rotvec(random.uniform(-0.7, 0.7, 3)).as_matrix(),
        distance * np.append(random.uniform(-0.2, 0.2, 2), 1),
    )
    pixels = pixels_of(points @ R.T + t, calibration(800)) + random.normal(0, noise, (count, 2))
    origin = random.normal(0, 5, 3)
    return View(points @ frame + origin, pixels, calibration(800), R @ frame, t - R @ frame @ origin)


def model_views(scene: geometry.Scene, count: int, trials: int) -> list[View]:
    """Random subsets of the distinct points of each view in turn."""
    tracks, random, views = scene.undistorted_tracks(), np.random.default_rng(count), []
    for view in np.resize(np.flatnonzero(scene.registered), trials):
        rows = np.flatnonzero(tracks.view == view)
        rows = random.choice(rows[np.unique(tracks.point[rows], return_index=True)[1]], count, replace=False)
        R, t = scene.poses[view, :, :3], scene.poses[view, :, 3]
        views.append(View(scene.points[tracks.point[rows]], tracks.xy[rows], scene.K[view], R, t))
    return views
