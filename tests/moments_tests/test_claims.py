"""What `minimize` may and may not claim, and what it says beside its answer."""

import functools
import math
import os
import threading
import time

import cvxpy
import numpy as np
import psutil
import pytest
import sympy as sp

import moments
from moments.sdp import conic
from moments.sdp.isolated import call_isolated
from moments.support import deadline

DISC = ["x^2 + y^2 <= 2"]


@pytest.mark.parametrize(
    "objective",
    ["(x^2 - 2y^2)^2 + x^2 + y^2 - 1e-11x^3", "(y^2 - 2x^2 - 1)^2 + (z^2 - 3x^2 - 1)^2 + x^2 - 1e-6x^3"],
)
def test_a_bound_on_a_box_certifies_nothing(objective):
    """Both are unbounded, along curves that are not rational."""
    result = moments.minimize(objective, max_order=2)
    assert (result.status, result.certified, result.proof) == ("feasible", False, "numerical")
    assert result.certificate.box
    assert result.certificate.verify()


def test_valleys_along_lines_become_axes():
    objective = sp.expand(
        sp.sympify("(1 + (x + y + 1)**2*(x + y - 2)**2) * (2 + (2*x - 3*y)**2*(2*x - 3*y - 1)**2)")
    )
    result = moments.minimize(objective)
    assert (result.status, result.proof, result.value) == ("optimal", "verified", pytest.approx(2))
    assert result.points.shape == (4, 2)
    assert result.certificate.verify()


@pytest.mark.parametrize("constraints", [["x^2 = x", "y^2 = y"], ["(3x - 1)(x - 1) = 0", "y^2 = y"]])
def test_two_valued_variables_earn_no_tolerance(constraints):
    knapsack = "1000000000000x + 1000000000001y <= 2000000000000"
    result = moments.maximize("x + y", [*constraints, knapsack], max_order=2)
    assert result.value < 1.5
    assert result.violation == 0


def test_a_point_that_needs_a_tolerance_says_so():
    result = moments.minimize("(100x - 1)^2", ["x^8 + y^2 <= 1", "y^2 >= 1"], max_order=4)
    x, y = map(sp.Rational, result.points[0])
    assert result.violation == pytest.approx(float(max(x**8 + y**2 - 1, 1 - y**2)))
    assert 0 < result.violation < 1e-9
    assert "violation" in result.message
    assert moments.minimize("x + y", DISC).violation == 0


def test_a_step_over_a_bound_excuses_no_violation():
    result = moments.minimize("-x", ["x^2 y^2 <= 0", "1e-9 <= y <= 1", "x <= 1"], max_order=2)
    assert result.value is None or result.value > -1e-6


@pytest.mark.parametrize(
    ("rows", "optimum"), [([["x + 10^15", 10**15], [10**15, 10**15]], 0), ([["x", 1], [1, "1 - 1e-13"]], 2)]
)
def test_integers_earn_no_tolerance_in_a_matrix(rows, optimum):
    result = moments.minimize("x", [moments.psd(rows)], integers="x", bounds={"x": (-5, 5)}, max_order=1)
    assert result.value is None or (result.value >= optimum and result.violation == 0)
    assert result.bound <= optimum


def test_a_continuum_that_scaling_hides_is_not_called_one_point():
    assert "may be more" in moments.minimize("y", ["0 <= y <= 1000000", "x^2 <= 1 + y"]).message
    assert "may be more" not in moments.minimize("x + y", DISC).message


def test_an_infimum_at_a_zero_of_a_denominator_is_not_optimal():
    result = moments.minimize("x^2/x", ["0 <= x <= 1"], max_order=2)
    assert result.status == "feasible"
    assert "may not be attained" in result.message


def test_running_out_of_time_on_a_denominator_is_no_input_error():
    ball = ["x^2 + y^2 + z^2 + u^2 <= 1"]
    result = moments.minimize("-1/(1 + x^4 y^2 z^2 + 2x^3 y z u + u^2 x^2)", ball, time_limit=1e-9)
    assert result.status in ("feasible", "unknown")
    assert "time limit" in result.message


def test_a_singular_quadratic_denominator_has_its_floor():
    result = moments.minimize("-1/((100x - 3)^2 + 81(z - 100 - 100y)^2 + 3)", max_order=1)
    assert result.bound == pytest.approx(-1 / 3, abs=1e-6)
    assert result.certificate.verify()


def test_a_sum_of_bounded_ratios_is_bounded_by_their_ranges():
    objective = " ".join(f"- 1/(1 + ({k}x - {k % 3}y + x y)^2)" for k in range(1, 11))
    result = moments.minimize(objective, ["x^2 + y^2 <= 1"])
    assert (result.status, result.value) == ("optimal", -10)
    assert result.certificate.verify()


@pytest.mark.skipif("CVXOPT" not in cvxpy.installed_solvers(), reason="needs CVXOPT")
def test_a_named_solver_copes_with_dependent_equations_or_gives_its_own_error():
    problem = ("x y z + x", ["x^2 + y^2 + z^2 = 1", "x y = z^2"])
    assert moments.minimize(*problem, solver="CVXOPT").value == pytest.approx(-1)
    with pytest.raises(moments.InputError, match=r"rejected solver_options.*max_iters"):
        moments.minimize(*problem, solver="CVXOPT", solver_options={"max_iters": -1})


def test_a_solvers_own_error_reaches_the_message(monkeypatch):
    def fail(*_):
        raise RuntimeError("out of luck")

    monkeypatch.setattr("cvxpy.reductions.solvers.conic_solvers.clarabel_conif.CLARABEL.solve_via_data", fail)
    assert "CLARABEL failed: out of luck" in moments.minimize("x y", DISC, order=1, solver="CLARABEL").message


def test_a_call_that_overruns_is_killed():
    threads, children = threading.active_count(), psutil.Process().children()
    assert call_isolated(os.getpid) != os.getpid()
    with pytest.raises(ZeroDivisionError):
        call_isolated(functools.partial(divmod, 1, 0))
    with deadline.within(0.1), pytest.raises(deadline.OutOfTimeError):
        call_isolated(functools.partial(time.sleep, 1000))
    assert (threading.active_count(), psutil.Process().children()) == (threads, children)


def test_a_solve_in_its_own_process_gives_the_same_bound(monkeypatch):
    here = moments.minimize("x^3 + x y", DISC, order=2)
    monkeypatch.setattr(conic, "_DEAF_SECONDS", 0.0)
    assert moments.minimize("x^3 + x y", DISC, order=2).bound == here.bound


def test_ctrl_c_carries_the_best_result(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(conic.ConicForm, "answers", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        moments.minimize("x^3 + x y", DISC)
    assert caught.value.solution.status == "feasible"


@pytest.mark.parametrize("optimise", [moments.minimize, moments.maximize])
def test_multipliers_are_the_slopes_of_the_optimum(optimise):
    def solved(a=0.0, b=0.0, c=0.0, d=0.0):
        constraints = [
            f"x^2 + y^2 + z^2 <= {3 + a}",
            f"x + 2y = {1 + b}",
            f"z >= {-0.5 + c}",
            f"x <= {9 + d}",
        ]
        return optimise("x y + z", constraints)

    slopes = [(solved(**{name: 1e-5}).value - solved(**{name: -1e-5}).value) / 2e-5 for name in "abcd"]
    assert solved().multipliers == pytest.approx(slopes, abs=1e-6)


def test_a_matrix_has_a_matrix_for_its_multiplier():
    (multiplier,) = moments.minimize("x + y", [moments.psd([["x", 1], [1, "y"]])]).multipliers
    np.testing.assert_allclose(multiplier, [[1, -1], [-1, 1]], atol=1e-7)


def test_the_moment_matrix_is_in_the_users_variables():
    result = moments.minimize("(x - 10)^3 + y", ["(x - 10)^2 + y^2 <= 1", "x + y = 10.5"], order=2)
    monomials = np.array([float(m.subs(result.solutions[0])) for m in result.moment_basis])
    assert len(monomials) == 6
    np.testing.assert_allclose(result.moment_matrix, np.outer(monomials, monomials), rtol=1e-4)


def test_a_start_finds_a_well_that_the_search_misses():
    objective = "x^2 ((x - 1e6)^2 + 1e-3) - 1e-6 x^2"
    well = moments.minimize(f"{objective} - 2e-3 x^2", start={"x": 1e6}, time_limit=1e-9)
    assert well.value < -1e8
    assert math.isclose(well.points[0, 0], 1e6, rel_tol=1e-3)


def test_what_a_solver_prints_stays_off_standard_output(monkeypatch, capfd):
    from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS

    def noisy(*arguments, quiet=SCS.solve_via_data):
        os.write(1, b"from C\n")
        print("from Python")
        return quiet(*arguments)

    monkeypatch.setattr(SCS, "solve_via_data", noisy)
    assert moments.minimize("x + y", DISC, solver="SCS").certified
    out, err = capfd.readouterr()
    assert (out, set(err.splitlines())) == ("", {"from C", "from Python"})


@pytest.mark.parametrize(
    ("optimise", "nothing"), [(moments.minimize, -math.inf), (moments.maximize, math.inf)]
)
def test_running_out_of_time_while_reading_claims_nothing(optimise, nothing):
    with deadline.until(0.0):
        result = optimise("(a + b + c + d + e + f)^12", time_limit=1)
    assert (result.status, result.bound) == ("unknown", nothing)
    assert "being read" in result.message


@pytest.mark.parametrize("objective", ["sqrt(2) x y + x^2 + y^2 - x", "(x - sqrt(2) y)^2"])
def test_an_irrational_constant_does_not_look_like_a_runaway(objective):
    assert moments.minimize(objective).certified


def test_a_point_is_listed_once_whatever_its_hidden_variables():
    assert moments.minimize("cos(t + 1)", ["t = 1"]).points.shape == (1, 1)


def test_quadratics_on_a_sphere_or_on_signs_go_to_the_hierarchy():
    weights, x = np.random.default_rng(0).normal(size=(32, 32)), sp.symbols("x:32")

    def form(count):
        return sp.Add(*(weights[i, j] * x[i] * x[j] for i in range(count) for j in range(i)))

    sphere = moments.minimize(form(32), [sp.Eq(sum(v * v for v in x), 1)])
    assert sphere.value == pytest.approx(np.linalg.eigvalsh(np.tril(weights, -1) / 2)[0])
    signs = moments.minimize(form(12), [sp.Eq(v * v, 1) for v in x[:12]])
    assert [(r.certified, len(r.points)) for r in (sphere, signs)] == [(True, 2)] * 2
