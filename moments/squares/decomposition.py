"""What `sos` returns, and how an identity in working variables is written in the user's."""

from __future__ import annotations

import functools
from collections import defaultdict
from dataclasses import dataclass, field, replace
from enum import StrEnum
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from moments.algebra import monomials as mono
from moments.algebra.rational import Number, RationalPolynomial, exactly
from moments.algebra.symbolic import to_number, to_sympy
from moments.proof.certificate import Proof
from moments.proof.squares import Squares, WeightedSquare, approximate_squares
from moments.relaxation.formulation import Formulation
from moments.relaxation.program import Identity
from moments.solve.result import Assignment
from moments.squares.cone import Cone
from moments.squares.terms import absolute
from moments.support.arrays import EPSILON
from moments.support.errors import InputError
from moments.support.results import Result


class SosStatus(StrEnum):
    SOS = "sos"
    NEGATIVE = "negative"
    NOT_SOS = "not_sos"
    UNKNOWN = "unknown"


@dataclass(frozen=True, eq=False)
class Written:
    """An identity whose left side is a polynomial divided by `unit`. `residual` is in the user's units."""

    formulation: Formulation
    squares: Squares
    unit: Number
    exact: bool = True
    residual: float = 0.0

    @classmethod
    def from_floats(cls, cone: Cone, target: RationalPolynomial, identity: Identity, unit: Number) -> Written:
        """Negative eigenvalues are dropped, and count towards the residual."""
        program, grams = cone.program_for(target), np.zeros(len(identity.grams))
        for batch, blocks in program.layout.matrices(identity.grams):
            values, vectors = np.linalg.eigh(blocks)
            grams[batch.positions] = (vectors * values.clip(0)[:, None, :]) @ vectors.mT
        identity = replace(identity, grams=grams)
        errors = np.abs(program.residual(identity)) + EPSILON * (abs(program.gram_map) @ np.abs(grams))
        terms = mono.to_tuples(cone.structure.moments)
        working = RationalPolynomial(dict(zip(terms, map(exactly, errors.tolist()), strict=True)))
        spread = list(map(absolute, cone.frame.inverse_images))
        squares = approximate_squares(cone.template, cone.structure.bases, identity)
        return cls(cone.template, squares, unit, False, float(working.substituted(spread).largest * unit))

    def square(self, square: WeightedSquare) -> tuple[Any, list[Any]]:
        """The weight and the vector, scaled so that the largest coefficient is 1."""
        frame = self.formulation.frame
        vector = [part.substituted(frame.inverse_images) for part in square.vector]
        size = Fraction(max(part.largest for part in vector) or 1)
        weight = square.weight * self.unit * size**2 / self.formulation.generators[square.generator].unit
        return to_number(weight, exact=self.exact), [self._shown(part * (1 / size)) for part in vector]

    def multipliers(self) -> list[tuple[Any, Any]]:
        formulation, symbols = self.formulation, self.formulation.frame.problem.symbols
        sums = defaultdict(list)
        for square in (square for square in self.squares.squares if square.generator):
            weight, vector = self.square(square)
            sums[square.generator].append(weight * sympy.Matrix(vector) * sympy.Matrix(vector).T)
        pairs = []
        for number, parts in sorted(sums.items()):
            rows = formulation.generators[number].user
            pair = sum(parts[1:], parts[0]), sympy.Matrix([[to_sympy(e, symbols) for e in r] for r in rows])
            pairs.append(pair if len(rows) > 1 else (pair[0][0], pair[1][0]))
        for number, multiplier in self.squares.multipliers.items():
            equality = formulation.equalities[number]
            scaled = multiplier.substituted(formulation.frame.inverse_images) * self.unit
            pairs.append(
                (self._shown(scaled * Fraction(1, equality.unit)), to_sympy(equality.user[0][0], symbols))
            )
        return pairs

    def _shown(self, polynomial: RationalPolynomial) -> Any:
        return to_sympy(polynomial, self.formulation.frame.problem.symbols, exact=self.exact)


@dataclass(frozen=True, repr=False, eq=False)
class Decomposition(Result):
    """p·denominator = Σ weight·square² + Σ multiplier·constraint, or why there is no such identity.

    It is true, as in `if moments.sos(p):`, when the status is "sos". `nonnegative` is None unless it is
    proved one way or the other. `residual` is the largest coefficient by which the two sides differ.
    """

    status: SosStatus
    proof: Proof | None
    nonnegative: bool | None
    message: str
    denominator: Any = sympy.S.One
    witness: Assignment | None = None
    _written: Written | None = field(default=None, repr=False)

    @property
    def is_exact(self) -> bool:
        return self._written is not None and self._written.exact

    @property
    def residual(self) -> float | None:
        return None if self._written is None else self._written.residual

    @functools.cached_property
    def squares(self) -> list[tuple[Any, Any]]:
        """Pairs of a positive weight and the polynomial that is squared."""
        if (written := self._written) is None:
            return []
        pairs = (written.square(s) for s in written.squares.squares if s.weight and not s.generator)
        return [(weight, polynomial) for weight, (polynomial,) in pairs]

    @functools.cached_property
    def multipliers(self) -> list[tuple[Any, Any]]:
        """Pairs of a multiplier and its constraint. For a matrix constraint both are matrices."""
        return [] if self._written is None else self._written.multipliers()

    def as_expr(self) -> Any:
        """A SymPy expression that equals p, to within `residual`, and is plainly non-negative on the set."""
        if self._written is None:
            raise InputError(f"there is no decomposition to show. {self.message}")
        products = ((m * g).trace() if m.is_Matrix else m * g for m, g in self.multipliers)
        return sympy.Add(*(weight * q**2 for weight, q in self.squares), *products) / self.denominator

    def __bool__(self) -> bool:
        return self.status is SosStatus.SOS

    def _shown(self) -> list[tuple[str, str]]:
        count = 0 if self._written is None else len(self._written.squares.squares)
        extra = {"squares": f"<{count} items>", "is_exact": self.is_exact, "residual": self.residual}
        return [*super()._shown(), *((name, str(value)) for name, value in extra.items())]
