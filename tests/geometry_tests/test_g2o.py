"""g2o files, and `geometry pose-graph`."""

import gzip
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from geometry import InputError, read_pose_graph, simulate, solve_pose_graph, write_pose_graph
from geometry.io import g2o
from tests.geometry_tests.test_commands import EXAMPLES, run  # noqa: F401

TRIANGLE = """# café
VERTEX_SE2 007 5 5 0  # home
FIX 7

EDGE_SE2 007 18446744073709551615 1.0 0 2.0944 1 0 0 1 0 1
EDGE_SE2 18446744073709551615 18446744073709551614 1.00 0 2.0944 1 0 0 1 0 1
EDGE_SE2 18446744073709551614 7 1.1e0 0 2.0944 4 1 0 4 0 9
"""
EDGE = "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n"


@pytest.fixture
def file(tmp_path):
    return tmp_path / "graph.g2o"


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("cp1252"),
        lambda text: gzip.compress(text.encode("utf-16")),
    ],
)
def test_only_the_vertices_change_in_a_round_trip(file, encode):
    file.write_bytes(encode(TRIANGLE))
    graph = read_pose_graph(file)
    assert graph.ids.tolist() == [7, 2**64 - 2, 2**64 - 1]
    assert graph.weights[2] == pytest.approx([9, 3.75])
    solved = solve_pose_graph(graph)
    with pytest.raises(InputError, match="is an input"):
        write_pose_graph(solved.graph, file)
    write_pose_graph(solved.graph, file, overwrite=True)
    written, typed = file.read_text(encoding="utf-8").splitlines(), TRIANGLE.splitlines()
    assert written[2] == typed[0]
    assert written[3].startswith("VERTEX_SE2 007 5")
    assert written[3].endswith("# home")
    assert written[4:] == typed[2:]
    assert np.allclose(read_pose_graph(file).poses, solved.poses, atol=1e-14)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_new_or_edited_graph_reads_back(tmp_path, dimension):
    graph = replace(simulate.pose_graph(90, dimension=dimension)[0], ids=np.arange(90) * 3 - 5, fixed=[4])
    for name in ("new.g2o.bz2", "edited.g2o"):
        write_pose_graph(graph, tmp_path / name)
        again = read_pose_graph(tmp_path / name)
        for field in ("pairs", "measurements", "information", "poses", "ids", "fixed"):
            assert np.allclose(getattr(again, field), getattr(graph, field), atol=1e-14)
        again.measurements[0, 0, -1] += 1
        graph = again


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("VERTEX_XY 2 0 0", "'VERTEX_XY' is an unknown record"),
        ("\x1b[2J 0", r"'\\x1b\[2J' is an unknown record"),
        ("VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1", "in 3D"),
        ("EDGE_SE2 0 1 1 0 0 1 0", "takes 11 values, not 7"),
        ("VERTEX_SE2 1.5 0 0 0", "not a whole number"),
        ("VERTEX_SE2 1 0,5 0 0", "'0,5'"),
        ("VERTEX_SE2 1 nan 0 0", "not finite"),
        ("VERTEX_SE2 0 1 1 1", "same id"),
        ("EDGE_SE2 1 1 1 0 0 1 0 0 1 0 1", "to itself"),
        ("EDGE_SE2 0 1 1 0 0 1 2 0 1 0 1", "not positive definite"),
        ("FIX 9", "not there"),
    ],
)
def test_a_bad_record_is_named_with_its_line(file, line, cause):
    file.write_text(f"VERTEX_SE2 0 0 0 0\n{EDGE}\n{line}\n{EDGE}")
    with pytest.raises(InputError, match=f"line 4: .*{cause}"):
        read_pose_graph(file)


def test_empty_and_overlong_files_and_null_quaternions_are_refused(file, monkeypatch):
    monkeypatch.setattr(g2o, "MOST_LINES", 10)
    null = "EDGE_SE3:QUAT 0 1" + " 0" * 28
    for text, cause in (("", "not a g2o pose graph"), (EDGE * 11, "limit of 10"), (null, "quaternion")):
        file.write_text(text)
        with pytest.raises(InputError, match=cause):
            read_pose_graph(file)


def test_the_command_solves_writes_and_plots(run):  # noqa: F811
    done = run("pose-graph -o solved.g2o --plot walk.png", str(EXAMPLES / "walk.g2o"))
    assert done.status == 0
    assert "yes: the global minimum" in done.out
    assert Path("walk.png").stat().st_size > 10_000
    again = run("pose-graph solved.g2o --json").json
    assert again["initial_cost"] == pytest.approx(again["bound"])
    assert run("pose-graph solved.g2o -o solved.g2o").status == 2
