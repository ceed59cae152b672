"""Matches that more than one matrix fits exactly: why they do, and which singular matrices fit.

The null space of the design matrix then holds a pencil cos θ·A + sin θ·B. Its determinant is a cubic, which
has a real root, so the least cost is 0. With seven matches the roots are all the solutions.
"""

import numpy as np

from geometry.core.rotations import cross_matrix
from geometry.epipolar.closed_form import Descents, descend_and_prove
from geometry.epipolar.design import AlgebraicCost, factor_designs
from geometry.epipolar.pairs import NormalisedPairs
from geometry.epipolar.results import Answer, Degeneracy, ProofMethod
from geometry.epipolar.tolerances import ABSOLUTE_GAP, NEARLY_PLANAR_RATIO, SMALL_MATRIX_ERROR, closes
from moments.support.arrays import Bools, Floats, Ints

# The columns of the design matrix that hold (x, y, 1) of each image.
_IMAGE_COLUMNS = ([6, 7, 8], [2, 5, 8])
# Rounding splits a double root of the cubic by about the square root of the precision.
_DOUBLE_ROOT = 1e-7
# A smaller determinant, of a matrix of unit norm, is removed at a cost that the certificate cannot see.
_SINGULAR = ABSOLUTE_GAP**0.5


def solve_degenerate(cost: AlgebraicCost, distinct_matches: int) -> Answer:
    """The optimum where `cost.nullity` is 2 or more."""
    roots = pencil_roots(cost.axes[8], cost.axes[7])
    # Costs below this are ordered by rounding alone. Of such matrices, those furthest from rank 1 go first.
    floor = SMALL_MATRIX_ERROR**2 * cost.trace
    is_exact = cost.eigenvalues[7] <= floor
    if is_exact and cost.nullity == 2 and not _is_singular_pencil(cost.axes[8], cost.axes[7]):
        found = descend_and_prove(cost, roots, descend=False)
        chosen = _ranking(found, floor)
        several = Degeneracy.SEVEN_MATCHES if distinct_matches == 7 else Degeneracy.CRITICAL_SURFACE
        degeneracy = several if len(chosen) > 1 else None
    else:
        starts = np.vstack([roots, _generic_roots(cost), cost.axes[8]])
        found = descend_and_prove(cost, starts, descend=not is_exact)
        chosen = _ranking(found, floor)[:1]
        degeneracy = name_degeneracy(cost, distinct_matches, least_distinct=7)
    value, bound = float(found.costs[chosen[0]]), cost.eigenvalue_bound
    certified = closes(value, bound, cost.trace)
    proof = ProofMethod.EIGENVALUE if certified else ProofMethod.NONE
    return Answer(found.points[chosen], value, bound, proof, certified and degeneracy is None, degeneracy)


def name_degeneracy(cost: AlgebraicCost, distinct_matches: int, *, least_distinct: int) -> Degeneracy:
    """The most special configuration that explains a null space too large for one solution."""
    floor = np.sqrt(ABSOLUTE_GAP * cost.trace)
    rank = min(np.linalg.matrix_rank(cost.R[:, columns], tol=floor) for columns in _IMAGE_COLUMNS)
    if rank == 1:
        return Degeneracy.COINCIDENT
    if distinct_matches < least_distinct:
        return Degeneracy.REPEATED_MATCHES
    if rank == 2:
        return Degeneracy.COLLINEAR
    # H maps one image to the other exactly when [e]× H costs nothing for three independent e.
    homography_design = np.vstack([cost.R @ np.kron(cross, np.eye(3)) for cross in cross_matrix(np.eye(3))])
    if np.linalg.matrix_rank(homography_design, tol=2 * floor) < 9:
        return Degeneracy.PLANAR_OR_ROTATION
    return Degeneracy.CRITICAL_SURFACE


def pose_degeneracy(q1: Floats, q2: Floats) -> Degeneracy | None:
    """Why calibrated matches, however exact, would leave their essential matrix open."""
    # Normalised, so that a narrow field of view is not taken for a degeneracy.
    pair = NormalisedPairs.of([(q1, q2)])
    cost = factor_designs(pair.q1, pair.q2, pair.offsets).of_pair(0)
    if cost.nullity < 3:
        return Degeneracy.NEARLY_PLANAR if nearly_planar(cost.eigenvalues[None])[0] else None
    name = name_degeneracy(cost, pair.count_distinct(0), least_distinct=5)
    if name is not Degeneracy.CRITICAL_SURFACE:
        return name
    # What leaves F open need not leave E open: six independent equations determine it.
    return Degeneracy.FIVE_MATCHES if 9 - cost.nullity <= 5 else None


def nearly_planar(eigenvalues: Floats) -> Bools:
    """For (k, 9) spectra: whether three eigenvalues lie at the noise, and the other six well above it."""
    ratio = NEARLY_PLANAR_RATIO**2
    return (eigenvalues[:, 6] <= ratio * eigenvalues[:, 8]) & (eigenvalues[:, 5] >= ratio * eigenvalues[:, 6])


def pencil_roots(a: Floats, b: Floats) -> Floats:
    """The one to three singular combinations of two orthonormal 9-vectors; `a` if all are singular."""
    members, determinants = _pencil_samples(a, b)
    best = int(determinants.argmax())
    if determinants[best] <= SMALL_MATRIX_ERROR:
        return a[None]
    # det(A − λB) = 0 with B far from singular, so that no root is near infinity.
    B, A = members[best], members[best - 2]
    roots = np.linalg.eigvals(np.linalg.solve(B, A))
    roots = np.sort(roots.real[np.abs(roots.imag) <= _DOUBLE_ROOT])
    roots = roots[np.diff(roots, prepend=-np.inf) > _DOUBLE_ROOT]
    return A.ravel() - roots[:, None] * B.ravel()


def _pencil_samples(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Four members, 45° apart, and the sizes of their determinants, which fix the cubic."""
    angles = np.arange(4)[:, None] * np.pi / 4
    members = (np.cos(angles) * a + np.sin(angles) * b).reshape(4, 3, 3)
    return members, np.abs(np.linalg.det(members))


def _is_singular_pencil(a: Floats, b: Floats) -> bool:
    return bool(_pencil_samples(a, b)[1].max() <= _SINGULAR)


def _generic_roots(cost: AlgebraicCost) -> Floats:
    """Roots of a pencil that mixes the whole null space, whose own axes may all have rank 1."""
    null_space = cost.axes[9 - cost.nullity :]
    weights, _ = np.linalg.qr(np.cos(np.outer(np.arange(1, len(null_space) + 1), [1.0, 2.0])))
    return pencil_roots(*(weights.T @ null_space))


def _ranking(found: Descents, floor: float) -> Ints:
    second_singular_values = np.linalg.svd(found.points.reshape(-1, 3, 3), compute_uv=False)[:, 1]
    return np.lexsort((-second_singular_values, np.maximum(found.costs, floor)))
