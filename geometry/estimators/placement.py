"""What the problems on a graph share: its checks, its gauge, and the removal of outliers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geometry.core.errors import DegenerateError
from geometry.core.graphs import check_connected
from geometry.estimators.options import Options
from geometry.ratios.linf import spread, without_outliers
from geometry.ratios.network import Network
from geometry.ratios.network_solvers import minimise_network
from geometry.ratios.rigidity import is_rigid, least_turn
from geometry.ratios.sequences import Answer
from moments.support.arrays import Bools, Floats, Ints
from moments.support.results import Result

# Directions hold the centres only if a change of spacing turns them by this many times their error,
_CLEAR_TURN = 4.0
# and by an angle in this range, in radians. Below it is rounding, and an error above it is an outlier.
_TURNS = (1e-6, 0.05)


@dataclass(frozen=True, repr=False, eq=False)
class Placement(Result):
    """The first camera is at the origin, and the median edge (an observation or a pair) has length 1."""

    cost: float  # the largest error
    bound: float  # no placement costs less
    gap: float
    certified: bool
    rigid: bool  # the data fix the shape. If not, its parts can be scaled or shifted against each other
    active: Bools  # the edges that hold the cost up
    inliers: Bools | None  # with max_error: the edges that were kept
    iterations: int  # Newton steps


def place(network: Network, options: Options, zoom: float = 1.0) -> tuple[Floats, dict[str, Any]]:
    """The nodes at the L∞ optimum, NaN where no edge determines them, and the fields of Placement.

    The network's residuals are the user's times `zoom`.
    """
    steps = 0

    def solve(kept: Bools) -> tuple[tuple[Floats, Network, Answer, Bools], Bools]:
        nonlocal steps
        part, nodes, used = _determined_part(network, kept)
        answer = minimise_network(part, options.method)
        if answer is None:
            raise DegenerateError(
                "found no placement with every depth positive: check the signs of the cameras or directions"
            )
        steps += answer.newton_steps
        x = np.full((network.nodes, 3), np.nan)
        x[nodes] = (answer.x - answer.x[0]) / np.median(np.linalg.norm(part.incidence @ answer.x, axis=1))
        active = spread(answer.active, used)
        return (x, part, answer, active), active & options.exceeded_by(answer.cost / zoom)

    (nodes, part, answer, active), kept = without_outliers(solve, len(network.rows))
    cost, bound = answer.cost / zoom, answer.bound / zoom
    return nodes, {
        "cost": cost,
        "bound": bound,
        "gap": cost - bound,
        "certified": answer.closed,
        "rigid": is_rigid(part) and not _is_collinear(part, answer),
        "active": active,
        "inliers": None if options.max_error is None else kept,
        "iterations": steps,
    }


def _determined_part(network: Network, kept: Bools) -> tuple[Network, Ints, Bools]:
    """The connected network of the kept edges, and which nodes and edges it has."""
    tail, head = network.tail, network.head
    when = "" if kept.all() else " once the outliers are dropped"
    check_connected(tail[kept], head[kept], np.unique(tail[kept]), when=when)
    viewpoints = np.bincount(
        np.unique(head[kept] * network.cameras + tail[kept]) // network.cameras, minlength=network.nodes
    )
    used = kept & ((head < network.cameras) | (viewpoints[head] > 1))
    if not used.any():
        raise DegenerateError("nothing ties two views together: give points that two or more views see")
    return *network.part(used), used


def _is_collinear(network: Network, answer: Answer) -> bool:
    """Whether some centres are in line to within the noise. Points would hold them, but directions do not."""
    if network.cameras < network.nodes:
        return False
    return not least_turn(network, answer.x) > np.clip(_CLEAR_TURN * answer.cost, *_TURNS)
