"""Which view saw which point, and where."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from geometry.core.errors import InputError
from moments.support.arrays import Floats, Ints, as_floats
from moments.support.errors import LimitError
from moments.support.results import Result

# Results have a row for every index up to the largest, so a stray identifier must not pass for an index.
MOST_POINTS = 50_000_000


@dataclass(frozen=True, repr=False, eq=False, init=False)
class Tracks(Result):
    """Observation k is point `point[k]`, seen by camera `view[k]` at pixel `xy[k]`, in any order.

    Indices start at 0. The counts default to the largest index plus one.

    Example:
        >>> import geometry
        >>> geometry.Tracks(point=[0, 0], view=[0, 2], xy=[[480, 401], [320, 399]]).to_dense().shape
        (1, 3, 2)
    """

    point: Ints
    view: Ints
    xy: Floats
    n_points: int
    n_views: int

    def __init__(
        self,
        point: ArrayLike,
        view: ArrayLike,
        xy: ArrayLike,
        n_points: int | None = None,
        n_views: int | None = None,
    ) -> None:
        points, views, pixels = as_indices(point, "point"), as_indices(view, "view"), as_floats(xy, "xy")
        if pixels.size == 0:
            pixels = pixels.reshape(0, 2)
        if pixels.ndim != 2 or pixels.shape[1] != 2:
            raise InputError(f"xy must have shape (M, 2), a pixel for each observation, not {pixels.shape}")
        if not len(points) == len(views) == len(pixels):
            lengths = f"{len(points)}, {len(views)} and {len(pixels)}"
            raise InputError(f"point, view and xy must have one entry for each observation, not {lengths}")
        object.__setattr__(self, "point", points)
        object.__setattr__(self, "view", views)
        object.__setattr__(self, "xy", np.ascontiguousarray(pixels))
        object.__setattr__(self, "n_points", _count(points, n_points, "point"))
        object.__setattr__(self, "n_views", _count(views, n_views, "view"))

    def __len__(self) -> int:
        """The number of observations."""
        return len(self.point)

    def select(self, observations: NDArray | slice) -> "Tracks":
        """The observations picked by a mask, indices or a slice. Points and views keep their numbers."""
        kept = observations
        return Tracks(self.point[kept], self.view[kept], self.xy[kept], self.n_points, self.n_views)

    def by_point(self) -> tuple[Ints, Ints]:
        """`order` and `starts`, such that `order[starts[p]:starts[p + 1]]` are point p's observations."""
        lengths = np.bincount(self.point, minlength=self.n_points)
        return np.argsort(self.point, kind="stable"), np.concatenate([[0], np.cumsum(lengths)])

    def to_dense(self) -> Floats:
        """(N, V, 2), with NaN where unseen. Of two observations of a point in one view, the last is kept."""
        dense = np.full((self.n_points, self.n_views, 2), np.nan)
        dense[self.point, self.view] = self.xy
        return dense


def as_tracks(tracks: Tracks | ArrayLike, n_views: int | None = None) -> Tracks:
    """`tracks`, sparse or (N, V, 2) with NaN where unseen, checked against the number of cameras.

    One track may be given as (V, 2). Observations of a dense array are numbered point by point.
    """
    if isinstance(tracks, Tracks):
        if n_views is None or tracks.n_views == n_views:
            return tracks
        if len(tracks) and tracks.view.max() >= n_views:
            raise InputError(
                f"tracks name view {tracks.view.max()}, but there are {n_views} cameras: views count from 0"
            )
        return Tracks(tracks.point, tracks.view, tracks.xy, tracks.n_points, n_views)
    if np.ma.isMaskedArray(tracks):
        tracks = np.ma.filled(np.ma.asarray(tracks, dtype=float), np.nan)
    dense = as_floats(tracks, "tracks", finite=False)
    received = dense.shape
    if dense.ndim == 2:
        dense = dense[None]
    if dense.ndim != 3 or dense.shape[2] != 2 or n_views not in (None, dense.shape[1]):
        wanted = f"(points, {'views' if n_views is None else n_views}, 2)"
        raise InputError(
            f"tracks must be Tracks, or have shape {wanted} with NaN where unseen, not {received}"
        )
    point, view = np.nonzero(~(np.isnan(dense[..., 0]) & np.isnan(dense[..., 1])))
    xy = dense[point, view]
    if not np.isfinite(xy).all():
        bad = np.argwhere(~np.isfinite(xy))[0, 0]
        raise InputError(
            f"tracks holds {xy[bad].tolist()} for point {point[bad]} in view {view[bad]}: "
            "give two finite numbers, or two NaNs where the point is unseen"
        )
    return Tracks(point, view, xy, *dense.shape[:2])


def as_indices(value: ArrayLike, name: str) -> Ints:
    """`value` as a vector of whole numbers from 0."""
    is_integer = isinstance(value, np.ndarray) and value.dtype.kind in "iu"
    array = np.asarray(value) if is_integer else as_floats(value, name)
    if array.ndim != 1:
        raise InputError(f"{name} must be a vector of indices, not of shape {array.shape}")
    wrong = array < 0 if is_integer else (array < 0) | (array != np.floor(array))
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(f"{name} holds {array[row]} in row {row}: give whole numbers that count from 0")
    if array.size and array.max() >= MOST_POINTS:
        raise LimitError(
            f"{name} holds {array.max()}, past the limit of {MOST_POINTS:,}: number them 0, 1, 2, … "
            "(numpy.unique with return_inverse=True does it)"
        )
    return np.ascontiguousarray(array, dtype=np.int64)


def _count(indices: Ints, given: int | None, name: str) -> int:
    needed = int(indices.max()) + 1 if len(indices) else 0
    if given is None:
        return needed
    if not isinstance(given, int | np.integer) or not needed <= given <= MOST_POINTS:
        raise InputError(f"n_{name}s must be a whole number from {needed} to {MOST_POINTS:,}, not {given!r}")
    return int(given)
