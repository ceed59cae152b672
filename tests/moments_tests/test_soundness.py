"""No bound may exceed the value of a feasible point, however the problem is shifted or scaled."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import moments
from moments.model.reading import read_problem
from moments.presolve.bounds import feasible_box

X = sp.symbols("x y")


def random_polynomial(generator, u, degree):
    powers = [p for p in itertools.product(range(degree + 1), repeat=len(u)) if sum(p) <= degree]
    return sum(
        int(generator.integers(-5, 6)) * sp.Mul(*map(pow, u, p)) for p in powers if generator.random() < 0.7
    )


def shifted_problem(seed):
    """A problem of order 1 in u, posed and expanded in x = shift + scale·u; and its least sampled value."""
    generator = np.random.default_rng(seed)
    count = int(generator.integers(1, 3))
    u = sp.symbols(f"u:{count}")
    objective = sp.sympify(random_polynomial(generator, u, int(generator.integers(2, 5))))
    constraints = [
        [4 - sum(v**2 for v in u)],
        [bound for v in u for bound in (2 - v, v + 1)],
        [4 - sum(v**2 for v in u), random_polynomial(generator, u, 2) + 3],
        [],
    ][generator.integers(4)]
    if not constraints:
        objective += 6 * sum(v**4 for v in u)
    samples = generator.uniform(-2, 2, (count, 20_000))
    values = sp.lambdify(u, objective)(*samples) + np.zeros(samples.shape[1])
    for constraint in constraints:
        values[sp.lambdify(u, constraint)(*samples) + np.zeros(len(values)) < 0] = np.inf
    factor = sp.Integer(10) ** int(generator.integers(-4, 5))
    change = {
        v: (x - int(generator.choice([0, 3, -100, 10**4]))) / sp.Integer(10) ** int(generator.integers(-4, 5))
        for v, x in zip(u, X, strict=False)
    }
    posed = [sp.sympify(p).subs(change).expand() for p in (factor * objective, *constraints)]
    return posed[0], [f"{g} >= 0" for g in posed[1:]], float(factor) * values.min()


@settings(max_examples=60)
@given(st.integers(0, 10**6))
def test_no_bound_exceeds_a_sampled_value(seed):
    objective, constraints, sampled = shifted_problem(seed)
    result = moments.minimize(objective, constraints, max_order=4)
    assert result.bound <= sampled + 1e-12 * abs(sampled)
    assert not result.certified or result.value <= sampled + 1e-6 * max(1, abs(sampled))
    assert result.certificate is None or result.certificate.verify()


@pytest.mark.parametrize("seed", [*range(10), 129, 279, 371])
def test_shifted_and_scaled_problems_need_no_help(seed):
    objective, constraints, _ = shifted_problem(seed)
    assert moments.minimize(objective, constraints).certified


@settings(max_examples=150)
@given(st.integers(0, 10**6))
def test_the_propagated_box_holds_every_feasible_point(seed):
    generator = np.random.default_rng(seed)
    tops = [X[0] ** 2, X[1] ** 4, X[0] ** 4 + X[1] ** 4, 0]
    constraints = [
        random_polynomial(generator, X, int(generator.integers(1, 4))) - tops[generator.integers(4)]
        for _ in range(3)
    ]
    problem = read_problem(0, [f"{g} + 3 >= 0" for g in constraints], variables=X)
    box = feasible_box(problem)
    for point in generator.integers(-40, 41, (150, 2)).tolist():
        exact = [Fraction(value, 8) for value in point]
        if all(g(exact) >= 0 for g in problem.inequalities):
            assert not box.empty
            assert all(
                low <= value <= high for low, value, high in zip(box.lower, exact, box.upper, strict=True)
            )


def test_propagation_finds_the_box_of_a_simplex_and_of_a_level_set():
    box = feasible_box(read_problem(0, ["x + 2y <= 4", "x >= 0", "y >= 1"]))
    assert (box.lower, box.upper) == ((0, 1), (2, 2))
    box = feasible_box(read_problem("(x - 3)^2 + 4y^2"), cutoff=4)
    assert (box.lower, box.upper) == ((1, -1), (5, 1))


@pytest.mark.parametrize("seed", range(4))
def test_binary_problems_agree_with_enumeration(seed):
    generator = np.random.default_rng(seed)
    weights, bits = generator.integers(-9, 10, (6, 6)), np.array(sp.symbols("b:6"))
    constraints = [*(sp.Eq(b**2, b) for b in bits), bits.sum() <= 3]
    corners = np.array([c for c in itertools.product((0, 1), repeat=6) if sum(c) <= 3])
    result = moments.minimize(bits @ weights @ bits, constraints)
    assert result.certified
    assert result.value == np.einsum("ki,ij,kj->k", corners, weights, corners).min()


def test_a_point_where_a_denominator_vanishes_is_no_answer():
    objective = "x/(x + y) + y/(x + 2y) + x/(x + 3y) + y/(x + 4y)"
    result = moments.minimize(objective, ["0 <= x <= 1", "0 <= y <= 1"], max_order=3)
    assert result.bound <= 0.75 <= result.value + 1e-9


@pytest.mark.parametrize(("slope", "square"), [(sp.sqrt(2), 2), (0.1, 0.01)])
def test_rounding_left_by_an_elimination_is_no_constraint(slope, square):
    x, y = X
    result = moments.minimize(y, [sp.Eq(x, slope * y), sp.Eq(x**2, square * y**2), y >= 1, y <= 2])
    assert (result.status, result.value) == ("optimal", pytest.approx(1))


def test_a_large_row_of_a_matrix_does_not_excuse_a_small_one():
    matrix = moments.psd([[1e13, "z"], ["z", "x y - 1"]])
    assert moments.minimize("x + y", [matrix, "0 <= x <= 5", "0 <= y <= 5"]).value == pytest.approx(2)


@pytest.mark.parametrize(
    "objective",
    [
        "(1 - x)^2 + 100(y - x^2)^2 - 1e-7 x^3",
        "(x - y)^4 + x^2 + y^2 - 1e-9 x^3",
        "(x - y)^4 + x^2 + y^2 - 1e-9 x^3 + 1e-20 x^4",
        "(3x - 7y)^4 + x^2 + y^2 - 1e-7 x^3",
        "(1 - x)^2 + 100(y - 3x^2 - x)^2 - 1e-6 x^3",
    ],
)
def test_a_narrow_valley_far_away_is_never_certified(objective):
    """Each falls below −1e20, so a finite bound above that must name its box, and be true there."""
    result = moments.minimize(objective, max_order=2)
    assert not result.certified or result.value < -1e20
    if result.bound > -1e20:
        assert (result.status, result.proof) == ("feasible", "numerical")
        assert "ONLY where" in "".join(result.certificate.judged()[0])
        assert result.certificate.verify()


def test_a_slope_that_is_only_rounding_excuses_no_violation():
    result = moments.minimize("x", ["(x - 1)^20 = 0"], order=10)
    assert np.abs(result.points - 1).max(initial=0) < 1e-6
