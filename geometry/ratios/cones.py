"""A predictor-corrector step on the KKT conditions of  min μ  subject to  (μ, rᵢ) ∈ K = {(a, b): ‖b‖ ≤ a}.

Each observation has a slack s and a multiplier z in K. The caller linearises (μ, rᵢ) as (μ, rᵢ) + GᵢΔ and
solves the normal equations; everything that concerns one cone at a time is here. With the Nesterov-Todd
scaling W, for which Wz = W⁻¹s = λ, the infeasibility p = (μ, r) − s, and the Jordan product ∘, Newton's
equations are

    Δs = GΔ + p,    WΔz + W⁻¹Δs = q = λ \\ (σe − λ∘λ − second order),    ΣGᵀ(z + Δz) = ∇μ,

and so, with Ĝ = W⁻¹G and pull = λ + q − W⁻¹p,    (ΣĜᵀĜ) Δ = ΣĜᵀpull − ∇μ.
"""

import math
from typing import NamedTuple

import numpy as np

from geometry.ratios.compiled import kernel, search_inner, search_kernel
from geometry.ratios.tolerances import LEAST_DEPTH_KEPT, TO_BOUNDARY
from moments.support.arrays import Floats

# μ starts this many times above the largest error.
_HEADROOM = 1.2


class Cones(NamedTuple):
    """Room for m cones. The caller fills `ds` with ĜΔ, and `stretch` with each depth's relative change."""

    s: Floats
    z: Floats
    p: Floats  # W⁻¹p
    lam: Floats
    pull: Floats
    ds: Floats  # then W⁻¹Δs
    dz: Floats  # WΔz
    scaling: Floats  # (m,3,3): W⁻¹
    stretch: Floats  # (m,)

    @classmethod
    def with_room(cls, m: int) -> "Cones":
        shapes: list[tuple[int, ...]] = [(m, 3)] * 7 + [(m, 3, 3), (m,)]
        return cls(*(np.zeros(shape) for shape in shapes))


@kernel
def largest_error(r: Floats, depth: Floats, m: int) -> float:
    """The L∞ cost, which is infinite unless every depth is positive."""
    largest = 0.0
    for i in range(m):
        squared = r[i, 0] ** 2 + r[i, 1] ** 2
        if not (depth[i] > 0.0 and squared < math.inf):
            return math.inf
        largest = max(largest, squared)
    return math.sqrt(largest)


@kernel
def begin(cones: Cones, r: Floats, m: int, cost: float) -> float:
    """Start inside the cones, and return μ."""
    for i in range(m):
        cones.s[i, 0], cones.s[i, 1], cones.s[i, 2] = _HEADROOM * cost, r[i, 0], r[i, 1]
        cones.z[i, 0], cones.z[i, 1], cones.z[i, 2] = 1.0 / m, 0.0, 0.0
    return _HEADROOM * cost


@search_kernel
def predict(cones: Cones, r: Floats, m: int, mu: float) -> float:
    """Scale the cones and set the predictor's pull. Returns the gap Σs·z, or NaN on the cones' boundary."""
    s, z, V = cones.s, cones.z, cones.scaling
    gap = 0.0
    for i in range(m):
        s0, s1, s2, z0, z1, z2 = s[i, 0], s[i, 1], s[i, 2], z[i, 0], z[i, 1], z[i, 2]
        s_size, z_size = math.sqrt(s0 * s0 - s1 * s1 - s2 * s2), math.sqrt(z0 * z0 - z1 * z1 - z2 * z2)
        product = s0 * z0 + s1 * z1 + s2 * z2
        gap += product if s_size * z_size > 0.0 else math.nan
        ratio = z_size / s_size
        share = 1.0 / math.sqrt(2.0 * z_size * (z_size + product / s_size))
        w0, w1, w2 = (ratio * s0 + z0) * share, (ratio * s1 - z1) * share, (ratio * s2 - z2) * share
        size = math.sqrt(ratio)
        bend = size / (1.0 + w0)
        V[i, 0, 0], V[i, 1, 1], V[i, 2, 2] = size * w0, size + bend * w1 * w1, size + bend * w2 * w2
        V[i, 0, 1] = V[i, 1, 0] = -size * w1
        V[i, 0, 2] = V[i, 2, 0] = -size * w2
        V[i, 1, 2] = V[i, 2, 1] = bend * w1 * w2
        p0, p1, p2 = mu - s0, r[i, 0] - s1, r[i, 1] - s2
        for k in range(3):
            cones.lam[i, k] = V[i, k, 0] * s0 + V[i, k, 1] * s1 + V[i, k, 2] * s2
            cones.p[i, k] = V[i, k, 0] * p0 + V[i, k, 1] * p1 + V[i, k, 2] * p2
            cones.pull[i, k] = -cones.p[i, k]
    return gap


@search_kernel
def complete(cones: Cones, m: int) -> float:
    """Turn ĜΔ into the steps of s and z. Returns the longest length that keeps both in their cones."""
    lam, ds, dz = cones.lam, cones.ds, cones.dz
    urgency = 0.0
    for i in range(m):
        for k in range(3):
            dz[i, k] = cones.pull[i, k] - lam[i, k] - ds[i, k]
            ds[i, k] += cones.p[i, k]
        here = (lam[i, 0], lam[i, 1], lam[i, 2])
        urgency = max(urgency, _exit_rate(here, ds[i, 0], ds[i, 1], ds[i, 2]))
        urgency = max(urgency, _exit_rate(here, dz[i, 0], dz[i, 1], dz[i, 2]))
        urgency = max(urgency, cones.stretch[i] * (-1.0 / (1.0 - LEAST_DEPTH_KEPT)))
    return 1.0 / urgency


@search_inner
def _exit_rate(here: tuple[float, float, float], d0: float, d1: float, d2: float) -> float:
    """1/t for the t at which here + t·d leaves the cone: the larger root of det(here/t + d)."""
    a = here[0] * here[0] - here[1] * here[1] - here[2] * here[2]
    b = here[0] * d0 - here[1] * d1 - here[2] * d2
    return (math.sqrt(max(0.0, b * b - a * (d0 * d0 - d1 * d1 - d2 * d2))) - b) / a


@search_kernel
def correct(cones: Cones, m: int, gap: float, reach: float) -> None:
    """Set the corrector's pull, after a predictor that could go `reach` of its way."""
    lam, ds, dz = cones.lam, cones.ds, cones.dz
    reach = min(1.0, reach)
    target = (1.0 - reach) ** 3 * gap / m
    for i in range(m):
        # After a short predictor, its second-order term is a poor guide.
        t0 = target - reach * (ds[i, 0] * dz[i, 0] + ds[i, 1] * dz[i, 1] + ds[i, 2] * dz[i, 2])
        t1 = -reach * (ds[i, 0] * dz[i, 1] + ds[i, 1] * dz[i, 0])
        t2 = -reach * (ds[i, 0] * dz[i, 2] + ds[i, 2] * dz[i, 0])
        l0, l1, l2 = lam[i, 0], lam[i, 1], lam[i, 2]
        head = (l0 * t0 - l1 * t1 - l2 * t2) / (l0 * l0 - l1 * l1 - l2 * l2)
        cones.pull[i, 0] = head - cones.p[i, 0]
        cones.pull[i, 1] = (t1 - head * l1) / l0 - cones.p[i, 1]
        cones.pull[i, 2] = (t2 - head * l2) / l0 - cones.p[i, 2]


@search_kernel
def advance(cones: Cones, m: int, reach: float) -> float:
    """Move s and z, put them in units of the new depths, and return the length of the step."""
    V, lam, ds, dz = cones.scaling, cones.lam, cones.ds, cones.dz
    length = min(1.0, TO_BOUNDARY * reach)
    for i in range(m):
        depth = 1.0 + length * cones.stretch[i]
        # W is a multiple of W⁻¹ with the signs of its first row and column changed.
        multiple = length / (V[i, 0, 0] ** 2 - V[i, 0, 1] ** 2 - V[i, 0, 2] ** 2)
        # z's target is formed as the normal equations formed it. Wz = λ holds only to ε over the gap.
        t0, t1, t2 = lam[i, 0] + dz[i, 0], lam[i, 1] + dz[i, 1], lam[i, 2] + dz[i, 2]
        for k in range(3):
            along = multiple * (V[i, k, 0] * ds[i, 0] - V[i, k, 1] * ds[i, 1] - V[i, k, 2] * ds[i, 2])
            cones.s[i, k] = (cones.s[i, k] + (along if k == 0 else -along)) / depth
            target = V[i, k, 0] * t0 + V[i, k, 1] * t1 + V[i, k, 2] * t2
            cones.z[i, k] = (cones.z[i, k] + length * (target - cones.z[i, k])) * depth
    return length


@kernel
def mark_support(z: Floats, r: Floats, m: int, cost: float, active: np.ndarray) -> None:
    """Of a multiplier and its slack, one tends to 0. An observation is active when that is the slack."""
    for i in range(m):
        active[i] = z[i, 0] * cost > cost - math.sqrt(r[i, 0] ** 2 + r[i, 1] ** 2) + 1e-9 * cost
