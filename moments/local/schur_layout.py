"""Which parameters each row of a partitioned problem touches, and the sparsity that follows."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from moments.support.arrays import Floats, Ints

# A part of so many rows is a millisecond of work, which is worth handing to a thread.
_ROWS_IN_A_PART, _MOST_PARTS = 4000, 32


@dataclass(frozen=True, eq=False)
class Tiles:
    """Where the c×c tiles of a symmetric matrix lie, on and above its diagonal, as in a CSR matrix.

    Every row starts with its diagonal tile. They are made of the products of each link m with the links
    from m up to `ends[m]`.
    """

    indptr: Ints
    indices: Ints
    ends: Ints

    def factoring_work(self) -> float:
        """About how many products of tiles a sparse Cholesky factorisation takes.

        This is the count for the envelope in the reverse Cuthill-McKee order, which costs little to find.
        """
        upper = sparse.csr_array((np.ones(len(self.indices)), self.indices, self.indptr))
        graph = upper + upper.T
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        position = np.argsort(order)
        widths = position - np.minimum.reduceat(position[graph.indices], graph.indptr[:-1]) + 1.0
        return float(widths @ widths) / 2

    def upper_half(self, values: Floats) -> Any:
        """The sparse M for which the matrix is M + Mᵀ. It takes `values` over."""
        size = (len(self.indptr) - 1) * values.shape[1]
        values[self.indptr[:-1]] /= 2
        return sparse.bsr_array((values, self.indices, self.indptr), shape=(size, size)).tocsr()


class Part(NamedTuple):
    """Some consecutive blocks, with their rows and links: the work of one thread."""

    blocks: slice
    rows: slice
    links: slice


class Layout:
    """Row m depends on block `block[m]` and on group `group[m]`. Rows are sorted by block, then by group.

    A link is a block and a group that some rows join. Links are numbered in the order of their rows.
    """

    def __init__(self, block: Ints, group: Ints, blocks: int, groups: int) -> None:
        self.block, self.group, self.blocks, self.groups = block, group, blocks, groups
        opens_link = np.diff(block * groups + group, prepend=-1) > 0
        self.link = np.cumsum(opens_link) - 1
        self.link_group = group[opens_link]
        self.degrees = np.bincount(block[opens_link], minlength=blocks)
        self.block_starts = _starts(self.degrees)
        self.group_starts = _starts(np.bincount(self.link_group, minlength=groups))
        # NumPy sorts 16-bit integers in linear time.
        self.by_group = np.argsort(self.link_group.astype(np.min_scalar_type(groups)), kind="stable")

    @cached_property
    def parts(self) -> list[Part]:
        """They ignore the number of cores, so sums are taken in the same order on any machine."""
        # Each part sums into its own copy of the groups' tiles.
        count = min(len(self.block) // max(_ROWS_IN_A_PART, 8 * self.groups), _MOST_PARTS) // 2 * 2
        inner = self.block[np.arange(1, count) * len(self.block) // max(count, 1)]
        blocks = np.unique([0, *inner, self.blocks])
        edges = zip(blocks, np.searchsorted(self.block, blocks), self.block_starts[blocks], strict=True)
        return [Part(*map(slice, first, last)) for first, last in pairwise(edges)]

    @property
    def pairs(self) -> int:
        """How many products of two links it takes to form the reduced matrix."""
        return int(self.degrees @ (self.degrees + 1)) // 2

    @cached_property
    def diagonal(self) -> Tiles:
        """Each group with itself."""
        return Tiles(np.arange(self.groups + 1), np.arange(self.groups), np.arange(len(self.link_group)) + 1)

    @cached_property
    def tiles(self) -> Tiles:
        """The pairs of groups that share a block."""
        if self.groups == 1:
            return self.diagonal
        ones = np.ones(len(self.link_group), dtype=bool)
        links = sparse.csr_array((ones, self.link_group, self.block_starts), shape=(self.blocks, self.groups))
        upper = sparse.triu(links.T @ links + sparse.eye_array(self.groups, dtype=bool), format="csr")
        upper.sort_indices()
        ends = np.repeat(self.block_starts[1:], self.degrees)
        return Tiles(upper.indptr.astype(np.int64), upper.indices.astype(np.int64), ends)


def _starts(counts: Ints) -> Ints:
    return np.concatenate([[0], np.cumsum(counts)])
