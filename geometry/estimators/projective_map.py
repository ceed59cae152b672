"""The 3×(d+1) matrix that best maps points in d dimensions to pixels: a homography, or a camera.

The unknown is the matrix, row by row, between normalised coordinates. Observation i is I₃ ⊗ (pointᵢ, 1)ᵀ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from geometry.core.cameras import homogeneous
from geometry.core.normalisation import normalise
from geometry.estimators.options import Options
from geometry.ratios.descent import descend
from geometry.ratios.l2 import minimise_l2
from geometry.ratios.linf import minimise_linf, spread, without_outliers
from geometry.ratios.problem import Norm, Ratios, Solutions, magnification
from geometry.ratios.starts import algebraic_solution
from geometry.ratios.tolerances import ROUNDING
from moments.support.arrays import EPSILON, Bools, Floats
from moments.support.jit import lean
from moments.support.results import Result

# A singular value of normalised points that is below this share of the largest counts as 0.
_FLAT = 1e-9
# So many of the points are looked at first: if they determine a map, all of them do.
_SAMPLE = 12
# A triangle with this share of its quadrangle's squared size is flat by no rounding.
_WIDE = 1e-3
# From a direction that no hand-made example singles out.
_IDENTITY = np.eye(2)
_AFFINE_VIEW = np.array([[1, 0], [0, 1], [np.e - 2, 3 - np.pi]])


class FitProof(StrEnum):
    CLOSED_FORM = "closed_form"
    RELAXATION = "relaxation"
    DUAL_VECTOR = "dual_vector"
    NONE = "none"


@dataclass(frozen=True, repr=False, eq=False)
class MapResult(Result):
    cost: float  # over the inliers. L2: the sum of squared errors. L∞: the largest error
    bound: float  # no matrix costs less
    gap: float
    certified: bool
    proof: FitProof
    inliers: Bools  # the correspondences that the estimate and its proof cover
    active: Bools | None  # L∞: the correspondences that hold the cost up


class _Fit(NamedTuple):
    matrix: Floats
    cost: float
    bound: float
    proof: FitProof
    active: Bools


def fit_map(
    points: Floats,
    pixels: Floats,
    whitening: Floats | None,
    options: Options,
    chosen: Bools,
    check: Callable[[Floats, Floats], None],
) -> tuple[Floats, dict[str, Any]]:
    """The matrix for the `chosen` correspondences, with most depths positive, and the fields of MapResult.

    `check(points, pixels)` raises if they cannot determine the map.
    """

    def solve(kept: Bools) -> tuple[tuple[_Fit, Bools], Bools]:
        used = kept & chosen
        rows = slice(None) if used.all() else used
        check(points[rows], pixels[rows])
        fit = _fit(points[rows], pixels[rows], None if whitening is None else whitening[rows], options)
        active = spread(fit.active, used)
        return (fit, active), active & options.exceeded_by(fit.cost)

    (fit, active), kept = without_outliers(solve, len(points))
    return fit.matrix, {
        "cost": fit.cost,
        "bound": fit.bound,
        "gap": fit.cost - fit.bound,
        "certified": fit.proof is not FitProof.NONE,
        "proof": fit.proof,
        "inliers": kept & chosen,
        "active": None if options.norm is Norm.L2 else active,
    }


def _fit(points: Floats, pixels: Floats, whitening: Floats | None, options: Options) -> _Fit:
    (sources, from_points), (targets, from_pixels) = normalise(points), normalise(pixels)
    zoom = magnification(1 / from_pixels[0, 0]) if whitening is None else 1.0
    weights = np.full((len(points), 2, 2), zoom * _IDENTITY) if whitening is None else whitening
    problem = Ratios.from_maps(_maps(sources), targets, None, weights / from_pixels[0, 0], in_place=True)
    start = algebraic_solution(problem.rows)[None]
    if options.norm is Norm.L2:
        found = minimise_l2(problem, start, options.method, options.safeguard, options.relax_up_to)
    else:
        found = minimise_linf(
            problem, descend(problem, start, iterations=1, only_points=True).x, options.method
        )
    matrix = found.x.reshape(3, -1) @ from_points
    matrix[:2] = (matrix[:2] - from_pixels[:2, 2:] * matrix[2]) / from_pixels[0, 0]
    sign = -1.0 if np.sign(problem.rows[:, 2] @ found.x[0]).sum() < 0 else 1.0
    matrix *= sign / np.sqrt(np.vdot(matrix, matrix))
    proof = _proof(found, options.norm, lambda: _largest_error(matrix, points, pixels, weights))
    cost, bound = (float(value[0]) / zoom**options.norm.degree for value in (found.cost, found.bound))
    return _Fit(matrix, cost, bound, proof, found.active)


def _proof(found: Solutions, norm: Norm, largest_error: Callable[[], float]) -> FitProof:
    certified = found.certified(norm)[0]
    if norm is Norm.L2:
        return (
            FitProof.NONE
            if not certified
            else FitProof.RELAXATION
            if found.relaxed[0]
            else FitProof.CLOSED_FORM
        )
    # Outliers often put the optimum at a limit where one depth is 0. A matrix near it is not isolated, and
    # rounding may have changed its errors, so they are measured again.
    if certified or (found.bound[0] > 0 and norm.closes(largest_error(), found.bound[0])):
        return FitProof.DUAL_VECTOR
    return FitProof.NONE


def _largest_error(matrix: Floats, points: Floats, pixels: Floats, weights: Floats) -> float:
    """At least the matrix's L∞ cost, which is infinite unless every depth is positive."""
    sources = homogeneous(points)
    images, slips = sources @ matrix.T, ROUNDING * np.abs(sources) @ np.abs(matrix).T
    depths = images[:, 2] - slips[:, 2]
    if not (depths > 0).all():
        return np.inf
    errors = np.einsum("mij,mj->mi", weights, images[:, :2] - pixels * images[:, 2:])
    doubts = np.einsum("mij,mj->m", np.abs(weights), slips[:, :2] + np.abs(pixels) * slips[:, 2:])
    return float(((np.hypot(*errors.T) + doubts) / depths).max())


def _maps(points: Floats) -> Floats:
    maps = np.zeros((len(points), 3, 3, points.shape[1] + 1))
    _fill_maps(points, maps)
    return maps.reshape(len(points), 3, -1)


@lean
def _fill_maps(points: Floats, maps: Floats) -> None:
    for i in range(len(points)):
        for row in range(3):
            maps[i, row, row, points.shape[1]] = 1.0
            for j in range(points.shape[1]):
                maps[i, row, row, j] = points[i, j]


def spans(points: Floats) -> bool:
    """Whether the points lie on no one line (in the plane) or plane (in space)."""
    normalised, flat = _normalised(points)
    singular = np.linalg.svd(normalised, compute_uv=False)
    return bool(singular[-1] > flat * singular[0])


def determines_a_map(points: Floats) -> bool:
    """Whether a map of these points in general position would be the only one to give their images."""
    if points.shape[1] == 2 and _has_a_wide_quadrangle(points):
        return True
    if len(points) > 2 * _SAMPLE and determines_a_map(points[:: len(points) // _SAMPLE]):
        return True
    normalised, flat = _normalised(points)
    rows = Ratios.from_maps(
        _maps(normalised), normalised @ _AFFINE_VIEW[: points.shape[1]], in_place=True
    ).rows
    singular = np.linalg.svd(rows[:, :2].reshape(-1, rows.shape[2]), compute_uv=False)
    return bool(singular[rows.shape[2] - 2] > flat * singular[0])


def _has_a_wide_quadrangle(points: Floats) -> bool:
    """Whether some four of a few points in the plane are far from having three on a line."""
    sample = [complex(x, y) for x, y in points[:: len(points) // _SAMPLE + 1].tolist()]
    for first in range(len(sample) // 4):
        a, b, c, d = sample[first :: len(sample) // 4][:4]
        size = abs(b - a) + abs(c - a) + abs(d - a)
        areas = (((q - p).conjugate() * (r - p)).imag for p, q, r in combinations((a, b, c, d), 3))
        if size > _WIDE * abs(a) and min(map(abs, areas)) > _WIDE * size * size > 1e-200:
            return True
    return False


def _normalised(points: Floats) -> tuple[Floats, float]:
    """The points normalised, and the flatness that their own rounding could explain."""
    normalised, similarity = normalise(points)
    return normalised, _FLAT + 16 * EPSILON * float(np.abs(similarity[:, -1]).max())
