import math
import pickle

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction

import moments
import moments.pyomo
from moments.io.problem_file import read_problems
from moments.solve.optimize import solve_described

ENDS = pyo.TerminationCondition


def solve(model, **arguments):
    return pyo.SolverFactory("moments").solve(model, **arguments)


@pytest.fixture
def model():
    """x y is largest, and is 2, at (2, 1)."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(domain=pyo.NonNegativeReals), pyo.Var(bounds=(0, 5))
    model.budget = pyo.Param(initialize=4, mutable=True)
    model.spent = pyo.Expression(expr=model.x + 2 * model.y)
    model.limit = pyo.Constraint(expr=(1, model.spent, model.budget))
    model.area = pyo.Objective(expr=model.x * model.y, sense=pyo.maximize)
    return model


def test_values_bounds_and_the_certificate_come_back(model, capsys):
    results = solve(model, tee=True)
    pyo.assert_optimal_termination(results)
    assert (model.x.value, model.y.value) == pytest.approx((2, 1))
    assert results.problem.lower_bound == pytest.approx(2)
    assert results.problem.lower_bound <= results.problem.upper_bound <= 2 + 1e-5
    assert pickle.loads(pickle.dumps(results)).moments.certified
    assert results.certificate.verify()
    assert "optimal" in capsys.readouterr().out
    assert "Termination condition: optimal" in str(results)


def test_changes_to_the_model_count_in_the_next_solve(model):
    model.budget = 8
    model.off = pyo.Block()
    model.off.small = pyo.Constraint(expr=model.x <= 1)
    model.off.deactivate()
    model.unused = pyo.Var(initialize=7)
    assert solve(model).problem.lower_bound == pytest.approx(8)
    model.off.activate()
    assert solve(model).problem.lower_bound == pytest.approx(3.5)
    model.y.fix(0.5)
    solve(model)
    assert (model.x.value, model.y.value, model.unused.value) == pytest.approx((1, 0.5, 7))


def test_duals_are_the_optimums_derivatives(model):
    model.dual, model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(model)
    assert model.dual[model.limit] == pytest.approx(1)  # of budget²/8
    model.area.deactivate()
    model.cost = pyo.Objective(expr=model.x**2 + model.y**2)
    model.y.setub(0.25)
    solve(model)  # the optimum is (low − 2·high)² + high², at low = 1 and high = 1/4
    assert (model.dual[model.limit], model.rc[model.y], model.rc[model.x]) == pytest.approx(
        (1, -1.5, 0), abs=1e-6
    )


def test_loading_can_wait(model):
    results = solve(model, load_solutions=False)
    assert model.x.value is None
    model.solutions.load_from(results)
    assert model.x.value == pytest.approx(2)


def test_a_block_is_solved_alone(model):
    model.part = pyo.Block()
    model.part.cost = pyo.Objective(expr=(model.y - 7) ** 2)
    solve(model.part)
    assert (model.x.value, model.y.value) == (None, 5)


def test_other_endings(model):
    model.budget = 0.5
    assert solve(model).solver.termination_condition == ENDS.infeasible
    assert model.x.value is None
    model.limit.deactivate()
    results = solve(model)
    assert (results.solver.termination_condition, results.problem.upper_bound) == (ENDS.unbounded, math.inf)


def test_an_open_gap_is_not_called_optimal():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(12), bounds=(-1, 1))
    model.cost = pyo.Objective(
        expr=sum(model.x[i] ** 3 * model.x[j] ** 2 * (-1) ** j for i in range(12) for j in range(i))
    )
    results = solve(model, timelimit=0.01)
    assert results.solver.termination_condition == ENDS.maxTimeLimit
    assert results.problem.lower_bound < results.problem.upper_bound


def test_domains_and_functions_agree_with_text():
    model = pyo.ConcreteModel()
    model.k, model.b = pyo.Var(domain=pyo.Integers, bounds=(-2, 2)), pyo.Var(domain=pyo.Binary)
    model.x, model.t = pyo.Var(domain=pyo.UnitInterval), pyo.Var(bounds=(0, 2))
    model.tie = pyo.Constraint(expr=0.1 * model.k + 0.2 * model.b == 0.3)
    model.cost = pyo.Objective(expr=model.x - pyo.sqrt(model.x) + abs(model.k - 3) / 2 + pyo.cos(model.t))
    constraints = ["0.1k + 0.2b = 0.3", "-2 <= k <= 2", "0 <= b <= 1", "0 <= x <= 1", "0 <= t <= 2"]
    in_text = moments.minimize("x - sqrt(x) + |k - 3|/2 + cos(t)", constraints, integers="k b")
    assert solve(model).problem.upper_bound == pytest.approx(in_text.value) == 0.75 + math.cos(2)
    assert [v.value for v in (model.k, model.b, model.x, model.t)] == pytest.approx([1, 1, 0.25, 2])


def test_pyomos_own_lp_file_gives_the_same_optimum(model, tmp_path):
    model.area.set_value(model.area.expr - model.x**2 + 7)
    model.write(str(tmp_path / "model.lp"), io_options={"symbolic_solver_labels": True})
    from_file = solve_described(read_problems(tmp_path / "model.lp")[0][0])
    assert from_file.value == pytest.approx(solve(model).problem.lower_bound) == 7 + 2 / 3


def test_fixed_variables_meet_a_constraint_to_within_rounding(model):
    model.z = pyo.Var(initialize=2**0.5)
    model.z.fix()
    model.root = pyo.Constraint(expr=model.z**2 == 2)
    assert pyo.check_optimal_termination(solve(model))
    model.z.fix(1.5)
    assert solve(model).solver.termination_condition == ENDS.infeasible


@pytest.mark.parametrize(
    ("component", "message"),
    [
        (lambda m: pyo.Constraint(expr=pyo.exp(m.x) <= 3), r"exp\(x\)"),
        (lambda m: pyo.Constraint(expr=pyo.floor(m.x) <= 3), r"floor\(x\)"),
        (lambda m: pyo.Constraint(expr=m.x <= m.empty * m.y), "empty has the value None"),
        (lambda m: pyo.Constraint(expr=m.x <= m.even), "the domain of even"),
        (lambda m: pyo.Objective(expr=m.x), "several active objectives"),
        (lambda m: pyo.SOSConstraint(var=m.pair, sos=1), "SOSConstraint"),
        (lambda m: Disjunction(expr=[[m.x <= 1], [m.x >= 3]]), "Disjunct"),
    ],
)
def test_what_is_not_supported_is_named(model, component, message):
    model.pair, model.even = pyo.Var([1, 2], bounds=(0, 1)), pyo.Var(domain=pyo.RangeSet(0, 4, 2))
    model.empty = pyo.Var()
    model.empty.fix()
    model.extra = component(model)
    with pytest.raises(moments.InputError, match=message):
        solve(model)


def test_options_are_checked(model):
    solver = pyo.SolverFactory("moments", options={"order": 2})
    assert solver.solve(model, keepfiles=True).moments.order == 2
    with pytest.raises(moments.InputError, match="'max_iter'"):
        solver.solve(model, options={"max_iter": 3})
