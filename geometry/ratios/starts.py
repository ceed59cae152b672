"""Where the solvers start."""

import math

import numpy as np

from geometry.ratios.chart import factor, solve
from geometry.ratios.compiled import kernel
from geometry.ratios.problem import Ratios, unit
from moments.support.arrays import Floats, Ints

_INVERSE_STEPS, _SETTLED = 10, 1e-10


def symmedian_points(problems: Ratios) -> Floats:
    """For n = 4: the points with the least sum of squared distances to their rays, as (X, 1).

    The two rows of Aᵢ are planes that meet in the ray, so no camera is factored, and one at infinity is no
    special case. Parallel rays give their common point at infinity.
    """
    points = np.zeros((len(problems), 4))
    _symmedian_points(problems.rows, problems.starts, points, np.zeros((2, 4)), np.zeros((3, 3)))
    return points


@kernel
def _symmedian_points(rows: Floats, starts: Ints, points: Floats, planes: Floats, matrix: Floats) -> None:
    for p in range(len(points)):
        x = points[p]
        for j in range(3):
            matrix[j, 0] = matrix[j, 1] = matrix[j, 2] = 0.0
        for i in range(starts[p], starts[p + 1]):
            aa = ab = bb = 0.0
            for j in range(3):
                aa += rows[i, 0, j] ** 2
                ab += rows[i, 0, j] * rows[i, 1, j]
            for j in range(4):
                planes[0, j], planes[1, j] = rows[i, 0, j], rows[i, 1, j] - ab / aa * rows[i, 0, j]
            for j in range(3):
                bb += planes[1, j] ** 2
            for j in range(3 if 0.0 < bb < math.inf else 0):
                a, b = planes[0, j] / aa, planes[1, j] / bb
                x[j] -= a * planes[0, 3] + b * planes[1, 3]
                for k in range(j + 1):
                    matrix[j, k] += a * planes[0, k] + b * planes[1, k]
        if factor(matrix, matrix, 3):
            solve(matrix, x, 3)
            x[3] = 1.0
        else:
            for j in range(3):
                k, last = (j + 1) % 3, (j + 2) % 3
                x[j] = planes[0, k] * planes[1, last] - planes[0, last] * planes[1, k]


def algebraic_solution(rows: Floats) -> Floats:
    """The unit x of least Σ‖Aᵢx‖²: the direct linear transform, for data that have been normalised."""
    matrix = rows[:, :2].reshape(-1, rows.shape[2])
    if _least_axis(matrix.T @ matrix, x := np.empty(matrix.shape[1]), np.empty(matrix.shape[1])):
        return x
    return np.linalg.svd(np.linalg.qr(matrix, mode="r"))[2][-1]


@kernel
def _least_axis(gram: Floats, x: Floats, previous: Floats) -> bool:
    """Inverse iteration, which settles in a few steps unless the data are exact or hold outliers."""
    n = len(x)
    for j in range(n):
        x[j] = math.cos(j + 1.0)
    for _ in range(_INVERSE_STEPS if factor(gram, gram, n) else 0):
        for j in range(n):
            previous[j] = x[j]
        solve(gram, x, n)
        squared = change = 0.0
        for j in range(n):
            squared += x[j] * x[j]
        for j in range(n):
            x[j] /= math.sqrt(squared)
            change += abs(x[j] - previous[j])
        if change < _SETTLED:
            return True
    return False


def scattered_starts(rows: Floats, count: int) -> Floats:
    """Seeded points near the x at which Σ‖Aᵢx‖² is least against Σ(cᵢ·x)², and ever further from it."""
    n = rows.shape[2]
    with np.errstate(all="ignore"):
        rows = np.nan_to_num(rows / np.abs(rows).max(axis=(1, 2), keepdims=True))
    columns = np.sqrt(np.square(rows).sum(axis=(0, 1))) + np.finfo(float).tiny
    _, spread, axes = np.linalg.svd(np.linalg.qr(rows.reshape(-1, n) / columns, mode="r"))
    whitening = axes[: len(spread)].T / np.maximum(spread, 1e-12 * spread[0] + 1e-300)
    depths = rows[:, 2] / columns @ whitening
    # The whitened rows have unit norm, so the directions of most depth are those of least numerator.
    directions = np.linalg.eigh(depths.T @ depths)[1][:, ::-1]
    widths = np.geomspace(1e-3, 1, count)[:, None] ** (np.arange(len(spread)) >= len(spread) / 2)
    mixtures = np.random.default_rng(0).normal(size=widths.shape) * widths
    mixtures[0] = np.eye(len(spread))[0]
    with np.errstate(all="ignore"):
        return unit(mixtures @ (whitening @ directions).T / columns)


def positive_start(rows: Floats) -> Floats | None:
    """An x whose depths are all positive, or None if there is none.

    It is the point nearest to the origin in the convex hull of the cᵢ, after whitening.
    """
    from scipy.optimize import nnls

    normals = unit(rows[:, 2])
    if not np.isfinite(normals).all():
        return None
    _, spread, axes = np.linalg.svd(normals, full_matrices=False)
    rank = int(np.count_nonzero(spread > 1e-13 * spread[0]))
    whitening = axes[:rank].T / spread[:rank]
    whitened = unit(normals @ whitening)
    weights = nnls(np.vstack([whitened.T, np.ones(len(rows))]), np.eye(rank + 1)[-1])[0]
    nearest = weights @ whitened
    return _nudged(rows, whitening @ nearest) if (whitened @ nearest > 1e-14).all() else None


def _nudged(rows: Floats, x: Floats) -> Floats:
    """x moved off any line of symmetry, such as a baseline, where no proof could start. No depth halves."""
    columns = np.abs(rows).sum(axis=(0, 1))
    columns[columns == 0] = 1.0
    nudge = 0.1 * np.abs(x * columns).max() * np.cos(np.arange(1, len(x) + 1)) / columns
    return x + nudge / max(1.0, 2 * np.abs(rows[:, 2] @ nudge / (rows[:, 2] @ x)).max())
