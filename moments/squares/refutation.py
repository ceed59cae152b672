"""Proofs that a polynomial p is no sum of squares: a point where it is negative, or a separating functional.

A linear functional L whose moment matrix L(zzᵀ) is positive semidefinite is non-negative on every square that
a decomposition could use. So L(p) < 0 rules them all out. Both proofs are checked in exact arithmetic.
"""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.rational import RationalPolynomial, Term
from moments.squares.cone import Cone
from moments.support.arrays import Floats

_GRID = 2**40  # of a Cholesky factor; the moments are rounded to its square
_LARGEST_EXACT_BLOCK = 300


def negative_point(polynomial: RationalPolynomial, candidates: Iterable[Floats]) -> list[float] | None:
    """The first candidate at which the polynomial is negative, with as few digits as will do."""
    for x in candidates:
        if np.isfinite(x).all() and polynomial(x.tolist()) < 0:
            return next(short for short in _shortened(x) if polynomial(short) < 0)
    return None


def _shortened(x: Floats) -> Iterator[list[float]]:
    for decimals in range(-math.floor(math.log10(np.abs(x).max(initial=1e-200))), 2):
        yield [round(value, decimals) + 0.0 for value in x.tolist()]
    for digits in range(1, 18):
        yield [float(f"{value:.{digits}g}") for value in x.tolist()]


def unreachable_term(cone: Cone, polynomial: RationalPolynomial) -> Term | None:
    """A term that is no product of two monomials of the basis, as at an odd vertex of the Newton polytope."""
    reached = set(mono.to_tuples(cone.structure.moments[np.unique(cone.structure.grams.rows)]))
    return max(polynomial.terms.keys() - reached, key=lambda term: (len(term), term), default=None)


def separates(cone: Cone, polynomial: RationalPolynomial, moments: Floats) -> bool:
    """Whether these moments, moved a little towards a Gaussian's so that they are definite, are such an L."""
    program, terms = cone.program_for(polynomial), mono.to_tuples(cone.structure.moments)
    value, inner = float(program.objective @ moments), np.array([_gaussian_moment(term) for term in terms])
    if not value < 0 or program.layout.sizes.max() > _LARGEST_EXACT_BLOCK:
        return False
    moved = moments - value / (2 * float(np.abs(program.objective) @ inner) + 1) * inner
    whole = np.array([round(y * _GRID**2) for y in (moved / np.abs(moved).max()).tolist()], object)
    entries, rows = cone.structure.moment_entries
    packed = np.zeros(len(program.layout.weights), object)
    packed[entries] = whole[rows]
    level = sum((polynomial[term] * y for term, y in zip(terms, whole, strict=True)), Fraction(0))
    blocks = (block for _, matrices in program.layout.matrices(packed) for block in matrices)
    return level < 0 and all(map(_is_semidefinite, blocks))


def _gaussian_moment(term: Term) -> float:
    """With variance 1/2, which keeps the high moments moderate."""
    powers = [term.count(index) for index in set(term)]
    return math.prod(
        0.0 if power % 2 else math.prod(range(1, power, 2)) / 2 ** (power // 2) for power in powers
    )


def _is_semidefinite(whole: np.ndarray) -> bool:
    """For Python integers: whether it is LLᵀ plus a diagonally dominant matrix, with L whole too."""
    matrix = whole.astype(float)
    try:
        factor = np.linalg.cholesky(matrix - np.linalg.eigvalsh(matrix)[0] / 2 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    rounded = np.rint(factor).astype(np.int64).astype(object)
    rest = whole - rounded @ rounded.T
    return bool((2 * np.diagonal(rest) >= np.abs(rest).sum(axis=1)).all())
