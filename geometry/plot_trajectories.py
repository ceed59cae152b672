"""What `geometry.plot.trajectory` draws."""

from typing import Any

import numpy as np

from geometry.core.errors import InputError
from geometry.core.pose_graph import PoseGraph
from moments.support.arrays import Floats, Ints


def as_panels(graphs: tuple[Any, ...]) -> list[tuple[str, PoseGraph]]:
    """A title and a graph for each of these graphs and solutions that has poses."""
    panels = []
    for given in graphs:
        graph = getattr(given, "graph", given)
        if not isinstance(graph, PoseGraph):
            raise InputError(f"give pose graphs or their solutions, not {type(given).__name__}")
        if not np.isnan(graph.poses).all():
            panels.append(("as given" if graph is given else _verdict(given), graph))
    if not panels:
        raise InputError("there are no poses to draw: give a graph with vertices, or a solution")
    return panels


def draw_panels(figure: Any, panels: list[tuple[str, PoseGraph]]) -> None:
    for place, (title, graph) in enumerate(panels, 1):
        axes = figure.add_subplot(1, len(panels), place, projection="3d" if graph.dimension == 3 else None)
        _draw(axes, graph.poses[..., -1], graph.pairs)
        axes.set(title=title, xlabel="x", ylabel="y")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)


def _verdict(solution: Any) -> str:
    return f"solved: cost {solution.cost:.7g}, " + ("certified" if solution.certified else "not certified")


def _draw(axes: Any, positions: Floats, pairs: Ints) -> None:
    known = ~np.isnan(positions.sum(axis=1))
    pairs = pairs[known[pairs].all(axis=1)]
    consecutive = np.abs(pairs[:, 0] - pairs[:, 1]) == 1
    width = float(np.clip(30 / np.sqrt(len(positions)), 0.2, 1.2))
    for label, colour, edges in (("loop closures", "C1", ~consecutive), ("odometry", "C0", consecutive)):
        # One line with gaps is far quicker to draw than a line for each edge.
        ends = np.pad(positions[pairs[edges]], ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
        axes.plot(*ends.reshape(-1, positions.shape[1]).T, color=colour, linewidth=width, label=label)
    if positions.shape[1] == 2:
        axes.set_aspect(1, adjustable="datalim")
        return
    low, high = positions[known].min(axis=0), positions[known].max(axis=0)
    extent = np.maximum(high - low, 0.2 * (high - low).max() or 1.0)
    xlim, ylim, zlim = zip((low + high - extent) / 2, (low + high + extent) / 2, strict=True)
    axes.set(xlim=xlim, ylim=ylim, zlim=zlim)
    axes.set_box_aspect(extent)
    axes.locator_params(nbins=4)
