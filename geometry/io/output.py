"""Writing tables whole or not at all, and never over an input unasked."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO

import numpy as np

from geometry.core.errors import InputError
from geometry.io.labels import as_cell
from moments.support.files import PathLike, replacing
from moments.support.parallel import chunk_slices

COMPRESSORS = {".bz2": "bz2", ".gz": "gzip", ".xz": "lzma"}
_ROWS_AT_ONCE = 50_000


def protect_inputs(targets: Iterable[PathLike], inputs: Iterable[PathLike]) -> None:
    """Refuse if a target is one of the inputs, under any name."""
    identities = {_identity(path) for path in inputs} - {None}
    for target in targets:
        if _identity(target) in identities:
            raise InputError(
                f"{target} is an input: write elsewhere, or ask for it with --overwrite (overwrite=True)"
            )


@contextmanager
def text_file(path: Path) -> Iterator[IO[str]]:
    """A file to write, compressed if its name ends in .bz2, .gz or .xz."""
    module = COMPRESSORS.get(path.suffix.lower())
    opener = import_module(module).open if module else open
    with replacing(path) as scratch, opener(scratch, "wt", encoding="utf-8", newline="\n") as file:
        yield file


def write_rows(file: IO[str], columns: Sequence[np.ndarray], delimiter: str = " ") -> None:
    """A line for each row of these vectors. Every float reads back exactly."""
    for rows in chunk_slices(len(columns[0]), _ROWS_AT_ONCE):
        cells = (map(str, column[rows].tolist()) for column in columns)
        file.write("\n".join(map(delimiter.join, zip(*cells, strict=True))) + "\n")


def write_csv(path: Path, columns: dict[str, np.ndarray]) -> None:
    with text_file(path) as file:
        file.write(",".join(name if name.isidentifier() else as_cell(name) for name in columns) + "\n")
        write_rows(file, [_as_cells(column) for column in columns.values()], ",")


def _as_cells(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind not in "OU":
        return column
    names = [str(name) for name in column.tolist()]
    cell_of = {name: as_cell(name) for name in set(names)}
    return np.array([cell_of[name] for name in names], dtype=object)


def _identity(path: PathLike) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino
