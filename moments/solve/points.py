"""When to look for points and for rays, and in which frame. Nothing here proves a bound."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from moments.presolve.frame import Frame
from moments.presolve.scaling import frame_around, with_cutoff
from moments.primal import multistart
from moments.primal.incumbent import Incumbent
from moments.primal.local_problem import LocalProblem
from moments.primal.rays import along, falling_curves
from moments.proof.curve import Curve
from moments.relaxation.formulation import Formulation
from moments.relaxation.symmetry import find_symmetry
from moments.relaxation.system import System
from moments.solve import tuning
from moments.solve.state import State
from moments.support.arrays import Floats


def first_points(state: State, start: Floats | None) -> State:
    """From the user's start, the frame's centre, and a few random points."""
    assert state.local is not None
    local, incumbent = state.local, state.incumbent
    if start is not None:
        start = state.root.extended(start)
        incumbent = incumbent.improved_by(local.tested(start, False), local)
        incumbent = multistart.descend(local, incumbent, [local.frame.to_working(start)], near=True)
    incumbent = multistart.descend(local, incumbent, [np.zeros(local.frame.count)])
    if local.functions.dense:
        incumbent = multistart.explore(local, incumbent, tuning.FIRST_STARTS)
    return state.with_incumbent(incumbent)


def more_points(state: State) -> State:
    """The wide search, which is made once."""
    assert state.local is not None
    assert state.frame is not None
    local, incumbent, bounded = state.local, state.incumbent, state.frame.box.finite
    if incumbent.points and not local.functions.dense:
        # Among so many variables random starts find nothing, but chains and networks often have a flat optimum.
        starts = (
            []
            if state.is_closed
            else [local.frame.to_working(np.full(local.frame.problem.count, s)) for s in (-1.0, 1.0)]
        )
        return state.with_incumbent(multistart.descend(local, incumbent, starts))
    incumbent = multistart.explore(local, incumbent, tuning.LATER_STARTS, 1.0 if bounded else 2.0)
    if not bounded and state.lower == -math.inf:
        incumbent = multistart.explore(local, incumbent, tuning.FIRST_STARTS, tuning.FAR_RADIUS)
    return state.with_incumbent(incumbent)


def with_ray(state: State) -> State:
    """With a checked curve on which the problem is unbounded, if one can be guessed."""
    problem, frame, incumbent = state.root.original, state.frame, state.incumbent
    assert frame is not None
    if state.bound or problem.constants or (frame.box.finite and not problem.ratios):
        return state
    unmoved = frame.unmoved()
    for about in (unmoved, frame) if frame.shift != unmoved.shift else (unmoved,):
        runaways = list(map(about.to_working, incumbent.runaways))
        for guess in falling_curves(
            problem, about, runaways, [about.to_working(p.x) for p in incumbent.points]
        ):
            if all(along(p, guess) for p in problem.excluded) and (curve := Curve(problem, guess)).verify():
                return replace(state, curve=curve)
    return state


def recentred(state: State, *, exploring: bool = False) -> State:
    """In a frame in which the best points are of order 1. They may be polished further there."""
    moves = 1 if not exploring else tuning.MOST_FRAME_MOVES * (not _box_is_the_scale(state))
    for move in range(moves):
        frame = _frame_for_best_points(state)
        if frame is not None and state.frame is not None and frame.shift != state.frame.shift:
            # A frame about one minimizer would leave its mirror images far out, and break the symmetry.
            frame = _frame_for_best_points(state := _with_mirror_images(state))
        if frame is None:
            break
        state = _moved(state, frame)
        if exploring and state.local is not None:
            state = state.with_incumbent(
                multistart.explore(state.local, state.incumbent, tuning.FIRST_STARTS, seed=move + 1)
            )
    return _moved(state, state.frame) if exploring and state.frame else state


def with_cutoff_box(frame: Frame, incumbent: Incumbent) -> Frame:
    """With the box of the points about as good as the best, where the feasible box is wide."""
    wide = frame.radii(frame.box).max(initial=0.0) > tuning.NEAR_THE_ORIGIN
    worthwhile = wide and incumbent.best and frame.count <= tuning.MOST_VARIABLES_FOR_LEVEL_SETS
    return with_cutoff(frame, incumbent.value) if worthwhile else frame


def _box_is_the_scale(state: State) -> bool:
    """Whether a proof must cover most of a finite box. The box's own frame is then the one to try first."""
    frame = state.frame
    if frame is None or not frame.box.finite or not state.incumbent.best:
        return False
    if frame.count > tuning.MOST_VARIABLES_FOR_LEVEL_SETS:
        return True
    box = with_cutoff(frame, state.incumbent.value).box
    shares = (box.upper[i] - box.lower[i] >= tuning.SNUG_SHARE * frame.scale[i] for i in frame.free)
    return all(shares)


def _with_mirror_images(state: State) -> State:
    assert state.local is not None
    formulation = Formulation.textbook(state.local.frame, state.root.denominator_signs)
    symmetry = find_symmetry(System.of(formulation))
    return state.with_incumbent(multistart.reflect(state.local, state.incumbent, symmetry, None))


def _moved(state: State, frame: Frame) -> State:
    if (narrowed := with_cutoff_box(frame, state.incumbent)) is frame is state.frame:
        return state
    local = LocalProblem(narrowed)
    starts = [frame.to_working(point.x) for point in state.incumbent.points[: tuning.FIRST_STARTS]]
    incumbent = multistart.descend(local, state.incumbent, starts, near=True)
    return replace(state.with_incumbent(incumbent), frame=frame, local=local)


def _frame_for_best_points(state: State) -> Frame | None:
    found, frame = state.incumbent.points, state.frame
    assert frame is not None
    points = [point.x for point in found if point.settled]
    if not points and found and with_cutoff_box(frame, state.incumbent).box.finite:
        # Rounding in a poor frame keeps a descent from settling, and here it cannot be running away.
        points = [found[0].x]
    if not points:
        return None
    near = np.abs(frame.to_working(points[0])).max(initial=0.0) <= tuning.NEAR_THE_ORIGIN
    if near and len(frame.problem.objective) > tuning.TERMS_NOT_WORTH_SHIFTING:
        return None
    return None if (better := frame_around(frame, points)) is frame else better
