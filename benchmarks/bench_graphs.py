"""Pose graphs.

Ours is the whole of `solve_pose_graph`, with its proof. GTSAM (the `bench` extra) makes its chordal start, or
LAGO in 2D, and runs Levenberg-Marquardt with its default settings on the same edges and isotropic weights.
It proves nothing. Neither time includes reading the file. The simulated walks each run in a new process.
"""

import time
from collections.abc import Callable, Iterator

import numpy as np

import geometry
from benchmarks.harness import SHARED, Row, best_times, duration, timing_row
from benchmarks.processes import in_new_process
from moments.support.errors import require

GRAPHS = ("smallGrid3D", "intel", "sphere2500", "parking-garage", "cubicle")


def with_gtsam(graph: geometry.PoseGraph) -> Callable[[], object]:
    gtsam, flat = require("gtsam", "bench"), graph.dimension == 2
    factors = gtsam.NonlinearFactorGraph()
    for (i, j), measured, (kappa, tau) in zip(
        graph.pairs.tolist(), graph.measurements, graph.weights, strict=True
    ):
        # A small turn by θ costs 2κθ².
        noise = gtsam.noiseModel.Diagonal.Precisions(
            [tau, tau, 2 * kappa] if flat else [2 * kappa] * 3 + [tau] * 3
        )
        if flat:
            pose = gtsam.Pose2(*measured[:, 2], np.arctan2(measured[1, 0], measured[0, 0]))
            factors.add(gtsam.BetweenFactorPose2(i, j, pose, noise))
        else:
            factors.add(
                gtsam.BetweenFactorPose3(i, j, gtsam.Pose3(np.vstack([measured, [0, 0, 0, 1]])), noise)
            )
    held = gtsam.noiseModel.Unit.Create(3 if flat else 6)
    factors.add(
        gtsam.PriorFactorPose2(0, gtsam.Pose2(), held)
        if flat
        else gtsam.PriorFactorPose3(0, gtsam.Pose3(), held)
    )
    start = gtsam.lago.initialize if flat else gtsam.InitializePose3.initialize
    return lambda: gtsam.LevenbergMarquardtOptimizer(factors, start(factors)).optimize()


def solve_walk(poses: int) -> tuple[float, bool]:
    geometry.solve_pose_graph(geometry.simulate.pose_graph(100)[0])
    graph, _ = geometry.simulate.pose_graph(poses)
    began = time.perf_counter()
    certified = geometry.solve_pose_graph(graph).certified
    return time.perf_counter() - began, certified


def rows() -> Iterator[Row]:
    for name in GRAPHS:
        graph = geometry.read_pose_graph(SHARED / "data" / "posegraphs" / f"{name}.g2o.xz")
        ours, peer = best_times(
            lambda graph=graph: geometry.solve_pose_graph(graph), with_gtsam(graph), rounds=2
        )
        yield timing_row(f"{name}, {len(graph.poses):,} poses", ours, "GTSAM", peer, 1.5)
    (small, _), small_peak = measured = in_new_process(solve_walk, 10_000)
    for poses in (10_000, 100_000):
        (seconds, certified), peak = measured if poses == 10_000 else in_new_process(solve_walk, poses)
        growth = np.log10([seconds / small, peak / small_peak])
        yield Row(
            f"a simulated walk of {poses:,} poses in 3D",
            f"{duration(seconds)}, {peak / 1e9:.2f} GB, " + ("certified" if certified else "not certified"),
            comparison="time ∝ n^{:.2f}, memory ∝ n^{:.2f}".format(*growth) if growth.any() else "",
            target="exponents ≤ 1.25",
            met=certified and growth.max() <= 1.25,
        )
