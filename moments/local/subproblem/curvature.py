"""Lower bounds on M = A + μI, of the form M ⪰ diag(margins), and the null space of M.

Gershgorin's theorem gives the margins Mᵢᵢ − Σ|Mᵢⱼ|. A Cholesky factorisation gives better ones. If it runs to
its end on a matrix B of bandwidth w, it is exact for some B + E with |Eᵢⱼ| ≤ γ √(BᵢᵢBⱼⱼ) inside the band,
where γ ≈ (w + 2)ε/2. A row has at most m = min(2w + 1, n) such entries, so B ⪰ −mγ diag B. With
B = M − diag(s),

    M ⪰ diag(s − mγ Bᵢᵢ).

A small positive s proves M definite. If that fails, M is singular to working precision, and s is negative.
"""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from moments.local.subproblem.matrices import Dense, Operator, Product, Sparse, norm, random_vectors
from moments.local.subproblem.problem import Subproblem
from moments.support.arrays import EPSILON, Floats

# An eigenvalue of M below this share of the problem's size counts as zero: the hard case.
_SINGULAR = 1e-13
# The null space is listed up to a number of vectors k with n k² below this, or below a factorisation's cost.
_MOST_NULL_SPACE_OPERATIONS = 5e7
_INVERSE_ITERATIONS = 3


class CurvatureProof(StrEnum):
    VERIFIED = "verified"  # from A's entries, with all rounding charged
    NUMERICAL = (
        "numerical"  # if Lanczos's iteration from a random vector has not missed the lowest eigenvalue
    )


@dataclass(frozen=True)
class Curvature:
    """M ⪰ diag(margins). `null_space` has orthonormal columns, and is `complete` if it is known to be all."""

    margins: Floats
    definite: bool
    proof: CurvatureProof = CurvatureProof.VERIFIED
    null_space: Floats | None = None
    complete: bool = True


def singular_levels(problem: Subproblem, multiplier: float) -> Floats:
    """For each row, the curvature that cannot be told from zero."""
    rows = problem.A.row_sums
    shared = abs(multiplier) + norm(problem.b) / problem.radius
    return _SINGULAR * (rows + shared + 1e-15 * (float(rows.max()) or 1.0))


def by_gershgorin(problem: Subproblem, multiplier: float) -> Curvature:
    A = problem.A
    if isinstance(A, Operator):
        return Curvature(np.full(A.size, -np.inf), False)
    rounding = (A.terms + 4) * EPSILON * (A.row_sums + abs(multiplier))
    margins = A.diagonal + multiplier - (A.row_sums - np.abs(A.diagonal)) - rounding
    return Curvature(margins, bool((margins >= singular_levels(problem, multiplier)).all()))


def prove_definite(problem: Subproblem, multiplier: float) -> Curvature | None:
    A, discs = problem.A, by_gershgorin(problem, multiplier)
    if discs.definite:
        return discs
    if isinstance(A, Operator) or not A.factorable:
        return None
    spare = singular_levels(problem, multiplier) + 2 * _cholesky_rounding(A) * np.abs(A.diagonal + multiplier)
    margins, solve = _margins_by_cholesky(A, multiplier, spare)
    return Curvature(margins, True) if solve and (margins > 0).all() else None


def prove_semidefinite(problem: Subproblem, multiplier: float) -> Curvature:
    """For a matrix that can be factored: margins as little below zero as can be proved."""
    A, discs = problem.A, by_gershgorin(problem, multiplier)
    assert not isinstance(A, Operator)
    level = float(singular_levels(problem, multiplier).max())
    lift, solve = level / 64, None
    while solve is None:
        margins, solve = _margins_by_cholesky(A, multiplier, -lift)
        lift *= 16
    null_space, complete = _null_space(A, solve, level - multiplier)
    return Curvature(
        max(margins, discs.margins, key=np.min), False, CurvatureProof.VERIFIED, null_space, complete
    )


def _cholesky_rounding(A: Dense | Sparse) -> float:
    """mγ. The spare units cover the rounding of B's own entries, and division by way of a reciprocal."""
    return 1.01 * min(2 * A.bandwidth + 1, A.size) * (A.bandwidth + 6) * EPSILON / 2


def _margins_by_cholesky(
    A: Dense | Sparse, multiplier: float, spare: Floats | float
) -> tuple[Floats, Product | None]:
    shift = multiplier - spare
    taken = multiplier - shift  # `spare`, as rounding has left it
    margins = taken - 2 * EPSILON * np.abs(taken) - _cholesky_rounding(A) * np.abs(A.diagonal + shift)
    return margins, A.cholesky(shift).solve


def _null_space(A: Dense | Sparse, solve: Product, ceiling: float) -> tuple[Floats, bool]:
    """A's eigenvectors below `ceiling`, by inverse iteration on a block that widens until all fit."""
    widest = min(A.size, max(int((_MOST_NULL_SPACE_OPERATIONS / A.size) ** 0.5), A.bandwidth + 1))
    width = min(4, widest)
    while True:
        block = random_vectors(A.size, width)
        for _ in range(_INVERSE_ITERATIONS):
            block = np.linalg.qr(solve(block))[0]
        values, vectors = np.linalg.eigh(block.T @ A.product(block))
        count = np.count_nonzero(values <= ceiling)
        if count < width or width == widest:
            return block @ vectors[:, :count], bool(count < width or width == A.size)
        width = min(4 * width, widest)
