import dataclasses
import json

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from moments import InputError, psd, solve_system
from moments.model.reading import read_problem
from moments.systems import solve
from moments.systems.continuum import lies_on_a_continuum
from moments.systems.groebner import Basis, Effort, Ring

x, y, z = sympy.symbols("x y z")
ROOT_HALF = 0.5**0.5


def assert_complete(result, points, proof="verified", tolerance=1e-15):
    assert (result.status, result.proof) == ("complete" if proof == "verified" else "unknown", proof)
    np.testing.assert_allclose(
        result.points, sorted(points), tolerance, 0 if proof == "verified" else tolerance
    )


def sparse_polynomials(variables, degree):
    monomials = sorted(sympy.itermonomials(variables, degree), key=str)
    terms = st.dictionaries(
        st.sampled_from(monomials), st.integers(-5, 5).filter(bool), min_size=2, max_size=5
    )
    return terms.map(lambda chosen: sum(value * monomial for monomial, value in chosen.items()))


@given(st.lists(sparse_polynomials([x, y, z], 3), min_size=2, max_size=3))
def test_the_groebner_basis_is_sympys(polynomials):
    problem, ring = read_problem(0, [sympy.Eq(p, 0, evaluate=False) for p in polynomials], [x, y, z]), Ring(3)
    elements = Basis(ring, problem.equalities, Effort(1e9)).elements.values()
    ours = (sympy.Poly({tuple(ring.exponents(m)): c for m, c in e.items()}, x, y, z) for e in elements)
    theirs = sympy.groebner(polynomials, x, y, z, order="grevlex").polys
    assert {p.monic() for p in ours} == {p.monic() for p in theirs}


@settings(max_examples=30)
@given(sparse_polynomials([x, y], 3), sparse_polynomials([x, y], 2))
def test_agrees_with_sympys_resultants(p, q):
    if sympy.gcd(p, q).free_symbols or not (p.has(x) and p.has(y) and q.has(x) and q.has(y)):
        return
    xs, ys = (
        [root.evalf(40) for root in sympy.Poly(sympy.resultant(p, q, other), own).sqf_part().real_roots()]
        for own, other in ((x, y), (y, x))
    )
    pairs = [(a, b) for a in xs for b in ys if all(abs(h.subs({x: a, y: b})) < 1e-25 for h in (p, q))]
    result = solve_system([p, q])
    assert (result.status, result.proof) == ("complete" if pairs else "infeasible", "verified")
    np.testing.assert_allclose(result.points, np.array(pairs, float).reshape(-1, 2), 1e-15)


def test_the_reference_system_of_degree_nine(shared):
    problems = json.loads((shared / "problems" / "polynomial.json").read_text())
    equations = next(p for p in problems if p["name"] == "system_degree9")["constraints"]
    result = solve_system(equations)
    assert (result.status, result.proof, result.certificate.complex_solutions) == ("complete", "verified", 20)
    sides = [sympy.sympify(text.replace("==", "-(") + ")") for text in equations]
    assert np.abs(sympy.lambdify(result.variables, sides)(*result.points.T)).max() < 1e-15
    # x3 follows from either equation, so the real solutions are those of the last variable's eliminant.
    x1, x2, x3 = result.variables
    eliminant = sympy.groebner(sides, x3, x2, x1, order="lex").exprs[-1]
    firsts = sorted(float(root) for root in set(sympy.real_roots(eliminant)))
    assert np.unique(result.points[:, 0]) == pytest.approx(firsts)
    assert len(result.points) == 8


@pytest.mark.parametrize(
    ("equations", "points"),
    [
        ([(x - 1) ** 3 * (x + 2) ** 2, (y - x) ** 2], [[-2, -2], [1, 1]]),
        (["x^2 + y^2 = 1", "y = 1"], [[0, 1]]),
        ("(x - 1)(x - 1 - 1e-12)", [[1], [1.000000000001]]),
        (["x y = 1", "(x - 1e9)(x + 1e-9)"], [[-1e-9, -1e9], [1e9, 1e-9]]),
        (sympy.prod(x - k for k in range(1, 21)).expand(), [[k] for k in range(1, 21)]),
        (["x^2 = x", "y^2 = y", "z^2 = z"], [[a, b, c] for a in (0, 1) for b in (0, 1) for c in (0, 1)]),
        (sympy.Matrix([x**2 - 2, y - sympy.sqrt(2) * x]), [[-(2**0.5), -2], [2**0.5, 2]]),
        ("(x^2 - 1)^2 + (y - x)^2", [[-1, -1], [1, 1]]),
        ([x - 0.1, y - 0.2, x + y - 0.3], [[0.1, 0.2]]),
        (
            [x * x + y * y - 1, 0.30000000000000004 * (x * x + y * y) - 0.3, x - y],
            [[-ROOT_HALF] * 2, [ROOT_HALF] * 2],
        ),
    ],
    ids=[
        "multiple",
        "tangent",
        "close",
        "scaled",
        "Wilkinson",
        "cube",
        "surd",
        "squares",
        "surplus",
        "repeated",
    ],
)
def test_hard_roots_are_right_to_the_last_digit(equations, points):
    result = solve_system(equations)
    assert_complete(result, points)
    assert result.certificate.verify()


@pytest.mark.parametrize(
    ("constraints", "points"),
    [
        ("x >= 0", [[0], [2**0.5]]),
        ("x^2 >= 2", [[-(2**0.5)], [2**0.5]]),
        ("x >= 1e-30", [[2**0.5]]),
        (psd([[1, x], [x, 1 + x]]), [[0], [2**0.5]]),
    ],
)
def test_inequalities_are_decided_exactly(constraints, points):
    assert_complete(solve_system("x^3 = 2x", constraints), points)


@pytest.mark.parametrize(
    "system",
    ["x^2 + 1", "(x - 1)^2 + 1e-30", ["x y = 1", "x = 0"], "x^2 + y^2 + 1", ["x^2 + y^2 = 1", "x + y >= 2"]],
    ids=str,
)
def test_no_real_solution_has_a_certificate(system):
    result = solve_system(system)
    assert (result.status, result.proof, len(result.points)) == ("infeasible", "verified", 0)
    assert result.certificate.verify()


@pytest.mark.parametrize(
    ("system", "proof"),
    [
        ("x^2 + y^2 = 1", "verified"),
        ("(x^2 + y^2 - 1)^2", "verified"),
        ("x^2 = 1", "verified"),
        (["x^2 + y^2 = 1", "x >= 0.999999"], "verified"),
        (["x y", "x (x - 1)"], "numerical"),
    ],
    ids=str,
)
def test_a_continuum_is_reported(system, proof):
    result = solve_system(system, variables="x y")
    assert (result.status, result.proof) == ("infinite", proof)
    assert len(result.points)


@pytest.mark.parametrize(
    ("system", "point"),
    [("x^2 + y^2 = 0", [1e-9, 0]), ("x^2 + y^2 = 1", [0.9, 0]), (["x^2 + y^2 = 1", "x >= 1"], [1, 0])],
)
def test_the_continuum_proof_refuses(system, point):
    assert not lies_on_a_continuum(read_problem(0, system), np.array(point, float), np.ones(2))


def test_isolated_real_points_of_a_complex_curve_rest_on_the_rank_test():
    assert_complete(solve_system("y^2 = x^2 (x - 1)", "x <= 0.5"), [[0, 0]], "numerical", 1e-6)


def test_the_moment_method_takes_over_when_elimination_is_given_up(monkeypatch):
    system = ["x^2 + y^2 + z^2 = 4", "x y = z", "x^3 - y = 1/2"]
    exact = solve_system(system)
    monkeypatch.setattr(solve, "_EXACT_EFFORT", 0)
    assert_complete(solve_system(system), exact.points.tolist(), "numerical", 1e-12)


def test_a_tampered_count_does_not_verify():
    count = solve_system("(x^2 - 1)^2 + y^2").certificate
    (number, squares), *_ = count.splits.items()
    changes = [{"points": count.points[:1]}, {"real_solutions": 1}, {"splits": {number: squares[:1]}}]
    assert not any(dataclasses.replace(count, **change).verify() for change in changes)


def test_the_time_limit_gives_no_claim():
    result = solve_system(["x^5 + y^3 = 1", "x y^4 = 1/10"], time_limit=1e-9)
    assert (result.status, result.proof, result.certified) == ("unknown", None, False)


@pytest.mark.parametrize("system", [[], [x**2 == 1], sympy.exp(x), "x^2 = ", {"x": 1}], ids=str)
def test_bad_input(system):
    with pytest.raises(InputError):
        solve_system(system)


@pytest.mark.parametrize(
    ("equations", "root"),
    [
        ([x**2 - 2 * sympy.sqrt(2) * x + 2], [2**0.5]),
        (["x^2 + y^2 = 1", "x + sqrt(3) y = 2"], [0.5, 0.75**0.5]),
        (["x^2 + y^2 = 1", "x + y = sqrt(2)"], [ROOT_HALF, ROOT_HALF]),
    ],
)
def test_a_double_root_with_a_surd_is_exact(equations, root):
    assert_complete(solve_system(equations), [root])


@pytest.mark.parametrize(
    ("equations", "root"),
    [
        ([x**2 + y**2 - 1, x + y - 2**0.5, x - y], [ROOT_HALF, ROOT_HALF]),
        (x**2 - 2 * sympy.pi * x + sympy.pi**2, [np.pi]),
        (x - sympy.pi, [np.pi]),
    ],
    ids=str,
)
def test_a_root_that_rests_on_rounding_is_listed_once_and_not_certified(equations, root):
    result = solve_system(equations, max_order=2)
    np.testing.assert_allclose(result.points, [root], 1e-7)
    assert (result.status, result.certified) == ("unknown", False)


P, K, N, C = (
    sympy.Symbol("p", positive=True),
    *sympy.symbols("k n", integer=True),
    sympy.Symbol("c", complex=True),
)


@pytest.mark.parametrize(
    ("system", "points"),
    [
        (x + 1 / x - 3, [[(3 - 5**0.5) / 2], [(3 + 5**0.5) / 2]]),
        ("(x^2 - x)/x = 0", [[1]]),
        (P * (P - 1), [[1]]),
        (abs(x - 1) - 2, [[-1], [3]]),
        ("sqrt(x) = x - 2", [[4]]),
        ((2 * K - 1) * (K - 3), [[3]]),
        ((K - 10**30) * (2 * K - 2 * 10**30 - 1), [[1e30]]),
        ([K**2 + N**2 - 25, K >= 1, N >= 0], [[3, 4], [4, 3], [5, 0]]),
        ([sympy.sin(x), x >= 1, x <= 10], [[np.pi], [2 * np.pi], [3 * np.pi]]),
    ],
    ids=str,
)
def test_systems_as_people_write_them(system, points):
    result = solve_system(system)
    assert_complete(result, points)
    assert result.certificate.verify()


def test_a_complex_variable_has_complex_roots():
    assert solve_system(C**2 + 1).points.tolist() == [[-1j], [1j]]


def test_integers_lie_on_no_continuum():
    assert solve_system(K**2 - 2 * N**2, max_order=1).status == "unknown"


@pytest.mark.parametrize("constraints", [(), "y >= 1"])
def test_a_line_of_solutions_survives_the_rounding_of_its_slope(constraints):
    assert solve_system(["x = sqrt(3) y", "x^2 = 3 y^2"], constraints).status == "infinite"


def test_close_simple_roots_of_rounded_equations_stay_apart():
    assert_complete(solve_system((x - 0.1) * (x - 0.10001) * (x - 1e-20)), [[1e-20], [0.1], [0.10001]])


def test_a_long_typed_decimal_is_not_taken_for_rounding():
    assert solve_system("x = 1.00000000000000001", "x <= 1").status == "infeasible"
    assert solve_system("x = sqrt(2)", "x >= 1.41421356237309505").status == "infeasible"


def test_no_relaxation_is_set_up_after_the_time_limit(monkeypatch):
    monkeypatch.setattr(solve, "solve", None)
    result = solve_system(["x^2 + y^2 = 1", "x^3 = y"], time_limit=1e-9)
    assert result.status == "unknown"
    assert "time limit was reached" in result.message


def test_one_turn_of_many_that_were_asked_for_is_not_complete():
    assert solve_system("sin(x) = 0", "x >= 0").status == "unknown"
    assert solve_system("sin(x) = 0").status == "complete"
