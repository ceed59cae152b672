"""Choosing what to bound next: the schedule's cheapest stage, or the last one again in a better frame."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace

from moments.algebra.rational import ZERO
from moments.presolve.frame import Frame
from moments.presolve.scaling import first_frame, plain_frame, zoomed
from moments.primal.local_problem import LocalProblem
from moments.relaxation.plan import MAX_BLOCK, TooLargeError, build_structure
from moments.relaxation.relaxed import Relaxed
from moments.relaxation.system import System
from moments.sdp.conic import predicted_seconds
from moments.solve import tuning
from moments.solve.bound import Node, NodeResult
from moments.solve.orders import OUT_OF_TIME, reason_to_skip
from moments.solve.points import with_cutoff_box
from moments.solve.root import with_objective
from moments.solve.schedule import Schedule, Stage, Stager, Strengthening
from moments.solve.settings import Settings, Sparsity
from moments.solve.state import State
from moments.support import deadline


class Policy:
    """It remembers only its own choices. Once `next_node` gives None, `advice` says what would go further."""

    def __init__(self, state: State, settings: Settings) -> None:
        assert state.frame is not None
        self._settings, self._first_frame = settings, state.frame
        self._schedule = Schedule(
            Stager(state.frame, state.frame.box, state.root.denominator_signs), settings
        )
        self._stages = iter(self._schedule)
        self._solved: set[object] = set()  # formulations, each with the shape of its relaxation
        self._tried: set[str] = set()  # second tries, each of which is made once
        self._followed: LocalProblem | None = None  # the state's, when the schedule last moved to it
        self._local: LocalProblem | None = None  # that of the schedule's frame
        self._detour: tuple[LocalProblem, float] | None = None  # to the first frame, and the bound before it
        self._stays = self._at_resolution = False
        self._spent, self.advice = 0.0, ""

    def next_node(self, state: State, last: NodeResult | None) -> Node | None:
        if state.curve or (state.is_decided and not self._seeks_minimizers(state, last)):
            return None
        self._follow(state)
        if last is not None and not state.is_decided:
            node = next(filter(None, self._second_tries(state, last)), None)
            if node is not None or self._at_resolution:
                return node
        for stage in self._stages:
            if deadline.expired():
                break
            if (node := self._node(state, stage, self._schedule.stager, self._local)) is not None:
                return node
        self.advice = OUT_OF_TIME if deadline.expired() else self.advice or self._advice_at_the_top()
        return None

    def _seeks_minimizers(self, state: State, last: NodeResult | None) -> bool:
        """The gap is closed, but the rank test has not shown that every minimizer is known."""
        if last is None:  # an identity is still worth having, where intervals showed that there is no point
            return True
        stage = last.node.stage
        if not state.is_closed or state.has_all_minimizers or stage.correlative:
            return False
        self._schedule.narrow(stage, tuning.ORDERS_FOR_MORE_MINIMIZERS)
        is_small = max(self._schedule.stager.block_sizes(stage)) <= tuning.BLOCK_FOR_MORE_MINIMIZERS
        return is_small and len(state.incumbent.points) < tuning.LIKELY_A_CONTINUUM

    def _follow(self, state: State) -> None:
        """Stay in the first frame if a detour to it paid; otherwise go where the best points are."""
        if self._detour is not None and state.lower > self._detour[1]:
            self._local = self._detour[0]
            self._schedule.move_to(self._local.frame)
            self._stays = True
        elif state.local is not None and state.local is not self._followed and not self._stays:
            self._local = self._followed = state.local
            self._schedule.move_to(state.local.frame)
        self._detour = None

    def _second_tries(self, state: State, last: NodeResult) -> Iterator[Node | None]:
        stage, best = last.node.stage, state.incumbent.best
        if best is None or state.frame is None or self._local is None:
            yield self._feasibility_node(state, stage) if last.node.local else None
            return
        yield self._node(state, stage, self._schedule.stager, self._local)  # new only if the frame has moved
        if last.is_tight and best.settled:
            # The tolerance may be below what floats resolve at this scale.
            close = zoomed(state.frame, best.x, state.incumbent.allowed_gap())
            if len(state.incumbent.points) == 1 and close is not state.frame and self._is_new("zoom"):
                yield self._node_in(state, stage, close)
            if best.value - state.lower <= tuning.RESOLUTION * float(self._local.unit):
                self.advice = (
                    "The gap is as small as floating point allows at this scale: raise tol to accept it."
                )
                self._at_resolution = True
        if self._at_resolution:
            return
        if not last.is_exhausted and state.frame is not self._first_frame and self._is_new("first frame"):
            # A frame about the best point can leave the rest of the feasible set too far out for the solver.
            node = self._node_in(state, stage, self._first_frame)
            self._detour = (node.local, state.lower) if node and node.local else None
            yield node

    def _is_new(self, choice: str) -> bool:
        is_new = choice not in self._tried
        self._tried.add(choice)
        return is_new

    def _node_in(self, state: State, stage: Stage, frame: Frame) -> Node | None:
        local = LocalProblem(with_cutoff_box(frame, state.incumbent))
        return self._node(state, stage, Stager(local.frame, frame.box, state.root.denominator_signs), local)

    def _feasibility_node(self, state: State, stage: Stage) -> Node | None:
        if stage.strengthening not in (Strengthening.NONE, Strengthening.BOX):
            return None
        frame = first_frame(plain_frame(with_objective(state.root.problem, ZERO)))
        return self._node(state, stage, Stager(frame, frame.box, ()), None)

    def _node(self, state: State, stage: Stage, stager: Stager, local: LocalProblem | None) -> Node | None:
        """None if the stage repeats an earlier one, or costs too much."""
        if local is not None and state.lower == float("inf"):
            return self._feasibility_node(state, stage)
        started, (formulation, system, plan) = time.perf_counter(), stager.build(stage)
        if local is None:
            formulation = replace(formulation, feasibility=True)
            system = System.of(formulation)
        try:
            relaxed = Relaxed(formulation, system, structure := build_structure(system, plan))
        except TooLargeError as error:
            if self._settings.order is not None and not state.history:
                raise
            self._abandon(stage, f"{'Beyond this, t' if state.history else 'T'}{str(error)[1:]}.")
            return None
        shape = structure.bases.sizes.tobytes(), len(structure.moments), len(structure.bases.equalities)
        if (formulation, shape) in self._solved or self._saves_too_little(stage, stager, relaxed):
            return None
        seconds = predicted_seconds(structure.layout, plan.is_entangled)
        if (reason := self._reason_to_skip(state, stage, seconds)) is not None:
            self._abandon(stage, reason)
            return None
        self._spent += seconds
        self._solved.add((formulation, shape))
        return Node(stage, plan, relaxed, local, time.perf_counter() - started, None if local else 1.0)

    def _abandon(self, stage: Stage, reason: str) -> None:
        self.advice = self.advice or reason
        self._schedule.abandon(stage)

    def _saves_too_little(self, stage: Stage, stager: Stager, relaxed: Relaxed) -> bool:
        """Term sparsity in a polynomial that has nearly every term only weakens the relaxation."""
        if not stage.term_steps or self._settings.sparsity is not Sparsity.AUTO:
            return False
        sizes = stager.block_sizes(stage)
        whole = sum(count * size * (size + 1) // 2 for size, count in sizes.items())
        return max(sizes) <= MAX_BLOCK and len(relaxed.structure.layout.weights) > tuning.TERM_SHARE * whole

    def _reason_to_skip(self, state: State, stage: Stage, seconds: float) -> str | None:
        """None to solve it; "" to skip it with no advice. The first is solved unless the answer is known."""
        if not state.history and not (state.is_decided and self._settings.is_automatic):
            return None
        if state.is_decided:
            return None if seconds <= tuning.EFFORT_FOR_MORE_MINIMIZERS * (1 if state.history else 5) else ""
        seems_solved = state.box_bound is not None and state.incumbent.is_closed_by(state.box_bound.value)
        if seems_solved and self._settings.max_order is None and seconds > tuning.EFFORT_BEYOND_NUMERICAL:
            return f"Order {stage.order} may take {seconds:.0f} s: give a max_order to try it."
        return reason_to_skip(stage.order, seconds, self._spent, self._settings) or None

    def _advice_at_the_top(self) -> str:
        if self._settings.order is not None:
            return "Try a higher order, or leave the order out."
        cure = "a larger tol" if self._first_frame.box.finite else "bounds on the variables"
        return f"Orders up to {self._schedule.highest} were tried: try a higher max_order, or {cure}."
