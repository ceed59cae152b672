"""The homography x2 ~ H x1 of least error in image 2."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.cameras import project
from geometry.core.errors import DegenerateError
from geometry.core.matches import as_matches
from geometry.core.noise import THIN, Noise
from geometry.epipolar.inliers import homography_inliers
from geometry.estimators.options import as_options, as_whitening
from geometry.estimators.projective_map import MapResult, determines_a_map, fit_map
from moments.support.arrays import Bools, Floats
from moments.support.jit import inner, lean

# The relaxation's matrix has 18 rows for each match, and 9 more.
_RELAXED_MATCHES = 10


@dataclass(frozen=True, repr=False, eq=False)
class Homography(MapResult):
    """What `estimate_homography` found: `H`, and how far from the least error it is proved to be.

    `H` has norm 1, since H₃₃ may be 0. `cost` is computed in normalised coordinates. When both sets of points are
    far from their origins, the matrix loses digits: at 4·10⁶ its errors differ by up to about 10⁻⁴ px.
    """

    H: Floats  # of unit norm, with (H x1)₃ > 0 for most matches. H₃₃ may be 0


def estimate_homography(
    x1: ArrayLike,
    x2: ArrayLike,
    *,
    norm: str = "l2",
    method: str = "auto",
    threshold: float | None = None,
    covariances: ArrayLike | None = None,
    max_error: float | None = None,
    relax_up_to: int = _RELAXED_MATCHES,
) -> Homography:
    """The H that maps `x1` closest to `x2`, with a proof that none is better.

    Args:
        x1: Four or more pixels in the first image, (N, 2).
        x2: Their matches in the second, where the errors are measured.
        norm: "l2" for the sum of squared errors, or "linf" for the largest.
        method: As for `triangulate`.
        threshold: If the matches hold outliers, the error in pixels within which RANSAC keeps a match. The
            estimate and its proof then cover `inliers` only. It needs the `robust` extra.
        covariances: Of `x2`: 2×2, for all matches or for each.
        max_error: For L∞, drop the worst matches until the error is at most this.
        relax_up_to: The most matches for which a relaxation is tried when the closed-form L2 proof fails. Its
            matrix has 18 rows for each match, so it takes seconds.

    Returns:
        `H` with x2 ∝ H x1, its `cost`, a `bound` on the cost of any other, and whether it is `certified`.

    Raises:
        DegenerateError: In one of the images, no four points are in general position.

    Example:
        >>> import geometry
        >>> geometry.estimate_homography(*geometry.read_matches("examples/plane.csv")).certified
        True
    """
    options = as_options(norm, method, max_error, relax_up_to=relax_up_to)
    first, second = as_matches(x1, x2)
    whitening = as_whitening(covariances, len(first))
    chosen = np.ones(len(first), dtype=bool)
    if threshold is not None:
        _check(first, second)
        chosen = homography_inliers(first, second, threshold)
    H, report = fit_map(first, second, whitening, options, chosen, _check)
    _check_thickness(first, second, report["inliers"], H)
    return Homography(H=H, **report)


def _check_thickness(x1: Floats, x2: Floats, inliers: Bools, H: Floats) -> None:
    """It takes two points off a line to determine H. Their distances from it must stand out from the noise."""
    for points in (x1, x2):
        across, along = _spreads_but_for_one(np.ascontiguousarray(points), inliers)
        if across > THIN**2 * along:
            return
    count, cost = int(inliers.sum()), float(np.square(project(H, x1[inliers]) - x2[inliers]).sum())
    noise = Noise(cost, 2 * count - 8, math.sqrt(along / count))
    # The spread in image 2 holds the noise once already.
    if across <= max(2 * count * noise.variance, noise.excess(count - 3)):
        raise DegenerateError(
            "the homography is under-determined: the points, or all but one, are collinear to within the noise, "
            f"with a thickness of about {math.sqrt(across / count):.2g} px against errors of "
            f"{math.sqrt(noise.variance):.2g} px. Add matches off their line"
        )


@lean
def _spreads_but_for_one(points: Floats, used: Bools) -> tuple[float, float]:
    """The sums of squares across and along the best line, without the point of most leverage."""
    x, y, xx, xy, yy = _scatter(points, used, -1)
    furthest, most, total = -1, 0.0, xx + yy
    for i in range(len(points)):
        u, v = points[i, 0] - x, points[i, 1] - y
        leverage = yy / total * u * u - 2 * xy / total * u * v + xx / total * v * v
        if used[i] and leverage > most:
            furthest, most = i, leverage
    _, _, xx, xy, yy = _scatter(points, used, furthest)
    along = (xx + yy) / 2 + math.hypot((xx - yy) / 2, xy)
    return max(xx + yy - along, 0.0), along


@inner
def _scatter(points: Floats, used: Bools, but: int) -> tuple[float, float, float, float, float]:
    count = x = y = xx = xy = yy = 0.0
    for i in range(len(points)):
        if used[i] and i != but:
            count, x, y = count + 1, x + points[i, 0], y + points[i, 1]
    x, y = x / count, y / count
    for i in range(len(points)):
        if used[i] and i != but:
            u, v = points[i, 0] - x, points[i, 1] - y
            xx, xy, yy = xx + u * u, xy + u * v, yy + v * v
    return x, y, xx, xy, yy


def _check(x1: Floats, x2: Floats) -> None:
    if len(x1) < 4:
        raise DegenerateError(f"the homography is under-determined by {len(x1)} matches: it needs at least 4")
    for name, points in (("x1", x1), ("x2", x2)):
        if not determines_a_map(points):
            raise DegenerateError(
                f"the homography is under-determined: the points of {name} are degenerate, "
                "all collinear or all but one. It needs four of which no three are collinear"
            )
