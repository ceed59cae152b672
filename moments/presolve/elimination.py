"""Equalities that remove a variable or a square, and constraints that say nothing new.

Every step is exact. Setting a constraint aside can only enlarge the feasible set, so it never harms a bound;
points are still checked against all of the user's constraints.
"""

from __future__ import annotations

import heapq
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from moments.algebra.rational import ZERO, Number, RationalPolynomial, exactly, magnitude, root_above
from moments.model.problem import Problem
from moments.presolve.bounds import Box
from moments.support import deadline

# What is left of a constraint is rounding in its data when it is below this part of the terms that cancelled.
AGREEMENT = Fraction(1, 10**14)
# Past this many variables, only an equality in one or two is eliminated: a longer one would join cliques.
_MOST_VARIABLES_WITH_FILL = 40

Fact = tuple[str, int]  # ("inequality", i), ("equality", i), or ("lower", i) and ("upper", i) of the box


def fact_polynomial(problem: Problem, box: Box, fact: Fact) -> RationalPolynomial:
    """A polynomial that is non-negative at every feasible point of the box."""
    kind, index = fact
    if kind in ("inequality", "equality"):
        return (problem.inequalities if kind == "inequality" else problem.equalities)[index]
    end, sign = {"lower": (box.lower[index], 1), "upper": (box.upper[index], -1)}[kind]
    if isinstance(end, float):
        raise ValueError(f"variable {index} has no {kind} bound")
    return (RationalPolynomial.variable(index) - end) * sign


@dataclass(frozen=True, eq=False)
class Rule:
    """`row` vanishes on the feasible set and is solved for `pivot`; row = source − Σ factor·earlier row."""

    source: Fact
    pivot: int
    row: RationalPolynomial
    earlier: tuple[tuple[int, Number], ...]


class Elimination:
    """Gaussian elimination on linear equalities, and on variables that the box fixes."""

    def __init__(self, problem: Problem, box: Box) -> None:
        self._problem, self._box = problem, box
        self.rules: list[Rule] = []
        self._rule_of: dict[int, int] = {}

    def reduced(self, source: Fact) -> tuple[RationalPolynomial, tuple[tuple[int, Number], ...]]:
        """The source without earlier pivots, and with nothing left if only rounding was."""
        row = fact_polynomial(self._problem, self._box, source)
        fixed = source[0] == "lower" and self._box.lower[source[1]] == self._box.upper[source[1]]
        if row.degree > 1 or not (source[0] == "equality" or fixed):
            raise ValueError(f"{source} is not a linear equality")
        earlier, sizes = [], {term: magnitude(value) for term, value in row.terms.items()}
        due = sorted(self._rule_of[index] for index in row.variables if index in self._rule_of)
        while due:
            number = heapq.heappop(due)
            rule = self.rules[number]
            if factor := exactly(Fraction(row[(rule.pivot,)], rule.row[(rule.pivot,)])):
                step = rule.row * factor
                row -= step
                earlier.append((number, factor))
                sizes.update(
                    {term: sizes.get(term, 0) + magnitude(value) for term, value in step.terms.items()}
                )
                for index in set(step.variables) & self._rule_of.keys() - {rule.pivot}:
                    heapq.heappush(due, self._rule_of[index])
        if all(magnitude(value) <= AGREEMENT * sizes[term] for term, value in row.terms.items()):
            row = ZERO
        elif all(magnitude(value) <= AGREEMENT * sizes[term] for term, value in row.terms.items() if term):
            row = ZERO + 1  # nothing to solve for; the equality stays a constraint
        return row, tuple(earlier)

    def add(self, source: Fact, pivot: int) -> None:
        row, earlier = self.reduced(source)
        if not row[(pivot,)]:
            raise ValueError(f"{source} cannot be solved for variable {pivot}")
        self._rule_of[pivot] = len(self.rules)
        self.rules.append(Rule(source, pivot, row, earlier))

    def extend(self, images: list[RationalPolynomial]) -> None:
        """Fill in the pivots' images, given those of the other variables."""
        for rule in reversed(self.rules):
            slope = rule.row[(rule.pivot,)]
            rest = rule.row - RationalPolynomial({(rule.pivot,): slope})
            images[rule.pivot] = rest.substituted(images) * exactly(Fraction(-1) / slope)


def choose_pivots(problem: Problem, box: Box, kept: int = 0) -> list[tuple[Fact, int]]:
    """Each linear equality to use, with the variable that it removes. So many of the last are `kept`."""
    two_valued = {problem.equalities[k].variables[0] for k in two_valued_equalities(problem)}
    staying = two_valued | set(range(problem.count - kept, problem.count))
    uses = Counter(index for polynomial in problem.polynomials for term in polynomial.terms for index in term)
    sources: list[Fact] = [("equality", k) for k, h in enumerate(problem.equalities) if h.degree <= 1]
    if not box.empty:
        sources += [("lower", i) for i in range(problem.count) if box.lower[i] == box.upper[i]]
    elimination = Elimination(problem, box)
    for source in sources:
        deadline.check()
        row, _ = elimination.reduced(source)
        slopes = {index: magnitude(row[(index,)]) for index in row.variables if index not in staying}
        if slopes and (problem.count <= _MOST_VARIABLES_WITH_FILL or len(row.variables) <= 2):
            steep = max(slopes.values()) / 4
            elimination.add(
                source, min((i for i in slopes if slopes[i] >= steep), key=lambda i: (uses[i], -i))
            )
    return [(rule.source, rule.pivot) for rule in elimination.rules]


def two_values(equality: RationalPolynomial) -> tuple[Number, Number] | None:
    """The centre and half-distance of the roots, for a quadratic in one variable with two rational roots."""
    if len(equality.variables) != 1 or equality.degree != 2:
        return None
    (index,) = equality.variables
    centre = Fraction(-equality[(index,)], 2 * equality[(index, index)])
    square = centre**2 - Fraction(equality[()], equality[(index, index)])
    if square <= 0 or root_above(square) ** 2 != square:
        return None
    return exactly(centre), root_above(square)


def two_valued_equalities(problem: Problem) -> Sequence[int]:
    """One equality for each variable that is confined to two values, such as 0 and 1."""
    found = {h.variables: k for k, h in reversed(list(enumerate(problem.equalities))) if two_values(h)}
    return sorted(found.values())
