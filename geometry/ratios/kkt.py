"""L∞ by a primal-dual interior-point method in which μ is an unknown, for each problem of a batch.

The residuals are pseudoconvex, so the only KKT point is the global minimum (Olsson, Eriksson and Kahl, 4.1).
In the chart at the current x, the constraint ‖Aᵢx‖ ≤ μ cᵢ·x is linearised as

    (μ + ℓκᵢ·u + Δμ,  rᵢ + (Jᵢ + rᵢκᵢᵀ)u) ∈ K,

and Δμ takes the place of u's pivot. Newton's method has ℓ = μ. Here ℓ is the cost if that is higher, or a
violated constraint could escape by shrinking its depth; and it is lowered by a hair, so that the multipliers
converge to a proof that the level ℓ is infeasible, with a margin that pays for their errors.
"""

import math

import numpy as np

from geometry.ratios.chart import (
    Chart,
    check_shapes,
    factor,
    factor_for_proof,
    linearise,
    move,
    solve,
    unknowns,
)
from geometry.ratios.compiled import kernel, search_inner
from geometry.ratios.cones import (
    Cones,
    advance,
    begin,
    complete,
    correct,
    largest_error,
    mark_support,
    predict,
)
from geometry.ratios.dual_bound import dual_bound
from geometry.ratios.problem import Ratios, Solutions
from geometry.ratios.tolerances import (
    KKT_ITERATIONS,
    LARGEST_SLACK,
    LINF_FLOOR,
    PROOF_DEPTH,
    PROVABLE_GAP,
    REFINED_GAP,
    RELATIVE_GAP,
    SOLVED_GAP,
    SPENT_GAP,
)
from moments.support.arrays import Bools, Floats, Ints


def solve_kkt(problems: Ratios, start: Floats) -> Solutions:
    """A problem whose start has a depth that is not positive keeps an infinite cost."""
    m, n = problems.lengths.max(initial=0), problems.rows.shape[2]
    found = Solutions.starting_at(start, problems)
    room = (Chart.with_room(m, n), Cones.with_room(m), np.zeros((m, 3, n)), np.zeros(n))
    outputs = (found.x, found.cost, found.bound, found.isolated, found.iterations, found.active)
    _solve_each(problems.rows, problems.offsets, problems.starts, *room, outputs)
    return found


@kernel
def _solve_each(
    rows: Floats,
    offsets: Floats,
    starts: Ints,
    chart: Chart,
    cones: Cones,
    G: Floats,
    step: Floats,
    outputs: tuple[Floats, Floats, Floats, Bools, Ints, Bools],
) -> None:
    points, costs, bounds, isolated, iterations, active = outputs
    check_shapes(rows, chart)
    assert G.shape[1:] + cones.scaling.shape[1:] == (3, unknowns(chart), 3, 3)
    for p in range(len(points)):
        first, last = starts[p], starts[p + 1]
        m, x, own_rows, own_offsets = last - first, points[p], rows[first:last], offsets[first:last]
        mu = 0.0
        while m > 0:
            pivot = linearise(own_rows, own_offsets, x, chart)
            cost = costs[p] = largest_error(chart.r, chart.depth, m)
            if cost == math.inf:
                break
            if iterations[p] == 0:
                mu = begin(cones, chart.r, m, cost)
            allowed = RELATIVE_GAP * cost + LINF_FLOOR
            gap, level = predict(cones, chart.r, m, mu), max(mu, cost) - PROOF_DEPTH * min(allowed, cost)
            exact = cost <= SOLVED_GAP * allowed
            spent = exact or not gap > SPENT_GAP * allowed or iterations[p] == KKT_ITERATIONS
            if spent or max(gap, cost - mu) <= PROVABLE_GAP * allowed:
                slack = factor_for_proof(chart, m, pivot)
                isolated[p] = slack < LARGEST_SLACK
                if isolated[p]:
                    bounds[p] = max(bounds[p], dual_bound(chart, m, slack, cones.z, level))
                if spent or cost - bounds[p] <= allowed:
                    mark_support(cones.z, chart.r, 0 if exact else m, cost, active[first:last])
                    break
            _factor_newton_system(chart, cones, m, pivot, level, G)
            reach = 0.0
            for is_corrector in range(2):
                if is_corrector:
                    correct(cones, m, gap, reach)
                reach = _direction(
                    chart, cones, m, pivot, G, step, is_corrector > 0 and gap < REFINED_GAP * mu
                )
            length = advance(cones, m, reach)
            mu += length * step[pivot]
            step[pivot] = 0.0
            move(x, step, length, chart)
            iterations[p] += 1


@search_inner
def _factor_newton_system(chart: Chart, cones: Cones, m: int, pivot: int, level: float, G: Floats) -> None:
    """Fill G with Ĝ, and L with the factor of ΣĜᵀĜ."""
    r, J, V, L = chart.r, chart.J, cones.scaling, chart.L
    n = unknowns(chart)
    for j in range(n):
        for k in range(j + 1):
            L[j, k] = 0.0
    for i in range(m):
        for j in range(n):
            kappa = chart.kappa[i, j]
            head = 1.0 if j == pivot else level * kappa
            first, second = J[i, 0, j] + r[i, 0] * kappa, J[i, 1, j] + r[i, 1] * kappa
            a = G[i, 0, j] = V[i, 0, 0] * head + V[i, 0, 1] * first + V[i, 0, 2] * second
            b = G[i, 1, j] = V[i, 1, 0] * head + V[i, 1, 1] * first + V[i, 1, 2] * second
            c = G[i, 2, j] = V[i, 2, 0] * head + V[i, 2, 1] * first + V[i, 2, 2] * second
            for k in range(j + 1):
                L[j, k] += a * G[i, 0, k] + b * G[i, 1, k] + c * G[i, 2, k]
    factor(L, L, n)


@search_inner
def _direction(
    chart: Chart, cones: Cones, m: int, pivot: int, G: Floats, step: Floats, refine: bool
) -> float:
    """Solve for the current pull, twice over to `refine`. Returns how far the step can go."""
    n, pull, ds, change = unknowns(chart), cones.pull, cones.ds, chart.work
    for i in range(m):
        ds[i, 0] = ds[i, 1] = ds[i, 2] = cones.stretch[i] = 0.0
    for j in range(n):
        step[j] = 0.0
    for _ in range(2 if refine else 1):
        for j in range(n):
            total = -1.0 if j == pivot else 0.0
            for i in range(m):
                a, b, c = pull[i, 0] - ds[i, 0], pull[i, 1] - ds[i, 1], pull[i, 2] - ds[i, 2]
                total += G[i, 0, j] * a + G[i, 1, j] * b + G[i, 2, j] * c
            change[j] = total
        solve(chart.L, change, n)
        for j in range(n):
            step[j] += change[j]
        for i in range(m):
            a = b = c = stretch = 0.0
            for j in range(n):
                a += G[i, 0, j] * change[j]
                b += G[i, 1, j] * change[j]
                c += G[i, 2, j] * change[j]
                stretch += chart.kappa[i, j] * change[j]
            ds[i, 0], ds[i, 1], ds[i, 2] = ds[i, 0] + a, ds[i, 1] + b, ds[i, 2] + c
            cones.stretch[i] += stretch
    return complete(cones, m)
