"""A large sparse L∞ problem: nodes in space, and a ratio on each edge.

Edge i has a 3×3 matrix with rows Aᵢ and cᵢ, which acts on the difference x[head] − x[tail]. Nothing changes
when all nodes are shifted or scaled. The first `cameras` nodes may be joined to any other; the rest, the
points, are only ever heads, so linear systems eliminate them one at a time.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from moments.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Network:
    rows: Floats  # (M,3,3)
    offsets: Floats  # (M,), as in Ratios
    tail: Ints
    head: Ints
    cameras: int
    nodes: int

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """(M, nodes): x ↦ x[head] − x[tail]."""
        ends = np.column_stack([self.head, self.tail]).ravel()
        count = len(self.rows)
        return sparse.csr_array(
            (np.tile([1.0, -1.0], count), ends, 2 * np.arange(count + 1)), (count, self.nodes)
        )

    def images(self, x: Floats) -> Floats:
        return np.einsum("mij,mj->mi", self.rows, self.incidence @ x)

    def node_sums(self, blocks: Floats) -> Floats:
        """(nodes,3,3): the sum of the blocks of the edges that meet at each node."""
        return (abs(self.incidence).T @ blocks.reshape(-1, 9)).reshape(-1, 3, 3)

    def linear_map(self, scales: Floats) -> tuple[sparse.sparray, sparse.sparray]:
        """Each node moves along its own whitened axes, and node 0 stays where it is."""
        rows = self.rows * scales[..., None]
        spread, axes = np.linalg.eigh(self.node_sums(rows.swapaxes(1, 2) @ rows))
        to_x = block_diagonal(axes / np.sqrt(np.maximum(spread, 1e-14 * spread[:, -1:]))[:, None]).tocsr()[
            :, 3:
        ]
        return block_diagonal(rows).tocsr() @ sparse.kron(
            self.incidence, sparse.eye_array(3), "csr"
        ) @ to_x, to_x

    def part(self, edges: Ints | Bools) -> tuple["Network", Ints]:
        """The network of these edges, and which nodes it has."""
        nodes, ends = np.unique(np.append(self.tail[edges], self.head[edges]), return_inverse=True)
        tail, head = np.split(ends, 2)
        cameras = int(np.searchsorted(nodes, self.cameras))
        return Network(self.rows[edges], self.offsets[edges], tail, head, cameras, len(nodes)), nodes


def block_diagonal(blocks: Floats) -> sparse.bsr_array:
    count = len(blocks)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)), shape=(3 * count, 3 * count))
