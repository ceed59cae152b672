"""The loop of `minimize`: presolve, find points, and bound nodes until the gap closes or a limit is met."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from moments.model.problem import Problem
from moments.presolve.basis_choice import for_problem
from moments.presolve.reformulation import Reformulation
from moments.presolve.scaling import first_frame, plain_frame
from moments.primal.incumbent import Incumbent
from moments.primal.local_problem import LocalProblem
from moments.solve import points, progress, tuning
from moments.solve.bound import Node, NodeResult, bound
from moments.solve.branch import Branching, set_up_work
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
        super().__init__("the best result so far is in .solution")
        self.solution = solution


def solve(problem: Problem, settings: Settings, start: Floats | None = None) -> Solution:
    """Within the time limit that the caller has set with `deadline.within`."""
    run = _Run(problem, settings, start)
    try:
        run.to_the_end()
    except deadline.OutOfTimeError:
        run.state = replace(run.state, advice=OUT_OF_TIME)
    except KeyboardInterrupt:
        with deadline.within(0):
            raise Interrupted(solution(replace(run.known, advice="The solve was interrupted."))) from None
    finally:
        run.tree.close()
    return solution(with_interval_bound(run.known) if settings.order is None else run.known)


class _Run:
    """`state` is what the hierarchy knows. The tree keeps its own."""

    def __init__(self, problem: Problem, settings: Settings, start: Floats | None) -> None:
        self.problem, self.settings, self.start = problem, settings, start
        self.state = State(Reformulation.of(problem), Incumbent(settings.tolerance))
        self.tree, self.watch = Branching(self.state.root, settings, start), progress.Progress()

    @property
    def known(self) -> State:
        return self.tree.joined(self.state)

    def to_the_end(self) -> None:
        try:
            self._take_turns()
        except LimitError as error:
            if self.settings.order is not None:
                raise
            self.state = replace(self.state, advice=f"No relaxation could be built: {error}.")
        self._branch_before(math.inf)

    def _take_turns(self) -> None:
        root = self._root_with_ratios() if self.problem.ratios else None
        work = set_up_work(self.problem)
        if self.tree.leads and self._branch_before(work):
            return
        root = root or presolve(self.problem, self.settings, bound_subproblem)
        start = self.start if self.tree.best_point is None else self.tree.best_point
        work *= self.tree.leads
        for step in _hierarchy(_at_the_root(root, self.settings), self.settings, start, self.watch):
            if isinstance(step, State):
                self.state = step
            elif self._branch_before(work := work + tuning.SOLVE + tuning.SOLVES * step.predicted_seconds):
                return

    def _root_with_ratios(self) -> Reformulation:
        """The tree too needs the denominators' signs."""
        try:
            root = presolve(self.problem, self.settings, bound_subproblem)
        except deadline.OutOfTimeError:  # a sign is still unknown, so there can only be points
            self.state = points.first_points(_at_the_root(self.state.root, self.settings), self.start)
            raise
        self.tree = Branching(root, self.settings, self.start)
        if self.tree.leads:  # the report needs a frame, to tell whether a point is near a pole
            self.state = _at_the_root(root, self.settings)
        return root

    def _branch_before(self, hierarchy_work: float) -> bool:
        """Give the tree its turn. True if nothing is then left for the hierarchy to do."""
        if self.state.is_decided or (self.problem.ratios and self.state.frame is None):
            return False
        while self.tree.is_due(hierarchy_work, not self.state.history) and not self.known.is_decided:
            self.tree.advance(self.state)
            self.watch.branched(self.known)
        return self.tree.search is not None and (self.known.is_decided or deadline.expired())


def bound_subproblem(problem: Problem, settings: Settings) -> State:
    """For a problem whose proof will stand inside another's, so it is neither reformulated nor made stationary."""
    root, nested = _at_the_root(Reformulation.of(problem), settings), replace(settings, is_nested=True)
    *_, state = _hierarchy(root, nested, None, progress.Progress())
    assert isinstance(state, State)
    return state


def best_proof(problem: Problem, settings: Settings) -> DualBound | None:
    return bound_subproblem(problem, settings).bound


def _at_the_root(root: Reformulation, settings: Settings) -> State:
    plain = plain_frame(root.problem, textbook=settings.order is not None, kept=len(root.coordinates))
    frame = for_problem(first_frame(plain), settings.basis, settings.order)
    try:
        local = LocalProblem(frame)
    except LimitError:  # shifting a term in many variables fills it in
        local = LocalProblem(frame := plain)
    return State(root, Incumbent(settings.tolerance), frame, local)


def _hierarchy(
    state: State, settings: Settings, start: Floats | None, watch: progress.Progress
) -> Iterator[State | Node]:
    """Each state knows at least as much as the one before it. A node is yielded before it is bounded."""
    yield (state := points.first_points(state, start))
    policy = Policy(state, settings)
    if state.incumbent.runaways:
        yield (state := points.with_ray(state))
    if not state.curve:
        yield (state := with_plain_bounds(points.recentred(state, exploring=True)))
    result: NodeResult | None = None
    while (node := policy.next_node(state, result)) is not None:
        yield node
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
