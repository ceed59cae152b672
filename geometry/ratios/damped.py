"""The one Levenberg-Marquardt loop of the small pose problems. A problem brings two compiled functions:

    linearise(data, x, normal)    fills the lower triangle of [J r]ᵀ[J r], whose last entry is the cost
    move(x, step, moved)          writes the point that is `step` away from x

`descend_each` is inlined into a kernel of the problem's own, so that the two are called directly and the
kernel can be cached. It only searches: nothing here is trusted by a proof.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from geometry.ratios.chart import factor, solve
from moments.local.status import LocalStatus
from moments.support.arrays import Floats
from moments.support.jit import INNER, compiled_with, inner

_MOST_STEPS = 300
# The descent stops when a full step promises less than this share of the cost, or is shorter than rounding.
_LEAST_GAIN, _LEAST_STEP = 1e-13, 1e-15
# As shares of the mean of JᵀJ's diagonal.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-7, 1e-15
_STATUSES = (
    LocalStatus.ITERATION_LIMIT,
    LocalStatus.CONVERGED_COST,
    LocalStatus.CONVERGED_STEP,
    LocalStatus.NOT_FINITE,
)


class Descents(NamedTuple):
    """A row for each start, and the loop's own room."""

    x: Floats
    figures: Floats  # (starts, 4): the first cost, the last, the steps taken, and the place in _STATUSES
    normal: Floats  # (starts, n + 1, n + 1): what `linearise` gave at x
    trial: Floats
    trial_normal: Floats
    lower: Floats
    step: Floats

    @classmethod
    def starting_at(cls, starts: Floats, size: int) -> "Descents":
        """For steps of `size` numbers."""
        x, square = np.array(starts, dtype=np.float64, order="C"), (size + 1, size + 1)
        room = np.empty(x.shape[1]), np.zeros(square), np.zeros((size, size)), np.empty(size)
        return cls(x, np.zeros((len(x), 4)), np.zeros((len(x), *square)), *room)

    @property
    def costs(self) -> Floats:
        return self.figures[:, 1]

    def status(self, start: int) -> LocalStatus:
        return _STATUSES[int(self.figures[start, 3])]


@compiled_with(inline="always")
def descend_each(linearise: Callable[..., None], move: Callable[..., None], data: Any, run: Descents) -> None:
    """Move each row of `run.x` to a local minimum. The damping follows Nielsen's rule."""
    trial, tried, lower, step = run.trial, run.trial_normal, run.lower, run.step
    n = len(step)
    for start in range(len(run.x)):
        x, normal, figures = run.x[start], run.normal[start], run.figures[start]
        cost, promised, damping, growth = math.inf, 0.0, _FIRST_DAMPING, 4.0
        for j in range(len(x)):
            trial[j] = x[j]
        for attempt in range(_MOST_STEPS):
            linearise(data, trial, tried)
            if tried[n, n] < cost:
                if attempt:
                    damping *= max(0.1, 1 - (2 * (cost - tried[n, n]) / promised - 1) ** 3)
                    figures[2] += 1
                else:
                    figures[0] = tried[n, n]
                cost, growth = tried[n, n], 4.0
                for j in range(len(x)):
                    x[j] = trial[j]
                for j in range(n + 1):
                    for k in range(j + 1):
                        normal[j, k] = tried[j, k]
            else:
                damping, growth = damping * growth, 2 * growth
            damping, shift = max(damping, _LEAST_DAMPING), 0.0
            for j in range(n):
                shift += damping * normal[j, j] / n
            for j in range(n):
                for k in range(j + 1):
                    lower[j, k] = normal[j, k]
                lower[j, j] += shift
                step[j] = -normal[n, j]
            factor(lower, lower, n)
            promised, squared = solve(lower, step, n), 0.0
            for j in range(n):
                squared += step[j] * step[j]
            promised += shift * squared
            if not cost + promised < math.inf:
                figures[3] = 3
            elif promised <= _LEAST_GAIN * cost:
                figures[3] = 1
            elif squared <= _LEAST_STEP**2:
                figures[3] = 2
            if figures[3]:
                break
            move(x, step, trial)
        figures[1] = cost


@compiled_with(**INNER, fastmath={"reassoc", "contract"})
def add_products(rows: Floats, count: int, gram: Floats) -> None:
    """Add the products of the first `count` columns of `rows` to the lower triangle of `gram`."""
    for j in range(len(gram)):
        for k in range(j + 1):
            total = 0.0
            for i in range(count):
                total += rows[j, i] * rows[k, i]
            gram[j, k] += total


@inner
def turn(x: Floats, first: int, a: float, b: float, c: float, moved: Floats) -> None:
    """Turn the three 3-vectors at `x[first:]` by the rotation vector (a, b, c), to second order (Cayley's map)."""
    scale = 1 / (1 + (a * a + b * b + c * c) / 4)
    for i in range(first, first + 9, 3):
        p, q, r = b * x[i + 2] - c * x[i + 1], c * x[i] - a * x[i + 2], a * x[i + 1] - b * x[i]
        moved[i] = x[i] + scale * (p + (b * r - c * q) / 2)
        moved[i + 1] = x[i + 1] + scale * (q + (c * p - a * r) / 2)
        moved[i + 2] = x[i + 2] + scale * (r + (a * q - b * p) / 2)
