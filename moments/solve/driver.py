"""The loop of `minimize`: presolve, find points, and bound nodes until the gap closes or a limit is met."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from moments.model.problem import Problem
from moments.presolve.basis_choice import for_problem
from moments.presolve.reformulation import Reformulation
from moments.presolve.scaling import first_frame, plain_frame
from moments.primal.incumbent import Incumbent
from moments.primal.local_problem import LocalProblem
from moments.solve import points, progress, tuning
from moments.solve.bound import NodeResult, bound
from moments.solve.orders import OUT_OF_TIME
from moments.solve.policy import Policy
from moments.solve.report import solution
from moments.solve.result import Solution
from moments.solve.root import presolve, with_interval_bound, with_plain_bounds
from moments.solve.settings import Settings
from moments.solve.state import DualBound, State
from moments.support import deadline
from moments.support.arrays import Floats
from moments.support.errors import LimitError


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with the best result so far."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution


def solve(problem: Problem, settings: Settings, start: Floats | None = None) -> Solution:
    """Within the time limit that the caller has set with `deadline.within`."""
    state = State(Reformulation.of(problem), Incumbent(settings.tolerance))
    try:
        for state in _pipeline(problem, settings, start):  # noqa: B007 - the last one is the answer
            pass
    except deadline.OutOfTimeError:
        state = replace(state, advice=OUT_OF_TIME)
    except LimitError as error:
        if settings.order is not None:
            raise
        state = replace(state, advice=f"No relaxation could be built: {error}.")
    except KeyboardInterrupt:
        with deadline.within(0):
            raise Interrupted(solution(replace(state, advice="The solve was interrupted."))) from None
    return solution(with_interval_bound(state) if settings.order is None else state)


def bound_subproblem(problem: Problem, settings: Settings) -> State:
    """For a problem whose proof will stand inside another's, so it is neither reformulated nor made stationary."""
    *_, state = _hierarchy(
        _at_the_root(Reformulation.of(problem), settings), replace(settings, is_nested=True), None
    )
    return state


def best_proof(problem: Problem, settings: Settings) -> DualBound | None:
    return bound_subproblem(problem, settings).bound


def _pipeline(problem: Problem, settings: Settings, start: Floats | None) -> Iterator[State]:
    """Each state knows at least as much as the one before it."""
    try:
        root = presolve(problem, settings, bound_subproblem)
    except deadline.OutOfTimeError:  # a denominator's sign is still unknown, so there can only be points
        yield points.first_points(_at_the_root(Reformulation.of(problem), settings), start)
        raise
    yield from _hierarchy(_at_the_root(root, settings), settings, start)


def _at_the_root(root: Reformulation, settings: Settings) -> State:
    plain = plain_frame(root.problem, textbook=settings.order is not None, kept=len(root.coordinates))
    frame = for_problem(first_frame(plain), settings.basis, settings.order)
    try:
        local = LocalProblem(frame)
    except LimitError:  # shifting a term in many variables fills it in
        local = LocalProblem(frame := plain)
    return State(root, Incumbent(settings.tolerance), frame, local)


def _hierarchy(state: State, settings: Settings, start: Floats | None) -> Iterator[State]:
    watch = progress.Progress()
    yield (state := points.first_points(state, start))
    policy = Policy(state, settings)
    if state.incumbent.runaways:
        yield (state := points.with_ray(state))
    if not state.curve:
        yield (state := with_plain_bounds(points.recentred(state, exploring=True)))
    result: NodeResult | None = None
    while (node := policy.next_node(state, result)) is not None:
        watch.starting(node)
        result = bound(node, state.incumbent, settings, state.lower)
        yield (state := _after(state, result))
        watch.finished(state)
        if (
            len(state.history) == 1
            and state.lower < float("inf")
            and not (state.is_closed and state.has_all_minimizers)
        ):
            yield (state := points.with_ray(points.more_points(state)))
        if not state.is_decided and len(state.history) <= 2 * tuning.MOST_FRAME_MOVES:
            yield (state := points.recentred(state))
    yield replace(state, advice=policy.advice)


def _after(state: State, result: NodeResult) -> State:
    state = state.with_incumbent(result.incumbent)
    for found in result.bounds:
        state = state.with_bound(found)
    atoms = result.extraction.atoms if result.is_tight and result.extraction else None
    history = (*state.history, *filter(None, [result.attempt]))
    return replace(
        state, atoms=atoms or state.atoms, moments=result.moments or state.moments, history=history
    )
