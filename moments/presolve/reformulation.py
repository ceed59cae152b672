"""A problem with more variables or constraints than the user's, and the lemmas that justify them.

The user's variables keep their places, so a point goes back by dropping the new ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Protocol

import numpy as np

from moments.algebra.rational import Number, RationalPolynomial, exactly
from moments.algebra.symbolic import to_sympy
from moments.model.derivation import Derivation
from moments.model.problem import Problem
from moments.presolve.bounds import feasible_box
from moments.presolve.ratios import Sign, derive_ranges, lifted, ratio_ranges
from moments.presolve.univariate import Interval
from moments.support.arrays import Floats

_MOST_TERMS_FACTORED, _MOST_VARIABLES_ALIGNED = 200, 6  # SymPy's factoring takes milliseconds up to here


class BoundProof(Protocol):
    def derive(self, derivation: Derivation, bound: Number) -> None:
        """Where objective < bound is supposed, end with a contradiction or with objective − bound ≥ 0."""


class Lemma(Protocol):
    def derive(self, derivation: Derivation) -> None: ...


@dataclass(frozen=True, eq=False)
class Denominator:
    """`signed` is at least `floor`, by a proof or, without one, by intervals."""

    problem: Problem
    signed: RationalPolynomial
    floor: Number
    proof: BoundProof | None = None

    def derive(self, derivation: Derivation) -> None:
        if self.proof is None:
            feasible_box(self.problem, derivation=derivation).derive_floor(
                self.signed, self.floor, derivation
            )
        else:
            with derivation.suppose(self.signed - self.floor):
                self.proof.derive(derivation, self.floor)
        derivation.combine(self.signed, [(1, [derivation.fact(self.signed - self.floor)])])


@dataclass(frozen=True, eq=False)
class _Ranges:
    problem: Problem
    signs: tuple[Sign, ...]
    ranges: tuple[Interval, ...]

    def derive(self, derivation: Derivation) -> None:
        derive_ranges(self.problem, self.signs, self.ranges, derivation)


@dataclass(frozen=True, eq=False)
class _TwoValues:
    """An integer from `low` to low + 1 is one of the two."""

    problem: Problem
    lows: dict[int, Number]

    def equality(self, index: int) -> RationalPolynomial:
        above = RationalPolynomial.variable(index) - self.lows[index]
        return above * (above - 1)

    def derive(self, derivation: Derivation) -> None:
        feasible_box(self.problem, derivation=derivation)
        for index, low in self.lows.items():
            equality = self.equality(index)
            with derivation.suppose(equality):
                with derivation.suppose(RationalPolynomial.variable(index) - low - 1):
                    derivation.combine(equality)
                derivation.combine(equality)
            derivation.equal(equality, derivation.fact(equality), derivation.combine(-equality))


@dataclass(frozen=True, eq=False)
class _Coordinates:
    forms: dict[int, RationalPolynomial]

    def derive(self, derivation: Derivation) -> None:
        for variable, form in self.forms.items():
            derivation.define(form, variable)


@dataclass(frozen=True, eq=False)
class Reformulation:
    """`problem` has the optimum of `original`. The denominators' signs are known."""

    original: Problem
    problem: Problem
    denominator_signs: tuple[Sign, ...] = ()
    lemmas: tuple[Lemma, ...] = ()
    coordinates: tuple[RationalPolynomial, ...] = ()  # the last variables, which an elimination should keep

    @classmethod
    def of(cls, problem: Problem) -> Reformulation:
        return cls(problem, problem)

    def derive(self, derivation: Derivation) -> None:
        for lemma in self.lemmas:
            lemma.derive(derivation)

    def extended(self, x: Floats) -> Floats:
        """A point of `problem`, from one that starts with the original variables."""
        own = x[: self.original.count].tolist()
        ratios = () if self.problem.ratios else self.original.ratios
        added = [*(p(own) / (q(own) or 1) for p, q in ratios), *(form(own) for form in self.coordinates)]
        return np.array([*own, *map(float, added)])

    def without_ratios(self, ranges: tuple[Interval, ...] | None = None) -> Reformulation:
        """With a variable for each ratio, within these ranges or those that intervals give."""
        problem = self.problem
        if not problem.ratios:
            return self
        ranges = ranges or tuple(ratio_ranges(problem, feasible_box(problem), self.denominator_signs))
        lemma = _Ranges(problem, self.denominator_signs, ranges)
        return replace(
            self, problem=lifted(problem, ranges), denominator_signs=(), lemmas=(*self.lemmas, lemma)
        )

    def with_two_values(self) -> Reformulation:
        """With the equality by which a relaxation knows that an integer has only two values."""
        problem = self.problem
        if not problem.integers or (box := feasible_box(problem)).empty:
            return self
        lows = {
            i: exactly(box.lower[i])
            for i in sorted(problem.integers)
            if box.bounded(i) and box.upper[i] - box.lower[i] == 1
        }
        lemma = _TwoValues(problem, lows)
        problem = replace(problem, equalities=(*problem.equalities, *map(lemma.equality, lows)))
        return replace(self, problem=problem, lemmas=(*self.lemmas, lemma))

    def aligned(self) -> Reformulation:
        """With the repeated linear factors of the objective's top-degree form as coordinates.

        Where such a factor vanishes the objective grows slowly, and no Gram matrix is definite. Along an axis,
        the Newton polytope shows that, and the monomials that are to blame are pruned.
        """
        problem = self.problem
        if problem.constrained or problem.ratios or problem.integers or not (forms := _valleys(problem)):
            return self
        new = dict(enumerate(forms, problem.count))
        problem = replace(
            problem,
            names=(*problem.names, *(f"valley({k + 1})" for k in range(len(new)))),
            equalities=tuple(RationalPolynomial.variable(index) - form for index, form in new.items()),
            origin=problem,
        )
        return replace(
            self, problem=problem, lemmas=(*self.lemmas, _Coordinates(new)), coordinates=tuple(forms)
        )


def _valleys(problem: Problem) -> list[RationalPolynomial]:
    """Independent repeated linear factors of the top-degree form, unless they are the variables already."""
    objective = problem.objective
    top = RationalPolynomial({t: v for t, v in objective.terms.items() if len(t) == objective.degree})
    if not (1 < len(top) <= _MOST_TERMS_FACTORED and len(top.variables) <= _MOST_VARIABLES_ALIGNED):
        return []
    if all(len(set(term)) == 1 or term[::2] == term[1::2] and value > 0 for term, value in top.terms.items()):  # noqa: RUF021
        return []
    import sympy

    symbols: Any = sympy.symbols(f"v:{problem.count}")
    used = [symbols[index] for index in top.variables]
    rows: list[list[int]] = []
    for factor, power in sympy.Poly(to_sympy(top, symbols), *used).sqf_list()[1]:
        for line, _ in factor.factor_list()[1] if power > 1 else ():
            row = [int(line.coeff_monomial(symbol)) for symbol in used]
            if line.total_degree() == 1 and sympy.Matrix([*rows, row]).rank() > len(rows):
                rows.append(row)
    forms = [
        RationalPolynomial(
            {(i,): Fraction(c, max(map(abs, row))) for i, c in zip(top.variables, row, strict=True)}
        )
        for row in rows
    ]
    return forms if any(len(form) > 1 for form in forms) else []
