"""Rotations and rigid poses, in batches: every function takes any leading axes.

A rotation vector w is the turn by ‖w‖ about w. A pose is the 3×4 matrix [R | t] of the map X ↦ RX + t.
"""

import numpy as np

from moments.support.arrays import Floats


def cross_matrix(vectors: Floats) -> Floats:
    """[v]×, the matrix with [v]× u = v × u."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    zero = np.zeros_like(x)
    return np.stack([zero, -z, y, z, zero, -x, -y, x, zero], axis=-1).reshape(*x.shape, 3, 3)


def rotation_from_vector(vectors: Floats) -> Floats:
    """Rodrigues' formula, written with sinc so that it is accurate at every angle, 0 included."""
    vectors = np.asarray(vectors, dtype=np.float64)
    half_turns = np.linalg.norm(vectors, axis=-1)[..., None, None] / np.pi
    cross = cross_matrix(vectors)
    return np.eye(3) + np.sinc(half_turns) * cross + 0.5 * np.sinc(half_turns / 2) ** 2 * (cross @ cross)


def vector_from_rotation(rotations: Floats) -> Floats:
    """The rotation vectors, of norm at most π."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_matrix(rotations.reshape(-1, 3, 3)).as_rotvec().reshape(rotations.shape[:-1])


def nearest_rotation(matrices: Floats) -> Floats:
    """The rotations closest to the matrices in the Frobenius norm."""
    left, _, right = np.linalg.svd(matrices)
    left[..., -1] *= np.linalg.det(left @ right)[..., None]
    return left @ right


def pose_from(rotations: Floats, translations: Floats) -> Floats:
    """[R | t]."""
    return np.concatenate([rotations, translations[..., None]], axis=-1)


def compose(c_from_b: Floats, b_from_a: Floats) -> Floats:
    """The poses c_from_a."""
    c_from_a = c_from_b[..., :3] @ b_from_a
    c_from_a[..., 3] += c_from_b[..., 3]
    return c_from_a


def invert(b_from_a: Floats) -> Floats:
    """The poses a_from_b."""
    transposed = np.swapaxes(b_from_a[..., :3], -1, -2)
    return np.concatenate([transposed, -transposed @ b_from_a[..., 3:]], axis=-1)
