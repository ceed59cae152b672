"""Levenberg-Marquardt for shared parameters plus many small blocks.

    minimise  Σₘ ρ(‖eₘ(shared, blocks[block_of_row[m]])‖²)

No residual depends on two blocks, so the blocks can be eliminated one by one from each step's equations
(see `schur`), and a step takes time linear in their number.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from moments.local.descent import Damped, Point, Step, check_choice, check_limits, descend
from moments.local.status import LocalStatus
from moments.support.arrays import Floats, as_floats
from moments.support.errors import InputError
from moments.support.results import Result

if TYPE_CHECKING:
    from moments.local.partitioned_problem import Jacobians, Problem, Residuals, Update
    from moments.local.schur import NormalEquations

SOLVERS = ("auto", "dense", "sparse", "iterative")

# Keeps JᵀJ positive definite, despite rounding, along the directions that change no residual.
_LEAST_DAMPING = 1e-12
# With more damping than this, a step is lost in the rounding of the parameters.
_MOST_DAMPING = 1e16
# The blocks' damping in the reduced matrix of a result: enough to factor a block of deficient rank.
_ROUNDING_DAMPING = 1e-14
# An eigenvalue of that matrix, scaled by the diagonal of JᵀJ, below which a direction is undetermined.
_SINGULAR = 1e-12
# A parameter with a component above this along such a direction has no finite variance.
_INVOLVED = 1e-6
# Above this ratio of actual to predicted decrease, the model holds and the damping is still falling.
_GOOD_RATIO = 0.9
_NO_STEP = Step(None, 0.0, 0.0)


@dataclass(frozen=True, repr=False, eq=False)
class PartitionedFit(Result):
    """`iterations` counts accepted steps, and `history` holds the cost at the start and after each.

    `covariance()` gives an infinite variance to a parameter that the data do not determine, such as a camera's pose
    in a free world frame. With a robust loss it is that of the reweighted problem, which is only a guide.
    """

    shared: Floats
    blocks: Floats
    cost: float
    initial_cost: float
    iterations: int
    status: LocalStatus
    solver: str
    history: Floats = field(repr=False)
    residuals: Floats = field(repr=False)
    _linearise: "Callable[[], NormalEquations]" = field(repr=False)

    def covariance(self, variance: float | None = None) -> Floats:
        """The covariance of a step of the shared parameters, with the blocks marginalised out.

        `variance` is that of one residual: by default, the cost over the degrees of freedom. A parameter
        that the data do not determine has an infinite variance, and NaN for its covariances.
        """
        from moments.local.schur import ReducedSystem

        normal = self._linearise()
        if variance is None:
            moving = np.count_nonzero(np.einsum("pii->pi", normal.V))
            freedom = self.residuals.size - len(normal.shared_scale) - moving
            variance = self.cost / freedom if freedom > 0 else np.nan
        units = np.sqrt(np.outer(normal.shared_scale, normal.shared_scale))
        values, vectors = np.linalg.eigh(ReducedSystem(normal, _ROUNDING_DAMPING).dense() / units, "U")
        known = values > _SINGULAR
        covariance = variance * (vectors[:, known] / values[known]) @ vectors[:, known].T / units
        free = np.linalg.norm(vectors[:, ~known], axis=1) > _INVOLVED
        covariance[free] = covariance[:, free] = np.nan
        covariance[free, free] = np.inf
        return covariance


def partitioned_least_squares(
    fun: "Residuals",
    shared: ArrayLike,
    blocks: ArrayLike,
    jac: "Jacobians | None" = None,
    *,
    block_of_row: ArrayLike | None = None,
    group_of_row: ArrayLike | None = None,
    update_shared: "Update | None" = None,
    update_blocks: "Update | None" = None,
    step_sizes: tuple[int, int] | None = None,
    isotropic_blocks: bool = False,
    loss: str = "squared",
    loss_scale: float = 1.0,
    solver: str = "auto",
    tolerance: float = 1e-12,
    max_iterations: int = 200,
    callback: Callable[[int, float], object] | None = None,
) -> PartitionedFit:
    """A local minimum of a sum of squares in which each row of residuals depends on one block.

    For bundle adjustment, the groups of `shared` are cameras and the blocks are points.

    A trial at which the residuals are not finite is a rejected step. Without `jac`, each Jacobian takes about
    2(c + b) calls of `fun`, however many blocks there are. If `jac` adds its sparse matrix, `update_shared`
    receives n numbers.

    Args:
        fun: `fun(shared, blocks)` returns (M, r) residuals.
        shared: The start of the parameters that the blocks share.
        blocks: The start of the blocks, along the first axis.
        jac: `jac(shared, blocks)` returns the derivatives of each row by a step of its group, (M, r, c), and
            by a step of its block, (M, r, b). It may add a sparse matrix of shape (groups·c, n) that takes a
            step of n free parameters to the groups' steps, to tie groups together or hold parts fixed.
            Without it, central differences are used.
        block_of_row: Each row's block. By default row m belongs to `blocks[m]`.
        group_of_row: Row m depends only on `shared[group_of_row[m]]`. By default it may depend on all.
        update_shared: On a manifold, `update_shared(shared, step)` returns the moved array, and the
            derivatives are by the step at 0.
        update_blocks: The same for the blocks.
        step_sizes: (c, b), which differences need on a manifold.
        isotropic_blocks: Damp all of a block's parameters alike, which suits the coordinates of a point: it
            then does not slide along a direction that the data leave open.
        loss: "squared", "huber" or "cauchy", of a row's length.
        loss_scale: The unit of that length.
        solver: "auto", "dense", "sparse" or "iterative".
        tolerance: Stop when a step gains less than this share of the cost.
        max_iterations: The most accepted steps.
        callback: `callback(iteration, cost)` is called at the start and after each step.

    Returns:
        The fitted `shared` and `blocks`, the `cost`, and a `covariance()` of the shared parameters.

    Example:
        Three lines with one slope, each with an offset of its own:

        >>> import moments, numpy as np
        >>> t = np.arange(4.0)
        >>> y = 2 * t + [[0], [1], [5]]
        >>> fit = moments.partitioned_least_squares(lambda a, b: a * t + b - y, [1.0], np.zeros((3, 1)))
        >>> fit.shared.round(6)
        array([2.])
    """
    from moments.local.partitioned_problem import LOSSES, Problem, arrange

    check_choice("loss", loss, ("squared", *LOSSES))
    check_choice("solver", solver, SOLVERS)
    check_limits(max_iterations)
    _check_scales(loss_scale, tolerance)
    shared, blocks = np.atleast_1d(as_floats(shared, "shared")).copy(), as_floats(blocks, "blocks").copy()
    if blocks.ndim == 0 or len(blocks) == 0:
        raise InputError(
            f"blocks must hold at least one block along its first axis, not shape {blocks.shape}"
        )
    layout, order = arrange(block_of_row, group_of_row, shared, len(blocks))
    grouped = group_of_row is not None
    problem = Problem(
        fun,
        jac,
        update_shared,
        update_blocks,
        step_sizes,
        isotropic_blocks,
        loss,
        loss_scale,
        layout,
        order,
        grouped,
    )
    model = _Model(problem, solver, tolerance, max_iterations, callback)
    end, iterations, status = descend(
        _start(problem, shared, blocks), model.at, model.moved, model, max_iterations
    )
    return PartitionedFit(
        shared=end.x[0],
        blocks=end.x[1],
        cost=end.cost,
        initial_cost=model.history[0],
        iterations=iterations,
        status=status,
        solver=model.solver,
        history=np.array(model.history),
        residuals=end.residuals,
        _linearise=partial(problem.linearise, end),
    )


@dataclass
class _Model:
    """The model and the control that `descend` asks for.

    A linearisation and a measure of the rounding each cost a pass over all the rows. So convergence is judged
    by the step just tried, and the loop is told of no rounding.
    """

    problem: "Problem"
    solver: str
    tolerance: float
    max_iterations: int
    callback: Callable[[int, float], object] | None
    history: list[float] = field(default_factory=list)
    control: Damped = field(default_factory=lambda: Damped(floor=_LEAST_DAMPING))
    status: LocalStatus | None = None
    rounding: float = 0.0
    potential: float = np.inf

    def at(self, point: Point) -> "_Model":
        if self.callback is not None:
            self.callback(len(self.history), point.cost)
        self.history.append(point.cost)
        if self.status is None and len(self.history) <= self.max_iterations:
            self.normal: Any = None  # frees the last Jacobians first
            self.point, self.normal = point, self.problem.linearise(point)
            self.noise = cache(partial(self.problem.rounding, point))
            self.solver = self.normal.fastest_solver() if self.solver == "auto" else self.solver
            if not self.normal.finite or self.normal.stationary:
                self.status = LocalStatus.CONVERGED_GRADIENT if self.normal.finite else LocalStatus.NOT_FINITE
        return self

    def verdict(self) -> LocalStatus | None:
        return self.status

    def dead_end(self) -> LocalStatus:
        return self.status or LocalStatus.STALLED

    def moved(self, point: Point, move: Any) -> Point:
        return self.problem.after(point, move, chained=self.normal.chain is not None)

    def propose(self, model: "_Model") -> Step:
        while self.status is None and self.control.damping < _MOST_DAMPING:
            move = self.normal.step(self.control.damping, self.solver)
            if move is not None and move.predicted > 0:
                return Step(move, move.predicted, np.nan)
            self.control.accepts(_NO_STEP, np.nan)
        return _NO_STEP

    def accepts(self, step: Step, ratio: float) -> bool:
        damping, negligible = self.control.damping, self.tolerance * self.point.cost
        # Heavy damping shrinks the prediction in proportion, which must not pass for convergence.
        promised = step.predicted * max(1.0, damping)
        if self.control.accepts(step, ratio):
            restrained = ratio > _GOOD_RATIO and 2 * step.move.held_back > step.predicted
            if max(ratio * step.predicted, promised) <= negligible and not (
                restrained and damping > _LEAST_DAMPING
            ):
                self.status = LocalStatus.CONVERGED_COST
            return True
        if promised <= negligible:
            self.status = LocalStatus.CONVERGED_COST
        elif promised <= self.noise() < np.inf:
            self.status = LocalStatus.CONVERGED_STEP
        return False


def _start(problem: "Problem", shared: Floats, blocks: Floats) -> Point:
    start = problem.at(shared, blocks)
    if not np.isfinite(start.cost):
        row = np.abs(start.residuals).max(axis=1).argmax()
        raise InputError(f"the cost is not finite at the start: row {row} of fun is {start.residuals[row]}")
    return start


def _check_scales(loss_scale: float, tolerance: float) -> None:
    if not (isinstance(loss_scale, Real) and 1e-150 < loss_scale < 1e150):
        raise InputError(f"loss_scale must be a positive, finite number, not {loss_scale!r}")
    if not (isinstance(tolerance, Real) and 0 <= tolerance < 1):
        raise InputError(f"tolerance must be at least 0 and below 1, not {tolerance!r}")
