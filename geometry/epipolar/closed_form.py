"""Newton's method for min ‖R f‖² on {‖f‖ = 1, det f = 0}, and a closed-form proof that its point is global.

A feasible f* = U diag(s₁, s₂, 0) Vᵀ has an orthonormal frame of nine matrices. With ij for uᵢvⱼᵀ:

    12, 21, 31, 32, s₁·22 − s₂·11     keep the right epipole, so steps along them stay singular
    13, 23                            move that epipole
    33                                is normal to det = 0
    f*                                itself

In the frame, Q = RᵀR is [[A + γI, b], [bᵀ, γ]], where γ is the cost of f*. For any μ and any f = f* + d
with d ⊥ f*, exactly

    fᵀ(Q − γI)f + μ det f = 2rᵀd + dᵀHd + μ det d,    r = b + (μ/2)∇det f*,    H = A + (μ/2)∇²det f*.

μ is chosen to cancel r's normal entry, and Newton's step −H⁻¹r along the first seven cancels the rest.
If A ⪰ aI ≻ 0, every f as good as f* has ‖d‖ ≤ ρ = ‖A⁻¹b‖ + √(bᵀA⁻¹b / a). As |det d| ≤ ‖d‖³/(3√3),

    H ⪰ (|μ|ρ/(3√3) + m)I with m > 0    proves that no singular f of unit norm costs less than γ − ‖r‖²/m.
"""

import math
from typing import NamedTuple

import numpy as np

from geometry.epipolar.design import AlgebraicCost, AlgebraicCosts
from geometry.epipolar.small_matrices import orthogonalise_rows, solve_bordered
from geometry.epipolar.tolerances import SMALL_MATRIX_ERROR
from moments.support.arrays import EPSILON, Floats
from moments.support.jit import inner, lean

# A frame is one (3, 9, 9) array: its matrices as rows; Q in the frame; H, with r in the last column.
_BASIS, _GRAM, _LAGRANGIAN = 0, 1, 2
_TURN, _NORMAL, _POINT = 4, 7, 8
# The i and j of the frame's matrices uᵢvⱼᵀ; `_TURN` and `_POINT` are then mixed from 22 and 11.
_LEFT = (0, 1, 2, 2, 1, 0, 1, 2, 0)
_RIGHT = (1, 0, 0, 1, 1, 2, 2, 2, 0)

MOST_STEPS = 200
# Newton's method converges quadratically, so after a step this short only rounding is left.
_LAST_STEP = 1e-9


class Descents(NamedTuple):
    """For each start: the point reached, as nine numbers, and costs for the computed R."""

    points: Floats
    start_costs: Floats
    costs: Floats
    bounds: Floats
    """Not yet charged with the rounding in R; −inf where the proof refuses."""

    def best(self) -> tuple[Floats, float]:
        """The cheapest point and its cost."""
        position = self.costs.argmin()
        return self.points[position], float(self.costs[position])


def descend_and_prove(
    cost: AlgebraicCost | AlgebraicCosts, starts: Floats, *, descend: bool = True
) -> Descents:
    """Project (k, 9) starts to rank 2, descend, and try the proof: all on one cost, or each on its own."""
    points, figures = np.array(starts, dtype=np.float64, order="C"), np.empty((3, len(starts)))
    R, eigenvalues = cost.R, cost.eigenvalues
    if isinstance(cost, AlgebraicCost):
        R, eigenvalues = (np.repeat(array[None], len(starts), axis=0) for array in (R, eigenvalues))
    descend_and_prove_each(R, eigenvalues, MOST_STEPS if descend else 0, points, figures, *descent_room())
    return Descents(points, figures[0], figures[1], figures[2])


def descent_room() -> tuple[Floats, Floats, Floats]:
    """Two frames and a square, a 3×3 SVD, and a vector."""
    return np.empty((7, 9, 9)), np.empty((3, 6)), np.empty(9)


@inner
def _right_vectors(svd: Floats, s1: float, s2: float) -> None:
    """Turn the rows of Σ Vᵀ into those of an orthogonal Vᵀ, also where singular values vanish."""
    least = 0
    for k in range(3):
        svd[0, k] /= s1
        if abs(svd[0, k]) < abs(svd[0, least]):
            least = k
    if s2 <= 8 * EPSILON * s1:
        for k in range(3):
            svd[1, k] = 1.0 if k == least else 0.0
    for row in range(2, 0, -1):
        a, b, squared = (row + 1) % 3, (row + 2) % 3, 0.0
        for k in range(3):
            svd[row, k] = (
                svd[a, (k + 1) % 3] * svd[b, (k + 2) % 3] - svd[a, (k + 2) % 3] * svd[b, (k + 1) % 3]
            )
            squared += svd[row, k] * svd[row, k]
        for k in range(3):
            svd[row, k] /= math.sqrt(squared)


@lean
def _build_frame(R: Floats, frame: Floats, product: Floats, svd: Floats, values: Floats) -> float:
    """Fill `frame` at the feasible matrix nearest to the one in `svd[:, :3]`, and return μ."""
    orthogonalise_rows(svd, values)
    _right_vectors(svd, values[0], values[1])
    norm = math.sqrt(values[0] * values[0] + values[1] * values[1])
    s1, s2 = values[0] / norm, values[1] / norm
    basis, gram, H = frame[_BASIS], frame[_GRAM], frame[_LAGRANGIAN]
    for p in range(9):
        for i in range(3):
            for j in range(3):
                basis[p, 3 * i + j] = svd[_LEFT[p], 3 + i] * svd[_RIGHT[p], j]
    for k in range(9):
        first, second = basis[_POINT, k], basis[_TURN, k]
        basis[_POINT, k], basis[_TURN, k] = s1 * first + s2 * second, s1 * second - s2 * first
    for p in range(9):
        for i in range(9):
            total = 0.0
            for k in range(9):
                total += R[i, k] * basis[p, k]
            product[p, i] = total
        for q in range(p + 1):
            total = 0.0
            for k in range(9):
                total += product[p, k] * product[q, k]
            gram[p, q] = gram[q, p] = H[p, q] = H[q, p] = total
    # ∇det = s₁s₂·33 vanishes at rank 1, where μ = 0 is as good as any.
    slope = s1 * s2
    mu = -2.0 * gram[_NORMAL, _POINT] * slope / (slope * slope + 1e-24)
    for p in range(8):
        H[p, p] -= gram[_POINT, _POINT]
    H[_NORMAL, _POINT] += 0.5 * mu * slope
    # The quadratic part of det(f* + d) is (s₁² − s₂²) turn·33 − s₁ 23·32 − s₂ 13·31. Lower triangle only.
    H[_NORMAL, _TURN] += 0.5 * mu * (s1 * s1 - s2 * s2)
    H[6, 3] -= 0.5 * mu * s1
    H[5, 2] -= 0.5 * mu * s2
    return mu


@inner
def _take_step(frame: Floats, step: Floats, svd: Floats) -> float:
    """Put f* + step in `svd[:, :3]`, and return the step's length."""
    squared = 0.0
    for k in range(9):
        total = frame[_BASIS, _POINT, k]
        for p in range(len(step)):
            total += step[p] * frame[_BASIS, p, k]
        svd[k // 3, k % 3] = total
    for p in range(len(step)):
        squared += step[p] * step[p]
    return math.sqrt(squared)


@lean
def _prove(frame: Floats, mu: float, eigenvalues: Floats, lower: Floats, x: Floats) -> float:
    """The module's bound, or −inf. Each matrix inequality is a Cholesky factorisation with room to spare."""
    gram, H = frame[_GRAM], frame[_LAGRANGIAN]
    cost, rounding = gram[_POINT, _POINT], 0.0
    for p in range(9):
        rounding += SMALL_MATRIX_ERROR * gram[p, p]
    # By interlacing, the least eigenvalue of A is at most this, and it is rarely much less.
    a = 0.98 * (eigenvalues[7] - cost)
    while a > 1000 * rounding and not solve_bordered(gram, -(cost + a + rounding), lower, x):
        a *= 0.8
    if not (a > 1000 * rounding and solve_bordered(gram, -cost, lower, x)):
        return -math.inf
    centre = decrease = residual = 0.0
    for p in range(8):
        centre += x[p] * x[p]
        decrease -= x[p] * gram[p, _POINT]
        residual += H[p, _POINT] * H[p, _POINT]
    # With a ≥ 1000 roundings, A⁻¹b is right to 0.1%.
    radius = 1.01 * (math.sqrt(centre) + math.sqrt(abs(decrease) / a))
    margin, rounding = a / 64, rounding + SMALL_MATRIX_ERROR * abs(mu)
    if not solve_bordered(H, -(abs(mu) * radius / math.sqrt(27.0) + margin + rounding), lower, x):
        return -math.inf
    residual = math.sqrt(residual) + rounding
    return cost - residual * residual / margin


@lean
def descend_and_prove_each(
    R: Floats,
    eigenvalues: Floats,
    most_steps: int,
    points: Floats,
    figures: Floats,
    frames: Floats,
    svd: Floats,
    vector: Floats,
) -> None:
    frame, trial, square = frames[:3], frames[3:6], frames[6]
    tangent_step, flat_step = vector[:7], vector[:5]
    for start in range(len(points)):
        for k in range(9):
            svd[k // 3, k % 3] = points[start, k]
        mu = _build_frame(R[start], frame, square, svd, vector)
        figures[0, start] = cost = frame[_GRAM, _POINT, _POINT]
        damping, noise = 0.0, EPSILON * eigenvalues[start, 0]
        for _ in range(most_steps):
            if not solve_bordered(frame[_LAGRANGIAN], damping, square, tangent_step):
                damping = max(4 * damping, 0.1 * cost + noise)
                continue
            length = _take_step(frame, tangent_step, svd)
            trial_mu = _build_frame(R[start], trial, square, svd, vector)
            # Projecting to rank 2 ignores Q, and climbs the wall of a curved valley. Least squares
            # with the epipole held comes down again.
            if length > 1e-3 and solve_bordered(trial[_GRAM], noise, square, flat_step):
                _take_step(trial, flat_step, svd)
                trial_mu = _build_frame(R[start], trial, square, svd, vector)
            if trial[_GRAM, _POINT, _POINT] <= cost + 16 * math.sqrt(cost * noise * EPSILON):
                frame, trial, mu, damping = trial, frame, trial_mu, damping / 16
                cost = frame[_GRAM, _POINT, _POINT]
            else:
                damping = max(4 * damping, 0.1 * cost + noise)
            if not length > _LAST_STEP:
                break
        for k in range(9):
            points[start, k] = frame[_BASIS, _POINT, k]
        figures[1, start] = cost
        figures[2, start] = _prove(frame, mu, eigenvalues[start], square, vector[:8])
