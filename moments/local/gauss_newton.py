"""The Gauss-Newton model ‖r + J d‖², in the scaled variables D d.

With the singular value decomposition J D⁻¹ = U S Vᵀ and p = Uᵀr, the step damped by μ is

    D d = −V y,   y = S p / (S² + μ),   and it predicts the decrease  Σ y² (S² + 2μ).

JᵀJ is never formed, so the condition number is not squared, and every further μ costs O(n²).
"""

import math
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from scipy.linalg import svd

from moments.local.descent import Step
from moments.local.status import LocalStatus
from moments.support.arrays import EPSILON, Floats
from moments.support.threads import one_blas_thread

# A trust-region step may miss the radius by this share of it.
_RADIUS_SLACK = 1e-3
_MOST_HEBDEN_STEPS = 100
# Where no step succeeds, a point counts as stationary if no variable promises more of the cost than this.
_NEGLIGIBLE_SHARE = 1e-10
# For Jacobians with so many entries, BLAS starts threads that cost the decomposition more than they save.
_UNTHREADED_SIZES = range(2000, 4_000_000)


@dataclass(frozen=True)
class Tolerances:
    gradient: float  # of the cosine between the residuals and the range of J
    step: float  # of each component of the full step, relative to its variable
    rank: float  # singular values below this share of the largest are noise


class GaussNewtonModel:
    """`sizes` are the variables' magnitudes, and `scale` is D."""

    def __init__(
        self, residuals: Floats, jacobian: Floats, scale: Floats, sizes: Floats, tolerances: Tolerances
    ) -> None:
        self.scale, self.sizes, self.tolerances = scale, sizes, tolerances
        self.cost = float(residuals @ residuals)
        with one_blas_thread() if jacobian.size in _UNTHREADED_SIZES else nullcontext():
            U, singular, Vt = svd(
                jacobian / scale, full_matrices=False, check_finite=False, lapack_driver="gesvd"
            )
        rank = np.count_nonzero(singular > max(tolerances.rank * singular[0], 1e-100))
        self.singular, self.Vt = singular[:rank], Vt[:rank]
        self.projection = residuals @ U[:, :rank]
        self.potential = float(self.projection @ self.projection)
        # Rounding x alone moves the residuals by ε|J||x|.
        noise = EPSILON * (np.abs(jacobian) @ sizes)
        self.rounding = float(8 * EPSILON * self.cost + (2 * np.abs(residuals) + noise) @ noise)

    def verdict(self) -> LocalStatus | None:
        if self.potential <= self.tolerances.gradient**2 * self.cost:
            return LocalStatus.CONVERGED_GRADIENT
        if (np.abs(self.damped_step(0.0).move) <= self.tolerances.step * self.sizes).all():
            return LocalStatus.CONVERGED_STEP
        return None

    def dead_end(self) -> LocalStatus:
        gradient = (self.singular * self.projection) @ self.Vt
        is_flat = np.abs(gradient).max() ** 2 <= max(_NEGLIGIBLE_SHARE * self.cost, 100 * self.rounding)
        return LocalStatus.CONVERGED_COST if is_flat else LocalStatus.STALLED

    def first_radius(self) -> float:
        """The length of the start itself, unless it is as good as zero beside the residuals."""
        start, residuals = float(np.linalg.norm(self.scale * self.sizes)), math.sqrt(self.cost)
        return start if start > 1e-3 * residuals else residuals

    def damped_step(self, damping: float) -> Step:
        squares = self.singular**2
        y = self.singular * self.projection / (squares + damping)
        return Step(-(y @ self.Vt) / self.scale, float((y * y) @ (squares + 2 * damping)), math.sqrt(y @ y))

    def step_within(self, radius: float) -> Step:
        """Step k.3 of ALG 4: Hebden's iteration, which from μ = 0 rises monotonically to the root."""
        squares, gradient, damping = self.singular**2, self.singular * self.projection / radius, 0.0
        for _ in range(_MOST_HEBDEN_STEPS):
            y = gradient / (squares + damping)
            length = math.sqrt(y @ y)
            if not length > 1 + _RADIUS_SLACK:
                break
            damping += (length - 1) / ((y / length) ** 2 @ (1 / (squares + damping)))
        return self.damped_step(damping)
