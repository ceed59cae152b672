"""`geometry pose-graph`: the certified optimum of a g2o file."""

import math
from pathlib import Path
from typing import Annotated

import typer

from geometry.cli.options import Overwrite, Plot, check_outputs
from geometry.cli.report import fields_of, print_facts, verdict
from moments.support.command import Json, finish, print_json


def pose_graph(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="A g2o file in 2D or 3D, compressed or not.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the solved graph.")
    ] = None,
    plot: Plot = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find the poses of a pose graph, and prove that none fit better."""
    import geometry

    check_outputs([path], output=output, plots=[plot], overwrite=overwrite)
    graph = geometry.read_pose_graph(path)
    result = geometry.solve_pose_graph(graph)
    if as_json:
        sizes = {"dimension": graph.dimension, "poses": len(graph.poses), "edges": len(graph.pairs)}
        print_json(fields_of(result) | {"graph": sizes, "ids": graph.ids.astype(str)})
    else:
        print_facts(
            {
                "graph": f"{len(graph.poses)} poses and {len(graph.pairs)} edges in {graph.dimension}D",
                "initial cost": None if math.isnan(result.initial_cost) else result.initial_cost,
                "cost": result.cost,
                "bound": result.bound,
                "certified": verdict(result.certified),
            },
            ""
            if result.certified
            else "A gap is usually a sign of wrong loop closures, or of very large noise.",
        )
    if output:
        geometry.write_pose_graph(result.graph, output, overwrite=overwrite)
    if plot:
        geometry.plot.trajectory(graph, result, path=plot)
    finish(result.certified)
