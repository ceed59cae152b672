"""Where a solve stands: the best points against the best bounds that no point has refuted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from moments.algebra.expression import shortened
from moments.algebra.rational import Number, rounded_down
from moments.model.problem import Problem
from moments.presolve.univariate import Interval
from moments.proof.certificate import Certificate, Denominator, Proof
from moments.proof.curve import Curve
from moments.proof.evidence import Evidence
from moments.solve.result import Assignment, Attempt, Solution, Status
from moments.solve.search import Search
from moments.solve.settings import Settings
from moments.support.arrays import EPSILON


@dataclass(frozen=True, eq=False)
class Posed:
    """The user's problem, with what is known of its denominators."""

    problem: Problem
    denominators: tuple[Denominator, ...] = ()
    ranges: tuple[Interval, ...] | None = None


@dataclass(frozen=True, eq=False)
class _Bound:
    value: float
    evidence: Evidence
    order: int | None


class Standing:
    def __init__(self, posed: Posed, search: Search, settings: Settings) -> None:
        self._posed, self.problem, self.search, self.settings = posed, posed.problem, search, settings
        self._bounds: list[_Bound] = []
        self._infeasible: _Bound | None = None
        self._refutation_tried = False
        self._atoms: int | None = None
        self.curve: Curve | None = None
        self.history: list[Attempt] = []

    def offer(self, bound: Number, evidence: Evidence, order: int | None) -> bool:
        """Record a bound, unless a feasible point lies below it."""
        if evidence.box is not None and not self._refutation_tried:
            self._refutation_tried = True
            self.search.try_to_beat(float(bound))
        offered = _Bound(rounded_down(bound), evidence, order)
        if evidence.box is None:
            self.search.discard_below(offered.value - self.settings.allowed_gap(offered.value))
        if self._stands(offered):
            self._bounds = [known for known in self._bounds if not _outdone(known, offered)] + [offered]
        return self._stands(offered)

    def prove_infeasible(self, evidence: Evidence, order: int) -> None:
        self._infeasible = _Bound(math.inf, evidence, order)

    def note_flatness(self, atoms: int | None) -> None:
        self._atoms = atoms or self._atoms

    def _stands(self, bound: _Bound) -> bool:
        """A point that is feasible only to rounding may lie below a true bound, by a hair."""
        best = self.search.best
        if bound.evidence.box is not None and (best is None or not self.search.is_stationary(best)):
            return False
        if best is None:
            return True
        hair = 1e-9 * float(self.search.local.unit) + 4 * EPSILON * abs(best.value)
        return bound.value <= best.value + (
            0.0 if best.strict else min(hair, self.settings.allowed_gap(best.value))
        )

    def _closes(self, bound: _Bound) -> bool:
        """On an unbounded set the point must be stationary too, or it may be on its way to an infimum."""
        best = self.search.best
        if best is None or best.value - bound.value > self.settings.allowed_gap(best.value):
            return False
        return self.search.frame.box.finite or self.search.is_stationary(best)

    @property
    def _chosen(self) -> _Bound | None:
        """One that closes the gap; of those a verified one; and otherwise the highest, verified if nearly so."""

        def merit(bound: _Bound) -> tuple[bool, bool, float]:
            closes, verified = self._closes(bound), bound.evidence.box is None
            return closes, closes and verified, bound.value + verified * 1e-4 * max(1.0, abs(bound.value))

        return max(filter(self._stands, self._bounds), key=merit, default=None)

    @property
    def bound(self) -> float:
        return chosen.value if (chosen := self._chosen) else -math.inf

    @property
    def closed(self) -> bool:
        return (chosen := self._chosen) is not None and self._closes(chosen)

    @property
    def verified(self) -> bool:
        return (chosen := self._chosen) is not None and self._closes(chosen) and chosen.evidence.box is None

    @property
    def is_bounded(self) -> bool:
        """Whether that is proved, as it is for an infeasible problem."""
        return self._infeasible is not None or any(bound.evidence.box is None for bound in self._bounds)

    @property
    def decided(self) -> bool:
        return self.closed or self._infeasible is not None or self.curve is not None

    @property
    def has_all_minimizers(self) -> bool:
        return self._atoms is not None and len(self.search.points) == self._atoms

    def solution(self, advice: str) -> Solution:
        problem, sense = self.problem, self.problem.sense
        chosen = self._infeasible or self._chosen
        found = [] if self._infeasible or self.curve else self.search.points
        points = np.array([point.x[: problem.count] for point in found]).reshape(len(found), problem.count)
        points = points[np.lexsort(np.round(points.T[::-1], 7))] if problem.count else points
        value = found[0].value if found else math.inf
        bound = -math.inf if self.curve or chosen is None else min(chosen.value, value)
        certificate: Certificate | Curve | None = self.curve
        if chosen is not None and certificate is None:
            extras = () if self._infeasible else (self._posed.denominators, self._posed.ranges)
            certificate = Certificate(sense * bound + 0.0, problem, chosen.evidence, *extras)
        status = self._status()
        last_order = self.history[-1].order if self.history else None
        return Solution(
            status=status,
            value=sense * value + 0.0 if found else None,
            points=points,
            variables=problem.symbols,
            solutions=[Assignment(zip(problem.symbols, row, strict=True)) for row in points.tolist()],
            bound=sense * bound + 0.0,
            gap=value - bound if found else math.inf,
            certified=status is Status.OPTIMAL,
            proof=certificate.proof if certificate else None,
            certificate=certificate,
            order=(chosen and chosen.order)
            or (self.history[0].order if self.closed and self.history else last_order),
            history=tuple(self.history),
            message=self._message(status, certificate, advice),
        )

    def _status(self) -> Status:
        if self.curve or self._infeasible:
            return Status.UNBOUNDED if self.curve else Status.INFEASIBLE
        return Status.OPTIMAL if self.closed else Status.FEASIBLE if self.search.points else Status.UNKNOWN

    def _message(self, status: Status, certificate: Certificate | Curve | None, advice: str) -> str:
        if status is Status.UNBOUNDED:
            return f"The objective is unbounded along {certificate!r} as t grows."
        if status is Status.INFEASIBLE:
            return "No point is feasible: the certificate writes −1 as a sum that the constraints make non-negative."
        best, sentences = self.search.best, []
        if status is Status.OPTIMAL:
            sentences.append("The gap is closed.")
            if not self.has_all_minimizers:
                sentences.append(
                    "The rank test has not passed, so there may be more optimal points than these."
                )
            unused = [
                name
                for name, image in zip(self.problem.names, self.search.frame.images, strict=False)
                if not image
            ]
            pivots = {self.search.frame.problem.names[pivot] for _, pivot in self.search.frame.pivots}
            if free := [name for name in unused if name not in pivots]:
                sentences.append(f"Any value of {shortened(', '.join(free))} is as good as the 0 shown.")
        else:
            sentences.append(
                "The gap is open." if best else "No feasible point was found, and none is ruled out."
            )
            if best and not self.search.frame.box.finite and not self.search.is_stationary(best):
                sentences.append("The best point was still improving, so the optimum may not be attained.")
            if certificate is None:
                sentences.append(
                    "No relaxation gave a finite bound; that does not make the problem unbounded."
                )
            sentences.append(advice)
        if certificate is not None and certificate.proof is Proof.NUMERICAL:
            sentences.append(
                "The bound is proved on certificate.box only; bounding the variables would verify it."
            )
        return " ".join(filter(None, sentences))


def _outdone(known: _Bound, offered: _Bound) -> bool:
    return offered.evidence.box is None and known.value < offered.value
