"""The orders of a problem in measures: a bound from each, and atoms that may meet it."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from moments.algebra.rational import ONE, ZERO, rounded_down
from moments.measures.atoms import Atoms, atomic_measures, candidates
from moments.measures.dual import Bound, Dual, Floor, templates
from moments.measures.linear import LinearProblem
from moments.measures.measure import MeasureProblem
from moments.measures.result import Moments, atomic_integral
from moments.measures.scaling import (
    Spread,
    box_about,
    closer_spreads,
    distant_spreads,
    measure_frame,
    stated_spreads,
)
from moments.relaxation.cliques import correlative_cliques
from moments.relaxation.plan import TooLargeError, basis_size
from moments.relaxation.program import Identity
from moments.relaxation.system import System
from moments.sdp.conic import Outcome, clarabel_seconds, predicted_seconds
from moments.solve import tuning
from moments.solve.orders import OUT_OF_TIME, orders, reason_to_skip
from moments.solve.result import Status
from moments.solve.settings import Settings, Sparsity
from moments.squares.cone import Cone, Target, answers
from moments.support import deadline

# Often no atoms meet the bound, as in control, so nothing ends the orders but their cost. With no limit set,
# these are the predicted seconds of a further solve, and of one after an order that gained nothing.
_EFFORT, _EFFORT_STALLED = 2.0, 0.3
_LOSS_SHARE = 0.3  # of the allowed gap, which the check may cost before a better proof is sought
_UNRESOLVED = 1e-7  # in working units: a gap below this is rounding, and only smaller frames can close it
_RUNAWAY = 100.0  # in working units: a higher level may be on its way to infinity, for want of any measures
_ROUNDED = "the irrational numbers in the integrands are taken to 50 digits"


class Hierarchy:
    """After `run`: the best `proved` and `numerical` bounds, and the best `atoms`, all in the user's units."""

    def __init__(self, problem: MeasureProblem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self._spreads = [stated_spreads(problem.conditions)] * len(problem.measures)
        self._moves, self._spent, self._is_infeasible = 0, 0.0, False
        self._before_zoom: tuple[list[dict[str, Spread]], float] | None = None  # and the bound then
        self.proved: Bound | None = None
        self.numerical: Bound | None = None
        self.atoms: list[Atoms] | None = None
        self.moments: list[Moments] | None = None
        self.bounds_by_order: dict[int, float] = {}
        self.value, self.lowest, self.order, self.advice = math.inf, 0, 0, ""

    @property
    def status(self) -> Status:
        if self._is_infeasible or self.atoms is None:
            return Status.INFEASIBLE if self._is_infeasible else Status.UNKNOWN
        closed = self.value - self._lower <= self._settings.allowed_gap(self.value)
        return Status.OPTIMAL if closed else Status.FEASIBLE

    def run(self) -> Hierarchy:
        with contextlib.suppress(deadline.OutOfTimeError):
            for dual in self._relaxations():
                if not self._solve(dual):
                    self._try_infeasibility(replace(dual, has_objective=False))
                if self.status in (Status.OPTIMAL, Status.INFEASIBLE):
                    break
        self.advice = OUT_OF_TIME if deadline.expired() else self.advice
        return self

    @property
    def _lower(self) -> float:
        return -math.inf if self.proved is None else rounded_down(self.proved.value)

    def _relaxations(self) -> Iterator[Dual]:
        """Each order, from the sparsest to the densest, and again whenever its solution moves the frames."""
        problem, settings = self._problem, self._settings
        sums = [problem.objective, *(condition.difference for condition in problem.conditions)]
        self._pose(settings.order or (max(p.degree for s in sums for p in s.integrands.values()) + 1) // 2)
        self.lowest = max(System.of(posed).lowest_order for posed in self._templates)
        allowed = orders(self.lowest, settings)
        if (contradiction := self._linear.contradiction) is not None:
            floors = [Floor(None, ZERO)] * len(problem.measures)
            self._offer_contradiction(Bound.of(self._linear, contradiction, floors, False))
        for order in () if self._is_infeasible else allowed:
            self._pose(order, anew=False)
            for sparsity in self._sparsities(order):
                while (dual := self._affordable(order, *sparsity)) is not None:
                    self.order = order
                    yield dual
                    if not self._reframe():
                        break
            if self.order < order:
                return

    def _pose(self, order: int, *, anew: bool = True) -> None:
        """Unless `anew`, only if this order calls for another basis."""
        problem, costs = self._problem, self._problem.objective.integrands
        frames = {
            measure: measure_frame(measure, costs.get(measure, ZERO), spreads, self._settings.basis, order)
            for measure, spreads in zip(problem.measures, self._spreads, strict=True)
        }
        if anew or [f.basis for f in frames.values()] != [f.basis for f in self._linear.frames]:
            self._linear: LinearProblem = LinearProblem(problem.objective, problem.conditions, frames)
            self._templates: list[Target] = templates(self._linear)

    def _sparsities(self, order: int) -> list[tuple[bool, int]]:
        """Pairs of whether to split by cliques, and of the steps of term sparsity."""
        if (asked := self._settings.sparsity) is Sparsity.TERM:
            return [(False, steps) for steps in range(1, tuning.TERM_STEPS + 1)]
        dense = sum(basis_size(posed.frame.count, order) ** 3 for posed in self._templates)
        if asked is not Sparsity.AUTO or dense <= tuning.TRIVIAL_COST:
            return [(asked is Sparsity.CORRELATIVE, 0)]
        cliques = (c for t in self._templates for c in correlative_cliques(System.of(t), order).members)
        saves = tuning.WORTHWHILE_SAVING * sum(basis_size(len(c), order) ** 3 for c in cliques) <= dense
        return [(True, 0), (False, 0)] if saves else [(False, 0)]

    def _affordable(self, order: int, correlative: bool, term_steps: int) -> Dual | None:
        if deadline.expired():
            return None
        try:
            dual = Dual(self._linear, [Cone.of(t, order, correlative, term_steps) for t in self._templates])
        except TooLargeError as error:
            if not self.order:
                raise
            self.advice = f"Beyond this, {error}."
            return None
        layout, settings = dual.program.layout, self._settings
        self.advice = reason_to_skip(order, predicted_seconds(layout), self._spent, settings) * bool(
            self.order
        )
        *_, before, last = -math.inf, -math.inf, *self.bounds_by_order.values()
        effort = _EFFORT_STALLED if last - before <= settings.allowed_gap(last) < math.inf else _EFFORT
        if self.order and not (settings.order or settings.max_order or settings.time_limit):
            costly = f"Order {order} is costly: give a time_limit or a max_order that allows it."
            self.advice = costly if clarabel_seconds(layout) > effort else self.advice
        self._spent += 0.0 if self.advice else predicted_seconds(layout)
        return None if self.advice else dual

    def _solve(self, dual: Dual) -> bool:
        """Returns whether the constraints seem feasible."""
        linear, choice, is_finite = self._linear, self._settings.solver, False
        for answer in answers(dual.program, choice, high_order=any(f.basis for f in linear.frames)):
            if answer.outcome in (Outcome.NO_IDENTITY, Outcome.NO_MOMENTS):
                break
            if (identity := answer.identity) is None or answer.moments is None:
                continue
            parts = zip(dual.cones, dual.moments_by_measure(answer.moments), strict=True)
            self.moments = [Moments(cone, values, linear.mass_unit) for cone, values in parts]
            self._offer(dual.checked(identity))  # first, since the search for atoms may take all the time
            self._find_atoms(dual, identity, self.moments)
            hoped = float(linear.offset + linear.unit * Fraction(identity.level))
            enough = min(hoped, self.value) - _LOSS_SHARE * self._settings.allowed_gap(hoped)
            bounds = dual.costlier_bounds(identity, choice)
            while self._lower < enough and (bound := next(bounds, None)):
                self._offer(bound)
            if self.proved is None:
                masses = [2 * max(1.0, (m.integral(ONE) or 0.0) / float(m.mass_unit)) for m in self.moments]
                self._offer(dual.bound_within(identity, list(map(box_about, self.moments)), masses))
            is_finite, found = identity.level < _RUNAWAY, self.bounds_by_order.get(self.order)
            if self._lower >= enough or (found is not None and (answer.solver != "SCS" or found >= enough)):
                break
        return is_finite or self.atoms is not None

    def _offer(self, bound: Bound | None) -> None:
        if bound is None:
            return
        limits = ", and ".join(filter(None, [bound.limits, _ROUNDED * (self._problem.error == math.inf)]))
        bound, value = replace(bound, order=self.order, limits=limits), rounded_down(bound.value)
        is_refuted = self.value < value - self._settings.allowed_gap(value)
        if not limits:
            self.proved = bound if value > self._lower else self.proved
            if is_refuted:
                self.value, self.atoms = math.inf, None  # they were feasible only by the tolerances
        elif is_refuted:
            return
        elif self.numerical is None or value > self.numerical.value:
            self.numerical = bound
        self.bounds_by_order[self.order] = max(value, self.bounds_by_order.get(self.order, value))

    def _find_atoms(self, dual: Dual, identity: Identity, moments: list[Moments]) -> None:
        linear, objective = self._linear, self._problem.objective
        parts = zip(moments, dual.split(identity)[1], strict=True)
        found_points = (candidates(known.cone, known.values, q, len(linear.rows)) for known, (q, _) in parts)
        if len(pools := [pool for pool in found_points if pool is not None]) < len(moments):
            return
        for number, (points, _) in enumerate(self.atoms or ()):
            pools[number] = np.vstack([pools[number], *map(linear.frames[number].to_working, points)])
        if deadline.expired() or (found := atomic_measures(linear, pools, identity.level)) is None:
            return
        atoms, value = [], objective.constant
        for measure, frame, (points, weights) in zip(linear.measures, linear.frames, found, strict=True):
            x = np.array([frame.to_user(u) for u in points]).reshape(len(points), measure.domain.count)
            if any(measure.stated.value(point) is None for point in x.tolist()):
                return  # the support excludes it
            ranks = np.lexsort(x.T[::-1]) if x.size else np.arange(len(x))
            atoms.append((x[ranks], weights[ranks] * float(linear.mass_unit)))
            value += atomic_integral(objective.integrands.get(measure, ZERO), *atoms[-1])
        if (
            self._lower - self._settings.allowed_gap(self._lower) <= value < self.value
            and -1e300 < value < 1e300
        ):
            self.value, self.atoms = float(value), atoms

    def _try_infeasibility(self, dual: Dual) -> None:
        choice = self._settings.solver
        for answer in itertools.islice(answers(dual.program, choice, ceiling=1.0), 1):
            if (identity := answer.identity) is not None and identity.level > 0.5:
                bounds = itertools.chain([dual.checked(identity)], dual.costlier_bounds(identity, choice))
                self._offer_contradiction(
                    next((bound for bound in bounds if bound and bound.value > 0), None)
                )

    def _offer_contradiction(self, bound: Bound | None) -> None:
        if bound is not None and bound.value > 0 and self._problem.error < math.inf:
            self.proved, self._is_infeasible = replace(bound, order=self.order), True

    def _reframe(self) -> bool:
        """Move the frames to the latest moments, if those are far from order 1, or in on the atoms."""
        frames, moments = self._linear.frames, self.moments
        if self._before_zoom is not None and self._lower <= self._before_zoom[1]:
            self._spreads, self._before_zoom, self._moves = (
                self._before_zoom[0],
                None,
                tuning.MOST_FRAME_MOVES,
            )
            self._pose(self.order)  # the rest of the support lay too far out
        if not moments or moments[0].cone.frame is not frames[0] or self._moves >= tuning.MOST_FRAME_MOVES:
            return False
        distant = list(map(distant_spreads, moments))
        if self.atoms is not None and self.value - self._lower <= _UNRESOLVED * self._linear.unit:
            distant = [closer_spreads(frame, *atoms) for frame, atoms in zip(frames, self.atoms, strict=True)]
            self._before_zoom = (self._spreads, self._lower) if any(distant) else None
        if any(distant):
            self._spreads = [old | new for old, new in zip(self._spreads, distant, strict=True)]
            self._moves += 1
            self._pose(self.order)
        return any(distant)
