"""`geometry relative-pose` and `geometry absolute-pose`: calibrated cameras, from a table or from a scene."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from geometry.cli.options import Cameras, Overwrite, Plot, Threshold, check_outputs
from geometry.cli.projections import seen_by
from geometry.cli.report import kept, outlier_hint, print_facts, verdict
from moments.support.command import Json, finish, print_json
from moments.support.errors import InputError

if TYPE_CHECKING:
    from geometry.core.lenses import Lens
    from geometry.core.scene import Scene
    from moments.support.arrays import Floats

_LENS = (
    "F,CX,CY; or FX,FY,CX,CY and any of OpenCV's distortion coefficients; "
    "or a COLMAP model and its parameters, as in OPENCV_FISHEYE,FX,FY,CX,CY,K1,K2,K3,K4."
)
LensOption = Annotated[str | None, typer.Option(metavar="NUMBERS", help=f"The intrinsics: {_LENS}")]


def relative_pose(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="Matches (x1, y1, x2, y2), or a scene.")],
    lens: LensOption = None,
    lens2: Annotated[
        str | None, typer.Option(metavar="NUMBERS", help="The second camera's, if it differs.")
    ] = None,
    views: Annotated[
        tuple[int, int] | None, typer.Option(metavar="I J", help="The pair of a scene, counted from 0.")
    ] = None,
    threshold: Threshold = None,
    cameras: Cameras = None,
    plot: Plot = None,
    images: Annotated[
        tuple[Path, Path] | None,
        typer.Option(metavar="FIRST SECOND", help="Photographs to plot the lines on."),
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """The relative pose of least Sampson error with the points in front, and a proof."""
    import numpy as np

    import geometry
    from geometry.io.scenes import is_scene

    if images and plot is None:
        raise InputError("--images are the background of a picture: add --plot FILE")
    check_outputs([path, cameras, *(images or ())], plots=[plot], overwrite=overwrite)
    scene = geometry.read_scene(path, cameras) if views or cameras or is_scene(path) else None
    x1, x2 = geometry.read_matches(path) if scene is None else _matches(scene, path, views)
    first = _lens(lens, "--lens", scene, views[0] if views else 0)
    second = _lens(lens2 or lens, "--lens2", scene, views[1] if views else 0)
    result = geometry.estimate_relative_pose(x1, x2, first, second, threshold=threshold)
    front = {"in front": f"{result.in_front.sum()} of {result.inliers.sum()}"}
    _report(result, "matches", front, "Sampson distances", as_json)
    if plot:
        x1, x2 = first.undistort(x1), second.undistort(x2)
        shown = ~np.isnan(x1[:, 0] + x2[:, 0])
        geometry.plot.epipolar_lines(
            result.F, x1[shown], x2[shown], images, inliers=result.inliers[shown], path=plot
        )
    finish(result.certified)


def absolute_pose(
    path: Annotated[
        Path, typer.Argument(metavar="PATH", help="Points and their pixels (X, Y, Z, u, v), or a scene.")
    ],
    lens: LensOption = None,
    view: Annotated[
        int | None, typer.Option(metavar="I", help="The view of a scene, counted from 0.")
    ] = None,
    threshold: Threshold = None,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="Go on this long if the usual proof fails.")
    ] = 0.0,
    cameras: Cameras = None,
    plot: Plot = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """A calibrated camera's pose of least reprojection error with the points in front, and a proof."""
    import geometry
    from geometry.core.cameras import project
    from geometry.io.matches import read_correspondences
    from geometry.io.scenes import is_scene

    check_outputs([path, cameras], plots=[plot], overwrite=overwrite)
    in_scene = view is not None or cameras is not None or is_scene(path)
    scene, points, pixels = (
        seen_by(path, cameras, view, undistorted=False) if in_scene else (None, *read_correspondences(path))
    )
    intrinsics = _lens(lens, "--lens", scene, view or 0)
    result = geometry.estimate_absolute_pose(
        points, pixels, intrinsics, threshold=threshold, time_limit=time_limit
    )
    _report(result, "points", {"centre": -result.R.T @ result.t}, "errors", as_json)
    if plot:
        errors = project(result.P, points) - intrinsics.undistort(pixels)
        geometry.plot.residuals(errors[result.inliers], path=plot)
    finish(result.certified)


def _matches(scene: "Scene", path: Path, views: tuple[int, int] | None) -> tuple["Floats", "Floats"]:
    import numpy as np

    count, tracks = len(scene.poses), scene.tracks
    if views is None or views[0] == views[1] or not all(0 <= view < count for view in views):
        raise InputError(
            f"{path} is a scene: choose two of its views with --views I J, from 0 to {count - 1}"
        )
    first, second = (tracks.select(tracks.view == view) for view in views)
    _, rows1, rows2 = np.intersect1d(first.point, second.point, return_indices=True)
    return first.xy[rows1], second.xy[rows2]


def _lens(text: str | None, option: str, scene: "Scene | None", view: int) -> "Lens":
    """The lens that is given, or else the view's own."""
    from geometry.core.lenses import Lens

    if text is None:
        if scene is None or scene.projective[view]:
            raise InputError(f"the input holds no intrinsics: give them with --lens, as {_LENS}")
        return scene.lenses[scene.lens_of_view[view]]
    parts = text.replace(",", " ").split()
    model = parts.pop(0).upper() if parts and parts[0][0].isalpha() else None
    try:
        numbers = [float(part) for part in parts]
        if model is not None:
            return Lens(model, numbers)  # type: ignore[arg-type]
        fx, fy, cx, cy, *distortion = numbers[:1] * (len(numbers) == 3) + numbers
        return Lens.from_opencv([[fx, 0.0, cx], [0.0, fy, cy], [0.0, 0.0, 1.0]], distortion)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
    except ValueError:
        raise InputError(f"{option} takes {_LENS} It cannot be {text!r}") from None


def _report(result: Any, what: str, more: dict[str, Any], errors: str, as_json: bool) -> None:
    if as_json:
        print_json(result)
        return
    facts = {what: len(result.inliers), "inliers": kept(result.inliers), "R": result.R, "t": result.t} | more
    facts |= {
        "cost": f"{result.cost:.10g} px² (sum of squared {errors})",
        "bound": result.bound,
        "certified": verdict(result.certified),
        "proof": result.proof,
        "pixel error": f"{result.pixel_error:.4g} px RMS",
        "degeneracy": result.degeneracy,
    }
    for place, rival in enumerate(result.alternatives, 2):
        behind = (
            f", with {result.inliers.sum() - rival.in_front.sum()} behind"
            if hasattr(rival, "in_front")
            else ""
        )
        facts |= {
            f"or R ({place})": rival.R,
            f"t ({place})": rival.t,
            f"cost ({place})": f"{rival.cost:.10g}{behind}",
        }
    print_facts(facts, result.message, outlier_hint(result.pixel_error) if result.inliers.all() else "")
