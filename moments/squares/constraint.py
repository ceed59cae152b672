"""The constraint that an unknown polynomial is σ₀ + Σ σⱼgⱼ + Σ tₖhₖ, where the σ are sums of squares."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from moments.algebra.rational import RationalPolynomial
from moments.model.problem import Problem
from moments.model.reading import read_problem
from moments.presolve.bounds import feasible_box
from moments.presolve.frame import Frame, divided, normalised
from moments.presolve.scaling import first_frame
from moments.proof.certificate import Proof
from moments.proof.check import folded
from moments.relaxation.system import System
from moments.sdp.embedded import EmbeddedIdentity
from moments.solve.settings import checked_order
from moments.squares.affine import AffinePolynomial
from moments.squares.cone import Cone, template
from moments.squares.decomposition import Decomposition, SosStatus, Written
from moments.squares.sets import moved_to, unscaled_frame
from moments.squares.terms import terms_of
from moments.support.errors import InputError

# The most that numerical squares may miss by, as a part of the largest coefficient or of 1.
# It is what SCS leaves at the settings that CVXPY gives it.
_SOLVER_RESIDUAL = 1e-4


def sos_constraint(polynomial: Any, on: Any = (), *, order: int | None = None) -> SosConstraint:
    """CVXPY constraints that make the polynomial a sum of squares, or a combination of them on a set.

    Args:
        polynomial: An `AffinePolynomial`, or anything from which one is made.
        on: The set on which it must be non-negative, as constraints for `minimize`.
        order: Each term of the identity has degree at most twice this. By default it is the least possible.
    """
    unknown, order = AffinePolynomial(polynomial), checked_order(order, "order")
    domain = read_problem(0, on)
    problem = _in_names_of(unknown, domain)
    frame = _frame(problem)
    working = [frame.carry(part) for part in unknown.parts.values()]
    posed = template(frame, working)
    lowest = System.of(posed).lowest_order
    if order is not None and order < lowest:
        raise InputError(f"order={order} is too low for these degrees: the lowest order is {lowest}")
    return SosConstraint(unknown, Cone.of(posed, order or lowest), working)


def _in_names_of(unknown: AffinePolynomial, domain: Problem) -> Problem:
    """The set, with the polynomial's variables first, and an objective that has all its terms."""
    names = tuple(dict.fromkeys([*unknown.names, *domain.names]))
    posed = moved_to(domain, [names.index(name) for name in domain.names], names)
    symbols = domain.given_symbols | unknown.symbols
    return replace(posed, objective=terms_of(unknown.parts.values()), given_symbols=symbols)


def _frame(problem: Problem) -> Frame:
    """Bounded variables are mapped to [−1, 1]. None is eliminated, so the identity shows every multiplier."""
    box = feasible_box(problem)
    plain = unscaled_frame(problem, box)
    fitted, indices = first_frame(plain), range(problem.count)
    shift = tuple(fitted.shift[i] if box.bounded(i) else 0 for i in indices)
    return replace(plain, shift=shift, scale=tuple(fitted.scale[i] if box.bounded(i) else 1 for i in indices))


class SosConstraint(list[Any]):
    """A list of CVXPY constraints, which can give its decomposition once a problem with them is solved."""

    def __init__(self, polynomial: AffinePolynomial, cone: Cone, working: list[RationalPolynomial]) -> None:
        self._polynomial, self._cone = polynomial, cone
        known = [p for entry, p in zip(polynomial.parts, working, strict=True) if entry is None]
        self._unit = max(1, normalised(RationalPolynomial.sum(known))[1])
        coefficients = polynomial.weighted(cone.columns([divided(p, self._unit) for p in working]))
        self._embedded = EmbeddedIdentity(cone.program, coefficients)
        super().__init__(self._embedded.constraints)

    def decomposition(self) -> Decomposition:
        """The solver's identity for the polynomial's `value`, checked against that value."""
        cone, solved, identity = self._cone, self._polynomial.solved(), self._embedded.identity
        if solved is None or identity is None:
            raise InputError(
                "the unknowns have no values: solve a feasible problem with these constraints first"
            )
        target = divided(cone.frame.carry(solved), self._unit)
        identity = folded(cone.structure, cone.program_for(target), identity)
        written = Written.from_floats(cone, target, identity, self._unit)
        shortfall = cone.shortfall(target, identity) * float(self._unit)
        if shortfall == 0:
            message = "The Gram matrices are definite by more than the residual."
            return Decomposition(SosStatus.SOS, Proof.VERIFIED, True, message, _written=written)
        message = f"The squares miss by {written.residual:.1e} in a coefficient"
        if shortfall < 1e100:
            message += f", and the polynomial is at least {-shortfall * 1.05:.2e} on the set"
        if written.residual <= _SOLVER_RESIDUAL * max(1, solved.largest):
            message += ". For a proof that it is non-negative, ask for a margin."
            return Decomposition(SosStatus.SOS, Proof.NUMERICAL, None, message, _written=written)
        message += ". That is too much: look at the solver's status, or scale the variables."
        return Decomposition(SosStatus.UNKNOWN, None, None, message, _written=written)
