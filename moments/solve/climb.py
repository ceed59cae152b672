"""Climbing the hierarchy until the problem is decided or a limit is met."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from moments.algebra.rational import ZERO
from moments.presolve.ratios import lifted
from moments.presolve.scaling import first_frame, plain_frame, zoomed
from moments.proof.certificate import denominator_problem
from moments.proof.evidence import Evidence
from moments.proof.squares import written_squares
from moments.relaxation.formulation import Formulation
from moments.relaxation.plan import MAX_BLOCK, Plan, TooLargeError, build_structure
from moments.relaxation.relaxed import Relaxed
from moments.relaxation.system import System
from moments.sdp.conic import predicted_seconds
from moments.solve.attempt import Rung
from moments.solve.escape import find_curve
from moments.solve.framing import Framing
from moments.solve.progress import Progress
from moments.solve.result import Solution
from moments.solve.schedule import Schedule, Stage, Stager, Strengthening
from moments.solve.search import Search
from moments.solve.settings import Settings, Sparsity
from moments.solve.standing import Posed, Standing

_FIRST_STARTS, _LATER_STARTS = 4, 24
_RESOLUTION = 1e-12  # of the objective's largest coefficient
_TERM_SHARE = 0.4  # of the Gram entries, above which a term-sparse stage is skipped
# Seconds, spent or predicted: of all solves when the user set no limit, and of one that only seeks more minimizers.
_EFFORT = 120.0
_EFFORT_FOR_MORE_MINIMIZERS = 0.15
_ORDERS_FOR_MORE_MINIMIZERS, _BLOCK_FOR_MORE_MINIMIZERS = 2, 70
_LIKELY_A_CONTINUUM = 32  # minimizers, with the rank test still failing


class Climb:
    def __init__(self, posed: Posed, settings: Settings) -> None:
        problem = posed.problem if posed.ranges is None else lifted(posed.problem, posed.ranges)
        self._settings, self._progress = settings, Progress()
        signs = tuple(d.known for d in posed.denominators) if problem.ratios else ()
        self._plain = plain_frame(problem, textbook=settings.order is not None)
        frame = first_frame(self._plain)
        self._schedule = Schedule(Stager(frame, self._plain.box, signs), settings)
        self._refuse_if_too_large()
        self._search = Search(frame, settings.tolerance, settings.solver.deadline)
        self._standing = Standing(posed, self._search, settings)
        self._framing = Framing(self._search, self._schedule)
        self._solved: set[object] = set()
        # Each of these is done at most once.
        self._curve_sought = self._searched_widely = self._zoom_tried = self._first_frame_tried = False
        self._at_resolution = False
        self._advice = ""

    def run(self) -> Solution:
        standing = self._standing
        self._find_first_points()
        for stage in () if standing.curve else self._schedule:
            if self._settings.solver.remaining <= 0:
                self._advice = "The time limit was reached."
                break
            self._try(stage)
            if not (standing.history or standing.closed):
                continue
            if not (standing.verified and standing.has_all_minimizers):
                self._search_widely()
            if not standing.verified and not self._curve_sought:
                self._look_for_curve()
            if standing.closed and not standing.curve and self._might_find_more(stage):
                self._schedule.narrow(stage, _ORDERS_FOR_MORE_MINIMIZERS)
            elif standing.decided or self._at_resolution:
                break
        return standing.solution(self._advice or self._advice_at_the_top())

    def _refuse_if_too_large(self) -> None:
        """Before any search. The structure is kept, so building it here costs nothing later."""
        stager = self._schedule.stager
        stage = self._schedule.first
        if max(stager.block_sizes(stage)) > 1000:
            build_structure(*stager.build(stage)[1:])

    def _find_first_points(self) -> None:
        search = self._search
        search.descend_from([np.zeros(self._framing.current.count)])
        if search.local.functions.dense:
            search.explore(_FIRST_STARTS)
        if search.runaways:
            self._look_for_curve()
        while not self._standing.curve and self._framing.follow_best_points():
            search.explore(_FIRST_STARTS)
        self._framing.adopt(self._framing.current)
        formulation = self._schedule.stager.textbook
        if (squares := written_squares(formulation)) is not None:
            evidence = Evidence(formulation, squares)
            if (bound := evidence.supported_bound()) is not None:
                self._standing.offer(bound, evidence, None)

    def _search_widely(self) -> None:
        if self._searched_widely or (self._standing.decided and not self._standing.closed):
            return
        self._searched_widely = True
        if self._search.points and not self._search.local.functions.dense:
            return  # among so many variables, random starts find nothing that the moments do not
        self._search.explore(_LATER_STARTS, 1.0 if self._plain.box.finite else 2.0)
        if not self._plain.box.finite and self._standing.bound == -math.inf:
            self._search.explore(_FIRST_STARTS, 100.0)

    def _look_for_curve(self) -> None:
        search, deadline = self._search, self._settings.solver.deadline
        self._curve_sought = bool(self._standing.history)
        if self._standing.is_bounded or (search.frame.box.finite and not self._standing.problem.ratios):
            return
        for frame in (self._plain, self._framing.current):
            runaways = [frame.to_working(x) for x in search.runaways]
            points = [frame.to_working(point.x) for point in search.points]
            self._standing.curve = find_curve(self._standing.problem, frame, runaways, points, deadline)
            if self._standing.curve or not any(self._framing.current.shift):
                return

    def _might_find_more(self, stage: Stage) -> bool:
        """The gap is closed, but the rank test has not shown that every minimizer is known."""
        if self._standing.has_all_minimizers or len(self._search.points) >= _LIKELY_A_CONTINUUM:
            return False
        return (
            not stage.correlative
            and max(self._schedule.stager.block_sizes(stage)) <= _BLOCK_FOR_MORE_MINIMIZERS
        )

    def _try(self, stage: Stage) -> None:
        standing = self._standing
        rung = self._solve(stage, *self._schedule.stager.build(stage))
        if rung is None or standing.decided:
            return
        if not self._search.points:
            self._search_widely()
        if not self._search.points:
            self._try_infeasibility(stage)
        elif self._framing.follow_best_points():
            self._try(stage)
        elif rung.seemed_tight and not self._zoom_tried:
            self._try_zoomed(stage)
        elif (
            rung.fell_short
            and self._framing.current is not self._framing.first
            and not self._first_frame_tried
        ):
            self._try_first_frame(stage)

    def _try_first_frame(self, stage: Stage) -> None:
        """A frame about the best point can leave the rest of the feasible set too far out for the solver."""
        local, bound, self._first_frame_tried = self._framing.current, self._standing.bound, True
        self._framing.adopt(self._framing.first)
        self._solve(stage, *self._schedule.stager.build(stage))
        if self._standing.bound > bound:
            self._framing.stay()
        else:
            self._framing.adopt(local)

    def _try_zoomed(self, stage: Stage) -> None:
        """The relaxation seems tight, but the tolerance may be below what floats resolve at this scale."""
        standing, best, wide = self._standing, self._search.points[0], self._framing.current
        allowed = self._settings.allowed_gap(best.value)
        if (
            len(self._search.points) == 1
            and best.settled
            and (close := zoomed(wide, best.x, allowed)) is not wide
        ):
            self._zoom_tried = True
            self._framing.adopt(close)
            self._solve(stage, *self._schedule.stager.build(stage))
            self._framing.adopt(wide)
        unit = float(self._search.local.unit)
        if (
            best.settled
            and not standing.closed
            and allowed < self._search.value - standing.bound <= _RESOLUTION * unit
        ):
            self._advice = (
                "The gap is as small as floating point allows at this scale: raise tol to accept it."
            )
            self._at_resolution = True

    def _try_infeasibility(self, stage: Stage) -> None:
        if stage.strengthening not in (Strengthening.NONE, Strengthening.BOX):
            return
        constraints_only = denominator_problem(self._standing.problem, ZERO)
        frame = first_frame(plain_frame(constraints_only))
        formulation, _, plan = Stager(frame, frame.box, ()).build(stage)
        formulation = replace(formulation, feasibility=True)
        self._solve(stage, formulation, System.of(formulation), plan)

    def _solve(self, stage: Stage, formulation: Formulation, system: System, plan: Plan) -> Rung | None:
        """None if the stage repeats an earlier one, or costs too much."""
        standing, started = self._standing, time.perf_counter()
        try:
            relaxed = Relaxed(formulation, system, build_structure(system, plan))
        except TooLargeError as error:
            if not standing.history:
                raise
            self._advice = self._advice or f"Beyond this, {error}."
            self._schedule.abandon(stage)
            return None
        bases = relaxed.structure.bases
        fingerprint = (
            formulation,
            bases.sizes.tobytes(),
            len(relaxed.structure.moments),
            len(bases.equalities),
        )
        if fingerprint in self._solved or self._saves_too_little(stage, relaxed):
            return None
        seconds = predicted_seconds(relaxed.structure.layout, plan.is_entangled)
        optional = standing.history or (standing.verified and self._settings.is_automatic)
        if optional and not self._can_afford(seconds):
            if not standing.closed and seconds < 2:
                self._advice = self._advice or "The time allowed has run out."
            elif not standing.closed:
                cure = (
                    "a longer time_limit" if math.isfinite(self._settings.solver.deadline) else "a time_limit"
                )
                self._advice = (
                    self._advice or f"Order {stage.order} may take {seconds:.0f} s: give {cure} to try it."
                )
            self._schedule.abandon(stage)
            return None
        self._solved.add(fingerprint)
        self._progress.starting(stage, bases.sizes, seconds)
        rung = Rung(relaxed, plan, stage, standing, started)
        standing.history.append(rung.run())
        self._progress.finished(standing.history[-1], standing.problem.sense * self._search.value)
        return rung

    def _saves_too_little(self, stage: Stage, relaxed: Relaxed) -> bool:
        """Term sparsity in a polynomial that has nearly every term only weakens the relaxation."""
        if not stage.term_steps or self._settings.sparsity is not Sparsity.AUTO:
            return False
        sizes = self._schedule.stager.block_sizes(stage)
        whole = sum(count * size * (size + 1) // 2 for size, count in sizes.items())
        return max(sizes) <= MAX_BLOCK and len(relaxed.structure.layout.weights) > _TERM_SHARE * whole

    def _can_afford(self, seconds: float) -> bool:
        settings = self._settings
        if self._standing.closed:
            return seconds <= _EFFORT_FOR_MORE_MINIMIZERS * (1 if self._standing.history else 5)
        if math.isfinite(settings.solver.deadline):
            return seconds <= 4 * settings.solver.remaining
        spent = sum(attempt.time for attempt in self._standing.history)
        return settings.order is not None or settings.max_order is not None or spent + seconds <= _EFFORT

    def _advice_at_the_top(self) -> str:
        if self._settings.solver.remaining <= 0:
            return "The time limit was reached."
        if self._settings.order is not None:
            return "Try a higher order, or leave the order out."
        cure = "a larger tol" if self._plain.box.finite else "bounds on the variables"
        return f"Orders up to {self._schedule.highest} were tried: try a higher max_order, or {cure}."
