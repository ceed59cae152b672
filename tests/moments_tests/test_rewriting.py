import math
import pickle
import random
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp

import moments
from moments import checker
from moments.model.reading import Reader, read_problem
from moments.support import deadline

x, y, t = sp.symbols("x y t", real=True)
c, k, i = sp.Symbol("c", complex=True), sp.Symbol("k", integer=True), sp.Symbol("i", integer=True)
a, X = sp.IndexedBase("a"), sp.MatrixSymbol("X", 2, 2)
ROOT2, PI = math.sqrt(2), math.pi


@pytest.mark.parametrize(
    ("objective", "constraints", "optimum", "point"),
    [
        ("|x - 1| + x²", [], 3 / 4, [1 / 2]),
        (sp.Max(x**2, (x - 2) ** 2), [], 1, [1]),
        ("x − √x", [], -1 / 4, [1 / 4]),
        ("sin t + cos 2t", [], -2, [-PI / 2]),
        (abs(c) ** 2 + c + sp.conjugate(c), [], -1, [-1]),
        (x + y, [1 / x + 1 / y <= 1, x >= 1, y >= 1], 4, [2, 2]),
        (x**2, [sp.Or(x >= 1, x <= -2)], 1, [1]),
        (sp.Sum((a[i] - i) ** 2, (i, 1, 2)), [], 0, [1, 2]),
        (sp.Trace(X.T * X - 2 * X), [], -2, [1, 0, 0, 1]),
        (sp.Matrix([x - 1, y]).norm() ** 2, [x <= np.inf, "-inf < y"], 0, [1, 0]),
        ("(x(1)-1)^2 + (x(2)-3)^2", [], 0, [1, 3]),
        ("x + y", ["x/y >= 2", "1 <= y <= 3"], 3, [2, 1]),
        ("-|x - 1|", ["-3 <= x <= 2"], -4, [-3]),
        ("max(|x - 1|, |x + y|, |y - 3|)", [], 4 / 3, [-1 / 3, 5 / 3]),
        ("norm(x, y) + norm(x - 1, y) + norm(x, y - 1)", [], math.sqrt(2 + 3**0.5), [(3 - 3**0.5) / 6] * 2),
        (x ** (1 / 3) - x, [x <= 8], -6, [8]),
        ("(x - 0.6)^2", ["x = 0 or 1 <= x <= 2"], 0.16, [1]),
        ("sin(t)", ["1 <= t <= 5"], -1, [3 * PI / 2]),
        ("cos(2 pi f)", ["1.1 <= f <= 1.25"], 0, [1.25]),
        ("im(z)", ["z^3 = 8j"], -2, [-2j]),
        (2 * x**2 - sp.Pow(sp.sqrt(2) * x, 2, evaluate=False) + y**2, [x >= 1, x <= 1], 0, [1, 0]),
        ("x", ["(sqrt(2) y)^2 = 2y^2 + x", "x = 0", "1 <= y <= 1"], 0, [0, 1]),
        (
            "sqrt(2) x + pi y",
            ["x^2 + y^2 <= 1"],
            -math.hypot(ROOT2, PI),
            -np.array([ROOT2, PI]) / math.hypot(ROOT2, PI),
        ),
        (x**4 - sp.sqrt(2) * x, [], -3 / 4, [1 / ROOT2]),
    ],
    ids=lambda value: str(value)[:30],
)
def test_rewritten_problems_are_certified_in_the_users_variables(objective, constraints, optimum, point):
    result = moments.minimize(objective, constraints)
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, abs=1e-7))
    np.testing.assert_allclose(result.points, [point], atol=1e-5)
    assert result.bound <= optimum + 1e-12
    assert result.certificate.verify()


def test_a_square_over_the_integers():
    result = moments.minimize((k - sp.Rational(3, 2)) ** 2)
    assert (result.status, result.value) == ("optimal", 1 / 4)


@pytest.mark.parametrize(
    ("system", "roots"),
    [
        ("x + 1/x = 3", [(3 - 5**0.5) / 2, (3 + 5**0.5) / 2]),
        ("|x - 1| = 2 - 2x^2", [-1 / 2, 1]),
        (c**2 + 1, [-1j, 1j]),
    ],
    ids=str,
)
def test_rewritten_systems_have_only_the_users_variable(system, roots):
    result = moments.solve_system(system)
    assert result.status == "complete"
    np.testing.assert_allclose(result.points, np.transpose([roots]), atol=1e-9)


def test_the_certificate_shows_each_definition(tmp_path):
    moments.minimize("|x - 1| - sqrt(x)", ["1/(1 + x) >= 0.25"]).certificate.save(tmp_path / "proof.json")
    lines, cause = checker.check((tmp_path / "proof.json").read_text())
    assert cause is None
    for shown in ("abs_1 = max(", "root_1 = root(x, 2)", "reciprocal_1 = reciprocal("):
        assert shown in "\n".join(lines)


@pytest.mark.parametrize(
    ("objective", "names"),
    [
        ("2x^2 - (sqrt(2) x)^2 + y^2", ("x", "y")),
        ("(x + sqrt(8))(x - 2 sqrt(2))", ("x",)),
        ("x (1 + sqrt(2))/(1 - sqrt(2)) + 2 sqrt(2) x", ("x",)),
        ("sin(t)^2 + cos(t)^2 + t^2", ("t",)),
        ("sqrt(8) x + x/sqrt(2) + sin(pi/4)", ("x", "sqrt(2)")),
        ("pi^4 x", ("x", "pi**4")),
        ("|x - y|^2 + |x^2|", ("x", "y")),
        ("|x - y| + |y - x|", ("x", "y", "abs_1")),
        ("abs_1 + |x|", ("abs_1", "x", "abs_1'")),
    ],
)
def test_no_hidden_variable_is_made_in_vain(objective, names):
    assert read_problem(objective).names == names


def test_many_constants_become_one_for_each_coefficient():
    fit = sum((x * sp.sin(n) + y - n) ** 2 for n in range(1, 20))
    problem = read_problem(fit)
    assert problem.count == 5
    assert problem.value(problem.completed([2, 3])) == pytest.approx(float(fit.subs({x: 2, y: 3})))


@pytest.mark.parametrize(
    "constant", [sp.pi, sp.sqrt(2), sp.cos(1), sp.exp(-30), 1 / sp.log(3), sp.root(5, 7)]
)
def test_a_constant_lies_between_adjacent_floats(constant):
    problem = read_problem(constant * x)
    *_, low, high = (g[()] for g in problem.inequalities if g[()])
    assert math.nextafter(-low, math.inf) == high
    assert sp.Rational(-low) < constant < sp.Rational(high)


def test_no_claim_rests_on_a_rounded_constant():
    # The coefficient is positive, and is 0 or below for pi as a float or in 40 digits.
    thin = "(pi - 3.14159265358979323846264338327950288419716)"
    assert moments.minimize(f"{thin} x^2", order=2).status != "unbounded"
    assert moments.minimize("x", [f"{thin} x = 1"], order=1).status != "infeasible"
    assert read_problem(f"1e41 {thin}").value([3.0]) == pytest.approx(0.9399375)


def test_a_root_that_cancels_keeps_its_domain():
    assert moments.minimize("sqrt(x - 1)^2 + x").value == 1


def allows(problem, value):
    try:
        point = problem.settled(problem.completed([value]).tolist())
    except moments.InputError:
        return False
    is_whole = all(point[index] % 1 == 0 for index in problem.integers)
    holds = all(g(point) >= 0 for g in problem.inequalities) and not any(h(point) for h in problem.equalities)
    return is_whole and holds and problem.value(point) is not None


@pytest.mark.parametrize("extra", [{}, {"integer": True}, {"nonzero": True}], ids=str)
@pytest.mark.parametrize("truth", [True, False])
@pytest.mark.parametrize("fact", sorted(sp.Symbol("s", prime=True).assumptions0))
def test_each_assumption_is_honoured_or_refused(fact, truth, extra):
    facts = {fact: truth} | extra
    try:
        problem = read_problem(0, variables=[sp.Symbol("s", **facts)])
    except ValueError:  # ours, or SymPy's at a contradiction
        assert fact not in ("positive", "extended_positive", "nonzero", "even", "odd") or extra or not truth
        return
    for value in map(sp.sympify, ["-3", "-2", "-1/2", "0", "1/4", "1", "2", "4", "9"]):
        meant = all(getattr(value, f"is_{name}") == held for name, held in facts.items())
        assert allows(problem, float(value)) == meant, value


def test_an_excluded_point_is_never_claimed():
    p = sp.Symbol("p", positive=True)
    result = moments.minimize(p, [sp.Eq(p * (p - 1), 0)])
    assert (result.status, result.points.tolist()) == ("optimal", [[1]])
    assert moments.minimize(y, [p * y >= 0], max_order=1).status != "unbounded"
    assert read_problem(p, [p * (p - 1) >= 0]).value([1e-17]) is None
    assert read_problem("1/(1 + 1/x)").value([0]) is None
    angle = read_problem(sp.sin(p), [p <= 1])
    assert (angle.value([1, 0]), angle.value([0.6, 0.8])) == (None, 0.8)
    assert read_problem(sp.sin(p)).user_point([1, 0]) == pytest.approx([2 * PI])


@pytest.mark.parametrize("seed", range(20))
def test_an_arc_holds_its_angles_and_no_others(seed):
    draw = random.Random(seed)
    low = sp.Rational(draw.randint(-40, 40), 4) * draw.choice([1, sp.pi])
    high = low + draw.choice(
        [0, sp.Rational(1, 10**9), 1, sp.pi / 2, sp.pi, 5, 2 * sp.pi - sp.Rational(1, 1000)]
    )
    problem = read_problem(sp.sin(t), bounds={t: (low, high)})

    def slack(angle):
        point = [Fraction(str(f(angle).evalf(80))) for f in (sp.cos, sp.sin)]
        return min(g(point) for g in problem.inequalities)

    for angle in (low + (high - low) * sp.Rational(n, 7) for n in range(8)):
        assert slack(angle) >= -Fraction(1, 10**70)
        assert problem.user_point(problem.completed([angle])) == pytest.approx([float(angle)], abs=1e-12)
    assert slack(low - sp.Rational(1, 10**6)) < 0 > slack(high + sp.Rational(1, 10**6))


def test_a_hermitian_matrix_is_semidefinite_where_its_real_form_is():
    result = moments.maximize("re(z) + im(z)", [moments.psd([[2, "z"], ["conj(z)", 1]])])
    assert (result.value, result.points[0, 0]) == pytest.approx((2, 1 + 1j))


def test_a_plain_polynomial_has_no_hidden_variable():
    reader = Reader()
    assert (reader.polynomial("(x sqrt(2))^2", "it").terms, reader.rounded) == ({(0, 0): 2}, False)
    assert float(reader.polynomial("pi x", "it")([1])) == PI
    assert reader.rounded
    for text in ("|x|", "sqrt(x)^2", "1/x", "sin(x)", "re(x)"):
        with pytest.raises(moments.InputError, match="not a polynomial"):
            Reader().polynomial(text, "it")


@pytest.mark.parametrize(
    "text", ["(a + b + c + d + e + f)^24", "+".join(f"x{n}" for n in range(50_000))], ids=len
)
def test_reading_looks_at_the_clock(text):
    with deadline.within(-1), pytest.raises(deadline.OutOfTimeError):
        read_problem(text)


def random_term(draw, depth):
    """Real and defined wherever x, y and t are, and c is complex."""
    if depth == 0:
        angle = draw.choice([1, 2, -1]) * t + draw.choice([0, 0, 1, sp.pi / 3])
        constant = draw.choice([1, sp.Rational(-1, 2), 2, sp.sqrt(2), sp.pi])
        return draw.choice(
            [x, y, x, y, constant, sp.sin(angle), sp.cos(angle), sp.re(c), sp.im(c * c), abs(c - 1)]
        )
    p, q = random_term(draw, depth - 1), random_term(draw, draw.randrange(depth))
    forms = [
        lambda: p + q,
        lambda: p - q,
        lambda: p * q,
        lambda: sp.Abs(p - q, evaluate=False),
        lambda: sp.Max(p, q, evaluate=False),
        lambda: sp.Min(p, -q, x, y - 1, 0, evaluate=False),
        lambda: sp.sqrt(p**2 + q**2 + 1),
        lambda: (p**2 + 1) ** sp.Rational(draw.choice([1, 2, -1]), 3),
        lambda: p / (1 + q**2),
        lambda: sp.Sum(i * p, (i, 1, 2)),
    ]
    return draw.choice(forms)()


def random_problem(seed, depth):
    """With sampled points, and the objective at each, or None where the constraint fails."""
    draw = random.Random(seed)
    objective = random_term(draw, depth) + x
    sides = [random_term(draw, depth - 1) + y, random_term(draw, 0) - x / 3][: draw.randint(1, 2)]
    constraints = [sp.Or(*(sp.Ge(side, 0, evaluate=False) for side in sides)), abs(c) <= 2]
    box = {x: (-1, 2), y: (-2, 1), t: (-1, draw.choice([2, 4, 6]))}
    arguments = {"constraints": constraints, "variables": [x, y, t, c], "bounds": box}
    evaluate = sp.lambdify([x, y, t, c], [objective, *sides], "mpmath")
    samples = []
    for _ in range(30):
        point = [
            *(draw.uniform(*ends) for ends in box.values()),
            complex(draw.uniform(-1, 1), draw.uniform(-1, 1)),
        ]
        value, *slacks = (float(mpmath.re(part)) for part in evaluate(*point))
        samples.append((point, value if max(slacks) >= 0 else None))
    return objective, arguments, samples, evaluate


@pytest.mark.parametrize("seed", range(40))
def test_rewriting_keeps_the_value_and_the_feasibility_of_every_point(seed):
    objective, arguments, samples, _ = random_problem(seed, 3)
    problem = pickle.loads(pickle.dumps(read_problem(objective, **arguments)))
    for start, value in samples[:8]:
        point = problem.completed(start).tolist()
        failures = [-g(point) / (1 + g.absolute()(list(map(abs, point)))) for g in problem.inequalities]
        failures += [abs(h(point)) / (1 + h.absolute()(list(map(abs, point)))) for h in problem.equalities]
        for matrix in problem.matrices:
            failures.append(-np.linalg.eigvalsh([[float(p(point)) for p in row] for row in matrix])[0])
        assert (max(failures) < 1e-12) == (value is not None)
        assert value is None or problem.value(point) == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_no_bound_is_beyond_a_sampled_value(seed):
    objective, arguments, samples, evaluate = random_problem(seed, 1 + seed % 2)
    values = [value for _, value in samples if value is not None]
    result = moments.minimize(objective, **arguments, time_limit=30)
    assert -math.inf < result.bound <= min(values, default=math.inf) + 1e-12
    for point in result.points:
        value, *slacks = (float(mpmath.re(part)) for part in evaluate(*point[:3].real, complex(point[3])))
        assert value == pytest.approx(result.value, abs=1e-5)
        assert max(slacks) >= -1e-6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("objective", "constraints", "integers", "optimum"),
    [
        (k, [k > 0], None, 1),
        ("-n", ["n/3 < 1.5"], "n", -4),
        ("-n", ["0 < n/3 < 2"], "n", -5),
        ("m^2 + n^2", ["|m - n| > 0"], "m n", 1),
        (x, [sp.Implies(k >= 1, x >= 2), k >= 1, k <= 3, x >= 0, x <= 5], None, 2),
    ],
    ids=str,
)
def test_a_strict_inequality_between_integers_is_exact(objective, constraints, integers, optimum):
    result = moments.minimize(objective, constraints, integers=integers)
    assert (result.status, result.value) == ("optimal", pytest.approx(optimum, abs=1e-7))


@pytest.mark.parametrize("constraint", ["n > x", "|x| > n", "|n/2| > 0", "n > pi", "1/n > 0", "sqrt(n) > 1"])
def test_a_strict_inequality_is_not_tightened_where_values_lie_between(constraint):
    with pytest.warns(UserWarning, match="strict"):
        read_problem("n + x", [constraint], integers="n")


@pytest.mark.parametrize("text", ["|2|x| - 1|", "|2|x + 1| - y|", "|x|y|z|", "|2|(x - 1)| - 1|"])
def test_bars_that_pair_up_in_two_ways_are_refused(text):
    with pytest.raises(ValueError, match="two ways"):
        read_problem(text)


def test_bars_that_pair_up_in_one_way_are_read():
    read = read_problem("2|x| + 3|y| + |x||y| + |2*|x| - 1| + |x| y + |y|")
    assert read.value(read.completed([-2, -3])) == 4 + 9 + 6 + 3 - 6 + 3


def test_a_cancelled_denominator_does_not_exclude_another_case():
    either = "x = 0 or 1/(1 + 1/x) = 1/2"
    with pytest.raises(ValueError, match="1/x stands within an Or"):
        read_problem("x", [either, "0 <= x <= 3"])
    assert moments.minimize("x", [either, "1/2 <= x <= 3"]).value == pytest.approx(1)
