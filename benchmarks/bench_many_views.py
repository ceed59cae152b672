"""A reconstruction of many views.

A simulated COLMAP database of cameras on a ring. A wrong pair has matches that agree with a false pose. It runs
in a new process, with no executor.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import geometry
from benchmarks.harness import Row, duration
from benchmarks.processes import in_new_process
from benchmarks.reconstructions import centres_of, mean_error, write_database


def timed(database: Path) -> tuple[float, np.ndarray]:
    geometry.reconstruct(geometry.simulate.scene())
    began = time.perf_counter()
    poses = geometry.reconstruct(database).scene.poses
    return time.perf_counter() - began, poses


def five_hundred_views(scratch: Path) -> Row:
    truth = geometry.simulate.scene(500, 15_000, track_length=8)
    pairs = write_database(truth, scratch / "ring.db", wrong_share=0.1)
    (seconds, poses), peak = in_new_process(timed, scratch / "ring.db")
    adjusted = geometry.bundle_adjust(truth, fixed_intrinsics=True).scene.poses
    error, least = (mean_error(centres_of(each), centres_of(truth.poses)) for each in (poses, adjusted))
    return Row(
        f"500 simulated views, {pairs:,} pairs, a tenth of them wrong",
        f"{np.isfinite(poses[:, 0, 0]).sum()} images, {duration(seconds)}, {peak / 1e9:.2f} GB",
        comparison=f"{error / least:.2f} of the error of adjusting the truth",
    )


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        yield five_hundred_views(Path(scratch))
