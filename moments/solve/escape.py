"""Guessing a curve on which a problem is unbounded. Each guess is checked exactly, so they can be bold."""

import itertools
import math
import time
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from moments.algebra.rational import Number, RationalPolynomial, exactly
from moments.model.problem import Problem
from moments.presolve.frame import Frame
from moments.proof.curve import Curve, Laurent, along
from moments.support.arrays import Floats

_TERMS_EVALUATED = 60_000  # the budget of the whole search
_DISTANCES = [Fraction(2**power) for power in range(6, 61, 6)]
_DENOMINATORS = (1, 2, 12, 100, 10**4, 10**7)
_POWERS_AND_SIZES = ((1, 1), (0, 1), (2, 1), (-1, 1), (1, 2), (3, 1))
_SIMPLE_PATHS: list[Laurent] = [{power: size * sign} for power, size in _POWERS_AND_SIZES for sign in (1, -1)]
_SIMPLE_PATHS.insert(0, {})


def find_curve(
    problem: Problem, frame: Frame, runaways: Sequence[Floats], points: Sequence[Floats], deadline: float
) -> Curve | None:
    """`runaways` are where descents were heading and `points` are feasible, both in working variables."""
    guesses = _guesses(problem, frame, runaways, points, deadline)
    return next(filter(Curve.verify, (Curve(problem, tuple(coordinates)) for coordinates in guesses)), None)


def lower_points_far_out(
    frame: Frame, points: Sequence[Floats], bound: float, deadline: float
) -> Iterator[Floats]:
    """Points below a bound along the guessed curves, where no descent in floats would see them. Unchecked."""
    problem = frame.problem
    for coordinates in () if problem.ratios else _guesses(problem, frame, [], points, deadline):
        objective = along(problem.objective, coordinates)
        for t in _DISTANCES if min(objective.values(), default=0) < 0 else ():
            if _at(objective, t) < bound:
                yield np.array([float(_at(coordinate, t)) for coordinate in coordinates])


def _at(laurent: Laurent, t: Fraction) -> Number:
    return sum(value * t**power for power, value in laurent.items())


def _guesses(
    problem: Problem, frame: Frame, runaways: Sequence[Floats], points: Sequence[Floats], deadline: float
) -> Iterator[list[Laurent]]:
    bases = [_rounded(np.zeros(frame.count), 1)]
    bases += [_rounded(u, limit) for u in points[:3] for limit in (12, 10**4, 2**60)]
    guesses = itertools.chain(*(_towards(u, bases) for u in runaways), _simple_curves(frame.count, bases))
    budget = _TERMS_EVALUATED // max(10, frame.count + sum(map(len, problem.polynomials)))
    for guess in itertools.islice(guesses, max(8, budget)):
        if time.monotonic() > deadline:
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
