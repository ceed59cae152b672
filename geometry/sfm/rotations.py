"""The rotations of the view graph's largest component, and the pairs that agree with them."""

import numpy as np

from geometry.core.graphs import components
from geometry.graphs.rotations import average_rotations
from geometry.sfm.relative_poses import Edge
from geometry.sfm.stages import Journal
from geometry.sfm.tolerances import LARGEST_ROTATION_ERROR
from moments.support.arrays import Floats

# A pair's second pose counts for this share of its first.
_RIVAL_WEIGHT = 0.5


def global_rotations(edges: list[Edge], views: int, journal: Journal) -> tuple[Floats, list[Edge]]:
    """(V,3,3), with NaN for a view outside the component; and the pairs, each with the pose that agrees."""
    tail, head = np.transpose([edge.views for edge in edges])
    labels = components(tail, head, views)
    largest = labels == np.bincount(labels).argmax()
    journal.keep(largest, "it is in a smaller group of images, which no pair joins to the model")
    edges = [edge for edge in edges if largest[edge.views[0]]]
    owner = np.repeat(np.arange(len(edges)), [len(edge.poses) for edge in edges])
    poses = np.concatenate([edge.poses for edge in edges])
    averaged = average_rotations(
        [edges[place].views for place in owner],
        poses[..., :3],
        weights=[
            len(edge.matches) * _RIVAL_WEIGHT**rank for edge in edges for rank in range(len(edge.poses))
        ],
        threshold=LARGEST_ROTATION_ERROR,
    )
    rows = np.flatnonzero(averaged.inliers)
    best = {owner[row]: row for row in rows[np.argsort(-averaged.errors[rows])]}
    kept = [edges[place]._replace(poses=poses[[row]]) for place, row in sorted(best.items())]
    rotations = np.full((views, 3, 3), np.nan)
    rotations[: len(averaged.rotations)] = averaged.rotations
    verdict = "proved optimal" if averaged.certified else "not proved optimal"
    message = (
        f"{largest.sum()} views; {len(edges) - len(kept)} pairs rejected; {verdict} for the other {len(kept)}"
    )
    journal.done("rotations", message, averaged.cost, averaged.certified)
    return rotations, kept
