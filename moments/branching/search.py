"""Branch and bound, in slices of work that can be resumed.

Linear relaxations are cheap and semidefinite ones strong, and which wins cannot be told from a problem's form. So
a linear tree grows first. Once it has cost as much as a semidefinite root would, a second tree starts there, and
from then on the one with the better bound gets most of the work, and its nodes may be strengthened further.
"""

from __future__ import annotations

import math
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from moments.branching.conic import cliques_of, root_work
from moments.branching.incumbent import Incumbent
from moments.branching.node import Node, Processor
from moments.branching.proof import ROOT, TreeProof, bound_above
from moments.branching.relaxation import Relaxation
from moments.branching.strengthening import Builder, Strengthener
from moments.branching.tree import MOST_BYTES, Tree
from moments.branching.workers import Workers
from moments.model.problem import Problem
from moments.presolve.lowering import lowered
from moments.presolve.substitution import substitute_objective
from moments.support import deadline

_SLICE = 0.05
_LINEAR_ALONE = 0.25  # the work before a second tree is considered
_TRAILING_SHARE, _LEAD = 0.1, 0.5
_ROOT_SHARE = 0.6  # of a trailing tree whose root is still improving, and so cannot be judged yet
_SERIAL_WORK, _FEWEST_SPREAD_NODES = 0.5, 6


@dataclass(eq=False)
class _Contender:
    tree: Tree
    processor: Processor
    work: float = 0.0

    def grow(self, work: float) -> None:
        before = self.processor.total_work
        self.tree.grow(self.processor, work)
        self.work += self.processor.total_work - before


class Search:
    """Minimises a problem without ratios. Work is counted in estimated seconds, and never read from a clock."""

    def __init__(
        self,
        problem: Problem,
        tolerance: float,
        executor: Executor | None = None,
        stronger: Builder | None = None,
    ) -> None:
        self.problem, self._substitution = problem, substitute_objective(problem)
        self._model = model = lowered(self._substitution.problem)
        self.incumbent = Incumbent(problem, self._substitution, model, tolerance)
        self._contenders = [self._contender([])]
        self._cliques: list[tuple[int, ...]] | None = None
        self._workers = None if executor is None else Workers(executor)
        self._strengthener = Strengthener(model, stronger or (lambda _: None))

    @property
    def bound(self) -> float:
        """What `proof` proves: infinity if no point is feasible."""
        return bound_above(self._model, min(self._leader.tree.bound, self.incumbent.cutoff))

    @property
    def nodes(self) -> int:
        return sum(len(contender.tree.log) for contender in self._contenders)

    @property
    def work(self) -> float:
        return self._tree_work + self._strengthener.work

    @property
    def _tree_work(self) -> float:
        return sum(contender.work for contender in self._contenders) + (
            self._workers.work if self._workers else 0
        )

    @property
    def is_settled(self) -> bool:
        return self._leader.tree.bound >= self.incumbent.cutoff

    @property
    def can_continue(self) -> bool:
        return not self.is_settled and bool(self._growing or (self._workers and self._workers.is_busy))

    def proof(self) -> TreeProof:
        return TreeProof(self._model, self._substitution.links, self._leader.tree.log, self.bound == math.inf)

    def run(self, work: float = math.inf) -> None:
        """Until the search ends, the time is up, or about so much more work is done."""
        limit = self.work + work
        while self.can_continue and self.work < limit and not deadline.expired():
            self._advance()
            if deadline.expired():
                return
            self._consider_second_tree()
            self._strengthener.take_turn(self._leader.tree, self._tree_work, self.incumbent.cutoff)

    def close(self) -> None:
        if self._workers is not None:
            self._workers.recall()

    def advice(self) -> str:
        """What stands in the way, other than time; or nothing."""
        tree, count = self._leader.tree, self.problem.count
        if tree.is_full:
            return f"The tree outgrew {MOST_BYTES / 2**20:.0f} MB: use a larger tol, or tighter bounds."
        if (weakest := tree.weakest) is not None and (weakest.bound == -math.inf or tree.stuck):
            unbounded = weakest.ends.reshape(2, -1)[:, :count].min(axis=0) == -np.inf
            unbounded[[link.variable for link in self._substitution.links]] = False
            if len(names := [self.problem.names[i] for i in unbounded.nonzero()[0]]) and tree.log:
                return (
                    f"Finite bounds on {', '.join(names[:5])}{' and others' * (len(names) > 5)} would help."
                )
        return "Some boxes are too small to split: use a larger tol, or rescale." if tree.stuck else ""

    @property
    def _leader(self) -> _Contender:
        return max(self._contenders, key=lambda contender: contender.tree.bound)

    @property
    def _growing(self) -> list[_Contender]:
        return [contender for contender in self._contenders if contender.tree.can_grow(self.incumbent.cutoff)]

    def _contender(self, cliques: list[tuple[int, ...]]) -> _Contender:
        processor = Processor(Relaxation(self._model, cliques), self.incumbent)
        return _Contender(Tree([Node(ROOT, self._model.ends)]), processor)

    def _advance(self) -> None:
        workers, growing = self._workers, self._growing
        if growing:
            best = self._most_promising(growing)
            behind = min(growing, key=lambda contender: contender.work)
            share = _ROOT_SHARE if len(behind.tree.log) == len(behind.tree) == 1 else _TRAILING_SHARE
            chosen = behind if behind.work < share * best.work or not behind.tree.log else best
            is_wide = len(chosen.tree) >= _FEWEST_SPREAD_NODES and chosen.work > _SERIAL_WORK
            if not (workers and workers.is_usable and (is_wide or workers.is_busy) and chosen.tree.log):
                return chosen.grow(_SLICE)
            workers.feed(chosen.tree, chosen.processor)
        if workers is not None:
            workers.collect()

    def _most_promising(self, growing: list[_Contender]) -> _Contender:
        """The semidefinite tree's nodes cost far more, so it must have well under the linear tree's gap."""
        linear, other = growing[0], growing[-1]
        goal = min(self.incumbent.cutoff, other.tree.bound + (abs(other.tree.bound) + 1) / 4)
        return other if goal - other.tree.bound < _LEAD * (goal - linear.tree.bound) else linear

    def _consider_second_tree(self) -> None:
        if len(self._contenders) > 1 or self.is_settled or (self.work < _LINEAR_ALONE and self._growing):
            return
        if self._cliques is None:
            self._cliques = cliques_of(self._model)
        if self._cliques and (self.work >= root_work(self._cliques) or not self._growing):
            self._contenders.append(self._contender(self._cliques))
