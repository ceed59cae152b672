"""Correlative sparsity: groups of variables such that each term and each constraint lies within one."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from moments.algebra import monomials as mono
from moments.relaxation.system import System
from moments.support import deadline


@dataclass(frozen=True, eq=False)
class Cliques:
    """The maximal cliques of a chordal graph. Each meets the union of the earlier ones within one of them."""

    members: list[tuple[int, ...]]
    _eliminated_at: dict[int, int]
    _home: dict[int, int]

    @classmethod
    def single(cls, count: int) -> Cliques:
        return cls([tuple(range(count))], dict.fromkeys(range(count), 0), dict.fromkeys(range(count), 0))

    @classmethod
    def covering(cls, groups: Iterable[Sequence[int]]) -> Cliques:
        """Of a chordal extension, by least degree, of the graph in which each group is complete."""
        neighbours: dict[int, set[int]] = defaultdict(set)
        for group in groups:
            for vertex in group:
                neighbours[vertex].update(group)
        queue = [(len(around), vertex) for vertex, around in neighbours.items()]
        heapq.heapify(queue)
        bags: dict[int, set[int]] = {}
        while queue:
            size, vertex = heapq.heappop(queue)
            if vertex in bags or size != len(neighbours[vertex]):
                continue
            deadline.check()
            bag = bags[vertex] = neighbours[vertex]
            for other in bag - {vertex}:
                neighbours[other] |= bag
                neighbours[other].discard(vertex)
                heapq.heappush(queue, (len(neighbours[other]), other))
        eliminated_at = {vertex: step for step, vertex in enumerate(bags)}
        members: list[set[int]] = []
        home: dict[int, int] = {}
        for vertex, bag in reversed(bags.items()):
            parent = min(bag - {vertex}, key=eliminated_at.__getitem__, default=None)
            if parent is not None and members[home[parent]] == bag - {vertex}:
                home[vertex] = home[parent]
                members[home[vertex]] = bag
            else:
                home[vertex] = len(members)
                members.append(bag)
        return cls([tuple(sorted(clique)) for clique in members] or [()], eliminated_at, home)

    def holding(self, group: Sequence[int]) -> int:
        """A clique that holds one of the groups that the graph was built from."""
        return self._home[min(group, key=self._eliminated_at.__getitem__)] if group else 0


def constraint_variables(system: System) -> list[tuple[int, ...]]:
    """Of each generator, and then of each equality."""
    edges = [*system.offsets.tolist(), *(system.equalities + 1).tolist()]
    return [system.stack.variables_of(first, last) for first, last in zip(edges[:-1], edges[1:], strict=True)]  # noqa: RUF007


def correlative_cliques(system: System, order: int) -> Cliques:
    """A constraint whose multiplier is a constant at this order ties only the variables of each term."""
    stack = system.stack
    rows = stack.monomials
    once = mono.products(np.where(np.diff(rows, axis=1, prepend=0) > 0, rows, 0).astype(np.int32))
    terms = mono.to_tuples(mono.distinct(once)[0])
    degrees = np.concatenate([system.generator_degrees + 1, stack.degrees[system.equalities]])
    whole = [
        group
        for group, degree in zip(constraint_variables(system), degrees, strict=True)
        if degree < 2 * order
    ]
    return Cliques.covering([*terms, *whole, *((index,) for index in range(system.count))])
