"""Two ways to remove the ratios from an objective, given the sign of each denominator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from moments.algebra.rational import ONE, ZERO, Number, RationalPolynomial, exactly
from moments.model.derivation import Derivation, Summand
from moments.model.problem import Problem
from moments.presolve.bounds import Box, feasible_box
from moments.presolve.univariate import Interval

# Up to this many monomials in the lowest relaxation's basis, one common denominator beats new variables.
_COMMON_DENOMINATOR_BASIS = 90
# A product of more denominators than this varies too widely for the tolerance to be resolved where it is small.
_MOST_COMMON_DENOMINATORS = 3


@dataclass(frozen=True)
class Sign:
    """sign·q ≥ floor ≥ 0 on the feasible set."""

    sign: int
    floor: Number


def over_common_denominator(
    problem: Problem, signs: Sequence[Sign]
) -> tuple[RationalPolynomial, RationalPolynomial, Number]:
    """The objective as n/d, with a floor ≥ 0 of d."""
    top, bottom = problem.objective, ONE
    for (p, q), known in zip(problem.ratios, signs, strict=True):
        top, bottom = (top * q + p * bottom) * known.sign, bottom * q * known.sign
    return top, bottom, math.prod(known.floor for known in signs)


def is_worth_lifting(problem: Problem, signs: Sequence[Sign]) -> bool:
    """Where a denominator and its numerator vanish together, the new variable is free and the bound is lost."""
    bottom = sum(q.degree for _, q in problem.ratios)
    top = bottom + max([problem.objective.degree, *(p.degree - q.degree for p, q in problem.ratios)])
    order = (top + 1) // 2
    large = math.comb(problem.count + order, order) > _COMMON_DENOMINATOR_BASIS
    many = len(problem.ratios) > _MOST_COMMON_DENOMINATORS and all(known.floor > 0 for known in signs)
    return many or (len(problem.ratios) > 1 and large)


def ratio_ranges(problem: Problem, box: Box, signs: Sequence[Sign]) -> list[Interval]:
    """An interval that holds each ratio on the feasible set."""
    ranges: list[Interval] = []
    for (p, q), known in zip(problem.ratios, signs, strict=True):
        low, high = box.range_of(p * known.sign)
        ceiling = box.range_of(q * known.sign)[1]
        ranges.append((-_most(-low, known.floor, ceiling), _most(high, known.floor, ceiling)))
    return ranges


def _most(top: Number | float, floor: Number, ceiling: Number | float) -> Number | float:
    if top <= 0:
        return 0 if isinstance(ceiling, float) or ceiling <= 0 else Fraction(top) / ceiling
    return math.inf if isinstance(top, float) or floor == 0 else Fraction(top) / floor


def lifted(problem: Problem, ranges: Sequence[Interval]) -> Problem:
    """The polynomial problem with a new variable t, and the equality q·t = p, for each ratio."""
    new = [RationalPolynomial.variable(problem.count + k) for k in range(len(problem.ratios))]
    limits = [
        (t - end) * sign
        for t, interval in zip(new, ranges, strict=True)
        for end, sign in zip(interval, (1, -1), strict=True)
        if not isinstance(end, float)
    ]
    return replace(
        problem,
        names=(*problem.names, *(f"ratio({k + 1})" for k in range(len(new)))),
        objective=RationalPolynomial.sum([problem.objective, *new]),
        ratios=(),
        origin=problem,
        inequalities=(*problem.inequalities, *limits),
        equalities=(*problem.equalities, *(q * t - p for (p, q), t in zip(problem.ratios, new, strict=True))),
    )


def derive_ranges(
    problem: Problem, signs: Sequence[Sign], ranges: Sequence[Interval], derivation: Derivation
) -> None:
    """The bounds on the variables of `lifted`, where each signed denominator and its floor are known facts."""
    box = feasible_box(problem, derivation=derivation)
    for index, ((p, q), known, ends) in enumerate(
        zip(problem.ratios, signs, ranges, strict=True), problem.count
    ):
        t, bottom = RationalPolynomial.variable(index), q * known.sign
        for end, side in zip(ends, (1, -1), strict=True):
            if isinstance(end, float):
                continue
            # bottom·side·(t − end) = side·top − side·end·bottom, and each part has a floor.
            top, slope = p * (known.sign * side), -side * end
            terms: list[Summand] = [(known.sign * side, [derivation.equality(q * t - p)])]
            terms.append((1, [box.derive_floor(top, exactly(box.floor_of(top)), derivation)]))
            if slope > 0:
                terms.append((slope, [derivation.fact(bottom - known.floor)]))
            elif slope < 0:
                terms.append(
                    (-slope, [box.derive_floor(-bottom, exactly(box.floor_of(-bottom)), derivation)])
                )
            claim = (t - end) * side
            derivation.divide(claim, bottom, derivation.combine(claim * bottom, terms))


def derive_denominator(problem: Problem, signs: Sequence[Sign], derivation: Derivation) -> int:
    """The fact that the common denominator is at least its floor: ab − αβ = (a − α)·b + α·(b − β)."""
    product, floor, fact = ONE, Fraction(1), derivation.fact(ZERO)
    for (_, q), known in zip(problem.ratios, signs, strict=True):
        signed = q * known.sign
        terms = [(1, [fact, derivation.fact(signed)]), (floor, [derivation.fact(signed - known.floor)])]
        product, floor = product * signed, floor * known.floor
        fact = derivation.combine(product - floor, terms)
    return fact
