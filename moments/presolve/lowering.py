"""Any polynomial problem as a quadratic one, by new variables for monomials and for what stands in squares."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from moments.algebra.expression import Square
from moments.algebra.rational import ZERO, Number, RationalPolynomial, Term, exactly, magnitude
from moments.model.derivation import Derivation, Summand, square
from moments.model.problem import Problem
from moments.presolve.convexity import Block, expanded, semidefinite_blocks
from moments.presolve.elimination import two_values
from moments.presolve.limits import Limits
from moments.support import deadline
from moments.support.arrays import Floats

CUTOFF = 0  # the number of the row that holds minus the objective
_FAR = 1000


@dataclass(frozen=True, eq=False)
class Row:
    """polynomial ≥ 0, or = 0. It is sign·source once the new variables are written out and x² = x for binaries;
    or it exceeds that by a form that is diagonally dominant in each of the `rounded` blocks."""

    polynomial: RationalPolynomial
    equality: bool
    source: RationalPolynomial | None
    sign: int = 1
    rounded: tuple[Block, ...] = ()


@dataclass(frozen=True, eq=False)
class Quadratic:
    """Variable `problem.count + k` is `definitions[k]`, a polynomial in the problem's own variables.

    Row `CUTOFF` holds once the highest objective of interest is added to it. `matrices` gives the variable
    that stands for each entry of the problem's matrices.
    """

    problem: Problem
    limits: Limits
    definitions: list[RationalPolynomial]
    rows: list[Row]
    binaries: frozenset[int]
    matrices: list[list[list[int]]]

    @property
    def count(self) -> int:
        return self.problem.count + len(self.definitions)

    @functools.cached_property
    def integers(self) -> list[int]:
        whole = (i for i, p in enumerate(self.definitions, self.problem.count) if self._is_whole(p))
        return [*sorted(self.problem.integers), *whole]

    @functools.cached_property
    def two_valued(self) -> dict[int, tuple[float, float]]:
        """The two values of each variable that an equality confines to them."""
        pairs = ((h.variables[0], pair) for h in self.limits.equalities if (pair := two_values(h)))
        return {i: (float(c - r), float(c + r)) for i, (c, r) in pairs if i not in self.problem.integers}

    @functools.cached_property
    def objective_unit(self) -> Fraction | None:
        """The step between the values that the objective can take, if all its variables are integers."""
        objective = self.problem.objective
        values = [value for term, value in objective.terms.items() if term]
        if not values or not self.problem.integers.issuperset(objective.variables):
            return None
        return Fraction(math.gcd(*(v.numerator for v in values)), math.lcm(*(v.denominator for v in values)))

    @property
    def ends(self) -> Floats:
        """The stated lower bounds of x, and then of −x."""
        free = np.full(len(self.definitions), -np.inf)
        return np.concatenate([self.limits.lower, free, -self.limits.upper, free])

    def derive(self, derivation: Derivation, cutoff: Number | None) -> list[int]:
        """The fact of each row, given cutoff − objective ≥ 0. With no cutoff, row `CUTOFF` has none."""
        first = self.problem.count
        defined = {i: derivation.define(p, i)[1] for i, p in enumerate(self.definitions, first)}
        self.limits.derive(derivation)
        facts = []
        for k, row in enumerate(self.rows):
            claim, source = row.polynomial, row.source
            if k == CUTOFF and cutoff is None:
                facts.append(-1)
                continue
            if k == CUTOFF:
                claim, source = claim + (cutoff or 0), -self.problem.objective + (cutoff or 0)
            if derivation.knows(claim, equality=row.equality):
                facts.append(derivation.equality(claim) if row.equality else derivation.fact(claim))
                continue
            terms: list[Summand] = []
            if source is not None:
                is_equality = row.equality or row.sign < 0
                terms = [
                    (row.sign, [derivation.equality(source) if is_equality else derivation.fact(source)])
                ]
            new = [i for i in claim.variables if i >= first]
            involved = [claim, source or ZERO, *(self.definitions[i - first] for i in new)]
            binaries = sorted(self.binaries & {i for p in involved for i in p.variables})
            squares = [(binary_fact(derivation, i), i) for i in binaries]
            halvings = (2 * max(p.degree for p in involved)).bit_length()
            modulo = [[(defined[i], i) for i in new], *[squares] * halvings]
            if row.equality:
                facts.append(derivation.combine_equalities(claim, terms, modulo=modulo))
            elif row.rounded:
                forms = [(claim[i, i], self.definitions[i - first]) for i in new]
                error = expanded(forms) - (source or ZERO) * row.sign  # in its cross terms, that is
                terms += [(w, [], square(p)) for block in row.rounded for w, p in block.cross_squares(error)]
                facts.append(derivation.combine(claim, terms, modulo=modulo[:1]))
            else:
                facts.append(derivation.combine(claim, terms, modulo=modulo))
        return facts

    def _is_whole(self, p: RationalPolynomial) -> bool:
        return self.problem.integers.issuperset(p.variables) and all(
            value.denominator == 1 for value in p.terms.values()
        )


def gap_polynomial(variable: int, below: int) -> RationalPolynomial:
    """(x − k)(x − k − 1), which no whole x makes negative."""
    return RationalPolynomial({(variable, variable): 1, (variable,): -2 * below - 1, (): below * (below + 1)})


def gap_fact(derivation: Derivation, variable: int, below: int) -> int:
    if not derivation.knows(gap := gap_polynomial(variable, below)):
        with derivation.suppose(gap) as supposed:
            derivation.combine(None, [(1, [supposed])])
    return derivation.fact(gap)


def binary_fact(derivation: Derivation, variable: int) -> int:
    """x² − x = 0, for an integer whose box is within [0, 1]."""
    if derivation.knows(gap := gap_polynomial(variable, 0), equality=True):
        return derivation.equality(gap)
    return derivation.equal(gap, gap_fact(derivation, variable, 0), derivation.fact(-gap))


def lowered(problem: Problem) -> Quadratic:
    return _Lowering(problem).model()


class _Lowering:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.limits = problem, Limits.of(problem)
        lower, upper = self.limits.lower, self.limits.upper
        self.binaries = frozenset(i for i in problem.integers if lower[i] >= 0 and upper[i] <= 1)
        self.variables: dict[RationalPolynomial, int] = {}
        self.links: list[Row] = []

    def model(self) -> Quadratic:
        problem, hints = self.problem, self.problem.constraint_squares
        rows = self._rows(-problem.objective, False, [(-w, p) for w, p in problem.squares])
        for equality, constraints in ((False, self.limits.inequalities), (True, self.limits.equalities)):
            for p in constraints:
                deadline.check()
                rows += self._rows(p, equality, hints.get(p, ()) if hints else ())
        matrices = [[list(map(self._variable, row)) for row in matrix] for matrix in problem.matrices]
        definitions = list(self.variables)
        return Quadratic(problem, self.limits, definitions, rows + self.links, self.binaries, matrices)

    def _rows(self, p: RationalPolynomial, equality: bool, written: Sequence[Square]) -> list[Row]:
        if p.degree < 2:
            return [Row(p, equality, p)]
        rest, rounded = p, []
        squares: list[Square] = []
        for block in semidefinite_blocks(p) if p.degree == 2 else ():
            is_convex = block.sign < 0 or equality
            if self.binaries.issuperset(block.variables) or not (
                is_convex or block.rank < len(block.variables)
            ):
                continue
            if (found := block.exact_squares()) is None and equality:
                return [self._side(p, sign) for sign in (1, -1)]
            if found is None and block.sign < 0:
                found = block.rounded_squares()
                rounded.append(block)
            if found is not None:
                rest, squares = rest - block.part + found[1], squares + found[0]
        if not squares:
            squares = [(w, q) for w, q in written if self._is_worth_keeping(w, q, equality)]
            rest = p - expanded(squares)
            if rest.degree > p.degree or len(rest) > len(p):  # the squares cancel among themselves
                rest, squares = p, []
        terms = [RationalPolynomial({(self._variable(q),) * 2: weight}) for weight, q in squares]
        quadratic = RationalPolynomial.sum([rest if rounded else self._quadratic(rest), *terms])
        return [Row(quadratic, equality, p, 1, tuple(rounded))]

    def _side(self, h: RationalPolynomial, sign: int) -> Row:
        (row,) = self._rows(h * sign, False, ())
        return Row(row.polynomial, False, h, sign, row.rounded)

    def _is_worth_keeping(self, weight: Number, q: RationalPolynomial, equality: bool) -> bool:
        if self.binaries.issuperset(q.variables):
            return False
        is_far = q.degree == 1 and magnitude(q[()]) > _FAR * (q - q[()]).largest  # expanded, it would cancel
        return q.degree > 1 or is_far or (len(q.variables) > 1 and (equality or weight < 0))

    def _quadratic(self, p: RationalPolynomial) -> RationalPolynomial:
        if p.degree <= 2 and self.binaries.isdisjoint(p.variables):
            return p
        terms: dict[Term, Number] = {}
        for term, value in p.terms.items():
            term = tuple(i for k, i in enumerate(term) if not (k and term[k - 1] == i and i in self.binaries))
            if len(term) > 2:
                deadline.check()
                term = tuple(sorted(map(self._monomial, _halves(term))))
            terms[term] = exactly(terms[term] + value) if term in terms else value
        return RationalPolynomial(terms)

    def _monomial(self, term: Term) -> int:
        return term[0] if len(term) == 1 else self._variable(RationalPolynomial({term: 1}))

    def _variable(self, value: RationalPolynomial) -> int:
        if value not in self.variables:
            quadratic = self._quadratic(value)
            number = self.variables[value] = self.problem.count + len(self.variables)
            self.links.append(Row(RationalPolynomial.variable(number) - quadratic, True, None))
        return self.variables[value]


def _halves(term: Term) -> tuple[Term, Term]:
    """Two factors of a monomial: equal ones if it is a square, and otherwise with no variable in both."""
    if term[::2] == term[1::2]:
        return term[::2], term[::2]
    borders = [k for k in range(1, len(term)) if term[k - 1] != term[k]] or [len(term) // 2]
    middle = min(borders, key=lambda k: abs(2 * k - len(term)))
    return term[:middle], term[middle:]
