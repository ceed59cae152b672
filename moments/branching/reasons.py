"""Why a row of a relaxation is ≥ 0: it is a sum of products of the factors here.

A box is one array, `ends`. Its face f says that sign·x ≥ ends[f], where x is variable f mod n, and the sign is +1
for f < n and −1 for the others.
"""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from moments.algebra.rational import RationalPolynomial
from moments.support.arrays import Floats, Ints


class Stated(NamedTuple):
    """A row of the quadratic model."""

    row: int


class Face(NamedTuple):
    """The distance to a face of the node's box. Only two of these may be multiplied: then the proof survives a
    smaller box, since the difference is linear and ≥ 0 there."""

    face: int


class End(NamedTuple):
    """The distance to a face as it was when the row was made."""

    face: int
    end: float


class Gap(NamedTuple):
    """(x − below)(x − below − 1), for an integer x."""

    variable: int
    below: int


class Binary(NamedTuple):
    """x² − x, which is 0."""

    variable: int


class Variable(NamedTuple):
    """A factor of any sign, beside an equality."""

    variable: int


class Tangent(NamedTuple):
    """(x − point)²."""

    variable: int
    point: float


@dataclass(frozen=True, eq=False)
class Gram:
    """‖factorᵀb‖² for b = (1, (x − centres)·scales). The factor's entries are whole."""

    variables: Ints
    centres: Floats
    scales: Floats
    factor: Floats


@dataclass(frozen=True, eq=False)
class Direction:
    """vᵀMv for one of the problem's matrices, in the variables that stand for its entries."""

    matrix: int
    vector: Floats


Factor = Stated | Face | End | Gap | Binary | Variable | Tangent | Gram | Direction
Reason = tuple[tuple[Factor, ...], ...]


def signed_variable(face: int, count: int) -> tuple[int, int]:
    return (face, 1) if face < count else (face - count, -1)


def distance(face: int, end: float, count: int) -> RationalPolynomial:
    variable, sign = signed_variable(face, count)
    return RationalPolynomial({(variable,): sign, (): -Fraction(end)})
