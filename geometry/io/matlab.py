"""The real arrays of a MATLAB file of versions 5 to 7.

`scipy.io.loadmat` trusts the sizes and type codes in a file, so a damaged one can exhaust the memory or
crash the interpreter. A file is a 128-byte header and a run of elements, each a type, a length and its
bytes. A variable is an element, perhaps compressed, that holds elements for its flags, shape, name and data.
"""

import math
import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import IO, Literal

import numpy as np

from geometry.core.errors import InputError
from geometry.io.limits import LARGEST_ARRAYS, MOST_ARRAYS, check_limit
from moments.support.files import PathLike
from moments.support.text import MEGABYTE

_HEADER = 128
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_CELL_CLASS, _STRUCT_CLASS, _NUMBER_CLASSES, _COMPLEX_FLAG = 1, 2, range(6, 16), 0x800
_DEEPEST_STRUCT = 8


def read_matlab(file: IO[bytes], path: PathLike) -> dict[str, dict[str, np.ndarray]]:
    """The variables by name, under "", and the fields of each struct under its name.

    A cell of equal arrays is stacked along a first axis. Other kinds are left out.
    """
    header = file.read(_HEADER)
    if header[124:] not in (b"\x00\x01IM", b"\x01\x00MI"):
        raise InputError(
            f"{path} is not a NumPy file, nor a MATLAB file of versions 5 to 7: "
            "save it with numpy.save or numpy.savez, or in MATLAB or Octave with -v7"
        )
    check_limit(os.fstat(file.fileno()).st_size, LARGEST_ARRAYS, path, "bytes")
    reader = _Reader(path, "little" if header.endswith(b"IM") else "big")
    for kind, data in reader.elements(memoryview(file.read())):
        if kind == _COMPRESSED:
            kind, data = next(reader.elements(reader.expand(data)), (0, data))
        if kind == _MATRIX:
            reader.add(data)
    return dict(sorted(reader.groups.items())) or {"": {}}


@dataclass
class _Reader:
    path: PathLike
    order: Literal["little", "big"]
    expanded: int = 0
    numbers: int = 0
    count: int = 0
    groups: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        while len(data) >= 8:
            self.count += 1
            check_limit(self.count // 5, MOST_ARRAYS, self.path, "arrays")
            kind, size = int.from_bytes(data[:4], self.order), int.from_bytes(data[4:8], self.order)
            start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
            if kind >> 16:  # up to four bytes share the eight of their tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
            if start + size > min(len(data), end):
                raise ValueError("it ends inside a variable")
            yield kind, data[start : start + size]
            data = data[end:]

    def expand(self, data: memoryview) -> memoryview:
        """A compressed element, taken only as far as its own tag says that it goes."""
        size = 8 + int.from_bytes(zlib.decompressobj().decompress(data[:MEGABYTE], 8)[4:], self.order)
        self.expanded += size
        check_limit(self.expanded, LARGEST_ARRAYS, self.path, "bytes of arrays")
        return memoryview(zlib.decompressobj().decompress(data, size + 1))

    def add(self, data: memoryview, names: tuple[str, ...] = ()) -> None:
        """Keep a variable, or the field of a struct that `names` lead to."""
        flags, shape, name, parts = self._opened(data)
        names = names or (name,)
        if not names[0]:  # MATLAB keeps the workspaces of function handles in a nameless array
            return
        if flags & 0xFF == _STRUCT_CLASS and math.prod(shape) == 1 and len(names) <= _DEEPEST_STRUCT:
            length = int.from_bytes(next(parts, (0, data))[1][:4], self.order) or 1
            listed = next(parts, (0, data))[1]
            for start, (_, value) in zip(range(0, len(listed), length), parts, strict=False):
                label = bytes(listed[start : start + length][:64]).partition(b"\0")[0].decode("latin-1")
                self.add(value, (*names, label))
        elif (array := self._array(flags, shape, names[-1], parts)) is not None:
            self.groups.setdefault(".".join(names[:-1]), {})[names[-1]] = array

    def _opened(self, data: memoryview) -> tuple[int, list[int], str, Iterator[tuple[int, memoryview]]]:
        """A variable's flags, shape and name, and its other elements. A class that we skip has flags 0."""
        parts = self.elements(data)
        head = list(islice(parts, 3))
        flags = int.from_bytes(head[0][1][:4], self.order) if len(head) == 3 else 0
        if flags & _COMPLEX_FLAG or flags & 0xFF not in (_CELL_CLASS, _STRUCT_CLASS, *_NUMBER_CLASSES):
            return 0, [], "", parts
        shape = [int(length) for length in self._numbers(*head[1])[:64]]
        return flags, shape, bytes(head[2][1]).decode("latin-1"), parts

    def _array(
        self,
        flags: int,
        shape: list[int],
        name: str,
        parts: Iterator[tuple[int, memoryview]],
        in_cell: bool = False,
    ) -> np.ndarray | None:
        if flags & 0xFF == _CELL_CLASS and not in_cell:
            cells = [self._array(*self._opened(cell), in_cell=True) for _, cell in parts]
            arrays = [cell for cell in cells if cell is not None]
            is_regular = len(arrays) == len(cells) and len({array.shape for array in arrays}) == 1
            return np.stack(arrays) if is_regular else None
        if flags & 0xFF not in _NUMBER_CLASSES:
            return None
        values = self._numbers(*next(parts, (0, memoryview(b""))))
        if math.prod(shape) != len(values) or min(shape, default=-1) < 0:
            raise ValueError(f"{name} does not have its stated shape")
        self.numbers += len(values)
        check_limit(8 * self.numbers, LARGEST_ARRAYS, self.path, "bytes of arrays")
        return values.reshape(shape, order="F")

    def _numbers(self, kind: int, data: memoryview) -> np.ndarray:
        if kind not in _NUMBER_TYPES:
            raise ValueError(f"{kind} is not a type of number")
        return np.frombuffer(data, ("<" if self.order == "little" else ">") + _NUMBER_TYPES[kind])
