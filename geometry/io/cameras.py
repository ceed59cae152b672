"""Files of camera matrices: 3×4 projections, or the 3×3 matrices K R where only rotations are known."""

import numpy as np

from geometry.core.errors import InputError
from geometry.io.arrays import find_array, from_arrays, holds_arrays
from geometry.io.columns import (
    Layout,
    data_columns,
    headers,
    named_columns,
    ordered_columns,
    without_column_numbers,
)
from geometry.io.table import Table, read_table
from moments.support.arrays import Floats
from moments.support.files import PathLike

VIEW_NAMES = tuple(
    name + suffix
    for name in ("view", "camera", "cam", "image", "img", "frame")
    for suffix in ("", "id", "index", "idx", "name")
)
ARRAY_NAMES = ("P", "cameras", "ps", "p", "M", "m")
_PARAMETER_NAMES = frozenset({"f", "fx", "fy", "focal", "cx", "cy", "k1", "rx", "qw", "qx", "yaw", "omega"})


def entry_names(columns: int, letter: str = "p", first: int = 1) -> tuple[str, ...]:
    return tuple(f"{letter}{row + first}{column + first}" for row in range(3) for column in range(columns))


def read_cameras(path: PathLike) -> tuple[Floats, np.ndarray | None]:
    """(V,3,4) or (V,3,3) matrices, and their ids or names if the file has them.

    A table has three rows for each camera, or one row of 12 or 9 numbers, perhaps after an id.
    """
    if holds_arrays(path):
        expected = "the cameras as P, of shape (V,3,4)"
        return from_arrays(
            path, lambda arrays: stacked_cameras(find_array(arrays, ARRAY_NAMES, path, expected), path)
        ), None
    table = without_column_numbers(read_table(path, sections=True))
    # A header with part of a fourth column has lost the rest, and must not pass for that of 3×3 matrices.
    fourth = {letter + entry for letter in "pm" for entry in ("14", "24", "34", "03")}
    is_wide = any(fourth & set(header.names) for header in headers(table))
    for width in (4,) if is_wide else (4, 3):
        if (columns := named_columns(table, _layout(width))) is not None:
            return _one_row_a_camera(table, columns, _label_column(table, columns))
    _refuse_parameters(table)
    columns = table.filled_columns
    if len(columns) in (13, 10):
        return _one_row_a_camera(table, _in_order(table, columns[1:]), columns[0])
    # Unregistered cameras, which are NaN, fill no column.
    columns = data_columns(table, [12, 9, 4, 3]) or list(range(table.width))
    if len(columns) in (12, 9):
        return _one_row_a_camera(table, ordered_columns(table, _layout(len(columns) // 3)), None)
    if len(columns) not in (3, 4):
        raise table.error(
            0, f"there are {len(columns)} columns: give each camera as 3 rows of 4, or a row of 12"
        )
    if (
        len(columns) == 4
        and len(table.values) % 4 == 0
        and (table.values[3::4, columns] == [0, 0, 0, 1]).all()
    ):
        raise table.error(3, "these are 4×4 poses: give each camera as the 3×4 matrix K [R | t]")
    if len(table.values) % 3:
        raise table.error(
            -1, f"there are {len(table.values)} rows, but each camera takes 3: complete the last"
        )
    return _checked(table, _in_order(table, columns), 3), None


def stacked_cameras(array: Floats, path: PathLike) -> Floats:
    """(V,3,c) from that shape, from (3V,c) or (V,3c), or from MATLAB's (3,4,V)."""
    if array.ndim == 3 and array.shape[1:] in ((3, 4), (3, 3)):
        return array
    if array.ndim == 3 and array.shape[:2] == (3, 4):
        return np.moveaxis(array, 2, 0)
    if array.ndim == 2 and array.shape[1] in (12, 9):
        return array.reshape(len(array), 3, array.shape[1] // 3)
    if array.ndim == 2 and array.shape[1] == 4 and len(array) % 3 == 0:
        return array.reshape(-1, 3, 4)
    raise InputError(f"{path} holds cameras of shape {array.shape}: save them with shape (V,3,4)")


def _layout(columns: int) -> Layout:
    spellings = tuple(entry_names(columns, letter, first) for letter in "pm" for first in (1, 0))
    return Layout(spellings[0], spellings[1:])


def _refuse_parameters(table: Table) -> None:
    """A row of 9 or 12 parameters would pass for a matrix."""
    for header in headers(table):
        if len(named := sorted(_PARAMETER_NAMES.intersection(header.names))) > 1:
            raise InputError(
                f"{table.path}, line {header.line}: {', '.join(named)} are not entries of a matrix: "
                "give each camera as the 3×4 matrix K [R | t]"
            )


def _in_order(table: Table, columns: list[int]) -> list[int]:
    """The columns, unless a header that we cannot match puts their order in doubt."""
    for header in headers(table):
        numbers = [int("0" + "".join(filter(str.isdecimal, header.names[column]))[:9]) for column in columns]
        if len(columns) <= 4:  # the last column of r1,r2,r3,t has no number
            numbers = numbers[:3]
        if not header.is_comment and numbers != sorted(numbers):
            raise InputError(
                f"{table.path}, line {header.line}: the columns are ambiguous: call them p11,p12,…,p34"
            )
    return columns


def _label_column(table: Table, entries: list[int]) -> int | None:
    names = headers(table)[0].names
    found = [names.index(name) for name in (*VIEW_NAMES, "id", "name") if name in names]
    return next((column for column in found if column not in entries), None)


def _one_row_a_camera(
    table: Table, columns: list[int], label: int | None
) -> tuple[Floats, np.ndarray | None]:
    labels = None if label is None else table.labels(label)
    if labels is not None:
        repeated = np.setdiff1d(np.arange(len(labels)), np.unique(labels, return_index=True)[1])
        if len(repeated):
            raise table.error(repeated[0], f"a camera above is also called {labels[repeated[0]]}: rename one")
    return _checked(table, columns, 1), labels


def _checked(table: Table, columns: list[int], rows_each: int) -> Floats:
    """The cameras, of which each is whole, or all NaN if it is unregistered."""
    values = table.numbers(columns, missing=True)
    cameras = values.reshape(len(values) // rows_each, 3, -1)
    partial = ~np.isnan(cameras).all(axis=(1, 2)).repeat(rows_each) & np.isnan(values).any(axis=1)
    if partial.any():
        raise table.error(int(partial.argmax()), "a number of this camera is missing: fill it in")
    return cameras
