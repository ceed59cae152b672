"""Deciding whether a polynomial, or a symmetric matrix of them, is a sum of squares.

p = zᵀGz, where z holds the monomials of half its Newton polytope, in one block for each sign symmetry. The
solver maximises the least eigenvalue of G. If that is positive, G is rounded to rationals. If it is zero, the
blocks are restricted to the subspace that every G shares. If it is negative, the dual separates p from the
cone.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from moments.algebra.rational import ONE, Number, RationalPolynomial
from moments.model.problem import Problem
from moments.presolve.basis_choice import BasisChoice, in_basis
from moments.presolve.bounds import Box
from moments.presolve.frame import Frame, normalised
from moments.presolve.scaling import first_frame, frame_around, plain_frame, zoomed
from moments.proof.certificate import Proof
from moments.proof.sharpen import can_sharpen, sharpened
from moments.proof.squares import GramBlock, written_squares
from moments.relaxation.formulation import Formulation
from moments.relaxation.plan import basis_size
from moments.relaxation.program import Identity
from moments.sdp.conic import SolverChoice
from moments.solve.orders import OUT_OF_TIME, orders
from moments.solve.result import Assignment
from moments.solve.settings import Settings
from moments.squares.cone import deepest
from moments.squares.decomposition import Decomposition, SosStatus
from moments.squares.form import Form, read_form
from moments.squares.functional import Functional
from moments.squares.refutation import NegativeSearch, Separation, Witness, judged, separation
from moments.squares.sets import rounded, unscaled_frame
from moments.squares.terms import looks_rounded, size_at
from moments.squares.written import Written
from moments.support import deadline
from moments.support.arrays import EPSILON
from moments.support.errors import InputError
from moments.support.threads import one_blas_thread

_BOUNDARY = 1e-7  # in working units: a least eigenvalue nearer to 0 may be 0, and squares may miss by as much
_SPARSE_FIRST = 100  # monomials, above which term sparsity is tried before the whole basis
_DENOMINATOR_POWERS = (1, 2)
_EXTRA_ORDERS = 2  # on a set
_SMALL_BASIS = 130  # the most monomials for any solve but those of the lowest order


@one_blas_thread()
def sos(
    polynomial: Any,
    on: Any = (),
    *,
    variables: Any = None,
    order: int | None = None,
    basis: str = "auto",
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
) -> Decomposition:
    """A polynomial as a weighted sum of squares, in exact rationals where possible, or why it is none.

    Args:
        polynomial: A SymPy expression or a string, or a symmetric matrix of those.
        on: Constraints gⱼ ≥ 0 and hₖ = 0, as for `minimize`. The identity is then p = σ₀ + Σ σⱼgⱼ + Σ tₖhₖ.
        order: On a set, each term has at most twice this degree. By default the three lowest are tried.
        variables, basis, solver, solver_options, time_limit: As for `minimize`.

    Returns:
        A `Decomposition`, which is true only if the checker has accepted its squares.

    Example:
        >>> moments.sos("2x^4 + 2x^3 y - x^2 y^2 + 5y^4").squares
        [(2, x**2 + x*y/2 - 3*y**2/4), (3/2, x*y + y**2/2), (7/2, y**2)]
    """
    settings = Settings.checked(order, None, 1e-6, solver, solver_options, "auto", time_limit, basis=basis)
    with deadline.within(time_limit):
        try:
            form = read_form(polynomial, on, variables)
            found = _Decision(form, settings).run()
            is_settled = found.certified or not form.problem.constants
            return found if is_settled else _as_rounded(form, settings, found)
        except deadline.OutOfTimeError:
            return Decomposition(SosStatus.UNKNOWN, None, None, OUT_OF_TIME)
        except OverflowError:
            raise InputError("the coefficients span more than a float can (1.8e308): rescale them") from None


def exact_squares(problem: Problem, settings: Settings) -> list[tuple[Number, RationalPolynomial]] | None:
    """Pairs (w, q) with Σ w·q² equal to the objective, if a small relaxation gives them."""
    if (written := _Decision(Form(problem), settings).cheaply()) is None:
        return None
    images = written.formulation.frame.inverse_images
    return [(s.weight * written.unit, s.vector[0].substituted(images)) for s in written.weighted]


def _as_rounded(form: Form, settings: Settings, found: Decomposition) -> Decomposition:
    """With each irrational number to 50 digits, squares are found more easily, but prove nothing."""
    problem = rounded(form.problem)
    if not (near := _Decision(replace(form, problem=problem), settings).run()):
        return found
    message = (
        "Nothing is proved: these are the squares of the polynomial with its irrational numbers rounded."
    )
    residual = EPSILON * float(problem.objective.largest)
    written = near._written and replace(near._written, certificate=None, residual=residual)
    return Decomposition(SosStatus.UNKNOWN, Proof.NUMERICAL, None, message, _written=written)


class _Trial:
    """One attempt to write a form as squares, in one frame. It leaves at most one of its three results."""

    def __init__(
        self, form: Form, frame: Frame, order: int, choice: SolverChoice, term_steps: int = 0
    ) -> None:
        self.proved: Written | None = None
        self.nearly: Written | None = None
        self.separation: Separation | None = None
        self._form, self._choice = form, choice
        self._target, self._unit = normalised(frame.carry(form.problem.objective), frame.basis)
        self._cone = form.cone(frame, [self._target], order, term_steps)
        self._program = self._cone.program_for(self._target)
        self._solve(refutes=not (term_steps or form.problem.constrained))

    def _solve(self, refutes: bool) -> None:
        form, cone, program = self._form, self._cone, self._program
        reached = np.diff(program.gram_map.indptr) + np.diff(program.multiplier_map.indptr) > 0
        if (beyond := np.where(reached, 0.0, np.sign(program.objective))).any():  # of the Newton polytope
            self.separation = judged(Functional(form, cone, -beyond)) if refutes else None
            return
        for depth, answer in deepest(program, self._choice):
            assert answer.identity is not None
            assert answer.moments is not None
            if depth >= -_BOUNDARY:
                self.proved = Written.proved(form, cone, self._target, answer.identity, self._unit)
            if depth < 0 and refutes and not self.proved:
                self.separation = separation(Functional(form, cone, answer.moments), program.objective)
            if self.proved or self.separation:
                return
            if abs(depth) <= _BOUNDARY:
                self._solve_singular(answer.identity)
                return

    def _solve_singular(self, identity: Identity) -> None:
        form, cone, program = self._form, self._cone, self._program
        if (found := cone.found_exactly(self._target, 0, self._choice)) is not None:
            self.proved = Written.checked(form, cone.template, (found.blocks, found.multipliers), self._unit)
        if self.proved is None:
            near = [identity]
            if can_sharpen(program):
                near.append(sharpened(program, identity, 0.0, 0 * identity.grams))
            written = (Written.nearly(form, cone, self._target, found, self._unit) for found in near)
            self.nearly = min(written, key=lambda found: found.residual)


class _Decision:
    def __init__(self, form: Form, settings: Settings) -> None:
        self._form, self._problem, self._settings, self._basis = form, form.problem, settings, settings.basis
        self._order, self._search = form.checked_order(settings.order), NegativeSearch(form, settings)

    def run(self) -> Decomposition:
        if (written := self._as_written()) is not None:
            return Decomposition.proved(written)
        witness, nearly, refuted = self._search.locally(), None, None
        for trial in self._trials() if witness is None or self._is_rounding(witness) else ():
            if trial.proved is not None:
                return Decomposition.proved(trial.proved)
            nearly = min(filter(None, (nearly, trial.nearly)), key=lambda found: found.residual, default=None)
            if (refuted := trial.separation) is not None:
                break
        nearly = None if refuted else nearly
        multiple = None
        with contextlib.suppress(deadline.OutOfTimeError):  # what is known by now still stands
            multiple = self._with_denominator() if witness is None and nearly is None else None
            if witness is None and multiple is None and self._is_small(self._order + 1):
                witness = self._search.globally(self._order + 1)
        if witness is not None:
            return self._negative(witness, nearly)
        return self._without_squares(refuted, multiple, nearly)

    def cheaply(self) -> Written | None:
        if not self._is_small(self._order) or self._search.locally() is not None:
            return None
        return next((trial.proved for trial in self._trials() if trial.proved and trial.proved.exact), None)

    def _as_written(self) -> Written | None:
        formulation = Formulation.textbook(unscaled_frame(self._problem, Box.everything(self._problem.count)))
        if (squares := written_squares(formulation)) is None:
            return None
        ratio = formulation.ratio
        blocks = [GramBlock(0, [square.vector], [[square.weight]]) for square in squares.squares]
        blocks.append(GramBlock(0, [(ONE,)], [[squares.level + Fraction(ratio.offset) / ratio.unit]]))
        return Written.checked(self._form, formulation, (blocks, {}), ratio.unit)

    def _trials(self) -> Iterator[_Trial]:
        form, order, choice = self._form, self._order, self._settings.solver
        if self._problem.constrained:
            for higher in orders(order, self._settings)[: 1 + _EXTRA_ORDERS]:
                if (higher == order and not self._problem.constants) or self._is_small(higher):
                    yield _Trial(form, form.frame(self._basis, higher), higher, choice)
            return
        if self._basis_size(order) > _SPARSE_FIRST:
            yield (sparse := _Trial(form, self._frame, order, choice, term_steps=1))
            if sparse.nearly:
                return  # the whole basis costs far more, and is no less singular
        yield _Trial(form, self._frame, order, choice)
        for x in [] if form.directions else self._search.nearest_minimizers[:1]:
            # Far from the origin, the least value may be lost in the rounding of the coefficients.
            least = float(self._problem.objective(x.tolist()))
            if (moved := frame_around(self._frame, [x])) is self._frame:
                moved = zoomed(moved, x, _BOUNDARY * (least if least > 0 else 1.0))
            if moved is not self._frame:
                yield _Trial(form, moved, order, choice)

    @functools.cached_property
    def _frame(self) -> Frame:
        plain = plain_frame(self._problem)
        if self._basis is BasisChoice.CHEBYSHEV:
            return in_basis(plain, self._basis, self._order, self._form.directions)
        return first_frame(plain)

    def _basis_size(self, order: int) -> int:
        side = len(self._form.directions)
        used = {i for p in self._problem.polynomials for i in p.variables}.difference(self._form.directions)
        return basis_size(len(used), order) * max(1, side)

    def _is_small(self, order: int) -> bool:
        return self._basis_size(order) <= _SMALL_BASIS and not deadline.expired()

    def _is_rounding(self, witness: Witness) -> bool:
        """Whether rounding the coefficients to floats can explain the negative value."""
        p, x = self._problem.objective, witness[0]
        return (
            looks_rounded([p])
            and not self._problem.constants
            and -p(x) <= 8 * Fraction(EPSILON) * size_at(p, x)
        )

    def _with_denominator(self) -> tuple[Written, Any] | None:
        """A multiple of the form may still be a sum of squares, which shows that it is non-negative."""
        form, frame = self._form, self._frame
        pairs = zip(frame.free, frame.inverse_images, strict=True)
        weight = RationalPolynomial.sum(u * u for index, u in pairs if index not in form.directions)
        weight += int(len(set(map(len, self._problem.objective.terms))) > 1 or not weight)
        for power in () if self._problem.constrained else _DENOMINATOR_POWERS:
            if self._is_small(self._order + power):
                product = replace(
                    self._problem, objective=self._problem.objective * weight**power, squares=()
                )
                trial = _Trial(
                    replace(form, problem=product), frame, self._order + power, self._settings.solver
                )
                if trial.proved is not None:
                    return trial.proved, form.scalar(weight) ** power
        return None

    def _negative(self, witness: Witness, nearly: Written | None) -> Decomposition:
        (x, claim), form = witness, self._form
        value = form.scalar(RationalPolynomial.constant(self._problem.value(x) or 0)).evalf(6)
        subject = f"For y = {[x[y] for y in form.directions]}, yᵀMy" if form.directions else "The polynomial"
        message = f"{subject} is {value} at the witness, so it is no sum of squares."
        if is_rounding := self._is_rounding(witness):
            message += " That may be the rounding of its coefficients to floats: give them as fractions."
        point = Assignment(zip(self._problem.user_symbols, self._problem.user_point(x), strict=True))
        found = Decomposition(
            SosStatus.NEGATIVE, Proof.VERIFIED, False, message, witness=point, certificate=claim
        )
        return replace(found, _written=nearly) if is_rounding else found

    def _without_squares(
        self, refuted: Separation | None, multiple: tuple[Written, Any] | None, nearly: Written | None
    ) -> Decomposition:
        found = Decomposition(SosStatus.UNKNOWN, None, None, "No squares were found.")
        if refuted is not None:
            message = "It is no sum of squares: its `moments` are negative on it, and on no square."
            found = Decomposition(
                SosStatus.NOT_SOS,
                Proof.VERIFIED,
                None,
                message,
                certificate=refuted[1],
                _functional=refuted[0],
            )
        elif nearly is not None:
            message = (
                f"Nothing is proved: the squares miss by {nearly.residual:.1e} in a coefficient. The Gram matrix "
                "is singular; adding a small multiple of a sum of squares would cure that."
            )
            found = replace(found, proof=Proof.NUMERICAL, message=message, _written=nearly)
        if multiple is not None:
            message = f"{found.message} It is non-negative, since its product with the denominator is one."
            return replace(
                found, nonnegative=True, message=message, denominator=multiple[1], _written=multiple[0]
            )
        ending = OUT_OF_TIME if deadline.expired() else "No negative value was found."
        return replace(found, message=f"{found.message} {ending}")
