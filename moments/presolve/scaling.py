"""Choosing a frame: from the box where it is snug, and otherwise from the coefficients and a local solution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from moments.algebra import monomials as mono
from moments.algebra.basis import MONOMIALS
from moments.algebra.rational import Number, RationalPolynomial, exactly, magnitude, power_of_two
from moments.model.problem import Problem
from moments.presolve.bounds import feasible_box
from moments.presolve.elimination import choose_pivots, two_valued_equalities, two_values
from moments.presolve.frame import Frame
from moments.support.arrays import Floats

# A box is snug when it is at most this many times as wide as the scale on which the polynomials vary.
_SNUG = 32.0
# Shifting fills polynomials in, so the origin stays unless the solution is this many scales away from it.
_FAR = 4.0
_PULL_TO_ONE = 0.05  # the weight that keeps a scale at 1 where the coefficients say nothing about it
_MOST_OCTAVES = 200
_RESOLVED = 1e8  # the objective's coefficients may be this many times the allowed gap


def plain_frame(problem: Problem, *, textbook: bool = False, kept: int = 0) -> Frame:
    """The exact reductions, with no other shift or scale.

    A textbook relaxation knows nothing of propagated bounds, and its moments would be huge in their frame.
    """
    box = feasible_box(problem, visits=1) if textbook else feasible_box(problem)
    pivots = choose_pivots(problem, box, kept)
    fixed = {pivot for _, pivot in pivots}
    two_valued = [
        k for k in two_valued_equalities(problem) if problem.equalities[k].variables[0] not in fixed
    ]
    shift: list[Number] = [0] * problem.count
    scale: list[Number] = [1] * problem.count
    for equality in (problem.equalities[k] for k in two_valued):
        (index,), values = equality.variables, two_values(equality)
        assert values is not None
        shift[index], scale[index] = values
    return Frame(problem, box, None, tuple(pivots), tuple(two_valued), tuple(shift), tuple(scale))


def first_frame(plain: Frame) -> Frame:
    """Before any point is known: the box, and balanced coefficients about the point of it nearest to 0."""
    box = plain.box
    centres = np.array([float(min(max(0, box.lower[i]), box.upper[i])) for i in plain.free])
    if all(box.bounded(i) for i in plain.free):
        return _placed(plain, centres, np.full(plain.count, math.inf))
    about = _moved(plain, centres, np.ones(plain.count)) if centres.any() else plain
    return _placed(plain, centres, _balanced_scales(about, stationary=False), wide_boxes_too=True)


def frame_around(frame: Frame, points: Sequence[Floats]) -> Frame:
    """A frame in which the best points known, of which the first is the very best, are of order 1."""
    if frame.basis:  # which is well conditioned on the whole box, and only there
        return frame
    best = points[0][frame.free]
    scales = _balanced_scales(centred_on(frame, points[0]), stationary=True)
    scales = np.maximum(scales, np.abs(np.array(points)[:, frame.free] - best).max(axis=0) / 2)
    far = np.abs(best) > _FAR * scales
    scales = np.where(far, scales, np.maximum(scales, np.abs(best)))
    chosen = _placed(frame, np.where(far, best, 0.0), scales)
    return frame if _alike(frame, chosen) else chosen


def centred_on(frame: Frame, point: Floats) -> Frame:
    """The same scales, with the origin at this point."""
    return _moved(frame, point[frame.free], np.array([float(frame.scale[i]) for i in frame.free]), digits=60)


def zoomed(frame: Frame, best: Floats, allowed_gap: float) -> Frame:
    """A frame about one point, so small that the allowed gap is well above the rounding of the objective."""
    about = centred_on(frame, best)
    sizes = _sizes(about.carry(frame.problem.objective), 1).items()
    octaves = max(
        [(size - math.log2(_RESOLVED * allowed_gap)) / len(term) for term, size in sizes], default=0.0
    )
    if octaves < 1 or frame.problem.ratios or frame.count == len(frame.signs):
        return frame
    scales = np.array([float(about.scale[i]) for i in frame.free])
    return _moved(frame, best[frame.free], scales / 2 ** min(octaves, _MOST_OCTAVES), digits=10)


def with_cutoff(frame: Frame, value: float) -> Frame:
    """The frame with a box that need only hold the points about as good as `value`, if that is smaller."""
    cutoff = exactly(float(f"{value + 0.05 * max(1.0, abs(value)):.3g}"))
    box = feasible_box(frame.problem, cutoff)
    if box.empty or box == frame.box or not frame.box.holds(box):
        return frame
    return replace(frame, box=box, cutoff=cutoff)


def _placed(frame: Frame, centres: Floats, scales: Floats, *, wide_boxes_too: bool = False) -> Frame:
    """Map each snug interval to [-1, 1], and give the other variables these centres and scales."""
    moved = _moved(frame, centres, np.where(np.isfinite(scales), scales, 1.0))
    shift, scale, box = list(moved.shift), list(moved.scale), frame.box
    for place, index in enumerate(frame.free):
        if place in frame.signs or not box.bounded(index) or box.lower[index] == box.upper[index]:
            continue
        half = Fraction(box.upper[index] - box.lower[index]) / 2
        if wide_boxes_too or half <= _SNUG * scales[place]:
            shift[index], scale[index] = _short(Fraction(box.lower[index]) + half, half), _short(half, half)
    return replace(frame, shift=tuple(shift), scale=tuple(scale))


def _moved(frame: Frame, centres: Floats, scales: Floats, digits: int = 6) -> Frame:
    shift, scale = list(frame.shift), list(frame.scale)
    for place, index in enumerate(frame.free):
        if place not in frame.signs:
            scale[index] = power_of_two(float(scales[place]))
            grid = Fraction(scale[index], 1 << digits)
            shift[index] = exactly(round(Fraction(centres[place]) / grid) * grid) if centres[place] else 0
    return replace(frame, shift=tuple(shift), scale=tuple(scale), basis=MONOMIALS)


def _short(value: Fraction, size: Fraction) -> Number:
    """The value itself if it is a simple fraction, and otherwise a nearby one."""
    grid = Fraction(power_of_two(size), 256)
    return exactly(value if value.denominator <= 1000 else round(value / grid) * grid)


def _alike(first: Frame, second: Frame) -> bool:
    return all(
        Fraction(1, 3) <= Fraction(first.scale[i], second.scale[i]) <= 3
        and magnitude(first.shift[i] - second.shift[i]) <= 2 * second.scale[i]
        for i in first.free
    )


def _balanced_scales(frame: Frame, *, stationary: bool) -> Floats:
    """The scales, in the user's units, that make each polynomial's coefficients most alike in size.

    The objective's constant never counts. About a solution, neither do terms that are small only because the
    point is stationary or lies on a constraint. A bound on one variable speaks through the box instead.
    """
    problem = frame.problem
    polynomials = [p for p in problem.polynomials[1:] if p.degree > 1 or len(p.variables) > 1]
    lowest = int(stationary)
    sized = [
        _sizes(frame.carry(problem.objective), 1 + lowest),
        *(_sizes(frame.carry(p), lowest) for p in polynomials),
    ]
    sized = [sizes for sizes in sized if len(sizes) > 1]
    current = np.array([float(frame.scale[i]) for i in frame.free])
    if not sized:
        return current
    terms = mono.from_tuples(term for sizes in sized for term in sizes)
    octaves = np.array([octave for sizes in sized for octave in sizes.values()])
    owners = np.repeat(np.arange(len(sized)), [len(sizes) for sizes in sized])
    rows, columns = np.nonzero(terms)
    powers = sparse.csr_array(
        (np.ones(len(rows)), (rows, terms[rows, columns] - 1)), (len(terms), frame.count)
    )
    offsets = sparse.csr_array((-np.ones(len(terms)), (np.arange(len(terms)), owners)))
    pull = _PULL_TO_ONE * sparse.eye_array(frame.count, frame.count + len(sized))
    matrix, weights = sparse.hstack([powers, offsets], format="csr"), np.ones(len(terms))
    for _ in range(3):
        # A term far below the others, as one that nearly cancelled, must not set the scale.
        weighted = sparse.vstack([sparse.diags_array(weights) @ matrix, pull])
        solution = lsqr(weighted, np.append(-weights * octaves, np.zeros(frame.count)), iter_lim=200)[0]
        shortfall = -(matrix @ solution + octaves)
        if shortfall.max() <= 6:
            break
        weights = np.minimum(1.0, (4 / np.maximum(shortfall, 1.0)) ** 2)
    exponents = np.clip(solution[: frame.count], -_MOST_OCTAVES, _MOST_OCTAVES)
    return current * np.exp2(np.where(np.abs(exponents) < (1.5 if stationary else 3.0), 0.0, exponents))


def _sizes(polynomial: RationalPolynomial, lowest_degree: int) -> dict[tuple[int, ...], float]:
    return {
        term: math.log2(abs(value.numerator)) - math.log2(value.denominator)
        for term, value in polynomial.terms.items()
        if len(term) >= lowest_degree
    }
