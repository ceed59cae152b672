import itertools

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import moments
from moments.algebra.polynomial import Polynomial
from moments.algebra.rational import RationalPolynomial, rounded_stack
from moments.forms import minimize_form
from moments.relaxation.cliques import Cliques
from moments.relaxation.structure import Structure


def chain(count, seed, degree=4):
    generator, x = np.random.default_rng(seed), sp.symbols(f"x:{count}")
    terms = (a**i * b**j for a, b in itertools.pairwise(x) for i, j in ((1, 1), (1, 0), (degree - 2, 1)))
    return sp.Add(*(generator.normal() * term for term in terms)), x


@given(st.lists(st.lists(st.integers(0, 11), min_size=1, max_size=3), min_size=1, max_size=16))
def test_cliques_are_maximal_cover_the_groups_and_intersect_in_order(groups):
    cliques = Cliques.covering(groups)
    members = [set(clique) for clique in cliques.members]
    assert all(set(group) <= members[cliques.holding(group)] for group in groups)
    assert not any(a <= b for a, b in itertools.permutations(members, 2))
    for number, clique in enumerate(members[1:], 1):
        assert any(clique & set().union(*members[:number]) <= earlier for earlier in members[:number])


@pytest.mark.parametrize("seed", range(4))
def test_no_sparse_bound_exceeds_the_dense_one(seed):
    objective, x = chain(5, seed)
    kinds = ("none", "correlative", "term")
    dense, split, terms = (
        moments.minimize(objective, [v**2 <= 1 for v in x], order=2, sparsity=s) for s in kinds
    )
    assert split.bound <= dense.bound + 1e-5
    assert all(attempt.bound <= dense.bound + 1e-5 for attempt in terms.history)
    assert terms.bound == pytest.approx(dense.bound, abs=1e-5), "the steps end at the dense bound"
    assert max(split.history[0].sizes) == 6 < max(dense.history[0].sizes)
    assert all(result.certificate.verify() for result in (dense, split, terms))


@pytest.mark.parametrize("seed", range(3))
def test_order_1_loses_nothing_to_a_chordal_split(seed):
    objective, x = chain(9, seed, degree=3)
    constraints = [*(v**2 <= 1 for v in x), x[0] * x[8] >= -0.5, sum(v**2 for v in x) <= 5]
    dense, split = (
        moments.minimize(objective, constraints, order=1, sparsity=s) for s in ("none", "correlative")
    )
    assert split.bound == pytest.approx(dense.bound, abs=1e-5)
    assert max(split.history[0].sizes) <= 4


def test_sign_symmetry_splits_the_blocks():
    result = moments.minimize("x^4 + y^4 + z^4 + x^2 y^2 - x^2 + y z", order=2, sparsity="none")
    assert result.history[0].sizes == {5: 1, 2: 2, 1: 1}
    assert len(result.points) == 4


def test_a_long_constrained_chain_agrees_with_dynamic_programming():
    objective, x = chain(130, 0)
    result = moments.minimize(objective, [v**2 <= 1 for v in x], max_order=3)
    grid = np.linspace(-1, 1, 201)
    coefficients, best = objective.as_coefficients_dict(), np.zeros(len(grid))
    for a, b in itertools.pairwise(x):
        link = np.outer(float(coefficients[a * b]) * grid + float(coefficients[a**2 * b]) * grid**2, grid)
        best = (link + (best + float(coefficients[a]) * grid)[:, None]).min(axis=0)
    assert (result.status, result.proof) == ("optimal", "verified")
    assert result.bound <= best.min() == pytest.approx(result.value, rel=1e-4)
    assert result.history[0].sparsity == "correlative"


def test_an_expanded_broyden_function_is_verified_by_its_cliques():
    x = [0, *sp.symbols("x1:61"), 0]
    residuals = ((3 - 2 * x[i]) * x[i] - x[i - 1] - 2 * x[i + 1] + 1 for i in range(1, 61))
    result = moments.minimize(sp.Add(*(sp.expand(r**2) for r in residuals)))
    assert (result.status, result.proof) == ("optimal", "verified")
    assert -1e-6 <= result.bound <= 0 <= result.value
    assert result.history[0].sizes == {10: 58}


def test_minimizers_are_glued_across_cliques():
    x = sp.symbols("x:12")
    objective = sp.expand(
        (x[0] - 1) ** 2 * (x[0] - 2) ** 2 + sum((a - b) ** 2 for a, b in itertools.pairwise(x))
    )
    result = moments.minimize(objective, [v * (3 - v) >= 0 for v in x], sparsity="correlative")
    np.testing.assert_allclose(result.points, [[1] * 12, [2] * 12], atol=1e-9)


def test_new_coefficients_reuse_the_structure(monkeypatch):
    def solve(a, b):
        form = Polynomial.quadratic_form([[a, 1], [1, b]])
        assert minimize_form(form, order=1).bound == pytest.approx(np.linalg.eigvalsh([[a, 1], [1, b]])[0])
        assert moments.minimize(f"{a}x^4 + {b}x y + y^3", ["x^2 + y^2 <= 1"], order=2).certified

    solve(2, 3)
    monkeypatch.setattr(Structure, "build", lambda *_: pytest.fail("a structure was built again"))
    solve(5, 4)


def test_a_form_is_bounded_only_within_the_stated_radius():
    """On the hyperbola u² − v² = 1 the form u² has the minimum 1, and −v² has none."""
    u, v = Polynomial.variables(2)
    assert minimize_form(u * u, order=1, gauge=u * u - v * v, radius=3).bound == pytest.approx(1)
    assert minimize_form(-(v * v), order=1, gauge=u * u - v * v, radius=3).bound <= -4


def test_the_rounding_of_a_long_sum_does_not_grow_with_its_length():
    count = 20_000
    total = rounded_stack([RationalPolynomial({(i,): 1 for i in range(count)})], count)
    assert total.values(np.full(count, 0.1))[0] == pytest.approx(2000, rel=8 * 2.0**-52, abs=0)
