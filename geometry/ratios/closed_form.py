"""A lower bound on the L2 cost over all of projective space, from the chart at one point.

Let e² be the cost there, g = ΣJᵢᵀrᵢ, γ² = gᵀH⁻¹g, q = max κᵢᵀH⁻¹κᵢ, m² = Σ‖rᵢ‖² κᵢᵀH⁻¹κᵢ and β = e√q + m.
If β < 1, every point that costs no more lies within T = 2(eβ + γ)/(1 − β²) in H's norm. With
α = 1/(1 + T√q), if α > 2m, no point costs less than

    e² − γ² / (α(α − 2m)).

docs/proofs-ratios.md derives it.
"""

import math

from geometry.ratios.chart import Chart, unknowns, whiten
from geometry.ratios.compiled import inner, kernel


@inner
def closed_form_bound(chart: Chart, count: int, slack: float) -> float:
    """The bound, or 0 where the argument fails. The chart holds the factor of H, whose `slack` is small."""
    r, J, work = chart.r, chart.J, chart.work
    n = unknowns(chart)
    cost = noise = q = m = 0.0
    for i in range(count):
        for j in range(n):
            work[j] = chart.kappa[i, j]
        leverage, squared = whiten(chart.L, work, n), r[i, 0] ** 2 + r[i, 1] ** 2
        q = max(q, leverage)
        m += squared * leverage
        cost += squared
        noise += chart.noise[i] ** 2
    for j in range(n):
        work[j] = 0.0
        for i in range(count):
            work[j] += J[i, 0, j] * r[i, 0] + J[i, 1, j] * r[i, 1]
    e, inflation = math.sqrt(cost), 1.0 + 2.0 * slack
    gamma = math.sqrt(whiten(chart.L, work, n)) * inflation + chart.product_error[0] * e
    root_q, m = math.sqrt(q) * inflation, math.sqrt(m) * inflation + slack
    beta = e * root_q + m
    if not beta < 1.0:
        return 0.0
    alpha = 1.0 / (1.0 + root_q * 2.0 * (e * beta + gamma) / (1.0 - beta * beta))
    if not alpha > 2.0 * m:
        return 0.0
    return after_rounding(cost - gamma * gamma / (alpha * (alpha - 2.0 * m)), math.sqrt(noise))


@kernel
def after_rounding(bound: float, noise: float) -> float:
    """An error in the rᵢ is a shift of the pixels, which moves the root of any cost by at most its length."""
    if not bound > noise * noise:
        return 0.0
    return (math.sqrt(bound) - noise) ** 2
