"""A line for each relaxation and for each second of branching, on a terminal, once a solve has become long."""

import sys
import time

from moments.solve import tuning
from moments.solve.bound import Node
from moments.solve.state import State


class Progress:
    def __init__(self) -> None:
        self._start = self._last = time.monotonic()

    def starting(self, node: Node) -> None:
        layout, stage = node.relaxed.structure.layout, node.stage
        blocks = f"{len(layout.sizes):,} blocks, the largest of side {layout.sizes.max(initial=0)}"
        self.say(f"order {stage.order} ({stage.strengthening}): solving {blocks}", node.predicted_seconds)

    def finished(self, state: State) -> None:
        attempt, best = state.history[-1], state.root.original.sense * state.incumbent.value
        self.say(f"order {attempt.order}: bound {attempt.bound:.9g}, best {best:.9g}, {attempt.time:.1f} s")

    def branched(self, state: State) -> None:
        if time.monotonic() - self._last >= tuning.QUIET_SECONDS:
            self._last, sense, best = time.monotonic(), state.root.original.sense, state.incumbent.value
            gap = f"gap {best - state.lower:.3g}, {self._last - self._start:.0f} s"
            self.say(
                f"{state.nodes:,} nodes: bound {sense * state.lower:.9g}, best {sense * best:.9g}, {gap}"
            )

    def say(self, line: str, ahead: float = 0.0) -> None:
        is_long = time.monotonic() - self._start + ahead >= tuning.QUIET_SECONDS
        if is_long and sys.stderr is not None and sys.stderr.isatty():
            print(line, file=sys.stderr, flush=True)
