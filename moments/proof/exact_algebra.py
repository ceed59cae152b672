"""Sparse linear algebra in rational numbers, for turning a floating-point identity into an exact one."""

from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from scipy import linalg

from moments.algebra.rational import Number, magnitude
from moments.support import deadline
from moments.support.arrays import Floats

Vector = dict[int, Number]

# (largest denominator, tolerance), tried in turn: a simple fraction may be recognised from further away.
_RECOGNITION = ((1, 2e-3), (12, 3e-4), (200, 1e-5), (10**4, 2e-7))
_GROWTH = 2  # a column whose last entry is smaller than its others by more would magnify a correction


def add_multiple(total: Vector, factor: Number, vector: Vector) -> None:
    for key, value in vector.items():
        if new := total.get(key, 0) + factor * value:
            total[key] = new
        else:
            total.pop(key, None)


def solve_exactly(columns: Sequence[Vector], target: Vector) -> Vector | None:
    """Some x with Σ x[j]·columns[j] = target, or None if there is none.

    An equation with an unknown of its own is settled last, by that unknown; the rest need elimination.
    """
    if (substituted := _by_substitution(columns, target)) is not None:
        return substituted
    own: dict[int, int] = {}
    for number, column in enumerate(columns):
        if len(column) == 1:
            ((row, value),) = column.items()
            if row not in own or magnitude(value) > magnitude(columns[own[row]][row]):
                own[row] = number
    equations: dict[int, Vector] = defaultdict(dict)
    for number, column in enumerate([*columns, target]):
        for row, value in column.items():
            if row not in own:
                equations[row][number] = value
    right = len(columns)
    echelon: list[tuple[int, Vector]] = []
    for equation in sorted(equations.values(), key=len):
        deadline.check()
        for pivot, earlier in echelon:
            if pivot in equation:
                add_multiple(equation, -Fraction(equation[pivot]) / earlier[pivot], earlier)
        if unknowns := equation.keys() - {right}:
            echelon.append((max(sorted(unknowns), key=lambda number: magnitude(equation[number])), equation))
        elif equation:
            return None
    solution: Vector = {}
    left = dict(target)
    for pivot, equation in reversed(echelon):
        known = sum(value * solution[number] for number, value in equation.items() if number in solution)
        solution[pivot] = Fraction(equation.get(right, 0) - known) / equation[pivot]
        add_multiple(left, -solution[pivot], columns[pivot])
    return solution | {own[row]: Fraction(value) / columns[own[row]][row] for row, value in left.items()}


def _by_substitution(columns: Sequence[Vector], target: Vector) -> Vector | None:
    """From the last equation up, each by the shortest column that ends in it. None if one has no such column."""
    largest = {k: max(map(magnitude, column.values())) for k, column in enumerate(columns) if column}
    steady = [k for k, size in largest.items() if magnitude(columns[k][max(columns[k])]) * _GROWTH >= size]
    ending = {max(columns[k]): k for k in sorted(steady, key=lambda k: (-len(columns[k]), largest[k]))}
    solution, left = Vector(), dict(target)
    for row in sorted(ending, reverse=True):
        if row in left:
            solution[ending[row]] = change = Fraction(left[row]) / columns[ending[row]][row]
            add_multiple(left, -change, columns[ending[row]])
    return None if left else solution


def as_squares(matrix: list[list[Number]]) -> list[tuple[Number, Vector]] | None:
    """(d, l) pairs with matrix = Σ d·llᵀ and every d > 0, or None if the matrix is not semidefinite."""
    rows, squares = [list(row) for row in matrix], []
    for k, row in enumerate(rows):
        deadline.check()
        if row[k] < 0 or (row[k] == 0 and any(row[k:])):
            return None
        if row[k] == 0:
            continue
        line: Vector = {j: Fraction(row[j]) / row[k] for j in range(k, len(row)) if row[j]}
        squares.append((row[k], line))
        for i in line.keys() - {k}:
            for j, value in line.items():
                if j >= i:
                    rows[i][j] -= row[i] * value
    return squares


def rational_complement(kernel: Floats) -> list[Vector]:
    """Vectors of simple fractions that span the orthogonal complement of the columns, if those are nearly so."""
    size, rank = kernel.shape
    pivots = linalg.qr(kernel.T, mode="r", pivoting=True)[1][:rank].tolist()
    reduced = np.linalg.solve(kernel.T[:, pivots], kernel.T)
    return [
        {free: 1}
        | {pivot: -value for pivot, x in zip(pivots, reduced[:, free], strict=True) if (value := _simple(x))}
        for free in range(size)
        if free not in pivots
    ]


def _simple(value: float) -> Fraction:
    for denominator, tolerance in _RECOGNITION:
        fraction = Fraction(value).limit_denominator(denominator)
        if abs(fraction - value) <= tolerance:
            break
    return fraction
