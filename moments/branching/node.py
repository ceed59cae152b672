"""The work at one node: tighten its box, bound it, look for points, and split it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from moments.branching.conic import ConicSolver
from moments.branching.duality import DualBound
from moments.branching.incumbent import Incumbent
from moments.branching.linear import LinearSolver
from moments.branching.proof import ROOT
from moments.branching.propagation import Propagator
from moments.branching.records import Bound, Pricing, Record, Tightening
from moments.branching.relaxation import Relaxation, Solved
from moments.branching.rows import Rows
from moments.branching.splitting import Choice, Splitter
from moments.presolve.limits import LARGEST_END
from moments.support import deadline
from moments.support.arrays import EPSILON, Floats

_ROOT_PROPAGATIONS, _PROPAGATIONS = 40, 4
_MOST_ROUNDS = 60
_PATIENCE = 3  # rounds that gain nothing, as on a degenerate face, that the first relaxation may have
_ROOT_GAIN, _GAIN = 0.02, 0.15  # the part of the gap that a round of cuts must close to earn another
_MOST_VISITS, _VISIT_GAIN = 12, 0.1
_MOST_FAILURES = 6
_LONGEST_VISIT = 0.3
_WORTHWHILE = 0.05  # of a width
_MOST_IDLE_CUTS = 30


@dataclass(eq=False)
class Node:
    """An open node. The objective is above `bound` in its box. The rest only saves time."""

    number: int
    ends: Floats
    bound: float = -math.inf
    cuts: Rows | None = None
    start: Any = None
    origin: tuple[int, int, float] | None = None  # the parent's variable, side and move
    visits: int = 0
    value: float = -math.inf  # the solver's word at the parent, or at the last visit

    @property
    def depth(self) -> int:
        return self.number.bit_length() - 1

    def is_below(self, number: int) -> bool:
        """Whether it is that node, or one of its descendants."""
        return self.number >> max(self.number.bit_length() - number.bit_length(), 0) == number


@dataclass(frozen=True, eq=False)
class Outcome:
    """The children, the more promising first; or the node itself, for another visit.

    A node that has none, and a bound below the cutoff, is stuck.
    """

    records: list[Record]
    bound: float
    children: tuple[Node, ...] = ()


class _Closed(Exception):
    """The records show that the node holds no point below the cutoff."""


class Processor:
    def __init__(self, relaxation: Relaxation, incumbent: Incumbent) -> None:
        self.relaxation, self.propagator, self.incumbent = relaxation, Propagator(relaxation.model), incumbent
        self.solver = (ConicSolver if relaxation.cliques else LinearSolver)(relaxation)
        self.splitter, self.columns = Splitter(relaxation), relaxation.columns
        in_model = [t for row in relaxation.model.rows for t in row.polynomial.terms if len(t) == 2]
        self._in_products = np.isin(np.arange(self.columns.count), in_model)
        self._overhead = 0.0
        self._records: list[Record] = []
        self._widest: Floats | None = None

    @property
    def work(self) -> float:
        return self.solver.work + self.propagator.work + self._overhead

    @property
    def total_work(self) -> float:
        return self.work + self.incumbent.work

    def process(self, node: Node) -> Outcome:
        self._node, self._ends, self._records, self._bound = node, node.ends.copy(), [], node.bound
        self._overhead += 6e-4
        try:
            with np.errstate(all="ignore"):
                return self._explored()
        except _Closed:
            self._learn(self.incumbent.cutoff)
            return Outcome(self._records, math.inf)

    def _explored(self) -> Outcome:
        node, incumbent = self._node, self.incumbent
        self._propagate()
        if node.number == ROOT and incumbent.completion.is_box_only and not incumbent.points:
            incumbent.search_from(np.zeros(self.columns.count), self._ends, False, 0.0)
            self._propagate()
        cuts = self.relaxation.first_cuts(self._ends) if node.cuts is None else node.cuts
        solved, start = self._relax(cuts, node.start), None
        if solved is not None and solved.z is not None:
            self._learn(solved.value)
            before, cutoff = self._ends.copy(), incumbent.cutoff
            is_fractional = bool(self.splitter.fractions(solved.z).any())
            if node.number == ROOT or self._widest is None:
                self._widest = before
            is_new = node.number == ROOT and not node.visits
            incumbent.search_from(solved.z, self._widest, is_fractional, math.inf if is_new else self.work)
            self._close_if_cut_off()
            self._price()
            cuts, start = self._active_cuts(solved)
            if self._is_unfinished or self._is_worth_tightening(solved):
                if not self._is_unfinished:
                    self._optimise_ends(solved.z, before)
                if self._is_unfinished or self._shrinkage(before) >= _WORTHWHILE or cutoff > incumbent.cutoff:
                    again = Node(
                        node.number, self._ends, self._bound, cuts, start, None, node.visits + 1, solved.value
                    )
                    return Outcome(self._records, self._bound, (again,))
                self._load(cuts, start)
        choice = self.splitter.choose(solved, self._ends, self.solver, incumbent.cutoff)
        if choice is None:
            return Outcome(self._records, self._bound)
        value = -math.inf if solved is None else solved.value
        return Outcome(
            [*self._records, choice.split], self._bound, self._children(choice, cuts, start, value)
        )

    def _learn(self, value: float) -> None:
        node = self._node
        if node.origin is not None and node.origin[2]:
            variable, side, move = node.origin
            self.splitter.learn(variable, side, (value - node.value) / move)
        node.origin = None

    def _is_worth_tightening(self, solved: Solved) -> bool:
        """At the root, for as long as each visit closes a good part of the gap."""
        node = self._node
        gap = min(self.incumbent.cutoff - node.value, abs(node.value) + 1e-3)
        pays = node.visits < 2 or not solved.value - node.value < _VISIT_GAIN * gap
        return node.number == ROOT and node.visits < _MOST_VISITS and pays

    def _load(self, cuts: Rows, start: Any) -> None:
        relaxation = self.relaxation
        rows = Rows.joined([relaxation.fixed, relaxation.mccormick.refreshed(cuts, self._ends)])
        self.solver.load(rows, self._ends, relaxation.cost, start)

    def _children(self, choice: Choice, cuts: Rows, start: Any, value: float) -> tuple[Node, ...]:
        i, children = choice.split.variable, []
        for side in (0, 1):
            ends = self._ends.copy()
            face, end = choice.split.face_of(side, self.columns.count, self.splitter.whole[i])
            ends[face] = max(ends[face], end)
            origin = (i, side, choice.moves[side])
            children.append(
                Node(2 * self._node.number + side, ends, self._bound, cuts, start, origin, 0, value)
            )
        return tuple(children[::-1] if choice.prefers_upper else children)

    def _propagate(self) -> None:
        rounds = _ROOT_PROPAGATIONS if self._node.number == ROOT else _PROPAGATIONS
        if not self.propagator.tighten(self._ends, self.incumbent.cutoff, self._records, rounds):
            raise _Closed

    def _close_if_cut_off(self) -> None:
        if self._bound >= self.incumbent.cutoff:
            raise _Closed

    def _relax(self, cuts: Rows, start: Any) -> Solved | None:
        """Solve, and add violated rows for as long as they pay."""
        relaxation, solver = self.relaxation, self.solver
        self._load(cuts, start)
        self._proved: DualBound | None = None
        self._is_unfinished, pause = False, solver.work + _LONGEST_VISIT
        previous, solved, is_root = -math.inf, None, self._node.number == ROOT
        patience = _PATIENCE if is_root and solver.is_warm and not self._node.visits else 0
        for number in range(_MOST_ROUNDS):
            if (latest := solver.solve(self.incumbent.cutoff)) is None:
                break
            solved = latest
            if solved.value >= self.incumbent.cutoff or not solver.is_warm:
                self._prove(solved)
            if solved.z is None or deadline.expired() or number == _MOST_ROUNDS - 1:
                break
            gap = min(self.incumbent.cutoff - previous, abs(previous) + 1e-3)
            if not (pays := not solved.value - previous < (_ROOT_GAIN if is_root else _GAIN) * gap):
                pays, patience = patience > 0, patience - 1
            if is_root and solver.is_warm and solver.work > pause and self._node.visits < _MOST_VISITS:
                self._is_unfinished = pays  # the search gets a chance to try something stronger
                break
            if not (found := self._violated(solved, pays)):
                break
            if len(solver.rows) > 2 * (len(relaxation.fixed) + self.columns.size) or not solver.is_warm:
                self._active_cuts(solved)
            solver.add(Rows.joined(found))
            previous = solved.value
        if solved is not None and solver.is_warm:
            self._prove(solved)
        return solved if solved is None or latest is not None else None

    def _violated(self, solved: Solved, pays: bool) -> list[Rows]:
        assert solved.z is not None
        relaxation, z = self.relaxation, solved.z
        self._overhead += 2e-4 + 2e-7 * self.columns.size
        at = z, self._ends, self.solver.scales
        if not pays and (self.splitter.fractions(z).any() or not self.splitter.is_convex_at(solved)):
            return []
        families = relaxation.needed + (relaxation.optional if pays else [])
        return [rows for family in families if (rows := family.violated(*at)) is not None]

    def _prove(self, solved: Solved) -> None:
        proved = self.relaxation.proved(solved, self._ends, self.incumbent.cutoff)
        if solved.z is None and proved.value > 0:
            self._records.append(Bound(math.inf, proved.combination))
            raise _Closed
        if solved.z is not None:
            self._proved = proved
            if proved.value > self._bound:
                if self._records and isinstance(self._records[-1], Bound):
                    self._records.pop()
                self._records.append(Bound(proved.value, proved.combination))
                self._bound = proved.value
                self._close_if_cut_off()

    def _active_cuts(self, solved: Solved) -> tuple[Rows, Any]:
        """Drop the cuts that are slack, unless they are few. The rest pass to the children, with the basis."""
        solver, first = self.solver, len(self.relaxation.fixed)
        idle = solver.is_slack(solved)
        idle[:first] = False
        if solver.is_warm and len(self.columns.left) <= 300:
            idle &= solver.rows.corner < 0
        if solver.is_warm:
            idle[idle.nonzero()[0][-_MOST_IDLE_CUTS:]] = False
        solver.keep(~idle)
        return solver.rows.where(np.arange(len(solver.rows)) >= first), solver.start()

    def _price(self) -> None:
        """A variable cannot leave its face by more than the gap over its reduced cost."""
        proved, cutoff, ends, n = self._proved, self.incumbent.cutoff, self._ends, self.columns.count
        if proved is None or not 0 < (gap := cutoff - proved.value) < math.inf:
            return
        costs = (np.abs(proved.reduced[:n]) - proved.errors[:n]) * (1 - 4 * EPSILON)
        faces = np.arange(n) + n * (proved.reduced[:n] < 0)
        opposites, reach = (faces + n) % (2 * n), gap / costs
        moved = -(ends[faces] + reach) - 8 * EPSILON * (np.abs(ends[faces]) + reach)
        moved = np.where(self.splitter.whole, np.ceil(moved), moved)
        shrinks = -moved - ends[faces] < (1 - 2 * _WORTHWHILE) * (-ends[opposites] - ends[faces])
        found = (
            (costs > 1e-30)
            & shrinks
            & (np.abs(moved) < LARGEST_END)
            & (self._in_products | self.splitter.whole | (ends[opposites] == -np.inf))
        )
        if found.any():
            faces, bound = faces[found], Bound(proved.value, proved.combination)
            self._records.append(Pricing(bound, cutoff, faces, costs[found], ends[faces], moved[found]))
            ends[opposites[found]] = moved[found]

    def _optimise_ends(self, z: Floats, loaded: Floats) -> None:
        """Minimise and maximise each variable of a product over the relaxation of the box `loaded`."""
        relaxation, solver, ends, n = self.relaxation, self.solver, self._ends, self.columns.count
        cutoff = self.incumbent.cutoff
        widths = -ends[:n] - ends[n:]
        wanted = self.splitter.nonconvex & (
            widths > np.where(self.splitter.whole, 1, 1e-6 * solver.scales[:n])
        )
        waiting = np.tile(wanted, 2)
        is_box = (
            self.incumbent.completion.is_box_only and not relaxation.model.definitions
        )  # then no end moves
        if is_box or not (waiting.any() and solver.is_warm):
            return
        if cutoff < math.inf:
            solver.add(relaxation.cutoff_row(cutoff))
        margins = _WORTHWHILE * np.tile(np.where(widths < np.inf, widths, solver.scales[:n]), 2)
        budget, credit = solver.work + _LONGEST_VISIT, _MOST_FAILURES
        while credit and solver.work < budget and not deadline.expired():
            waiting &= np.concatenate([z[:n], -z[:n]]) > ends + margins
            if not waiting.any():
                return
            waiting[face := int(waiting.argmax())] = False
            solver.aim(relaxation.towards(face))
            credit -= 1
            if (solved := solver.solve()) is None:
                continue
            if solved.z is None:
                if (proved := relaxation.proved(solved, loaded, math.inf)).value > 0:
                    self._records.append(Bound(math.inf, proved.combination))
                    raise _Closed
                return
            z = solved.z
            if solved.value > ends[face] + margins[face]:
                proved = relaxation.proved(solved, loaded, math.inf, face)
                if proved.value > ends[face] and abs(proved.value) < LARGEST_END:
                    end = proved.value if abs(proved.value) > 1e-30 else -1e-30
                    self._records.append(Tightening(face, end, proved.combination))
                    ends[face] = math.ceil(end) if self.splitter.whole[face % n] else end
                    credit += 3

    def _shrinkage(self, before: Floats) -> float:
        """The mean loss of width among the variables that matter."""
        n = self.columns.count
        old, new = -before[:n] - before[n:], -self._ends[:n] - self._ends[n:]
        losses = np.where(old == new, 0.0, 1 - new / old)[
            (self._in_products | self.splitter.whole) & (old > 1e-9)
        ]
        return float(losses.mean()) if len(losses) else 0.0
