"""Models often minimise a variable that one constraint defines. Its definition is the real objective."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from fractions import Fraction

from moments.algebra.rational import Number, RationalPolynomial, exactly
from moments.model.problem import Problem
from moments.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Link:
    """A constraint that is linear in a variable that no other has, and its weight in the objective."""

    variable: int
    constraint: RationalPolynomial
    weight: Number


@dataclass(frozen=True, eq=False)
class Substitution:
    """The given objective is `problem.objective` + Σ weight·constraint over the links, and each such term is ≥ 0.

    The linked variables keep their numbers, and occur nowhere in `problem`.
    """

    problem: Problem
    links: tuple[Link, ...]

    def restored(self, x: Floats) -> Floats:
        """The point with each linked variable at the value that makes its constraint active."""
        x = x.copy()
        for link in reversed(self.links):
            x[link.variable] = 0.0
            x[link.variable] = -link.constraint(x.tolist()) / link.constraint[(link.variable,)]
        return x


def substitute_objective(problem: Problem) -> Substitution:
    constraints = [*problem.inequalities, *problem.equalities]
    users = defaultdict(set)
    for k, constraint in enumerate(constraints):
        for i in constraint.variables:
            users[i].add(k)
    barred = {i for p in problem.polynomials for term in p.terms if len(term) > 1 for i in term}
    barred |= {i for matrix in problem.matrices for row in matrix for p in row for i in p.variables}
    barred |= problem.integers
    objective, squares, count = problem.objective, problem.squares, len(problem.inequalities)
    links: dict[int, Link] = {}
    waiting = list(objective.variables)
    while waiting:
        i = waiting.pop()
        if i in barred or len(users[i]) != 1 or not objective[(i,)]:
            continue
        (k,) = users[i]
        constraint = constraints[k]
        weight = exactly(Fraction(objective[(i,)]) / constraint[(i,)])
        if k < count and weight < 0:
            continue
        links[k] = Link(i, constraint, weight)
        objective -= constraint * weight
        squares += tuple((-weight * w, p) for w, p in problem.constraint_squares.get(constraint, ()))
        for other in constraint.variables:
            users[other].remove(k)
        waiting += constraint.variables
    reduced = Problem(
        problem.names,
        objective,
        inequalities=tuple(g for k, g in enumerate(problem.inequalities) if k not in links),
        equalities=tuple(h for k, h in enumerate(problem.equalities, count) if k not in links),
        matrices=problem.matrices,
        squares=squares,
        integers=problem.integers,
        constraint_squares=problem.constraint_squares,
    )
    return Substitution(reduced, tuple(links.values()))
