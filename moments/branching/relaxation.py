"""The relaxation of a quadratic model: its columns, the rows that every node has, and the families of cuts."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement

import numpy as np

from moments.algebra.rational import ZERO
from moments.branching import cuts, reasons
from moments.branching.duality import DualBound, dual_bound, repaired_bound
from moments.branching.proof import exact_row
from moments.branching.rows import Columns, Rows
from moments.presolve.lowering import CUTOFF, Quadratic, gap_polynomial
from moments.relaxation.cliques import Cliques
from moments.support.arrays import Floats

_SPARSE_DEGREE = 8
_MOST_EAGER_PRODUCTS = 300  # with more, McCormick's rows too wait until they are violated


@dataclass(frozen=True, eq=False)
class Solved:
    """A solver's word: `value` at `z`, with a multiplier for each row. With no `z`, the multipliers are a ray."""

    rows: Rows
    duals: Floats
    z: Floats | None
    value: float


def _cycles(model: Quadratic) -> list[tuple[int, ...]]:
    """Cliques that triangulate a sparse objective's products, so that triangles imply its odd-cycle inequalities."""
    edges = [term for term in model.rows[CUTOFF].polynomial.terms if len(set(term)) == 2]
    if not 4 <= len(edges) <= min(_SPARSE_DEGREE * len(set().union(*edges)) / 2, 2000):
        return []
    cliques = [clique for clique in Cliques.covering(edges).members if len(clique) > 2]
    chords = {pair for clique in cliques for pair in combinations(clique, 2)}
    return cliques if len(chords) <= 8 * len(edges) else []


class Relaxation:
    """There is a column for each product in the model, and for each pair within a clique."""

    def __init__(self, model: Quadratic, cliques: Sequence[Sequence[int]] = ()) -> None:
        self.model, self.cliques = model, cliques
        pairs = [term for row in model.rows for term in row.polynomial.terms if len(term) == 2]
        pairs += [
            pair for clique in cliques or _cycles(model) for pair in combinations_with_replacement(clique, 2)
        ]
        columns = self.columns = Columns(model.count, pairs)
        why = [((reasons.Stated(k),),) for k in range(len(model.rows))]
        rows = Rows.exact(
            columns, [row.polynomial for row in model.rows], why, [row.equality for row in model.rows]
        )
        is_cutoff = np.arange(len(rows)) == CUTOFF
        self.stated, objective = rows.where(~is_cutoff), rows.where(is_cutoff)
        self.cost = np.bincount(objective.column, -objective.value, columns.size).astype(float)
        self._in_model = np.isin(np.arange(columns.size), rows.column)[columns.products]
        binaries = [i for i in sorted(model.binaries) if (i, i) in columns.numbers]
        squares = [gap_polynomial(i, 0) for i in binaries]
        core = cuts.core_of(columns)
        self.mccormick, self.tangents = cuts.McCormick(columns), cuts.Tangents(model, columns)
        products = cuts.Products(columns, self.stated, core)
        idempotent = Rows.exact(columns, squares, [((reasons.Binary(i),),) for i in binaries], True)
        self.fixed = Rows.joined([self.stated, idempotent, products.equalities()])
        self.needed: list[cuts.Family] = [self.mccormick, self.tangents, cuts.Directions(model)]
        self.optional: list[cuts.Family] = [products, cuts.Triangles(columns, core)]

    def first_cuts(self, ends: Floats) -> Rows:
        eager, product = self.mccormick.available(ends), self.mccormick.product
        if self.cliques:  # the secants, which bound a moment matrix
            eager &= self.columns.is_square[product] & (self.mccormick.first != self.mccormick.second)
        elif len(self.columns.left) > _MOST_EAGER_PRODUCTS:
            eager &= (
                self.mccormick.first_sign
                * self.mccormick.second_sign
                * self.cost[self.columns.products][product]
                > 0
            )
        eager &= self._in_model[product] | bool(self.cliques)
        return self.mccormick.rows(eager.nonzero()[0], ends)

    def cutoff_row(self, cutoff: float) -> Rows:
        column = self.cost[:-1].nonzero()[0]
        value = np.append(-self.cost[column], cutoff - self.cost[-1])
        size = np.append(np.abs(value[:-1]), abs(cutoff) + abs(self.cost[-1]))
        why = [((reasons.Stated(CUTOFF),),)]
        return Rows.of(np.array([len(value)]), np.append(column, self.columns.one), value, why, False, size)

    def proved(self, solved: Solved, ends: Floats, cutoff: float, face: int | None = None) -> DualBound:
        """What the multipliers prove of the objective, or of a face's variable; for a ray, of 0."""
        cost = (
            np.zeros(self.columns.size)
            if solved.z is None
            else self.cost
            if face is None
            else self.towards(face)
        )
        ranges = self.columns.ranges(ends)
        bound = dual_bound(solved.rows, solved.duals, cost, *ranges)
        claimed = 0.0 if solved.z is None else solved.value
        is_lost = bound.value < claimed - 1e-7 * abs(claimed) - 1e-9 or bound.value < cutoff <= claimed
        if is_lost:
            exact_cost = (
                -self.model.rows[CUTOFF].polynomial
                if face is None
                else reasons.distance(face, 0, self.model.count)
            )
            exact_cost = ZERO if solved.z is None else exact_cost
            exact = functools.partial(exact_row, self.model, ends)
            repaired = repaired_bound(
                solved.rows, solved.duals, cost, ranges, self.columns, exact_cost, exact
            )
            if repaired is not None and repaired.value > bound.value:
                return repaired
        return bound

    def towards(self, face: int) -> Floats:
        cost = np.zeros(self.columns.size)
        variable, sign = reasons.signed_variable(face, self.model.count)
        cost[variable] = sign
        return cost
