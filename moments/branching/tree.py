"""The open nodes of one tree, and the records of those that are done."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable

from moments import checker
from moments.branching.incumbent import Incumbent
from moments.branching.node import Node, Outcome, Processor
from moments.branching.records import Record, Strengthened, bytes_of
from moments.support import deadline

MOST_START_BYTES = 2**28  # of inherited cuts and bases; beyond it, waiting nodes will start cold
MOST_BYTES = (
    checker.LARGEST_FILE
)  # of records and boxes, which take more than their steps; then the search stops
_PLUNGE = 0.3  # a child is taken at once while its bound is in this lowest part of the gap
_PAUSE = 100  # levels, after which a plunge gives way to the best bound
_MOST_DEPTH, _MOST_STUCK = 600, 200


class Tree:
    """Best bound first, with plunges: a run of children, which finds points as diving does.

    A node is `lent` while it is processed, here or on a worker. It counts in the bound until its children do, so
    the bound holds wherever the work is interrupted.
    """

    def __init__(self, nodes: Iterable[Node]) -> None:
        self.log: dict[int, list[Record]] = {}
        self.stuck: list[Node] = []
        self.lent: set[Node] = set()
        self.bytes = self._start_bytes = 0
        self._heap: list[tuple[float, int, Node]] = []
        self._next: Node | None = None
        for node in nodes:
            self.push(node)

    @property
    def bound(self) -> float:
        """The least bound of a node that is not closed."""
        # The heap's own key, since `strengthen` may be interrupted with the heap's nodes out of order.
        lowest = self._heap[0][0] if self._heap else math.inf
        others = (self._next, *self.stuck, *self.lent)
        return min([lowest, *(node.bound for node in others if node is not None)])

    @property
    def waiting(self) -> list[Node]:
        return [node for node in (self._next, *(entry[2] for entry in self._heap)) if node is not None]

    @property
    def weakest(self) -> Node | None:
        return min([*self.stuck, *self.waiting], key=lambda node: node.bound, default=None)

    def bound_below(self, number: int) -> float:
        return min((node.bound for node in self._open_below(number)), default=math.inf)

    def __len__(self) -> int:
        return len(self._heap) + (self._next is not None)

    @property
    def is_full(self) -> bool:
        return self.bytes > MOST_BYTES

    def can_grow(self, cutoff: float) -> bool:
        has_node = self._next is not None or (bool(self._heap) and self._heap[0][0] < cutoff)
        return has_node and not self.is_full and len(self.stuck) < _MOST_STUCK

    def push(self, node: Node) -> None:
        if self._start_bytes > MOST_START_BYTES:
            node.cuts = node.start = None
        self._account(node, 1)
        heapq.heappush(self._heap, (node.bound, node.number, node))

    def lend(self) -> Node:
        self.lent.add(node := self._next or self._heap[0][2])
        if self._next is None:
            self._account(heapq.heappop(self._heap)[2], -1)
        self._next = None
        return node

    def take_back(self, nodes: Iterable[Node]) -> None:
        for node in nodes:
            self.push(node)
            self.lent.remove(node)

    def replace(self, lent: list[Node], waiting: list[Node], stuck: list[Node]) -> None:
        """Replace a worker's nodes by their open descendants, which inherit what was proved meanwhile."""
        for node in (*waiting, *stuck):
            node.bound = max([node.bound, *(above.bound for above in lent if node.is_below(above.number))])
        self.stuck += stuck
        for node in waiting:
            self.push(node)
        self.lent -= set(lent)

    def grow(self, processor: Processor, work: float) -> None:
        limit, incumbent = processor.total_work + work, processor.incumbent
        while self.can_grow(incumbent.cutoff) and processor.total_work < limit and not deadline.expired():
            node = self.lend()
            if node.bound < incumbent.cutoff:
                self._store(node, processor.process(node), incumbent)
            self.lent.remove(node)

    def record(self, log: dict[int, list[Record]]) -> None:
        for number, records in log.items():
            self.log[number] = self.log.get(number, []) + records
            self.bytes += sum(map(bytes_of, records))

    def strengthen(self, number: int, record: Strengthened) -> None:
        """A better bound for a node that has been split, and so for all below it."""
        *records, split = self.log[number]
        self.log[number] = [*records, record, split]
        self.bytes += bytes_of(record)
        for node in self._open_below(number):
            node.bound = max(node.bound, record.excluded)
        self._heap = sorted((node.bound, node.number, node) for _, _, node in self._heap)

    def _open_below(self, number: int) -> list[Node]:
        return [node for node in (*self.waiting, *self.stuck, *self.lent) if node.is_below(number)]

    def _store(self, node: Node, outcome: Outcome, incumbent: Incumbent) -> None:
        self.record({node.number: outcome.records})
        if outcome.bound >= incumbent.cutoff:
            return
        if not outcome.children or node.depth >= _MOST_DEPTH:
            self.stuck.append(Node(node.number, node.ends, outcome.bound))
            return
        first, *others = outcome.children
        for other in others:
            self.push(other)
        lowest = self._heap[0][0] if self._heap else outcome.bound
        if (
            outcome.bound - lowest <= _PLUNGE * (incumbent.cutoff - lowest)
            and node.depth % _PAUSE < _PAUSE - 1
        ):
            self._next = first
        else:
            self.push(first)

    def _account(self, node: Node, sign: int) -> None:
        self._start_bytes += sign * (node.cuts.bytes // 2 if node.cuts else 0)  # siblings share them
        self.bytes += sign * (node.ends.nbytes + 300)
