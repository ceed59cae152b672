"""Finitely many complex solutions, as the roots of one polynomial (Rouillier's representation).

In the quotient ring A = ℚ[x]/I, the trace of multiplying by v is Σ μ(ξ)·v(ξ) over the solutions ξ, with their
multiplicities μ. Let t be a linear form that differs between any two solutions. Newton's identities turn the
traces of its powers into its characteristic polynomial, whose square-free part f has one root for each
solution, real exactly if the solution is. With  gᵥ(T) = Σ μ(ξ)·v(ξ)·f(T)/(T − t(ξ)),  whose coefficients are
sums of the traces of v·tᵏ, any polynomial v has the value gᵥ/g₁ at the solution that goes with a root.

t separates the solutions when f has as many roots as the rank of the form (v, w) ↦ trace(vw), which is their
number.
"""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from moments.algebra.rational import ONE, RationalPolynomial
from moments.systems.groebner import Basis, Effort, Whole

T = sympy.Dummy("t")


@dataclass(frozen=True, eq=False)
class Fractions:
    """An array of Python integers over one positive denominator."""

    tops: np.ndarray
    bottom: int

    @classmethod
    def lowest(cls, tops: np.ndarray, bottom: int) -> Fractions:
        common = math.gcd(bottom, *tops.ravel().tolist())
        return cls(tops // common, bottom // common)

    @classmethod
    def stacked(cls, rows: list[Fractions]) -> Fractions:
        bottom = math.lcm(*(row.bottom for row in rows))
        return cls(np.array([row.tops * (bottom // row.bottom) for row in rows], object), bottom)

    def times(self, other: Fractions, effort: Effort) -> Fractions:
        bits = (max(abs(part.tops).max(), part.bottom).bit_length() for part in (self, other))
        effort.spend(max(self.tops.size, other.tops.size) // 2, math.isqrt(math.prod(bits)))
        return Fractions.lowest(
            np.atleast_1d(np.array(self.tops @ other.tops, object)), self.bottom * other.bottom
        )


class Quotient:
    """`eliminant` is f, with integer coefficients, and `form` holds the coefficients of t."""

    def __init__(self, basis: Basis, monomials: list[int], effort: Effort) -> None:
        self._basis, self._monomials, self._effort = basis, monomials, effort
        self._normal_forms: dict[int, Fractions] = {}
        self._traces = self._trace_vector()
        for step in itertools.count():
            self.form = [step**power for power in reversed(range(basis.ring.count))]
            self._powers = self._traces_of_powers()
            self.eliminant = self._characteristic_polynomial().sqf_part()
            if (
                self.eliminant.degree() == len(monomials)
                or self.eliminant.degree() == self._distinct_solutions
            ):
                break
        self._rows = Fractions.stacked(self._powers[: self.eliminant.degree()])

    def numerator(self, polynomial: RationalPolynomial) -> tuple[list[int], int]:
        """The coefficients of gᵥ, the highest first, and their denominator."""
        whole, denominator = self._basis.ring.whole(polynomial)
        traces = self._rows.times(self._reduced(whole), self._effort)
        f = [int(value) for value in self.eliminant.all_coeffs()]
        self._effort.spend(len(f) ** 2 // 2, traces.bottom.bit_length())
        tops = [sum(f[j] * traces.tops[k - j] for j in range(k + 1)) for k in range(len(f) - 1)]
        lowest = Fractions.lowest(np.array(tops, object), traces.bottom * denominator)
        return lowest.tops.tolist(), lowest.bottom

    def _reduced(self, whole: Whole) -> Fractions:
        remainder, factor = self._basis.remainder(whole)
        return Fractions.lowest(np.array([remainder.get(m, 0) for m in self._monomials], object), factor)

    def _normal_form(self, monomial: int) -> Fractions:
        """Far from the basis, a multiplication matrix is much quicker than division."""
        if monomial not in self._normal_forms:
            ring = self._basis.ring
            lower = [(monomial - v, v) for v in ring.variables if ring.divides(v, monomial)]
            if not lower or any(rest in self._monomials for rest, _ in lower):
                self._normal_forms[monomial] = self._reduced({monomial: 1})
            else:
                rest, variable = next((pair for pair in lower if pair[0] in self._normal_forms), lower[-1])
                product = self._normal_form(rest).times(self._multiplications[variable], self._effort)
                self._normal_forms[monomial] = product
        return self._normal_forms[monomial]

    @functools.cached_property
    def _multiplications(self) -> dict[int, Fractions]:
        """For each variable, the matrix whose rows are its products with the standard monomials."""
        return {
            variable: Fractions.stacked([self._normal_form(m + variable) for m in self._monomials])
            for variable in self._basis.ring.variables
        }

    def _trace_vector(self) -> Fractions:
        """The trace of each standard monomial."""
        rows = []
        for left in self._monomials:
            products = [self._normal_form(left + right) for right in self._monomials]
            bottom = math.lcm(*{product.bottom for product in products})
            self._effort.spend(2 * len(products), bottom.bit_length())
            top = sum(product.tops[k] * (bottom // product.bottom) for k, product in enumerate(products))
            rows.append(Fractions.lowest(np.array([top], object), bottom))
        column = Fractions.stacked(rows)
        return Fractions(column.tops[:, 0], column.bottom)

    def _traces_of_powers(self) -> list[Fractions]:
        """Item k holds the traces of tᵏ times each standard monomial."""
        matrices = Fractions.stacked(list(self._multiplications.values()))
        tops = sum(weight * matrix for weight, matrix in zip(self.form, matrices.tops, strict=True))
        matrix, powers = Fractions.lowest(np.asarray(tops), matrices.bottom), [self._traces]
        for _ in self._monomials:
            powers.append(matrix.times(powers[-1], self._effort))
        return powers

    def _characteristic_polynomial(self) -> sympy.Poly:
        sums = [Fraction(power.tops[0], power.bottom) for power in self._powers]
        self._effort.spend(len(sums) ** 2, self._powers[-1].bottom.bit_length())
        coefficients = [Fraction(1)]
        for k in range(1, len(sums)):
            coefficients.append(-sum((c * sums[k - j] for j, c in enumerate(coefficients)), Fraction(0)) / k)
        common = math.lcm(*(value.denominator for value in coefficients))
        return sympy.Poly([int(value * common) for value in coefficients], T)

    @functools.cached_property
    def _distinct_solutions(self) -> int:
        products = {left + right for left in self._monomials for right in self._monomials}
        traces = {m: self._normal_form(m).times(self._traces, self._effort) for m in sorted(products)}
        rows = [[traces[left + right] for right in self._monomials] for left in self._monomials]
        longest = max(max(abs(trace.tops[0]), trace.bottom) for trace in traces.values()).bit_length()
        self._effort.spend(len(rows) ** 3, longest * len(rows) // 4)
        entries = [[sympy.QQ(trace.tops[0], trace.bottom) for trace in row] for row in rows]
        return int(DomainMatrix(entries, (len(rows), len(rows)), sympy.QQ).rank())

    @functools.cached_property
    def denominator(self) -> tuple[list[int], int]:
        return self.numerator(ONE)
