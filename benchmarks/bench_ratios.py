"""Triangulation and known rotations.

The peer for triangulation is a Python loop over `pycolmap.triangulate_multi_view_point`, which proves nothing.
Memory is the peak of a fresh process.
"""

import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import clarabel
import numpy as np

import geometry
from benchmarks.bench_speed import colmap_triangulation
from benchmarks.harness import ROOT, SHARED, Row, best_times, duration, timing_row, unpublished
from geometry.core.cameras import project

DATA = SHARED / "data"


def load(name: str) -> tuple[np.ndarray, geometry.Tracks]:
    scene = geometry.read_scene(DATA / ("olsson/water_tower.npz" if name == "water tower" else f"vgg/{name}"))
    return scene.cameras, scene.tracks


def timed(call: Callable[[], object]) -> tuple[object, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def triangulation_rows() -> Iterator[Row]:
    published = {"dinosaur": 50973.0136765, "corridor": 663.3907772, "house": 1110.9571917}
    for name, total in published.items():
        found = geometry.triangulate(*load(name))
        ours = f"{found.cost.sum():.7f}, {found.certified.sum()} of {len(found.cost)} certified"
        met = abs(found.cost.sum() - total) <= 1e-6 and found.certified.all()
        yield Row(f"L2 cost, {name}", ours, f"published: {total}", "", "within 1e-6, all certified", met)
    cameras, tracks = load("water tower")
    calls = (partial(geometry.triangulate, cameras, tracks, norm=norm) for norm in ("l2", "linf"))
    peer, *ours = best_times(colmap_triangulation(cameras, tracks), *calls)
    for norm, seconds in zip(("L2", "L∞"), ours, strict=True):
        yield timing_row(f"certified {norm} triangulation, water tower", seconds, "pycolmap", peer)


def solver_seconds(call: Callable[[], object]) -> float:
    """The time that `call` spends in Clarabel, by Clarabel's own clock."""
    solvers, make = [], clarabel.DefaultSolver
    with mock.patch("clarabel.DefaultSolver", lambda *problem: solvers.append(make(*problem)) or solvers[-1]):
        call()
    return sum(solver.get_info().solve_time for solver in solvers)


def method_rows() -> Iterator[Row]:
    """Table 2 of Olsson, Eriksson and Kahl. Most of the time of `bisection` goes into posing Clarabel's programs."""
    for views in (5, 10, 20, 30):
        scene = geometry.simulate.scene(views, 100, model="PINHOLE", noise=1.0)
        solve = partial(geometry.triangulate, scene.cameras, scene.tracks, norm="linf")
        yield from compared(f"100 triangulations, {views} cameras", solve, 100)
    for count in (10, 20, 30):
        scene = geometry.simulate.scene(1, count, model="PINHOLE", noise=1.0)
        random = np.random.default_rng(count)
        x1 = random.uniform(0, 640, (count, 2))
        x2 = project(np.eye(3) + random.normal(size=(3, 3)) * [1e-4, 1e-4, 0.1], x1) + random.normal(
            size=x1.shape
        )
        solve = partial(geometry.estimate_homography, x1, x2, norm="linf")
        yield from compared(f"one homography, {count} points", solve)
        solve = partial(geometry.estimate_camera, scene.points, scene.tracks.to_dense()[:, 0], norm="linf")
        yield from compared(f"one resection, {count} points", solve)


def compared(what: str, solve: Callable[..., object], target: int | None = None) -> Iterator[Row]:
    (kkt,) = best_times(partial(solve, method="kkt"), rounds=3)
    socp = timed(partial(solve, method="socp"))[1]
    inside, bisection = timed(partial(solver_seconds, partial(solve, method="bisection")))
    peers = f"socp: {duration(socp)}; bisection: {duration(bisection)} ({duration(inside)} in Clarabel)"
    ratios = f"{bisection / kkt:.0f}× bisection's speed ({inside / kkt:.0f}× Clarabel's)"
    goal = ("", None) if target is None else (f"≥ {target}×", bisection >= target * kkt)
    yield Row(f"L∞ by kkt, {what}", duration(kkt), peers, ratios, *goal)


def newton_step_rows() -> Iterator[Row]:
    """Olsson's Table 3."""
    for name, step in (("library", 1), ("house", 1), ("corridor", 1), ("dinosaur", 10)):
        cameras, tracks = load(name)
        solve = partial(
            geometry.solve_known_rotations, cameras[..., :3], tracks.select(tracks.point % step == 0)
        )
        runs = {method: timed(partial(solve, method=method)) for method in ("kkt", "socp", "bisection")}
        kkt, socp, bisection = (f"{m}: {found.iterations} in {duration(s)}" for m, (found, s) in runs.items())
        costs = [found.cost for found, _ in runs.values()]
        share = runs["socp"][0].iterations / runs["bisection"][0].iterations
        met = share <= 0.5 and np.ptp(costs) <= 1e-6 * costs[0] and all(r.certified for r, _ in runs.values())
        what = f"Newton steps, known rotations, {name}{'' if step == 1 else ', every tenth point'}"
        target = "share ≤ 0.5; all certified and equal"
        yield Row(
            f"{what} ({costs[0]:.4f} px)", f"{kkt}; {socp}", bisection, f"socp takes {share:.2f}", target, met
        )


def peak_memory() -> str:
    status = Path("/proc/self/status")
    peak = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return f"{int(peak[1]) / 1000:.0f} MB" if peak else "memory unknown"


def known_rotations_row(name: str) -> Row:
    cameras, tracks = load("library")
    geometry.solve_known_rotations(cameras[..., :3], tracks)
    cameras, tracks = load(name)
    found, seconds = timed(partial(geometry.solve_known_rotations, cameras[..., :3], tracks))
    ours = f"{found.cost:.5f} px in {duration(seconds)}, {found.iterations} Newton steps, {peak_memory()}"
    return Row(
        f"known rotations, {name}, {len(tracks):,} observations", ours, "", "", "certified", found.certified
    )


def million_tracks_row(norm: str) -> Row:
    cameras, tracks = load("dinosaur")
    geometry.triangulate(cameras, tracks, norm=norm)
    seconds = []
    for copies in (20, 201):
        point = (tracks.point + tracks.n_points * np.arange(copies)[:, None]).ravel()
        many = geometry.Tracks(point, np.tile(tracks.view, copies), np.tile(tracks.xy, (copies, 1)))
        spent = []
        for _ in range(2):  # the first run also pays for the system's first touch of its memory
            found, once = timed(partial(geometry.triangulate, cameras, many, norm=norm))
            spent.append(once)
        seconds.append(min(spent))
    growth = seconds[1] / seconds[0]
    return Row(
        f"{many.n_points:,} tracks, {norm}",
        f"{duration(seconds[1])}, {peak_memory()}",
        f"a tenth of them: {duration(seconds[0])}",
        f"{growth:.1f}× the time",
        "≤ 15×, all certified",
        growth <= 15 and bool(found.certified.all()),
    )


def first_call_rows() -> Iterator[Row]:
    script = "import geometry as g; s = g.read_scene('examples/scene.bal'); g.retriangulate(s, norm='{}')"
    calls = (
        ("l2", "after installing, which compiles"),
        ("linf", "after that"),
        ("linf", "of a later process"),
    )
    with tempfile.TemporaryDirectory() as cache:
        for norm, when in calls:
            command, environment = (
                [sys.executable, "-c", script.format(norm)],
                os.environ | {"NUMBA_CACHE_DIR": cache},
            )
            seconds = timed(partial(subprocess.run, command, cwd=ROOT, env=environment, check=True))[1]
            yield Row(f"first {norm} triangulation {when}", duration(seconds))


def rows() -> Iterator[Row]:
    yield from triangulation_rows()
    yield from unpublished(method_rows())
    yield from unpublished(newton_step_rows())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        yield from fresh.map(million_tracks_row, ("l2", "linf"))
        yield from fresh.map(known_rotations_row, ("dinosaur", "water tower"))
    yield from first_call_rows()
