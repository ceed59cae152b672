"""Showing that a system has infinitely many real solutions.

Near a point, write x = point + r·u with |uᵢ| ≤ 1, and combine the m < n equations into q₁ … qₘ such that in
qₖ the coefficient of one variable, its pivot, exceeds all the others together. Then qₖ has opposite signs
where its pivot is ±1, so by the Poincaré-Miranda theorem the qₖ have a common zero for every value of the
other n − m variables. The same dominance makes the combination invertible. All of this is checked exactly.
"""

from fractions import Fraction

import numpy as np
from scipy import linalg

from moments.algebra.rational import RationalPolynomial, exactly, power_of_two
from moments.model.problem import Problem
from moments.presolve.frame import normalised
from moments.squares.terms import size_at
from moments.support.arrays import Floats
from moments.systems.exact import LARGEST_MATRIX, minor_sums

_RADII = (Fraction(1, 2**12), Fraction(1, 2**24), Fraction(1, 2**36))  # in units of the scales
_FREE_RADIUS = Fraction(1, 2**20)  # of the other variables, as a part of that


def lies_on_a_continuum(problem: Problem, point: Floats, scales: Floats) -> bool:
    """True only with a proof. It needs independent gradients, and inequalities that hold strictly."""
    equations = [h for h in problem.equalities if h]
    if problem.integers or problem.constants:
        return False
    if len(equations) >= problem.count or any(len(matrix) > LARGEST_MATRIX for matrix in problem.matrices):
        return False
    units = map(power_of_two, scales.tolist())
    images = [
        RationalPolynomial({(): exactly(x), (i,): s})
        for i, (x, s) in enumerate(zip(point.tolist(), units, strict=True))
    ]
    local = [normalised(h.substituted(images))[0] for h in equations]
    combined, pivots = _combined(local, problem.count)
    minors = (minor for matrix in problem.matrices for minor in minor_sums(matrix))
    positive = [g.substituted(images) for g in (*problem.inequalities, *minors) if g]
    positive += [p.substituted(images) ** 2 for p in problem.excluded]
    for radius in _RADII if len(combined) == len(equations) else ():
        radii = [radius * (1 if index in pivots else _FREE_RADIUS) for index in range(problem.count)]
        leaders = [
            *((q, (pivot,)) for q, pivot in zip(combined, pivots, strict=True)),
            *((g, ()) for g in positive),
        ]
        if all(_dominates(polynomial, term, radii) for polynomial, term in leaders):
            return True
    return False


def _combined(equations: list[RationalPolynomial], count: int) -> tuple[list[RationalPolynomial], list[int]]:
    """Combinations with nearly unit gradients in the pivots; none if the gradients are dependent."""
    if not equations:
        return [], []
    jacobian = np.array([[float(h[(index,)]) for index in range(count)] for h in equations])
    pivots = linalg.qr(jacobian, mode="r", pivoting=True)[1][: len(equations)].tolist()
    if not np.linalg.svd(jacobian[:, pivots], compute_uv=False)[-1] > 1e-12:
        return [], []
    rows = np.linalg.inv(jacobian[:, pivots]).tolist()
    return [
        RationalPolynomial.sum(h * exactly(y) for h, y in zip(equations, row, strict=True)) for row in rows
    ], pivots


def _dominates(polynomial: RationalPolynomial, term: tuple[int, ...], radii: list[Fraction]) -> bool:
    """Whether this term is positive, and larger at the radii than all the others together."""
    return 2 * RationalPolynomial({term: polynomial[term]})(radii) > size_at(polynomial, radii)
