"""What the problems on a graph of views or poses check first."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geometry.core.errors import DegenerateError, InputError
from geometry.core.tracks import as_indices
from moments.support.arrays import Floats, Ints, as_floats

# Largest entry of RᵀR − I. It lets through rotations that were printed with five digits.
_ROTATION_TOLERANCE = 1e-3
_NAMED = 8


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
