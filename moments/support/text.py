"""Reading text as people save it: in any common encoding, with any line ends, compressed or not.

A byte-order mark decides the encoding. Without one, the text is UTF-16 if every other byte is zero, else
UTF-8 if it decodes, else Windows-1252. Digits, signs and ASCII names are the same in every legacy code
page, so taking one page for another cannot change a number.
"""

import bz2
import codecs
import gzip
import lzma
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import IO, Any

from moments.support.errors import InputError, LimitError
from moments.support.files import PathLike

MEGABYTE = 1 << 20
LONGEST_LINE = 16 * MEGABYTE
# Numbers in text compress 3 to 20 times. Only a large file is held to this, since a small one does no harm.
LARGEST_EXPANSION = 200
_FREE_EXPANSION = 4 * MEGABYTE
_BLOCK = MEGABYTE

_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a spreadsheet: unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document: save it as CSV or plain text",
    b"\x89PNG": "an image, not text",
    b"\xff\xd8\xff": "an image, not text",
}


def read_text(path: PathLike, limit: int) -> str:
    """The file's text, with "\\n" for every line end. `limit` is its largest size in bytes, expanded."""
    return "".join(read_blocks(path, limit))


def read_blocks(path: PathLike, limit: int, guesses: list[str] | None = None) -> Iterator[str]:
    """`read_text` in pieces of about a megabyte, each of whole lines. A guessed encoding joins `guesses`."""
    rest = ""
    for piece in _decoded(_expanded(path, limit), path, [] if guesses is None else guesses):
        if "\0" in piece:
            raise InputError(f"{path} holds binary data, not text: save it as UTF-8 text")
        text = rest + piece
        # A final "\r" waits, since the next piece may open with its "\n".
        end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1
        rest = text[end:]
        if len(rest) > LONGEST_LINE:
            raise LimitError(f"{path} has a line longer than the limit of {describe_size(LONGEST_LINE)}")
        if end:
            yield _tidy(text[:end])
    if rest:
        yield _tidy(rest)


@contextmanager
def reading(path: PathLike) -> Iterator[IO[bytes]]:
    """The file, open for binary reading. A failure of the system or of a decompressor is an InputError."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path must be the name of a file, not {path!r:.60}")
    try:
        with open(path, "rb") as file:
            yield file
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def describe_size(size: int) -> str:
    return f"{size / MEGABYTE:.4g} MB" if size >= MEGABYTE else f"{size} bytes"


def _expanded(path: PathLike, limit: int) -> Iterator[bytes]:
    too_large = LimitError(f"{path} is larger than the limit of {describe_size(limit)} for this kind of file")
    with reading(path) as file:
        stored = os.fstat(file.fileno()).st_size
        if stored > limit:
            raise too_large
        head = file.peek(8)  # type: ignore[attr-defined]
        stream = next(
            (expand(file) for mark, expand in _DECOMPRESSORS.items() if head.startswith(mark)), file
        )
        total = 0
        while block := stream.read(_BLOCK):
            total += len(block)
            if total > limit:
                raise too_large
            if total > _FREE_EXPANSION and file.seekable() and total > LARGEST_EXPANSION * file.tell():
                raise LimitError(
                    f"{path} expands past the limit of {LARGEST_EXPANSION} times its size: "
                    "if you trust it, unpack it first"
                )
            yield block


def _decoded(blocks: Iterator[bytes], path: PathLike, guesses: list[str]) -> Iterator[str]:
    first = next(blocks, b"")
    for mark, kind in _NOT_TEXT.items():
        if first.startswith(mark):
            raise InputError(f"{path} is {kind}")
    encoding = _encoding(first)
    decoder = codecs.getincrementaldecoder(encoding)()
    for block in chain([first], blocks, [b""]):
        pending = decoder.getstate()[0]
        try:
            yield decoder.decode(block, final=not block)
        except UnicodeError:
            if encoding != "utf-8":
                raise InputError(f"{path} is damaged {encoding.upper()} text: save it as UTF-8") from None
            guesses.append("Windows-1252")
            decoder = codecs.getincrementaldecoder("cp1252")(errors="replace")
            yield decoder.decode((pending + block).removeprefix(codecs.BOM_UTF8))


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    sample = start[:4096]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4 and min(even, odd) < len(sample) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _tidy(text: str) -> str:
    """One kind of line end, no byte-order marks (joined files have several), no DOS end-of-file mark."""
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").removesuffix("\x1a")
