"""Results as text for a person to read."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

from moments.support.errors import printable

# Feature detectors are good to a pixel or two. An RMS error above this points to wrong matches.
_SUSPECT_ERROR = 5.0


def fields_of(result: Any) -> dict[str, Any]:
    return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}


def print_facts(facts: dict[str, Any], *messages: str) -> None:
    """A name and a value on each line; a matrix takes a line for each row. None is left out."""
    width = max(map(len, facts)) + 2
    for name, value in facts.items():
        if value is not None:
            print(name.ljust(width) + _text(value).replace("\n", "\n" + " " * width))
    for message in filter(None, messages):
        print(message)


def print_table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    lines = [list(titles), *([_text(cell, digits=6) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.ljust, line, widths)).rstrip())


def verdict(certified: bool) -> str:
    return "yes: the global minimum" if certified else "no: the minimum lies between the bound and the cost"


def kept(inliers: Any) -> str | None:
    """How many observations the result covers, if not all."""
    return None if inliers is None or inliers.all() else f"{inliers.sum()} of {len(inliers)}"


def outlier_hint(rms: float) -> str:
    """A proof can make the optimum of wrong matches look like a good answer."""
    hint = "The pixel error is large: if some matches are wrong, add --threshold 2 to leave them out."
    return hint if rms > _SUSPECT_ERROR else ""


def _text(value: Any, digits: int = 10) -> str:
    if getattr(value, "ndim", 0) == 2:
        return "\n".join(map(_text, value))
    if getattr(value, "ndim", 0) == 1:
        return "  ".join(f"{number + 0.0: .8e}" for number in value)
    return f"{value:.{digits}g}" if isinstance(value, float) else printable(str(value))
