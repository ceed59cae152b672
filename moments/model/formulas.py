"""Expressions and constraints that other modelling tools hand over, with no text in between."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from fractions import Fraction

from moments.algebra.expression import MAX_DEGREE, Expression, Square
from moments.algebra.rational import Number, RationalPolynomial, Term, exactly
from moments.model.rewriting import Relation, Rewriter

Side = Expression | float  # a float only if it is infinite


class Formula(ABC):
    @abstractmethod
    def expanded(self, rewriter: Rewriter) -> Expression: ...


@dataclass(frozen=True)
class Terms(Formula):
    """A polynomial, whose terms list names: {("x", "x", "y"): 5} is 5x²y."""

    coefficients: dict[tuple[str, ...], Number]

    def expanded(self, rewriter: Rewriter) -> Expression:
        rewriter.spend(len(self.coefficients) / 8)
        indices, terms = rewriter.indices, dict[Term, Number]()
        for names, value in self.coefficients.items():
            for name in names:
                if name not in indices:
                    rewriter.variable(name)
            term = tuple(sorted([indices[name] for name in names]))
            terms[term] = terms[term] + value if term in terms else value
        return Expression(RationalPolynomial(terms), (), pure_squares(terms))


@dataclass(frozen=True)
class Range:
    """The constraint low ≤ body ≤ high. An end may be infinite."""

    low: Number | float
    body: Formula
    high: Number | float

    def relations(self, rewriter: Rewriter) -> list[Relation]:
        body = self.body.expanded(rewriter)
        low, high = (
            float(end) if abs(end) == math.inf else rewriter.number(end) for end in (self.low, self.high)
        )
        if self.low == self.high:
            return compared(rewriter, body, "==", low)
        return compared(rewriter, body, ">=", low) + compared(rewriter, body, "<=", high)


def compared(
    rewriter: Rewriter, left: Side, sense: str, right: Side, *, by_left: bool = False
) -> list[Relation]:
    """The relation, or none if an infinite side makes it true. `by_left`: the left counts as its right side."""
    larger, smaller = (right, left) if "<" in sense else (left, right)
    sign = 1 if ("<" in sense) != by_left else -1
    if isinstance(larger, float) or isinstance(smaller, float):
        holds = sense != "==" and (larger == math.inf or smaller == -math.inf)
        return [] if holds else [Relation(rewriter.number(-1), ">=", 0)]
    difference, sense = rewriter.subtract(larger, smaller), sense.replace("<", ">")
    if sense == ">" and not difference.ratios and (step := rewriter.spacing(difference.polynomial)):
        # Closing k > 0 would add a whole point, not a boundary.
        difference, sense = difference.shifted(-exactly(step)), ">="
    return [Relation(difference, sense, sign)]


def pure_squares(terms: dict[Term, Number]) -> tuple[Square, ...]:
    """The terms that are even powers of one variable."""
    even = [(t, value) for t, value in terms.items() if t and t[0] == t[-1] and len(t) % 2 == 0 and value]
    return tuple([(value, RationalPolynomial({term[: len(term) // 2]: 1})) for term, value in even])


def meant_exponent(rounded: Number) -> Number:
    """Python has rounded the exponent of x**(1/3) before anyone sees it."""
    fraction = Fraction(rounded).limit_denominator(MAX_DEGREE)
    return fraction if abs(fraction) <= MAX_DEGREE and float(fraction) == float(rounded) else rounded
