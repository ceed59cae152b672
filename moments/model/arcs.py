"""An interval of angles as linear inequalities in their cosine and sine.

The numbers in them are irrational, and are rounded outwards: the arc grows by a float's rounding, and loses nothing.
"""

from fractions import Fraction
from typing import Any

import sympy

from moments.algebra.rational import ONE, Number, RationalPolynomial, exactly, rounded_down
from moments.model.constants import Constant

_MARGIN = Fraction(1, 10**13)  # in turns: far above the rounding of the direction of the arc's middle


def turns(angle: Any) -> Fraction:
    return Constant.of(angle / (2 * sympy.pi)).value


def is_whole_circle(low: Any, high: Any) -> bool:
    return turns(high) - turns(low) >= 1 - _MARGIN


def arc_inequalities(low: Any, high: Any, cosine: int, sine: int) -> list[RationalPolynomial]:
    """For SymPy numbers low and high, less than a turn apart. The first is the chord, and the rest its box."""
    if turns(low) - turns(high) > 0 and Constant.of(low - high).sign == 1:
        return [-ONE]
    middle = [float(Constant.of(function((low + high) / 2)).value) for function in (sympy.cos, sympy.sin)]
    chord = [exactly(part / max(map(abs, middle))) for part in middle]
    directions: list[Any] = [chord]
    for quarter, direction in enumerate([(-1, 0), (0, -1), (1, 0), (0, 1)]):
        # A linear function is least at an end of the arc, unless the arc passes its least on the circle.
        to_least = (Fraction(quarter, 4) - turns(low) + _MARGIN) % 1
        if to_least > turns(high) - turns(low) + 2 * _MARGIN:
            directions.append(direction)
    ends = [(Constant.of(sympy.cos(end)), Constant.of(sympy.sin(end))) for end in (low, high)]
    inequalities = (
        RationalPolynomial({(cosine,): a, (sine,): b, (): -min(_least(a, b, *end) for end in ends)})
        for a, b in directions
    )
    return list(dict.fromkeys(inequalities))


def _least(a: Number, b: Number, cosine: Constant, sine: Constant) -> Number:
    value, error = a * cosine.value + b * sine.value, abs(a * cosine.error) + abs(b * sine.error)
    return exactly(rounded_down(value - error) if error else value)
