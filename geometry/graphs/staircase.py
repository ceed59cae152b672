"""The global minimum: descend, try the proof, and where it fails raise the rank and descend again.

This is the Riemannian staircase (Boumal; Rosen, Carlone, Bandeira and Leonard). Where the proof fails, M − Λ
has a direction of negative curvature, and a new column along it lowers the relaxed cost. The stairs end at
the optimum of the semidefinite relaxation. Each one gives a bound, and rounds to rotations.
"""

from dataclasses import dataclass

import numpy as np

from geometry.core.rotations import nearest_rotation
from geometry.graphs.local import LocalSolver
from geometry.graphs.problem import Problem
from geometry.graphs.proof import Convexity, dual_bound, prove_convex
from geometry.graphs.tolerances import EXTRA_RANKS, SHIFT_RATIO, USUAL_LOWERING
from moments.support.arrays import EPSILON, Floats
from moments.support.results import Result
from moments.support.threads import one_blas_thread

_INVERSE_ITERATIONS = 30


@dataclass(frozen=True, repr=False, eq=False)
class GraphOptimum(Result):
    cost: float
    bound: float  # nothing costs less
    gap: float
    certified: bool  # the bound meets the cost
    rank: int  # of the last relaxation: the dimension, unless the first proof failed
    iterations: int  # Newton steps


@one_blas_thread()
def minimise(problem: Problem, rotations: Floats | None = None) -> tuple[Floats, GraphOptimum]:
    """The best point found, from these rotations or from the chordal start, and what is proved of it."""
    solver = LocalSolver(problem)
    best = X = solver.descend(
        solver.chordal_start() if rotations is None else solver.from_rotations(rotations)
    )
    cost, bound = problem.cost(best), 0.0
    while cost - bound > problem.allowed_gap(cost):
        relaxed = problem.cost(X)
        proved, convexity = _best_bound(problem, X, relaxed)
        bound = max(bound, proved)
        if X is not best:
            rounded = solver.descend(solver.from_rotations(_rounded(X[:, : problem.d])))
            best = min(best, rounded, key=problem.cost)
            cost = problem.cost(best)
        solved = min(cost, relaxed) - bound <= problem.allowed_gap(relaxed)
        if solved or convexity is None or X.shape[2] == problem.d + EXTRA_RANKS:
            break
        if (lower := _with_another_column(solver, X, relaxed, convexity)) is None:
            break
        X = solver.descend(lower)
    bound = min(bound, cost)
    certified = cost - bound <= problem.allowed_gap(cost)
    return best, GraphOptimum(cost, bound, cost - bound, certified, X.shape[2], solver.steps)


def _best_bound(problem: Problem, X: Floats, cost: float) -> tuple[float, Convexity | None]:
    """The best bound from the multipliers Λ − ηI of X, and the proof for the least shift η that has one."""
    d, gap = problem.d, problem.allowed_gap(cost)
    multipliers = problem.multipliers(X, problem.forces(problem.residuals(X)))
    bound, least = 0.0, None

    def succeeds(shift: float, lowering: float = 0.0) -> bool:
        nonlocal bound, least
        convexity = prove_convex(problem, multipliers - shift * np.eye(d), lowering)
        if convexity is not None:
            bound, least = max(bound, dual_bound(problem, convexity, X[..., :d])), convexity
        return convexity is not None

    # A shift η costs the bound about η·d·nodes or less. Past the largest Λᵢ, a shift cannot fail.
    low = max(gap / (2 * d * problem.graph.nodes), EPSILON * gap)
    high = max(2 * float(np.linalg.norm(multipliers, axis=(1, 2)).max()), low)
    for lowering in (USUAL_LOWERING, 0.0) if X.shape[2] == d else ():
        if succeeds(0.0, lowering) and cost - bound <= gap:
            return bound, least
    if succeeds(low):
        return bound, least
    while high > SHIFT_RATIO * low and cost - bound > gap:
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (low, middle) if succeeds(middle) else (middle, high)
    if least is None:
        succeeds(high)
    return bound, least


def _with_another_column(solver: LocalSolver, X: Floats, cost: float, convexity: Convexity) -> Floats | None:
    """A point of the next rank that costs less, along the least eigenvector of M − Λ."""
    problem = solver.problem
    column = np.random.default_rng(0).normal(size=(*X.shape[:2], 1))
    for _ in range(_INVERSE_ITERATIONS):
        column[:, problem.d :] = column[problem.graph.anchor] = 0
        column = convexity.factor.solve(column)
        column /= np.abs(column[:, : problem.d]).max()
    lifted = np.concatenate([X, np.zeros_like(column)], axis=2)
    moved = solver.lower_along(lifted, np.concatenate([np.zeros_like(X), column], axis=2), cost)
    return None if moved is None else moved[0]


def _rounded(Y: Floats) -> Floats:
    """The rotations nearest to the blocks' projections on their d main axes."""
    rows = Y.reshape(-1, Y.shape[2])
    flat = Y @ np.linalg.eigh(rows.T @ rows)[1][:, -Y.shape[1] :]
    if np.median(np.linalg.det(flat)) < 0:
        flat[..., 0] *= -1
    return nearest_rotation(flat)
