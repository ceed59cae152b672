"""What the problems on a graph of views or poses share: checks, components and triangles."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from geometry.core.errors import DegenerateError, InputError
from geometry.core.tracks import as_indices
from moments.support.arrays import Bools, Floats, Ints, as_floats

# Largest entry of RᵀR − I. It lets through rotations that were printed with five digits.
_ROTATION_TOLERANCE = 1e-3
_NAMED = 8
# How many are tried for each edge.
_THIRD_NODES = 40


def as_pairs(pairs: ArrayLike) -> Ints:
    """(M, 2) indices of two different nodes."""
    ends = as_floats(pairs, "pairs")
    if ends.ndim != 2 or ends.shape[1] != 2 or not len(ends):
        raise InputError(f"pairs must have shape (M, 2) with M ≥ 1, not {ends.shape}")
    tail, head = as_indices(ends[:, 0], "pairs"), as_indices(ends[:, 1], "pairs")
    if (tail == head).any():
        raise InputError(f"pairs joins a view to itself in row {(tail == head).argmax()}: remove it")
    return np.column_stack([tail, head])


def check_rotations(matrices: Floats, name: str) -> None:
    """Matrices with a NaN are passed over."""
    with np.errstate(all="ignore"):
        error = np.abs(matrices @ matrices.swapaxes(1, 2) - np.eye(matrices.shape[1])).max(axis=(1, 2))
        right = (error <= _ROTATION_TOLERANCE) & (np.linalg.det(matrices) > 0)
    if (wrong := ~right & ~np.isnan(matrices).any(axis=(1, 2))).any():
        raise InputError(
            f"{name}[{wrong.argmax()}] does not hold a rotation: it must be orthogonal, with determinant +1"
        )


def components(tail: Ints, head: Ints, nodes: int) -> Ints:
    """The label of each node's connected component."""
    graph = sparse.coo_array((np.ones(len(tail)), (tail, head)), shape=(nodes, nodes))
    return connected_components(graph, directed=False)[1]


def check_connected(
    tail: Ints, head: Ints, members: Ints, kind: str = "view", ids: np.ndarray | None = None, when: str = ""
) -> None:
    """Name the components, if the edges do not join all the `members`. `ids` are the nodes' names."""
    nodes = max(each.max(initial=0) for each in (tail, head, members)) + 1
    labels = components(tail, head, nodes)[members]
    parts = np.unique(labels)
    if len(parts) > 1:
        names = members if ids is None else ids[members]
        groups = [names[labels == part].tolist() for part in parts[:_NAMED]]
        listed = "; ".join(", ".join(map(str, g[:_NAMED])) + ", …" * (len(g) > _NAMED) for g in groups)
        raise DegenerateError(
            f"the {kind} graph is disconnected{when}: its {len(parts)} components ({kind}s {listed}) "
            "share nothing, so their relative position is undetermined. Solve each on its own"
        )


def agreeing(tail: Ints, head: Ints, errors: Floats, threshold: float) -> Bools:
    """The pairs within the threshold, and the best of the others where the graph would fall apart."""
    order = np.argsort(errors, kind="stable")
    low, high = np.minimum(tail, head)[order], np.maximum(tail, head)[order]
    nodes = high.max() + 1
    places = np.unique(low * nodes + high, return_index=True)[1]
    ranks = sparse.csr_matrix((places + 1.0, (low[places], high[places])), (nodes, nodes))
    kept = errors <= threshold
    kept[order[minimum_spanning_tree(ranks).data.astype(np.int64) - 1]] = True
    return kept


def triangles(tail: Ints, head: Ints) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Some triangles through each edge, in rounds: the edges, those from their tails to third nodes, and on.

    In the last two, M + k stands for edge k backwards.
    """
    nodes = max(tail.max(), head.max()) + 1
    keys, edges = np.unique(np.append(tail * nodes + head, head * nodes + tail), return_index=True)
    starts = np.searchsorted(keys, nodes * np.arange(nodes + 1))
    neighbours = np.diff(starts)[tail]
    for attempt in range(min(_THIRD_NODES, neighbours.max())):
        these = np.flatnonzero(attempt < neighbours)
        to_third = starts[tail[these]] + attempt * np.maximum(neighbours[these], _THIRD_NODES) // _THIRD_NODES
        wanted = keys[to_third] % nodes * nodes + head[these]
        to_head = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        exists = keys[to_head] == wanted
        yield these[exists], edges[to_third[exists]], edges[to_head[exists]]
