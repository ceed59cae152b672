"""Reading files.

Our readers also detect the dialect and check every cell, and that for COLMAP runs pycolmap's first.
"""

import bz2
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pycolmap

import geometry
from benchmarks.harness import SHARED, Row, best_times, duration, timing_row, unpublished


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        yield from _readers(Path(scratch))
        yield from unpublished(_commands(Path(scratch)))


def _readers(folder: Path) -> Iterator[Row]:
    table = folder / "matches.csv"
    matches = np.random.default_rng(0).uniform(0, 2000, (1_000_000, 4))
    np.savetxt(table, matches, "%.4f", ",", header="x1,y1,x2,y2", comments="")
    ours, peer = best_times(
        lambda: geometry.read_matches(table), lambda: np.loadtxt(table, delimiter=",", skiprows=1), rounds=2
    )
    yield timing_row("Read a million matches from CSV", ours, "numpy.loadtxt", peer)
    model = SHARED / "data/colmap/lund_door_text"
    ours, peer = best_times(
        lambda: geometry.read_scene(model), lambda: pycolmap.Reconstruction(model), rounds=3
    )
    yield timing_row("Read the Lund door (COLMAP text, 73,327 observations)", ours, "pycolmap", peer)


def _commands(folder: Path) -> Iterator[Row]:
    yield _command_row("`geometry --help`", ["--help"], status=0, at_most=1)
    claim, archive = folder / "claim.txt", folder / "endless.bz2"
    claim.write_text("2 1000000000000 5\n0 0 1 1\n")
    archive.write_bytes(bz2.compress(b"1,2,3,4\n" * 2**17) * 20_000)
    yield _command_row(
        "Refuse a BAL header that claims 10¹² points", ["adjust", str(claim)], status=2, at_most=5
    )
    yield _command_row(
        "Refuse an archive that expands to 20 GB", ["fundamental", str(archive)], status=2, at_most=5
    )


def _command_row(what: str, arguments: list[str], status: int, at_most: float) -> Row:
    def run() -> None:
        done = subprocess.run([sys.executable, "-m", "geometry.cli", *arguments], capture_output=True)
        if done.returncode != status:
            raise RuntimeError(f"{what}: exit status {done.returncode}\n{done.stderr.decode()}")

    (seconds,) = best_times(run, rounds=3)
    return Row(what, duration(seconds), target=f"under {at_most:g} s", met=seconds < at_most)
