"""A lower bound on the L∞ cost of a network, from forces on its edges that balance at every node.

Give edge i the force fᵢ = Aᵢᵀyᵢ − νᵢcᵢ. For a placement with differences Δᵢ, depths dᵢ > 0 and errors of at
most ℓ,

    Σ fᵢ·Δᵢ ≤ Σ (ℓ‖yᵢ‖ − νᵢ) dᵢ.

If the forces balance, the left side is 0, and so ℓ ≥ min νᵢ/‖yᵢ‖. What rounding leaves unbalanced, b in all,
can be carried to one node along the edges, so the left side is at least −b·Σ|Δᵢ|, and |Δᵢ| is a known
multiple of dᵢ.

Most of a network can move freely at the optimum, and there no force has a margin to pay for b. So the proof
is made on a part of it. Dropping edges only lowers the cost.
"""

import numpy as np

from geometry.core.graphs import components
from geometry.ratios.laplacian import Laplacian
from geometry.ratios.network import Network
from geometry.ratios.problem import Norm
from geometry.ratios.sequences import residuals, solve_program, support_of
from geometry.ratios.tolerances import BALANCINGS, FACE_REDUCTIONS, PROOF_DEPTH, ROUNDING, SUPPORT_CUTS
from moments.support.arrays import EPSILON, Bools, Floats, Ints


def prove_network(
    network: Network, start: Floats, largest_part: int, x: Floats, z: Floats, level: float
) -> tuple[float, Bools]:
    """A checked bound near `level`, or just below the cost at x if that is lower; and the support set.

    The multipliers z at x only suggest the parts to try. Where x has sent points towards infinity its depths
    make poor units, and those of `start` are tried too.
    """
    cost = residuals(network, x)[2]
    target, bound = min(level, cost - 2 * PROOF_DEPTH * float(Norm.LINF.allowed_gap(cost))), 0.0
    for edges in _parts(network, z[:, 0], largest_part):
        for about in (x, start):
            found = _prove_part(network, edges, about, target)
            if found is None:
                break
            bound = max(bound, found[0])
            if bound >= target:
                return bound, support_of(network, x, found[1])
    return bound, support_of(network, x, z)


def _prove_part(network: Network, edges: Ints, about: Floats, level: float) -> tuple[float, Floats] | None:
    """The bound of these edges and its multipliers, or None if they alone can reach the level."""
    z = np.zeros((len(network.rows), 3))
    for reductions in range(FACE_REDUCTIONS):
        part, nodes = network.part(edges)
        moved, z[edges], _ = solve_program(part, about[nodes], level)
        if residuals(part, moved)[2] < level:
            return (0.0, z) if reductions else None
        if (bound := balanced_bound(part, about[nodes], z[edges], level)) > 0:
            return bound, z
        # Edges that can run away at this level carry no force: they swell, and the rest collapses.
        swelling = part.images(moved)[:, 2] / part.images(about[nodes])[:, 2]
        rest = _core(network, edges[len(edges) * z[edges, 0] > swelling], z[:, 0])
        if len(rest) in (0, len(edges)):
            break
        z[edges], edges = 0.0, rest
    return 0.0, z


def _parts(network: Network, weights: Floats, largest: int) -> list[Ints]:
    """The edges with large multipliers, and all the edges of their cameras: the smallest set first."""
    parts = {}
    for cut in (*SUPPORT_CUTS, 0.0):
        heavy = weights >= cut * weights.max()
        involved = np.zeros(network.nodes, dtype=bool)
        involved[network.tail[heavy]] = True
        for chosen in (heavy, involved[network.tail]):
            edges = _core(network, np.flatnonzero(chosen), weights)
            if 0 < len(edges) <= largest:
                parts[edges.tobytes()] = edges
    return sorted(parts.values(), key=len)


def _core(network: Network, edges: Ints, weights: Floats) -> Ints:
    """The heaviest connected part of `edges`, without its loose ends, which can always be fitted."""
    while len(edges):
        tail, head = network.tail[edges], network.head[edges]
        degree = np.bincount(np.append(tail, head))
        held = (degree[tail] > 1) & (degree[head] > 1)
        if held.all():
            label = components(tail, head, network.nodes)[tail]
            return edges[label == label[np.bincount(label, weights[edges])[label].argmax()]]
        edges = edges[held]
    return edges


def balanced_bound(network: Network, x: Floats, z: Floats, level: float) -> float:
    """The bound that zᵢ = (ωᵢ, −yᵢ) gives a connected network, or 0. They are meant for `level`, at x."""
    r, depths, _ = residuals(network, x)
    rows = network.rows / depths[:, None, None]
    excess = -np.mean(level * z[:, 0] + np.einsum("mi,mi->m", z[:, 1:], r))
    if not excess > 0:
        return 0.0
    # The force is rowsᵀ(y, −ν). A least-squares change of (y, −ν) balances what the solver left.
    shares = -np.column_stack([z[:, 1:], level * z[:, 0] + excess])
    units = np.array([[1 / level], [1 / level], [1.0]])
    weighted = rows * units**2
    try:
        system = Laplacian(network, rows * units)
    except np.linalg.LinAlgError:
        return 0.0
    for _ in range(BALANCINGS):
        imbalance = network.incidence.T @ np.einsum("mij,mi->mj", rows, shares)
        shares -= np.einsum("mij,mj->mi", weighted, network.incidence @ system.solve(imbalance))
    return checked_bound(network, shares / depths[:, None], 2 * level)


def checked_bound(network: Network, shares: Floats, ceiling: float) -> float:
    """The bound, at most `ceiling`, that any (yᵢ, −νᵢ) give a connected network, or 0. Nothing is trusted."""
    rows, incidence = network.rows, network.incidence
    sizes = np.abs(rows)
    sizes[:, :2] += network.offsets[:, None, None] * sizes[:, 2:]
    magnitudes = abs(incidence).T @ np.einsum("mij,mi->mj", sizes, np.abs(shares))
    degree = abs(incidence).sum(axis=0)[:, None]
    imbalance = np.abs(incidence.T @ np.einsum("mij,mi->mj", rows, shares))
    unbalanced = (imbalance + (ROUNDING + EPSILON * degree) * magnitudes).sum(axis=0)
    # |Δᵢ| ≤ reachᵢ dᵢ. The factor covers the rounding of the inverse.
    reach = 1.01 * np.abs(np.linalg.inv(rows)) @ np.array([ceiling, ceiling, 1.0])
    spare = -shares[:, 2] - reach @ unbalanced
    if not (spare > 0).all():
        return 0.0
    with np.errstate(divide="ignore"):
        return min(ceiling, float((spare / np.hypot(shares[:, 0], shares[:, 1])).min()) * (1 - ROUNDING))
