"""The matches of a pair that agree with one geometry, by a short run of PoseLib's RANSAC.

The estimators' own `threshold=` draws a thousand samples at least. Matches that have been verified, or that
come from tracks, need a few dozen, and a reconstruction has thousands of pairs.
"""

import numpy as np

from geometry.epipolar.inliers import _options, _poselib
from geometry.sfm.tolerances import LEAST_MATCHES
from moments.support.arrays import Bools, Floats

_SAMPLES = {"min_iterations": 10, "max_iterations": 1000, "success_prob": 0.99}


def agreeing_matches(pixels: Floats, K: Floats | None, threshold: float) -> Bools:
    """For (N,2,2) undistorted pixels, which may be NaN: those that fit one pose, or without the two K, one F."""
    kept = ~np.isnan(pixels.sum(axis=(1, 2)))
    if kept.sum() < LEAST_MATCHES:
        return np.zeros(len(pixels), dtype=bool)
    options = _options("max_epipolar_error", threshold)
    options |= {**_SAMPLES, "ransac": options["ransac"] | _SAMPLES}
    x = pixels[kept].swapaxes(0, 1)
    if K is None:
        report = _poselib().estimate_fundamental(*x, options)[1]
    else:
        focal_lengths = K[:, [0, 1], [0, 1]]
        mean = float(np.abs(focal_lengths).mean())
        camera = {"model": "SIMPLE_PINHOLE", "width": 0, "height": 0, "params": [mean, 0.0, 0.0]}
        centred = mean * (x - K[:, None, :2, 2]) / focal_lengths[:, None]
        report = _poselib().estimate_relative_pose(*centred, camera, camera, options)[1]
    kept[kept] = report["inliers"]
    return kept
