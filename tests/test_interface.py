"""Programs keep working: the code accepts all that any release's interface did."""

import json
from pathlib import Path

import pytest

from tests import interface

RELEASES = sorted((Path(__file__).parent / "interfaces").glob("*.json"))


def breaks(old, new, where=""):
    """Each way in which a program written for `old` could fail with `new`."""
    for key, promised in old.items():
        if key not in new:
            yield f"{where} {key} is gone"
        elif isinstance(promised, dict):
            yield from breaks(promised, new[key], f"{where} {key}")
        elif not set(promised) <= set(new[key]) if isinstance(promised, list) else promised != new[key]:
            yield f"{where} {key} was {promised}, and is {new[key]}"
    for name, facts in new.get("arguments", {}).items() if "arguments" in old else ():
        if name not in old["arguments"] and "default" not in facts:
            yield f"{where} now requires {name}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_name_argument_field_and_flag_of_a_release_is_kept(release):
    assert list(breaks(json.loads(release.read_text()), interface.snapshot())) == []


@pytest.mark.parametrize(
    ("function", "count"),
    [
        (lambda a, b=1, new=0, *, c=2, other=3: 0, 0),
        (lambda a=0, b=1, c=2: 0, 0),
        (lambda a, new=0, b=1, *, c=2: 0, 1),
        (lambda a, b=2, *, c=2: 0, 1),
        (lambda a, *, b=1, c=2: 0, 1),
        (lambda renamed, b=1, *, c=2: 0, 2),
        (lambda a, b=1, *, c=2, needed: 0, 1),
    ],
)
def test_the_comparison_allows_additions_and_nothing_else(function, count):
    old = interface.describe(lambda a, b=1, *, c=2: 0)
    assert len(list(breaks(old, interface.describe(function)))) == count
