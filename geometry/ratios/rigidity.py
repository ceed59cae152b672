"""Whether the directions of a network's edges fix its nodes, but for a common shift and scale.

That is a property of the graph, so it is tested on a random placement p. The motions that turn no edge are
the null space of N = Σ Eᵢᵀ(I − dᵢdᵢᵀ)Eᵢ, for p's unit directions dᵢ. Inverse iteration finds a random one.
In a rigid network it stretches every edge by the same factor.
"""

import numpy as np

from geometry.ratios.laplacian import Laplacian
from geometry.ratios.network import Network
from geometry.ratios.problem import unit
from moments.support.arrays import Floats
from moments.support.threads import one_blas_thread

# Each edge's stiffness along itself, which makes N definite. A chain of n views bends with about 1/n².
_STIFFNESS = 1e-12
_INVERSE_ITERATIONS = 2
# The share of a motion that is left once the common stretch is taken out, below which it is rounding.
_SAME_STRETCH = 1e-5
_LOOSENING_ITERATIONS = 8


@one_blas_thread()
def is_rigid(network: Network) -> bool:
    """For a connected network. Special positions may still leave it loose: see `least_turn`."""
    placement, motion = np.random.default_rng(0).normal(size=(2, network.nodes, 3))
    edges = network.incidence @ placement
    along = unit(edges)
    system = Laplacian(network, np.eye(3) - (1 - _STIFFNESS**0.5) * along[:, :, None] * along[:, None])
    for _ in range(_INVERSE_ITERATIONS):
        motion = system.solve(motion - motion.mean(axis=0))
    changes = network.incidence @ motion
    rest = changes - np.vdot(changes, edges) / np.vdot(edges, edges) * edges
    return bool(np.linalg.norm(rest) <= _SAME_STRETCH * np.linalg.norm(changes))


@one_blas_thread()
def least_turn(network: Network, x: Floats) -> float:
    """How far, in radians, the edges of the placement x must turn when neighbouring edges change their ratio by 1.

    It is about the angle of the thinnest triangles that hold the nodes, and so 0 for collinear ones.
    """
    if network.nodes == 2:
        return np.inf
    edges, meets = network.incidence @ x, abs(network.incidence)
    along, lengths = unit(edges), np.linalg.norm(edges, axis=1)
    across = (np.eye(3) - (1 - _STIFFNESS**0.5) * along[:, :, None] * along[:, None]) / lengths[:, None, None]
    system, degrees = Laplacian(network, across), meets.sum(axis=0)

    def contrasts(stretches: Floats) -> Floats:
        """Each edge's stretch, less the mean of those at its two ends."""
        return stretches - meets @ (meets.T @ stretches / degrees) / 2

    stretches = np.random.default_rng(0).normal(size=len(edges))
    for _ in range(_LOOSENING_ITERATIONS):
        pulls = contrasts(stretches)
        forces = network.incidence.T @ ((pulls / np.linalg.norm(pulls) / lengths)[:, None] * along)
        changes = network.incidence @ system.solve(forces) / lengths[:, None]
        stretches = np.einsum("mi,mi->m", changes, along)
        turns = changes - stretches[:, None] * along
        stretches -= stretches.mean()
    return float(np.linalg.norm(turns) / np.sqrt(stretches @ contrasts(stretches)))
