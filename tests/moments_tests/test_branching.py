"""Branching as a user meets it, through `minimize` and the command."""

import json
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import sympy

import moments
from moments import cli
from moments.branching.node import Processor
from moments.solve import tuning
from moments.solve.driver import Interrupted

NAMES = [f"x{i}" for i in range(12)]
LOAD = " + ".join(f"{17 + 7 * i * i % 23}*x{i}" for i in range(12))
GAIN = " + ".join(f"({(3 * i + 5 * j) % 19 - 9})*x{i}*x{j}" for i in range(12) for j in range(i))
KNAPSACK = {"constraints": [f"{LOAD} == 150"], "integers": NAMES, "bounds": dict.fromkeys(NAMES, (0, 1))}


@pytest.fixture
def interrupted_at_a_node(monkeypatch):
    process = Processor.process

    def interrupted(processor, node):
        if processor.incumbent.points and node.depth > 2:
            raise KeyboardInterrupt
        return process(processor, node)

    monkeypatch.setattr(Processor, "process", interrupted)


def test_integers_need_no_tolerance():
    constraint = "1000000000000x + 1000000000001y <= 2000000000000"
    result = moments.maximize("x + y", [constraint], integers="x y", bounds={"x": (0, 1), "y": (0, 1)})
    assert (result.status, result.value, result.bound) == ("optimal", 1, 1)
    assert result.certificate.verify()


def test_an_integer_symbol_is_an_integer():
    k = sympy.Symbol("k", integer=True)
    result = moments.minimize((k - sympy.Rational(3, 2)) ** 2)
    assert (result.status, result.value) == ("optimal", 0.25)
    assert result.certificate.verify()


def test_a_saved_tree_is_checked_and_a_changed_bound_refused(tmp_path):
    result = moments.minimize(GAIN, **KNAPSACK)
    assert result.certified
    assert result.nodes > 1
    result.certificate.save(path := tmp_path / "tree.json")
    assert moments.load_certificate(path).verify()
    path.write_text(json.dumps(json.loads(path.read_text()) | {"bound": result.bound + 1}))
    assert not moments.load_certificate(path).verify()


def test_a_ratio_over_integers():
    result = moments.minimize("(k^2 + 10)/(k + 1) + x^2", ["x >= k/10"], integers="k", bounds={"k": (0, 50)})
    assert result.certified
    assert result.value == pytest.approx(14 / 3 + 0.04)
    assert result.certificate.verify()


def test_infeasible_and_unbounded_over_integers():
    result = moments.minimize("x", ["x^2 + y^2 = 21"], integers="x y")
    assert result.status == "infeasible"
    assert result.certificate.verify()
    assert moments.minimize("-k^2", integers="k").status == "unbounded"


def test_an_order_means_no_branching_unless_it_is_asked_for():
    problem = "x*y + y*z + x*z", ["x^2 = 1", "y^2 = 1", "z^2 = 1"]
    assert moments.minimize(*problem, order=1).bound == pytest.approx(-1.5, abs=1e-5)
    result = moments.minimize(*problem, order=1, branch=True)
    assert (result.status, result.value) == ("optimal", -1)
    assert result.certificate.verify()


def test_serial_runs_repeat_and_an_executor_agrees():
    first, second = (moments.minimize(GAIN, **KNAPSACK) for _ in range(2))
    assert first.certificate.text == second.certificate.text
    with ThreadPoolExecutor(2) as executor:
        assert moments.minimize(GAIN, **KNAPSACK, executor=executor).value == first.value


def test_a_terminal_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(tuning, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    result = moments.minimize(GAIN, **KNAPSACK)
    assert (
        f"{result.nodes} nodes: bound {result.bound:.9g}, best {result.value:.9g}, gap 0"
        in capsys.readouterr().err
    )


@pytest.mark.usefixtures("interrupted_at_a_node")
def test_ctrl_c_keeps_the_best_point_and_a_proved_bound(tmp_path, capsys):
    with pytest.raises(Interrupted) as stop:
        moments.minimize(GAIN, **KNAPSACK)
    result = stop.value.solution
    assert -math.inf < result.bound < result.value
    assert result.certificate.verify()
    (path := tmp_path / "problem.json").write_text(json.dumps({"objective": GAIN, **KNAPSACK}))
    with pytest.raises(SystemExit) as ended:
        cli.main(["minimize", str(path), "--json"])
    assert ended.value.code == 130
    assert json.loads(capsys.readouterr().out)["value"] == result.value


@pytest.mark.parametrize(
    ("name", "optimum"), [("ex4_1_2", -663.5001), ("ex9_1_2", -16), ("st_rv8", -132.6616)]
)
def test_models_with_an_objective_variable(name, optimum, shared):
    (entry,) = (
        e for e in json.loads((shared / "problems" / "library.json").read_text()) if e["name"] == name
    )
    result = moments.minimize(entry["objective"], entry["constraints"])
    assert result.certified
    assert result.value == pytest.approx(optimum, abs=1e-3)
