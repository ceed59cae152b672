"""A frame for each measure: from its support where that is snug, and otherwise from its moments."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from moments.algebra.rational import ONE, Number, RationalPolynomial, exactly, power_of_two
from moments.measures.measure import Condition, Measure
from moments.measures.result import Moments
from moments.presolve.basis_choice import BasisChoice, for_bounds
from moments.presolve.bounds import Box
from moments.presolve.frame import Frame
from moments.presolve.scaling import first_frame, plain_frame
from moments.support.arrays import Floats

Spread = tuple[Number, Number]  # a centre and a width, in the user's units

_FAR_MOMENT = 12.0  # a root mean square above this, in working units, moves the frame
_ZOOM = 64
_SNUG = 8  # an interval up to this many widths long is mapped to [−1, 1]
_FILLED = 1.1  # a measure that is bunched within a larger radius is ill served by Chebyshev polynomials
_NEGLIGIBLE_WIDTH = Fraction(1, 10**12)  # of the centre


def measure_frame(
    measure: Measure, cost: RationalPolynomial, spreads: dict[str, Spread], basis: BasisChoice, order: int
) -> Frame:
    """Without a spread for it, a variable is scaled as `minimize` would scale it for this cost."""
    count = len(measure.variables)
    # The linear terms keep every variable in the frame, even one that occurs in no constraint.
    others = RationalPolynomial({(index,): 1 for index in range(count) if index not in cost.variables})
    plain = plain_frame(replace(measure.domain, objective=cost + others))
    frame, box = first_frame(plain), plain.box
    shift, scale = list(frame.shift), list(frame.scale)
    for place, index in enumerate(frame.free):
        if place in frame.signs or (spread := spreads.get(measure.domain.names[index])) is None:
            continue
        (centre, width), low, high = spread, box.lower[index], box.upper[index]
        if not box.bounded(index) or high - low > 2 * _SNUG * width:
            scale[index] = power_of_two(width)
            grid = Fraction(scale[index], 64)
            shift[index] = exactly(round(Fraction(min(max(centre, low), high)) / grid) * grid)
    frame = replace(frame, shift=tuple(shift), scale=tuple(scale))
    fills = frame.radii(box).max(initial=0.0) <= _FILLED
    return for_bounds(frame, basis, order) if fills or basis is not BasisChoice.AUTO else frame


def stated_spreads(conditions: Sequence[Condition]) -> dict[str, Spread]:
    """From the constraints on one polynomial in one variable: a mass, a mean, a variance, and so on."""
    stated: dict[str, list[tuple[RationalPolynomial, Number]]] = defaultdict(list)
    masses = []
    for condition in conditions:
        parts = [(measure, p) for measure, p in condition.difference.integrands.items() if p]
        names = {measure.domain.names[index] for measure, p in parts for index in p.variables}
        alike = {p.renumbered(dict.fromkeys(p.variables, 0)) for _, p in parts} if len(names) <= 1 else set()
        if len(alike) == 1:
            polynomial, value = alike.pop(), -condition.difference.constant
            if names:
                stated[names.pop()].append((polynomial, value))
            elif value:
                masses.append(abs(Fraction(value) / polynomial[()]))
    spreads = {name: _spread(known, max(masses, default=Fraction(1))) for name, known in stated.items()}
    return {name: spread for name, spread in spreads.items() if spread[1]}


def _spread(known: list[tuple[RationalPolynomial, Number]], mass: Fraction) -> Spread:
    means = [(value / mass - p[()]) / p[(0,)] for p, value in known if p.degree == 1]
    centre = sum(means, Fraction(0)) / max(1, len(means))
    for p, value in sorted(known, key=lambda item: item[0].degree):
        central = p.substituted([RationalPolynomial.variable(0) + ONE * centre])
        moment = abs((value / mass - central[()]) / central[(0,) * p.degree])
        if p.degree > 1 and moment > (_NEGLIGIBLE_WIDTH * abs(centre)) ** p.degree:
            octaves = (math.log2(moment.numerator) - math.log2(moment.denominator)) / p.degree
            return centre, Fraction(2) ** round(octaves)
    return centre, abs(centre)


def distant_spreads(known: Moments) -> dict[str, Spread]:
    """For the variables that these moments show to be far from order 1."""
    frame = known.cone.frame
    spreads: dict[str, Spread] = {}
    for index, (mean, size) in zip(frame.free, _extents(known), strict=True):
        if size > _FAR_MOMENT:
            centre, width = Fraction(mean), Fraction(max(1.0, math.sqrt(size * size - mean * mean)))
            spreads[frame.problem.names[index]] = (
                frame.shift[index] + centre * frame.scale[index],
                width * frame.scale[index],
            )
    return spreads


def closer_spreads(frame: Frame, points: Floats, weights: Floats) -> dict[str, Spread]:
    """For the variables in which these atoms, in the user's units, are bunched far closer than the scale."""
    spreads: dict[str, Spread] = {}
    for index in frame.free if len(weights) else ():
        centre = float(np.average(points[:, index], weights=weights))
        if np.abs(points[:, index] - centre).max() * _ZOOM <= frame.scale[index]:
            spreads[frame.problem.names[index]] = Fraction(centre), Fraction(frame.scale[index], _ZOOM)
    return spreads


def _extents(known: Moments) -> list[tuple[float, float]]:
    """The mean and the root mean square of each working variable, as far as the moments give them."""
    mass = known.integral(ONE) or 0.0
    if mass <= 1e-6 * known.mass_unit:
        return [(0.0, 0.0)] * known.cone.frame.count
    pairs = ([(known.integral(p) or 0.0) / mass for p in (u, u * u)] for u in known.cone.frame.inverse_images)
    return [(mean, max(math.sqrt(abs(square)), abs(mean))) for mean, square in pairs]


def box_about(known: Moments) -> Box:
    """Where a numerical bound is checked: each way, twice the root mean square or the scale."""
    frame = known.cone.frame
    lower, upper = list(frame.box.lower), list(frame.box.upper)
    for index, (_, size) in zip(frame.free, _extents(known), strict=True):
        reach = exactly(math.ceil(2 * max(1.0, size)) * frame.scale[index])
        lower[index], upper[index] = frame.shift[index] - reach, frame.shift[index] + reach
    return Box(tuple(lower), tuple(upper))
