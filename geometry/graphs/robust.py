"""Telling the wrong relative rotations from the right ones. This only chooses: it proves nothing.

A pair that closes no triangle is trusted less at first. Reweighted least squares then follows the
Geman-McClure loss while its scale shrinks to the threshold (graduated non-convexity). A view that is then caught by
a wrong pair is freed by a vote of its neighbours.
"""

from dataclasses import replace

import numpy as np

from geometry.core.graphs import triangles
from geometry.core.rotations import nearest_rotation
from geometry.graphs.factor import Factor
from geometry.graphs.local import LocalSolver
from geometry.graphs.problem import Problem
from moments.support.arrays import Floats

# The share of its weight that a pair starts with if it closes no triangle.
_LEAST_TRUST = 1e-4
# How many of its pairs may propose a rotation for a view.
_PROPOSALS = 16
_CLEAR_MAJORITY = 1.5
_SHRINK = 1.4
_ROUNDS_AT_THE_END = 8
# Keeps the weighted graph connected in floating point.
_LEAST_WEIGHT = 1e-10


def angles(problem: Problem, rotations: Floats) -> Floats:
    """Each pair's error in radians."""
    return _angle(np.linalg.norm(problem.residuals(rotations), axis=(1, 2)))


def robust_rotations(problem: Problem, threshold: float) -> Floats:
    """Rotations that fit most of the weight to within about `threshold` radians."""
    weights = problem.weights[:, 0]
    trusted = weights * np.maximum(_closed_share(problem, threshold) ** 2, _LEAST_TRUST)
    rotations = LocalSolver(replace(problem, weights=np.outer(trusted, np.ones(problem.d)))).chordal_start()
    scale = angles(problem, rotations).max()
    while scale > threshold:
        rotations = _reweighted_step(problem, rotations, trusted, scale)
        scale /= _SHRINK
    for _ in range(_ROUNDS_AT_THE_END):
        rotations = _reweighted_step(problem, _voted(problem, rotations, threshold), weights, threshold)
    return rotations


def _angle(chord: Floats) -> Floats:
    return 2 * np.arcsin(np.minimum(chord / np.sqrt(8), 1))


def _voted(problem: Problem, rotations: Floats, threshold: float) -> Floats:
    """Each view takes the rotation that one of its pairs proposes, if clearly more weight agrees with that."""
    graph, weights = problem.graph, np.tile(problem.weights[:, 0], 2)
    view = np.append(graph.head, graph.tail)
    proposed = np.concatenate(
        [problem.A @ rotations[graph.tail], problem.A.swapaxes(1, 2) @ rotations[graph.head]]
    )

    def support(candidates: Floats) -> np.ndarray:
        errors = _angle(np.linalg.norm(proposed - candidates[view], axis=(1, 2)))
        return np.bincount(view, weights * (errors <= np.sqrt(2) * threshold))

    best, most = rotations.copy(), _CLEAR_MAJORITY * support(rotations)
    if (most >= np.bincount(view, weights)).all():
        return best
    order, starts = np.lexsort((-weights, view)), np.cumsum(graph.degrees) - graph.degrees
    for rank in range(min(_PROPOSALS, graph.degrees.max())):
        candidates = proposed[order[starts + rank % graph.degrees]]
        better = (votes := support(candidates)) > most
        best[better], most[better] = candidates[better], votes[better]
    return best


def _reweighted_step(problem: Problem, rotations: Floats, weights: Floats, scale: float) -> Floats:
    """In the world's frame the Gauss-Newton matrix is nearly the graph's Laplacian, for each axis."""
    graph = problem.graph
    weights = weights * np.maximum((1 + (angles(problem, rotations) / scale) ** 2) ** -2, _LEAST_WEIGHT)
    misfits = rotations[graph.head].swapaxes(1, 2) @ problem.A @ rotations[graph.tail]
    pulls = weights[:, None, None] * (misfits - misfits.swapaxes(1, 2)) / 2
    torques = graph.sum_at_nodes(-pulls, pulls)
    torques[graph.anchor] = 0
    turns = Factor.of_semidefinite(graph.laplacian(weights), graph.dense).solve(torques)
    return nearest_rotation(rotations + rotations @ turns)


def _closed_share(problem: Problem, threshold: float) -> Floats:
    """For each pair, the share of the triangles through it that close, among some; 0 if it is in none."""
    turns, (tried, closed) = (
        np.concatenate([problem.A, problem.A.swapaxes(1, 2)]),
        np.zeros((2, len(problem.A))),
    )
    for pairs, to_third, to_head in triangles(problem.graph.tail, problem.graph.head):
        misfits = turns[to_head] @ turns[to_third] - problem.A[pairs]
        tried[pairs] += 1
        closed[pairs] += _angle(np.linalg.norm(misfits, axis=(1, 2))) <= np.sqrt(3) * threshold
    return closed / np.maximum(tried, 1)
