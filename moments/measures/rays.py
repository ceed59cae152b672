"""Proving that a problem in measures is unbounded: feasible atoms, and atoms that may be added without end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from moments.algebra.rational import ZERO, Number
from moments.measures.atoms import Atoms
from moments.measures.hierarchy import Hierarchy
from moments.measures.measure import Condition, Integral, MeasureProblem
from moments.model.problem import Problem
from moments.proof.exact_algebra import as_squares, solve_exactly
from moments.solve.settings import Settings
from moments.support.deadline import OutOfTimeError


def is_unbounded(problem: MeasureProblem, settings: Settings) -> bool:
    """The ray is the best direction of mass 1 in which measures stay feasible; it starts at the lightest ones."""
    conditions = [Condition(replace(c.difference, constant=0), c.sign) for c in problem.conditions]
    total = sum((measure.mass for measure in problem.measures), Integral({}))
    ray = MeasureProblem(replace(problem.objective, constant=0), [*conditions, total == 1])
    start = replace(problem, objective=total)
    try:
        slope = exact_value(ray, Hierarchy(ray, settings).run().atoms)
        return (slope or 0) < 0 and exact_value(start, Hierarchy(start, settings).run().atoms) is not None
    except OutOfTimeError:
        return False


def exact_value(problem: MeasureProblem, atoms: Sequence[Atoms] | None) -> Number | None:
    """The objective, if these points lie exactly in the supports and weights next to theirs are exactly feasible."""
    if atoms is None:
        return None
    placed = [(m, x) for m, (points, _) in zip(problem.measures, atoms, strict=True) for x in points]
    if problem.error or not all(_is_inside(measure.stated, x.tolist()) for measure, x in placed):
        return None
    weights = [Fraction(weight) for _, own in atoms for weight in own.tolist()]

    def row(integral: Integral) -> list[Fraction]:
        return [integral.integrands.get(measure, ZERO)(x.tolist()) for measure, x in placed]

    def value(integral: Integral) -> Number:
        return sum((a * w for a, w in zip(row(integral), weights, strict=True)), integral.constant)

    held = [c.difference for c in problem.conditions if not c.sign or value(c.difference) * c.sign < 0]
    columns = [{j: a for j, a in enumerate(column) if a} for column in zip(*map(row, held), strict=True)]
    errors = {j: -error for j, error in enumerate(map(value, held)) if error}
    for k, change in (solve_exactly(columns, errors) or {}).items():
        weights[k] += change
    slacks = ((value(c.difference), c.sign) for c in problem.conditions)
    feasible = min(weights, default=0) >= 0 and all(s * sign >= 0 if sign else s == 0 for s, sign in slacks)
    return value(problem.objective) if feasible else None


def _is_inside(support: Problem, x: list[float]) -> bool:
    if support.constants or support.value(x) is None:
        return False
    point = support.settled(x)
    matrices: list[list[list[Number]]] = [[[e(point) for e in row] for row in m] for m in support.matrices]
    holds = all(g(point) >= 0 for g in support.inequalities) and not any(h(point) for h in support.equalities)
    return holds and all(as_squares(matrix) is not None for matrix in matrices)
