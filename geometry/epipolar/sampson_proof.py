"""Sampson's cost over fundamental or essential matrices, posed for the branch and bound of `ratios.boxes`."""

import numpy as np
from scipy.linalg.lapack import dsygv

from geometry.epipolar.constraints import essential_cubics, fundamental_cubics
from geometry.epipolar.results import Answer, ProofMethod
from geometry.epipolar.sampson import Matches, Minimum
from geometry.epipolar.tolerances import SAME_SOLUTION
from geometry.ratios.boxes.bounds import Problem, substituted
from geometry.ratios.boxes.search import Bound, search
from geometry.ratios.boxes.tolerances import TERM_ERROR
from moments.support.arrays import Floats
from moments.support.jit import lean

# W is orthonormal in the mean of the denominators. A share of the plain norm makes that definite.
_RIDGE = 1e-5


def bound_sampson(matches: Matches, incumbent: Minimum, passes: int, *, essential: bool = False) -> Bound:
    """A bound on every singular matrix, or every essential one."""
    W = _axes(matches, incumbent)
    if W is None:
        return Bound()
    terms, errors = np.empty((5, 9, matches.size)), np.empty((2, matches.size))
    _fill_terms(*matches, W, terms, errors)
    cubics = substituted(essential_cubics() if essential else fundamental_cubics(), W)
    problem = Problem(terms, 1, errors, cubics, 0, False, np.sqrt(np.einsum("ij,ij->j", W, W)))
    return search(
        problem, W, incumbent.cost, matches.floor, incumbent.gram[9, :9] @ W, passes, home=SAME_SOLUTION
    )


def proof_of(cost: float, bound: Bound, floor: float) -> ProofMethod:
    if not bound.closes(cost, floor):
        return ProofMethod.NONE
    return ProofMethod.SUBDIVISION if bound.cuts else ProofMethod.CLOSED_FORM


def as_returned(answer: Answer, cost: float, floor: float) -> Answer:
    """`cost` is that of the numbers that the user gets. It is what the bound has to meet."""
    if cost <= answer.cost:
        return answer
    if answer.proof is ProofMethod.NONE or Bound(answer.bound).closes(cost, floor):
        return answer._replace(cost=cost)
    return answer._replace(cost=cost, proof=ProofMethod.NONE, unique=False, lost_to_rounding=True)


def _axes(matches: Matches, incumbent: Minimum) -> Floats | None:
    """W, or None if it cannot be shown to be invertible."""
    f, metric, curvature = incumbent.matrix.ravel(), np.zeros((9, 9)), incumbent.gram[:9, :9].copy()
    _fill_pencil(*matches, f, np.zeros((2, 3, 3)), np.zeros(9), metric, curvature)
    _, W, failed = dsygv(curvature, metric, uplo="L")
    W = np.ascontiguousarray(W)
    W[:, 0] = f
    products = W.T @ metric @ W
    products.flat[::10] -= 1.0
    return W if not failed and np.vdot(products, products) < 0.25 else None


@lean
def _fill_pencil(
    xy: Floats, T: Floats, f: Floats, spreads: Floats, pull: Floats, metric: Floats, curvature: Floats
) -> None:
    """The sum of the denominators as a quadratic form that is 1 at f, and the curvature, lowered along f.

    The cost is level along f. Lowering it there makes f the first axis, even where it is level along others too.
    """
    for i in range(xy.shape[1]):
        for side in range(2):
            x, y = xy[2 * side, i], xy[2 * side + 1, i]
            spreads[side, 0, 0] += x * x
            spreads[side, 1, 0] += x * y
            spreads[side, 1, 1] += y * y
            spreads[side, 2, 0] += x
            spreads[side, 2, 1] += y
            spreads[side, 2, 2] += 1.0
    trace = total = at_f = 0.0
    for j in range(9):
        for k in range(9):
            (a, b), (c, d) = divmod(j, 3), divmod(k, 3)
            if b < 2 and d < 2:
                metric[j, k] += spreads[1, max(a, c), min(a, c)] * (
                    T[0, b, 0] * T[0, d, 0] + T[0, b, 1] * T[0, d, 1]
                )
            if a < 2 and c < 2:
                metric[j, k] += spreads[0, max(b, d), min(b, d)] * (
                    T[1, a, 0] * T[1, c, 0] + T[1, a, 1] * T[1, c, 1]
                )
            pull[j] += metric[j, k] * f[k]
        trace, total = trace + metric[j, j], total + curvature[j, j]
    for j in range(9):
        metric[j, j] += _RIDGE * trace
        pull[j] += _RIDGE * trace * f[j]
        at_f += pull[j] * f[j]
    for j in range(9):
        for k in range(9):
            metric[j, k] /= at_f
            curvature[j, k] -= total * (pull[j] / at_f) * (pull[k] / at_f)


@lean
def _fill_terms(xy: Floats, T: Floats, W: Floats, terms: Floats, errors: Floats) -> None:
    """For each column of W as a matrix F, and each match: q2ᵀ F q1, and its gradient by the four pixel coordinates."""
    scale1 = T[0, 0, 0] ** 2 + T[0, 1, 0] ** 2 + T[0, 0, 1] ** 2 + T[0, 1, 1] ** 2
    scale2 = T[1, 0, 0] ** 2 + T[1, 1, 0] ** 2 + T[1, 0, 1] ** 2 + T[1, 1, 1] ** 2
    for i in range(xy.shape[1]):
        x, y, u, v = xy[0, i], xy[1, i], xy[2, i], xy[3, i]
        for j in range(9):
            du, dv = W[0, j] * x + W[1, j] * y + W[2, j], W[3, j] * x + W[4, j] * y + W[5, j]
            dx, dy = W[0, j] * u + W[3, j] * v + W[6, j], W[1, j] * u + W[4, j] * v + W[7, j]
            terms[0, j, i] = du * u + dv * v + (W[6, j] * x + W[7, j] * y + W[8, j])
            terms[1, j, i], terms[2, j, i] = (
                T[0, 0, 0] * dx + T[0, 1, 0] * dy,
                T[0, 0, 1] * dx + T[0, 1, 1] * dy,
            )
            terms[3, j, i], terms[4, j, i] = (
                T[1, 0, 0] * du + T[1, 1, 0] * dv,
                T[1, 0, 1] * du + T[1, 1, 1] * dv,
            )
        first, second = 1 + x * x + y * y, 1 + u * u + v * v
        errors[0, i] = TERM_ERROR * np.sqrt(first * second)
        errors[1, i] = TERM_ERROR * np.sqrt(scale1 * second + scale2 * first)
