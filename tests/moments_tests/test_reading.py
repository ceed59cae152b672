import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import moments
from moments.algebra.symbolic import to_sympy
from moments.model.reading import read_problem

x, y, z = sp.symbols("x y z")


def objective_of(given):
    problem = read_problem(given)
    parts = [to_sympy(p, problem.symbols) / to_sympy(q, problem.symbols) for p, q in problem.ratios]
    return to_sympy(problem.objective, problem.symbols) + sum(parts)


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("x^2 + 2x", x**2 + 2 * x),
        ("2 x y", 2 * x * y),
        ("x² − 1", x**2 - 1),
        ("-x^2", -(x**2)),
        ("2^3^2 x", 512 * x),
        ("x**2/4 - 1/2x", x**2 / 4 - x / 2),
        ("2(x + 1)(y - 1)", 2 * (x + 1) * (y - 1)),
        ("x(y + 1)", x * (y + 1)),
        ("1e-3x + .5 - -y", x / 1000 + sp.Rational(1, 2) + y),
        ("3·x × y\n+ x¹⁰", 3 * x * y + x**10),
        ("sqrt(4)x + 8^(1/3)", 2 * x + 2),
        ("1/(1 + 1/x) + x^-2", x / (x + 1) + 1 / x**2),
        ("E + I*S + N lambda", sp.Symbol("E") + sp.Mul(*sp.symbols("I S")) + sp.Mul(*sp.symbols("N lambda"))),
    ],
)
def test_text_means_what_a_person_means(text, meaning):
    assert sp.simplify(objective_of(text) - meaning) == 0


def test_relations_and_their_chains():
    problem = read_problem("x", ["0 <= x <= 1", "x = 1", "x² − 1 ≥ 0", "y == 2x"])
    assert [to_sympy(g, problem.symbols) for g in problem.inequalities] == [x, 1 - x, x**2 - 1]
    assert [to_sympy(h, problem.symbols) for h in problem.equalities] == [x - 1, y - 2 * x]


def test_variables_sort_naturally_unless_they_are_listed():
    assert read_problem("x10 + x2 + a + x[3]").names == ("a", "x2", "x10", "x[3]")
    assert read_problem("x + pi", variables="pi, x").names == ("pi", "x")


def test_matrices_and_arrays_of_expressions():
    v, matrix = sp.Matrix([x, y]), sp.Matrix([[2, 1], [1, 2]])
    array = np.array([x, y])
    by_sympy = moments.minimize(v.T * matrix * v, [sp.Eq(sp.Matrix([[1, 1]]) * v, sp.Matrix([1]))])
    by_numpy = moments.minimize(array @ np.array(matrix, float) @ array, np.array([sp.Eq(array.sum(), 1)]))
    assert by_sympy.value == by_numpy.value == 1.5
    w = sp.MatrixSymbol("w", 2, 1)
    assert moments.maximize(w[0, 0], [sp.Eq(w.T * w, sp.Matrix([4]))]).value == 2


def test_a_symbols_sign_is_a_constraint():
    positive = sp.Symbol("p", nonnegative=True)
    assert moments.minimize((positive + 1) ** 2, [positive >= 0]).value == 1


@pytest.mark.parametrize(
    ("objective", "constraints", "message"),
    [
        (x, [x**2 + y**2 == 1], r"sympy\.Eq"),
        (sp.exp(x), [], r"exp\(x\)"),
        ("log(x) + 1", [], r"log\(x\)"),
        (x + sp.sin(x), [], r"sin\(x\).*also stands outside"),
        ("sin(x y)", [], r"sin\(x y\)"),
        ("sin(x) + cos(pi x)", [], r"cos\(pi x\)"),
        ("sin(x) + sin(y)", ["x + y <= 1"], "An angle may have bounds"),
        ("sin x^2", [], "brackets"),
        (sp.Piecewise((x, x > 0), (0, True)), [], "Piecewise"),
        (sp.Sum(x**y, (y, 0, z)), [], "Sum"),
        ("foo(x)", [], r"foo\(x\)"),
        ("x^0.123", [], r"x\^0.123"),
        ("sqrt(1 - pi) x", [], "not a real number"),
        ("abs(x, y)", [], "one argument"),
        ("|x + 1", [], r"closing \|"),
        ("x", ["x <= -1 or sqrt(x) >= 2"], r"sqrt\(x\) stands within an Or"),
        ("x", ["x = 0 or 1/x >= 2"], "1/x stands within an Or"),
        ("re(c)", ["c >= 1"], "constraint 1, c >= 1, has a complex value"),
        ("x(1) + x", [], "two variables"),
        ("x(1) + x[1]", [], "two variables"),
        ("k", ["2j + k = 3", "j >= 0"], r"write 2\*j"),
        ("exp(1e2000) x", [], "too large"),
        ("x (1)", [], "for a product"),
        ("2^x", [], r"2\^x"),
        ("x^2 + 1e400", [], "too large for a float"),
        (sp.nan * x, [], "nan"),
        (float("nan"), [], "nan"),
        ("nan*x", [], "nan"),
        (sp.I * x, [], "complex"),
        ("2j*x", [], "complex"),
        ("x/(y - y)", [], "divides by zero"),
        ("x +", [], "found the end"),
        ("(x", [], "closing bracket"),
        ("1,5 x", [], "decimal takes a point"),
        ("x 2", [], "operator is missing"),
        ("x >= 1", [], "relation"),
        ("x", ["x + 1"], "compares nothing"),
        (x, [sp.Ne(x, 1)], "must compare"),
        (x + sp.Symbol("x", real=True), [], "both named x"),
        (sp.Symbol("n", imaginary=True), [], "real variable"),
        (sp.Matrix([x, y]), [], "one expression"),
        (x, [moments.psd([[x, 1], [2, x]])], "not symmetric"),
        ("__import__('os').system('true')", [], "not a polynomial"),
    ],
)
def test_what_is_no_polynomial_is_named(objective, constraints, message):
    with pytest.raises(moments.InputError, match=message):
        read_problem(objective, constraints)


def test_an_undeclared_variable_is_named():
    with pytest.raises(moments.InputError, match="y is not among the variables"):
        moments.minimize("x + y", variables=["x"])


@pytest.mark.parametrize("constraint", [x > 0, "x > 0"])
def test_a_strict_inequality_is_closed_with_a_warning(constraint):
    with pytest.warns(UserWarning, match="strict"):
        assert moments.minimize(x, [constraint]).value == 0


@pytest.mark.parametrize(
    "text",
    [
        "(" * 20_000 + "x" + ")" * 20_000,
        "x^" * 20_000 + "x",
        "9**9**9",
        "1e999999999",
        "(a+b+c+d+e+f+g+h)**200",
        "(a+b+c+d+e+f+g+h)**60",
        "x^60 x^60",
        "x+" * 1_000_001,
        "9^2000 * " * 100 + "x",
    ],
    ids=lambda text: text[:24],
)
def test_limits_refuse(text):
    with pytest.raises(moments.InputError, match="limit"):
        read_problem(text)


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*"xy019.e+-*/^() <=²½,[]_j", "**", "sqrt(", "pi", "\0", "١"]), max_size=14))
def test_damaged_text_raises_only_our_errors(pieces):
    try:
        problem = read_problem("".join(pieces))
    except moments.InputError:
        return
    assert problem.objective.degree <= 100


expressions = st.recursive(
    st.sampled_from([x, y, z]) | st.integers(-4, 4).map(sp.Integer) | st.just(sp.Rational(2, 3)),
    lambda inner: (
        st.builds(sp.Add, inner, inner)
        | st.builds(sp.Mul, inner, inner)
        | st.builds(pow, inner, st.integers(0, 3))
    ),
    max_leaves=8,
)


@given(expressions)
def test_both_readers_agree_with_sympys_expansion(expression):
    assert objective_of(expression) == objective_of(str(expression)) == sp.expand(expression)


def test_each_constraint_knows_its_places():
    problem = read_problem(x, ["0 <= x <= 1", x >= y, "y = 2", moments.psd([[x]]), sp.true, y <= 3])
    assert problem.constraint_places == (
        (("inequality", 0, -1), ("inequality", 1, 1)),
        (("inequality", 2, -1),),
        (("equality", 0, -1),),
        (("matrix", 0, -1),),
        (),
        (("inequality", 3, 1),),
    )


@pytest.mark.parametrize("start", [{x: 1, "y": sp.Rational(5, 2)}, [1, 2.5], np.array([[1], [2.5]])])
def test_a_start_is_a_dict_or_an_array(start):
    assert read_problem(x + y).completed(start).tolist() == [1, 2.5]


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({x: 1}, "no value for y"),
        ({x: 1, y: 1, z: 1}, "names z"),
        ([1, 2, 3], r"shape \(3,\)"),
        ([1, np.nan], "value for y"),
        ([1, 1j], "complex"),
        ([1, x], "numbers"),
    ],
)
def test_a_bad_start_is_named(start, message):
    with pytest.raises(moments.InputError, match=message):
        read_problem(x + y).completed(start)


def test_bounds_take_infinities_constants_and_groups():
    v = sp.MatrixSymbol("v", 2, 1)
    bounds = {"x": (None, "1/3"), y: np.array([-np.inf, 2]), z: [-sp.oo, sp.oo], v: (0, None)}
    problem = read_problem(x + y + z + v[0] + v[1], bounds=bounds, integers=[v, "z"])
    assert [to_sympy(g, problem.symbols) for g in problem.inequalities] == [
        sp.S(1) / 3 - x,
        2 - y,
        v[0],
        v[1],
    ]
    assert {problem.symbols[index] for index in problem.integers} == {v[0], v[1], z}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [(0, 1)]}, "must be a dict"),
        ({"bounds": {"width": 1}}, r"needs \(low, high\)"),
        ({"bounds": {"widht": (0, 1)}}, "did you mean width"),
        ({"bounds": {"width": (2, 1)}}, "empty range"),
        ({"bounds": {"width": (np.inf, None)}}, "empty range"),
        ({"bounds": {"width": (np.nan, 1)}}, "write None"),
        ({"bounds": {"width": (0, y)}}, "make it a constraint"),
        ({"bounds": {"c": (0, 1)}}, "complex"),
        ({"integers": ["k"]}, "integers names k, which is not in the problem"),
        ({"integers": [0]}, "integers must hold symbols or names"),
        ({"integers": True}, "integers must hold symbols or names"),
        ({"integers": "t"}, "also stands outside"),
    ],
)
def test_bad_bounds_and_integers_are_named(arguments, message):
    with pytest.raises(moments.InputError, match=message):
        read_problem("width + re(c) + sin(t)", **arguments)
