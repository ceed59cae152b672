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

# What the bounds on a rival's size are widened by, for the rounding in them and in the centroid.
_SAFETY = 1.01
# Points nearer to a plane than this share of their distance count as on it, and the difference as rounding.
_FLAT = 1e-12


def bound_pose(seen: Sightings, spreads: Floats, pose: Floats, cost: float, passes: int) -> Bound:
    """A bound on every pose with all its points in front. ΣXXᵀ is diag(`spreads`), descending."""
    # With the points scaled by this power of two, the incumbent has an s near 1.
    count, unit = len(seen.points), 2.0 ** -round(math.log2(pose[11]))
    X = np.ones((4, count))
    X[:3] = unit * seen.points.T
    incumbent = np.append(pose[:9] / unit, pose[9:]) / pose[11]
    extent, shift = _reach(seen, spreads, incumbent, cost + allowed_gap(cost, count))
    # Twice the usual error: the points were also turned to their axes.
    errors = np.empty((2, count))
    errors[1] = 2 * TERM_ERROR * np.sqrt(np.einsum("jn,jn->n", X, X))
    if is_flat := np.abs(X[2]).max() <= _FLAT:
        errors[1] += np.abs(X[2])
        X, incumbent = X[[0, 1, 3]], np.delete(incumbent, slice(6, 9))
    errors[0] = errors[1] * np.sqrt(np.vdot(seen.A, seen.A) + np.einsum("nj,nj->n", seen.pixels, seen.pixels))
    maps = np.zeros((3, 1, 3, count))
    maps[:2, 0, :2], maps[:2, 0, 2], maps[2, 0, 2] = seen.A[..., None], -seen.pixels.T, 1.0
    by_entry = (X[:, None] * maps).reshape(3, -1, count)
    axes, half_gradient = _axes(by_entry, incumbent, unit)
    if axes is None or not extent + shift < math.inf:
        return Bound()
    W = np.zeros((len(incumbent), len(incumbent)))
    W[:, 0], W[:-1, 1:] = incumbent, axes
    W[-3:-1, 1:] *= unit
    # An axis V has V·M ≤ s·Σ‖column of V‖, since the columns of M have the length s.
    lengths = np.sqrt(np.square(axes[:-2]).reshape(-1, 3, len(axes)).sum(axis=1)).sum(axis=0)
    radii = (lengths * extent + np.hypot(*axes[-2:]) * shift) / unit + np.abs(incumbent[:-3] @ axes[:-2])
    cubics, norms = _cubics(W[:-3]), np.sqrt(np.einsum("ij,ij->j", W, W))
    problem = Problem(W.T @ by_entry, 2, errors, cubics, 0 if is_flat else 1, True, norms)
    bound = search(problem, W, cost, half_gradient @ W, passes, radii=_SAFETY * radii + 1e-9 * radii.max())
    return bound._replace(suspects=_poses(bound.suspects, unit) if len(bound.suspects) else np.empty((0, 12)))


def _axes(by_entry: Floats, incumbent: Floats, unit: float) -> tuple[Floats | None, Floats]:
    """The cost's orthonormal axes, with t counted in `unit`s; and half its gradient."""
    images = incumbent @ by_entry
    residuals = images[:2] / images[2]
    J = (
        ((by_entry[:2] - residuals[:, None] * by_entry[2]) / images[2])
        .transpose(1, 0, 2)
        .reshape(len(incumbent), -1)
    )
    half_gradient = J @ residuals.ravel()
    J[-3:] *= unit
    curvature = J[:-1] @ J[:-1].T
    if len(incumbent) == 12:
        # The cost of a nearly flat target hardly sees the third column. Make that column's own direction an axis.
        curvature[6:9, 6:9] += np.vdot(residuals, residuals) * incumbent[6:9, None] * incumbent[6:9]
    _, axes, failed = dsyev(curvature)
    return None if failed or not np.isfinite(axes).all() else axes, half_gradient


def _poses(x: Floats, unit: float) -> Floats:
    M = np.zeros((len(x), 3, 3))
    M.reshape(-1, 9)[:, : x.shape[1] - 3] = unit * x[:, :-3]
    scales = np.linalg.norm(M[:, :2], axis=(1, 2))[:, None] / math.sqrt(2)
    return np.column_stack([nearest_rotation(M).reshape(-1, 9), x[:, -3:] / np.maximum(scales, 1e-100)])


def _reach(seen: Sightings, spreads: Floats, incumbent: Floats, cutoff: float) -> tuple[float, float]:
    """Of a pose that costs at most `cutoff`: the largest s, and the furthest that t is from the incumbent's.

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
    return s, reach + math.hypot(*(incumbent[9:11] - middle))


def _cubics(W: Floats) -> Floats:
    """For M = W z: three times each quadric, times z₀, which is 1; and then 6 det M, if M is square."""
    quadrics = W.T @ _quadrics(len(W) // 3) @ W
    cubics = np.zeros((len(quadrics) + (len(W) == 9), *[W.shape[1]] * 3))
    equalities = cubics[: len(quadrics)]
    equalities[:, 0] = quadrics
    equalities[:, :, 0] += quadrics
    equalities[:, :, :, 0] += quadrics
    if len(W) == 9:
        cubics[-1:] = substituted(fundamental_cubics(), W)
    return cubics


@cache
def _quadrics(columns: int) -> Floats:
    """Forms that vanish when the columns of M, and a square M's rows, are orthogonal and equally long."""
    pairs = list(combinations(np.eye(columns), 2))
    forms = [np.outer(a, b) + np.outer(b, a) for a, b in pairs] + [np.diag(a - b) for a, b in pairs]
    rows = [np.kron(np.eye(3), form) for form in forms if columns == 3]
    return np.array([np.kron(form, np.eye(3)) for form in forms] + rows)
