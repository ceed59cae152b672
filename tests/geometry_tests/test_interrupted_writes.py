"""Every writer, on a disk that fills up and in a process that is killed: the old output or the new, whole."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pycolmap
import pytest

import geometry
import moments
from geometry import InputError, read_scene, simulate, write_scene

resource = pytest.importorskip("resource")
pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")

OLD, NEW = (simulate.scene(3, points, model="SIMPLE_PINHOLE") for points in (6, 9))
SCENES = ["colmap_binary", "colmap_text", "oxford", "csv", "bal", "bundler", "npz"]


def scene_writer(format):
    return lambda path, new: write_scene(NEW if new else OLD, path, format, overwrite=True)


def write_points(path, new):
    geometry.write_points((NEW if new else OLD).points, path)


def write_pose_graph(path, new):
    geometry.write_pose_graph(simulate.pose_graph(3 + new)[0], path)


def write_picture(path, new):
    geometry.plot.residuals(np.eye(2) * (1 + new), path=path)


def write_certificate(path, new):
    moments.minimize(f"x^2 + {1 + new} x").certificate.save(path)


def write_relaxation(path, new):
    moments.relax(f"x^2 + {1 + new} x", order=1).write_sdpa(path)


WRITERS = {format: scene_writer(format) for format in SCENES} | {
    "scene.csv": scene_writer(None),
    "scene.bal.gz": scene_writer(None),
    "points.ply": write_points,
    "points.csv": write_points,
    "graph.g2o": write_pose_graph,
    "graph.g2o.xz": write_pose_graph,
    "errors.jpg": write_picture,
    "proof.json": write_certificate,
    "relaxation.dat-s": write_relaxation,
}


def contents(folder, hidden=True):
    files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {
        file: (folder / file).read_bytes()
        for file in files
        if hidden or not any(part.startswith(".") for part in file.parts)
    }


def in_child(prepare, write, path):
    """The exit status of a process that writes the new output: 0, 2 if it was refused, or minus a signal."""
    if (child := os.fork()) == 0:
        status = 1
        try:
            prepare()
            write(path, True)
            status = 0
        except InputError:
            status = 2
        finally:
            os._exit(status)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def limit_files(size, action=signal.SIG_IGN):
    def prepare():
        signal.signal(signal.SIGXFSZ, action)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    return prepare


def kill_at_move(count):
    moves = itertools.count()

    def hook(event, _):
        if event == "os.rename" and next(moves) == count:
            os.kill(os.getpid(), signal.SIGKILL)

    return lambda: sys.addaudithook(hook)


@pytest.mark.parametrize("name", WRITERS)
def test_a_write_that_is_cut_short_leaves_the_old_output(name, tmp_path):
    write, path = WRITERS[name], tmp_path / name
    write(path, True)
    largest = max(map(len, contents(tmp_path).values()))
    write(path, False)
    before = contents(tmp_path)
    # The last of these cuts only the end of the last line. A compressed size varies by a few bytes.
    for size in (0, largest // 2, largest - (10 if name.endswith("gz") else 1)):
        assert in_child(limit_files(size), write, path) == 2
        assert contents(tmp_path) == before
    assert in_child(limit_files(largest // 2, signal.SIG_DFL), write, path) == -signal.SIGXFSZ
    assert contents(tmp_path, hidden=False) == before


@pytest.mark.parametrize(
    ("name", "earlier"),
    [*((name, name) for name in [*SCENES, "scene.csv"]), ("colmap_text", "colmap_binary")],
)
def test_a_kill_between_any_two_moves_leaves_one_whole_scene(name, earlier, tmp_path):
    path, sizes = tmp_path / "out" / name, []
    for count in itertools.count():
        shutil.rmtree(path.parent, ignore_errors=True)
        path.parent.mkdir()
        WRITERS[earlier](path, False)
        before = contents(path.parent)
        status = in_child(kill_at_move(count), WRITERS[name], path)
        if name.startswith("colmap") and contents(path.parent, hidden=False) != before:
            assert points_that_colmap_reads(path) in (None, len(NEW.points))
        scene = read_scene(path)
        sizes.append(len(scene.points))
        assert scene.cost == pytest.approx((OLD if sizes[-1] == len(OLD.points) else NEW).cost)
        if status == 0:
            break
        assert status == -signal.SIGKILL
    assert sizes == sorted(sizes)
    assert (sizes[0], sizes[-1]) == (len(OLD.points), len(NEW.points))


def points_that_colmap_reads(path):
    try:
        return pycolmap.Reconstruction(path).num_points3D()
    except ValueError:
        return None


def test_adjusting_a_model_in_place_on_a_full_disk_exits_with_2(tmp_path):
    write_scene(simulate.scene(3, 60), tmp_path / "m", "colmap")
    before = contents(tmp_path)
    command = [sys.executable, "-m", "geometry.cli", "adjust", "m", "-o", "m", "--overwrite"]
    done = subprocess.run(command, cwd=tmp_path, preexec_fn=limit_files(2048), capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "disk full" in done.stderr
    assert contents(tmp_path) == before


def test_replacing_keeps_links_modes_and_the_folders_other_files(tmp_path):
    write_scene(OLD, tmp_path / "private.bal")
    (tmp_path / "private.bal").chmod(0o600)
    (tmp_path / "link.bal").symlink_to("private.bal")
    write_scene(NEW, tmp_path / "link.bal")
    assert len(read_scene(tmp_path / "private.bal").points) == len(NEW.points)
    assert (tmp_path / "private.bal").stat().st_mode & 0o777 == 0o600
    write_scene(NEW, tmp_path, "colmap")
    assert {path.name for path in tmp_path.iterdir() if path.suffix != ".bin"} == {"private.bal", "link.bal"}


@pytest.mark.parametrize("name", [" padded.jpg", "two\nlines.jpg", ""])
def test_a_name_that_colmaps_text_would_change_is_refused(name, tmp_path):
    with pytest.raises(InputError, match="rename the view"):
        write_scene(replace(OLD, view_names=["a b.jpg", name, "c"]), tmp_path / "m", "colmap_text")
    assert not list(tmp_path.iterdir())
