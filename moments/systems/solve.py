"""The public function: exact elimination first, and the numerical methods where that does not apply."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np
import sympy

from moments.model.problem import Problem
from moments.model.reading import read_problem
from moments.proof.certificate import Certificate, Proof
from moments.relaxation.plan import TooLargeError, basis_size
from moments.solve.climb import Climb
from moments.solve.result import Assignment, Status
from moments.solve.settings import Settings
from moments.solve.standing import Posed
from moments.squares.terms import looks_rounded
from moments.support.arrays import Floats
from moments.support.errors import InputError
from moments.support.results import Result
from moments.support.threads import one_blas_thread
from moments.systems.continuum import lies_on_a_continuum
from moments.systems.exact import RootCount, count_roots
from moments.systems.groebner import Effort, OutOfEffortError
from moments.systems.numerical import Finder
from moments.systems.radical import find_splits, split
from moments.systems.rounding import lost_solutions, merged

_EXACT_EFFORT = 1e8  # at most some tens of seconds, when the user set no limit
_EXACT_SHARE = 0.6  # of a time limit
_FIRST_STARTS, _LATER_STARTS = (8, 1.5), ((60, 1.5), (20, 10.0), (6, 1e3))  # (starts, radius)
_CHEAP_BASIS = 36
_POINTS_TESTED = 8  # for lying on a continuum


class SystemStatus(StrEnum):
    COMPLETE = "complete"
    INFEASIBLE = "infeasible"
    INFINITE = "infinite"
    UNKNOWN = "unknown"


@dataclass(frozen=True, repr=False, eq=False)
class SystemSolution(Result):
    """Checked real solutions. `status` says whether they are all, and `proof` what that rests on."""

    status: SystemStatus
    proof: Proof | None
    points: Floats
    variables: tuple[Any, ...]
    solutions: list[Assignment] = field(repr=False)
    certificate: RootCount | Certificate | None
    message: str

    @property
    def certified(self) -> bool:
        return self.proof is Proof.VERIFIED


@one_blas_thread()
def solve_system(
    equations: Any,
    constraints: Any = (),
    *,
    variables: Any = None,
    max_order: int | None = None,
    time_limit: float | None = None,
) -> SystemSolution:
    """All real solutions of polynomial equations, if they are finitely many.

    Args:
        equations: Relations, as for `minimize`. An expression with no relation is set equal to 0.
        constraints: Further relations, such as inequalities, or `psd(matrix)`.
        variables: The columns of the result's points. By default they are sorted by name.
        max_order: The highest order for the moment method, where exact elimination does not apply.
        time_limit: Seconds after which the solutions found so far are returned.
    """
    settings = Settings.checked(None, max_order, 1e-6, None, None, "auto", time_limit)
    problem = read_problem(
        0, [_as_relations(equations), () if constraints is None else constraints], variables
    )
    if not problem.count:
        raise InputError("the system has no variable: give equations in SymPy symbols, or as strings")
    effort = Effort(_EXACT_EFFORT)
    if time_limit is not None:
        effort = Effort(math.inf, time.monotonic() + _EXACT_SHARE * time_limit)
    reduced, reason = problem, "The equations have infinitely many complex solutions."
    try:
        if (count := count_roots(problem, effort)) is not None:
            return _from_count(problem, count, settings)
        if splits := find_splits(problem, settings):
            reduced = split(problem, splits)
            if (count := count_roots(reduced, effort)) is not None:
                return _from_count(problem, replace(count, problem=problem, splits=splits), settings)
    except OutOfEffortError:
        reason = "Exact elimination was given up: a longer time_limit may allow it."
    return _numerically(problem, reduced, settings, reason)


def _as_relations(value: Any) -> Any:
    if isinstance(value, str):
        return value if set(value) & set("=<>≤≥⩽⩾") else f"{value} == 0"
    if isinstance(value, sympy.MatrixBase | np.ndarray):
        return _as_relations(value.tolist())
    if isinstance(value, sympy.Poly):
        value = value.as_expr()
    if isinstance(value, sympy.MatrixExpr):
        return _as_relations(value.as_explicit())
    if isinstance(value, sympy.Expr) or (isinstance(value, int | float) and not isinstance(value, bool)):
        return sympy.Eq(value, 0, evaluate=False)
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    return (
        [_as_relations(item) for item in value]
        if isinstance(value, Iterable) and not isinstance(value, dict | bytes)
        else value
    )


def _from_count(problem: Problem, count: RootCount, settings: Settings) -> SystemSolution:
    """Unless the count is an effect of rounding in the coefficients."""
    if looks_rounded(problem.equalities):
        reduced = split(problem, count.splits)
        points = merged(reduced, list(count.points))
        if lost := lost_solutions(reduced, points, settings):
            reason = "Rounding the coefficients removes solutions, so exact elimination does not apply."
            return _numerically(problem, reduced, settings, reason, [*points, *lost])
        if len(points) < len(count.points):
            message = (
                f"Exact elimination finds {len(count.points)} real solutions. Those that differ only by "
                "the rounding of the coefficients were merged, as one multiple root."
            )
            return _result(problem, SystemStatus.COMPLETE, Proof.NUMERICAL, points, message, count)
    return _as_counted(problem, count, settings)


def _as_counted(problem: Problem, count: RootCount, settings: Settings) -> SystemSolution:
    message = (
        f"By exact elimination the equations have {count.complex_solutions} distinct complex solutions, "
        f"of which {count.real_solutions} are real"
    )
    message += (
        "."
        if len(count.points) == count.real_solutions
        else f" and {len(count.points)} meet every constraint."
    )
    if count.splits:
        message += " Sums of squares among the equations were first replaced by what is squared."
    elif len(count.equations) < sum(map(bool, problem.equalities)):
        message += (
            f" That counts {len(count.equations)} of the equations; the others hold to within rounding."
        )
    if looks_rounded(problem.polynomials):
        message += (
            " Floats and rounded irrationals were taken as exact, so a multiple root may have vanished."
        )
    if len(count.points):
        return _result(problem, SystemStatus.COMPLETE, Proof.VERIFIED, list(count.points), message, count)
    # An identity is the better certificate, since checking it does not repeat the derivation.
    order, certificate = max(p.degree + 1 for p in problem.polynomials) // 2 + 1, None
    if basis_size(problem.count, order) <= _CHEAP_BASIS:
        certificate = _minimised(problem, replace(settings, max_order=order))[0]
    return _result(problem, SystemStatus.INFEASIBLE, Proof.VERIFIED, [], message, certificate or count)


def _numerically(
    problem: Problem, reduced: Problem, settings: Settings, reason: str, known: Sequence[Floats] = ()
) -> SystemSolution:
    """`reduced` has the same real solutions, and is better conditioned."""
    finder = Finder(reduced, settings)
    finder.adopt(list(known))
    finder.explore(*_FIRST_STARTS)
    certificate, points = (None, []) if finder.points else _minimised(problem, settings)
    finder.adopt(points)
    if certificate is not None:
        message = "No real solution: the certificate writes −1 as a sum that the system makes non-negative."
        return _result(problem, SystemStatus.INFEASIBLE, Proof.VERIFIED, [], message, certificate)
    if (infinite := _infinite(reduced, finder, finder.points)) is not None:
        return infinite
    tested = len(finder.points)
    for starts, radius in _LATER_STARTS:
        finder.explore(starts, radius)
    if (infinite := _infinite(reduced, finder, finder.points[tested:])) is not None:
        return infinite
    finder.reframe()
    if (order := finder.rank_test()) is not None and finder.points:
        message = (
            f"{reason} The moment matrix of order {order} is flat, with one atom for each solution. "
            "That is a numerical test, which can miss a solution that is very far or very near another."
        )
        return _result(problem, SystemStatus.COMPLETE, Proof.NUMERICAL, finder.points, message)
    cause = "No rank test passed" if settings.solver.remaining > 0 else "The time limit was reached"
    message = f"{reason} {cause}, so there may be other solutions than those listed."
    return _result(problem, SystemStatus.UNKNOWN, None, finder.points, message)


def _minimised(problem: Problem, settings: Settings) -> tuple[Certificate | None, list[Floats]]:
    """`minimize` may prove that there is no point, or find some."""
    if settings.solver.remaining <= 0:
        return None, []
    try:
        solution = Climb(Posed(problem), settings).run()
    except TooLargeError:
        return None, []
    certificate = solution.certificate
    if solution.status is Status.INFEASIBLE and isinstance(certificate, Certificate):
        return certificate, []
    return None, list(solution.points)


def _infinite(problem: Problem, finder: Finder, points: list[Floats]) -> SystemSolution | None:
    message = "There are infinitely many real solutions, of which these are samples: "
    if any(lies_on_a_continuum(problem, x, finder.scales) for x in points[:_POINTS_TESTED]):
        message += "near one of them, a solution is proved to exist for every value of a free variable."
        return _result(problem, SystemStatus.INFINITE, Proof.VERIFIED, finder.points, message)
    if any(map(finder.walks_from, points[:_POINTS_TESTED])):
        message += "so it seems, since from one of them a path of solutions could be followed."
        return _result(problem, SystemStatus.INFINITE, Proof.NUMERICAL, finder.points, message)
    return None


def _result(
    problem: Problem,
    status: SystemStatus,
    proof: Proof | None,
    points: list[Floats],
    message: str,
    certificate: RootCount | Certificate | None = None,
) -> SystemSolution:
    rows = sorted(point.tolist() for point in points)
    solutions = [Assignment(zip(problem.symbols, row, strict=True)) for row in rows]
    table = np.array(rows, float).reshape(len(rows), problem.count)
    return SystemSolution(status, proof, table, problem.symbols, solutions, certificate, message)
