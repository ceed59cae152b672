"""Writing a relaxation's identity as one step of a derivation.

Floating-point Gram matrices are made exact just as `check.py` reasons about them: the exact residual moves into
the moment blocks, each block gains its deficit, and the factor that bounded its eigenvalues goes with it. So
what the floating-point check accepts, the exact checker does too.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import linalg

from moments.algebra import monomials as mono
from moments.algebra.rational import Number, RationalPolynomial, Term
from moments.model.derivation import Summand, matrix_square, polynomial_json, square
from moments.presolve.carrying import Carrier
from moments.presolve.elimination import fact_polynomial
from moments.presolve.optimality import optimality_minors
from moments.proof.chebyshev import priced_in_chebyshev
from moments.proof.check import Region, block_deficits, block_reach, semidefinite_factor
from moments.proof.squares import Squares
from moments.relaxation.formulation import Formulation
from moments.relaxation.program import Identity
from moments.relaxation.relaxed import Relaxed
from moments.support.arrays import Floats

_BITS = 124  # below a block's least diagonal entry, so that its factor keeps 62
_DEFICIT_SHARE = 1.2  # of the 1.5 deficits that a bound has paid for
_LARGEST_FULL_FACTOR = 40  # a larger one is made triangular, which saves the checker two thirds of its work


class _Constraints:
    """A formulation's generators and equalities as facts about u, each written when it is first needed."""

    def __init__(self, carrier: Carrier, formulation: Formulation) -> None:
        self.carrier, self.formulation = carrier, formulation
        self.first_matrix = 1 + len(formulation.products)
        self.factors, self.equality = functools.cache(self._factors), functools.cache(self._equality)

    def _factors(self, number: int) -> list[int]:
        if not 0 < number < self.first_matrix:
            return []
        frame, scaled = self.formulation.frame, self.formulation.generators[number]
        facts = [fact_polynomial(frame.problem, frame.box, f) for f in self.formulation.products[number - 1]]
        return [self.carrier.carried(scaled.working[0][0], facts, scaled.unit)]

    def _equality(self, number: int) -> int:
        scaled, minor = self.formulation.equalities[number], number - len(self.formulation.kept_equalities)
        if minor >= 0:
            self.carrier.derivation.stationary(*self._minors[minor])
        return self.carrier.carried_equality(scaled.working[0][0], scaled.user[0][0], scaled.unit)

    @functools.cached_property
    def _minors(self) -> list[Any]:
        return optimality_minors(self.formulation.frame.problem)

    def unit(self, number: int) -> Number:
        """A matrix is used as the user wrote it, so its unit goes into the weight."""
        return self.formulation.generators[number].unit if number >= self.first_matrix else 1

    def conclude(self, terms: list[Summand], level: Number, allowance: Number) -> int:
        ratio, frame = self.formulation.ratio, self.formulation.frame
        in_matrices = (
            i for m in frame.problem.matrices for row in m for entry in row for i in entry.variables
        )
        claim = self.carrier.lifted(ratio.top - ratio.bottom * level + allowance)
        return self.carrier.derivation.combine(
            claim, terms, modulo=self.carrier.modulo(in_matrices, frame.signs)
        )


def derive_squares(carrier: Carrier, formulation: Formulation, squares: Squares) -> int:
    """The fact top − level·bottom ≥ 0."""
    constraints = _Constraints(carrier, formulation)
    terms: list[Summand] = []
    for part in squares.squares:
        vector, matrix = list(map(carrier.lifted, part.vector)), part.generator - constraints.first_matrix
        multiplier = square(vector[0]) if matrix < 0 else matrix_square(matrix, vector)
        weight = Fraction(part.weight) / constraints.unit(part.generator)
        terms.append((weight, constraints.factors(part.generator), multiplier))
    terms += [(1, [constraints.equality(k)], carrier.lifted(t)) for k, t in squares.multipliers.items() if t]
    return constraints.conclude(terms, squares.level, 0)


def derive_identity(
    carrier: Carrier, relaxed: Relaxed, identity: Identity, region: Region, allowance: Number
) -> int:
    """The fact top − level·bottom + allowance ≥ 0, for an allowance that covers the identity's charge."""
    structure, bases = relaxed.structure, relaxed.structure.bases
    constraints = _Constraints(carrier, relaxed.formulation)
    deficits, perturbation = block_deficits(relaxed.system, structure, identity)
    grams, multipliers, unit, residual = _without_residual(relaxed, identity, deficits)

    def written(coefficients: dict[Term, Number]) -> RationalPolynomial:
        return carrier.lifted(structure.basis.polynomial(RationalPolynomial(coefficients)))

    rows = [written({term: 1}) for term in mono.to_tuples(bases.monomials)]
    terms: list[Summand] = []
    for batch in structure.layout.batches:
        for offset, places in enumerate(batch.positions):
            block, first = batch.blocks.start + offset, batch.members.start + offset * batch.size
            generator, members = int(bases.generators[block]), slice(first, first + batch.size)
            factor, octaves = semidefinite_factor(
                identity.grams[places], perturbation[places], deficits[block]
            )
            squares = _sum_of_squares(grams[places], factor, octaves, rows[members], unit)
            if generator >= constraints.first_matrix:
                matrix_rows = bases.matrix_rows[members].tolist()
                squares |= {"matrix": generator - constraints.first_matrix, "rows": matrix_rows}
            weight = Fraction(1, unit) / constraints.unit(generator)
            terms.append((weight, constraints.factors(generator), squares))
    by_equality: dict[int, dict[Term, Number]] = {}
    monomials = mono.to_tuples(bases.multiplier_monomials)
    for equality, term, value in zip(bases.equalities.tolist(), monomials, multipliers, strict=True):
        by_equality.setdefault(equality, {})[term] = value
    for equality, multiplier in by_equality.items():
        terms.append((1, [constraints.equality(equality)], written(multiplier)))
    if structure.basis:
        terms += priced_in_chebyshev(carrier, residual)
    elif math.isfinite(region.ball):
        terms += _priced_on_the_ball(constraints, relaxed, region, _DEFICIT_SHARE * deficits)
    return constraints.conclude(terms, Fraction(identity.level), allowance)


def _without_residual(
    relaxed: Relaxed, identity: Identity, deficits: Floats
) -> tuple[Any, list[Fraction], int, RationalPolynomial]:
    """Whole Gram entries with their deficits, the multipliers, and the entries' denominator.

    Moment blocks of powers hold the residual. In a Chebyshev basis it is returned, with what the deficits add.
    """
    structure, layout = relaxed.structure, relaxed.structure.layout
    diagonal = identity.grams[(layout.weights == 1) & (identity.grams > 1e-100)]
    bits = _BITS - min(0, math.frexp(diagonal.min(initial=1.0))[1])
    grid = max(1 << bits, identity.level.as_integer_ratio()[1])
    polynomials = map(structure.basis.coefficients, relaxed.formulation.polynomials)
    exact = [value for p in polynomials for _, value in sorted(p.terms.items())]
    common = 2 * 4 ** len(structure.basis.chebyshev) * math.lcm(*{value.denominator for value in exact})
    coefficients = np.array([int(value * common) for value in exact], object)

    def whole(values: Any) -> Any:
        ratios = map(float.as_integer_ratio, np.asarray(values, float).tolist())
        return np.array([top * grid // bottom for top, bottom in ratios], object)

    grams, multipliers, weights = (
        whole(identity.grams),
        whole(identity.multipliers),
        layout.weights.astype(int),
    )
    lifts = np.array([math.ceil(Fraction(_DEFICIT_SHARE * deficit) * grid) for deficit in deficits], object)
    lifts = np.where(weights == 1, lifts[structure.bases.blocks[layout.pairs[0]]], 0)
    residual = np.zeros(len(structure.moments), object)
    for placement, values in (
        (structure.grams, -(grams + lifts * bool(structure.basis)) * weights.astype(object)),
        (structure.multipliers, -multipliers),
        (structure.ratio, whole([1.0, -identity.level])),
    ):
        shares = coefficients[placement.terms] // (1 / placement.factors).astype(np.int64).astype(object)
        np.add.at(residual, placement.rows, values[placement.columns] * shares)
    grams = (grams + lifts) * common
    entries, rows = structure.moment_entries
    takers = np.bincount(rows, weights[entries], len(residual)).astype(int).astype(object)
    shares = residual // (2 * np.maximum(takers, 1)) * 2
    grams[entries] += shares[rows]
    held, firsts = np.unique(rows, return_index=True)
    grams[entries[firsts]] += (residual - shares * takers)[held] // weights[entries[firsts]].astype(object)
    left = zip(mono.to_tuples(structure.moments), residual, strict=True) if structure.basis else ()
    rest = RationalPolynomial({term: Fraction(value, grid * common) for term, value in left})
    return grams, [Fraction(value, grid) for value in multipliers], grid * common, rest


def _sum_of_squares(
    gram: Any, factor: Floats, octaves: Any, basis: list[RationalPolynomial], unit: int
) -> dict[str, Any]:
    """The factor is that of the matrix with row and column i multiplied by 2 to the octaves[i]."""
    lowest, size = int(octaves.min()), len(gram)
    if size > _LARGEST_FULL_FACTOR:
        factor = linalg.qr(factor.T, mode="r")[0].T
    scales = np.array([1 << (int(octave) - lowest) for octave in octaves], object)
    gram = gram * np.outer(scales, scales)
    root = math.isqrt(unit << 128) * Fraction(2) ** (-lowest - 64)
    rows = [row[: i + 1] if size > _LARGEST_FULL_FACTOR else row for i, row in enumerate(factor.tolist())]
    ratios = (map(float.as_integer_ratio, row) for row in rows)
    return {
        "basis": [polynomial_json(z * Fraction(1, s)) for s, z in zip(scales, basis, strict=True)],
        "factor": [
            [a * root.numerator // (b * root.denominator) if size > 1 else 0 for a, b in row]
            for row in ratios
        ],
        "gram": [row[: i + 1] for i, row in enumerate(gram.tolist())],
    }


def _priced_on_the_ball(
    constraints: _Constraints, relaxed: Relaxed, region: Region, deficits: Floats
) -> Iterator[Summand]:
    """For monomials b of degree d and g ≤ H:  H·R²ᵈ − g·Σb² ≥ (H − g)·Σb² + H·(R²ᵈ − ‖u‖²ᵈ)."""
    carrier, formulation, bases = constraints.carrier, relaxed.formulation, relaxed.structure.bases
    derivation, radius = carrier.derivation, Fraction(region.ball)
    _, number, sign = formulation.ball_source
    count = len(formulation.generators)
    ball = (formulation.generators + formulation.equalities)[number].working[0][0] * sign
    source = constraints.factors(number)[0] if number < count else constraints.equality(number - count)
    norm = RationalPolynomial({(i, i): 1 for i in carrier.numbers})
    least = min(-value for term, value in ball.terms.items() if term)
    inside = [derivation.combine(-norm + radius**2, [(Fraction(sign) / least, [source])])]
    derivation.narrow(inside[0], [(i, -radius, radius) for i in carrier.numbers])

    box = Region(np.minimum(region.radii, region.ball))
    cheaper = block_reach(relaxed.system, relaxed.structure, region) < block_reach(
        relaxed.system, relaxed.structure, box
    )
    groups: dict[tuple[int, int, int], dict[Term, Number]] = {}
    for block, row, term in zip(
        bases.blocks, bases.matrix_rows, mono.to_tuples(bases.monomials), strict=True
    ):
        if deficits[block] and cheaper[block] and term:
            groups.setdefault((block, row, len(term)), {})[tuple(sorted(term + term))] = 1
    radii = list(map(Fraction, box.radii.tolist()))
    for (block, row, degree), squares in groups.items():
        while len(inside) < degree:
            terms = [(radius**2, [inside[-1]]), (1, [inside[0], *[derivation.fact(norm)] * len(inside)])]
            power = len(inside) + 1
            inside.append(derivation.combine(-(norm**power) + radius ** (2 * power), terms))
        entry = formulation.generators[bases.generators[block]].working[row][row]
        highest, deficit = entry.absolute()(radii), Fraction(deficits[block])
        yield deficit * highest, [inside[degree - 1]]
        if entry.degree:
            factors = (-entry + highest, RationalPolynomial(squares))
            yield deficit, [derivation.fact(carrier.lifted(factor)) for factor in factors]
