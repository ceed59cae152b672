"""What a polynomial's terms say about it, apart from their signs."""

import decimal
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

from moments.algebra.rational import Number, RationalPolynomial
from moments.algebra.symbolic import to_sympy

_DEGREE_OF_FLOATS = 12
# A fraction whose numerator is longer than this was most likely rounded to a float.
_BITS_OF_A_TYPED_NUMBER = 44
_DIGITS_OF_A_TYPED_SUM = 4  # other than 0 and 9, as in 1 + 1e-30 or 2 − 1e-20, which are long but exact


def terms_of(polynomials: Iterable[RationalPolynomial]) -> RationalPolynomial:
    """The polynomial that has each of their terms, with the coefficient 1."""
    return RationalPolynomial({term: 1 for polynomial in polynomials for term in polynomial.terms})


def in_floats(polynomial: RationalPolynomial, symbols: Sequence[Any]) -> Any:
    """In SymPy, with 15 digits; at a high degree with more, since its terms cancel about that many."""
    if polynomial.degree <= _DEGREE_OF_FLOATS:
        return to_sympy(polynomial, symbols, exact=False)
    return to_sympy(polynomial, symbols).evalf(15 + polynomial.degree // 2)


def looks_rounded(polynomials: Iterable[RationalPolynomial]) -> bool:
    values = (value for polynomial in polynomials for value in polynomial.terms.values())
    return any(map(_is_long, values))


def _is_long(value: Number) -> bool:
    if value.denominator == 1 or value.numerator.bit_length() <= _BITS_OF_A_TYPED_NUMBER:
        return False
    digits = decimal.Context(prec=100).divide(value.numerator, value.denominator).as_tuple().digits
    return sum(digit not in (0, 9) for digit in digits) > _DIGITS_OF_A_TYPED_SUM


def size_at(polynomial: RationalPolynomial, point: Sequence[float | Number]) -> Fraction:
    """Σ|terms|, against which an error in the value is measured."""
    return polynomial.absolute()([max(value, -value) for value in point])
