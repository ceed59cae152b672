"""Writing the steps of a certificate. `moments/checker.py` states the rules, and judges the result.

Nothing here is trusted or checked: a wrong step only makes the checker refuse. Facts are found by their
polynomials, so a presolve step and the relaxation after it need not know each other's numbering.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from moments.algebra.rational import Number, RationalPolynomial
from moments.model.problem import Problem

Step = dict[str, Any]
Factor = int | list[Any]  # a fact's number, ["lower", i], ["upper", i] or ["minor", matrix, rows]
Summand = tuple[Any, ...]  # (weight, factors), and perhaps a multiplier: a polynomial, or a sum of squares
Solved = Sequence[tuple[int, int]]  # equalities, each with the variable whose power it replaces


def number_json(value: Number | float) -> Any:
    """A float stands for its binary value, and reads back to the same bits."""
    return float(value) if isinstance(value, float) else str(value)


def polynomial_json(polynomial: RationalPolynomial) -> list[Any]:
    return [[number_json(value), *term] for term, value in polynomial.terms.items()]


def square(polynomial: RationalPolynomial) -> dict[str, Any]:
    """The multiplier polynomial²."""
    return {"basis": [polynomial_json(polynomial)], "factor": [[1]]}


def matrix_square(matrix: int, vector: Sequence[RationalPolynomial]) -> dict[str, Any]:
    """The multiplier vᵀMv, for one of the problem's matrices."""
    basis, rows = list(map(polynomial_json, vector)), list(range(len(vector)))
    return {"basis": basis, "factor": [[1]] * len(vector), "matrix": matrix, "rows": rows}


class Derivation:
    """Each method appends steps, and returns the number of the fact that they add.

    Variables from `spare` on are handed out by `define`; a reformulation may name lower ones for itself.
    """

    def __init__(self, problem: Problem, spare: int = 1_000_000) -> None:
        self.steps: list[Step] = []
        self._spare, self._integers = spare, set(problem.integers)
        self._numbers: dict[tuple[RationalPolynomial, bool], int] = {}
        self._weaker: dict[tuple[RationalPolynomial, bool], int] = {}  # −p ≥ 0, where −p − 1 ≥ 0 is supposed
        self._facts: list[tuple[RationalPolynomial, bool] | None] = []
        inequalities, equalities = problem.stated_constraints
        self.inequalities = [*inequalities, *(g for d in problem.definitions for g in d.inequalities)]
        for g in self.inequalities:
            self._add(g, False)
        ratios = (
            q * RationalPolynomial.variable(t) - p for t, (p, q) in enumerate(problem.ratios, problem.count)
        )
        for h in (*equalities, *(d.equality for d in problem.definitions), *ratios):
            self._add(h, True)

    def knows(self, polynomial: RationalPolynomial, *, equality: bool = False) -> bool:
        return (polynomial, equality) in self._numbers

    def fact(self, polynomial: RationalPolynomial) -> int:
        """polynomial ≥ 0, which is known already, or holds term by term on the box."""
        known = self._numbers.get((polynomial, False), self._numbers.get((polynomial, True)))
        if known is None and (stronger := self._weaker.get((polynomial, False))) is not None:
            return self.combine(polynomial, [(1, [stronger])])
        return self.combine(polynomial) if known is None else known

    def equality(self, polynomial: RationalPolynomial) -> int:
        """polynomial = 0, which is known already, or holds term by term on the box."""
        known = self._numbers.get((polynomial, True))
        return self.combine_equalities(polynomial) if known is None else known

    def combine(
        self,
        claim: RationalPolynomial | list[Any] | None,
        terms: Iterable[Summand] = (),
        *,
        modulo: Sequence[Solved] = (),
        **hints: Any,
    ) -> int:
        """claim ≥ 0, or with None a contradiction. A claim that is given as JSON cannot be looked up later."""
        step: Step = {"rule": "combine"}
        if claim is not None:
            step["claim"] = claim if isinstance(claim, list) else polynomial_json(claim)
        step["terms"] = [
            [number_json(weight), list(factors), *map(_multiplier_json, multiplier)]
            for weight, factors, *multiplier in terms
        ]
        hints["modulo"] = [list(map(list, solved)) for solved in modulo if solved]
        self.steps.append(step | {name: hint for name, hint in hints.items() if hint})
        return self._add(claim if isinstance(claim, RationalPolynomial) else None, False)

    def combine_equalities(
        self, claim: RationalPolynomial, terms: Sequence[Summand] = (), *, modulo: Sequence[Solved] = ()
    ) -> int:
        """claim = 0, where each term has an equality as a factor."""
        above = self.combine(claim, terms, modulo=modulo)
        below = self.combine(-claim, [(-weight, *rest) for weight, *rest in terms], modulo=modulo)
        return self.equal(claim, above, below)

    def equal(self, claim: RationalPolynomial, above: int, below: int) -> int:
        self.steps.append({"rule": "equal", "facts": [above, below]})
        return self._add(claim, True)

    def narrow(self, fact: int, ends: Iterable[tuple[int, Any, Any]], **hints: Any) -> None:
        """New ends (variable, low, high), where None keeps the old one. `negated=True` turns an equality."""
        given = [[i, *(None if end is None else number_json(end) for end in pair)] for i, *pair in ends]
        hints = {name: hint for name, hint in hints.items() if hint}
        self.steps.append({"rule": "narrow", "fact": fact, "ends": given} | hints)

    def define(self, value: RationalPolynomial, variable: int | None = None) -> tuple[int, int]:
        """A new variable v, and the fact v − value = 0."""
        variable = self._fresh() if variable is None else variable
        self.steps.append({"rule": "define", "variable": variable, "value": polynomial_json(value)})
        self._integers |= {variable} if self._is_whole(value) else set()
        return variable, self._add(RationalPolynomial.variable(variable) - value, True)

    def divide(self, claim: RationalPolynomial, divisor: RationalPolynomial, fact: int) -> int:
        """claim ≥ 0, from the fact divisor·claim ≥ 0, where divisor ≥ 0 and ±divisor is known not to be 0."""
        sign, variable = self.fact(divisor), self._fresh()
        self.steps.append({"rule": "define", "variable": variable, "reciprocal": polynomial_json(divisor)})
        s = RationalPolynomial.variable(variable)
        inverse = self._add(divisor * s - 1, True)
        return self.combine(claim, [(1, [sign, fact], square(s)), (-1, [inverse], claim * (divisor * s + 1))])

    @contextmanager
    def suppose(self, negative: RationalPolynomial) -> Iterator[int]:
        """Yields the supposition. The enclosed steps refute it, and then `negative` ≥ 0 is the last fact."""
        hypothesis = self.begin(negative)
        yield hypothesis
        self.end(negative, hypothesis)

    def begin(self, negative: RationalPolynomial) -> int:
        self.steps.append({"rule": "suppose", "negative": polynomial_json(negative)})
        hypothesis = self._add(-negative - int(self._is_whole(negative)), False)
        if self._is_whole(negative) and (key := (-negative, False)) not in self._numbers:
            self._weaker[key] = hypothesis
        return hypothesis

    def end(self, negative: RationalPolynomial, hypothesis: int) -> int:
        self.steps.append({"rule": "end"})
        if self._weaker.get(key := (-negative, False)) == hypothesis:
            del self._weaker[key]
        while len(self._facts) > hypothesis:
            if (dropped := self._facts.pop()) is not None:
                del self._numbers[dropped]
        return self._add(negative, False)

    def stationary(self, condition: RationalPolynomial, active: Sequence[int], columns: Sequence[int]) -> int:
        self.steps.append({"rule": "stationary", "active": list(active), "columns": list(columns)})
        return self._add(condition, True)

    def _add(self, polynomial: RationalPolynomial | None, equality: bool) -> int:
        key = (
            None if polynomial is None or (polynomial, equality) in self._numbers else (polynomial, equality)
        )
        if key is not None:
            self._numbers[key] = len(self._facts)
        self._facts.append(key)
        return len(self._facts) - 1

    def _fresh(self) -> int:
        self._spare += 1
        return self._spare - 1

    def _is_whole(self, polynomial: RationalPolynomial) -> bool:
        whole = all(value.denominator == 1 for value in polynomial.terms.values())
        return whole and self._integers.issuperset(polynomial.variables)


def _multiplier_json(multiplier: RationalPolynomial | Any) -> Any:
    return polynomial_json(multiplier) if isinstance(multiplier, RationalPolynomial) else multiplier


def goal(problem: Problem) -> RationalPolynomial:
    """The objective as the checker sees it, with a variable for each ratio."""
    ratios = map(RationalPolynomial.variable, range(problem.count, problem.count + len(problem.ratios)))
    return RationalPolynomial.sum([problem.objective, *ratios])


def problem_json(problem: Problem) -> dict[str, Any]:
    """The objective is written as the user gave it, not negated for a maximum."""
    sense, (inequalities, equalities) = problem.sense, problem.stated_constraints
    optional = {
        "integers": sorted(problem.integers),
        "definitions": [
            [d.variable, d.kind, d.power, *map(polynomial_json, d.arguments)] for d in problem.definitions
        ],
    }
    return {
        "variables": list(problem.names),
        "sense": "min" if sense == 1 else "max",
        "objective": polynomial_json(problem.objective * sense),
        "ratios": [[polynomial_json(p * sense), polynomial_json(q)] for p, q in problem.ratios],
        "inequalities": list(map(polynomial_json, inequalities)),
        "equalities": list(map(polynomial_json, equalities)),
        "psd": [[list(map(polynomial_json, row)) for row in matrix] for matrix in problem.matrices],
        "squares": [[number_json(weight * sense), polynomial_json(p)] for weight, p in problem.squares],
    } | {name: items for name, items in optional.items() if items}
