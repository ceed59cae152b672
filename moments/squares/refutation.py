"""Proofs that a polynomial p is no sum of squares: a point where it is negative, or a separating functional.

A linear functional L whose moment matrix L(zzᵀ) is positive semidefinite is non-negative on every square that
a decomposition could use. So L(p) < 0 rules them all out. The checker judges both proofs.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.rational import RationalPolynomial, Term, exactly
from moments.model.problem import Problem
from moments.presolve.scaling import first_frame, plain_frame
from moments.primal import multistart
from moments.primal.incumbent import Incumbent
from moments.primal.local_problem import LocalProblem
from moments.proof.certificate import Statement
from moments.proof.curve import Curve
from moments.solve.driver import solve
from moments.solve.settings import Settings
from moments.squares.claims import negative_at, separated_by
from moments.squares.form import Form
from moments.squares.functional import Functional
from moments.support import deadline
from moments.support.arrays import Floats

_STARTS = ((6, 1.5), (3, 30.0))  # (starts, radius)

Witness = tuple[list[float], Statement]
Separation = tuple[Functional, Statement]


class NegativeSearch:
    """Looks for a witness with `minimize`'s multistart, and then with its relaxations."""

    def __init__(self, form: Form, settings: Settings) -> None:
        self._problem, self._settings = form.problem, settings
        sphere = [RationalPolynomial({(y, y): 1 for y in form.directions}) - 1] * bool(form.directions)
        self._searched = replace(form.problem, equalities=(*form.problem.equalities, *sphere))
        self.nearest_minimizers: list[Floats] = []  # to the origin

    def locally(self) -> Witness | None:
        frame = first_frame(plain_frame(self._searched))
        local, incumbent = LocalProblem(frame), Incumbent(self._settings.tolerance)
        plain = np.random.default_rng(0).integers(-2, 3, (multistart.affordable(local, 20), frame.count))
        guesses = [np.zeros(self._problem.count), *(frame.to_user(u.astype(float)) for u in plain)]
        found = negative_point(self._problem, guesses)
        for starts, radius in _STARTS:
            if found is None:
                incumbent = multistart.explore(local, incumbent, starts, radius)
                found = negative_point(self._problem, [*(p.x for p in incumbent.points), *incumbent.runaways])
        lowest = (point.x for point in incumbent.points)
        self.nearest_minimizers = sorted(lowest, key=lambda x: float(np.abs(x).max(initial=0.0)))
        return found

    def globally(self, order: int) -> Witness | None:
        highest = max(order, *((p.degree + 1) // 2 for p in self._searched.polynomials))
        solution = solve(
            replace(self._searched, unknowns=None),
            Settings(max_order=highest, solver=self._settings.solver, branch=False),
        )
        candidates: list[Floats] = list(solution.points)
        if isinstance(curve := solution.certificate, Curve):
            at = [
                [sum(float(c) * 2.0 ** (k * p) for p, c in x.items()) for x in curve.coordinates]
                for k in range(40)
            ]
            candidates = list(np.array(at, float))
        return negative_point(self._problem, candidates)


def negative_point(problem: Problem, candidates: Iterable[Floats]) -> Witness | None:
    """The first feasible candidate at which the objective is negative, with as few digits as will do."""
    for x in candidates:
        if np.isfinite(x).all() and (problem.value(x.tolist()) or 0) < 0 and not deadline.expired():
            for short in _shortened(x):
                if (claim := negative_at(problem, short)) is not None:
                    return short, claim
    return None


def _shortened(x: Floats) -> Iterator[list[float]]:
    for decimals in range(-math.floor(math.log10(np.abs(x).max(initial=1e-200))), 2):
        yield [round(value, decimals) + 0.0 for value in x.tolist()]
    for digits in range(1, 18):
        yield [float(f"{value:.{digits}g}") for value in x.tolist()]


def separation(functional: Functional, objective: Floats) -> Separation | None:
    """By the solver's moments, moved a little towards a Gaussian's so that they are definite."""
    cone, value = functional.cone, float(objective @ functional.values)
    elements = (RationalPolynomial({term: 1}) for term in mono.to_tuples(cone.structure.moments))
    inner = np.array([_gaussian_mean(cone.frame.basis.polynomial(element)) for element in elements])
    step = -value / (2 * float(np.abs(objective) @ np.abs(inner)) + 1)
    return judged(replace(functional, values=functional.values + step * inner)) if step > 0 else None


def judged(functional: Functional) -> Separation | None:
    if not np.isfinite(list(functional.moments.values())).all():
        return None
    exact = RationalPolynomial({term: exactly(value) for term, value in functional.moments.items()})
    claim = separated_by(functional.form.problem, exact)
    return None if claim is None else (functional, claim)


def _gaussian_mean(polynomial: RationalPolynomial) -> float:
    return sum(float(value) * _gaussian_moment(term) for term, value in polynomial.terms.items())


def _gaussian_moment(term: Term) -> float:
    """With variance 1/2, which keeps the high moments moderate."""
    powers = [term.count(index) for index in set(term)]
    return math.prod(
        0.0 if power % 2 else math.prod(range(1, power, 2)) / 2 ** (power // 2) for power in powers
    )
