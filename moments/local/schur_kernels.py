"""The loops of the Schur complement, in the symbols of `schur` and the terms of `schur_layout`.

Indices read from arrays are made unsigned, which spares Numba's test for a negative index in the inner loops.
"""

import numpy as np

from moments.support.arrays import Floats, Ints
from moments.support.jit import compiled_with

kernel = compiled_with(fastmath={"contract"})

# Products for one tile are queued and done this many at a time by BLAS, which is faster than any plain loop
# over so few columns. The operands of a batch still fit the first-level cache.
_BATCH = 48

# The entries of E: where each group's start, their rows within the group, their columns, and their values.
Chain = tuple[Ints, Ints, Ints, Floats]


@kernel
def add_squares(J: Floats, e: Floats, owner: Ints, H: Floats, g: Floats) -> None:
    """Add each row's JᵀJ to the lower triangle of its owner's H, and its Jᵀe to its owner's g."""
    rows, r, size = J.shape
    for m in range(rows):
        o = np.uint64(owner[m])
        for s in range(r):
            for i in range(size):
                entry = J[m, s, i]
                g[o, i] += entry * e[m, s]
                for j in range(i + 1):
                    H[o, i, j] += entry * J[m, s, j]


@kernel
def invert_factors(V: Floats, shift: Floats, T: Floats) -> bool:
    """Fill the lower triangles of T. False if some V + diag(shift) is not positive definite."""
    blocks, b = shift.shape
    L = np.empty((b, b))
    for p in range(blocks):
        for i in range(b):
            for j in range(i + 1):
                total = V[p, i, j]
                for k in range(j):
                    total -= L[i, k] * L[j, k]
                if j < i:
                    L[i, j] = total * T[p, j, j]
                elif total + shift[p, i] > 0:
                    T[p, i, i] = 1 / np.sqrt(total + shift[p, i])
                else:
                    return False
            for j in range(i):
                total = 0.0
                for k in range(j, i):
                    total -= L[i, k] * T[p, k, j]
                T[p, i, j] = total * T[p, i, i]
    return True


@kernel
def add_couplings(A: Floats, B: Floats, T: Floats, block: Ints, link: Ints, Z: Floats) -> None:
    """Add each row's TBᵀA to its link's Z."""
    (rows, r, c), b = A.shape, B.shape[2]
    for m in range(rows):
        p, n = np.uint64(block[m]), np.uint64(link[m])
        for s in range(r):
            for i in range(b):
                weight = 0.0
                for k in range(i + 1):
                    weight += T[p, i, k] * B[m, s, k]
                for j in range(c):
                    Z[n, i, j] += weight * A[m, s, j]


@kernel
def _subtract_batch(
    Z: Floats, pairs: Ints, count: int, operands: Floats, product: Floats, tile: Floats
) -> None:
    _, b, c = Z.shape
    source, target, size = Z.reshape(-1), operands.reshape(2, -1), np.uint64(b * c)
    for side in range(2):
        for k in range(count):
            read, write = np.uint64(pairs[k, side]) * size, np.uint64(k) * size
            for i in range(size):
                target[side, write + i] = source[read + i]
    np.dot(operands[0, : count * b].T, operands[1, : count * b], product)
    for i in range(c):
        for j in range(c):
            tile[i, j] -= product[i, j]


@kernel
def subtract_pairs(
    Z: Floats,
    group: Ints,
    ends: Ints,
    by_group: Ints,
    group_starts: Ints,
    indptr: Ints,
    indices: Ints,
    S: Floats,
    stride: int,
    first: int,
) -> None:
    """For each link m, and n from m up to ends[m], subtract ZₘᵀZₙ from the tile of their two groups.

    Only the rows of tiles `first::stride` are done.
    """
    (_, b, c), groups = Z.shape, len(indptr) - 1
    operands, product = np.empty((2, _BATCH * b, c)), np.empty((c, c))
    queue, queued = np.empty((groups, _BATCH, 2), np.int64), np.zeros(groups, np.int64)
    tile_of = np.empty(groups, np.int64)
    for g in range(first, groups, stride):
        for k in range(indptr[g], indptr[g + 1]):
            tile_of[indices[k]] = k
        for position in range(group_starts[g], group_starts[g + 1]):
            m = by_group[position]
            for n in range(m, ends[m]):
                h = group[n]
                queue[h, queued[h], 0], queue[h, queued[h], 1] = m, n
                queued[h] += 1
                if queued[h] == _BATCH:
                    _subtract_batch(Z, queue[h], queued[h], operands, product, S[tile_of[h]])
                    queued[h] = 0
        for k in range(indptr[g], indptr[g + 1]):
            h = indices[k]
            if queued[h]:
                _subtract_batch(Z, queue[h], queued[h], operands, product, S[k])
                queued[h] = 0


@kernel
def add_chained(S: Floats, indptr: Ints, indices: Ints, E: Chain, out: Floats) -> None:
    """Add EᵀME to the upper triangle of `out`, for the symmetric M of these tiles."""
    starts, rows, columns, entries = E
    for g in range(len(indptr) - 1):
        for left in range(starts[g], starts[g + 1]):
            p, i = np.uint64(columns[left]), np.uint64(rows[left])
            for k in range(np.uint64(indptr[g]), np.uint64(indptr[g + 1])):
                h = indices[k]
                weight = (0.5 if h == g else 1.0) * entries[left]
                for right in range(np.uint64(starts[h]), np.uint64(starts[h + 1])):
                    q, value = np.uint64(columns[right]), S[k, i, np.uint64(rows[right])] * entries[right]
                    out[min(p, q), max(p, q)] += (2 * weight if p == q else weight) * value


@kernel
def add_chained_diagonal(U: Floats, E: Chain, out: Floats) -> None:
    """Add the diagonal of EᵀUE to `out`."""
    starts, rows, columns, entries = E
    for g in range(len(U)):
        for left in range(starts[g], starts[g + 1]):
            for right in range(starts[g], starts[g + 1]):
                if columns[right] == columns[left]:
                    out[columns[left]] += entries[left] * U[g, rows[left], rows[right]] * entries[right]


@kernel
def couple(Z: Floats, group: Ints, starts: Ints, x: Floats, t: Floats, y: Floats) -> None:
    """t += Zx, then y += Zᵀt, in one pass over Z. An empty x or y skips its half."""
    _, b, c = Z.shape
    for p in range(len(t)):
        first, last = np.uint64(starts[p]), np.uint64(starts[p + 1])
        for n in range(first, last if len(x) else first):
            g = np.uint64(group[n])
            for k in range(b):
                total = 0.0
                for j in range(c):
                    total += Z[n, k, j] * x[g, j]
                t[p, k] += total
        for n in range(first, last if len(y) else first):
            g = np.uint64(group[n])
            for k in range(b):
                weight = t[p, k]
                for j in range(c):
                    y[g, j] += weight * Z[n, k, j]
