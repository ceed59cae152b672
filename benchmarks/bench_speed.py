"""A proved answer beside an unproved one.

The peers prove nothing. That for triangulation is a Python loop over `pycolmap.triangulate_multi_view_point`,
whose arguments are built beforehand. Our batches use every core unless the row says otherwise.
"""

import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import cv2
import numpy as np
import pycolmap

import geometry
from benchmarks.harness import ROOT, SHARED, Row, best_times, timing_row
from geometry.core.cameras import homogeneous

DATA = SHARED / "data"


def on_one_core(call: Callable[[], object]) -> Callable[[], object]:
    return mock.patch.dict(os.environ, OMP_NUM_THREADS="1")(lambda: call())


def batch_rows(what: str, ours: Callable, name: str, peer: Callable, target: float | None) -> Iterator[Row]:
    every, one, theirs = best_times(ours, on_one_core(ours), peer, rounds=7)
    yield timing_row(what, every, name, theirs, target)
    yield timing_row("the same on one core", one, name, theirs)


def fundamental_rows() -> Iterator[Row]:
    simulated = (geometry.simulate.two_views(300, noise=1.0, seed=seed) for seed in range(1000))
    pairs = [(pair.x1, pair.x2) for pair in simulated]
    name, one = "OpenCV's eight-point", pairs[0]
    ours, peer = best_times(
        partial(geometry.estimate_fundamental, *one), partial(cv2.findFundamentalMat, *one, cv2.FM_8POINT)
    )
    yield timing_row("one F from 300 matches", ours, name, peer, 2)

    def opencv() -> list:
        return [cv2.findFundamentalMat(x1, x2, cv2.FM_8POINT) for x1, x2 in pairs]

    yield from batch_rows("1,000 of them", partial(geometry.estimate_fundamentals, pairs), name, opencv, 1)


def colmap_triangulation(cameras: np.ndarray, tracks: geometry.Tracks) -> Callable[[], list]:
    order, starts = tracks.by_point()
    each = [order[first:last] for first, last in itertools.pairwise(starts)]
    arguments = [(list(cameras[tracks.view[seen]]), homogeneous(tracks.xy[seen])) for seen in each]
    return lambda: list(itertools.starmap(pycolmap.triangulate_multi_view_point, arguments))


def triangulation_rows() -> Iterator[Row]:
    scene = geometry.read_scene(DATA / "vgg/dinosaur")
    cameras, tracks = scene.cameras, scene.tracks
    colmap = colmap_triangulation(cameras, tracks)
    for norm, name, target in (("l2", "L2", 0.4), ("linf", "L∞", 1)):
        ours = partial(geometry.triangulate, cameras, tracks, norm=norm)
        yield from batch_rows(f"{name} triangulation of the dinosaur", ours, "pycolmap", colmap, target)


def homography_rows() -> Iterator[Row]:
    x1, x2 = (np.loadtxt(DATA / "zhang" / name).reshape(-1, 2) for name in ("Model.txt", "data1.txt"))
    ours, peer = best_times(
        partial(geometry.estimate_homography, x1, x2), partial(cv2.findHomography, x1, x2)
    )
    yield timing_row("a homography from Zhang's 256 points", ours, "OpenCV", peer, 2)


def adjustment_rows() -> Iterator[Row]:
    scenes = {
        "Ladybug, 49 cameras": geometry.read_scene(DATA / "bal/problem-49-7776-pre.txt"),
        "a sequence of 300 cameras": geometry.simulate.disturbed(
            geometry.simulate.scene(300, 9000, track_length=8)
        ),
    }
    for name, scene in scenes.items():
        adjust = partial(geometry.bundle_adjust, scene)
        every, one = best_times(adjust, on_one_core(adjust), rounds=3)
        assert np.array_equal(adjust().scene.points, on_one_core(adjust)().scene.points)
        yield timing_row(f"bundle adjustment, {name}", every, "ours on one core", one, 1 / 1.5)


def first_run_rows() -> Iterator[Row]:
    def python(*arguments: str, **environment: str) -> None:
        command = [sys.executable, *arguments]
        subprocess.run(command, cwd=ROOT, env=os.environ | environment, check=True, capture_output=True)

    def first() -> None:
        with tempfile.TemporaryDirectory() as cache:
            python("-m", "geometry.cli", "fundamental", "examples/motorcycle.csv", NUMBA_CACHE_DIR=cache)

    cold, peer = best_times(first, partial(python, "-c", "import cvxpy"), rounds=3)
    yield timing_row("the README's first command, with an empty cache", cold, "importing CVXPY", peer, 6)


def rows() -> Iterator[Row]:
    for part in (fundamental_rows, triangulation_rows, homography_rows, adjustment_rows, first_run_rows):
        yield from part()
