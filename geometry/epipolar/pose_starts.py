"""Essential matrices from which to descend: from five equations, from a plane, and from a rotation.

All take (2, N, 3) unit rays.
"""

from functools import cache
from itertools import combinations_with_replacement, product

import numpy as np

from geometry.core.rotations import cross_matrix, nearest_rotation
from geometry.epipolar.constraints import essential_cubics
from geometry.ratios.boxes.bounds import substituted
from moments.support.arrays import Floats

_SUBSETS = 3
# The axes and diagonals of a cube: every direction is within 28° of one of them or its opposite.
_DIRECTIONS = np.array([way for way in product((1.0, 0.0, -1.0), repeat=3) if way > (0, 0, 0)])


def from_five_equations(rays: Floats) -> Floats:
    """The five-point solutions of a few subsets, and those in the span of the four matrices that fit all best.

    With E = xX + yY + zZ + W, the ten cubics are solved for the ten cubic monomials. Multiplying by x is then a
    linear map of the other ten, whose eigenvectors are the solutions (Stewénius, Engels and Nistér, 2006).
    Noise can turn two real solutions into a complex pair, so real parts are kept too.
    """
    design = (rays[1][:, :, None] * rays[0][:, None]).reshape(-1, 9)
    random = np.random.default_rng(0)
    subsets = [
        design[random.choice(len(design), 5, False)] for _ in range(_SUBSETS if len(design) > 5 else 0)
    ]
    spans = np.linalg.eigh([rows.T @ rows for rows in (design, *subsets)])[1][..., 3::-1]
    collect, times_x = _monomials()
    starts = []
    for span in spans:
        equations = substituted(essential_cubics(), span).reshape(10, 64) @ collect
        reduced = np.vstack([-np.linalg.lstsq(equations[:, :10], equations[:, 10:])[0], np.eye(10)])
        values, vectors = np.linalg.eig(reduced[times_x])
        unknowns = vectors[6:, values.imag >= 0]
        largest = np.take_along_axis(unknowns, np.abs(unknowns).argmax(axis=0)[None], axis=0)
        starts.append((span @ (unknowns * largest.conj()).real).T)
    return np.vstack(starts).reshape(-1, 3, 3)


def from_plane(H: Floats) -> Floats:
    """The two essential matrices [t]× H of a homography H ∝ R + t nᵀ. Each t lies in the plane of H's extreme axes."""
    U, (first, middle, last), _ = np.linalg.svd(H)
    along, across = first * np.sqrt(first**2 - middle**2), last * np.sqrt(middle**2 - last**2)
    return cross_matrix(np.array([[along, 0, across], [along, 0, -across]]) @ U.T) @ H


def from_rotation(R: Floats) -> Floats:
    """That rotation with translations all round: where the parallax is small, the minima lie near these."""
    return cross_matrix(_DIRECTIONS) @ R


def best_rotation(rays: Floats) -> Floats:
    return nearest_rotation(rays[1].T @ rays[0])


def best_homography(q1: Floats, q2: Floats) -> Floats:
    """By the direct linear method, from (N, 3) points with a last coordinate of 1."""
    from geometry.core.normalisation import normalise

    (first, T1), (second, T2) = normalise(q1[:, :2]), normalise(q2[:, :2])
    rows = np.zeros((2, len(q1), 3, 3))
    for axis in range(2):
        rows[axis, :, axis, :2], rows[axis, :, axis, 2] = first, 1.0
        rows[axis, :, 2] = -second[:, axis, None] * rows[axis, :, axis]
    design = rows.reshape(-1, 9)
    return np.linalg.solve(T2, np.linalg.eigh(design.T @ design)[1][:, 0].reshape(3, 3) @ T1)


@cache
def _monomials() -> tuple[Floats, list[int]]:
    """The map from a 4×4×4 tensor to its 20 coefficients, cubic ones first; and where x times each other one is."""
    monomials: list[tuple[int, ...]]
    monomials = sorted(combinations_with_replacement(range(4), 3), key=lambda monomial: monomial.count(3))
    collect = np.eye(20)[[monomials.index(tuple(sorted(entry))) for entry in product(range(4), repeat=3)]]
    return collect, [monomials.index((0, *monomial[:2])) for monomial in monomials[10:]]
