"""Proving that a problem in measures is unbounded: feasible atoms, and atoms that may be added without end."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from moments.algebra.rational import ZERO, Number
from moments.measures.atoms import Atoms
from moments.measures.measure import Condition, Integral, MeasureProblem
from moments.primal.feasibility import Feasibility
from moments.proof.exact_algebra import solve_exactly


def recession(problem: MeasureProblem) -> MeasureProblem:
    """The directions in which feasible measures stay feasible, with a total mass of 1."""
    conditions = [Condition(replace(c.difference, constant=0), c.sign) for c in problem.conditions]
    total = sum((measure.mass for measure in problem.measures), Integral({}))
    return MeasureProblem(replace(problem.objective, constant=0), [*conditions, total == 1])


def exact_value(problem: MeasureProblem, atoms: Sequence[Atoms]) -> Number | None:
    """The objective, if these points lie exactly in the supports and weights next to theirs are exactly feasible."""
    placed = [(m, x) for m, (points, _) in zip(problem.measures, atoms, strict=True) for x in points]
    for measure, x in placed:
        if (
            (point := Feasibility(measure.domain).tested(x)) is None
            or not point.strict
            or (point.x != x).any()
        ):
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
