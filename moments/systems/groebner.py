"""Gröbner bases over the rationals, by Buchberger's algorithm with the criteria of Gebauer and Möller.

SymPy's cannot be given a budget, and a basis may take any amount of time. Polynomials here have integer
coefficients and are known up to a factor. A monomial is one integer, such that a product is a sum and the
order of the integers is the graded reverse lexicographic one.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

from moments.algebra.rational import RationalPolynomial, Term
from moments.support import deadline

Whole = dict[int, int]  # monomial -> coefficient

_FIELD = 16  # bits for each exponent, of which the highest stays clear
_BITS_OF_A_CHEAP_PRODUCT = 700  # longer integers cost more than the interpreter's step that handles them


class OutOfEffortError(Exception):
    """The exact computation was given up."""


@dataclass
class Effort:
    """A budget in products of small integers, so that what is given up does not depend on the machine."""

    left: float

    def spend(self, products: int, bits: int) -> None:
        self.left -= products * (1 + (bits / _BITS_OF_A_CHEAP_PRODUCT) ** 1.6)
        if self.left < 0 or deadline.expired():
            raise OutOfEffortError


class Ring:
    def __init__(self, count: int) -> None:
        self.count, self._degree_one = count, 1 << (_FIELD * count)
        self.variables = [self._degree_one - (1 << (_FIELD * index)) for index in range(count)]
        self._guards = sum(1 << (_FIELD * index + _FIELD - 1) for index in range(count))

    def monomial(self, term: Term) -> int:
        return sum(self.variables[index] for index in term)

    def exponents(self, monomial: int) -> list[int]:
        return [(-monomial >> (_FIELD * index)) % (1 << _FIELD) for index in range(self.count)]

    def divides(self, small: int, large: int) -> bool:
        return not (small - large) & self._guards

    def lcm(self, first: int, second: int) -> int:
        highest = map(max, self.exponents(first), self.exponents(second))
        return sum(variable * power for variable, power in zip(self.variables, highest, strict=True))

    def whole(self, polynomial: RationalPolynomial) -> tuple[Whole, int]:
        """Numerators, and their common denominator."""
        common = math.lcm(*(value.denominator for value in polynomial.terms.values()))
        return {self.monomial(term): int(value * common) for term, value in polynomial.terms.items()}, common


class Basis:
    """The reduced Gröbner basis of these polynomials' ideal. `elements` is keyed by leading monomial."""

    def __init__(self, ring: Ring, polynomials: Sequence[RationalPolynomial], effort: Effort) -> None:
        self.ring, self._effort = ring, effort
        self.elements: dict[int, Whole] = {}
        self._all: dict[int, Whole] = {}  # also those that later ones made redundant
        self._pairs: list[tuple[int, int, int]] = []  # the lcm of two leading monomials, and the two
        for whole in sorted((ring.whole(p)[0] for p in polynomials if p), key=max):
            self._insert(self.remainder(whole)[0])
        while self._pairs and 0 not in self.elements:
            common, first, second = heapq.heappop(self._pairs)
            shifted = {monomial + common - first: value for monomial, value in self._all[first].items()}
            self._insert(self.remainder(self._cancelled(shifted, common, self._all[second], second)[0])[0])

    def remainder(self, whole: Whole, below: float = math.inf) -> tuple[Whole, int]:
        """r and f > 0 with r ≡ f·whole, where no leading monomial divides a term of r that is `below`."""
        factor, divides = 1, self.ring.divides
        while (top := max((monomial for monomial in whole if monomial < below), default=None)) is not None:
            lead = next((lead for lead in self.elements if divides(lead, top)), None)
            if lead is not None:
                whole, scale = self._cancelled(whole, top, self.elements[lead], lead)
                factor *= scale
            below = top
        return whole, factor

    def _cancelled(self, whole: Whole, top: int, reducer: Whole, lead: int) -> tuple[Whole, int]:
        common = math.gcd(whole[top], reducer[lead])
        scale, times, shift = reducer[lead] // common, whole[top] // common, top - lead
        self._effort.spend(
            len(whole) + len(reducer), math.isqrt(times.bit_length() * reducer[lead].bit_length())
        )
        result = {monomial: value * scale for monomial, value in whole.items()}
        for monomial, value in reducer.items():
            if difference := result.get(monomial + shift, 0) - times * value:
                result[monomial + shift] = difference
            else:
                del result[monomial + shift]
        return result, scale

    def _insert(self, whole: Whole) -> None:
        if not whole:
            return
        new, divides = max(whole), self.ring.divides
        self._update_pairs(new)
        kept = {lead: element for lead, element in self.elements.items() if not divides(new, lead)}
        self._all[new] = _primitive(whole)
        self.elements = dict(sorted((kept | {new: self._all[new]}).items()))
        # Reduced tails keep the integers short.
        for lead, element in kept.items():
            if any(divides(new, monomial) for monomial in element):
                self._all[lead] = self.elements[lead] = _primitive(self.remainder(element, lead)[0])

    def _update_pairs(self, new: int) -> None:
        lcm, divides = self.ring.lcm, self.ring.divides
        self._effort.spend((len(self.elements) + len(self._pairs)) * self.ring.count, 0)
        commons = {lead: lcm(lead, new) for lead in self.elements}
        coprime = {common for lead, common in commons.items() if common == lead + new}
        fresh = {common: lead for lead, common in commons.items()}
        minimal = [c for c in fresh if not any(other != c and divides(other, c) for other in fresh)]
        self._pairs = [
            (common, first, second)
            for common, first, second in self._pairs
            if not divides(new, common) or common in (lcm(first, new), lcm(second, new))
        ] + [(common, fresh[common], new) for common in minimal if common not in coprime]
        heapq.heapify(self._pairs)

    def standard_monomials(self, most: int) -> list[int] | None:
        """Those that no leading monomial divides, one for each complex solution; None if infinitely many."""
        ring = self.ring
        alone = [{k for k, power in enumerate(ring.exponents(lead)) if power} for lead in self.elements]
        if 0 not in self.elements and any({index} not in alone for index in range(ring.count)):
            return None
        found: list[int] = []
        layer = {0}
        while layer := {m for m in layer if not any(ring.divides(lead, m) for lead in self.elements)}:
            found += sorted(layer)
            if len(found) > most:
                raise OutOfEffortError
            layer = {monomial + variable for monomial in layer for variable in ring.variables}
        return found


def _primitive(whole: Whole) -> Whole:
    content = math.gcd(*whole.values()) * (1 if whole[max(whole)] > 0 else -1)
    return {monomial: value // content for monomial, value in whole.items()}
