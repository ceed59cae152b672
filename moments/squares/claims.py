"""The claims about a form, as documents for `moments/checker.py`. One that the checker refuses is not made."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from moments import checker
from moments.algebra.rational import Number, RationalPolynomial, exactly, rounded_down
from moments.model.derivation import Derivation, Summand, number_json, polynomial_json, problem_json
from moments.model.problem import Problem
from moments.presolve.bounds import feasible_box
from moments.presolve.elimination import fact_polynomial
from moments.proof.certificate import Statement
from moments.proof.rationalise import MAX_EXACT_BLOCK
from moments.proof.squares import Blocks, GramBlock
from moments.relaxation.formulation import Formulation

_SINGULAR = 1e-13  # of the largest entry: a least eigenvalue this near to 0 is decided in rationals

# A weight; polynomials, each with its row of the generator; and their Gram matrix, as the checker reads it.
_Part = tuple[Number, list[tuple[int, RationalPolynomial]], dict[str, Any]]


def checked(claim: str, problem: dict[str, Any], **proof: Any) -> Statement | None:
    found = Statement(
        {"format": checker.FORMAT, "version": checker.VERSION, "claim": claim, "problem": problem} | proof
    )
    return found if found.verify() else None


def negative_at(problem: Problem, point: Sequence[float]) -> Statement | None:
    """An irrational number has no rational value, so the objective must be negative for any that it may have."""
    if (value := problem.value(point)) is None or value >= 0:
        return None
    if not problem.constants:
        exact = [number_json(x) for x in problem.settled(point)]
        return checked("negative", problem_json(problem), point=exact)
    if not _is_everywhere_feasible(problem):
        return None
    fixed = {
        i: RationalPolynomial.variable(i) - exactly(x)
        for i, x in enumerate(point)
        if i not in problem.constants
    }
    pinned = replace(problem, objective=-problem.objective, squares=(), sense=-1)
    derivation = Derivation(pinned := replace(pinned, equalities=(*problem.equalities, *fixed.values())))
    feasible_box(problem, derivation=derivation)
    bound = rounded_down(value / 2)
    derivation.combine(
        pinned.objective + exactly(bound), modulo=[[(derivation.equality(h), i) for i, h in fixed.items()]]
    )
    return checked("bound", problem_json(pinned), bound=bound, steps=derivation.steps) if bound < 0 else None


def _is_everywhere_feasible(problem: Problem) -> bool:
    """Whether there are only the constraints that confine the constants: none is the user's."""
    unconstrained = not (problem.matrices or any(problem.constraint_places) or problem.excluded)
    constraints = (*problem.inequalities, *problem.equalities)
    return unconstrained and all(
        g.degree and set(g.variables) <= problem.constants.keys() for g in constraints
    )


def separated_by(problem: Problem, functional: RationalPolynomial) -> Statement | None:
    return checked("not_sos", problem_json(problem), moments=polynomial_json(functional))


def sum_of_squares(
    problem: Problem, formulation: Formulation, identity: Blocks, unit: Number
) -> Statement | None:
    """That the objective is `unit` times the identity's right side. On a set that gives the bound 0."""
    frame, derivation, (blocks, multipliers) = formulation.frame, Derivation(problem), identity
    feasible_box(problem, derivation=derivation)
    products = [
        [derivation.fact(fact_polynomial(problem, frame.box, fact)) for fact in facts]
        for facts in ((), *formulation.products)
    ]
    terms: list[Summand] = []
    for block in blocks:
        if (parts := _with_factor(block) or _as_squares(block)) is None:
            return None
        share = Fraction(unit) / formulation.generators[block.generator].unit
        matrix = block.generator - len(products)
        for weight, entries, squares in parts:
            squares["basis"] = [polynomial_json(p.substituted(frame.inverse_images)) for _, p in entries]
            if matrix >= 0:
                squares |= {"matrix": matrix, "rows": [row for row, _ in entries]}
            terms.append((weight * share, products[block.generator] if matrix < 0 else [], squares))
    for number, multiplier in multipliers.items():
        h = formulation.equalities[number]
        factors = [derivation.equality(h.user[0][0])]
        terms.append((Fraction(unit) / h.unit, factors, multiplier.substituted(frame.inverse_images)))
    derivation.combine(problem.objective, terms)
    if problem.constrained or problem.integers:
        return checked("bound", problem_json(problem), bound=0, steps=derivation.steps)
    return checked("sos", problem_json(problem), terms=derivation.steps[-1]["terms"])


def _with_factor(block: GramBlock) -> list[_Part] | None:
    """A definite matrix in whole numbers, with a Cholesky factor that leaves a diagonally dominant rest."""
    entries = [entry for vector in block.vectors for entry in _entries(vector)]
    if not 1 < len(block.matrix) == len(entries):
        return None
    matrix = np.array(block.matrix, float)
    if not (least := np.linalg.eigvalsh(matrix)[0]) > _SINGULAR * abs(matrix).max():
        return None
    factor = np.linalg.cholesky(matrix - least / 2 * np.eye(len(matrix)))
    common = math.lcm(*{entry.denominator for row in block.matrix for entry in row})
    twos = (common & -common).bit_length() - 1
    # The factor is rounded so finely that its errors, summed over a row, stay well below `least`.
    bits = max(twos // 2 + 1, math.ceil(math.log2(16 * len(matrix) ** 2 * math.sqrt(matrix.max()) / least)))
    odd, scale = common >> twos, ((common >> twos) << bits) ** 2
    squares = {
        "gram": [[int(entry * scale) for entry in row[: i + 1]] for i, row in enumerate(block.matrix)],
        "factor": [
            [round(Fraction(entry) * 2**bits) * odd for entry in row[: i + 1]]
            for i, row in enumerate(factor.tolist())
        ],
    }
    return [(Fraction(1, scale), entries, squares)]


def _as_squares(block: GramBlock) -> list[_Part] | None:
    """For a singular matrix, which only rationals can show to be semidefinite."""
    values = np.linalg.eigvalsh(np.array(block.matrix, float)) if len(block.matrix) > 1 else np.zeros(1)
    if len(values) > MAX_EXACT_BLOCK or values[0] < -_SINGULAR * values[-1]:
        return None
    if (squares := block.squares()) is None:
        return None
    parts = ((square.weight, _entries(square.vector)) for square in squares)
    return [(weight, entries, {"factor": [[1]] * len(entries)}) for weight, entries in parts if entries]


def _entries(vector: Sequence[RationalPolynomial]) -> list[tuple[int, RationalPolynomial]]:
    return [(row, polynomial) for row, polynomial in enumerate(vector) if polynomial]
