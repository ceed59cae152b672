import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from moments import InputError, Measure, maximize_integral, minimize_integral, psd
from moments.measures.dual import Dual, templates
from moments.measures.linear import LinearProblem
from moments.measures.scaling import measure_frame
from moments.relaxation.program import Identity
from moments.sdp.conic import SolverChoice
from moments.squares.cone import Cone, proposals

t, x, y, u = sympy.symbols("t x y u")


def most_probability(event, known, variables=x, elsewhere=()):
    inside, rest = Measure(variables, event), Measure(variables, elsewhere)
    constraints = [inside.integral(p) + rest.integral(p) == value for p, value in known]
    return maximize_integral(inside.mass, constraints), inside, rest


def assert_optimal(result, optimum, sense=1):
    assert (result.status, result.proof, result.certified) == ("optimal", "verified", True)
    assert result.value == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert sense * result.bound <= sense * optimum + 1e-14 * abs(optimum)


@pytest.mark.parametrize(("mean", "deviation"), [(0, 1), (10**6, sympy.Rational(1, 100)), (-3, 10**5)])
def test_cantellis_bound_and_its_two_atoms(mean, deviation):
    known = [(1, 1), (x, mean), (x**2, mean**2 + deviation**2)]
    result, tail, rest = most_probability(x >= mean + 2 * deviation, known)
    assert_optimal(result, 1 / 5, -1)
    for measure, place, weight in ((tail, 2, 0.2), (rest, -0.5, 0.8)):
        assert (result[measure].points[:, 0] - mean) / float(deviation) == pytest.approx([place], abs=1e-5)
        assert result[measure].mass == pytest.approx(weight)
        relaxed = result[measure].integral((x - mean) / deviation, relaxed=True)
        assert relaxed == pytest.approx(place * weight, abs=1e-4)


@pytest.mark.parametrize(
    ("arguments", "probability"),
    [
        ((x >= 5, [(1, 1), (x, 1)], x, x >= 0), 1 / 5),
        ((x**2 >= 4, [(1, 1), (x, 0), (x**2, 1)]), 1 / 4),
        ((x >= 2, [(x**k, m) for k, m in enumerate([1, 0, 1, 0, 3])]), 2 / 19),
        ((x**2 + y**2 >= 9, [(1, 1), (x, 0), (y, 0), (x * x, 1), (x * y, 0.3), (y * y, 1)], [x, y]), 2 / 9),
    ],
    ids=["Markov", "Chebyshev", "four moments", "in the plane"],
)
def test_classical_inequalities(arguments, probability):
    assert_optimal(most_probability(*arguments)[0], probability, -1)


def test_multipliers_are_the_majorising_polynomial():
    result, _, _ = most_probability(x >= 2, [(1, 1), (x, 0), (x**2, 1)])
    assert result.multipliers == pytest.approx(np.array([1, 4, 4]) / 25, abs=1e-4)  # (1 + 2x)²/25


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0, 1000]), st.sampled_from([1e-3, 1, 1e3]))
def test_agrees_with_a_linear_program_on_a_grid(seed, shift, mass):
    generator, grid = np.random.default_rng(seed), np.linspace(-1, 1, 2001)
    cost, *rows = generator.integers(-5, 6, (4, 5))
    levels = [
        float(np.polyval(row, generator.uniform(-1, 1, 50)).mean() * 0.1 + 0.9 * np.polyval(row, grid).mean())
        for row in rows
    ]
    values = np.array([np.polyval(row, grid) for row in rows])
    best = linprog(np.polyval(cost, grid), values[1:], levels[1:], [values[0], grid**0], [levels[0], 1])
    mu = Measure(x, [x >= shift - 1, x <= shift + 1])
    goal, first, *others = (
        mu.integral(sympy.Poly(row.tolist(), x).as_expr().subs(x, x - shift)) for row in (cost, *rows)
    )
    bounded = [other <= level * mass for other, level in zip(others, levels[1:], strict=True)]
    result = minimize_integral(goal, [mu.mass == mass, first == levels[0] * mass, bounded])
    if best.status == 0:
        assert result.proof == "verified"
        assert best.fun - 1e-4 <= result.bound / mass <= best.fun + 1e-7
        assert result.status == "optimal"


@pytest.mark.parametrize(
    ("cost", "support", "optimum"),
    [
        (4 * x**2 + x * y - 4 * y**2 - 2.1 * x**4 + 4 * y**4 + x**6 / 3, (), -1.0316284534898),
        ((x - 1000) ** 2 + (y + 300) ** 4, (), 0),
        (x - y, ["x^2 = x", "y^2 = y"], -1),
        (x + y, ["x = 1", "y = 2"], 3),
        (x + y, psd([[1 + x, y], [y, 1 - x]]), -math.sqrt(2)),
    ],
    ids=range(5),
)
def test_one_probability_measure_minimises_a_polynomial(cost, support, optimum):
    mu = Measure([x, y], support)
    assert_optimal(minimize_integral(mu.integral(cost), mu.mass == 1), optimum)


def test_occupation_measures_bound_a_control_problem():
    path, end = Measure([t, x, u], ["0 <= t <= 1", "x^2 <= 1", "u^2 <= 1"]), Measure(x, "x^2 <= 1")
    dynamics = [
        end.integral(v.subs(t, 1)) - v.subs({t: 0, x: 1}) == path.integral(v.diff(t) + u * v.diff(x))
        for v in (t**i * x**j for i in range(5) for j in range(5 - i))
    ]
    result = minimize_integral(path.integral(x**2 + u**2), dynamics, order=3)
    assert result.proof == "verified"
    assert math.tanh(1) - 1e-6 < result.bound <= math.tanh(1)
    assert result[end].integral(x, relaxed=True) == pytest.approx(1 / math.cosh(1), abs=1e-3)


@pytest.mark.parametrize(
    ("support", "known"),
    [((), [(x, 2), (x**2, 3)]), ("0 <= x <= 1", [(x, 2)]), ("x^2 <= -1", []), ((), [(x, 1), (2 * x, 3)])],
)
def test_impossible_moments_are_infeasible(support, known):
    mu = Measure(x, support)
    result = minimize_integral(mu.integral(x), [mu.mass == 1, *(mu.integral(p) == m for p, m in known)])
    assert (result.status, result.proof, result.bound, result[mu].points) == (
        "infeasible",
        "verified",
        math.inf,
        None,
    )


def test_constraints_that_agree_to_rounding_are_feasible():
    mu = Measure(x, "0 <= x <= 1")
    constraints = [mu.mass == 1, mu.integral(x) == 0.1, 3 * mu.integral(x) == 0.3]
    assert_optimal(maximize_integral(mu.integral(x**2), constraints), 0.1, -1)


def test_an_unbounded_mass_gives_no_bound():
    mu = Measure(x, "0 <= x <= 1")
    result = maximize_integral(mu.integral(x))
    assert (result.bound, result.proof, result.certified) == (math.inf, None, False)
    assert "mass" in result.message


def test_an_infimum_that_is_not_attained_is_not_overstated():
    mu = Measure(x, x >= 0)
    result = minimize_integral(mu.integral(x), [mu.mass == 1, mu.integral(x**2) == 1], max_order=2)
    assert result.status == "feasible"
    assert result.bound <= 0 < result.value


def test_a_bound_with_no_margin_on_an_unbounded_support_is_numerical():
    mu = Measure([x, y])
    result = minimize_integral(mu.integral((y - x**2) ** 2 + (1 - x) ** 2), mu.mass == 1)
    assert (result.status, result.proof) == ("optimal", "numerical")


@pytest.mark.parametrize("support", [(), "-2 <= x <= 2"])
def test_the_check_does_not_believe_a_raised_multiplier(support):
    mu = Measure(x, support)
    objective = mu.integral(x**4 - 2 * x**2)
    linear = LinearProblem(objective, [mu.mass == 1], {mu: measure_frame(mu, objective.integrands[mu], {})})
    dual = Dual(linear, [Cone.of(posed, 2) for posed in templates(linear)], linear.objective)
    honest = next(proposals(dual.program, SolverChoice())).identity
    raised = Identity(honest.level + 0.01, honest.grams, honest.multipliers + 0.01)
    assert all(
        linear.offset + linear.unit * b.level <= -1 for b in dual.verified_bounds(raised, SolverChoice())
    )


def test_limits():
    mu = Measure(sympy.symbols("v:30"))
    with pytest.raises(InputError, match="too large"):
        minimize_integral(mu.integral(sum(mu.variables)), mu.mass == 1, order=4)
    result = minimize_integral(mu.integral("v0^2"), mu.mass == 1, time_limit=1e-9)
    assert (result.status, result.bound) == ("unknown", -math.inf)
    assert "time limit" in result.message


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda mu: mu.integral(y), "not among the variables"),
        (lambda mu: mu.mass * mu.mass, "linear"),
        (lambda mu: mu.mass == x, "not a number"),
        (lambda mu: 0 <= mu.mass <= 1, "two constraints"),
        (lambda mu: mu.mass < 1, "<="),
        (lambda mu: minimize_integral(mu.mass, [x >= 0]), "support"),
        (lambda mu: minimize_integral(1), "no measure"),
        (lambda mu: minimize_integral(mu.integral(x**4), order=1), "at least 2"),
        (
            lambda mu: minimize_integral(mu.integral(x**2), mu.mass == 1)[mu].integral(x**6, relaxed=True),
            "order",
        ),
    ],
)
def test_misuse_is_named(misuse, cause):
    with pytest.raises(InputError, match=cause):
        misuse(Measure(x))


@pytest.mark.parametrize(
    "cost", ["(x - y)^4 + x^2 + y^2 - 1e-9 x^3", "(1 - x)^2 + 100 (y - x^2)^2 - 1e-7 x^3"]
)
def test_no_numerical_bound_stands_where_the_cost_falls_far_away(cost):
    mu = Measure("x y")
    assert minimize_integral(mu.integral(cost), mu.mass == 1, max_order=2).bound == -np.inf


def dense_float_constraints(mu, count):
    """Random combinations of the moments of the uniform measure on [0, 1]."""
    powers, rows = np.arange(count), np.random.default_rng(0).standard_normal((count, count))
    return [
        mu.integral(sum(float(c) * x**k for k, c in enumerate(row))) == float(row @ (1 / (powers + 1)))
        for row in rows
    ]


def test_many_dense_float_constraints_are_reduced_in_short_numbers():
    mu = Measure(x, "0 <= x <= 1")
    conditions = dense_float_constraints(mu, 20)
    linear = LinearProblem(mu.mass, conditions, {mu: measure_frame(mu, mu.read(1), {})}, np.inf)
    assert max(value.denominator.bit_length() for row in linear.rows for value in row.values()) < 600
    result = minimize_integral(mu.integral(x**13), [mu.mass == 1, *dense_float_constraints(mu, 13)], order=7)
    assert 1 / 14 - 1e-5 <= result.bound <= 1 / 14 + 1e-9


def test_the_reduction_of_constraints_stops_at_the_deadline():
    mu = Measure(x, "0 <= x <= 1")
    conditions = dense_float_constraints(mu, 6)
    linear = LinearProblem(mu.mass, conditions, {mu: measure_frame(mu, mu.read(1), {})}, -np.inf)
    assert [[key for key in row if key < 0] for row in linear.rows] == [[-1 - j] for j in range(6)]
    result = minimize_integral(mu.mass, conditions, time_limit=1e-9)
    assert (result.status, result.bound) == ("unknown", -np.inf)
    assert "time limit" in result.message
