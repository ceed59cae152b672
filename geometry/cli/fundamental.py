"""`geometry fundamental`: one file of matches, every file of a folder, or every pair of a scene."""

import sys
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from geometry.cli.options import Cameras, Overwrite, Plot, Threshold, check_outputs
from geometry.cli.report import fields_of, kept, outlier_hint, print_facts, print_table, verdict
from moments.support.command import BAD_INPUT, Jobs, Json, Scheduler, finish, open_executor, print_json
from moments.support.errors import InputError

if TYPE_CHECKING:
    from geometry.epipolar.results import Fundamental
    from moments.support.arrays import Floats

    Matches = tuple[Floats, Floats]


class Method(StrEnum):
    AUTO = "auto"
    MOMENTS = "moments"
    EIGHT_POINT = "eight_point"


class Cost(StrEnum):
    ALGEBRAIC = "algebraic"
    SAMPSON = "sampson"


class Distance(StrEnum):
    SAMPSON = "sampson"
    EPIPOLAR = "epipolar"


def fundamental(
    path: Annotated[
        Path,
        typer.Argument(metavar="PATH", help="Matches (x1, y1, x2, y2), a folder of such files, or a scene."),
    ],
    cost: Annotated[
        Cost, typer.Option(help="The algebraic error, or Sampson's error in pixels.")
    ] = Cost.ALGEBRAIC,
    method: Annotated[
        Method, typer.Option(help="The cheapest proof, the relaxation, or no proof.")
    ] = Method.AUTO,
    threshold: Threshold = None,
    refine: Annotated[Distance | None, typer.Option(help="Then minimise this distance, locally.")] = None,
    views: Annotated[
        tuple[int, int] | None, typer.Option(metavar="I J", help="Only this pair of a scene, counted from 0.")
    ] = None,
    min_matches: Annotated[
        int, typer.Option(min=7, metavar="N", help="Skip a scene's pairs that have fewer matches.")
    ] = 8,
    cameras: Cameras = None,
    plot: Plot = None,
    images: Annotated[
        tuple[Path, Path] | None,
        typer.Option(metavar="FIRST SECOND", help="Photographs to plot the lines on."),
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
) -> None:
    """The fundamental matrix of least algebraic or Sampson error, with a proof."""
    import geometry
    from geometry.io.scenes import is_scene
    from moments.support.jit import one_off

    if images and plot is None:
        raise InputError("--images are the background of a picture: add --plot FILE")
    check_outputs([path, cameras, *(images or ())], plots=[plot], overwrite=overwrite)
    batch = _Batch(path, cameras, min_matches, in_scene=cameras is not None or is_scene(path))
    if views and not batch.in_scene:
        raise InputError(f"--views picks a pair of a scene, which {path} is not: leave it out")
    if not views and (batch.in_scene or path.is_dir()):
        if plot or refine:
            raise InputError("--plot and --refine take one pair: name one file, or add --views I J")
        with open_executor(jobs, scheduler) as executor:
            results = geometry.estimate_fundamentals(
                batch, cost=cost.value, method=method.value, threshold=threshold, executor=executor
            )
        batch.report(results, as_json)

    x1, x2 = batch.pair(*views) if views else geometry.read_matches(path)
    with one_off():
        result = geometry.estimate_fundamental(
            x1, x2, cost=cost.value, method=method.value, threshold=threshold
        )
    inliers = result.inliers
    refined = refine and geometry.refine_fundamental(result.F, x1[inliers], x2[inliers], cost=refine.value)
    _report_one(result, refined, as_json)
    if plot:
        geometry.plot.epipolar_lines((refined or result).F, x1, x2, images, inliers=inliers, path=plot)
    finish(result.certified and (not refined or refined.status.converged))


def _report_one(result: "Fundamental", refined: Any, as_json: bool) -> None:
    if as_json:
        print_json(fields_of(result) | ({"refined": refined} if refined else {}))
        return
    inliers = kept(result.inliers)
    facts: dict[str, Any] = {"matches": len(result.inliers), "inliers": inliers, "F": result.F}
    facts |= {f"or F ({place})": F for place, F in enumerate(result.solutions[1:], 2)}
    facts |= {
        "cost": f"{result.cost:.10g}  (eight-point: {result.eight_point_cost:.10g})",
        "bound": result.bound,
        "certified": verdict(result.certified),
        "proof": result.proof,
        "unique": "yes, up to sign" if result.unique else "not proved",
        "pixel error": f"{result.pixel_error:.4g} px (RMS Sampson distance)",
    }
    if refined:
        facts |= {"refined F": refined.F, "refined error": f"{refined.pixel_error:.4g} px ({refined.status})"}
    print_facts(facts, result.message, outlier_hint(result.pixel_error) if inliers is None else "")


class _Batch:
    """The pairs of a scene or a folder, read as they are needed. A bad file does not stop the rest."""

    def __init__(self, path: Path, cameras: Path | None, min_matches: int, in_scene: bool) -> None:
        self.path, self.cameras, self.min_matches, self.in_scene = path, cameras, min_matches, in_scene
        self.labels: list[Any] = []
        self.unread = 0

    def __iter__(self) -> Iterator["Matches"]:
        for label, matches in self._of_scene(self.min_matches) if self.in_scene else self._of_folder():
            self.labels.append(label)
            yield matches

    def pair(self, first: int, second: int) -> "Matches":
        for label, (x1, x2) in self._of_scene(1):
            if label in ((first, second), (second, first)):
                return (x1, x2) if first < second else (x2, x1)
        raise InputError(f"--views: {self.path} has no views {first} and {second} that share a point")

    def report(self, results: list["Fundamental"], as_json: bool) -> None:
        """Print the results and exit."""
        if not results and self.in_scene:
            raise InputError(f"no two views of {self.path} share {self.min_matches} points")
        key, labelled = "views" if self.in_scene else "file", list(zip(self.labels, results, strict=True))
        certified = sum(result.certified for result in results)
        if as_json:
            print_json([{key: label} | fields_of(result) for label, result in labelled])
        else:
            titles = (key, "matches", "cost", "eight-point", "bound", "proof", "error (px)", "degeneracy")
            print_table(titles, (_row(label, result) for label, result in labelled))
            print(f"{certified} of {len(results)} pairs certified. --json gives the matrices.")
        if self.unread:
            raise typer.Exit(BAD_INPUT)
        finish(certified == len(results))

    def _of_scene(self, least: int) -> Iterator[tuple[Any, "Matches"]]:
        from geometry.io.pairs import view_pairs
        from geometry.io.scenes import read_scene

        return view_pairs(read_scene(self.path, self.cameras).undistorted_tracks(), least)

    def _of_folder(self) -> Iterator[tuple[Any, "Matches"]]:
        from geometry.io.matches import read_matches
        from geometry.io.pairs import match_files

        for file in match_files(self.path):
            try:
                yield file.name, read_matches(file)
            except InputError as error:
                print(f"error: {error}", file=sys.stderr)
                self.unread += 1


def _row(label: Any, result: "Fundamental") -> tuple[Any, ...]:
    name = label if isinstance(label, str) else f"{label[0]} {label[1]}"
    remark = result.message if result.degeneracy == "unusable" else result.degeneracy or ""
    costs = result.cost, result.eight_point_cost, result.bound
    return name, kept(result.inliers) or len(result.inliers), *costs, result.proof, result.pixel_error, remark
