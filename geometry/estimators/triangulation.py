"""Points from their pixels in known cameras. The unknown is (X, 1), and observation i is its camera."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from geometry.core.cameras import as_views
from geometry.core.errors import InputError
from geometry.core.tracks import Tracks
from geometry.epipolar.inliers import as_threshold
from geometry.estimators.frames import are_calibrated, as_signs, magnification_for
from geometry.estimators.options import Options, as_options, as_whitening
from geometry.estimators.track_batch import TrackBatch
from geometry.estimators.track_checks import agreeing_observations, largest_angles, worst_beyond
from geometry.ratios.descent import descend
from geometry.ratios.diagnostics import Diagnostics, diagnose
from geometry.ratios.l2 import minimise_l2
from geometry.ratios.linf import minimise_linf, spread, without_outliers
from geometry.ratios.problem import Norm, Ratios, Solutions, unit
from geometry.ratios.starts import symmedian_points
from moments.support.arrays import Bools, Floats, Ints
from moments.support.parallel import map_on_cores
from moments.support.results import Result

# The relaxation's matrix has 8 rows for each view, and its time grows as their cube.
RELAXED_VIEWS = 12
# Observations in a chunk: tens of milliseconds of work, in arrays that stay in the processor's cache.
_CHUNK = 12_000
# A point is at infinity when its last coordinate makes less than this share of its projections.
_AT_INFINITY = 1e-11
# A point is at a camera's centre when that camera magnifies it this many times more than all the others.
_AT_A_CENTRE = 1e5


class PointStatus(StrEnum):
    """Where a triangulated point lies, if its observations determine one."""

    OK = "ok"
    AT_INFINITY = "at_infinity"
    BEHIND_CAMERA = "behind_camera"
    UNDETERMINED = "undetermined"


_STATUSES = np.array(list(PointStatus), dtype=object)
_CODES = {status: code for code, status in enumerate(PointStatus)}


@dataclass(frozen=True, repr=False, eq=False)
class Triangulation(Result):
    """A row for each point; `active` and `inliers` have one for each observation, `signs` for each camera.

    Attributes:
        points: (N, 3), NaN at infinity and where there is no estimate.
        homogeneous: (N, 4) of unit length, which also holds the points at infinity.
        cost: NaN where there is no estimate at all, so total it with `np.nansum`.
        bound: No point costs less. It may be 0.
        status: A `PointStatus`. With a threshold, a track with no two observations that agree is "undetermined".
        angle: The largest between two of the point's rays, in degrees. It means something only for calibrated
            cameras. In a track of 256 views or more it is the largest of a sample.
        iterations: For L∞, the Newton steps.
        active: For L∞, the observations that hold the cost up. They alone have the same optimum, so a round of
            `max_error` drops them: up to 4 for a point, as against 9 for a homography and 12 for a camera.
        inliers: The observations that were kept. Like `active`, they follow the order of `Tracks`; for a dense
            array, they run point by point over the observations that are not NaN.
        signs: sign · (P X)₃ > 0 was taken as each camera's front.
        diagnostics: If asked for, four numbers for each point, which prove nothing about the global optimum. With
            J the Jacobian of the residuals, let K = −(J⁺)ᵀ(Σ rᵢ·∇²rᵢ)J⁺. `curvature` is λmax(K): below 1, a
            stationary point is a strict local minimum. `curvature_radius` is √cost / λmax(K), far above √cost
            for an easy point. `gauss_newton_rate` is max |λ(K)|, the factor by which a step shrinks the error.
            `kantorovich_distance` is the length of a Newton step.
    """

    points: Floats  # (N,3), NaN at infinity and where there is no estimate
    cost: Floats  # L2: the sum of squared errors. L∞: the largest error. NaN where there is no estimate
    bound: Floats  # no point costs less
    certified: Bools  # the point is finite and isolated, and the bound meets its cost
    status: NDArray[np.object_]  # PointStatus
    homogeneous: Floats  # (N,4) of unit length, which also holds the points at infinity
    iterations: Ints
    active: Bools | None  # L∞: the observations that hold the cost up
    inliers: Bools | None  # with max_error or threshold: the observations that were kept
    diagnostics: Diagnostics | None
    signs: Floats  # (V,): sign · (P X)₃ > 0 was taken as the front, for `status` and for L∞
    angle: (
        Floats  # in degrees, the largest between two of the point's rays. A small one leaves its depth unsure
    )

    def _shown(self) -> list[tuple[str, str]]:
        counts = ((np.count_nonzero(self.status == status), status) for status in PointStatus)
        summary = "<" + ", ".join(f"{count} {status}" for count, status in counts if count) + ">"
        return [(name, summary if name == "status" else text) for name, text in super()._shown()]


def triangulate(
    cameras: ArrayLike,
    tracks: Tracks | ArrayLike,
    *,
    norm: str = "l2",
    method: str = "auto",
    executor: Executor | None = None,
    safeguard: str = "line_search",
    covariances: ArrayLike | None = None,
    max_error: float | None = None,
    signs: ArrayLike | None = None,
    relax_up_to: int = RELAXED_VIEWS,
    diagnostics: bool = False,
    threshold: float | None = None,
) -> Triangulation:
    """For each track, the point of least reprojection error, with a proof that none is better.

    Tracks are solved in chunks, so time is linear and the working memory does not grow with their number.
    Their indices must be below 50,000,000. With dense tracks, `covariances` may also be (N,V,2,2).

    The sign of det P[:, :3] does not settle a camera's front. Unless every camera is K [R | t], up to 15 tracks
    of each vote, if they have clear parallax. If all determinants are positive, the signs are 1; if all are
    negative, all the votes choose one sign. A camera is turned against that only when 12 or more tracks vote and
    90% lie behind it. With mixed determinants the majority decides, and a tie follows most other cameras. So a
    batch that lies wholly behind such cameras can read as cameras of the other sign: give `signs`.

    Args:
        cameras: (V,3,4).
        tracks: `Tracks`, or (N,V,2) with NaN where unseen. Undistort the pixels first.
        norm: "l2", over all of space, or "linf", in front of the cameras.
        method: For L2 "gauss_newton", "newton" or "levenberg_marquardt"; for L∞ "kkt", "socp" or "bisection".
        executor: Runs the chunks of tracks. The result is the same without it.
        safeguard: Of the L2 methods, "line_search" or "trust_region".
        covariances: 2×2, for all observations or for each. Errors are then in standard deviations.
        max_error: For L∞, drop each track's active observations until its error is at most this.
        signs: ±1, for all cameras or each, with sign · (P X)₃ > 0 in front. By default they are 1 if
            every camera is K [R | t] with K₃₃ = 1, and otherwise inferred from the tracks.
        relax_up_to: The longest track that is relaxed when the closed-form L2 proof fails.
        diagnostics: Also measure how hard each point is for the L2 methods.
        threshold: Keep, of each track, the observations that agree with one point to within this many
            pixels. The point and its proof then cover `inliers` only.

    Returns:
        For each track its point, `cost`, `bound`, `certified`, `status` and the largest `angle` between rays.

    Example:
        >>> import geometry
        >>> scene = geometry.simulate.scene(model="PINHOLE")
        >>> found = geometry.triangulate(scene.cameras, scene.tracks, threshold=4)
        >>> found.points[found.certified & (found.angle > 1.5)].shape
        (200, 3)
    """
    options = as_options(norm, method, max_error, safeguard, relax_up_to)
    if threshold is not None:
        threshold = as_threshold(threshold)
        if max_error is not None:
            raise InputError("threshold and max_error are two ways to drop observations: give one of them")
    checked, seen = as_views(cameras, tracks)
    order, starts = seen.by_point()
    whole = TrackBatch.of(checked, seen, order, starts, as_whitening(covariances, seen))
    if signs is None:
        signs = 1 if are_calibrated(checked)[seen.view].all() else whole.inferred_signs()
    front = as_signs(signs, len(checked)).copy()
    zoom = magnification_for(checked) if covariances is None else 1.0
    solve = partial(
        _triangulate_chunk, options=options, zoom=zoom, threshold=threshold, diagnostics=diagnostics
    )
    parts = map_on_cores(solve, whole.facing(front).chunks(_CHUNK), executor)
    return Triangulation(**_joined(parts, order), signs=front)


# A degenerate track may overflow or divide by zero on its way to a status.
@np.errstate(all="ignore")
def _triangulate_chunk(
    batch: TrackBatch, options: Options, zoom: float, threshold: float | None, diagnostics: bool
) -> dict[str, Any]:
    """The fields of Triangulation that have a row for each point or observation."""
    every, cost_zoom = batch.ratios().magnified(zoom), zoom**options.norm.degree

    agreeing = True if threshold is None else agreeing_observations(every, threshold * zoom)

    def solve(kept: Bools) -> tuple[tuple[Ratios, Solutions, Bools, Bools], Bools]:
        used = batch.with_baselines(kept & agreeing)
        problems = every.keeping(used)
        found = _minimise(problems, options)
        active = spread(found.active, used)
        if threshold is None:
            blamed = active & options.exceeded_by(found.cost / zoom)[every.owner]
        else:
            blamed = spread(worst_beyond(problems, found.x, threshold * zoom), used)
        return (problems, found, active, used), blamed

    (problems, found, active, used), kept = without_outliers(solve, len(every.rows))
    found.isolated[_at_a_centre(problems, found, options.norm)] = False
    x, codes = _classify(problems, found, options.norm)
    has_point = np.isfinite(x).all(axis=1) & (x[:, 3] > 0)
    points = np.where(has_point[:, None], x[:, :3] / x[:, 3:] + batch.origin, np.nan)
    homogeneous = unit(x + x[:, 3:] * np.append(batch.origin, 0.0))
    regular = has_point & found.isolated
    return {
        "points": points,
        "cost": np.where(np.isfinite(x[:, 0]), found.cost / cost_zoom, np.nan),
        "bound": found.bound / cost_zoom,
        "certified": found.certified(options.norm) & has_point,
        "status": _STATUSES[codes],
        "homogeneous": homogeneous,
        "iterations": found.iterations,
        "active": active if options.norm is Norm.LINF else None,
        "angle": largest_angles(batch.centres, batch.view[used], problems.starts, homogeneous),
        "inliers": used if threshold is not None else None if options.max_error is None else kept,
        "diagnostics": diagnose(problems.magnified(1 / zoom), x, regular) if diagnostics else None,
    }


def _minimise(problems: Ratios, options: Options) -> Solutions:
    start = symmedian_points(problems)
    if options.norm is Norm.L2:
        return minimise_l2(problems, start, options.method, options.safeguard, options.relax_up_to)
    found = minimise_linf(
        problems, descend(problems, start, iterations=1, only_points=True).x, options.method
    )
    beyond = np.flatnonzero(np.isfinite(found.cost) & (found.x[:, 3] < 0))
    if len(beyond):
        _stop_at_infinity(problems, found, beyond, options.method)
    return found


def _stop_at_infinity(problems: Ratios, found: Solutions, beyond: Ints, method: str) -> None:
    """Where the L∞ optimum lies past the plane at infinity, the best point in front lies on that plane.

    The segment from any point in front to that optimum crosses the plane, and errors on it are at most those
    at its ends.
    """
    far = minimise_linf(problems.take(beyond).at_infinity(), found.x[beyond, :3], method)
    bound = np.where(far.bound > found.cost[beyond], far.bound, found.bound[beyond])
    x = np.column_stack([far.x, np.zeros(len(beyond))])
    # A whole line of optima, such as a baseline, crosses the plane too.
    isolated = far.isolated & (found.isolated[beyond] | ~Norm.LINF.closes(far.cost, found.cost[beyond]))
    found.put(problems, beyond, replace(far, x=x, bound=np.minimum(bound, far.cost), isolated=isolated))


def _at_a_centre(problems: Ratios, found: Solutions, norm: Norm) -> Ints:
    """The points that have run into a camera's centre, where that camera's error can be anything."""
    # The closed form cannot hold there, so it clears a point.
    suspects = np.flatnonzero(np.isfinite(found.cost) & ((norm is Norm.LINF) | ~found.certified(norm)))
    these = problems.take(suspects)
    planes = these.rows[:, :2, :3]
    zoom = np.sqrt(np.einsum("mij,mij->m", planes, planes)) / np.abs(these.depths(found.x[suspects]))
    largest, total = (each.reduceat(zoom, these.starts[:-1]) for each in (np.maximum, np.add))
    return suspects[largest > _AT_A_CENTRE * (total - largest)]


def _classify(problems: Ratios, found: Solutions, norm: Norm) -> tuple[Floats, Ints]:
    """The points with a last coordinate that is positive, or exactly 0, and their places in PointStatus."""
    solved = np.isfinite(found.cost)
    x = np.where(solved[:, None], unit(found.x), np.nan)
    at_infinity = _at_infinity(problems, x, np.flatnonzero(solved))
    x[at_infinity, 3] = 0.0
    negative = problems.count(problems.depths(x) < 0)
    flipped = np.where(at_infinity, 2 * negative > problems.lengths, x[:, 3] < 0)
    x[flipped] *= -1
    behind = np.where(flipped, problems.lengths - negative, negative) > 0
    no_front = (norm is Norm.LINF) & ~solved & (problems.lengths > 0)
    if no_front.any():
        no_front &= problems.count(np.abs(problems.rows[:, 2]).sum(axis=1) == 0) == 0
    codes = np.zeros(len(x), dtype=np.int64)
    # Each overrides those before it.
    codes[behind] = _CODES[PointStatus.BEHIND_CAMERA]
    codes[at_infinity] = _CODES[PointStatus.AT_INFINITY]
    codes[~found.isolated] = _CODES[PointStatus.UNDETERMINED]
    codes[no_front] = _CODES[PointStatus.BEHIND_CAMERA]
    return x + 0.0, codes


def _at_infinity(problems: Ratios, x: Floats, solved: Ints) -> Bools:
    # A look at one observation's last column clears nearly every point.
    largest = max(problems.rows.max(initial=0.0), -problems.rows.min(initial=0.0))
    last = np.abs(problems.rows[problems.starts[solved], 0, 3] * x[solved, 3])
    suspects = solved[last <= 12 * _AT_INFINITY * largest]
    these, far = problems.take(suspects), np.zeros(len(x), dtype=bool)
    sizes = np.abs(these.rows * x[suspects][these.owner, None]).sum(axis=1)
    far[suspects] = these.count(sizes[:, 3] > _AT_INFINITY * sizes.sum(axis=1)) == 0
    return far


def _joined(parts: list[dict[str, Any]], order: Ints) -> dict[str, Any]:
    """The chunks' fields as one, with the observations back in the caller's order."""
    joined: dict[str, Any] = {}
    for name, first in parts[0].items():
        values = [part[name] for part in parts]
        if first is None:
            joined[name] = None
        elif isinstance(first, Diagnostics):
            joined[name] = Diagnostics(**_joined([vars(value) for value in values], order))
        else:
            joined[name] = whole = np.concatenate(values)
            if name in ("active", "inliers"):
                whole[order] = whole.copy()
    return joined
