"""A polynomial problem as a local solver sees it: values, Jacobians and Hessians, dense or sparse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from moments.algebra.stack import Stack
from moments.support.arrays import Floats, Ints

_MOST_DENSE_VARIABLES = 120


@dataclass(frozen=True, eq=False)
class Slope:
    """The first derivatives at a point. Row k of `jacobian` belongs to polynomial k of the stack."""

    x: Floats
    values: Floats
    jacobian: Any


class Functions:
    """`stack` holds the objective's polynomial, each ratio's p and q, the inequalities and the equalities."""

    def __init__(self, stack: Stack, ratio_count: int, inequality_count: int) -> None:
        self.stack, self.count = stack, stack.count
        self._tops = 1 + 2 * np.arange(ratio_count)
        self.first_constraint = 1 + 2 * ratio_count
        self.is_inequality = np.arange(len(stack) - self.first_constraint) < inequality_count
        self.dense = stack.count <= _MOST_DENSE_VARIABLES
        self._first, self._first_owners, self._first_variables = stack.derivatives()
        self._second, parents, self._second_columns = self._first.derivatives()
        self._second_owners, self._second_rows = self._first_owners[parents], self._first_variables[parents]

    def objective(self, values: Floats) -> float:
        if not len(self._tops):
            return float(values[0])
        return float(values[0] + np.sum(values[self._tops] / values[self._tops + 1]))

    def slope(self, x: Floats) -> Slope:
        shape = (len(self.stack), self.count)
        jacobian = self._matrix(self._first.values(x), self._first_owners, self._first_variables, shape)
        return Slope(x, self.stack.values(x), jacobian)

    def weights(self, values: Floats, multipliers: Floats) -> Floats:
        """The derivative of objective − multipliers·constraints by each polynomial's value."""
        weights = np.concatenate([np.ones(self.first_constraint), -multipliers])
        if len(self._tops):
            weights[self._tops] = 1 / values[self._tops + 1]
            weights[self._tops + 1] = -values[self._tops] / values[self._tops + 1] ** 2
        return weights

    def hessian(self, slope: Slope, weights: Floats) -> Any:
        entries = self._second.values(slope.x) * weights[self._second_owners]
        hessian = self._matrix(entries, self._second_rows, self._second_columns, (self.count, self.count))
        if len(self._tops):
            p, q = slope.values[self._tops, None], slope.values[self._tops + 1, None]
            by_top, by_bottom = slope.jacobian[self._tops], slope.jacobian[self._tops + 1]
            half = by_bottom.T @ (by_bottom * (p / q**3) - by_top * (1 / q**2))
            hessian = hessian + half + half.T
        return hessian

    def gradient_scale(self, x: Floats, weights: Floats) -> Floats:
        """Σ|terms| in each component of the weighted gradient: its rounding is in proportion to this."""
        sizes = self._first.magnitudes(x) * np.abs(weights)[self._first_owners]
        return np.bincount(self._first_variables, sizes, self.count).astype(float)

    def _matrix(self, entries: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Any:
        if self.dense:
            return np.bincount(rows * shape[1] + columns, entries, shape[0] * shape[1]).reshape(shape) * 1.0
        return sparse.csr_array((entries, (rows, columns)), shape=shape)
