"""Names and ids are text: they come back as typed, and never act as a formula or a terminal code."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from geometry import InputError, read_scene, simulate, write_scene
from geometry.cli import main

SCENE = simulate.scene(3, 3, model="PROJECTIVE")
AWKWARD = [
    *("1.1", "1.10", "007", "7", "7.0", "1e3", "-1", "1,5", "1,234", "1234567890123456789", "9" * 25, "inf"),
    *("=1+1", "+a", "@b", "-", "#1.jpg", "# c", "%d", "//e", "NA", "nan", "*", "Total", "view", "point"),
    *(" a", "a ", "'a'", "a'", "'", '"', '"a"', "a,b", "a;1;b", "1\t2", "1|2", "1 # x", "\x1b[2J", "é"),
]
NAME = st.sampled_from(AWKWARD) | st.text("01.,;|#='\" \tae-\x1a\x85", min_size=1, max_size=5)
NAMES = st.lists(NAME, min_size=3, max_size=3, unique=True)


def observations(scene):
    views = scene.view_names or scene.view_ids
    rows = zip(scene.tracks.point, scene.tracks.view, scene.tracks.xy.tolist(), strict=True)
    return {(str(scene.point_ids[point]), str(views[view])): xy for point, view, xy in rows}


@settings(max_examples=200)
@given(views=NAMES, points=NAMES)
@example(views=["#1.jpg", "NA", "c"], points=["1.1", "1.10", "007"])
@example(views=["1", "2", "NA"], points=["1.0", "2.0", "3.0"])
@example(views=["01", "1", "Total"], points=["1234567890123456789", "1234567890123456788", "1"])
def test_names_survive_and_are_no_formulas(views, points, tmp_path_factory):
    folder = tmp_path_factory.mktemp("names")
    scene = replace(SCENE, view_names=views, point_ids=np.array(points, dtype=object))
    for format in ("csv", "npz"):
        write_scene(scene, folder / format, format)
        assert observations(read_scene(folder / format)) == observations(scene)
    with (folder / "csv/observations.csv").open(encoding="utf-8", newline="") as file:
        assert not any(cell.startswith(tuple("=+-@\t")) for row in csv.reader(file) for cell in row[:2])


def typed(folder, points, views=("0", "1", "2"), cameras=("0", "1", "2")):
    rows = [f"{point},{view},1.5,2.5\n" for point in points for view in views]
    (folder / "observations.csv").write_text("point,view,x,y\n" + "".join(rows))
    lines = [",".join(map(str, [name, *P.ravel()])) for name, P in zip(cameras, SCENE.poses, strict=True)]
    (folder / "cameras.csv").write_text("\n".join(lines))
    return read_scene(folder)


@pytest.mark.parametrize(
    ("points", "ids"),
    [
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["007", "7"], ["007", "7"]),
        (["1", "1.0", "1e0"], ["1", "1.0", "1e0"]),
        (["NA", "b"], ["NA", "b"]),
        (["1234567890123456788", "1234567890123456789"], [1234567890123456788, 1234567890123456789]),
        (["1.000e+00", "1.000e+01"], [1, 10]),
        (["2.0", "10.0"], [2, 10]),
    ],
)
def test_typed_ids_are_numbers_only_where_nothing_is_lost(points, ids, tmp_path):
    assert typed(tmp_path, points).point_ids.tolist() == ids


@pytest.mark.parametrize(
    ("views", "cameras"),
    [
        (["07", "08", "09"], ["7", "8", "9"]),
        (["7.0", "8", "9"], ["07", "08", "09"]),
        (["1", "01", "001"], ["1", "01", "001"]),
        (["0", "1", "2"], ["c", "b", "a"]),
        (["#1.jpg", "NA", "c"], ['"#1.jpg"', "NA", "c"]),
    ],
)
def test_views_find_their_cameras(views, cameras, tmp_path):
    assert typed(tmp_path, ["0"], views, cameras).tracks.view.tolist() == [0, 1, 2]


def test_a_gap_among_numbers_is_no_name(tmp_path):
    with pytest.raises(InputError, match="line 5: column 1 is empty or NaN"):
        typed(tmp_path, ["1", "nan", "2"])


def test_a_name_in_a_guessed_encoding_is_announced(tmp_path):
    typed(tmp_path, ["0"])
    (tmp_path / "observations.csv").write_bytes("point,view,x,y\nугол,0,1.5,2\n".encode("cp1251"))
    with pytest.warns(UserWarning, match="as Windows-1252"):
        read_scene(tmp_path)


def test_a_format_that_cannot_keep_names_says_so(tmp_path):
    with pytest.raises(InputError, match="cannot hold the name"):
        write_scene(replace(SCENE, view_names=["a", "b\nc", "d"]), tmp_path / "csv", "csv")
    with pytest.warns(UserWarning, match="numbered"):
        write_scene(replace(SCENE, view_names=["c", "b/", "a"]), tmp_path / "oxford", "oxford")
    with pytest.warns(UserWarning, match="whole numbers"):
        write_scene(replace(simulate.scene(3, 3), point_ids=["a", "b", "c"]), tmp_path / "colmap")


def test_names_reach_the_terminal_escaped(tmp_path, capsys):
    with pytest.raises(InputError, match=r"no camera \\x1b\[2J"):
        typed(tmp_path, ["0"], views=["\x1b[2J"])
    (tmp_path / "pairs").mkdir()
    np.savetxt(tmp_path / "pairs/\x1b[2J.csv", np.random.default_rng(0).random((9, 4)))
    with pytest.raises(SystemExit):
        main(["fundamental", str(tmp_path / "pairs")])
    assert r"\x1b[2J.csv" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["ids_merge.csv", "ids_formula.csv"])
def test_twenty_points_stay_twenty(name, shared):
    path = shared / "problems/files" / name
    ids = {line.partition(",")[0] for line in path.read_text().splitlines()[1:]}
    assert set(read_scene(path).point_ids) == ids
    assert len(ids) == 20
