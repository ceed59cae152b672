"""Exact numbers and polynomials as SymPy's."""

from collections.abc import Sequence
from typing import Any

import sympy

from moments.algebra.rational import Number, RationalPolynomial


def to_number(value: Number, *, exact: bool = True) -> Any:
    return sympy.Rational(value.numerator, value.denominator) if exact else sympy.Float(float(value))


def to_sympy(polynomial: RationalPolynomial, symbols: Sequence[Any], *, exact: bool = True) -> Any:
    """With `exact=False` the coefficients are floats."""
    return sympy.Add(
        *(
            sympy.Mul(to_number(value, exact=exact), *(symbols[index] for index in term))
            for term, value in polynomial.terms.items()
        )
    )
