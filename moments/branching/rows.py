"""A relaxation has a column for each variable, each product of two, and the constant 1. Its rows are linear."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from moments.algebra.rational import Number, RationalPolynomial, Term
from moments.branching.reasons import Reason
from moments.support.arrays import Floats, Ints

_SMALLEST = 1e-300
_SCALE_RANGE = 1e3


def as_float(value: Number) -> float:
    """The nearest float, except that a coefficient never underflows to 0."""
    nearest = value.numerator / value.denominator
    return nearest if abs(nearest) > _SMALLEST or not value else math.copysign(_SMALLEST, nearest)


def sums(places: Ints, values: Floats, count: int = 0) -> Floats:
    return np.bincount(places, values, count).astype(float, copy=False)


class Columns:
    """Variables come first, then the products left·right, then the constant. As a factor, `count` means 1."""

    def __init__(self, count: int, pairs: Iterable[Term]) -> None:
        products = sorted(set(pairs))
        self.count, self.size = count, count + len(products) + 1
        self.left, self.right = np.array(products, np.intp).reshape(-1, 2).T.copy()
        self.products, self.one = slice(count, self.size - 1), self.size - 1
        self.is_square = self.left == self.right
        self.terms: list[Term] = [*((i,) for i in range(count)), *products, ()]
        self.numbers = {term: column for column, term in enumerate(self.terms)}
        self.first = np.concatenate([np.arange(count), self.left, [count]])
        self.second = np.concatenate([np.full(count, count), self.right, [count]])
        keys = self.first * (count + 1) + self.second
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def of(self, first: Ints, second: Ints) -> Ints:
        """The columns of these products, or -1 where there is none."""
        keys = np.minimum(first, second) * (self.count + 1) + np.maximum(first, second)
        places = self._keys.searchsorted(keys)
        return np.where(self._keys[places] == keys, self._order[places], -1)

    def lifted(self, x: Floats) -> Floats:
        return np.concatenate([x, x[self.left] * x[self.right], (1.0,)])

    def ranges(self, ends: Floats) -> tuple[Floats, Floats]:
        """The least and the most that each column can be in a box, to within one rounding."""
        box = np.array([ends[: self.count], -ends[self.count :]])
        corners = (box[:, None, self.left] * box[None, :, self.right]).reshape(4, -1)
        corners[corners != corners] = 0.0  # 0·∞
        low = corners.min(axis=0)
        low[self.is_square & (low < 0)] = 0.0
        return np.concatenate([box[0], low, (1.0,)]), np.concatenate([box[1], corners.max(axis=0), (1.0,)])

    def scales(self, ends: Floats) -> Floats:
        """A typical size of each column. A far end says little about the values that matter."""
        negated_low, high = -ends[: self.count], -ends[self.count :]
        least = np.maximum(-np.minimum(negated_low, high), 1.0)
        most = np.maximum(negated_low, high)
        sizes = np.where(most < np.inf, np.minimum(most, _SCALE_RANGE * least), least)
        return self.lifted(np.where(sizes > 1e-12, sizes, 1e-6))


@dataclass(frozen=True, eq=False)
class Rows:
    """Each row is ≥ 0, or = 0. An entry is within a few roundings of its `size` from the exact one.

    A row with a `corner` ≥ 0 is that McCormick inequality, and is rewritten for each box.
    """

    lengths: Ints
    column: Ints
    value: Floats
    size: Floats
    equality: Any
    corner: Ints
    reasons: Any

    @classmethod
    def of(
        cls,
        lengths: Ints,
        column: Ints,
        value: Floats,
        reasons: Sequence[Reason],
        equality: Any = False,
        size: Floats | None = None,
    ) -> Rows:
        count = len(lengths)
        size = np.abs(value) if size is None else size
        objects = np.fromiter(reasons, object, count)
        return cls(
            lengths, column, value, size, np.zeros(count, bool) | equality, np.full(count, -1), objects
        )

    @classmethod
    def exact(
        cls, columns: Columns, rows: Sequence[RationalPolynomial], reasons: Sequence[Reason], equality: Any
    ) -> Rows:
        column = np.array([columns.numbers[term] for p in rows for term in p.terms], np.intp)
        value = np.array([as_float(value) for p in rows for value in p.terms.values()], float)
        return cls.of(
            np.array(list(map(len, rows)), np.intp), column, value, reasons, np.array(equality, bool)
        )

    @classmethod
    def summed(
        cls,
        owner: Ints,
        column: Ints,
        value: Floats,
        reasons: Sequence[Reason],
        equality: Any = False,
        size: Floats | None = None,
    ) -> Rows:
        """From entries in any order, of which a few may share a place."""
        width = int(column.max(initial=0)) + 1
        keys, places = np.unique(owner * width + column, return_inverse=True)
        sizes = sums(places, np.abs(value) if size is None else size)
        lengths = np.bincount(keys // width, minlength=len(reasons))
        return cls.of(lengths, keys % width, sums(places, value), reasons, equality, sizes)

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        if len(parts) == 1:
            return parts[0]
        fields = zip(
            *((p.lengths, p.column, p.value, p.size, p.equality, p.corner, p.reasons) for p in parts),
            strict=True,
        )
        return cls(*map(np.concatenate, fields))

    def __len__(self) -> int:
        return len(self.lengths)

    @functools.cached_property
    def owner(self) -> Ints:
        return np.arange(len(self.lengths)).repeat(self.lengths)

    @property
    def bytes(self) -> int:
        return 24 * len(self.value) + 100 * len(self)

    def at(self, z: Floats) -> Floats:
        return sums(self.owner, self.value * z[self.column], len(self))

    def where(self, kept: Any) -> Rows:
        entries = kept.repeat(self.lengths)
        by_entry = self.column[entries], self.value[entries], self.size[entries]
        return Rows(self.lengths[kept], *by_entry, self.equality[kept], self.corner[kept], self.reasons[kept])
