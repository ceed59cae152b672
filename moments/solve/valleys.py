"""Following a problem's valleys far out, to refute a bound that is proved only on a box.

Far from the origin a slow fall is below the rounding of the other terms, so a descent in floats rolls back.
Here one variable is pinned ever further out, and the others descend in frames centred exactly on the point.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from moments.algebra.rational import RationalPolynomial, exactly, power_of_two
from moments.presolve.frame import Frame
from moments.primal.local_problem import LocalProblem
from moments.primal.polish import polish
from moments.support.arrays import Floats

_OCTAVES = range(5, 41, 5)  # of the pinned variable's distance, in working units
_MAGNIFICATIONS = (1.0, 2.0**-14, 2.0**-28)
_MOST_PINNED = 4
_MOST_TERMS = 400


def valley_floors(frame: Frame, start: Floats, deadline: float) -> Iterator[Floats]:
    """Unchecked points in the user's variables."""
    if frame.count < 2 or sum(map(len, frame.problem.polynomials)) > _MOST_TERMS:
        return
    loose = [index for index in frame.free if not frame.box.bounded(index)][:_MOST_PINNED]
    for index, sign in ((index, sign) for index in loose for sign in (1, -1)):
        x = start
        for octave in _OCTAVES:
            pinned = start[index] + sign * float(frame.scale[index]) * 2.0**octave
            if time.monotonic() > deadline or not frame.box.lower[index] <= pinned <= frame.box.upper[index]:
                break
            x = _lowest_with(frame, index, pinned, x, deadline)
            if not np.abs(x).max() < 1e40:
                break
            yield x


def _lowest_with(frame: Frame, index: int, value: float, x: Floats, deadline: float) -> Floats:
    equalities = (*frame.problem.equalities, RationalPolynomial.variable(index) - exactly(value))
    pivots = (*frame.pivots, (("equality", len(equalities) - 1), index))
    pinned = replace(frame, problem=replace(frame.problem, equalities=equalities), pivots=pivots)
    distance = abs(value - float(frame.shift[index])) / float(frame.scale[index])
    two_valued = {frame.free[place] for place in frame.signs}
    for magnification in _MAGNIFICATIONS:
        shift, scale = list(frame.shift), list(frame.scale)
        for i in set(pinned.free) - two_valued:
            reach = max(abs(x[i] - float(frame.shift[i])), distance * float(frame.scale[i]))
            shift[i], scale[i] = exactly(float(x[i])), power_of_two(reach * magnification)
        try:
            local = LocalProblem(replace(pinned, shift=tuple(shift), scale=tuple(scale)))
        except OverflowError:
            break
        found = polish(local.functions, local.extended(local.frame.to_working(x)), deadline, near=True)
        if not np.abs(found.x).max() < 1e30:
            break
        x = local.frame.to_user(found.x[: pinned.count])
    return x
