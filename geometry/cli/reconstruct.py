"""`geometry reconstruct`: from matches or photographs to an adjusted model."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from geometry.cli.options import Format, Overwrite, Plot
from geometry.cli.report import fields_of, print_facts, print_table
from geometry.cli.scenes import Destination
from moments.support.command import Jobs, Json, Scheduler, finish, open_executor, print_json
from moments.support.errors import InputError

if TYPE_CHECKING:
    from geometry.core.scene import Scene
    from geometry.sfm.pipeline import SparseModel


class Intrinsics(StrEnum):
    AUTO = "auto"
    FIXED = "fixed"
    UNKNOWN = "unknown"


def reconstruct(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SOURCE", help="A COLMAP database, a folder of photographs, or a scene's file."
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="MODEL", help="Write the model, for COLMAP by default."),
    ] = None,
    format: Format = None,
    threshold: Annotated[float, typer.Option(metavar="PIXELS", help="The largest error that is kept.")] = 4.0,
    intrinsics: Annotated[
        Intrinsics,
        typer.Option(help="Hold the source's lenses, or take them as guesses. auto lets the fit decide."),
    ] = Intrinsics.AUTO,
    separate_lenses: Annotated[
        bool, typer.Option("--separate-lenses", help="Give each photograph a lens of its own.")
    ] = False,
    plot: Plot = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """Find cameras and points from matches or photographs, and say what each stage proved."""
    import geometry
    from geometry.io.scenes import is_scene
    from geometry.sfm.sources import is_matches_or_photographs

    holds_scene = not is_matches_or_photographs(source) and is_scene(source)
    given = geometry.read_scene(source) if holds_scene else source
    if not holds_scene:
        _spare(source, [output, plot])
    destination = Destination.checked(_stand_in(given), output, format, overwrite, [plot])
    with open_executor(jobs, scheduler) as executor:
        model = geometry.reconstruct(
            given,
            threshold=threshold,
            fixed_intrinsics=None if intrinsics is Intrinsics.AUTO else intrinsics is Intrinsics.FIXED,
            share_lenses=not separate_lenses,
            executor=executor,
        )
    _report(model, as_json)
    destination.write(model.scene)
    if plot:
        geometry.plot.reconstruction(model.scene, path=plot)
    finish(True)


def _spare(source: Path, outputs: list[Path | None]) -> None:
    """Not even --overwrite lets a model take the place of a database or a photograph."""
    from geometry.sfm.sources import source_of

    originals = [file for file in source_of(source).details["files"] if file.exists()]
    for output in outputs:
        if output is not None and output.exists() and any(map(output.samefile, originals)):
            raise InputError(f"{output} is part of the source, which is never changed: write elsewhere")


def _stand_in(given: "Scene | Path") -> "Scene":
    """A scene with the inputs and the format of the result, so that the outputs are checked before the work."""
    import numpy as np

    from geometry.core.lenses import Lens
    from geometry.core.scene import Scene
    from geometry.core.tracks import Tracks
    from geometry.sfm.sources import source_of

    source = source_of(given) if isinstance(given, Path) else given.source
    lens = Lens("SIMPLE_PINHOLE", np.ones(3))
    return Scene(np.full((1, 3, 4), np.nan), Tracks([], [], []), lenses=lens, source=source)


def _report(model: "SparseModel", as_json: bool) -> None:
    scene = model.scene
    sizes = {"views": int(scene.registered.sum()), "points": len(set(scene.tracks.point.tolist()))}
    sizes["observations"] = len(scene.tracks)
    if as_json:
        print_json(fields_of(model) | {"scene": sizes})
        return
    rows = ((s.name, f"{s.seconds:.2f}", "" if s.cost is None else s.cost, s.message) for s in model.stages)
    print_table(["stage", "seconds", "cost", ""], rows)
    print()
    print_facts(
        {
            "model": ", ".join(f"{count} {what}" for what, count in sizes.items()),
            "cost": f"{model.cost:.10g}  ({model.rms:.4g} px RMS)",
        }
    )
    for name, reason in model.left_out.items():
        print_facts({"left out": f"{name}: {reason}"})
