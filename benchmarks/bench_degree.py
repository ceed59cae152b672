"""High degrees.

Default settings, one run each. The bounds on an area and on a least time are those of half the degree as the order.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import sympy

import moments
from benchmarks.harness import Row, duration

t, x, y, u = sympy.symbols("t x y u")
LIMIT = 20


def exponents(degree: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]


def area_bound(degree: int) -> moments.MeasureSolution:
    """Of the disc of radius ½, from Lebesgue's moments on [−1, 1]²."""
    disc, rest = (
        moments.Measure([x, y], "x^2 + y^2 <= 1/4"),
        moments.Measure([x, y], ["-1 <= x <= 1", "-1 <= y <= 1"]),
    )
    lebesgue = [
        disc.integral(x**i * y**j) + rest.integral(x**i * y**j)
        == sympy.Rational(4 * (i % 2 == j % 2 == 0), (i + 1) * (j + 1))
        for i, j in exponents(degree)
    ]
    return moments.maximize_integral(disc.mass, lebesgue, order=degree // 2)


def time_bound(degree: int) -> moments.MeasureSolution:
    """For x′ = y, y′ = u, from (1, 1) to the origin."""
    path = moments.Measure([x, y, u], ["-1 <= u <= 1", "y >= -1", "x^2 + y^2 <= 4"])
    tests = [x**i * y**j for i, j in exponents(degree)[1:]]
    dynamics = [path.integral(y * v.diff(x) + u * v.diff(y)) == -1 for v in tests]
    return moments.minimize_integral(path.mass, dynamics, order=degree // 2)


def extremal(degree: int) -> float:
    c = cp.Variable(degree + 1)
    p = moments.AffinePolynomial({sympy.chebyshevt(k, x): c[k] for k in range(degree + 1)})
    below, above = (moments.sos_constraint(1 + sign * p, "-1 <= x <= 1") for sign in (1, -1))
    return float(cp.Problem(cp.Maximize(c[degree]), below + above).solve(solver="CLARABEL"))


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def rows() -> Iterator[Row]:
    moments.minimize("x^4 - x")  # the imports
    pairs = enumerate(np.random.default_rng(0).normal(size=(24, 2)).tolist(), 1)
    wave = sum(a * sympy.cos(k * t) + b * sympy.sin(k * t) for k, (a, b) in pairs)
    for what, *problem in (
        ("T₄₀(x) + x/10 on [−1, 1]", sympy.chebyshevt(40, x) + x / 10, "-1 <= x <= 1"),
        ("a random trigonometric polynomial of degree 24", wave),
    ):
        result, seconds = timed(partial(moments.minimize, *problem))
        met = result.certified and seconds <= LIMIT
        yield Row(what, f"{result.status} in {duration(seconds)}", target=f"certified in {LIMIT} s", met=met)
    error = abs(extremal(30) - 1)
    yield Row(
        "Chebyshev's extremal problem, degree 30", f"off by {error:.0e}", target="1e-5", met=error <= 1e-5
    )
    for what, bound, degrees in (
        ("a disc's area, π/4", area_bound, (12, 16)),
        ("a least time, 3.5", time_bound, (8, 12)),
    ):
        for degree in degrees:
            result, seconds = timed(partial(bound, degree))
            yield Row(f"{what}, degree {degree}", f"bound {result.bound:.5f} in {duration(seconds)}")
