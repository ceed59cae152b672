"""How far matches are from satisfying x2ᵀ F x1 = 0, in pixels.

Sampson's distance is x2ᵀ F x1 over the length of its gradient in the match's four coordinates. To first
order it is how far the match must move to satisfy the equation.
"""

import math

import numpy as np

from geometry.epipolar.tolerances import AT_EPIPOLE
from moments.support.arrays import Floats, Ints
from moments.support.jit import kernel


def sampson_distances(F: Floats, x1: Floats, x2: Floats) -> Floats:
    """The signed distance of each of (N, 2) matches."""
    F, x1, x2 = (np.array(array, dtype=np.float64, order="C") for array in (F, x1, x2))
    return grouped_sampson_distances(F[None], x1, x2, np.array([0, len(x1)], np.int64), np.ones((1, 2)))


def grouped_sampson_distances(F: Floats, q1: Floats, q2: Floats, offsets: Ints, scales: Floats) -> Floats:
    """Distances of the rows `offsets[k]:offsets[k + 1]` from F[k], where a pixel is `scales[k]` long."""
    distances = np.empty(len(q1))
    fill_sampson_distances(F, q1, q2, offsets, scales, distances)
    return distances


@kernel
def fill_sampson_distances(
    matrices: Floats, q1: Floats, q2: Floats, offsets: Ints, scales: Floats, out: Floats
) -> None:
    for pair in range(len(matrices)):
        F, scale1, scale2 = matrices[pair], scales[pair, 0], scales[pair, 1]
        a, b, c, d, e, f, g, h, k = (
            F[0, 0],
            F[0, 1],
            F[0, 2],
            F[1, 0],
            F[1, 1],
            F[1, 2],
            F[2, 0],
            F[2, 1],
            F[2, 2],
        )
        floor = (AT_EPIPOLE * scale1) * (AT_EPIPOLE * scale1) * (a * a + b * b + d * d + e * e)
        # Flat, and counted from 0, so that the loop is vectorised.
        start, stop = offsets[pair], offsets[pair + 1]
        first, second, own = q1[start:stop].reshape(-1), q2[start:stop].reshape(-1), out[start:stop]
        for i in range(len(own)):
            x, y, u, v = first[2 * i], first[2 * i + 1], second[2 * i], second[2 * i + 1]
            du, dv, dx, dy = a * x + b * y + c, d * x + e * y + f, a * u + d * v + g, b * u + e * v + h
            error = du * u + dv * v + g * x + h * y + k
            slope = scale1 * scale1 * (dx * dx + dy * dy) + scale2 * scale2 * (du * du + dv * dv)
            own[i] = error / math.sqrt(slope + floor) if error != 0.0 else 0.0
