"""An equation Σ wₖqₖ² = 0 with positive weights has the real solutions of the equations qₖ = 0.

Its complex solutions are infinitely many, while theirs may be few, so this often lets exact elimination
apply.
"""

from __future__ import annotations

from dataclasses import replace

from moments.algebra.rational import Number, RationalPolynomial
from moments.model.problem import Problem
from moments.solve.settings import Settings
from moments.squares.decompose import exact_squares

# For each equation that was split, by its number: the pairs (w, q).
Splits = dict[int, list[tuple[Number, RationalPolynomial]]]


def find_splits(problem: Problem, settings: Settings) -> Splits:
    splits: Splits = {}
    for number, h in enumerate(problem.equalities):
        for sign in (1, -1) if h.degree >= 2 and h.degree % 2 == 0 else ():
            unconstrained = Problem(problem.names, h * sign)
            if number not in splits and (squares := exact_squares(unconstrained, settings)) is not None:
                splits[number] = [(weight * sign, q) for weight, q in squares]
    return splits


def split(problem: Problem, splits: Splits) -> Problem:
    """The system with the same real solutions. Raises `ValueError` if some squares are not their equation."""
    equalities = []
    for number, h in enumerate(problem.equalities):
        squares = splits.get(number)
        if squares is None:
            equalities.append(h)
            continue
        one_sign = all(weight > 0 for weight, _ in squares) or all(weight < 0 for weight, _ in squares)
        if not one_sign or RationalPolynomial.sum(q * q * weight for weight, q in squares) != h:
            raise ValueError(f"equation {number + 1} is not the sum of these squares")
        equalities += [q for _, q in squares]
    return replace(problem, equalities=tuple(equalities))
