"""Files of tracks: a row for each observation, or a row for each point with two columns for each view."""

import re
import warnings

import numpy as np

from geometry.core.errors import InputError
from geometry.core.tracks import Tracks, as_tracks
from geometry.io.arrays import Arrays, find_array, find_arrays, from_arrays, holds_arrays
from geometry.io.cameras import VIEW_NAMES
from geometry.io.columns import (
    Layout,
    data_columns,
    named_columns,
    ordered_columns,
    pixel_columns,
    without_column_numbers,
)
from geometry.io.matches import MATCHES
from geometry.io.table import Table, read_table
from moments.support.arrays import Ints
from moments.support.files import PathLike

POINT_NAMES = tuple(
    name + suffix
    for name in ("point", "track", "point3d", "pt", "landmark")
    for suffix in ("", "id", "index", "idx")
)
_DIGITS = re.compile(r"-?[0-9]{1,15}")
_OBSERVATIONS = Layout(
    ("point", "view", "x", "y"),
    tuple(
        (point, view, *axes) for point in (*POINT_NAMES, "id") for view in VIEW_NAMES for axes in ("xy", "uv")
    ),
)


def read_tracks(
    path: PathLike, views: int, view_labels: np.ndarray | None = None
) -> tuple[Tracks, np.ndarray | None]:
    """The tracks of a scene with so many views, and the points' ids or names if the file has them."""
    if holds_arrays(path):
        return from_arrays(path, lambda arrays: tracks_in_arrays(arrays, views, path)), None
    table = without_column_numbers(read_table(path))
    columns = named_columns(table, _OBSERVATIONS)
    if columns is None and _is_one_row_an_observation(table, views):
        columns = ordered_columns(table, _OBSERVATIONS)
    if columns is None:
        return _one_row_a_point(table, views), None
    point_labels, point = np.unique(table.labels(columns[0]), return_inverse=True)
    if len(point_labels) == len(point) > views > 1 and table.width > len(columns):
        cause = f"no two rows have the same point in column {columns[0] + 1}"
        warnings.warn(f"{path}: {cause}: if another column names the points, call it point", stacklevel=2)
    view = _view_indices(table, columns[1], views, view_labels)
    return Tracks(point, view, table.numbers(columns[2:]), len(point_labels), views), point_labels


def tracks_in_arrays(arrays: Arrays, views: int, path: PathLike) -> Tracks:
    if sparse := find_arrays(arrays, [["point", "view", "xy"], ["point", "camera", "xy"]]):
        point, view, xy = sparse
        return as_tracks(Tracks(point.ravel(), view.ravel(), xy), views)
    expected = "the arrays point, camera and xy, or tracks of shape (N,V,2)"
    return as_tracks(find_array(arrays, ["tracks"], path, expected), views)


def look_up(table: Table, column: int, known: np.ndarray, kind: str) -> Ints:
    """Where each identifier of the column is among the `known` ones."""
    distinct, inverse = np.unique(table.labels(column), return_inverse=True)
    place_of = {str(label): place for place, label in enumerate(known.tolist())}
    places = np.array([place_of.get(str(label), -1) for label in distinct.tolist()], dtype=np.int64)[inverse]
    if (places < 0).any() and not table.has_words(column):
        # One file may write 01 or 1.0 where the other has 1.
        digits = [(int(label), place) for label, place in place_of.items() if _DIGITS.fullmatch(label)]
        if len(by_value := dict(digits)) == len(known):
            places = np.array([by_value.get(value, -1) for value in table.values[:, column].tolist()])
    if (places < 0).any():
        row = int((places < 0).argmax())
        listed = ", ".join(map(str, known[:4].tolist())) + (f", …, {known[-1]}" if len(known) > 4 else "")
        raise table.error(row, f"there is no {kind} {distinct[inverse[row]]}: the {kind}s are {listed}")
    return places


def _is_one_row_an_observation(table: Table, views: int) -> bool:
    """Four columns are point, view, x, y, unless there are two views and they can only be two pixels."""
    columns = data_columns(table, [4])
    if len(columns) != 4 or (table.width >= 2 * views > 4):
        return False
    if views != 2:
        return True
    return named_columns(table, MATCHES) is None and len(np.unique(table.values[:, columns[1]])) <= 2


def _view_indices(table: Table, column: int, views: int, labels: np.ndarray | None) -> Ints:
    if labels is not None and (labels.dtype != object or not _counts_views(table, column, labels)):
        return look_up(table, column, labels, "camera")
    if table.has_words(column):
        table.labels(column)
        row = int(np.isnan(table.values[:, column]).argmax())
        raise table.error(
            row, "this view has a name, but the cameras have none: give them a column called view"
        )
    numbers = table.whole_numbers(column)
    counts_from_one = numbers.min() >= 1 and numbers.max() == views
    if numbers.min() >= 1 and numbers.max() < views:
        warnings.warn(f"{table.path} has no view 0: its views are still taken to count from 0", stacklevel=2)
    return look_up(table, column, np.arange(views) + counts_from_one, "camera")


def _counts_views(table: Table, column: int, names: np.ndarray) -> bool:
    """Whether the column gives the views by their places, though the cameras have names."""
    if table.has_words(column) or np.isnan(table.values[:, column]).any():
        return False
    return all(table.dialect.number(name) is None for name in names)


def _one_row_a_point(table: Table, views: int) -> Tracks:
    columns = pixel_columns(table)
    if len(columns) != 2 * views:
        raise InputError(
            f"{table.path}, line {table.lines[0]}: there are {len(columns)} columns: give the header "
            f"point,view,x,y, or two columns for each of the {views} cameras"
        )
    dense = table.numbers(columns, missing=True).reshape(-1, views, 2)
    dense[(dense == -1).all(axis=2)] = np.nan
    if len(halves := np.argwhere(np.isnan(dense[..., 0]) != np.isnan(dense[..., 1]))):
        raise table.error(halves[0, 0], f"view {halves[0, 1]} has only one coordinate: give both or neither")
    return as_tracks(dense, views)
