"""Alternating directions, for a moment matrix too large for an interior-point method.

It minimises c·u where s = b − Au lies in a cone of zeros, nonnegatives and semidefinite matrices. It differs from a
general solver in two ways. A moment matrix has low rank, so a step needs only a few eigenvectors. And the dual
residual is moved into the matrices' multipliers, whose diagonals are then raised until they are semidefinite:
in a box from −1 to 1 that gives a bound at any step, which is what decides when to stop.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from moments.support import deadline
from moments.support.arrays import Floats

_LINEAR_WEIGHT = 10.0
_RELAXATION = 1.6
_BETWEEN_CHECKS, USUAL_STEPS, _MOST_STEPS = 40, 280, 1200
_LEAST_PENALTY = 0.02
_LONG_ROW = 12


@dataclass(frozen=True, eq=False)
class Program:
    """The first `equalities` rows are zeros, and the last are the lower triangles of matrices with these `sides`."""

    a: Any
    b: Floats
    c: Floats
    equalities: int
    sides: list[int]

    @property
    def linear(self) -> int:
        return len(self.b) - sum(side * (side + 1) // 2 for side in self.sides)


class _Matrix:
    def __init__(self, side: int, first: int) -> None:
        i, j = np.tril_indices(side)
        self.side, self.rows = side, slice(first, first + len(i))
        self.places, self.weights, self.diagonal = i * side + j, np.where(i == j, 1.0, math.sqrt(2)), i == j

    def unpacked(self, v: Floats) -> Floats:
        """Its upper triangle, in Fortran's order."""
        matrix = np.zeros(self.side**2)
        matrix[self.places] = v[self.rows] / self.weights
        return matrix.reshape(self.side, self.side).T

    def positive_part(self, v: Floats) -> Floats:
        values, vectors, count = lapack.dsyevr(
            self.unpacked(v), range="V", vl=0.0, vu=1e300, overwrite_a=True
        )[:3]
        factor = vectors[:, :count] * np.sqrt(np.abs(values[:count]))
        return (factor @ factor.T).ravel()[self.places] * self.weights


@dataclass(frozen=True, eq=False)
class Iterate:
    """The last point and multipliers; and the multipliers that gave the best bound."""

    u: Floats
    y: Floats
    penalty: float
    best: Floats
    bound: float
    steps: int


def _least_squares_solver(a: Any, rho: Floats) -> Callable[[Floats], Floats]:
    """For AᵀRA. Long rows would fill that in, so they border it instead."""
    is_long, count = np.diff(a.indptr) > _LONG_ROW, a.shape[1]
    short, long = a[~is_long], a[is_long]
    normal = short.T @ (short * rho[~is_long, None]) + 1e-9 * sparse.eye_array(count)
    bordered = sparse.block_array(
        [[normal, long.T], [long, sparse.diags_array(-1 / rho[is_long])]], format="csc"
    )
    solve = splu(bordered, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve
    return lambda right: solve(np.append(right, np.zeros(long.shape[0])))[:count]


def solve_by_admm(program: Program, u: Floats, y: Floats, penalty: float, goal: float) -> Iterate:
    """Stops once the bound reaches the `goal`, or when a round of cuts would do more than further steps."""
    a, b, c = sparse.csr_array(program.a), program.b, program.c
    linear = first = program.linear
    matrices = []
    for side in program.sides:
        matrices.append(_Matrix(side, first))
        first = matrices[-1].rows.stop
    rho = np.full(len(b), np.linalg.norm(c) / sum(program.sides) + 1e-6)
    rho[:linear] *= _LINEAR_WEIGHT
    transposed, cones = a.T.tocsr(), a[linear:]
    solve = _least_squares_solver(a, rho)
    shares = np.maximum((cones * cones).sum(axis=0), 1e-300)
    s, scaled, best, best_bound = b - a @ u, y / (penalty * rho), y, -math.inf
    s[: program.equalities], s[:linear] = 0.0, np.maximum(s[:linear], 0.0)
    for step in range(1, _MOST_STEPS + 1):
        u = solve(transposed @ (rho * (b - s - scaled)) - c / penalty)
        v = _RELAXATION * (b - a @ u) + (1 - _RELAXATION) * s - scaled
        s = np.maximum(v, 0.0)
        s[: program.equalities] = 0.0
        for matrix in matrices:
            s[matrix.rows] = matrix.positive_part(v)
        scaled = s - v
        if step % _BETWEEN_CHECKS:
            continue
        if not np.isfinite(v).all():
            break
        y = penalty * rho * scaled
        y[linear:] -= cones @ ((c + transposed @ y) / shares)
        loss = 0.0
        for matrix in matrices:
            lift = max(-float(np.linalg.eigvalsh(matrix.unpacked(y), "U")[0]), 0.0)
            y[matrix.rows] += lift * matrix.diagonal
            loss += lift * (matrix.side - 1)
        if (bound := -float(b @ y) - loss) > best_bound:
            best, best_bound = y, bound
        if best_bound >= goal or deadline.expired():
            break
        gap = min(goal - best_bound, 0.1 * abs(best_bound))
        if abs(c @ u - best_bound) < 0.1 * gap or (step >= USUAL_STEPS and c @ u < goal):
            break
        # A lower penalty favours the dual residual, which is what the lift pays for.
        changed = min(max(penalty * (0.8 if loss > 0.25 * gap else 1.1), _LEAST_PENALTY), 1.0)
        scaled, penalty = scaled * (penalty / changed), changed
    return Iterate(u, penalty * rho * scaled, penalty, best, best_bound, step)
