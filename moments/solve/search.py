"""shim: use primal.multistart"""

from typing import Any

from moments.primal import multistart
from moments.primal.incumbent import Incumbent
from moments.primal.local_problem import LocalProblem


class Search:
    def __init__(self, frame: Any, tolerance: float, deadline: float) -> None:
        self.local, self.incumbent = LocalProblem(frame), Incumbent(tolerance)
        self.points: Any = ()
        self.runaways: Any = ()

    def affordable(self, starts: int) -> int:
        return multistart.affordable(self.local, starts)

    def explore(self, starts: int, radius: float) -> None:
        self.incumbent = multistart.explore(self.local, self.incumbent, starts, radius)
        self.points, self.runaways = self.incumbent.points, self.incumbent.runaways
