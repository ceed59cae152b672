"""On a box: a quadratic below the cost, and slabs that hold the constraints.

The unknown is x = W z, with n coordinates. A box is seen from a point z₀, as z = z₀ + ρ∘v with every |vⱼ| ≤ 1.
A quadratic in v is the lower triangle of a matrix of side n + 1, whose last row multiplies the constant 1.
docs/proofs-pixels.md derives the inequalities and the charges for rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from geometry.ratios.boxes.tolerances import CUBIC_ERROR, DENOMINATOR_ERROR, MATRIX_ERROR
from geometry.ratios.damped import add_products
from moments.support.arrays import EPSILON, Floats
from moments.support.jit import inner

_BLOCK = 128
# An observation gets its tangent bound while the box changes its denominator by less than this share.
_TANGENT_REACH = 0.7
# What `Box.figures` holds: the largest ‖x‖; the rounding in the cost's root; and that in the quadratic.
SIZE, SLIP, SUM_ERROR = range(3)
# The last rows of `Box.each`. Its first are the numerators and denominators at z₀.
_TOP, _BOTTOM, _REACH, _SWING, _SPAN, _MULTIPLIER, _WEIGHT, _CURVE = range(5, 13)


class Problem(NamedTuple):
    """Observation i costs ‖a‖²/‖b‖², where (a, b) = Σⱼ zⱼ·`terms[:, j, i]`, of five numbers at most."""

    terms: Floats  # (5 or fewer, n, N)
    numerators: int  # how many of them are a
    errors: Floats  # (2, N): the rounding in ‖a‖ and in ‖b‖, for an x of norm 1
    cubics: Floats  # (m, n, n²): symmetric tensors, in z
    inequalities: int  # so many of the last cubics are at least 0. The others are 0
    depths: bool  # each b is one number, which must be positive
    norms: Floats  # (n,): of W's columns


class Box(NamedTuple):
    """What is known of the box in hand, and room to work it out."""

    origin: Floats  # z₀
    radii: Floats  # ρ
    figures: Floats
    cost: Floats  # the quadratic
    slabs: Floats  # (n + m, n + 2): |w·v + offset| ≤ width, as (w, offset, width); the box's own sides first
    bends: Floats  # (m, n²): each constraint's quadratic part
    twists: Floats  # (m, n): its cubic part is at most Σⱼ twistⱼ·vⱼ² in size
    lengths: Floats  # (n, N): of each coordinate's b
    pulls: Floats  # k, for a block of observations
    rows: Floats
    each: Floats
    curvature: Floats
    rests: Floats

    @classmethod
    def with_room(cls, problem: Problem) -> "Box":
        m, (_, n, count) = len(problem.cubics), problem.terms.shape
        own = n, n, 3, (n + 1, n + 1), (n + m, n + 2), (m, n * n), (m, n)
        room = (n, count), (n, _BLOCK), (n + 1, _BLOCK), (_CURVE + 1, _BLOCK), (n, n), n * n
        return cls(*map(np.zeros, own), *map(np.empty, room))


def substituted(cubics: Floats, W: Floats) -> Floats:
    """Cubic forms in x, as (m, n, n²) forms in z, where x = W z."""
    return W.T @ (W.T @ cubics @ W).reshape(len(cubics), len(W), -1)


@inner
def measure_lengths(problem: Problem, lengths: Floats) -> None:
    for j in range(len(lengths)):
        row = lengths[j]
        _fill(row, 0.0)
        for axis in range(problem.numerators, len(problem.terms)):
            _add_product(row, problem.terms[axis, j], problem.terms[axis, j], len(row))
        for i in range(len(row)):
            row[i] = math.sqrt(row[i])


@inner
def bound_cost(problem: Problem, box: Box) -> bool:
    """Fill `box.cost`; False if a depth is negative throughout. With u = z − z₀, a = a₀ + Au and s = ‖b‖² ≤ S,

        ‖a‖²/s ≥ ‖a‖²/S.

    Or, with λ = a₀/‖b₀‖², k = Bᵀb₀ and ‖Bu‖ ≤ π‖b₀‖, the tangent bound, which is exact at z₀:

        ‖a‖²/s ≥ λ·a₀ + 2λ·(A − λkᵀ)u + ‖(A − 2λkᵀ)u‖²/((1 + π)S) − ‖λ‖²(1 + π‖b₀‖²/S)‖Bu‖².
    """
    terms, cost, rows, each, radii = problem.terms, box.cost, box.rows, box.each, box.radii
    size, slip, magnitude, (axes, n, total) = box.figures[SIZE], 0.0, 0.0, terms.shape
    for j in range(n + 1):
        _fill(cost[j], 0.0)
        _fill(box.curvature[min(j, n - 1)], 0.0)
    for first in range(0, total, _BLOCK):
        count, constant, any_tangent = min(_BLOCK, total - first), 0.0, False
        _evaluate(problem, first, count, box)
        for i in range(count):
            top, bottom, reach = each[_TOP, i], each[_BOTTOM, i], each[_REACH, i]
            length, highest = math.sqrt(bottom), bottom + 2 * each[_SWING, i] + reach * reach
            doubt = size * problem.errors[1, first + i]
            if problem.depths and each[axes - 1, i] + reach + 2 * doubt < 0:
                return False
            if reach < _TANGENT_REACH * length and doubt < DENOMINATOR_ERROR * (length - reach):
                share, least, any_tangent = reach / length, length - reach, True
                each[_MULTIPLIER, i], each[_WEIGHT, i] = 1 / bottom, 1 / math.sqrt((1 + share) * highest)
                each[_CURVE, i] = math.sqrt(top * (1 + share * bottom / highest)) / bottom
                constant += top / bottom
            else:
                length = least = math.sqrt(highest) + 2 * doubt
                each[_MULTIPLIER, i], each[_WEIGHT, i], each[_CURVE, i] = 0.0, 1 / least, 0.0
            slip += (size * problem.errors[0, first + i] / least) ** 2
            magnitude += (32 * top + 2 * each[_SPAN, i] ** 2) / (length * length)
        cost[n, n] += constant
        for axis in range(problem.numerators):
            _add_squares(terms[axis], each[axis], first, count, box)
        for axis in range(problem.numerators, axes if any_tangent else 0):
            for j in range(n):
                _fill(rows[j], 0.0)
                _add_product(rows[j], each[_CURVE], terms[axis, j, first:], count)
            add_products(rows, count, box.curvature)
    for j in range(n):
        cost[n, j] *= radii[j]
        for k in range(j + 1):
            cost[j, k] = (cost[j, k] - box.curvature[j, k]) * radii[j] * radii[k]
    box.figures[SLIP] = math.sqrt(slip)
    box.figures[SUM_ERROR] = (MATRIX_ERROR + (_BLOCK + 4 * total / _BLOCK) * EPSILON) * magnitude
    return True


@inner
def _evaluate(problem: Problem, first: int, count: int, box: Box) -> None:
    """For a block: a₀, b₀, their squared lengths, k, and the most that ‖Bu‖, |k·u| and ‖Au‖ can be."""
    terms, each = problem.terms, box.each
    for row in range(_MULTIPLIER):
        _fill(each[row], 0.0)
    for axis in range(len(terms)):
        for j in range(len(box.origin)):
            if box.origin[j]:
                _add_multiple(each[axis], box.origin[j], terms[axis, j, first:], count)
            if axis < problem.numerators:
                _add_size(each[_SPAN], box.radii[j], terms[axis, j, first:], count)
        _add_product(each[_TOP if axis < problem.numerators else _BOTTOM], each[axis], each[axis], count)
    for j in range(len(box.origin)):
        _fill(box.pulls[j], 0.0)
        for axis in range(problem.numerators, len(terms)):
            _add_product(box.pulls[j], each[axis], terms[axis, j, first:], count)
        _add_size(each[_SWING], box.radii[j], box.pulls[j], count)
        _add_size(each[_REACH], box.radii[j], box.lengths[j, first:], count)


@inner
def _add_squares(A: Floats, a: Floats, first: int, count: int, box: Box) -> None:
    """One numerator's linear and squared terms. Under the first bound, λ is 0 and a₀ stays in the square."""
    n, rows, multipliers, weights = len(A), box.rows, box.each[_MULTIPLIER], box.each[_WEIGHT]
    for j in range(n):
        slopes, pulls, linear = A[j, first:], box.pulls[j], 0.0
        for i in range(count):
            multiplier = a[i] * multipliers[i]
            linear += multiplier * (slopes[i] - multiplier * pulls[i])
            rows[j, i] = weights[i] * (slopes[i] - 2 * multiplier * pulls[i])
        box.cost[n, j] += linear
    for i in range(count):
        rows[n, i] = 0.0 if multipliers[i] else weights[i] * a[i]
    add_products(rows, count, box.cost)


@inner
def bound_constraints(problem: Problem, box: Box) -> None:
    """Expand each cubic about z₀. Where it vanishes, its affine part is no larger than the rest can be."""
    cubics, origin, radii, n = problem.cubics, box.origin, box.radii, len(box.origin)
    for m in range(len(cubics)):
        slab, width, value, span = box.slabs[n + m], CUBIC_ERROR * box.figures[SIZE] ** 3, 0.0, 0.0
        bends, rests = box.bends[m], box.rests
        _fill(bends, 0.0)
        _fill(rests, 0.0)
        for p in range(n):
            if origin[p]:
                _add_multiple(bends, origin[p], cubics[m, p], n * n)
            _add_size(rests, radii[p], cubics[m, p], n * n)
        for j in range(n):
            gradient = twist = bend = 0.0
            for k in range(n):
                entry = np.uint64(j * n + k)
                gradient += bends[entry] * origin[k]
                twist += rests[entry] * radii[k]
                bends[entry] *= 3 * radii[j] * radii[k]
                bend += abs(bends[entry])
            slab[j], box.twists[m, j] = 3 * gradient * radii[j], twist * radii[j]
            value, width, span = (
                value + gradient * origin[j],
                width + bend + box.twists[m, j],
                span + abs(slab[j]),
            )
        # An inequality's slab reaches from −width to the affine part's largest value.
        shift = max(value + span - width, 0.0) / 2 if m >= len(cubics) - problem.inequalities else 0.0
        slab[n], slab[n + 1] = value - shift, width + shift * (1 + MATRIX_ERROR)


@inner
def add_constraints(multipliers: Floats, box: Box) -> None:
    """Add to `box.cost` a quadratic that is below Σμₘhₘ over the equalities, and so at most 0 where they hold."""
    n = len(box.origin)
    for m in range(len(multipliers)):
        mu, slab = multipliers[m], box.slabs[n + m]
        box.cost[n, n] += mu * slab[n]
        for j in range(n):
            box.cost[n, j] += mu * slab[j] / 2
            box.cost[j, j] -= abs(mu) * box.twists[m, j]
            _add_multiple(box.cost[j], mu, box.bends[m, j * n :], j + 1)
        box.figures[SUM_ERROR] += abs(mu) * CUBIC_ERROR * box.figures[SIZE] ** 3


@inner
def _fill(row: Floats, value: float) -> None:
    for i in range(len(row)):
        row[i] = value


@inner
def _add_multiple(total: Floats, factor: float, row: Floats, count: int) -> None:
    for i in range(count):
        total[i] += factor * row[i]


@inner
def _add_size(total: Floats, factor: float, row: Floats, count: int) -> None:
    for i in range(count):
        total[i] += factor * abs(row[i])


@inner
def _add_product(total: Floats, first: Floats, second: Floats, count: int) -> None:
    for i in range(count):
        total[i] += first[i] * second[i]
