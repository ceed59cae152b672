"""The general lens, of which every model is a special case, and its inverse.

A point Y in the camera's frame has (x, y) = (Y₁, Y₂)/Y₃ and s = x² + y². Three stages make it a pixel:

    bend       (x, y) ← g(s)·(x, y), by the lens's `Projection`, which has the terms b1 … b6
    distort    x ← x·(1 + k1·s + k2·s² + k3·s³ + k4·s⁴)/(1 + d1·s + d2·s² + d3·s³)
                   + 2·p1·xy + p2(s + 2x²) + sx1·s + sx2·s²,       and y likewise, with p1 and p2 exchanged
    scale      (u, v) = (fx·x + cx, fy·y + cy)

The stages take a lens's `TERMS` as `c`. They serve NumPy's arrays here, where c[j] is an array, and are
compiled for single numbers by the bundle adjuster.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any

import numpy as np

from moments.support.arrays import Floats, Ints

TERMS = (
    *("fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3", "k4", "d1", "d2", "d3"),
    *("sx1", "sx2", "sy1", "sy2", "b1", "b2", "b3", "b4", "b5", "b6", "projection"),
)
B1, PROJECTION = TERMS.index("b1"), TERMS.index("projection")

# Newton's method converges in about five steps wherever a lens can be inverted at all.
_NEWTON_STEPS = 40
# In focal lengths: 1e-8 px at f = 10,000.
_TOLERANCE = 1e-12
# Stands for 0 where a formula has a removable singularity there.
_TINY = 1e-60


class Projection(IntEnum):
    """The image radius r·g of a ray at the angle θ from the axis, with r = tan θ."""

    PERSPECTIVE = 0  # r
    EQUIDISTANT = 1  # θ(1 + b1·θ² + … + b6·θ¹²)
    FIELD_OF_VIEW = 2  # atan(2r·tan(b1/2)) / b1
    DIVISION = 3  # the ρ with ρ/(1 + b1·ρ²) = r
    UNIFIED = 4  # r / (b1·√(1 + b2·r²) + 1 − b1)


def bend(s: Any, c: Any, projection: int) -> tuple[Any, Any, Any, Any]:
    """g and its derivatives by s, b1 and b2, for a projection that is not perspective."""
    s = s + _TINY
    r, a, b = np.sqrt(s), c[B1], c[B1 + 1]
    if projection == Projection.EQUIDISTANT:
        g = np.arctan(r) / r
        square = g * g * s
        series = slope = 0.0 * s
        for power in range(6, 0, -1):
            series = (series + c[B1 + power - 1]) * square
            slope = (slope + (2 * power + 1) * c[B1 + power - 1]) * square
        return (
            g * (1 + series),
            ((1 + slope) / (1 + s) - g * (1 + series)) / (2 * s),
            g * square,
            g * square**2,
        )
    if projection == Projection.FIELD_OF_VIEW:
        a = a + _TINY
        stretch = 2 * np.tan(a / 2)
        g, flattening = np.arctan(stretch * r) / (a * r), 1 / (1 + stretch * stretch * s)
        return g, (stretch * flattening / a - g) / (2 * s), ((1 + stretch**2 / 4) * flattening - g) / a, 0 * s
    if projection == Projection.DIVISION:
        root = np.sqrt(1 - 4 * a * s)
        g = 2 / (1 + root)
        return g, g * g * a / root, g * g * s / root, 0 * s
    root = np.sqrt(1 + b * s)
    g = 1 / (a * root + 1 - a)
    return g, -g * g * a * b / (2 * root), g * g * (1 - root), -g * g * a * s / (2 * root)


def distort(x: Any, y: Any, c: Any) -> tuple[Any, Any, Any, Any]:
    """The distorted x and y, the radial factor, and the reciprocal of that factor's denominator."""
    s = x * x + y * y
    reciprocal = 1 / (1 + s * (c[10] + s * (c[11] + s * c[12])))
    radial = (1 + s * (c[4] + s * (c[5] + s * (c[8] + s * c[9])))) * reciprocal
    return (
        x * radial + 2 * c[6] * x * y + c[7] * (s + 2 * x * x) + s * (c[13] + s * c[14]),
        y * radial + 2 * c[7] * x * y + c[6] * (s + 2 * y * y) + s * (c[15] + s * c[16]),
        radial,
        reciprocal,
    )


def distortion_jacobian(x: Any, y: Any, c: Any, radial: Any, reciprocal: Any) -> tuple[Any, Any, Any, Any]:
    """The derivative of `distort` by (x, y), row by row."""
    s = x * x + y * y
    above = c[4] + s * (2 * c[5] + s * (3 * c[8] + s * 4 * c[9]))
    slope = 2 * (above - radial * (c[10] + s * (2 * c[11] + s * 3 * c[12]))) * reciprocal
    along_x, along_y = slope * x + 2 * c[13] + 4 * s * c[14], slope * y + 2 * c[15] + 4 * s * c[16]
    mixed = 2 * c[6] * x + 2 * c[7] * y
    return (
        radial + along_x * x + 2 * c[6] * y + 6 * c[7] * x,
        along_x * y + mixed,
        along_y * x + mixed,
        radial + along_y * y + 2 * c[7] * x + 6 * c[6] * y,
    )


@np.errstate(all="ignore")
def project(in_camera: Floats, terms: Floats, lens: Ints) -> Floats:
    """The (M, 2) pixels of (M, 3) points, each in its camera's frame and with the terms `terms[lens]`."""
    pixels = in_camera[:, :2] / in_camera[:, 2:]
    for rows, c, projection in _by_projection(terms, lens):
        x, y = pixels[rows].T
        if projection:
            g = bend(x * x + y * y, c, projection)[0]
            x, y = g * x, g * y
        pixels[rows] = np.column_stack(distort(x, y, c)[:2])
    return terms[lens, :2] * pixels + terms[lens, 2:4]


@np.errstate(all="ignore")
def undistort(pixels: Floats, terms: Floats, lens: Ints) -> Floats:
    """Where (M, 2) pixels would lie without distortion. NaN where a lens folds back, or sees past 90°."""
    result = pixels.copy()
    for rows, c, projection in _by_projection(terms, lens):
        x, y = _undistorted((pixels[rows, 0] - c[2]) / c[0], (pixels[rows, 1] - c[3]) / c[1], c)
        if projection:
            radius = np.hypot(x, y) + _TINY
            g = _unbent(radius, c, projection) / radius
            x, y = g * x, g * y
        result[rows] = np.column_stack([c[0] * x + c[2], c[1] * y + c[3]])
    return result


def _by_projection(terms: Floats, lens: Ints) -> Iterator[tuple[Ints, Any, int]]:
    """The rows whose lenses distort and share a projection, and their terms: one number where all agree."""
    distorts = terms[:, 4:].any(axis=1)
    for projection in np.unique(terms[distorts, PROJECTION]):
        chosen = distorts & (terms[:, PROJECTION] == projection)
        rows = np.flatnonzero(chosen[lens])
        first, which = terms[chosen][0], lens[rows]
        varies = (terms[chosen] != first).any(axis=0)
        yield rows, [terms[which, j] if varies[j] else first[j] for j in range(len(TERMS))], int(projection)


def _undistorted(target_x: Floats, target_y: Floats, c: Any) -> tuple[Floats, Floats]:
    x, y = target_x, target_y
    tolerance = _TOLERANCE * (1 + np.hypot(x, y))
    for _ in range(_NEWTON_STEPS):
        moved_x, moved_y, radial, reciprocal = distort(x, y, c)
        miss_x, miss_y = moved_x - target_x, moved_y - target_y
        xx, xy, yx, yy = distortion_jacobian(x, y, c, radial, reciprocal)
        determinant, miss = xx * yy - xy * yx, np.hypot(miss_x, miss_y)
        if not (miss > tolerance).any():
            break
        x, y = x - (yy * miss_x - xy * miss_y) / determinant, y - (xx * miss_y - yx * miss_x) / determinant
    inverted = (miss <= tolerance) & (determinant > 0) & (xx > 0)
    return np.where(inverted, x, np.nan), np.where(inverted, y, np.nan)


def _unbent(radius: Floats, c: Any, projection: int) -> Floats:
    """The r with r·g(r²) = `radius`. Newton's method runs on θ, in which every projection is nearly linear."""
    angle = np.arctan(radius)
    for _ in range(_NEWTON_STEPS):
        r = np.tan(angle)
        g, by_s, _, _ = bend(r * r, c, projection)
        miss, slope = r * g - radius, (g + 2 * r * r * by_s) * (1 + r * r)
        close = np.abs(miss) <= _TOLERANCE * (1 + radius)
        if (close | np.isnan(radius)).all():
            break
        # Past a fold, or outside the projection's domain, retreat towards the axis.
        stepped = np.where(slope > 0, angle - miss / slope, 0.9 * angle)
        angle = np.clip(stepped, angle / 2, (angle + np.pi / 2) / 2)
    return np.where(close & (slope > 0), r, np.nan)
