"""The pixel errors of a calibrated camera, posed for the branch and bound of `ratios.boxes`.

Divide a pose by the depth of the points' centroid. It becomes x = (M, t₁, t₂, 1) with M = sR, and each error is a
ratio of linear forms in x. M is such a multiple exactly when its columns, and so its rows, are orthogonal and
equally long, and det M ≥ 0. That last condition rules out the mirror image, which fits a flat scene as well.
"""

import math
from functools import cache
from itertools import combinations

import numpy as np
from scipy.linalg.lapack import dsyev

from geometry.epipolar.constraints import fundamental_cubics
from geometry.estimators.pose_descent import Sightings
from geometry.ratios.boxes.bounds import Problem, substituted
from geometry.ratios.boxes.search import Bound, search
from geometry.ratios.boxes.tolerances import TERM_ERROR, allowed_gap
from moments.support.arrays import Floats

# What the bounds on a rival's size are widened by, for the rounding in them and in the centroid.
_SAFETY = 1.01


def bound_pose(seen: Sightings, spreads: Floats, pose: Floats, cost: float, passes: int) -> Bound:
    """A bound on every pose with all its points in front. `spreads` are the eigenvalues of ΣXXᵀ, descending."""
    # With the points scaled by this power of two, the incumbent has an s near 1.
    count, unit = len(seen.points), 2.0 ** -round(math.log2(pose[11]))
    X = np.ones((4, count))
    X[:3] = unit * seen.points.T
    incumbent = np.append(pose[:9] / unit, pose[9:]) / pose[11]
    maps = np.zeros((3, 1, 3, count))
    maps[:2, 0, :2], maps[:2, 0, 2], maps[2, 0, 2] = seen.A[..., None], -seen.pixels.T, 1.0
    by_entry = (X[:, None] * maps).reshape(3, 12, count)
    W, half_gradient = _axes(by_entry, incumbent, unit)
    radius = _radius(seen, spreads, incumbent, unit, cost + allowed_gap(cost, count))
    if W is None or not radius < math.inf:
        return Bound()
    errors = np.empty((2, count))
    errors[1] = TERM_ERROR * np.sqrt(np.einsum("jn,jn->n", X, X))
    errors[0] = errors[1] * np.sqrt(np.vdot(seen.A, seen.A) + np.einsum("nj,nj->n", seen.pixels, seen.pixels))
    problem = Problem(W.T @ by_entry, 2, errors, _cubics(W), True, np.sqrt(np.einsum("ij,ij->j", W, W)))
    bound = search(problem, W, cost, half_gradient @ W, passes, radius=radius)
    return (
        bound._replace(suspects=bound.suspects * np.repeat([unit, 1], [9, 3]))
        if len(bound.suspects)
        else bound
    )


def _axes(by_entry: Floats, incumbent: Floats, unit: float) -> tuple[Floats | None, Floats]:
    """W, whose last eleven columns are orthonormal once t is counted in `unit`s; and half the cost's gradient."""
    images = incumbent @ by_entry
    residuals = images[:2] / images[2]
    J = ((by_entry[:2] - residuals[:, None] * by_entry[2]) / images[2]).transpose(1, 0, 2).reshape(12, -1)
    half_gradient = J @ residuals.ravel()
    J[9:] *= unit
    _, axes, failed = dsyev(J[:11] @ J[:11].T)
    W = np.zeros((12, 12))
    W[:, 0], W[:11, 1:] = incumbent, axes
    W[9:11, 1:] *= unit
    return None if failed or not np.isfinite(W).all() else W, half_gradient


def _radius(seen: Sightings, spreads: Floats, incumbent: Floats, unit: float, cutoff: float) -> float:
    """No pose that costs at most `cutoff` is further than this from the incumbent, in W's coordinates.

    Such a pose sees every point within ϱ of the image's mean q̄, and its depths δᵢ are positive with mean 1. So t,
    a mean of those images, is within ϱ of q̄. And s is bounded twice: the points Yᵢ are no longer than Lδᵢ, with
    L² = 1 + (‖q̄‖ + ϱ)²; and across the mean ray they spread no more than ϱδᵢ.
    """
    q, count, (largest, *others) = seen.coordinates, len(seen.points), spreads.tolist()
    (a, b), (c, d) = seen.A.tolist()
    middle = q.sum(axis=0) / count
    q -= middle
    slack = math.sqrt(cutoff) * math.hypot(a, b, c, d) / abs(a * d - b * c)
    reach = _SAFETY * (math.sqrt(np.einsum("nj,nj->n", q, q).max()) + slack)
    lengths = np.sqrt(np.einsum("nj,nj->n", seen.points, seen.points)).sum()
    s = 2 * count * math.hypot(1, math.hypot(*middle) + reach) / lengths
    if (across := sum(others) - (reach * reach + 1e-9) * largest) > 0:
        s = min(s, reach * math.sqrt(count / across))
    turning = math.sqrt(3) * s / unit + math.sqrt(incumbent[:9] @ incumbent[:9])
    return _SAFETY * math.hypot(turning, (reach + math.hypot(*(incumbent[9:11] - middle))) / unit)


def _cubics(W: Floats) -> Floats:
    """Three times each quadric, times the last coordinate of x, which is z₀; and then 6 det M."""
    quadrics, cubics = W[:9].T @ _quadrics() @ W[:9], np.zeros((11, 12, 12, 12))
    cubics[:10, 0] = quadrics
    cubics[:10, :, 0] += quadrics
    cubics[:10, :, :, 0] += quadrics
    cubics[10:] = substituted(fundamental_cubics(), W[:9])
    return cubics


@cache
def _quadrics() -> Floats:
    """(10, 9, 9): they vanish when the columns of M, and its rows, are orthogonal and equally long."""
    unit = np.eye(3)
    forms = [np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i]) for i, j in combinations(range(3), 2)]
    forms += [np.diag([1.0, -1, 0]), np.diag([0.0, 1, -1])]
    return np.array([np.kron(form, unit) for form in forms] + [np.kron(unit, form) for form in forms])
