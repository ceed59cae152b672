"""shim: for squares, measures and systems, until they call `driver.solve`."""

from typing import Any

from moments.solve.driver import solve
from moments.support import deadline


class Climb:
    def __init__(self, posed: Any, settings: Any) -> None:
        self._problem, self._settings = posed, settings

    def run(self) -> Any:
        with deadline.until(self._settings.solver.deadline):
            return solve(self._problem, self._settings)
