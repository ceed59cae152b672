"""Solving a system by local searches and the moment method of Lasserre, Laurent and Rostalski.

With the objective 0, an interior-point solver returns moments of the greatest rank, to which every real
solution contributes. If rank Mₛ = rank Mₛ₋₁, they are those of that many points, so there are no others. The
ranks are numerical, and a solution far from the rest can have too little weight to be seen.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from moments.algebra.rational import RationalPolynomial, exactly
from moments.model.problem import Problem
from moments.presolve.scaling import first_frame, frame_around, plain_frame
from moments.primal import multistart
from moments.primal.extraction import extract
from moments.primal.feasibility import Point
from moments.primal.incumbent import Incumbent
from moments.primal.local_problem import LocalProblem
from moments.relaxation.cliques import Cliques
from moments.relaxation.formulation import Formulation
from moments.relaxation.plan import Plan, basis_size, build_structure
from moments.relaxation.relaxed import Relaxed
from moments.relaxation.system import System
from moments.sdp.conic import ConicForm, clarabel_seconds
from moments.solve.orders import orders
from moments.solve.settings import Settings
from moments.support import deadline
from moments.support.arrays import Floats

_SAME_DIGITS = 1e-11  # of each coordinate in the user's units: about a tangency the frame can be that small
# Distances are in working units, as parts of 1 + |u|.
_SAME_POINT = 1e-7
_SAME_SINGULAR_POINT = (
    1e-3  # where the equations are flat, points this near are one if their midpoint solves them
)
_ATOM_DRIFT = 0.05  # an atom that polishing moves further than this was no solution
_WALK = (1e-2, 2e-2, 3e-2, 4e-2)  # steps along a suspected continuum
_EFFORT = 4.0  # predicted seconds of one solve, when the user set no limit
_LARGEST_BASIS = 130


class Finder:
    """`points` holds the distinct checked solutions found so far."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self.frame = first_frame(plain_frame(problem))
        self._checker = LocalProblem(self.frame)
        self._generator = np.random.default_rng(0)
        self.points: list[Floats] = []

    @property
    def scales(self) -> Floats:
        return np.array([float(scale) for scale in self.frame.scale])

    def explore(self, starts: int, radius: float) -> None:
        found = multistart.explore(self._checker, Incumbent(0.0), starts, radius)
        self.adopt([point.x for point in found.points])

    def adopt(self, points: list[Floats]) -> None:
        """Solutions that were checked elsewhere."""
        for x in points:
            if not any(self._same(x, known) for known in self.points):
                self.points.append(x)

    def reframe(self) -> None:
        if self.points and self.frame.count and not deadline.expired():
            self.frame = frame_around(self.frame, self.points)
            self._checker = LocalProblem(self.frame)

    def walks_from(self, x: Floats) -> bool:
        """Whether there is a solution on each of several close parallel planes next to this one."""
        occurs = {*self.frame.free, *(pivot for _, pivot in self.frame.pivots)}
        if any(column not in occurs for column in range(len(self._problem.user_symbols))):
            return True  # a variable occurs nowhere
        if deadline.expired():
            return False
        u = self.frame.to_working(x)
        trials = (self._solution_near(u + 0.05 * self._generator.standard_normal(len(u))) for _ in range(4))
        for other in (self.frame.to_working(point.x) for point in trials if point is not None):
            if np.abs(other - u).max(initial=0.0) > _SAME_SINGULAR_POINT:
                direction = (other - u) / np.linalg.norm(other - u)
                if all(self._meets_plane(u + step * direction, direction) for step in _WALK):
                    return True
        return False

    def rank_test(self) -> int | None:
        """The order at which the moments are flat and their atoms are exactly the points, or None."""
        settings, formulation = self._settings, Formulation.textbook(self.frame)
        if self.frame.count == 0:
            return 1
        if deadline.expired():
            return None
        formulation = formulation.with_box(self.frame.free)
        system, cliques = System.of(formulation), Cliques.single(self.frame.count)
        for order in orders(system.lowest_order, settings):
            if basis_size(system.count, order, len(self.frame.signs)) > _LARGEST_BASIS:
                return None
            plan = Plan(order, cliques, reduce=False)
            relaxed = Relaxed(formulation, system, build_structure(system, plan))
            remaining = deadline.remaining()
            if clarabel_seconds(relaxed.structure.layout) > (remaining if remaining < np.inf else _EFFORT):
                return None
            # SCS does not return moments of the greatest rank.
            answer = next(ConicForm(relaxed.program).answers(replace(settings.solver, name="CLARABEL")), None)
            if answer is not None and answer.moments is not None:
                found = extract(relaxed, answer.moments, plan)
                drifts = [self._drift(atom) for atom in found.candidates]
                if found.atoms == len(self.points) and max(drifts, default=np.inf) <= _ATOM_DRIFT:
                    return order
        return None

    def _drift(self, atom: Floats) -> float:
        if (point := self._solution_near(atom)) is None:
            return np.inf
        self.adopt([point.x])
        return _distance(self.frame.to_working(point.x), atom)

    def _solution_near(self, start: Floats, local: LocalProblem | None = None) -> Point | None:
        return multistart.descend(local or self._checker, Incumbent(0.0), [start], near=True).best

    def _meets_plane(self, through: Floats, normal: Floats) -> bool:
        images = self.frame.inverse_images
        parts = (
            (u - exactly(a)) * exactly(b)
            for u, a, b in zip(images, through.tolist(), normal.tolist(), strict=True)
        )
        sliced = replace(self._problem, equalities=(*self._problem.equalities, RationalPolynomial.sum(parts)))
        point = self._solution_near(through, LocalProblem(replace(self.frame, problem=sliced)))
        return point is not None and np.abs(self.frame.to_working(point.x) - through).max() <= _WALK[-1]

    def _same(self, first: Floats, second: Floats) -> bool:
        if np.allclose(first, second, rtol=_SAME_DIGITS, atol=0.0):
            return True
        a, b = self.frame.to_working(first), self.frame.to_working(second)
        distance = _distance(a, b)
        if not _SAME_POINT < distance < _SAME_SINGULAR_POINT:
            return distance <= _SAME_POINT
        return self._checker.checked((a + b) / 2, True) is not None


def _distance(a: Floats, b: Floats) -> float:
    return float(np.abs(a - b).max(initial=0.0) / (1 + np.abs(a).max(initial=0.0)))
