"""A node's semidefinite program: the rows, and a moment matrix of order 1 for each clique.

It is posed in coordinates in which the box is [−1, 1]ⁿ. The multiplier of each matrix comes back as one more row,
a sum of squares, so that what follows cannot tell this solver from the linear one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence, Sized
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from moments.branching import reasons
from moments.branching.admm import USUAL_STEPS, Program, solve_by_admm
from moments.branching.linear import LinearSolver
from moments.branching.relaxation import Relaxation, Solved
from moments.branching.rows import Rows
from moments.presolve.lowering import Quadratic
from moments.relaxation.cliques import Cliques
from moments.support import deadline
from moments.support.arrays import Floats, Ints

_LARGEST_INTERIOR_SIDE = 24  # Clarabel's cost grows as its sixth power
_LARGEST_SIDE = 150
_MOST_JOINED = 32  # variables in products, up to which the linear constraints also join cliques
_FIXED = 1e-7  # a width, relative to the variable's scale
_FACTOR_BITS = 40
_SLACK = 0.02


def cliques_of(model: Quadratic) -> list[tuple[int, ...]]:
    """Of a chordal graph that holds every product. None at all where they would add nothing, or be too large."""
    pairs = {term for row in model.rows for term in row.polynomial.terms if len(term) == 2}
    core = {i for pair in pairs for i in pair}
    linear = [row.polynomial.variables for row in model.rows[1:] if row.polynomial.degree == 1]
    groups = [group for group in linear if core.issuperset(group)] if len(core) <= _MOST_JOINED else []
    cliques = Cliques.covering([*sorted(pairs), *groups]).members
    whole = [tuple(sorted(set().union(*(clique for clique in cliques if len(clique) > 1))))]
    whole += [clique for clique in cliques if len(clique) == 1]
    cliques = min(cliques, whole, key=root_work)  # large cliques that overlap cost more than their union
    return cliques if 1 < max(map(len, cliques)) < _LARGEST_SIDE else []


def solve_work(cliques: Sequence[Sized], entries: int) -> tuple[float, float]:
    """Estimated seconds of an interior-point solve, and of one step of a splitting method."""
    sides = np.array([len(clique) + 1.0 for clique in cliques])
    interior = 6e-3 + 8e-6 * entries + float(np.sum(5e-4 + 4e-6 * sides**3 + 2e-9 * sides**6))
    return interior, 1e-4 + 1e-8 * entries + float(np.sum(4e-5 + 1.4e-7 * sides**2))


def _is_large(cliques: Sequence[Sequence[int]]) -> bool:
    return max(map(len, cliques), default=0) >= _LARGEST_INTERIOR_SIDE


def root_work(cliques: Sequence[Sequence[int]]) -> float:
    interior, step = solve_work(cliques, 0)
    return 2 * (USUAL_STEPS * step if _is_large(cliques) else interior)


class ConicSolver:
    is_warm = False

    def __init__(self, relaxation: Relaxation) -> None:
        self.relaxation, self.columns, self.work = relaxation, relaxation.columns, 0.0
        self.is_large = _is_large(relaxation.cliques)

    def load(self, rows: Rows, ends: Floats, cost: Floats, start: Any) -> None:
        columns, n = self.columns, self.columns.count
        self.rows, self.ends, self.cost, self.scales = rows, ends, cost, columns.scales(ends)
        low, high = ends[:n], -ends[n:]
        is_near = high - low <= 2 * self.scales[:n] * (1 + 1e-9)
        self._centres = np.where(is_near, (low + high) / 2, np.clip(0.0, low, high))
        halves = np.where(is_near, (high - low) / 2, self.scales[:n])
        self._free = halves > _FIXED * self.scales[:n]
        self._halves = np.where(self._free, 2.0 ** np.round(np.log2(halves)), 0.0)
        self._map = self._change_of_variables()
        free = np.append(self._free, True)
        self._unknowns = (free[columns.first] & free[columns.second]).nonzero()[0][:-1]
        self._blocks = [b for c in self.relaxation.cliques if len(b := np.array(c)[self._free[list(c)]])]
        faces = (np.tile(self._free, 2) & (ends > -np.inf)).nonzero()[0]
        column = np.column_stack([faces % n, np.full(len(faces), columns.one)]).ravel()
        value = np.column_stack([np.where(faces < n, 1.0, -1.0), -ends[faces]]).ravel()
        self._faces = sparse.csr_array(
            (value, column, 2 * np.arange(len(faces) + 1)), (len(faces), columns.size)
        )
        self._warm: Any = None
        self._penalty = 1.0

    def add(self, rows: Rows) -> None:
        self.rows = Rows.joined([self.rows, rows])

    def keep(self, kept: Any) -> None:
        self.rows = self.rows.where(kept)
        if self._warm is not None:
            u, duals, other_duals = self._warm
            self._warm = u, duals[kept[: len(duals)]], other_duals

    def aim(self, cost: Floats) -> None:
        self.cost = cost

    def start(self) -> None:
        return None

    def is_slack(self, solved: Solved) -> Any:
        return self._slack

    def solve(self, cutoff: float = np.inf) -> Solved | None:
        if (solved := self._solve_with_matrices(cutoff)) is None:
            linear, self._slack = LinearSolver(self.relaxation), np.zeros(len(self.rows), bool)
            linear.load(self.rows, self.ends, self.cost, None)
            solved = linear.solve()
            self.work += 1e-3 + linear.work
        return solved

    def _solve_with_matrices(self, cutoff: float) -> Solved | None:
        """None if the solver fails, or has nothing to decide: no variable is free, or the fixed ones break a row."""
        rows, count = self.rows, len(self.rows)
        given = sparse.csr_array((rows.value, (rows.owner, rows.column)), (count, self.columns.size))
        matrix = sparse.vstack([given, self._faces], format="csr") @ self._map
        constants, matrix = matrix[:, [-1]].toarray().ravel(), matrix[:, self._unknowns]
        norms = np.sqrt((matrix * matrix).sum(axis=1))
        sizes = np.append(np.bincount(rows.owner, rows.size * self.scales[rows.column], count), norms[count:])
        live = norms > 1e-12 * sizes
        equality = np.append(rows.equality, np.zeros(len(norms) - count, bool))
        if (np.where(equality, np.abs(constants), -constants) > 1e-9 * sizes)[~live].any():
            return None
        order = np.concatenate([(live & equality).nonzero()[0], (live & ~equality).nonzero()[0]])
        cost = (self.cost @ self._map)[self._unknowns]
        cost_scale = float(np.abs(cost).max(initial=0.0)) or 1.0
        cones, cone_constants = self._cone_rows()
        a = -sparse.vstack([sparse.diags_array(1 / norms[order]) @ matrix[order], cones], format="csc")
        b = np.concatenate([constants[order] / norms[order], cone_constants])
        if not (len(cost) and np.isfinite(a.data).all() and np.isfinite(b).all() and np.isfinite(cost).all()):
            return None
        sides = [len(block) + 1 for block in self._blocks]
        program = Program(sparse.csc_matrix(a), b, cost / cost_scale, int((live & equality).sum()), sides)
        offset = float((self.cost @ self._map)[-1])
        if self.is_large:
            u, latest, y, value = self._alternating(program, order, (cutoff - offset) / cost_scale + 1e-7)
        else:
            u, y, value = self._interior(program)
            latest = y
        if not np.isfinite(y).all():
            return None
        scaled_duals, warm_duals = np.zeros((2, len(norms)))
        scaled_duals[order], warm_duals[order] = y[: len(order)], latest[: len(order)]
        self._warm = u, warm_duals[:count], np.append(warm_duals[count:], latest[len(order) :])
        self._slack = (constants + matrix @ u)[:count] > _SLACK * norms[:count]
        duals = np.where(live[:count], scaled_duals[:count] * cost_scale / norms[:count], 0.0)
        squares, weights = self._squares(y[len(order) :] * cost_scale)
        rows, duals = Rows.joined([rows, *squares]), np.concatenate([duals, weights])
        z = None
        if value < np.inf:
            point = np.zeros(self.columns.size)
            point[self._unknowns], point[-1] = u, 1.0
            z = self._map @ point
        rows, duals = self._absorbed(rows, duals, z)
        return Solved(rows, duals, z, offset + value * cost_scale)

    def _interior(self, program: Program) -> tuple[Floats, Floats, float]:
        a, b, cost, equalities = program.a, program.b, program.c, program.equalities
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads, settings.max_iter = False, 1, 60
        settings.chordal_decomposition_enable = settings.presolve_enable = False
        settings.time_limit = max(deadline.remaining(), 0.01)
        cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(program.linear - equalities)]
        cones += [clarabel.PSDTriangleConeT(side) for side in program.sides]
        no_squares = sparse.csc_matrix((len(cost), len(cost)))
        self.work += solve_work(self._blocks, a.nnz)[0]
        try:
            solution = clarabel.DefaultSolver(no_squares, cost, a, b, cones, settings).solve()
        except BaseException as error:
            if type(error).__name__ != "PanicException":  # Rust's, which cannot be imported
                raise
            return cost, b * np.nan, np.nan
        u, is_ray = np.array(solution.x), "PrimalInfeasible" in str(solution.status)
        return u, np.array(solution.z), np.inf if is_ray else float(cost @ u)

    def _alternating(
        self, program: Program, order: Ints, goal: float
    ) -> tuple[Floats, Floats, Floats, float]:
        u, y = np.zeros(len(program.c)), np.zeros(len(program.b))
        if self._warm is not None:
            u, duals, other_duals = self._warm
            duals = np.concatenate([duals, np.zeros(len(self.rows) - len(duals)), other_duals])
            y = np.append(duals[order], duals[len(self.rows) + self._faces.shape[0] :])
        last = solve_by_admm(program, u, y, self._penalty, goal)
        self.work += (last.steps + 60) * solve_work(self._blocks, program.a.nnz)[1]
        self._penalty = last.penalty
        return last.u, last.y, last.best, last.bound

    def _change_of_variables(self) -> Any:
        """The columns in terms of those of the scaled coordinates."""
        columns, n = self.columns, self.columns.count
        centres, halves = np.append(self._centres, 1.0), np.append(self._halves, 0.0)
        i, j, own = columns.first, columns.second, np.arange(columns.size)
        targets = [
            own,
            np.where(i < n, i, columns.one),
            np.where(j < n, j, columns.one),
            np.full(len(i), columns.one),
        ]
        values = [
            halves[i] * halves[j],
            halves[i] * centres[j],
            centres[i] * halves[j],
            centres[i] * centres[j],
        ]
        places = (np.tile(own, 4), np.concatenate(targets))
        return sparse.csr_array((np.concatenate(values), places), (columns.size, columns.size))

    def _cone_rows(self) -> tuple[Any, Floats]:
        first, second = [np.zeros(0, int)], [np.zeros(0, int)]
        for block in self._blocks:
            factors = np.append(self.columns.count, block)
            i, j = np.tril_indices(len(factors))
            first.append(factors[i])
            second.append(factors[j])
        i, j = np.concatenate(first), np.concatenate(second)
        column, value = self.columns.of(i, j), np.where(i == j, 1.0, math.sqrt(2))
        matrix = sparse.csr_array((value, column, np.arange(len(i) + 1)), (len(i), self.columns.size))
        return matrix[:, self._unknowns], (column == self.columns.one).astype(float)

    def _squares(self, entries: Floats) -> tuple[list[Rows], Floats]:
        """Each matrix's multiplier as LLᵀ with a whole, triangular L; and the row of that sum of squares."""
        why: list[reasons.Reason] = []
        lengths, column, value, size, weights = [], [], [], [], []
        for block in self._blocks:
            side = len(block) + 1
            i, j = np.tril_indices(side)
            matrix = np.zeros((side, side))
            matrix[i, j] = matrix[j, i] = entries[: len(i)] / np.where(i == j, 1.0, math.sqrt(2))
            entries = entries[len(i) :]
            values, vectors = np.linalg.eigh(matrix)
            if not 1e-60 < values[-1] < 1e60:
                continue
            kept = values > 1e-13 * values[-1]
            unit = 2.0 ** (round(math.log2(values[-1]) / 2) - _FACTOR_BITS)
            triangular: Any = np.linalg.qr((vectors[:, kept] * np.sqrt(values[kept])).T, mode="r")
            factor = np.tril(triangular.T / unit).round()
            centres, scales = self._centres[block], 1 / self._halves[block]
            basis = np.diag(np.append(1.0, scales))
            basis[0, 1:] = -centres * scales
            forms, sizes = basis @ factor, np.abs(basis) @ np.abs(factor)
            factors, twice = np.append(self.columns.count, block), np.where(i == j, 1.0, 2.0)
            lengths.append(len(i))
            column.append(self.columns.of(factors[i], factors[j]))
            value.append((forms @ forms.T)[i, j] * twice)
            size.append((sizes @ sizes.T)[i, j] * twice * (1 + side / 4))
            why.append(((reasons.Gram(block, centres, scales, factor),),))
            weights.append(unit**2)
        if not why:
            return [], np.zeros(0)
        rows = Rows.of(
            np.array(lengths), np.concatenate(column), np.concatenate(value), why, False, np.concatenate(size)
        )
        return [rows], np.array(weights)

    def _absorbed(self, rows: Rows, duals: Floats, z: Floats | None) -> tuple[Rows, Floats]:
        """Move what is left on each product to the McCormick row that is nearest to active, where that is free.

        Priced by its own range, a product with a fixed or narrow variable would cost far more than it must.
        """
        mccormick, columns = self.relaxation.mccormick, self.columns
        duals = np.where(rows.equality | (duals > 0), duals, 0.0)
        left = (
            self.cost * (z is not None)
            - np.bincount(rows.column, duals[rows.owner] * rows.value, columns.size)
        )[mccormick.entries[:, 0]]
        x = self._centres if z is None else z[: columns.count]
        distances = np.concatenate([x, -x]) - self.ends
        losses = distances[mccormick.first] * distances[mccormick.second]
        usable = mccormick.available(self.ends) & (left * mccormick.first_sign * mccormick.second_sign > 0)
        losses = np.where(usable, losses, np.inf).reshape(4, -1)
        best = losses.argmin(axis=0) * losses.shape[1] + np.arange(losses.shape[1])
        is_offset = ~self._free | (np.abs(self._centres) > 2 * self._halves)
        corners = best[
            usable[best]
            & np.where(columns.is_square, left[best] < 0, is_offset[columns.left] | is_offset[columns.right])
        ]
        return Rows.joined([rows, mccormick.rows(corners, self.ends)]), np.append(
            duals, np.abs(left[corners])
        )
