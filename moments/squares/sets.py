"""Semialgebraic sets, held as problems with no objective, and moved between systems of variables."""

from collections.abc import Iterable, Sequence

from moments.algebra.rational import ZERO, RationalPolynomial
from moments.model.problem import Problem
from moments.presolve.bounds import Box
from moments.presolve.frame import Frame
from moments.relaxation.formulation import Formulation


def moved_to(domain: Problem, numbers: Sequence[int], names: tuple[str, ...]) -> Problem:
    """The constraints alone, among more variables: variable i becomes variable numbers[i]."""

    def moved(polynomials: Iterable[RationalPolynomial]) -> tuple[RationalPolynomial, ...]:
        return tuple(polynomial.renumbered(numbers) for polynomial in polynomials)

    matrices = tuple(tuple(map(moved, matrix)) for matrix in domain.matrices)
    return Problem(names, ZERO, (), moved(domain.inequalities), moved(domain.equalities), matrices)


def unscaled_frame(problem: Problem, box: Box) -> Frame:
    """The frame that changes and eliminates no variable."""
    return Frame(problem, box, None, (), (), (0,) * problem.count, (1,) * problem.count)


def working_support(frame: Frame) -> Problem:
    formulation = Formulation.textbook(frame)
    generators = [generator.working for generator in formulation.generators[1:]]
    equalities = [equality.working[0][0] for equality in formulation.equalities]
    equalities += [RationalPolynomial({(place, place): 1, (): -1}) for place in sorted(frame.signs)]
    names = tuple(frame.problem.names[index] for index in frame.free)
    inequalities = tuple(rows[0][0] for rows in generators if len(rows) == 1)
    return Problem(
        names, ZERO, (), inequalities, tuple(equalities), tuple(g for g in generators if len(g) > 1)
    )
