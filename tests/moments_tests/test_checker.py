import ast
import copy
import itertools
import json
import math
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import moments
from moments import checker
from tests.moments_tests.checker_cases import FORGED, VALID, bound, combine, narrow, problem, text_of

SOURCE = Path(checker.__file__).read_text(encoding="utf-8")
HERE = Path(__file__).parent
FORGERIES = [(cause, text_of(case)) for cause, cases in FORGED.items() for case in cases]


def test_it_is_short_and_needs_only_the_standard_library():
    assert len(SOURCE.splitlines()) <= 700
    imports = [node for node in ast.walk(ast.parse(SOURCE)) if isinstance(node, ast.Import | ast.ImportFrom)]
    modules = {getattr(node, "module", None) or node.names[0].name for node in imports}
    assert {module.partition(".")[0] for module in modules} <= sys.stdlib_module_names


def test_a_copy_runs_alone(tmp_path):
    shutil.copy(checker.__file__, tmp_path)
    moments.minimize("x + y", ["x^2 + y^2 = 2"]).certificate.save(tmp_path / "good.json")
    (tmp_path / "bad.json").write_text(
        json.dumps(json.loads((tmp_path / "good.json").read_text()) | {"bound": -1.9999})
    )

    def run(name):
        command = [sys.executable, "-I", "-S", "checker.py", name]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    good = run("good.json")
    assert (good.returncode, good.stdout.splitlines()[-1]) == (0, "valid")
    assert (
        "minimize    x + y\nsubject to  x^2 + y^2 - 2 = 0\nclaim: no feasible point is below -2"
        in good.stdout
    )
    for name in ("bad.json", "absent.json", "checker.py"):
        refused = run(name)
        assert (refused.returncode, refused.stderr) == (1, "")
        assert "NOT valid" in refused.stdout


@pytest.mark.parametrize("name", VALID)
def test_each_rule_and_claim_is_accepted(name):
    assert checker.check(text_of(VALID[name]))[1] is None


@pytest.mark.parametrize(("cause", "text"), FORGERIES, ids=[cause for cause, _ in FORGERIES])
def test_a_forgery_is_refused_with_its_cause(cause, text):
    assert cause in checker.check(text)[1]


def test_what_is_printed_is_what_was_checked():
    lines, _ = checker.check(text_of(bound(problem([[1, 0, 1]], ["y", "y\u3164"]), value=1e23)))
    assert "y*'y\\u3164'" in lines[1]
    assert lines[-1].endswith(f"below {int(1e23)}")


def test_a_huge_file_is_refused_unread(monkeypatch):
    monkeypatch.setattr(checker, "LARGEST_FILE", 100)
    assert "larger than" in checker.check(text_of(VALID["square"]))[1]


def test_every_guard_is_needed():
    """With any one guard taken out, some forgery above is no longer refused for its cause."""
    guards = [
        n.lineno
        for n in ast.walk(ast.parse(SOURCE))
        if isinstance(n, ast.Call) and getattr(n.func, "id", "") == "need"
    ]
    module = {"__name__": "mutant"}
    exec(compile(SOURCE, "checker.py", "exec"), module)  # noqa: S102 - our own source
    module["LARGEST_FILE"] = 200_000
    forgeries = [*FORGERIES, ("larger than", " " * 200_001)]
    stopped_by = []

    def need(condition, cause):
        if not condition:
            stopped_by.append(sys._getframe(1).f_lineno)
            raise module["Refusal"](cause)

    module["need"] = need
    for cause, text in forgeries:
        assert cause in module["check"](text)[1]
    assert len(guards) == len(set(guards)) > 40
    assert set(guards) == set(stopped_by)


def value_of(terms, point):
    return sum(Fraction(c) * math.prod(point[i] for i in monomial) for c, *monomial in terms)


GRID = [Fraction(k, 4) for k in range(-12, 13)]
polynomials = st.lists(
    st.tuples(st.integers(-3, 3), st.lists(st.integers(0, 1), max_size=4)).map(lambda t: [t[0], *t[1]]),
    max_size=4,
)
ends = st.none() | st.sampled_from(GRID).map(str)


@settings(max_examples=400)
@given(
    polynomials,
    ends,
    ends,
    st.lists(st.sampled_from(GRID).map(str), max_size=3),
    st.booleans(),
    st.booleans(),
)
def test_no_accepted_end_or_floor_cuts_off_a_feasible_point(g, low, high, cuts, whole, boxed):
    hints = {"cuts": [[0, cuts]], "means": [sorted(monomial) for _, *monomial in g] * (not boxed)}
    box = {"box": {"lower": [-3, -3], "upper": [3, 3]}} if boxed else {}
    stated = problem([], "xy", inequalities=[g], integers=[0] * whole)
    points = [p for p in itertools.product(GRID, repeat=2) if not (whole and p[0] % 1)]
    if (
        checker.check(text_of(bound(stated, narrow(0, [0, low, high], **hints), combine([]), **box)))[1]
        is None
    ):
        feasible = [x for x, y in points if value_of(g, (x, y)) >= 0]
        assert all(Fraction(low or -3) <= x <= Fraction(high or 3) for x in feasible)
    if checker.check(text_of(bound(stated, combine(g, **hints), combine([]), **box)))[1] is None:
        assert min(value_of(g, point) for point in points) >= 0


def mutate(node, random):
    key = random.choice(list(node) if isinstance(node, dict) else range(len(node)))
    if isinstance(node[key], dict | list) and node[key] and random.random() < 0.9:
        mutate(node[key], random)
    elif random.random() < 0.2:
        del node[key]
    elif isinstance(node[key], str) and random.random() < 0.6:
        node[key] = node[key][1:] if node[key][:1] == "-" else "-" + node[key]
    else:
        values = [None, -1, 0, 1, 2, 7, 10**30, 1e308, 0.5, "0", "-1", "3", "x", [], [[]], {}]
        node[key] = copy.deepcopy(random.choice(values))


def is_refuted_by_sampling(document):
    """Whether a point of a grid is feasible for the file's own problem and contradicts its claim."""
    stated, sense = document["problem"], 1 if document["problem"]["sense"] == "min" else -1
    shift = 100 if "100" in json.dumps(stated["objective"]) else 0
    box = document.get("box") or {"lower": [], "upper": []}
    for first, *rest in itertools.product(GRID[::2], repeat=len(stated["variables"])):
        point = [first + shift, *rest]
        matrices = [[[value_of(entry, point) for entry in row] for row in m] for m in stated["psd"]]
        feasible = (
            all(value_of(g, point) >= 0 for g in stated["inequalities"])
            and not any(value_of(h, point) for h in stated["equalities"])
            and all(value_of(q, point) for _, q in stated["ratios"])
            and all(
                m[0][0] >= 0 and m[-1][-1] >= 0 and m[0][0] * m[-1][-1] >= m[0][-1] ** 2
                for m in matrices
                if m
            )
            and all(
                float(a) <= x <= float(b) for a, x, b in zip(box["lower"], point, box["upper"], strict=False)
            )
        )
        if feasible and document["claim"] == "infeasible":
            return True
        if feasible and document["claim"] == "bound":
            value = value_of(stated["objective"], point)
            value += sum(value_of(p, point) / value_of(q, point) for p, q in stated["ratios"])
            if sense * value < sense * Fraction(document["bound"]):
                return True
    return False


STORED = sorted(path for version in "12" for path in (HERE / f"certificates_v{version}").glob("*.json"))


@settings(max_examples=400)
@given(
    st.sampled_from([path for path in STORED if path.stat().st_size < 12_000]),
    st.randoms(use_true_random=False),
)
def test_a_mutant_fails_or_states_something_true(tmp_path_factory, path, random):
    document, mutant = json.loads(path.read_text()), tmp_path_factory.getbasetemp() / "mutant.json"
    # Half are made false first, by a higher bound, so that a guard has something to catch.
    if random.random() < 0.5 and isinstance(document.get("bound"), float):
        document["bound"] += 0.75
    mutate(document, random)
    mutant.write_text(json.dumps(document))
    try:
        certificate = moments.load_certificate(mutant)
        valid = certificate.verify()
    except moments.InputError:
        return
    assert not (valid and is_refuted_by_sampling(json.loads(certificate.text)))


def test_sampling_does_refute_a_false_claim():
    document = json.loads((HERE / "certificates_v2" / "circle.json").read_text())
    assert not is_refuted_by_sampling(document)
    assert is_refuted_by_sampling(document | {"bound": -0.9})


@pytest.mark.parametrize("path", sorted((HERE / "forged_v1").glob("*.json")), ids=lambda path: path.stem)
def test_forged_files_of_version_1_fail(path):
    statement, cause = moments.load_certificate(path).judged()
    assert cause is not None
    assert "".join([*statement, cause]).isprintable()


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_stored_files_keep_verifying_and_convert_to_ones_that_stand_alone(path, tmp_path):
    loaded = moments.load_certificate(path)
    assert loaded.verify()
    loaded.save(tmp_path / "again.json")
    assert checker.check((tmp_path / "again.json").read_text())[1] is None
