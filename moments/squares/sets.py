"""Semialgebraic sets, held as problems with no objective, and moved between systems of variables."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from moments.algebra.rational import ONE, ZERO, RationalPolynomial, exactly
from moments.model.problem import Problem
from moments.presolve.bounds import Box, feasible_box
from moments.presolve.frame import Frame
from moments.relaxation.formulation import Formulation


def moved_to(domain: Problem, numbers: Sequence[int], names: tuple[str, ...]) -> Problem:
    """The constraints alone, among more variables: variable i becomes variable numbers[i]."""

    def moved(polynomials: Iterable[RationalPolynomial]) -> tuple[RationalPolynomial, ...]:
        return tuple(polynomial.renumbered(numbers) for polynomial in polynomials)

    matrices = tuple(tuple(map(moved, matrix)) for matrix in domain.matrices)
    return Problem(names, ZERO, (), moved(domain.inequalities), moved(domain.equalities), matrices)


def widened(problem: Problem) -> Problem:
    """Where irrational numbers only end inequalities, as in x ≤ π: without them, on a set a rounding larger."""
    constants = problem.constants.keys()
    stated = [g for g in problem.inequalities if not set(g.variables) <= constants]
    equalities = tuple(h for h in problem.equalities if not set(h.variables) <= constants or not h.degree)
    definitions = tuple(d for d in problem.definitions if d.variable not in constants)
    without = replace(problem, inequalities=(), equalities=equalities, definitions=definitions, constants={})
    others = [*without.polynomials, *problem.excluded, *(p for d in definitions for p in d.arguments)]
    mixed = (term for g in stated for term in g.terms if not set(term) <= constants)
    if not constants or any(constants & set(used) for used in (*(p.variables for p in others), *mixed)):
        return problem
    box, inequalities = (
        feasible_box(replace(problem, objective=ZERO)),
        [g for g in problem.inequalities if not g.degree],
    )
    for g in stated:
        end = RationalPolynomial({term: value for term, value in g.terms.items() if set(term) <= constants})
        inequalities.append(g - end + exactly(box.range_of(end)[1]))
    return replace(without, inequalities=tuple(inequalities), constants={}) if not box.empty else problem


def rounded(problem: Problem) -> Problem:
    """With 50 digits in place of each irrational number. Nothing that follows from it is a proof."""
    constants = problem.constants
    images = [
        ONE * constants[i] if i in constants else RationalPolynomial.variable(i) for i in range(problem.count)
    ]

    def kept(constraints: Iterable[RationalPolynomial]) -> tuple[RationalPolynomial, ...]:
        return tuple(
            g.substituted(images) for g in constraints if not g.degree or set(g.variables) - constants.keys()
        )

    return replace(
        problem,
        objective=problem.objective.substituted(images),
        inequalities=kept(problem.inequalities),
        equalities=kept(problem.equalities),
        matrices=tuple(
            tuple(tuple(e.substituted(images) for e in row) for row in m) for m in problem.matrices
        ),
        squares=(),
        definitions=(),
        constants={},
    )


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
