"""Writing a tree as steps for the exact checker."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from moments.algebra.rational import ONE, Number, RationalPolynomial, rounded_down
from moments.branching import reasons
from moments.branching.reasons import Factor, Reason, distance, signed_variable
from moments.branching.records import (
    Bound,
    Combination,
    Narrowing,
    Pricing,
    Record,
    Refutation,
    Split,
    Strengthened,
    Tightening,
)
from moments.model.derivation import Derivation, Summand, matrix_square
from moments.presolve.lowering import CUTOFF, Quadratic, binary_fact, gap_fact, gap_polynomial
from moments.presolve.substitution import Link
from moments.support.arrays import Floats

ROOT = 1  # the children of node k are 2k and 2k + 1


def cutoff_for(model: Quadratic, bound: Number) -> Number:
    """The highest value that must be excluded to prove the bound: lower, if the objective moves in steps."""
    if (unit := model.objective_unit) is None:
        return bound
    offset = model.problem.objective[()]
    return offset + (math.ceil((bound - offset) / unit) - 1) * unit


def bound_above(model: Quadratic, excluded: float) -> float:
    """The best bound that follows if the objective is known to be above a value."""
    if (unit := model.objective_unit) is None or math.isinf(excluded):
        return excluded
    offset = model.problem.objective[()]
    return rounded_down(offset + (math.floor((Fraction(excluded) - offset) / unit) + 1) * unit)


@dataclass(frozen=True, eq=False)
class TreeProof:
    """The records of each node that was processed."""

    model: Quadratic
    links: tuple[Link, ...]
    log: dict[int, list[Record]]
    is_infeasible: bool

    def derive(self, derivation: Derivation, bound: Number) -> None:
        """End with the fact objective − bound ≥ 0; or, if no point is feasible, in a contradiction."""
        model = self.model
        objective, unit = model.problem.objective, model.objective_unit or Fraction(1)
        cutoff = None if self.is_infeasible else cutoff_for(model, bound)
        goal = -ONE
        if cutoff is not None:
            goal = (objective - cutoff) * (1 / unit) - int(model.objective_unit is not None)
        with derivation.suppose(goal) as supposed:
            if cutoff is not None:
                derivation.combine(-objective + cutoff, [(unit, [supposed])])
            _Writer(model, derivation, cutoff).write(self.log)
        if cutoff is not None:
            terms = [(link.weight, [_fact(derivation, link.constraint)]) for link in self.links]
            given = RationalPolynomial.sum(
                [objective, *(link.constraint * link.weight for link in self.links)]
            )
            derivation.combine(given - bound, [(unit, [derivation.fact(goal)]), *terms])


def faces_of(model: Quadratic, ends: Floats) -> list[RationalPolynomial]:
    """The distances to a box's finite faces, in the problem's own variables."""
    own = (face for face in range(len(ends)) if face % model.count < model.problem.count)
    return [distance(face, ends[face], model.count) for face in own if ends[face] > -math.inf]


def _fact(derivation: Derivation, p: RationalPolynomial) -> int:
    return derivation.equality(p) if derivation.knows(p, equality=True) else derivation.fact(p)


def exact_row(model: Quadratic, ends: Floats, reason: Reason) -> RationalPolynomial | None:
    """The polynomial that a row stands for, but for the cutoff's constant. None for a Gram matrix."""

    def polynomial(factor: Factor) -> RationalPolynomial:
        match factor:
            case reasons.Stated(row):
                return model.rows[row].polynomial
            case reasons.Face(face):
                return distance(face, ends[face], model.count)
            case reasons.End(face, end):
                return distance(face, end, model.count)
            case reasons.Gap(variable, below):
                return gap_polynomial(variable, below)
            case reasons.Binary(variable):
                return gap_polynomial(variable, 0)
            case reasons.Variable(variable):
                return RationalPolynomial.variable(variable)
            case reasons.Tangent(variable, point):
                return distance(variable, point, model.count) ** 2
        assert isinstance(factor, reasons.Direction)
        return RationalPolynomial.sum(RationalPolynomial({(i,): w}) for i, w in _entry_weights(model, factor))

    if isinstance(reason[0][0], reasons.Gram):
        return None
    return RationalPolynomial.sum(RationalPolynomial.product(map(polynomial, factors)) for factors in reason)


def _entry_weights(model: Quadratic, direction: reasons.Direction) -> list[tuple[int, Fraction]]:
    v = list(map(Fraction, direction.vector.tolist()))
    entries = model.matrices[direction.matrix]
    return [(i, v[a] * v[b]) for a, row in enumerate(entries) for b, i in enumerate(row)]


class _Writer:
    def __init__(self, model: Quadratic, derivation: Derivation, cutoff: Number | None) -> None:
        self.model, self.derivation, self.cutoff = model, derivation, cutoff
        self.facts = model.derive(derivation, cutoff)

    def write(self, log: dict[int, list[Record]]) -> None:
        """Depth first. The `end` of the lower child leaves the upper child's bound as a fact."""
        pending: list[tuple[int, RationalPolynomial, int]] = []
        node = ROOT
        while True:
            if (split := self._write_node(log[node])) is not None:
                case = distance(split.variable, split.point, self.model.count)
                pending.append((2 * node + 1, case, self.derivation.begin(case)))
                node *= 2
            elif pending:
                node, case, supposed = pending.pop()
                self.derivation.end(case, supposed)
            else:
                return

    def _write_node(self, records: list[Record]) -> Split | None:
        for record in records:
            match record:
                case Narrowing():
                    self._narrow(record)
                case Tightening(face, end, combination):
                    self.derivation.combine(distance(face, end, self.model.count), self._terms(combination))
                case Pricing():
                    self._price(record)
                case Refutation(row, sign):
                    self.derivation.combine(None, [(sign, [self.facts[row]])])
                case Bound(value, combination) if value >= (math.inf if self.cutoff is None else self.cutoff):
                    goal = [(1, [self.facts[CUTOFF]])] if value < math.inf else []
                    self.derivation.combine(None, [*goal, *self._terms(combination)])
                    return None
                case Strengthened() if self.cutoff is not None and record.excluded >= self.cutoff:
                    self._refute_by_hierarchy(record, self.cutoff)
                    return None
                case Split():
                    return record
        return None

    def _refute_by_hierarchy(self, record: Strengthened, cutoff: Number) -> None:
        derivation, objective = self.derivation, self.model.problem.objective
        for face in faces_of(self.model, record.ends):
            derivation.fact(face)  # stated once, so that the hierarchy's steps find it
        bound = Fraction(record.value)
        with derivation.suppose(objective - bound):
            record.proof.derive(derivation, bound)
        derivation.combine(
            None, [(1, [derivation.fact(p)]) for p in (objective - bound, -objective + cutoff)]
        )

    def _narrow(self, record: Narrowing) -> None:
        groups = defaultdict(list)
        for (row, sign, face, by_product), end in zip(
            record.table.T.tolist(), record.ends.tolist(), strict=True
        ):
            if by_product:  # `narrow` does not divide
                with self.derivation.suppose(distance(face, end, self.model.count)):
                    self.derivation.combine(None, [(sign, [self.facts[row]])])
            else:
                groups[row, sign].append(self._end(face, end))
        for (row, sign), ends in groups.items():
            self.derivation.narrow(self.facts[row], ends, negated=sign < 0)

    def _price(self, record: Pricing) -> None:
        count, faces = self.model.count, record.faces.tolist()
        parts = zip(faces, record.ends.tolist(), record.costs.tolist(), strict=True)
        spent = RationalPolynomial.sum(
            distance(face, end, count) * Fraction(cost) for face, end, cost in parts
        )
        claim = -spent + (Fraction(record.cutoff) - Fraction(record.bound.value))
        fact = self.derivation.combine(
            claim, [(1, [self.facts[CUTOFF]]), *self._terms(record.bound.combination)]
        )
        moved = zip(faces, record.opposite_ends.tolist(), strict=True)
        self.derivation.narrow(fact, [self._end((face + count) % (2 * count), end) for face, end in moved])

    def _end(self, face: int, end: float) -> tuple[int, float | None, float | None]:
        variable, sign = signed_variable(face, self.model.count)
        return (variable, end, None) if sign > 0 else (variable, None, 0.0 - end)

    def _terms(self, combination: Combination) -> list[Summand]:
        pairs = zip(combination.reasons, combination.weights.tolist(), strict=True)
        return [
            term for reason, weight in pairs for factors in reason for term in self._term(weight, factors)
        ]

    def _term(self, weight: Any, factors: tuple[Factor, ...]) -> list[Summand]:
        derivation, count = self.derivation, self.model.count
        facts: list[Any] = []
        multiplier: list[Any] = []
        for factor in factors:
            match factor:
                case reasons.Stated(row):
                    facts.append(self.facts[row])
                case reasons.Face(face):
                    facts.append(["lower", face] if face < count else ["upper", face - count])
                case reasons.End(face, end):
                    facts.append(derivation.fact(distance(face, end, count)))
                case reasons.Gap(variable, below):
                    facts.append(gap_fact(derivation, variable, below))
                case reasons.Binary(variable):
                    facts.append(binary_fact(derivation, variable))
                case reasons.Variable(variable):
                    multiplier = [[[1, variable]]]
                case reasons.Tangent(variable, point):
                    multiplier = [{"basis": [[[1, variable], [-point]]], "factor": [[1]]}]
                case reasons.Gram():
                    forms = zip(
                        factor.variables.tolist(),
                        factor.centres.tolist(),
                        factor.scales.tolist(),
                        strict=True,
                    )
                    basis = [[[1]], *([[s, i], [-c * s]] for i, c, s in forms)]
                    lines = [list(map(int, line[: k + 1])) for k, line in enumerate(factor.factor.tolist())]
                    multiplier = [{"basis": basis, "factor": lines}]
                case reasons.Direction():
                    return self._direction(Fraction(weight), factor)
        return [(weight, facts, *multiplier)]

    def _direction(self, weight: Fraction, direction: reasons.Direction) -> list[Summand]:
        vector = [ONE * Fraction(v) for v in direction.vector.tolist()]
        terms: list[Summand] = [(weight, [], matrix_square(direction.matrix, vector))]
        for i, share in _entry_weights(self.model, direction):
            definition = RationalPolynomial.variable(i) - self.model.definitions[i - self.model.problem.count]
            terms.append((weight * share, [self.derivation.equality(definition)]))
        return terms
