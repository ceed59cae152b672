"""Pictures of results. They need the `plot` extra.

Each function returns a Matplotlib figure. With `path` it is saved there and no window is involved;
without, it belongs to pyplot, so that `matplotlib.pyplot.show()` or a notebook displays it.
"""

import io
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.cameras import as_cameras, centres, homogeneous
from geometry.core.errors import InputError
from geometry.core.matches import as_matches
from geometry.core.scene import Scene
from geometry.plot_trajectories import as_panels, draw_panels
from moments.support.arrays import Bools, Floats, as_floats
from moments.support.errors import require
from moments.support.files import PathLike, replacing
from moments.support.results import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["convergence", "epipolar_lines", "reconstruction", "residuals", "trajectory"]

# More marks than this only make a slow blot, so larger sets are thinned evenly.
_MOST_MARKS = 50_000
_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")


def epipolar_lines(
    F: ArrayLike,
    x1: ArrayLike,
    x2: ArrayLike,
    images: Sequence[ArrayLike | PathLike] | None = None,
    *,
    inliers: ArrayLike | None = None,
    lines: int = 20,
    path: PathLike | None = None,
) -> "Figure":
    """The matches in both images, and for `lines` of them the line on which the partner says each must lie.

    Args:
        F: With x2ᵀ F x1 = 0.
        x1, x2: Matched pixels, (N, 2).
        images: Two arrays or file names, to draw on.
        inliers: A mask. The matches outside it are drawn as red crosses.
        lines: How many lines to draw.
        path: A .png, .pdf or .svg file to save. Without it, the figure is pyplot's.

    Returns:
        The Matplotlib figure.

    Example:
        >>> pair = geometry.simulate.two_views()
        >>> figure = geometry.plot.epipolar_lines(pair.F, pair.x1, pair.x2, path="lines.png")
    """
    matrix, matches = as_floats(F, "F"), as_matches(x1, x2, minimum=1)
    if matrix.shape != (3, 3):
        raise InputError(f"F must have shape (3, 3), not {matrix.shape}")
    if images is not None and len(images) != 2:
        raise InputError(f"images must be the two images, not {len(images)}")
    kept = _as_mask(inliers, len(matches[0]))
    pictures = [None, None] if images is None else [_as_image(image) for image in images]
    chosen = np.flatnonzero(kept)[_spread(matches[0][kept], lines)]
    coefficients = homogeneous(matches[1][chosen]) @ matrix, homogeneous(matches[0][chosen]) @ matrix.T
    figure = _figure(path, (11, 4.4))
    for side, axes in enumerate(figure.subplots(1, 2)):
        _draw_image(axes, pictures[side], matches[side], kept)
        _draw_lines(axes, matches[side][chosen], coefficients[side])
        axes.set(title=f"image {side + 1}", xlabel="x (px)", ylabel="y (px)")
    return _finish(figure, path)


def reconstruction(
    points: Scene | Result | ArrayLike,
    cameras: ArrayLike | None = None,
    *,
    colours: ArrayLike | None = None,
    path: PathLike | None = None,
) -> "Figure":
    """A scene, a result, or (N,3) points with (V,3,4) cameras, in 3D: the points alone, and with the cameras.

    The tops of the images point up. A few far points are left out, so that they do not shrink the rest.

    The title counts those. Sets of more than 50,000 points are thinned.

    Args:
        points: A scene, a result, or (N,3) points.
        cameras: (V,3,4), to go with an array of points.
        colours: One for each point.
        path: A .png, .pdf or .svg file to save. Without it, the figure is pyplot's.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = geometry.plot.reconstruction(geometry.simulate.scene(), path="scene.png")
    """
    source: Any = getattr(points, "scene", points)
    if cameras is None:
        cameras = _with_y_down(source) if isinstance(source, Scene) else getattr(source, "cameras", None)
    colours = getattr(source, "colours", None) if colours is None else colours
    xyz = as_floats(getattr(source, "points", source), "points", finite=False)
    if xyz.ndim != 2 or xyz.shape[1] != 3 or not np.isfinite(xyz).all(axis=1).any():
        raise InputError(f"points must have shape (N, 3) and not all be NaN; their shape is {xyz.shape}")
    if colours is not None and np.shape(colours) != xyz.shape:
        raise InputError(f"colours must have shape {xyz.shape}, from 0 to 255, not {np.shape(colours)}")
    near = _near(xyz)
    shown = _thinned(np.flatnonzero(near))
    pyramids, upright = _pyramids(cameras, xyz[shown])
    tint = None if colours is None else np.clip(as_floats(colours, "colours")[shown] / 255, 0, 1)
    figure = _figure(path, (11, 5.2))
    left, right = figure.subplots(1, 2, subplot_kw={"projection": "3d", "proj_type": "ortho"})
    _draw_cloud(left, xyz[shown] @ upright.T, pyramids[:0], tint, elevation=15)
    _draw_cloud(right, xyz[shown] @ upright.T, pyramids @ upright.T, tint, elevation=55)
    hidden = "" if near.all() else f" ({np.count_nonzero(~near):,} far or unknown not shown)"
    figure.suptitle(f"{len(xyz):,} points{hidden}, {len(pyramids):,} cameras")
    return _finish(figure, path)


def residuals(errors: Scene | Result | ArrayLike, *, path: PathLike | None = None) -> "Figure":
    """The pixel errors of a scene or an adjustment, or any (M,2) errors: their directions and lengths.

    Args:
        errors: A scene, an adjustment, or (M,2) errors.
        path: A .png, .pdf or .svg file to save. Without it, the figure is pyplot's.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = geometry.plot.residuals(geometry.simulate.scene(), path="residuals.png")
    """
    source: Any = getattr(errors, "scene", errors)
    vectors = source.residuals() if isinstance(source, Scene) else as_floats(source, "errors", finite=False)
    if vectors.ndim != 2 or vectors.shape[1] != 2 or not np.isfinite(vectors).all(axis=1).any():
        raise InputError(f"errors must have shape (M, 2) and not all be NaN; their shape is {vectors.shape}")
    vectors = vectors[np.isfinite(vectors).all(axis=1)]
    lengths = np.hypot(*vectors.T)
    figure = _figure(path, (10, 4.4))
    left, right = figure.subplots(1, 2)
    left.scatter(*_thinned(vectors).T, s=_mark_size(len(vectors)), alpha=0.5, linewidths=0, rasterized=True)
    reach = 1.2 * float(np.quantile(lengths, 0.995, method="higher")) or 1.0
    left.set(
        xlim=(-reach, reach), ylim=(reach, -reach), aspect=1, xlabel="x error (px)", ylabel="y error (px)"
    )
    left.grid(alpha=0.3)
    # Among many errors, only a logarithmic count shows the few large ones.
    bins = int(np.clip(np.sqrt(2 * len(lengths)), 5, 50))
    right.hist(lengths, bins=bins, range=(0, lengths.max() or 1.0), log=len(lengths) > 1000)
    right.set(xlabel="length of the error (px)", ylabel="observations")
    rms = np.sqrt(np.mean(lengths**2))
    figure.suptitle(f"{len(lengths):,} errors: RMS {rms:.3g} px, largest {lengths.max():.3g} px")
    return _finish(figure, path)


def convergence(costs: Any, *, path: PathLike | None = None) -> "Figure":
    """The cost at each iteration: of a result with a `history`, of a sequence, or of a dict of several.

    Args:
        costs: A result, a sequence of costs, or a dict from labels to either.
        path: A .png, .pdf or .svg file to save. Without it, the figure is pyplot's.

    Returns:
        The Matplotlib figure.

    Example:
        >>> figure = geometry.plot.convergence([90.0, 12.0, 10.0], path="costs.png")
    """
    runs = costs if isinstance(costs, Mapping) else {"": costs}
    histories = {name: as_floats(getattr(run, "history", run), "costs") for name, run in runs.items()}
    if not histories or any(history.ndim != 1 or not len(history) for history in histories.values()):
        raise InputError("costs must be a result with a history, a sequence of costs, or a dict of those")
    least = min(history.min() for history in histories.values())
    most = max(history.max() for history in histories.values())
    figure = _figure(path, (10, 4))
    left, right = figure.subplots(1, 2, sharex=True)
    for name, history in histories.items():
        left.plot(history, marker=".", label=str(name))
        right.plot(np.where(history > least, history - least, np.nan), marker=".")
    left.set(xlabel="iteration", ylabel="cost", yscale="log" if 0 < 10 * least < most else "linear")
    right.set(
        xlabel="iteration",
        ylabel=f"cost above the least, {least:.7g}",
        yscale="log" if most > least else "linear",
    )
    for axes in (left, right):
        axes.grid(alpha=0.3)
        axes.locator_params(axis="x", integer=True)
    if len(histories) > 1:
        left.legend()
    return _finish(figure, path)


def trajectory(*graphs: Result, path: PathLike | None = None) -> "Figure":
    """Pose graphs and their solutions, side by side: `trajectory(graph, solution)` is before and after.

    Args:
        *graphs: Pose graphs, or results of `solve_pose_graph`.
        path: A .png, .pdf or .svg file to save. Without it, the figure is pyplot's.

    Returns:
        The Matplotlib figure.

    Example:
        >>> graph = geometry.read_pose_graph("examples/walk.g2o")
        >>> figure = geometry.plot.trajectory(graph, path="walk.png")
    """
    panels = as_panels(graphs)
    figure = _figure(path, (5.5 * len(panels), 5.2))
    draw_panels(figure, panels)
    return _finish(figure, path)


def check_can_save(path: PathLike) -> None:
    """Raise now what saving a figure at `path` would raise after the work."""
    require("matplotlib", "plot")
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot tell the picture format of {path}: end its name with .png, .pdf or .svg")


def _figure(path: PathLike | None, size: tuple[float, float]) -> "Figure":
    if path is None:
        return require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    check_can_save(path)
    return require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")


def _finish(figure: "Figure", path: PathLike | None) -> "Figure":
    if path is not None:
        picture = io.BytesIO()  # given a file, Pillow overlooks a full disk
        figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=110)
        with replacing(path) as scratch:
            scratch.write_bytes(picture.getvalue())
    return figure


def _thinned(rows: np.ndarray) -> np.ndarray:
    return rows[:: len(rows) // _MOST_MARKS + 1]


def _mark_size(count: int) -> float:
    return float(np.clip(8000 / count, 1.5, 16))


def _as_mask(inliers: ArrayLike | None, count: int) -> Bools:
    mask = np.ones(count, dtype=bool) if inliers is None else np.asarray(inliers).ravel().astype(bool)
    if len(mask) != count or not mask.any():
        raise InputError(f"inliers must be a mask of the {count} matches that keeps at least one")
    return mask


def _as_image(image: ArrayLike | PathLike) -> np.ndarray:
    if isinstance(image, str | os.PathLike):
        try:
            # Matplotlib would fetch a name that looks like a URL.
            with open(image, "rb") as file:
                return require("matplotlib.image", "plot").imread(file, Path(image).suffix[1:].lower())
        except (OSError, SyntaxError, ValueError) as error:
            raise InputError(f"cannot read the image {image}: {error}") from None
    array = np.asarray(image)
    if array.ndim != 2 and not (array.ndim == 3 and array.shape[2] in (3, 4)):
        raise InputError(f"an image must have shape (height, width) or (height, width, 3), not {array.shape}")
    return array


def _spread(points: Floats, count: int) -> list[int]:
    """Up to `count` points, each the farthest from those before it."""
    chosen: list[int] = []
    distances = np.linalg.norm(points - points.mean(axis=0), axis=1) + 1
    while len(chosen) < count and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen


def _draw_image(axes: Any, image: np.ndarray | None, points: Floats, kept: Bools) -> None:
    axes.scatter(*_thinned(points[kept]).T, s=5, color="0.55" if image is None else "w", linewidths=0)
    axes.scatter(*_thinned(points[~kept]).T, s=12, color="tab:red", marker="x", linewidths=0.7)
    if image is None:
        axes.set_aspect(1, adjustable="datalim")
        axes.invert_yaxis()
    else:
        axes.imshow(image, cmap="gray")
        axes.set(xlim=(-0.5, image.shape[1] - 0.5), ylim=(image.shape[0] - 0.5, -0.5))


def _draw_lines(axes: Any, points: Floats, lines: Floats) -> None:
    collections = require("matplotlib.collections", "plot")
    colours = [f"C{place % 10}" for place in range(len(points))]
    reach = 10 * max(abs(np.diff(axes.get_xlim())[0]), abs(np.diff(axes.get_ylim())[0]))
    with np.errstate(all="ignore"):  # a match at the epipole has no line
        unit = lines / np.hypot(lines[:, :1], lines[:, 1:2])
    feet = points - unit[:, :2] * np.sum(unit * homogeneous(points), axis=1, keepdims=True)
    along = reach * unit[:, 1::-1] * [1, -1]
    segments = np.stack([feet - along, feet + along], axis=1)
    axes.add_collection(collections.LineCollection(segments, colors=colours, linewidths=0.9), autolim=False)
    axes.scatter(*points.T, s=32, c=colours, edgecolors="k", linewidths=0.6, zorder=3)


def _near(points: Floats) -> Bools:
    """The finite points within twice the distance from the median that holds nine in ten."""
    finite = np.isfinite(points).all(axis=1)
    distances = np.linalg.norm(points - np.median(points[finite], axis=0), axis=1)
    return finite & (distances <= 2 * np.quantile(distances[finite], 0.9))


def _pyramids(cameras: ArrayLike | None, points: Floats) -> tuple[Floats, Floats]:
    """An outline of each finite camera as (V,11,3) corners, and the map that stands them upright."""
    matrices = np.empty((0, 3, 4)) if cameras is None else as_floats(cameras, "cameras", finite=False)
    matrices = as_cameras(np.nan_to_num(matrices, posinf=0, neginf=0))
    matrices = matrices[np.isfinite(centres(matrices)).all(axis=1)]
    if not len(matrices):
        return np.empty((0, 11, 3)), np.eye(3)
    apexes = centres(matrices)
    # A matrix's sign is arbitrary, so each camera is turned towards most of the points.
    sample = homogeneous(points[:: len(points) // 500 + 1])
    matrices = matrices * np.where(np.median(matrices[:, 2] @ sample.T, axis=1) < 0, -1, 1)[:, None, None]
    frames = _orthonormal(matrices[:, ::-1, :3])  # forward, down, right
    extent = np.linalg.norm(np.ptp(np.concatenate([points, apexes]), axis=0))
    size = np.clip(2 * np.linalg.norm(np.ptp(apexes, axis=0)) / len(apexes), 0.01 * extent, 0.04 * extent)
    a, b, c, d, apex = [1, 0.35, 0.5], [1, 0.35, -0.5], [1, -0.35, -0.5], [1, -0.35, 0.5], [0, 0, 0]
    outlines = apexes[:, None] + size * np.array([apex, a, b, apex, c, d, apex, b, c, d, a]) @ frames
    up, forward = -frames[:, 1].mean(axis=0), frames[0, 0]
    z, y, _ = _orthonormal(np.array([[up, forward, np.cross(forward, up)]]))[0]
    # A projective reconstruction may be the mirror image of the world, which makes its cameras left-handed.
    handedness = np.sign(np.linalg.det(frames[:, ::-1]).sum() or 1)
    return outlines, np.array([handedness * np.cross(y, z), y, z])


def _with_y_down(scene: Scene) -> Floats:
    """The scene's cameras, with those turned over whose pixels count upwards, as BAL's do."""
    cameras = scene.cameras
    cameras[scene.K[:, 2, 2] < 0, 1] *= -1
    return cameras


def _orthonormal(rows: Floats) -> Floats:
    """Gram-Schmidt on the rows of each 3×3 matrix."""
    q, r = np.linalg.qr(rows.swapaxes(1, 2))
    return q.swapaxes(1, 2) * np.where(np.diagonal(r, axis1=1, axis2=2) < 0, -1, 1)[..., None]


def _draw_cloud(
    axes: Any, points: Floats, pyramids: Floats, colours: Floats | None, elevation: float
) -> None:
    shade = points[:, 2] if colours is None or not np.ptp(colours) else colours
    axes.scatter(
        *points.T, c=shade, s=_mark_size(len(points)), linewidths=0, depthshade=False, rasterized=True
    )
    if len(pyramids):
        art = require("mpl_toolkits.mplot3d.art3d", "plot")
        axes.add_collection3d(art.Line3DCollection(pyramids, colors="tab:red", linewidths=0.7))
    everything = np.concatenate([points, pyramids.reshape(-1, 3)])
    middle, extent = (everything.max(axis=0) + everything.min(axis=0)) / 2, np.ptp(everything, axis=0)
    extent = np.maximum(extent, 0.2 * extent.max() or 1.0)
    xlim, ylim, zlim = zip(middle - extent / 2, middle + extent / 2, strict=True)
    axes.set(xlim=xlim, ylim=ylim, zlim=zlim, xticklabels=[], yticklabels=[], zticklabels=[])
    axes.set_box_aspect(extent)
    axes.view_init(elevation, -70)
