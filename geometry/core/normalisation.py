"""Hartley's normalisation: q = s (x − c) has its centroid at 0 and a mean length of √d in d dimensions.

Points that all coincide have no such s, and get s = 1. Importing this module imports Numba.
"""

import math

import numpy as np

from moments.support.arrays import EPSILON, Floats, Ints
from moments.support.jit import lean

# A smaller spread is that of coincident points, as is one of a few units in the centroid's last place.
_SMALLEST_SPREAD = 1e-100


def normalise(points: Floats) -> tuple[Floats, Floats]:
    """(N, d) points normalised, and the (d+1, d+1) similarity T with (q, 1) = T (x, 1)."""
    normalised = np.array(points, dtype=np.float64, order="C")
    return normalised, normalise_groups(normalised, np.array([0, len(points)], dtype=np.int64))[0]


def normalise_groups(points: Floats, offsets: Ints) -> Floats:
    """Normalise each `points[offsets[k]:offsets[k + 1]]` in place, and return the similarities."""
    size = points.shape[1] + 1
    assert size in (3, 4)
    similarities = np.zeros((len(offsets) - 1, size, size))
    normalise_in_place(points, offsets, similarities)
    return similarities


@lean
def normalise_in_place(points: Floats, offsets: Ints, similarities: Floats) -> None:
    """`normalise_groups`, in two dimensions or three. Named axes let the processor overlap their sums."""
    dimension = points.shape[1]
    is_solid = dimension == 3
    for group in range(len(offsets) - 1):
        p, T = points[offsets[group] : offsets[group + 1]], similarities[group]
        T[0, 0] = T[1, 1] = T[2, 2] = T[dimension, dimension] = 1.0
        count = len(p)
        if count == 0:
            continue
        # Summing differences from one of the points keeps the digits that a far origin would take.
        x0, y0, z0 = p[0, 0], p[0, 1], p[0, 2] if is_solid else 0.0
        dx = dy = dz = spread = 0.0
        for i in range(count):
            dx, dy, dz = dx + (p[i, 0] - x0), dy + (p[i, 1] - y0), dz + (p[i, 2] - z0 if is_solid else 0.0)
        dx, dy, dz = dx / count, dy / count, dz / count
        for i in range(count):
            x, y, z = (p[i, 0] - x0) - dx, (p[i, 1] - y0) - dy, (p[i, 2] - z0) - dz if is_solid else 0.0
            spread += math.sqrt(x * x + y * y + z * z)
        distinct = spread > count * (_SMALLEST_SPREAD + 2 * EPSILON * (abs(x0) + abs(y0) + abs(z0)))
        scale = math.sqrt(dimension) * count / spread if distinct else 1.0
        factor = scale if distinct else 0.0
        for i in range(count):
            p[i, 0], p[i, 1] = ((p[i, 0] - x0) - dx) * factor, ((p[i, 1] - y0) - dy) * factor
            if is_solid:
                p[i, 2] = ((p[i, 2] - z0) - dz) * factor
        T[0, 0], T[1, 1], T[0, dimension], T[1, dimension] = (
            scale,
            scale,
            -(x0 + dx) * scale,
            -(y0 + dy) * scale,
        )
        if is_solid:
            T[2, 2], T[2, 3] = scale, -(z0 + dz) * scale
