"""One relaxation of a problem in measures, and the bound that an approximate solution of it proves.

For multipliers λ, non-negative on inequalities, write  objective − Σ λⱼ·rowⱼ = γ + Σₖ ∫ qₖ dμₖ.  If each qₖ
is at least −eₖ on its support, the objective is at least γ − Σ eₖ·massₖ. The solver proposes λ with an
identity for each qₖ. γ and the qₖ are recomputed from λ in rationals, and `Cone.shortfall` supplies the eₖ.

Where a mass or a support is unbounded, eₖ must be zero. The answer is then sharpened at a slightly lower
level, until its blocks are definite by more than the residual.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy import sparse

from moments.algebra.rational import Number, RationalPolynomial, exactly
from moments.measures.linear import CONSTANT, LinearProblem
from moments.presolve.bounds import Box
from moments.presolve.frame import Frame
from moments.proof.check import folded
from moments.proof.exact_algebra import Vector
from moments.proof.sharpen import can_sharpen, sharpened
from moments.proof.squares import Squares
from moments.relaxation.program import Identity, Layout, Program
from moments.sdp.conic import SolverChoice
from moments.squares.cone import Cone, Target, template
from moments.support import deadline
from moments.support.arrays import Floats

# In working units, where the objective's largest coefficient and the largest stated moment are about 1.
_SLACKS = (1e-12, 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)  # what a bound gives up
_MARGIN_SHARE = 1e-4  # of a slack: a block that stays definite converges sooner
_NEGLIGIBLE_MULTIPLIER = 1e-9
_NUMERICAL_CHARGE = 1e-7  # an identity that misses by more on its box is not worth reporting
_EXACT_SLACK = Fraction(1, 2**30)  # given up for an identity whose blocks are all singular
_ENTRIES_WORTH_EXACTNESS = 600  # in a cone, for which a rational identity is tried at each step


@dataclass(frozen=True, eq=False)
class Floor:
    """A working integrand is at least −shortfall on its support, by this identity. With none, it is 0."""

    cone: Cone | None
    integrand: RationalPolynomial
    identity: Identity | Squares | None = None
    shortfall: Number = 0


@dataclass(frozen=True, eq=False)
class Bound:
    """In the user's units. `limits` says, of a numerical bound, for which measures alone it holds."""

    value: Number
    multipliers: list[Number]
    factor: Number  # the user's integrands are at least this times the floors' integrands and shortfalls
    frames: list[Frame]
    floors: list[Floor]
    limits: str = ""
    order: int = 0

    @property
    def owed(self) -> Number:
        return sum(floor.shortfall for floor in self.floors)

    @classmethod
    def of(
        cls, linear: LinearProblem, lagrangian: Vector, floors: list[Floor], has_objective: bool
    ) -> Bound | None:
        found = linear.in_user_terms(
            lagrangian, [floor.shortfall for floor in floors], has_objective=has_objective
        )
        return None if found is None else cls(*found, linear.frames, floors)


def templates(linear: LinearProblem) -> list[Target]:
    return [template(frame, parts) for frame, parts in zip(linear.frames, linear.table, strict=True)]


@dataclass(frozen=True, eq=False)
class Dual:
    """Without the objective, a positive bound says that no measures satisfy the constraints."""

    linear: LinearProblem
    cones: list[Cone]
    has_objective: bool = True

    @property
    def objective(self) -> Vector:
        return self.linear.objective if self.has_objective else {}

    @functools.cached_property
    def program(self) -> Program:
        """The cones' equations, and last the one that defines γ. An inequality's λ is a block of side 1."""
        linear, count = self.linear, len(self.linear.inequalities)
        forms = [self.objective, *linear.rows]
        blocks = [cone.columns(parts) for cone, parts in zip(self.cones, linear.table, strict=True)]
        constants = sparse.csr_array([[float(form.get(CONSTANT, 0)) for form in forms]])
        columns = sparse.vstack([*blocks, constants], format="csc")

        def joined(own: list[sparse.csr_array], shared: sparse.csc_array) -> sparse.csr_array:
            return sparse.hstack([sparse.block_diag([*own, sparse.csr_array((1, 0))]), shared], format="csr")

        programs = [cone.program for cone in self.cones]
        return Program(
            Layout(
                np.concatenate([*(program.layout.sizes for program in programs), np.ones(count, np.int64)])
            ),
            joined([program.gram_map for program in programs], columns[:, 1 : 1 + count]),
            joined([program.multiplier_map for program in programs], columns[:, 1 + count :]),
            columns[:, [0]].toarray().ravel() * self.has_objective,
            np.eye(1, columns.shape[0], columns.shape[0] - 1).ravel(),
        )

    def moments_by_measure(self, moments: Floats) -> list[Floats]:
        return np.split(moments, np.cumsum([len(cone.structure.moments) for cone in self.cones]))[:-1]

    def costlier_bounds(self, identity: Identity, choice: SolverChoice) -> Iterator[Bound]:
        """At ever lower levels, with the residual removed, until little is owed; then by solving in rationals."""
        program, size = self.program, max(1.0, abs(identity.level))
        residual = np.abs(program.residual(identity)).max()
        for slack in _SLACKS if can_sharpen(program) else ():
            if slack < residual or deadline.expired():
                continue
            margin = _MARGIN_SHARE * slack * program.layout.identity
            sharp = sharpened(program, identity, identity.level - slack * size, margin)
            if (bound := self.checked(sharp)) is not None:
                yield bound
                if bound.owed <= slack * size:
                    return
        if self.has_objective and (bound := self.checked(identity, choice)) is not None:
            yield bound

    def bound_within(self, identity: Identity, boxes: Sequence[Box], masses: Sequence[float]) -> Bound | None:
        """A numerical bound: for measures that stay in these boxes and have at most these working masses."""
        linear, (lagrangian, parts) = self.linear, self.split(identity)
        limits = zip(self.cones, parts, boxes, masses, strict=True)
        owed = sum(cone.shortfall(q, own, box) * mass for cone, (q, own), box, mass in limits)
        bound = Bound.of(linear, lagrangian, [Floor(None, q) for q, _ in parts], True)
        if bound is None or not owed <= _NUMERICAL_CHARGE * max(1.0, abs(identity.level)):
            return None
        words = (
            f"{measure.name} has a mass of at most {mass * float(linear.mass_unit):.3g}"
            + "".join(
                f", {float(low):.6g} ≤ {name} ≤ {float(high):.6g}"
                for name, low, high in zip(measure.variables, box.lower, box.upper, strict=False)
            )
            for measure, box, mass in zip(linear.measures, boxes, masses, strict=True)
        )
        return replace(bound, value=bound.value - Fraction(owed) * linear.unit, limits="; ".join(words))

    def split(self, identity: Identity) -> tuple[Vector, list[tuple[RationalPolynomial, Identity]]]:
        """The Lagrangian of the identity's λ, and each measure's qₖ with its part of the identity."""
        programs = [cone.program for cone in self.cones]
        *grams, signed = np.split(identity.grams, np.cumsum([p.gram_map.shape[1] for p in programs]))
        *own, free = np.split(identity.multipliers, np.cumsum([p.multiplier_map.shape[1] for p in programs]))
        multipliers = np.concatenate([signed.clip(0), free])
        # A multiplier that must be zero, because nothing can balance its terms, comes back as noise.
        multipliers[self._is_unbalanced & (np.abs(multipliers) < _NEGLIGIBLE_MULTIPLIER)] = 0.0
        lagrangian = self.linear.lagrangian(self.objective, list(map(exactly, multipliers.tolist())))
        identities = (Identity(0.0, *pair) for pair in zip(grams, own, strict=True))
        return lagrangian, list(zip(self.linear.integrands(lagrangian), identities, strict=True))

    @functools.cached_property
    def _is_unbalanced(self) -> np.ndarray:
        """For each row, whether it has a moment that no block and no equality of a support involves."""
        program, linear = self.program, self.linear
        grams, free = program.gram_map.shape[1] - len(linear.inequalities), -len(linear.equalities) or None
        own = sparse.hstack([program.gram_map[:, :grams], program.multiplier_map[:, :free]], format="csr")
        lonely = np.append(np.diff(own.indptr)[:-1] == 0, False)
        first = program.multiplier_map.shape[1] - len(linear.equalities)
        shared = sparse.hstack([program.gram_map[:, grams:], program.multiplier_map[:, first:]], format="csr")
        return abs(shared).T @ lonely.astype(float) > 0

    def checked(self, identity: Identity, choice: SolverChoice | None = None) -> Bound | None:
        """With a `choice`, an integrand whose blocks are singular is solved for again, in rationals."""
        (lagrangian, parts), floors = self.split(identity), []
        for cone, (q, own), cover in zip(self.cones, parts, self.linear.covers, strict=True):
            shortfall = cone.shortfall(q, own) if q else 0.0
            if not shortfall or (cover is not None and math.isfinite(shortfall)):
                own = folded(cone.structure, cone.program_for(q), own)
                floors.append(Floor(cone, q, own if q else None, Fraction(shortfall)))
                continue
            if len(own.grams) > _ENTRIES_WORTH_EXACTNESS:
                return None
            squares = cone.exact_squares(q, own)
            slack = _EXACT_SLACK if squares is None and choice is not None and cover is not None else 0
            if slack and choice is not None:
                squares = cone.found_exactly(q, -slack, choice)
            if squares is None:
                return None
            floors.append(Floor(cone, q, squares, slack))
        return Bound.of(self.linear, lagrangian, floors, self.has_objective)
