"""Expanding what a user wrote, exactly and within stated limits. The text and SymPy readers both build on it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from moments.algebra.rational import ONE, Number, RationalPolynomial, Term, exactly
from moments.support import deadline
from moments.support.errors import InputError, LimitError

MAX_CHARACTERS = 2_000_000
MAX_NESTING = 100
MAX_DEGREE = 100
MAX_TERMS = 1_000_000
MAX_PRODUCTS = 5_000_000  # of two terms, in expanding one problem; long terms and numbers count for more
MAX_BITS = 8192  # in a numerator or a denominator
_PRODUCTS_AT_ONCE = 100_000  # between two looks at the clock

Ratio = tuple[RationalPolynomial, RationalPolynomial]
Square = tuple[Number, RationalPolynomial]


class Expression(NamedTuple):
    """polynomial + Σ p/q over `ratios`. `squares` recalls the summands that were written as w·p²."""

    polynomial: RationalPolynomial
    ratios: tuple[Ratio, ...] = ()
    squares: tuple[Square, ...] = ()

    @property
    def number(self) -> Number | None:
        terms = self.polynomial.terms
        return None if self.ratios or len(terms) > (() in terms) else terms.get((), 0)

    def shifted(self, constant: Number) -> Expression:
        if not constant:
            return self
        terms = self.polynomial.terms
        shifted = terms | {(): terms[()] + constant if () in terms else constant}
        return Expression(RationalPolynomial(shifted), self.ratios, self.squares)

    def scaled(self, factor: Number) -> Expression:
        if type(factor) is int and factor == 1:
            return self
        return Expression(
            RationalPolynomial(
                {term: _times(value, factor) for term, value in self.polynomial.terms.items()}
            ),
            tuple([(p * factor, q) for p, q in self.ratios]),
            tuple([(_times(weight, factor), p) for weight, p in self.squares]),
        )


def _times(a: Number, b: Number) -> Number:
    """Most factors are ±1, and a product of fractions is slow."""
    if type(b) is int and b == -1:
        return -a
    return a * b if type(a) is not int or abs(a) != 1 else b if a == 1 else -b


def _bits(values: Iterable[Number]) -> int:
    return max([abs(value.numerator) | value.denominator for value in values], default=0).bit_length()


def shortened(text: object, length: int = 60) -> str:
    whole = " ".join(str(text).split())
    return whole if len(whole) <= length else whole[: length - 1] + "…"


class Expander:
    """The arithmetic of one problem, which counts its work.

    `rules[i] = (k, p)` says that the k-th power of variable i is p, a polynomial in earlier variables.
    Every product is reduced by them.
    """

    def __init__(self) -> None:
        self.rules: dict[int, tuple[int, RationalPolynomial]] = {}
        self.work = 0.0

    def number(self, value: Number | float) -> Expression:
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"the coefficient {value} is not a finite number")
        return Expression(self._checked(RationalPolynomial.constant(exactly(value))))

    def add(self, parts: Sequence[Expression]) -> Expression:
        if len(parts) == 1:
            return parts[0]
        polynomials = [part.polynomial for part in parts]
        self.spend(sum(map(len, polynomials)) / 8)
        numerators: dict[RationalPolynomial, list[RationalPolynomial]] = {}
        squares: list[Square] = []
        for part in parts:
            squares += part.squares
            for p, q in part.ratios:
                numerators.setdefault(q, []).append(p)
        ratios = tuple([(self._sum(tops), q) for q, tops in numerators.items()])
        return Expression(self._sum(polynomials), ratios, tuple(squares))

    def subtract(self, left: Expression, right: Expression) -> Expression:
        if (constant := right.number) is not None:
            return left.shifted(-constant)
        if (constant := left.number) is not None:
            return right.scaled(-1).shifted(constant)
        return self.add([left, right.scaled(-1)])

    def multiply(self, left: Expression, right: Expression) -> Expression:
        for constant, other in ((left, right), (right, left)):
            if (factor := constant.number) is not None:
                values = [
                    *other.polynomial.terms.values(),
                    *(v for p, _ in other.ratios for v in p.terms.values()),
                ]
                self._afford(len(values) + len(other.squares), 0, _bits([factor]) + _bits(values))
                return other.scaled(factor)
        if not (left.ratios or right.ratios):
            squares = ((1, left.polynomial),) if left.polynomial == right.polynomial else ()
            return Expression(self.times(left.polynomial, right.polynomial), (), squares)
        pieces = [
            self.ratio(self.times(p, r), self.times(q, s))
            for p, q in ((left.polynomial, ONE), *left.ratios)
            for r, s in ((right.polynomial, ONE), *right.ratios)
            if p and r
        ]
        return self.add(pieces)

    def reciprocal(self, value: Expression, written: object) -> Expression:
        top, bottom = value.polynomial, ONE
        for p, q in value.ratios:
            top, bottom = self.times(top, q) + self.times(p, bottom), self.times(bottom, q)
        if not top:
            raise InputError(f"{shortened(written)} divides by zero")
        return self.ratio(bottom, top)

    def whole_power(self, base: Expression, exponent: int, written: object) -> Expression:
        if exponent < 0:
            return self.reciprocal(self.whole_power(base, -exponent, written), written)
        if (constant := base.number) is not None:
            if abs(constant) in (0, 1):
                return self.number(constant ** min(exponent, 2 + exponent % 2))
            if exponent * (base.polynomial.bits - 1) > MAX_BITS:
                raise LimitError(f"{shortened(written)} is too large: numbers are limited to {MAX_BITS} bits")
            return self.number(constant**exponent)
        self._check_power(base.polynomial, exponent, written)
        if exponent < 2:
            return base if exponent else self.number(1)
        half = base
        for _ in range(exponent // 2 - 1):
            half = self.multiply(half, base)
        square = self.multiply(half, half)
        return self.multiply(square, base) if exponent % 2 else square

    def ratio(self, top: RationalPolynomial, bottom: RationalPolynomial) -> Expression:
        """With the denominator's first term made 1, so that proportional denominators are recognised."""
        inverse = exactly(Fraction(1) / bottom[min(bottom.terms)])
        top = self._checked(top * inverse)
        if bottom.degree == 0:
            return Expression(top)
        return Expression(RationalPolynomial(), ((top, self._checked(bottom * inverse)),))

    def times(self, left: RationalPolynomial, right: RationalPolynomial) -> RationalPolynomial:
        product = self._product(left, right)
        while self.rules and (pieces := self._reduced_once(product)):
            product = self._sum(pieces)
        return product

    def _product(self, left: RationalPolynomial, right: RationalPolynomial) -> RationalPolynomial:
        self._afford(len(left) * len(right), left.degree + right.degree, left.bits + right.bits)
        if len(left) * len(right) <= _PRODUCTS_AT_ONCE:
            return left * right
        terms, step, pieces = list(left.terms.items()), 1 + _PRODUCTS_AT_ONCE // len(right), []
        for start in range(0, len(terms), step):
            deadline.check()
            pieces.append(RationalPolynomial(dict(terms[start : start + step])) * right)
        return RationalPolynomial.sum(pieces)

    def _reduced_once(self, polynomial: RationalPolynomial) -> list[RationalPolynomial]:
        """Summands that equal the polynomial, with one rule applied to each term; none if no rule applies."""
        rules, kept = self.rules, {}
        cofactors: dict[int, dict[Term, Number]] = {}
        for term, value in polynomial.terms.items():
            for index in reversed(term):
                if index in rules and term.count(index) >= (power := rules[index][0]):
                    place = term.index(index)
                    cofactors.setdefault(index, {})[term[:place] + term[place + power :]] = value
                    break
            else:
                kept[term] = value
        pieces = [self._product(RationalPolynomial(terms), rules[i][1]) for i, terms in cofactors.items()]
        return pieces and [RationalPolynomial(kept), *pieces]

    def _sum(self, parts: Sequence[RationalPolynomial]) -> RationalPolynomial:
        common = 1
        for denominator in {value.denominator for part in parts for value in part.terms.values()}:
            common = math.lcm(common, denominator)
            if common.bit_length() > 4 * MAX_BITS:
                raise LimitError(f"the coefficients' common denominator is longer than {4 * MAX_BITS} bits")
        return self._checked(RationalPolynomial.sum(parts))

    def _afford(self, products: int, degree: int, bits: int) -> None:
        if degree > MAX_DEGREE:
            raise LimitError(f"a product has degree {degree}; the limit is {MAX_DEGREE}")
        if bits > MAX_BITS + 2:
            raise LimitError(f"a coefficient is too long: numbers are limited to {MAX_BITS} bits")
        self.spend(products * (1 + degree / 16 + (bits / 512) ** 2))

    def spend(self, products: float) -> None:
        deadline.check()
        self.work += products
        if self.work > MAX_PRODUCTS:
            raise LimitError(
                f"expanding the problem takes more than {MAX_PRODUCTS:,} products of terms, the limit: "
                "name its large factors with new variables and equalities"
            )

    @staticmethod
    def _check_power(base: RationalPolynomial, exponent: int, written: object) -> None:
        if exponent * max(base.degree, 1) > MAX_DEGREE:
            raise LimitError(f"{shortened(written)} has a degree above {MAX_DEGREE}, the limit")
        by_terms = math.comb(max(len(base), 1) + exponent - 1, exponent)
        by_degree = math.comb(len(base.variables) + exponent * base.degree, exponent * base.degree)
        if min(by_terms, by_degree) > MAX_TERMS:
            raise LimitError(f"{shortened(written)} expands to more than {MAX_TERMS:,} terms, the limit")

    @staticmethod
    def _checked(polynomial: RationalPolynomial) -> RationalPolynomial:
        if len(polynomial) > MAX_TERMS:
            raise LimitError(f"the expression expands to more than {MAX_TERMS:,} terms, the limit")
        if len(polynomial) == 1 and _bits(polynomial.terms.values()) > MAX_BITS:
            raise LimitError(f"a coefficient is too long: numbers are limited to {MAX_BITS} bits")
        return polynomial
