"""The algebraic cost of many pairs of views, each reduced to a 9×9 matrix.

With f the rows of F end to end, Σ(q2ᵀ F q1)² = ‖D f‖² for the design matrix D whose rows are q2 ⊗ q1.
D is replaced by its triangular factor R, since forming Q = DᵀD would lose costs below 1e-15·trace Q.
Blocks of rows are factored, and then blocks of their factors, so that rounding grows only as log N.
"""

from typing import NamedTuple

import numpy as np

from geometry.epipolar.small_matrices import orthogonalise_rows, triangularise
from geometry.epipolar.tolerances import ABSOLUTE_GAP, SAME_SOLUTION, charged
from moments.support.arrays import Floats, Ints
from moments.support.jit import lean

# Nine columns of this length stay in the first-level cache. FACTOR_ERROR counts on it.
_BLOCK_ROWS = 256
# Far above the share of the longest row below which Jacobi's method leaves a row alone.
_SINGULAR = 1e-10


class AlgebraicCost(NamedTuple):
    """f ↦ ‖R f‖², with the eigenvalues of Q = RᵀR, descending, and its eigenvectors as the rows of `axes`."""

    R: Floats
    eigenvalues: Floats
    axes: Floats
    trace: float

    @property
    def nullity(self) -> int:
        """The dimension of the space of matrices whose cost the certificate cannot tell from zero."""
        return int(np.count_nonzero(self.eigenvalues <= ABSOLUTE_GAP * self.trace))

    @property
    def eigenvalue_bound(self) -> float:
        """No matrix of unit norm costs less, whatever its rank."""
        return charged(float(self.eigenvalues[8]), self.trace)

    def isolates(self, value: float) -> bool:
        """Whether every matrix of unit norm that costs at most `value` lies close to the last axis."""
        least = self.eigenvalue_bound
        return bool(value - least < SAME_SOLUTION**2 * (self.eigenvalues[7] - least))


class AlgebraicCosts(NamedTuple):
    """The fields of `AlgebraicCost`, with a leading axis over pairs of views."""

    R: Floats
    eigenvalues: Floats
    axes: Floats
    traces: list[float]

    def of_pair(self, pair: int) -> AlgebraicCost:
        return AlgebraicCost(self.R[pair], self.eigenvalues[pair], self.axes[pair], self.traces[pair])


def factor_designs(q1: Floats, q2: Floats, offsets: Ints) -> AlgebraicCosts:
    """The cost of each pair, whose matches are the rows `offsets[k]:offsets[k + 1]` of q1 and q2."""
    count = len(offsets) - 1
    R, eigenvalues, axes = np.zeros((count, 9, 9)), np.empty((count, 9)), np.empty((count, 9, 9))
    fill_factors(q1, q2, offsets, np.empty((9, (offsets[1:] - offsets[:-1]).max())), R)
    fill_spectra(R, np.empty((9, 18)), eigenvalues, axes, traces := np.empty(count))
    return AlgebraicCosts(R, eigenvalues, axes, traces.tolist())


@lean
def fill_factors(q1: Floats, q2: Floats, offsets: Ints, columns: Floats, R: Floats) -> None:
    for pair in range(len(R)):
        first, second = q1[offsets[pair] : offsets[pair + 1]], q2[offsets[pair] : offsets[pair + 1]]
        rows = len(first)
        for i in range(rows):
            x, y, u, v = first[i, 0], first[i, 1], second[i, 0], second[i, 1]
            columns[0, i], columns[1, i], columns[2, i] = u * x, u * y, u
            columns[3, i], columns[4, i], columns[5, i] = v * x, v * y, v
            columns[6, i], columns[7, i], columns[8, i] = x, y, 1.0
        is_factor = False
        while not is_factor:
            kept = 0
            for start in range(0, rows, _BLOCK_ROWS):
                stop = min(start + _BLOCK_ROWS, rows)
                triangularise(columns, start, stop)
                for i in range(start, min(start + 9, stop)):
                    for j in range(9):
                        columns[j, kept] = columns[j, i]
                    kept += 1
            is_factor, rows = rows <= _BLOCK_ROWS, kept
        for i in range(rows):
            for j in range(i, 9):
                R[pair, i, j] = columns[j, i]


@lean
def fill_spectra(R: Floats, room: Floats, eigenvalues: Floats, axes: Floats, traces: Floats) -> None:
    """Turning R's rows gives σ times each axis. Where some σ vanishes, its columns are turned instead."""
    for pair in range(len(R)):
        rows, lengths = axes[pair], eigenvalues[pair]
        for i in range(9):
            for j in range(9):
                rows[i, j], room[i, j] = R[pair, i, j], R[pair, j, i]
        orthogonalise_rows(rows, lengths)
        is_singular = not lengths[8] > _SINGULAR * lengths[0]
        if is_singular:
            orthogonalise_rows(room, lengths)
        traces[pair] = 0.0
        for i in range(9):
            for j in range(9):
                rows[i, j] = room[i, 9 + j] if is_singular else rows[i, j] / lengths[i]
            lengths[i] *= lengths[i]
            traces[pair] += lengths[i]
