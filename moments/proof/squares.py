"""Identities written out as weighted squares with rational coefficients, and checked by expanding them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.rational import Number, RationalPolynomial, Term, exactly
from moments.model.problem import Matrix
from moments.proof.exact_algebra import as_squares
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
class GramBlock:
    """Σ matrix[i][j]·vᵢᵀgvⱼ for a generator g, where the vᵢ are `vectors`. Nothing says that it is semidefinite."""

    generator: int
    vectors: list[tuple[RationalPolynomial, ...]]
    matrix: list[list[Number]]

    def squares(self, *, exact: bool = True) -> list[WeightedSquare] | None:
        """By LDLᵀ, and None unless it is semidefinite; or by its eigenvectors, to rounding."""
        if exact:
            factors = as_squares(self.matrix)
        else:
            values, directions = np.linalg.eigh(np.array(self.matrix, float))
            factors = [
                (exactly(value), {k: exactly(x) for k, x in enumerate(direction) if abs(x) > EPSILON})
                for value, direction in zip(values.tolist(), directions.T.tolist(), strict=True)
                if value > EPSILON * max(0.0, values[-1])
            ]
        if factors is None:
            return None
        return [WeightedSquare(self.generator, weight, self._mixed(line)) for weight, line in factors]

    def _mixed(self, line: Combination) -> tuple[RationalPolynomial, ...]:
        rows = zip(*self.vectors, strict=True)
        return tuple(RationalPolynomial.sum(row[k] * value for k, value in line.items()) for row in rows)


@dataclass(frozen=True, eq=False)
class Squares:
    """top − level·bottom = Σ squares + Σ multipliers[k]·equality k, in the working variables."""

    level: Number
    squares: tuple[WeightedSquare, ...]
    multipliers: Mapping[int, RationalPolynomial]
    blocks: Sequence[GramBlock] = ()  # from which the squares were factored, in far shorter numbers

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
        self._formulation, self._bases, self._basis = formulation, bases, formulation.frame.basis
        self._terms = mono.to_tuples(bases.monomials)

    def block(self, block: int, rows: Sequence[Combination], matrix: list[list[Number]]) -> GramBlock:
        generator, vectors = int(self._bases.generators[block]), []
        for combination in rows:
            vector: list[dict[Term, Number]] = [{} for _ in self._formulation.generators[generator].working]
            for row, value in combination.items():
                vector[self._bases.matrix_rows[row]][self._terms[row]] = value
            vectors.append(tuple(self._basis.polynomial(RationalPolynomial(part)) for part in vector))
        return GramBlock(generator, vectors, matrix)

    def multipliers(self, values: Sequence[Number]) -> dict[int, RationalPolynomial]:
        terms: dict[int, dict[Term, Number]] = defaultdict(dict)
        monomials = mono.to_tuples(self._bases.multiplier_monomials)
        for equality, term, value in zip(self._bases.equalities.tolist(), monomials, values, strict=True):
            terms[equality][term] = value
        return {k: self._basis.polynomial(RationalPolynomial(part)) for k, part in terms.items()}


Blocks = tuple[Sequence[GramBlock], Mapping[int, RationalPolynomial]]  # and the equalities' multipliers


def as_blocks(formulation: Formulation, bases: Bases, identity: Identity) -> Blocks:
    """Each float as the fraction that it is."""
    writer, blocks = SquareWriter(formulation, bases), []
    for batch, grams in Layout(bases.sizes).matrices(identity.grams):
        for k, gram in enumerate(grams.tolist()):
            rows = [{batch.members.start + k * batch.size + row: 1} for row in range(batch.size)]
            blocks.append(writer.block(batch.blocks.start + k, rows, [list(map(exactly, r)) for r in gram]))
    return blocks, writer.multipliers(list(map(exactly, identity.multipliers.tolist())))


def approximate_squares(formulation: Formulation, bases: Bases, identity: Identity) -> Squares:
    """Floating-point Gram matrices as squares, by their eigenvectors. For display: it holds to rounding."""
    blocks, multipliers = as_blocks(formulation, bases, identity)
    squares = (square for block in blocks for square in block.squares(exact=False) or ())
    return Squares(exactly(identity.level), tuple(squares), multipliers)
