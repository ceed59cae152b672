"""The model gᵀd + ½dᵀHd with the true Hessian, which may be indefinite, and its steps within a radius.

An exact step is the subproblem's global minimum, so it leaves a saddle even where g = 0. Steihaug's step
follows conjugate gradients until they leave the ball or meet negative curvature, and needs only products.
It cannot see a saddle's way out, so an exact step is tried before any point is accepted as a minimum.
"""

import math
from contextlib import nullcontext

import numpy as np

from moments.local.descent import Step
from moments.local.status import LocalStatus
from moments.local.subproblem.matrices import norm
from moments.local.subproblem.problem import Quadratic
from moments.local.subproblem.strategy import unproved_minimizer
from moments.support.arrays import Floats
from moments.support.threads import UNTHREADED_ORDERS, one_blas_thread

# Negative curvature below this share of H's largest entry is rounding.
_FLAT = 1e-12
# Where no step succeeds, a point counts as stationary if its steepest-descent step is below this share of
# `reach`: a cost whose terms cancel cannot resolve less.
_UNRESOLVED_STEP = 1e-7


class NewtonModel:
    """`quadratic` holds H and g in the variables `scale`·x, in which `reach` is a long but sensible step.

    `settled` is the caller's reason to stop, which a saddle overrules. `forcing` asks for Steihaug's steps,
    and is the share of ‖g‖ at which their residual is small enough.
    """

    def __init__(
        self,
        quadratic: Quadratic,
        reach: float,
        rounding: float,
        settled: LocalStatus | None,
        *,
        scale: Floats | float = 1.0,
        forcing: float | None = None,
    ) -> None:
        self.quadratic, self.reach, self.rounding = quadratic, reach, rounding
        self.settled, self.scale, self.forcing = settled, scale, forcing
        self.steepest = self._steepest_descent()
        self.potential = self.steepest.predicted
        if self.potential <= rounding and not settled:
            self.potential = self.step_within(reach).predicted
        if settled or self.potential <= rounding:
            self._look_for_a_way_down()

    def verdict(self) -> LocalStatus | None:
        return self.settled

    def dead_end(self) -> LocalStatus:
        small_gain = self.steepest.predicted <= 100 * self.rounding < math.inf
        is_flat = small_gain or self.steepest.length <= _UNRESOLVED_STEP * self.reach
        return LocalStatus.CONVERGED_COST if is_flat else LocalStatus.STALLED

    def first_radius(self) -> float:
        return self.reach

    def step_within(self, radius: float) -> Step:
        if self.forcing is None:
            return self._step(self._exact_move(radius))
        return self._step(steihaug_step(self.quadratic, radius, self.forcing))

    def _exact_move(self, radius: float) -> Floats:
        with one_blas_thread() if len(self.quadratic.b) in UNTHREADED_ORDERS else nullcontext():
            return unproved_minimizer(self.quadratic, radius)

    def _step(self, move: Floats) -> Step:
        predicted = -float(move @ (self.quadratic.b + self.quadratic.A @ move / 2))
        return Step(move / self.scale, predicted, norm(move))

    def _steepest_descent(self) -> Step:
        slope = norm(self.quadratic.b)
        downhill = -self.quadratic.b / (slope or 1.0)
        curvature = float(downhill @ (self.quadratic.A @ downhill))
        return self._step(downhill * (slope / curvature if slope < curvature * self.reach else self.reach))

    def _look_for_a_way_down(self) -> None:
        move = self._exact_move(self.reach)
        bend = float(move @ (self.quadratic.A @ move)) / 2
        if -bend > self.rounding + _FLAT * self.quadratic.largest * self.reach * self.reach:
            self.settled, self.forcing, self.potential = None, None, self._step(move).predicted


def steihaug_step(quadratic: Quadratic, radius: float, forcing: float) -> Floats:
    slope, move = norm(quadratic.b), np.zeros_like(quadratic.b)
    if slope == 0:
        return move
    # In units of the radius and of ‖g‖, where no square overflows.
    residual = -quadratic.b / slope
    direction, squared = residual, 1.0
    for _ in range(10 * len(move)):
        image = (quadratic.A @ direction) * (radius / slope)
        curvature = float(direction @ image)
        if curvature <= 0 or norm(further := move + squared / curvature * direction) >= 1:
            unit = direction / norm(direction)
            along = float(move @ unit)
            return radius * (move + (math.sqrt(max(along * along + 1 - norm(move) ** 2, 0.0)) - along) * unit)
        move, residual = further, residual - squared / curvature * image
        previous, squared = squared, float(residual @ residual)
        if squared <= forcing * forcing:
            break
        direction = residual + squared / previous * direction
    return radius * move
