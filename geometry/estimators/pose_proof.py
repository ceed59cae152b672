"""The pixel errors of a calibrated camera, posed for the branch and bound of `ratios.boxes`.

Divide a pose by the depth of the points' centroid. It becomes x = (M, t₁, t₂, 1) with M = sR, and each error is a
ratio of linear forms in x. M is such a multiple exactly when its columns, and so its rows, are orthogonal and
equally long, and det M ≥ 0. That last condition rules out the mirror image, which fits a nearly flat scene as well.
A flat target needs only M's first two columns.
"""

import math
from functools import cache
from itertools import combinations

import numpy as np
from scipy.linalg.lapack import dsyev

from geometry.core.rotations import nearest_rotation
from geometry.epipolar.constraints import fundamental_cubics
from geometry.estimators.pose_descent import Sightings
from geometry.ratios.boxes.bounds import Problem, substituted
from geometry.ratios.boxes.search import Bound, search
from geometry.ratios.boxes.tolerances import TERM_ERROR, allowed_gap
from moments.support.arrays import Floats
from moments.support.jit import lean

# What the bounds on a rival's size are widened by, for the rounding in them and in the centroid.
_SAFETY = 1.01
# Points nearer to a plane than this share of their distance count as on it, and the difference as rounding.
_FLAT = 1e-12


def bound_pose(seen: Sightings, spreads: Floats, pose: Floats, cost: float, passes: int) -> Bound:
    """A bound on every pose with all its points in front. ΣXXᵀ is diag(`spreads`), descending."""
    # With the points scaled by this power of two, the incumbent has an s near 1.
    count, unit = len(seen.points), 2.0 ** -round(math.log2(pose[11]))
    is_flat = unit * np.abs(seen.points[:, 2]).max() <= _FLAT
    n = 9 if is_flat else 12
    W, by_entry, errors, J = (
        np.zeros((n, n)),
        np.zeros((3, n, count)),
        np.empty((2, count)),
        np.zeros((n + 1, 2 * count)),
    )
    W[:-3, 0], W[-3:, 0] = pose[: n - 3] / (unit * pose[11]), pose[9:] / pose[11]
    _fill_terms(*seen, unit, W, by_entry, errors, J)
    gram = J @ J.T
    curvature = gram[: n - 1, : n - 1]
    if not is_flat:
        # The cost of a nearly flat target hardly sees the third column. Make that column's own direction an axis.
        curvature[6:9, 6:9] += cost * W[6:9, :1] * W[6:9, 0]
    _, axes, failed = dsyev(curvature)
    W[:-1, 1:], radii, norms = axes, np.empty(n - 1), np.empty(n)
    half_gradient = gram[n, :n] @ W
    _fill_box(*seen, spreads, unit, cost + allowed_gap(cost, seen.floor), W, radii, norms)
    if failed or not radii.sum() < math.inf:
        return Bound()
    problem = Problem(W.T @ by_entry, 2, errors, _cubics(W[:-3]), 0 if is_flat else 1, True, norms)
    bound = search(problem, W, cost, seen.floor, half_gradient, passes, radii=radii)
    return bound._replace(suspects=_poses(bound.suspects, unit)) if len(bound.suspects) else bound


@lean
def _fill_terms(
    points: Floats,
    pixels: Floats,
    A: Floats,
    unit: float,
    W: Floats,
    by_entry: Floats,
    errors: Floats,
    J: Floats,
) -> None:
    """The two numerators and the depth, by each entry of x; and the errors' derivatives, with t in `unit`s."""
    n, size = len(W), A[0, 0] ** 2 + A[0, 1] ** 2 + A[1, 0] ** 2 + A[1, 1] ** 2
    for i in range(len(points)):
        u, v, squared, depth = pixels[i, 0], pixels[i, 1], 0.0, 0.0
        for j in range(0, n, 3):
            X = 1.0 if j == n - 3 else unit * points[i, j // 3]
            by_entry[0, j, i], by_entry[0, j + 1, i], by_entry[0, j + 2, i] = A[0, 0] * X, A[0, 1] * X, -u * X
            by_entry[1, j, i], by_entry[1, j + 1, i], by_entry[1, j + 2, i] = A[1, 0] * X, A[1, 1] * X, -v * X
            by_entry[2, j + 2, i], squared, depth = X, squared + X * X, depth + X * W[j + 2, 0]
        # Twice the usual error, since the points were also turned to their axes; and a flat target's thickness.
        errors[1, i] = 2 * TERM_ERROR * math.sqrt(squared) + (unit * abs(points[i, 2]) if n == 9 else 0.0)
        errors[0, i] = errors[1, i] * math.sqrt(size + u * u + v * v)
        for axis in range(2):
            error, inverse = 0.0, 1 / depth
            for j in range(n):
                error += by_entry[axis, j, i] * W[j, 0] * inverse
            J[n, 2 * i + axis] = error
            for j in range(n):
                slope = (by_entry[axis, j, i] - error * by_entry[2, j, i]) * inverse
                J[j, 2 * i + axis] = slope * unit if j >= n - 3 else slope


@lean
def _fill_box(
    points: Floats,
    pixels: Floats,
    A: Floats,
    spreads: Floats,
    unit: float,
    cutoff: float,
    W: Floats,
    radii: Floats,
    norms: Floats,
) -> None:
    """How far along each orthonormal axis in W a pose may lie, if it costs at most `cutoff`. W's t then gets its unit.

    Such a pose sees every point within ϱ of the image's mean q̄, and its depths δᵢ are positive with mean 1. So t,
    a mean of those images, is within ϱ of q̄. And s is bounded twice: the points Yᵢ are no longer than Lδᵢ, with
    L² = 1 + (‖q̄‖ + ϱ)²; and across the mean ray they spread no more than ϱδᵢ.
    """
    count, n, determinant = len(points), len(W), A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0]
    a, b, c, d = A[1, 1] / determinant, -A[0, 1] / determinant, -A[1, 0] / determinant, A[0, 0] / determinant
    x = y = lengths = furthest = 0.0
    for i in range(count):
        x, y = (
            x + (a * pixels[i, 0] + b * pixels[i, 1]) / count,
            y + (c * pixels[i, 0] + d * pixels[i, 1]) / count,
        )
        lengths += math.sqrt(points[i, 0] ** 2 + points[i, 1] ** 2 + points[i, 2] ** 2)
    for i in range(count):
        across, down = a * pixels[i, 0] + b * pixels[i, 1] - x, c * pixels[i, 0] + d * pixels[i, 1] - y
        furthest = max(furthest, across * across + down * down)
    middle = math.sqrt(x * x + y * y)
    reach = (
        _SAFETY * (math.sqrt(furthest) + math.sqrt(cutoff * (a * a + b * b + c * c + d * d))) + 1e-12 * middle
    )
    s = 2 * count * math.sqrt(1 + (middle + reach) ** 2) / lengths
    thickness = spreads[1] + spreads[2] - (reach * reach + 1e-9) * spreads[0]
    if thickness > 0:
        s = min(s, reach * math.sqrt(count / thickness))
    shift = reach + math.sqrt((W[n - 3, 0] - x) ** 2 + (W[n - 2, 0] - y) ** 2)
    for k in range(1, n):
        # An axis V has V·M ≤ s·Σ‖column of V‖, since the columns of M have the length s.
        radius, along = shift * math.sqrt(W[n - 3, k] ** 2 + W[n - 2, k] ** 2), 0.0
        for j in range(0, n - 3, 3):
            radius += s * math.sqrt(W[j, k] ** 2 + W[j + 1, k] ** 2 + W[j + 2, k] ** 2)
            along += W[j, k] * W[j, 0] + W[j + 1, k] * W[j + 1, 0] + W[j + 2, k] * W[j + 2, 0]
        radii[k - 1] = _SAFETY * (radius / unit + abs(along)) + 1e-9 * (1 + (s + shift) / unit)
        W[n - 3, k], W[n - 2, k] = unit * W[n - 3, k], unit * W[n - 2, k]
    for k in range(n):
        squared = 0.0
        for j in range(n):
            squared += W[j, k] ** 2
        norms[k] = math.sqrt(squared)


def _poses(x: Floats, unit: float) -> Floats:
    M = np.zeros((len(x), 3, 3))
    M.reshape(-1, 9)[:, : x.shape[1] - 3] = unit * x[:, :-3]
    scales = np.linalg.norm(M[:, :2], axis=(1, 2))[:, None] / math.sqrt(2)
    return np.column_stack([nearest_rotation(M).reshape(-1, 9), x[:, -3:] / np.maximum(scales, 1e-100)])


def _cubics(W: Floats) -> Floats:
    """For M = W z: three times each quadric, times z₀, which is 1; and then 6 det M, if M is square."""
    quadrics = W.T @ _quadrics(len(W) // 3) @ W
    cubics = np.zeros((len(quadrics) + (len(W) == 9), *[W.shape[1]] * 3))
    equalities = cubics[: len(quadrics)]
    equalities[:, 0] = quadrics
    equalities[:, :, 0] += quadrics
    equalities[:, :, :, 0] += quadrics
    flattened = cubics.reshape(len(cubics), W.shape[1], -1)
    if len(W) == 9:
        flattened[-1:] = substituted(fundamental_cubics(), W)
    return flattened


@cache
def _quadrics(columns: int) -> Floats:
    """Forms that vanish when the columns of M, and a square M's rows, are orthogonal and equally long."""
    pairs = list(combinations(np.eye(columns), 2))
    forms = [np.outer(a, b) + np.outer(b, a) for a, b in pairs] + [np.diag(a - b) for a, b in pairs]
    rows = [np.kron(np.eye(3), form) for form in forms if columns == 3]
    return np.array([np.kron(form, np.eye(3)) for form in forms] + rows)
