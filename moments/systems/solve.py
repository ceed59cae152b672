"""The public function: exact elimination first, and the numerical methods where that does not apply."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np
import sympy

from moments.algebra.rational import ZERO, RationalPolynomial
from moments.model.problem import Problem
from moments.model.reading import read_problem
from moments.model.unknowns import Unknown
from moments.proof.certificate import Certificate, Proof
from moments.relaxation.plan import TooLargeError, basis_size
from moments.solve.driver import solve
from moments.solve.orders import OUT_OF_TIME
from moments.solve.result import Assignment, Status
from moments.solve.settings import Settings
from moments.squares.sets import rounded
from moments.squares.terms import looks_rounded
from moments.support import deadline
from moments.support.arrays import Floats
from moments.support.errors import InputError
from moments.support.results import Result
from moments.support.threads import one_blas_thread
from moments.systems.continuum import lies_on_a_continuum
from moments.systems.exact import RootCount, count_roots, with_integer_values
from moments.systems.groebner import Effort, OutOfEffortError
from moments.systems.numerical import Finder
from moments.systems.radical import find_splits, split
from moments.systems.rounding import lost_solutions, merged

_EXACT_EFFORT = 1e8  # at most some tens of seconds, when the user set no limit
_EXACT_SHARE = 0.6  # of a time limit
_FIRST_STARTS, _LATER_STARTS = (8, 1.5), ((60, 1.5), (20, 10.0), (6, 1e3))  # (starts, radius)
_CHEAP_BASIS = 36
_MOST_TURNS = 100  # of an arc on which every solution is listed
_POINTS_TESTED = 8  # for lying on a continuum


class SystemStatus(StrEnum):
    COMPLETE = "complete"
    INFEASIBLE = "infeasible"
    INFINITE = "infinite"
    UNKNOWN = "unknown"


@dataclass(frozen=True, repr=False, eq=False)
class SystemSolution(Result):
    """Checked solutions. They are proved to be all only if `status` is "complete"."""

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

    Returns:
        The solutions as `points`. They are proved to be all only if the status is "complete".

    Example:
        >>> moments.solve_system(["x^2 + y^2 = 2", "x = y"]).points.tolist()
        [[-1.0, -1.0], [1.0, 1.0]]
    """
    settings = Settings.checked(None, max_order, 1e-6, None, None, "auto", time_limit)
    with deadline.within(settings.time_limit):
        problem = Problem((), ZERO)
        try:
            relations = [_as_relations(equations), () if constraints is None else constraints]
            problem = read_problem(0, relations, variables)
            if not problem.user_symbols:
                raise InputError("the system has no variable: give equations in SymPy symbols, or as strings")
            if problem.constants.keys() <= {definition.variable for definition in problem.definitions}:
                return _solved(problem, settings)
            return _unproved(_solved(_with_digits(problem), settings))
        except deadline.OutOfTimeError:
            return _result(problem, SystemStatus.UNKNOWN, None, [], OUT_OF_TIME)


def _solved(problem: Problem, settings: Settings) -> SystemSolution:
    effort = Effort(_EXACT_EFFORT if settings.time_limit is None else math.inf)
    reduced, count, reason = problem, None, "The equations have infinitely many complex solutions."
    try:
        with deadline.within(settings.time_limit and _EXACT_SHARE * deadline.remaining()):
            count = count_roots(problem, effort)
            if count is None and problem.integers:
                count = count_roots(with_integer_values(problem), effort)
            if count is None and (splits := find_splits(problem, settings)):
                count = count_roots(reduced := split(problem, splits), effort)
                count = count and replace(count, problem=problem, splits=splits)
    except (OutOfEffortError, deadline.OutOfTimeError):
        reason = "Exact elimination was given up: a longer time_limit may allow it."
    return (
        _numerically(problem, reduced, settings, reason)
        if count is None
        else _from_count(problem, count, settings)
    )


def _with_digits(problem: Problem) -> Problem:
    """For a number such as π, which no equation defines."""
    pins = (RationalPolynomial.variable(i) - value for i, value in problem.constants.items())
    digits = rounded(problem)
    return replace(digits, equalities=(*digits.equalities, *pins))


def _unproved(found: SystemSolution) -> SystemSolution:
    message = (
        f"Nothing is proved, since irrational numbers were rounded to 50 digits. For those: {found.message}"
    )
    status = found.status if found.status is SystemStatus.INFINITE else SystemStatus.UNKNOWN
    return replace(
        found, status=status, proof=found.proof and Proof.NUMERICAL, certificate=None, message=message
    )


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
            return _result(problem, SystemStatus.UNKNOWN, Proof.NUMERICAL, points, message, count)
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
    if looks_rounded(p for p in problem.polynomials if set(p.variables) - problem.constants.keys()):
        message += " Floats were taken as exact, so a multiple root may have vanished."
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
            "That suggests that they are all, but it can miss a solution that is very far or very near another."
        )
        return _result(problem, SystemStatus.UNKNOWN, Proof.NUMERICAL, finder.points, message)
    cause = "No rank test passed" if not deadline.expired() else "The time limit was reached"
    message = f"{reason} {cause}, so there may be other solutions than those listed."
    return _result(problem, SystemStatus.UNKNOWN, None, finder.points, message)


def _minimised(problem: Problem, settings: Settings) -> tuple[Certificate | None, list[Floats]]:
    """`minimize` may prove that there is no point, or find some."""
    if deadline.expired():
        return None, []
    try:
        solution = solve(replace(problem, unknowns=None), replace(settings, branch=False))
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
    if not problem.integers and any(map(finder.walks_from, points[:_POINTS_TESTED])):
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
    rows = [turned for point in points for turned in _with_turns(problem, problem.user_point(point.tolist()))]
    rows.sort(key=lambda row: [(value.real, value.imag) for value in row])
    if any(u.kind == "angle" and not _turns(u) <= _MOST_TURNS for u in problem.unknowns or ()):
        message += " Each angle is listed for one turn only."
        bounded = (u for u in problem.unknowns or () if u.kind == "angle" and any(map(math.isfinite, u.arc)))
        if status is SystemStatus.COMPLETE and rows and any(not _turns(u) <= _MOST_TURNS for u in bounded):
            status, proof = SystemStatus.UNKNOWN, None  # the user asked for more turns than are listed
    symbols = problem.user_symbols
    solutions = [Assignment(zip(symbols, row, strict=True)) for row in rows]
    table = np.array(rows).reshape(len(rows), len(symbols))
    return SystemSolution(status, proof, table, symbols, solutions, certificate, message)


def _turns(angle: Unknown) -> float:
    return (angle.arc[1] - angle.arc[0]) * angle.rate / math.tau


def _with_turns(problem: Problem, row: list[Any]) -> list[list[Any]]:
    """With each angle at every place on its arc that has the same sine and cosine."""
    choices = [[value] for value in row]
    for values, unknown in zip(choices, problem.unknowns or (), strict=False):
        if unknown.kind == "angle" and (turns := _turns(unknown)) <= _MOST_TURNS:
            (low, high), reach = unknown.arc, math.ceil(turns) + 1
            others = [values[0] + k * math.tau / unknown.rate for k in range(-reach, reach + 1) if k]
            values += [
                t for t in others if math.isclose(t, min(max(t, low), high), rel_tol=1e-14, abs_tol=1e-14)
            ]
    return list(map(list, itertools.product(*choices)))
