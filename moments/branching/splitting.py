"""Choosing where to split a node. Nothing here affects what is proved."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from moments.branching.records import Split
from moments.branching.relaxation import Relaxation, Solved
from moments.branching.rows import sums
from moments.support.arrays import Floats, Ints

_FRACTIONAL = 1e-6
_NARROWEST = 1e-9  # relative to the size of its ends
_FARTHEST = 1e9  # an unbounded variable is not followed beyond this
_RELIABLE, _MOST_TRIALS = 2, 12
_MARGIN = 0.15  # of the width, which each child keeps at least


@dataclass(frozen=True)
class Choice:
    """`moves` say how far each child pushes the solution, in the units in which gains are learned."""

    split: Split
    moves: tuple[float, float]
    prefers_upper: bool


class Splitter:
    """Pseudocosts: the mean gain in the bound per unit of a move, down and up, for each variable."""

    def __init__(self, relaxation: Relaxation) -> None:
        model, self.relaxation, self.columns = relaxation.model, relaxation, relaxation.columns
        self.whole = np.zeros(model.count, bool)
        self.whole[model.integers] = True
        self.discrete = np.array([*sorted(model.problem.integers), *model.two_valued], np.intp)
        grid = [(0.0, 1.0)] * len(model.problem.integers) + list(model.two_valued.values())
        self.origins, seconds = np.array(grid).reshape(-1, 2).T
        self.steps = seconds - self.origins
        self.is_discrete = np.isin(np.arange(model.count), self.discrete)
        self.gains, self.counts = np.zeros((2, model.count)), np.zeros((2, model.count))
        self.root_widths: Floats | None = None
        stated, concave = relaxation.stated, relaxation.cost < 0
        concave[stated.column[stated.equality[stated.owner] | (stated.value > 0)]] = True
        used = relaxation.cost != 0
        used[stated.column] = True
        self._nonconvex_products = np.where(
            self.columns.is_square, concave[self.columns.products], used[self.columns.products]
        )
        factors = [self.columns.left[self._nonconvex_products], self.columns.right[self._nonconvex_products]]
        self.nonconvex = np.isin(np.arange(model.count), factors)

    def is_convex_at(self, solved: Solved) -> bool:
        """Whether most of the error is in squares that lie too low, which tangents mend and splits do not."""
        assert solved.z is not None
        owed, too_low = self._owed(solved, solved.z[: self.columns.count])
        return bool(owed[too_low].sum() >= owed[~too_low].sum())

    def learn(self, variable: int, side: int, gain: float) -> None:
        if math.isfinite(gain):
            self.gains[side, variable] += max(gain, 0.0)
            self.counts[side, variable] += 1

    def fractions(self, z: Floats) -> Floats:
        """Of each discrete variable, the way from the value below to the one above; 0 if it is at either."""
        fractions = ((z[self.discrete] - self.origins) / self.steps) % 1
        return np.where(np.abs(fractions - 0.5) < 0.5 - _FRACTIONAL, fractions, 0.0)

    def choose(self, solved: Solved | None, ends: Floats, solver: Any, cutoff: float) -> Choice | None:
        """None if no variable can be split further."""
        n = self.columns.count
        low, high = ends[:n], -ends[n:]
        if self.root_widths is None:
            self.root_widths = np.minimum(high - low, 1e3 * self.columns.scales(ends)[:n]) + 1e-300
        wide = (high - low > _NARROWEST * np.maximum(np.maximum(-low, high), 1e-3)) | (high - low == np.inf)
        wide &= (low < _FARTHEST) & (high > -_FARTHEST) | (high - low < np.inf)
        wide &= ~self.whole | (np.maximum(low, -high) < 2**50)
        shares = np.where(wide, np.minimum((high - low) / self.root_widths, 10.0), 0.0)
        x = np.clip(0.0, low, high)
        if solved is not None and solved.z is not None:
            x = np.clip(solved.z[:n], low, high)
            fractions = self.fractions(x) * wide[self.discrete]
            if fractions.any() and solved.value > -np.inf:
                return self._discrete(fractions, x, ends, solved, solver, cutoff)
            if (blame := self._blame(solved, x, shares)).any():
                rates = self._rates(~self.is_discrete)
                i = int(np.argmax(blame * np.sqrt(rates[0] * rates[1] + 1e-12)))
                return self._at(i, x[i], low[i], high[i], (blame[i], blame[i]))
        matters = np.isin(np.arange(n), [*self.columns.left, *self.columns.right, *self.discrete])
        if not (shares := shares * matters).any():
            return None
        i = int(shares.argmax())
        return self._at(
            i, (low[i] + high[i]) / 2 if high[i] - low[i] < np.inf else x[i], low[i], high[i], (0, 0)
        )

    def _rates(self, kind: Any) -> Floats:
        """With one observation of the mean of its kind, so that an untried variable has a rate too."""
        known = (self.counts > 0) & kind
        mean = float(np.mean(self.gains[known] / self.counts[known])) if known.any() else 1.0
        return (self.gains + 0.5 * mean) / (self.counts + 0.5)

    def _discrete(
        self, fractions: Floats, x: Floats, ends: Floats, solved: Solved, solver: Any, cutoff: float
    ) -> Choice:
        places: Ints = fractions.nonzero()[0]
        variables, moves = self.discrete[places], np.array([fractions[places], 1 - fractions[places]])
        gains = self._rates(self.is_discrete)[:, variables] * moves
        floor = 1e-6 * float(gains.max()) + 1e-100
        untried = self.counts[:, variables].min(axis=0) < _RELIABLE
        order = np.argsort(-(gains + floor).prod(axis=0), kind="stable")
        if solver.is_warm and len(places) > 1:
            most = min(cutoff - solved.value, 1 + abs(solved.value))
            for k in order[untried[order]][:_MOST_TRIALS].tolist():
                i, step = int(variables[k]), self.steps[places[k]]
                cases = (ends[i], x[i] - step * moves[0, k]), (x[i] + step * moves[1, k], -ends[i + len(x)])
                for side, case in enumerate(cases):
                    gains[side, k] = min(max(solver.trial(i, *case) - solved.value, 0.0), most)
                    self.learn(i, side, gains[side, k] / moves[side, k])
        k = int((gains + floor).prod(axis=0).argmax())
        i = int(variables[k])
        point = math.ceil(x[i]) if self.whole[i] else self.origins[places[k]] + self.steps[places[k]] / 2
        return Choice(Split(i, float(point)), (moves[0, k], moves[1, k]), bool(moves[1, k] < 0.7))

    def _owed(self, solved: Solved, x: Floats) -> tuple[Floats, Any]:
        """The error of each product, at the prices of the rows that it helps; and the squares that are too low."""
        assert solved.z is not None
        columns, stated, true = self.columns, self.relaxation.stated, self.columns.lifted(x)
        errors = solved.z - true
        values = stated.at(true)
        sizes = sums(
            stated.owner,
            np.abs(stated.value) * np.maximum(np.abs(true), np.abs(solved.z))[stated.column],
            len(stated),
        )
        broken = np.where(stated.equality, np.abs(values), -values) > 1e-9 * sizes
        nudge = 1e-3 * (1 + abs(float(self.relaxation.cost @ solved.z))) / (sizes + 1e-300)
        prices = (np.abs(solved.duals[: len(stated)]) + nudge) * broken * -np.sign(values)
        helps = np.maximum(prices[stated.owner] * stated.value * errors[stated.column], 0.0)
        owed = sums(stated.column, helps, columns.size) + np.maximum(-self.relaxation.cost * errors, 0.0)
        return owed[columns.products], columns.is_square & (errors[columns.products] < 0)

    def _blame(self, solved: Solved, x: Floats, shares: Floats) -> Floats:
        """How much of the gap is owed to each variable. Of two factors, the one that is less split takes more."""
        columns, (owed, too_low) = self.columns, self._owed(solved, x)
        owed = np.where(too_low, 1e-3, 1.0) * owed
        left, right = shares[columns.left], shares[columns.right]
        owed /= np.maximum(left, right) + 1e-300
        return sums(columns.left, owed * left, len(x)) + sums(columns.right, owed * right, len(x))

    def _at(self, i: int, x: float, low: float, high: float, moves: tuple[float, float]) -> Choice:
        if high - low < np.inf:
            # In a vast box, the first splits find the order of magnitude.
            reach = 100 * max(1.0, abs(x))
            low, high = max(low, x - reach), min(high, x + reach)
            margin = _MARGIN * (high - low)
            point = min(max(0.75 * x + 0.125 * (low + high), low + margin), high - margin)
        elif low > -np.inf or high < np.inf:
            end, sign = (low, 1) if low > -np.inf else (high, -1)
            point = end + sign * min(max(2 * abs(x - end), 1.0, abs(end)), 100 * max(1.0, abs(end)))
        else:
            point = 0.0
        point = math.floor(point) + 1 if self.whole[i] else point
        if self.whole[i]:
            point = min(point, high)
        return Choice(Split(i, float(point)), moves, x >= point)
