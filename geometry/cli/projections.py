"""`geometry homography` and `geometry resect`: one projective map from points to pixels."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from geometry.cli.options import (
    Cameras,
    MaxError,
    Method,
    Norm,
    NormOption,
    Overwrite,
    Plot,
    Threshold,
    check_outputs,
)
from geometry.cli.report import kept, outlier_hint, print_facts, verdict
from moments.support.command import Json, finish, print_json
from moments.support.errors import InputError

if TYPE_CHECKING:
    from geometry.core.scene import Scene
    from moments.support.arrays import Floats


def homography(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="Matches: x1, y1, x2, y2.")],
    norm: NormOption = Norm.L2,
    method: Method = "auto",
    threshold: Threshold = None,
    max_error: MaxError = None,
    plot: Plot = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """The homography of least error in the second image, with a proof."""
    import geometry

    check_outputs([path], plots=[plot], overwrite=overwrite)
    x1, x2 = geometry.read_matches(path)
    result = geometry.estimate_homography(
        x1, x2, norm=norm.value, method=method, threshold=threshold, max_error=max_error
    )
    _report(result, {"H": result.H}, _errors(result.H, x1, x2, result.inliers), norm, plot, as_json)


def resect(
    path: Annotated[
        Path, typer.Argument(metavar="PATH", help="Points and their pixels (X, Y, Z, u, v), or a scene.")
    ],
    view: Annotated[
        int | None, typer.Option(metavar="I", help="The view of a scene, counted from 0.")
    ] = None,
    cameras: Cameras = None,
    norm: NormOption = Norm.L2,
    method: Method = "auto",
    max_error: MaxError = None,
    plot: Plot = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """The camera of least reprojection error, with a proof, and its K, R and t."""
    import geometry
    from geometry.io.matches import read_correspondences
    from geometry.io.scenes import is_scene

    check_outputs([path, cameras], plots=[plot], overwrite=overwrite)
    in_scene = view is not None or cameras is not None or is_scene(path)
    points, pixels = seen_by(path, cameras, view)[1:] if in_scene else read_correspondences(path)
    result = geometry.estimate_camera(points, pixels, norm=norm.value, method=method, max_error=max_error)
    matrices = {"P": result.P, "K": result.K, "R": result.R, "t": result.t}
    _report(result, matrices, _errors(result.P, points, pixels, result.inliers), norm, plot, as_json)


def seen_by(
    path: Path, cameras: Path | None, view: int | None, *, undistorted: bool = True
) -> tuple["Scene", "Floats", "Floats"]:
    """A scene, and one view's points with their pixels."""
    import numpy as np

    from geometry.io.scenes import read_scene

    scene = read_scene(path, cameras)
    if view is None or not 0 <= view < len(scene.poses):
        raise InputError(
            f"{path} is a scene: choose one of its views with --view, from 0 to {len(scene.poses) - 1}"
        )
    tracks = scene.undistorted_tracks() if undistorted else scene.tracks
    seen = tracks.select((tracks.view == view) & ~np.isnan(scene.points[tracks.point]).any(axis=1))
    if not len(seen):
        raise InputError(
            f"view {view} of {path} sees no known 3D point: triangulate or adjust the scene first"
        )
    return scene, scene.points[seen.point], seen.xy


def _errors(matrix: "Floats", points: "Floats", pixels: "Floats", inliers: Any) -> "Floats":
    from geometry.core.cameras import project
    from geometry.core.matches import as_pixels

    errors = project(matrix, points) - as_pixels(pixels, "pixels")
    return errors[inliers]


def _report(
    result: Any, matrices: dict[str, Any], errors: "Floats", norm: Norm, plot: Path | None, as_json: bool
) -> None:
    import geometry

    if as_json:
        print_json(result)
    else:
        squares = errors[:, 0] ** 2 + errors[:, 1] ** 2
        meaning = "px² (sum of squared errors)" if norm is Norm.L2 else "px (largest error)"
        facts = {"points": kept(result.inliers) or len(errors)} | matrices
        facts |= {
            "cost": f"{result.cost:.10g} {meaning}",
            "bound": result.bound,
            "certified": verdict(result.certified),
            "proof": result.proof,
            "pixel error": f"{squares.mean() ** 0.5:.4g} px RMS, {squares.max() ** 0.5:.4g} px at most",
        }
        if kept(result.inliers):
            remark = "The bound covers the points kept, not their choice."
        else:
            remark = outlier_hint(squares.mean() ** 0.5) if "H" in matrices else ""
        print_facts(facts, remark)
    if plot:
        geometry.plot.residuals(errors, path=plot)
    finish(result.certified)
