"""Relative poses [R | t], with X₂ = R X₁ + t and ‖t‖ = 1, and their essential matrices [t]× R / √2."""

import numpy as np

from geometry.core.rotations import cross_matrix, pose_from, rotation_from_vector
from moments.local.least_squares import least_squares
from moments.support.arrays import Bools, Floats

QUARTER_TURN = np.array([[0.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
_GENERATORS = cross_matrix(np.eye(3))


def essential_of(pose: Floats) -> Floats:
    return cross_matrix(pose[:, 3]) @ pose[:, :3] / np.sqrt(2)


def poses_of(E: Floats) -> list[Floats]:
    """The four poses of the essential matrix nearest to ±E."""
    U, _, Vt = np.linalg.svd(E)
    sign = np.sign(np.linalg.det(U @ Vt))
    turns = (QUARTER_TURN, QUARTER_TURN.T)
    return [pose_from(sign * U @ turn @ Vt, way * U[:, 2]) for turn in turns for way in (1, -1)]


def in_front(pose: Floats, rays: Floats) -> Bools:
    """For (2, N, 3) rays: whether both depths are positive where λ₁ R q1 + t comes closest to λ₂ q2."""
    first, second, t = rays[0] @ pose[:, :3].T, rays[1], pose[:, 3]
    normals = np.cross(first, second)
    depths = (np.cross(np.array([second, first]), t) * normals).sum(axis=-1)
    return (depths > 0).all(axis=0)


def descend_pose(factor: Floats, start: Floats) -> tuple[Floats, float]:
    """A local minimum over poses of ‖factor · vec E‖², and its value."""
    fit = least_squares(
        lambda pose: factor @ essential_of(pose).ravel(),
        start,
        lambda pose: factor @ essential_jacobian(pose),
        retract=retract_pose,
        max_iterations=200,
    )
    return fit.x, fit.cost


def retract_pose(pose: Floats, step: Floats) -> Floats:
    """Turn R by the first three numbers, and move t on its sphere by the last two."""
    t = pose[:, 3] + step[3:] @ _tangents(pose[:, 3])
    return pose_from(pose[:, :3] @ rotation_from_vector(step[:3]), t / np.linalg.norm(t))


def essential_jacobian(pose: Floats) -> Floats:
    """The (9, 5) derivative of vec E by the step of `retract_pose`."""
    by_translation = cross_matrix(_tangents(pose[:, 3])) @ pose[:, :3] / np.sqrt(2)
    return np.concatenate([essential_of(pose) @ _GENERATORS, by_translation]).reshape(5, 9).T


def _tangents(direction: Floats) -> Floats:
    return np.linalg.svd(direction[None])[2][1:]
