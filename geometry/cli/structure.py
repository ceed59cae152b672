"""`geometry triangulate` and `geometry known-rotations`: a scene's points, and its cameras' positions."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from geometry.cli.options import (
    Cameras,
    Format,
    MaxError,
    Method,
    Norm,
    NormOption,
    Overwrite,
    Plot,
    ScenePath,
)
from geometry.cli.report import fields_of, kept, print_facts, verdict
from geometry.cli.scenes import Destination, describe, load_scene
from moments.support.command import Jobs, Json, Scheduler, finish, open_executor, print_json

if TYPE_CHECKING:
    from geometry.core.scene import Scene
    from geometry.estimators.triangulation import Triangulation

Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="PATH", help="Write the points (.ply, .csv), or else the scene."),
]
_UNDISTORTED = "The lenses distort: the costs and the proofs are those of the undistorted pixels."
# In degrees. Below this angle between its rays, a point's depth is mostly noise.
_NARROW = 1.5


def triangulate(
    path: ScenePath,
    cameras: Cameras = None,
    norm: NormOption = Norm.L2,
    method: Method = "auto",
    max_error: MaxError = None,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="PIXELS", help="Keep each track's observations that agree this closely."),
    ] = None,
    output: Output = None,
    format: Format = None,
    plot: Plot = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """The point of least reprojection error for every track, each with a proof."""
    from dataclasses import replace

    import numpy as np

    import geometry

    scene = load_scene(path, cameras)
    destination = Destination.checked(scene, output, format, overwrite, [plot], takes_points=True)
    with open_executor(jobs, scheduler) as executor:
        result = geometry.triangulate(
            np.nan_to_num(scene.cameras),  # those of unregistered views, which no track uses
            scene.undistorted_tracks(),
            norm=norm.value,
            method=method,
            max_error=max_error,
            threshold=threshold,
            signs=None if scene.projective.any() else 1,
            executor=executor,
        )
    if as_json:
        print_json(fields_of(result) | {"point_ids": scene.point_ids})
    else:
        _print_points(scene, result, norm)
    solved = replace(scene, points=result.points)
    destination.write(
        solved,
        cost=result.cost,
        bound=result.bound,
        certified=result.certified,
        status=result.status,
        angle=result.angle,
    )
    if plot:
        geometry.plot.reconstruction(solved, path=plot)
    finish(bool(result.certified.all()))


def known_rotations(
    path: ScenePath,
    cameras: Cameras = None,
    method: Annotated[str, typer.Option(metavar="NAME", help="kkt, socp or bisection.")] = "auto",
    max_error: MaxError = None,
    output: Output = None,
    format: Format = None,
    plot: Plot = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """From each camera's K R, the positions and points of least largest error, with a proof."""
    from dataclasses import replace

    import geometry

    scene = load_scene(path, cameras, needs_positions=False)
    destination = Destination.checked(scene, output, format, overwrite, [plot], takes_points=True)
    # Each camera is placed on its own, so the views of a rig no longer move together.
    placed = geometry.start_from_rotations(replace(scene, rigs=None), method=method, max_error=max_error)
    result: Any = placed.estimate
    if as_json:
        print_json(fields_of(result) | {"point_ids": scene.point_ids})
    else:
        facts = {
            "scene": describe(scene),
            "observations kept": kept(result.inliers),
            "cost": f"{result.cost:.10g} px (largest error)",
            "bound": result.bound,
            "certified": verdict(result.certified),
            "rigid": "yes" if result.rigid else "no: parts of the scene can move or scale at no cost",
        }
        print_facts(facts, _UNDISTORTED if scene.distorts else "")
    destination.write(placed.scene)
    if plot:
        geometry.plot.reconstruction(placed.scene, path=plot)
    finish(result.certified)


def _print_points(scene: "Scene", result: "Triangulation", norm: Norm) -> None:
    import numpy as np

    found, narrow = np.isfinite(result.cost), 0 if scene.projective.any() else (result.angle < _NARROW).sum()
    meaning = "px² (sum of squared errors)" if norm is Norm.L2 else "px (sum of the points' largest errors)"
    facts = {
        "scene": describe(scene),
        "observations kept": kept(result.inliers),
        "status": ", ".join(f"{count} {status}" for status, count in Counter(result.status).most_common()),
        "cost": f"{result.cost[found].sum():.12g} {meaning}",
        "bound": f"{result.bound[found].sum():.12g}",
        "certified": f"{result.certified.sum()} of {len(result.points)} points",
        "narrow angles": f"{narrow} points, whose rays meet at under {_NARROW:g}°" if narrow else None,
        "largest error": f"{result.cost[found].max(initial=0):.6g} px" if norm is Norm.LINF else None,
    }
    print_facts(facts, _UNDISTORTED if scene.distorts else "")
