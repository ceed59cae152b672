"""The one loop of the local solvers: model the cost, propose a step, judge it.

A step is judged by ρ, the ratio of the actual to the predicted decrease. A *control* proposes steps and
learns from ρ: a trust region (the prototype of Pham Dinh et al., section 5.1), damping, or a line search.

Close to a minimum the decrease is smaller than the rounding of the cost, and ρ is noise. The derivatives
still point the way, so there the loop follows the model for as long as its predictions keep shrinking.
That earns the digits between √ε and ε.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from moments.local.status import LocalStatus
from moments.support.arrays import Floats
from moments.support.errors import InputError

# ρ below the first shrinks the radius, and ρ above the second lets it grow: the paper's values.
_POOR_RATIO, _GOOD_RATIO = 0.25, 0.75
# Armijo's constant. A trust-region step that earns this much is kept, even though the radius shrinks.
_SUFFICIENT_RATIO = 1e-4
_LEAST_DAMPED_RATIO = 1e-3
# Enough halvings to cross the whole range of floating point.
_MOST_REJECTIONS = 2200


class Point(NamedTuple):
    """A point, its cost, and the residuals that gave it, if there are any."""

    x: Any  # an array, or a partitioned problem's two
    cost: float
    residuals: Floats = np.empty(0)


class Step(NamedTuple):
    """A move, the decrease that the model predicts for it, and its length in the model's norm."""

    move: Any
    predicted: float
    length: float


class Model(Protocol):
    """The cost near a point, to second order."""

    rounding: float  # of the cost
    potential: float  # the decrease at the model's own minimum, or a part of it that exceeds `rounding`

    def verdict(self) -> LocalStatus | None:
        """The reason to stop here, if there is one."""

    def dead_end(self) -> LocalStatus:
        """What it means that no step succeeds: convergence, if rounding explains it."""


class Control(Protocol):
    def propose(self, model: Any) -> Step: ...

    def accepts(self, step: Step, ratio: float) -> bool: ...


@dataclass
class TrustRegion:
    """Steps that minimise the model within a radius. The model suggests the first radius."""

    radius: float | None = None

    def propose(self, model: Any) -> Step:
        if self.radius is None:
            self.radius = model.first_radius()
        return model.step_within(self.radius)

    def accepts(self, step: Step, ratio: float) -> bool:
        assert self.radius is not None
        if not ratio >= _POOR_RATIO:
            self.radius = step.length / 2
        elif ratio >= _GOOD_RATIO:
            self.radius = max(self.radius, 2 * step.length)
        return ratio > _SUFFICIENT_RATIO


@dataclass
class Damped:
    """Levenberg and Marquardt's step (JᵀJ + μ diag JᵀJ) d = −Jᵀr, with Nielsen's rule for μ.

    An accepted step multiplies μ by max(1/3, 1 − (2ρ − 1)³), and rejections in a row by 2, 4, 8, …
    `floor` keeps a singular system solvable: raise it where JᵀJ is formed and factored.
    """

    damping: float = 1e-4
    floor: float = 1e-200
    growth: float = 2.0

    def propose(self, model: Any) -> Step:
        return model.damped_step(self.damping)

    def accepts(self, step: Step, ratio: float) -> bool:
        if ratio > _LEAST_DAMPED_RATIO:
            self.damping = max(self.damping * max(1 / 3, 1 - (2 * min(ratio, 1.0) - 1) ** 3), self.floor)
            self.growth = 2.0
            return True
        self.damping, self.growth = self.damping * self.growth, 2 * self.growth
        return False


class LineSearch:
    """The model's full step, halved until Armijo's condition holds."""

    def __init__(self) -> None:
        self.fraction = 1.0

    def propose(self, model: Any) -> Step:
        full = model.damped_step(0.0)
        slope = 2 * full.predicted
        return Step(self.fraction * full.move, self.fraction * slope, self.fraction * full.length)

    def accepts(self, step: Step, ratio: float) -> bool:
        sufficient = ratio > _SUFFICIENT_RATIO
        self.fraction = 1.0 if sufficient else self.fraction / 2
        return sufficient


class Descent(NamedTuple):
    point: Point
    iterations: int
    status: LocalStatus


def descend(
    start: Point,
    model_at: Callable[[Point], Model | None],
    moved: Callable[[Point, Any], Point],
    control: Control,
    max_iterations: int,
) -> Descent:
    """Take at most `max_iterations` steps. The last model asked for is that of the point returned.

    `model_at` gives None where the derivatives are not finite.
    """
    point, iterations, last_potential = start, 0, math.inf
    while (model := model_at(point)) is not None:
        if verdict := model.verdict():
            return Descent(point, iterations, verdict)
        if last_potential <= model.potential <= model.rounding:
            return Descent(point, iterations, LocalStatus.CONVERGED_COST)
        if iterations >= max_iterations:
            return Descent(point, iterations, LocalStatus.ITERATION_LIMIT)
        better = _next_point(point, model, moved, control, min(start.cost, point.cost + model.rounding))
        if better is None:
            return Descent(point, iterations, model.dead_end())
        point, iterations, last_potential = better, iterations + 1, model.potential
    return Descent(point, iterations, LocalStatus.NOT_FINITE)


def _next_point(
    point: Point, model: Model, moved: Callable[[Point, Any], Point], control: Control, ceiling: float
) -> Point | None:
    """The first trial that the control accepts, or None once its steps are lost in rounding."""
    for rejections in range(_MOST_REJECTIONS):
        step = control.propose(model)
        if not step.predicted > model.rounding:
            if rejections or not step.predicted > 0:
                return None
            trial = moved(point, step.move)
            return trial if trial.cost <= ceiling and control.accepts(step, 1.0) else None
        trial = moved(point, step.move)
        ratio = (point.cost - trial.cost) / step.predicted if math.isfinite(trial.cost) else -math.inf
        if control.accepts(step, ratio):
            return trial
    return None


def check_limits(max_iterations: int, **tolerances: float) -> None:
    if not isinstance(max_iterations, int | np.integer) or max_iterations < 0:
        raise InputError(f"max_iterations must be a whole number, 0 or more, not {max_iterations!r}")
    for name, tolerance in tolerances.items():
        if not isinstance(tolerance, int | float | np.floating) or not 0 <= tolerance < math.inf:
            raise InputError(f"{name} must be a finite number, 0 or more, not {tolerance!r}")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
