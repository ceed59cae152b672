import json
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import pytest
import sympy as sp

import moments
from moments.model.reading import read_problem

x, y, z = sp.symbols("x y z")
STORED = Path(__file__).parent / "certificates_v1"
CASES = {
    "circle": (x + y, [sp.Eq(x**2 + y**2, 1)]),
    "unconstrained": (x**4 + y**4 - x * y + x, []),
    "shifted_box": (x * y - 100 * y - y**2, [x >= 99, x <= 102, y >= 0, y <= 3]),
    "eliminated": (x * y * z, [sp.Eq(x + y + z, 1), sp.Eq(x - 2 * y, 0), x**2 <= 4]),
    "binary": (x - y + 3 * x * y * z, [sp.Eq(x**2, x), sp.Eq(y**2, y), sp.Eq(z**2, 1)]),
    "motzkin": (x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1, []),
    "singular": (sp.expand(100 * (y - x**2) ** 2 + (1 - x) ** 2), []),
    "squares": ((x * y - 1) ** 2 + (x - 2) ** 2 + 7, []),
    "ratio": ((x**2 - 2 * x) / (x**2 + 2 * x + 1), []),
    "ratios": (sum((x - k) / (1 + (x - k) ** 2) for k in range(4)), [x >= -2, x <= 3]),
    "matrix": (-(x**2) - y**2, [moments.psd([[1 - 4 * x * y, x], [x, 4 - x**2 - y**2]])]),
    "infeasible": (x, [x**2 + y**2 <= 1, x + y >= 3]),
    "unbounded": (x**4 - 2 * x * y, []),
}
BOUNDS = [name for name in CASES if name not in ("infeasible", "unbounded")]


@pytest.fixture(scope="module")
def certificates():
    return {name: moments.minimize(*case).certificate for name, case in CASES.items()}


@pytest.mark.parametrize("name", BOUNDS)
def test_the_identity_equals_the_objective_less_the_bound(certificates, name):
    certificate = certificates[name]
    difference = certificate.as_expr() - (CASES[name][0] - certificate.bound)
    for point in ({x: 0.3, y: -0.7, z: 1.1}, {x: 1.5, y: 0.4, z: -0.2}):
        point[x] += 100 * (name == "shifted_box")
        assert abs(difference.subs(point)) < 1e-6


def test_the_identity_shows_the_equalitys_multiplier(certificates):
    expression = certificates["circle"].as_expr()
    residual = sp.Poly(sp.expand(expression - (x + y - certificates["circle"].bound)), x, y)
    assert max(map(abs, residual.coeffs())) < 1e-9
    assert any(x**2 + y**2 - 1 in term.args for term in expression.args)


@pytest.mark.parametrize("name", [name for name in BOUNDS if name != "ratios"])
def test_an_exact_certificate_expands_exactly(certificates, name):
    exact = certificates[name].exact()
    assert exact.is_exact
    assert exact.verify()
    assert 0 <= certificates[name].bound - exact.bound < 1e-4
    assert not exact.as_expr().atoms(sp.Float)
    assert sp.cancel(exact.as_expr() - CASES[name][0] + sp.Rational(exact.rational_bound)) == 0


def test_a_maximum_and_an_infeasibility_have_their_own_identities(certificates):
    exact = moments.maximize(x * y, [x**2 + y**2 <= 2]).certificate.exact()
    assert sp.expand(exact.as_expr()) == sp.Rational(exact.rational_bound) - x * y
    assert 1 <= exact.bound < 1 + 1e-5
    assert sp.expand(certificates["infeasible"].exact().as_expr()) == -1


def test_exact_says_why_it_cannot(certificates):
    with pytest.raises(moments.NotExactError, match="does not verify"):
        replace(certificates["circle"], bound=0.0).exact()
    v = sp.symbols("v:70")
    large = moments.minimize(sum(v), [sum(w**2 for w in v) <= 1], sparsity="none").certificate
    with pytest.raises(moments.NotExactError, match="too large"):
        large.exact()


@pytest.mark.parametrize("name", BOUNDS)
def test_a_raised_bound_or_a_lowered_objective_fails(certificates, name):
    certificate = certificates[name]
    assert certificate.verify()
    assert not replace(certificate, bound=certificate.bound + 1e-4).verify()
    lowered = replace(certificate.problem, objective=certificate.problem.objective - Fraction(1, 1000))
    assert not replace(certificate, problem=lowered).verify()


@pytest.mark.parametrize("name", ["circle", "shifted_box", "eliminated", "binary", "matrix", "infeasible"])
def test_a_certificate_fails_without_the_constraints(certificates, name):
    free = replace(certificates[name].problem, inequalities=(), equalities=(), matrices=())
    assert not replace(certificates[name], problem=free).verify()


def test_a_curve_fails_for_a_bounded_problem(certificates):
    curve = certificates["unbounded"]
    assert curve.verify()
    assert not replace(curve, problem=read_problem(x**4 - 2 * x * y + y**2)).verify()
    assert not replace(curve, problem=read_problem(x**4 - 2 * x * y, [x**2 + y**2 <= 9])).verify()


@pytest.mark.parametrize("name", CASES)
def test_certificates_survive_a_file(certificates, name, tmp_path):
    certificates[name].save(tmp_path / "proof.json")
    loaded = moments.load_certificate(tmp_path / "proof.json")
    assert loaded.verify()
    assert (loaded.bound, loaded.claim) == (certificates[name].bound, certificates[name].claim)


def load_edited(folder, name, edit):
    document = json.loads((STORED / f"{name}.json").read_text())
    edit(document)
    (folder / "edited.json").write_text(json.dumps(document))
    return moments.load_certificate(folder / "edited.json")


def raise_level(document):
    """Consistent in every equation: only the sign of an eigenvalue gives it away."""
    constant = next(
        block
        for block in document["identity"]["blocks"]
        if block["generator"] == 0 and block["basis"][0] == [0, []]
    )
    constant["gram"][0] -= 0.01
    document["identity"]["level"] += 0.01
    document["bound"] += 0.005


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("circle", raise_level),
        ("unconstrained", raise_level),
        ("circle", lambda d: d["identity"]["blocks"][0]["gram"].__setitem__(1, 0.9)),
        ("circle", lambda d: d["identity"]["blocks"][0]["gram"].__setitem__(1, float("nan"))),
        ("circle", lambda d: d["identity"]["multipliers"].clear()),
        ("circle", lambda d: d["presolve"]["box"].update(lower=["0", "0"], upper=["0", "0"])),
        ("circle", lambda d: d["presolve"]["box"].update(empty=True)),
        ("circle", lambda d: d["presolve"].update(two_valued=[0])),
        ("circle", lambda d: d.update(claim="infeasible")),
        ("circle", lambda d: d["problem"].update(sense="max")),
        ("unconstrained", lambda d: d["presolve"].update(cutoff="-100")),
        ("squares", lambda d: d["identity"]["squares"][0].__setitem__(1, "-1")),
        ("ratio", lambda d: d["denominators"][0].update(floor="1")),
        ("ratios", lambda d: d["ranges"].__setitem__(0, ["0", "0"])),
    ],
)
def test_a_tampered_file_fails(tmp_path, name, edit):
    assert not load_edited(tmp_path, name, edit).verify()


def test_a_newer_format_is_named(tmp_path):
    with pytest.raises(moments.InputError, match="format version 3"):
        load_edited(tmp_path, "circle", lambda d: d.update(version=3))


def test_a_loaded_certificate_shows_its_identity_and_can_be_made_exact(certificates, tmp_path):
    certificates["circle"].save(tmp_path / "proof.json")
    loaded = moments.load_certificate(tmp_path / "proof.json")
    assert abs((loaded.as_expr() - (x + y - loaded.bound)).subs({x: 0.3, y: 2})) < 1e-6
    loaded.exact().save(tmp_path / "exact.json")
    exact = moments.load_certificate(tmp_path / "exact.json")
    assert exact.is_exact
    assert sp.expand(exact.as_expr()) == x + y - sp.Rational(exact.rational_bound)


def test_the_checker_judges_the_file_and_not_our_reading_of_it(certificates, tmp_path):
    document = json.loads(certificates["circle"].text)
    document["problem"]["constraints"] = ["x >= 5"]
    (tmp_path / "proof.json").write_text(json.dumps(document))
    assert not moments.load_certificate(tmp_path / "proof.json").verify()


def test_a_loaded_bound_is_never_more_than_was_checked(tmp_path):
    document = json.loads(moments.minimize("x^2 + 1/10").certificate.text)
    for hint, believed in (("1/10", Fraction(1, 10)), ("100000000000000001/1000000000000000000", None)):
        edited = document | {"bound": "1/10", "display": {"is_exact": True, "exact_bound": hint}}
        (tmp_path / "proof.json").write_text(json.dumps(edited))
        loaded = moments.load_certificate(tmp_path / "proof.json")
        assert loaded.verify()
        assert loaded.bound < Fraction(1, 10)
        assert loaded.rational_bound == (believed or loaded.bound)
