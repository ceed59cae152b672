"""An identity for a form: made exact and judged by the checker where possible, and shown in the user's variables."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from moments.algebra import monomials as mono
from moments.algebra.rational import Number, RationalPolynomial, Term, exactly
from moments.algebra.symbolic import to_number
from moments.proof.certificate import Statement
from moments.proof.check import folded
from moments.proof.rationalise import MAX_EXACT_BLOCK, corrected
from moments.proof.sharpen import can_sharpen, sharpened
from moments.proof.squares import Blocks, WeightedSquare, as_blocks
from moments.relaxation.formulation import Formulation
from moments.relaxation.program import Identity, Program
from moments.squares.claims import sum_of_squares
from moments.squares.cone import Cone
from moments.squares.form import Form
from moments.support.arrays import EPSILON, Floats

# In working units, where the largest coefficient is about 1.
_GRIDS = (2**2, 2**5, 2**10, 2**20)  # the coarsest that works gives the shortest fractions
_MARGIN = 1e-11  # the least eigenvalue that is asked of a solver's nearly singular blocks
_NEARLY_SEMIDEFINITE = -1e-7


@dataclass(frozen=True, eq=False)
class Written:
    """Its left side is the form divided by `unit`. With no `certificate` it only nearly holds."""

    form: Form
    formulation: Formulation
    identity: Blocks
    unit: Number
    certificate: Statement | None
    residual: float = 0.0  # of the squares as they are shown, in the user's units

    @classmethod
    def checked(cls, form: Form, formulation: Formulation, identity: Blocks, unit: Number) -> Written | None:
        certificate = sum_of_squares(form.problem, formulation, identity, unit)
        return None if certificate is None else cls(form, formulation, identity, unit, certificate)

    @classmethod
    def proved(
        cls, form: Form, cone: Cone, target: RationalPolynomial, identity: Identity, unit: Number
    ) -> Written | None:
        """From a solver's identity, if an exact one with semidefinite blocks lies next to it."""
        program = cone.program_for(target)
        identity = folded(cone.structure, program, identity)
        candidates = (
            near for near in _near(program, identity) if _least(program, near) > _NEARLY_SEMIDEFINITE
        )
        for blocks in corrected(cone.relaxed(target), candidates):
            if (written := cls.checked(form, cone.template, blocks, unit)) is not None:
                return (
                    written if written.exact else replace(written, residual=_rounding(cone, identity, unit))
                )
        return None

    @classmethod
    def nearly(
        cls, form: Form, cone: Cone, target: RationalPolynomial, identity: Identity, unit: Number
    ) -> Written:
        """Negative eigenvalues are dropped, and count towards the residual."""
        program, grams = cone.program_for(target), np.zeros(len(identity.grams))
        for batch, blocks in program.layout.matrices(folded(cone.structure, program, identity).grams):
            values, vectors = np.linalg.eigh(blocks)
            grams[batch.positions] = (vectors * values.clip(0)[:, None, :]) @ vectors.mT
        identity = replace(identity, grams=grams)
        residual = _rounding(cone, identity, unit, np.abs(program.residual(identity)))
        return cls(
            form,
            cone.template,
            as_blocks(cone.template, cone.structure.bases, identity),
            unit,
            None,
            residual,
        )

    @property
    def exact(self) -> bool:
        """Whether the squares are shown in rationals, which grow too long in a large block."""
        sides = (len(block.matrix) for block in self.identity[0])
        return self.certificate is not None and max(sides, default=0) <= MAX_EXACT_BLOCK

    @functools.cached_property
    def weighted(self) -> list[WeightedSquare]:
        return [square for block in self.identity[0] for square in block.squares(exact=self.exact) or ()]

    def squares(self) -> list[tuple[Any, Any]]:
        pairs = (self._in_user_units(square) for square in self.weighted if not square.generator)
        return [(to_number(w, exact=self.exact), self.form.linear(q, self.exact)) for w, (q,) in pairs]

    def multipliers(self) -> list[tuple[Any, Any]]:
        formulation, form, sums = self.formulation, self.form, defaultdict(list)
        for square in (square for square in self.weighted if square.generator):
            weight, vector = self._in_user_units(square)
            column = sympy.Matrix([form.linear(part, self.exact) for part in vector])
            sums[square.generator].append(to_number(weight, exact=self.exact) * column * column.T)
        pairs = []
        for number, parts in sorted(sums.items()):
            rows = formulation.generators[number].user
            multiplier = sum(parts[1:], parts[0])
            constraint = sympy.Matrix([list(map(form.scalar, row)) for row in rows])
            plain = len(rows) == 1 and not form.directions
            pairs.append(
                (multiplier[0] if plain else multiplier, constraint if len(rows) > 1 else constraint[0])
            )
        for number, t in self.identity[1].items():
            h = formulation.equalities[number]
            scaled = t.substituted(formulation.frame.inverse_images) * Fraction(self.unit, h.unit)
            pairs.append((form.quadratic(scaled, self.exact), form.scalar(h.user[0][0])))
        return pairs

    def gram(self) -> tuple[np.ndarray, Floats]:
        """The blocks of the plain squares as one matrix, and the elements of the basis that it stands between."""
        frame = self.formulation.frame
        blocks = [block for block in self.identity[0] if not block.generator]
        rows = [[frame.basis.coefficients(q) for (q,) in block.vectors] for block in blocks]
        terms = sorted({term for own in rows for q in own for term in q.terms}, key=lambda t: (len(t), t))
        places, gram = {term: place for place, term in enumerate(terms)}, np.zeros((len(terms), len(terms)))
        for block, own in zip(blocks, rows, strict=True):
            used = list({term for q in own for term in q.terms})
            mixes, where = (
                np.array([[float(q[term]) for term in used] for q in own]),
                [places[t] for t in used],
            )
            gram[np.ix_(where, where)] += mixes.T @ np.array(block.matrix, float) @ mixes
        elements = [self._element(term) for term in terms]
        sizes = np.array([float(size) for _, size in elements])
        shown = [self.form.linear(element) for element, _ in elements]
        side = len(self.form.directions)
        basis = np.array([list(z) if side else z for z in shown], object).reshape(
            len(terms), *[side] * bool(side)
        )
        return basis, gram * np.outer(sizes, sizes) * float(self.unit)

    def _element(self, term: Term) -> tuple[RationalPolynomial, Fraction]:
        """In the user's variables, and the factor that was taken out so that a monomial is just that."""
        frame = self.formulation.frame
        element = frame.basis.polynomial(RationalPolynomial({term: 1})).substituted(frame.inverse_images)
        size = Fraction(1 if frame.basis else element[max(element.terms, key=len)])
        return element * (1 / size), size

    def _in_user_units(self, square: WeightedSquare) -> tuple[Number, list[RationalPolynomial]]:
        """The weight and the vector, scaled so that the largest coefficient is 1."""
        vector = [part.substituted(self.formulation.frame.inverse_images) for part in square.vector]
        size = Fraction(max(part.largest for part in vector) or 1)
        weight = square.weight * self.unit * size**2 / self.formulation.generators[square.generator].unit
        return weight, [part * (1 / size) for part in vector]


def _near(program: Program, identity: Identity) -> Iterator[Identity]:
    for grid in _GRIDS if program.layout.sizes.max(initial=0) <= MAX_EXACT_BLOCK else ():
        yield Identity(
            0.0, *(np.round(part * grid) / grid for part in (identity.grams, identity.multipliers))
        )
    yield identity
    if can_sharpen(program) and len(identity.grams):
        margin = max(_MARGIN, _least(program, identity) / 2)
        yield sharpened(program, identity, 0.0, margin * program.layout.identity)


def _least(program: Program, identity: Identity) -> float:
    spectra = (np.linalg.eigvalsh(grams) for _, grams in program.layout.matrices(identity.grams))
    return min((float(values.min()) for values in spectra), default=0.0)


def _rounding(cone: Cone, identity: Identity, unit: Number, errors: Floats | float = 0.0) -> float:
    """The largest coefficient, in the user's variables or in the Chebyshev basis, of these errors and rounding's."""
    total = errors + EPSILON * (abs(cone.program.gram_map) @ np.abs(identity.grams))
    terms = mono.to_tuples(cone.structure.moments)
    working = RationalPolynomial(dict(zip(terms, map(exactly, total.tolist()), strict=True)))
    spread = [image.absolute() for image in cone.frame.inverse_images]
    return float((working if cone.frame.basis else working.substituted(spread)).largest * unit)
