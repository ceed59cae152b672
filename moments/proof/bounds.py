"""What a dual bound rests on: its value by the floating-point check, and its derivation for the exact one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from moments.algebra.rational import ONE, Number, RationalPolynomial
from moments.model.derivation import Derivation, Summand
from moments.model.problem import Problem
from moments.presolve.bounds import Box, feasible_box
from moments.presolve.carrying import Carrier
from moments.presolve.ratios import derive_denominator
from moments.proof.check import Region, charge
from moments.proof.identity import derive_identity, derive_squares
from moments.proof.squares import Squares
from moments.relaxation.formulation import Formulation
from moments.relaxation.program import Identity
from moments.relaxation.relaxed import Relaxed
from moments.relaxation.structure import Bases

_SURCHARGE = 1.5  # a bound pays this many times its charge, which leaves the derivation room to round
_RADIUS_OF_AN_EMPTY_SET = 1e3  # any radius is true of it; this one still demands an accurate identity


@dataclass(frozen=True, eq=False)
class Grams:
    bases: Bases
    identity: Identity


@dataclass(frozen=True, eq=False)
class IntervalProof:
    """The box of the feasible set is empty, or the objective is at least the bound throughout it."""

    problem: Problem

    def derive(self, derivation: Derivation, bound: Number) -> None:
        if not (box := feasible_box(self.problem, derivation=derivation)).empty:
            box.derive_floor(self.problem.objective, bound, derivation)


@dataclass(frozen=True, eq=False)
class SosProof:
    """An identity for a formulation. With a `box`, its residual is accounted for only inside that box."""

    formulation: Formulation
    identity: Grams | Squares
    box: Box | None = None

    @property
    def level(self) -> Number:
        return (
            self.identity.level
            if isinstance(self.identity, Squares)
            else Fraction(self.identity.identity.level)
        )

    def derive(self, derivation: Derivation, bound: Number) -> None:
        formulation, frame, ratio = self.formulation, self.formulation.frame, self.formulation.ratio
        problem = frame.problem
        if frame.cutoff is not None:
            derivation.combine(
                -problem.objective + frame.cutoff, [(1, [derivation.fact(-problem.objective + bound)])]
            )
        carrier = Carrier(frame, derivation)
        if formulation.feasibility:
            self._derive_identity(carrier, Fraction(self.level) * Fraction(999, 1000))
            return
        spare = ratio.offset + ratio.unit * self.level - bound
        identity = self._derive_identity(carrier, spare / ratio.unit * ratio.floor)

        # weight·bottom·(objective − bound) is the identity, and the spare times weight·bottom − floor.
        weight = carrier.lifted(formulation.weight)
        bottoms = [
            q * known.sign
            for (_, q), known in zip(problem.ratios, formulation.denominator_signs, strict=True)
        ]
        terms: list[Summand] = [(ratio.unit * ratio.bottom_unit, [identity])]
        if bottoms:
            terms.append((spare, [derive_denominator(problem, formulation.denominator_signs, derivation)]))
        if weight != ONE:
            terms.append((spare, list(map(derivation.fact, [weight - 1, *bottoms]))))
        goal = problem.objective - bound
        for k, ((p, q), known) in enumerate(zip(problem.ratios, formulation.denominator_signs, strict=True)):
            t, others = (
                RationalPolynomial.variable(problem.count + k),
                [*bottoms[:k], *bottoms[k + 1 :], weight],
            )
            terms.append((known.sign, [derivation.equality(q * t - p)], RationalPolynomial.product(others)))
            goal += t
        divisors = bottoms + [weight] * (weight != ONE)
        modulo = carrier.modulo(range(problem.count), frame.signs)
        fact = derivation.combine(RationalPolynomial.product([goal, *divisors]), terms, modulo=modulo)
        while divisors:
            divisor = divisors.pop()
            fact = derivation.divide(RationalPolynomial.product([goal, *divisors]), divisor, fact)

    def _derive_identity(self, carrier: Carrier, allowance: Number) -> int:
        if isinstance(self.identity, Squares):
            return derive_squares(carrier, self.formulation, self.identity)
        relaxed, region = (
            Relaxed.on_bases(self.formulation, self.identity.bases),
            region_of(self.formulation, self.box),
        )
        return derive_identity(carrier, relaxed, self.identity.identity, region, allowance)


def region_of(formulation: Formulation, box: Box | None = None) -> Region:
    frame = formulation.frame
    radii = frame.radii(frame.box)
    radii[list(frame.signs)] = 1.0
    if frame.box.empty:
        radii = np.minimum(radii, _RADIUS_OF_AN_EMPTY_SET)
    return Region(radii if box is None else np.minimum(radii, frame.radii(box)), formulation.ball_source[0])


def bound_from_grams(relaxed: Relaxed, identity: Identity, box: Box | None = None) -> Number | None:
    """In the user's units. From top − γ·bottom ≥ −c follows top/bottom ≥ γ − c/floor."""
    formulation = relaxed.formulation
    owed = _SURCHARGE * charge(relaxed.system, relaxed.structure, identity, region_of(formulation, box))
    if not owed < 1e100 or not math.isfinite(identity.level) or (owed and formulation.ratio.floor <= 0):
        return None
    return formulation.to_user(
        Fraction(identity.level) - (Fraction(owed) / formulation.ratio.floor if owed else 0)
    )
