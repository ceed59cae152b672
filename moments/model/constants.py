"""Irrational numbers, known to 50 digits with a bound on the error. No claim rests on the digits alone."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import sympy

from moments.algebra.expression import MAX_BITS, shortened
from moments.algebra.rational import Number, RationalPolynomial, exactly, magnitude, rounded_down
from moments.algebra.symbolic import to_number
from moments.support.errors import InputError, LimitError

LARGEST = 10**300
_DIGITS = 60
_ERROR = Fraction(1, 10**50)  # relative


class Constant(NamedTuple):
    """A real number within `error` of `value`."""

    value: Fraction
    error: Fraction
    exact: Any = None  # as SymPy writes it

    @classmethod
    def of(cls, exact: Any, written: object = None) -> Constant:
        """Evaluated at two precisions, which must agree."""
        if exact.is_Rational:
            return cls(Fraction(from_sympy(exact)), Fraction(0), exact)
        written = exact if written is None else written
        try:
            rough, fine = exact.evalf(_DIGITS), exact.evalf(2 * _DIGITS)
        except (ArithmeticError, ValueError):
            rough = fine = sympy.nan
        if not all(value.is_Float or value.is_Rational for value in (rough, fine)):
            raise InputError(f"the coefficient {shortened(written)} is complex or not finite")
        value = Fraction(from_sympy(fine))
        if not abs(from_sympy(rough) - value) < abs(value) * _ERROR:
            raise InputError(f"{shortened(written)} cannot be told from 0: simplify it")
        if abs(value) > LARGEST:
            raise InputError(f"{shortened(written)} is too large for a float, above 1e300")
        return cls(Fraction(from_sympy(rough)), 2 * abs(value) * _ERROR, exact)

    @property
    def sign(self) -> int | None:
        """None if the error hides it."""
        return None if 0 < self.error >= abs(self.value) else (self.value > 0) - (self.value < 0)

    @property
    def enclosure(self) -> tuple[Number, Number]:
        """The number twice if it is rational, and otherwise the floats on either side."""
        if not self.error:
            return exactly(self.value), exactly(self.value)
        return exactly(rounded_down(self.value - self.error)), -exactly(
            rounded_down(-self.value - self.error)
        )


def evaluated(polynomial: RationalPolynomial, constants: Mapping[int, Constant]) -> Constant:
    """A polynomial all of whose variables are constants."""
    value = error = Fraction(0)
    for term, coefficient in polynomial.terms.items():
        factors = [constants[index] for index in term]
        value += (product := coefficient * math.prod(factor.value for factor in factors))
        error += math.prod((abs(f.value) + f.error for f in factors), start=abs(Fraction(coefficient)))
        error -= magnitude(product)
    return Constant(value, error)


def exact_form(polynomial: RationalPolynomial, constants: Mapping[int, Constant]) -> Any:
    terms = polynomial.terms.items()
    return sympy.Add(*(sympy.Mul(to_number(v), *(constants[i].exact for i in term)) for term, v in terms))


def from_sympy(node: Any) -> Number:
    """A SymPy rational or float, exactly."""
    if node.is_Rational:
        if max(abs(node.p), node.q).bit_length() > MAX_BITS:
            raise LimitError(f"a coefficient is too long: numbers are limited to {MAX_BITS} bits")
        return int(node.p) if node.q == 1 else Fraction(int(node.p), int(node.q))
    negative, mantissa, exponent, bits = node._mpf_
    if abs(exponent) + bits > MAX_BITS:
        raise LimitError(f"a coefficient is too long: numbers are limited to {MAX_BITS} bits")
    whole = -int(mantissa) if negative else int(mantissa)
    return whole << exponent if exponent >= 0 else exactly(Fraction(whole, 1 << -exponent))
