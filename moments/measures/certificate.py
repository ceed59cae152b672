"""A bound on integrals as a document for the checker: the multipliers, and for each measure a derivation."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

from moments import checker
from moments.algebra.rational import ONE, ZERO
from moments.measures.dual import Bound, Floor
from moments.measures.measure import Integral, MeasureProblem
from moments.model.derivation import Derivation, number_json, polynomial_json, problem_json
from moments.presolve.carrying import Carrier
from moments.proof.bounds import region_of
from moments.proof.certificate import Checkable
from moments.proof.identity import derive_identity, derive_squares
from moments.proof.squares import Squares
from moments.support import deadline


@dataclass(frozen=True, repr=False, eq=False)
class MeasureCertificate(Checkable):
    """A proof that no measures beat `bound`, or, if that is infinite, that none satisfy the constraints."""

    bound: float
    _problem: MeasureProblem = field(repr=False)
    _proof: Bound = field(repr=False)
    _sense: int = field(default=1, repr=False)  # -1 if the user asked for the maximum of minus the objective

    claim = "integral"

    def summary(self) -> dict[str, Any]:
        return {"claim": self.claim, "bound": self.bound}

    @functools.cached_property
    def document(self) -> dict[str, Any]:
        problem, proof, finite = self._problem, self._proof, math.isfinite(self.bound)
        given = list(zip(problem.conditions, proof.multipliers, strict=True))
        lagrangian = sum((c.difference * -y for c, y in given if y), problem.objective * int(finite))
        # An irrational constant is stated by its bounds, so an equality with one is two inequalities.
        inequalities = [
            (c.difference * sign + c.difference.error, max(0, y * sign))
            for c, y in given
            for sign in ([c.sign] if c.sign else [1, -1] * bool(c.difference.error))
        ]
        equalities = [(c.difference, y) for c, y in given if not (c.sign or c.difference.error)]

        def form(integral: Integral) -> list[Any]:
            integrands = (integral.integrands.get(measure, ZERO) for measure in problem.measures)
            return [number_json(integral.constant), *map(polynomial_json, integrands)]

        steps = []
        for measure, frame, floor in zip(problem.measures, proof.frames, proof.floors, strict=True):
            with deadline.until(math.inf):
                carrier = Carrier(frame, derivation := Derivation(measure.domain))
                terms = [(proof.factor, [fact]) for fact in _derived(carrier, floor)]
                modulo = carrier.modulo(range(measure.domain.count), frame.signs)
                derivation.combine(lagrangian.integrands.get(measure, ZERO), terms, modulo=modulo)
            steps.append(derivation.steps)
        return {
            "format": checker.FORMAT,
            "version": checker.VERSION,
            "claim": self.claim,
            "problem": {
                "sense": "min" if self._sense == 1 else "max",
                "measures": [problem_json(measure.domain) for measure in problem.measures],
                "objective": form((problem.objective - problem.objective.error) * self._sense),
                "inequalities": [form(integral) for integral, _ in inequalities],
                "equalities": [form(integral) for integral, _ in equalities],
            },
            "bound": self.bound if finite else str(self.bound),
            "multipliers": [number_json(y) for _, y in (*inequalities, *equalities)],
            "steps": steps,
        }


def _derived(carrier: Carrier, floor: Floor) -> list[int]:
    """The fact integrand + shortfall ≥ 0, if that is not plain."""
    if floor.cone is None or floor.identity is None:
        return []
    if isinstance(floor.identity, Squares):
        posed = replace(floor.cone.template, top=floor.integrand, bottom=ONE)
        return [derive_squares(carrier, posed, floor.identity)]
    relaxed = floor.cone.relaxed(floor.integrand)
    return [
        derive_identity(carrier, relaxed, floor.identity, region_of(relaxed.formulation), floor.shortfall)
    ]
