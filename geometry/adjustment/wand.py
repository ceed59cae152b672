"""A camera's intrinsics from images of a wand that turns about a fixed point.

Zhang's linear solution (2004) starts the partitioned refinement of França, França, Koyama and Silva.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from geometry.adjustment.wand_bias import without_bias
from geometry.adjustment.wand_critical import critical_motion
from geometry.adjustment.wand_linear import SQUARE_PIXELS, Intrinsics, conic_basis, linear_intrinsics
from geometry.adjustment.wand_refinement import Refinement, WandModel
from geometry.adjustment.wand_tracks import Lines, WandTracks, fit_lines
from geometry.core.errors import DegenerateError, InputError
from geometry.core.matches import LARGEST_COORDINATE
from geometry.core.normalisation import normalise
from moments.local.descent import check_limits
from moments.local.status import LocalStatus
from moments.support.arrays import Bools, Floats, as_floats
from moments.support.results import Result

_FEWEST_MARKERS = 3
# The marker at position 0 may scatter by this share of the wand's length in the images.
_MOST_PIVOT_SCATTER = 0.2
# Intrinsics with a deviation above this share of the focal length are not determined.
_MOST_DEVIATION = 0.5
# Focal lengths to try, in units of the markers' spread, when the linear solution does not exist.
_GUESSED_FOCAL_LENGTHS = (3.0, 10.0, 30.0)
# Gaussian noise puts an image's cost this many times above the median less than once in 10⁸.
_OUTLYING_COST = 30.0
_CURE = "turn the wand through many directions, towards and away from the camera as well as across its view"


@dataclass(frozen=True, repr=False, eq=False)
class WandCalibration(Result):
    """What `calibrate_wand` found. An image that was not `used` has NaN for its direction and residuals.

    Attributes:
        K: The intrinsics.
        standard_deviations: Of fx, fy, cx, cy and a free skew, in pixels, with the noise estimated from the fit.
        covariance: Of the same.
        cost: The sum of squared pixel errors.
        rms: A marker's root mean square error.
        residuals: The errors, (images, markers, 2).
        linear_K: Zhang's linear solution, or None if noise left it without one.
        fixed_point: In the camera's frame, in the unit of the positions.
        directions: A unit vector for each image, in the camera's frame.
        status: Why the refinement stopped, after `iterations` steps.
    """

    K: Floats
    standard_deviations: Floats
    cost: float
    rms: float
    linear_K: Floats | None
    fixed_point: Floats
    iterations: int
    status: LocalStatus
    converged: bool
    used: Bools
    covariance: Floats = field(repr=False)
    directions: Floats = field(repr=False)
    residuals: Floats = field(repr=False)


def calibrate_wand(
    pixels: ArrayLike,
    positions: ArrayLike,
    *,
    skew: bool = False,
    allow_missing: bool = False,
    correct_bias: bool = False,
    max_iterations: int = 200,
) -> WandCalibration:
    """A camera's intrinsics, from images of a wand that turns about a fixed point.

    Args:
        pixels: (images, markers, 2). At least 5 images, or 6 with `skew`.
        positions: The distances of 3 or more markers from the fixed point, at any spacing and in any unit.
            That point need not carry a marker, and one on its other side has a negative position.
        skew: Estimate K[0, 1] too. By default it is 0.
        allow_missing: NaN marks an unseen marker. An image with fewer than two moving markers is left out.
        correct_bias: Move K by an estimate of its bias, which matters with a thousand noisy images or more.
        max_iterations: The most steps of the refinement.

    Returns:
        The `K` of least reprojection error, with its `standard_deviations`.

    Raises:
        DegenerateError: There are too few images, or the motion leaves K undetermined.

    Example:
        >>> import geometry
        >>> wand = geometry.simulate.wand(100, noise=0.0)
        >>> round(geometry.calibrate_wand(wand.pixels, wand.positions).K[0, 0])
        842
    """
    check_limits(max_iterations)
    basis = conic_basis(skew)
    data = _Data.checked(pixels, positions, len(basis), allow_missing)
    with np.errstate(all="ignore"):
        lines = fit_lines(data.tracks)
        if motion := critical_motion(lines, basis):
            raise DegenerateError(
                f"critical motion: to within the noise ({lines.noise * data.pixel_size:.2g} px), the wand "
                f"{motion}, which leaves K undetermined; {_CURE}. If that noise is higher than you "
                "expect, check positions and look for mislabelled markers"
            )
        linear, model = linear_intrinsics(lines, basis), WandModel(data.tracks)
        runs = (model.refine(lines, start, len(basis), max_iterations) for start in _starts(lines, linear))
        best = min(runs, key=lambda run: run.cost)
        covariance = _determined_covariance(model, best)
        answer = without_bias(model, best) if correct_bias and best.status.converged else best
        result = _in_pixels(data, answer, covariance, linear)
    _announce_outliers(result)
    return result


@dataclass(frozen=True)
class _Data:
    """The usable images, normalised, and the way back to the user's units."""

    tracks: WandTracks
    used: Bools
    pixel_from_normalised: Floats
    length: float

    @property
    def pixel_size(self) -> float:
        return float(self.pixel_from_normalised[0, 0])

    @classmethod
    def checked(cls, pixels: ArrayLike, positions: ArrayLike, fewest: int, allow_missing: bool) -> "_Data":
        distances = _as_positions(positions)
        images = _as_images(pixels, len(distances), allow_missing)
        seen = ~np.isnan(images.sum(axis=2))
        # With the pivot known from the other images, two moving markers give an image's line.
        used = np.count_nonzero(seen & (distances != 0), axis=1) >= 2
        if used.sum() < fewest:
            usable = "" if used.all() else " that show two moving markers"
            raise DegenerateError(
                f"too few images: pixels has {used.sum()}{usable}, and K needs at least {fewest}"
            )
        seen, normalised = seen[used], np.zeros_like(images[used])
        normalised[seen], normalised_from_pixel = normalise(images[used][seen])
        if not normalised.any():
            raise DegenerateError("all the markers are at one pixel: check pixels")
        length = float(np.abs(distances).max())
        tracks = WandTracks(normalised, seen, distances / length)
        _check_pivot(tracks)
        return cls(tracks, used, np.linalg.inv(normalised_from_pixel).astype(np.float64), length)


def _as_positions(positions: ArrayLike) -> Floats:
    distances = as_floats(positions, "positions")
    if distances.ndim != 1 or len(distances) < _FEWEST_MARKERS:
        raise InputError(
            f"positions must list the distances of at least {_FEWEST_MARKERS} markers from the fixed end, "
            f"such as [0, 15, 30], but has shape {distances.shape}"
        )
    if len(np.unique(distances)) < len(distances):
        raise InputError(
            f"positions must all differ, being distances from the fixed end: {distances.tolist()}"
        )
    return distances


def _as_images(pixels: ArrayLike, markers: int, allow_missing: bool) -> Floats:
    images = as_floats(pixels, "pixels", finite=False)
    if images.ndim != 3 or images.shape[1:] != (markers, 2):
        raise InputError(
            f"pixels has shape {images.shape}, but must be (images, {markers}, 2) for {markers} positions"
        )
    unusable = (np.abs(images) > LARGEST_COORDINATE) | (np.isnan(images) & (not allow_missing))
    if unusable.any():
        image, marker, _ = where = tuple(np.argwhere(unusable)[0])
        cure = "pass allow_missing=True if it was unseen" if np.isnan(images[where]) else "remove that image"
        raise InputError(f"pixels holds {images[where]} for marker {marker} of image {image}: {cure}")
    return images


def _check_pivot(tracks: WandTracks) -> None:
    """Catches markers listed from the wrong end, and a wand that was not held by a fixed point."""
    fixed = tracks.pixels[tracks.seen & (tracks.positions == 0)]
    if len(fixed):
        centre = fixed.mean(axis=0)
        scatter, length = (
            np.linalg.norm(points - centre, axis=1) for points in (fixed, tracks.pixels[tracks.seen])
        )
        if scatter.mean() > _MOST_PIVOT_SCATTER * length.max():
            raise InputError(
                "the marker at position 0 moves between images: the wand must turn about a fixed point, and "
                "positions must be measured from it, in the order of the markers in pixels"
            )


def _starts(lines: Lines, linear: Intrinsics | None) -> list[Intrinsics]:
    if linear is not None:
        return [linear]
    starts = [square] if (square := linear_intrinsics(lines, SQUARE_PIXELS)) else []
    for focal in _GUESSED_FOCAL_LENGTHS:
        K = np.diag([focal, focal, 1.0])
        starts.append(
            Intrinsics(K, 1 / float(np.median(np.linalg.norm(lines.vanishing / K.diagonal(), axis=1))))
        )
    return starts


def _determined_covariance(model: WandModel, found: Refinement) -> Floats:
    covariance = model.covariance(found)
    if not np.sqrt(covariance.diagonal().max()) <= _MOST_DEVIATION * found.K.diagonal()[:2].min():
        raise DegenerateError(
            f"nearly critical motion: at this noise, these {len(found.directions)} images leave K "
            f"undetermined; take more, and {_CURE}"
        )
    return covariance


def _announce_outliers(result: WandCalibration) -> None:
    """One misplaced marker can move K by many standard deviations."""
    costs = np.nansum(result.residuals**2, axis=(1, 2))
    usual = max(np.median(costs[result.used]), (1e-6 * result.K[0, 0]) ** 2)
    if result.converged and len(outlying := np.flatnonzero(costs > _OUTLYING_COST * usual)):
        listed = ", ".join(map(str, outlying[np.argsort(-costs[outlying])][:10]))
        warnings.warn(
            f"some images fit far worse than the rest, and may spoil K: check or remove {listed} "
            "(counted from 0)",
            stacklevel=3,
        )


def _in_pixels(
    data: _Data, found: Refinement, covariance: Floats, linear: Intrinsics | None
) -> WandCalibration:
    model, size, seen = WandModel(data.tracks), data.pixel_size, data.tracks.seen
    errors = size * model.residuals(found.shared, found.directions).reshape(*seen.shape, 2)
    directions = np.full((len(data.used), 3), np.nan)
    residuals = np.full((len(data.used), seen.shape[1], 2), np.nan)
    directions[data.used], residuals[data.used] = found.directions, np.where(seen[..., None], errors, np.nan)
    return WandCalibration(
        K=data.pixel_from_normalised @ found.K,
        standard_deviations=size * np.sqrt(covariance.diagonal()),
        cost=found.cost * size**2,
        rms=float(np.sqrt(found.cost / seen.sum())) * size,
        linear_K=None if linear is None else data.pixel_from_normalised @ linear.K,
        fixed_point=found.fixed_point * data.length,
        iterations=found.iterations,
        status=found.status,
        converged=found.status.converged,
        used=data.used,
        covariance=size**2 * covariance,
        directions=directions,
        residuals=residuals,
    )
