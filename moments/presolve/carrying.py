"""The lemmas of a frame: its working variables as definitions, and facts about x as facts about u."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction

from moments.algebra.rational import Number, RationalPolynomial
from moments.model.derivation import Derivation, Solved
from moments.presolve.bounds import feasible_box
from moments.presolve.elimination import fact_polynomial
from moments.presolve.frame import Frame


class Carrier:
    """Creating one writes the frame's box, its variables u, and each x in terms of them.

    If the frame has a cutoff, the derivation must know cutoff − objective ≥ 0.
    """

    def __init__(self, frame: Frame, derivation: Derivation) -> None:
        self.frame, self.derivation = frame, derivation
        if not frame.box.holds(feasible_box(frame.problem, frame.cutoff, derivation=derivation)):
            raise ValueError("the box does not follow from the constraints")
        defined = [derivation.define(image) for image in frame.inverse_images]
        self.numbers = [variable for variable, _ in defined]
        self._images = {index: fact for index, (_, fact) in zip(frame.free, defined, strict=True)}
        self._unit_squares: dict[int, int] = {}
        self._derive_pivots()
        for equality in (frame.problem.equalities[k] for k in frame.two_valued):
            image = frame.carry(equality)
            unit = image[image.variables * 2]
            fact = self.carried_equality(image * Fraction(1, unit), equality, unit)
            self._unit_squares[image.variables[0]] = fact
            derivation.narrow(fact, [(self.numbers[image.variables[0]], -1, 1)], negated=True)

    def lifted(self, working: RationalPolynomial) -> RationalPolynomial:
        """With the numbers that the working variables have in the derivation."""
        return working.renumbered(self.numbers)

    def modulo(self, variables: Iterable[int], working: Iterable[int] = ()) -> list[Solved]:
        """What rewrites these variables in terms of u, and then the square of a two-valued u as 1."""
        known = [index for index in sorted(set(variables)) if index in self._images]
        places = {*working, *(place for index in known for place in self.frame.images[index].variables)}
        squares = [
            (self._unit_squares[p], self.numbers[p]) for p in sorted(places & self._unit_squares.keys())
        ]
        return [[(self._images[index], index) for index in known], squares]

    def carried(
        self, working: RationalPolynomial, factors: Sequence[RationalPolynomial], unit: Number
    ) -> int:
        """The fact working ≥ 0, where that is the product of known facts, in terms of u and over `unit`."""
        term = (Fraction(1) / unit, [self.derivation.fact(factor) for factor in factors])
        modulo = self.modulo(index for factor in factors for index in factor.variables)
        return self.derivation.combine(self.lifted(working), [term], modulo=modulo)

    def carried_equality(
        self, working: RationalPolynomial, equality: RationalPolynomial, unit: Number
    ) -> int:
        term = (Fraction(1) / unit, [self.derivation.equality(equality)])
        return self.derivation.combine_equalities(
            self.lifted(working), [term], modulo=self.modulo(equality.variables)
        )

    def _derive_pivots(self) -> None:
        frame, derivation = self.frame, self.derivation
        rows: list[int] = []
        for rule in frame.elimination.rules:
            source = derivation.equality(fact_polynomial(frame.problem, frame.box, rule.source))
            earlier = [(-factor, [rows[number]]) for number, factor in rule.earlier]
            rows.append(
                derivation.combine_equalities(rule.row, [(1, [source]), *earlier]) if earlier else source
            )
        for rule, row in zip(reversed(frame.elimination.rules), reversed(rows), strict=True):
            claim = RationalPolynomial.variable(rule.pivot) - self.lifted(frame.images[rule.pivot])
            term = (Fraction(1) / rule.row[(rule.pivot,)], [row])
            self._images[rule.pivot] = derivation.combine_equalities(
                claim, [term], modulo=self.modulo(rule.row.variables)
            )
