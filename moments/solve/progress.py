"""A line for each relaxation, on a terminal, once a solve has become long."""

import sys
import time

from moments.sdp.conic import predicted_seconds
from moments.solve import tuning
from moments.solve.bound import Node
from moments.solve.state import State


class Progress:
    def __init__(self) -> None:
        self._start = time.monotonic()

    def starting(self, node: Node) -> None:
        layout, stage = node.relaxed.structure.layout, node.stage
        blocks = f"{len(layout.sizes):,} blocks, the largest of side {layout.sizes.max(initial=0)}"
        ahead = predicted_seconds(layout, node.plan.is_entangled)
        self.say(f"order {stage.order} ({stage.strengthening}): solving {blocks}", ahead)

    def finished(self, state: State) -> None:
        attempt, best = state.history[-1], state.root.original.sense * state.incumbent.value
        self.say(f"order {attempt.order}: bound {attempt.bound:.9g}, best {best:.9g}, {attempt.time:.1f} s")

    def say(self, line: str, ahead: float = 0.0) -> None:
        is_long = time.monotonic() - self._start + ahead >= tuning.QUIET_SECONDS
        if is_long and sys.stderr is not None and sys.stderr.isatty():
            print(line, file=sys.stderr, flush=True)
