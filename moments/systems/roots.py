"""The real roots of the eliminant, and the value of any polynomial at the solution that goes with each.

Each root is held in an interval with rational ends. A value gᵥ/g₁ is zero exactly if the root is also one of
gcd(f, gᵥ). Otherwise the interval shrinks until the value is enclosed to more than a float's precision.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction

import sympy

from moments.algebra.rational import RationalPolynomial
from moments.systems.groebner import Effort
from moments.systems.quotient import Quotient, T

_PRECISION = 2**70


def _value(coefficients: Sequence[int], top: int, bottom: int) -> int:
    """The polynomial at top/bottom, times bottom to its degree."""
    total, power = 0, 1
    for coefficient in coefficients:
        total, power = total * top + coefficient * power, power * bottom
    return total


class Root:
    """The one root of f in (low, high)/bottom, or low/bottom itself if the ends are equal."""

    def __init__(self, f: list[int], low: Fraction, high: Fraction, effort: Effort) -> None:
        self._f, self._effort, self._pieces = f, effort, 4
        self._bottom = math.lcm(low.denominator, high.denominator)
        self._low, self._high = int(low * self._bottom), int(high * self._bottom)
        # An end may be another root. The sign just above it is then that of the derivative.
        slope = [value * power for value, power in zip(f[:-1], range(len(f) - 1, 0, -1), strict=True)]
        self._rises = (self._at(f, self._low) or self._at(slope, self._low)) < 0
        while self._low != self._high and not (self._at(f, self._low) and self._at(f, self._high)):
            self._cut()

    def is_root_of(self, factor: list[int]) -> bool:
        """For a factor of f."""
        return self._at(factor, self._low) * self._at(factor, self._high) <= 0

    def value_of(self, coefficients: list[int]) -> Fraction:
        """To a relative error of 1/_PRECISION, for a polynomial that is not zero at the root."""
        degree, sizes = len(coefficients) - 1, [abs(value) for value in coefficients]
        while True:
            value, reach = self._at(coefficients, self._low), abs(self._low)
            change = self._at(sizes, reach + self._high - self._low) - self._at(sizes, reach)
            if change * _PRECISION <= abs(value):
                spare = max(0, abs(value).bit_length() - 128)
                scale = self._bottom**degree
                dropped = max(0, scale.bit_length() - 128)
                return Fraction(value >> spare, scale >> dropped) * Fraction(2) ** (spare - dropped)
            self._refine()

    def _at(self, coefficients: Sequence[int], top: int) -> int:
        longest = (
            max(map(abs, coefficients)).bit_length() + len(coefficients) * self._bottom.bit_length() // 2
        )
        self._effort.spend(3 * len(coefficients), math.isqrt(longest * self._bottom.bit_length()))
        return _value(coefficients, top, self._bottom)

    def _refine(self) -> None:
        """Abbott's refinement: try the piece that the secant points to; on success, square their number."""
        below, above = self._at(self._f, self._low), self._at(self._f, self._high)
        pieces, width = self._pieces, self._high - self._low
        guess = self._low * pieces + width * min(pieces - 1, pieces * below // (below - above))
        ends = [_value(self._f, end, self._bottom * pieces) for end in (guess, guess + width)]
        if min(ends) < 0 < max(ends):
            self._low, self._high, self._bottom, self._pieces = (
                guess,
                guess + width,
                self._bottom * pieces,
                pieces**2,
            )
        elif not all(ends):
            self._low = self._high = guess + width * bool(ends[0])
            self._bottom *= pieces
        else:
            self._pieces = max(4, math.isqrt(pieces))
            self._cut()

    def _cut(self) -> None:
        middle = self._low + self._high
        self._low, self._high, self._bottom = 2 * self._low, 2 * self._high, 2 * self._bottom
        value = self._at(self._f, middle)
        if value == 0 or (value < 0) == self._rises:
            self._low = middle
        if value == 0 or (value < 0) != self._rises:
            self._high = middle


class RealSolutions:
    def __init__(self, quotient: Quotient, effort: Effort) -> None:
        self._quotient, self._effort = quotient, effort
        f = [int(value) for value in quotient.eliminant.all_coeffs()]
        effort.spend(len(f) ** 3 // 8, max(map(abs, f)).bit_length() // 8)
        intervals = quotient.eliminant.intervals(fast=True, sqf=True)
        ends = ([Fraction(int(end.p), int(end.q)) for end in interval] for interval in intervals)
        self._roots = [Root(f, low, high, effort) for low, high in ends]
        tops, bottom = quotient.denominator
        self._denominators = [root.value_of(tops) / bottom for root in self._roots]

    def __len__(self) -> int:
        return len(self._roots)

    def values(self, polynomial: RationalPolynomial) -> list[Fraction]:
        """At each solution: exactly 0 where it vanishes, and otherwise right to 20 digits."""
        if not self._roots:
            return []
        tops, bottom = self._quotient.numerator(polynomial)
        shared = [int(value) for value in self._quotient.eliminant.gcd(sympy.Poly(tops, T)).all_coeffs()]
        return [
            Fraction(0) if root.is_root_of(shared) else root.value_of(tops) / (bottom * denominator)
            for root, denominator in zip(self._roots, self._denominators, strict=True)
        ]
