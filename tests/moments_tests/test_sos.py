import itertools
import json

import cvxpy as cp
import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import moments
from moments import AffinePolynomial, InputError, checker
from moments.algebra.rational import RationalPolynomial
from moments.model.reading import read_problem
from moments.squares.claims import separated_by

x, y, z = sympy.symbols("x y z")
MOTZKIN = x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1


def largest_coefficient(expression):
    return max(map(abs, sympy.expand(expression).as_coefficients_dict().values()))


def assert_exact(p):
    found = moments.sos(p)
    assert (bool(found), found.proof, found.is_exact, found.residual) == (True, "verified", True, 0)
    assert all(weight.is_Rational and weight > 0 for weight, _ in found.squares)
    assert sympy.expand(sum(weight * q**2 for weight, q in found.squares) - p) == 0
    assert (found.certificate.claim, found.certificate.verify()) == ("sos", True)


@pytest.mark.parametrize(
    "p",
    [
        sympy.S.Zero,
        sympy.Integer(5),
        x**2 / 10**200 + 10**200,
        2 * x**4 + 2 * x**3 * y - x**2 * y**2 + 5 * y**4,
        3 * (x - y) ** 2 + z**4 + 1,
        sympy.expand((x**2 - 2) ** 2),
        sympy.expand(100 * (y - x**2) ** 2 + (1 - x) ** 2),
        sympy.expand((x - 1000) ** 4 + (x - 1000) ** 2 * y**2 + sympy.Rational(1, 100)),
        (x / 1000) ** 4 - (x / 1000) ** 2 + 1,
        x**40 - x**20 * y**2 + y**4 + 1,
    ],
    ids=str,
)
def test_exact_squares(p):
    assert_exact(p)


@settings(max_examples=15)
@given(st.lists(st.lists(st.integers(-4, 4), min_size=6, max_size=6), min_size=1, max_size=7))
def test_a_sum_of_squares_is_never_refuted(rows):
    p = sympy.expand(sum(np.dot(row, [1, x, y, x * x, x * y, y * y]) ** 2 for row in rows))
    found = moments.sos(p)
    assert found.status == "sos" or (found.status, found.proof) == ("unknown", "numerical")
    assert largest_coefficient(found.as_expr() - p) <= (0 if found.is_exact else found.residual + 1e-12)


def test_a_sparse_quartic_in_many_variables():
    v = sympy.symbols("v:30")
    assert_exact(sympy.expand(1 + sum((a * b - 1) ** 2 + (a - b) ** 2 for a, b in itertools.pairwise(v))))


def test_a_block_too_large_for_rationals_is_verified_in_floats():
    v, generator = sympy.symbols("v:10"), np.random.default_rng(0)
    line = 1 + np.dot(generator.integers(1, 4, 10), v)
    p = (sympy.Poly(line) ** 4 + 50 * sympy.Poly(1 + np.dot(v, v)) ** 2).as_expr()
    found = moments.sos(p)
    assert (found.status, found.proof, found.is_exact) == ("sos", "verified", False)
    point = dict(zip(v, map(sympy.Float, generator.normal(size=10)), strict=True))
    assert float(found.as_expr().xreplace(point)) == pytest.approx(float(p.xreplace(point)), rel=1e-10)


def test_scheiderers_quartic_has_real_squares_but_no_rational_ones():
    p = (
        x**4
        + x * y**3
        + y**4
        - 3 * x**2 * y * z
        - 4 * x * y**2 * z
        + 2 * x**2 * z**2
        + x * z**3
        + y * z**3
        + z**4
    )
    found = moments.sos(p)
    assert (found.status, found.proof, found.is_exact, bool(found)) == ("unknown", "numerical", False, False)
    assert 0 < found.residual < 1e-7
    assert largest_coefficient(found.as_expr() - p) < found.residual + 1e-13


def test_a_square_rounded_to_floats_has_squares_but_is_not_true():
    found = moments.sos(sympy.expand((x - 0.1) ** 2 + (y - 0.7 * x) ** 4))
    assert not found
    assert found.residual < 1e-7


@pytest.mark.parametrize(
    "p",
    [
        sympy.Integer(-1),
        x,
        x**4 - 2 * x * y,
        sympy.expand((x**2 - 2) ** 2) - sympy.Rational(1, 10**12),
        MOTZKIN - sympy.Rational(1, 10**9),
        sympy.expand(x**2 + (x * y + 1) ** 2) - sympy.Rational(1, 1000),
        sympy.expand((x - 5000) ** 2) - sympy.Rational(1, 10**6),
    ],
    ids=str,
)
def test_a_negative_value_comes_with_its_witness(p):
    found = moments.sos(p)
    assert (bool(found), found.status, found.nonnegative, found.squares) == (False, "negative", False, [])
    assert p.subs({symbol: sympy.Rational(value) for symbol, value in found.witness.items()}) < 0
    assert (found.certificate.claim, found.certificate.verify()) == ("negative", True)
    with pytest.raises(InputError, match="no decomposition"):
        found.as_expr()


@pytest.mark.parametrize(
    "p", [MOTZKIN, x**4 * y**2 + y**4 * z**2 + z**4 * x**2 - 3 * x**2 * y**2 * z**2], ids=str
)
def test_non_negative_but_no_sum_of_squares(p):
    found = moments.sos(p)
    assert (bool(found), found.status, found.proof, found.nonnegative) == (False, "not_sos", "verified", True)
    assert sympy.cancel(found.as_expr() - p) == 0
    moment = dict(zip(found.monomials, found.moments, strict=True))
    assert sum(c * moment[m] for m, c in p.as_coefficients_dict().items()) < 0
    half = [1, x * y, x**2 * y, x * y**2] if p is MOTZKIN else [x**2 * y, y**2 * z, z**2 * x, x * y * z]
    assert np.linalg.eigvalsh([[moment[a * b] for a in half] for b in half])[0] > 0
    assert (found.certificate.claim, found.certificate.verify()) == ("not_sos", True)


def test_an_indefinite_functional_refutes_nothing():
    problem = read_problem("x^4 - x^2 + 1")
    assert separated_by(problem, RationalPolynomial({(): 1, (0, 0): 5, (0, 0, 0, 0): 1})) is None


@pytest.mark.parametrize("p", ["1/(1 + x^2)", sympy.sin(x), "x >= 0"], ids=str)
def test_sos_needs_a_polynomial(p):
    with pytest.raises(InputError):
        moments.sos(p)


def solved(objective, constraints):
    problem = cp.Problem(objective, constraints)
    problem.solve(solver="CLARABEL")
    return problem


@pytest.mark.parametrize(
    ("p", "on", "least"),
    [
        (x**4 - 2 * x**2, (), -1),
        (x + y, "x^2 + y^2 = 1", -(2**0.5)),
        (x + y, moments.psd([[1 + x, y], [y, 1 - x]]), -(2**0.5)),
        (-((x - 1000) ** 2), "999 <= x <= 1002", -4),
        (x * y, ["x + y = 1", "0 <= x <= 2"], -2),
    ],
    ids=range(5),
)
def test_the_greatest_lower_bound_and_its_identity(p, on, least):
    level = cp.Variable()
    constraint = moments.sos_constraint(AffinePolynomial(p) - level, on)
    assert solved(cp.Maximize(level), constraint).value == pytest.approx(least, abs=1e-6)
    found = constraint.decomposition()
    assert found.proof == ("verified" if found else "numerical")
    assert largest_coefficient(found.as_expr() - (p - level.value)) < 1e-6 * largest_coefficient(p)


def test_the_best_approximation_of_a_power_is_chebyshevs():
    fit, error = AffinePolynomial.unknown(x, 3), cp.Variable()
    sides = [moments.sos_constraint(sign * (x**4 - fit) + error, "-1 <= x <= 1") for sign in (1, -1)]
    assert solved(cp.Minimize(error), sides[0] + sides[1]).value == pytest.approx(1 / 8, abs=1e-6)
    assert largest_coefficient(x**4 - fit.value - sympy.chebyshevt(4, x) / 8) < 1e-5


def test_a_lyapunov_function_needs_degree_four():
    flow = {x: -y - 3 * x**2 / 2 - x**3 / 2, y: 3 * x - y}
    for degree, status in ((2, "infeasible"), (4, "optimal")):
        V = AffinePolynomial.unknown([x, y], degree, min_degree=2)
        rate = sum(speed * V.diff(variable) for variable, speed in flow.items())
        positive, falling = (moments.sos_constraint(p - x**2 - y**2) for p in (V, -rate))
        assert solved(cp.Minimize(0), [*positive, *falling]).status == status
    assert positive.decomposition().proof == "verified"
    values = sympy.lambdify([x, y], sum(speed * V.value.diff(variable) for variable, speed in flow.items()))
    assert (values(*np.random.default_rng(0).normal(0, 3, (2, 1000))) < 0).all()


def test_a_decomposition_is_checked_against_the_present_values():
    level = cp.Variable()
    constraint = moments.sos_constraint({x**2: 1, x: 2, 1: level})
    with pytest.raises(InputError, match="solve"):
        constraint.decomposition()
    solved(cp.Minimize(0), [*constraint, level == 2])
    assert constraint.decomposition().proof == "verified"
    level.value = 0.9
    assert constraint.decomposition().status == "unknown"


def test_comparisons_are_cvxpy_constraints():
    V = AffinePolynomial.unknown(x, 3)
    solved(cp.Minimize(V.subs({x: 0}).to_cvxpy()), [V.diff(x) == 3 * x**2 + 1, V.subs({x: 1}) >= 7])
    assert largest_coefficient(V.value - (x**3 + x + 5)) < 1e-7


def test_arithmetic_agrees_with_sympy():
    V, a = AffinePolynomial.unknown("x y", 2), cp.Variable()
    mixed = ((z - np.float64(2) * V).diff(x) * "x y" + AffinePolynomial(z) * (2 * a + 1) + V) / 4
    area = V.integrate(x, 0, y).integrate("y", 0, 1).to_cvxpy()
    assert V.value is None
    solved(cp.Minimize(0), [a == 3, *(c == k for k, c in enumerate(V.coefficients.values(), 1))])
    v = 1 + 2 * x + 3 * y + 4 * x**2 + 5 * x * y + 6 * y**2
    expected = (-2 * v.diff(x) * x * y + 7 * z + v) / 4
    assert largest_coefficient(mixed.value - expected) < 1e-7
    swapped = {x: y + 1, y: x}
    assert largest_coefficient(mixed.subs(swapped).value - expected.subs(swapped, simultaneous=True)) < 1e-7
    assert area.value == pytest.approx(float(sympy.integrate(v, (x, 0, y), (y, 0, 1))))


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda V: V * V, "affine"),
        (lambda V: cp.Variable() - V, "polynomial first"),
        (lambda V: V + cp.square(cp.Variable()), "affine"),
        (lambda V: V + cp.Variable(2), "scalar"),
        (lambda V: V / x, "number"),
        (lambda V: V.diff(2 * x), "not a variable"),
        (lambda V: V.to_cvxpy(), "depends on x"),
        (lambda V: V + sympy.Symbol("x", real=True), "two different symbols"),
        (lambda V: moments.sos_constraint(V, order=1), "too low"),
        (lambda V: AffinePolynomial.unknown(x, -1), "degree"),
        (lambda V: AffinePolynomial.unknown(sympy.symbols("v:50"), 8), "coefficients"),
    ],
)
def test_misuse_is_named(misuse, cause):
    with pytest.raises(InputError, match=cause):
        misuse(AffinePolynomial.unknown(x, 4))


def test_a_saved_certificate_verifies_for_its_own_polynomial_only(tmp_path):
    moments.sos("x^4 - x + 1").certificate.save(path := tmp_path / "squares.json")
    assert moments.load_certificate(path).verify()
    document = json.loads(path.read_text())
    document["problem"]["objective"].append(["-1/1000000000000"])
    assert checker.check(json.dumps(document))[1] is not None


@pytest.mark.parametrize(
    "p", [(x / 1000) ** 4 - x * y / 1000 + y**2 + 1, sympy.expand((y - x**2) ** 2 + 1)], ids=str
)
def test_the_gram_matrix_stands_between_the_basis(p):
    found = moments.sos(p)
    assert largest_coefficient(found.basis @ found.gram @ found.basis - p) < 1e-14
    assert np.linalg.eigvalsh(found.gram)[0] > -1e-14


DISC = moments.psd([[1 + x, y], [y, 1 - x]])


@pytest.mark.parametrize(
    ("p", "on"),
    [
        (sympy.Matrix([[x**2 - 2 * x + 2, x], [x, x**2]]), ()),
        (sympy.Matrix([[10**8 * (1 + x**2), x * y], [x * y, y**2 + 1]]), ()),
        (sympy.Matrix([[2 + x, y], [y, 2 - x]]), "x^2 + y^2 <= 1"),
        (sympy.Matrix([[2 + x, y], [y, 2 - x]]), "x^2 + y^2 = 1"),
        (sympy.Matrix([[2 + x, y], [y, 2 - x]]), DISC),
        (x**3 - x + 1, "0 <= x <= 2"),
        (1 - x**2, "-1 <= x <= 1"),
        (x + y + 2, DISC),
    ],
    ids=range(8),
)
def test_matrices_and_sets(p, on):
    found = moments.sos(p, on)
    assert (bool(found), found.is_exact, found.certificate.verify()) == (True, True, True)
    assert sympy.expand(found.as_expr() - p) == 0 * p
    if p.is_Matrix and not on:
        difference = sympy.Matrix(found.basis.T @ found.gram @ found.basis) - p
        assert max(map(largest_coefficient, difference)) < 1e-7


def test_chois_matrix_is_semidefinite_but_no_sum_of_squares():
    rows = [
        [x**2 + 2 * y**2, -x * y, -x * z],
        [-x * y, y**2 + 2 * z**2, -y * z],
        [-x * z, -y * z, z**2 + 2 * x**2],
    ]
    found = moments.sos(rows)
    assert (found.status, found.nonnegative, found.certificate.verify()) == ("not_sos", True, True)
    entries = [[entry.as_coefficients_dict() for entry in row] for row in rows]
    pairs = zip(found.monomials, found.moments, strict=True)
    paired = sum(
        np.sum([[float(e.get(m, 0)) for e in row] for row in entries] * moment) for m, moment in pairs
    )
    assert paired < 0


def test_an_indefinite_matrix_and_a_negative_value_on_a_set_have_witnesses():
    found = moments.sos([["1", "x"], ["x", "4"]])
    assert (found.status, list(found.witness)) == ("negative", [x])
    assert abs(found.witness[x]) > 2
    found = moments.sos("x^2 - 5", "2 <= x <= 3")
    assert found.status == "negative"
    assert 2 <= found.witness[x] < 5**0.5


@pytest.mark.parametrize(
    ("p", "status"),
    [
        ("2x^2 - (sqrt(2) x)^2 + y^2", "sos"),
        ("(x - sqrt(2))^2", "sos"),
        ("x^2 - sqrt(2) x + 1", "sos"),
        (x**2 - sympy.pi * x + 3, "sos"),
        ("x^2 - sqrt(5) x + 1", "negative"),
        (x**2 - sympy.pi * x + 2, "negative"),
    ],
    ids=str,
)
def test_irrational_coefficients(p, status):
    found = moments.sos(p)
    assert (found.status, found.certificate.verify()) == (status, True)


@pytest.mark.parametrize("shift", [0, -sympy.Rational(1, 10**80), sympy.Rational(1, 10**80)], ids=range(3))
def test_no_claim_rests_on_a_rounded_constant(shift):
    found = moments.sos(x**2 - 2 * sympy.pi * x + sympy.pi**2 + shift)
    assert found.status in ("unknown", "negative" if shift < 0 else "sos")
    constraint = moments.sos_constraint(x**2 + sympy.sqrt(2))
    solved(cp.Minimize(0), constraint)
    assert not constraint.decomposition()


def test_a_loose_solver_makes_no_decomposition_true():
    constraint = moments.sos_constraint("1e6 x^2 - 10")
    cp.Problem(cp.Minimize(0), constraint).solve(solver="SCS")
    assert not constraint.decomposition()


def test_a_matrix_constraint_on_a_set_bounds_the_least_eigenvalue():
    level = cp.Variable()
    rows = [[AffinePolynomial(2 + x) - level, x], [x, AffinePolynomial(3 - x**2) - level]]
    constraint = moments.sos_constraint(rows, "-1 <= x <= 1")
    least = min(np.linalg.eigvalsh([[2 + a, a], [a, 3 - a * a]])[0] for a in np.linspace(-1, 1, 201))
    assert solved(cp.Maximize(level), constraint).value == pytest.approx(least, abs=1e-6)
    assert np.trace(constraint.moments[0]) == pytest.approx(1)
    solved(cp.Minimize(0), [*constraint, level == least - 0.01])
    assert constraint.decomposition().certificate.verify()


def test_mirrored_unknowns_are_made_equal():
    P = cp.Variable((2, 2))
    solved(cp.Minimize(cp.trace(P)), [*moments.sos_constraint(P), P[0, 1] == 1])
    assert P.value == pytest.approx(np.ones((2, 2)), abs=1e-6)
    with pytest.raises(InputError, match="not symmetric"):
        moments.sos_constraint([[1, x], [y, 1]])


@pytest.mark.parametrize("basis", ["monomial", "chebyshev"])
def test_the_duals_are_the_moments_of_the_minimizer(basis):
    level = cp.Variable()
    constraint = moments.sos_constraint(
        AffinePolynomial(100 * (x - 3) ** 2) - level, "1 <= x <= 2", order=2, basis=basis
    )
    assert constraint.moments is constraint.gram is None
    solved(cp.Maximize(level), constraint)
    assert list(constraint.monomials[:3]) == [1, x, x**2]
    assert constraint.moments[:3] == pytest.approx([1, 2, 4], abs=1e-5)
    assert constraint.gram.shape == 2 * constraint.basis.shape


def test_a_parameter_times_an_unknown_solves_again_with_no_rebuilding():
    rate, V = cp.Parameter(), AffinePolynomial.unknown([x, y], 2, min_degree=2)
    falling = -(V.diff(x) * y + V.diff(y) * (-2 * x - 3 * y)) - V * rate
    problem = cp.Problem(
        cp.Minimize(0), moments.sos_constraint(V - x**2 - y**2) + moments.sos_constraint(falling)
    )
    assert problem.is_dpp()
    for rate.value, status in (
        (1.9, "optimal"),
        (2.1, "infeasible"),
        (1.0, "optimal"),
    ):  # the slower pole is −1
        problem.solve(solver="CLARABEL")
        assert problem.status == status
    assert moments.sos(falling.value)


def test_the_time_limit_gives_no_claim():
    found = moments.sos(MOTZKIN, time_limit=1e-9)
    assert (found.status, found.certificate) == ("unknown", None)
    assert "time limit" in found.message
