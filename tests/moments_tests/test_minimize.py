import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy
import numpy as np
import pytest
import sympy as sp

import moments

x, y, z = sp.symbols("x y z")
EXAMPLE_28 = (-y, [3 + 2 * y - x**2 - y**2 >= 0, -x - y - x * y >= 0, 1 + x * y >= 0])
CAMEL = 4 * x**2 + x * y - 4 * y**2 - sp.Rational(21, 10) * x**4 + 4 * y**4 + x**6 / 3
GOLDEN = (1 + math.sqrt(5)) / 2
ROOT_HALF = math.sqrt(0.5)


def test_bugarins_example_is_open_at_order_1_and_closed_at_order_2():
    first, second = (moments.minimize(*EXAMPLE_28, order=order) for order in (1, 2))
    assert first.bound == pytest.approx(-2, abs=1e-6)
    assert (first.status, first.certified) == ("feasible", False)
    assert second.bound == pytest.approx(-GOLDEN, abs=1e-6)
    assert second.bound <= -GOLDEN
    assert (second.certified, second.proof, second.order) == (True, "verified", 2)
    np.testing.assert_allclose(second.points, [[1 - GOLDEN, GOLDEN]], atol=1e-12)
    assert second.solutions[0][y] == second.solutions[0]["y"] == pytest.approx(GOLDEN)
    assert second.history[0].ranks[:2] == (1, 1)


@pytest.mark.parametrize(
    ("objective", "constraints", "value", "points"),
    [
        (CAMEL, [], -1.0316284535, [[-0.089842, 0.712656], [0.089842, -0.712656]]),
        ("0", ["x^2 + y^2 = 1", "x = y"], 0, [[-ROOT_HALF] * 2, [ROOT_HALF] * 2]),
        ("(x^2 - 1)^2", [], 0, [[-1], [1]]),
        ("x^4 - 2x^2 + 1", [], 0, [[-1], [1]]),
        ("(x/1000)^4 - 2(x/1000)^2", [], -1, [[-1000], [1000]]),
        ("(1000x)^4 - 2(1000x)^2", [], -1, [[-1e-3], [1e-3]]),
        ("x - y", ["x^2 = x", "y^2 = y"], -1, [[0, 1]]),
        ("x", ["x^2 + y^2 = 1", "0.30000000000000004(x^2 + y^2) = 0.3"], -1, [[-1, 0]]),
        (x + y, [sp.Eq(x, 0.1 + 0.2), sp.Eq(x, 0.3), y >= x], 0.6, [[0.3, 0.3]]),
        (x, [x >= 0.1 + 0.2, x <= 0.3], 0.3, [[0.3]]),
        ("x + y", ["x^2 + y^2 = 1"], -math.sqrt(2), [[-ROOT_HALF] * 2]),
        ("x", ["(x - 1)(x - 2)(x - 3)(x - 4) = 0"], 1, [[1]]),
        ("x", ["(x - 1)^2 = 0"], 1, [[1]]),
        ("x", ["x^3 >= y^2"], 0, [[0, 0]]),
        ("x^4 - 4x^3 + 6x^2 - 4x + 1", [], 0, [[1]]),
        ("100y^2 - 200y x^2 + 100x^4 + 1 - 2x + x^2", [], 0, [[1, 1]]),
        ("x^2 - 2x + y^2", ["-1e6 <= x <= 1e6", "-1e6 <= y <= 1e6"], -1, [[1, 0]]),
        ("1e12(x^2 - 2x + 1)", [], 0, [[1]]),
        ("(x - 1e4)^4 - 2(x - 1e4)^2", [], -1, [[9999], [10001]]),
        ("-x y z", ["x + y + z = 1", "x >= 0", "y >= 0", "z >= 0"], -1 / 27, [[1 / 3] * 3]),
        ("x y", ["x^2 + x y + y^2 <= 1"], -1, [[-1, 1], [1, -1]]),
        ("x + 1/x", ["x >= 0"], 2, [[1]]),
        ("1/x", ["-3 <= x <= -1"], -1, [[-1]]),
        ("1/(x + y) + x + y", ["x + y >= 0", "x = y"], 2, [[0.5, 0.5]]),
        ("x + y", [moments.psd([["x", 1], [1, "y"]])], 2, [[1, 1]]),
    ],
)
def test_all_minimizers_are_found_and_verified(objective, constraints, value, points):
    result = moments.minimize(objective, constraints)
    assert (result.status, result.proof) == ("optimal", "verified")
    assert result.value == pytest.approx(value, abs=1e-9)
    assert result.bound <= value + 1e-10
    np.testing.assert_allclose(result.points, points, rtol=1e-6, atol=1e-6)
    assert result.certificate.verify()


def test_constants_and_unused_variables():
    assert moments.minimize(5).value == moments.minimize("5").bound == 5
    result = moments.minimize((x - 1) ** 2, variables=[z, x])
    assert result.variables == (z, x)
    assert result.points.tolist() == [[0, 1]]
    assert "Any value of z" in result.message


def test_a_continuum_gives_checked_points_and_says_that_there_may_be_more():
    result = moments.minimize((x * y) ** 2)
    assert result.certified
    assert np.abs(result.points.prod(axis=1)).max() < 1e-6
    assert "may be more" in result.message


def test_no_finite_bound_is_not_unbounded():
    problem = (x**2, [x >= -1, x <= 1])
    first = moments.maximize(*problem, order=1)
    assert (first.status, first.value, first.bound, first.proof) == ("feasible", 1, math.inf, None)
    result = moments.maximize(*problem)
    assert result.certified
    assert 1 <= result.bound < 1 + 1e-6
    assert result.points.tolist() == [[-1], [1]]


@pytest.mark.parametrize(
    "constraints",
    [
        ["x >= 1", "x <= 0"],
        ["x + y >= 1", "x + y <= 0"],
        ["x + y = 1", "x + y = 2"],
        ["x y >= 1", "x y <= 0"],
        ["x^2 + y^2 <= 1", "x + y >= 3"],
        ["x^2 + y^2 <= -1e-9"],
        ["x^2 = x", "y^2 = y", "x + y = 1/2"],
        ["1 >= 2"],
    ],
)
def test_infeasible_comes_with_a_certificate(constraints):
    result = moments.minimize("x", constraints)
    assert (result.status, result.value, result.bound, result.certified) == (
        "infeasible",
        None,
        math.inf,
        False,
    )
    assert result.certificate.verify()


@pytest.mark.parametrize(
    ("objective", "constraints"),
    [
        (-(y**2), []),
        (x, [sp.Eq(x * y, 1)]),
        (-x, [sp.Eq(y, x**2 + 1)]),
        (x * y, [sp.Eq(x + y, 1)]),
        (-x - y, [x - y <= 1, y - x <= 1]),
        ((y - x**2) ** 2 - x, []),
        (x**2 - x**3 / 10**9, []),
        (-1 / x**2, []),
        (-1 / x, [x >= 0, x <= 1]),
    ],
)
def test_unbounded_comes_with_a_curve(objective, constraints):
    result = moments.minimize(objective, constraints)
    assert (result.status, result.bound) == ("unbounded", -math.inf)
    curve = dict(zip(result.variables, result.certificate.as_expr(), strict=True))
    t = sp.Symbol("t", positive=True)
    assert sp.limit(objective.subs(curve), t, sp.oo) == -sp.oo
    assert all(constraint.subs(curve).subs(t, 10**12) for constraint in constraints)


@pytest.mark.parametrize(
    ("objective", "constraints", "infimum"),
    [
        ("x^2 + x^2 y^2 + 2 x y + 1", [], 0),
        ("100 + (x - 3)^2 + ((x - 3)(y + 2) - 1)^2", [], 100),
        ("x", ["x y >= 1", "y >= 0"], 0),
        ("1/(1 + x^2)", [], 0),
    ],
)
def test_an_infimum_at_infinity_is_not_optimal(objective, constraints, infimum):
    result = moments.minimize(objective, constraints, max_order=2)
    assert result.status == "feasible"
    assert result.bound <= infimum


def test_a_deep_well_far_from_a_shallow_one_is_found():
    result = moments.minimize("x^2 - 1e-4 x^3 + 1e-9 x^4")
    roots = np.roots([4e-9, -3e-4, 2, 0])
    assert result.certified
    assert result.points[0, 0] == pytest.approx(roots.max())


def test_many_ratios_are_bounded_through_new_variables():
    objective = sum((x - k) / (1 + (x - k) ** 2) for k in range(5))
    result = moments.minimize(objective, ["-3 <= x <= 7"])
    sampled = sp.lambdify(x, objective)(np.linspace(-3, 7, 100_001)).min()
    assert result.certified
    assert result.bound <= sampled == pytest.approx(result.value, abs=1e-7)
    assert result.points.shape == (1, 1)
    assert result.certificate.verify()


def test_a_denominator_that_changes_sign_is_refused():
    with pytest.raises(ValueError, match=r"denominator .* changes sign"):
        moments.minimize("1/(x - 1)", ["0 <= x <= 2"])


@pytest.mark.parametrize(
    "solver", [name for name in ("SCS", "clarabel", "CVXOPT") if name.upper() in cvxpy.installed_solvers()]
)
def test_each_solver_can_be_named(solver):
    result = moments.minimize(*EXAMPLE_28, solver=solver)
    assert result.certified
    assert {attempt.solver for attempt in result.history} == {solver.upper()}


def test_a_careless_solver_cannot_raise_the_bound():
    for iterations in (2, 10, 30):
        result = moments.minimize(CAMEL, order=3, solver="SCS", solver_options={"max_iters": iterations})
        assert result.bound <= -1.0316284534898


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 1}, "lowest order is 3"),
        ({"max_order": 2}, "lowest order is 3"),
        ({"order": 2.5}, "whole number"),
        ({"tol": 0}, "tol must be"),
        ({"time_limit": -1}, "time_limit must be"),
        ({"sparsity": "dense"}, "sparsity must be one of"),
        ({"solver": "OSQP"}, "not an installed SDP solver"),
        ({"solver_options": {"eps": 1}}, "name it too"),
        ({"solver": "CLARABEL", "solver_options": {"nonsense": 1}}, "rejected solver_options"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(moments.InputError, match=message):
        moments.minimize(CAMEL, **options)


def test_a_spent_time_limit_returns_what_is_known():
    result = moments.minimize(CAMEL, time_limit=1e-9)
    assert (result.status, result.history) == ("feasible", ())
    assert "time limit" in result.message


def test_a_relaxation_that_is_too_large_is_refused_with_its_size():
    variables = sp.symbols("v:40")
    with pytest.raises(moments.InputError, match=r"order 5 is too large: a block of side [\d,]+ .* GB.*Try"):
        moments.minimize(sum(variables), [sum(v**2 for v in variables) <= 1], order=5)
    result = moments.minimize(sp.Mul(*variables), [v * (1 - v) >= 0 for v in variables], branch=False)
    assert (result.value, result.bound) == (0, 0)


def test_progress_is_shown_on_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setattr("moments.solve.tuning.QUIET_SECONDS", 0.0)
    moments.minimize(*EXAMPLE_28)
    assert not capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    moments.minimize(*EXAMPLE_28, order=2)
    assert "order 2: bound -1.618034" in capsys.readouterr().err.replace("-1.61803399", "-1.618034")


def test_results_are_deterministic_and_survive_pickling():
    first, second = (moments.minimize(CAMEL) for _ in range(2))
    copy = pickle.loads(pickle.dumps(first))
    assert first.bound == second.bound == copy.bound
    assert np.array_equal(first.points, second.points)
    assert copy.certificate.verify()
    assert "optimal" in repr(copy)
    assert "<table>" in copy._repr_html_()


def test_a_batch_on_an_executor_equals_the_serial_one():
    problems = [CAMEL, EXAMPLE_28, {"objective": "x - x^2", "sense": "max"}]
    serial = moments.minimize_many(problems)
    with ThreadPoolExecutor(2) as executor:
        parallel = moments.minimize_many(problems, executor=executor)
    assert [r.bound for r in serial] == [r.bound for r in parallel]
    assert serial[2].value == 0.25
    with pytest.raises(moments.InputError, match=r"problem 1: .*exp"):
        moments.minimize_many(["x^2", "exp(x)"])
