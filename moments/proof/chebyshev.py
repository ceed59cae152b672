"""Pricing a residual that is written in Chebyshev polynomials, each at most 1 on [−1, 1].

The checker bounds a remainder power by power, and would charge 10¹⁵ for T₄₀. So each term r·T goes into the
identity as |r|·(1 ± T) ≥ 0, and only a constant remains. With U the polynomials of the second kind,

    1 + T₂ₘ = 2Tₘ²,      1 − T₂ₘ = 2(1 − u²)Uₘ₋₁²,      1 ± T₂ₘ₊₁ = (1 ± u)(Uₘ ∓ Uₘ₋₁)²,

and in n variables 1 ± ΠTᵢ is the mean of the 2ⁿ⁻¹ products Π(1 + sᵢTᵢ) whose signs multiply to ±1.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction

from moments.algebra.basis import Basis
from moments.algebra.rational import ONE, RationalPolynomial, magnitude
from moments.model.derivation import Derivation, Summand, square
from moments.presolve.carrying import Carrier


def priced_in_chebyshev(carrier: Carrier, residual: RationalPolynomial) -> Iterator[Summand]:
    """Terms that add up to the residual and a constant. A two-valued variable counts as its T₁."""
    fact = functools.cache(functools.partial(_at_most_one, carrier.derivation))
    for term, value in residual.terms.items():
        degrees = Counter(carrier.numbers[place] for place in term)
        for signs in itertools.product((1, -1), repeat=len(degrees)):
            if degrees and math.prod(signs) * value > 0:
                factors = [fact(*pair, sign) for pair, sign in zip(degrees.items(), signs, strict=True)]
                yield Fraction(2 * magnitude(value), 2 ** len(degrees)), factors


def _at_most_one(derivation: Derivation, variable: int, degree: int, sign: int) -> int:
    """The fact 1 + sign·T ≥ 0."""

    def first(k: int) -> RationalPolynomial:
        return Basis(frozenset([variable])).polynomial(RationalPolynomial({(variable,) * k: 1}))

    def second(k: int) -> RationalPolynomial:
        return first(k + 1).derivative(variable) * Fraction(1, max(1, k + 1))

    half, side = degree // 2, {s: derivation.fact(ONE + first(1) * s) for s in (1, -1)}
    term: Summand
    if degree % 2:
        term = (1, [side[sign]], square(second(half) - second(half - 1) * sign))
    else:
        term = (2, [], square(first(half))) if sign > 0 else (2, [*side.values()], square(second(half - 1)))
    return derivation.combine(ONE + first(degree) * sign, [term])
