"""Poses in the plane or in space, and measurements between them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import InputError
from geometry.core.graphs import as_pairs, check_rotations
from geometry.core.scene import Source
from geometry.core.tracks import as_indices
from moments.support.arrays import Floats, Ints, as_floats
from moments.support.results import Result


@dataclass(frozen=True, repr=False, eq=False, init=False)
class PoseGraph(Result):
    """A pose graph in d = 2 or 3 dimensions. `dataclasses.replace` makes a changed copy.

    Args:
        pairs: (M, 2) indices of poses, from 0.
        measurements: (M, d, d+1). The row of the pair (i, j) is [R̃ | t̃], pose j as seen from pose i:
            R̃ ≈ Rᵢᵀ Rⱼ and t̃ ≈ Rᵢᵀ(tⱼ − tᵢ).
        information: (M, 3, 3) or (M, 6, 6), translation first, as in g2o files; or one for all edges.
            The identity by default.
        poses: (N, d, d+1) guesses [R | t], body to world, with NaN where there is none.
        ids: (N,) whole numbers that name the poses in files. They are the indices by default.
        fixed: The indices of poses that must not move.

    Example:
        >>> forward = [[1, 0, 1], [0, 1, 0]]
        >>> len(PoseGraph([(0, 1), (1, 2)], [forward, forward]).poses)
        3
    """

    pairs: Ints
    measurements: Floats
    information: Floats
    poses: Floats
    ids: np.ndarray
    fixed: Ints
    source: Source | None

    def __init__(
        self,
        pairs: ArrayLike,
        measurements: ArrayLike,
        information: ArrayLike | None = None,
        poses: ArrayLike | None = None,
        *,
        ids: ArrayLike | None = None,
        fixed: ArrayLike = (),
        source: Source | None = None,
    ) -> None:
        ends, measured = as_pairs(pairs), as_floats(measurements, "measurements")
        if measured.shape not in ((len(ends), 2, 3), (len(ends), 3, 4)):
            raise InputError(
                f"measurements must have shape ({len(ends)}, 2, 3) or ({len(ends)}, 3, 4), "
                f"an [R | t] for each pair, not {measured.shape}"
            )
        d = measured.shape[1]
        check_rotations(measured[..., :d], "measurements")
        guesses = _as_poses(poses, int(ends.max()) + 1, d)
        held = np.unique(as_indices(fixed, "fixed"))
        if len(held) and held[-1] >= len(guesses):
            raise InputError(f"fixed names pose {held[-1]}, but there are {len(guesses)}: poses count from 0")
        values = (
            ends,
            measured,
            _as_information(information, len(ends), d),
            guesses,
            _as_ids(ids, len(guesses)),
        )
        for name, value in zip(self.__annotations__, (*values, held, source), strict=True):
            object.__setattr__(self, name, value)

    @property
    def dimension(self) -> int:
        return self.measurements.shape[1]

    @property
    def weights(self) -> Floats:
        """(M, 2): κ and τ, the isotropic weights of each edge's rotation and translation."""
        return isotropic_weights(self.information, self.dimension)

    def _shown(self) -> list[tuple[str, str]]:
        sizes = {"dimension": self.dimension, "poses": len(self.poses), "edges": len(self.pairs)}
        return [(name, str(size)) for name, size in sizes.items()]


@np.errstate(all="ignore")
def isotropic_weights(information: Floats, d: int) -> Floats:
    """SE-Sync's κ and τ, from the diagonal blocks. NaN where a block is not positive definite."""
    turning = _harmonic_mean_of_eigenvalues(information[:, d:, d:]) / (d - 1)
    return np.column_stack([turning, _harmonic_mean_of_eigenvalues(information[:, :d, :d])])


def _harmonic_mean_of_eigenvalues(blocks: Floats) -> Floats:
    """size / tr B⁻¹, by Gauss-Jordan elimination, whose pivots also show whether B is definite."""
    size = blocks.shape[1]
    inverse, definite = np.moveaxis(blocks, 0, 2).copy(), np.ones(len(blocks), dtype=bool)
    for k in range(size):
        pivot, column = inverse[k, k].copy(), inverse[:, k].copy()
        definite &= pivot > 0
        inverse[:, k], inverse[k, k], column[k] = 0, 1, 0
        inverse[k] /= pivot
        inverse -= column[:, None] * inverse[k]
    return np.where(definite, size / np.trace(inverse), np.nan)


def _as_information(information: ArrayLike | None, edges: int, d: int) -> Floats:
    size = 3 * (d - 1)
    matrices = np.eye(size) if information is None else as_floats(information, "information")
    if matrices.shape not in ((size, size), (edges, size, size)):
        raise InputError(
            f"information must have shape ({edges}, {size}, {size}) or ({size}, {size}), not {matrices.shape}"
        )
    matrices = np.broadcast_to(matrices, (edges, size, size))
    skew = np.abs(matrices - matrices.swapaxes(1, 2)).max(axis=(1, 2)) > 1e-6 * np.abs(matrices).max(
        axis=(1, 2)
    )
    if (wrong := skew | np.isnan(isotropic_weights(matrices, d)).any(axis=1)).any():
        raise InputError(
            f"information[{wrong.argmax()}] must be symmetric, with positive definite blocks for the "
            "translation and the rotation"
        )
    return matrices


def _as_poses(poses: ArrayLike | None, needed: int, d: int) -> Floats:
    if poses is None:
        return np.full((needed, d, d + 1), np.nan)
    guesses = as_floats(poses, "poses", finite=False)
    if guesses.shape[1:] != (d, d + 1) or len(guesses) < needed or np.isinf(guesses).any():
        raise InputError(
            f"poses must have shape (N, {d}, {d + 1}) with N ≥ {needed}, and be finite or NaN; "
            f"their shape is {guesses.shape}"
        )
    check_rotations(guesses[..., :d], "poses")
    return guesses


def _as_ids(ids: ArrayLike | None, count: int) -> np.ndarray:
    names = np.arange(count) if ids is None else np.asarray(ids)
    if names.dtype.kind not in "iu" or names.shape != (count,) or len(np.unique(names)) < count:
        raise InputError(f"ids must be {count} different whole numbers, one for each pose")
    return names
