"""When a relaxation is written in Chebyshev polynomials, and the frame that maps each interval into [−1, 1]."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from enum import StrEnum
from fractions import Fraction
from typing import Any

from moments.algebra.basis import Basis
from moments.algebra.expression import shortened
from moments.algebra.rational import Number, exactly, power_of_two
from moments.presolve.frame import Frame
from moments.support.errors import InputError

# From this order on, a moment matrix of powers costs the solver digits that show in the bound.
_HIGH_ORDER = 5
# A product of Chebyshev polynomials in n variables has 2ⁿ terms, and sparsity in the terms is lost.
_MOST_VARIABLES = 4
_CANCELLATION = 30  # the ratio of a polynomial's coefficients in the two bases; T₇ has 112
_GRID = 1024  # to which the ends of an interval are moved out, in parts of its length, unless they are short


class BasisChoice(StrEnum):
    AUTO = "auto"
    MONOMIAL = "monomial"
    CHEBYSHEV = "chebyshev"

    @classmethod
    def checked(cls, value: Any) -> BasisChoice:
        if not isinstance(value, str) or value not in list(cls):
            raise InputError(f"basis must be one of {', '.join(cls)}, not {value!r}")
        return cls(value)


def in_basis(frame: Frame, choice: BasisChoice, order: int, powers: Collection[int] = ()) -> Frame:
    """The frame for a relaxation of this order. The variables `powers`, and those of two values, keep theirs."""
    places = {i: place for place, i in enumerate(frame.free) if place not in frame.signs and i not in powers}
    bounded = [i for i in places if frame.box.bounded(i) and frame.box.lower[i] < frame.box.upper[i]]
    helps = order >= _HIGH_ORDER and len(bounded) == len(places) <= _MOST_VARIABLES
    if frame.box.empty or not (helps if choice is BasisChoice.AUTO else choice is BasisChoice.CHEBYSHEV):
        return frame
    shift, scale = list(frame.shift), list(frame.scale)
    for i in bounded:
        shift[i], scale[i] = _enclosing(Fraction(frame.box.lower[i]), Fraction(frame.box.upper[i]))
    return replace(frame, shift=tuple(shift), scale=tuple(scale), basis=Basis(frozenset(places.values())))


def for_bounds(frame: Frame, choice: BasisChoice, order: int) -> Frame:
    """`in_basis` for an identity whose residual is priced, which needs every variable within [−1, 1]."""
    chosen = in_basis(frame, choice, order)
    if chosen.basis and (names := [frame.problem.names[i] for i in frame.free if not frame.box.bounded(i)]):
        raise InputError(
            f'basis="chebyshev" needs bounds on every variable, and {shortened(names[0])} has none'
        )
    return chosen


def for_problem(frame: Frame, choice: BasisChoice, order: int | None) -> Frame:
    """At the lowest orders, powers stay unless the terms of some polynomial cancel: their frames can zoom in."""
    polynomials = frame.problem.polynomials
    lowest = (max(p.degree for p in polynomials) + 1) // 2
    chosen = for_bounds(frame, choice, order or lowest)
    if choice is not BasisChoice.AUTO or not chosen.basis or (order or 0) >= lowest + _HIGH_ORDER:
        return chosen
    working = map(chosen.carry, polynomials)
    return chosen if any(p.largest > _CANCELLATION * chosen.basis.unit([p]) for p in working) else frame


def _enclosing(low: Fraction, high: Fraction) -> tuple[Number, Number]:
    """The centre and the half length of a slightly larger interval."""
    step = Fraction(power_of_two(high - low), _GRID)
    low = low if low.denominator <= _GRID else math.floor(low / step) * step
    high = high if high.denominator <= _GRID else math.ceil(high / step) * step
    return exactly((low + high) / 2), exactly((high - low) / 2)
