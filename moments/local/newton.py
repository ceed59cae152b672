"""A local minimum of any smooth function, by Newton's method in a trust region.

This is section 5.1 of Pham Dinh, Phong, Horaud and Quan (1997). By their Theorem 3 the iterates approach a
point where the gradient vanishes and the Hessian is positive semidefinite.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from moments.local.callbacks import as_start, call, check_callables, with_shape
from moments.local.descent import Point, TrustRegion, check_choice, check_limits, descend
from moments.local.differences import difference_jacobian, hessian_product
from moments.local.newton_model import NewtonModel
from moments.local.status import LocalStatus
from moments.local.subproblem.matrices import norm
from moments.local.subproblem.problem import Quadratic
from moments.support.arrays import EPSILON, Floats, as_floats
from moments.support.errors import InputError
from moments.support.results import Result


@dataclass(frozen=True, repr=False, eq=False)
class LocalMinimum(Result):
    """`iterations` counts the accepted steps, and `evaluations` the calls of the function."""

    x: Floats
    value: float
    gradient: Floats
    iterations: int
    evaluations: int
    status: LocalStatus
    converged: bool


def minimize_local(
    fun: Callable[[Floats], float],
    x0: ArrayLike,
    grad: Callable[[Floats], ArrayLike] | None = None,
    hess: Callable[[Floats], Any] | None = None,
    *,
    step: str = "exact",
    max_iterations: int = 1000,
    gradient_tolerance: float = 1e-10,
) -> LocalMinimum:
    """A local minimum of a smooth function. It does not stop at a saddle that the Hessian reveals.

    Args:
        fun: Returns the value at x.
        x0: The start.
        grad: Returns the gradient. Missing derivatives are taken by central differences.
        hess: Returns the Hessian: an array, a sparse matrix or a LinearOperator.
        step: "exact", or "steihaug", which needs only products with the Hessian and suits many variables.
        max_iterations: The most accepted steps.
        gradient_tolerance: Bounds ‖grad‖, in units of the first gradient if that is shorter than 1.

    Returns:
        The point `x`, its `value` and `gradient`, and the `status` that says why it stopped.

    Example:
        >>> import moments
        >>> moments.minimize_local(lambda x: (x[0] ** 2 - 4) ** 2, [1.0]).x.round(6)
        array([2.])
    """
    check_choice("step", step, ("exact", "steihaug"))
    check_callables(fun, grad=grad, hess=hess)
    check_limits(max_iterations, gradient_tolerance=gradient_tolerance)
    problem = _Problem(fun, grad, hess, step == "steihaug", gradient_tolerance)
    with np.errstate(all="ignore"):
        start = problem.start(as_start(x0))
        end, iterations, status = descend(
            start, problem.model_at, problem.moved, TrustRegion(), max_iterations
        )
    return LocalMinimum(
        end.x, end.cost, problem.gradient, iterations, problem.evaluations, status, status.converged
    )


@dataclass
class _Problem:
    fun: Callable[[Floats], float]
    grad: Callable[[Floats], ArrayLike] | None
    hess: Callable[[Floats], Any] | None
    steihaug: bool
    tolerance: float
    evaluations: int = 0
    first_slope: float = 0.0
    least_rounding: float = 0.0
    gradient: Floats = field(init=False)

    def start(self, x: Floats) -> Point:
        value = float(self._value(x)[0])
        if not math.isfinite(value):
            raise InputError(f"fun(x0) is {value}: choose an x0 at which it is finite")
        self.least_rounding = EPSILON**3 * min(abs(value), 1.0)
        return Point(x, value)

    def moved(self, point: Point, move: Floats) -> Point:
        x = point.x + move
        value = float(self._value(x)[0]) if np.isfinite(x).all() else math.inf
        return Point(x, value if math.isfinite(value) else math.inf)

    def model_at(self, point: Point) -> NewtonModel | None:
        self.gradient = self._gradient(point.x)
        if not np.isfinite(self.gradient).all() or (hessian := self._hessian(point.x)) is None:
            return None
        slope = norm(self.gradient)
        self.first_slope = self.first_slope or slope
        flat = slope <= self.tolerance * min(self.first_slope, 1.0)
        rounding = 8 * EPSILON * abs(point.cost) + EPSILON * np.abs(self.gradient) @ np.abs(point.x)
        # Tightening as √‖g‖ makes the convergence superlinear.
        forcing = min(0.1, math.sqrt(slope / (self.first_slope or 1.0))) if self.steihaug else None
        return NewtonModel(
            Quadratic.checked(hessian, self.gradient, "hess", noisy=self.hess is None),
            max(norm(point.x), 1.0),
            max(float(rounding), self.least_rounding),
            LocalStatus.CONVERGED_GRADIENT if flat else None,
            forcing=forcing,
        )

    def _value(self, x: Floats) -> Floats:
        self.evaluations += 1
        value = call(self.fun, "fun", x)
        if value.size != 1:
            raise InputError(
                f"fun must return one number, not shape {value.shape}: for residuals, use least_squares"
            )
        return value.ravel()

    def _gradient(self, x: Floats) -> Floats:
        if self.grad is None:
            return difference_jacobian(self._value, x)[0]
        return with_shape(call(self.grad, "grad", x), "grad", x.shape)

    def _hessian(self, x: Floats) -> Any:
        """None if its entries are not finite."""
        shape = (x.size, x.size)
        if self.hess is None:
            product = partial(hessian_product, self._gradient, x)
            if self.steihaug:
                return LinearOperator(shape, product, dtype=float)
            return np.array([product(unit) for unit in np.eye(x.size)])
        hessian = self.hess(x.copy())
        if not isinstance(hessian, LinearOperator) and not sparse.issparse(hessian):
            hessian = with_shape(as_floats(hessian, "the value of hess", finite=False), "hess", shape).copy()
        elif hessian.shape != shape:
            raise InputError(f"hess must return a matrix of shape {shape}, not {hessian.shape}")
        if isinstance(hessian, LinearOperator):
            return hessian
        return (
            hessian
            if np.isfinite(hessian.tocsr().data if sparse.issparse(hessian) else hessian).all()
            else None
        )
