"""Tightening a box by the rows of the quadratic model, all at once, in floats that err on the safe side.

A row is a constant, a part a·x² + b·x for each variable, and products c·x·y. Each term is at least minus the most
that the others can be, which confines its variables. The checker bounds a row by the same terms.

A box of n variables has 2n *faces*: face i is xᵢ ≥ ends[i], and face n + i is −xᵢ ≥ ends[n + i].
"""

from __future__ import annotations

from typing import Any

import numpy as np

from moments.branching.records import Narrowing, Record, Refutation
from moments.branching.rows import as_float
from moments.presolve.limits import LARGEST_END
from moments.presolve.lowering import CUTOFF, Quadratic
from moments.support.arrays import EPSILON, Floats

_WORTHWHILE = 0.02  # of the width: each new end lengthens the certificate
_FLOOR = 1e-30  # covers underflow
_OUTWARDS = 16 * EPSILON


class Propagator:
    """An equality counts as two *sides*. Side `CUTOFF` is the cutoff less the objective."""

    def __init__(self, model: Quadratic) -> None:
        n = self.count = model.count
        sides = [(k, sign) for k, row in enumerate(model.rows) for sign in (1, -1)[: 1 + row.equality]]
        self.rows, self.signs = np.array(sides).T
        linear, curved, crossed = [], [], []
        self.constants = np.zeros(len(sides))
        for side, (k, sign) in enumerate(sides):
            terms = model.rows[k].polynomial.terms
            for term, exact in terms.items():
                value = sign * as_float(exact)
                if not term:
                    self.constants[side] = value
                elif len(term) == 1 and term * 2 not in terms:
                    linear.append((side, term[0] + n * (value < 0), abs(value)))
                elif len(term) == 2 and term[0] == term[1]:
                    curved.append((side, term[0], value, sign * as_float(terms.get(term[:1], 0))))
                elif len(term) == 2:
                    crossed.append((side, term[0], term[1] + n * (value < 0), abs(value)))
        self.opposite = np.roll(np.arange(2 * n), n)
        linear_sides, self.faces, self.slopes = _fields(linear, 2, 1)
        curved_sides, curved_variables, a, b = _fields(curved, 2, 2)
        crossed_sides, x, y, self.weights = _fields(crossed, 3, 1)
        self.sides = np.concatenate([linear_sides, curved_sides, crossed_sides])
        self.noise = (np.bincount(self.sides, minlength=len(sides)) + 16) * EPSILON
        # A term bounds each face that it can: curved ones two, and products four.
        self.curved_faces = np.concatenate([curved_variables, curved_variables + n])
        self.a, self.b = np.tile(a, 2), np.concatenate([b, -b])
        self.own = np.concatenate([x, y, self.opposite[x], self.opposite[y]])
        self.other = np.concatenate([y, x, self.opposite[y], self.opposite[x]])
        self.corner_faces = np.concatenate([y, self.opposite[x], self.opposite[y], x])
        self.corner_signs = np.repeat([1.0, -1.0, 1.0, -1.0], len(x))
        first, second = len(linear), len(linear) + len(curved)
        places = np.arange(len(self.sides))
        self.terms = np.concatenate(
            [places[:first], np.tile(places[first:second], 2), np.tile(places[second:], 4)]
        )
        self.targets = np.concatenate([self.faces, self.curved_faces, self.own])
        self.first_curved, self.first_crossed = first, first + 2 * len(curved)
        self.whole = np.zeros(2 * n, bool)
        self.whole[model.integers] = self.whole[self.opposite[model.integers]] = True
        self.work = 0.0

    def tighten(self, ends: Floats, cutoff: float, records: list[Record], rounds: int) -> bool:
        """Change `ends` in place, and record why. False if no point is left."""
        self.constants[CUTOFF], constant = self.constants[CUTOFF] + cutoff, self.constants[CUTOFF]
        sizes = np.abs(self.constants)
        sizes[CUTOFF] = abs(constant) + abs(cutoff)
        constants = self.constants + self.noise * sizes + _FLOOR
        self.constants[CUTOFF] = constant
        for _ in range(rounds):
            if (ends + ends[self.opposite] > 0).any():
                return False
            self.work += 1e-4 + 3e-8 * len(self.terms)
            most = self._maxima(ends)
            infinite = ~(most < np.inf)
            most[infinite] = 0.0
            totals = constants + np.bincount(
                self.sides, most + self.noise[self.sides] * np.abs(most), len(sizes)
            )
            unbounded = np.bincount(self.sides, infinite, len(sizes))
            if (refuted := (totals < 0) & (unbounded == 0)).any():
                side = int(refuted.argmax())
                records.append(Refutation(int(self.rows[side]), int(self.signs[side])))
                return False
            least = most - totals[self.sides]
            least[unbounded[self.sides] > infinite] = -np.inf
            if not self._apply(ends, self._implied(ends, least[self.terms]), records):
                return True
        return not (ends + ends[self.opposite] > 0).any()

    def _maxima(self, ends: Floats) -> Floats:
        tops = -ends[self.opposite]
        parts = [self.slopes * tops[self.faces]]
        if count := len(self.a) // 2:
            low, high = ends[self.curved_faces], tops[self.curved_faces]
            x = np.where(self.a < 0, np.minimum(np.maximum(-self.b / (2 * self.a), low), high), high)
            values = x * (self.a * x + self.b) + _OUTWARDS * np.abs(x) * (np.abs(self.a * x) + np.abs(self.b))
            parts.append(np.maximum(values[:count], values[count:]))
        if count := len(self.weights):
            corners = ends[self.own] * ends[self.corner_faces] * self.corner_signs
            corners[corners != corners] = 0.0  # 0·∞
            parts.append(self.weights * corners.reshape(4, count).max(axis=0))
        return np.concatenate(parts)

    def _implied(self, ends: Floats, least: Floats) -> Floats:
        """The end of each target, where its term is at least `least`."""
        parts = [least[: self.first_curved] / self.slopes]
        if len(self.a):
            a, b, t = self.a, self.b, least[self.first_curved : self.first_crossed]
            discriminant = b * b + 4 * a * t - np.sign(a) * (_OUTWARDS * (b * b + np.abs(4 * a * t)) + 1e-300)
            discriminant[discriminant == np.inf] = np.nan
            half = -(b + np.copysign(np.sqrt(discriminant), b)) / 2
            small, large = np.minimum(half / a, -t / half), np.maximum(half / a, -t / half)
            in_hole = ends[self.curved_faces] > small + _OUTWARDS * np.abs(small)
            parts.append(np.where(a < 0, small, np.where(in_hole, large, -np.inf)))
        if len(self.weights):
            t = (least[self.first_crossed :].reshape(4, -1) / self.weights).ravel()
            low, high = ends[self.other], -ends[self.opposite[self.other]]
            divisor = np.where(t > 0, high, low)
            usable = (divisor > 0) & ((low >= 0) | (ends[self.own] * low < t * (1 - _OUTWARDS)))
            parts.append(np.where(usable, t / divisor, -np.inf))
        implied = np.concatenate(parts)
        return implied - _OUTWARDS * np.abs(implied)

    def _apply(self, ends: Floats, implied: Floats, records: list[Record]) -> bool:
        widths = -(ends + ends[self.opposite])
        sizes = np.abs(ends)
        steps = np.where(widths < np.inf, _WORTHWHILE * widths + 1e-9 * sizes + 1e-12, 0.1 * sizes + 1e-3)
        needed = np.where(self.whole | (sizes == np.inf), ends, ends + steps)
        found = ((implied > needed[self.targets]) & (np.abs(implied) < LARGEST_END)).nonzero()[0]
        if not len(found):
            return False
        found = found[implied[found].argsort(kind="stable")]
        best = np.full(len(ends), -1)
        best[self.targets[found]] = found  # of equal indices, the last is written
        faces = (best >= 0).nonzero()[0]
        found = best[faces]
        ends[faces] = np.where(self.whole[faces], np.ceil(implied[found]), implied[found])
        sides = self.sides[self.terms[found]]
        table = np.array([self.rows[sides], self.signs[sides], faces, found >= self.first_crossed], np.int32)
        records.append(Narrowing(table, ends[faces]))
        return True


def _fields(table: list[Any], whole: int, real: int) -> list[Any]:
    columns = np.array(table, float).reshape(-1, whole + real).T
    return [*columns[:whole].astype(np.intp), *columns[whole:].copy()]
