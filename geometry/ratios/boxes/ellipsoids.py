"""The least value of a quadratic q on an intersection of slabs in the unit box, and where q ≤ cutoff.

A slab is |w·v + offset| ≤ width. For any weights σ ≥ 0, on the intersection

    q(v) ≥ q(v) + Σ σₖ((wₖ·v + offsetₖ)² − widthₖ²).

If the right side is convex, its minimum is a bound, and its level set is an ellipsoid that holds every point
where q ≤ cutoff. `choose_weights` only searches. `enclose` is what the proof rests on.
"""

import math
from typing import NamedTuple

import numpy as np

from geometry.ratios.boxes.tolerances import MATRIX_ERROR
from geometry.ratios.chart import factor, whiten
from moments.support.arrays import Floats
from moments.support.jit import inner

_SWEEPS = 10
# No slab's terms may be more than this many times the cost's, or their rounding would take the bound.
_HEAVIEST = 1e4


class Ellipsoid(NamedTuple):
    weights: Floats  # σ
    limits: Floats
    lower: Floats  # (n, n): the Cholesky factor of the quadratic part
    inverse: Floats  # (n, n): that part's inverse
    centre: Floats
    extents: Floats  # half the sides of the box around it
    work: Floats

    @classmethod
    def with_room(cls, n: int, slabs: int) -> "Ellipsoid":
        return cls(*np.zeros((2, slabs)), *np.zeros((2, n, n)), *np.zeros((3, n)))


@inner
def _minimum(q: Floats, slabs: Floats, found: Ellipsoid) -> tuple[float, float]:
    """The weighted sum's minimum, or −inf, and its terms' size. `centre` gets L⁻¹ times its linear part."""
    n = len(found.centre)
    lower, linear, value, magnitude = found.lower, found.centre, q[n, n], abs(q[n, n])
    for j in range(n):
        linear[j] = q[n, j]
        magnitude += 2 * abs(q[n, j])
        for k in range(j + 1):
            lower[j, k] = q[j, k]
            magnitude += 2 * abs(q[j, k])
    for s in range(len(slabs)):
        weight, length = found.weights[s], abs(slabs[s, n]) + slabs[s, n + 1]
        if weight > 0:
            value += weight * (slabs[s, n] ** 2 - slabs[s, n + 1] ** 2)
            for j in range(n):
                linear[j] += weight * slabs[s, j] * slabs[s, n]
                length += abs(slabs[s, j])
                for k in range(j + 1):
                    lower[j, k] += weight * slabs[s, j] * slabs[s, k]
            magnitude += weight * length * length
    if not factor(lower, lower, n):
        return -math.inf, magnitude
    gain = whiten(lower, linear, n)
    return value - gain, magnitude + gain


@inner
def choose_weights(q: Floats, slabs: Floats, cutoff: float, found: Ellipsoid) -> None:
    """Change one weight at a time so as to shrink the ellipsoid's volume, as the ellipsoid method does.

    The first n slabs are the box's sides, with which any quadratic can be made convex.
    """
    n = len(found.centre)
    weights, inverse, centre, work = found.weights, found.inverse, found.centre, found.work
    first = abs(cutoff - q[n, n]) + 1e-9 * cutoff
    for j in range(n):
        first += abs(q[n, j])
    for s in range(len(slabs)):
        length = abs(slabs[s, n]) + slabs[s, n + 1]
        for j in range(n):
            length += abs(slabs[s, j])
        found.limits[s] = _HEAVIEST * (cutoff + first) / length**2
        weights[s] = min(0.01 * first / slabs[s, n + 1] ** 2, found.limits[s])
    for _ in range(_SWEEPS):
        value = before = _minimum(q, slabs, found)[0]
        if not value > -math.inf:
            for s in range(len(slabs)):
                weights[s] = (
                    min(30 * weights[s], found.limits[s]) if s >= n else 30 * weights[s] + 0.01 * first
                )
            continue
        _invert(found)
        for s in range(len(slabs)):
            if not value < cutoff * 1.0001:
                return
            miss, spread, width = slabs[s, n], 0.0, slabs[s, n + 1]
            for j in range(n):
                total = 0.0
                for k in range(n):
                    total += inverse[j, k] * slabs[s, k]
                work[j] = total
                miss += slabs[s, j] * centre[j]
                spread += slabs[s, j] * total
            if not spread > 0:
                continue
            # Adding Δ to the weight divides `miss` and `spread` by 1 + Δ·spread. The volume is least where
            # miss² + spread·(cutoff − value)/n comes to width².
            room = spread * max(cutoff - value, 0.0) / n
            divisor = (room + math.sqrt(room * room + 4 * (miss * width) ** 2)) / (2 * width * width)
            change = max((max(divisor, 0.01) - 1) / spread, -weights[s])
            change = min(change, max(found.limits[s] - weights[s], 0.0))
            if change:
                gain = change / (1 + change * spread)
                weights[s] += change
                value += gain * miss * miss - change * width * width
                for j in range(n):
                    centre[j] -= gain * miss * work[j]
                    for k in range(n):
                        inverse[j, k] -= gain * work[j] * work[k]
        if abs(value - before) < 0.02 * (cutoff - value):
            return


@inner
def _invert(found: Ellipsoid) -> None:
    """After `_minimum`: fill `inverse`, and put the minimiser in `centre`."""
    n = len(found.centre)
    for j in range(n):
        column = found.inverse[j]
        for k in range(n):
            column[k] = 1.0 if j == k else 0.0
        whiten(found.lower, column, n)
        total = 0.0
        for k in range(j, n):
            total -= column[k] * found.centre[k]
        found.centre[j] = total
    for j in range(n):
        for k in range(j + 1):
            total = 0.0
            for p in range(j, n):
                total += found.inverse[j, p] * found.inverse[k, p]
            found.lower[j, k] = total
    for j in range(n):
        for k in range(n):
            found.inverse[j, k] = found.lower[max(j, k), min(j, k)]


@inner
def enclose(q: Floats, slabs: Floats, cutoff: float, found: Ellipsoid) -> float:
    """A lower bound on q, or −inf. Wherever q ≤ cutoff, each |vⱼ − centreⱼ| ≤ extentsⱼ."""
    n = len(found.centre)
    value, magnitude = _minimum(q, slabs, found)
    value -= MATRIX_ERROR * magnitude
    if not value > -math.inf:
        return -math.inf
    radius = math.sqrt(max(cutoff - value, 0.0)) * (1 + MATRIX_ERROR) + MATRIX_ERROR * math.sqrt(magnitude)
    # The ellipsoid is ‖Lᵀv + y‖ ≤ radius, and vⱼ = x·Lᵀv for x = L⁻¹eⱼ, whose squared length is `inverse[j, j]`.
    _invert(found)
    for j in range(n):
        found.extents[j] = radius * math.sqrt(found.inverse[j, j])
    return value
