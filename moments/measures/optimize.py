"""The public functions, and the climb through the orders: a bound from each, and atoms that may meet it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from moments.algebra.rational import ONE, ZERO, rounded_down
from moments.measures.atoms import Atoms, atomic_measures, candidates, lowest_value
from moments.measures.dual import Bound, Dual, templates
from moments.measures.linear import LinearProblem
from moments.measures.measure import Condition, Integral, as_conditions, as_integral
from moments.measures.result import FoundMeasure, MeasureSolution, Moments, atomic_integral
from moments.measures.scaling import (
    box_about,
    closer_spreads,
    distant_spreads,
    measure_frame,
    stated_spreads,
)
from moments.presolve.scaling import plain_frame
from moments.proof.certificate import Proof
from moments.proof.curve import along
from moments.relaxation.plan import TooLargeError
from moments.relaxation.program import Identity
from moments.relaxation.system import System
from moments.sdp.conic import Outcome, clarabel_seconds, predicted_seconds
from moments.solve.escape import find_curve
from moments.solve.result import Status
from moments.solve.settings import Settings
from moments.squares.cone import Cone, proposals
from moments.support.arrays import Floats
from moments.support.errors import InputError
from moments.support.threads import one_blas_thread

_EXTRA_ORDERS = 4  # above the lowest, unless max_order says otherwise
# Predicted seconds of a further solve if the user set no limit, and of one after an order gained nothing.
_EFFORT, _EFFORT_STALLED = 2.0, 0.3
_LOSS_SHARE = 0.3  # of the allowed gap, which the check may cost before a better proof is sought
# In working units.
_NUMERICAL_CHARGE = 1e-7  # an identity that misses by more, on its box or at a point, is not trusted
_UNRESOLVED = 1e-7  # a gap below this is rounding, and only smaller frames can close it
_MOST_FRAME_CHANGES = 3


def minimize_integral(
    objective: Any,
    constraints: Any = (),
    *,
    order: int | None = None,
    max_order: int | None = None,
    tol: float = 1e-6,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
) -> MeasureSolution:
    """The least value of a sum of integrals, over all measures that satisfy linear constraints.

    `objective` is made from `Measure.integral` and `Measure.mass`, or is a number. `constraints` compare such
    sums by ==, <= or >=. The other arguments are those of `minimize`.
    """
    settings = Settings.checked(order, max_order, tol, solver, solver_options, "auto", time_limit)
    return _Climb(as_integral(objective), list(as_conditions(constraints)), settings).run()


def maximize_integral(objective: Any, constraints: Any = (), **options: Any) -> MeasureSolution:
    """The greatest value, with a checked upper bound. The arguments are those of `minimize_integral`."""
    found = minimize_integral(-as_integral(objective), constraints, **options)
    return replace(
        found,
        value=None if found.value is None else 0.0 - found.value,
        bound=0.0 - found.bound,
        bounds_by_order={order: 0.0 - bound for order, bound in found.bounds_by_order.items()},
        multipliers=None if found.multipliers is None else 0.0 - found.multipliers,
    )


@dataclass(frozen=True, eq=False)
class _Proved:
    """A bound in the user's units."""

    value: float
    verified: bool
    order: int
    multipliers: list[float]


class _Climb:
    def __init__(self, objective: Integral, conditions: list[Condition], settings: Settings) -> None:
        self._objective, self._conditions, self._settings = objective, conditions, settings
        sums = [objective, *(condition.difference for condition in conditions)]
        self._measures = list(dict.fromkeys(measure for part in sums for measure in part.integrands))
        if not self._measures:
            raise InputError("the problem has no measure: build it from Measure.integral and Measure.mass")
        spreads = stated_spreads(conditions)
        self._spreads = [dict(spreads) for _ in self._measures]
        self._frame_changes = 0
        self._pose()
        self._bounds: list[_Proved] = []
        self._value = math.inf
        self._atoms: list[Atoms] | None = None  # in the user's units
        self._moments: list[Moments] | None = None
        self._infeasible, self._order, self._advice = self._linear.contradictory, 0, ""

    def _pose(self) -> None:
        frames = {
            measure: measure_frame(measure, self._objective.integrands.get(measure, ZERO), spreads)
            for measure, spreads in zip(self._measures, self._spreads, strict=True)
        }
        self._linear = LinearProblem(
            self._objective, self._conditions, frames, self._settings.solver.deadline
        )
        self._templates = templates(self._linear)

    @one_blas_thread()
    def run(self) -> MeasureSolution:
        for order in self._orders():
            if self._infeasible or self._closed or (dual := self._affordable(order)) is None:
                break
            self._order = order
            self._solve(dual)
            while not self._closed and self._reframe() and (dual := self._affordable(order)) is not None:
                self._solve(dual)
            if self._atoms is None and dual is not None:
                self._infeasible = self._proves_infeasible(replace(dual, objective={}))
        return self._solution()

    def _orders(self) -> range:
        settings, lowest = self._settings, max(System.of(posed).lowest_order for posed in self._templates)
        for name, asked in (("order", settings.order), ("max_order", settings.max_order)):
            if asked is not None and asked < lowest:
                raise InputError(f"{name} must be at least {lowest} for these degrees, and is {asked}")
        return range(
            settings.order or lowest, 1 + (settings.order or settings.max_order or lowest + _EXTRA_ORDERS)
        )

    def _affordable(self, order: int) -> Dual | None:
        settings, choice = self._settings, self._settings.solver
        if choice.remaining <= 0:
            return None
        try:
            dual = Dual(
                self._linear, [Cone.of(posed, order) for posed in self._templates], self._linear.objective
            )
        except TooLargeError as error:
            if not self._order:
                raise
            self._advice = f"Beyond this, {error}."
            return None
        if math.isfinite(choice.deadline) or settings.max_order:
            affordable = predicted_seconds(dual.program.layout) <= 4 * choice.remaining
        else:
            affordable = clarabel_seconds(dual.program.layout) <= (
                _EFFORT_STALLED if self._stalled else _EFFORT
            )
        if order > self._order > 0 and not affordable:
            self._advice = f"Order {order} is costly: give a time_limit or a max_order that allows it."
            return None
        return dual

    def _solve(self, dual: Dual) -> None:
        linear, choice = self._linear, self._settings.solver
        for proposal in proposals(dual.program, choice):
            if proposal.outcome in (Outcome.NO_IDENTITY, Outcome.NO_MOMENTS):
                return
            if (identity := proposal.identity) is None or proposal.moments is None:
                continue
            parts = zip(dual.cones, dual.moments_by_measure(proposal.moments), strict=True)
            self._moments = [Moments(cone, values, linear.mass_unit) for cone, values in parts]
            self._find_atoms(dual, identity, self._moments)
            hoped = float(linear.offset + linear.unit * Fraction(identity.level))
            enough = min(hoped, self._value) - _LOSS_SHARE * self._settings.allowed_gap(hoped)
            if any(self._offer(bound) >= enough for bound in dual.verified_bounds(identity, choice)):
                return
            if (
                not self._closed
                and (bound := self._numerical_bound(dual, identity, self._moments)) is not None
            ):
                self._offer(bound)
            if self._closed or (
                proposal.solver != "SCS" and any(b.order == self._order for b in self._bounds)
            ):
                return

    def _offer(self, bound: Bound) -> float:
        linear = self._linear
        value = rounded_down(linear.offset + linear.unit * bound.level)
        self._bounds.append(
            _Proved(value, bound.verified, self._order, linear.user_multipliers(bound.lagrangian))
        )
        if bound.verified and self._value < value - self._settings.allowed_gap(value):
            self._value, self._atoms = math.inf, None  # they were feasible only by the tolerances
        return value

    def _find_atoms(self, dual: Dual, identity: Identity, moments: list[Moments]) -> None:
        linear, deadline = self._linear, self._settings.solver.deadline
        parts = zip(moments, dual.split(identity)[1], strict=True)
        pools = [candidates(known.cone, known.values, q, deadline) for known, (q, _) in parts]
        for number, (points, _) in enumerate(self._atoms or ()):
            pools[number] = np.vstack([pools[number], *map(linear.frames[number].to_working, points)])
        if (found := atomic_measures(linear, pools, identity.level, deadline)) is None:
            return
        atoms, value = [], self._objective.constant
        for measure, frame, (points, weights) in zip(self._measures, linear.frames, found, strict=True):
            x = np.array([frame.to_user(u) for u in points]).reshape(len(points), measure.domain.count)
            ranks = np.lexsort(x.T[::-1]) if x.size else np.arange(len(x))
            atoms.append((x[ranks], weights[ranks] * float(linear.mass_unit)))
            value += atomic_integral(self._objective.integrands.get(measure, ZERO), *atoms[-1])
        floor = max((bound.value for bound in self._bounds if bound.verified), default=-math.inf)
        if floor - self._settings.allowed_gap(floor) <= value < self._value and -1e300 < value < 1e300:
            self._value, self._atoms = float(value), atoms

    def _numerical_bound(self, dual: Dual, identity: Identity, moments: list[Moments]) -> Bound | None:
        """For measures of about these masses and extents, unless a local search refutes it."""
        masses = [2 * max(1.0, (known.integral(ONE) or 0.0) / float(known.mass_unit)) for known in moments]
        bound = dual.bound_within(identity, list(map(box_about, moments)), masses)
        if bound is None or bound.level < identity.level - _NUMERICAL_CHARGE * max(1.0, abs(identity.level)):
            return None
        parts = zip(self._linear.frames, self._linear.integrands(bound.lagrangian), strict=True)
        lowest = min(lowest_value(frame, q, self._settings.solver.deadline) for frame, q in parts)
        refuted = lowest < -_NUMERICAL_CHARGE or self._mass_escapes()
        return None if refuted or self._settings.solver.remaining <= 0 else bound

    def _mass_escapes(self) -> bool:
        """Whether a cost falls along a curve faster than any constraint grows, so that no λ bounds it."""
        for measure in self._measures:
            cost = self._objective.integrands.get(measure, ZERO)
            problem = replace(measure.domain, objective=cost)
            if curve := find_curve(problem, plain_frame(problem), [], [], self._settings.solver.deadline):
                integrands = (
                    condition.difference.integrands.get(measure, ZERO) for condition in self._conditions
                )
                fall, *growths = (max(along(p, curve.coordinates), default=0) for p in (cost, *integrands))
                if all(growth < fall for growth in growths):
                    return True
        return False

    def _proves_infeasible(self, dual: Dual) -> bool:
        choice = self._settings.solver
        for proposal in itertools.islice(proposals(dual.program, choice, ceiling=1.0), 1):
            if proposal.identity is not None and proposal.identity.level > 0.5:
                return any(bound.level > 0 for bound in dual.verified_bounds(proposal.identity, choice))
        return False

    def _reframe(self) -> bool:
        """Move the frames to the latest moments, if those are far from order 1, or in on the atoms."""
        if self._moments is None or self._frame_changes >= _MOST_FRAME_CHANGES:
            return False
        if self._moments[0].cone.frame is not self._linear.frames[0]:
            return False
        distant = [distant_spreads(known) for known in self._moments]
        gap = self._value - max((bound.value for bound in self._bounds), default=-math.inf)
        if self._atoms is not None and gap <= _UNRESOLVED * self._linear.unit:
            distant = [
                closer_spreads(f, *atoms) for f, atoms in zip(self._linear.frames, self._atoms, strict=True)
            ]
        if any(distant):
            self._spreads = [old | new for old, new in zip(self._spreads, distant, strict=True)]
            self._frame_changes += 1
            self._pose()
        return any(distant)

    @property
    def _stalled(self) -> bool:
        best = [
            max((b.value for b in self._bounds if b.order <= self._order - k), default=-math.inf)
            for k in (0, 1)
        ]
        return best[0] - best[1] <= self._settings.allowed_gap(best[0]) < math.inf

    @property
    def _standing(self) -> list[_Proved]:
        """Feasible measures below a numerical bound void it."""
        return [
            b
            for b in self._bounds
            if b.verified or b.value <= self._value + 0.01 * self._settings.allowed_gap(b.value)
        ]

    @property
    def _chosen(self) -> _Proved | None:
        """A verified bound is preferred to a numerical one that is only a little higher."""

        def merit(bound: _Proved) -> tuple[bool, bool, float]:
            closes = self._closes(bound)
            return (
                closes,
                closes and bound.verified,
                bound.value + bound.verified * 1e-4 * max(1, abs(bound.value)),
            )

        return max(self._standing, key=merit, default=None)

    def _closes(self, bound: _Proved) -> bool:
        return self._atoms is not None and self._value - bound.value <= self._settings.allowed_gap(
            self._value
        )

    @property
    def _closed(self) -> bool:
        return any(map(self._closes, self._standing))

    def _solution(self) -> MeasureSolution:
        chosen = None if self._infeasible else self._chosen
        bound = math.inf if self._infeasible else min(chosen.value, self._value) if chosen else -math.inf
        status = (
            Status.UNKNOWN if self._atoms is None else Status.OPTIMAL if self._closed else Status.FEASIBLE
        )
        status = Status.INFEASIBLE if self._infeasible else status
        proof = Proof.NUMERICAL if chosen and not chosen.verified else Proof.VERIFIED
        count = len(self._measures)
        found: Sequence[tuple[Floats | None, Floats | None]] = self._atoms or [(None, None)] * count
        known: Sequence[Moments | None] = (
            [None] * count if self._infeasible or not self._moments else self._moments
        )
        parts = zip(self._measures, found, known, strict=True)
        return MeasureSolution(
            status=status,
            value=None if self._atoms is None else self._value,
            bound=bound,
            gap=math.inf if self._atoms is None else self._value - bound,
            certified=status is Status.OPTIMAL,
            proof=proof if chosen or self._infeasible else None,
            order=chosen.order if chosen else self._order or None,
            bounds_by_order={
                b.order: b.value for b in sorted(self._standing, key=lambda b: (b.order, b.value))
            },
            multipliers=np.array(chosen.multipliers) if chosen else None,
            measures={m: FoundMeasure(*atoms, m, moments) for m, atoms, moments in parts},
            message=self._message(status, chosen),
        )

    def _message(self, status: Status, chosen: _Proved | None) -> str:
        if status is Status.INFEASIBLE:
            return "No measures satisfy the constraints: a checked combination of them is a contradiction."
        sentences = {
            Status.OPTIMAL: ["The gap is closed. Other measures than these atoms may be optimal too."],
            Status.FEASIBLE: ["The gap is open; the optimum may not be attained."],
            Status.UNKNOWN: [
                "No atoms that satisfy the constraints were found; integrals are the relaxation's."
            ],
        }[status]
        if chosen is None and self._settings.solver.remaining > 0:
            sentences.append("No relaxation gave a finite bound. Is every mass fixed or bounded?")
        elif chosen and not chosen.verified:
            sentences.append(
                "The bound is proved only for measures of about this mass and extent; "
                "bounding the masses and supports would verify it."
            )
        if status is not Status.OPTIMAL:
            late = self._settings.solver.remaining <= 0
            sentences.append(
                "The time limit was reached." if late else self._advice or "A higher order may help."
            )
        return " ".join(sentences)
