"""Bundle adjustment.

Every run is at default settings, and times leave out reading the files. Both we and pycolmap use every core.
Its default settings go on long after the cost has settled, so it is also timed with
the fewest iterations that bring it within 0.01% of our cost (32 at most). SciPy has the settings of its own
bundle adjustment recipe: `trf`, sparse finite differences, `x_scale="jac"` and `ftol=1e-4`. Each scene of
1,000 cameras has its own process, whose peak memory includes the simulation; the noise predicts its cost.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from bisect import bisect_left
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import optimize, sparse

import geometry
from benchmarks.harness import ROOT, SHARED, Row, best_times, duration, timing_row, unpublished
from geometry import Scene, bundle_adjust, simulate
from geometry.core.rotations import rotation_from_vector, vector_from_rotation

LADYBUG, LUND = "bal/problem-49-7776-pre.txt", "colmap/lund_door_text"
CONVERGED_COSTS = {
    LADYBUG: 26688.6,
    "bal/problem-21-11315-pre.txt": 60757.3,
    "colmap/boxes_bin": 17175.13,
    LUND: 21844.69,
}


def read(name: str) -> Scene:
    return geometry.read_scene(SHARED / "data" / name)


def colmap_cost(model) -> float:
    """The sum of squared pixel errors of a pycolmap model, by pycolmap's own projection."""
    cost = 0.0
    for image in model.images.values():
        seen = image.get_observation_points2D()
        points = np.array([model.points3D[keypoint.point3D_id].xyz for keypoint in seen])
        pixels = image.camera.img_from_cam(image.cam_from_world() * points)
        cost += np.square(pixels - [keypoint.xy for keypoint in seen]).sum()
    return cost


def converged_costs() -> Iterator[Row]:
    for name, reference in CONVERGED_COSTS.items():
        result = bundle_adjust(read(name))
        excess = result.cost / reference - 1
        ours = f"{result.cost:.7g} in {result.iterations} iterations"
        peer = f"reference: {reference:.7g}"
        yield Row(f"cost, {Path(name).stem}", ours, peer, f"{excess:+.4%}", "within 0.1%", abs(excess) < 1e-3)


def beside_pycolmap(what: str, scene: Scene, at_most: float | None) -> Iterator[Row]:
    import pycolmap

    with tempfile.TemporaryDirectory() as folder:
        geometry.write_scene(scene, Path(folder, "model"), "colmap")
        start = pycolmap.Reconstruction(Path(folder, "model"))

    def run(iterations: int | None):
        model, options = pycolmap.Reconstruction(start), pycolmap.BundleAdjustmentOptions(print_summary=False)
        if iterations is not None:
            options.ceres.solver_options.max_num_iterations = iterations
        began = time.perf_counter()
        pycolmap.bundle_adjustment(model, options)
        return time.perf_counter() - began, model

    goal = bundle_adjust(scene).cost * (1 + 1e-4)
    fewest = bisect_left(range(32), True, key=lambda count: colmap_cost(run(count)[1]) <= goal)
    (ours,) = best_times(lambda: bundle_adjust(scene), rounds=2)
    peer = min(run(fewest)[0] for _ in range(2))
    yield timing_row(f"{what}, to the same cost", ours, f"pycolmap, {fewest} iterations", peer, at_most)
    if at_most is not None:
        yield timing_row(f"{what}, default settings", ours, "pycolmap", run(None)[0], at_most)


def scipy_adjustment(scene: Scene) -> float:
    """The cost that SciPy reaches on a BAL scene."""
    view, point, views = scene.tracks.view, scene.tracks.point, len(scene.poses)

    def residuals(x):
        cameras, points = x[: 9 * views].reshape(-1, 9), x[9 * views :].reshape(-1, 3)
        rotations = rotation_from_vector(cameras[:, :3])[view]
        Y = np.einsum("mij,mj->mi", rotations, points[point]) + cameras[view, 3:6]
        p, (f, k1, k2) = -Y[:, :2] / Y[:, 2:], cameras[view, 6:].T
        s = np.einsum("mi,mi->m", p, p)
        return ((f * (1 + s * (k1 + s * k2)))[:, None] * p - scene.tracks.xy).ravel()

    touched = [
        sparse.kron(sparse.eye_array(owner.max() + 1, format="csr")[owner], np.ones((2, size)))
        for owner, size in ((view, 9), (point, 3))
    ]
    lenses = [scene.lenses[index].params for index in scene.lens_of_view]
    cameras = np.hstack([vector_from_rotation(scene.poses[..., :3]), scene.poses[..., 3], lenses])
    start = np.append(cameras, scene.points)
    fit = optimize.least_squares(
        residuals, start, jac_sparsity=sparse.hstack(touched), x_scale="jac", ftol=1e-4
    )
    return 2 * fit.cost


def beside_scipy() -> Iterator[Row]:
    scene = read(LADYBUG)
    (ours,) = best_times(lambda: bundle_adjust(scene), rounds=2)
    began = time.perf_counter()
    cost = scipy_adjustment(scene)
    peer = time.perf_counter() - began
    what = f"Ladybug (49 cameras), to a cost of {bundle_adjust(scene).cost:.6g}"
    yield timing_row(what, ours, f"SciPy, to {cost:.6g}", peer)


def adjust_simulated(views: int, points: int, sequential: bool) -> None:
    """Runs in a process of its own, and prints what it measured."""
    truth = simulate.scene(
        views, points, model="BAL", shared_lens=False, track_length=8, sequential=sequential
    )
    scene = simulate.disturbed(truth)
    began = time.perf_counter()
    result = bundle_adjust(scene)
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    predicted = 0.5**2 * (2 * len(scene.tracks) - 3 * points - 9 * views + 7)
    print(
        json.dumps(
            [seconds, peak, result.iterations, result.solver, result.converged, result.cost / predicted]
        )
    )


def in_new_process(views: int, points: int, sequential: bool, **environment: str) -> list:
    code = f"from benchmarks.bench_bundle import *; adjust_simulated({views}, {points}, {sequential})"
    command = [sys.executable, "-c", code]
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=os.environ | environment))


def thousand_cameras() -> Iterator[Row]:
    for kind, sequential in (("a sequence", True), ("a collection", False)):
        seconds, peak, iterations, solver, converged, ratio = in_new_process(1000, 125_000, sequential)
        yield Row(
            f"1,000 cameras and 10⁶ observations, {kind}",
            f"{duration(seconds)}, {peak / 1e9:.2f} GB, {iterations} iterations ({solver})",
            comparison=f"{ratio:.4f} of the predicted cost",
            target="under 4 GB",
            met=converged and peak < 4e9,
        )


def first_call() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (in_new_process(8, 200, True, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
    yield Row("first call, with compilation", duration(cold), comparison=f"{duration(warm)} once cached")


def rows() -> Iterator[Row]:
    yield from unpublished(converged_costs())
    yield from beside_pycolmap(
        "Lund door, points disturbed", simulate.disturbed(read(LUND), cameras=False), 1
    )
    sequence = simulate.disturbed(simulate.scene(300, 9000, track_length=8))
    yield from beside_pycolmap("a sequence of 300 cameras", sequence, None)
    yield from beside_scipy()
    yield from thousand_cameras()
    yield from first_call()
