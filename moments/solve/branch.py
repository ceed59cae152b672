"""When to branch. The tree and the hierarchy take turns, by counted work, so a solve always takes the same path.

The hierarchy leads on a small continuous problem: it lists the minimizers, and its proof is one identity.
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import TYPE_CHECKING

from moments.model.problem import Problem
from moments.presolve.reformulation import Reformulation
from moments.primal.feasibility import Point
from moments.solve import tuning
from moments.solve.orders import OUT_OF_TIME
from moments.solve.second_order import SecondOrder
from moments.solve.settings import Settings
from moments.solve.state import DualBound, State
from moments.support import deadline
from moments.support.arrays import Floats

if TYPE_CHECKING:
    from moments.branching.search import Search


def tree_leads(problem: Problem, settings: Settings) -> bool:
    if settings.order or settings.max_order or not settings.is_automatic:
        return False
    if settings.branch is not None:
        return settings.branch
    if problem.integers:
        return True
    if problem.ratios or problem.matrices or not problem.constrained or problem.objective.degree > 2:
        return False
    if _is_objective_a_name(problem):
        return problem.count > tuning.MOST_VARIABLES_IF_NAMED
    # Linear programs gain from linear inequalities. On spheres and ±1 variables the hierarchy is far stronger.
    limited = {index for g in problem.inequalities if g.degree == 1 for index in g.variables}
    return problem.count > tuning.MOST_VARIABLES_IF_BOXED and 2 * len(limited) >= problem.count


def set_up_work(problem: Problem) -> float:
    """What the hierarchy needs before its first solve, and the tree for its first node."""
    return tuning.SET_UP + tuning.SET_UP_FOR_A_TERM * sum(map(len, problem.polynomials))


def _suits_the_hierarchy(problem: Problem) -> bool:
    """The tree has order 1 itself, so on a quadratic problem the hierarchy adds only what order 2 can afford."""
    is_small = problem.count <= tuning.MOST_VARIABLES_FOR_ORDER_2
    return not problem.integers and (is_small or max(p.degree for p in problem.polynomials) > 2)


def _is_objective_a_name(problem: Problem) -> bool:
    """As modelling systems write it: one variable, which is in no product. The hierarchy gains little from that."""
    if len(variables := problem.objective.variables) != 1:
        return False
    return not any(variables[0] in term for p in problem.polynomials for term in p.terms if len(term) > 1)


class Branching:
    """A tree on `root`, which is built when it is first given work. `advice` says why it stopped."""

    def __init__(self, root: Reformulation, settings: Settings, start: Floats | None) -> None:
        self._root, self._settings, self._start = root, settings, start
        self.leads = tree_leads(root.original, settings)
        self._share = tuning.TREE_SHARE if _suits_the_hierarchy(root.original) else tuning.LARGE_TREE_SHARE
        self.search: Search | None = None
        self.has_stopped, self.advice = settings.branch is False, ""
        self._review = tuning.FIRST_REVIEW, math.inf  # the work at which the gap must have shrunk from this

    @property
    def best_point(self) -> Floats | None:
        """Unless the objective may be unbounded, and the point on its way out."""
        search = self.search
        return (
            search.incumbent.points[-1].x
            if search and search.incumbent.points and search.bound > -math.inf
            else None
        )

    def is_due(self, hierarchy_work: float, is_first: bool) -> bool:
        """Whether the tree goes before a relaxation, after which the hierarchy would have cost so much."""
        if self.has_stopped or deadline.expired():
            return False
        work = self.search.work if self.search else 0.0
        if hierarchy_work == math.inf:
            return True
        if not self.leads:
            # The first relaxation settles most problems, so it waits only for a small tree, and only if it is dear.
            fits = hierarchy_work < min(deadline.remaining(), tuning.EFFORT)
            if is_first and (fits or set_up_work(self._root.original) > tuning.HIERARCHY_ALONE):
                return False
            allowed = max(tuning.HIERARCHY_ALONE, tuning.TRAILING_TREE_SHARE * hierarchy_work)
            return self._settings.is_automatic and hierarchy_work > tuning.HIERARCHY_ALONE and work < allowed
        if self.search is not None and self.search.bound == -math.inf:
            return work < hierarchy_work
        return bool(self._settings.branch) or work < self._share * hierarchy_work

    def advance(self, state: State) -> None:
        """One slice of work, with the best point of the state as a cutoff."""
        best = state.incumbent.best
        if (
            not self._settings.branch
            and best
            and best.value - state.lower <= tuning.TREE_RESOLUTION * max(1.0, abs(best.value))
        ):
            self.has_stopped = True
            return
        search = self.search or self._started()
        search.incumbent.offer(best and replace(best, x=self._root.extended(best.x)))
        search.run(tuning.TREE_SLICE)
        self.advice = self._reason_to_stop(search) if search.can_continue else search.advice()
        self.has_stopped = bool(self.advice) or not search.can_continue

    def close(self) -> None:
        if self.search is not None:
            self.search.close()

    def joined(self, state: State) -> State:
        """The hierarchy's state with what the tree knows."""
        if (search := self.search) is None or state.is_decided:
            return state
        for point in search.incumbent.points[-1:]:
            if point.value < state.incumbent.value:
                own: Point = replace(point, x=state.root.extended(point.x))
                state = state.with_incumbent(replace(state.incumbent, points=(own,)))
        if search.bound > state.lower:
            state = state.with_bound(DualBound(search.bound, search.proof(), root=self._root))
        advice = f"{OUT_OF_TIME} {search.advice()}".strip() if deadline.expired() else self.advice
        local = None if self.leads and not self._root.original.ratios else state.local
        return replace(state, nodes=max(search.nodes, 1), advice=advice or state.advice, local=local)

    def _started(self) -> Search:
        from moments.branching.search import Search

        self._root = self._root.without_ratios()
        settings = self._settings
        stronger = functools.partial(SecondOrder.built, settings=settings)
        self.search = Search(self._root.problem, settings.tolerance, settings.executor, stronger)
        if self._start is not None:
            self.search.incumbent.start_at(self._root.extended(self._start))
        return self.search

    def _reason_to_stop(self, search: Search) -> str:
        if search.bound == -math.inf and search.work > tuning.EFFORT_WITHOUT_BOUND[self.leads]:
            return search.advice() or "Branching found no finite bound."
        if self._settings.branch or math.isfinite(deadline.remaining()) or search.work < self._review[0]:
            return ""
        gap = search.incumbent.value - search.bound
        if search.work > tuning.EFFORT or math.inf > gap > tuning.STALLED * self._review[1]:
            return "Branching was closing the gap too slowly: give a time_limit, or branch=True, to go on."
        self._review = 2 * search.work, gap
        return ""
