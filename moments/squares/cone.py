"""The polynomials σ₀ + Σ σⱼgⱼ + Σ tₖhₖ of one order on one set, and proofs that a polynomial is among them.

`minimize` asks for the best level of one objective. Here the polynomial is not known until a solver has
chosen its coefficients, so a cone is built for a set of terms, and then checks any polynomial made of those
terms.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np
from scipy import sparse

from moments.algebra import monomials as mono
from moments.algebra.rational import ONE, ZERO, Number, RationalPolynomial
from moments.presolve.bounds import Box
from moments.presolve.frame import Frame
from moments.proof.bounds import bound_from_grams
from moments.proof.check import folded
from moments.proof.rationalise import can_rationalise, found_exactly, rationalised
from moments.proof.squares import Squares
from moments.relaxation.cliques import Cliques, correlative_cliques
from moments.relaxation.formulation import Formulation, Ratio
from moments.relaxation.plan import Plan, build_structure
from moments.relaxation.program import Identity, Program
from moments.relaxation.relaxed import Relaxed
from moments.relaxation.structure import Structure
from moments.relaxation.symmetry import Symmetry, find_symmetry
from moments.relaxation.system import System
from moments.sdp.conic import ConicForm, SolverAnswer, SolverChoice, clarabel_seconds
from moments.squares.terms import terms_of
from moments.support.arrays import Floats

_CLARABEL_FIRST_SECONDS, _SCS_ROUNDS_AFTER_CLARABEL = 2.0, 1


@dataclass(frozen=True, eq=False)
class Target(Formulation):
    """A formulation whose objective is given in the working variables, and is neither shifted nor scaled."""

    top: RationalPolynomial = field(default=ZERO)
    bottom: RationalPolynomial = field(default=ONE)

    @functools.cached_property
    def ratio(self) -> Ratio:
        return Ratio(self.top, self.bottom, 0, Fraction(1), 1, 1)


def template(frame: Frame, working: Iterable[RationalPolynomial]) -> Target:
    """The frame's set, with products of its bounds, for the terms of these polynomials.

    With no denominator, pruning may remove the constant monomial too.
    """
    boxed = Formulation.textbook(frame).with_box(frame.free)
    return Target(frame, boxed.products, boxed.kept_equalities, top=terms_of(working), bottom=ZERO)


@dataclass(frozen=True, eq=False)
class Cone:
    template: Target
    plan: Plan
    system: System
    structure: Structure

    @classmethod
    def of(
        cls,
        template: Target,
        order: int,
        correlative: bool = False,
        term_steps: int = 0,
        linear_in: tuple[int, ...] = (),
    ) -> Cone:
        """Raises `TooLargeError` before anything large is built."""
        system = System.of(template)
        cliques = correlative_cliques(system, order) if correlative else Cliques.single(system.count)
        plan = Plan(order, cliques, term_steps, linear_in=linear_in)
        return cls(template, plan, system, build_structure(system, plan))

    @property
    def frame(self) -> Frame:
        return self.template.frame

    @functools.cached_property
    def program(self) -> Program:
        return self.structure.program(self.system.stack.coefficients)

    def columns(self, polynomials: Sequence[RationalPolynomial]) -> sparse.csr_array:
        """Their coefficients, with a row for each equation of the program."""
        stack = self.frame.basis.stack(polynomials, self.system.count)
        rows = mono.locate(stack.monomials, self.structure.moments)
        shape = (len(self.structure.moments), len(polynomials))
        return sparse.csr_array((stack.coefficients, (rows, stack.owners)), shape=shape)

    def integrals(self, polynomials: Sequence[RationalPolynomial], moments: Floats) -> Floats:
        """Of polynomials in the user's variables. A moment that symmetry removed is 0, and one that lacks is NaN."""
        frame = self.frame
        working = [frame.carry(polynomial).with_unit_squares(frame.signs) for polynomial in polynomials]
        stack = frame.basis.stack(working, frame.count)
        rows = mono.locate(stack.monomials, self.structure.moments)
        values = np.where(self._symmetry.of(stack.monomials), 0.0, np.append(moments, np.nan)[rows])
        return np.bincount(stack.owners, stack.coefficients * values, len(stack)).astype(float)

    @functools.cached_property
    def _symmetry(self) -> Symmetry:
        return find_symmetry(self.system)

    def program_for(self, polynomial: RationalPolynomial) -> Program:
        return replace(self.program, objective=self.columns([polynomial]).toarray().ravel())

    def relaxed(self, polynomial: RationalPolynomial) -> Relaxed:
        return Relaxed.on_bases(replace(self.template, top=polynomial), self.structure.bases)

    def shortfall(self, polynomial: RationalPolynomial, identity: Identity, box: Box | None = None) -> float:
        """A checked e ≥ 0, perhaps infinite, such that the polynomial is at least −e on the set and box."""
        relaxed = self.relaxed(polynomial)
        bound = bound_from_grams(relaxed, folded(relaxed.structure, relaxed.program, identity), box)
        return math.inf if bound is None else float(-bound)

    def exact_squares(self, polynomial: RationalPolynomial, identity: Identity) -> Squares | None:
        """A rational identity next to this one, checked by expanding it."""
        if not can_rationalise(self.structure.layout):
            return None
        relaxed = self.relaxed(polynomial)
        squares = rationalised(relaxed, identity, 0)
        return squares if squares is not None and squares.holds_in(relaxed.formulation) else None

    def found_exactly(
        self, polynomial: RationalPolynomial, level: Number, choice: SolverChoice
    ) -> Squares | None:
        """Rational squares for polynomial − level, by solving again on the subspace that all Gram matrices share."""
        if not can_rationalise(self.structure.layout):
            return None
        posed = replace(self.template, top=polynomial, bottom=ONE if level else ZERO)
        squares = found_exactly(
            Relaxed.on_bases(posed, self.structure.bases), level, math.floor(level), choice
        )
        return squares if squares is not None and squares.holds_in(posed) else None


def answers(
    program: Program, choice: SolverChoice, ceiling: float | None = None, *, high_order: bool = False
) -> Iterator[SolverAnswer]:
    """These programs are often degenerate, which stalls SCS, so Clarabel goes first up to a larger size.

    Beyond it, a high order takes Clarabel ten times as long as is predicted, and is left to SCS.
    """
    conic = ConicForm(program, ceiling)
    if choice.name is None and clarabel_seconds(program.layout) <= _CLARABEL_FIRST_SECONDS:
        yield from conic.answers(replace(choice, name="CLARABEL"))
        yield from itertools.islice(conic.answers(replace(choice, name="SCS")), _SCS_ROUNDS_AFTER_CLARABEL)
    else:
        yield from conic.answers(replace(choice, name=choice.name or "SCS") if high_order else choice)


def deepest(program: Program, choice: SolverChoice) -> Iterator[tuple[float, SolverAnswer]]:
    """The largest that the least eigenvalue can be, perhaps negative, with the identity at γ = 0."""
    unit = program.layout.identity
    for answer in answers(replace(program, denominator=program.gram_map @ unit), choice, ceiling=1.0):
        if (found := answer.identity) is not None:
            identity = Identity(0.0, found.grams + found.level * unit, found.multipliers)
            yield found.level, replace(answer, identity=identity)
