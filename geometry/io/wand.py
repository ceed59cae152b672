"""Wand files: the pixels of a wand's markers in each image, and perhaps the markers' positions."""

import warnings

import numpy as np

from geometry.io.arrays import Arrays, find_array, find_arrays, from_arrays, holds_arrays
from geometry.io.columns import (
    Layout,
    data_columns,
    headers,
    named_columns,
    ordered_columns,
    pixel_columns,
    without_column_numbers,
)
from geometry.io.limits import MOST_NUMBERS, check_limit
from geometry.io.names import is_series, natural_order
from geometry.io.table import Table, read_table
from moments.support.arrays import Floats, Ints, as_floats
from moments.support.errors import printable
from moments.support.files import PathLike

_POSITION_NAMES = ("position", "positions", "distance")
_LONG = Layout(
    ("image", "marker", "x", "y"),
    tuple(
        (image + suffix, marker + (suffix if marker not in _POSITION_NAMES else ""), *axes)
        for image in ("image", "frame", "view", "img")
        for marker in ("marker", "point", *_POSITION_NAMES)
        for suffix in ("", "id", "index")
        for axes in ("xy", "uv")
    ),
)
_FEWEST_MARKERS = 3


def read_wand(path: PathLike, *, allow_missing: bool = False) -> tuple[Floats, Floats | None]:
    """(images, markers, 2) pixels, and the markers' distances from the fixed end if the file has them.

    A table has a row for each marker of each image (image, marker, x, y, and perhaps position), or a row
    for each image (x1, y1, x2, y2, …). With `allow_missing`, an unseen marker is NaN.
    """
    if holds_arrays(path):
        return from_arrays(path, lambda arrays: _wand_in_arrays(arrays, path))
    table = without_column_numbers(read_table(path))
    columns = named_columns(table, _LONG)
    if columns is None and len(data_columns(table, [4])) == 4:
        columns = ordered_columns(table, _LONG)
    if columns is not None:
        return _one_row_a_marker(table, columns, allow_missing)
    columns = pixel_columns(table)
    if len(columns) % 2 or len(columns) < 2 * _FEWEST_MARKERS:
        raise table.error(
            0,
            f"there are {len(columns)} columns: give x and y for each of 3 or more markers, "
            "or the header image,marker,x,y",
        )
    return table.numbers(columns, missing=allow_missing).reshape(len(table.values), -1, 2), None


def _wand_in_arrays(arrays: Arrays, path: PathLike) -> tuple[Floats, Floats | None]:
    pixels = find_array(arrays, ["pixels"], path, "the arrays pixels (images, markers, 2) and positions")
    found = find_arrays(arrays, [["positions"]]) if len(arrays) > 1 else None
    return pixels, as_floats(found[0], f"{path}: positions").ravel() if found else None


def _one_row_a_marker(table: Table, columns: list[int], allow_missing: bool) -> tuple[Floats, Floats | None]:
    names = next((header.names for header in headers(table)), [])
    position_column = next((names.index(name) for name in _POSITION_NAMES if name in names), None)
    positions = None if position_column is None else table.numbers([position_column])[:, 0]
    image = _ranks(table.labels(columns[0]))
    marker = _marker_ranks(table, columns[1]) if positions is None else _ranks(positions)
    markers = int(marker.max()) + 1
    cell = image * markers + marker
    order = np.argsort(cell, kind="stable")
    if len(repeated := order[1:][np.diff(cell[order]) == 0]):
        raise table.error(repeated.min(), "this image has this marker twice: remove one of the rows")
    if not allow_missing and len(short := np.flatnonzero(np.bincount(image)[image] != markers)):
        cure = "complete it, remove it, or add --allow-missing"
        raise table.error(short[0], f"this image lacks some of the {markers} markers: {cure}")
    images = int(image.max()) + 1
    check_limit(2 * images * markers, MOST_NUMBERS, table.path, "coordinates in all images and markers")
    pixels = np.full((images, markers, 2), np.nan)
    pixels[image, marker] = table.numbers(columns[2:], missing=allow_missing)
    return pixels, None if positions is None else np.unique(positions)


def _marker_ranks(table: Table, column: int) -> Ints:
    """Numbered or lettered markers go in that order. Names such as base and tip go as they first appear."""
    labels = table.labels(column)
    distinct, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    if labels.dtype != object or is_series(distinct.tolist()):
        return _ranks(labels)
    order = np.argsort(first)
    listed = printable(", ".join(distinct[order]))
    warnings.warn(f"{table.path}: taking the markers in the order {listed:.200}", stacklevel=2)
    return np.argsort(order)[inverse]


def _ranks(labels: np.ndarray) -> Ints:
    """Each label's place among the distinct ones."""
    distinct, inverse = np.unique(labels, return_inverse=True)
    if distinct.dtype != object:
        return inverse
    padded = [natural_order(label) for label in distinct]
    return np.argsort(sorted(range(len(padded)), key=padded.__getitem__))[inverse]
