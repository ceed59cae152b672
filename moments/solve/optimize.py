"""The public functions."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import Any

from moments.algebra.rational import ZERO
from moments.model.problem import Problem
from moments.model.reading import read_problem
from moments.presolve.reformulation import Reformulation
from moments.primal.incumbent import Incumbent
from moments.sdp.view import Relaxation
from moments.solve.driver import bound_subproblem, solve
from moments.solve.report import solution
from moments.solve.result import Solution
from moments.solve.root import with_signs
from moments.solve.settings import Settings, checked_order
from moments.solve.state import State
from moments.support import deadline
from moments.support.errors import InputError
from moments.support.parallel import chunk_slices, map_chunks
from moments.support.threads import one_blas_thread

_MOST_PROBLEMS_IN_A_CHUNK, _FEWEST_CHUNKS = 16, 32


def minimize(
    objective: Any,
    constraints: Any = (),
    *,
    variables: Any = None,
    order: int | None = None,
    max_order: int | None = None,
    tol: float = 1e-6,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    sparsity: str = "auto",
    time_limit: float | None = None,
    integers: Any = None,
    bounds: Mapping[Any, Any] | None = None,
    start: Any = None,
    branch: bool | str = "auto",
    executor: Executor | None = None,
    basis: str = "auto",
) -> Solution:
    """The global minimizers of a polynomial or rational objective, with a checked lower bound.

    Args:
        objective: A SymPy expression or a string.
        constraints: SymPy relations, strings such as "x^2 + y^2 <= 1", or `psd(matrix)`.
        variables: The columns of the result's points. By default they are sorted by name.
        order: Solve the textbook relaxation of this order only. By default the order rises.
        max_order: The highest order to try.
        tol: The result is optimal when value − bound ≤ tol·max(1, |value|).
        solver: Any SDP solver that CVXPY has. By default SCS and Clarabel are chosen by size.
        solver_options: Passed to that solver.
        sparsity: "auto" goes from the cheapest relaxation to denser ones. "none", "correlative" or "term".
        time_limit: Seconds after which the best point and bound so far are returned.
        integers: The variables that are whole numbers, besides symbols made with `integer=True`.
        bounds: {variable: (low, high)}, where None or an infinity leaves that side open.
        start: A good point, as a dict or in the order of the variables.
        branch: "auto" branches where that helps, unless an order is given. Or True, or False.
        executor: Any `concurrent.futures` executor, over which subtrees are spread.
        basis: "monomial" or "chebyshev". "auto" takes the second for high degrees in bounded variables.

    Returns:
        The status, the best points, the bound and its certificate.

    Example:
        >>> result = moments.minimize("x + y", ["x^2 + y^2 <= 2"])
        >>> result.certified, result.value
        (True, -2.0)
    """
    settings = Settings.checked(
        order, max_order, tol, solver, solver_options, sparsity, time_limit, branch, executor, basis
    )
    read = partial(read_problem, objective, constraints, variables, integers=integers, bounds=bounds)
    return _read_and_solve(read, 1, settings, start)


def maximize(
    objective: Any,
    constraints: Any = (),
    *,
    variables: Any = None,
    order: int | None = None,
    max_order: int | None = None,
    tol: float = 1e-6,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    sparsity: str = "auto",
    time_limit: float | None = None,
    integers: Any = None,
    bounds: Mapping[Any, Any] | None = None,
    start: Any = None,
    branch: bool | str = "auto",
    executor: Executor | None = None,
    basis: str = "auto",
) -> Solution:
    """The global maximizers, with a checked upper bound. The arguments and the result are those of `minimize`.

    Example:
        >>> moments.maximize("x y", ["x + y = 2"]).value
        1.0
    """
    settings = Settings.checked(
        order, max_order, tol, solver, solver_options, sparsity, time_limit, branch, executor, basis
    )
    read = partial(read_problem, objective, constraints, variables, integers=integers, bounds=bounds)
    return _read_and_solve(read, -1, settings, start)


def _read_and_solve(read: Callable[..., Problem], sense: int, settings: Settings, start: Any) -> Solution:
    """Reading the problem counts towards the time limit."""
    try:
        with deadline.within(settings.time_limit), one_blas_thread():
            problem = read(sense=sense)
            return solve(problem, settings, None if start is None else problem.completed(start))
    except deadline.OutOfTimeError:
        nothing = State(Reformulation.of(Problem((), ZERO, sense=sense)), Incumbent(settings.tolerance))
        return solution(
            replace(nothing, advice="The time limit was reached while the problem was being read.")
        )
    except OverflowError:
        raise InputError("the problem's values are too large for a float (1.8e308): rescale it") from None


def relax(
    objective: Any, constraints: Any = (), *, order: int, variables: Any = None, sense: str = "min"
) -> Relaxation:
    """The textbook moment relaxation of this order, to print, to solve in CVXPY or to export.

    Args:
        objective, constraints, variables: As in `minimize`.
        order: Half the highest degree of the moments.
        sense: "min" or "max".

    Returns:
        Its matrices in SymPy, with `to_cvxpy` and `write_sdpa`.

    Example:
        >>> moments.relax("x", ["x^2 <= 1"], order=1).moment_matrix.tolist()
        [[y_0, y_1], [y_1, y_2]]
    """
    problem = read_problem(objective, constraints, variables, sense=_sign_of(sense))
    signs = with_signs(problem, Settings(), bound_subproblem).denominator_signs
    return Relaxation.of(problem, checked_order(order or 0, "order") or 0, signs)


def _sign_of(sense: Any) -> int:
    if sense not in ("min", "max"):
        raise InputError(f'sense must be "min" or "max", not {sense!r:.40}')
    return 1 if sense == "min" else -1


def minimize_many(
    problems: Iterable[Any], *, executor: Executor | None = None, **options: Any
) -> list[Solution]:
    """`minimize` for each problem, in order, here or in chunks on an executor.

    Args:
        problems: Each an objective, a pair (objective, constraints), or a dict of the arguments of `minimize`,
            in which "sense": "max" asks for a maximum.
        executor: Any `concurrent.futures` executor.
        options: The arguments that all the problems share.

    Returns:
        A result for each problem.

    Example:
        >>> [result.value for result in moments.minimize_many(["x^2 + 1", ("x", ["x >= 2"])])]
        [1.0, 2.0]
    """
    numbered = list(enumerate(problems))
    size = min(_MOST_PROBLEMS_IN_A_CHUNK, 1 + len(numbered) // _FEWEST_CHUNKS)
    chunks = (numbered[part] for part in chunk_slices(len(numbered), size))
    return [
        solution for part in map_chunks(partial(_solve_chunk, options), chunks, executor) for solution in part
    ]


def _solve_chunk(options: Mapping[str, Any], chunk: Sequence[tuple[int, Any]]) -> list[Solution]:
    solutions = []
    for number, problem in chunk:
        try:
            solutions.append(solve_described({**options, **_as_arguments(problem)}))
        except InputError as error:
            raise type(error)(f"problem {number}: {error}") from None
    return solutions


def _as_arguments(problem: Any) -> Mapping[str, Any]:
    if isinstance(problem, tuple | list):
        if len(problem) != 2:
            raise InputError(f"it must be a pair (objective, constraints), and has {len(problem)} items")
        return {"objective": problem[0], "constraints": problem[1]}
    return problem if isinstance(problem, Mapping) else {"objective": problem}


def solve_described(arguments: Mapping[str, Any]) -> Solution:
    """`minimize` or `maximize`, as the item "sense" says, with the other items as arguments."""
    rest = dict(arguments)
    sense = _sign_of(rest.pop("sense", "min"))
    unknown = rest.keys() - {"objective", "constraints", *(minimize.__kwdefaults__ or ())}
    if unknown or "objective" not in rest:
        raise InputError(f"{min(unknown)!r} is no argument of minimize" if unknown else "it has no objective")
    return (minimize if sense == 1 else maximize)(**rest)
