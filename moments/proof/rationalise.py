"""From floating-point Gram matrices to an identity that holds exactly.

Rounded to rationals and corrected so that every equation holds, a Gram matrix stays semidefinite if it was
definite by more than the correction (Peyrl and Parrilo). Some problems have no definite one: for
(y − x²)² + (1 − x)² every certificate is built from y − x², never from y alone. The blocks are then restricted
to the subspace that all solutions share, which is read from one solution and recognised as rational.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy import sparse

from moments.algebra.rational import Number, exactly
from moments.proof.exact_algebra import Vector, add_multiple, rational_complement, solve_exactly
from moments.proof.sharpen import can_sharpen, sharpened
from moments.proof.squares import Blocks, Squares, SquareWriter, WeightedSquare
from moments.relaxation.program import Identity, Layout, Program
from moments.relaxation.relaxed import Relaxed
from moments.relaxation.structure import Placement
from moments.sdp.conic import ConicForm, SolverChoice, clarabel_seconds
from moments.support import deadline
from moments.support.arrays import Floats

MAX_EXACT_BLOCK = 60  # the rationals of a factorisation grow with the side, to thousands of digits here
MAX_EXACT_ENTRIES = 200_000
_REDUCTIONS = 4
_MOST_SOLVER_SECONDS = 5.0
_INTERIOR = 1e-7  # the least eigenvalue, in working units, that counts as definite
_GRID = 2**56


class NotExactError(ValueError):
    """No rational certificate was found. The message says why."""


def can_rationalise(layout: Layout) -> bool:
    return bool(layout.sizes.max(initial=0) <= MAX_EXACT_BLOCK and len(layout.weights) <= MAX_EXACT_ENTRIES)


def rationalised(relaxed: Relaxed, identity: Identity, level: Number) -> Squares | None:
    """The exact identity at this level next to a definite one, or None."""
    return _Face.whole(relaxed).rounded(identity, level)


def corrected(relaxed: Relaxed, identities: Iterable[Identity]) -> Iterator[Blocks]:
    """Next to each identity, one that holds exactly at the level 0. Its blocks may fail to be semidefinite."""
    face = functools.cache(lambda: _Face.whole(relaxed))
    return filter(None, (face().corrected(identity, 0) for identity in identities))


def found_exactly(
    relaxed: Relaxed, level: Number, easy_level: Number, choice: SolverChoice
) -> Squares | None:
    """An exact identity at `level`, by solving again. The subspace is read at `easy_level`, well below it."""
    if clarabel_seconds(relaxed.structure.layout) > _MOST_SOLVER_SECONDS:
        return None
    face = _Face.whole(relaxed)
    for _ in range(_REDUCTIONS):
        deadline.check()
        if (deepest := face.deepest(easy_level, choice)) is None:
            return None
        if deepest[1] > _INTERIOR or not face.vectors:
            break
        if (smaller := face.reduced(deepest[0])) is None:
            return None
        face = smaller
    if (deepest := face.deepest(level, choice)) is None:
        return None
    identity, depth = deepest
    if (squares := face.rounded(identity, level)) is not None or depth <= 0:
        return squares
    margin = face.program.layout.identity * depth / 2
    if not can_sharpen(face.program):
        return None
    return face.rounded(sharpened(face.program, identity, float(level), margin), level)


@dataclass(frozen=True, eq=False)
class _Equations:
    """A program's columns in exact numbers. Gram entries are keyed by their two basis rows."""

    entries: dict[tuple[int, int], Vector]
    multipliers: list[Vector]
    objective: Vector
    denominator: Vector

    @classmethod
    def of(cls, relaxed: Relaxed) -> _Equations:
        structure = relaxed.structure
        written = map(structure.basis.coefficients, relaxed.formulation.polynomials)
        values = [value for p in written for _, value in sorted(p.terms.items())]

        def columns(placement: Placement, count: int) -> list[Vector]:
            table: list[Vector] = [{} for _ in range(count)]
            triples = np.column_stack([placement.rows, placement.columns, placement.terms]).tolist()
            for (row, column, term), factor in zip(triples, placement.factors.tolist(), strict=True):
                add_multiple(table[column], 1 if factor == 1 else Fraction(factor), {row: values[term]})
            return table

        pairs = [(i, j) for i, j in np.column_stack(structure.layout.pairs).tolist()]
        entries = dict(zip(pairs, columns(structure.grams, len(pairs)), strict=True))
        multipliers = columns(structure.multipliers, len(structure.bases.equalities))
        return cls(entries, multipliers, *columns(structure.ratio, 2))


@dataclass(frozen=True, eq=False)
class _Face:
    """For each block that remains, the combinations of its rows from which its squares may be made."""

    relaxed: Relaxed
    equations: _Equations
    vectors: dict[int, list[Vector]]

    @classmethod
    def whole(cls, relaxed: Relaxed) -> _Face:
        vectors: dict[int, list[Vector]] = {}
        for row, block in enumerate(relaxed.structure.bases.blocks.tolist()):
            vectors.setdefault(block, []).append({row: 1})
        return cls(relaxed, _Equations.of(relaxed), vectors)

    @functools.cached_property
    def columns(self) -> list[Vector]:
        columns = []
        for vectors in self.vectors.values():
            for a, left in enumerate(vectors):
                for b, right in enumerate(vectors[a:], a):
                    column: Vector = {}
                    for i, x in left.items():
                        for j, y in right.items():
                            add_multiple(
                                column, x * y * (1 + (a != b)), self.equations.entries[min(i, j), max(i, j)]
                            )
                    columns.append(column)
        return columns

    @functools.cached_property
    def program(self) -> Program:
        whole = self.relaxed.program
        rows = [row for column in self.columns for row in column]
        values = [float(value) for column in self.columns for value in column.values()]
        starts = np.cumsum([0, *map(len, self.columns)])
        gram_map = sparse.csc_array((values, rows, starts), shape=(len(whole.objective), len(self.columns)))
        layout = Layout(np.array([len(vectors) for vectors in self.vectors.values()], np.int64))
        return replace(whole, layout=layout, gram_map=gram_map.tocsr())

    def deepest(self, level: Number, choice: SolverChoice) -> tuple[Identity, float] | None:
        """The identity at this level whose least eigenvalue is largest, and that eigenvalue."""
        program, unit = self.program, self.program.layout.identity
        objective = program.objective - float(level) * program.denominator
        conic = ConicForm(
            replace(program, objective=objective, denominator=program.gram_map @ unit), ceiling=1e-2
        )
        answer = next(conic.answers(replace(choice, name="CLARABEL", options={})), None)
        if answer is None or (found := answer.identity) is None or found.level < -100 * _INTERIOR:
            return None
        return Identity(float(level), found.grams + found.level * unit, found.multipliers), found.level

    def reduced(self, identity: Identity) -> _Face | None:
        smaller, dropped = {}, 0
        for (block, vectors), gram in zip(self.vectors.items(), self._blocks(identity), strict=True):
            values, directions = np.linalg.eigh(gram)
            kernel = directions[:, values < 10 * _INTERIOR]
            dropped += kernel.shape[1]
            mixes: list[Vector] = (
                rational_complement(kernel) if kernel.size else [{k: 1} for k in range(len(vectors))]
            )
            if mixes:
                smaller[block] = [_mixed(vectors, mix) for mix in mixes]
        return replace(self, vectors=smaller) if dropped else None

    def rounded(self, identity: Identity, level: Number) -> Squares | None:
        if (found := self.corrected(identity, level)) is None:
            return None
        squares: list[WeightedSquare] = []
        for block in found[0]:
            if (factored := block.squares()) is None:
                return None
            squares += factored
        return Squares(level, tuple(squares), found[1], found[0])

    def corrected(self, identity: Identity, level: Number) -> Blocks | None:
        if not all(map(math.isfinite, [*identity.grams, *identity.multipliers])):
            return None
        columns = [*self.columns, *self.equations.multipliers]
        values = [
            exactly(Fraction(round(v * _GRID), _GRID)) for v in (*identity.grams, *identity.multipliers)
        ]
        residual = dict(self.equations.objective)
        for value, column in zip([level, *values], [self.equations.denominator, *columns], strict=True):
            add_multiple(residual, -value, column)
        if (correction := solve_exactly(columns, residual)) is None:
            return None
        for number, change in correction.items():
            values[number] += change
        writer = SquareWriter(self.relaxed.formulation, self.relaxed.structure.bases)
        positions = (block for batch in self.program.layout.batches for block in batch.positions.tolist())
        blocks = [
            writer.block(block, vectors, [[values[place] for place in row] for row in places])
            for (block, vectors), places in zip(self.vectors.items(), positions, strict=True)
        ]
        return blocks, writer.multipliers(values[len(self.columns) :])

    def _blocks(self, identity: Identity) -> Iterator[Floats]:
        return (gram for _, grams in self.program.layout.matrices(identity.grams) for gram in grams)


def _mixed(vectors: list[Vector], mix: Vector) -> Vector:
    total: Vector = {}
    for number, factor in mix.items():
        add_multiple(total, factor, vectors[number])
    return total
