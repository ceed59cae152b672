"""What `minimize_integral` returns."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from moments.algebra.expression import shortened
from moments.algebra.rational import Number, RationalPolynomial
from moments.measures.certificate import MeasureCertificate
from moments.measures.measure import Measure
from moments.proof.certificate import Proof
from moments.solve.result import Status
from moments.squares.cone import Cone
from moments.support.arrays import Floats
from moments.support.errors import InputError
from moments.support.results import Result


@dataclass(frozen=True, eq=False)
class Moments:
    """A relaxation's moments of one working measure."""

    cone: Cone
    values: Floats
    mass_unit: Number

    def integral(self, polynomial: RationalPolynomial) -> float | None:
        """None if it needs a moment that the relaxation lacks. One that sign symmetry removed is zero."""
        value = float(self.cone.integrals([polynomial], self.values)[0])
        return None if np.isnan(value) else value * float(self.mass_unit)


@dataclass(frozen=True, repr=False, eq=False)
class FoundMeasure(Result):
    """One measure of a solution: atoms at `points` with `weights`, which are None if none were found."""

    points: Floats | None
    weights: Floats | None
    _measure: Measure = field(repr=False)
    _moments: Moments | None = field(repr=False)

    @functools.cached_property
    def mass(self) -> float:
        return self.integral(1)

    def integral(self, polynomial: Any, *, relaxed: bool = False) -> float:
        """Over the atoms. With `relaxed`, or without atoms, it is read from the relaxation's moments."""
        integrand = self._measure.integral(polynomial).integrands[self._measure]
        if self.points is not None and self.weights is not None and not relaxed:
            return float(atomic_integral(integrand, self.points, self.weights))
        if self._moments is None:
            raise InputError("no relaxation gave moments, so there is nothing to integrate: see the message")
        if (value := self._moments.integral(integrand)) is None:
            raise InputError(
                f"the relaxation of order {self._moments.cone.plan.order} does not determine the integral of "
                f"{shortened(polynomial)}: raise the order, or bound the support"
            )
        return value


def atomic_integral(polynomial: RationalPolynomial, points: Floats, weights: Floats) -> Fraction:
    atoms = zip(points.tolist(), weights.tolist(), strict=True)
    return sum((polynomial(point) * Fraction(weight) for point, weight in atoms), Fraction(0))


@dataclass(frozen=True, repr=False, eq=False)
class MeasureSolution(Result):
    """The fields are like those of `minimize`. `solution[measure]` gives that measure's atoms and moments.

    Its `points` and `weights` are in your units, or None: beyond 40 constraints they are sought only where the
    moments are flat. Its `integral(p)` is over the atoms; with `relaxed=True`, or without atoms, it is from the
    relaxation's moments, which need not be a measure's.

    Attributes:
        bounds_by_order: Each order's bound.
        certificate: Of a proved bound or of infeasibility, to `verify()` and `save(path)`.
        multipliers: For each constraint, the rate at which the bound moves with its right side. In control they
            are the coefficients of a value function.
    """

    status: Status
    value: float | None
    bound: float
    gap: float
    certified: bool
    proof: Proof | None
    order: int | None
    bounds_by_order: dict[int, float]
    multipliers: Floats | None
    measures: dict[Measure, FoundMeasure] = field(repr=False)
    message: str
    certificate: MeasureCertificate | None = None
    violation: float = 0.0

    def __getitem__(self, measure: Measure) -> FoundMeasure:
        if measure not in self.measures:
            raise InputError(f"{shortened(measure)} is not one of this problem's measures")
        return self.measures[measure]
