"""The rows that tie the product columns to the variables. Each family is added only where a solution breaks it."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from moments.branching import reasons
from moments.branching.rows import Columns, Rows
from moments.presolve.lowering import Quadratic
from moments.support.arrays import Floats, Ints

VIOLATION = 1e-9  # of a row's typical size: the solvers are no more accurate
_DEEP = 1e-4  # of the product of the widths, for families that only strengthen
_MOST_IN_PRODUCTS = 400  # variables, for the families that need a dense matrix of all products
_MOST_EQUALITY_ENTRIES = 50_000
_MOST_TRIPLES = 400_000
_TRIANGLE_SIGNS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])


class Family(Protocol):
    def violated(self, z: Floats, ends: Floats, scales: Floats) -> Rows | None:
        """Rows that hold in the box, and that cut off the solution z. `scales` are the columns'."""


def _deepest(depths: Floats, least: float, most: int) -> Ints:
    found = (depths > least).nonzero()[0]
    return found if len(found) <= most else np.sort(found[np.argpartition(-depths[found], most)[:most]])


class McCormick:
    """The products of two faces. For a square these are the secant, and the tangents at both ends."""

    def __init__(self, columns: Columns) -> None:
        n, count = columns.count, len(columns.left)
        self.columns, self.product = columns, np.tile(np.arange(count), 4)
        self.first = columns.left[self.product] + np.repeat([0, n, 0, n], count)
        self.second = columns.right[self.product] + np.repeat([0, n, n, 0], count)
        self.first_sign, self.second_sign = (np.where(f < n, 1.0, -1.0) for f in (self.first, self.second))
        self.distinct = ~(columns.is_square[self.product] & (np.arange(4 * count) >= 3 * count))
        self.entries = np.column_stack(
            [n + self.product, self.first % n, self.second % n, np.full(4 * count, columns.one)]
        )
        self._reason = functools.cache(
            lambda k: ((reasons.Face(int(self.first[k])), reasons.Face(int(self.second[k]))),)
        )

    def available(self, ends: Floats) -> Any:
        return self.distinct & (ends[self.first] > -np.inf) & (ends[self.second] > -np.inf)

    def rows(self, corners: Ints, ends: Floats) -> Rows:
        values, sizes = self._values(corners, ends)
        why = list(map(self._reason, corners.tolist()))
        rows = Rows.of(np.full(len(corners), 4), self.entries[corners].ravel(), values, why, False, sizes)
        return replace(rows, corner=corners)

    def refreshed(self, rows: Rows, ends: Floats) -> Rows:
        """With each McCormick row as it is in this box."""
        is_corner = rows.corner >= 0
        entries, value, size = is_corner.repeat(rows.lengths), rows.value.copy(), rows.size.copy()
        value[entries], size[entries] = self._values(rows.corner[is_corner], ends)
        return Rows(rows.lengths, rows.column, value, size, rows.equality, rows.corner, rows.reasons)

    def violated(self, z: Floats, ends: Floats, scales: Floats) -> Rows | None:
        a, b = ends[self.first], ends[self.second]
        w, x, y = z[self.entries[:, :3]].T
        x, y = self.first_sign * x, self.second_sign * y
        depths = (b * x + a * y - a * b - self.first_sign * self.second_sign * w) / scales[self.entries[:, 0]]
        corners = ((depths > 10 * VIOLATION) & self.available(ends)).nonzero()[0]
        return self.rows(corners, ends) if len(corners) else None

    def _values(self, corners: Ints, ends: Floats) -> tuple[Floats, Floats]:
        a, b = ends[self.first[corners]], ends[self.second[corners]]
        s, t = self.first_sign[corners], self.second_sign[corners]
        values = np.array([s * t, -b * s, -a * t, a * b])
        sizes, square = np.abs(values), self.columns.is_square[self.product[corners]]
        for table in (values, sizes):  # a solver takes each column once in a row
            table[1] += table[2] * square
            table[2, square] = 0.0
        return values.T.ravel(), sizes.T.ravel()


class Tangents:
    """(x − a)² ≥ 0; and for an integer the stronger (x − k)(x − k − 1) ≥ 0."""

    def __init__(self, model: Quadratic, columns: Columns) -> None:
        self.one, self.variables = columns.one, columns.left[columns.is_square]
        self.squares = columns.count + columns.is_square.nonzero()[0]
        self.whole = np.isin(self.variables, model.integers)

    def violated(self, z: Floats, ends: Floats, scales: Floats) -> Rows | None:
        x = z[self.variables]
        a, b = self._roots(x)
        depths = ((a + b) * x - a * b - z[self.squares]) / scales[self.squares]
        return self.at(z, depths > 2 * VIOLATION)

    def at(self, z: Floats, chosen: Any = True) -> Rows | None:
        x = z[self.variables]
        if not (chosen := chosen & (np.abs(x) < 1e12)).any():
            return None
        a, b = (root[chosen] for root in self._roots(x))
        variables = self.variables[chosen]
        why = [
            ((reasons.Tangent(i, low) if low == high else reasons.Gap(i, int(low)),),)
            for i, low, high in zip(variables.tolist(), a.tolist(), b.tolist(), strict=True)
        ]
        column = np.array([self.squares[chosen], variables, np.full(len(a), self.one)]).T.ravel()
        return Rows.of(np.full(len(a), 3), column, np.array([np.ones(len(a)), -a - b, a * b]).T.ravel(), why)

    def _roots(self, x: Floats) -> tuple[Floats, Floats]:
        below = np.where(self.whole, np.floor(x), np.where(np.abs(x) > 1e-30, x, 0.0))
        return below, below + self.whole


class Products:
    """Reformulation-linearisation: a linear inequality times a face, and a linear equality times a variable."""

    def __init__(self, columns: Columns, stated: Rows, core: Ints) -> None:
        self.columns, self.core = columns, core
        factors = np.append(core, columns.count)
        places = np.full(columns.size, -1)
        places[core], places[columns.one] = np.arange(len(core)), len(core)
        self.table = columns.of(factors[:, None], factors[None, :])
        outside = np.bincount(stated.owner, places[stated.column] < 0, len(stated))
        rows = stated.where((outside == 0) & (stated.lengths > 1))
        matrix = np.zeros((len(rows), len(factors)))
        matrix[rows.owner, places[rows.column]] = rows.value
        possible = (matrix != 0).astype(float) @ (self.table[:, :-1] < 0) == 0
        useful = possible.any(axis=1)
        self.matrix, self.possible = matrix[useful], possible[useful]
        self.equality, self.stated = rows.equality[useful], [why[0][0] for why in rows.reasons[useful]]

    def equalities(self) -> Rows:
        rows, places = (self.possible & self.equality[:, None]).nonzero()
        affordable = np.count_nonzero(self.matrix, axis=1)[rows].cumsum() <= _MOST_EQUALITY_ENTRIES
        rows, places = rows[affordable], places[affordable]
        owner, factors = self.matrix[rows].nonzero()
        why = [
            ((self.stated[k], reasons.Variable(i)),)
            for k, i in zip(rows.tolist(), self.core[places].tolist(), strict=True)
        ]
        column = self.table[factors, places[owner]]
        return Rows.of(
            np.bincount(owner, minlength=len(rows)), column, self.matrix[rows[owner], factors], why, True
        )

    def violated(self, z: Floats, ends: Floats, scales: Floats) -> Rows | None:
        if self.equality.all():
            return None
        core, n = self.core, self.columns.count
        moments, faces = self.matrix @ z[self.table], np.concatenate([core, core + n])
        values = np.hstack([moments[:, :-1], -moments[:, :-1]]) - moments[:, -1:] * ends[faces]
        widths = np.minimum(-ends[core] - ends[core + n], 2 * scales[core]) + 1e-4 * scales[core]
        sizes = np.sqrt(self.matrix[:, :-1] ** 2 @ widths**2)[:, None] * np.tile(widths, 2)
        usable = np.tile(self.possible & ~self.equality[:, None], 2) & (ends[faces] > -np.inf)
        found = _deepest(np.where(usable, -values / sizes, 0.0).ravel(), _DEEP, 20 + 4 * len(core))
        if not len(found):
            return None
        rows, faces, places = found // len(faces), faces[found % len(faces)], found % len(core)
        owner, factors = self.matrix[rows].nonzero()
        a = self.matrix[rows[owner], factors]
        why = [
            ((self.stated[k], reasons.End(face, end)),)
            for k, face, end in zip(rows.tolist(), faces.tolist(), ends[faces].tolist(), strict=True)
        ]
        column = np.concatenate([self.table[factors, places[owner]], self.table[factors, -1]])
        value = np.concatenate([np.where(faces[owner] < n, a, -a), -a * ends[faces[owner]]])
        return Rows.summed(np.tile(owner, 2), column, value, why)


class Triangles:
    """fgh + f̄ḡh̄ ≥ 0, for the distances to three faces and to their opposites. The cubic terms cancel."""

    def __init__(self, columns: Columns, core: Ints) -> None:
        self.columns = columns
        joined = np.triu(columns.of(core[:, None], core[None, :]) >= 0, 1)
        i, j = joined.nonzero()
        i, j = (ends[: 100 * _MOST_TRIPLES // max(len(core), 1)] for ends in (i, j))
        pair, k = (part[:_MOST_TRIPLES] for part in (joined[i] & joined[j]).nonzero())
        self.triples = core[np.array([i[pair], j[pair], k])]
        self.opposite_pairs = columns.of(self.triples[[1, 0, 0]], self.triples[[2, 2, 1]]) - columns.count
        self.most = 50 + 8 * len(core)

    def violated(self, z: Floats, ends: Floats, scales: Floats) -> Rows | None:
        if not self.triples.size:
            return None
        n, left, right = self.columns.count, self.columns.left, self.columns.right
        widths = -ends[:n] - ends[n:]
        widths = np.where((widths > 1e-4 * scales[:n]) & (widths < np.inf), widths, np.nan)
        centres = ends[:n] + widths / 2
        # In coordinates from -1 to 1 the inequality is 1 ± uv ± uw ± vw ≥ 0, with an even number of minus signs.
        centred = (
            z[self.columns.products] - centres[left] * z[right] - centres[right] * (z[left] - centres[left])
        )
        a, b, c = (4 * centred / (widths[left] * widths[right]))[self.opposite_pairs]
        depths = np.concatenate([-a - b - c, b + c - a, a + c - b, a + b - c]) - 1
        if not len(found := _deepest(depths, 10 * _DEEP, self.most)):
            return None
        variables = self.triples[:, found % len(a)]
        flipped = _TRIANGLE_SIGNS[found // len(a)].T
        faces, opposites = variables + n * flipped, variables + n * (1 - flipped)
        return self._rows(faces, opposites, ends)

    def _rows(self, faces: Ints, opposites: Ints, ends: Floats) -> Rows:
        """With f = s·x − e and f̄ = −s·x − ē, each coefficient is a sum of two products of ends."""
        n, count = self.columns.count, faces.shape[1]
        variables, signs, e, o = faces % n, np.where(faces < n, 1.0, -1.0), ends[faces], ends[opposites]
        j, k = [1, 0, 0], [2, 2, 1]
        column = [
            self.columns.of(variables[j], variables[k]),
            variables,
            np.full((1, count), self.columns.one),
        ]
        own = np.vstack([-signs[j] * signs[k] * e, signs * e[j] * e[k], -e.prod(axis=0)])
        other = np.vstack([-signs[j] * signs[k] * o, -signs * o[j] * o[k], -o.prod(axis=0)])
        end = functools.cache(lambda face: reasons.End(face, float(ends[face])))
        why = [
            (tuple(map(end, near)), tuple(map(end, far)))
            for near, far in zip(faces.T.tolist(), opposites.T.tolist(), strict=True)
        ]
        values, sizes = (own + other).T.ravel(), (np.abs(own) + np.abs(other)).T.ravel()
        return Rows.of(np.full(count, 7), np.vstack(column).T.ravel(), values, why, False, sizes)


class Directions:
    """vᵀMv ≥ 0 for the problem's own matrices, along eigenvectors."""

    def __init__(self, model: Quadratic) -> None:
        self.matrices = list(map(np.array, model.matrices))

    def violated(self, z: Floats, ends: Floats, scales: Floats) -> Rows | None:
        found = []
        for k, entries in enumerate(self.matrices):
            values, vectors = np.linalg.eigh(z[entries])
            for v in vectors.T[values < -VIOLATION * np.abs(values).max()].round(12):
                why = [((reasons.Direction(k, v),),)]
                value = np.outer(v, v).ravel()
                size = np.abs(value) * (1 + len(v) ** 2 / 8)  # equal entries share a variable
                found.append(Rows.summed(np.zeros(len(value), int), entries.ravel(), value, why, False, size))
        return Rows.joined(found) if found else None


def core_of(columns: Columns) -> Ints:
    """The variables that stand in products, or none if they are too many."""
    core = np.union1d(columns.left, columns.right)
    return core if len(core) <= _MOST_IN_PRODUCTS else core[:0]
