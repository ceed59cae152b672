"""Replacing several files of a folder as one step, and leaving its other files alone.

The new files are written into a scratch folder. Renaming that to JOURNAL commits them. The old files are
then moved out and the new ones in, so no program can read a mixture. If the process is killed in between,
our next reading or writing of the folder finishes the moves.
"""

import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from geometry.core.errors import InputError
from moments.support.files import make_ready, writing

JOURNAL = ".unfinished-write"


@contextmanager
def replacing_files(folder: Path, outdated: Callable[[set[Path]], Iterable[Path]]) -> Iterator[Path]:
    """An empty folder, whose files go into `folder` if the block ends without an error.

    `outdated` is given the paths that they will have. It returns other files to remove, or raises.
    """
    with writing(folder):
        parent = next(place for place in (folder, *folder.resolve().parents) if place.is_dir())
        scratch = parent / f".writing-{secrets.token_hex(6)}"
        new, old = scratch / "new", scratch / "old"
        try:
            new.mkdir(parents=True)
            old.mkdir()
            yield new
            finish_writing(folder)
            targets = {folder / file.name for file in new.iterdir()}
            for file in (*outdated(targets), *targets):
                if file.is_dir():
                    raise InputError(f"cannot write {file}: it is a folder")
                (old / file.name).touch()
            for target in targets:
                make_ready(new / target.name, target)
            if folder.is_dir():
                with _locked(folder):
                    os.rename(scratch, folder / JOURNAL)
            else:
                folder.parent.mkdir(parents=True, exist_ok=True)
                os.rename(new, folder)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
            finish_writing(folder)


def finish_writing(folder: Path) -> None:
    """Make the moves that a committed write still owes the folder, if any."""
    journal = folder / JOURNAL
    new, old = journal / "new", journal / "old"
    if not os.path.isdir(journal) or any(map(os.path.islink, (journal, new, old))):
        return
    with suppress(FileNotFoundError):  # in a shared folder, another user's journal must not move our files
        if hasattr(os, "geteuid") and journal.stat().st_uid != os.geteuid():
            return
    with writing(folder), _locked(folder):
        # Each name in `old` is that of a file to move out. The list goes before any file comes in.
        for file in sorted(old.glob("*"), key=_essential_first):
            with suppress(FileNotFoundError):
                os.replace(folder / file.name, file)
        with suppress(FileNotFoundError):
            os.rename(old, journal / "replaced")
        for file in sorted(new.glob("*"), key=_essential_first, reverse=True):
            os.replace(file, folder / file.name)
        shutil.rmtree(journal, ignore_errors=True)


def _essential_first(file: Path) -> tuple[bool, str]:
    """No reader takes a folder for a scene without its cameras or tracks, so they leave first and come last."""
    return not ("cameras" in file.name or file.name == "nview-corners"), file.name


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other processes from making the same moves, where the system can lock a folder."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)  # a forked child shares the lock
        yield
