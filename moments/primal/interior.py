"""A local solver for many variables and equalities: a primal-dual interior-point method on sparse matrices.

Each step solves (H + JᵀDJ + shift)·move = right side. An equality is softened by a small δ, which puts 1/δ in D and
lets the equalities be dependent. The shift grows until the matrix is definite and the move is modest, so the steps
head for a minimum. There is no line search: the caller checks the point, and has other starts.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from moments.local.definite import definite_solver
from moments.primal.derivatives import Functions
from moments.support import deadline
from moments.support.arrays import Floats

_MOST_STEPS, _MOST_SHORT_STEPS, _SHORT = 100, 10, 0.02
_FIRST_BARRIER, _LAST_BARRIER = 1e-2, 1e-11
_INSIDE = 1e-2  # how far the start is moved from its bounds, in units of the scales
_TO_BOUNDARY = 0.995
_SOFTNESS = _ACCURACY = 1e-9


class _Scaled:
    """The free variables in units of their scales, and the functions in units of their slopes at the start.

    The constraints are those that hold a free variable, and then the finite bounds.
    """

    def __init__(self, functions: Functions, start: Floats, lower: Floats, upper: Floats) -> None:
        self.functions, self.free = functions, (lower < upper).nonzero()[0]
        x, low, high = np.clip(start, lower, upper), lower[self.free], upper[self.free]
        widths = high - low
        sizes = np.maximum(np.abs(x[self.free]), np.where(widths < np.inf, 100.0, 0.0))
        self.scales = np.minimum(widths, sizes + 1.0)
        x[self.free] = np.clip(x[self.free], low + _INSIDE * self.scales, high - _INSIDE * self.scales)
        slopes = functions.slope(x).jacobian[:, self.free] * self.scales
        norms = np.sqrt((slopes * slopes).sum(axis=1))
        self.start, self._units = x, 1 / np.where(norms > 1e-8, norms, 1.0)
        in_free = np.isin(functions.stack.monomials - 1, self.free).any(axis=1)
        self._rows = 1 + np.bincount(functions.stack.owners, in_free, len(norms))[1:].nonzero()[0]
        faces = np.isfinite(ends := np.concatenate([low, high])).nonzero()[0]
        self._sided, self._ends = faces % len(low), ends[faces]
        self._signs = np.where(faces < len(low), 1.0, -1.0)
        self.is_inequality = np.append(functions.is_inequality[self._rows - 1], np.ones(len(faces), bool))

    def move_to(self, x: Floats) -> None:
        slope, rows, dense = self.functions.slope(x), self._rows, self.functions.dense
        distances = self._signs * (x[self.free][self._sided] - self._ends) / self.scales[self._sided]
        self.values = np.concatenate([(slope.values * self._units)[rows], distances])
        whole = slope.jacobian[:, self.free] * self.scales * self._units[:, None]
        whole = whole if dense else sparse.csr_array(whole)
        self.gradient = whole[0] if dense else whole[[0]].toarray()[0]
        self._slope, self._jacobian = slope, whole[rows]

    def changes(self, move: Floats) -> Floats:
        """J·move."""
        return np.concatenate([self._jacobian @ move, self._signs * move[self._sided]])

    def pull(self, forces: Floats) -> Floats:
        """Jᵀ·forces."""
        count = len(self._rows)
        on_bounds = np.bincount(self._sided, self._signs * forces[count:], len(self.free))
        return self._jacobian.T @ forces[:count] + on_bounds

    def curvature(self, duals: Floats, stiffness: Floats) -> tuple[Any, Any]:
        """H + JᵀDJ, as a matrix and the bounds' diagonal."""
        count, weights = len(self._rows), np.zeros(len(self._units))
        weights[0], weights[self._rows] = 1.0, -duals[:count]
        hessian = self.functions.hessian(self._slope, weights * self._units)[self.free][:, self.free]
        stiff = self._jacobian.T @ (self._jacobian * stiffness[:count, None])
        diagonal = np.bincount(self._sided, stiffness[count:], len(self.free)) + _SOFTNESS
        return hessian * self.scales * self.scales[:, None] + stiff, diagonal


@np.errstate(all="ignore")
def interior_point(functions: Functions, start: Floats, lower: Floats, upper: Floats) -> tuple[Floats, int]:
    """A point that is nearly stationary, if all goes well, and the steps taken. Equal bounds fix a variable."""
    problem = _Scaled(functions, start, lower, upper)
    x, free, positive = problem.start, problem.free, problem.is_inequality
    problem.move_to(x)
    barrier, shift, short = _FIRST_BARRIER, 0.0, 0
    slacks = np.maximum(problem.values, _INSIDE) * positive
    duals = np.where(positive, barrier / slacks, 0.0)
    for step in range(1, _MOST_STEPS + 1):  # noqa: B007 - it is returned
        stationarity = problem.gradient - problem.pull(duals)
        error = max(_largest(stationarity) / (1 + _largest(duals)), _largest(problem.values - slacks))
        gap = float(slacks @ duals) / max(positive.sum(), 1)
        if not np.isfinite(error) or (error < _ACCURACY and gap < 10 * _LAST_BARRIER) or deadline.expired():
            break
        barrier = max(min(barrier, max(min(0.1 * gap, gap**1.5), 1e-2 * error)), _LAST_BARRIER)
        stiffness = 1 / (np.where(positive, slacks / duals, 0.0) + _SOFTNESS)
        targets = np.where(positive, barrier / duals, 0.0) - problem.values
        reach = np.maximum(1.0, np.abs(x[free]) / problem.scales)
        right = problem.pull(targets * stiffness) - stationarity
        move, shift = _modest_move(*problem.curvature(duals, stiffness), right, reach, shift / 8)
        if move is None:
            break
        dual_move = (targets - problem.changes(move)) * stiffness
        slack_move = np.where(positive, (barrier - slacks * (duals + dual_move)) / duals, 0.0)
        length = min(_longest(slacks[positive], slack_move[positive]), 2 / (_largest(move / reach) + 1e-9))
        x[free] += length * move * problem.scales
        slacks += length * slack_move
        duals += np.where(positive, _longest(duals[positive], dual_move[positive]), length) * dual_move
        if (short := short + 1 if length < _SHORT else 0) >= _MOST_SHORT_STEPS:
            break
        problem.move_to(x)
    return x, step


def _modest_move(
    matrix: Any, diagonal: Floats, right: Floats, reach: Floats, shift: float
) -> tuple[Floats | None, float]:
    """A move that mends the constraints may stay long whatever the shift, and is then shortened by the caller."""
    previous = np.inf
    while shift < 1e8:
        if (solve := definite_solver(matrix, diagonal + shift)) is not None:
            size = _largest((move := solve(right)) / reach)
            if size <= 1 or (size > 0.9 * previous and shift > 1e-3):
                return move, shift
            previous = size
        shift = max(6 * shift, 1e-5)
    return None, shift


def _largest(values: Floats) -> float:
    return float(np.abs(values).max(initial=0.0))


def _longest(values: Floats, moves: Floats) -> float:
    """The longest step, up to 1, that keeps the values positive."""
    return _TO_BOUNDARY / max(float((-moves / values).max(initial=0.0)), _TO_BOUNDARY)
