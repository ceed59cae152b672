"""A problem in working variables, as a local solver sees it, and the way back to a checked point."""

from __future__ import annotations

import math

import numpy as np

from moments.algebra.rational import RationalPolynomial, rounded_stack
from moments.presolve.frame import Frame, common_unit, divided, normalised
from moments.primal.derivatives import Functions
from moments.primal.feasibility import DISTANCE, ROUNDING, VIOLATION, Feasibility, Point
from moments.support.arrays import EPSILON, Floats

_SHORT_DECIMALS, _SNAP = 3, 2e-5  # a coordinate this near a short decimal, in working units, is tried on it


class LocalProblem:
    """A problem in a frame, as a local solver sees it, and the test of what that solver returns.

    A matrix constraint M ⪰ 0 is the equalities M = LLᵀ, with the entries of a triangular L as extra variables.
    """

    def __init__(self, frame: Frame) -> None:
        self.frame, problem, basis = frame, frame.problem, frame.basis
        objective = frame.carry(problem.objective)
        objective -= basis.coefficients(objective)[()]
        ratios = [(frame.carry(p), *normalised(frame.carry(q), basis)) for p, q in problem.ratios]
        tops = [divided(p, unit) for p, _, unit in ratios]
        self.unit = basis.unit([objective, *tops])
        parts = [divided(objective, self.unit)]
        for top, (_, bottom, _) in zip(tops, ratios, strict=True):
            parts += [divided(top, self.unit), bottom]
        self._constraints = [*problem.inequalities, *problem.equalities]
        scaled = [normalised(frame.carry(constraint), basis) for constraint in self._constraints]
        self._in_frame = basis.stack([constraint for constraint, _ in scaled], frame.count)
        kept = [*frame.inequalities, *(len(problem.inequalities) + k for k in frame.equalities)]
        factored, count = self._factored_matrices()
        stack = basis.stack([*parts, *(scaled[k][0] for k in kept), *factored], count)
        self.functions = Functions(stack, len(ratios), len(frame.inequalities))
        self._feasibility = Feasibility(problem)
        self._lower, self._upper = (np.array(ends, float) for ends in (frame.box.lower, frame.box.upper))
        self._scales = np.ones(problem.count)
        self._scales[frame.free] = [float(frame.scale[index]) for index in frame.free]

    def _factored_matrices(self) -> tuple[list[RationalPolynomial], int]:
        equalities, count = [], self.frame.count
        self._matrices = []
        for matrix in self.frame.problem.matrices:
            carried = [self.frame.carry(entry) for row in matrix for entry in row]
            unit, side = common_unit(carried), len(matrix)
            entries = [divided(entry, unit) for entry in carried]
            self._matrices.append(rounded_stack(entries, self.frame.count))
            lower = [(i, j) for i in range(side) for j in range(i + 1)]
            factor = {place: RationalPolynomial.variable(count + k) for k, place in enumerate(lower)}
            count += len(lower)
            for i, j in lower:
                product = RationalPolynomial.sum(factor[i, k] * factor[j, k] for k in range(j + 1))
                equalities.append(entries[i * side + j] - product)
        return equalities, count

    def extended(self, u: Floats) -> Floats:
        """The start for the local solver: u, and a factor of each matrix made slightly definite."""
        parts = [u]
        for matrix in self._matrix_values(u):
            values, vectors = np.linalg.eigh(np.nan_to_num(matrix))
            root = vectors * np.sqrt(np.maximum(values, 1e-6))
            parts.append(np.linalg.qr(root.T).R.T[np.tril_indices(len(matrix))])
        return np.concatenate(parts)

    def checked(self, u: Floats, settled: bool) -> Point | None:
        """The point in the user's variables if it is feasible; on short decimals, if that is no worse."""
        if not np.abs(u).max(initial=0.0) < 1e50:
            return None
        x = self.frame.to_user(u)
        inside = np.clip(x, self._lower, self._upper)
        x = np.where(np.abs(inside - x) <= DISTANCE * self._scales, inside, x)
        steps = 10.0 ** (_SHORT_DECIMALS - np.floor(np.log10(self._scales)))
        short = (
            np.where(steps >= 1, np.round(x * steps) / steps, np.round(x * steps) * np.round(1 / steps)) + 0.0
        )
        point = self.tested(x, settled)
        for reach in (_SNAP, ROUNDING):
            snapped = np.where(np.abs(short - x) <= reach * self._scales, short, x)
            if (snapped != x).any() and (other := self.tested(snapped, settled)) is not None:
                # A point that needs the tolerances may owe that much of its value to them.
                owed = VIOLATION if point and not point.strict else 4 * EPSILON * (reach < _SNAP)
                if point is None or other.value <= point.value + owed * float(self.unit):
                    return other
        return point

    def tested(self, x: Floats, settled: bool) -> Point | None:
        return self._feasibility.tested(x, settled, self._scales)

    def _matrix_values(self, u: Floats) -> list[Floats]:
        return [stack.values(u).reshape(math.isqrt(len(stack)), -1) for stack in self._matrices]

    def joined(self, first: Point, second: Point) -> bool:
        """Whether two nearby points are one minimizer: no ridge and no infeasible gap lies between them."""
        a, b = self.frame.to_working(first.x), self.frame.to_working(second.x)
        distance = np.abs(a - b).max(initial=0.0) / (1 + np.abs(a).max(initial=0.0))
        if not 1e-7 < distance < 0.05:
            return bool(distance <= 1e-7)
        middle = (a + b) / 2
        constraints, count = self._in_frame.values(middle), len(self.frame.problem.inequalities)
        if (constraints[:count] < -1e-8).any() or (np.abs(constraints[count:]) > 1e-8).any():
            return False
        between = self.frame.problem.value(((first.x + second.x) / 2).tolist())
        highest = max(first.value, second.value)
        return between is not None and between <= highest + 4 * EPSILON * (abs(highest) + float(self.unit))
