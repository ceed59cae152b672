"""Checking a point against the user's own constraints, in the user's units and in exact arithmetic."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from moments.algebra.rational import Number, rounded_stack
from moments.model.problem import Matrix, Problem
from moments.presolve.elimination import two_values
from moments.support.arrays import EPSILON, Floats

# A constraint may fail by what rounding the continuous coordinates to floats can cause...
ROUNDING = 64 * EPSILON
# ...plus the least of: this much; this part of its terms; and what a step of this part of the scales would mend.
_MOST_VIOLATION, VIOLATION, DISTANCE = 1e-9, 1e-12, 1e-8
_FAR = Fraction(10**300)
_ROOM = 0.01  # of the way to a variable's bound: further on, a slope says little about a high power


@dataclass(frozen=True, eq=False)
class Point:
    """A feasible point. `violation` is the most by which a constraint fails, in that constraint's own units.

    `settled`: a local solver found it stationary to rounding. `strict`: it is exactly feasible.
    """

    x: Floats
    value: float
    settled: bool
    strict: bool
    violation: float


class Feasibility:
    """Integer and two-valued variables are taken at their exact values, and earn no tolerance."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._constraints = [*problem.inequalities, *problem.equalities]
        entries = [entry for matrix in problem.matrices for row in matrix for entry in row]
        self._stack = rounded_stack([*self._constraints, *entries], problem.count)
        self._derivatives, self._owners, self._variables = self._stack.derivatives()
        self._two_valued = {h.variables[0]: pair for h in problem.equalities if (pair := two_values(h))}
        self._ends = np.array([np.full(problem.count, -np.inf), np.full(problem.count, np.inf)])
        for g in (g for g in problem.inequalities if g.degree == len(g.variables) == 1):
            (index,), slope = g.variables, g[g.variables]
            side, end = int(slope < 0), float(max(-_FAR, min(Fraction(-g[()], slope), _FAR)))
            self._ends[side, index] = (max, min)[side](self._ends[side, index], end)
        self._integers = sorted(problem.integers)
        self._continuous = np.ones(problem.count)
        self._continuous[[*self._integers, *self._two_valued]] = 0.0

    def tested(self, x: Floats, settled: bool = False, scales: Floats | float = 1.0) -> Point | None:
        """The point with its discrete coordinates rounded, if that is feasible. `scales` are the variables'."""
        if not np.isfinite(x).all():
            return None
        x = x.copy()
        x[self._integers] = np.round(x[self._integers]) + 0.0
        coordinates: list[float | Number] = x.tolist()
        for index, (centre, half) in self._two_valued.items():
            x[index] = coordinates[index] = centre + (half if x[index] > centre else -half)
        if any(coordinates[index] % 1 for index in self._integers):
            return None
        with np.errstate(all="ignore"):
            try:
                return self._judged(x, coordinates, settled, scales + np.zeros(len(x)))
            except (OverflowError, ValueError, np.linalg.LinAlgError):
                return None

    def _judged(self, x: Floats, exact: list[float | Number], settled: bool, scales: Floats) -> Point | None:
        sizes = self._stack.magnitudes(np.maximum(np.abs(x), scales))
        count, rough = len(self.problem.inequalities), self._stack.values(x)
        most = np.minimum(VIOLATION * sizes, _MOST_VIOLATION)
        mended = np.minimum(self._mending(x, scales, rough), most)
        allowed = mended + ROUNDING * self._slopes(x, np.abs(x)[self._variables])
        scalars = len(self._constraints)
        entries, rough[scalars:] = rough[scalars:].copy(), np.inf
        rough[count:scalars] = -np.abs(rough[count:scalars])
        noise = (self._stack.degrees + np.diff(self._stack.starts) + 2) * EPSILON * self._stack.magnitudes(x)
        if (-rough > allowed + noise).any():
            return None
        failures = [0.0]
        for k in np.flatnonzero(~(rough > noise + 1e-290)[:scalars]).tolist():
            if (value := self._constraints[k](exact)) < 0 or (value and k >= count):
                failures.append(max(float(abs(value)), math.ulp(0.0)))
                if not failures[-1] <= allowed[k]:
                    return None
        # An entry may move either way, so bounds do not limit the step that would mend it.
        leeway = (
            allowed[scalars:]
            + np.minimum(self._slopes(x, DISTANCE * scales[self._variables]), most)[scalars:]
        )
        for matrix in self.problem.matrices:
            size = len(matrix) ** 2
            if (failure := _indefiniteness(matrix, exact, entries[:size], leeway[:size])) is None:
                return None
            failures.append(failure)
            entries, leeway = entries[size:], leeway[size:]
        if (objective := self.problem.value(exact)) is None:
            return None
        return Point(x, float(objective), settled, not max(failures), max(failures))

    def _mending(self, x: Floats, scales: Floats, values: Floats) -> Floats:
        """What a short step can mend, where no variable comes near its own bound."""
        upwards = self._derivatives.values(x) * values[self._owners] < 0
        room = np.abs(self._ends - x)[upwards.astype(int), self._variables]
        return self._slopes(x, np.minimum(DISTANCE * scales[self._variables], _ROOM * room))

    def _slopes(self, x: Floats, steps: Floats) -> Floats:
        """Σᵢ |∂p/∂xᵢ|·step for each constraint p, less the rounding: a slope that is only noise excuses nothing."""
        noise = 2 * (self._derivatives.degrees + 2) * EPSILON * self._derivatives.magnitudes(x)
        slopes = np.maximum(np.abs(self._derivatives.values(x)) - noise, 0.0)
        weights = slopes * steps * self._continuous[self._variables]
        return np.bincount(self._owners, weights, len(self._stack)).astype(float)


def _indefiniteness(matrix: Matrix, x: list[float | Number], rough: Floats, leeway: Floats) -> float | None:
    """Minus the least eigenvalue; or None, if moving each entry by its leeway cannot make that 0."""
    side = len(matrix)
    rows = [[entry(x) for entry in row] for row in matrix]
    if _is_semidefinite(rows, [0] * side):
        return 0.0
    # In each row's own units, a diagonal that dominates the moves covers them all.
    roots = np.sqrt(np.abs(rough[:: side + 1]) + leeway.reshape(side, side).max(axis=1) + 1e-300)
    shifts = (leeway.reshape(side, side) * roots[:, None] / roots).sum(axis=1)
    if not _is_semidefinite(rows, list(map(Fraction, shifts.tolist()))):
        return None
    least = np.linalg.eigvalsh(np.array(rows, float))[0]
    return float(np.clip(-least, math.ulp(0.0), shifts.max()))


def _is_semidefinite(matrix: list[list[Fraction]], shifts: Sequence[Number]) -> bool:
    """With `shifts` added to the diagonal, by Bareiss's elimination in whole numbers."""
    exact = [[e + shifts[i] * (i == j) for j, e in enumerate(row)] for i, row in enumerate(matrix)]
    common, previous = math.lcm(*(e.denominator for row in exact for e in row)), 1
    rows = [[int(e * common) for e in row] for row in exact]
    while rows:
        (lead, *first), *rows = rows
        if lead < 0 or (lead == 0 and any(first)):
            return False
        pivot = lead or previous
        rows = [
            [(pivot * e - r * f) // previous for e, f in zip(row, first, strict=True)] for r, *row in rows
        ]
        previous = pivot
    return True
