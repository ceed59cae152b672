"""From any multipliers to a bound that holds, whatever the solver did (Neumaier and Shcherbina).

With y ≥ 0 on the inequalities, cost·z ≥ (cost − Aᵀy)·z at every feasible z, and the right side is bounded
column by column on the box. Each reduced cost is taken as an interval that covers its rounding. On a column
with no finite range that is not enough, so the multipliers are then corrected in exact arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from moments.algebra.rational import Number, RationalPolynomial, Term, magnitude
from moments.branching.reasons import Reason
from moments.branching.records import Combination
from moments.branching.rows import Columns, Rows, as_float
from moments.support.arrays import EPSILON, Floats

_FLOOR, _LARGEST_DUAL = 1e-100, 1e150  # the floor covers an entry that underflowed, times such a multiplier
_FAR = 1e6  # an end beyond this makes the rounding of a reduced cost expensive
_MOST_REPAIRED = 80


@dataclass(frozen=True, eq=False)
class DualBound:
    """cost·z > value. Each exact reduced cost is within `errors` of `reduced`."""

    value: float
    combination: Combination
    reduced: Floats
    errors: Floats


def dual_bound(rows: Rows, duals: Floats, cost: Floats, low: Floats, high: Floats) -> DualBound:
    duals = _usable(rows, duals)
    reduced, errors = _reduced_costs(rows, duals, cost)
    used = duals.nonzero()[0]
    combination = Combination(rows.reasons[used], duals[used])
    return DualBound(_least(reduced, errors, low, high), combination, reduced, errors)


def repaired_bound(
    rows: Rows,
    duals: Floats,
    cost: Floats,
    ranges: tuple[Floats, Floats],
    columns: Columns,
    exact_cost: RationalPolynomial,
    exact_row: Callable[[Reason], RationalPolynomial | None],
) -> DualBound | None:
    """The bound from multipliers that make the nearly zero reduced costs of far-ranging columns exactly zero."""
    low, high = ranges
    used = _usable(rows, duals) != 0
    rows, duals = rows.where(used), duals[used]
    reduced, errors = _reduced_costs(rows, duals, cost)
    far = (np.maximum(-low, high) > _FAR) & (errors > 0)
    vanishing = far & (np.abs(reduced) <= 1e8 * errors + 1e-9 * np.abs(cost).max())
    if not 0 < vanishing.sum() <= _MOST_REPAIRED:
        return None
    if _least(np.where(vanishing, 0.0, reduced), np.where(vanishing, 0.0, errors), low, high) == -np.inf:
        return None
    weights = list(map(Fraction, duals.tolist()))
    equations: dict[Term, dict[int, Number]] = {columns.terms[j]: {} for j in vanishing.nonzero()[0]}
    for k in np.unique(rows.owner[vanishing[rows.column]]).tolist():
        if (polynomial := exact_row(rows.reasons[k])) is None:
            return None
        for term in equations.keys() & polynomial.terms.keys():
            equations[term][k] = polynomial[term]
    system = [
        (row, exact_cost[t] - sum(a * weights[k] for k, a in row.items())) for t, row in equations.items()
    ]
    if (changes := _solved(system, np.abs(duals))) is None:
        return None
    for k, change in changes.items():
        weights[k] += change
        if (weights[k] < 0 and not rows.equality[k]) or weights[k].denominator.bit_length() > 4000:
            return None
    reduced, errors = _reduced_costs(rows, np.array(list(map(as_float, weights))), cost)
    reduced[vanishing] = errors[vanishing] = 0.0
    combination = Combination(rows.reasons, np.array(weights, object))
    return DualBound(_least(reduced, errors, low, high), combination, reduced, errors)


def _usable(rows: Rows, duals: Floats) -> Floats:
    sizes = np.where(rows.equality, np.abs(duals), duals)
    return np.where((sizes > _FLOOR) & (sizes < _LARGEST_DUAL), duals, 0.0)


def _reduced_costs(rows: Rows, duals: Floats, cost: Floats) -> tuple[Floats, Floats]:
    weights, count = duals.repeat(rows.lengths), len(cost)
    sizes = np.bincount(rows.column, np.abs(weights) * rows.size, count) + np.abs(cost)
    terms = np.bincount(rows.column, (weights != 0) & (rows.size != 0), count)
    errors = (terms + 16) * EPSILON * sizes + _FLOOR * terms
    return cost - np.bincount(rows.column, weights * rows.value, count), errors


def _least(reduced: Floats, errors: Floats, low: Floats, high: Floats) -> float:
    if not np.isfinite(errors).all():
        return -math.inf
    corners: Any = np.array([reduced - errors, reduced + errors])[:, None] * np.array([low, high])
    corners[corners != corners] = 0.0  # 0·∞
    least = corners.reshape(4, -1).min(axis=0)
    if not np.abs(least).max() < 1e290:
        return -math.inf
    total = math.fsum(least.tolist())
    return total - 2 * EPSILON * abs(total) - _FLOOR


def _solved(system: list[tuple[dict[int, Number], Number]], sizes: Floats) -> dict[int, Number] | None:
    """A solution of sparse equations by elimination, which changes the largest multipliers by choice."""
    pivots: list[tuple[int, dict[int, Number], Number]] = []
    for row, right in sorted(system, key=lambda equation: len(equation[0])):
        for pivot, other, other_right in pivots:
            if factor := row.get(pivot):
                row = {k: v for k in {*row, *other} if (v := row.get(k, 0) - factor * other.get(k, 0))}
                right -= factor * other_right
        if row:
            pivot = max(row, key=lambda k: float(magnitude(row[k])) * sizes[k])
            lead = Fraction(row[pivot])
            pivots.append((pivot, {k: a / lead for k, a in row.items()}, right / lead))
        elif right:
            return None
    solution: dict[int, Number] = {}
    for pivot, row, right in reversed(pivots):
        solution[pivot] = right - sum(a * solution[k] for k, a in row.items() if k in solution)
    return solution
