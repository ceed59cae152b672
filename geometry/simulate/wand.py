"""The wand of França, França, Koyama and Silva: 30 cm with five markers, turning about one end.

Its direction is (sin θ cos φ, sin θ sin φ, cos θ), with θ and φ uniform in [−π/2, π/2]. The paper does not
give the fixed point.
"""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import InputError
from moments.support.arrays import Floats, as_floats
from moments.support.results import Result

_PAPER_K = ((842.0, 0.0, 358.0), (0.0, 879.0, 207.0), (0.0, 0.0, 1.0))


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedWand(Result):
    """Noisy `pixels` (images, markers, 2), the markers' `positions`, and the truth behind them."""

    pixels: Floats
    positions: Floats
    K: Floats
    fixed_point: Floats
    directions: Floats


def wand(
    images: int | ArrayLike = 100,
    *,
    noise: float = 0.0,
    positions: ArrayLike = (0.0, 7.5, 15.0, 22.5, 30.0),
    K: ArrayLike = _PAPER_K,
    fixed_point: ArrayLike = (0.0, 35.0, 150.0),
    seed: int | np.random.Generator = 0,
) -> SimulatedWand:
    """A wand's images, with Gaussian `noise` pixels on each coordinate.

    Args:
        images: Their number, or the wand's (images, 3) directions in the camera's frame.
        noise: The standard deviation, in pixels.
        positions: The markers' distances from the fixed point.
        K: The camera's intrinsics.
        fixed_point: In the camera's frame, in the unit of the positions.
        seed: Of the random numbers.

    Returns:
        The `pixels` and `positions` for `calibrate_wand`, with the truth.

    Example:
        >>> simulate.wand(10).pixels.shape
        (10, 5, 2)
    """
    if not (isinstance(noise, Real) and 0 <= float(noise) < np.inf):
        raise InputError(f"noise must be a finite number of pixels, 0 or more, not {noise!r}")
    rng = np.random.default_rng(seed)
    directions = _random_directions(int(images), rng) if isinstance(images, Integral) else _unit_rows(images)
    distances, camera, pivot = (
        as_floats(positions, "positions"),
        as_floats(K, "K"),
        as_floats(fixed_point, "fixed_point"),
    )
    if (distances.ndim, camera.shape, pivot.shape) != (1, (3, 3), (3,)):
        raise InputError("positions must be a list of distances, K a 3×3 matrix, and fixed_point 3 numbers")
    rays = (pivot + distances[:, None] * directions[:, None, :]) @ camera.T
    if (rays[..., 2] <= 0).any():
        raise InputError("a marker is behind the camera: move fixed_point further away")
    pixels = rays[..., :2] / rays[..., 2:]
    return SimulatedWand(
        pixels + noise * rng.standard_normal(pixels.shape), distances, camera, pivot, directions
    )


def _random_directions(count: int, rng: np.random.Generator) -> Floats:
    if count < 0:
        raise InputError(f"images must be 0 or more, not {count}")
    theta, phi = rng.uniform(-np.pi / 2, np.pi / 2, (2, count))
    return np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


def _unit_rows(directions: ArrayLike) -> Floats:
    rows = as_floats(directions, "images")
    if rows.ndim != 2 or rows.shape[1] != 3 or not rows.any(axis=1).all():
        raise InputError(f"images must be a count, or (images, 3) nonzero directions, not shape {rows.shape}")
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
