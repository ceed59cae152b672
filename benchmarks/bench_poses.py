"""Poses and the Sampson error.

Simulated pairs and views have 0.5 px of noise. The peers' estimates are not proved: for F, OpenCV's eight-point
estimate refined by PoseLib; for a camera, OpenCV's SQPnP and its refinement. A relative pose is wrong if R or t
is over 10° off, with a threshold of 2 px for both libraries; a plane's two poses often both have every point in
front, and noise then chooses. Each Oxford bound is compared with PoseLib's
refinements from 4 starts, and each absolute pose with OpenCV's from the true pose.
"""

from collections.abc import Iterator
from functools import partial

import cv2
import numpy as np
import poselib

import geometry
from benchmarks.harness import SHARED, Row, best_times, duration, timing_row, unpublished
from benchmarks.pose_cases import (
    View,
    model_pairs,
    model_views,
    poselib_pose,
    simulated_pair,
    simulated_view,
    zhang_scene,
)
from benchmarks.view_pairs import oxford_pairs, searched_sampson_cost

_PLAIN = {"loss_type": "TRIVIAL"}


def rows() -> Iterator[Row]:
    yield from speed_rows()
    yield from sampson_rows()
    yield from relative_rows()
    yield from absolute_rows()


def peers_fundamental(x1: np.ndarray, x2: np.ndarray) -> object:
    return poselib.refine_fundamental(x1, x2, cv2.findFundamentalMat(x1, x2, cv2.FM_8POINT)[0], _PLAIN)


def peers_camera(view: View) -> object:
    start = cv2.solvePnP(view.points, view.pixels, view.K, None, flags=cv2.SOLVEPNP_SQPNP)[1:]
    return cv2.solvePnPRefineLM(view.points, view.pixels, view.K, None, *start)


def speed_rows() -> Iterator[Row]:
    for count in (100, 300, 1000, 100_000):
        pair = geometry.simulate.two_views(count, noise=0.5)
        x1, x2, F = pair.x1, pair.x2, geometry.estimate_fundamental(pair.x1, pair.x2).F
        certified = partial(geometry.estimate_fundamental, x1, x2, cost="sampson")
        assert certified().certified
        ours, peer, refined, peer_refined = best_times(
            certified,
            partial(peers_fundamental, x1, x2),
            partial(geometry.refine_fundamental, F, x1, x2),
            partial(poselib.refine_fundamental, x1, x2, F, _PLAIN),
        )
        yield timing_row(f"certified Sampson F, {count:,} matches", ours, "OpenCV and PoseLib", peer, 5)
        yield timing_row(f"Sampson refinement, {count:,} matches", refined, "PoseLib", peer_refined, 2)
    for count, thickness in ((4, 0), (4, 1), (100, 1), (1000, 1), (100_000, 1)):
        view = simulated_view(0, count, thickness)
        certified_pose = partial(geometry.estimate_absolute_pose, *view[:3])
        assert certified_pose().certified
        ours, peer = best_times(certified_pose, partial(peers_camera, view))
        what = f"certified absolute pose, {count:,} points" + ("" if thickness else " on a plane")
        yield timing_row(what, ours, "OpenCV", peer, 5 if count >= 100 else None)
    for kind in ("general", "plane"):
        matches = simulated_pair(kind, 0)
        estimate = partial(geometry.estimate_relative_pose, *matches[:3])
        ours, robust, peer = best_times(
            estimate, partial(estimate, threshold=2), partial(poselib_pose, matches)
        )
        what = "relative pose, 150 matches" + (" on a plane" if kind == "plane" else "")
        yield timing_row(f"{what}, with a threshold", robust, "PoseLib", peer)
        yield from unpublished([Row(what, duration(ours))])


def sampson_rows() -> Iterator[Row]:
    pairs = list(oxford_pairs(SHARED).values())
    results = geometry.estimate_fundamentals(pairs, cost="sampson")
    certified = sum(result.certified for result in results)
    above = sum(
        r.bound > searched_sampson_cost(*pair, starts=4) for pair, r in zip(pairs, results, strict=True)
    )
    yield Row(
        "Oxford pairs certified for Sampson's error",
        f"{certified} of {len(pairs)}",
        target="275",
        met=certified >= 275,
    )
    yield Row("of those bounds, above a cost that was reached", str(above), target="0", met=above == 0)


def relative_rows() -> Iterator[Row]:
    sets = {
        "simulated planes": [simulated_pair("plane", seed) for seed in range(100)],
        "simulated long lenses": [simulated_pair("long lens", seed) for seed in range(100)],
        "pairs of the boxes": model_pairs(geometry.read_scene(SHARED / "data/colmap/boxes_text")),
        "pairs of Zhang's views": model_pairs(zhang_scene(SHARED)),
    }
    for name, pairs in sets.items():
        poses = [geometry.estimate_relative_pose(*pair[:3], threshold=2) for pair in pairs]
        wrong = [
            pose for pair, pose in zip(pairs, poses, strict=True) if pair.degrees_off(pose.R, pose.t) > 10
        ]
        peer = sum(pair.degrees_off(*poselib_pose(pair)) > 10 for pair in pairs)
        warned, certified = (
            sum(pose.degeneracy is not None for pose in wrong),
            sum(pose.certified for pose in poses),
        )
        ours = f"{len(wrong)} wrong" + (f", {warned} of them with a warning" if wrong else "")
        what = f"relative poses of {len(pairs)} {name}"
        yield Row(
            what,
            f"{ours}; {certified} certified",
            f"PoseLib: {peer} wrong",
            "",
            "no more wrong",
            len(wrong) <= peer,
        )


def absolute_rows() -> Iterator[Row]:
    for name, folder in (("the boxes", "boxes_text"), ("the Lund door", "lund_door_text")):
        scene, certified, costlier = geometry.read_scene(SHARED / "data/colmap" / folder), [], 0
        for count in (4, 6, 10, 30, 100):
            views = model_views(scene, count, 50)
            poses = [geometry.estimate_absolute_pose(*view[:3]) for view in views]
            certified.append(sum(pose.certified for pose in poses))
            costlier += sum(
                v.cost(p.R, p.t) > v.opencv_cost() * (1 + 1e-8) for v, p in zip(views, poses, strict=True)
            )
        yield Row(
            f"absolute poses from 4, 6, 10, 30 and 100 points of {name}, 50 of each",
            f"{', '.join(map(str, certified))} certified",
            f"OpenCV: cheaper in {costlier}",
            target="45 with 30 points, and none cheaper",
            met=certified[3] >= 45 and not costlier,
        )
