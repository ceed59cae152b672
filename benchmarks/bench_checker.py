"""The exact checker.

Each reference problem is solved, its steps are written, and the checker judges the text. Broyden's function is
expanded, so that its proof needs Gram matrices.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import sympy

import moments
from benchmarks import large_problems, problem_set
from benchmarks.harness import SHARED, Row, duration
from moments import checker


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def checked(name: str, solve: Callable[[], Any]) -> tuple[Row, float, float]:
    result, solving = timed(solve)
    text, writing = timed(lambda: result.certificate.text)
    (_, cause), checking = timed(lambda: checker.check(text))
    ours = f"{len(text) / 1000:,.1f} kB, written in {duration(writing)}, checked in {duration(checking)}"
    return (
        Row(name, cause or ours, f"the solve: {duration(solving)}", f"{checking / solving:.2g}×"),
        solving,
        checking,
    )


def rows() -> Iterator[Row]:
    moments.minimize("x^4 - x")
    runs = [
        checked(name, partial(problem_set.solve, problem))
        for name, problem in problem_set.load(SHARED).items()
    ]
    solving, checking = (statistics.median(run[k] for run in runs) for k in (1, 2))
    ratio = checking / solving
    yield Row(
        "the median check",
        duration(checking),
        f"the median solve: {duration(solving)}",
        f"{ratio:.2g}×",
        "≤ 1",
        ratio <= 1,
    )
    yield from (replace(row, published=False) for row, _, _ in runs)
    terms, _ = large_problems.broyden_tridiagonal(1000)
    for form, parts in (("as squares", terms), ("expanded", map(sympy.expand, terms))):
        yield checked(f"Broyden in 1,000 variables, {form}", partial(moments.minimize, sympy.Add(*parts)))[0]
    quartic, sphere = large_problems.quartic_on_the_sphere(24)
    hard = {
        "x¹⁰⁰ + y¹⁰⁰ − x³y + x": ("x^100 + y^100 - x^3 y + x",),
        "a quartic in 24 variables": (sympy.Add(*quartic), sphere),
    }
    for (name, problem), limit in zip(hard.items(), (1, 3), strict=True):
        seconds = timed(partial(moments.minimize, *problem, time_limit=limit))[1]
        yield Row(
            f"{name}, with time_limit={limit}",
            duration(seconds),
            target="≤ 110% + 1 s",
            met=seconds <= 1.1 * limit + 1,
            published=False,
        )
