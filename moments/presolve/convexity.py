"""Finding squares in a quadratic, so that what is convex stays convex in a relaxation."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations

import numpy as np
from scipy.linalg import solve_triangular

from moments.algebra.expression import Square
from moments.algebra.rational import ZERO, Number, RationalPolynomial, Term, exactly, magnitude
from moments.support.arrays import EPSILON, Floats

_MOST_EXACT_PRODUCTS, _MOST_EXACT_BITS = 4000, 256
_MOST_VARIABLES = 400
_SINGULAR = 1e-10  # an eigenvalue, where the diagonal is 1


@dataclass(frozen=True, eq=False)
class Block:
    """A connected set of variables whose quadratic form is semidefinite, with the `sign` of its diagonal.

    The form is sign·xᵀDMDx, where D holds the `scales` and `matrix` M has a unit diagonal.
    """

    variables: list[int]
    part: RationalPolynomial  # the terms in these variables, linear ones too
    sign: int
    scales: Floats
    matrix: Floats
    eigenvalues: Floats

    @property
    def rank(self) -> int:
        return int((self.eigenvalues > _SINGULAR).sum())

    def cross_squares(self, error: RationalPolynomial) -> Iterator[Square]:
        """Squares that hold the cross terms of a small error, and charge them to the diagonal in proportion."""
        for (i, a), (j, b) in combinations(zip(self.variables, self.scales.tolist(), strict=True), 2):
            if value := error[i, j]:
                ratio = Fraction(2) ** round(math.log2(a / b))
                yield (
                    magnitude(value) / (2 * ratio),
                    RationalPolynomial({(i,): ratio, (j,): 1 if value > 0 else -1}),
                )

    def exact_squares(self) -> tuple[list[Square], RationalPolynomial] | None:
        """Squares and a linear rest that add up to the part; None if their numbers would be long."""
        if self.rank * len(self.variables) ** 2 > _MOST_EXACT_PRODUCTS:
            return None
        rest = self.part
        squares: list[Square] = []
        while rest.degree == 2:
            pivot = max(self.variables, key=lambda i: magnitude(rest[(i, i)]))
            if (weight := rest[(pivot, pivot)]) * self.sign <= 0 or len(squares) == self.rank:
                return None
            form = rest.derivative(pivot) * exactly(Fraction(1, 2) / weight)
            if form.bits > _MOST_EXACT_BITS:
                return None
            squares.append((weight, form))
            rest -= form * form * weight
        return squares, rest

    def rounded_squares(self) -> tuple[list[Square], RationalPolynomial]:
        """For a concave part: squares and a rest whose sum exceeds it by a diagonally dominant form.

        The shift of the diagonal is far above the error of a Cholesky or spectral factorisation, which is about
        size·ε in each entry.
        """
        size = len(self.variables)
        shift = 16 * (size + 4) ** 2 * EPSILON
        linear = np.array([float(self.part[(i,)]) for i in self.variables]) / self.scales
        rest: dict[Term, Number]
        if self.eigenvalues[0] > max(_SINGULAR, 4 * shift):
            factor = np.linalg.cholesky(self.matrix - shift * np.eye(size))
            offsets = solve_triangular(factor, -linear / 2, lower=True)
            rest = {(): Fraction(float(offsets @ offsets) * (1 + shift))}
        else:
            values, vectors = np.linalg.eigh(self.matrix)
            kept = values > shift
            factor, offsets = vectors[:, kept] * np.sqrt(values[kept]), np.zeros(kept.sum())
            error = np.abs(self.matrix - factor @ factor.T).sum(axis=1) * 2 + shift
            rest = {(i,): self.part[(i,)] for i in self.variables}
            rest |= {(i, i): Fraction(e) for i, e in zip(self.variables, error * self.scales**2, strict=True)}
        terms: list[Term] = [*((i,) for i in self.variables), ()]
        forms = np.column_stack([factor.T * self.scales, offsets]).tolist()
        squares = [RationalPolynomial(dict(zip(terms, map(exactly, form), strict=True))) for form in forms]
        return [(-1, form) for form in squares], RationalPolynomial(rest)


def semidefinite_blocks(p: RationalPolynomial) -> Iterator[Block]:
    """The blocks of two or more variables, in a polynomial of degree 2."""
    for variables in _components(p):
        diagonal = [p[(i, i)] for i in variables]
        sign = 1 if diagonal[0] > 0 else -1
        if len(variables) > _MOST_VARIABLES or not all(1e-60 < sign * d < 1e60 for d in diagonal):
            continue
        places = {i: place for place, i in enumerate(variables)}
        part = RationalPolynomial({t: v for t, v in p.terms.items() if t and t[0] in places})
        matrix = np.zeros((len(variables), len(variables)))
        for term, value in part.terms.items():
            if len(term) == 2:
                matrix[places[term[0]], places[term[1]]] = sign * float(value) / 2
        scales = np.sqrt(2 * np.diagonal(matrix))
        if part.largest > 1e60:
            continue
        matrix = (matrix + matrix.T) / np.outer(scales, scales)
        values = np.linalg.eigvalsh(matrix)
        if values[0] > -_SINGULAR:
            yield Block(variables, part, sign, scales, matrix, values)


def expanded(squares: list[Square]) -> RationalPolynomial:
    return RationalPolynomial.sum(p * p * weight for weight, p in squares) if squares else ZERO


def _components(p: RationalPolynomial) -> list[list[int]]:
    groups: dict[int, set[int]] = {}
    for term in p.terms:
        if len(term) == 2 and term[0] != term[1]:
            small, large = sorted((groups.setdefault(i, {i}) for i in term), key=len)
            if small is not large:
                large |= small
                groups.update(dict.fromkeys(small, large))
    return [sorted(group) for group in {id(group): group for group in groups.values()}.values()]
