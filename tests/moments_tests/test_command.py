import gzip
import json
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from moments.cli import main
from moments.support import deadline

TOML = 'objective = "x + y"\nconstraints = ["x^2 + y^2 = 2"]\n'


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_minimize_prints_the_answer(run):
    status, out, _ = run("minimize", "-x^2 - c", "-c", "-1 <= x <= 1", "-c", "-c >= 0")
    assert status == 0
    assert "optimal" in out
    assert "c = 0, x = -1" in out
    assert "c = 0, x = 1" in out


def test_json_has_the_results_fields_and_is_valid_with_infinite_bounds(run):
    status, out, _ = run("maximize", "x^2", "-c", "-1 <= x <= 1", "--order", 1, "--json")
    result = strict_json(out)
    assert status == 1
    assert (result["status"], result["value"], result["bound"], result["certified"]) == (
        "feasible",
        1,
        "inf",
        False,
    )
    assert result["variables"] == ["x"]
    assert result["solutions"] == [{"x": -1}, {"x": 1}]
    assert strict_json(run("minimize", "x^3", "--json")[1])["certificate"]["claim"] == "unbounded"


def test_a_saved_certificate_verifies_until_it_is_changed(run, tmp_path):
    path = tmp_path / "proof.json"
    assert run("minimize", "x + y", "-c", "x^2 + y^2 = 2", "--certificate", path)[0] == 0
    status, out, _ = run("verify", path)
    assert status == 0
    assert "x^2 + y^2 - 2 = 0" in out
    path.write_text(json.dumps(json.loads(path.read_text()) | {"bound": -1.9}))
    status, out, _ = run("verify", path, "--json")
    assert (status, strict_json(out)["valid"]) == (1, False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_problem_files_read_in_any_encoding(run, tmp_path, suffix, encoding):
    document = {"Objective": "x + y", "Constraints": ["x² + y² = 2"], "name": "café"}
    text = TOML.replace("^2", "²") if suffix == ".toml" else json.dumps(document, ensure_ascii=False)
    path = tmp_path / f"problem{suffix}"
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert strict_json(run("minimize", path, "--json")[1])["value"] == -2


def test_a_list_of_problems_runs_on_several_processes(run, tmp_path):
    problems = [
        {"objective": "x - x^2", "sense": "max"},
        {"objective": "x + y", "psd": [[["x", 1], [1, "y"]]]},
    ]
    (tmp_path / "many.json").write_text(json.dumps(problems))
    serial, parallel = (
        strict_json(run("minimize", tmp_path / "many.json", "--json", "-j", n)[1]) for n in (1, 2)
    )
    assert [result["value"] for result in serial] == pytest.approx([0.25, 2])
    assert [result["bound"] for result in serial] == [result["bound"] for result in parallel]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOML.replace("constraints", "constraint"), "did you mean constraints"),
        (TOML + 'subject_to = "x >= 0"', "unknown key"),
        (TOML + "order = 'two'", "whole number"),
        ('objective = "x', "not valid TOML"),
        ("a = " + "[" * 20_000, "nests too deeply"),
        ("", "no objective"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_bad_problem_file_is_named(run, tmp_path, text, message):
    (tmp_path / "problem.toml").write_text(text)
    status, _, err = run("minimize", tmp_path / "problem.toml")
    assert status == 2
    assert message in err


def test_the_problem_file_is_never_overwritten(run, tmp_path):
    path = tmp_path / "problem.json"
    path.write_text('{"objective": "x^2"}')
    assert run("minimize", path, "--certificate", path)[0] == 2
    assert path.read_text() == '{"objective": "x^2"}'


values = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 3)
    | st.floats()
    | st.sampled_from(["x", "x^2", "x >= 0", "max", ""]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("x"), inner),
    max_leaves=4,
)
keys = st.sampled_from(
    ["objective", "sense", "variables", "constraints", "psd", "order", "tol", "solver", "sparsity"]
)


@settings(max_examples=150)
@given(st.dictionaries(keys, values, max_size=2))
def test_a_damaged_problem_file_never_gives_a_traceback(tmp_path_factory, changes):
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_text(json.dumps({"objective": "x^2"} | changes))
    with pytest.raises(SystemExit) as stop:
        main(["minimize", str(path)])
    assert stop.value.code in (0, 1, 2)


@pytest.mark.skipif(sys.platform != "linux", reason="sets a memory limit")
@pytest.mark.parametrize(
    "text", ["(" * 20_000 + "x" + ")" * 20_000, "9**9**9", "(a+b+c+d+e+f+g+h)**200"], ids="abc"
)
def test_the_command_refuses_past_a_limit_within_4_gb(text):
    import resource

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))

    done = subprocess.run(
        [sys.executable, "-m", "moments", "minimize", text], capture_output=True, text=True, preexec_fn=cap
    )
    assert done.returncode == 2
    assert "limit" in done.stderr
    assert "Traceback" not in done.stderr


def test_ctrl_c_is_clean(run, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("moments.solve.optimize.solve", interrupt)
    status, _, err = run("minimize", "x^2")
    assert status == 130
    assert "Traceback" not in err


def test_a_dask_cluster_gives_the_serial_results(run, tmp_path):
    from distributed import LocalCluster

    path = tmp_path / "many.json"
    path.write_text(json.dumps([{"objective": f"x^4 - {k}x y + y^4"} for k in range(1, 5)]))
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        remote = strict_json(run("minimize", path, "--json", "--scheduler", cluster.scheduler_address)[1])
    serial = strict_json(run("minimize", path, "--json")[1])
    assert [(r["bound"], r["points"]) for r in remote] == [(r["bound"], r["points"]) for r in serial]
    assert [r["value"] for r in remote] == pytest.approx([-(k**2) / 8 for k in range(1, 5)])


def test_integers_and_bounds_in_a_file_and_on_the_command_line(run, tmp_path):
    path = tmp_path / "problem.toml"
    path.write_text(
        'objective = "-x - y"\nmax_order = 1\nintegers = ["x"]\n[bounds]\nx = [0, 2.5]\ny = [-inf, 0.1]\n'
    )
    assert strict_json(run("minimize", path, "--json")[1])["solutions"] == [{"x": 2, "y": 0.1}]
    changed = run("minimize", path, "--json", "--integers", "y", "--bounds", "y=:7/2, x=-3:-0.5", "--branch")
    assert strict_json(changed[1])["solutions"] == [{"x": -1, "y": 3}]
    status, _, err = run("minimize", path, "--bounds", "x<3")
    assert (status, "x=0:1" in err) == (2, True)


def test_an_lp_file_gives_its_own_sense(run, tmp_path):
    path = tmp_path / "model.lp.gz"
    path.write_bytes(gzip.compress(b"Maximize\n [ 2 x(1) * y ] / 2\nSubject To\n x(1) + y <= 4\nEnd\n"))
    status, out, _ = run("minimize", path, "-c", "x(1) <= 1")
    assert (status, "maximum     3\n" in out) == (0, True)
    assert run("minimize", path, "--certificate", path)[0] == 2


def test_the_time_limit_covers_reading_a_file(run, tmp_path, monkeypatch):
    (tmp_path / "model.lp").write_text("min\n x\nend")
    monkeypatch.setitem(deadline.check.__kwdefaults__, "grace", 0)
    status, out, _ = run("minimize", tmp_path / "model.lp", "--time-limit", 1e-9)
    assert (status, "being read" in out) == (1, True)
