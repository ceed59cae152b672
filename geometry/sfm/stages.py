"""The record of a reconstruction: what each stage did, and which views it left out."""

import sys
import time
from dataclasses import dataclass

import numpy as np

from geometry.core.errors import DegenerateError
from geometry.core.scene import Scene
from moments.support.arrays import Bools
from moments.support.results import Result


@dataclass(frozen=True, repr=False, eq=False)
class Stage(Result):
    """One step of `reconstruct`."""

    name: str
    seconds: float
    cost: float | None  # of the problem that the stage solved, if it solved one
    certified: bool  # that cost is proved to be the global minimum
    message: str  # what was done, and what the proof covers


class Journal:
    """Stages follow one another, so each one's time runs from the end of the last."""

    def __init__(self, progress: bool | None) -> None:
        self.stages: list[Stage] = []
        self.reasons: dict[int, str] = {}
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self._shows = self._terminal if progress is None else progress
        self._began = time.perf_counter()

    def doing(self, what: str) -> None:
        """Show, on a terminal, a line that the next one replaces."""
        if self._shows and self._terminal:
            print(f"\r{what} …\x1b[K", end="", file=sys.stderr, flush=True)

    def done(self, name: str, message: str, cost: float | None = None, certified: bool = False) -> None:
        now = time.perf_counter()
        self.stages.append(Stage(name, now - self._began, cost, bool(certified), message))
        if self._shows:
            line = f"{name:<16}{now - self._began:6.1f} s  {message}"
            print(f"\r{line}\x1b[K" if self._terminal else line, file=sys.stderr, flush=True)
        self._began = now

    def keep(self, views: Bools, reason: str) -> None:
        """The other views are left out, for this reason unless they already have one."""
        for view in np.flatnonzero(~views).tolist():
            self.reasons.setdefault(view, reason)
        if views.sum() < 2:
            raise DegenerateError(f"no two images can be reconstructed. Of each that was left, {reason}")

    def left_out(self, scene: Scene) -> dict[str, str]:
        names = scene.view_names or [str(view) for view in range(len(scene.poses))]
        return {names[view]: self.reasons[view] for view in np.flatnonzero(~scene.registered).tolist()}
