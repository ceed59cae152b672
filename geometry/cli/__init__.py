"""The `geometry` command. Each subcommand imports NumPy and the estimators only when it runs."""

from collections.abc import Sequence

from geometry.cli.adjust import adjust
from geometry.cli.fundamental import fundamental
from geometry.cli.pose_graph import pose_graph
from geometry.cli.poses import absolute_pose, relative_pose
from geometry.cli.projections import homography, resect
from geometry.cli.reconstruct import reconstruct
from geometry.cli.structure import known_rotations, triangulate
from geometry.cli.wand import wand
from moments.support.command import make_app, run

app = make_app("Multi-view estimates with proofs that they are optimal, and bundle adjustment.")
for _command in (
    fundamental,
    relative_pose,
    absolute_pose,
    triangulate,
    homography,
    resect,
    known_rotations,
    adjust,
    pose_graph,
    reconstruct,
    wand,
):
    app.command()(_command)


def main(arguments: Sequence[str] | None = None) -> None:
    run(app, "geometry", arguments)
