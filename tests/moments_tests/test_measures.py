import itertools
import json
import math

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from moments import InputError, Measure, checker, load_certificate, maximize_integral, minimize_integral, psd
from moments.measures.dual import Dual, templates
from moments.measures.linear import LinearProblem
from moments.measures.measure import MeasureProblem
from moments.measures.rays import exact_value
from moments.measures.scaling import measure_frame
from moments.presolve.basis_choice import BasisChoice
from moments.relaxation.program import Identity
from moments.sdp.conic import SolverChoice
from moments.squares.cone import Cone, answers
from moments.support import deadline

t, x, y, u = sympy.symbols("t x y u")


def most_probability(event, known, variables=x, elsewhere=()):
    inside, rest = Measure(variables, event), Measure(variables, elsewhere)
    constraints = [inside.integral(p) + rest.integral(p) == value for p, value in known]
    return maximize_integral(inside.mass, constraints), inside, rest


def assert_optimal(result, optimum, sense=1):
    assert (result.status, result.proof, result.certified) == ("optimal", "verified", True)
    assert result.value == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert sense * result.bound <= sense * optimum + 1e-14 * abs(optimum)
    assert result.certificate.bound == result.bound
    assert result.certificate.judged()[1] is None


def reduced(objective, conditions):
    frames = {mu: measure_frame(mu, p, {}, BasisChoice.MONOMIAL, 1) for mu, p in objective.integrands.items()}
    return LinearProblem(objective, conditions, frames)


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
        assert result.certificate.verify()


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
    assert result.certificate.verify()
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
    assert result.certificate.verify()


def test_constraints_that_agree_to_rounding_are_feasible():
    mu = Measure(x, "0 <= x <= 1")
    constraints = [mu.mass == 1, mu.integral(x) == 0.1, 3 * mu.integral(x) == 0.3]
    assert_optimal(maximize_integral(mu.integral(x**2), constraints), 0.1, -1)


def test_a_mass_that_may_grow_at_a_gain_is_unbounded():
    mu = Measure(x, "-1 <= x <= 1")
    for result in (
        minimize_integral(mu.integral("x^2 - 1e-9"), mu.mass >= 1),
        minimize_integral(mu.integral(x)),
        minimize_integral(-mu.mass, mu.integral(x) == sympy.Rational(1, 3)),
    ):
        assert (result.status, result.bound, result.certified) == ("unbounded", -math.inf, False)
    assert_optimal(minimize_integral(mu.integral("x^2 + 1e-3"), mu.mass >= 1), 1e-3)


def test_a_ray_must_be_exactly_feasible():
    mu = Measure(x, "0 <= x <= 1")
    problem = MeasureProblem(-mu.mass, [mu.mass == 1, mu.integral(x) == sympy.Rational(1, 3)])
    assert exact_value(problem, [(np.array([[0.0], [1.0]]), np.array([2 / 3, 1 / 3]))]) == -1
    assert exact_value(problem, [(np.array([[1 / 3]]), np.ones(1))]) is None
    assert exact_value(problem, [(np.array([[-1e-300], [1.0]]), np.array([2 / 3, 1 / 3]))]) is None


def test_an_infimum_that_is_not_attained_is_not_overstated():
    mu = Measure(x, x >= 0)
    result = minimize_integral(mu.integral(x), [mu.mass == 1, mu.integral(x**2) == 1], max_order=2)
    assert result.status == "feasible"
    assert result.bound <= 0 < result.value


def test_a_bound_with_no_margin_on_an_unbounded_support_is_found_in_rationals():
    mu = Measure([x, y])
    assert_optimal(minimize_integral(mu.integral((y - x**2) ** 2 + (1 - x) ** 2), mu.mass == 1), 0)


@pytest.mark.parametrize("support", [(), "-2 <= x <= 2"])
def test_the_check_does_not_believe_a_raised_multiplier(support):
    mu = Measure(x, support)
    objective = mu.integral(x**4 - 2 * x**2)
    linear = reduced(objective, [mu.mass == 1])
    dual = Dual(linear, [Cone.of(posed, 2) for posed in templates(linear)])
    honest = next(answers(dual.program, SolverChoice())).identity
    raised = Identity(honest.level + 0.01, honest.grams, honest.multipliers + 0.01)
    bounds = [dual.checked(raised), *dual.costlier_bounds(raised, SolverChoice())]
    assert all(bound is None or bound.value <= -1 for bound in bounds)
    assert next(dual.costlier_bounds(honest, SolverChoice())).value == pytest.approx(-1, abs=1e-6)


def test_limits():
    mu = Measure(sympy.symbols("v:30"))
    with pytest.raises(InputError, match="too large"):
        minimize_integral(mu.integral(sum(mu.variables)), mu.mass == 1, order=4, sparsity="none")
    result = minimize_integral(mu.integral("v0^2"), mu.mass == 1, time_limit=1e-9)
    assert (result.status, result.bound) == ("unknown", -math.inf)
    assert "time limit" in result.message


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda mu: mu.integral(y), "not among the variables"),
        (lambda mu: Measure(sympy.Symbol("k", integer=True)), "list its values"),
        (lambda mu: minimize_integral(mu.mass, basis="chebyshev"), "bounds on every variable"),
        (lambda mu: mu.mass * mu.mass, "linear"),
        (lambda mu: mu.mass == x, "not a number"),
        (lambda mu: 0 <= mu.mass <= 1, "two constraints"),
        (lambda mu: mu.mass < 1, "<="),
        (lambda mu: minimize_integral(mu.mass, [x >= 0]), "support"),
        (lambda mu: minimize_integral(1), "no measure"),
        (lambda mu: minimize_integral(mu.integral(x**4), order=1), "lowest order is 2"),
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
def test_a_numerical_bound_certifies_nothing(cost):
    mu = Measure("x y")
    result = minimize_integral(mu.integral(cost), mu.mass == 1, max_order=2)
    assert (result.status, result.proof, result.certified, result.certificate) == (
        "feasible",
        "numerical",
        False,
        None,
    )
    assert "≤ x ≤" in result.message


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
    linear = reduced(mu.mass, conditions)
    assert max(value.denominator.bit_length() for row in linear.rows for value in row.values()) < 600
    result = minimize_integral(mu.integral(x**13), [mu.mass == 1, *dense_float_constraints(mu, 13)], order=7)
    assert 1 / 14 - 1e-5 <= result.bound <= 1 / 14 + 1e-9


def test_the_reduction_of_constraints_stops_at_the_deadline():
    mu = Measure(x, "0 <= x <= 1")
    conditions = dense_float_constraints(mu, 6)
    with deadline.within(0):
        linear = reduced(mu.mass, conditions)
    assert [[key for key in row if key < 0] for row in linear.rows] == [[-1 - j] for j in range(6)]
    result = minimize_integral(mu.mass, conditions, time_limit=1e-9)
    assert (result.status, result.bound) == ("unknown", -np.inf)
    assert "time limit" in result.message


def test_a_saved_certificate_verifies_and_a_moved_bound_does_not(tmp_path):
    result, _, _ = most_probability(x >= 2, [(1, 1), (x, 0), (x**2, 1)])
    result.certificate.save(path := tmp_path / "tail.json")
    assert load_certificate(path).verify()
    document = json.loads(path.read_text())
    assert (document["claim"], document["problem"]["sense"]) == ("integral", "max")
    assert checker.check(json.dumps(document | {"bound": 0.1999}))[1] is not None


def test_irrational_ends_and_moments_are_carried_by_their_bounds():
    mu = Measure(x, [x >= 0, x <= sympy.pi])
    result = maximize_integral(mu.integral(x**2), [mu.mass == 1, mu.integral(x) == sympy.sqrt(2)])
    assert_optimal(result, math.pi * math.sqrt(2), -1)
    assert result[mu].points.shape == (2, 1)


def test_no_claim_rests_on_a_rounded_integrand():
    mu, root = Measure(x, "0 <= x <= 1"), sympy.sqrt(2)
    result = minimize_integral(mu.integral(x**2 - root * x), mu.mass == 1, max_order=1)
    assert (result.status, result.proof, result.value) == ("feasible", "numerical", pytest.approx(-0.5))
    zero = mu.mass * root * root - 2 * mu.mass
    assert minimize_integral(0, [mu.mass == 1, zero * 10**70 == 0], max_order=1).status != "infeasible"


def test_a_support_may_be_written_with_an_absolute_value():
    mu = Measure([x, y], abs(x) + abs(y) <= 1)
    result = minimize_integral(mu.integral(x + 2 * y), mu.mass == 1)
    assert_optimal(result, -2)
    assert result[mu].points == pytest.approx(np.array([[0, -1]]), abs=1e-6)


@pytest.mark.parametrize("sparsity", ["auto", "term"])
def test_sparsity(sparsity):
    v = sympy.symbols("v:40" if sparsity == "auto" else "v:8")
    mu = Measure(v, [a**2 <= 1 for a in v])
    cost = sum((a * b - 1) ** 2 for a, b in itertools.pairwise(v)) + v[0]
    result = minimize_integral(mu.integral(cost), mu.mass == 1, sparsity=sparsity)
    assert_optimal(result, -1)


def test_atoms_that_need_a_tolerance_say_so():
    mu = Measure("x y", ["x^8 + y^2 <= 1", "y^2 >= 1"])
    result = minimize_integral(mu.integral("(100x - 1)^2"), mu.mass == 1, max_order=4)
    assert result.value == pytest.approx(1) or (result.violation > 0 and "tolerance" in result.message)
    mu = Measure(x, "0 <= x <= 1")
    assert minimize_integral(mu.integral(x), mu.mass == 1).violation == 0
