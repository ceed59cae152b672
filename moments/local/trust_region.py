"""The global minimum of q(x) = ½xᵀAx + bᵀx over a ball or a sphere, for any symmetric A.

The problem is not convex, but it has no duality gap. By Theorem 2 of Pham Dinh, Phong, Horaud and Quan
(1997), x is a global minimizer exactly when there is a μ with

    (A + μI) x = −b,     A + μI ⪰ 0,     and, for the ball, μ ≥ 0 and μ(‖x‖ − r) = 0.

In the hard case A + μI is singular, and x can move in its null space (their Proposition 3).
"""

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from moments.local.descent import check_choice, check_limits
from moments.local.subproblem.bound import evaluate
from moments.local.subproblem.curvature import CurvatureProof, by_gershgorin, singular_levels
from moments.local.subproblem.matrices import norm
from moments.local.subproblem.problem import Quadratic, Subproblem, as_radius
from moments.local.subproblem.strategy import METHODS, Outcome, assess, solve
from moments.support.arrays import Floats
from moments.support.errors import InputError
from moments.support.results import Result
from moments.support.threads import UNTHREADED_ORDERS, one_blas_thread

# In a ball this many times wider than ‖b‖/‖A‖, the value at an interior minimum could underflow when scaled.
_VAST = 1e40


class SubproblemStatus(StrEnum):
    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration_limit"


@dataclass(frozen=True, repr=False, eq=False)
class SolutionSet(Result):
    """The minimizers center + basis @ u with ‖u‖ = radius, or with ‖u‖ ≤ radius if `filled`.

    `basis` has orthonormal columns. If it is not `complete`, the null space may have more directions.
    """

    center: Floats
    basis: Floats
    radius: float
    filled: bool
    complete: bool


@dataclass(frozen=True, repr=False, eq=False)
class TrustRegionSolution(Result):
    """`x` is feasible, and no feasible point has a value below `bound`, in the sense that `proof` names.

    Attributes:
        multiplier: μ, with (A + μI)x = −b and A + μI ⪰ 0.
        certified: The proof is "verified" and gap ≤ 1e-8·|value|; for b = 0 and the value 0, gap ≤ 1e-10‖A‖∞r².
        hard_case: A + μI is singular, to 1e-13.
        solution_set: In the hard case, the minimizers are its `center + basis @ u` with ‖u‖ = `radius`, or
            ‖u‖ ≤ `radius` if it is `filled`.
        status: At "iteration_limit", `x` and `bound` still hold.
        iterations: Factorisations, or Lanczos's steps if that is the `method` that found `x`.
    """

    x: Floats
    value: float
    multiplier: float
    bound: float
    gap: float
    certified: bool
    proof: CurvatureProof
    hard_case: bool
    solution_set: SolutionSet | None
    status: SubproblemStatus
    converged: bool
    iterations: int
    method: str


def solve_trust_region(
    A: Any,
    b: ArrayLike,
    radius: float,
    *,
    method: str = "auto",
    equality: bool = False,
    max_iterations: int | None = None,
) -> TrustRegionSolution:
    """The global minimum of ½xᵀAx + bᵀx over ‖x‖ ≤ radius, with a checked bound.

    Args:
        A: Symmetric, and perhaps indefinite: an array, a SciPy sparse matrix or a LinearOperator.
        b: A vector.
        radius: A positive number.
        method: "safeguard" (Moré and Sorensen), "dichotomy" (Pham Dinh), "tridiagonal", or "auto", which picks
            the fastest for the matrix.
        equality: Minimise over the sphere ‖x‖ = radius instead.
        max_iterations: The most factorisations (300 by default) or Lanczos steps (20,000).

    Returns:
        The minimizer `x`, its `value` and `multiplier`, a `bound`, and whether it is `certified`.

    Example:
        >>> import moments
        >>> result = moments.solve_trust_region([[-2, 0], [0, 1]], [1, 0], 1.0)
        >>> round(result.value, 9), result.certified
        (-2.0, True)
    """
    check_choice("method", method, METHODS)
    if max_iterations is not None:
        check_limits(max_iterations)
        if max_iterations == 0:
            raise InputError("max_iterations must be 1 or more, or None")
    with np.errstate(all="ignore"), ExitStack() as threads:
        quadratic, radius = Quadratic.checked(A, b).dense_if_small(), as_radius(radius)
        if len(quadratic.b) in UNTHREADED_ORDERS:
            threads.enter_context(one_blas_thread())
        reach = _VAST * float(np.abs(quadratic.b).max()) / quadratic.largest if quadratic.largest else 0.0
        if 0 < reach < radius and not equality:
            problem = quadratic.scaled(reach, equality=False)
            outcome = solve(problem, method, max_iterations)
            if outcome.solution.multiplier == 0 and outcome.curvature.definite:
                return _in_user_units(problem, outcome)  # this minimum and its bound hold for all of space
        problem = quadratic.scaled(radius, bool(equality))
        return _in_user_units(problem, solve(problem, method, max_iterations))


def _solution_set(problem: Subproblem, outcome: Outcome) -> SolutionSet | None:
    (x, multiplier, _, converged), basis = outcome.solution, outcome.curvature.null_space
    if basis is None or basis.size == 0 or not converged:
        return None
    center = np.zeros_like(x) if problem.homogeneous else x - basis @ (x @ basis)
    filled = not problem.equality and multiplier <= singular_levels(problem, multiplier).max()
    if filled:
        at_x, at_center = evaluate(problem, x, 0.0), evaluate(problem, center, 0.0)
        filled = at_center.value <= at_x.value + at_x.rounding + at_center.rounding
    spread = math.sqrt(max(problem.radius**2 - norm(center) ** 2, 0.0)) if filled else norm(x @ basis)
    return SolutionSet(center, basis, spread, bool(filled), outcome.curvature.complete)


def _at_center(problem: Subproblem, outcome: Outcome, ties: SolutionSet) -> Outcome:
    """For a singular, semidefinite A: the shortest minimizer, whose multiplier is 0."""
    lowered = outcome.curvature.margins - outcome.solution.multiplier
    margins = max(lowered, by_gershgorin(problem, 0.0).margins, key=np.min)
    solution = outcome.solution._replace(x=ties.center, multiplier=0.0)
    return assess(
        problem, solution, replace(outcome.curvature, margins=margins, definite=False), outcome.method
    )


def _in_user_units(problem: Subproblem, outcome: Outcome) -> TrustRegionSolution:
    length, matrix = problem.length_exponent, problem.matrix_exponent
    ties = _solution_set(problem, outcome)
    if ties and ties.filled:
        outcome = _at_center(problem, outcome, ties)
    (x, multiplier, iterations, converged), curvature, method, value, bound, closed = outcome
    if ties:
        ties = replace(ties, center=np.ldexp(ties.center, length), radius=math.ldexp(ties.radius, length))
    user_value, user_bound, gap = np.ldexp([value, bound, value - bound], matrix + 2 * length).tolist()
    return TrustRegionSolution(
        x=np.ldexp(x, length) + 0.0,
        value=user_value + 0.0,
        multiplier=float(np.ldexp(multiplier, matrix)),
        bound=user_bound + 0.0,
        gap=gap,
        certified=curvature.proof is CurvatureProof.VERIFIED and closed,
        proof=curvature.proof,
        hard_case=ties is not None,
        solution_set=ties,
        status=SubproblemStatus.CONVERGED if converged else SubproblemStatus.ITERATION_LIMIT,
        converged=bool(converged),
        iterations=iterations,
        method=method,
    )
