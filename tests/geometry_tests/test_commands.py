"""The `geometry` command, run as a user would."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import distributed
import numpy as np
import pytest

import geometry
from geometry import simulate
from geometry.cli import main
from geometry.io.matches import read_correspondences
from geometry.io.wand import read_wand
from moments.support.results import jsonable
from tests.geometry_tests.test_scene_files import colmap_cost, rigged_model

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@dataclasses.dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command line in a scratch folder that holds the sample files."""
    for path in [*EXAMPLES.glob("*.csv"), EXAMPLES / "scene.bal"]:
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)

    def run_line(line, *more):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        return Run(stop.value.code, *capsys.readouterr())

    return run_line


def sample_scene():
    return geometry.read_scene("observations.csv")


IN_PYTHON = {
    "fundamental motorcycle.csv": lambda: geometry.estimate_fundamental(
        *geometry.read_matches("motorcycle.csv")
    ),
    "triangulate observations.csv": lambda: geometry.triangulate(
        sample_scene().cameras, sample_scene().tracks
    ),
    "homography plane.csv --norm linf": lambda: geometry.estimate_homography(
        *geometry.read_matches("plane.csv"), norm="linf"
    ),
    "resect resection.csv": lambda: geometry.estimate_camera(*read_correspondences("resection.csv")),
    "fundamental motorcycle.csv --cost sampson": lambda: geometry.estimate_fundamental(
        *geometry.read_matches("motorcycle.csv"), cost="sampson"
    ),
    "relative-pose motorcycle.csv --lens 995,311,255 --lens2 995,995,342,255 --threshold 1": lambda: (
        geometry.estimate_relative_pose(
            *geometry.read_matches("motorcycle.csv"),
            *([[995, 0, cx], [0, 995, 255], [0, 0, 1]] for cx in (311, 342)),
            threshold=1,
        )
    ),
    "absolute-pose resection.csv --lens radial_fisheye,800,320,240,0.3,0": lambda: (
        geometry.estimate_absolute_pose(
            *read_correspondences("resection.csv"), geometry.Lens("RADIAL_FISHEYE", [800, 320, 240, 0.3, 0])
        )
    ),
    "known-rotations observations.csv": lambda: geometry.solve_known_rotations(
        sample_scene().cameras[..., :3], sample_scene().tracks
    ),
    "adjust scene.bal": lambda: geometry.bundle_adjust(geometry.read_scene("scene.bal")),
    "wand wand.csv": lambda: geometry.calibrate_wand(*read_wand("wand.csv")),
    "wand wand.csv --correct-bias --skew --max-iterations 50": lambda: geometry.calibrate_wand(
        *read_wand("wand.csv"), correct_bias=True, skew=True, max_iterations=50
    ),
}


@pytest.mark.parametrize("line", IN_PYTHON)
def test_each_command_reports_the_functions_result(line, run):
    expected, printed = jsonable(IN_PYTHON[line]()), run(line, "--json")
    expected.pop("scene", None)
    assert (printed.status, printed.err) == (0, "")
    assert {name: printed.json[name] for name in expected} == expected
    text = run(line, "--plot", "picture.png")
    shown = next(line for line in text.out.splitlines() if line.startswith("cost")).split()[1]
    assert (text.status, float(shown)) == (0, pytest.approx(np.sum(expected["cost"]), rel=1e-9))
    assert Path("picture.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("fundamental motorcycle.csv --threshold 1 --refine sampson", 0),
        ("fundamental scene.bal --views 3 1 --plot lines.svg", 0),
        ("resect scene.bal --view 2", 0),
        ("fundamental scene.bal --cost sampson", 0),
        ("relative-pose scene.bal --views 2 1 --plot lines.png", 0),
        ("absolute-pose scene.bal --view 2 --threshold 3", 0),
        ("triangulate scene.bal --threshold 30", 0),
        ("adjust observations.csv --cameras cameras.csv", 0),
        ("adjust scene.bal --start triangulate --loss huber --fix-cameras 0,2-3 --fix-intrinsics all", 0),
        ("adjust scene.bal --start known-rotations --plot-residuals a.png --plot-convergence b.png", 0),
        ("fundamental motorcycle.csv --method eight_point", 1),
        ("adjust scene.bal --max-iterations 1", 1),
    ],
)
def test_exit_status(line, status, run):
    done = run(line)
    assert (done.status, done.err) == (status, "")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fundamental absent.csv", "No such file"),
        ("fundamental wand.csv", "wand.csv, line 1"),
        ("fundamental plane.csv --plot a.doc", ".png"),
        ("fundamental plane.csv --plot nowhere/a.png", "no folder"),
        ("fundamental plane.csv --plot a.png --images plane.csv plane.csv", "cannot read the image"),
        ("fundamental scene.bal --plot a.png", "--views"),
        ("fundamental scene.bal --views 0 9", "no views 0 and 9"),
        ("fundamental scene.bal --jobs 2 --scheduler x", "exclude"),
        ("fundamental scene.bal --scheduler nonsense://", "--scheduler"),
        ("triangulate plane.csv", "point,view,x,y"),
        ("triangulate scene.bal --method kkt", "gauss_newton"),
        ("triangulate observations.csv -o cameras.csv", "is an input"),
        ("resect scene.bal", "--view"),
        ("relative-pose scene.bal --views 1 1", "two of its views"),
        ("relative-pose plane.csv", "no intrinsics"),
        ("absolute-pose resection.csv --lens 800,320", "F,CX,CY"),
        ("absolute-pose resection.csv --lens OPENCV,800", "takes 8 params"),
        ("adjust scene.bal -o scene.bal", "--overwrite"),
        ("adjust scene.bal -o a --format nvm", "bundler"),
        ("adjust scene.bal --fix-points 0-99999999999", "from 0 to 29"),
        ("adjust scene.bal --fix-intrinsics f,zoom", "none of focal"),
        ("adjust scene.bal --fix-intrinsics 9:f", "indices from 0"),
        ("wand wand.csv --positions 0,a", "--positions"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(line, cause, run):
    done = run(line)
    assert (done.status, done.err.count("\n")) == (2, 1)
    assert cause in done.err


@pytest.mark.parametrize(
    ("which", "held"), [("focal,k2", np.s_[:, ::2]), ("0,2:k1", np.s_[0:3:2, 1]), ("1-2", np.s_[1:3])]
)
def test_fix_intrinsics_holds_what_it_names_and_no_more(which, held, run):
    run(f"adjust scene.bal --fix-intrinsics {which} --max-iterations 3 -o out.bal")
    before, after = (
        np.array([lens.params for lens in geometry.read_scene(name).lenses])
        for name in ("scene.bal", "out.bal")
    )
    expected = np.zeros(before.shape, dtype=bool)
    expected[held] = True
    assert np.array_equal(before == after, expected)


def test_a_bad_track_gives_status_1_valid_json_and_its_own_row(run):
    with open("observations.csv", "a") as file:
        file.write("77,0,5,5\n")
    done = run("triangulate observations.csv --json -o points.csv")
    assert (done.status, done.json["point_ids"][-1], done.json["points"][-1]) == (1, 77, [None] * 3)
    rows = np.genfromtxt("points.csv", delimiter=",", names=True, dtype=None)
    assert rows["status"].tolist() == ["ok"] * 20 + ["undetermined"]
    assert rows["x"][:20].tolist() == [point[0] for point in done.json["points"][:20]]


def test_known_rotations_takes_3x3_cameras(run):
    np.savetxt("M.txt", sample_scene().cameras[..., :3].reshape(-1, 9))
    done = run("known-rotations observations.csv --cameras M.txt --json -o placed.npz")
    assert np.hypot(*geometry.read_scene("placed.npz").residuals().T).max() == pytest.approx(
        done.json["cost"]
    )
    assert "no positions" in run("triangulate observations.csv --cameras M.txt").err


@pytest.mark.parametrize("command", ["fundamental", "homography"])
def test_wrong_matches_are_pointed_out(command, run, shared):
    path = shared / "data/adelaidermf/bonython.csv"
    assert "add --threshold" in run(command, path).out
    assert "add --threshold" not in run(f"{command} --threshold 2", path).out


def test_a_models_folder_is_made_with_those_above_it(run):
    assert run("adjust scene.bal -o new/sparse/0 --format colmap").status == 0
    assert len(geometry.read_scene("new").points) == 30
    assert "no folder" in run("adjust scene.bal -o absent/scene.bal").err


def test_a_folder_goes_on_past_a_bad_file(run):
    Path("pairs").mkdir()
    for name in ("motorcycle.csv", "wand.csv"):
        shutil.copy(name, "pairs")
    done = run("fundamental pairs --json")
    assert (done.status, [(pair["file"], pair["certified"]) for pair in done.json]) == (
        2,
        [("motorcycle.csv", True)],
    )
    assert "wand.csv, line 1" in done.err


def test_pycolmap_computes_the_cost_that_adjust_reports(run, shared):
    rigged = geometry.read_scene(rigged_model(Path("rig")))
    geometry.write_scene(simulate.disturbed(rigged), "rig", overwrite=True)
    for model in (shared / "data/colmap/boxes_bin", "rig"):
        done = run("adjust --json -o adjusted", model)
        assert done.json["cost"] < done.json["initial_cost"]
        assert colmap_cost("adjusted") == pytest.approx(done.json["cost"], rel=1e-9, abs=1e-9)


def test_help_imports_no_numerical_library():
    watch = "import sys, geometry.cli\ntry: geometry.cli.main()\nfinally: print('numpy' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", watch, "adjust", "--help"], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()[-1]) == (0, "False")


class DiesOnce(distributed.WorkerPlugin):
    """Ends the first worker to finish a task, before it can hand the result over."""

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **_):
        if finish == "memory":
            try:
                self.marker.mkdir()
            except FileExistsError:
                return
            os._exit(1)


def test_processes_and_a_cluster_give_the_serial_results_also_when_a_worker_dies(run, tmp_path):
    geometry.write_scene(simulate.scene(40, 2500, model="PROJECTIVE", track_length=8), "large.npz")
    serial = {line: run(line) for line in ("fundamental large.npz --json", "triangulate large.npz --json")}
    assert [len(done.out) > 10**5 for done in serial.values()] == [True, True]
    line = next(iter(serial))
    assert run(line, "--jobs", 2) == serial[line]
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=50, **loopback) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        for number, (line, expected) in enumerate(serial.items()):
            marker = tmp_path / f"death {number}"
            client.register_plugin(DiesOnce(marker), name="dies once")
            done = run(line, "--scheduler", cluster.scheduler_address)
            assert marker.exists()
            assert (done.status, done.out) == (expected.status, expected.out)
