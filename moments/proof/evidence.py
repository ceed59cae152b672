"""What a certificate rests on, and the bound that this supports."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from moments.algebra.rational import Number
from moments.presolve.bounds import Box
from moments.proof.check import Region, charge
from moments.proof.squares import Squares
from moments.relaxation.formulation import Formulation
from moments.relaxation.program import Identity
from moments.relaxation.relaxed import Relaxed
from moments.relaxation.structure import Bases

# A bound is issued with this many times the charge, so that it still verifies under another linear algebra library.
_ISSUING_SURCHARGE = 1.5
_RADIUS_OF_AN_EMPTY_SET = 1e3  # any radius is true of it; this one still demands an accurate identity


@dataclass(frozen=True, eq=False)
class Grams:
    bases: Bases
    identity: Identity


@dataclass(frozen=True, eq=False)
class Evidence:
    """An identity for a formulation. With a `box`, its residual is accounted for only inside that box."""

    formulation: Formulation
    identity: Grams | Squares
    box: Box | None = None

    def supported_bound(self) -> Number | None:
        """Recomputed from the formulation's recipe and the identity's numbers."""
        if isinstance(self.identity, Squares):
            return (
                self.formulation.to_user(self.identity.level)
                if self.identity.holds_in(self.formulation)
                else None
            )
        bases, values = self.identity.bases, self.identity.identity
        if len(values.grams) != np.sum(bases.sizes * (bases.sizes + 1) // 2):
            raise ValueError("the Gram entries do not fill the blocks")
        if len(values.multipliers) != len(bases.equalities):
            raise ValueError("the multipliers do not match their monomials")
        relaxed = Relaxed.on_bases(self.formulation, bases)
        return bound_from_grams(relaxed, self.identity.identity, self.box, surcharge=1.0)


def region_of(formulation: Formulation, box: Box | None = None) -> Region:
    frame = formulation.frame
    radii = frame.radii(frame.box)
    radii[list(frame.signs)] = 1.0
    if frame.box.empty:
        radii = np.minimum(radii, _RADIUS_OF_AN_EMPTY_SET)
    return Region(radii if box is None else np.minimum(radii, frame.radii(box)), formulation.ball)


def bound_from_grams(
    relaxed: Relaxed, identity: Identity, box: Box | None = None, surcharge: float = _ISSUING_SURCHARGE
) -> Number | None:
    """In the user's units. From top − γ·bottom ≥ −c follows top/bottom ≥ γ − c/floor."""
    formulation = relaxed.formulation
    owed = surcharge * charge(relaxed.system, relaxed.structure, identity, region_of(formulation, box))
    if not owed < 1e100 or not math.isfinite(identity.level) or (owed and formulation.ratio.floor <= 0):
        return None
    return formulation.to_user(
        Fraction(identity.level) - (Fraction(owed) / formulation.ratio.floor if owed else 0)
    )
