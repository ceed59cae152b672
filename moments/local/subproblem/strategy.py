"""Which search runs on which matrix, and how the curvature at its multiplier is then established."""

from typing import NamedTuple

import numpy as np

from moments.local.subproblem.bound import gap_is_closed, value_and_bound
from moments.local.subproblem.curvature import (
    Curvature,
    CurvatureProof,
    by_gershgorin,
    prove_definite,
    prove_semidefinite,
    singular_levels,
)
from moments.local.subproblem.matrices import Dense, Operator, Sparse, norm
from moments.local.subproblem.problem import Quadratic, Solution, Subproblem
from moments.local.subproblem.reductions import (
    MOST_LANCZOS_STEPS,
    Eigenpair,
    eigenpair_below,
    householder_search,
    lanczos_search,
)
from moments.local.subproblem.secular import MOST_FACTORISATIONS, dichotomy, near_pole, safeguard, search
from moments.support.arrays import Floats

METHODS = ("auto", "safeguard", "dichotomy", "tridiagonal")
_RULES = {"safeguard": safeguard, "dichotomy": dichotomy}

# Up to this bandwidth a factorisation costs little more than the calls around it.
_CHEAP_BANDWIDTH = 64
# From this size Lanczos's steps are tried on a dense matrix: n/3 of them cost half of a full reduction.
_LANCZOS_SIZE = 300
_SPARSE_LANCZOS_STEPS = 1000
# Lanczos's estimate of its residual is believed only if the true one is below this share of its terms.
_TRUE_RESIDUAL = 1e-11


class Outcome(NamedTuple):
    """A feasible solution, the curvature at its multiplier, the method that found it, and what they prove."""

    solution: Solution
    curvature: Curvature
    method: str
    value: float
    bound: float
    closed: bool


def assess(problem: Subproblem, found: Solution, curvature: Curvature, method: str = "lanczos") -> Outcome:
    value, bound = value_and_bound(problem, found.x, found.multiplier, curvature)
    return Outcome(found, curvature, method, value, bound, gap_is_closed(problem, value, bound))


def solve(problem: Subproblem, method: str, limit: int | None) -> Outcome:
    A = problem.A
    if isinstance(A, Operator) or not A.factorable:
        return _by_products(problem, method, limit or MOST_LANCZOS_STEPS)
    factorisations = limit or MOST_FACTORISATIONS
    reduces = method == "tridiagonal" or (method == "auto" and A.bandwidth > _CHEAP_BANDWIDTH)
    if reduces and (isinstance(A, Sparse) or (method == "auto" and A.size >= _LANCZOS_SIZE)):
        budget = _SPARSE_LANCZOS_STEPS if isinstance(A, Sparse) else A.size // 3
        if outcome := _if_easy(problem, min(budget, limit or budget)):
            return outcome
    if reduces and isinstance(A, Dense):
        outcome = _proved(problem, householder_search(problem, factorisations), "tridiagonal")
        # The reduction rounds relative to ‖A‖, which can swamp the small entries of a graded matrix.
        if method == "tridiagonal" or not outcome.solution.converged or outcome.closed:
            return outcome
    found = search(
        A, problem.b, problem.radius, problem.equality, _RULES.get(method, near_pole), factorisations
    )
    return _proved(problem, found, method if method in _RULES else "safeguard")


def unproved_minimizer(quadratic: Quadratic, radius: float) -> Floats:
    """The minimizer in a ball, for an outer iteration, which needs no bound."""
    problem = quadratic.dense_if_small().scaled(radius, equality=False)
    if isinstance(problem.A, Dense) and problem.A.size < _LANCZOS_SIZE:
        found = search(problem.A, problem.b, problem.radius, False, near_pole, MOST_FACTORISATIONS)
    else:
        found = solve(problem, "auto", _SPARSE_LANCZOS_STEPS).solution
    return np.ldexp(found.x, problem.length_exponent)


def _feasible(problem: Subproblem, found: Solution) -> Solution:
    """A positive multiplier, like an equality, puts x on the sphere."""
    length = norm(found.x)
    if length > problem.radius or problem.equality or found.multiplier > 0:
        if length > 0:
            return found._replace(x=found.x * (problem.radius / length))
        return found._replace(x=np.eye(1, len(found.x))[0] * problem.radius)
    return found


def _proved(problem: Subproblem, found: Solution, method: str) -> Outcome:
    curvature = prove_definite(problem, found.multiplier) or prove_semidefinite(problem, found.multiplier)
    return assess(problem, _feasible(problem, found), curvature, method)


def _checked(problem: Subproblem, found: Solution) -> Solution:
    """Lanczos's answer made feasible, and converged only if its true residual agrees."""
    found = _feasible(problem, found)
    terms = norm(problem.b) + (float(problem.A.row_sums.max()) or 1.0) * norm(found.x)
    residual = norm(problem.A.product(found.x) + found.multiplier * found.x + problem.b)
    return found._replace(converged=found.converged and residual <= _TRUE_RESIDUAL * terms)


def _if_easy(problem: Subproblem, budget: int) -> Outcome | None:
    """A few of Lanczos's steps and at most one factorisation, if that settles it."""
    found = _checked(problem, lanczos_search(problem, near_pole, budget, impatient=True))
    if found.converged and (curvature := prove_definite(problem, found.multiplier)):
        outcome = assess(problem, found, curvature)
        return outcome if outcome.closed else None
    return None


def _by_products(problem: Subproblem, method: str, limit: int) -> Outcome:
    """For a matrix that cannot be factored. The method's rule runs on the tridiagonal projections."""
    A, rule = problem.A, _RULES.get(method, near_pole)
    found = _checked(problem, lanczos_search(problem, rule, limit))
    if found.converged and (discs := prove_definite(problem, found.multiplier)):
        return assess(problem, found, discs)
    level = float(singular_levels(problem, found.multiplier).max())
    floor = level - found.multiplier if found.converged else np.inf
    lowest = eigenpair_below(A.product, A.size, floor, limit)
    if lowest is None:
        return assess(problem, found, Curvature(np.full(A.size, level), True, CurvatureProof.NUMERICAL))
    if not (found.converged and lowest.value + found.multiplier >= -level):
        again = _checked(problem, lanczos_search(problem, rule, limit, lowest=lowest))
        found = again._replace(iterations=found.iterations + again.iterations)
    found = found._replace(converged=found.converged and lowest.converged)
    return assess(problem, found, _from_eigenpair(problem, found.multiplier, lowest))


def _from_eigenpair(problem: Subproblem, multiplier: float, lowest: Eigenpair) -> Curvature:
    """The curvature if `lowest` is what it seems, or Gershgorin's where that is as good."""
    discs = by_gershgorin(problem, multiplier)
    if not lowest.converged:
        return discs
    level = float(singular_levels(problem, multiplier).max())
    margin = lowest.value + multiplier - lowest.residual - level
    null_space = lowest.vector[:, None] if lowest.value + multiplier <= level else None
    if discs.margins.min() >= margin:
        return Curvature(discs.margins, discs.definite, CurvatureProof.VERIFIED, null_space, False)
    return Curvature(
        np.full(problem.A.size, margin), margin >= level, CurvatureProof.NUMERICAL, null_space, False
    )
