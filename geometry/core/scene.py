"""A reconstruction: cameras, points and the observations that tie them.

Nothing in the package reorders or drops a scene's views, points or observations, so whatever a reader
attaches to them by position is still right when the scene is written.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from geometry.core import distortion
from geometry.core.errors import InputError
from geometry.core.lenses import PROJECTIVE, Lens
from geometry.core.rotations import nearest_rotation, pose_from
from geometry.core.tracks import Tracks, as_indices, as_tracks
from moments.support.arrays import Bools, Floats, Ints, as_floats
from moments.support.results import Result

# Largest entry of RᵀR − I. It lets through rotations that were printed with five digits.
_ROTATION_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Rigs:
    """Views that are bolted together: `poses[v]` = `sensor_from_rig[sensor_of_view[v]]` ∘ its frame's pose.

    A frame is one exposure of one rig. Sensors are numbered across all rigs, and one of each rig is its
    reference, whose pose in the rig is never adjusted. A lone camera is a rig of one sensor.
    """

    frame_of_view: Ints  # (V,)
    sensor_of_view: Ints  # (V,)
    sensor_from_rig: Floats  # (S,3,4)
    is_reference: Bools  # (S,)

    def __post_init__(self) -> None:
        sensors = _with_shape(self.sensor_from_rig, "sensor_from_rig", (None, 3, 4))
        _set(
            self,
            frame_of_view=as_indices(self.frame_of_view, "frame_of_view"),
            sensor_of_view=as_indices(self.sensor_of_view, "sensor_of_view"),
            sensor_from_rig=sensors,
            is_reference=_with_shape(self.is_reference, "is_reference", (len(sensors),)).astype(bool),
        )
        _check_indices(self.sensor_of_view, "sensor_of_view", len(self.frame_of_view), len(sensors))


@dataclass(frozen=True, eq=False)
class Source:
    """The file that a scene came from. `details` is whatever else its format's writer needs."""

    format: str
    path: Path | None = None
    details: Mapping[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, repr=False, eq=False, init=False)
class Scene(Result):
    """Cameras, points and observations. `dataclasses.replace` makes a changed copy.

    `Scene(cameras, tracks, points)` has projective 3×4 cameras. With `lenses`, the first argument holds the
    poses [R | t], camera from world; give one lens for all views, one for each, or `lens_of_view`.
    The pose of an unregistered view is NaN, and so is a point that has not been triangulated.

    `cost`, `rms` and `residuals()` cover the `usable` observations: those of a known point by a `registered` view.
    `K` and `cameras`, which are K [R | t], have no distortion, and `undistorted_tracks()` goes with them.
    `view_ids`, `view_names`, `point_ids`, `colours` and `source` are what a file held besides, or None.

    Args:
        poses: (V,3,4): [R | t], or the whole camera if there is no lens.
        tracks: `Tracks`, or (N,V,2) with NaN where unseen.
        points: (N,3).
        lenses: The intrinsics, as one `Lens` or several.
        lens_of_view: Each view's index into them.
        rigs: None, or `Rigs`.

    Example:
        >>> import geometry, numpy as np
        >>> lens = geometry.Lens("PINHOLE", [800, 800, 320, 240])
        >>> geometry.Scene([np.eye(3, 4)], [[[480, 401]]], [[1, 1, 5]], lens).residuals().round(6).tolist()
        [[0.0, -1.0]]
    """

    poses: Floats  # (V,3,4)
    tracks: Tracks
    points: Floats  # (N,3)
    lenses: tuple[Lens, ...]
    lens_of_view: Ints  # (V,)
    rigs: Rigs | None
    view_ids: Ints | None  # (V,)
    view_names: tuple[str, ...] | None  # (V,)
    point_ids: Ints | None  # (N,)
    colours: np.ndarray | None  # (N,3) bytes
    source: Source | None

    def __init__(
        self,
        poses: ArrayLike,
        tracks: Tracks | ArrayLike,
        points: ArrayLike | None = None,
        lenses: Lens | Sequence[Lens] | None = None,
        lens_of_view: ArrayLike | None = None,
        *,
        rigs: Rigs | None = None,
        view_ids: ArrayLike | None = None,
        view_names: Sequence[str] | None = None,
        point_ids: ArrayLike | None = None,
        colours: ArrayLike | None = None,
        source: Source | None = None,
    ) -> None:
        poses = _with_shape(poses, "poses", (None, 3, 4))
        tracks = as_tracks(tracks, len(poses))
        unknown = np.full((tracks.n_points, 3), np.nan)
        points = _with_shape(unknown if points is None else points, "points", (None, 3))
        lenses, lens_of_view = _as_lenses(lenses, lens_of_view, len(poses))
        _set(self, poses=poses, points=points, tracks=_for_points(tracks, len(points)))
        _set(self, lenses=lenses, lens_of_view=lens_of_view, rigs=rigs, source=source)
        _set(
            self,
            view_ids=_labels(view_ids, "view_ids", (len(poses),)),
            view_names=None if view_names is None else tuple(view_names),
            point_ids=_labels(point_ids, "point_ids", (len(points),)),
            colours=_labels(colours, "colours", (len(points), 3)),
        )
        _labels(view_names, "view_names", (len(poses),))
        _labels(None if rigs is None else rigs.frame_of_view, "rigs.frame_of_view", (len(poses),))
        _check_rotations(poses[..., :3], self.registered & ~self.projective)

    @property
    def registered(self) -> Bools:
        """(V,): which views have a pose."""
        return ~np.isnan(self.poses.sum(axis=(1, 2)))

    @property
    def projective(self) -> Bools:
        """(V,): which views are general 3×4 matrices, with no lens."""
        return np.array([lens.model == PROJECTIVE for lens in self.lenses], dtype=bool)[self.lens_of_view]

    @property
    def usable(self) -> Bools:
        """(M,): which observations are of a known point by a registered view."""
        known = ~np.isnan(self.points.sum(axis=1))
        return self.registered[self.tracks.view] & known[self.tracks.point]

    @property
    def K(self) -> Floats:
        """(V,3,3): calibration matrices; the identity for a projective view."""
        return self._for_each_view("K", (3, 3))

    @property
    def lens_coefficients(self) -> Floats:
        """(V,8): the `coefficients` of each view's lens."""
        return self._for_each_view("coefficients", (8,))

    @property
    def lens_terms(self) -> Floats:
        """Each view's lens as a case of the general one: its `terms`."""
        return self._for_each_view("terms", (len(distortion.TERMS),))

    @property
    def cameras(self) -> Floats:
        """(V,3,4): K [R | t], which leaves out distortion and so goes with `undistorted_tracks()`."""
        return self.K @ self.poses

    @property
    def distorts(self) -> bool:
        return bool(self.lens_terms[self._with_pixels, 4:].any())

    def residuals(self) -> Floats:
        """(M,2): projected minus observed pixels, through the lenses; NaN where not `usable`."""
        view, points = self.tracks.view, self.points[self.tracks.point]
        in_camera = np.einsum("mij,mj->mi", self.poses[view, :, :3], points) + self.poses[view, :, 3]
        return distortion.project(in_camera, self.lens_terms, view) - self.tracks.xy

    @property
    def cost(self) -> float:
        """The sum of squared pixel errors of the usable observations."""
        return float(np.square(self.residuals()[self.usable]).sum())

    @property
    def rms(self) -> float:
        """The root mean square length of those errors, in pixels."""
        return float(np.sqrt(self.cost / max(1, int(self.usable.sum()))))

    def undistorted_tracks(self) -> Tracks:
        """The observations as `cameras` would have made them.

        Any that lie where a lens cannot be inverted are left out. So are those of unregistered views, unless
        no view is registered: undistortion needs only the lenses.
        """
        seen = self.tracks.select(self._with_pixels[self.tracks.view])
        xy = distortion.undistort(seen.xy, self.lens_terms, seen.view)
        kept = ~np.isnan(xy[:, 0])
        return Tracks(seen.point[kept], seen.view[kept], xy[kept], seen.n_points, seen.n_views)

    def with_cameras(self, cameras: ArrayLike, points: ArrayLike | None = None) -> "Scene":
        """This scene with the poses that make its `cameras` equal these, up to a factor each.

        Lenses are kept, so the camera of a view with a lens must be a multiple of its K times some [R | t].
        """
        poses = _with_shape(cameras, "cameras", self.poses.shape).copy()
        rigid = ~self.projective & ~np.isnan(poses).any(axis=(1, 2))
        scaled = np.linalg.solve(self.K[rigid], poses[rigid])
        with np.errstate(all="ignore"):
            poses[rigid] = scaled / np.cbrt(np.linalg.det(scaled[..., :3]))[:, None, None]
        _check_rotations(poses[..., :3], rigid)
        poses[rigid] = pose_from(nearest_rotation(poses[rigid, :, :3]), poses[rigid, :, 3])
        return replace(self, poses=poses, points=self.points if points is None else points)  # type: ignore[arg-type]

    @property
    def _with_pixels(self) -> Bools:
        registered = self.registered
        return registered | ~registered.any()

    def _for_each_view(self, attribute: str, shape: tuple[int, ...]) -> Floats:
        # A lens that no view uses may be of a model that we do not know.
        used, position = np.unique(self.lens_of_view, return_inverse=True)
        return np.array([getattr(self.lenses[lens], attribute) for lens in used]).reshape(-1, *shape)[
            position
        ]

    def _shown(self) -> list[tuple[str, str]]:
        missing = np.count_nonzero(~self.registered)
        models = ", ".join(sorted({lens.model for lens in self.lenses}))
        return [
            ("views", f"{len(self.poses)}" + (f" ({missing} unregistered)" if missing else "")),
            ("points", str(len(self.points))),
            ("observations", str(len(self.tracks))),
            ("lenses", f"{len(self.lenses)} ({models})"),
        ]


def _set(instance: object, **values: object) -> None:
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def _with_shape(value: ArrayLike, name: str, shape: tuple[int | None, ...]) -> Floats:
    """`value` as floats that may be NaN but not infinite. None in `shape` stands for any length."""
    array = as_floats(value, name, finite=False)
    if array.ndim != len(shape) or any(n not in (None, m) for n, m in zip(shape, array.shape, strict=True)):
        wanted = ", ".join("any" if n is None else str(n) for n in shape)
        raise InputError(f"{name} must have shape ({wanted}), not {array.shape}")
    if np.isinf(array).any():
        row = np.argwhere(np.isinf(array))[0, 0]
        raise InputError(f"{name} is infinite in row {row}: give finite numbers, or NaN for what is unknown")
    return np.ascontiguousarray(array)


def _labels(value: ArrayLike | None, name: str, shape: tuple[int, ...]) -> np.ndarray | None:
    if value is not None and np.shape(value) != shape:
        raise InputError(f"{name} must have shape {shape} to match the scene, not {np.shape(value)}")
    return None if value is None else np.asarray(value)


def _for_points(tracks: Tracks, count: int) -> Tracks:
    if tracks.n_points == count:
        return tracks
    if len(tracks) and tracks.point.max() >= count:
        raise InputError(
            f"tracks name point {tracks.point.max()}, but there are {count}: points count from 0"
        )
    return Tracks(tracks.point, tracks.view, tracks.xy, count, tracks.n_views)


def _as_lenses(
    lenses: Lens | Sequence[Lens] | None, lens_of_view: ArrayLike | None, views: int
) -> tuple[tuple[Lens, ...], Ints]:
    listed = tuple(lenses) if isinstance(lenses, Sequence) else (Lens() if lenses is None else lenses,)
    if not all(isinstance(lens, Lens) for lens in listed):
        raise InputError(
            'lenses must be a Lens, such as Lens("PINHOLE", [fx, fy, cx, cy]), or a list of them'
        )
    if lens_of_view is None:
        if len(listed) not in (1, views):
            raise InputError(f"there are {len(listed)} lenses for {views} views: give lens_of_view")
        lens_of_view = np.zeros(views) if len(listed) == 1 else np.arange(views)
    indices = as_indices(lens_of_view, "lens_of_view")
    _check_indices(indices, "lens_of_view", views, len(listed))
    return listed, indices


def _check_indices(indices: Ints, name: str, views: int, choices: int) -> None:
    if len(indices) != views or (indices >= choices).any():
        raise InputError(f"{name} must hold, for each of the {views} views, an index below {choices}")


def _check_rotations(matrices: Floats, which: Bools) -> None:
    checked = matrices[which]
    with np.errstate(all="ignore"):
        error = np.abs(checked @ checked.swapaxes(1, 2) - np.eye(3)).max(axis=(1, 2))
        wrong = ~((error <= _ROTATION_TOLERANCE) & (np.linalg.det(checked) > 0))
    if wrong.any():
        raise InputError(
            f"the pose of view {np.flatnonzero(which)[wrong][0]} is not [R | t] with R a rotation: "
            "a view with a lens takes its pose without K; for general 3×4 cameras give no lenses"
        )
