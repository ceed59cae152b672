"""The simulation of Bugarin et al. (2015), section 4.3: a 10 m cube of points seen from two places.

The first camera is 15 m from the cube's centre and looks at it. The second is turned about the y axis.
The paper's translations are read as camera centres, since only then does the cube stay in view.
"""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from geometry.core.cameras import homogeneous
from geometry.core.errors import InputError
from geometry.core.rotations import cross_matrix, rotation_from_vector
from moments.support.arrays import Floats
from moments.support.results import Result

# The second camera's turn about y, and its centre.
_MOTIONS = {"large": (math.pi / 3, (20.0, 0.0, 5.0)), "small": (math.pi / 6, (6.0, 0.0, 0.0))}
_CUBE_CENTRE = (0.0, 0.0, 15.0)
_CUBE_SIDE = 10.0


@dataclass(frozen=True, repr=False, eq=False)
class SimulatedPair(Result):
    """Noisy matches `x1`, `x2` and the truth behind them. The cameras are K[I | 0] and K[R | t]."""

    x1: Floats
    x2: Floats
    F: Floats
    K: Floats
    R: Floats
    t: Floats
    cameras: Floats
    points: Floats


def two_views(
    count: int = 50, *, noise: float = 0.0, motion: str = "large", seed: int | np.random.Generator = 0
) -> SimulatedPair:
    """`count` matches in 640×480 images of focal length 700, with Gaussian `noise` pixels on each coordinate.

    This is the simulation of Bugarin et al.: a 10 m cube at 15 m.

    Args:
        count: How many matches.
        noise: The standard deviation of each coordinate, in pixels. Points outside the frame are kept.
        motion: "large" (60°, 20.6 m) or "small" (30°, 6 m).
        seed: Of the random numbers.

    Returns:
        `x1` and `x2`, with the true `F`, `K`, `R`, `t`, `cameras` and `points`.

    Example:
        >>> two_views(20, noise=0.5).x1.shape
        (20, 2)
    """
    if motion not in _MOTIONS:
        raise InputError(f"motion must be 'large' or 'small', not {motion!r}")
    if not isinstance(count, Integral) or count < 0:
        raise InputError(f"count must be a whole number of matches, not {count!r}")
    if not isinstance(noise, Real) or not 0 <= noise < math.inf:
        raise InputError(f"noise must be a standard deviation in pixels, 0 or more, not {noise!r}")
    random = np.random.default_rng(seed)
    angle, centre = _MOTIONS[motion]
    K = np.array([[700.0, 0.0, 320.0], [0.0, 700.0, 240.0], [0.0, 0.0, 1.0]])
    R = rotation_from_vector(np.array([0.0, angle, 0.0]))
    t = -R @ centre
    cameras = K @ np.array([np.eye(3, 4), np.column_stack([R, t])])
    points = _CUBE_CENTRE + _CUBE_SIDE * random.uniform(-0.5, 0.5, (count, 3))
    rays = homogeneous(points) @ cameras.transpose(0, 2, 1)
    x1, x2 = rays[..., :2] / rays[..., 2:] + noise * random.standard_normal((2, count, 2))
    F = np.linalg.inv(K).T @ cross_matrix(t) @ R @ np.linalg.inv(K)
    return SimulatedPair(x1, x2, F / np.linalg.norm(F), K, R, t, cameras, points)
