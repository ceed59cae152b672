"""Pairs whose rotation is right and whose baseline is not, as a repeated facade makes them.

The three baselines of a triangle of views, with some positive lengths, add up to zero. That also holds where
the centres are collinear, or two of them coincide.
"""

import numpy as np

from geometry.core.graphs import agreeing, triangles
from geometry.sfm.relative_poses import Edge
from geometry.sfm.stages import Journal
from moments.support.arrays import Floats

# A triangle closes if its gap is at most this share of its perimeter.
_LARGEST_GAP = 0.03
# A pair is kept if no more than this share of its triangles stay open, or if nothing else joins its views.
_MOST_OPEN = 0.6


def with_closed_triangles(edges: list[Edge], rotations: Floats, journal: Journal) -> list[Edge]:
    tail, head = np.transpose([edge.views for edge in edges])
    baselines = -np.einsum("mji,mj->mi", rotations[head], [edge.poses[0, :, 3] for edge in edges])
    both_ways, (tried, closed) = np.vstack([baselines, -baselines]), np.zeros((2, len(edges)))
    for pairs, to_third, to_head in triangles(tail, head):
        tried[pairs] += 1
        closed[pairs] += _gaps(both_ways[to_third], both_ways[to_head], -baselines[pairs]) <= _LARGEST_GAP
    # Among pairs that close nothing, the one with most matches is the best bridge.
    strengths = np.array([len(edge.matches) for edge in edges])
    kept = agreeing(tail, head, 1 - closed / np.maximum(tried, 1) + 1e-6 / strengths, _MOST_OPEN)
    journal.done(
        "view graph",
        f"{np.count_nonzero(~kept)} more pairs rejected, whose baselines close too few triangles",
    )
    return [edge for edge, keep in zip(edges, kept, strict=True) if keep]


@np.errstate(all="ignore")
def _gaps(a: Floats, b: Floats, c: Floats) -> Floats:
    """The distance from the origin to the triangle with these unit vectors for corners."""
    sides = ((a, b), (b, c), (c, a))
    normal = np.cross(b - a, c - a)
    above = np.all([np.einsum("mi,mi->m", np.cross(u, v), normal) > 0 for u, v in sides], axis=0)
    height = np.abs(np.einsum("mi,mi->m", a, normal)) / np.linalg.norm(normal, axis=1)
    return np.where(above, height, np.min([np.linalg.norm(u + v, axis=1) / 2 for u, v in sides], axis=0))
