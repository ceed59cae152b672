"""Local minimisation of the L2 cost, followed by the closed-form proof, for each problem of a batch.

In the chart at x, half the cost has gradient g = Σgᵢ with gᵢ = Jᵢᵀrᵢ, and Hessian H − Σ(gᵢκᵢᵀ + κᵢgᵢᵀ). The
model's matrix B is H for Gauss-Newton, the Hessian for Newton (H where that is indefinite), and H with a
damped diagonal for Levenberg-Marquardt. A step that wins too little is shortened along its line, or along the
dogleg of a trust region in the norm of diag H.
"""

import math
from typing import NamedTuple

import numpy as np

from geometry.ratios.chart import (
    Chart,
    check_shapes,
    factor,
    form_normal_matrix,
    linearise,
    move,
    slack_of_factor,
    solve,
    unknowns,
)
from geometry.ratios.closed_form import closed_form_bound
from geometry.ratios.compiled import inner, kernel
from geometry.ratios.problem import Ratios, Solutions
from geometry.ratios.tolerances import L2_ITERATIONS, L2_STEP, LARGEST_SLACK, SUFFICIENT_DECREASE
from moments.support.arrays import Bools, Floats, Ints

_FIRST_DAMPING, _FADED_DAMPING = 1e-4, 1e-12
_SHORTENINGS = 30
# A last step gains at most this share of the cost, so that its model gives the new cost to rounding.
_LAST_GAIN = 1e-12


class _Model(NamedTuple):
    g: Floats
    B: Floats
    full: Floats  # the model's minimiser
    step: Floats


def descend(
    problems: Ratios,
    start: Floats,
    method: str = "gauss_newton",
    safeguard: str = "line_search",
    iterations: int = L2_ITERATIONS,
    *,
    only_points: bool = False,
) -> Solutions:
    """A local minimiser from each row of `start` and, unless `only_points`, its cost and closed-form bound."""
    n = problems.rows.shape[2]
    found = Solutions.starting_at(start, problems)
    chart = Chart.with_room(problems.lengths.max(initial=0), n)
    model = _Model(np.zeros(n), np.zeros((n, n)), np.zeros(n), np.zeros(n))
    damping = _FIRST_DAMPING if method == "levenberg_marquardt" else 0.0
    settings = (method == "newton", damping, safeguard == "trust_region", iterations, only_points)
    outputs = (found.x, found.cost, found.bound, found.isolated, found.iterations)
    _descend_each(problems.rows, problems.offsets, problems.starts, settings, chart, model, outputs)
    return found


@kernel
def _descend_each(
    rows: Floats,
    offsets: Floats,
    starts: Ints,
    settings: tuple[bool, float, bool, int, bool],
    chart: Chart,
    model: _Model,
    outputs: tuple[Floats, Floats, Floats, Bools, Ints],
) -> None:
    points, costs, bounds, isolated, iterations = outputs
    newton, first_damping, dogleg, most_iterations, only_points = settings
    check_shapes(rows, chart)
    for p in range(len(points)):
        first, last = starts[p], starts[p + 1]
        m, x, own_rows, own_offsets = last - first, points[p], rows[first:last], offsets[first:last]
        damping, radius, previous = first_damping, math.inf, 0.0
        while m > 0 and not (only_points and iterations[p] == most_iterations):
            pivot = linearise(own_rows, own_offsets, x, chart)
            cost, noise = _gradient(chart, m, model.g)
            if not cost < math.inf:
                break
            form_normal_matrix(chart, m, pivot)
            length = math.sqrt(_minimise_model(chart, m, model, newton, damping))
            # Damping shortens the step, so a short one means convergence only once the damping has faded.
            negligible, is_damped = L2_STEP * math.sqrt(cost) + noise, damping > _FADED_DAMPING
            moving, shortened = (length > negligible or is_damped) and iterations[p] < most_iterations, False
            if moving:
                radius, shortened = _safeguard(chart, m, model, radius if dogleg else math.inf, dogleg)
                moving = radius > 0.0
            # If the steps shrink so fast that the next will be negligible, this chart can serve the proof.
            is_last = length * length <= min(negligible * previous, _LAST_GAIN * cost)
            if not moving or (is_last and not (is_damped or shortened)):
                slack = slack_of_factor(chart, m)
                bound = closed_form_bound(chart, m, slack) if slack < LARGEST_SLACK else 0.0
                if not moving or bound > 0.0:
                    costs[p] = cost - length * length if moving else cost
                    bounds[p], isolated[p] = min(costs[p], bound), slack < LARGEST_SLACK
                if not moving:
                    break
            move(x, model.step, 1.0, chart)
            damping, previous = damping * (10.0 if shortened else 0.01), length
            iterations[p] += 1
            if isolated[p]:
                break


@inner
def _gradient(chart: Chart, m: int, g: Floats) -> tuple[float, float]:
    """Fill g. Returns the cost, and the length of the residuals' rounding error."""
    r, J = chart.r, chart.J
    cost = noise = 0.0
    for i in range(m):
        cost += r[i, 0] ** 2 + r[i, 1] ** 2
        noise += chart.noise[i] ** 2
    for j in range(unknowns(chart)):
        total = 0.0
        for i in range(m):
            total += J[i, 0, j] * r[i, 0] + J[i, 1, j] * r[i, 1]
        g[j] = total
    return cost, math.sqrt(noise)


@inner
def _minimise_model(chart: Chart, m: int, model: _Model, newton: bool, damping: float) -> float:
    """Fill B and the full step −B⁻¹g. Returns the decrease of the cost that it promises."""
    n, r, J, kappa, B = unknowns(chart), chart.r, chart.J, chart.kappa, model.B
    while True:
        for j in range(n):
            for k in range(j + 1):
                B[j, k] = chart.H[j, k]
                for i in range(m if newton else 0):
                    B[j, k] -= (J[i, 0, j] * r[i, 0] + J[i, 1, j] * r[i, 1]) * kappa[i, k]
                    B[j, k] -= (J[i, 0, k] * r[i, 0] + J[i, 1, k] * r[i, 1]) * kappa[i, j]
            B[j, j] += damping * chart.H[j, j]
            model.full[j] = -model.g[j]
        if factor(B, chart.L, n) or not newton:
            return solve(chart.L, model.full, n)
        newton = False


@inner
def _safeguard(chart: Chart, m: int, model: _Model, radius: float, dogleg: bool) -> tuple[float, bool]:
    """Fill `model.step`. Returns the next radius, or 0 if no step will do, and whether any was refused."""
    n, step = unknowns(chart), model.step
    length = 0.0
    for j in range(n):
        length += chart.H[j, j] * model.full[j] ** 2
    length = math.sqrt(length)
    for attempt in range(_SHORTENINGS):
        taken = min(radius, length)
        if dogleg and taken < length:
            _dogleg(chart.H, model, taken)
        else:
            for j in range(n):
                step[j] = model.full[j] * (taken / length)
        promised = -_quadratic(model.B, step, n)
        for j in range(n):
            promised -= 2.0 * model.g[j] * step[j]
        won = _decrease(chart, m, step)
        if won >= SUFFICIENT_DECREASE * promised:
            return (4.0 * taken if won > 0.75 * promised else taken), attempt > 0
        radius = 0.4 * taken
    return 0.0, True


@inner
def _dogleg(H: Floats, model: _Model, radius: float) -> None:
    """The point at `radius` on the path from 0 through the Cauchy point to the full step."""
    n, step = len(H), model.step
    slope = 0.0
    for j in range(n):
        step[j] = -model.g[j] / H[j, j] if H[j, j] > 0.0 else 0.0
        slope -= model.g[j] * step[j]
    to_cauchy = min(slope / _quadratic(model.B, step, n), radius / math.sqrt(slope))
    a = b = 0.0
    for j in range(n):
        step[j] *= to_cauchy
        a += H[j, j] * (model.full[j] - step[j]) ** 2
        b += H[j, j] * (model.full[j] - step[j]) * step[j]
    room = max(0.0, radius * radius - slope * to_cauchy * to_cauchy)
    beyond = room / (b + math.sqrt(b * b + a * room)) if room > 0.0 else 0.0
    for j in range(n):
        step[j] += beyond * (model.full[j] - step[j])


@inner
def _quadratic(lower: Floats, u: Floats, n: int) -> float:
    total = 0.0
    for j in range(n):
        total += lower[j, j] * u[j] * u[j]
        for k in range(j):
            total += 2.0 * lower[j, k] * u[j] * u[k]
    return total


@inner
def _decrease(chart: Chart, m: int, u: Floats) -> float:
    """How much the cost falls at u. No two costs are subtracted, so the last steps can still be judged."""
    total = 0.0
    for i in range(m):
        first, second, depth = 0.0, 0.0, 1.0
        for j in range(unknowns(chart)):
            first += chart.J[i, 0, j] * u[j]
            second += chart.J[i, 1, j] * u[j]
            depth += chart.kappa[i, j] * u[j]
        first, second = first / depth, second / depth
        total -= first * (2.0 * chart.r[i, 0] + first) + second * (2.0 * chart.r[i, 1] + second)
    return total
