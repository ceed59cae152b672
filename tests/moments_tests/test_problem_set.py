import json

import pytest

from benchmarks import problem_set
from moments import checker

SETTLED = """six_hump_camel gloptipoly_three_minimizers ex3_1_4 maxcut_antiweb_9_2 goldstein_price himmelblau
rosenbrock_2d_box motzkin motzkin_form_on_ball lasserre_non_sos_sextic dehomogenized_motzkin_finite_gap ex2_1_1
ex2_1_9 ex3_1_1 ex3_1_2 ex4_1_1 ex4_1_6 ex4_1_9 tssos_quartic system_degree9 sign_symmetric_quartic
cubic_local_trap circle_parabola broyden_tridiagonal_20 chained_wood_20 rosenbrock_9 circle_of_minimizers
triangle_distance_product nie_hyperbolas_50 waki_strange_behaviour infeasible_circle_cubic unbounded_quartic
quartic_symmetric_ball rational_univariate sum_of_ratios matrix_inequality matrix_inequality_with_equality"""


@pytest.fixture(scope="module")
def problems(shared):
    return problem_set.load(shared)


@pytest.mark.parametrize("name", SETTLED.split())
def test_problem_is_settled_at_default_settings(problems, name):
    result = problem_set.solve(problems[name])
    assert not problem_set.wrong_claim(problems[name], result)
    assert problem_set.settled(problems[name], result)
    assert result.certificate.verify()
    if result.certified:
        document = json.loads(result.certificate.text)
        document["bound"] = result.value + (1e-4 if problems[name]["sense"] == "min" else -1e-4)
        assert checker.check(json.dumps(document))[1] is not None


def test_an_infimum_that_is_not_attained_is_never_optimal(problems):
    result = problem_set.solve(problems["infimum_not_attained"], max_order=3)
    assert result.status == "feasible"
    assert result.bound <= 0 < result.value
    assert "may not be attained" in result.message


def test_published_bounds_of_each_order_reproduce(problems):
    cases = [
        (p, int(order), bound)
        for p in problems.values()
        for order, bound in p.get("bounds_by_order", {}).items()
    ]
    assert len(cases) == 18
    for problem, order, bound in cases:
        result = problem_set.solve(problem, order=order)
        assert result.bound == pytest.approx(bound, abs=1e-4), (problem["name"], order)
        assert result.order == order
