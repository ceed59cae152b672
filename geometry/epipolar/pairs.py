"""The matches of many pairs of views in normalised coordinates, and the way back to pixels."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import DegenerateError, InputError
from geometry.core.normalisation import normalise_groups
from geometry.epipolar.distances import grouped_sampson_distances
from geometry.epipolar.tolerances import RANK_ONE_MATRIX, SIGN_TIE
from moments.support.arrays import Floats, Ints, as_floats
from moments.support.jit import lean


class NormalisedPairs(NamedTuple):
    """Pair k has the rows `offsets[k]:offsets[k + 1]`, with q1 = T1[k] x1 and q2 = T2[k] x2."""

    q1: Floats
    q2: Floats
    offsets: Ints
    T1: Floats
    T2: Floats

    @classmethod
    def of(cls, matches: Sequence[tuple[Floats, Floats]]) -> "NormalisedPairs":
        offsets = np.array([0, *accumulate(len(x1) for x1, _ in matches)], dtype=np.int64)
        q1, q2 = (np.concatenate(x, out=np.empty((offsets[-1], 2))) for x in zip(*matches, strict=True))
        return cls(q1, q2, offsets, normalise_groups(q1, offsets), normalise_groups(q2, offsets))

    @property
    def scales(self) -> Floats:
        """The length of a pixel in each image, (pairs, 2)."""
        return np.concatenate([self.T1[:, 0, :1], self.T2[:, 0, :1]], axis=1)

    def count_distinct(self, pair: int) -> int:
        rows = slice(self.offsets[pair], self.offsets[pair + 1])
        return len(np.unique(np.hstack([self.q1[rows], self.q2[rows]]), axis=0))

    def in_pixels(self, F: Floats, pairs: slice | list[int] = slice(None)) -> Floats:
        """(k, 3, 3) matrices of the given pairs, moved from normalised coordinates to pixels."""
        return _transformed(F, self.T1[pairs], self.T2[pairs])

    def from_pixels(self, F: ArrayLike) -> Floats:
        """A user's F for the first pair, checked, in normalised coordinates and of rank 2 and norm 1."""
        matrix = as_floats(F, "F")
        if matrix.shape != (3, 3):
            raise InputError(f"F must have shape (3, 3), not {matrix.shape}: of a result, pass its field F")
        from scipy.linalg.lapack import dgesvd

        U, values, Vt, _ = dgesvd(_inverse(self.T2[0]).T @ matrix @ _inverse(self.T1[0]))
        first, second, _ = values.tolist()
        if not second > RANK_ONE_MATRIX * first:
            raise DegenerateError(
                f"F has rank {int(first > 0)}, so it has no epipoles: give a matrix of rank 2"
            )
        return U[:, :2] * (values[:2] / math.hypot(first, second)) @ Vt[:2]

    def pixel_errors(self, F: Floats) -> Floats:
        """Each pair's RMS Sampson distance in pixels, from its matrix in normalised coordinates."""
        distances = grouped_sampson_distances(F, self.q1, self.q2, self.offsets, self.scales)
        fill_root_mean_squares(distances, self.offsets, errors := np.empty(len(self.T1)))
        return errors


def _inverse(similarity: Floats) -> Floats:
    (scale, _, x), (_, _, y), _ = similarity.tolist()
    return np.array([[1 / scale, 0.0, -x / scale], [0.0, 1 / scale, -y / scale], [0.0, 0.0, 1.0]])


def nearest_of_rank_two(F: Floats) -> Floats:
    """The nearest singular matrix, scaled to norm 1."""
    U, values, Vt = np.linalg.svd(F)
    return U[:, :2] * (values[:2] / np.hypot(*values[:2])) @ Vt[:2]


def with_unit_norm(matrices: Floats) -> Floats:
    """(k, 3, 3) matrices scaled to norm 1, with the first of their largest entries positive."""
    identities = np.tile(np.eye(3), (matrices.size // 9, 1, 1))
    return _transformed(matrices, identities, identities)


def _transformed(F: Floats, T1: Floats, T2: Floats) -> Floats:
    moved = np.array(F, dtype=np.float64, order="C").reshape(-1, 3, 3)
    if len(T1) != len(moved):
        T1, T2 = (np.repeat(T, len(moved), axis=0) for T in (T1, T2))
    fill_in_pixels(moved, T1, T2, np.empty((3, 3)))
    return moved


@lean
def fill_in_pixels(F: Floats, T1: Floats, T2: Floats, work: Floats) -> None:
    """F ← `with_unit_norm` of T2ᵀ F T1."""
    for k in range(len(F)):
        largest = pivot = squared = 0.0
        for i in range(3):
            for j in range(3):
                work[i, j] = T2[k, 0, i] * F[k, 0, j] + T2[k, 1, i] * F[k, 1, j] + T2[k, 2, i] * F[k, 2, j]
        for i in range(3):
            for j in range(3):
                F[k, i, j] = work[i, 0] * T1[k, 0, j] + work[i, 1] * T1[k, 1, j] + work[i, 2] * T1[k, 2, j]
                largest = max(largest, abs(F[k, i, j]))
        for entry in range(8, -1, -1):
            if abs(F[k, entry // 3, entry % 3]) >= (1 - SIGN_TIE) * largest:
                pivot = F[k, entry // 3, entry % 3]
        for i in range(3):
            for j in range(3):
                F[k, i, j] /= pivot
                squared += F[k, i, j] * F[k, i, j]
        for i in range(3):
            for j in range(3):
                F[k, i, j] = F[k, i, j] / math.sqrt(squared) + 0.0


@lean
def fill_root_mean_squares(values: Floats, offsets: Ints, out: Floats) -> None:
    for k in range(len(out)):
        squares = 0.0
        for value in values[offsets[k] : offsets[k + 1]]:
            squares += value * value
        out[k] = math.sqrt(squares / (offsets[k + 1] - offsets[k]))
