"""Tabu search by single moves, for problems whose only constraints are bounds. On 0/1 variables a move is a flip."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from moments.algebra.stack import Stack
from moments.support import deadline
from moments.support.arrays import Floats

_STARTS = 16
_MOST_ENTRIES = 3e7  # of all the derivatives that one search evaluates


def flip_search(
    objective: Stack, start: Floats, lower: Floats, upper: Floats, steps: Floats, random: np.random.Generator
) -> tuple[Floats, float]:
    """The best point seen from this start and some random ones, and an estimate of the seconds spent.

    A move takes one variable to a bound, or to the minimum of the objective's parabola along it. That is judged
    exactly where no variable has a power above 2. `steps` are the spacings of the discrete variables.
    """
    count = len(start)
    if not np.isfinite(upper - lower).all() or not count:
        return start, 0.0
    first, _, variables = objective.derivatives()
    second, parents, others = first.derivatives()
    slopes = _Batch(first, variables, np.ones(len(first), bool))
    curvatures = _Batch(second, others, variables[parents] == others)
    low, high, steps = lower[:, None], upper[:, None], steps[:, None]
    x = np.where(random.random((count, _STARTS)) < 0.5, low, high)
    x[:, 0] = start
    values = np.array([objective.values(column)[0] for column in x.T])
    best, best_value = x[:, values.argmin()].copy(), values.min()
    barred_until, each = np.zeros(x.shape), np.arange(_STARTS)
    moves = min(3 * count + 10, int(_MOST_ENTRIES / (_STARTS * (1 + len(first.coefficients)))))
    for move in range(moves):
        g, h = slopes.at(x), curvatures.at(x)
        inner = np.clip(np.where(h > 0, -g / h, 0.0), low - x, high - x)
        changes = np.array([low - x, high - x, np.where(steps > 0, np.round(inner / steps) * steps, inner)])
        gains = np.where(np.abs(changes) > 1e-3 * (high - low), changes * (g + h * changes / 2), np.inf)
        gains[(barred_until > move) & (values + gains >= best_value - 1e-9 * abs(best_value))] = np.inf
        kind, i = np.divmod(gains.reshape(-1, _STARTS).argmin(axis=0), count)
        possible = gains[kind, i, each] < np.inf
        x[i, each] += np.where(possible, changes[kind, i, each], 0.0)
        values += np.where(possible, gains[kind, i, each], 0.0)
        barred_until[i, each] = move + 2 + random.integers(1, 3 + count // 6, _STARTS)
        if values.min() < best_value:
            best, best_value = x[:, values.argmin()].copy(), values.min()
        if deadline.expired():
            break
    return np.clip(best, lower, upper), moves * (1.5e-4 + 5e-8 * len(first.coefficients) + 1e-6 * count)


class _Batch:
    """Some polynomials of a stack, one for each variable or none, at many points."""

    def __init__(self, stack: Stack, variables: np.ndarray, chosen: np.ndarray) -> None:
        terms = chosen[stack.owners]
        self.monomials, places = np.unique(stack.monomials[terms], axis=0, return_inverse=True)
        entries = (stack.coefficients[terms], (variables[stack.owners[terms]], places.ravel()))
        self.matrix = sparse.csr_array(entries, shape=(stack.count, len(self.monomials)))

    def at(self, x: Floats) -> Floats:
        return self.matrix @ np.vstack([np.ones(x.shape[1]), x])[self.monomials].prod(axis=1)
