"""A derivation's last fact as one SymPy expression, by writing out the combinations that it came from."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from moments import checker
from moments.algebra.rational import Number, RationalPolynomial, exactly
from moments.algebra.symbolic import to_number, to_sympy
from moments.model.derivation import problem_json
from moments.model.problem import Problem
from moments.support.arrays import EPSILON
from moments.support.errors import InputError

Expansion = dict[tuple[Any, ...], Any]  # a product of constraints -> its multiplier
_RESIDUAL = Fraction(
    1, 10**6
)  # of a claim's largest coefficient: less is the solver's rounding, and not shown


@dataclass(frozen=True, eq=False)
class _Fact:
    polynomial: RationalPolynomial
    expansion: Callable[[], Expansion]


def identity_expression(problem: Problem, steps: list[Any], bound: Number | None, *, exact: bool) -> Any:
    """Σ (sum of squares)·constraints + Σ multiplier·equality, which is objective − bound, or −1 for no bound."""
    try:
        checker.work_left.set([checker.INF])
        last = _Display(problem, exact).last_fact(steps)
    except checker.Refusal as refusal:
        raise InputError(f"the certificate does not verify: {refusal}") from None
    if last is None or (bound is None and last.polynomial.degree):
        raise InputError("this proof goes by cases or by intervals, so it is no single identity")
    stretch = 1 if bound is not None else Fraction(-1) / last.polynomial[()]
    spare = 0 if bound is None else problem.objective[()] - bound - last.polynomial[()]
    terms = (
        _product(m * to_number(stretch, exact=exact or stretch == 1), *key)
        for key, m in last.expansion().items()
    )
    return sympy.Add(*terms, to_number(spare, exact=exact) if spare else 0)


def _product(multiplier: Any, *constraints: Any) -> Any:
    """SymPy would multiply a number into a constraint, which would then no longer be seen."""
    spreads = (
        multiplier.is_Number and multiplier not in (0, 1) and len(constraints) == 1 and constraints[0].is_Add
    )
    return sympy.Mul(multiplier, *constraints, evaluate=not spreads)


def _rational(p: checker.Poly) -> RationalPolynomial:
    return RationalPolynomial({term: exactly(p.at(term)) for term in p.terms})


class _Display:
    """Lists the facts as the checker does, without judging them, and keeps the way to write each out."""

    def __init__(self, problem: Problem, exact: bool) -> None:
        self._problem, self._exact = problem, exact
        self._symbols: Any = dict(enumerate(problem.symbols))
        self._facts: list[_Fact] = []

    def last_fact(self, steps: list[Any]) -> _Fact | None:
        problem, facts = self._problem, self._facts
        self._state = state = checker.Derivation(problem_json(problem))
        for index, (p, q) in enumerate(problem.ratios, problem.count):
            self._symbols[index] = self._shown(p) / self._shown(q)
        stated = len(state.facts) - len(problem.ratios)
        facts += [
            self._leaf(p) if k < stated else _Fact(_rational(p), dict) for k, (p, _) in enumerate(state.facts)
        ]
        opened: list[tuple[int, checker.Poly]] = []
        for step in steps:
            if step["rule"] == "narrow":
                for i, *ends in step["ends"]:
                    low, high = (
                        e if new is None else checker.number(new)
                        for e, new in zip(state.box[i], ends, strict=True)
                    )
                    state.box[i] = (min(low, high), high)
            elif step["rule"] == "end" and step is steps[-1]:
                return facts[-1] if state.facts[-1][0] == opened[-1][1] else None
            elif step["rule"] == "end":
                count, shown = opened.pop()
                state.facts[count:], facts[count:] = [(shown, False)], [self._leaf(shown)]
            else:
                if step["rule"] == "suppose":
                    opened.append((len(facts), state.polynomial(step["negative"])))
                    state.suppositions = [(opened[0][1], 0, {}, set())]
                facts.append(self._added(step))
        return facts[-1] if steps and "claim" in steps[-1] else None

    def _added(self, step: Any) -> _Fact:
        state = self._state
        if step["rule"] == "combine":
            state.facts.append((state.polynomial(step.get("claim", [[-1]])), False))
            return (
                self._combination(step)
                if "claim" in step and step["terms"]
                else self._leaf(state.facts[-1][0])
            )
        if step["rule"] == "suppose":
            state.facts.append((checker.total((-1, state.polynomial(step["negative"]))), False))
        else:
            getattr(state, step["rule"])(step)
        if step["rule"] == "define":
            value = self._shown(self._read(step["value"] if "value" in step else step["reciprocal"]))
            self._symbols[step["variable"]] = value if "value" in step else 1 / value
            return _Fact(_rational(state.facts[-1][0]), dict)  # it vanishes once the value is put in
        return self._facts[step["facts"][0]] if step["rule"] == "equal" else self._leaf(state.facts[-1][0])

    def _read(self, terms: Any) -> RationalPolynomial:
        return _rational(self._state.polynomial(terms))

    def _shown(self, polynomial: RationalPolynomial, exact: bool = True) -> Any:
        return to_sympy(polynomial, self._symbols, exact=exact)

    def _leaf(self, p: checker.Poly) -> _Fact:
        return _Fact(_rational(p), lambda: {(self._shown(_rational(p)),): sympy.S.One})

    def _combination(self, step: Any) -> _Fact:
        state = self._state
        claim = self._read(step["claim"])
        rest = claim - _rational(checker.total(*(state.term(*term) for term in step["terms"])))
        parts = [
            (
                [self._facts[f] if isinstance(f, int) else self._leaf(state.factor(f)[0]) for f in factors],
                self._multiplier(checker.number(weight), *multiplier),
            )
            for weight, factors, *multiplier in step["terms"]
        ]
        for number, index in itertools.chain(*step.get("modulo", ())):
            equality = self._facts[number]
            quotient, rest = rest.divided(equality.polynomial, (index,) * state.solved(number, index)[0])
            parts.append(([equality], functools.partial(self._shown, quotient, self._exact)))
        if not self._exact and (rest - rest[()]).largest <= _RESIDUAL * max(claim.largest, 1):
            rest = RationalPolynomial.constant(rest[()])
        parts.append(([], functools.partial(self._shown, rest, self._exact)))

        def expansion() -> Expansion:
            sums = defaultdict(list)
            for factors, multiplier in parts:
                for choice in itertools.product(*(factor.expansion().items() for factor in factors)):
                    key = tuple(constraint for constraints, _ in choice for constraint in constraints)
                    sums[key].append(sympy.Mul(multiplier(), *(inner for _, inner in choice)))
            return {key: sympy.Add(*terms) for key, terms in sums.items()}

        return _Fact(claim, functools.cache(expansion))

    def _multiplier(self, weight: Fraction, given: Any = None) -> Callable[[], Any]:
        if isinstance(given, dict):
            return functools.partial(self._squares, weight, given, list(map(self._read, given["basis"])))
        polynomial = RationalPolynomial.constant(weight) if given is None else self._read(given) * weight
        return functools.partial(self._shown, polynomial, self._exact or polynomial.bits < 32)

    def _squares(self, weight: Fraction, given: Any, basis: list[RationalPolynomial]) -> Any:
        columns: list[tuple[Number, Any]] = [
            (weight, c) for c in itertools.zip_longest(*given["factor"], fillvalue=0)
        ]
        if "gram" in given:
            gram = np.zeros((len(basis), len(basis)))
            gram[np.tril_indices(len(basis))] = [entry * weight for row in given["gram"] for entry in row]
            values, vectors = np.linalg.eigh(gram)
            kept = np.flatnonzero(values > EPSILON * max(values[-1], 0.0))
            columns = [(exactly(values[k]), list(map(exactly, vectors[:, k].tolist()))) for k in kept]
        rows, terms = given.get("rows", [0] * len(basis)), []
        matrix = self._problem.matrices[given["matrix"]] if "matrix" in given else None
        for size, column in columns:
            parts = [(row, z * c) for row, z, c in zip(rows, basis, column, strict=True)]
            sums = {a: RationalPolynomial.sum(part for row, part in parts if row == a) for a in set(rows)}
            v = {a: self._shown(p, self._exact or p.bits < 32) for a, p in sums.items()}
            form = (
                v[0] ** 2
                if matrix is None
                else sympy.Add(*(v[a] * v[b] * self._shown(matrix[a][b]) for a in v for b in v))
            )
            terms.append(to_number(size, exact=self._exact) * form)
        return sympy.Add(*terms)
