"""Ids and names in the cells of a table. They are text, and become numbers only where nothing is lost."""

import re

from geometry.core.errors import InputError
from geometry.io.dialect import MISSING, unquoted

SUMMARIES = frozenset({"total", "sum", "mean", "average", "median", "std", "min", "max", "count"})
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,18}")
# Whole numbers as a program writes them from floats: 3.0, or 3.000e+00.
_FLOAT = re.compile(r"-?(?:0|[1-9][0-9]*)[.,](?:0*|[0-9]+[eE][+-][0-9]+)")
_FORMULA_MARKS = tuple("=+-@＝＋－＠")
_LARGEST_EXACT_INTEGER = 2**53


def as_integers(cells: list[str]) -> list[int] | None:
    """The numbers of these distinct cells, if all are plain whole numbers. Not so 007, or 1 beside 1.0."""
    names = [unquoted(cell) for cell in cells]
    if all(map(_INTEGER.fullmatch, names)):
        numbers = [int(name) for name in names]
        return numbers if max(map(abs, numbers), default=0) < 2**63 else None
    if all(map(_FLOAT.fullmatch, cells)):
        values = [float(cell.replace(",", ".")) for cell in cells]
        are_whole = all(value.is_integer() and abs(value) < _LARGEST_EXACT_INTEGER for value in values)
        return [int(value) for value in values] if are_whole and len(set(values)) == len(values) else None
    return None


def as_cell(name: str) -> str:
    """The name as a CSV cell that reads back as typed. A leading apostrophe marks text, as in a spreadsheet."""
    if re.search("[\0\r\n\ufeff]", name):
        raise InputError(f"a CSV file cannot hold the name {name!r:.60}: rename it, or write npz")
    is_special = name.lower() in MISSING or name.lower().rstrip(":") in SUMMARIES or _FLOAT.fullmatch(name)
    if (name and is_special) or name.startswith(("'", *_FORMULA_MARKS)) or name != name.strip():
        name = f"'{name}'" if name.endswith("'") or name != name.rstrip() else f"'{name}"
    return name if name.isidentifier() else '"' + name.replace('"', '""') + '"'
