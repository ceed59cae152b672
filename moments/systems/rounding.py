"""Whether the rounding of floats and irrational numbers has changed what exact elimination counts.

Rounding splits a multiple root or makes it complex, and it can shrink a curve of solutions to a few points.
So solutions between which the equations hold to rounding are merged, and a local search looks for others.
"""

from __future__ import annotations

from moments.model.problem import Problem
from moments.presolve.elimination import AGREEMENT
from moments.solve.settings import Settings
from moments.squares.terms import size_at
from moments.support.arrays import Floats
from moments.systems.numerical import Finder

_STARTS = ((12, 1.5), (4, 10.0))  # (starts, radius)
_BETWEEN = (0.5, 0.382)  # the second is no simple fraction, so that a third solution is unlikely to lie there
_NEAR = 1e-2  # of the largest coordinate: rounding moves even a sixfold root less


def merged(problem: Problem, points: list[Floats]) -> list[Floats]:
    """With one point for each group that rounding cannot tell apart."""
    groups: list[list[Floats]] = []
    for point in points:
        if (group := next((group for group in groups if _are_one(problem, group[0], point)), None)) is None:
            groups.append([point])
        else:
            group.append(point)
    return [sum(group[1:], group[0]) / len(group) for group in groups]


def lost_solutions(problem: Problem, points: list[Floats], settings: Settings) -> list[Floats]:
    """Points away from these at which the equations hold to rounding."""
    finder = Finder(problem, settings)
    finder.adopt(points)
    known = len(finder.points)
    for starts, radius in _STARTS:
        finder.explore(starts, radius)
    others = (x for x in finder.points[known:] if _holds_to_rounding(problem, x))
    return [x for x in others if not any(_are_one(problem, x, point) for point in points)]


def _are_one(problem: Problem, first: Floats, second: Floats) -> bool:
    return abs(second - first).max() <= _NEAR * abs(first).max() and all(
        _holds_to_rounding(problem, first + part * (second - first)) for part in _BETWEEN
    )


def _holds_to_rounding(problem: Problem, x: Floats) -> bool:
    point = x.tolist()
    return all(abs(h(point)) <= AGREEMENT * size_at(h, point) for h in problem.equalities)
