"""Rotation averaging: the rotations of many views from those between pairs of them."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import InputError
from geometry.core.graphs import agreeing, as_pairs, check_connected, check_rotations
from geometry.graphs.problem import Graph, Problem
from geometry.graphs.robust import angles, robust_rotations
from geometry.graphs.staircase import GraphOptimum, minimise
from geometry.graphs.tolerances import LARGEST_NUMBER
from moments.support.arrays import Bools, Floats, as_floats

# How often the pairs are chosen again at the optimum of the last choice.
_RESELECTIONS = 5


@dataclass(frozen=True, repr=False, eq=False)
class AveragedRotations(GraphOptimum):
    """The result of `average_rotations`. The cost, the bound and the proof cover the `inliers`."""

    rotations: Floats  # (V,d,d), camera from world. The first is I. NaN for a view in no pair
    inliers: Bools  # (M,)
    errors: Floats  # (M,): the angle between each pair's measured and averaged rotations, in degrees


def average_rotations(
    pairs: ArrayLike,
    rotations: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    threshold: float | None = None,
) -> AveragedRotations:
    """The rotations that minimise Σ wᵢⱼ‖Rⱼ − Rᵢⱼ Rᵢ‖², with a proof that none do better.

    Args:
        pairs: (M, 2) indices of views, from 0. A pair may repeat, in either order.
        rotations: (M, 3, 3), or (M, 2, 2) in the plane. The row of the pair (i, j) measures Rⱼ Rᵢᵀ, where
            each R takes the world to a camera. That is the `R` of `estimate_relative_pose`.
        weights: (M,), such as the pairs' numbers of matches; 1 by default. A pair of weight 0 is left out.
        threshold: In degrees. Pairs with a larger error are rejected, and the proof covers those kept.

    Returns:
        `.rotations`, with `.cost`, `.bound` and `.certified`, and each pair's `.errors` and `.inliers`.

    Raises:
        DegenerateError: The graph is disconnected. The message lists its components.

    Example:
        >>> quarter = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]
        >>> average_rotations([(0, 1), (1, 2), (2, 3), (3, 0)], [quarter] * 4).certified
        True
    """
    ends = as_pairs(pairs)
    measured, weight = _as_measured(rotations, len(ends)), _as_weights(weights, len(ends))
    limit = None if threshold is None else _as_radians(threshold)
    inliers = weight > 0
    views, renumbered = np.unique(ends[inliers], return_inverse=True)
    check_connected(ends[inliers, 0], ends[inliers, 1], views)
    tail, head = renumbered.reshape(-1, 2).T
    problem = _problem(tail, head, measured[inliers], weight[inliers])
    if limit is None:
        found, optimum = minimise(problem)
    else:
        found, optimum, inliers[weight > 0] = _without_outliers(problem, limit)
    averaged = np.full((ends.max() + 1, problem.d, problem.d), np.nan)
    averaged[views] = found @ found[0].T
    averaged[views[0]] = np.eye(problem.d)
    errors = np.degrees(angles(_problem(ends[:, 0], ends[:, 1], measured, weight), averaged))
    return AveragedRotations(**vars(optimum), rotations=averaged, inliers=inliers, errors=errors)


def _problem(tail: np.ndarray, head: np.ndarray, measured: Floats, weights: Floats) -> Problem:
    return Problem(Graph.of(tail, head, weights), measured, np.outer(weights, np.ones(measured.shape[1])))


def _without_outliers(problem: Problem, threshold: float) -> tuple[Floats, GraphOptimum, Bools]:
    graph, found = problem.graph, robust_rotations(problem, threshold)
    chosen = agreeing(graph.tail, graph.head, angles(problem, found), threshold)
    for _ in range(_RESELECTIONS):
        kept = chosen
        part = _problem(graph.tail[kept], graph.head[kept], problem.A[kept], problem.weights[kept, 0])
        found, optimum = minimise(part, found)
        chosen = agreeing(graph.tail, graph.head, angles(problem, found), threshold)
        if np.array_equal(chosen, kept):
            break
    return found, optimum, kept


def _as_measured(rotations: ArrayLike, count: int) -> Floats:
    measured = as_floats(rotations, "rotations")
    if measured.shape not in ((count, 3, 3), (count, 2, 2)):
        raise InputError(
            f"rotations must have shape ({count}, 3, 3) or ({count}, 2, 2), a matrix for each pair, "
            f"not {measured.shape}"
        )
    check_rotations(measured, "rotations")
    return np.ascontiguousarray(measured)


def _as_weights(weights: ArrayLike | None, count: int) -> Floats:
    weight = np.ones(count) if weights is None else as_floats(weights, "weights")
    if weight.shape != (count,):
        raise InputError(f"weights must have shape ({count},), one for each pair, not {weight.shape}")
    wrong = (weight != 0) & ((weight < 1 / LARGEST_NUMBER) | (weight > LARGEST_NUMBER))
    if wrong.any():
        raise InputError(
            f"weights holds {weight[wrong][0]:g} in row {wrong.argmax()}: "
            f"give 0, or a number from {1 / LARGEST_NUMBER:g} to {LARGEST_NUMBER:g}"
        )
    if not weight.any():
        raise InputError("every weight is 0, which leaves no pair: give some a positive weight")
    return weight


def _as_radians(threshold: object) -> float:
    if isinstance(threshold, bool) or not isinstance(threshold, Real) or not 1e-9 <= float(threshold) <= 180:
        raise InputError(f"threshold must be an angle from 1e-9 to 180 degrees, or None, not {threshold!r}")
    return float(np.radians(float(threshold)))
