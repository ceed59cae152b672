"""Correspondences: pixels in two images, or 3D points and their pixels."""

import numpy as np

from geometry.core.errors import InputError
from geometry.core.matches import as_matches
from geometry.io.arrays import Arrays, find_array, find_arrays, from_arrays, holds_arrays
from geometry.io.columns import Layout, data_columns, headers, named_columns, paired_columns, pick_columns
from geometry.io.names import is_series, pixel_pairs, plain_name
from geometry.io.table import Table, read_table
from moments.support.arrays import Floats, as_floats
from moments.support.files import PathLike

_IMAGE_WORDS = ("img", "image", "im", "view", "p", "pt", "kp")
_ARRAY_WORDS = ("x", "pts", "points", "p", "mkpts", "uv", "xy", "matchedpoints")
# What people call the first image and the second.
_SIDES = (
    ("1", "2"), ("0", "1"), ("a", "b"), ("l", "r"), ("left", "right"), ("src", "dst"), ("source", "target"),
    ("query", "train"), ("from", "to"), ("first", "second"), ("prev", "next"), ("", "p"), ("", "prime"),
    *((f"{word}{n}", f"{word}{n + 1}") for word in _IMAGE_WORDS for n in (1, 0)),
    ("", "2"), ("", "1"),
)  # fmt: skip
MATCHES = Layout(
    ("x1", "y1", "x2", "y2"),
    (
        *(
            tuple(form.format(side=side, axis=axis) for side in sides for axis in axes)
            for sides in _SIDES
            for axes in ("xy", "uv")
            for form in ("{axis}{side}", "{side}{axis}")
        ),
        ("x", "y", "u", "v"),
    ),
)
_ARRAY_PAIRS = [
    *([stem + a, stem + b] for a, b in _SIDES[:5] for stem in _ARRAY_WORDS),
    *([a + stem, b + stem] for a, b in _SIDES[4:8] for stem in ("", "pts", "points")),
    ["arr0", "arr1"],
]  # fmt: skip
_INDEX_WORDS = ("matches", "matches0", "matches01", "matches12", "pairs", "indexpairs", "indices", "idx")
_KEYPOINT_PAIRS = [[stem + a, stem + b] for a, b in _SIDES[:2] for stem in ("keypoints", "kpts", "kp")]
_CORRESPONDENCES = Layout(
    ("X", "Y", "Z", "u", "v"),
    (
        ("x", "y", "z", "u", "v"),
        ("X", "Y", "Z", "x", "y"),
        ("x", "y", "z", "px", "py"),
        ("x3d", "y3d", "z3d", "x2d", "y2d"),
        ("xw", "yw", "zw", "u", "v"),
        ("worldx", "worldy", "worldz", "imagex", "imagey"),
        ("worldx", "worldy", "worldz", "pixelx", "pixely"),
        ("pointx", "pointy", "pointz", "pixelx", "pixely"),
    ),
)


def read_matches(path: PathLike) -> tuple[Floats, Floats]:
    """Read matched pixels from a file.

    Args:
        path: A table with the columns x1, y1, x2, y2, or a .npy, .npz or .mat file.

    Returns:
        The pixels `x1` and `x2` in the two images, each (N, 2).

    Example:
        >>> import geometry
        >>> x1, x2 = geometry.read_matches("examples/motorcycle.csv")
        >>> x1.shape
        (300, 2)
    """
    if holds_arrays(path):
        first, second = from_arrays(path, lambda arrays: _matches_in_arrays(arrays, path))
    else:
        first, second = _matches_in_table(read_table(path))
    try:
        first, second = as_matches(first, second)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return np.array(first, order="C"), np.array(second, order="C")


def read_correspondences(path: PathLike) -> tuple[Floats, Floats]:
    """(N,3) points and their (N,2) pixels from a table with the columns X, Y, Z, u, v, or from arrays."""
    if not holds_arrays(path):
        table, columns = pick_columns(read_table(path), _CORRESPONDENCES)
        rows = table.numbers(columns)
        return rows[:, :3], rows[:, 3:]
    return from_arrays(path, lambda arrays: _correspondences_in_arrays(arrays, path))


def _correspondences_in_arrays(arrays: Arrays, path: PathLike) -> tuple[Floats, Floats]:
    if named := find_arrays(arrays, [["points", "pixels"], ["X", "x"], ["objectpoints", "imagepoints"]]):
        return as_floats(named[0], f"{path}: points"), as_floats(named[1], f"{path}: pixels")
    expected = "the arrays points (N,3) and pixels (N,2), or one array of shape (N,5)"
    rows = find_array(arrays, [], path, expected)
    if rows.ndim != 2 or rows.shape[1] != 5:
        raise InputError(f"{path} holds an array of shape {rows.shape}: save {expected}")
    return rows[:, :3], rows[:, 3:]


def _matches_in_table(table: Table) -> tuple[Floats, Floats]:
    for header in headers(table):
        if {"x0", "y0", "x1", "y1", "x2", "y2"} <= set(header.names):
            raise InputError(
                f"{table.path}, line {header.line}: there are columns for images 0, 1 and 2: keep two of them"
            )
    columns = named_columns(table, MATCHES) or _numbered_images(table) or _homogeneous_columns(table)
    if columns is None:
        table, columns = pick_columns(table, MATCHES)
    rows = table.numbers(columns)
    return rows[:, :2], rows[:, 2:]


def _numbered_images(table: Table) -> list[int] | None:
    """The columns of a header such as cam1_x, cam1_y, cam2_x, cam2_y."""
    for header in headers(table):
        if len(pairs := pixel_pairs(header.names)) == 2 and is_series([*pairs]):
            return paired_columns(table, header.names, pairs)
    return None


def _homogeneous_columns(table: Table) -> list[int] | None:
    columns = data_columns(table, [4, 6])
    is_homogeneous = len(columns) == 6 and (table.values[:, columns[2::3]] == 1).all()
    return columns[:2] + columns[3:5] if is_homogeneous else None


def _matches_in_arrays(arrays: Arrays, path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    if len(arrays) == 1 and (fields := next(iter(arrays.values()))).dtype.names:
        arrays = {plain_name(name): fields[name] for name in fields.dtype.names}
    vectors = find_arrays(arrays, [MATCHES.names, *MATCHES.spellings])
    if vectors and all(vector.size == max(vector.shape, default=0) == vectors[0].size for vector in vectors):
        rows = np.column_stack([as_floats(vector, f"{path}").ravel() for vector in vectors])
        return rows[:, :2], rows[:, 2:]
    if pair := find_arrays(arrays, _ARRAY_PAIRS):
        _refuse_index_array(arrays, path)
        return _points_as_rows(pair[0]), _points_as_rows(pair[1])
    if pair := find_arrays(arrays, _KEYPOINT_PAIRS):
        return _matched_keypoints(pair[0], pair[1], arrays, path)
    expected = "the arrays x1 and x2 of shape (N,2), or one array of shape (N,4)"
    both = find_array(arrays, ["matches", "data"], path, expected)
    if both.ndim == 3 and both.shape[0] == 2 and both.shape[1] > 3:
        return both[0], both[1]
    if both.ndim == 3 and both.shape[1:] == (2, 2) and len(both) > 3:
        return both[:, 0], both[:, 1]
    if both.ndim == 2 and both.shape[0] == 6 and (both[2::3] == 1).all():
        both = both.T
    if both.ndim == 2 and (both.shape[1] == 4 or (both.shape[1] == 6 and (both[:, 2::3] == 1).all())):
        first, second = np.hsplit(both, 2)
        return first, second
    raise InputError(f"{path} holds an array of shape {both.shape}: save {expected}")


def _refuse_index_array(arrays: Arrays, path: PathLike) -> None:
    """Beside an array of indices, two lists of points may be all the keypoints, not matched row by row."""
    for name, array in arrays.items():
        is_pairing = array.dtype.kind in "iu" and (array.ndim == 1 or array.shape[1:] == (2,))
        if plain_name(name) in _INDEX_WORDS and is_pairing and array.max(initial=0) > 1:
            raise InputError(
                f"{path} holds points and the indices {name}, so its rows may not be matched: "
                "save only the matched pixels, as x1 and x2"
            )


def _matched_keypoints(
    first: np.ndarray, second: np.ndarray, arrays: Arrays, path: PathLike
) -> tuple[np.ndarray, np.ndarray]:
    """SuperGlue's layout: all the keypoints, and for each of the first its partner's index, or -1."""
    partners = (find_arrays(arrays, [["matches0"], ["matches"]]) or [np.empty(0)])[0]
    is_index = partners.dtype.kind in "iu" and partners.ndim == 1 and partners.shape == first.shape[:1]
    # Without a 0 or a -1, the indices might count from 1.
    if not (is_index and second.ndim and partners.min(initial=1) in (-1, 0) and partners.max() < len(second)):
        raise InputError(
            f"{path} holds keypoints, but no vector called matches with each one's partner or -1: "
            "add it, or save only the matched pixels, as x1 and x2"
        )
    return first[partners >= 0], second[partners[partners >= 0]]


def _points_as_rows(array: np.ndarray) -> np.ndarray:
    """MATLAB's (2,N) points are turned, as are homogeneous (3,N) ones, whose row of ones leaves no doubt."""
    is_wide = array.ndim == 2 and array.shape[1] > 3 and array.dtype.kind in "iuf"
    return array.T if is_wide and (len(array) == 2 or (len(array) == 3 and (array[2] == 1).all())) else array
