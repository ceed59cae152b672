"""The constraint that an unknown polynomial is σ₀ + Σ σⱼgⱼ + Σ tₖhₖ, where the σ are sums of squares."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import sympy

from moments.algebra.rational import ZERO, RationalPolynomial
from moments.model.reading import read_problem
from moments.presolve.basis_choice import BasisChoice
from moments.presolve.frame import divided
from moments.proof.certificate import Proof
from moments.sdp.embedded import EmbeddedIdentity
from moments.solve.settings import checked_order
from moments.squares.affine import AffinePolynomial
from moments.squares.decomposition import Decomposition, SosStatus
from moments.squares.form import Form, check_mirrored, direction_names, matrix_rows
from moments.squares.functional import Functional
from moments.squares.sets import moved_to, widened
from moments.squares.terms import terms_of
from moments.squares.written import Written
from moments.support.arrays import Floats
from moments.support.errors import InputError

_NEARLY = 1e-6  # of the largest coefficient, or of 1: squares that miss by more are not even numerical


def sos_constraint(
    polynomial: Any, on: Any = (), *, order: int | None = None, basis: str = "auto"
) -> SosConstraint:
    """CVXPY constraints that make a polynomial a sum of squares, or a combination of them on a set.

    Args:
        polynomial: An `AffinePolynomial`, or anything from which one is made; or a symmetric matrix of those.
        on: The set on which it must be non-negative, or semidefinite, as constraints for `minimize`.
        order: Each term of the identity has degree at most twice this. By default it is the least possible.
        basis: "monomial" or "chebyshev". "auto" takes the second from order 5 on, if the set is bounded.

    Returns:
        A list of constraints. After a solve it has `gram`, `basis`, `moments` and `decomposition()`.

    Example:
        >>> import cvxpy
        >>> level = cvxpy.Variable()
        >>> above = moments.sos_constraint(moments.AffinePolynomial("x^3 - x") - level, on="0 <= x <= 1")
        >>> round(float(cvxpy.Problem(cvxpy.Maximize(level), above).solve()), 3)
        -0.385
    """
    order, choice, domain = (
        checked_order(order, "order"),
        BasisChoice.checked(basis),
        widened(read_problem(0, on)),
    )
    unknown, directions, symmetry = _as_form(polynomial, domain.names)
    names = tuple(dict.fromkeys([*unknown.names, *domain.names]))
    problem = replace(
        moved_to(domain, [names.index(name) for name in domain.names], names),
        objective=terms_of(unknown.parts.values()),
        given_symbols=domain.given_symbols | unknown.symbols,
    )
    form = Form(problem, tuple(map(names.index, directions)))
    return SosConstraint(unknown, form, form.checked_order(order), choice, symmetry)


def _as_form(value: Any, taken: tuple[str, ...]) -> tuple[AffinePolynomial, tuple[str, ...], list[Any]]:
    """For a matrix: yᵀMy, the names of y, and constraints that make mirrored entries agree where they hold unknowns."""
    if (rows := matrix_rows(value)) is None:
        return AffinePolynomial(value), (), []
    entries = [list(map(AffinePolynomial, row)) for row in rows]
    names = direction_names(len(rows), [*taken, *(name for row in entries for e in row for name in e.names)])
    y, symmetry = list(map(sympy.Symbol, names)), []
    for i, j in itertools.combinations(range(len(rows)), 2):
        upper, difference = entries[i][j] + 0 * entries[j][i], entries[i][j] - entries[j][i]
        if any(entry and part for entry, part in difference.parts.items()):
            symmetry.append(difference == 0)
        else:
            known = upper.parts.get(None, ZERO)
            check_mirrored(known, known - difference.parts.get(None, ZERO), i, j)
    parts = (entry * (y[i] * y[j]) for i, row in enumerate(entries) for j, entry in enumerate(row))
    return sum(parts, AffinePolynomial()), names, symmetry


class SosConstraint(list[Any]):
    """A list of CVXPY constraints, which can give its decomposition once a problem with them is solved."""

    def __init__(
        self, polynomial: AffinePolynomial, form: Form, order: int, basis: BasisChoice, others: list[Any]
    ) -> None:
        frame = form.frame(basis, order)
        working = dict(zip(polynomial.parts, map(frame.carry, polynomial.parts.values()), strict=True))
        self._polynomial, self._form, self._cone = polynomial, form, form.cone(frame, working.values(), order)
        self._unit = max(1, frame.basis.unit([working.get(None, ZERO)]))
        columns = self._cone.columns([divided(part, self._unit) for part in working.values()])
        self._embedded = EmbeddedIdentity(self._cone.program, polynomial.weighted(columns))
        super().__init__([*self._embedded.constraints, *others])

    @property
    def basis(self) -> np.ndarray | None:
        """SymPy expressions z, such that σ₀ is `z.T @ gram @ z`. Like what follows, None before a solve."""
        return None if (written := self._as_solved()) is None else written.gram()[0]

    @property
    def gram(self) -> Floats | None:
        return None if (written := self._as_solved()) is None else written.gram()[1]

    @property
    def monomials(self) -> np.ndarray | None:
        return None if (functional := self._functional()) is None else functional.arrays[0]

    @property
    def moments(self) -> Floats | None:
        """From the duals: the rate at which the optimum improves with the coefficient of each of `monomials`."""
        return None if (functional := self._functional()) is None else functional.arrays[1]

    def decomposition(self) -> Decomposition:
        """The solver's identity for the polynomial's `value`. It is true only if that is proved exactly."""
        nearly, identity, functional = self._as_solved(), self._embedded.identity, self._functional()
        if nearly is None or identity is None:
            raise InputError(
                "the unknowns have no values: solve a feasible problem with these constraints first"
            )
        cone, target = self._cone, self._target(nearly.form.problem.objective)
        if self._polynomial.rounded:
            message = (
                "Nothing is proved, since irrational coefficients were rounded: give fractions, or use sos."
            )
            return Decomposition(
                SosStatus.UNKNOWN, None, None, message, _written=nearly, _functional=functional
            )
        if (written := Written.proved(nearly.form, cone, target, identity, self._unit)) is not None:
            return Decomposition.proved(written, functional)
        message = f"Nothing is proved: the squares miss by {nearly.residual:.1e} in a coefficient"
        if (shortfall := cone.shortfall(target, identity) * float(self._unit)) < 1e100:
            message += f", and the polynomial is at least {-shortfall * 1.05:.2e} on the set"
        size = cone.frame.basis.coefficients(nearly.form.problem.objective).largest
        proof = Proof.NUMERICAL if nearly.residual <= _NEARLY * max(1, size) else None
        message += ". For a proof, ask for a margin." if proof else ". Look at the solver's status, or scale."
        return Decomposition(SosStatus.UNKNOWN, proof, None, message, _written=nearly, _functional=functional)

    def _target(self, solved: RationalPolynomial) -> RationalPolynomial:
        return divided(self._cone.frame.carry(solved), self._unit)

    def _as_solved(self) -> Written | None:
        solved, identity = self._polynomial.solved(), self._embedded.identity
        if solved is None or identity is None:
            return None
        form = replace(self._form, problem=replace(self._form.problem, objective=solved))
        return Written.nearly(form, self._cone, self._target(solved), identity, self._unit)

    def _functional(self) -> Functional | None:
        duals = self._embedded.constraints[0].dual_value if self._embedded.constraints else None
        if duals is None:
            return None
        return Functional(self._form, self._cone, -np.ravel(duals) / float(self._unit))
