"""Choosing the matches that agree with one model, by PoseLib's seeded LO-RANSAC.

The choice is a heuristic. A certificate computed afterwards covers the chosen matches, not the choice.
"""

import math
from collections.abc import Callable
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np

from geometry.core.errors import DegenerateError, InputError
from moments.support.arrays import Bools, Floats
from moments.support.errors import require

_SEED = 0
_RESELECTIONS = 10


def as_threshold(threshold: object) -> float:
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 0 < float(threshold) < math.inf:
        raise InputError(f"threshold must be a positive number of pixels, or None, not {threshold!r}")
    return float(threshold)


def fundamental_inliers(x1: Floats, x2: Floats, threshold: float) -> Bools:
    """The matches within a Sampson distance of `threshold` pixels of the best F found; 7 or more."""
    _, report = _poselib().estimate_fundamental(x1, x2, _options("max_epipolar_error", threshold))
    return _mask(report, "fundamental matrix", 7, threshold)


def homography_inliers(x1: Floats, x2: Floats, threshold: float) -> Bools:
    """The matches that the best H found maps to within `threshold` pixels in image 2; 4 or more."""
    _, report = _poselib().estimate_homography(x1, x2, _options("max_reproj_error", threshold))
    return _mask(report, "homography", 4, threshold)


def essential_inliers(q1: Floats, q2: Floats, focal_length: float, threshold: float) -> Bools:
    """As `fundamental_inliers`, for (N, 2) calibrated coordinates; inliers lie in front of both cameras."""
    camera = _camera(focal_length)
    _, report = _poselib().estimate_relative_pose(
        q1 * focal_length, q2 * focal_length, camera, camera, _options("max_epipolar_error", threshold)
    )
    return _mask(report, "essential matrix", 5, threshold)


def pose_inliers(points: Floats, q: Floats, focal_length: float, threshold: float) -> Bools:
    """The points that the best pose found projects within `threshold` pixels of their calibrated coordinates."""
    options = _options("max_reproj_error", threshold)
    _, report = _poselib().estimate_absolute_pose(q * focal_length, points, _camera(focal_length), options)
    return _mask(report, "pose", 3, threshold)


def reselected(
    inliers: Bools,
    models: Floats,
    squared_errors: Callable[[Floats], Floats],
    refit: Callable[[Bools, Floats], Floats],
    threshold: float,
    least: int,
) -> tuple[Bools, Floats]:
    """Take the model of least truncated error, and fit again to its inliers, until they stay the same."""
    for _ in range(_RESELECTIONS):
        errors = squared_errors(models)
        best = np.fmin(errors, threshold**2).sum(axis=1).argmin()
        models, within = models[best : best + 1], errors[best] <= threshold**2
        if within.sum() < least or (within == inliers).all():
            break
        inliers, models = within, refit(within, models)
    return inliers, models


def _camera(focal_length: float) -> dict[str, Any]:
    return {"model": "SIMPLE_PINHOLE", "width": 0, "height": 0, "params": [focal_length, 0.0, 0.0]}


def _poselib() -> ModuleType:
    return require("poselib", "robust")


def _options(error_name: str, threshold: float) -> dict[str, Any]:
    """In the spellings of both PoseLib 2 and PoseLib 3, since each ignores the keys that it does not know."""
    pixels = as_threshold(threshold)
    return {error_name: pixels, "seed": _SEED, "max_error": pixels, "ransac": {"seed": _SEED}}


def _mask(report: dict[str, Any], model: str, minimum: int, threshold: float) -> Bools:
    mask = np.array(report["inliers"], dtype=bool)
    if (count := np.count_nonzero(mask)) < minimum:
        raise DegenerateError(
            f"only {count} matches agree with one {model} to within threshold={threshold:g} px, and "
            f"{minimum} are needed: raise the threshold, or check that the matches are distinct and right"
        )
    return mask
