"""The cost that rotation averaging and pose graphs share.

Node i is a block Xᵢ of d orthonormal rows Yᵢ, then for a pose one more row tᵢ. The edge from i to j has a
matrix A with a row for each of the block's, and a weight for each row. Its residual is

    Xⱼ − A Yᵢ − [0; tᵢ],

and the cost is the weighted sum of the squares, tr XᵀMX. With d columns, Yᵢ is a rotation. With more, the
same cost is a relaxation. One node, the anchor, is held at [I 0; 0], which loses nothing: the cost does not
change when all nodes are turned or shifted together.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from geometry.graphs.factor import fills_in
from geometry.graphs.tolerances import FLOOR_ERROR, LARGEST_FLOOR_ERROR, RELATIVE_GAP
from moments.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Graph:
    """A connected graph with no edge from a node to itself. Edges may repeat."""

    tail: Ints
    head: Ints
    nodes: int
    anchor: int

    @classmethod
    def of(cls, tail: Ints, head: Ints, weights: Floats) -> "Graph":
        """Anchored at the node that is held most firmly."""
        held = np.bincount(np.append(tail, head), np.tile(weights, 2))
        return cls(tail, head, len(held), int(held.argmax()))

    @cached_property
    def degrees(self) -> Ints:
        return np.bincount(np.append(self.tail, self.head))

    @cached_property
    def dense(self) -> bool:
        return fills_in(self.laplacian(np.ones(len(self.tail))))

    def sum_at_nodes(self, at_tails: Floats, at_heads: Floats) -> Floats:
        """For each node, the sum of the values at the ends of edges that meet it."""
        tails, heads = self._ends
        return _summed(tails, at_tails) + _summed(heads, at_heads)

    def matrix(self, diagonal: Floats, head_by_tail: Floats) -> sparse.csr_array:
        """The symmetric matrix with these blocks, but the identity in the anchor's rows and columns."""
        summing, columns, starts = self._pattern
        size = diagonal.shape[1]
        blocks = np.concatenate([diagonal, head_by_tail, head_by_tail.swapaxes(1, 2)])
        blocks[self.anchor] = np.eye(size)
        shape = (size * self.nodes,) * 2
        return sparse.bsr_array((_summed(summing, blocks), columns, starts), shape).tocsr()

    def laplacian(self, weights: Floats) -> sparse.csr_array:
        blocks = weights[:, None, None]
        return self.matrix(self.sum_at_nodes(blocks, blocks), -blocks)

    @cached_property
    def _ends(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        edges = np.arange(len(self.tail))
        return _adding(self.tail, edges, self.nodes), _adding(self.head, edges, self.nodes)

    @cached_property
    def _pattern(self) -> tuple[sparse.csr_array, Ints, Ints]:
        every = np.arange(self.nodes)
        rows = np.concatenate([every, self.head, self.tail])
        columns = np.concatenate([every, self.tail, self.head])
        kept = np.flatnonzero((rows == columns) | ((rows != self.anchor) & (columns != self.anchor)))
        places, place_of_block = np.unique((rows * self.nodes + columns)[kept], return_inverse=True)
        starts = np.searchsorted(places, self.nodes * np.arange(self.nodes + 1))
        return _adding(place_of_block, kept, len(places), len(rows)), places % self.nodes, starts


@dataclass(frozen=True, eq=False)
class Problem:
    """A point X has shape (nodes, rows, rank)."""

    graph: Graph
    A: Floats  # (edges, rows, d)
    weights: Floats  # (edges, rows), positive

    @property
    def d(self) -> int:
        return self.A.shape[2]

    @property
    def has_translations(self) -> bool:
        return self.A.shape[1] > self.d

    @cached_property
    def transfer(self) -> Floats:
        """(edges, rows, rows): the T for which the residual is Xⱼ − T Xᵢ."""
        T = np.tile(np.eye(self.A.shape[1]), (len(self.A), 1, 1))
        T[..., : self.d] = self.A
        return T

    def rotations_only(self) -> "Problem":
        return Problem(self.graph, self.A[:, : self.d], self.weights[:, : self.d])

    def differences(self, X: Floats) -> Floats:
        """Xⱼ − [0; tᵢ]. Taken first, it keeps the rounding in proportion to the edge, not to the map."""
        at_heads = X[self.graph.head]
        at_heads[:, self.d :] -= X[self.graph.tail, self.d :]
        return at_heads

    def residuals(self, X: Floats) -> Floats:
        return self.differences(X) - self.A @ X[self.graph.tail, : self.d]

    def cost(self, X: Floats) -> float:
        residuals = self.residuals(X)
        return float(np.einsum("mi,mik,mik->", self.weights, residuals, residuals))

    def forces(self, residuals: Floats) -> Floats:
        """M X, which is half the gradient, from the residuals of X."""
        weighted = self.weights[..., None] * residuals
        return self.graph.sum_at_nodes(-(self.transfer.swapaxes(1, 2) @ weighted), weighted)

    def multipliers(self, X: Floats, forces: Floats) -> Floats:
        """(nodes, d, d): the symmetric Λᵢ for which (M − Λ)X = 0 at a critical point."""
        return symmetric(forces[:, : self.d] @ X[:, : self.d].swapaxes(1, 2))

    @cached_property
    def blocks(self) -> tuple[Floats, Floats]:
        """M's diagonal blocks, and for each edge its block in the head's rows and the tail's columns."""
        weighted = self.weights[..., None] * self.transfer
        at_heads = self.weights[..., None] * np.eye(self.A.shape[1])
        return self.graph.sum_at_nodes(self.transfer.swapaxes(1, 2) @ weighted, at_heads), -weighted

    @cached_property
    def M(self) -> sparse.csr_array:
        """Without the anchor, as `Graph.matrix` makes it."""
        return self.graph.matrix(*self.blocks)

    def allowed_gap(self, cost: float) -> float:
        return RELATIVE_GAP * cost + self._floor

    @cached_property
    def _floor(self) -> float:
        per_radian = np.einsum("mi,mik,mik->m", self.weights, self.A, self.A)
        return float(min(FLOOR_ERROR**2 * per_radian.sum(), LARGEST_FLOOR_ERROR**2 * per_radian.min()))


def symmetric(blocks: Floats) -> Floats:
    return (blocks + blocks.swapaxes(1, 2)) / 2


def _adding(targets: Ints, sources: Ints, rows: int, columns: int | None = None) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(targets)), (targets, sources)), (rows, columns or len(sources)))


def _summed(adding: sparse.csr_array, values: Floats) -> Floats:
    return (adding @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])
