"""The global minimum of the Sampson cost: descend, try a short proof, and only then search and subdivide."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
from scipy.linalg.lapack import dsyev

from geometry.epipolar.degeneracy import nearly_planar, solve_degenerate
from geometry.epipolar.design import factor_designs
from geometry.epipolar.pairs import NormalisedPairs
from geometry.epipolar.results import Answer, Degeneracy, ProofMethod
from geometry.epipolar.sampson import Matches, Minimum, descend
from geometry.epipolar.sampson_proof import as_returned, bound_sampson, proof_of
from geometry.epipolar.tolerances import ABSOLUTE_GAP
from geometry.ratios.boxes.search import FEW_PASSES, Bound, most_passes
from geometry.ratios.boxes.tolerances import FAR_ORIGIN, allowed_gap
from moments.support.arrays import Floats

# A proof that fails may point to a better minimum, and is then tried again.
_ROUNDS = 3
_SUSPECTS = 16
_SUBSETS = 16
# The starts descend on this many matches, and only the best few on all.
_SAMPLE, _FINALISTS = 256, 4


def minimise_pairs(pairs: NormalisedPairs) -> tuple[list[Answer], list[float]]:
    """Each pair's fundamental matrix, and the Sampson cost of its eight-point estimate."""
    found = [_minimise(pairs, pair) for pair in range(len(pairs.T1))]
    return [answer for answer, _ in found], [start_cost for _, start_cost in found]


def in_given_pixels(answer: Answer, F: Floats, x1: Floats, x2: Floats, T1: Floats, T2: Floats) -> Answer:
    """The answer with the cost of `F`, its matrix in pixels, whose entries cancel if their origin is far."""
    if math.hypot(1, T1[0, 2], T1[1, 2]) * math.hypot(1, T2[0, 2], T2[1, 2]) < FAR_ORIGIN:
        return answer
    exact, sides = np.vectorize(Fraction, otypes=[object]), ((x1, T1[0, 0]), (x2, T2[0, 0]))
    S1, S2 = (exact([[1 / s, 0, x[0, 0]], [0, 1 / s, x[0, 1]], [0, 0, 1]]) for x, s in sides)
    near = S2.T @ exact(F) @ S1
    near = (near / np.abs(near).max()).astype(float)
    matches = Matches.of((x1 - x1[0]) * T1[0, 0], (x2 - x2[0]) * T2[0, 0], T1, T2)
    return as_returned(answer, float(matches.squared_distances(near[None]).sum()), matches.floor)


def _minimise(pairs: NormalisedPairs, pair: int) -> tuple[Answer, float]:
    rows = slice(pairs.offsets[pair], pairs.offsets[pair + 1])
    matches = Matches.of(pairs.q1[rows], pairs.q2[rows], pairs.T1[pair], pairs.T2[pair])
    design = matches.design()
    eigenvalues, axes, _ = dsyev(design @ design.T)
    starts, degeneracy = (
        axes[:, 0],
        Degeneracy.NEARLY_PLANAR if nearly_planar(eigenvalues[None, ::-1])[0] else None,
    )
    if eigenvalues[1] <= 2 * ABSOLUTE_GAP * eigenvalues.sum():
        algebraic = factor_designs(pairs.q1[rows], pairs.q2[rows], np.array([0, matches.size])).of_pair(0)
        if algebraic.nullity > 1:
            exact = solve_degenerate(algebraic, pairs.count_distinct(pair))
            starts, degeneracy = exact.solutions, exact.degeneracy
    found = descend(matches, starts)
    best, start_cost = found.best(), float(found.run.figures[0, 0])
    determined = degeneracy in (None, Degeneracy.NEARLY_PLANAR)
    if not determined and found.run.costs.max() <= matches.floor:
        solutions, cost = found.matrices.reshape(-1, 9), float(found.run.costs[0])
        return Answer(solutions, cost, 0.0, ProofMethod.EIGENVALUE, False, degeneracy), start_cost
    bound = bound_sampson(matches, best, FEW_PASSES)
    if not bound.closes(best.cost, matches.floor):
        best = _improved(matches, best, np.vstack([_scattered(matches), *bound.suspects[:_SUSPECTS]]), False)
        best, bound = prove(matches, best, thorough=determined)
    unique = bound.unique and determined
    answer = Answer(
        best.matrix.reshape(1, 9),
        best.cost,
        bound.value,
        proof_of(best.cost, bound, matches.floor),
        unique,
        degeneracy,
    )
    return answer, start_cost


def prove(
    matches: Matches, best: Minimum, *, essential: bool = False, thorough: bool = True
) -> tuple[Minimum, Bound]:
    """`best`, or a better minimum that the search came upon, and a bound."""
    passes = most_passes(matches.size) if thorough else FEW_PASSES
    value = 0.0
    for _ in range(_ROUNDS):
        bound = bound_sampson(matches, best, passes, essential=essential)
        value, before = max(value, bound.value), best
        if len(bound.suspects):
            best = _improved(matches, best, bound.suspects[:_SUSPECTS], essential)
        if best is before:
            break
    return best, bound._replace(value=min(value, best.cost))


def _improved(matches: Matches, best: Minimum, starts: Floats, essential: bool) -> Minimum:
    if matches.size > _SAMPLE:
        rough = descend(matches.sample(_SAMPLE), starts, essential=essential)
        # Equal costs are one minimum.
        _, distinct = np.unique(rough.run.costs.astype(np.float32), return_index=True)
        starts = np.vstack([rough.matrices[distinct[:_FINALISTS]].reshape(-1, 9), starts[-_FINALISTS:]])
    found = descend(matches, starts, essential=essential).best()
    return found if found.cost < best.cost - allowed_gap(best.cost, matches.floor) / 8 else best


def _scattered(matches: Matches) -> Floats:
    """Mixtures of the three matrices of least algebraic cost, and the fits of random subsets."""
    design, random = matches.sample(_SAMPLE).design().T, np.random.default_rng(0)
    subsets = [design[random.choice(len(design), 7, False)] for _ in range(_SUBSETS)]
    axes = np.linalg.eigh([rows.T @ rows for rows in (design, *subsets)])[1]
    mixtures = np.array([way for way in product((1.0, 0.0, -1.0), repeat=3) if way > (0, 0, 0)])
    return np.vstack([mixtures @ axes[0, :, :3].T, axes[1:, :, 0]])
