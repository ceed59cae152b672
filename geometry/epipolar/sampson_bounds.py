"""On a box of matrices: a quadratic below the Sampson cost, and slabs that hold the constraints.

The matrices are f = W z. A box is seen from a point z₀, as z = z₀ + ρ∘v with every |vⱼ| ≤ 1. A quadratic in v
is the lower triangle of a 10×10 matrix, whose last row and column multiply the constant 1.
docs/proofs-epipolar.md derives the inequalities and the charges for rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from geometry.epipolar.tolerances import CUBIC_ERROR, MATCH_ERROR, SLOPE_ERROR, SMALL_MATRIX_ERROR
from geometry.ratios.damped import add_products
from moments.support.arrays import EPSILON, Floats
from moments.support.jit import inner, lean

BLOCK = 128
# A match gets its tangent bound while the box changes its slope by less than this share.
_TANGENT_REACH = 0.7
# What `Box.figures` holds.
SIZE, SLIP, SUM_ERROR = range(3)


class Residuals(NamedTuple):
    """Match i costs n²/‖b‖², where (n, b) = Σⱼ zⱼ·`terms[:5, j, i]`. `terms[5]` holds the lengths of the b."""

    terms: Floats  # (6, 9, N)
    errors: Floats  # (2, N): the rounding in n and in ‖b‖, for a matrix of norm 1
    cubics: Floats  # (m, 9, 9, 9): the constraints, in z
    norms: Floats  # (9,): of W's columns


class Box(NamedTuple):
    """What is known of the box in hand, and room to work it out."""

    origin: Floats  # z₀
    radii: Floats  # ρ
    figures: Floats  # SIZE ≥ ‖f‖. SLIP: rounding in the cost's root. SUM_ERROR: rounding in `cost`
    cost: Floats  # (10, 10): the quadratic
    slabs: Floats  # (9 + m, 11): |w·v + offset| ≤ width, as (w, offset, width); the box's own sides first
    bends: Floats  # (m, 9, 9): each constraint's quadratic part
    twists: Floats  # (m, 9): its cubic part is at most Σⱼ twistⱼ·vⱼ² in size
    rows: Floats  # (10, BLOCK)
    each: Floats  # (8, BLOCK)
    slopes: Floats  # (9, 9)

    @classmethod
    def with_room(cls, m: int) -> "Box":
        shapes = (9,), (9,), (3,), (10, 10), (9 + m, 11), (m, 9, 9), (m, 9), (10, BLOCK), (8, BLOCK), (9, 9)
        return cls(*map(np.zeros, shapes))


@lean
def fill_residuals(xy: Floats, T: Floats, W: Floats, terms: Floats, errors: Floats) -> None:
    """`terms` and `errors`, from the fields of `Matches`."""
    a, b, c, d, e, f, g, h = (
        T[0, 0, 0],
        T[0, 1, 0],
        T[0, 0, 1],
        T[0, 1, 1],
        T[1, 0, 0],
        T[1, 1, 0],
        T[1, 0, 1],
        T[1, 1, 1],
    )
    for j in range(9):
        f0, f1, f2, f3, f4, f5, f6, f7, f8 = (
            W[0, j],
            W[1, j],
            W[2, j],
            W[3, j],
            W[4, j],
            W[5, j],
            W[6, j],
            W[7, j],
            W[8, j],
        )
        for i in range(xy.shape[1]):
            x, y, u, v = xy[0, i], xy[1, i], xy[2, i], xy[3, i]
            du, dv, dx, dy = (
                f0 * x + f1 * y + f2,
                f3 * x + f4 * y + f5,
                f0 * u + f3 * v + f6,
                f1 * u + f4 * v + f7,
            )
            b1, b2, b3, b4 = a * dx + b * dy, c * dx + d * dy, e * du + f * dv, g * du + h * dv
            terms[0, j, i] = du * u + dv * v + (f6 * x + f7 * y + f8)
            terms[1, j, i], terms[2, j, i], terms[3, j, i], terms[4, j, i] = b1, b2, b3, b4
            terms[5, j, i] = math.sqrt(b1 * b1 + b2 * b2 + b3 * b3 + b4 * b4)
    scale1, scale2 = a * a + b * b + c * c + d * d, e * e + f * f + g * g + h * h
    for i in range(xy.shape[1]):
        first, second = 1 + xy[0, i] ** 2 + xy[1, i] ** 2, 1 + xy[2, i] ** 2 + xy[3, i] ** 2
        errors[0, i] = MATCH_ERROR * math.sqrt(first * second)
        errors[1, i] = MATCH_ERROR * math.sqrt(scale1 * second + scale2 * first)


@inner
def bound_cost(residuals: Residuals, box: Box) -> None:
    """Fill `box.cost`. For each match, with u = z − z₀, s = ‖b‖² ≤ S on the box, and b₀, n₀ at z₀, either

    n²/s ≥ n²/S,    or, with λ = n₀/‖b₀‖², k = Bᵀb₀, a = d − 2λk and ‖Bu‖ ≤ π‖b₀‖,
    n²/s ≥ λn₀ + 2λ(d − λk)·u + (a·u)²/((1 + π)S) − λ²(1 + π‖b₀‖²/S)‖Bu‖².
    """
    terms, cost, rows, each, radii = residuals.terms, box.cost, box.rows, box.each, box.radii
    size, slip, magnitude, total = box.figures[SIZE], 0.0, 0.0, terms.shape[2]
    for j in range(10):
        for k in range(j + 1):
            cost[j, k] = 0.0
            if j < 9:
                box.slopes[j, k] = 0.0
    for first in range(0, total, BLOCK):
        count = min(BLOCK, total - first)
        _evaluate(terms, first, count, box)
        tangents, constant = 0, 0.0
        for i in range(count):
            n, reach = each[0, i], each[5, i]
            squared = each[1, i] ** 2 + each[2, i] ** 2 + each[3, i] ** 2 + each[4, i] ** 2
            slope, highest = math.sqrt(squared), squared + 2 * each[7, i] + reach * reach
            n_error, slope_error = (
                size * residuals.errors[0, first + i],
                size * residuals.errors[1, first + i],
            )
            if reach < _TANGENT_REACH * slope and slope_error < SLOPE_ERROR * (slope - reach):
                multiplier, share, least = n / squared, reach / slope, slope - reach
                weight, rows[9, i] = 1 / math.sqrt((1 + share) * highest), 0.0
                each[2, i] = multiplier * math.sqrt(1 + share * squared / highest)
                constant += multiplier * n
                tangents += 1
            else:
                least = math.sqrt(highest) + 2 * slope_error
                multiplier, weight, rows[9, i], each[2, i] = 0.0, 1 / least, n / least, 0.0
            each[0, i], each[1, i] = multiplier, weight
            slip += (n_error / least) ** 2
            magnitude += ((4 * abs(n) + each[6, i]) / max(least, slope)) ** 2
        cost[9, 9] += constant
        for j in range(9):
            linear = 0.0
            for i in range(count if tangents else 0):
                linear += each[0, i] * (terms[0, j, np.uint64(first + i)] - each[0, i] * rows[j, i])
            cost[9, j] += linear
            for i in range(count):
                rows[j, i] = each[1, i] * (terms[0, j, np.uint64(first + i)] - 2 * each[0, i] * rows[j, i])
        add_products(rows, count, cost)
        for axis in range(1, 5 if tangents else 1):
            for j in range(9):
                for i in range(count):
                    rows[j, i] = each[2, i] * terms[axis, j, np.uint64(first + i)]
            add_products(rows, count, box.slopes)
    for j in range(9):
        cost[9, j] *= radii[j]
        for k in range(j + 1):
            cost[j, k] = (cost[j, k] - box.slopes[j, k]) * radii[j] * radii[k]
    box.figures[SLIP] = math.sqrt(slip)
    box.figures[SUM_ERROR] = (SMALL_MATRIX_ERROR + (BLOCK + 4 * total / BLOCK) * EPSILON) * magnitude


@inner
def _evaluate(terms: Floats, first: int, count: int, box: Box) -> None:
    """`each` gets n₀, b₀, and the most that ‖Bu‖, |d·u| and |k·u| can be. `rows` gets k."""
    each, rows = box.each, box.rows
    for axis in range(8):
        for i in range(count):
            each[axis, i] = 0.0
    for j in range(9):
        origin, radius = box.origin[j], box.radii[j]
        for axis in range(5 if origin else 0):
            for i in range(count):
                each[axis, i] += origin * terms[axis, j, np.uint64(first + i)]
        for i in range(count):
            each[5, i] += radius * terms[5, j, np.uint64(first + i)]
            each[6, i] += radius * abs(terms[0, j, np.uint64(first + i)])
    for j in range(9):
        radius = box.radii[j]
        for i in range(count):
            m = np.uint64(first + i)
            k = each[1, i] * terms[1, j, m] + each[2, i] * terms[2, j, m]
            rows[j, i] = k + each[3, i] * terms[3, j, m] + each[4, i] * terms[4, j, m]
        for i in range(count):
            each[7, i] += radius * abs(rows[j, i])


@inner
def bound_constraints(residuals: Residuals, box: Box) -> None:
    """Expand each cubic about z₀. Where it vanishes, its affine part is no larger than the rest can be."""
    cubics, origin, radii = residuals.cubics, box.origin, box.radii
    for m in range(len(cubics)):
        slab, width = box.slabs[9 + m], CUBIC_ERROR * box.figures[SIZE] ** 3
        slab[9] = 0.0
        for j in range(9):
            gradient = twist = 0.0
            for k in range(9):
                bend = rest = 0.0
                for p in range(9):
                    bend += cubics[m, j, k, p] * origin[p]
                    rest += abs(cubics[m, j, k, p]) * radii[p]
                gradient += bend * origin[k]
                twist += rest * radii[k]
                box.bends[m, j, k] = 3 * bend * radii[j] * radii[k]
                width += abs(box.bends[m, j, k])
            slab[j], box.twists[m, j] = 3 * gradient * radii[j], twist * radii[j]
            slab[9] += gradient * origin[j]
            width += box.twists[m, j]
        slab[10] = width


@inner
def add_constraints(multipliers: Floats, box: Box) -> None:
    """Add to `box.cost` a quadratic that is below Σμₘhₘ, and so at most 0 at every feasible point."""
    for m in range(len(multipliers)):
        mu, slab = multipliers[m], box.slabs[9 + m]
        box.cost[9, 9] += mu * slab[9]
        for j in range(9):
            box.cost[9, j] += mu * slab[j] / 2
            box.cost[j, j] -= abs(mu) * box.twists[m, j]
            for k in range(j + 1):
                box.cost[j, k] += mu * box.bends[m, j, k]
        box.figures[SUM_ERROR] += abs(mu) * CUBIC_ERROR * box.figures[SIZE] ** 3
