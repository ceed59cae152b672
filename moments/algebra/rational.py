"""Polynomials with exact coefficients: the user's problem, and every step that a proof may not round."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.stack import Stack
from moments.support import deadline
from moments.support.errors import InputError, LimitError

Number = int | Fraction
Term = tuple[int, ...]  # the indices of a monomial's variables, sorted: x₀²x₂ is (0, 0, 2)


MOST_PRODUCTS = 5_000_000  # of two terms, in one multiplication or substitution
_PRODUCTS_PER_SECOND = 1e6
_SHORT_DENOMINATOR = 10**18  # longer ones would grow with every step of a propagation


def exactly(value: float | Number) -> Number:
    """The same number; an int where it is whole, since Python's ints are far quicker than its fractions."""
    if isinstance(value, int):
        return value
    fraction = value if isinstance(value, Fraction) else Fraction(value)
    return fraction.numerator if fraction.denominator == 1 else fraction


def rounded_down(value: Number) -> float:
    nearest = float(value)
    return nearest if nearest <= value else math.nextafter(nearest, -math.inf)


def power_of_two(size: float | Number) -> Number:
    """The power of two nearest to a positive size. Scaling by one changes no digit of a float."""
    numerator, denominator = size.as_integer_ratio()
    exponent = round(math.log2(numerator) - math.log2(denominator))
    return 1 << exponent if exponent >= 0 else Fraction(1, 1 << -exponent)


def root_above(value: Fraction) -> Number:
    """The square root where it is rational, and otherwise a little more."""
    scaled = value.numerator * value.denominator
    root = math.isqrt(scaled)
    if root * root == scaled:
        return exactly(Fraction(root, value.denominator))
    return exactly(shortened_up(Fraction(math.isqrt(scaled << 100) + 1, value.denominator << 50)))


def shortened_up(value: Number) -> Number:
    """The value, or a little more where its denominator is long."""
    if value.denominator <= _SHORT_DENOMINATOR:
        return value
    unit = Fraction(2) ** (abs(value.numerator).bit_length() - value.denominator.bit_length() - 50)
    return exactly(math.ceil(value / unit) * unit)


class RationalPolynomial:
    """An immutable map from terms to coefficients that are not zero."""

    def __init__(self, terms: Mapping[Term, Number] | None = None) -> None:
        self.terms = {term: value for term, value in (terms or {}).items() if value}

    @classmethod
    def constant(cls, value: Number) -> RationalPolynomial:
        return cls({(): value})

    @classmethod
    def variable(cls, index: int) -> RationalPolynomial:
        return cls({(index,): 1})

    @classmethod
    def sum(cls, parts: Iterable[RationalPolynomial]) -> RationalPolynomial:
        total: dict[Term, Number] = {}
        for part in parts:
            for term, value in part.terms.items():
                total[term] = total[term] + value if term in total else value
        return cls(total)

    @classmethod
    def product(cls, factors: Iterable[RationalPolynomial]) -> RationalPolynomial:
        return functools.reduce(cls.__mul__, factors, ONE)

    @functools.cached_property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    @functools.cached_property
    def variables(self) -> tuple[int, ...]:
        return tuple(sorted(set().union(*self.terms)))

    @functools.cached_property
    def largest(self) -> Number:
        """The largest magnitude of a coefficient."""
        denominator, numerators = self._over_common_denominator
        return exactly(Fraction(max(map(abs, numerators.values()), default=0), denominator))

    @functools.cached_property
    def bits(self) -> int:
        """The length of the longest integer needed to hold the coefficients."""
        denominator, numerators = self._over_common_denominator
        return max([denominator, *map(abs, numerators.values())]).bit_length()

    @functools.cached_property
    def _over_common_denominator(self) -> tuple[int, dict[Term, int]]:
        denominator = math.lcm(*{value.denominator for value in self.terms.values()})
        return denominator, {t: v.numerator * (denominator // v.denominator) for t, v in self.terms.items()}

    @classmethod
    def _from_numerators(cls, numerators: dict[Term, int], denominator: int) -> RationalPolynomial:
        if denominator == 1:
            return cls(numerators)
        return cls({term: Fraction(value, denominator) for term, value in numerators.items() if value})

    def __getitem__(self, term: Term) -> Number:
        return self.terms.get(term, 0)

    def __len__(self) -> int:
        return len(self.terms)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RationalPolynomial) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(frozenset((term, value.numerator) for term, value in self.terms.items()))

    def __repr__(self) -> str:
        return f"RationalPolynomial({self.terms})"

    def __add__(self, other: RationalPolynomial | Number) -> RationalPolynomial:
        return RationalPolynomial.sum((self, other if isinstance(other, RationalPolynomial) else ONE * other))

    def __neg__(self) -> RationalPolynomial:
        return RationalPolynomial({term: -value for term, value in self.terms.items()})

    def __sub__(self, other: RationalPolynomial | Number) -> RationalPolynomial:
        return self + -other

    def __mul__(self, other: RationalPolynomial | Number) -> RationalPolynomial:
        if not isinstance(other, RationalPolynomial):
            return self if other == 1 else RationalPolynomial({t: v * other for t, v in self.terms.items()})
        if self is ONE or other is ONE:
            return other if self is ONE else self
        if len(self) == 1 or len(other) == 1:
            ((factor, scale),), many = (
                (self.terms.items(), other) if len(self) == 1 else (other.terms.items(), self)
            )
            return RationalPolynomial(
                {tuple(sorted(t + factor)): v if scale == 1 else v * scale for t, v in many.terms.items()}
            )
        (left_denominator, left), (right_denominator, right) = (
            self._over_common_denominator,
            other._over_common_denominator,
        )
        _afford(len(left) * len(right))
        total: dict[Term, int] = {}
        for left_term, left_value in left.items():
            for right_term, right_value in right.items():
                term = tuple(sorted(left_term + right_term))
                total[term] = total.get(term, 0) + left_value * right_value
        return self._from_numerators(total, left_denominator * right_denominator)

    def __pow__(self, exponent: int) -> RationalPolynomial:
        return RationalPolynomial.product([self] * exponent)

    def __call__(self, x: Sequence[float | Number]) -> Fraction:
        """The exact value; floats count as the binary fractions that they are."""
        denominator, numerators = self._over_common_denominator
        ratios = {index: x[index].as_integer_ratio() for index in self.variables}
        common = math.lcm(*{ratio[1] for ratio in ratios.values()})
        whole = {index: top * (common // bottom) for index, (top, bottom) in ratios.items()}
        by_degree = [0] * (self.degree + 1)
        for term, value in numerators.items():
            for index in term:
                value *= whole[index]
            by_degree[len(term)] += value
        total = functools.reduce(lambda lower, part: lower * common + part, by_degree)
        return Fraction(total, denominator * common**self.degree)

    def absolute(self) -> RationalPolynomial:
        """With every coefficient made positive."""
        return RationalPolynomial({term: magnitude(value) for term, value in self.terms.items()})

    def derivative(self, index: int) -> RationalPolynomial:
        lowered = {}
        for term, value in self.terms.items():
            if index in term:
                place = term.index(index)
                lowered[term[:place] + term[place + 1 :]] = value * term.count(index)
        return RationalPolynomial(lowered)

    def renumbered(self, numbers: Sequence[int] | Mapping[int, int]) -> RationalPolynomial:
        """Variable i becomes variable numbers[i]; no two become the same."""
        return RationalPolynomial({tuple(sorted([numbers[i] for i in t])): v for t, v in self.terms.items()})

    def substituted(self, images: Sequence[RationalPolynomial]) -> RationalPolynomial:
        """Variable i becomes the polynomial images[i]."""
        self._afford_substitution(images)
        denominator, numerators = self._over_common_denominator
        parts = {index: images[index]._over_common_denominator for index in self.variables}
        common = math.lcm(*{part[0] for part in parts.values()})
        whole = {i: [(t, v * (common // d)) for t, v in terms.items()] for i, (d, terms) in parts.items()}
        padding = [common ** (self.degree - degree) for degree in range(self.degree + 1)]
        total: dict[Term, int] = {}
        for term, value in numerators.items():
            deadline.check()
            expansion: Iterable[tuple[Term, int]] = [((), value * padding[len(term)])]
            for index in term:
                grown = [(t + u, v * w) for t, v in expansion for u, w in whole[index]]
                expansion = _collected(grown, {}).items() if len(grown) > 16 else grown
            _collected(expansion, total)
        return self._from_numerators(total, denominator * padding[0])

    def _afford_substitution(self, images: Sequence[RationalPolynomial]) -> None:
        longest = max((len(images[index]) for index in self.variables), default=1)
        if len(self) * longest**self.degree <= MOST_PRODUCTS:
            return
        count = len(set().union(*(images[index].variables for index in self.variables)))
        products = 0
        for term in self.terms:
            by_factors = math.prod(
                math.comb(max(len(images[i]), 1) + k - 1, k) for i, k in Counter(term).items()
            )
            products += min(by_factors, math.comb(count + len(term), count))
        _afford(products)

    def with_unit_squares(self, signs: frozenset[int]) -> RationalPolynomial:
        """The polynomial where the square of each of these variables is 1."""
        if signs.isdisjoint(self.variables):
            return self
        return RationalPolynomial.sum(
            RationalPolynomial({_without_squares(term, signs): value}) for term, value in self.terms.items()
        )

    def divided(
        self, divisor: RationalPolynomial, lead: Term
    ) -> tuple[RationalPolynomial, RationalPolynomial]:
        """Quotient and remainder, where `lead` is a power of one variable above the divisor's other terms."""
        quotients: list[RationalPolynomial] = []
        remainder, inverse = self, Fraction(1) / divisor[lead]
        while True:
            step = {}
            for term, value in remainder.terms.items():
                if term.count(lead[0]) >= len(lead):
                    place = term.index(lead[0])
                    step[term[:place] + term[place + len(lead) :]] = value * inverse
            if not step:
                return RationalPolynomial.sum(quotients), remainder
            quotients.append(RationalPolynomial(step))
            remainder -= quotients[-1] * divisor


ONE = RationalPolynomial.constant(1)
ZERO = RationalPolynomial()


def _afford(products: int) -> None:
    if _PRODUCTS_PER_SECOND / 100 < products <= MOST_PRODUCTS:
        deadline.check(products / _PRODUCTS_PER_SECOND)
    if products > MOST_PRODUCTS:
        raise LimitError(
            f"the problem is too large: rewriting one polynomial takes over {MOST_PRODUCTS:,} products of terms. "
            "Lower its degree with new variables and equalities"
        )


def _collected(terms: Iterable[tuple[Term, int]], total: dict[Term, int]) -> dict[Term, int]:
    for unsorted, value in terms:
        term = tuple(sorted(unsorted))
        total[term] = total.get(term, 0) + value
    return total


def _without_squares(term: Term, signs: frozenset[int]) -> Term:
    kept: list[int] = []
    for index in term:
        if kept and kept[-1] == index and index in signs:
            kept.pop()
        else:
            kept.append(index)
    return tuple(kept)


def rounded_stack(polynomials: Sequence[RationalPolynomial], count: int) -> Stack:
    """The polynomials as arrays, each coefficient rounded once, to the nearest float."""
    ordered = [sorted(polynomial.terms.items()) for polynomial in polynomials]
    try:
        coefficients = np.array(
            [value.numerator / value.denominator for p in ordered for _, value in p], float
        )
    except OverflowError:
        raise InputError("a coefficient is too large for a float (1.8e308): rescale the problem") from None
    rows = mono.from_tuples(term for polynomial in ordered for term, _ in polynomial)
    return Stack(rows, coefficients, np.cumsum([0, *map(len, ordered)]), count)


def determinant(rows: Sequence[Sequence[RationalPolynomial]]) -> RationalPolynomial:
    if not rows:
        return ONE
    return RationalPolynomial.sum(
        entry * determinant([[*row[:column], *row[column + 1 :]] for row in rows[1:]]) * (-1) ** column
        for column, entry in enumerate(rows[0])
    )


def magnitude(value: Number) -> Number:
    """`abs`, which type checkers cannot follow through a union."""
    return -value if value < 0 else value
