"""Keeping the search and the schedule in a frame that suits the best points found so far."""

import numpy as np

from moments.presolve.frame import Frame
from moments.presolve.scaling import frame_around, with_level
from moments.solve.schedule import Schedule
from moments.solve.search import Search

_MOST_MOVES = 4
_TERMS_NOT_WORTH_SHIFTING, _NEAR = 2000, 2.0  # with the best point this near, in working units
_MOST_VARIABLES_FOR_LEVEL_SETS = 60


class Framing:
    """`first` was chosen before any point was known. Both it and `current` have the box of the feasible set."""

    def __init__(self, search: Search, schedule: Schedule) -> None:
        self._search, self._schedule = search, schedule
        self.first = self.current = search.frame
        self._moves_left = _MOST_MOVES

    def follow_best_points(self) -> bool:
        """Move to the best points if they are not of order 1 here. Returns whether it moved."""
        found, current = self._search.points, self.current
        points = [point.x for point in found if point.settled]
        if not points and found and self._with_level(current).box.finite:
            # Rounding in a poor frame keeps a descent from settling, and here it cannot be running away.
            points = [found[0].x]
        if not points or not self._moves_left:
            return False
        near = np.abs(current.to_working(points[0])).max(initial=0.0) <= _NEAR
        if near and len(current.problem.objective) > _TERMS_NOT_WORTH_SHIFTING:
            return False
        if (frame := frame_around(current, points)) is current:
            return False
        self._moves_left -= 1
        self.adopt(frame)
        return True

    def stay(self) -> None:
        self._moves_left = 0

    def adopt(self, frame: Frame) -> None:
        """Work in this frame, with the box of the level set where the feasible one is wide."""
        moved, self.current = frame is not self.current, frame
        frame = self._with_level(frame)
        if moved or frame is not self.current:
            self._search.move_to(frame)
            self._schedule.move_to(frame)

    def _with_level(self, frame: Frame) -> Frame:
        wide = frame.radii(frame.box).max(initial=0.0) > 2
        worthwhile = wide and self._search.best and frame.count <= _MOST_VARIABLES_FOR_LEVEL_SETS
        return with_level(frame, self._search.value) if worthwhile else frame
