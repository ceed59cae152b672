"""Equalities that hold at every minimizer, with no multiplier and no constraint qualification.

By Fritz John's theorem the gradients of the objective, of the equalities and of the active inequalities are
linearly dependent at a minimizer. So for every set J of inequalities, each full minor of the gradients of the
objective, the equalities and J, times the product of the inequalities outside J, is zero there: either one of
those others is active, or J holds all that are. They may be imposed only where a minimizer exists.
"""

import itertools
import math

from moments.algebra.rational import RationalPolynomial, determinant
from moments.model.problem import Problem

_MOST_CONDITIONS = 40
_MOST_ROWS = 4


def has_few_conditions(problem: Problem) -> bool:
    rows, inequalities = 1 + len(problem.equalities), len(problem.inequalities)
    if problem.matrices or problem.ratios or problem.integers or problem.definitions or problem.origin:
        return False
    if min(rows + inequalities, problem.count) > _MOST_ROWS:
        return False
    sizes = range(min(inequalities, _MOST_ROWS) + 1)
    count = sum(math.comb(inequalities, size) * math.comb(problem.count, rows + size) for size in sizes)
    return 0 < count <= _MOST_CONDITIONS and problem.objective.degree > 0


def optimality_minors(problem: Problem) -> list[tuple[RationalPolynomial, tuple[int, ...], tuple[int, ...]]]:
    """Each condition, with its set J and the columns of its minor."""
    if not has_few_conditions(problem):
        raise ValueError("the problem has too many optimality conditions")
    conditions = []
    inequalities = range(len(problem.inequalities))
    for size in range(min(len(inequalities), problem.count - len(problem.equalities) - 1) + 1):
        for active in itertools.combinations(inequalities, size):
            functions = [problem.objective, *problem.equalities, *(problem.inequalities[j] for j in active)]
            others = RationalPolynomial.product(
                problem.inequalities[j] for j in inequalities if j not in active
            )
            for columns in itertools.combinations(range(problem.count), len(functions)):
                minor = determinant([[f.derivative(i) for i in columns] for f in functions])
                conditions.append((others * minor, active, columns))
    return [condition for condition in conditions if condition[0]]
