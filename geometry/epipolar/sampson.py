"""Errors of matches in pixels, and their local minima over fundamental or essential matrices.

With e = q2ᵀ F q1, and a₁, a₂ the squared lengths of e's gradients by the pixels of each image, a match costs

    e² / (a₁ + a₂)        Sampson's approximation of the reprojection error, or
    e²/a₁ + e²/a₂         the squared distances of both points from their epipolar lines.

A matrix is held as U [[C, 0], [0, 0]] Vᵀ, with U and V orthogonal and C 2×2 of norm 1. A step tilts each epipole
(four numbers) and turns C (one), which keeps an essential matrix essential. Two more change C's shape, for a
fundamental matrix. These parameters are regular at every matrix of rank 2.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesvd

from geometry.epipolar.tolerances import AT_EPIPOLE
from geometry.ratios.boxes.tolerances import floor_of
from geometry.ratios.damped import Descents, add_products, descend_each, turn
from moments.support.arrays import Bools, Floats, Ints
from moments.support.jit import INNER, compiled_with, inner, lean

# Matches that are linearised at a time: their derivatives stay in the first-level cache.
_BLOCK = 256


class Matches(NamedTuple):
    """Matches in coordinates q = (x, y, 1), of which each image's are an affine map of its pixels."""

    xy: Floats  # (4, N): x and y in image 1, then in image 2
    by_pixel: Floats  # (2, 2, 2): each image's derivative of (x, y) by its pixel

    @classmethod
    def of(cls, q1: Floats, q2: Floats, T1: Floats, T2: Floats) -> "Matches":
        """From (N, 2) coordinates, and the 3×3 maps that made them of pixels, up to sign."""
        xy = np.empty((4, len(q1)))
        xy[:2], xy[2:] = q1.T, q2.T
        return cls(xy, np.array([T1[:2, :2], T2[:2, :2]]))

    @property
    def size(self) -> int:
        return self.xy.shape[1]

    @property
    def points(self) -> Floats:
        """(2, N, 3): the q of each image."""
        points = np.ones((2, self.size, 3))
        points[..., :2] = self.xy.reshape(2, 2, -1).transpose(0, 2, 1)
        return points

    def design(self) -> Floats:
        """(9, N): a column q2 ⊗ q1 for each match."""
        q = np.ones((2, 3, self.size))
        q[:, :2] = self.xy.reshape(2, 2, -1)
        return (q[1, :, None] * q[0]).reshape(9, -1)

    def take(self, which: Ints | Bools) -> "Matches":
        return Matches(np.ascontiguousarray(self.xy[:, which]), self.by_pixel)

    def sample(self, most: int) -> "Matches":
        """At most so many of the matches, the same ones each time."""
        return (
            self if self.size <= most else self.take(np.random.default_rng(0).choice(self.size, most, False))
        )

    def squared_distances(self, matrices: Floats) -> Floats:
        """(k, N): Sampson's, from each of (k, 3, 3) matrices."""
        q1, q2 = self.points
        lines1, lines2 = q2 @ matrices, q1 @ matrices.transpose(0, 2, 1)
        slopes = np.square(lines1[..., :2] @ self.by_pixel[0]) + np.square(lines2[..., :2] @ self.by_pixel[1])
        errors = np.einsum("knj,nj->kn", lines2, q2)
        return errors * errors / (slopes[..., 0] + slopes[..., 1] + self._least_slope)

    @property
    def image_size(self) -> float:
        """In pixels: the focal length, or the spread of normalised matches."""
        return 2 / math.sqrt(np.vdot(self.by_pixel, self.by_pixel))

    @property
    def floor(self) -> float:
        """A cost that is not told from 0."""
        return floor_of(self.size, self.image_size)

    @property
    def _least_slope(self) -> float:
        return (AT_EPIPOLE / self.image_size) ** 2


class Minimum(NamedTuple):
    matrix: Floats
    cost: float
    gram: Floats


class Minima(NamedTuple):
    matrices: Floats  # (k, 3, 3), of norm 1
    run: Descents
    grams: Floats  # (k, 10, 10): the lower triangle of [J r]ᵀ[J r], with J by the nine entries

    def best(self) -> Minimum:
        position = self.run.costs.argmin()
        return Minimum(self.matrices[position], float(self.run.costs[position]), self.grams[position])


def descend(matches: Matches, starts: Floats, *, essential: bool = False, symmetric: bool = False) -> Minima:
    """A local minimum from the feasible matrix nearest to each of the starts, (k, 3, 3)."""
    x = np.zeros((starts.size // 9, 22))
    for state, start in zip(x, starts.reshape(-1, 3, 3), strict=True):
        U, (first, second, _), Vt, _ = dgesvd(start)
        state[:9], state[9:18] = U.ravel(), Vt.T.ravel()
        angle = math.pi / 4 if essential else math.atan2(second, first)
        state[18], state[21] = math.cos(angle), math.sin(angle)
    run, matrices = Descents.starting_at(x, 5 if essential else 7), np.empty((len(x), 3, 3))
    grams = np.empty((len(x), 10, 10))
    room = np.empty((10, _BLOCK)), np.empty((10, 10)), np.empty((8, 9))
    _descend((*matches, matches._least_slope, symmetric, *room), run, matrices.reshape(-1, 9), grams)
    return Minima(matrices, run, grams)


@inner
def _frame(x: Floats, frame: Floats) -> None:
    """The matrix's seven tangents, and then the matrix."""
    a, b, c, d = x[18], x[19], x[20], x[21]
    for i in range(3):
        u0, u1, u2 = x[3 * i], x[3 * i + 1], x[3 * i + 2]
        for j in range(3):
            v0, v1, v2, k = x[9 + 3 * j], x[10 + 3 * j], x[11 + 3 * j], 3 * i + j
            top, bottom = a * v0 + b * v1, c * v0 + d * v1
            frame[0, k], frame[1, k] = -u2 * bottom, u2 * top
            frame[2, k], frame[3, k] = -v2 * (b * u0 + d * u1), v2 * (a * u0 + c * u1)
            frame[4, k], frame[7, k] = u1 * top - u0 * bottom, u0 * top + u1 * bottom
            frame[5, k] = u0 * (a * v1 - b * v0) + u1 * (d * v0 - c * v1)
            frame[6, k] = u0 * (c * v1 - d * v0) + u1 * (a * v1 - b * v0)


@inner
def _move(x: Floats, step: Floats, moved: Floats) -> None:
    for side in range(2):
        turn(x, 9 * side, step[2 * side], step[2 * side + 1], 0.0, moved)
    a, b, c, d = x[18], x[19], x[20], x[21]
    p, q, r = (step[4], step[5], step[6]) if len(step) == 7 else (step[4], 0.0, 0.0)
    scale = 1 / math.sqrt(1 + p * p + q * q + r * r)
    moved[18], moved[19] = scale * (a - p * c - q * b - r * d), scale * (b - p * d + q * a + r * c)
    moved[20], moved[21] = scale * (c + p * a + q * d - r * b), scale * (d + p * b - q * c + r * a)


@compiled_with(**INNER, fastmath={"contract", "arcp"})
def _fill(
    xy: Floats, first: int, count: int, T: Floats, floor: float, symmetric: bool, F: Floats, rows: Floats
) -> None:
    """The residuals' derivatives by the nine entries of F, and then the residuals."""
    f0, f1, f2, f3, f4, f5, f6, f7, f8 = F[0], F[1], F[2], F[3], F[4], F[5], F[6], F[7], F[8]
    xx, yy = T[0, 0, 0] ** 2 + T[0, 0, 1] ** 2, T[0, 1, 0] ** 2 + T[0, 1, 1] ** 2
    uu, vv = T[1, 0, 0] ** 2 + T[1, 0, 1] ** 2, T[1, 1, 0] ** 2 + T[1, 1, 1] ** 2
    mixed1 = T[0, 0, 0] * T[0, 1, 0] + T[0, 0, 1] * T[0, 1, 1]
    mixed2 = T[1, 0, 0] * T[1, 1, 0] + T[1, 0, 1] * T[1, 1, 1]
    for i in range(count):
        m = np.uint64(first + i)
        x, y, u, v = xy[0, m], xy[1, m], xy[2, m], xy[3, m]
        du, dv, dx, dy = (
            f0 * x + f1 * y + f2,
            f3 * x + f4 * y + f5,
            f0 * u + f3 * v + f6,
            f1 * u + f4 * v + f7,
        )
        error = du * u + dv * v + f6 * x + f7 * y + f8
        px, py, pu, pv = (
            xx * dx + mixed1 * dy,
            mixed1 * dx + yy * dy,
            uu * du + mixed2 * dv,
            mixed2 * du + vv * dv,
        )
        a1, a2 = px * dx + py * dy + floor / 2, pu * du + pv * dv + floor / 2
        if symmetric:
            weight = math.sqrt(1 / a1 + 1 / a2)
            pull1, pull2 = error / (weight * a1 * a1), error / (weight * a2 * a2)
        else:
            weight = 1 / math.sqrt(a1 + a2)
            pull1 = pull2 = error * weight * weight * weight
        px, py, pu, pv = weight * x - pull1 * px, weight * y - pull1 * py, pull2 * pu, pull2 * pv
        rows[0, i], rows[1, i], rows[2, i] = u * px - pu * x, u * py - pu * y, u * weight - pu
        rows[3, i], rows[4, i], rows[5, i] = v * px - pv * x, v * py - pv * y, v * weight - pv
        rows[6, i], rows[7, i], rows[8, i], rows[9, i] = px, py, weight, error * weight


@inner
def _linearise(data: tuple, x: Floats, normal: Floats) -> None:
    xy, by_pixel, floor, symmetric, rows, gram, frame = data
    _frame(x, frame)
    for j in range(10):
        for k in range(10):
            gram[j, k] = 0.0
    for first in range(0, xy.shape[1], _BLOCK):
        count = min(_BLOCK, xy.shape[1] - first)
        _fill(xy, first, count, by_pixel, floor, symmetric, frame[7], rows)
        add_products(rows, count, gram)
    n = len(normal) - 1
    for p in range(n):
        for q in range(p + 1):
            normal[p, q] = 0.0
        normal[n, p] = 0.0
        for j in range(9):
            total = 0.0
            for k in range(9):
                total += gram[max(j, k), min(j, k)] * frame[p, k]
            for q in range(p + 1):
                normal[p, q] += total * frame[q, j]
            normal[n, p] += gram[9, j] * frame[p, j]
    normal[n, n] = gram[9, 9]


@lean
def _descend(data: tuple, run: Descents, matrices: Floats, grams: Floats) -> None:
    descend_each(_linearise, _move, data, run)
    gram, frame = data[-2], data[-1]
    for start in range(len(matrices)):
        _linearise(data, run.x[start], run.trial_normal)
        for k in range(9):
            matrices[start, k] = frame[7, k]
        for j in range(10):
            for k in range(10):
                grams[start, j, k] = gram[j, k]
