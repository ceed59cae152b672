"""Solving a system in exact arithmetic, when its equations have finitely many complex solutions."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from moments.algebra.rational import RationalPolynomial, determinant
from moments.model.problem import Problem
from moments.presolve.bounds import feasible_box
from moments.presolve.elimination import AGREEMENT
from moments.proof.certificate import MALFORMED, Proof
from moments.squares.terms import looks_rounded, size_at
from moments.support.arrays import EPSILON, Floats
from moments.support.errors import InputError
from moments.support.results import Result
from moments.systems.groebner import Basis, Effort, OutOfEffortError, Ring
from moments.systems.quotient import Quotient
from moments.systems.radical import Splits, split
from moments.systems.roots import RealSolutions

MAX_COMPLEX_SOLUTIONS = 300
_SURPLUS_ERROR = Fraction(1, 10**11)  # of its terms, in a rounded equation that was left out
_MOST_VALUES = 50  # of an integer, for which an equation lists them
LARGEST_MATRIX = 6  # whose principal minors are expanded


@dataclass(frozen=True, repr=False, eq=False)
class RootCount(Result):
    """An exact count of the solutions of the equations, and the real ones that pass the other constraints.

    `eliminant` holds the coefficients, the highest first, of a polynomial whose roots are the values of
    Σ form[i]·xᵢ at the distinct complex solutions. `equations` are the ones that were solved exactly,
    after those in `splits`, which are sums of squares, were replaced by what is squared.
    """

    complex_solutions: int
    real_solutions: int
    points: Floats = field(repr=False)
    form: tuple[int, ...] = field(repr=False)
    eliminant: tuple[int, ...] = field(repr=False)
    equations: tuple[int, ...] = field(repr=False)
    problem: Problem = field(repr=False)
    splits: Splits = field(default_factory=dict, repr=False)

    proof = Proof.VERIFIED

    def verify(self) -> bool:
        """Derive the count and the points again from the problem, with no solver and no rounding."""
        try:
            again = _counted(split(self.problem, self.splits), self.equations, Effort(math.inf))
        except (*MALFORMED, OutOfEffortError):
            return False
        names = ("complex_solutions", "real_solutions", "form", "eliminant")
        return (
            again is not None
            and all(getattr(again, name) == getattr(self, name) for name in names)
            and np.array_equal(again.points, self.points)
        )


def count_roots(problem: Problem, effort: Effort) -> RootCount | None:
    """None if the complex solutions are infinitely many. Raises `OutOfEffortError`.

    Surplus equations with rounded coefficients contradict each other in exact arithmetic. So as many as there
    are variables are solved, and the others need only hold to within rounding.
    """
    if any(len(matrix) > LARGEST_MATRIX for matrix in problem.matrices):
        raise OutOfEffortError
    numbers = tuple(k for k, h in enumerate(problem.equalities) if h)
    if len(numbers) <= problem.count or not looks_rounded(problem.equalities):
        return _counted(problem, numbers, effort)
    counts = (_counted(problem, chosen, effort) for chosen in itertools.combinations(numbers, problem.count))
    return next((count for count in counts if count is not None), None)


def _counted(problem: Problem, equations: tuple[int, ...], effort: Effort) -> RootCount | None:
    if not _are_independent(problem, equations):
        return None
    basis = Basis(Ring(problem.count), [problem.equalities[k] for k in equations], effort)
    if (monomials := basis.standard_monomials(MAX_COMPLEX_SOLUTIONS)) is None:
        return None
    if not monomials:
        return RootCount(0, 0, np.zeros((0, problem.count)), (), (1,), equations, problem)
    quotient = Quotient(basis, monomials, effort)
    real = RealSolutions(quotient, effort)
    points = list(
        zip(*(real.values(RationalPolynomial.variable(i)) for i in range(problem.count)), strict=True)
    )
    kept = [
        all(_holds(problem, k, point, k in equations) for k in range(len(problem.equalities)))
        for point in points
    ]
    for g in (*problem.inequalities, *(minor for matrix in problem.matrices for minor in minor_sums(matrix))):
        rounding = (
            looks_rounded([g, *problem.equalities]) and not set(g.variables) <= problem.constants.keys()
        )
        slacks = (AGREEMENT * size_at(g, point) * rounding for point in points)
        kept = [ok and value >= -slack for ok, value, slack in zip(kept, real.values(g), slacks, strict=True)]
    for p in problem.excluded:
        kept = [ok and value != 0 for ok, value in zip(kept, real.values(p), strict=True)]
    for i, k in itertools.product(problem.integers, range(len(points))):
        kept[k] = kept[k] and _is_whole(real, i, k, points[k][i])
    try:
        table = np.array(
            sorted(tuple(map(float, point)) for point in itertools.compress(points, kept)), float
        )
    except OverflowError:
        raise InputError("a solution is too large for a float (1.8e308): rescale the variables") from None
    eliminant = tuple(int(value) for value in quotient.eliminant.all_coeffs())
    shaped = table.reshape(sum(kept), problem.count)
    return RootCount(
        len(eliminant) - 1, len(real), shaped, tuple(quotient.form), eliminant, equations, problem
    )


def _is_whole(real: RealSolutions, variable: int, solution: int, value: Fraction) -> bool:
    """Values have 20 digits, so the nearest whole number of a larger one takes several steps to find."""
    nearest = 0
    while abs(value) > Fraction(3, 4):
        nearest += round(value)
        value = real.values(RationalPolynomial.variable(variable) - nearest)[solution]
    return value == 0


def with_integer_values(problem: Problem) -> Problem:
    """With an equation that lists the values of each integer that has few."""
    box, x = feasible_box(problem), RationalPolynomial.variable
    few = [
        i for i in sorted(problem.integers) if box.bounded(i) and box.upper[i] - box.lower[i] < _MOST_VALUES
    ]
    values = (range(math.ceil(box.lower[i]), math.floor(box.upper[i]) + 1) for i in few)
    lists = (RationalPolynomial.product(x(i) - k for k in own) for i, own in zip(few, values, strict=True))
    return replace(problem, equalities=(*problem.equalities, *lists))


def _are_independent(problem: Problem, equations: tuple[int, ...]) -> bool:
    """False if two rounded equations are multiples of each other but for the rounding, or the like."""
    chosen = [problem.equalities[k] for k in equations]
    if len(chosen) < 2 or not looks_rounded(chosen):
        return True
    terms = sorted({term for h in chosen for term in h.terms})
    table = np.array([[float(Fraction(h[term]) / h.largest) for term in terms] for h in chosen])
    table /= np.maximum(np.abs(table).max(axis=0), 1e-300)
    table /= np.maximum(np.abs(table).max(axis=1, keepdims=True), 1e-300)
    return bool(np.linalg.matrix_rank(table, float(AGREEMENT)) == len(chosen))


def _holds(problem: Problem, number: int, point: Sequence[Fraction], solved: bool) -> bool:
    """An equation that was solved must hold at the point as computed: that checks the whole derivation."""
    h = problem.equalities[number]
    error, size = abs(h(point)), size_at(h, point)
    if solved and error > Fraction(EPSILON) * size:
        raise ArithmeticError(f"a computed solution fails equation {number + 1}: this is a fault in moments")
    return error <= _SURPLUS_ERROR * size


def minor_sums(matrix: Sequence[Sequence[RationalPolynomial]]) -> list[RationalPolynomial]:
    """The sum of the principal minors of each size. All are ≥ 0 exactly if the matrix is semidefinite."""
    return [
        RationalPolynomial.sum(
            determinant([[matrix[i][j] for j in rows] for i in rows])
            for rows in itertools.combinations(range(len(matrix)), size)
        )
        for size in range(1, len(matrix) + 1)
    ]
