"""Removing the residual of an identity, so that it proves more than the solver's accuracy would allow.

With every Gram block written as G = LLᵀ + margin·I and γ held a little below the optimum, the identity is a
set of quadratic equations in L and t. Gauss-Newton steps of least norm solve them from the solver's answer:
L ← (I + Λ)L, where Λ is the block's localizing matrix at the step's dual vector λ. The blocks stay
semidefinite by construction, and a positive margin is what lets the check pass on an unbounded set.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from moments.algebra.monomials import ragged_range
from moments.local.definite import definite_solver
from moments.local.descent import Point, Step, descend
from moments.local.status import LocalStatus
from moments.relaxation.program import Identity, Program
from moments.support import deadline
from moments.support.arrays import EPSILON, Floats

_STEPS = 40
_PATIENCE = 6  # steps in which the residual must halve
_FIRST_BOLDNESS = 1000.0  # the residual over the damping
_DIAGONAL_FLOOR = 1e-12
_DENSE_EQUATIONS = 4000  # the most that are factored as a dense matrix
_SPARSE_BLOCK = (
    45  # more equations than that are factored as a sparse matrix, if no block is larger than this
)
_LEAST_DAMPING = 1e-15


def can_sharpen(program: Program) -> bool:
    sizes = program.layout.sizes
    small = len(program.objective) <= _DENSE_EQUATIONS or sizes.max(initial=0) <= _SPARSE_BLOCK
    return bool(small and np.sum(sizes.astype(float) ** 3) <= 5e7)


def _step_seconds(program: Program) -> float:
    return (
        3e-8 * float(np.sum(program.layout.sizes.astype(float) ** 3)) - 0.3
    )  # a short step is always allowed


def sharpened(program: Program, identity: Identity, level: float, margin: Floats) -> Identity:
    """An identity near this one at γ = level, whose blocks exceed the packed diagonal `margin`."""
    if deadline.remaining() < _step_seconds(program):
        return identity
    floor = max(float(margin.max(initial=0.0)), EPSILON * float(np.abs(identity.grams).max(initial=0.0)))
    factors = [_square_root(grams, floor) for _, grams in program.layout.matrices(identity.grams)]
    # An equation that sums thousands of blocks has more rounding, which must not hide progress in the others.
    magnitudes = abs(program.gram_map) @ np.abs(identity.grams)
    weights = 1 / np.maximum(1.0, magnitudes)
    noise = EPSILON * float(np.linalg.norm(weights * magnitudes))
    first = _Iterate(_Goal(program, level, margin, weights, noise), factors, identity.multipliers)
    found = descend(
        first.point, lambda at: at.x, lambda at, step: at.x.moved(step).point, _Bold(program), _STEPS
    )
    return found.point.x.identity


class _Bold:
    """Damping in proportion to the residual, which keeps the step short where the equations are singular."""

    def __init__(self, program: Program) -> None:
        self._equations, self._seconds = _NormalEquations(program), _step_seconds(program)
        self._boldness = _FIRST_BOLDNESS
        self._errors: list[float] = []

    def propose(self, model: _Iterate) -> Step:
        self._errors.append(error := model.potential)
        is_stalled = len(self._errors) > _PATIENCE and error > 0.5 * self._errors[-1 - _PATIENCE]
        if is_stalled or len(self._errors) > _STEPS or deadline.remaining() <= self._seconds:
            return Step(None, 0.0, 0.0)
        damping = max(_LEAST_DAMPING, error / self._boldness)
        return Step(self._equations.solve(model.squares, model.residual, damping), error, 0.0)

    def accepts(self, step: Step, ratio: float) -> bool:
        self._boldness *= 3 if ratio > 0 else 0.1
        return ratio > 0


@dataclass(frozen=True, eq=False)
class _Goal:
    program: Program
    level: float
    margin: Floats
    weights: Floats  # of the equations, in the error
    rounding: float  # of the error


class _Iterate:
    """A step aims to remove the whole error, so that is its `potential`."""

    def __init__(self, goal: _Goal, factors: list[Floats], multipliers: Floats) -> None:
        self._goal, self._factors = goal, factors
        self.squares = np.zeros(len(goal.margin))
        for batch, factor in zip(goal.program.layout.batches, factors, strict=True):
            self.squares[batch.positions] = factor @ factor.mT
        self.identity = Identity(goal.level, self.squares + goal.margin, multipliers)
        self.residual = goal.program.residual(self.identity)
        self.potential, self.rounding = float(np.linalg.norm(goal.weights * self.residual)), goal.rounding

    @property
    def point(self) -> Point:
        return Point(self, self.potential)

    def verdict(self) -> LocalStatus | None:
        return None if self.rounding < self.potential < math.inf else LocalStatus.CONVERGED_COST

    def dead_end(self) -> LocalStatus:
        return LocalStatus.STALLED

    def moved(self, step: Floats | None) -> _Iterate:
        if step is None:
            return self
        program = self._goal.program
        turns = program.layout.matrices(program.localizing_entries(step))
        factors = [factor + turn @ factor for factor, (_, turn) in zip(self._factors, turns, strict=True)]
        return _Iterate(self._goal, factors, self.identity.multipliers + program.multiplier_map.T @ step)


def _square_root(grams: Floats, floor: float) -> Floats:
    """A factor of full rank: the steps can shrink an eigenvalue, but cannot revive one that is zero."""
    values, vectors = np.linalg.eigh(grams)
    return vectors * np.sqrt(np.maximum(values, floor))[:, None, :]


class _NormalEquations:
    """λ ↦ gram_map(ΛG + GΛ) + multiplier_map·multiplier_mapᵀλ, which is 2·U(I ⊗ G)Uᵀ + EEᵀ."""

    def __init__(self, program: Program) -> None:
        self._layout = program.layout
        columns = np.concatenate(
            [np.zeros(0, np.int64), *(b.positions.ravel() for b in self._layout.batches)]
        )
        self._transposed = (sparse.diags_array(1 / self._layout.weights) @ program.gram_map.T).tocsr()[
            columns
        ]
        self._unpacked = self._transposed.T.tocsr()
        self._free = program.multiplier_map @ program.multiplier_map.T
        # I ⊗ G holds each block once for each of its rows.
        sides = np.repeat(self._layout.sizes, self._layout.sizes)
        copies, places = ragged_range(sides**2)
        indices = (np.cumsum(sides) - sides)[copies] + places % sides[copies]
        self._pattern = indices, np.concatenate([[0], np.cumsum(np.repeat(sides, sides))])
        self._grams: Floats | None = None

    def solve(self, grams: Floats, residual: Floats, damping: float) -> Floats | None:
        if grams is not self._grams:
            copies = (
                np.repeat(blocks, batch.size, axis=0).ravel()
                for batch, blocks in self._layout.matrices(grams)
            )
            row_by_row = sparse.csr_array((np.concatenate(list(copies)), *self._pattern))
            matrix = 2 * (self._unpacked @ row_by_row @ self._transposed) + self._free
            dense = len(residual) <= 200 or (
                len(residual) <= _DENSE_EQUATIONS and matrix.nnz > len(residual) ** 2 / 20
            )
            self._grams, self._matrix = grams, matrix.toarray() if dense else matrix
        diagonal = self._matrix.diagonal()
        solve = definite_solver(
            self._matrix, damping * (diagonal + _DIAGONAL_FLOOR * diagonal.max() + 1e-200)
        )
        return None if solve is None else solve(residual)
