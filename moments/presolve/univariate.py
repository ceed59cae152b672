"""Rigorous maxima and solution sets of a polynomial in one variable.

Floating-point roots only suggest an end b. It is accepted when, in exact arithmetic, every coefficient of
p(b + t) is at most zero and p(b) < 0, for then p is negative from b onwards.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from moments.algebra.rational import Number, exactly, power_of_two, root_above, shortened_up

End = Number | float  # a float is always ±inf
Interval = tuple[End, End]

_PIECES = 8  # in which an interval is cut to bound a maximum of high degree


def times(a: End, b: End) -> End:
    """A product of ends: zero times an infinite end is zero."""
    if isinstance(a, float) or isinstance(b, float):
        return 0 if a == 0 or b == 0 else math.inf if (a > 0) == (b > 0) else -math.inf
    return a * b


class TwoSided:
    """Σ plain[k]·xᵏ + Σ absolute[k]·|x|ᵏ, held as a polynomial in |x| on each side of zero."""

    def __init__(self, plain: Mapping[int, Number], absolute: Mapping[int, Number]) -> None:
        powers = range(max([*plain, *absolute]) + 1)
        self._sides = {
            sign: _trimmed([plain.get(k, 0) * sign**k + absolute.get(k, 0) for k in powers])
            for sign in (1, -1)
        }

    def maximum(self, interval: Interval) -> End:
        return max(_maximum(self._sides[sign], low, high) for sign, low, high in _halves(interval))

    def cuts(self, interval: Interval) -> list[Number]:
        """Where the checker must cut the interval to find a maximum as low as ours."""
        sides = ((sign, self._sides[sign], low, high) for sign, low, high in _halves(interval))
        return [sign * cut for sign, p, low, high in sides if len(p) > 3 for cut in _cuts(p, low, high)]

    def hull(self, constant: Number, interval: Interval) -> Interval | None:
        """An interval that holds every x of `interval` at which this plus `constant` is ≥ 0."""
        ends: list[End] = []
        for sign, low, high in _halves(interval):
            polynomial = [constant, *self._sides[sign][1:]]
            top = _last_solution(polynomial, low, high)
            bottom = -_last_solution(_mirrored(polynomial), -high, -low)
            if bottom <= top:
                ends += [sign * bottom, sign * top]
        return (min(ends), max(ends)) if ends else None


def _halves(interval: Interval) -> list[tuple[int, End, End]]:
    low, high = interval
    return [(sign, max(a, 0), b) for sign, a, b in ((1, low, high), (-1, -high, -low)) if b >= 0]


def _trimmed(polynomial: list[Number]) -> list[Number]:
    while len(polynomial) > 1 and not polynomial[-1]:
        polynomial.pop()
    return polynomial


def _mirrored(polynomial: Sequence[Number]) -> list[Number]:
    return [-value if power % 2 else value for power, value in enumerate(polynomial)]


def _shifted(polynomial: Sequence[Number], origin: Number) -> list[Number]:
    """The coefficients of p(origin + t)."""
    if not origin:
        return list(polynomial)
    degree, (a, b) = len(polynomial) - 1, origin.as_integer_ratio()
    common = math.lcm(*(value.denominator for value in polynomial))
    whole = [v.numerator * (common // v.denominator) * b ** (degree - k) for k, v in enumerate(polynomial)]
    for start in range(degree):
        for power in range(degree - 1, start - 1, -1):
            whole[power] += a * whole[power + 1]
    return [exactly(Fraction(value, common * b ** (degree - k))) for k, value in enumerate(whole)]


def _last_solution(polynomial: list[Number], low: End, high: End) -> End:
    """No x of [low, high] above the result has p(x) ≥ 0; the result is -inf where no x at all has."""
    end: End = math.inf
    if len(polynomial) == 1:
        end = math.inf if polynomial[0] >= 0 else -math.inf
    elif polynomial[-1] < 0:
        end = _negative_beyond(polynomial)
    elif len(polynomial) <= 3 and not isinstance(high, float) and _at(polynomial, high) < 0:
        # A rising line, or a parabola between its roots, is negative from its first root up to `high`.
        end = -math.inf if len(polynomial) == 2 else _roots(polynomial)[0]
    end = min(end if isinstance(end, float) else shortened_up(end), high)
    return end if end >= low else -math.inf


def _roots(quadratic: Sequence[Number]) -> tuple[End, End]:
    """Both roots, each from above; -inf if there are none."""
    c, b, a = quadratic
    centre = Fraction(-b, 2 * a)
    square = centre * centre - Fraction(c, a)
    if square < 0:
        return -math.inf, -math.inf
    above = root_above(square)
    return centre - (square / above if above else 0), centre + above


def _negative_beyond(polynomial: list[Number]) -> End:
    """For a negative leading coefficient."""
    if len(polynomial) == 2:
        return exactly(Fraction(-polynomial[0], polynomial[1]))
    if len(polynomial) == 3:
        return _roots(polynomial)[1]
    try:
        roots = np.roots([float(Fraction(value, polynomial[-1])) for value in reversed(polynomial)])
    except (OverflowError, np.linalg.LinAlgError):
        return math.inf
    last, spread = float(roots.real.max()), float(np.abs(roots).max()) or 1e-30
    for slack in (1e-9, 1e-5, 1e-2, 1.0) if math.isfinite(4 * spread) else ():
        # A coarse grid keeps the end the same on machines whose roots differ in the last digits.
        grid = Fraction(power_of_two(spread), 2**24)
        end = exactly(math.ceil(Fraction(last + slack * spread) / grid) * grid)
        shifted = _shifted(polynomial, end)
        if shifted[0] < 0 and max(shifted) <= 0:
            return end
    return math.inf


def _last_rise(polynomial: list[Number], low: Number, high: End) -> End:
    """The polynomial does not rise between the result and `high`."""
    if max(_shifted(polynomial, low)[1:], default=0) <= 0:
        return low
    if polynomial[-1] > 0:
        return high
    slope = [power * value for power, value in enumerate(polynomial)][1:]
    return max(low, min(high, _negative_beyond(slope)))


def _cuts(polynomial: list[Number], low: End, high: End) -> list[Number]:
    assert not isinstance(low, float)
    if isinstance(high := _last_rise(polynomial, low, high), float):
        return []
    # A cubic that only falls is seen to do so from its inflection.
    inflection = [Fraction(-polynomial[2], 3 * polynomial[3])] if len(polynomial) == 4 else []
    return [*inflection, *sorted({low + Fraction(high - low, _PIECES) * k for k in range(_PIECES + 1)})]


def _maximum(polynomial: list[Number], low: End, high: End) -> End:
    """For 0 ≤ low ≤ high."""
    assert not isinstance(low, float)
    if isinstance(high := _last_rise(polynomial, low, high), float):
        return math.inf
    if len(polynomial) <= 3 or high == low:  # now convex or rising
        return max(_at(polynomial, end) for end in {low, high})
    width = Fraction(high - low, _PIECES)
    pieces = (_shifted(polynomial, low + piece * width) for piece in range(_PIECES))
    # On a piece, no partial sum's remainder can exceed what the positive coefficients add at its far end.
    return shortened_up(max(_at([p[0], *(max(v, 0) for v in p[1:])], width) for p in pieces))


def _at(polynomial: Sequence[Number], x: Number) -> Number:
    return functools.reduce(lambda higher, value: higher * x + value, reversed(polynomial))
