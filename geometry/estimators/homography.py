"""The homography x2 ~ H x1 of least error in image 2."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import DegenerateError
from geometry.core.matches import as_matches
from geometry.epipolar.inliers import homography_inliers
from geometry.estimators.options import as_options, as_whitening
from geometry.estimators.projective_map import MapResult, determines_a_map, fit_map
from moments.support.arrays import Floats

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
    return Homography(H=H, **report)


def _check(x1: Floats, x2: Floats) -> None:
    if len(x1) < 4:
        raise DegenerateError(f"the homography is under-determined by {len(x1)} matches: it needs at least 4")
    for name, points in (("x1", x1), ("x2", x2)):
        if not determines_a_map(points):
            raise DegenerateError(
                f"the homography is under-determined: the points of {name} are degenerate, "
                "all collinear or all but one. It needs four of which no three are collinear"
            )
