"""Exact interval arithmetic, from the bounds that can be read off single constraints."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any

from moments.algebra.rational import RationalPolynomial, root_above, shortened_up
from moments.model.problem import Definition

End = Any  # an int or a Fraction; a float only if it is infinite
Interval = tuple[End, End]
EVERYTHING: Interval = (-math.inf, math.inf)


def evident_box(inequalities: Iterable[RationalPolynomial]) -> defaultdict[int, Interval]:
    """From the inequalities a·x + b ≥ 0 and b − Σ aᵢ·xᵢ² ≥ 0."""
    box = defaultdict[int, Interval](lambda: EVERYTHING)
    for g in inequalities:
        terms, constant = [(term, value) for term, value in g.terms.items() if term], Fraction(g[()])
        if len(terms) == 1 == len(terms[0][0]):
            (((i,), slope),) = terms
            end = -constant / slope
            box[i] = common(box[i], (end, math.inf) if slope > 0 else (-math.inf, end))
        elif constant >= 0 and all(len(term) == 2 and term[0] == term[1] and a < 0 for term, a in terms):
            for (i, _), a in terms:
                radius = root_above(-constant / a)
                box[i] = common(box[i], (-radius, radius))
    return box


def common(a: Interval, b: Interval) -> Interval:
    return max(a[0], b[0]), min(a[1], b[1])


def range_of(polynomial: RationalPolynomial, box: Mapping[int, Interval]) -> Interval:
    lows, highs = [], []
    for term, value in polynomial.terms.items():
        ends = [value]
        for index, power in Counter(term).items():
            low, high = box.get(index, EVERYTHING)
            powers = [low**power, high**power] + [0] * (low < 0 < high)
            ends = [_times(a, b) for a in {min(ends), max(ends)} for b in powers]
        lows.append(min(ends))
        highs.append(max(ends))
    return (
        -math.inf if -math.inf in lows else -shortened_up(-sum(lows)),
        math.inf if math.inf in highs else shortened_up(sum(highs)),
    )


def image(definition: Definition, arguments: list[Interval]) -> Interval:
    """Where a defined variable lies, if its arguments lie in these intervals."""
    if definition.kind == "quotient":
        ends = [_times(a, b) for a in arguments[0] for b in map(_inverse, arguments[1])]
        return min(ends), max(ends)
    low, high = max(low for low, _ in arguments), max(high for _, high in arguments)
    if definition.kind == "max":
        return (max(low, 0) if definition.is_absolute else low), high
    if definition.kind == "root":
        # A root lies between its argument and 1.
        above = high if high == math.inf else root_above(Fraction(max(high, int(definition.power > 2))))
        return min(max(low, 0), 1), above
    if low < 0 < high or low == high == 0:
        return EVERYTHING
    return (-math.inf if high == 0 else _inverse(high)), (math.inf if low == 0 else _inverse(low))


def _times(a: End, b: End) -> End:
    if isinstance(a, float) or isinstance(b, float):
        return 0 if a == 0 or b == 0 else math.inf if (a > 0) == (b > 0) else -math.inf
    return a * b


def _inverse(end: End) -> End:
    return 0 if isinstance(end, float) else 1 / Fraction(end)
