import itertools
import math

import cvxpy as cp
import numpy as np
import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev

import moments
from benchmarks.bench_degree import area_bound, time_bound
from moments import AffinePolynomial, InputError
from moments.algebra import monomials as mono
from moments.algebra.basis import Basis
from moments.algebra.rational import RationalPolynomial

t, x, y = sympy.symbols("t x y")
MIXED = Basis(frozenset([0, 2]))
terms = st.lists(st.integers(0, 2), max_size=7).map(lambda indices: tuple(sorted(indices)))
polynomials = st.dictionaries(terms, st.integers(-9, 9), max_size=6).map(RationalPolynomial)


def test_the_elements_are_numpys():
    for degree in (0, 1, 2, 7, 30):
        element = MIXED.polynomial(RationalPolynomial({(0,) * degree: 1}))
        assert [element[(0,) * k] for k in range(degree + 1)] == chebyshev.cheb2poly(
            [0] * degree + [1]
        ).tolist()


@given(polynomials)
def test_values_and_derivatives_do_not_depend_on_the_basis(p):
    assert MIXED.polynomial(MIXED.coefficients(p)) == p
    point, stack = np.array([0.3, -1.5, -0.9]), MIXED.stack([p], 3)
    assert stack.values(point) == pytest.approx([float(p(point))], abs=1e-11)
    slopes, _, variables = stack.derivatives()
    assert slopes.values(point) == pytest.approx(
        [float(p.derivative(i)(point)) for i in variables], abs=1e-10
    )


@given(terms, terms, terms)
def test_products_of_elements(a, b, c):
    _, rows, weights = MIXED.products(*(mono.from_tuples([term]) for term in (a, b, c)))
    point = np.array([0.3, -1.5, 1.2])
    values = MIXED.evaluate(mono.from_tuples([a, b, c]), point)
    assert weights @ MIXED.evaluate(rows, point) == pytest.approx(values.prod())
    assert (np.abs(values) <= MIXED.largest(mono.from_tuples([a, b, c]), np.abs(point)) * (1 + 1e-12)).all()


def assert_proved(result, optimum):
    assert result.certified
    assert result.value == pytest.approx(optimum, abs=1e-7)
    assert result.certificate.judged()[1] is None


@pytest.mark.parametrize(("n", "optimum"), [(20, -1.0987691), (30, -1.0994523), (40, -1.0996918)])
def test_a_tilted_chebyshev_polynomial(n, optimum):
    result = moments.minimize(sympy.chebyshevt(n, x) + x / 10, "-1 <= x <= 1")
    assert_proved(result, optimum)
    assert result.moment_matrix[0, 1:3] == pytest.approx(result.points[0, 0] ** np.array([1, 2]), abs=1e-4)


def test_a_random_trigonometric_polynomial_of_degree_24():
    pairs = list(enumerate(np.random.default_rng(0).normal(size=(24, 2)).tolist(), 1))
    f = sum(a * sympy.cos(k * t) + b * sympy.sin(k * t) for k, (a, b) in pairs)
    assert_proved(moments.minimize(f), sympy.lambdify(t, f)(np.linspace(0, math.tau, 1_000_001)).min())


@pytest.mark.parametrize(
    ("f", "constraints", "optimum"),
    [
        (x**3 - y**2 * x, "x^2 + y^2 <= 1", -1),
        (x * y + x, ["y^2 = 1", "1/3 <= x <= 7/3"], 0),
        (x + y, moments.psd([[1 + x, y], [y, 1 - x]]), -math.sqrt(2)),
        (x / (1 + x**2), "-3 <= x <= 2", -0.5),
    ],
    ids=range(4),
)
def test_the_basis_may_be_asked_for(f, constraints, optimum):
    assert_proved(
        moments.minimize(f, [constraints, "-3 <= x <= 3", "-2 <= y <= 2"], basis="chebyshev"), optimum
    )


@pytest.mark.parametrize(
    ("basis", "cause"), [("chebyshev", "x has none"), ("legendre", "one of"), (None, "one of")]
)
def test_a_basis_that_cannot_serve_is_refused(basis, cause):
    with pytest.raises(InputError, match=cause):
        moments.minimize("x^4 - x", basis=basis)


@pytest.mark.parametrize("n", [16, 24, 30])
def test_chebyshevs_extremal_problem(n):
    c = cp.Variable(n + 1)
    given_terms = AffinePolynomial({sympy.chebyshevt(k, x): c[k] for k in range(n + 1)})
    unknown = AffinePolynomial.unknown(x, n)
    for p, leading in ((given_terms, c[n]), (unknown, unknown.coefficients[x**n] / 2 ** (n - 1))):
        sides = [moments.sos_constraint(1 + sign * p, "-1 <= x <= 1") for sign in (1, -1)]
        problem = cp.Problem(cp.Maximize(leading), sides[0] + sides[1])
        assert problem.solve(solver="CLARABEL") == pytest.approx(1, abs=1e-6)
        assert float(p.value.subs(x, sympy.Rational(99, 100))) == pytest.approx(
            math.cos(n * math.acos(0.99)), abs=1e-5
        )


def test_squares_of_degree_30_on_an_interval():
    p = sympy.chebyshevt(30, x) + x / 10
    assert moments.sos(p + sympy.Rational(11, 10), "-1 <= x <= 1").certificate.judged()[1] is None
    assert moments.sos(p + sympy.Rational(1099, 1000), "-1 <= x <= 1").status == "negative"


def test_bounds_on_an_area_fall_with_the_degree():
    results = [area_bound(degree) for degree in (12, 16)]
    bounds = [result.bound for result in results]
    assert all(a > b + 0.01 for a, b in itertools.pairwise([*bounds, math.pi / 4]))
    assert results[-1].certificate.judged()[1] is None


def test_bounds_on_a_least_time_rise_with_the_degree():
    results = [time_bound(degree) for degree in (4, 6, 8)]
    assert 1 < results[0].bound < results[1].bound < results[2].bound < 3.5
    assert results[-1].certificate.judged()[1] is None
