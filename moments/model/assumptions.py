"""What a SymPy symbol was created to be. SymPy simplifies by it, so each assumption is honoured or refused."""

import functools
from typing import Any

import sympy

from moments.support.errors import InputError

# Of a real variable, in this order: each implies some of the later ones.
_HONOURED = (
    "zero",
    "positive",
    "negative",
    "nonnegative",
    "nonpositive",
    "nonzero",
    "even",
    "odd",
    "integer",
)


def assumptions_of(symbol: Any, name: str, *, is_complex: bool) -> frozenset[str]:
    """Those of the honoured assumptions that hold. A variable is finite, and real unless it is complex."""
    honoured, refused = _judged(frozenset(symbol.assumptions0.items()), is_complex)
    if refused:
        raise InputError(
            f"{name} was created with {refused}, which cannot be honoured. A complex or real variable may be "
            "nonzero, and a real variable may have a sign, and be an integer, even or odd"
        )
    return honoured


@functools.cache
def _judged(given: frozenset[tuple[str, Any]], is_complex: bool) -> tuple[frozenset[str], str]:
    facts, field = dict(given), "complex" if is_complex else "real"
    try:
        model = sympy.Dummy(**(facts | {field: True}))
    except ValueError:
        held: list[str] = []
    else:
        held = [fact for fact in _HONOURED if getattr(model, f"is_{fact}")]
    known = dict.fromkeys([field, *held], True)
    if is_complex and facts.get("zero") is False:
        held, known = ["nonzero"], known | {"zero": False}
    implied = sympy.Dummy(**known).assumptions0
    unmet = [(not value, fact) for fact, value in facts.items() if implied.get(fact) != value]
    return frozenset(held), ", ".join(f"{fact}={not negated}" for negated, fact in sorted(unmet)[:3])
