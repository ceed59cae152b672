"""`geometry adjust`: bundle adjustment, from the scene as it is or from a certified start."""

import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from geometry.cli.options import Cameras, Format, MaxIterations, Overwrite, ScenePath
from geometry.cli.report import fields_of, print_facts
from geometry.cli.scenes import Destination, describe, load_scene
from moments.support.command import Jobs, Json, Scheduler, finish, open_executor, print_json
from moments.support.errors import InputError

if TYPE_CHECKING:
    from geometry.adjustment.bundle import Adjustment
    from geometry.adjustment.starts import Start as CertifiedStart
    from geometry.core.scene import Scene


class Start(StrEnum):
    GIVEN = "given"
    TRIANGULATE = "triangulate"
    KNOWN_ROTATIONS = "known-rotations"


class Loss(StrEnum):
    SQUARED = "squared"
    HUBER = "huber"
    CAUCHY = "cauchy"


def _fixed(what: str, more: str = "") -> Any:
    return typer.Option(metavar="WHICH", help=f"Hold {what} fixed: all, or indices such as 0,3-5.{more}")


def _picture(what: str) -> Any:
    return typer.Option(metavar="FILE", help=f"Save a picture of {what}.")


def adjust(
    path: ScenePath,
    cameras: Cameras = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="PATH", help="Write the adjusted scene.")
    ] = None,
    format: Format = None,
    start: Annotated[
        Start,
        typer.Option(help="First replace the points, or the points and the positions, by certified ones."),
    ] = Start.GIVEN,
    loss: Annotated[Loss, typer.Option(help="huber and cauchy discount large errors.")] = Loss.SQUARED,
    loss_scale: Annotated[float, typer.Option(metavar="PIXELS", help="Where the discount begins.")] = 1.0,
    fix_cameras: Annotated[str | None, _fixed("the poses of views")] = None,
    fix_intrinsics: Annotated[
        str | None, _fixed("lenses", " Or name parameters: focal,k1 in every lens, 0,3:focal in some.")
    ] = None,
    fix_points: Annotated[str | None, _fixed("points")] = None,
    fix_rigs: Annotated[
        bool, typer.Option("--fix-rigs", help="Hold the sensors fixed in their rigs.")
    ] = False,
    refine_principal_point: Annotated[
        bool, typer.Option("--refine-principal-point", help="Let the principal points move too.")
    ] = False,
    solver: Annotated[str, typer.Option(metavar="NAME", help="dense, sparse or iterative.")] = "auto",
    max_iterations: MaxIterations = 200,
    plot: Annotated[Path | None, _picture("the points and cameras")] = None,
    plot_residuals: Annotated[Path | None, _picture("the pixel errors")] = None,
    plot_convergence: Annotated[Path | None, _picture("the cost at each step")] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Refine a scene's cameras, lenses and points by bundle adjustment."""
    import geometry

    if start is not Start.TRIANGULATE and (jobs > 1 or scheduler):
        raise InputError("--jobs and --scheduler share out the triangulation only: add --start triangulate")
    scene = load_scene(path, cameras, needs_positions=start is not Start.KNOWN_ROTATIONS)
    destination = Destination.checked(
        scene, output, format, overwrite, [plot, plot_residuals, plot_convergence]
    )
    fixed: dict[str, Any] = {
        "fixed_cameras": _indices(fix_cameras, "--fix-cameras", len(scene.poses)),
        "fixed_intrinsics": _intrinsics(fix_intrinsics, len(scene.lenses)),
        "fixed_points": _indices(fix_points, "--fix-points", len(scene.points)),
    }
    begun = _start(scene, start, jobs, scheduler)
    result = geometry.bundle_adjust(
        scene if begun is None else begun.scene,
        loss=loss.value,
        loss_scale=loss_scale,
        fixed_rigs=fix_rigs,
        refine_principal_point=refine_principal_point,
        solver=solver,
        max_iterations=max_iterations,
        **fixed,
    )
    _report(result, begun, as_json)
    destination.write(result.scene)
    if plot:
        geometry.plot.reconstruction(result.scene, path=plot)
    if plot_residuals:
        geometry.plot.residuals(result.scene, path=plot_residuals)
    if plot_convergence:
        geometry.plot.convergence(result, path=plot_convergence)
    finish(result.converged)


def _indices(text: str | None, option: str, count: int) -> bool | list[int]:
    if text is None or text.lower() == "all":
        return text is not None
    indices: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"([0-9]{1,12})(?:-([0-9]{1,12}))?", part.strip())
        if match is None or not int(match[1]) <= int(match[2] or match[1]) < count:
            raise InputError(
                f"{option} takes all, or indices from 0 to {count - 1} such as 0,3-5; not {part!r}"
            )
        indices.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return sorted(indices)


def _intrinsics(text: str | None, count: int) -> bool | list[int] | list[str] | dict[int, list[str]]:
    """Whole lenses, NAMES, or LENSES:NAMES. `bundle_adjust` checks the names."""
    lenses, colon, named = (text or "").rpartition(":")
    if not colon and (named.lower() == "all" or not named[:1].isalpha()):
        return _indices(text, "--fix-intrinsics", count)
    names = [name.strip() for name in named.split(",")]
    chosen = _indices(lenses if colon else "all", "--fix-intrinsics", count)
    return dict.fromkeys(chosen, names) if isinstance(chosen, list) else names


def _start(scene: "Scene", start: Start, jobs: int, scheduler: str | None) -> "CertifiedStart | None":
    import geometry

    if start is Start.GIVEN:
        return None
    if start is Start.KNOWN_ROTATIONS:
        return geometry.start_from_rotations(scene)
    with open_executor(jobs, scheduler) as executor:
        return geometry.retriangulate(scene, executor=executor)


def _report(result: "Adjustment", start: "CertifiedStart | None", as_json: bool) -> None:
    scene = result.scene
    if as_json:
        sizes = {"views": len(scene.poses), "points": len(scene.points), "observations": len(scene.tracks)}
        proved = start and {"certified": start.certified, "covers": start.covers}
        print_json(fields_of(result) | {"scene": sizes, "start": proved})
        return
    print_facts(
        {
            "scene": describe(scene),
            "start": start and f"{'certified' if start.certified else 'not all certified'}: {start.covers}",
            "initial cost": f"{result.initial_cost:.10g}  ({result.initial_rms:.4g} px RMS)",
            "cost": f"{result.cost:.10g}  ({result.rms:.4g} px RMS)",
            "iterations": result.iterations,
            "status": result.status,
        }
    )
