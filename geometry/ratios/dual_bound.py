"""A lower bound on the L∞ cost, from the chart at one point and any vectors yᵢ with weights ωᵢ ≥ ‖yᵢ‖.

Take a rival with positive depths δᵢ = 1 + κᵢ·u, which sum to m, and errors of at most ℓ. Then
yᵢ·(rᵢδᵢ + Jᵢu) ≤ ℓωᵢδᵢ for each i. Summed,

    Σ(yᵢ·rᵢ − ℓωᵢ) + ρ·u ≤ 0,    ρ = ΣJᵢᵀyᵢ + Σ(yᵢ·rᵢ − ℓωᵢ)κᵢ.

Jᵢu is δᵢ times a change of residual, so ‖u‖_H ≤ m(ℓ + max‖rᵢ‖). Hence no rival reaches the level ℓ if

    Σ(yᵢ·rᵢ − ℓωᵢ) > m(ℓ + max‖rᵢ‖) ‖ρ‖_H⁻¹.

At a KKT point ρ vanishes and this is Theorem 3.9 of Olsson, Eriksson and Kahl.
"""

import math

from geometry.ratios.chart import Chart, unknowns, whiten
from geometry.ratios.compiled import kernel
from geometry.ratios.tolerances import ROUNDING
from moments.support.arrays import EPSILON, Floats


@kernel
def dual_bound(chart: Chart, m: int, slack: float, z: Floats, level: float) -> float:
    """The highest level that zᵢ = (ωᵢ, −yᵢ) rules out, or 0. The solver meant them for `level`.

    The chart holds the factor of H, whose `slack` is small, and its depths are positive.
    """
    n, r, J, kappa, work = unknowns(chart), chart.r, chart.J, chart.kappa, chart.work
    margin = weight = squares = cost = noise = 0.0
    for i in range(m):
        z[i, 0] = max(z[i, 0], math.sqrt(z[i, 1] ** 2 + z[i, 2] ** 2) * (1.0 + ROUNDING))
        margin -= level * z[i, 0] + z[i, 1] * r[i, 0] + z[i, 2] * r[i, 1]
        weight += z[i, 0]
        squares += z[i, 0] ** 2
        cost = max(cost, math.sqrt(r[i, 0] ** 2 + r[i, 1] ** 2))
        noise = max(noise, chart.noise[i])
    for j in range(n):
        work[j] = 0.0
        for i in range(m):
            own = level * z[i, 0] + z[i, 1] * r[i, 0] + z[i, 2] * r[i, 1]
            work[j] += J[i, 0, j] * z[i, 1] + J[i, 1, j] * z[i, 2] + own * kappa[i, j]
    residual = math.sqrt(whiten(chart.L, work, n)) + chart.product_error[0] * math.sqrt(squares)
    # Moving ℓ away from `level` adds a multiple of Σωᵢκᵢ to ρ.
    for j in range(n):
        work[j] = 0.0
        for i in range(m):
            work[j] += z[i, 0] * kappa[i, j]
    radius = m * (cost + max(cost, level)) * (1.0 + 2.0 * slack)
    drift = radius * math.sqrt(whiten(chart.L, work, n))
    surplus = margin - radius * residual - 2 * m * EPSILON * weight * (cost + level)
    if surplus > 0.0:
        return max(0.0, min(cost, level + surplus / (weight + drift)) - noise)
    if weight > drift and surplus > -math.inf:
        return max(0.0, min(cost, level + surplus / (weight - drift)) - noise)
    return 0.0
