"""One relaxation of a problem in measures, and the bound that an approximate solution of it proves.

For multipliers λ, non-negative on inequalities, write  objective − Σ λⱼ·rowⱼ = γ + Σₖ ∫ qₖ dμₖ.  If each qₖ
is at least −eₖ on its support, the objective is at least γ − Σ eₖ·massₖ. The solver proposes λ with an
identity for each qₖ. γ and the qₖ are recomputed from λ in rationals, and `Cone.shortfall` supplies the eₖ.

Where a mass or a support is unbounded, eₖ must be zero. The proposal is then moved a little towards a
solution deep inside the cones, until its blocks are definite by more than the residual.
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
from moments.proof.exact_algebra import Vector
from moments.relaxation.program import Identity, Layout, Program
from moments.sdp.conic import SolverChoice
from moments.squares.cone import Cone, Target, deepest, template
from moments.support.arrays import Floats

# In working units, where the objective's largest coefficient and the largest stated moment are about 1.
_STEPS_INWARDS = (1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2)  # each is also what the bound loses
_NEGLIGIBLE_MULTIPLIER = 1e-9
_ENTRIES_WORTH_EXACTNESS = 600  # in a cone, for which a rational identity is tried at each step


@dataclass(frozen=True, eq=False)
class Bound:
    """`level` is in working units, and `lagrangian` is the form that proves it."""

    level: Number
    lagrangian: Vector
    verified: bool = True


def templates(linear: LinearProblem) -> list[Target]:
    by_measure = zip(*map(linear.integrands, [linear.objective, *linear.rows]), strict=True)
    return [template(frame, parts) for frame, parts in zip(linear.frames, by_measure, strict=True)]


@dataclass(frozen=True, eq=False)
class Dual:
    """With an empty objective, a positive bound says that no measures satisfy the constraints."""

    linear: LinearProblem
    cones: list[Cone]
    objective: Vector

    @functools.cached_property
    def program(self) -> Program:
        """The cones' equations, and last the one that defines γ. An inequality's λ is a block of side 1."""
        linear, count = self.linear, len(self.linear.inequalities)
        forms = [self.objective, *linear.rows]
        by_measure = zip(*map(linear.integrands, forms), strict=True)
        blocks = [cone.columns(parts) for cone, parts in zip(self.cones, by_measure, strict=True)]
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
            columns[:, [0]].toarray().ravel(),
            np.eye(1, columns.shape[0], columns.shape[0] - 1).ravel(),
        )

    def moments_by_measure(self, moments: Floats) -> list[Floats]:
        return np.split(moments, np.cumsum([len(cone.structure.moments) for cone in self.cones]))[:-1]

    def verified_bounds(self, identity: Identity, choice: SolverChoice) -> Iterator[Bound]:
        """From the proposal as it is, and then from the least step inwards after which nothing is owed."""
        if (bound := self._checked(identity)[0]) is not None:
            yield bound
        program = self.program
        depth = max(1.0, abs(identity.level)) if self.objective else identity.level / 2
        lowered = replace(
            program, objective=program.objective - (identity.level - depth) * program.denominator
        )
        inner = next((found.identity for least, found in deepest(lowered, choice) if least > 0), None)
        for step in _STEPS_INWARDS if self.objective else (1.0,):
            if inner is None or choice.remaining <= 0:
                return
            grams = identity.grams + step * (inner.grams - identity.grams)
            multipliers = identity.multipliers + step * (inner.multipliers - identity.multipliers)
            bound, owed = self._checked(Identity(0.0, grams, multipliers))
            if bound is not None:
                yield bound
                if owed <= step * depth:
                    return

    def bound_within(self, identity: Identity, boxes: Sequence[Box], masses: Sequence[float]) -> Bound | None:
        """A bound for measures that stay in these boxes and have at most these masses."""
        lagrangian, parts = self.split(identity)
        limits = zip(self.cones, parts, boxes, masses, strict=True)
        owed = sum(cone.shortfall(q, own, box) * mass for cone, (q, own), box, mass in limits)
        return (
            Bound(lagrangian.get(CONSTANT, 0) - Fraction(owed), lagrangian, False) if owed < 1e100 else None
        )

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

    def _checked(self, identity: Identity) -> tuple[Bound | None, Number]:
        """The bound, if there is a finite one, and what was charged to it."""
        lagrangian, parts = self.split(identity)
        owed: Number = 0
        for cone, (q, own), mass in zip(self.cones, parts, self.linear.mass_limits, strict=True):
            shortfall = cone.shortfall(q, own) if q and mass else 0.0
            if shortfall and math.isfinite(shortfall) and not isinstance(mass, float):
                owed += Fraction(shortfall) * mass
            elif shortfall and not (
                len(own.grams) <= _ENTRIES_WORTH_EXACTNESS and cone.exact_squares(q, own)
            ):
                return None, 0
        return Bound(lagrangian.get(CONSTANT, 0) - owed, lagrangian), owed
