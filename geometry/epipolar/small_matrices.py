"""Factorisations of matrices with at most nine columns, on which a call into LAPACK is mostly overhead."""

import math

from moments.support.arrays import EPSILON, Floats
from moments.support.jit import inner, lean

# Jacobi's method converges quadratically, in under ten sweeps at this size.
_MOST_SWEEPS = 40


@inner
def _dot(a: Floats, b: Floats) -> float:
    # Four sums, since the compiler may not reorder one and would wait for each addition.
    s0 = s1 = s2 = s3 = 0.0
    for k in range(len(a) // 4):
        s0 += a[4 * k] * b[4 * k]
        s1 += a[4 * k + 1] * b[4 * k + 1]
        s2 += a[4 * k + 2] * b[4 * k + 2]
        s3 += a[4 * k + 3] * b[4 * k + 3]
    for k in range(len(a) % 4):
        s0 += a[len(a) - 1 - k] * b[len(a) - 1 - k]
    return (s0 + s1) + (s2 + s3)


@lean
def triangularise(columns: Floats, start: int, stop: int) -> None:
    """Householder's QR of the matrix whose j-th column is `columns[j, start:stop]`; R replaces it."""
    for j in range(min(len(columns), stop - start)):
        v = columns[j][start + j : stop]
        diagonal = -math.copysign(math.sqrt(_dot(v, v)), v[0])
        # A column this short is far below the rounding that is charged, and its reflector would overflow.
        if abs(diagonal) > 1e-100:
            v[0] -= diagonal
            for other in range(j + 1, len(columns)):
                w = columns[other][start + j : stop]
                weight = _dot(v, w) / (diagonal * v[0])
                for i in range(len(v)):
                    w[i] += weight * v[i]
        for i in range(min(len(v), len(columns))):
            v[i] = 0.0
        v[0] = diagonal


@lean
def orthogonalise_rows(work: Floats, lengths: Floats) -> None:
    """One-sided Jacobi SVD of the square M = U Σ Vᵀ in the left half of `work`.

    `work` becomes [Σ Vᵀ | Uᵀ] and `lengths` the diagonal of Σ, descending. A square `work` gets no Uᵀ.
    """
    size, width = work.shape
    negligible = 0.0
    for p in range(size):
        for k in range(width - size):
            work[p, size + k] = 1.0 if p == k else 0.0
        for k in range(size):
            negligible += 0.01 * EPSILON * EPSILON * work[p, k] * work[p, k]
    for _ in range(_MOST_SWEEPS):
        largest_turn = 0.0
        # Neighbouring pairs in this order mostly share no row, so the processor overlaps their rotations.
        for diagonal in range(1, 2 * size - 2):
            for p in range(max(0, diagonal - size + 1), (diagonal + 1) // 2):
                q = diagonal - p
                pp = qq = pq = 0.0
                for k in range(size):
                    pp += work[p, k] * work[p, k]
                    qq += work[q, k] * work[q, k]
                    pq += work[p, k] * work[q, k]
                if min(pp, qq) <= negligible or not pq * pq > EPSILON**2 * pp * qq:
                    continue
                largest_turn = max(largest_turn, pq * pq / (pp * qq))
                half = 0.5 * (pp - qq)
                tangent = pq / (half + math.copysign(math.sqrt(half * half + pq * pq), half))
                cosine = 1.0 / math.sqrt(1.0 + tangent * tangent)
                sine = cosine * tangent
                for k in range(width):
                    a, b = work[p, k], work[q, k]
                    work[p, k], work[q, k] = cosine * a + sine * b, cosine * b - sine * a
        if largest_turn <= (8 * EPSILON) ** 2:
            break
    for p in range(size):
        lengths[p] = math.sqrt(_dot(work[p][:size], work[p][:size]))
        for q in range(p, 0, -1):
            if lengths[q] > lengths[q - 1]:
                lengths[q], lengths[q - 1] = lengths[q - 1], lengths[q]
                for k in range(width):
                    work[q, k], work[q - 1, k] = work[q - 1, k], work[q, k]


@lean
def solve_bordered(matrix: Floats, shift: float, lower: Floats, x: Floats) -> bool:
    """Solve (A + shift·I) x = −b by Cholesky's method; False if that matrix is not positive definite.

    A is the leading block of `matrix` of x's size, and b lies beside it in the last column.
    """
    size = len(x)
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j] + (shift if i == j else 0.0)
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            if j < i:
                lower[i, j] = total / lower[j, j]
            elif total > 0.0:
                lower[i, i] = math.sqrt(total)
            else:
                return False
    for i in range(size):
        total = -matrix[i, -1]
        for k in range(i):
            total -= lower[i, k] * x[k]
        x[i] = total / lower[i, i]
    for i in range(size - 1, -1, -1):
        total = x[i]
        for k in range(i + 1, size):
            total -= lower[k, i] * x[k]
        x[i] = total / lower[i, i]
    return True
