"""From a relaxation's solution to a checked point: round it, descend, and move onto the active constraints."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from moments.algebra.rational import rounded_stack
from moments.presolve.elimination import two_values
from moments.presolve.limits import Limits
from moments.presolve.substitution import Substitution
from moments.primal.derivatives import Functions
from moments.primal.feasibility import Feasibility, Point
from moments.primal.interior import interior_point
from moments.support.arrays import EPSILON, Floats

_NEAR = 1e-4  # a violation, relative to the constraint's terms, that is worth mending
_ACTIVE = 1e-8
_PROJECTIONS = 8
_MOST_FILL = 1000**2  # a constraint makes a dense block of its variables, which no step could factor in time


class Completion:
    """Works on the problem without its objective variables. `steps` is 0 for a continuous variable."""

    def __init__(self, feasibility: Feasibility, substitution: Substitution, limits: Limits) -> None:
        problem, self.feasibility, self.substitution = substitution.problem, feasibility, substitution
        self.lower, self.upper = limits.lower.copy(), limits.upper.copy()
        self.steps, self._origins = np.zeros(problem.count), np.zeros(problem.count)
        self.steps[list(problem.integers)] = 1.0
        equalities = []
        for h in limits.equalities:
            if (pair := two_values(h)) and not self.steps[i := h.variables[0]]:
                low, high = float(pair[0] - pair[1]), float(pair[0] + pair[1])
                self._origins[i], self.steps[i] = low, high - low
                self.lower[i], self.upper[i] = max(low, self.lower[i]), min(high, self.upper[i])
            else:
                equalities.append(h)
        for (i, sign), p in limits.sources.items():
            if not self.steps[i]:  # the nearest float is what the user wrote
                (self.lower if sign > 0 else self.upper)[i] = -p[()] / p[(i,)] + 0.0
        linked = [link.variable for link in substitution.links]
        self.lower[linked] = self.upper[linked] = 0.0
        self._stack = rounded_stack([problem.objective, *limits.inequalities, *equalities], problem.count)
        self._inequalities = len(limits.inequalities)
        self._is_equality = np.arange(len(self._stack) - 1) >= self._inequalities
        self._functions: Functions | None = None
        self._fill = max((len(p.variables) ** 2 for p in (*limits.inequalities, *equalities)), default=0)
        self.is_box_only = len(self._stack) == 1 and not problem.matrices
        self.objective, self.work = self._stack, 0.0

    @property
    def functions(self) -> Functions:
        if self._functions is None:
            self._functions = Functions(self._stack, 0, self._inequalities)
        return self._functions

    def rounded(self, x: Floats) -> Floats:
        x = np.clip(x, self.lower, self.upper)
        return np.where(
            self.steps > 0, self._origins + np.round((x - self._origins) / self.steps) * self.steps, x
        )

    def nearby(self, x: Floats | None, to_beat: float, settled: bool = False) -> Point | None:
        """A checked point close to x, if x is nearly feasible and better than `to_beat`."""
        if x is None or not (values := self._stack.values(x))[0] < to_beat - 1e-11 * min(abs(to_beat), 1e300):
            return None
        if not self._violations(x, values).max(initial=0.0) <= _NEAR:
            return None
        self.work += 1e-3 + 4e-6 * len(self._stack.coefficients)
        for snap in (_ACTIVE, 0.0):
            if np.isfinite(moved := self._projected(x, snap)).all():
                try:
                    if point := self.feasibility.tested(self.substitution.restored(moved), settled):
                        return point
                except OverflowError:
                    return None
        return None

    def descended(self, x: Floats, to_beat: float) -> Point | None:
        """A checked local minimum over the continuous variables."""
        lower, upper = (np.where(self.steps > 0, x, side) for side in (self.lower, self.upper))
        if not (lower < upper).any() or self._fill > _MOST_FILL:
            return None
        x, steps = interior_point(self.functions, x, lower, upper)
        self.work += (2 + steps) * (
            3e-4 + 3e-7 * len(self._stack.coefficients) + 2e-8 * min(len(x), 300) * len(self._stack)
        )
        return self.nearby(np.clip(x, lower, upper), to_beat)

    def _violations(self, x: Floats, values: Floats) -> Floats:
        sizes = self._stack.magnitudes(np.maximum(np.abs(x), 1e-3))[1:] + 1e-300
        return np.where(self._is_equality, np.abs(values[1:]), -values[1:]) / sizes

    def _projected(self, x: Floats, snap: float) -> Floats:
        """Gauss-Newton steps of least length. A variable at a bound stays there, and an active constraint active."""
        for side in (self.lower, self.upper):
            x = np.where(
                np.abs(x - side) <= snap * np.minimum(1 + np.abs(x), self.upper - self.lower), side, x
            )
        held, previous = self._is_equality.copy(), math.inf
        for attempt in range(_PROJECTIONS):
            violations = self._violations(x, self._stack.values(x))
            held |= violations > -snap
            free = ((self.steps == 0) & (self.lower < x) & (x < self.upper)).nonzero()[0]
            worst = float(np.abs(violations[held]).max(initial=0.0))
            if not (len(free) and EPSILON / 4 < worst < (previous / 2 if attempt > 2 else math.inf)):
                break
            slope, rows, scales = self.functions.slope(x), 1 + held.nonzero()[0], np.abs(x[free]) + 1e-3
            jacobian = slope.jacobian[rows][:, free] * scales
            norms = np.sqrt(np.asarray((jacobian * jacobian).sum(axis=1)).ravel())
            norms[norms < 1e-100] = np.inf
            jacobian, right = jacobian * (1 / norms[:, None]), -slope.values[rows] / norms
            if not np.isfinite(right).all() or np.isnan(norms).any():
                break
            if sparse.issparse(jacobian) and jacobian.shape[0] * jacobian.shape[1] > 250_000:
                move = lsmr(jacobian, right, atol=1e-10, btol=1e-10, maxiter=2000)[0]
            else:
                move = np.linalg.lstsq(
                    jacobian.toarray() if sparse.issparse(jacobian) else jacobian, right, 1e-11
                )[0]
            x, previous = x.copy(), worst
            x[free] = np.clip(x[free] + move * scales, self.lower[free], self.upper[free])
        return x
