"""The errors that the packages raise on purpose. The commands turn each into exit status 2."""

import importlib
from types import ModuleType


def printable(text: str) -> str:
    """`text` with each control character spelled out, so that a name cannot act as a terminal code."""
    return "".join(mark if mark.isprintable() else ascii(mark)[1:-1] for mark in text)


class InputError(ValueError):
    """An argument or a file is unusable. The message names it and the cure."""

    def __str__(self) -> str:
        return "\n".join(map(printable, super().__str__().split("\n")))


class LimitError(InputError):
    """The input is past one of the documented size limits."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message gives the install command."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        cure = f'in a clone of moment-geometry, run pip install ".[{extra}]"'
        raise MissingExtraError(f"this needs {module.partition('.')[0]}: {cure}") from error
