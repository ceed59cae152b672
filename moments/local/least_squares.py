"""Nonlinear least squares with a dense Jacobian: minimise the cost ‖r(x)‖².

Steps are measured in the variables D x, where Dⱼ is the largest norm that column j of the Jacobian has had
(Moré's scaling). The units of the variables then do not matter, and a variable whose influence fades
cannot run away.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from moments.local.callbacks import as_start, call, check_callables, with_shape
from moments.local.descent import (
    Control,
    Damped,
    Descent,
    LineSearch,
    Model,
    Point,
    TrustRegion,
    check_choice,
    check_limits,
    descend,
)
from moments.local.differences import difference_jacobian
from moments.local.gauss_newton import GaussNewtonModel, Tolerances
from moments.local.newton_model import NewtonModel
from moments.local.status import LocalStatus
from moments.local.subproblem.problem import Quadratic
from moments.support.arrays import EPSILON, Floats
from moments.support.errors import InputError
from moments.support.results import Result

_CONTROLS: dict[str, Callable[[], Control]] = {
    "trust_region": TrustRegion,
    "levenberg_marquardt": Damped,
    "gauss_newton": LineSearch,
}
# The relative accuracy of a Jacobian, analytic and by central differences.
_ANALYTIC_ACCURACY, _DIFFERENCE_ACCURACY = 4 * EPSILON, 1e-10
# A scale this far above its column may hide the variable from the stopping tests.
_STALE_SCALE = 1e4

Function = Callable[[Floats], ArrayLike]


@dataclass(frozen=True, repr=False, eq=False)
class LeastSquares(Result):
    """`cost` is the sum of the squared `residuals` at `x`. `iterations` counts the accepted steps.

    `status` says why it stopped:

    - "converged_gradient": the cosine between the residuals and the range of J is below `gradient_tolerance`.
    - "converged_step": the full step changes no variable by more than `step_tolerance` of its size.
    - "converged_cost": the decrease that is left is lost in the rounding of the cost.
    - "iteration_limit": `max_iterations` steps were taken.
    - "stalled": no step lowers the cost, though the gradient is not small.
    - "not_finite": the derivatives at `x` hold NaN or infinity.
    """

    x: Floats
    cost: float
    initial_cost: float
    iterations: int
    evaluations: int
    status: LocalStatus
    converged: bool
    residuals: Floats = field(repr=False)
    jacobian: Floats = field(repr=False)


def least_squares(
    fun: Function,
    x0: ArrayLike,
    jac: Function | None = None,
    *,
    method: str = "trust_region",
    hess: Function | None = None,
    retract: Callable[[Floats, Floats], ArrayLike] | None = None,
    max_iterations: int = 2000,
    gradient_tolerance: float = 1e-10,
    step_tolerance: float = 1e-15,
) -> LeastSquares:
    """A local minimum of Σ fun(x)².

    Args:
        fun: Returns the residuals at x. A trial at which they are NaN or infinite is a rejected step.
        x0: The start.
        jac: Returns the (residuals, variables) Jacobian. Without it, central differences are used.
        method: "trust_region", "levenberg_marquardt" or "gauss_newton".
        hess: For the trust region, returns the Hessian of the cost, 2(JᵀJ + Σ rᵢ∇²rᵢ).
        retract: On a manifold, `retract(x, step)` moves x, which may have any shape. `jac` is then by the step.
        max_iterations: The most accepted steps.
        gradient_tolerance: Stop when the cosine between the residuals and the range of J is below this.
        step_tolerance: Stop when a full step changes no variable by more than this share of its size.

    Returns:
        The point `x`, its `cost`, `residuals` and `jacobian`, and the `status` that says why it stopped.

    Example:
        >>> import moments
        >>> moments.least_squares(lambda x: [x[0] ** 2 - 4, x[1] - x[0]], [1.0, 0.0]).x.round(6)
        array([2., 2.])
    """
    check_choice("method", method, tuple(_CONTROLS))
    check_callables(fun, jac=jac, hess=hess, retract=retract)
    check_limits(max_iterations, gradient_tolerance=gradient_tolerance, step_tolerance=step_tolerance)
    if hess is not None and method != "trust_region":
        raise InputError(f"{method} cannot use hess: leave it out, or choose method='trust_region'")
    if retract is not None and jac is None:
        raise InputError("retract needs jac, the Jacobian by the step, which also gives the step's size")
    accuracy = _DIFFERENCE_ACCURACY if jac is None else _ANALYTIC_ACCURACY
    problem = _Problem(fun, jac, hess, retract, Tolerances(gradient_tolerance, step_tolerance, accuracy))
    with np.errstate(all="ignore"):
        start = problem.start(as_start(x0, any_shape=retract is not None))
        end, iterations, status = _descend_rescaling(problem, start, _CONTROLS[method], max_iterations)
    return LeastSquares(
        end.x,
        end.cost,
        start.cost,
        iterations,
        problem.evaluations,
        status,
        status.converged,
        end.residuals,
        problem.jacobian,
    )


@dataclass
class _Problem:
    """The user's functions, and what the iteration remembers of their scales."""

    fun: Function
    jac: Function | None
    hess: Function | None
    retract: Callable[[Floats, Floats], ArrayLike] | None
    tolerances: Tolerances
    evaluations: int = 0
    count: int = 0
    initial_cost: float = 0.0
    jacobian: Floats = field(init=False)
    largest_columns: Floats | float = 0.0
    largest_sizes: Floats | float = 0.0

    def start(self, x: Floats) -> Point:
        point = self._point(x)
        if not np.isfinite(point.cost):
            raise InputError("the sum of squares of fun(x0) is not finite: choose another x0, or rescale fun")
        self.initial_cost = point.cost
        return point

    def moved(self, point: Point, move: Floats) -> Point:
        if not np.isfinite(move).all():
            return point._replace(cost=np.inf)
        if self.retract is None:
            return self._point(point.x + move)
        return self._point(with_shape(call(self.retract, "retract", point.x, move), "retract", point.x.shape))

    def model_at(self, point: Point) -> Model | None:
        self.jacobian = self._jacobian_at(point)
        if not np.isfinite(self.jacobian).all():
            return None
        self.largest_columns = np.maximum(self.largest_columns, _column_norms(self.jacobian))
        scale = np.where(self.largest_columns > 0, self.largest_columns, 1.0)
        sizes = np.abs(point.x) if self.retract is None else np.full(scale.size, np.abs(point.x).max())
        self.largest_sizes = np.maximum(self.largest_sizes, sizes)
        if point.cost <= EPSILON**2 * self.initial_cost:
            # At an exact fit, a variable that tends to zero is measured against the size that it once had.
            sizes = np.maximum(sizes, EPSILON * self.largest_sizes)
        linear = GaussNewtonModel(point.residuals, self.jacobian, scale, sizes, self.tolerances)
        if self.hess is None:
            return linear
        hessian = with_shape(call(self.hess, "hess", point.x), "hess", (scale.size, scale.size))
        if not np.isfinite(hessian).all():
            return None
        gradient = 2 * point.residuals @ self.jacobian
        quadratic = Quadratic.checked(hessian / scale / scale[:, None], gradient / scale, "hess")
        return NewtonModel(
            quadratic, linear.first_radius() or 1.0, linear.rounding, linear.verdict(), scale=scale
        )

    def scale_is_stale(self) -> bool:
        return bool((self.largest_columns > _STALE_SCALE * _column_norms(self.jacobian)).any())

    def _residuals(self, x: Floats) -> Floats:
        self.evaluations += 1
        residuals = call(self.fun, "fun", x).ravel()
        if residuals.size == 0:
            raise InputError("fun returned no residuals: it must return at least one")
        if self.count not in (0, residuals.size):
            raise InputError(
                f"fun returned {self.count} residuals, then {residuals.size}: keep the count fixed"
            )
        self.count = residuals.size
        return residuals

    def _point(self, x: Floats) -> Point:
        residuals = self._residuals(x)
        return Point(x, float(residuals @ residuals), residuals)

    def _jacobian_at(self, point: Point) -> Floats:
        if self.jac is None:
            return difference_jacobian(self._residuals, point.x, point.residuals)
        jacobian = call(self.jac, "jac", point.x)
        columns = point.x.size if self.retract is None else max(jacobian.size // self.count, 1)
        return with_shape(jacobian, "jac", (self.count, columns))


def _column_norms(jacobian: Floats) -> Floats:
    norms = np.sqrt(np.einsum("ij,ij->j", jacobian, jacobian))
    if not 1e-150 < norms.min() <= norms.max() < np.inf:
        return np.hypot.reduce(jacobian, axis=0, initial=0.0)
    return norms


def _descend_rescaling(
    problem: _Problem, start: Point, control: Callable[[], Control], max_iterations: int
) -> Descent:
    """Descend, and again with a fresh scale for as long as a stale one has ended the descent too soon."""
    done = descend(start, problem.model_at, problem.moved, control(), max_iterations)
    while (
        done.status not in (LocalStatus.ITERATION_LIMIT, LocalStatus.NOT_FINITE) and problem.scale_is_stale()
    ):
        jacobian, problem.largest_columns = problem.jacobian, 0.0
        again = descend(
            done.point, problem.model_at, problem.moved, control(), max_iterations - done.iterations
        )
        if not again.point.cost < done.point.cost * (1 - 1e-10):
            problem.jacobian = jacobian
            break
        done = again._replace(iterations=done.iterations + again.iterations)
    return done
