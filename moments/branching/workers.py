"""Spreading a tree's open nodes over an executor. A task grows a few subtrees for a moment, and returns it all."""

from __future__ import annotations

import pickle
import threading
import time
import uuid
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import Any

from moments.branching.incumbent import Incumbent
from moments.branching.node import Node, Processor
from moments.branching.records import Record
from moments.branching.relaxation import Relaxation
from moments.branching.tree import Tree
from moments.primal.feasibility import Point
from moments.support import deadline
from moments.support.arrays import Floats
from moments.support.threads import one_blas_thread

_TASK_WORK = 0.4
_MOST_NODES_IN_A_TASK = 16
_MOST_TASKS, _MOST_LOSSES = 256, 4
_cache = threading.local()


@dataclass(frozen=True, eq=False)
class _Task:
    key: str
    setup: bytes
    nodes: list[Node]
    value: float
    pseudocosts: tuple[Floats, Floats]
    seconds: float


@dataclass(frozen=True, eq=False)
class _Report:
    log: dict[int, list[Record]]
    waiting: list[Node]
    stuck: list[Node]
    points: list[Point]
    learned: tuple[Floats, Floats]
    work: float
    seconds: float


def _run(task: _Task) -> _Report:
    started = time.monotonic()
    if getattr(_cache, "key", None) != task.key:
        problem, substitution, model, tolerance, cliques = pickle.loads(task.setup)  # noqa: S301 - our own bytes
        _cache.processor = Processor(
            Relaxation(model, cliques), Incumbent(problem, substitution, model, tolerance)
        )
        _cache.key = task.key
    processor: Processor = _cache.processor
    splitter, incumbent, tree, before = (
        processor.splitter,
        processor.incumbent,
        Tree(task.nodes),
        processor.total_work,
    )
    # A point found in an earlier task may have been lost with its report, so only the caller's counts.
    incumbent.reset(task.value)
    splitter.gains, splitter.counts = (table.copy() for table in task.pseudocosts)
    with deadline.within(task.seconds), one_blas_thread():
        tree.grow(processor, _TASK_WORK)
    waiting = [node for node in tree.waiting if node.bound < incumbent.cutoff]
    learned = splitter.gains - task.pseudocosts[0], splitter.counts - task.pseudocosts[1]
    work, seconds = processor.total_work - before, time.monotonic() - started
    return _Report(tree.log, waiting, tree.stuck, incumbent.points, learned, work, seconds)


class Workers:
    """An executor does not say how many workers it has, so tasks are added until they are seen to queue."""

    def __init__(self, executor: Executor) -> None:
        self.executor, self.losses, self.work = executor, 0, 0.0
        self._wanted = 3
        self._setups: dict[Processor, tuple[str, bytes]] = {}
        self._running: dict[Future[_Report], tuple[Tree, Processor, list[Node], float]] = {}

    @property
    def is_usable(self) -> bool:
        return self.losses < _MOST_LOSSES

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    def feed(self, tree: Tree, processor: Processor) -> None:
        cutoff, splitter = processor.incumbent.cutoff, processor.splitter
        size = min(max(len(tree) // (2 * self._wanted), 1), _MOST_NODES_IN_A_TASK)
        while self.is_usable and len(self._running) < self._wanted and tree.can_grow(cutoff):
            nodes = [tree.lend() for _ in range(size) if tree.can_grow(cutoff)]
            copies = [Node(**vars(node)) for node in nodes]  # a thread would share them
            pseudocosts = splitter.gains.copy(), splitter.counts.copy()
            task = _Task(
                *self._setup(processor), copies, processor.incumbent.value, pseudocosts, deadline.remaining()
            )
            try:
                self._running[self.executor.submit(_run, task)] = tree, processor, nodes, time.monotonic()
            except RuntimeError:  # the executor is broken, or shut down
                self.losses = _MOST_LOSSES
                tree.take_back(nodes)

    def collect(self) -> None:
        """Wait a little for reports. The nodes of a task that failed are open again."""
        done: Any = wait(self._running, min(max(deadline.remaining(), 0.0), 0.2), FIRST_COMPLETED).done
        for future in done:
            tree, processor, nodes, sent = self._running.pop(future)
            if future.cancelled() or future.exception() is not None:
                self.losses += 1
                tree.take_back(nodes)
                continue
            report = future.result()
            for point in report.points:
                processor.incumbent.offer(point)
            tree.record(report.log)
            tree.replace(nodes, report.waiting, report.stuck)
            processor.splitter.gains += report.learned[0]
            processor.splitter.counts += report.learned[1]
            self.losses, self.work = 0 if self.is_usable else self.losses, self.work + report.work
            has_queued = time.monotonic() - sent > 1.5 * report.seconds + 0.05
            self._wanted = min(max(self._wanted + (-1 if has_queued else 1), 3), _MOST_TASKS)

    def recall(self) -> None:
        """Give up the tasks that are still out."""
        while self._running:
            future, (tree, _, nodes, _) = self._running.popitem()
            future.cancel()
            tree.take_back(nodes)

    def _setup(self, processor: Processor) -> tuple[str, bytes]:
        if processor not in self._setups:
            incumbent, completion = processor.incumbent, processor.incumbent.completion
            parts = (
                completion.feasibility.problem,
                completion.substitution,
                incumbent.model,
                incumbent.tolerance,
            )
            self._setups[processor] = uuid.uuid4().hex, pickle.dumps((*parts, processor.relaxation.cliques))
        return self._setups[processor]
