"""Guessing a curve on which a problem is unbounded. Each guess is checked exactly, so they can be bold."""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from moments.algebra.rational import Number, RationalPolynomial, exactly, magnitude
from moments.model.problem import Problem
from moments.presolve.frame import Frame
from moments.presolve.ratios import Sign, over_common_denominator
from moments.support import deadline
from moments.support.arrays import Floats

Laurent = dict[int, Number]  # power of t -> coefficient

# A fall slower than this part of the terms that cancelled may be rounding in the data, and is not claimed.
_SIGNIFICANT_FALL = Fraction(1, 10**13)
_TERMS_EVALUATED = 60_000  # the budget of the whole search
_DENOMINATORS = (1, 2, 12, 100, 10**4, 10**7)
_POWERS_AND_SIZES = ((1, 1), (0, 1), (2, 1), (-1, 1), (1, 2), (3, 1))
_SIMPLE_PATHS: list[Laurent] = [{power: size * sign} for power, size in _POWERS_AND_SIZES for sign in (1, -1)]
_SIMPLE_PATHS.insert(0, {})


def falling_curves(
    problem: Problem, frame: Frame, runaways: Sequence[Floats], points: Sequence[Floats]
) -> Iterator[tuple[Laurent, ...]]:
    """Curves that keep the scalar constraints while the objective falls. The checker has the last word.

    `runaways` are where descents were heading and `points` are feasible, both in working variables.
    """
    top, bottom, _ = over_common_denominator(problem, [Sign(1, 0)] * len(problem.ratios))
    for curve in _guesses(problem, frame, runaways, points):
        if (
            _falls(top, bottom, curve)
            and all(_leading(along(g, curve))[1] >= 0 for g in problem.inequalities)
            and not any(along(h, curve) for h in problem.equalities)
        ):
            yield tuple(curve)


def along(polynomial: RationalPolynomial, curve: Sequence[Laurent]) -> Laurent:
    total: Laurent = {}
    for term, value in polynomial.terms.items():
        deadline.check()
        product = {0: value}
        for index in term:
            grown: Laurent = {}
            for (a, x), (b, y) in itertools.product(product.items(), curve[index].items()):
                grown[a + b] = grown.get(a + b, 0) + x * y
            product = grown
        for power, coefficient in product.items():
            total[power] = total.get(power, 0) + coefficient
    return {power: coefficient for power, coefficient in total.items() if coefficient}


def _leading(laurent: Laurent) -> tuple[int, Number]:
    return max(laurent.items(), default=(0, 0))


def _falls(top: RationalPolynomial, bottom: RationalPolynomial, curve: Sequence[Laurent]) -> bool:
    (power, lead), (bottom_power, bottom_lead) = _leading(along(top, curve)), _leading(along(bottom, curve))
    if power <= bottom_power or lead * bottom_lead >= 0:
        return False
    gross = along(top.absolute(), [{p: magnitude(c) for p, c in x.items()} for x in curve])
    return magnitude(lead) > _SIGNIFICANT_FALL * gross[power]


def _guesses(
    problem: Problem, frame: Frame, runaways: Sequence[Floats], points: Sequence[Floats]
) -> Iterator[list[Laurent]]:
    bases = [_rounded(np.zeros(frame.count), 1)]
    bases += [_rounded(u, limit) for u in points[:3] for limit in (12, 10**4, 2**60)]
    guesses = itertools.chain(*(_towards(u, bases) for u in runaways), _simple_curves(frame.count, bases))
    budget = _TERMS_EVALUATED // max(
        10, frame.count + sum(len(p) * (1 + p.degree**2 // 100) for p in problem.polynomials)
    )
    for guess in itertools.islice(guesses, max(8, budget)):
        if deadline.expired():
            break
        coordinates = [along(image, guess) for image in frame.images[: problem.count]]
        yield from _onto_equalities(problem, coordinates)


def _rounded(u: Floats, denominator: int) -> list[Number]:
    return [exactly(Fraction(value).limit_denominator(denominator)) for value in u.tolist()]


def _towards(far: Floats, bases: Sequence[Sequence[Number]]) -> Iterator[list[Laurent]]:
    """Rays in the direction of a distant point, and curves whose powers of t match its coordinates' sizes."""
    size = float(np.abs(far).max())
    if not 10 < size < math.inf:
        return
    for denominator in _DENOMINATORS:
        direction = _rounded(far / size, denominator)
        stayers = _rounded(np.where(np.array(direction) == 0, far, 0.0), denominator)
        for base in (*bases, stayers):
            yield [{0: start, 1: slope} for start, slope in zip(base, direction, strict=True)]
        for top in (1, 2, 3, 4):
            powers = np.round(top * np.log(np.maximum(np.abs(far), 1 / size**2)) / math.log(size))
            sizes = _rounded(far / size ** (powers / top), denominator)
            yield [{int(power): value} for power, value in zip(powers, sizes, strict=True)]


def _simple_curves(count: int, bases: Sequence[Sequence[Number]]) -> Iterator[list[Laurent]]:
    for base in bases:
        for moving, sign, power in itertools.product([None, *range(min(count, 30))], (1, -1), (1, -1)):
            yield [{0: start, power: sign * (moving in (None, index))} for index, start in enumerate(base)]
    if count <= 3:
        for paths in itertools.product(_SIMPLE_PATHS, repeat=count):
            yield list(paths)
        return
    generator = np.random.default_rng(0)
    for _ in range(2000):
        yield [_SIMPLE_PATHS[choice] for choice in generator.integers(0, 7, count)]


def _onto_equalities(problem: Problem, coordinates: list[Laurent]) -> Iterator[list[Laurent]]:
    """The curve itself, or its versions with a coordinate solved from each equality that is linear in one."""
    broken = [h for h in problem.equalities if h.degree > 1 and along(h, coordinates)]
    if not broken:
        yield coordinates
        return
    for choice in (0, -1):
        mended = list(coordinates)
        for equality in broken:
            if linear := [i for i in equality.variables if i not in equality.derivative(i).variables]:
                slope = equality.derivative(linear[choice])
                rest = equality - slope * RationalPolynomial.variable(linear[choice])
                if len(divisor := along(slope, mended)) == 1:
                    ((power, value),) = divisor.items()
                    mended[linear[choice]] = {
                        p - power: -Fraction(c) / value for p, c in along(rest, mended).items()
                    }
        yield mended
