"""Random small mixed-integer problems with bad scaling, their answers by brute force, and a tree's certificate."""

import itertools
import json
import math
from fractions import Fraction

import numpy as np

from moments import checker
from moments.algebra.rational import RationalPolynomial, rounded_stack
from moments.model.derivation import Derivation, problem_json
from moments.model.problem import Problem


def refusal(problem, proof, bound):
    """Why the checker refuses the proof of this bound, or None. An infinite bound claims infeasibility."""
    derivation, claim = Derivation(problem), {"claim": "infeasible"}
    if bound == math.inf:
        proof.derive(derivation, 0)
    else:
        claim = {"claim": "bound", "bound": problem.sense * bound}
        with derivation.suppose(problem.objective - Fraction(bound)):
            proof.derive(derivation, Fraction(bound))
    head = {"format": checker.FORMAT, "version": 2, "problem": problem_json(problem)}
    return checker.check(json.dumps(head | claim | {"steps": derivation.steps}))[1]


def random_problem(seed):
    """A problem, and the values of each variable on a grid. Some bounds are implied, or left out."""
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 5))
    kinds = random.choice(["real", "real", "integer", "binary", "two-valued"], count)
    inequalities, equalities, grids, units = [], [], [], []
    for i, kind in enumerate(kinds):
        x = RationalPolynomial.variable(i)
        if kind == "real":
            size = Fraction(10) ** int(random.choice([0, 0, -4, -2, 3, 5]))
            low = size * Fraction(int(random.choice([-10, -3, 0, 0, 1, 1000])), 10)
            high, grid = low + size, np.linspace(float(low), float(low + size), 13)[1:-1]
        elif kind == "two-valued":
            low, high = [(0, 1), (-1, 1), (Fraction(1, 4), 3)][random.integers(3)]
            grid = np.array([low, high], float)
        else:
            low = 0 if kind == "binary" else int(random.choice([-3, 0, 2, 1000]))
            high = low + (1 if kind == "binary" else int(random.integers(1, 7)))
            grid = np.arange(low, high + 1.0)
        if kind == "two-valued":
            equalities.append((x - low) * (x - high))
        else:
            stated = [[x - low, -x + high], [(x - low) * (-x + high)], [x - low]]
            inequalities += stated[random.choice(3, p=[0.8, 0.14, 0.06])]
        grids.append(grid)
        units.append(
            (x - low) * (1 / Fraction(high - low)) * 2 - 1
            if random.random() < 0.7 or low
            else x * (1 / Fraction(high))
        )

    def polynomial(degree):
        def form():
            return RationalPolynomial.sum(u * int(random.integers(-3, 4)) for u in units) + int(
                random.integers(-2, 3)
            )

        if degree == 2 and random.random() < 0.4:
            squares = RationalPolynomial.sum(form() ** 2 for _ in range(random.integers(1, 4)))
            return squares * int(random.choice([-1, 1])) + form()
        factors = (
            random.integers(count, size=random.integers(1, degree + 1)) for _ in range(random.integers(1, 6))
        )
        terms = (RationalPolynomial.product(units[i] for i in term) for term in factors)
        return RationalPolynomial.sum(term * Fraction(int(random.integers(-30, 31)), 10) for term in terms)

    def scaled(p):
        return p * Fraction(10) ** int(random.choice([0, 0, 0, -6, -3, 4, 8]))

    for _ in range(random.integers(4)):
        p, anchor = polynomial(random.integers(1, 4)), [float(random.choice(grid)) for grid in grids]
        if random.random() < 0.25:
            equalities.append(scaled(p - p(anchor)))
        else:
            inequalities.append(scaled(p - p(anchor) + Fraction(int(random.choice([0, 1, 5, -5, -20])), 10)))
    integers = frozenset(i for i, kind in enumerate(kinds) if kind in ("integer", "binary"))
    names, objective = tuple(f"x{i}" for i in range(count)), scaled(polynomial(random.integers(1, 5)))
    return Problem(names, objective, (), tuple(inequalities), tuple(equalities), integers=integers), grids


def best_on_grid(problem, grids):
    """The least exact objective among the grid's exactly feasible points."""
    points = np.array(list(itertools.product(*grids)))
    stack = rounded_stack([problem.objective, *problem.inequalities, *problem.equalities], problem.count)
    terms = np.c_[np.ones(len(points)), points][:, stack.monomials].prod(axis=2) * stack.coefficients
    owned = stack.owners[:, None] == np.arange(len(stack))
    values, slack = terms @ owned, 1e-12 * np.abs(terms) @ owned
    values[:, 1 + len(problem.inequalities) :] = -np.abs(values[:, 1 + len(problem.inequalities) :])
    plausible = (values + slack >= 0)[:, 1:].all(axis=1)
    for x in points[plausible][np.argsort(values[plausible, 0])].tolist():
        if all(g(x) >= 0 for g in problem.inequalities) and not any(h(x) for h in problem.equalities):
            return problem.objective(x)
    return math.inf
