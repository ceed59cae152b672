"""The package among other libraries, threads and streams."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pycolmap
import pytest

import geometry
from geometry.cli import main

MATCHES = Path(__file__).resolve().parents[2] / "examples/motorcycle.csv"


def test_pycolmap_imported_after_geometry_leaves_zlib_working():
    code = "import geometry, pycolmap, zlib; assert zlib.decompress(zlib.compress(bytes(999))) == bytes(999)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_reading_from_threads_leaves_no_filter_or_log_level_changed(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((20_000, 4)))
    geometry.write_scene(geometry.simulate.scene(3, 30), tmp_path / "model", "colmap")
    before = list(warnings.filters), pycolmap.logging.minloglevel
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(geometry.read_matches, [tmp_path / "a.npy"] * 100))
        list(pool.map(geometry.read_scene, [tmp_path / "model"] * 50))
    assert (warnings.filters, pycolmap.logging.minloglevel) == before


def test_the_threshold_reaches_a_poselib_that_reads_only_max_error(monkeypatch):
    import poselib

    def version_3(x1, x2, options):
        known = {"max_epipolar_error": options.get("max_error", 1.0), **options.get("ransac", {})}
        return poselib.estimate_fundamental(x1, x2, known)

    matches = geometry.read_matches(MATCHES)
    expected = geometry.estimate_fundamental(*matches, threshold=0.05).inliers
    monkeypatch.setitem(sys.modules, "poselib", SimpleNamespace(estimate_fundamental=version_3))
    assert np.array_equal(geometry.estimate_fundamental(*matches, threshold=0.05).inliers, expected)
    assert expected.mean() < 0.9


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("flags", [[], ["-u"]])
def test_a_full_standard_output_is_one_line_and_status_2(flags):
    with open("/dev/full", "w") as full:
        command = [sys.executable, *flags, "-m", "geometry.cli", "fundamental", MATCHES]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (2, "error: cannot write the output: No space left on device\n")


def test_a_missing_argument_is_named(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fundamental"])
    assert "Missing argument" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["cloud", "cloud.csv"])
def test_a_named_format_needs_no_suffix(name, tmp_path):
    geometry.write_scene(geometry.simulate.scene(3, 5), tmp_path / name, "ply")
    assert (tmp_path / name).read_bytes().startswith(b"ply\n")
