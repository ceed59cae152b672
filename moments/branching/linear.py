"""A node's linear program in HiGHS, started from its parent's basis."""

from __future__ import annotations

from typing import Any

import highspy
import numpy as np

from moments.branching.relaxation import Relaxation, Solved
from moments.branching.rows import Rows
from moments.support import deadline
from moments.support.arrays import Floats

_STATUS = highspy.HighsModelStatus
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "simplex_scale_strategy": 0,  # the scales come from the box
    "simplex_dual_edge_weight_strategy": 1,  # Devex: steepest edges cost more to set up than a node's few pivots
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_HORIZON = 1e4  # times a variable's scale: where an unbounded program is cut off, to get a point
_DEAREST_PIVOT = 2.5e-4  # in a large program a pivot touches few of the rows
_ROW_WISE, _MINIMISE = 2, 1


class Basis:
    """HiGHS's own object does not pickle, and is slow to convert, so that waits until a node travels."""

    def __init__(self, native: Any) -> None:
        self.native = native

    def __getstate__(self) -> tuple[bytes, bytes]:
        return bytes(map(int, self.native.col_status)), bytes(map(int, self.native.row_status))

    def __setstate__(self, state: tuple[bytes, bytes]) -> None:
        self.native = highspy.HighsBasis()
        statuses = [highspy.HighsBasisStatus(k) for k in range(5)]
        self.native.col_status, self.native.row_status = ([statuses[k] for k in part] for part in state)
        self.native.valid, self.native.alien = True, False


class LinearSolver:
    """`work` estimates the seconds spent from counts alone, so that decisions repeat from run to run."""

    is_warm = True

    def __init__(self, relaxation: Relaxation) -> None:
        self.columns, self.work = relaxation.columns, 0.0
        self._highs: Any = highspy._core._Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._all = np.arange(self.columns.size, dtype=np.int32)
        self._continuous = np.zeros(self.columns.size, np.int32)

    def load(self, rows: Rows, ends: Floats, cost: Floats, start: Any) -> None:
        self.rows, self.scales = rows, self.columns.scales(ends)
        self._low, self._high = (side / self.scales for side in self.columns.ranges(ends))
        self._row_scales, upper, starts, column, value = self._scaled(rows)
        self._highs.passModel(
            *(self.columns.size, len(rows), len(value), _ROW_WISE, _MINIMISE, 0.0),
            *(self._scaled_cost(cost), self._low, self._high, np.zeros(len(rows)), upper),
            *(starts, column, value, self._continuous),
        )
        if start is not None:
            self._highs.setBasis(start.native)

    def add(self, rows: Rows) -> None:
        scales, upper, starts, column, value = self._scaled(rows)
        self._highs.addRows(len(rows), np.zeros(len(rows)), upper, len(value), starts, column, value)
        self.rows, self._row_scales = (
            Rows.joined([self.rows, rows]),
            np.concatenate([self._row_scales, scales]),
        )

    def keep(self, kept: Any) -> None:
        dropped = (~kept).nonzero()[0].astype(np.int32)
        if len(dropped):
            self._highs.deleteRows(len(dropped), dropped)
            self.rows, self._row_scales = self.rows.where(kept), self._row_scales[kept]

    def aim(self, cost: Floats) -> None:
        self._highs.changeColsCost(len(cost), self._all, self._scaled_cost(cost))

    def start(self) -> Any:
        basis = self._highs.getBasis()
        return Basis(basis) if basis.valid else None

    def is_slack(self, solved: Solved) -> Any:
        """The rows that can go without harm to the basis."""
        assert solved.z is not None
        return self.rows.at(solved.z) * self._row_scales > 1e-7

    def solve(self, cutoff: float = np.inf) -> Solved | None:
        status = self._run()
        if status not in (_STATUS.kOptimal, _STATUS.kInfeasible, _STATUS.kUnbounded, _STATUS.kTimeLimit):
            self._highs.clearSolver()
            status = self._run()
        if status in (_STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible):
            reach = np.full(self.columns.size, _HORIZON**2)
            reach[: self.columns.count] = _HORIZON
            low, high = (
                np.where(self._low > -np.inf, self._low, -reach),
                np.where(self._high < np.inf, self._high, reach),
            )
            self._highs.changeColsBounds(len(low), self._all, low, high)
            solved = self._solution(self._run())
            self._highs.changeColsBounds(len(low), self._all, self._low, self._high)
            return solved and Solved(solved.rows, solved.duals, solved.z, -np.inf)
        return self._solution(status)

    def trial(self, variable: int, low: float, high: float) -> float:
        """An estimate of the value with other bounds on one variable. It proves nothing."""
        highs, scale = self._highs, self.scales[variable]
        highs.changeColBounds(variable, low / scale, high / scale)
        status = self._run(40)
        value = np.inf if status == _STATUS.kInfeasible else highs.getObjectiveValue() * self._cost_scale
        highs.changeColBounds(variable, self._low[variable], self._high[variable])
        return value

    def _run(self, most_pivots: int | None = None) -> Any:
        highs, size = self._highs, len(self.rows) + self.columns.size
        highs.setOptionValue("time_limit", highs.getRunTime() + max(deadline.remaining(), 0.0) + 0.05)
        highs.setOptionValue("simplex_iteration_limit", most_pivots or 1000 + 20 * size)
        highs.run()
        pivots = max(highs.getInfoValue("simplex_iteration_count")[1], 0)
        self.work += (
            2e-4
            + 1e-6 * size
            + pivots * min(4e-6 + 4e-8 * size + 4e-9 * len(self.rows.value), _DEAREST_PIVOT)
        )
        return highs.getModelStatus()

    def _solution(self, status: Any) -> Solved | None:
        if status == _STATUS.kInfeasible:
            _, found, ray = self._highs.getDualRay()
            return Solved(self.rows, _without_noise(ray) * self._row_scales, None, np.inf) if found else None
        if status != _STATUS.kOptimal:
            return None
        solution = self._highs.getSolution()
        duals = _without_noise(np.array(solution.row_dual)) * self._row_scales * self._cost_scale
        z = np.array(solution.col_value) * self.scales
        return Solved(self.rows, duals, z, self._highs.getObjectiveValue() * self._cost_scale)

    def _scaled_cost(self, cost: Floats) -> Floats:
        scaled = cost * self.scales
        self._cost_scale = float(np.abs(scaled[:-1]).max(initial=0.0)) / 100 or 1.0
        return scaled / self._cost_scale

    def _scaled(self, rows: Rows) -> tuple[Any, ...]:
        value = rows.value * self.scales[rows.column]
        sizes = np.zeros(len(rows))
        np.maximum.at(sizes, rows.owner, np.abs(value))
        scales = 1 / np.where(sizes > 0, sizes, 1.0)
        value *= scales[rows.owner]
        kept = np.abs(value) > 1e-12
        starts = rows.owner[kept].searchsorted(np.arange(len(rows))).astype(np.int32)
        return (
            scales,
            np.where(rows.equality, 0.0, np.inf),
            starts,
            rows.column[kept].astype(np.int32),
            value[kept],
        )


def _without_noise(duals: Floats) -> Floats:
    sizes = np.abs(duals)
    return np.where(sizes > 1e-14 * sizes.max(initial=0.0), duals, 0.0)
