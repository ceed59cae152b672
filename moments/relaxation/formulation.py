"""What a relaxation is asked to prove, in working variables, and how its answer returns to the user's units.

    objective = offset + unit·(top/bottom),      top − γ·bottom ≥ 0  where generators ⪰ 0 and equalities = 0.

A formulation names its constraints by where they come from, so that a derivation can justify each.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction

from moments.algebra.rational import ONE, ZERO, Number, RationalPolynomial, root_above
from moments.model.problem import Matrix
from moments.presolve.elimination import Fact, fact_polynomial
from moments.presolve.frame import Frame, divided, normalised
from moments.presolve.optimality import optimality_minors
from moments.presolve.ratios import Sign, over_common_denominator

_MOST_LINEAR_FACTS = 26  # whose pairs are multiplied


@dataclass(frozen=True, eq=False)
class Scaled:
    """`working` is `user`, carried into the frame and divided by `unit`."""

    user: Matrix
    working: Matrix
    unit: Number


@dataclass(frozen=True, eq=False)
class Ratio:
    top: RationalPolynomial
    bottom: RationalPolynomial
    offset: Number
    unit: Fraction
    floor: Number  # of the bottom, on the feasible set
    bottom_unit: Number  # the bottom in the user's units is this many times as large


@dataclass(frozen=True, eq=False)
class Formulation:
    frame: Frame
    products: tuple[tuple[Fact, ...], ...]  # each generator after the first is a product of facts
    kept_equalities: tuple[int, ...]
    denominator_signs: tuple[Sign, ...] = ()  # of the objective's denominators
    weight_power: int = 0  # top and bottom are both multiplied by (1 + ‖u‖²) to this power
    optimality: bool = False
    feasibility: bool = False  # the objective is 0, so a positive bound says that no point is feasible

    @classmethod
    def textbook(cls, frame: Frame, signs: tuple[Sign, ...] = ()) -> Formulation:
        products = tuple((("inequality", k),) for k in frame.inequalities)
        return cls(frame, products, tuple(k for k in frame.equalities if k not in frame.two_valued), signs)

    def with_box(self, variables: Iterable[int]) -> Formulation:
        """With (x − l)(u − x) ≥ 0 for each of these variables that no ball confines, in place of its bounds."""
        frame, problem = self.frame, self.frame.problem
        linear = {
            k: g.variables[0] for k, g in enumerate(problem.inequalities) if g.degree == len(g.variables) == 1
        }
        balls = (*problem.inequalities, *problem.equalities, *(-h for h in problem.equalities))
        implied = {i for g in balls if _is_ellipsoid(g) for i in g.variables} - set(linear.values())
        implied |= {frame.free[place] for place in frame.signs}
        boxed = [i for i in variables if frame.box.bounded(i) and frame.images[i].degree and i not in implied]
        replaced = set(boxed)
        kept = [facts for facts in self.products if linear.get(facts[0][1]) not in replaced]
        return replace(self, products=(*kept, *((("lower", i), ("upper", i)) for i in boxed)))

    def with_pair_products(self) -> Formulation:
        """With the product of each two linear inequalities, where they are few."""
        frame, problem = self.frame, self.frame.problem
        facts = [("inequality", k) for k in frame.inequalities if problem.inequalities[k].degree == 1]
        if len(facts) > _MOST_LINEAR_FACTS:
            return self
        pairs = [
            (a, b)
            for a, b in itertools.combinations(facts, 2)
            if len({*problem.inequalities[a[1]].variables, *problem.inequalities[b[1]].variables}) > 1
        ]
        return replace(self, products=(*self.products, *pairs))

    @functools.cached_property
    def weight(self) -> RationalPolynomial:
        return RationalPolynomial({(): 1} | {(i, i): 1 for i in range(self.frame.count)}) ** self.weight_power

    @functools.cached_property
    def ratio(self) -> Ratio:
        frame = self.frame
        if self.feasibility:
            return Ratio(ZERO, ONE, 0, Fraction(1), 1, 1)
        top, bottom, floor = over_common_denominator(frame.problem, self.denominator_signs)
        top, bottom = self._carried(top), self._carried(bottom)
        offset = 0 if frame.problem.ratios else frame.basis.coefficients(top)[()]
        weight = self.weight
        top, top_unit = normalised(((top - offset) * weight).with_unit_squares(frame.signs), frame.basis)
        bottom, bottom_unit = normalised((bottom * weight).with_unit_squares(frame.signs), frame.basis)
        return Ratio(
            top, bottom, offset, Fraction(top_unit, bottom_unit), Fraction(floor, bottom_unit), bottom_unit
        )

    @functools.cached_property
    def generators(self) -> list[Scaled]:
        """The constant 1, the products of facts, and the matrix constraints."""
        problem, box = self.frame.problem, self.frame.box
        products = [
            RationalPolynomial.product(fact_polynomial(problem, box, fact) for fact in facts)
            for facts in ((), *self.products)
        ]
        return [*(self._scaled(((product,),)) for product in products), *map(self._scaled, problem.matrices)]

    @functools.cached_property
    def equalities(self) -> list[Scaled]:
        problem = self.frame.problem
        if self.optimality and (self.feasibility or not self.frame.box.finite):
            raise ValueError("optimality conditions need a finite box, so that the minimum is attained")
        conditions = [minor[0] for minor in optimality_minors(problem)] if self.optimality else []
        return [
            self._scaled(((h,),))
            for h in (*(problem.equalities[k] for k in self.kept_equalities), *conditions)
        ]

    @functools.cached_property
    def polynomials(self) -> list[RationalPolynomial]:
        """In the order of a `System`'s stack."""
        entries = (
            entry
            for scaled in (*self.generators, *self.equalities)
            for row in scaled.working
            for entry in row
        )
        return [self.ratio.top, self.ratio.bottom, *entries]

    @functools.cached_property
    def ball_source(self) -> tuple[float, int, int]:
        """A bound on ‖u‖ from one constraint c − Σ aᵢuᵢ² ≥ 0 over all the variables, or infinity.

        With it come that constraint's place among the generators and equalities, and its sign.
        """
        count, sides = len(self.generators), [s.working[0][0] for s in (*self.generators, *self.equalities)]
        balls = [
            (root_above(Fraction(g[()], min(-value for term, value in g.terms.items() if term))), k, sign)
            for k in (*range(1 + len(self.products)), *range(count, len(sides)))
            if len(sides[k]) == len(sides[k].variables) + 1 == self.frame.count + 1
            for sign in ((1,) if k < count else (1, -1))
            if (g := sides[k] * sign)[()] > 0 and _is_ellipsoid(g)
        ]
        radius, place, sign = min(balls, default=(math.inf, 0, 1))
        return math.nextafter(radius, math.inf), place, sign

    def to_user(self, level: Number) -> Number:
        """The bound on the problem's objective that a bound on top/bottom gives."""
        bound = self.ratio.offset + self.ratio.unit * level
        # Points outside the box are worse than the frame's level, and that is all that is known of them.
        return bound if self.frame.cutoff is None else min(bound, self.frame.cutoff)

    def to_working(self, value: float | Number) -> float:
        return float((Fraction(value) - self.ratio.offset) / self.ratio.unit)

    def _carried(self, polynomial: RationalPolynomial) -> RationalPolynomial:
        return self.frame.carry(polynomial).with_unit_squares(self.frame.signs)

    def _scaled(self, matrix: Matrix) -> Scaled:
        carried = [[self._carried(entry) for entry in row] for row in matrix]
        unit = self.frame.basis.unit([entry for row in carried for entry in row])
        return Scaled(matrix, tuple(tuple(divided(entry, unit) for entry in row) for row in carried), unit)


def _is_ellipsoid(g: RationalPolynomial) -> bool:
    """Whether g is a quadratic with a negative square of each of its variables and no cross term."""
    diagonal = all(len(set(term)) <= 1 for term in g.terms)
    return g.degree == 2 and diagonal and all(g[(i, i)] < 0 for i in g.variables)
