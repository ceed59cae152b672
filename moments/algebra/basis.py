"""The basis in which a relaxation writes its polynomials: powers, or Chebyshev polynomials.

A monomial x₁ᵃx₂ᵇ names the element Tₐ(x₁)·x₂ᵇ of a basis that is Chebyshev in x₁. On [−1, 1] the powers grow ever
more alike, so that T₄₀ has coefficients of 10¹⁴ and a solver's 11 digits say nothing about it. The Tₖ stay
orthogonal and at most 1, and Tₐ·T_b = (Tₐ₊b + T_|a−b|)/2. Either element has the degree and the parity of its name.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.monomials import Monomials
from moments.algebra.rational import Number, RationalPolynomial, Term, exactly, power_of_two, rounded_stack
from moments.algebra.stack import Stack
from moments.support.arrays import Bools, Floats, Ints

Expansion = tuple[tuple[int, Number], ...]  # pairs of a degree and its coefficient


@dataclass(frozen=True)
class Basis:
    """Chebyshev polynomials in these variables, and powers in the others."""

    chebyshev: frozenset[int] = frozenset()

    def coefficients(self, polynomial: RationalPolynomial) -> RationalPolynomial:
        """The polynomial's coefficients in this basis, each under its element's name."""
        return self._converted(polynomial, _power_in_chebyshev)

    def polynomial(self, coefficients: RationalPolynomial) -> RationalPolynomial:
        """The inverse of `coefficients`."""
        return self._converted(coefficients, _chebyshev_in_powers)

    def unit(self, polynomials: Sequence[RationalPolynomial]) -> Number:
        """A power of two near their largest coefficient."""
        return power_of_two(max(self.coefficients(p).largest for p in polynomials) or 1)

    def stack(self, polynomials: Sequence[RationalPolynomial], count: int) -> Stack:
        """Their coefficients as arrays, each rounded once."""
        plain = rounded_stack(list(map(self.coefficients, polynomials)), count)
        return (
            _ChebyshevStack(plain.monomials, plain.coefficients, plain.starts, count, self) if self else plain
        )

    def products(self, *factors: Monomials, signs: Bools | None = None) -> tuple[Ints, Monomials, Floats]:
        """Row-by-row products, term by term: whose each term is, its element, and its weight, a power of two."""
        owners, weights = np.arange(len(factors[0])), np.ones(len(factors[0]))
        if not self:
            return owners, mono.products(*factors, signs=signs), weights
        rows = factors[0]
        for factor in factors[1:]:
            width, rows = rows.shape[1], np.hstack([rows, factor[owners]])
            for number in self._numbers:
                hits = rows == number
                common = np.minimum(hits[:, :width].sum(axis=1), hits[:, width:].sum(axis=1))
                split = np.flatnonzero(common)
                weights[split] /= 2
                rows = np.vstack([rows, _lowered(rows[split], number, 2 * common[split])])
                owners, weights = np.append(owners, owners[split]), np.append(weights, weights[split])
            rows = mono.products(rows, signs=signs)
        return owners, rows, weights

    def evaluate(self, rows: Monomials, x: Floats) -> Floats:
        return _values(*self.parted(rows), x) if self else mono.evaluate(rows, x)

    def parted(self, rows: Monomials) -> tuple[Monomials, dict[int, Ints]]:
        """Each element's powers, and its degree in each Chebyshev variable."""
        powers = mono.products(np.where(np.isin(rows, self._numbers), 0, rows))
        return powers, {number - 1: np.count_nonzero(rows == number, axis=1) for number in self._numbers}

    def largest(self, rows: Monomials, radii: Floats) -> Floats:
        """The most that each element can be in size where |x| ≤ radii, but for rounding. It may be infinite."""
        sizes = radii.copy()
        for index in self.chebyshev:  # Tₖ(r) ≤ (r + √(r² − 1))ᵏ
            radius = max(1.0, float(radii[index]))
            sizes[index] = radius + math.sqrt((radius - 1) * (radius + 1))
        with np.errstate(over="ignore"):
            return mono.evaluate(rows, sizes)

    def __bool__(self) -> bool:
        """False for the plain powers."""
        return bool(self.chebyshev)

    @property
    def _numbers(self) -> list[int]:
        return [index + 1 for index in sorted(self.chebyshev)]

    def _converted(
        self, polynomial: RationalPolynomial, expansion: Callable[[int], Expansion]
    ) -> RationalPolynomial:
        for index in self.chebyshev.intersection(polynomial.variables) if self else ():
            total: dict[Term, Number] = {}
            for term, value in polynomial.terms.items():
                degree = term.count(index)
                first = term.index(index) if degree else 0
                for kept, weight in expansion(degree):
                    image = term[: first + kept] + term[first + degree :]
                    total[image] = total.get(image, 0) + value * weight
            polynomial = RationalPolynomial(total)
        return polynomial


MONOMIALS = Basis()


@functools.cache
def _power_in_chebyshev(degree: int) -> Expansion:
    return tuple(
        (degree - 2 * j, exactly(Fraction(math.comb(degree, j) * (1 + (2 * j < degree)), 2**degree)))
        for j in range(degree // 2 + 1)
    )


@functools.cache
def _chebyshev_in_powers(degree: int) -> Expansion:
    sizes = (degree * math.comb(degree - j, j) * 2 ** (degree - 2 * j) for j in range(degree // 2 + 1))
    terms = ((degree - 2 * j, (-1) ** j * size // (2 * (degree - j))) for j, size in enumerate(sizes))
    return tuple(terms) if degree else ((0, 1),)


def _values(powers: Monomials, degrees: dict[int, Ints], x: Floats) -> Floats:
    values = mono.evaluate(powers, x)
    for index, own in degrees.items():
        table = [1.0, u := float(x[index])]
        for _ in range(int(own.max(initial=0)) - 1):
            table.append(2 * u * table[-1] - table[-2])
        values *= np.array(table)[own]
    return values


def _lowered(rows: Monomials, numbers: Ints | int, amounts: Ints) -> Monomials:
    """With the power of one variable lowered in each row. The rows are left unsorted."""
    hits = rows == np.reshape(numbers, (-1, 1))
    return np.where(hits & (np.cumsum(hits, axis=1) <= amounts[:, None]), 0, rows).astype(np.int32)


@dataclass(frozen=True, eq=False)
class _ChebyshevStack(Stack):
    basis: Basis

    def derivatives(self) -> tuple[Stack, Ints, Ints]:
        """Where a power gives k·xᵏ⁻¹, Tₖ gives k·(2Tₖ₋₁ + 2Tₖ₋₃ + …), in which T₀ counts once."""
        plain, owners, variables = super().derivatives()
        numbers = variables[plain.owners] + 1
        expands = np.isin(numbers - 1, list(self.basis.chebyshev))
        degrees = np.count_nonzero(plain.monomials == numbers[:, None], axis=1) * expands
        terms, steps = mono.ragged_range(degrees // 2 + 1)
        rows = mono.products(_lowered(plain.monomials[terms], numbers[terms], 2 * steps))
        coefficients = plain.coefficients[terms] * (1 + (degrees[terms] > 2 * steps))
        starts = np.searchsorted(terms, plain.starts)
        return _ChebyshevStack(rows, coefficients, starts, self.count, self.basis), owners, variables

    @functools.cached_property
    def _parted(self) -> tuple[Monomials, dict[int, Ints]]:
        return self.basis.parted(self.monomials)

    def _terms(self, x: Floats) -> Floats:
        return _values(*self._parted, x) * self.coefficients

    def magnitudes(self, x: Floats) -> Floats:
        return self._sum(self.basis.largest(self.monomials, np.abs(x)) * np.abs(self.coefficients))
