"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from moments.support.errors import InputError

PathLike = str | os.PathLike[str]

# Of the target's name, in the scratch name. At four bytes each they stay within any system's 255.
_CHARACTERS_KEPT = 50


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path with the same suffix, which becomes `path` if the block ends without an error.

    A link is followed. A device or a pipe holds nothing to lose, and is written directly.
    """
    with writing(path):
        if os.path.exists(path) and not os.path.isfile(path):
            yield Path(path)
            return
        target = Path(os.path.realpath(path))
        scratch = target.parent / f".{secrets.token_hex(6)}.{Path(path).name[-_CHARACTERS_KEPT:]}"
        try:
            yield scratch
            make_ready(scratch, target)
            os.replace(scratch, target)
        finally:
            with suppress(OSError):
                scratch.unlink()


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn a failure of the system into an InputError that names `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def make_ready(scratch: Path, target: Path) -> None:
    """Put `scratch` on the disk, where some file systems first find no room, with the mode of `target`."""
    with scratch.open("rb+") as file:
        os.fsync(file.fileno())
    with suppress(OSError):
        shutil.copymode(target, scratch)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
