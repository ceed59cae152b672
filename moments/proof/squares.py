"""Identities written out as weighted squares with rational coefficients, and checked by expanding them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.rational import Number, RationalPolynomial, Term, exactly
from moments.model.problem import Matrix
from moments.relaxation.formulation import Formulation
from moments.relaxation.program import Identity, Layout
from moments.relaxation.structure import Bases
from moments.support.arrays import EPSILON

_MOST_VARIABLES_COMPLETED = 12  # the fractions grow with each, and the cost as the cube
Combination = Mapping[int, Number]  # of the rows of the bases


@dataclass(frozen=True, eq=False)
class WeightedSquare:
    """weight·vᵀgv, where g is a generator and v has one polynomial for each of its rows."""

    generator: int
    weight: Number
    vector: tuple[RationalPolynomial, ...]

    def expanded(self, matrix: Matrix) -> RationalPolynomial:
        rows = zip(self.vector, matrix, strict=True)
        parts = (
            left * right * entry for left, row in rows for right, entry in zip(self.vector, row, strict=True)
        )
        return RationalPolynomial.sum(parts) * self.weight


@dataclass(frozen=True, eq=False)
class Squares:
    """top − level·bottom = Σ squares + Σ multipliers[k]·equality k, in the working variables."""

    level: Number
    squares: tuple[WeightedSquare, ...]
    multipliers: Mapping[int, RationalPolynomial]

    def holds_in(self, formulation: Formulation) -> bool:
        if any(square.weight < 0 for square in self.squares):
            return False
        ratio, generators, equalities = formulation.ratio, formulation.generators, formulation.equalities
        parts = [
            ratio.bottom * self.level - ratio.top,
            *(square.expanded(generators[square.generator].working) for square in self.squares),
            *(t * equalities[k].working[0][0] for k, t in self.multipliers.items()),
        ]
        return not RationalPolynomial.sum(parts).with_unit_squares(formulation.frame.signs)


def written_squares(formulation: Formulation) -> Squares | None:
    """The identity that needs no solver, if the objective was written as squares plus a convex quadratic."""
    frame, problem = formulation.frame, formulation.frame.problem
    if problem.ratios or formulation.weight_power:
        return None
    squares = [(weight, p) for weight, p in problem.squares if weight > 0]
    rest = problem.objective - RationalPolynomial.sum(p * p * weight for weight, p in squares)
    if any(term and (value < 0 or term[::2] != term[1::2]) for term, value in rest.terms.items()):
        if (completed := _completed_squares(rest)) is None:
            return None
        squares, rest = squares + completed, rest - RationalPolynomial.sum(p * p * w for w, p in completed)
    squares += [(value, RationalPolynomial({term[::2]: 1})) for term, value in rest.terms.items() if term]
    ratio = formulation.ratio
    weighted = tuple(WeightedSquare(0, Fraction(w) / ratio.unit, (frame.carry(p),)) for w, p in squares)
    return Squares(Fraction(rest[()] - ratio.offset) / ratio.unit, weighted, {})


def _completed_squares(quadratic: RationalPolynomial) -> list[tuple[Number, RationalPolynomial]] | None:
    """Squares that leave only a constant, if the polynomial is a small quadratic that is bounded below."""
    if quadratic.degree != 2 or len(quadratic.variables) > _MOST_VARIABLES_COMPLETED:
        return None
    squares: list[tuple[Number, RationalPolynomial]] = []
    for index in quadratic.variables:
        slope, curvature = quadratic.derivative(index), quadratic[(index, index)]
        if slope and curvature <= 0:
            return None
        if slope:
            squares.append((Fraction(1, 4) / curvature, slope))
            quadratic -= slope * slope * squares[-1][0]
    return squares


class SquareWriter:
    """Turns combinations of a relaxation's basis rows into polynomials."""

    def __init__(self, formulation: Formulation, bases: Bases) -> None:
        self._formulation, self._bases = formulation, bases
        self._terms = mono.to_tuples(bases.monomials)

    def square(self, block: int, weight: Number, combination: Combination) -> WeightedSquare:
        generator = int(self._bases.generators[block])
        vector: list[dict[Term, Number]] = [{} for _ in self._formulation.generators[generator].working]
        for row, value in combination.items():
            vector[self._bases.matrix_rows[row]][self._terms[row]] = value
        return WeightedSquare(generator, weight, tuple(map(RationalPolynomial, vector)))

    def multipliers(self, values: Sequence[Number]) -> dict[int, RationalPolynomial]:
        terms: dict[int, dict[Term, Number]] = defaultdict(dict)
        monomials = mono.to_tuples(self._bases.multiplier_monomials)
        for equality, term, value in zip(self._bases.equalities.tolist(), monomials, values, strict=True):
            terms[equality][term] = value
        return {equality: RationalPolynomial(part) for equality, part in terms.items()}


def approximate_squares(formulation: Formulation, bases: Bases, identity: Identity) -> Squares:
    """Floating-point Gram matrices as squares, by their eigenvectors. For display: it holds to rounding."""
    writer = SquareWriter(formulation, bases)

    def squares() -> Iterator[WeightedSquare]:
        for batch, grams in Layout(bases.sizes).matrices(identity.grams):
            values, vectors = np.linalg.eigh(grams)
            for block, column in zip(*np.nonzero(values > EPSILON * values[:, -1:].clip(0)), strict=True):
                rows = enumerate(vectors[block, :, column].tolist(), batch.members.start + block * batch.size)
                combination = {int(row): exactly(value) for row, value in rows if abs(value) > EPSILON}
                yield writer.square(batch.blocks.start + block, exactly(values[block, column]), combination)

    multipliers = writer.multipliers([exactly(value) for value in identity.multipliers.tolist()])
    return Squares(exactly(identity.level), tuple(squares()), multipliers)
