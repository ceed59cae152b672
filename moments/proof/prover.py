"""Making the most of a solver's answer: ever more costly proofs, for as long as the caller wants them."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from moments.algebra.rational import Number, exactly
from moments.presolve.bounds import Box
from moments.presolve.univariate import End
from moments.proof.bounds import Grams, SosProof, bound_from_grams, region_of
from moments.proof.check import folded
from moments.proof.rationalise import (
    MAX_EXACT_BLOCK,
    NotExactError,
    can_rationalise,
    found_exactly,
    rationalised,
)
from moments.proof.sharpen import can_sharpen, sharpened
from moments.relaxation.program import Identity
from moments.relaxation.relaxed import Relaxed
from moments.sdp.conic import ConicForm, SolverChoice
from moments.support.arrays import Floats

Proved = tuple[Number, SosProof]

# All in working units, where the objective's largest coefficient is about 1.
_NARROW_REGION = 4.0  # within this radius a residual is charged cheaply, and no margin is needed
_SLACKS = (1e-8, 1e-5)  # given up to gain a margin, when the gap cannot close anyway
_NUMERICAL_CHARGE = (
    1e-8  # an identity that costs more than this on its own box is not accurate enough to trust
)
# What an exact identity may give up, as parts of max(1, |bound|), tried in turn.
_EXACT_SLACKS = (Fraction(1, 10**7), Fraction(1, 10**5), Fraction(1, 10**3))
_SMALL_ENOUGH_TO_SOLVE_EXACTLY = 1500  # Gram entries


@dataclass(frozen=True, eq=False)
class Prover:
    """`points` are the best known, in working variables; `choice` is for any further solve."""

    relaxed: Relaxed
    choice: SolverChoice
    points: Sequence[Floats] = ()

    def as_proposed(self, identity: Identity) -> Iterator[Proved]:
        return self._checked(identity, None)

    def near(self, identity: Identity, moments: Floats, level: float, slack: float) -> Iterator[Proved]:
        """A proof that holds on the whole feasible set, for about level − slack."""
        program, region = self.relaxed.program, region_of(self.relaxed.formulation)
        wide = min(float(region.radii.max(initial=0.0)), region.ball) > _NARROW_REGION
        if wide or self.relaxed.formulation.ratio.floor < 1e-3:
            yield from self._checked(self.definite(identity, moments, level - slack, slack), None)
        if can_sharpen(program) and math.isfinite(region.largest(self.relaxed.structure.moments).max()):
            yield from self._checked(self._sharpened(identity, level - slack, 0.0), None)

    def below(self, identity: Identity, moments: Floats) -> Iterator[Proved]:
        """A proof of a little less than the solver's level."""
        for slack in _SLACKS:
            found = list(self.near(identity, moments, identity.level, slack * max(1.0, abs(identity.level))))
            yield from found
            if any(
                self.relaxed.formulation.to_working(bound) > identity.level - 4 * slack for bound, _ in found
            ):
                return

    def exactly_at(self, level: Number, easy_level: Number) -> Iterator[Proved]:
        layout = self.relaxed.structure.layout
        if can_rationalise(layout) and len(layout.weights) <= _SMALL_ENOUGH_TO_SOLVE_EXACTLY:
            squares = found_exactly(self.relaxed, level, easy_level, self.choice)
            formulation = self.relaxed.formulation
            if squares is not None and squares.holds_in(formulation):
                yield formulation.to_user(level), SosProof(formulation, squares)

    def within_a_box(self, identity: Identity, level: float) -> Iterator[Proved]:
        """A proof that holds on a box about the known points, if the identity is accurate there."""
        formulation = self.relaxed.formulation
        if can_sharpen(self.relaxed.program):
            identity = self._sharpened(identity, level, 0.0)
        for bound, evidence in self._checked(identity, self._box_about_points()):
            if formulation.to_working(bound) >= identity.level - _NUMERICAL_CHARGE:
                yield bound, evidence

    def definite(self, identity: Identity, moments: Floats | None, level: float, slack: float) -> Identity:
        """An identity at `level` whose blocks are as definite as half the slack above it can pay for."""
        program = self.relaxed.program
        traces = program.gram_map @ program.layout.identity
        measures = [
            self.relaxed.system.basis.evaluate(self.relaxed.structure.moments, u) for u in self.points
        ]
        measures = measures or ([] if moments is None else [moments])
        prices = [abs(traces @ y) / abs(program.denominator @ y) for y in measures if program.denominator @ y]
        margin = slack / (2 * max([1.0, *prices]) if prices else 2 * max(1.0, float(np.abs(traces).sum())))
        if can_sharpen(program):
            return self._sharpened(identity, level, margin)
        tightened = ConicForm(replace(program, objective=program.objective - margin * traces))
        for answer in tightened.answers(self.choice):
            if answer.identity is None:
                break
            identity = replace(
                answer.identity, grams=answer.identity.grams + margin * program.layout.identity
            )
            if any(self._checked(identity, None)):
                break
        return identity

    def _sharpened(self, identity: Identity, level: float, margin: float) -> Identity:
        program = self.relaxed.program
        return sharpened(program, identity, level, margin * program.layout.identity)

    def _checked(self, identity: Identity, box: Box | None) -> Iterator[Proved]:
        relaxed = self.relaxed
        identity = folded(relaxed.structure, relaxed.program, identity)
        if (bound := bound_from_grams(relaxed, identity, box)) is not None:
            yield bound, SosProof(relaxed.formulation, Grams(relaxed.structure.bases, identity), box)

    def _box_about_points(self) -> Box:
        frame = self.relaxed.formulation.frame
        radii = np.ceil(2 * np.abs(np.array([*self.points, np.ones(frame.count)])).max(axis=0))
        lower: list[End] = [-math.inf] * frame.problem.count
        upper: list[End] = [math.inf] * frame.problem.count
        for index, radius in zip(frame.free, radii.tolist(), strict=True):
            reach = exactly(Fraction(radius) * frame.scale[index])
            lower[index], upper[index] = frame.shift[index] - reach, frame.shift[index] + reach
        return Box(tuple(lower), tuple(upper))


def exact_proofs(proof: SosProof, bound: float) -> Iterator[SosProof]:
    """Identities that hold exactly, each for a weaker bound than the last, and that one a short decimal."""
    grams, formulation, ratio = proof.identity, proof.formulation, proof.formulation.ratio
    assert isinstance(grams, Grams)
    relaxed = Relaxed.on_bases(formulation, grams.bases)
    if not (can_rationalise(relaxed.structure.layout) and can_sharpen(relaxed.program)):
        raise NotExactError(f"the certificate is too large: exact blocks have at most {MAX_EXACT_BLOCK} rows")
    for slack in _EXACT_SLACKS:
        level = gap = Fraction(proof.level) / 2
        if not formulation.feasibility:
            step = slack * Fraction(10) ** math.floor(
                math.log10(min(max(1.0, abs(bound)), float(100 * ratio.unit)))
            )
            weaker = (math.floor(Fraction(bound) / step) - 1) * step
            level, gap = (weaker - ratio.offset) / ratio.unit, (Fraction(bound) - weaker) / ratio.unit
        definite = Prover(relaxed, SolverChoice()).definite(grams.identity, None, float(level), float(gap))
        squares = rationalised(relaxed, definite, level) or found_exactly(
            relaxed, level, level - 1, SolverChoice()
        )
        if squares is not None:
            yield SosProof(formulation, squares)
