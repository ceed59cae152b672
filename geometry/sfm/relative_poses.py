"""The view graph: a relative pose for each pair of views whose matches agree with one."""

from concurrent.futures import Executor
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from geometry.core.correspondences import Correspondences
from geometry.core.errors import DegenerateError
from geometry.core.scene import Scene
from geometry.epipolar.relative_pose import estimate_relative_pose
from geometry.sfm.sampling import agreeing_matches
from geometry.sfm.stages import Journal
from geometry.sfm.tolerances import LEAST_MATCHES
from moments.support.arrays import Bools, Floats, Ints
from moments.support.parallel import chunk_slices, map_chunks

_PAIRS_IN_A_CHUNK = 16
# Chance alone lets a pose fit a good share of a few matches.
_LEAST_SHARE = 0.25


class Edge(NamedTuple):
    views: Ints  # (2,)
    poses: Floats  # (k,3,4): the best, and any rivals, such as a plane's other pose
    matches: Ints  # (N,2): the keypoints that agree
    cost: float
    certified: bool


class _Fit(NamedTuple):
    poses: Floats
    inliers: Bools
    cost: float
    certified: bool


def relative_poses(
    found: Correspondences, views: Scene, threshold: float, executor: Executor | None, journal: Journal
) -> list[Edge]:
    xy, K = found.undistorted(views), views.K
    chunks = (
        [(xy[matches], K[pair]) for pair, matches in zip(found.pairs[part], found.matches[part], strict=True)]
        for part in chunk_slices(len(found.pairs), _PAIRS_IN_A_CHUNK)
    )
    fits = chain.from_iterable(map_chunks(partial(_fit_chunk, threshold=threshold), chunks, executor))
    edges = []
    for place, fit in enumerate(fits):
        journal.doing(f"relative poses: {place + 1} of {len(found.pairs)} pairs")
        if fit is not None:
            matches = found.matches[place][fit.inliers]
            edges.append(Edge(found.pairs[place], fit.poses, matches, fit.cost, fit.certified))
    journal.keep(
        np.isin(np.arange(len(K)), [edge.views for edge in edges]),
        f"it has no {LEAST_MATCHES} matches with another image that agree with one relative pose",
    )
    proved = sum(edge.certified for edge in edges)
    message = (
        f"{len(edges)} of {len(found.pairs)} pairs; {proved} proved optimal for their inliers' Sampson error"
    )
    journal.done("relative poses", message, sum(edge.cost for edge in edges), proved == len(edges))
    return edges


def _fit_chunk(chunk: list[tuple[Floats, Floats]], threshold: float) -> list[_Fit | None]:
    return [_fit(pixels, K, threshold) for pixels, K in chunk]


def _fit(pixels: Floats, K: Floats, threshold: float) -> _Fit | None:
    inliers = agreeing_matches(pixels, K, threshold / 2)
    if inliers.sum() < max(LEAST_MATCHES, _LEAST_SHARE * len(pixels)):
        return None
    try:
        pose = estimate_relative_pose(pixels[inliers, 0], pixels[inliers, 1], K[0], K[1])
    except DegenerateError:
        return None
    ranked = [(pose.R, pose.t), *((rival.R, rival.t) for rival in pose.alternatives[:1])]
    poses = np.array([np.column_stack(each) for each in ranked])
    return _Fit(poses, inliers, pose.cost, pose.certified)
