"""Local minima of the squared pixel errors of a calibrated camera, among poses with every point in front."""

import math
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from geometry.core.rotations import nearest_rotation
from geometry.ratios.boxes.tolerances import floor_of
from geometry.ratios.damped import Descents, add_products, descend_each, turn
from moments.support.arrays import Bools, Floats, Ints
from moments.support.jit import inner, lean

_BLOCK = 128
_TRIPLES = 4


class Sightings(NamedTuple):
    """Points seen by a camera that looks down +z. A point at Y has the error A·Y₁₂/Y₃ − pixel.

    A pose is twelve numbers: the columns of R, and then t.
    """

    points: Floats  # (N, 3)
    pixels: Floats  # (N, 2), from the principal point
    A: Floats  # K[:2, :2]

    @property
    def coordinates(self) -> Floats:
        """(N, 2): Y₁₂/Y₃, as observed."""
        (a, b), (c, d) = self.A.tolist()
        return self.pixels @ (np.array([[d, -c], [-b, a]]) / (a * d - b * c))

    @property
    def focal_length(self) -> float:
        return math.sqrt(np.vdot(self.A, self.A) / 2)

    @property
    def floor(self) -> float:
        """A cost that is not told from 0."""
        return floor_of(len(self.points), self.focal_length)

    @property
    def rays(self) -> Floats:
        rays = np.ones((len(self.pixels), 3))
        rays[:, :2] = self.coordinates
        return rays / np.sqrt(np.einsum("nj,nj->n", rays, rays))[:, None]

    def take(self, which: Ints | Bools) -> "Sightings":
        return Sightings(self.points[which], self.pixels[which], self.A)

    @np.errstate(all="ignore")
    def squared_errors(self, poses: Floats) -> Floats:
        """(k, N), and inf behind the camera."""
        Y = self.points @ poses[:, :9].reshape(-1, 3, 3) + poses[:, None, 9:]
        errors = np.square(Y[..., :2] / Y[..., 2:] @ self.A.T - self.pixels).sum(axis=2)
        return np.where(Y[..., 2] > 0, errors, np.inf)


def descend(seen: Sightings, starts: Floats) -> Descents:
    """A local minimum from each pose. A start with a point behind is first moved back."""
    run = Descents.starting_at(starts, 6)
    _descend((*seen, np.empty((7, 2 * _BLOCK))), run)
    return run


def facing_starts(seen: Sightings, spreads: Floats) -> Floats:
    """The two poses of the points' plane z = 0, seen from afar. ΣXXᵀ is diag(`spreads`)."""
    rays = np.ones((len(seen.pixels), 3))
    rays[:, :2] = seen.coordinates
    x, y, z = (rays[:, 2] @ rays).tolist()
    length, level = math.hypot(x, y, z), math.hypot(x, z)
    x, y, z, level = x / length, y / length, z / length, level / length
    camera = np.array([[z / level, 0, -x / level], [-x * y / level, level, -y * z / level], [x, y, z]])
    turned = rays @ camera.T
    turned /= np.abs(turned[:, 2:]) + 1e-3  # in a wide view, a ray may be across the mean one
    # Each axis is seen as the first two entries of a column of R, over the distance. The columns' third entries
    # make them orthogonal and equally long.
    (a, c), (b, d) = (seen.points.T[:2] @ turned[:, :2] / spreads[:2, None]).tolist()
    third = complex(b * b + d * d - a * a - c * c, -2 * (a * b + c * d)) ** 0.5
    scale = math.hypot(a, c, third.real) or math.nan
    a, b, c, d, e, f = a / scale, b / scale, c / scale, d / scale, third.real / scale, third.imag / scale
    g, h, i = c * f - e * d, e * b - a * f, a * d - c * b
    starts = [a, c, e, b, d, f, g, h, i, 0, 0, 1 / scale, a, c, -e, b, d, -f, -g, -h, i, 0, 0, 1 / scale]
    return (np.array(starts).reshape(8, 3) @ camera).reshape(2, 12)


def scattered_starts(seen: Sightings) -> Floats:
    """The poses that fit a few triples of points, and the 24 rotations of a cube."""
    rays, random = seen.rays, np.random.default_rng(0)
    triples = [random.choice(len(rays), 3, False) for _ in range(_TRIPLES if len(rays) > 3 else 1)]
    turns = np.array(
        [
            np.eye(3)[list(order)] * signs
            for order in permutations(range(3))
            for signs in product((1, -1), repeat=3)
        ]
    )
    distance = np.linalg.norm(seen.points) / (np.linalg.norm(rays - rays.mean(axis=0)) or 1.0)
    cube = np.column_stack(
        [turns[np.linalg.det(turns) > 0].reshape(24, 9), np.tile(distance * rays.mean(axis=0), (24, 1))]
    )
    return np.vstack([*(_three_point_poses(seen.points[triple], rays[triple]) for triple in triples), cube])


@np.errstate(all="ignore")
def _three_point_poses(points: Floats, rays: Floats) -> Floats:
    """Starts among which are all the exact poses. With depths in the ratio 1 : u : v, the sides' ratios are

        u² − 2u·cos₁₂ + C(v) = 0,    u² − 2uv·cos₂₃ + D(v) = 0,

    and their resultant is Grunert's quartic in v. Both u of the first are kept, since symmetric views need both.
    """
    (d12, d13, d23) = (np.square(points[i] - points[j]).sum() for i, j in ((0, 1), (0, 2), (1, 2)))
    (_, c12, c13), (_, _, c23), _ = rays @ rays.T
    side = np.array([1, -2 * c13, 1])
    C, D = [1, 0, 0] - d12 / d13 * side, [0, 0, 1] - d23 / d13 * side
    slope, difference = np.array([-2 * c12, 2 * c23]), D - C
    quartic = np.convolve(difference, difference) + np.convolve(C, np.convolve(slope, slope))
    quartic[:4] -= 2 * c12 * np.convolve(difference, slope)
    if not np.isfinite(quartic).all():
        return np.empty((0, 12))
    v = np.tile(polynomial.polyroots(quartic).real, 2)
    u = c12 + np.repeat([1, -1], len(v) // 2) * np.sqrt(np.maximum(c12 * c12 - polynomial.polyval(v, C), 0))
    depths = np.column_stack([np.ones(len(v)), u, v]) * np.sqrt(d13 / polynomial.polyval(v, side))[:, None]
    Y = depths[(depths > 0).all(axis=1) & np.isfinite(depths).all(axis=1), :, None] * rays
    columns = nearest_rotation((points - points.mean(axis=0)).T @ Y)
    return np.column_stack([columns.reshape(-1, 9), Y.mean(axis=1) - points.mean(axis=0) @ columns])


@inner
def _linearise(data: tuple, x: Floats, normal: Floats) -> None:
    """A step turns the points about their centroid, and shifts it in units of its distance."""
    points, pixels, A, rows = data
    distance, behind = math.sqrt(x[9] * x[9] + x[10] * x[10] + x[11] * x[11]), False
    for j in range(7):
        for k in range(7):
            normal[j, k] = 0.0
    for first in range(0, len(points), _BLOCK):
        count = min(_BLOCK, len(points) - first)
        for i in range(count):
            X, Y, Z = points[first + i, 0], points[first + i, 1], points[first + i, 2]
            a, b, c = (
                x[0] * X + x[3] * Y + x[6] * Z,
                x[1] * X + x[4] * Y + x[7] * Z,
                x[2] * X + x[5] * Y + x[8] * Z,
            )
            inverse = 1 / (c + x[11])
            behind |= not inverse > 0
            for axis in range(2):
                d0, d1, m = A[axis, 0] * inverse, A[axis, 1] * inverse, 2 * i + axis
                image = d0 * (a + x[9]) + d1 * (b + x[10])
                d2 = -image * inverse
                rows[0, m], rows[1, m], rows[2, m] = b * d2 - c * d1, c * d0 - a * d2, a * d1 - b * d0
                rows[3, m], rows[4, m], rows[5, m] = d0 * distance, d1 * distance, d2 * distance
                rows[6, m] = image - pixels[first + i, axis]
        add_products(rows, 2 * count, normal)
    if behind:
        normal[6, 6] = math.inf


@inner
def _move(x: Floats, step: Floats, moved: Floats) -> None:
    turn(x, len(x) - 12, step[0], step[1], step[2], moved)
    distance = math.sqrt(x[9] * x[9] + x[10] * x[10] + x[11] * x[11])
    for j in range(3):
        moved[9 + j] = x[9 + j] + distance * step[3 + j]


@lean
def _descend(data: tuple, run: Descents) -> None:
    points, x = data[0], run.x
    for start in range(len(x)):
        nearest = 0.0
        for i in range(len(points)):
            nearest = max(
                nearest,
                -(x[start, 2] * points[i, 0] + x[start, 5] * points[i, 1] + x[start, 8] * points[i, 2]),
            )
        if not x[start, 11] > nearest:
            x[start, 11] = 2 * nearest + 1e-3
    descend_each(_linearise, _move, data, run)
