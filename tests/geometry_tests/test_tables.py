"""Tables as people save them give the same numbers; ambiguous ones give the file, the line and the cause."""

import bz2
import gzip
import struct

import numpy as np
import pytest
import scipy.io

import geometry
from geometry.io.cameras import read_cameras
from geometry.io.matches import read_correspondences
from geometry.io.wand import read_wand

ROWS = np.random.default_rng(0).uniform(-50, 2000, (9, 4)).round(4)
HEADER = ["x1", "y1", "x2", "y2"]


def table(rows=ROWS, header=HEADER, delimiter=",", cell=str):
    lines = [header] * bool(header) + [[cell(value) for value in row] for row in np.asarray(rows).tolist()]
    return "".join(delimiter.join(line) + "\n" for line in lines)


def comma(value):
    return str(value).replace(".", ",")


def prefixed(text, first, each):
    lines = text.splitlines()
    return "\n".join([first + lines[0], *(each.format(k) + line for k, line in enumerate(lines[1:]))]) + "\n"


def suffixed(text, first, each):
    return text.replace("\n", each + "\n").replace(each, first, 1)


def save(folder, content, name="table.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


SAME = {
    "plain": table(),
    "no header": table(header=None),
    "mark": table(header=None).encode("utf-8-sig"),
    "utf-16": table(delimiter="\t").encode("utf-16"),
    "utf-16 without a mark": table().encode("utf-16-be"),
    "utf-32": table().encode("utf-32"),
    "cp1252": ("Façade été\n" + table()).encode("cp1252"),
    "shift-jis": ("# 対応点の表\n" + table()).encode("shift_jis"),
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "gzip": gzip.compress(table().encode()),
    "bzip2": bz2.compress(table().encode()),
    "semicolons": table(delimiter=";"),
    "spaces": table(delimiter="   "),
    "spaces after commas": table(delimiter=", "),
    "tabs and spaces": table(header=None, delimiter=" ").replace(" ", "\t", 5),
    "padding tabs": table(header=None, delimiter="\t").replace("\t-", "\t\t-").replace("\t1", "\t\t1"),
    "decimal commas": table(delimiter=";", cell=comma),
    "decimal commas and tabs": table(header=None, delimiter="\t", cell=comma),
    "decimal commas and spaces": table(header=None, delimiter=" ", cell=comma),
    "decimal commas in quotes": table(cell=lambda value: f'"{comma(value)}"'),
    "thousands": table(cell=lambda value: f'"{value:,}"'),
    "thousands in German": table(delimiter=";", cell=lambda v: f"{v:,}".translate(str.maketrans(",.", ".,"))),
    "typographic minus": table(cell=lambda value: str(value).replace("-", "−")),
    "exponents": table(cell=lambda value: f"{value:+.10E}"),
    "sep line": "sep=;\n" + table(delimiter=";"),
    "titles": "Run 3 of 12, 2024\nDate,2024-05-06\n,,,\n\n" + table(),
    "a title with numbers": "frames 10 and 11\n" + table(delimiter=" "),
    "rows in one cell": "".join(f'"{line}"\n' for line in table().splitlines()),
    "serial names": table(header=["V1", "V2", "V3", "V4"]),
    "other delimiters in a word": suffixed(table(), ",pair", ",a;b|c"),
    "count line": "9\n" + table(header=None, delimiter=" "),
    "comments": "# SIFT\n" + table().replace("\n", "\n% checked\n\n", 3),
    "trailing comments": table(header=None).replace("\n", " # ok\n"),
    "units row": table().replace("\n", "\npx,px,px,px\n", 1),
    "rule": table().replace("\n", "\n-,-,-,-\n", 1),
    "markdown": "```\n" + table(delimiter=" | ").replace("\n", "\n--- | --- | --- | ---\n", 1) + "```\n",
    "full-width digits": table(cell=lambda value: str(value).replace("1", "１")),
    "closing remark": table() + "\nExported by matcher 2.1\n",
    "repeated header": table(ROWS[:4]) + table(ROWS[4:]),
    "trailing delimiter": table().replace("\n", ",\n"),
    "other order": table(ROWS[:, ::-1], [" Y2", "X_2", "y 1", '"X1 (px)"']),
    "left and right": table(ROWS[:, [2, 0, 3, 1]], ["right_x", "left_x", "right_y", "left_y"]),
    "primes": table(ROWS[:, [2, 3, 0, 1]], ["x'", "y'", "x", "y"]),
    "repeated axes": "left,,right,\n" + table(header=["x", "y", "x", "y"]),
    "repeated axes, right first": "right,,left,\n" + table(ROWS[:, [2, 3, 0, 1]], ["x", "y", "x", "y"]),
    "numbered cameras": table(ROWS[:, ::-1], ["cam2_y", "cam2_x", "cam1_y", "cam1_x"]),
    "lettered images": suffixed(table(header=["img_a_x", "img_a_y", "img_b_x", "img_b_y"]), ",score", ",1"),
    "shuffled pandas index": ",0,1,2,3\n"
    + "".join(f"{-k},{table([row], None)}" for k, row in enumerate(ROWS)),
    "from zero": table(ROWS[:, [2, 3, 0, 1]], ["x1", "y1", "x0", "y0"]),
    "savetxt header": "# x2 y2 x1 y1\n" + table(ROWS[:, [2, 3, 0, 1]], None),
    "pandas index": prefixed(table(), ",", "{},"),
    "pandas without names": prefixed(table(header=list("0123")), ",", "{},"),
    "index without header": prefixed("\n" + table(header=None), "", "{},"),
    "R row names": prefixed(table(delimiter=" "), "", '"{}" '),
    "extra columns": suffixed(prefixed(table(), "file,", "im {}.png,"), ",note,score", ',"a, b",'),
    "homogeneous": table(np.insert(ROWS, [2, 4], 1, axis=1), None, " "),
}


@pytest.mark.parametrize("kind", SAME)
def test_every_spelling_gives_the_same_matches(kind, tmp_path, recwarn):
    assert np.array_equal(np.hstack(geometry.read_matches(save(tmp_path, SAME[kind]))), ROWS)
    assert not recwarn


def with_line(number, line, text=None):
    lines = (text or table()).splitlines()
    lines[number - 1] = line
    return "\n".join(lines)


REFUSED = {
    "word": (with_line(4, "1,2,abc,4"), "line 4: column 3 holds 'abc'"),
    "word in the first row": (with_line(1, "1,2,abc,4", table(header=None)), "line 1: column 3"),
    "words below the header": (with_line(2, "a,b,c,d"), "line 2"),
    "empty cell": (with_line(5, "1,,3,4"), "line 5: column 2 is empty"),
    "spreadsheet error": (with_line(5, "#DIV/0!,2,3,4"), "line 5: column 1"),
    "infinite": (with_line(3, "1,2,3,1e999"), "line 3: column 4 is infinite"),
    "short row": (with_line(6, "1,2,3"), "line 6: .* has 3 cells"),
    "short first row": (with_line(2, "1,2,3"), "line 2: .* has 3 cells"),
    "long row": (with_line(6, "1,2,3,4,5"), "line 6: .* has 5 cells"),
    "remark between rows": (with_line(6, "second pair"), "line 6"),
    "five unnamed columns": (table(ROWS[:, [0, 1, 2, 3, 0]], None), "line 1: there are 5 columns"),
    "three columns": (table(ROWS[:, :3], HEADER[:3]), "line 1: there are 3 columns"),
    "commas for both": (table(cell=comma), "line 1: .*semicolons"),
    "comma or thousands": ("1,234;5;6;7\n12;5;6;7\n", "line 1: 1,234 may mean 1.234 or 1234"),
    "both decimal marks": (with_line(3, "1.234;2,5;3,5;4,5", table(delimiter=";", cell=comma)), "line 3"),
    "a name twice": (table(ROWS[:, [0, 1, 2, 3, 0]], [*HEADER, "X1"]), "line 1: two columns"),
    "unknown names out of order": (table(header=["xfoo", "xbar", "yfoo", "ybar"]), "line 1: .*ambiguous"),
    "rows before columns": (table(header=["row1", "col1", "row2", "col2"]), "line 1: .*ambiguous"),
    "r and c": (table(header=["r1", "c1", "r2", "c2"]), "line 1: .*ambiguous"),
    "a mistyped first row": (with_line(1, "12.5,2O.1,3O.2,4l"), "line 1: .*ambiguous"),
    "totals": (prefixed(table(), ",", "{},") + "Total,1,2,3,4\n", "line 11: .*summary"),
    "point or thousands": ("1.234;5;6;7\n12;5;6;7\n", "line 1: 1.234 may mean 1.234 or 1234"),
    "observations": (table(header=["point", "view", "x", "y"]), "line 1: .*ambiguous"),
    "three images": (table(ROWS[:, [0, 1, 2, 3, 0, 1]], [*HEADER, "x0", "y0"]), "line 1: .*keep two"),
    "empty": ("", "no rows"),
    "only a header": ("x1,y1,x2,y2\n", "no rows"),
    "spreadsheet": (b"PK\x03\x04" + bytes(40), "spreadsheet"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_what_is_ambiguous_or_damaged_is_refused(kind, tmp_path):
    content, cause = REFUSED[kind]
    with pytest.raises(geometry.InputError, match=f"table.csv.*{cause}"):
        geometry.read_matches(save(tmp_path, content))


@pytest.mark.parametrize(
    "header", [["one", "two", "three", "four"], list("0123"), ["12"], ["sx", "sy", "dx", "dy"]]
)
def test_an_assumption_about_the_header_is_announced(header, tmp_path):
    with pytest.warns(UserWarning, match="line 1"):
        assert np.array_equal(np.hstack(geometry.read_matches(save(tmp_path, table(header=header)))), ROWS)


def test_a_row_that_may_not_be_a_comment_is_announced(tmp_path):
    with pytest.warns(UserWarning, match="line 3: .* comment"):
        geometry.read_matches(save(tmp_path, "colour,x1,y1,x2,y2\nred,1,2,3,4\n#00ff00,5,6,7,8\n"))


def test_a_file_of_many_blocks_keeps_its_numbers_and_its_line_numbers(tmp_path):
    rows = np.random.default_rng(1).normal(size=(45_000, 4))
    text = table(rows).replace("\n", "\r\n")
    assert np.array_equal(np.hstack(geometry.read_matches(save(tmp_path, text))), rows)
    with pytest.raises(geometry.InputError, match="line 44000: column 2"):
        geometry.read_matches(save(tmp_path, with_line(44_000, "1,é,3,4", text).encode("cp1252")))


def test_real_matches_equal_numpys_reading(shared):
    for path in (shared / "data/adelaidermf").glob("b*.csv"):
        expected = np.loadtxt(path, delimiter=",", skiprows=1)[:, :4]
        assert np.array_equal(np.hstack(geometry.read_matches(path)), expected)


X1, X2 = ROWS[:, :2], ROWS[:, 2:]
ONES = np.ones((1, len(ROWS)))
ARRAYS = {
    "a.npy": lambda path: np.save(path, ROWS),
    "stacked.npy": lambda path: np.save(path, [X1, X2]),
    "paired.npy": lambda path: np.save(path, ROWS.reshape(-1, 2, 2).astype(">f8")),
    "fields.npy": lambda path: np.save(path, np.rec.fromarrays(ROWS.T[::-1], names=HEADER[::-1])),
    "a.npz": lambda path: np.savez_compressed(path, x2=X2, x1=X1[:, None], score=ROWS[:, 0]),
    "unnamed.npz": lambda path: np.savez(path, X1, X2),
    "columns.npz": lambda path: np.savez(path, **dict(zip(HEADER, ROWS.T, strict=True))),
    "a.mat": lambda path: scipy.io.savemat(path, {"pts1": X1, "pts2": X2, "note": "text", "s": {"a": 1}}),
    "columns.mat": lambda path: scipy.io.savemat(path, {"x1": X1.T, "x2": X2.T}),
    "superglue.npz": lambda path: np.savez(
        path, keypoints0=[[0, 0], *X1], keypoints1=X2[::-1], matches=[-1, *range(8, -1, -1)]
    ),
    "struct.mat": lambda path: scipy.io.savemat(path, {"n": 9, "s": {"f": 2, "m": {"x1": X1, "x2": X2}}}),
    "beside a struct.mat": lambda path: scipy.io.savemat(path, {"m": ROWS, "s": {"x1": X2, "x2": X1}}),
    "handle.mat": lambda path: with_a_function_handle(path),
    "zipped.mat": lambda path: scipy.io.savemat(path, {"m": ROWS}, do_compression=True),
    "adelaide.mat": lambda path: scipy.io.savemat(
        path, {"data": np.vstack([X1.T, ONES, X2.T, ONES]), "n": 1}
    ),
}


def with_a_function_handle(path):
    """As MATLAB saves one: a variable of class 16, and its workspace as bytes that have no name."""

    def variable(class_code, name, rest):
        body = struct.pack("<10I4s4x", 6, 8, class_code, 0, 5, 8, 1, 4, 1, len(name), name)
        body = (body if name else body[:-8]) + rest
        return struct.pack("<II", 14, len(body)) + body

    scipy.io.savemat(path, {"m": ROWS})
    with path.open("ab") as file:
        file.write(variable(16, b"f", b"") + variable(9, b"", struct.pack("<II4s4x", 2, 4, b"data")))


def test_two_structs_of_matches_are_ambiguous(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {name: {"x1": X1, "x2": X2} for name in "ab"})
    with pytest.raises(geometry.InputError, match=r"several structs .*a, b"):
        geometry.read_matches(tmp_path / "a.mat")


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_give_the_same_matches(name, tmp_path):
    ARRAYS[name](tmp_path / name)
    assert np.array_equal(np.hstack(geometry.read_matches(tmp_path / name)), ROWS)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(("name", "write"), [("a.npy", np.save), ("a.npz", np.savez)])
def test_a_pickle_is_never_loaded(name, write, tmp_path):
    write(tmp_path / name, np.array([Trap(tmp_path / "sprung")]))
    with pytest.raises(geometry.InputError, match="pickled"):
        geometry.read_matches(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_transpose_is_never_guessed(tmp_path):
    np.save(tmp_path / "a.npy", ROWS.T)
    with pytest.raises(geometry.InputError, match=r"shape \(4, 9\)"):
        geometry.read_matches(tmp_path / "a.npy")


@pytest.mark.parametrize("more", [{}, {"matches": np.arange(1, 10)}, {"matches": np.zeros((9, 2), int)}])
def test_keypoints_are_not_taken_for_matches(more, tmp_path):
    np.savez(tmp_path / "a.npz", keypoints0=X1, keypoints1=X2, **more)
    with pytest.raises(geometry.InputError, match="holds keypoints"):
        geometry.read_matches(tmp_path / "a.npz")


@pytest.mark.parametrize("header", ["X Y Z u v", "v U z y x", "x y X Y Z", "x y z x y", ""])
def test_points_and_pixels(header, tmp_path):
    rows = np.column_stack([ROWS, ROWS[::-1, 0]])
    order = {"v U z y x": [4, 3, 2, 1, 0], "x y X Y Z": [3, 4, 0, 1, 2]}.get(header, slice(None))
    path = save(tmp_path, table(rows[:, order], header.split()))
    assert np.array_equal(np.hstack(read_correspondences(path)), rows)


def test_every_layout_of_a_wand_file(tmp_path):
    pixels = np.random.default_rng(2).uniform(0, 600, (4, 3, 2))
    long = [[10 * i, f"m{9 + k}", [0, 7.5, 30][k], *pixels[i, k]] for i in range(4) for k in range(3)][::-1]
    found, positions = read_wand(save(tmp_path, table(long, ["Frame", "marker", "position", "x", "y"])))
    assert np.array_equal(found, pixels)
    assert positions.tolist() == [0, 7.5, 30]
    assert np.array_equal(read_wand(save(tmp_path, table(np.delete(long, 2, axis=1), None)))[0], pixels)
    assert np.array_equal(read_wand(save(tmp_path, table(pixels.reshape(4, 6), None, " ")))[0], pixels)
    by_axis = table(pixels.swapaxes(1, 2).reshape(4, 6), ["x1", "x2", "x3", "y1", "y2", "y3"])
    assert np.array_equal(read_wand(save(tmp_path, by_axis))[0], pixels)
    with pytest.raises(geometry.InputError, match="line 2: this image lacks"):
        read_wand(save(tmp_path, table(long[1:], ["image", "marker", "position", "x", "y"])))


def test_named_markers_keep_their_order_and_other_columns_are_not_markers(tmp_path):
    pixels, names = ROWS.ravel().reshape(6, 3, 2), ["pivot", "middle", "end"]
    long = [[i, names[k], *pixels[i, k]] for i in range(6) for k in range(3)]
    with pytest.warns(UserWarning, match="order pivot, middle, end"):
        assert np.array_equal(
            read_wand(save(tmp_path, table(long, ["image", "marker", "x", "y"])))[0], pixels
        )
    wide = table(pixels.reshape(6, 6), [f"{name}_{axis}" for name in names for axis in "xy"])
    assert np.array_equal(read_wand(save(tmp_path, prefixed(wide, "frame,time,", "{},0.5,")))[0], pixels)
    with pytest.raises(geometry.InputError, match="x4 is repeated or has no partner"):
        read_wand(save(tmp_path, table(np.ones((5, 8)), ["x1", "y1", "x2", "y2", "x3", "y3", "x4", "why4"])))


def test_cameras_may_each_have_a_title(tmp_path):
    cameras = ROWS.reshape(3, 3, 4)
    text = "".join(f"Camera {k}\n{table(camera, None, ' ')}\n" for k, camera in enumerate(cameras))
    assert np.array_equal(read_cameras(save(tmp_path, text))[0], cameras)
    with pytest.raises(geometry.InputError, match="line 6"):  # these would be the matches of several pairs
        geometry.read_matches(save(tmp_path, text))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (table(np.tile(np.eye(4), (3, 1)), None), "4×4 poses"),
        (
            table(np.ones((2, 10)), ["view", "f", "cx", "cy", "rx", "ry", "rz", "tx", "ty", "tz"]),
            "not entries of a matrix",
        ),
        (table(header=["c4", "c3", "c2", "c1"]), "ambiguous"),
    ],
)
def test_other_numbers_are_not_taken_for_cameras(content, cause, tmp_path):
    with pytest.raises(geometry.InputError, match=cause):
        read_cameras(save(tmp_path, content))


@pytest.mark.parametrize("header", ["012", "abc"])
def test_an_index_is_not_a_cameras_fourth_column(header, tmp_path):
    path = save(tmp_path, prefixed(table(ROWS[:, :3], list(header)), ",", "{},"))
    assert np.array_equal(read_cameras(path)[0], ROWS[:, :3].reshape(3, 3, 3))


def test_row_numbers_taken_for_points_are_announced(tmp_path):
    save(tmp_path, table(ROWS[:6], None), "cameras.csv")
    rows = [[k, k % 2, k // 2, 1.5, 2.5] for k in range(6)]
    with pytest.warns(UserWarning, match="no two rows have the same point"):
        geometry.read_scene(save(tmp_path, table(rows, ["id", "view", "feature", "x", "y"])))


@pytest.mark.parametrize("mark", ["", "# "])
def test_a_later_header_in_a_comment_must_keep_the_order(tmp_path, mark):
    path, rows = tmp_path / "joined.csv", "1.5,2,3,4\n5,6,7,8.5\n"
    path.write_text(f"{mark}x1,y1,x2,y2\n{rows}# x1,y1,x2,y2\n{rows}")
    assert len(geometry.read_matches(path)[0]) == 4
    path.write_text(f"{mark}x1,y1,x2,y2\n{rows}# x2,y2,x1,y1\n{rows}")
    with pytest.raises(geometry.InputError, match="line 4: this header orders the columns differently"):
        geometry.read_matches(path)


def test_points_beside_an_index_array_are_not_taken_as_matched(tmp_path):
    path, points = tmp_path / "matches.npz", {"pts1": ROWS[:, :2], "pts2": ROWS[:, 2:]}
    np.savez(path, **points, matches=np.ones(9, int))
    assert len(geometry.read_matches(path)[0]) == 9
    np.savez(path, **points, matches=np.array([[0, 3], [5, 2]]))
    with pytest.raises(geometry.InputError, match="the indices matches"):
        geometry.read_matches(path)
