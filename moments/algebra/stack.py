"""Many polynomials in one set of arrays, evaluated and differentiated together."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.monomials import Monomials
from moments.algebra.polynomial import Polynomial
from moments.support.arrays import Floats, Ints

_LONGEST_RUNNING_SUM = 256


@dataclass(frozen=True, eq=False)
class Stack:
    """Polynomial k owns the terms starts[k]:starts[k+1]. There are `count` variables."""

    monomials: Monomials
    coefficients: Floats
    starts: Ints
    count: int

    @classmethod
    def of(cls, polynomials: Sequence[Polynomial], count: int) -> Stack:
        return cls(
            mono.stacked([p.monomials for p in polynomials]),
            np.concatenate([np.zeros(0), *(p.coefficients for p in polynomials)]),
            np.cumsum([0, *(len(p.coefficients) for p in polynomials)]),
            count,
        )

    def __len__(self) -> int:
        return len(self.starts) - 1

    @functools.cached_property
    def owners(self) -> Ints:
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @functools.cached_property
    def degrees(self) -> Ints:
        highest = np.zeros(len(self), np.int64)
        np.maximum.at(highest, self.owners, mono.degrees(self.monomials))
        return highest

    def terms_of(self, polynomials: Ints) -> tuple[Ints, Ints]:
        """For every term of the listed polynomials: its polynomial's place in the list, and its index."""
        places, offsets = mono.ragged_range(np.diff(self.starts)[polynomials])
        return places, self.starts[polynomials][places] + offsets

    def variables_of(self, first: int, last: int) -> tuple[int, ...]:
        """The variables of polynomials first to last - 1, counted from 0."""
        numbers = set(self.monomials[self.starts[first] : self.starts[last]].ravel().tolist())
        return tuple(sorted(number - 1 for number in numbers if number))

    def values(self, x: Floats) -> Floats:
        return self._sum(self._terms(x))

    def magnitudes(self, x: Floats) -> Floats:
        """Σ|terms| of each polynomial: the scale of the rounding in its value."""
        return self._sum(np.abs(self._terms(x)))

    def derivatives(self) -> tuple[Stack, Ints, Ints]:
        """The partial derivatives that are not identically zero, each with its polynomial and variable."""
        rows = self.monomials
        first = (rows > 0) & (np.diff(rows, axis=1, prepend=0) > 0)
        terms, columns = np.nonzero(first)
        numbers, lowered = rows[terms, columns], rows[terms]
        powers = np.count_nonzero(lowered == numbers[:, None], axis=1)
        lowered[np.arange(len(terms)), columns] = 0
        keys = self.owners[terms] * (self.count + 1) + numbers
        order = np.argsort(keys, kind="stable")
        pairs, starts = np.unique(keys[order], return_index=True)
        stack = Stack(
            mono.products(lowered[order]),
            (self.coefficients[terms] * powers)[order],
            np.append(starts, len(terms)),
            self.count,
        )
        return stack, pairs // (self.count + 1), pairs % (self.count + 1) - 1

    @functools.cached_property
    def _columns(self) -> Ints:
        return np.ascontiguousarray(self.monomials.T, dtype=np.intp)

    def _terms(self, x: Floats) -> Floats:
        return np.concatenate([(1.0,), x])[self._columns].prod(axis=0) * self.coefficients

    def _sum(self, terms: Floats) -> Floats:
        sums = np.bincount(self.owners, terms, len(self)).astype(float, copy=False)
        for k in self._long:  # pairwise, so that the rounding does not grow with the length
            sums[k] = terms[self.starts[k] : self.starts[k + 1]].sum()
        return sums

    @functools.cached_property
    def _long(self) -> list[int]:
        return np.flatnonzero(np.diff(self.starts) > _LONGEST_RUNNING_SUM).tolist()
