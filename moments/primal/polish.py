"""From a rough point to a local minimizer, to the last digit.

Newton's method minimises the augmented Lagrangian f + Σ(sᵢ² − λᵢ²)/2ρ, with s = λ − ρc, clipped at zero for an
inequality; then λ ← s, and ρ grows while the constraints c are slow to hold. Without constraints that is one
run of damped Newton. Newton's method on the optimality conditions of the active constraints finishes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from moments.local.definite import definite_solver
from moments.local.descent import LineSearch, Point, Step, descend
from moments.local.status import LocalStatus
from moments.primal.derivatives import Functions, Slope
from moments.support import deadline
from moments.support.arrays import EPSILON, Floats

_NEWTON_STEPS = 150
_INNER_STEPS = 30
_ROUNDS = 14
_FINISHING_STEPS = 50
_FIRST_PENALTY, _LAST_PENALTY = 10.0, 1e11
_NEARLY_FEASIBLE = 1e-5  # where the finish is first tried
_ESCAPED = 1e7  # times the size of the start
_GRADIENT_NOISE = 1000 * EPSILON  # of the sum of a component's terms
_SECONDS_PER_ENTRY = 1e-7  # of a Hessian that the constraints fill in
_NEGLIGIBLE_STEP = 1e-11
_UNDAMPED = 1e-6  # with more damping, a short step does not mean a near minimum


@dataclass(frozen=True, eq=False)
class Polished:
    """`settled`: the point is stationary to rounding. `escaped`: the descent was heading for infinity."""

    x: Floats
    settled: bool
    escaped: bool = False


def polish(functions: Functions, start: Floats, *, near: bool = False) -> Polished:
    """`near` says that the start is close to a minimizer, which a high penalty then keeps in sight."""
    if functions.count == 0:
        return Polished(start, True)
    with np.errstate(all="ignore"):
        if not len(functions.is_inequality):
            return _descend(_Lagrangian(functions, np.zeros(0), 1.0), start, _NEWTON_STEPS, 0.0)
        return _constrained(functions, start, _FIRST_PENALTY * (100 if near else 1))


@dataclass(frozen=True, eq=False)
class _Lagrangian:
    functions: Functions
    multipliers: Floats
    penalty: float

    def forces(self, values: Floats) -> Floats:
        forces = self.multipliers - self.penalty * values[self.functions.first_constraint :]
        return np.where(self.functions.is_inequality, np.maximum(forces, 0.0), forces)

    def value(self, values: Floats) -> float:
        if not len(self.multipliers):
            return self.functions.objective(values)
        forces = self.forces(values)
        return self.functions.objective(values) + float(forces @ forces) / (2 * self.penalty)

    def derivatives(self, slope: Slope) -> tuple[Floats, Any, Floats]:
        functions, forces = self.functions, self.forces(slope.values)
        weights = functions.weights(slope.values, forces)
        hessian = functions.hessian(slope, weights)
        if len(forces):
            active = slope.jacobian[functions.first_constraint + _active(functions, forces)]
            if not functions.dense:
                deadline.check(_SECONDS_PER_ENTRY * float(np.sum(np.diff(active.indptr) ** 2.0)))
            hessian = hessian + self.penalty * (active.T @ active)
            if not functions.dense and hessian.nnz > functions.count**2 / 4:  # one long constraint fills it
                hessian = hessian.toarray()
        return slope.jacobian.T @ weights, hessian, weights


def _active(functions: Functions, multipliers: Floats) -> Any:
    return np.flatnonzero(~functions.is_inequality | (multipliers > 0))


class _Newton:
    """The merit function's model at x. Its Hessian is damped until it is definite, from the `damping` given."""

    def __init__(self, merit: _Lagrangian, x: Floats, damping: float, tolerance: float) -> None:
        functions, self._size = merit.functions, 1 + np.abs(x).max()
        gradient, hessian, weights = merit.derivatives(functions.slope(x))
        self.rounding = 8 * EPSILON * float(functions.stack.magnitudes(x) @ np.abs(weights))
        self._is_flat = np.abs(gradient).max() <= tolerance
        self.step, self.damping = (0 * x, 0.0) if self._is_flat else _damped_step(hessian, gradient, damping)
        self._decrease = -float(gradient @ self.step) / 2
        self.potential = self._decrease if self.damping < _UNDAMPED else math.inf
        if self._decrease <= self.rounding:  # too small a gain for the values to confirm
            self._is_flat |= (
                np.abs(gradient) <= _GRADIENT_NOISE * functions.gradient_scale(x, weights)
            ).all()

    def verdict(self) -> LocalStatus | None:
        if not math.isfinite(self._decrease):
            return LocalStatus.NOT_FINITE
        negligible = _NEGLIGIBLE_STEP * (self._size if self.potential <= self.rounding else 1e-3)
        if np.abs(self.step).max() <= (negligible if self.damping < _UNDAMPED else _NEGLIGIBLE_STEP**2):
            return LocalStatus.CONVERGED_STEP
        return LocalStatus.CONVERGED_GRADIENT if self._is_flat else None

    def dead_end(self) -> LocalStatus:
        return LocalStatus.STALLED

    def damped_step(self, _: float) -> Step:
        length = float(np.abs(self.step).max())
        share = min(1.0, 4 * self._size / length)
        return Step(share * self.step, share * self._decrease, share * length)


def _descend(merit: _Lagrangian, start: Floats, steps: int, tolerance: float) -> Polished:
    horizon, model = _ESCAPED * (1 + np.abs(start).max()), None

    def at(x: Floats) -> Point:
        return Point(x, merit.value(merit.functions.stack.values(x)))

    def model_at(point: Point) -> _Newton | None:
        nonlocal model
        if np.abs(point.x).max() > horizon or deadline.expired() or not math.isfinite(point.cost):
            return None
        return (model := _Newton(merit, point.x, model.damping / 10 if model else 0.0, tolerance))

    point, _, status = descend(at(start), model_at, lambda p, step: at(p.x + step), LineSearch(), steps)
    last = model.step if model and status is LocalStatus.CONVERGED_STEP else 0.0
    return Polished(point.x + last, status.converged, bool(np.abs(point.x).max() > horizon))


def _damped_step(hessian: Any, gradient: Floats, damping: float) -> tuple[Floats, float]:
    """Newton's step with the least damping tried, relative to the diagonal, that makes the matrix definite."""
    diagonal = np.abs(hessian.diagonal())
    diagonal += 1e-12 * diagonal.max() + 1e-6 * np.abs(gradient).max() + 1e-300
    plain, damping = diagonal, max(damping, 1e-14)
    while damping < 1e20 and np.isfinite(plain).all() and not deadline.expired():
        # Where the curvature is plainly wrong, a small diagonal entry must not leave its variable undamped.
        diagonal = plain if damping < 1e-5 else np.minimum(plain, np.median(plain)) / 2 + np.median(plain) / 2
        if (solve := definite_solver(hessian, damping * diagonal)) is not None:
            return -solve(gradient), damping
        damping = 4 * damping if damping > 1e-3 else min(1000 * damping, 2e-3)
    return gradient * np.nan, damping


def _constrained(functions: Functions, start: Floats, penalty: float) -> Polished:
    x, multipliers, previous = start, np.zeros(len(functions.is_inequality)), math.inf
    escapes = 0
    for _ in range(_ROUNDS):
        merit = _Lagrangian(functions, multipliers, penalty)
        inner = _descend(merit, x, _INNER_STEPS, min(1e-4, 1e-2 * previous) + 1e-13)
        if inner.escaped:
            # Either the problem is unbounded, or the penalty is too weak for an objective of high degree.
            escapes, penalty = escapes + 1, penalty * 1e3
            if escapes > 2:
                return inner
            continue
        x, values = inner.x, functions.stack.values(inner.x)
        forces = merit.forces(values)
        error = float(np.abs(forces - multipliers).max()) / penalty
        if not math.isfinite(error) or deadline.expired():
            break
        if error <= _NEARLY_FEASIBLE and (finished := _finish(functions, x, forces)).settled:
            return finished
        if error > 0.02 * previous and inner.settled or error > 0.5 * previous:  # noqa: RUF021
            penalty *= 10 if error < 0.5 * previous else 100
        if penalty > _LAST_PENALTY:
            break
        multipliers, previous = forces, error
    x = _restored(functions, x)
    return Polished(
        x if _violations(functions, x).max() <= _NEARLY_FEASIBLE else _restored(functions, start), False
    )


def _finish(functions: Functions, start: Floats, multipliers: Floats) -> Polished:
    active = _active(functions, multipliers)
    rows, x, multipliers = functions.first_constraint + active, start, multipliers.copy()
    size, previous = 1 + np.abs(start).max(), math.inf
    for _ in range(_FINISHING_STEPS):
        if deadline.expired():
            break
        slope = functions.slope(x)
        weights = functions.weights(slope.values, multipliers)
        gradient, violation = slope.jacobian.T @ weights, slope.values[rows]
        step = _saddle_step(functions.hessian(slope, weights), slope.jacobian[rows], gradient, violation)
        length = float(np.abs(step[: len(x)]).max())
        quiet = (np.abs(gradient) <= _GRADIENT_NOISE * functions.gradient_scale(x, weights)).all()
        if quiet and (np.abs(violation) <= 4 * EPSILON * functions.stack.magnitudes(x)[rows]).all():
            length = 0.0
        elif not length <= min(0.1 * size, 2 * previous):
            break
        else:
            x, previous = x + step[: len(x)], length
            multipliers[active] -= step[len(x) :]
        if length <= 1e-2 * _NEGLIGIBLE_STEP * size:
            pulls = multipliers[functions.is_inequality].min(initial=0.0) < -1e-8
            return Polished(x, not pulls and _violations(functions, x).max() <= 1e-12)
    return Polished(start, False)


def _violations(functions: Functions, x: Floats) -> Floats:
    values = functions.stack.values(x)[functions.first_constraint :]
    sizes = 1 + functions.stack.magnitudes(x)[functions.first_constraint :]
    return np.where(functions.is_inequality, -values, np.abs(values)) / sizes


def _restored(functions: Functions, x: Floats) -> Floats:
    """The least moves onto the violated constraints: a feasible point is useful even if it is not stationary."""
    held, previous = ~functions.is_inequality, math.inf
    identity = np.eye(len(x)) if functions.dense else sparse.eye_array(len(x))
    for attempt in range(_FINISHING_STEPS):
        violations = _violations(functions, x)
        worst = float(violations.max())
        if deadline.remaining() < -0.2 or not 0 < worst < (0.9 * previous if attempt > 3 else math.inf):
            break
        held, previous = held | (violations > 0), worst
        slope, rows = functions.slope(x), functions.first_constraint + np.flatnonzero(held)
        x = x + _saddle_step(identity, slope.jacobian[rows], np.zeros(len(x)), slope.values[rows])[: len(x)]
    return x


def _saddle_step(hessian: Any, jacobian: Any, gradient: Floats, violation: Floats) -> Floats:
    """Solves [H Jᵀ; J 0]·step = −(gradient, violation), with the least norm where that is singular."""
    right = -np.concatenate([gradient, violation])
    try:
        if isinstance(hessian, np.ndarray):
            lengths = np.maximum(np.linalg.norm(jacobian, axis=1), 1e-150)
            scales = np.concatenate([np.ones(len(gradient)), 1 / lengths])
            matrix = np.zeros((len(right), len(right)))
            matrix[: len(gradient)] = np.hstack([hessian, jacobian.T / lengths])
            matrix[len(gradient) :, : len(gradient)] = jacobian / lengths[:, None]
            if not np.isfinite(matrix).all():
                return np.full(len(right), np.nan)
            return scales * np.linalg.lstsq(matrix, scales * right, rcond=1e-13)[0]
        tiny = 1e-13 * np.concatenate([np.ones(len(gradient)), -np.ones(len(violation))])
        matrix = sparse.block_array([[hessian, jacobian.T], [jacobian, None]]) + sparse.diags_array(tiny)
        return splu(matrix.tocsc()).solve(right)
    except (np.linalg.LinAlgError, RuntimeError):
        return np.full(len(right), np.nan)
