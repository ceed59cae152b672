"""The change from the user's variables x to working variables u of order 1, and its inverse.

Linear equalities remove some variables. Each other one is xᵢ = shiftᵢ + scaleᵢ·u, and a variable with two
values has them at u = ±1. Polynomials are carried over exactly, so a shift by 10⁴ loses no digit.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy import linalg

from moments.algebra import monomials as mono
from moments.algebra.basis import MONOMIALS, Basis
from moments.algebra.rational import (
    ONE,
    ZERO,
    Number,
    RationalPolynomial,
    magnitude,
    power_of_two,
    rounded_stack,
)
from moments.model.problem import Problem
from moments.presolve.bounds import Box
from moments.presolve.elimination import AGREEMENT, Elimination, Fact, two_values
from moments.support.arrays import Floats

_MOST_EQUALITIES_COMPARED = 500


@dataclass(frozen=True, eq=False)
class Frame:
    """`box` holds every feasible point whose objective is at most `cutoff`, or every one if that is None."""

    problem: Problem
    box: Box
    cutoff: Number | None
    pivots: tuple[tuple[Fact, int], ...]
    two_valued: tuple[int, ...]  # equalities
    shift: tuple[Number, ...]
    scale: tuple[Number, ...]
    basis: Basis = MONOMIALS  # in which polynomials in u become floats

    @functools.cached_property
    def elimination(self) -> Elimination:
        elimination = Elimination(self.problem, self.box)
        for source, pivot in self.pivots:
            elimination.add(source, pivot)
        return elimination

    @functools.cached_property
    def free(self) -> list[int]:
        """The user's variable behind each working variable. One that occurs nowhere has none."""
        used = set().union(*(polynomial.variables for polynomial in self.problem.polynomials))
        return sorted(used - self._pivot_variables)

    @property
    def count(self) -> int:
        return len(self.free)

    @functools.cached_property
    def images(self) -> list[RationalPolynomial]:
        """Each of the user's variables in terms of u."""
        images = [ZERO] * self.problem.count
        for place, index in enumerate(self.free):
            if self.scale[index] <= 0:
                raise ValueError("a scale must be positive")
            images[index] = RationalPolynomial({(): self.shift[index], (place,): self.scale[index]})
        self.elimination.extend(images)
        return images

    @functools.cached_property
    def inverse_images(self) -> list[RationalPolynomial]:
        """Each working variable in terms of x."""
        return [
            (RationalPolynomial.variable(i) - self.shift[i]) * Fraction(1, self.scale[i]) for i in self.free
        ]

    @functools.cached_property
    def signs(self) -> frozenset[int]:
        """The working variables whose square is 1."""
        images = [self.carry(self.problem.equalities[k]) for k in self.two_valued]
        if any(two_values(image) != (0, 1) for image in images):
            raise ValueError("an equality does not confine a working variable to ±1")
        return frozenset(image.variables[0] for image in images)

    @functools.cached_property
    def _carried(self) -> dict[RationalPolynomial, RationalPolynomial]:
        return {}

    @functools.cached_property
    def _is_identity(self) -> bool:
        return self.count == self.problem.count and not any(self.shift) and set(self.scale) <= {1}

    def unmoved(self) -> Frame:
        """With no shift or scale, but those that put two values at ±1."""
        kept = {self.free[place] for place in self.signs}
        shift = tuple(value if index in kept else 0 for index, value in enumerate(self.shift))
        scale = tuple(value if index in kept else 1 for index, value in enumerate(self.scale))
        return replace(self, shift=shift, scale=scale, basis=MONOMIALS)

    def carry(self, polynomial: RationalPolynomial) -> RationalPolynomial:
        """The polynomial in terms of u."""
        if self._is_identity:
            return polynomial
        if (image := self._carried.get(polynomial)) is None:
            image = self._carried[polynomial] = polynomial.substituted(self.images)
        return image

    @functools.cached_property
    def _affine(self) -> tuple[Floats, Floats]:
        return tuple(np.array([float(values[i]) for i in self.free]) for values in (self.shift, self.scale))  # type: ignore[return-value]

    def to_user(self, u: Floats) -> Floats:
        x = np.zeros(self.problem.count)
        x[self.free] = self._affine[0] + self._affine[1] * u
        values = u.tolist()
        for index in [*self._pivot_variables, *(self.free[place] for place in self.signs)]:
            x[index] = self.images[index](values)
        return x

    def to_working(self, x: Floats) -> Floats:
        return (x[self.free] - self._affine[0]) / self._affine[1]

    def radii(self, box: Box) -> Floats:
        """How large each |u| can be in a box of the user's variables, rounded up."""
        radii = np.full(self.count, math.inf)
        for place, i in enumerate(self.free):
            if box.bounded(i):
                reach = max(self.shift[i] - box.lower[i], box.upper[i] - self.shift[i], 0)
                radii[place] = math.nextafter(reach / self.scale[i], math.inf)
        return radii

    @functools.cached_property
    def inequalities(self) -> list[int]:
        """Those that still say something after the substitution."""
        return [
            k for k, g in enumerate(self.problem.inequalities) if not self._is_settled(g, both_signs=False)
        ]

    @functools.cached_property
    def equalities(self) -> list[int]:
        """Those that still say something, without any that the others imply to within rounding."""
        equalities = self.problem.equalities
        linear = {k for k, h in enumerate(equalities) if h.degree <= 1}
        repeated = {k for k in linear if not self.elimination.reduced(("equality", k))[0]}
        kept = [
            k
            for k, h in enumerate(equalities)
            if k not in repeated and not self._is_settled(h, both_signs=True)
        ]
        if not 1 < len(kept) <= _MOST_EQUALITIES_COMPARED:
            return kept
        stack = rounded_stack([normalised(self.carry(equalities[k]))[0] for k in kept], self.count)
        table, rows = mono.distinct(stack.monomials)
        if len(table) * len(kept) > 5_000_000:
            return kept
        matrix = np.zeros((len(table), len(kept)))
        matrix[rows, stack.owners] = stack.coefficients
        triangle, order = linalg.qr(matrix, mode="r", pivoting=True)
        rank = np.count_nonzero(np.abs(np.diagonal(triangle)) > float(AGREEMENT))
        return sorted(kept[column] for column in order[:rank])

    def _is_settled(self, constraint: RationalPolynomial, *, both_signs: bool) -> bool:
        """Whether the eliminations leave a constant that holds, or nothing but rounding in the data."""
        image = self.carry(constraint)
        if not image or (not image.degree and image[()] > 0 and not both_signs):
            return True
        if self._pivot_variables.isdisjoint(constraint.variables):
            return False
        images, sizes = self._unshifted_images
        gross = constraint.absolute().substituted(sizes)
        return all(
            magnitude(value) <= AGREEMENT * gross[t]
            for t, value in constraint.substituted(images).terms.items()
        )

    @functools.cached_property
    def _pivot_variables(self) -> frozenset[int]:
        return frozenset(pivot for _, pivot in self.pivots)

    @functools.cached_property
    def _unshifted_images(self) -> tuple[list[RationalPolynomial], list[RationalPolynomial]]:
        """The eliminations alone, with and without their signs: what a shift cancels is no rounding."""
        images = [RationalPolynomial.variable(index) for index in range(self.problem.count)]
        self.elimination.extend(images)
        return images, [image.absolute() for image in images]


def normalised(polynomial: RationalPolynomial, basis: Basis = MONOMIALS) -> tuple[RationalPolynomial, Number]:
    """The polynomial divided by a power of two near its largest coefficient, and that power."""
    unit = basis.unit([polynomial])
    return divided(polynomial, unit), unit


def common_unit(polynomials: Sequence[RationalPolynomial]) -> Number:
    return power_of_two(max(polynomial.largest for polynomial in polynomials) or ONE.largest)


def divided(polynomial: RationalPolynomial, unit: Number) -> RationalPolynomial:
    if unit == 1:
        return polynomial
    above, below = unit.denominator, unit.numerator  # two ints take Fraction's fast path
    return RationalPolynomial(
        {t: Fraction(v.numerator * above, v.denominator * below) for t, v in polynomial.terms.items()}
    )
