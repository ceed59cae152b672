"""The three ways to estimate F, on pairs in normalised coordinates.

`auto` runs Newton's method from the eight-point estimate and tries the closed-form proof, for all pairs at
once. The few that remain go to the subdivision of the epipole's plane, and any that reach its limits to the
relaxation. Both can find a better point as well as a bound.
"""

import numpy as np

from geometry.epipolar.closed_form import descend_and_prove
from geometry.epipolar.degeneracy import nearly_planar, solve_degenerate
from geometry.epipolar.design import AlgebraicCost, factor_designs
from geometry.epipolar.pairs import NormalisedPairs
from geometry.epipolar.results import Answer, Degeneracy, ProofMethod
from geometry.epipolar.subdivision import prove_by_subdivision
from geometry.epipolar.tolerances import ABSOLUTE_GAP, charged, closes
from moments.support.arrays import Floats

METHODS = ("auto", "moments", "eight_point")


def solve_pairs(pairs: NormalisedPairs, method: str) -> tuple[list[Answer], list[float]]:
    """Each pair's answer, and the cost of its eight-point estimate."""
    costs = factor_designs(pairs.q1, pairs.q2, pairs.offsets)
    found = descend_and_prove(costs, costs.axes[:, 8], descend=method == "auto")
    flat = nearly_planar(costs.eigenvalues).tolist()
    figures = zip(found.costs.tolist(), found.bounds.tolist(), costs.traces, strict=True)
    answers = []
    for pair, (value, bound, trace) in enumerate(figures):
        point, bound = found.points[pair : pair + 1], charged(bound, trace)
        if costs.eigenvalues[pair, 7] <= ABSOLUTE_GAP * trace:
            answer = solve_degenerate(costs.of_pair(pair), pairs.count_distinct(pair))
        elif method == "eight_point":
            answer = _with_eigenvalue_bound(costs.of_pair(pair), point, value)
        elif method == "moments":
            answer = _by_relaxation(costs.of_pair(pair), Answer(point, value, 0.0, ProofMethod.NONE, False))
        elif found.bounds[pair] > -np.inf and closes(value, bound, trace):
            answer = Answer(point, value, bound, ProofMethod.CLOSED_FORM, True)
        else:
            answer = _try_harder(costs.of_pair(pair), point)
        if flat[pair] and answer.degeneracy is None:
            answer = answer._replace(degeneracy=Degeneracy.NEARLY_PLANAR)
        answers.append(answer)
    return answers, found.start_costs.tolist()


def _with_eigenvalue_bound(cost: AlgebraicCost, point: Floats, value: float) -> Answer:
    bound = cost.eigenvalue_bound
    if not closes(value, bound, cost.trace):
        return Answer(point, value, bound, ProofMethod.NONE, False)
    return Answer(point, value, bound, ProofMethod.EIGENVALUE, cost.isolates(value))


def _try_harder(cost: AlgebraicCost, point: Floats) -> Answer:
    answer = prove_by_subdivision(cost, point)
    return _by_relaxation(cost, answer) if answer.proof is ProofMethod.NONE else answer


def _by_relaxation(cost: AlgebraicCost, known: Answer) -> Answer:
    from geometry.epipolar.relaxed import relax_fundamental

    return relax_fundamental(cost, known)
