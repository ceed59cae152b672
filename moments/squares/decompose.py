"""Deciding whether a polynomial is a sum of squares.

p = zᵀGz, where z holds the monomials of half its Newton polytope, in one block for each sign symmetry. The
solver maximises the least eigenvalue of G. If that is positive, G is rounded to rationals. If it is zero, the
blocks are restricted to the subspace that every G shares. If it is negative, the dual separates p from the
cone.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from moments.algebra.rational import ONE, Number, RationalPolynomial
from moments.algebra.symbolic import to_sympy
from moments.model.problem import Problem
from moments.model.reading import read_problem
from moments.presolve.frame import Frame, normalised
from moments.presolve.scaling import first_frame, frame_around, plain_frame
from moments.proof.certificate import Proof
from moments.proof.check import folded
from moments.proof.curve import Curve
from moments.proof.rationalise import can_rationalise, found_exactly
from moments.proof.sharpen import can_sharpen, sharpened
from moments.proof.squares import Squares, WeightedSquare, written_squares
from moments.relaxation.formulation import Formulation
from moments.relaxation.plan import basis_size
from moments.relaxation.program import Identity
from moments.sdp.conic import SolverChoice
from moments.solve.climb import Climb
from moments.solve.result import Assignment
from moments.solve.search import Search
from moments.solve.settings import Settings
from moments.solve.standing import Posed
from moments.squares.cone import Cone, deepest, template
from moments.squares.decomposition import Decomposition, SosStatus, Written
from moments.squares.refutation import negative_point, separates, unreachable_term
from moments.squares.terms import looks_rounded, size_at
from moments.support.arrays import EPSILON, Floats
from moments.support.errors import InputError
from moments.support.threads import one_blas_thread

# In working units, where the largest coefficient is about 1.
_BOUNDARY = 1e-7  # a least eigenvalue nearer to zero than this may be zero, and squares may miss by as much
_GRIDS = (2**2, 2**5, 2**10, 2**20, 2**56)  # the coarsest that works gives the shortest fractions
_STARTS = ((6, 1.5), (3, 30.0))  # of the search for a negative value: (starts, radius)
_SPARSE_FIRST = 100  # monomials, above which term sparsity is tried before the whole basis
_DENOMINATOR_POWERS = (1, 2)
_SMALL_BASIS = 130  # the most monomials for the solves that only explain why p is no sum of squares


@one_blas_thread()
def sos(
    polynomial: Any,
    *,
    variables: Any = None,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
) -> Decomposition:
    """The polynomial as a weighted sum of squares, in exact rationals where possible, or why it is none.

    `polynomial` is a SymPy expression or a string. The other arguments are those of `minimize`.
    """
    settings = Settings.checked(None, None, 1e-6, solver, solver_options, "auto", time_limit)
    problem = read_problem(polynomial, (), variables)
    if problem.ratios:
        raise InputError("sos needs a polynomial, and this has a denominator: multiply through by it")
    # A symbol's sign has no bearing on an identity between polynomials.
    return _Decision(replace(problem, inequalities=()), settings).run()


def exact_squares(problem: Problem, settings: Settings) -> list[tuple[Number, RationalPolynomial]] | None:
    """Pairs (w, q) with Σ w·q² equal to the objective, if a small relaxation gives them."""
    if (written := _Decision(problem, settings).exactly()) is None:
        return None
    images = written.formulation.frame.inverse_images
    return [(s.weight * written.unit, s.vector[0].substituted(images)) for s in written.squares.squares]


class _Trial:
    """One attempt to write a polynomial as squares, in one frame."""

    def __init__(self, frame: Frame, polynomial: RationalPolynomial, term_steps: int = 0) -> None:
        self.target, self._unit = normalised(frame.carry(polynomial))
        order = max(1, (polynomial.degree + 1) // 2)
        self.cone = Cone.of(template(frame, [self.target]), order, term_steps=term_steps)
        self.unreachable = unreachable_term(self.cone, self.target)
        self.refuted = self.unreachable is not None
        self.nearly: list[Written] = []

    def proved(self, choice: SolverChoice) -> Written | None:
        """Squares that are exact, or that miss by less than their Gram matrices can absorb."""
        cone, target, best = self.cone, self.target, None
        for depth, proposal in () if self.refuted else deepest(cone.program_for(target), choice):
            assert proposal.identity is not None
            assert proposal.moments is not None
            if depth > 0 and (written := self._definite(proposal.identity)) is not None:
                return written
            if depth < 0 and separates(cone, target, proposal.moments):
                self.refuted = True
                return None
            if abs(depth) <= _BOUNDARY:
                best = proposal.identity
                break
        return None if best is None else self._singular(best, choice)

    def _definite(self, identity: Identity) -> Written | None:
        cone, program = self.cone, self.cone.program_for(self.target)
        identity = folded(cone.structure, program, identity)
        for grid in _GRIDS if can_rationalise(program.layout) else ():
            rounded = replace(identity, grams=np.round(identity.grams * grid) / grid)
            blocks = program.layout.matrices(rounded.grams)
            if any(np.linalg.eigvalsh(grams).min() < -_BOUNDARY for _, grams in blocks):
                continue
            if (squares := cone.exact_squares(self.target, rounded)) is not None:
                return Written(cone.template, squares, self._unit)
        if cone.shortfall(self.target, identity) > 0:
            return None
        return Written.from_floats(cone, self.target, identity, self._unit)

    def _singular(self, identity: Identity, choice: SolverChoice) -> Written | None:
        cone, program = self.cone, self.cone.program_for(self.target)
        if can_rationalise(program.layout):
            relaxed = cone.relaxed(self.target)
            squares = found_exactly(relaxed, 0, 0, choice)
            if squares is not None and squares.holds_in(relaxed.formulation):
                return Written(cone.template, squares, self._unit)
        identities = [identity]
        if can_sharpen(program):
            identities.append(sharpened(program, identity, 0.0, 0 * identity.grams, choice.deadline))
        accurate = (found for found in identities if np.abs(program.residual(found)).max() <= _BOUNDARY)
        self.nearly = [Written.from_floats(cone, self.target, found, self._unit) for found in accurate]
        return None


class _Decision:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings, self._choice = problem, settings, settings.solver
        self._plain = plain_frame(problem)
        self._frame = first_frame(self._plain)
        self._search = Search(self._frame, settings.tolerance, self._choice.deadline)
        self._refutation = ""
        self._nearly: list[Written] = []

    def run(self) -> Decomposition:
        if (written := self._as_written()) is not None:
            return _proved(written)
        witness = self._local_witness()
        if witness is not None and not self._is_rounding(witness):
            return self._negative(witness)
        for trial, decisive in self._trials():
            if (written := trial.proved(self._choice)) is not None:
                return _proved(written)
            self._nearly += trial.nearly
            if trial.nearly and not decisive:
                break  # the whole basis costs far more, and is no less singular
            if trial.refuted and decisive:
                self._refutation = self._reason(trial)
                break
        without = self._without_squares() if witness is None and self._refutation else None
        if witness is None and not (without is not None and without.nonnegative):
            witness = self._global_witness()
        if self._nearly and (not self._refutation if witness is None else self._is_rounding(witness)):
            return self._numerical(min(self._nearly, key=lambda written: written.residual), witness)
        if witness is not None:
            return self._negative(witness)
        return self._without_squares() if without is None else without

    def exactly(self) -> Written | None:
        if self._basis_size(0) > _SMALL_BASIS or self._local_witness() is not None:
            return None
        attempts = (trial.proved(self._choice) for trial, _ in self._trials())
        return next((written for written in attempts if written is not None and written.exact), None)

    def _as_written(self) -> Written | None:
        formulation = Formulation.textbook(self._plain)
        squares, ratio = written_squares(formulation), formulation.ratio
        if squares is None or not squares.holds_in(formulation):
            return None
        if (constant := squares.level + Fraction(ratio.offset) / ratio.unit) < 0:
            return None
        whole = Squares(0, (*squares.squares, WeightedSquare(0, constant, (ONE,))), {})
        return Written(formulation, whole, ratio.unit)

    def _trials(self) -> Iterator[tuple[_Trial, bool]]:
        """Each with whether it has every monomial that a decomposition could use."""
        polynomial = self._problem.objective
        if self._basis_size(0) > _SPARSE_FIRST:
            yield _Trial(self._frame, polynomial, term_steps=1), False
        yield _Trial(self._frame, polynomial), True
        lowest = [point.x for point in self._search.points if point.settled]
        nearest = sorted(lowest, key=lambda x: float(np.abs(x).max(initial=0.0)))[:1]
        if nearest and (moved := frame_around(self._frame, nearest)) is not self._frame:
            yield _Trial(moved, polynomial), True

    def _basis_size(self, extra_order: int) -> int:
        return basis_size(self._frame.count, (self._problem.objective.degree + 1) // 2 + extra_order)

    def _local_witness(self) -> list[float] | None:
        search, polynomial = self._search, self._problem.objective
        plain = np.random.default_rng(0).integers(-2, 3, (search.affordable(20), self._frame.count))
        guesses = [np.zeros(self._problem.count), *(self._frame.to_user(u.astype(float)) for u in plain)]
        found = negative_point(polynomial, guesses)
        for starts, radius in _STARTS:
            if found is None:
                search.explore(starts, radius)
                found = negative_point(polynomial, [*(point.x for point in search.points), *search.runaways])
        return found

    def _global_witness(self) -> list[float] | None:
        if self._basis_size(1) > _SMALL_BASIS or self._choice.remaining <= 0:
            return None
        settings = replace(self._settings, max_order=(self._problem.objective.degree + 1) // 2 + 1)
        solution = Climb(Posed(self._problem), settings).run()
        candidates: list[Floats] = list(solution.points)
        if isinstance(curve := solution.certificate, Curve):
            candidates = [
                np.array(
                    [sum(float(c) * 2.0 ** (k * power) for power, c in x.items()) for x in curve.coordinates]
                )
                for k in range(40)
            ]
        return negative_point(self._problem.objective, candidates)

    def _is_rounding(self, x: list[float]) -> bool:
        """Whether rounding the coefficients to floats can explain the negative value."""
        p = self._problem.objective
        return looks_rounded([p]) and -p(x) <= 8 * Fraction(EPSILON) * size_at(p, x)

    def _reason(self, trial: _Trial) -> str:
        if trial.unreachable is None:
            return "a checked linear functional is negative on it and non-negative on every square"
        symbols = [self._problem.symbols[index] for index in self._frame.free]
        term = to_sympy(RationalPolynomial({trial.unreachable: 1}), symbols)
        return f"no squares can produce its term in {term}, by its Newton polytope"

    def _assignment(self, x: list[float]) -> Assignment:
        return Assignment(zip(self._problem.symbols, x, strict=True))

    def _negative(self, x: list[float]) -> Decomposition:
        value = to_sympy(RationalPolynomial.constant(self._problem.objective(x)), ()).evalf(6)
        message = f"The polynomial is {value} at the witness, so it is no sum of squares."
        return Decomposition(SosStatus.NEGATIVE, Proof.VERIFIED, False, message, witness=self._assignment(x))

    def _numerical(self, written: Written, x: list[float] | None) -> Decomposition:
        message = (
            f"The squares miss by {written.residual:.1e} in a coefficient, which proves nothing exactly. "
        )
        if x is None:
            message += (
                "The Gram matrix is singular; adding a small multiple of a sum of squares would cure that."
            )
            return Decomposition(SosStatus.SOS, Proof.NUMERICAL, None, message, _written=written)
        message += (
            "As rounded to floats the polynomial is just negative at the witness: give it in fractions."
        )
        return Decomposition(
            SosStatus.SOS, Proof.NUMERICAL, False, message, witness=self._assignment(x), _written=written
        )

    def _without_squares(self) -> Decomposition:
        """No negative value is known. A multiple of the polynomial may still be a sum of squares."""
        status, proof = (SosStatus.NOT_SOS, Proof.VERIFIED) if self._refutation else (SosStatus.UNKNOWN, None)
        opening = f"It is no sum of squares: {self._refutation}." if proof else "No squares were found."
        is_form = len(set(map(len, self._problem.objective.terms))) == 1
        weight = RationalPolynomial.sum(u * u for u in self._frame.inverse_images) + (0 if is_form else 1)
        for power in _DENOMINATOR_POWERS:
            if self._basis_size(power) > _SMALL_BASIS or self._choice.remaining <= 0:
                break
            written = _Trial(self._frame, self._problem.objective * weight**power).proved(self._choice)
            if written is not None:
                message = f"{opening} It is non-negative, since its product with the denominator is one."
                denominator = to_sympy(weight, self._problem.symbols) ** power
                return Decomposition(status, proof, True, message, denominator, _written=written)
        ending = (
            "The time limit was reached."
            if self._choice.remaining <= 0
            else "Nor was a negative value found."
        )
        return Decomposition(status, proof, None, f"{opening} {ending}")


def _proved(written: Written) -> Decomposition:
    message = (
        "The squares expand to the polynomial exactly."
        if written.exact
        else "The squares are in floats; their Gram matrices are definite by more than the residual."
    )
    return Decomposition(SosStatus.SOS, Proof.VERIFIED, True, message, _written=written)
