"""The least algebraic error by semidefinite relaxation, for fundamental and essential matrices.

The cost and the constraints are forms, so `moments.forms` bounds the cost where ‖F‖ = 1. F and −F are both
minimisers, so the first moments vanish: the point is read from the second moments, and polished.

At order 2 the unknowns are z with f = W z, where W shrinks the stiff axes of the cost. A linear change of
variables leaves the relaxation the same, but on nearly degenerate pairs it saves most of SCS's iterations.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from geometry.epipolar.closed_form import descend_and_prove
from geometry.epipolar.design import AlgebraicCost
from geometry.epipolar.results import Answer, ProofMethod
from geometry.epipolar.tolerances import RANK_ONE_REMAINDER, allowed_gap, charged, closes
from moments.algebra.polynomial import Polynomial
from moments.forms import FormBound, minimize_form
from moments.support.arrays import Floats

# W's columns have 14 bits each, so that WᵀW and the constraints' cubics in z are computed without rounding.
_GRID = 2.0**14
# An axis is shrunk by this power of its eigenvalue. At ½ the cost would be round but the norm as stiff.
_SHRINKING = 1 / 3

# From (k, 9) rough matrices to the cheapest feasible one near any of them, and its cost.
Polish = Callable[[Floats], tuple[Floats, float]]
# From an array of polynomials, three in a row, to forms that must vanish.
Constraints = Callable[[np.ndarray], list[Polynomial]]


class _Formulation(NamedTuple):
    """Each feasible f that costs at most `ceiling` is W z for a z within `radius` that meets `equalities`."""

    W: Floats
    equalities: list[Polynomial]
    order: int
    radius: float
    ceiling: float


def relax_fundamental(cost: AlgebraicCost, known: Answer) -> Answer:
    """Algorithm 1 of Bugarin et al. (2015): order 2, on det F = 0 and ‖F‖ = 1."""

    def polish(starts: Floats) -> tuple[Floats, float]:
        return descend_and_prove(cost, starts).best()

    return _relax(cost, known, polish, _order_two(cost, polish(known.solutions)[1], _determinant))


def relax_essential(cost: AlgebraicCost, known: Answer, polish: Polish) -> Answer:
    """Order 1 on E and its epipoles, a 15×15 block; if that fails, order 2 on E alone, a 45×45 one."""
    answer = _relax(cost, known, polish, _with_epipoles())
    if answer.unique:
        return answer
    return _relax(cost, answer, polish, _order_two(cost, answer.cost, _essential_cubics))


def _relax(cost: AlgebraicCost, known: Answer, polish: Polish, posed: _Formulation) -> Answer:
    """`known`, improved by the relaxation's point and bound."""
    point, value, bound = known.solutions[0], known.cost, known.bound
    W, factor = posed.W, cost.R @ posed.W

    def accept(relaxed: FormBound) -> bool:
        nonlocal point, value, bound
        if len(relaxed.points) and (found := polish(relaxed.points @ W.T))[1] < value:
            point, value = found
        bound = max(bound, charged(min(relaxed.bound, posed.ceiling), cost.trace))
        return closes(value, bound, cost.trace)

    objective, gauge = Polynomial.quadratic_form(factor.T @ factor), Polynomial.quadratic_form(W.T @ W)
    relaxed = minimize_form(
        objective, posed.equalities, order=posed.order, gauge=gauge, radius=posed.radius, accept=accept
    )
    if not closes(value, bound, cost.trace):
        return Answer(point[None], value, bound, ProofMethod.NONE, False)
    second = W @ relaxed.second_moments @ W.T
    concentrated = point @ second @ point > (1 - RANK_ONE_REMAINDER) * np.trace(second)
    return Answer(point[None], value, bound, ProofMethod.RELAXATION, bool(concentrated))


def _order_two(cost: AlgebraicCost, reached: float, constraints: Constraints) -> _Formulation:
    """The problem in shrunken axes, given a cost that has been `reached`."""
    ceiling = reached + allowed_gap(reached, cost.trace)
    stiffness = np.maximum(cost.eigenvalues / max(cost.eigenvalues[7], ceiling), 1.0)
    W = np.round(cost.axes.T * _GRID) / _GRID * _power_of_two(stiffness**-_SHRINKING)
    # Where the norm is 1 and the cost at most the ceiling, this form in z is at most 2.
    factor = np.vstack([W, cost.R @ W / np.sqrt(ceiling)])
    radius = 1.01 * np.sqrt(2) / np.linalg.svd(factor, compute_uv=False)[-1]
    forms = constraints(_in_rows([Polynomial.linear(row) for row in W]))
    equalities = [form * float(_power_of_two(1 / np.abs(form.coefficients).max())) for form in forms]
    return _Formulation(W, equalities, 2, float(radius), ceiling)


@cache
def _with_epipoles() -> _Formulation:
    """Quadrics that hold for E = [t]× R and s = Rᵀt. The redundant ones are what makes order 1 tight."""
    unknowns = _in_rows(list(Polynomial.variables(15)))
    E, t, s = unknowns[:3], unknowns[3], unknowns[4]
    left = E @ E.T + np.outer(t, t) - np.diag([t @ t] * 3)
    right = E.T @ E + np.outer(s, s) - np.diag([s @ s] * 3)
    upper = np.triu_indices(3)
    quadrics = [*left[upper], *right[upper], *(_cofactors(E) - np.outer(t, s)).ravel(), *(t @ E), *(E @ s)]
    # ‖t‖² = ‖s‖² = ‖E‖²/2, so the fifteen unknowns have the length √2.
    return _Formulation(np.eye(9, 15), quadrics, 1, 1.01 * np.sqrt(2), np.inf)


def _determinant(F: np.ndarray) -> list[Polynomial]:
    return [F[0] @ np.cross(F[1], F[2])]


def _essential_cubics(E: np.ndarray) -> list[Polynomial]:
    """det E and 2EEᵀE − ‖E‖²E, which vanish exactly at essential matrices."""
    return [*_determinant(E), *(2 * E @ E.T @ E - (E * E).sum(keepdims=True) * E).ravel()]


def _cofactors(matrix: np.ndarray) -> np.ndarray:
    return np.cross(matrix[[1, 2, 0]], matrix[[2, 0, 1]])


def _in_rows(polynomials: list[Polynomial]) -> np.ndarray:
    """An array, so that NumPy's products apply to the polynomials."""
    return np.array(polynomials, dtype=object).reshape(-1, 3)


def _power_of_two(values: Floats) -> Floats:
    return np.ldexp(1.0, np.round(np.log2(values)).astype(int))
