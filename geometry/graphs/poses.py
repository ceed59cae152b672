"""Pose-graph optimisation, with the cost of SE-Sync (Rosen, Carlone, Bandeira and Leonard, 2019)."""

from dataclasses import dataclass, field, replace

import numpy as np

from geometry.core.errors import InputError
from geometry.core.graphs import check_connected
from geometry.core.pose_graph import PoseGraph
from geometry.core.rotations import pose_from
from geometry.graphs.problem import Graph, Problem
from geometry.graphs.staircase import GraphOptimum, minimise
from geometry.graphs.tolerances import LARGEST_NUMBER
from moments.support.arrays import Floats


@dataclass(frozen=True, repr=False, eq=False)
class PoseGraphSolution(GraphOptimum):
    """The result of `solve_pose_graph`."""

    initial_cost: float  # at the graph's own poses; NaN if some are missing
    poses: Floats  # (N,d,d+1): [R | t], body to world
    graph: PoseGraph = field(repr=False)  # with these poses, for `write_pose_graph`


def solve_pose_graph(graph: PoseGraph) -> PoseGraphSolution:
    """The poses that minimise Σ κ‖Rⱼ − Rᵢ R̃‖² + τ‖tⱼ − tᵢ − Rᵢ t̃‖², with a proof that none do better.

    κ and τ are the graph's `weights`. No start is needed. The graph's own poses only place the answer:
    the fixed pose, or else the first, stays where it was.

    Args:
        graph: A `PoseGraph` in 2D or 3D, such as `read_pose_graph` returns.

    Returns:
        `.poses` and the solved `.graph`, with `.cost`, `.bound` and `.certified`.

    Raises:
        DegenerateError: The graph is disconnected. The message lists its components.

    Example:
        >>> from geometry import simulate
        >>> graph, truth = simulate.pose_graph(200)
        >>> solve_pose_graph(graph).certified
        True
    """
    if not isinstance(graph, PoseGraph):
        raise InputError(f"graph must be a PoseGraph, as read_pose_graph returns, not {type(graph).__name__}")
    if len(graph.fixed) > 1:
        raise InputError(
            f"the graph holds {len(graph.fixed)} poses fixed, and only one can be: remove the other FIX "
            "records, or tie those poses together by edges"
        )
    tail, head = graph.pairs.T
    check_connected(tail, head, np.arange(len(graph.poses)), "pose", graph.ids)
    problem = _problem(graph)
    X, optimum = minimise(problem)
    poses = _placed(X.swapaxes(1, 2), graph)
    # Moving the poses to a distant fixed pose rounds them, and the verdict must be about those returned.
    cost = max(optimum.cost, problem.cost(np.ascontiguousarray(poses.swapaxes(1, 2))))
    gap = cost - optimum.bound
    optimum = replace(optimum, cost=cost, gap=gap, certified=gap <= problem.allowed_gap(cost))
    initial_cost = problem.cost(np.ascontiguousarray(graph.poses.swapaxes(1, 2)))
    return PoseGraphSolution(
        **vars(optimum), initial_cost=initial_cost, poses=poses, graph=replace(graph, poses=poses)
    )


def _problem(graph: PoseGraph) -> Problem:
    """A node's block is its [R | t]ᵀ."""
    weights, lengths = graph.weights, np.abs(graph.measurements).max(axis=(1, 2))
    extreme = ~(np.maximum(np.maximum(weights, 1 / weights).max(axis=1), lengths) <= LARGEST_NUMBER)
    if extreme.any():
        i, j = graph.ids[graph.pairs[extreme.argmax()]]
        raise InputError(
            f"the edge from {i} to {j} has a weight or a length beyond {LARGEST_NUMBER:g} or its inverse: "
            "change the units"
        )
    tail, head = np.ascontiguousarray(graph.pairs.T)
    A = np.ascontiguousarray(graph.measurements.swapaxes(1, 2))
    return Problem(Graph.of(tail, head, weights[:, 1]), A, np.repeat(weights, [graph.dimension, 1], axis=1))


def _placed(poses: Floats, graph: PoseGraph) -> Floats:
    d, held = graph.dimension, graph.fixed[0] if len(graph.fixed) else 0
    wanted = np.eye(d, d + 1) if np.isnan(graph.poses[held]).any() else graph.poses[held]
    # A rotation given to five digits would stretch the whole map.
    left, _, right = np.linalg.svd(wanted[:, :d])
    turn = left @ right @ poses[held, :, :d].T
    return pose_from(turn @ poses[..., :d], (poses[..., d] - poses[held, :, d]) @ turn.T + wanted[:, d])
