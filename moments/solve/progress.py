"""A line for each relaxation, on a terminal, once a solve has become long."""

import sys
import time

from moments.solve.result import Attempt
from moments.solve.schedule import Stage
from moments.support.arrays import Ints

_QUIET_SECONDS = 1.0


class Progress:
    def __init__(self) -> None:
        self._start = time.monotonic()

    def starting(self, stage: Stage, sizes: Ints, predicted_seconds: float) -> None:
        blocks = f"{len(sizes):,} blocks, the largest of side {sizes.max(initial=0)}"
        self._say(f"order {stage.order} ({stage.strengthening}): solving {blocks}", predicted_seconds)

    def finished(self, attempt: Attempt, best: float) -> None:
        self._say(
            f"order {attempt.order}: bound {attempt.bound:.9g}, best {best:.9g}, {attempt.time:.1f} s", 0.0
        )

    def _say(self, line: str, ahead: float) -> None:
        if (
            time.monotonic() - self._start + ahead >= _QUIET_SECONDS
            and sys.stderr is not None
            and sys.stderr.isatty()
        ):
            print(line, file=sys.stderr, flush=True)
