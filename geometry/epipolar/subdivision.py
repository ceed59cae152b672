"""A proof over all epipoles at once, for the pairs on which the closed form refuses.

Every singular F has an epipole e, and Fe = 0 is linear in f: E f = 0 with E = I ⊗ eᵀ. Let Q have the
eigenvalues λᵢ and the eigenvectors Vᵢ (as 3×3 matrices), and take a level λ₉ < γ < λ₈, so that Q − γI has
one negative eigenvalue. It is positive on the kernel of E exactly when E (Q − γI)⁻¹ Eᵀ takes that negative
eigenvalue, that is when, by the Cauchy–Binet formula,

    p(e) = Σ_{i<j<k} det[Vᵢe, Vⱼe, Vₖe]² / ((λᵢ − γ)(λⱼ − γ)(λₖ − γ))  <  0.

So if this sextic is negative everywhere, no singular matrix costs less than γ. Where it is positive, e is
the epipole of a matrix that does, and Newton's method starts again from there.
"""

from collections.abc import Callable
from functools import partial
from itertools import combinations

import numpy as np

from geometry.epipolar.bernstein import Verdict, collector, prove_negative
from geometry.epipolar.closed_form import descend_and_prove
from geometry.epipolar.degeneracy import pencil_roots
from geometry.epipolar.design import AlgebraicCost
from geometry.epipolar.results import Answer, ProofMethod
from geometry.epipolar.tolerances import SAME_SOLUTION, SMALL_MATRIX_ERROR, allowed_gap, charged, closes
from moments.support.arrays import EPSILON, Bools, Floats

_TRIPLES = np.array(list(combinations(range(9), 3))).T
# Each round ends in a lower local minimum, and there are few of those.
_MOST_ROUNDS = 8


def prove_by_subdivision(cost: AlgebraicCost, start: Floats) -> Answer:
    """The best matrix found from the nine numbers `start`, certified unless a limit was reached."""
    # The roots of this pencil cost at most λ₈, which puts the level in its range.
    starts = np.vstack([start, pencil_roots(cost.axes[8], cost.axes[7])])
    point, value = descend_and_prove(cost, starts).best()
    bound, tie = cost.eigenvalue_bound, 2 * SMALL_MATRIX_ERROR * cost.trace
    for _ in range(_MOST_ROUNDS):
        level = value - allowed_gap(value, cost.trace) / 4
        verdict = all_cost_more(cost, level)
        if verdict.negative:
            bound = max(bound, charged(level, cost.trace))
            # For uniqueness: is any matrix with another epipole as good?
            epipole = np.linalg.svd(point.reshape(3, 3))[2][2]
            verdict = all_cost_more(cost, value + tie, partial(_is_near, epipole))
        if verdict.suspect is None:
            break
        rival = descend_and_prove(cost, cheapest_with_epipole(cost, verdict.suspect)[None]).best()
        if not rival[1] < value - tie:
            break
        point, value = rival
    if closes(value, bound, cost.trace):
        return Answer(point[None], value, bound, ProofMethod.SUBDIVISION, verdict.negative)
    return Answer(point[None], value, bound, ProofMethod.NONE, False)


def all_cost_more(
    cost: AlgebraicCost, level: float, ignored: Callable[[Floats], Bools] | None = None
) -> Verdict:
    """Whether ‖R f‖² > `level` for every singular f of unit norm, but those with an `ignored` epipole."""
    # The computed axes diagonalise Q − γI only up to this, so the level is raised by as much.
    images, axes = cost.R @ cost.axes.T, cost.axes
    remainder = images.T @ images - level * (axes @ axes.T) - np.diag(cost.eigenvalues - level)
    differences = cost.eigenvalues - (level + np.linalg.norm(remainder))
    if differences[8] > 0:
        return Verdict(True)
    if not differences[8] < 0 < differences[7]:
        return Verdict(False)
    weights = 1 / differences[_TRIPLES].prod(axis=0)
    return prove_negative(partial(_sextic, axes.reshape(9, 3, 3), weights), ignored)


def cheapest_with_epipole(cost: AlgebraicCost, epipole: Floats) -> Floats:
    """The f of unit norm and least cost with F e = 0."""
    basis = np.kron(np.eye(3), np.linalg.svd(epipole[None])[2][1:])
    return np.linalg.svd(cost.R @ basis.T)[2][-1] @ basis


def _sextic(matrices: Floats, weights: Floats, triangles: Floats) -> tuple[Floats, Floats]:
    """p on each triangle, as `bernstein.Sextic` describes."""
    images = triangles[:, None] @ matrices.transpose(0, 2, 1)
    first, second, third = (images[:, indices] for indices in _TRIPLES)
    crosses = np.cross(first[..., None, :], second[..., None, :, :]).reshape(-1, 84, 9, 3)
    cubics = (crosses @ third.swapaxes(2, 3)).reshape(-1, 84, 27) @ collector(1, 1, 1)
    sextics = ((cubics.swapaxes(1, 2) * weights) @ cubics).reshape(-1, 100) @ collector(3, 3)
    # Each Vᵢe is wrong by at most 2ε and is at most 1 long, which bounds the error in a determinant.
    lengths = np.linalg.norm(images, axis=3).max(axis=2)[:, _TRIPLES] + 2 * EPSILON
    slips = 16 * EPSILON * (lengths * np.roll(lengths, 1, axis=1)).sum(axis=1)
    sizes = np.abs(cubics).max(axis=2) + slips
    return sextics, (2 * slips * sizes + 64 * EPSILON * sizes**2) @ np.abs(weights)


def _is_near(epipole: Floats, points: Floats) -> Bools:
    return (points @ epipole) ** 2 >= np.cos(SAME_SOLUTION) ** 2 * (points * points).sum(axis=-1)
