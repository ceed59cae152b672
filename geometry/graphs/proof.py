"""A lower bound on the cost of all rotations and translations, by weak duality, with rounding charged.

For any symmetric blocks Λᵢ, the Lagrangian

    ℓ(X) = cost(X) − Σ ⟨Λᵢ, YᵢYᵢᵀ − I⟩

equals the cost wherever the Yᵢ are rotations, so its minimum over all X with the anchor held is a bound.
It is a quadratic. About any point Z, with S = M − Λ and g = S Z, both without the anchor's rows,

    ℓ(Z + Δ) = ℓ(Z) + 2⟨g, Δ⟩ + ⟨Δ, S Δ⟩.

If S ⪰ L D Lᵀ + diag(μ) with D and μ positive, then for any y, completing two squares gives

    ℓ ≥ ℓ(Z) − Σ ‖yᵢ‖²/Dᵢ − Σ ‖(g − L y)ᵢ‖²/μᵢ.

L and D come from factoring S with a lowered diagonal, and μ is what is left of the lowering once every
rounding error in forming and factoring S has been paid from it. Nothing is assumed of Z, Λ or y.

The residuals at Z are themselves rounded, by a vector e. So all this is applied to the cost whose residuals
are moved by e everywhere, which has the same M. By the triangle inequality, √cost ≥ √bound − ‖e‖.

A sum of k products is charged k·EPSILON times the sum of their magnitudes. That is twice the classical bound,
and the spare half pays for the rounding of the charges themselves.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from geometry.graphs.factor import Factor
from geometry.graphs.problem import Problem, symmetric
from geometry.graphs.tolerances import UNDERFLOW
from moments.support.arrays import EPSILON, Floats, Ints

# Each attempt lowers the diagonal by this many times the rounding of the attempt before it.
_LOWERING = 1.5
_ATTEMPTS = 3


@dataclass(frozen=True, eq=False)
class Convexity:
    """S ⪰ L D Lᵀ + diag(μ) exactly, with S's rows and columns taken in `order`."""

    multipliers: Floats  # Λ, (nodes, d, d)
    L: sparse.csc_array
    D: Floats
    margin: Floats  # μ
    order: Ints
    factor: Factor


@np.errstate(all="ignore")
def prove_convex(problem: Problem, multipliers: Floats, first_lowering: float = 0.0) -> Convexity | None:
    """The proof that M − Λ is positive definite without the anchor's rows, or None.

    The first attempt lowers the diagonal by the share `first_lowering`, and measures what is needed.
    """
    multipliers = symmetric(multipliers)
    diagonal, head_by_tail = problem.blocks
    diagonal = diagonal.copy()
    diagonal[:, : problem.d, : problem.d] -= multipliers
    S = problem.graph.matrix(diagonal, head_by_tail)
    entries = S.diagonal()
    if not (entries > 0).all():
        return None
    # For any positive s, a symmetric E is at most diag(|E|s / s). This s makes that independent of units.
    scale = 1 / np.sqrt(entries)
    forming = _forming_error(problem, multipliers, scale) / scale
    lowering = first_lowering * entries
    for _ in range(_ATTEMPTS):
        lowered = entries - lowering
        S.setdiag(lowered)
        try:
            factor = Factor(S, problem.graph.dense)
        except np.linalg.LinAlgError:
            return None
        L, D, order = factor.parts()
        if not (D > 0).all():
            return None
        charge = forming + UNDERFLOW
        charge[order] += _factoring_error(L, D, scale[order]) / scale[order]
        margin = (1 - EPSILON) * (entries - lowered) - charge
        if (margin > 0).all():
            return Convexity(multipliers, L, D, margin[order], order, factor)
        lowering = _LOWERING * charge
    return None


@np.errstate(all="ignore")
def dual_bound(problem: Problem, convexity: Convexity, Z: Floats) -> float:
    """No rotations and translations cost less. Z is (nodes, rows, d), with the anchor at [I; 0]."""
    value, g, g_error = _lagrangian(problem, convexity.multipliers, Z)
    L, order = convexity.L, convexity.order
    g, g_error = (each.reshape(len(order), -1)[order] for each in (g, g_error))
    y = spsolve_triangular(L, g, lower=True)
    product_error = (_row_counts(L) + 2)[:, None] * EPSILON * (abs(L) @ np.abs(y) + np.abs(g))
    left_over = np.abs(g - L @ y) + product_error + g_error
    loss = np.sum(y**2 / convexity.D[:, None]) + np.sum(left_over**2 / convexity.margin[:, None])
    bound = value - (1 + (y.size + 8) * EPSILON) * loss - EPSILON * abs(value) - UNDERFLOW
    root = (1 - 2 * EPSILON) * np.sqrt(bound) - _residual_error(problem, Z)
    # The cost is a sum of squares. This also takes care of NaN.
    return float((1 - 2 * EPSILON) * root**2) if 0 < root < math.inf else 0.0


def _residual_error(problem: Problem, Z: Floats) -> float:
    """At least ‖e‖, in the cost's weights."""
    sizes = np.abs(problem.differences(Z)) + np.abs(problem.A) @ np.abs(Z[problem.graph.tail, : problem.d])
    return (problem.d + 2) * EPSILON * math.sqrt(
        _exact_sum(problem.weights[..., None] * sizes**2)
    ) + UNDERFLOW


def _lagrangian(problem: Problem, multipliers: Floats, Z: Floats) -> tuple[float, Floats, Floats]:
    """A number that is at most ℓ(Z); g as computed; and a bound on the error of each entry of g."""
    graph, d = problem.graph, problem.d
    Y, residuals = Z[:, :d], problem.residuals(Z)
    cost = _exact_sum(problem.weights[..., None] * residuals**2)

    violation = Y @ Y.swapaxes(1, 2) - np.eye(d)
    violation_error = (d + 4) * EPSILON * (np.abs(Y) @ np.abs(Y).swapaxes(1, 2) + np.eye(d))
    penalty = _exact_sum(multipliers * violation + np.abs(multipliers) * violation_error)

    g = problem.forces(residuals)
    g[:, :d] -= multipliers @ Y
    terms = (graph.degrees + d + 4)[:, None, None]
    g_error = terms * EPSILON * _absolute_forces(problem, np.abs(residuals))
    g_error[:, :d] += terms * EPSILON * (np.abs(multipliers) @ np.abs(Y))
    g[graph.anchor] = g_error[graph.anchor] = 0
    return (1 - 6 * EPSILON) * cost - penalty - 2 * EPSILON * abs(penalty), g, g_error + UNDERFLOW


def _absolute_forces(problem: Problem, sizes: Floats) -> Floats:
    """`Problem.forces` with every term replaced by its magnitude."""
    weighted = problem.weights[..., None] * sizes
    return problem.graph.sum_at_nodes(np.abs(problem.transfer).swapaxes(1, 2) @ weighted, weighted)


def _forming_error(problem: Problem, multipliers: Floats, scale: Floats) -> Floats:
    """At least |S as computed − S| · scale. An entry sums at most one term from each of its node's edges."""
    graph, d = problem.graph, problem.d
    s = scale.reshape(graph.nodes, -1, 1).copy()
    s[graph.anchor] = 0
    sizes = _absolute_forces(problem, s[graph.head] + np.abs(problem.transfer) @ s[graph.tail])
    sizes[:, :d] += np.abs(multipliers) @ s[:, :d]
    sizes[graph.anchor] = 0  # these rows are the identity's, exactly
    return ((graph.degrees + d + 4)[:, None, None] * EPSILON * sizes).ravel()


def _factoring_error(L: sparse.csc_array, D: Floats, scale: Floats) -> Floats:
    """At least |L D Lᵀ − the matrix that was factored| · scale.

    Entry (i, j) was matched by a sum of no more products than row i of L has entries, in whatever order
    (Higham, Accuracy and Stability of Numerical Algorithms, theorem 10.3).
    """
    sizes = abs(L)
    return (_row_counts(L) + 4) * EPSILON * (sizes @ (D * (sizes.T @ scale)))


def _row_counts(L: sparse.csc_array) -> Ints:
    return np.bincount(L.indices, minlength=L.shape[0])


def _exact_sum(terms: Floats) -> float:
    """Rounded once."""
    return math.fsum(terms.ravel().tolist()) if np.isfinite(terms).all() else math.nan
