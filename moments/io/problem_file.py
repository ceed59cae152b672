"""Problems in TOML, JSON, .lp or .pip files. Expressions in them are text for the parser, and are never evaluated."""

import difflib
import json
import re
import tomllib
import warnings
from typing import Any

from moments.algebra.expression import shortened
from moments.io.lp_file import read_lp
from moments.model.reading import psd
from moments.support.errors import InputError
from moments.support.files import PathLike
from moments.support.text import MEGABYTE, read_text

_SUFFIX = re.compile(r"\.(toml|json|lp|pip)(\.(gz|bz2|xz))?$", re.I)
LARGEST_FILE = 16 * MEGABYTE
_SETTINGS = ("order", "max_order", "tol", "solver", "sparsity", "time_limit", "branch")
_KEYS = ("objective", "sense", "variables", "constraints", "psd", "integers", "bounds", "start", *_SETTINGS)
_REMARKS = {
    "name",
    "title",
    "description",
    "comment",
    "source",
    "optimum",
    "published",
    "minimizers",
    "attained",
    "bounds_by_order",
    "family",
}
_SENSES = {
    "min": "min",
    "minimize": "min",
    "minimise": "min",
    "max": "max",
    "maximize": "max",
    "maximise": "max",
}


def file_kind(path: PathLike) -> str | None:
    """Its format, such as "lp", by its name; None if it is not that of a problem file."""
    return suffix[1].lower() if (suffix := _SUFFIX.search(str(path))) else None


def read_problems(path: PathLike) -> tuple[list[dict[str, Any]], bool]:
    """Each problem as arguments of `minimize`, with its "sense"; and whether the file holds a list of them."""
    text, kind = read_text(path, LARGEST_FILE), file_kind(path)
    if kind in ("lp", "pip"):
        return [read_lp(text, path, is_pip=kind == "pip")], False
    document = _parsed(text, path, is_toml=kind == "toml")
    if isinstance(document, dict) and list(document) == ["problems"]:
        document = document["problems"]
    if not isinstance(document, list):
        return [_arguments(document, str(path))], False
    if not document:
        raise InputError(f"{path} holds no problem")
    return [_arguments(entry, f"{path}, problem {number}") for number, entry in enumerate(document)], True


def _parsed(text: str, path: PathLike, *, is_toml: bool) -> Any:
    try:
        return tomllib.loads(text) if is_toml else json.loads(text, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise InputError(f"{path} nests too deeply") from None
    except ValueError as error:
        raise InputError(
            f"{path} is not valid {'TOML' if is_toml else 'JSON'}: {shortened(error, 200)}"
        ) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(table := dict(pairs)) < len(pairs):
        raise ValueError("a key stands twice in one object")
    return table


def _arguments(entry: Any, where: str) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise InputError(f"{where} must be a table with an objective, not {shortened(entry)}")
    arguments: dict[str, Any] = {}
    for written, value in entry.items():
        key = written.strip().lower().replace("-", "_").replace(" ", "_")
        if key in arguments:
            raise InputError(f"{where} gives {key} twice")
        if key in _KEYS:
            arguments[key] = value
        elif key not in _REMARKS:
            _reject_or_warn(key, value, where)
    if "objective" not in arguments:
        raise InputError(f'{where} has no objective: add one, such as objective = "x^2 + y^2"')
    if "sense" in arguments:
        arguments["sense"] = _SENSES.get(str(arguments["sense"]).strip().lower(), arguments["sense"])
    constraints, matrices = arguments.get("constraints") or [], arguments.pop("psd", None) or []
    constraints = [constraints] if isinstance(constraints, str) else constraints
    if not (isinstance(constraints, list) and all(isinstance(item, str) for item in constraints)):
        raise InputError(f'{where}: constraints must be a list of strings, such as ["x >= 0"]')
    if not isinstance(matrices, list):
        raise InputError(f"{where}: psd must be a list of matrices")
    if not isinstance(bounds := arguments.get("bounds", {}), dict):
        raise InputError(f"{where}: bounds must be a table, such as x = [0, 1]")
    for name, ends in bounds.items():
        if isinstance(ends, list):  # as text, 0.1 is the same number here as in a constraint
            bounds[name] = [repr(end) if isinstance(end, float) else end for end in ends]
    return arguments | {"constraints": [*constraints, *map(psd, matrices)]}


def _reject_or_warn(key: str, value: Any, where: str) -> None:
    """A misspelt key may hold constraints, and solving without them would answer another problem."""
    close = difflib.get_close_matches(key[:50], _KEYS, 1, 0.7)
    if close or isinstance(value, list | dict) or (isinstance(value, str) and set(value) & set("<=>≤≥")):
        cure = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(_KEYS)}"
        raise InputError(f"{where} has the unknown key {shortened(key)!r}: {cure}")
    warnings.warn(f"{where}: the key {shortened(key)!r} is ignored", stacklevel=1)
