"""Local searches from many starts. Each takes an incumbent and returns one that is no worse."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from moments.presolve.scaling import centred_on
from moments.primal.feasibility import Point
from moments.primal.incumbent import Incumbent
from moments.primal.local_problem import LocalProblem
from moments.primal.polish import polish
from moments.relaxation.symmetry import Symmetry
from moments.support import deadline
from moments.support.arrays import EPSILON, Floats

_TERMS_OF_A_SMALL_PROBLEM = 1500  # beyond it, the number of starts shrinks with the size
_MOST_MIRRORED = 64
_KEPT_RUNAWAYS = 4
_FLED = 30.0  # times the size of the start
_MOST_VARIABLES_RECENTRED = 200  # shifting fills polynomials in
_STAYED = 0.1  # in working units
_VANISHING = 1e-6  # of a denominator's largest coefficient in working variables


def affordable(local: LocalProblem, starts: int) -> int:
    terms = len(local.functions.stack.coefficients) + 10 * local.frame.count
    return min(starts, math.ceil(starts * _TERMS_OF_A_SMALL_PROBLEM / max(terms, 1)))


def explore(
    local: LocalProblem, incumbent: Incumbent, starts: int, radius: float = 1.0, seed: int = 0
) -> Incumbent:
    """From random points within a radius of the frame's centre, in the box as far as there is one."""
    frame = local.frame
    low, high = (frame.to_working(np.array(ends, float)) for ends in (frame.box.lower, frame.box.upper))
    centre = np.clip(0.0, low, high)
    low, high = np.maximum(low, centre - radius), np.minimum(high, centre + radius)
    points = np.random.default_rng([seed, starts]).uniform(
        low, high, (affordable(local, starts), frame.count)
    )
    # A weak penalty travels further, and a strong one finds feasible points more often.
    return descend(local, descend(local, incumbent, points[::2]), points[1::2], near=True)


def descend(
    local: LocalProblem, incumbent: Incumbent, starts: Iterable[Floats], *, near: bool = False
) -> Incumbent:
    """`starts` are in working variables. `near` says that they are close to minimizers."""
    for start in starts:
        if deadline.remaining() <= (0.0 if incumbent.points else -0.2):
            break
        if not np.abs(start).max(initial=0.0) < 1e30:
            continue
        found = polish(local.functions, local.extended(start), near=near)
        u = found.x[: local.frame.count]
        if found.escaped or (not found.settled and np.abs(u).max() > _FLED * (1 + np.abs(start).max())):
            incumbent = replace(
                incumbent, runaways=(*incumbent.runaways, local.frame.to_user(u))[-_KEPT_RUNAWAYS:]
            )
        if not _is_hopeless(local, incumbent.best, found.x):
            incumbent = incumbent.improved_by(local.checked(u, found.settled), local)
        if not incumbent.points:
            incumbent = incumbent.improved_by(local.checked(start, False), local)
    return incumbent


def reflect(local: LocalProblem, incumbent: Incumbent, symmetry: Symmetry, expected: int | None) -> Incumbent:
    """With the mirror images of the best points, of which the rank test may expect a number."""
    most, frame = max(2, expected or 0, affordable(local, _MOST_MIRRORED)), local.frame
    for point in incumbent.points:
        known = {frame.to_working(other.x).tobytes() for other in incumbent.points}
        for image in symmetry.orbit(frame.to_working(point.x), most)[1:]:
            if len(incumbent.points) < most and image.tobytes() not in known and not deadline.expired():
                incumbent = incumbent.improved_by(local.checked(image, point.settled), local)
    return incumbent


def seems_attained(local: LocalProblem, point: Point) -> bool:
    """Whether the point is not on its way to infinity, or to a zero of a denominator. A test, not a proof.

    Far along a valley that falls for ever, rounding hides the slope. Centring exactly removes that rounding.
    """
    frame, problem = local.frame, local.frame.problem
    denominators = (q for _, q in (problem.origin or problem).ratios if frame.box.floor_of(q * q) <= 0)
    if any(
        abs(q(point.x.tolist())) <= _VANISHING * min(frame.carry(q).largest, q.largest) for q in denominators
    ):
        return False
    if frame.box.finite or frame.count > _MOST_VARIABLES_RECENTRED or deadline.expired():
        return frame.box.finite or point.settled
    centred = LocalProblem(centred_on(frame, point.x))
    again = polish(centred.functions, centred.extended(centred.frame.to_working(point.x)), near=True)
    unbounded = [place for place, index in enumerate(frame.free) if not frame.box.bounded(index)]
    stays = np.abs(again.x[unbounded]).max(initial=0.0) < _STAYED
    if again.settled or not stays:
        return bool(stays)
    # Degenerate constraints keep a solver from settling, and then it is enough that it finds nothing better.
    moved = centred.checked(again.x[: frame.count], False)
    return moved is None or moved.value >= point.value - 4 * EPSILON * abs(point.value)


def _is_hopeless(local: LocalProblem, best: Point | None, extended: Floats) -> bool:
    """Whether floats already show the point to be worse than the best; that saves the exact check."""
    if best is None:
        return False
    functions, known = local.functions, local.extended(local.frame.to_working(best.x))
    with np.errstate(all="ignore"):
        ours, theirs = (functions.objective(functions.stack.values(u)) for u in (extended, known))
        return bool(ours > theirs + 1e-6 * (1 + functions.stack.magnitudes(known)[0]))
