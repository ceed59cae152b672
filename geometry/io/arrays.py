"""Arrays from .npy, .npz and .mat files. Nothing is unpickled, and sizes are checked first."""

import lzma
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
from numpy.lib import format as npy

from geometry.core.errors import InputError
from geometry.io.limits import LARGEST_ARRAYS, MOST_ARRAYS, check_limit
from geometry.io.matlab import read_matlab
from geometry.io.names import plain_name
from moments.support.arrays import Floats, as_floats
from moments.support.files import PathLike
from moments.support.text import reading

Arrays = Mapping[str, np.ndarray]
Content = TypeVar("Content")

SUFFIXES = (".npy", ".npz", ".mat")
# What zipfile and NumPy raise on a damaged file.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, lzma.LZMAError, tokenize.TokenError,
    ValueError, SyntaxError, TypeError, OverflowError, RuntimeError,
)  # fmt: skip


def holds_arrays(path: PathLike) -> bool:
    """Whether the file is one for `from_arrays`, by its name or by its first bytes."""
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        return False
    with reading(path) as file:
        start = file.read(64)
    is_npz = start.startswith(b"PK") and b".npy" in start
    return is_npz or start.startswith((npy.MAGIC_PREFIX, b"MATLAB")) or Path(path).suffix.lower() in SUFFIXES


def read_arrays(path: PathLike) -> Arrays:
    """The file's arrays by name. That of a .npy file is called "array"."""
    return _read_groups(path).get("", {})


def from_arrays(path: PathLike, interpret: Callable[[Arrays], Content]) -> Content:
    """What `interpret` makes of the file's arrays or, if it refuses them, of the one struct that it accepts."""
    found, refusals = {}, []
    for struct, arrays in _read_groups(path).items():
        try:
            found[struct] = interpret(arrays)
        except InputError as refusal:
            refusals.append(refusal)
        if "" in found:
            break
    if len(found) > 1:
        raise InputError(f"{path} holds several structs that would do ({', '.join(found):.200}): save one")
    if not found:
        raise refusals[0]
    return next(iter(found.values()))


def _read_groups(path: PathLike) -> Mapping[str, Arrays]:
    """The file's arrays by name, under "", then those of each MATLAB struct."""
    with reading(path) as file:
        start = file.read(6)
        file.seek(0)
        try:
            if start == npy.MAGIC_PREFIX:
                return {"": {"array": _read_npy(file, os.fstat(file.fileno()).st_size, 0, f"{path}")}}
            return {"": _read_npz(file, path)} if start.startswith(b"PK") else read_matlab(file, path)
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(f"{path} is damaged ({error!s:.120}): save it again") from None


def find_arrays(arrays: Arrays, spellings: Sequence[Sequence[str]]) -> list[np.ndarray] | None:
    """The arrays of the first list of names that the file has in full, in any case."""
    plain = {plain_name(name): array for name, array in arrays.items()}
    for names in spellings:
        for among in (arrays, plain):
            if all(name in among for name in names):
                return [among[name] for name in names]
    return None


def find_array(arrays: Arrays, names: Sequence[str], path: PathLike, expected: str) -> Floats:
    """The array with one of these names, or the file's only one."""
    found = list(arrays.values()) if len(arrays) == 1 else find_arrays(arrays, [[name] for name in names])
    if found is None:
        raise missing_arrays(arrays, path, expected)
    return as_floats(found[0], f"the array in {path}", finite=False)


def missing_arrays(arrays: Arrays, path: PathLike, expected: str) -> InputError:
    held = ", ".join(f"{name} {array.shape}" for name, array in arrays.items()) or "no arrays of numbers"
    return InputError(f"{path} holds {held:.200}: save {expected}")


def _read_npz(file: IO[bytes], path: PathLike) -> Arrays:
    arrays: dict[str, np.ndarray] = {}
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        check_limit(len(members), MOST_ARRAYS, path, "arrays")
        check_limit(sum(member.file_size for member in members), LARGEST_ARRAYS, path, "bytes of arrays")
        used = 0
        for member in members:
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                # zipfile expands the other methods without regard to the size that was declared.
                raise InputError(f"{path} is not compressed as NumPy does it: save it with numpy.savez")
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as stream:
                arrays[name] = _read_npy(stream, member.file_size, used, f"{path}: {name}")
            used += max(arrays[name].nbytes, 8 * arrays[name].size)
    return arrays


def _read_npy(stream: IO[bytes], size: int, used: int, where: str) -> np.ndarray:
    first_version = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError(
            f"{where} holds pickled objects, which are never loaded: save plain arrays of numbers"
        )
    count = math.prod(max(length, 1) for length in shape)
    check_limit(used + count * max(8, dtype.itemsize), LARGEST_ARRAYS, where, "bytes of arrays")
    if math.prod(shape) * dtype.itemsize > size:
        raise InputError(f"{where} is too short for its shape {shape}: it is truncated, so save it again")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
