"""Pixels and matches as users hold them, turned into (N, 2) float64 arrays."""

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import InputError
from moments.support.arrays import Floats, as_floats

# Products of two coordinates, and of two reciprocals of their spread, must not overflow.
LARGEST_COORDINATE = 1e100


def as_pixels(value: ArrayLike, name: str) -> Floats:
    """Finite (N, 2) pixels from (N, 2), OpenCV's (N, 1, 2) or homogeneous (N, 3). May share memory."""
    return _with_usable_values(_shaped(value, name), name)


def as_points(points: ArrayLike) -> Floats:
    """Finite (N, 3) points from (N, 3), OpenCV's (N, 1, 3) or homogeneous (N, 4). May share memory."""
    array = as_floats(points, "points")
    if array.ndim == 3 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 2 or array.shape[1] not in (3, 4):
        raise InputError(f"points must have shape (N, 3), (N, 1, 3) or homogeneous (N, 4), not {array.shape}")
    if array.shape[1] == 3:
        return array
    with np.errstate(all="ignore"):
        return as_floats(array[:, :3] / array[:, 3:], "points, once divided,")


def as_correspondences(points: ArrayLike, pixels: ArrayLike) -> tuple[Floats, Floats]:
    """`as_points` and `as_pixels`, with a pixel for each point."""
    world, image = as_points(points), as_pixels(pixels, "pixels")
    if len(world) != len(image):
        raise InputError(
            f"points has {len(world)} rows and pixels has {len(image)}: give a pixel for each point"
        )
    return world, image


def as_matches(x1: ArrayLike, x2: ArrayLike, *, minimum: int = 0) -> tuple[Floats, Floats]:
    """`as_pixels` of both images, which must hold the same number of points, `minimum` or more."""
    return usable_matches(*shaped_matches(x1, x2), minimum=minimum)


def shaped_matches(x1: ArrayLike, x2: ArrayLike) -> tuple[Floats, Floats]:
    """The half of `as_matches` that looks at types and shapes. Homogeneous rows keep their third column."""
    first, second = _shaped(x1, "x1"), _shaped(x2, "x2")
    if len(first) != len(second):
        raise InputError(
            f"x1 has shape {first.shape} and x2 has shape {second.shape}: "
            "they must have the same length, with a row for each match"
        )
    return first, second


def usable_matches(x1: Floats, x2: Floats, *, minimum: int) -> tuple[Floats, Floats]:
    """The half of `as_matches` that looks at the count and the values."""
    if len(x1) < minimum:
        raise InputError(f"x1 and x2 hold {len(x1)} matches: give at least {minimum}")
    return _with_usable_values(x1, "x1"), _with_usable_values(x2, "x2")


def _shaped(value: ArrayLike, name: str) -> Floats:
    array = as_floats(value, name, finite=False)
    if array.ndim == 2 and array.shape[1] in (2, 3):
        return array
    if array.ndim == 3 and array.shape[1] == 1 and array.shape[2] in (2, 3):
        return array[:, 0]
    if array.shape == (0,):
        return array.reshape(0, 2)
    looks_transposed = array.ndim == 2 and array.shape[0] in (2, 3)
    cure = f"; if its columns are the points, pass {name}.T" if looks_transposed else ""
    raise InputError(f"{name} has shape {array.shape}, but must be (N, 2), (N, 1, 2) or (N, 3){cure}")


def _with_usable_values(rows: Floats, name: str) -> Floats:
    pixels = rows
    if rows.shape[1] == 3:
        with np.errstate(all="ignore"):
            pixels = as_floats(rows, name)[:, :2] / rows[:, 2:]
    # One fast pass clears the usual input: a NaN fails the comparison too.
    if np.vdot(pixels, pixels) <= LARGEST_COORDINATE**2:
        return pixels
    as_floats(rows, name)
    too_far = np.flatnonzero(~(np.abs(pixels) <= LARGEST_COORDINATE).all(axis=1))
    if too_far.size:
        raise InputError(
            f"{name} holds {rows[too_far[0]].tolist()} in row {too_far[0]}, "
            f"which is at infinity or beyond {LARGEST_COORDINATE:g}: remove it"
        )
    return pixels
