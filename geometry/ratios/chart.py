"""A problem seen from a point x, in the projective chart where it is most nearly linear.

With dᵢ = cᵢ·x, kᵢ = cᵢ/dᵢ, k̄ = mean kᵢ, κᵢ = kᵢ − k̄ and Jᵢ = (Aᵢ − rᵢcᵢᵀ)/dᵢ, the point x + u − (k̄·u)x has
depths dᵢ(1 + κᵢ·u) and, exactly, residuals

    rᵢ + Jᵢu / (1 + κᵢ·u).

Jᵢx = 0 and κᵢ·x = 0, so one coordinate of u, the pivot, is held at 0. Its columns of J and κ are zeroed, and
H = ΣJᵢᵀJᵢ gets a 1 there. Every solver and proof of this package starts from these quantities.
"""

import math
from typing import NamedTuple

import numpy as np

from geometry.ratios.compiled import inner, kernel
from geometry.ratios.tolerances import ROUNDING
from moments.support.arrays import EPSILON, Floats

# The n of points and of homographies. Loops of a known length run twice as fast, and compile anew.
_UNROLLED = (4, 9)


class Chart(NamedTuple):
    """Room for one problem at a time. Only the first m observations are in use."""

    r: Floats  # (m,2)
    J: Floats  # (m,2,n)
    kappa: Floats  # (m,n)
    depth: Floats  # (m,)
    noise: Floats  # (m,): a bound on the rounding error of rᵢ
    mean: Floats  # (n,): k̄
    size: Floats  # (n,): squared column norms of J, had nothing cancelled
    H: Floats  # (n,n), lower triangle
    L: Floats  # (n,n): a Cholesky factor, with its diagonal inverted
    work: Floats  # (n,)
    product_error: Floats  # (1,): bounds the rounding error of Jᵀy, in the norm of H⁻¹, for ‖y‖ = 1
    # Empty, or n long. A tuple's length is part of its type, so kernels are then compiled for that n.
    unrolled: tuple[bool, ...]

    @classmethod
    def with_room(cls, m: int, n: int) -> "Chart":
        zeros, unrolled = np.zeros, (True,) * n if n in _UNROLLED else ()
        each = zeros((m, 2)), zeros((m, 2, n)), zeros((m, n)), zeros(m), zeros(m)
        return cls(*each, zeros(n), zeros(n), zeros((n, n)), zeros((n, n)), zeros(n), zeros(1), unrolled)


@inner
def unknowns(chart: Chart) -> int:
    """n."""
    return len(chart.unrolled) or len(chart.work)


@inner
def check_shapes(rows: Floats, chart: Chart) -> None:
    """Past this check the compiler knows the arrays' strides, which saves a tenth of the time."""
    n = unknowns(chart)
    assert rows.shape[1:] + chart.J.shape[1:] == (3, n, 2, n)
    assert (chart.r.shape[1], chart.kappa.shape[1], chart.H.shape[1], chart.L.shape[1]) == (2, n, n, n)


@kernel
def linearise(rows: Floats, offsets: Floats, x: Floats, chart: Chart) -> int:
    """Fill the chart at x, but for H and L, and return the pivot."""
    m, n = len(rows), unknowns(chart)
    r, J, kappa, mean, size = chart.r, chart.J, chart.kappa, chart.mean, chart.size
    for j in range(n):
        mean[j] = size[j] = 0.0
    for i in range(m):
        first = second = depth = 0.0
        for j in range(n):
            first += rows[i, 0, j] * x[j]
            second += rows[i, 1, j] * x[j]
            depth += rows[i, 2, j] * x[j]
        inverse = 1.0 / depth
        first, second = first * inverse, second * inverse
        reach, magnitudes = abs(first) + abs(second) + offsets[i], 0.0
        for j in range(n):
            a, b, k = rows[i, 0, j] * inverse, rows[i, 1, j] * inverse, rows[i, 2, j] * inverse
            J[i, 0, j], J[i, 1, j], kappa[i, j] = a - first * k, b - second * k, k
            magnitude = abs(a) + abs(b) + reach * abs(k)
            magnitudes += magnitude * abs(x[j])
            size[j] += magnitude * magnitude
            mean[j] += k
        r[i, 0], r[i, 1], chart.depth[i], chart.noise[i] = first, second, depth, ROUNDING * magnitudes
    pivot, share = 0, 1.0 / m
    for j in range(n):
        mean[j] *= share
        if size[j] * x[j] ** 2 > size[pivot] * x[pivot] ** 2 or x[pivot] == 0.0:
            pivot = j
    for i in range(m):
        for j in range(n):
            kappa[i, j] -= mean[j]
        J[i, 0, pivot] = J[i, 1, pivot] = kappa[i, pivot] = 0.0
    mean[pivot] = size[pivot] = 0.0
    return pivot


@inner
def move(x: Floats, u: Floats, length: float, chart: Chart) -> None:
    """x ← the point at `length`·u in the chart."""
    along = 0.0
    for j in range(unknowns(chart)):
        along += chart.mean[j] * u[j]
    for j in range(unknowns(chart)):
        x[j] += length * (u[j] - along * x[j])


@inner
def form_normal_matrix(chart: Chart, m: int, pivot: int) -> None:
    J, H = chart.J, chart.H
    for j in range(unknowns(chart)):
        # Three entries at a time, so that no sum waits for the one before. The last may be repeated.
        for k in range(0, j + 1, 3):
            next_k, last_k = min(k + 1, j), min(k + 2, j)
            first = second = third = 0.0
            for i in range(m):
                a, b = J[i, 0, j], J[i, 1, j]
                first += a * J[i, 0, k] + b * J[i, 1, k]
                second += a * J[i, 0, next_k] + b * J[i, 1, next_k]
                third += a * J[i, 0, last_k] + b * J[i, 1, last_k]
            H[j, k], H[j, next_k], H[j, last_k] = first, second, third
    H[pivot, pivot] = 1.0


@inner
def factor(matrix: Floats, L: Floats, n: int) -> bool:
    """Cholesky, which may work in place. False if a pivot was not positive: solves then hold that unknown."""
    definite = True
    for j in range(n):
        for k in range(j):
            total = matrix[j, k]
            for p in range(k):
                total -= L[j, p] * L[k, p]
            L[j, k] = total * L[k, k]
        total = diagonal = matrix[j, j]
        for p in range(j):
            total -= L[j, p] * L[j, p]
        if total > 2 * EPSILON * diagonal and total > 0.0:
            L[j, j] = 1.0 / math.sqrt(total)
        else:
            L[j, j], definite = 0.0, False
    return definite


@inner
def whiten(L: Floats, vector: Floats, n: int) -> float:
    """vector ← L⁻¹ vector. Returns its squared length, vectorᵀ(LLᵀ)⁻¹vector."""
    squared = 0.0
    for j in range(n):
        total = vector[j]
        for k in range(j):
            total -= L[j, k] * vector[k]
        vector[j] = total * L[j, j]
        squared += vector[j] * vector[j]
    return squared


@inner
def solve(L: Floats, vector: Floats, n: int) -> float:
    """vector ← (LLᵀ)⁻¹ vector. Returns what `whiten` does."""
    squared = whiten(L, vector, n)
    for j in range(n - 1, -1, -1):
        vector[j] *= L[j, j]
        for k in range(j):
            vector[k] -= L[j, k] * vector[j]
    return squared


@kernel
def factor_for_proof(chart: Chart, m: int, pivot: int) -> float:
    """Factor H into L. Returns the slack: the share by which rounding may have changed H, in its own norm."""
    form_normal_matrix(chart, m, pivot)
    return slack_of_factor(chart, m)


@inner
def slack_of_factor(chart: Chart, m: int) -> float:
    """`factor_for_proof`, once H has been formed."""
    n, column = unknowns(chart), chart.work
    if not factor(chart.H, chart.L, n):
        return math.inf
    from_sums = from_entries = 0.0
    for j in range(n):
        for k in range(n):
            column[k] = 1.0 if k == j else 0.0
        inverse_diagonal = whiten(chart.L, column, n)
        from_sums += chart.H[j, j] * inverse_diagonal
        from_entries += chart.size[j] * inverse_diagonal
    chart.product_error[0] = math.sqrt(n) * (
        m * EPSILON * math.sqrt(from_sums) + ROUNDING * math.sqrt(from_entries)
    )
    return (2 * m + n) * EPSILON * from_sums + 2 * chart.product_error[0]


def chart_at(rows: Floats, offsets: Floats, x: Floats) -> tuple[Chart, int, float]:
    """The chart of one problem, its pivot and its slack."""
    chart = Chart.with_room(len(rows), len(x))
    pivot = linearise(rows, offsets, np.ascontiguousarray(x), chart)
    return chart, pivot, factor_for_proof(chart, len(rows), pivot)


def whitened_basis(chart: Chart, pivot: int, x: Floats, length: float) -> Floats:
    """n×n: x, then the directions that keep the mean depth and each move the residuals by `length`."""
    free = np.arange(len(x)) != pivot
    triangle = np.linalg.qr(chart.J.reshape(-1, len(x))[:, free], mode="r")
    u = np.eye(len(x))[:, free] @ np.linalg.inv(triangle) * length
    return np.column_stack([x, u - np.outer(x, chart.mean @ u)])
