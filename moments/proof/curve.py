"""Proving a problem unbounded: a curve x(t) that is feasible for all large t, and on which the objective falls.

Each coordinate is a polynomial in t and 1/t with rational coefficients, so every constraint becomes one too,
and its sign for large t is that of its leading coefficient.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from moments.algebra.rational import Number, RationalPolynomial, determinant, magnitude
from moments.model.problem import Matrix, Problem
from moments.presolve.ratios import Sign, over_common_denominator
from moments.proof.certificate import MALFORMED, Claim, Proof
from moments.support.files import PathLike
from moments.support.results import Result

Laurent = dict[int, Number]  # power of t -> coefficient

# A fall slower than this part of the terms that cancelled may be rounding in the data, and is not claimed.
_SIGNIFICANT_FALL = Fraction(1, 10**13)
_LARGEST_MATRIX = 5  # whose principal minors are expanded


@dataclass(frozen=True, repr=False, eq=False)
class Curve(Result):
    """The certificate of an unbounded problem. A ray is a curve whose coordinates have degree at most 1."""

    problem: Problem = field(repr=False)
    coordinates: tuple[Laurent, ...]

    claim = Claim.UNBOUNDED
    proof = Proof.VERIFIED
    is_exact = True
    box = None

    @property
    def bound(self) -> float:
        return -self.problem.sense * math.inf

    def __repr__(self) -> str:
        pairs = ", ".join(f"{name} = {text}" for name, text in self._shown()[:8])
        return f"Curve({pairs}{', …' if self.problem.count > 8 else ''})"

    def summary(self) -> dict[str, Any]:
        return {"claim": self.claim, "bound": self.bound, "proof": self.proof, "curve": dict(self._shown())}

    def _shown(self) -> list[tuple[str, str]]:
        return [(name, str(entry)) for name, entry in zip(self.problem.names, self.as_expr(), strict=True)]

    def verify(self) -> bool:
        """Check, in exact arithmetic, that the curve ends up feasible and the objective unbounded on it."""
        problem, curve = self.problem, self.coordinates
        try:
            return (
                len(curve) == problem.count
                and _falls(problem, curve)
                and all(_leading(along(g, curve))[1] >= 0 for g in problem.inequalities)
                and not any(along(h, curve) for h in problem.equalities)
                and all(_stays_semidefinite(matrix, curve) for matrix in problem.matrices)
            )
        except MALFORMED:
            return False

    def as_expr(self) -> Any:
        """The curve, as a SymPy column with a row for each variable, in a positive symbol t."""
        import sympy

        from moments.algebra.symbolic import to_number

        t = sympy.Symbol("t", positive=True)
        return sympy.Matrix(
            [sum(to_number(c) * t**power for power, c in x.items()) for x in self.coordinates]
        )

    def exact(self) -> Curve:
        return self

    def save(self, path: PathLike) -> None:
        """Write the curve, with its problem, as JSON."""
        from moments.proof.storage import save_certificate

        save_certificate(self, path)


def along(polynomial: RationalPolynomial, curve: Sequence[Laurent]) -> Laurent:
    total: Laurent = {}
    for term, value in polynomial.terms.items():
        product = {0: value}
        for index in term:
            grown: Laurent = {}
            for (a, x), (b, y) in itertools.product(product.items(), curve[index].items()):
                grown[a + b] = grown.get(a + b, 0) + x * y
            product = grown
        for power, coefficient in product.items():
            total[power] = total.get(power, 0) + coefficient
    return {power: coefficient for power, coefficient in total.items() if coefficient}


def _leading(laurent: Laurent) -> tuple[int, Number]:
    return max(laurent.items(), default=(0, 0))


def _falls(problem: Problem, curve: Sequence[Laurent]) -> bool:
    top, bottom, _ = over_common_denominator(problem, [Sign(1, 0)] * len(problem.ratios))
    (power, lead), (bottom_power, bottom_lead) = _leading(along(top, curve)), _leading(along(bottom, curve))
    if power <= bottom_power or lead * bottom_lead >= 0:
        return False
    gross = along(top.absolute(), [{p: magnitude(c) for p, c in x.items()} for x in curve])
    return magnitude(lead) > _SIGNIFICANT_FALL * gross[power]


def _stays_semidefinite(matrix: Matrix, curve: Sequence[Laurent]) -> bool:
    if len(matrix) > _LARGEST_MATRIX:
        return False
    subsets = (
        rows for size in range(len(matrix)) for rows in itertools.combinations(range(len(matrix)), size + 1)
    )
    minors = (determinant([[matrix[i][j] for j in rows] for i in rows]) for rows in subsets)
    return all(_leading(along(minor, curve))[1] >= 0 for minor in minors)
