"""From what was read to a `Problem`: the user's variables come first, in order, and then the hidden ones."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from moments.algebra.rational import RationalPolynomial, magnitude
from moments.model.constants import LARGEST
from moments.model.draft import Draft, Row
from moments.model.hidden import HiddenVariables
from moments.model.problem import Place, Problem
from moments.model.rewriting import Rewriter
from moments.support.errors import InputError


def user_order(rewriter: Rewriter) -> list[str]:
    return list(rewriter.indices) if rewriter.declared else sorted(rewriter.indices, key=_natural_key)


def assemble(draft: Draft, rewriter: Rewriter, sense: int, symbols: dict[str, Any]) -> Problem:
    names, hidden = user_order(rewriter), HiddenVariables(draft, rewriter)
    for index in (p.variables[0] for p in draft.excluded if len(p) == 1 == p.degree):
        draft.rows = [_without_factor(row, index) if row.is_equality else row for row in draft.rows]
    if draft.excluded and sum(row.is_equality for row in draft.rows) >= len(names):
        # The points of a system are few, and closing the set would add false ones.
        for p in draft.excluded:
            if rewriter.circles.keys().isdisjoint(p.variables):
                rewriter.define("reciprocal", [p], "an excluded point")
    if rewriter.written:
        hidden.constrain()
    unknowns = [hidden.unknown(name) for name in names]
    order = [column for unknown in unknowns for column in unknown.columns] + hidden.order
    numbers = [-1] * len(rewriter.labels)
    for place, index in enumerate(order):
        numbers[index] = place
    if order != list(range(len(order))):
        draft.change(lambda p: p.renumbered(numbers), in_squares=True)
    for polynomial in draft.polynomials():
        for value in polynomial.terms.values():
            if abs(value.numerator) > LARGEST < magnitude(value):
                raise InputError("a coefficient is too large for a float, above 1e300: rescale the problem")
    lists: dict[str, list[Any]] = {"inequality": [], "equality": [], "matrix": []}
    places: list[list[Place]] = [[] for _ in range(draft.constraint_count)]
    items = [
        ("equality" if row.is_equality else "inequality", row.polynomial, row.owners) for row in draft.rows
    ]
    matrices = [("matrix", matrix, () if k is None else ((k, -1),)) for k, matrix in draft.matrices]
    for kind, item, owners in [*items, *matrices]:
        for owner, sign in owners:
            places[owner].append(Place(kind, len(lists[kind]), sign))
        lists[kind].append(item)
    definitions = tuple(definition.renumbered(numbers) for definition in hidden.defined)
    is_rewritten = any(index in rewriter.written for index in order)
    return Problem(
        _distinct([rewriter.labels[i] for i in order], [i in rewriter.written for i in order], names),
        draft.objective.polynomial,
        draft.objective.ratios,
        (*lists["inequality"], *(g for definition in definitions for g in definition.inequalities)),
        (*lists["equality"], *(definition.equality for definition in definitions)),
        tuple(lists["matrix"]),
        sense,
        draft.objective.squares,
        symbols,
        integers=frozenset(numbers[index] for index in draft.integers),
        definitions=definitions,
        constraint_squares={row.polynomial: row.squares for row in draft.rows if row.squares},
        constraint_places=tuple(map(tuple, places)),
        unknowns=tuple(replace(u, columns=tuple(numbers[i] for i in u.columns)) for u in unknowns)
        if is_rewritten
        else None,
        implicit=tuple(definition.renumbered(numbers) for definition in hidden.implicit),
        constants={numbers[i]: rewriter.constants[i].value for i in hidden.order if i in rewriter.constants},
        excluded=tuple(draft.excluded),
    )


def _without_factor(row: Row, index: int) -> Row:
    """x·h = 0 is h = 0 where x cannot be 0."""
    terms = row.polynomial.terms
    if not (power := min((term.count(index) for term in terms), default=0)):
        return row
    h = RationalPolynomial({t[: t.index(index)] + t[t.index(index) + power :]: v for t, v in terms.items()})
    return Row(h, True, tuple((owner, math.nan) for owner, _ in row.owners))


def _distinct(labels: Sequence[str], is_hidden: Sequence[bool], names: Sequence[str]) -> tuple[str, ...]:
    """Definitions are numbered, as in abs_1, and no hidden variable takes another's name."""
    taken, counts, result = set(names), Counter[str](), []
    for label, hidden in zip(labels, is_hidden, strict=True):
        if hidden and label in ("abs", "max", "root", "reciprocal", "quotient"):
            counts[label] += 1
            label = f"{label}_{counts[label]}"
        while hidden and label in taken:
            label += "'"
        taken.add(label)
        result.append(label)
    return tuple(result)


def _natural_key(name: str) -> tuple[list[tuple[str, int, str]], str]:
    """x2 sorts before x10."""
    parts = re.findall(r"([^0-9]*)0*([0-9]*)", name)
    return [(letters, len(digits), digits) for letters, digits in parts], name
