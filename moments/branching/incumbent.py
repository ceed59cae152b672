"""The best checked point, the cutoff that it sets, and when to look for a better one."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from moments.algebra.rational import rounded_down
from moments.branching.proof import cutoff_for
from moments.model.problem import Problem
from moments.presolve.lowering import Quadratic
from moments.presolve.substitution import Substitution
from moments.primal.completion import Completion
from moments.primal.feasibility import Feasibility, Point
from moments.primal.flips import flip_search
from moments.support.arrays import Floats

_USED_TOLERANCE = 0.99  # the rest is for rounding
_SHARE_WITHOUT_POINT, _SHARE = 0.5, 0.15  # of the tree's work, for local solves
_HEAD_START = 0.05
_WIDEST_RANDOM = 1e6


class Incumbent:
    """A node whose objective is above `cutoff` holds no point that is better by more than the tolerance."""

    def __init__(
        self, problem: Problem, substitution: Substitution, model: Quadratic, tolerance: float
    ) -> None:
        self.model, self.tolerance = model, tolerance
        self.completion = Completion(Feasibility(problem), substitution, model.limits)
        self.points: list[Point] = []
        self.value = self.cutoff = math.inf
        self._tried: set[bytes] = set()
        self._flip_work, self._searches, self._random = 0.0, 0, np.random.default_rng(0)

    @property
    def work(self) -> float:
        return self.completion.work + self._flip_work

    def offer(self, point: Point | None) -> None:
        if point is not None and point.value < self.value:
            self.points.append(point)
            self._lower_to(point.value)

    @np.errstate(all="ignore")
    def start_at(self, x: Floats) -> None:
        self.offer(self.completion.feasibility.tested(x))
        self.offer(self.completion.descended(self.completion.rounded(x), self.value))

    def reset(self, value: float) -> None:
        """Forget the points, and know only that one of this value exists elsewhere."""
        self.points, self.value, self.cutoff = [], math.inf, math.inf
        self._lower_to(value)

    def _lower_to(self, value: float) -> None:
        if value < self.value:
            gap = _USED_TOLERANCE * min(self.tolerance, 1.0) * max(1.0, abs(value))
            cutoff = cutoff_for(self.model, Fraction(value) - Fraction(gap))
            self.value, self.cutoff = value, min(self.cutoff, -rounded_down(-cutoff))

    def search_from(self, z: Floats, root: Floats, is_fractional: bool, tree_work: float) -> None:
        """Try a relaxation's solution as it is, rounded; and local search, while that has not had its share.

        Every other local search starts partly at random in the `root` box, since a plunge's solutions are alike.
        """
        completion, before, count = self.completion, self.value, self.model.problem.count
        x = completion.rounded(z[:count])
        self.offer(completion.nearby(x, self.value))
        share = _SHARE if self.value < math.inf else _SHARE_WITHOUT_POINT
        if self.value == before and self.work > share * (_HEAD_START + tree_work) * (
            0.3 if is_fractional else 1
        ):
            return
        self._searches += 1
        if completion.is_box_only:
            bounds = completion.lower, completion.upper, completion.steps
            x, work = flip_search(completion.objective, x, *bounds, self._random)
            self._flip_work += work
            self.offer(completion.nearby(x, self.value))
        elif self._searches % 2 == 0 and self.value == before and tree_work < math.inf:
            low, high = root.reshape(2, -1)[:, :count] * [[1], [-1]]
            anywhere = low + self._random.random(count) * (high - low)
            x = np.where((completion.steps == 0) & (high - low < _WIDEST_RANDOM), anywhere, x)
        if (key := x.round(6).tobytes()) not in self._tried:
            self._tried.add(key)
            self.offer(completion.descended(x, self.value))
