"""What a polynomial's terms say about it, apart from their signs."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

from moments.algebra.rational import Number, RationalPolynomial
from moments.algebra.symbolic import to_sympy

_DEGREE_OF_FLOATS = 12
_BITS_OF_A_TYPED_NUMBER = 44
_SHORT_DIVISOR = 10**6  # a float that was divided by such a number is still known by its power of two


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
    """A long numerator over a power of two. A decimal is exact, however long."""
    twos = value.denominator & -value.denominator
    is_binary = twos > 1 and value.denominator // twos <= min(twos, _SHORT_DIVISOR)
    return is_binary and value.numerator.bit_length() > _BITS_OF_A_TYPED_NUMBER


def size_at(polynomial: RationalPolynomial, point: Sequence[float | Number]) -> Fraction:
    """Σ|terms|, against which an error in the value is measured."""
    return polynomial.absolute()([max(value, -value) for value in point])
