"""Polynomial problems with known optima.

Settled means optimal with every listed minimizer, or rightly infeasible or unbounded. The peer is ncpol2sdpa with
SCS, given the right order and stopped after 5 s. It checks nothing and gives no points.
"""

import multiprocessing
import time
from collections.abc import Iterator
from typing import Any

import moments
from benchmarks import problem_set
from benchmarks.harness import SHARED, Row, duration
from benchmarks.peer_ncpol2sdpa import relaxation_value
from moments.algebra.symbolic import to_sympy
from moments.model.reading import read_problem

PEER_SECONDS = 5


def peer_value(problem: dict[str, Any], order: int) -> tuple[float | None, float]:
    sense = 1 if problem["sense"] == "min" else -1
    read = read_problem(problem["objective"], problem["constraints"], problem["variables"], sense=sense)
    inequalities, equalities = (
        [to_sympy(p, read.symbols) for p in part] for part in (read.inequalities, read.equalities)
    )
    value, seconds = relaxation_value(
        to_sympy(read.objective, read.symbols), inequalities, equalities, read.symbols, order
    )
    return value and sense * value, seconds


def peer_cells(problem: dict[str, Any], order: int, ours: float) -> tuple[str, str]:
    if "psd" in problem or "/(" in problem["objective"]:
        return "not run", ""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            value, seconds = pool.apply_async(peer_value, (problem, order)).get(PEER_SECONDS)
        except multiprocessing.TimeoutError:
            return f"over {PEER_SECONDS} s", ""
        except Exception as error:  # the peer's failure is a result
            return f"fails ({type(error).__name__})", ""
    optimum, sense = problem["optimum"], 1 if problem["sense"] == "min" else -1
    above = (
        not isinstance(optimum, str)
        and value is not None
        and sense * (value - optimum) > 1e-6 * max(1, abs(optimum))
    )
    shown = "no value" if value is None else f"{value:.7g}" + (", past the optimum" if above else "")
    faster = (
        f"{seconds / ours:.2g}× faster" if ours <= seconds else f"the peer is {ours / seconds:.2g}× faster"
    )
    return f"{shown}, {duration(seconds)}", faster


def rows() -> Iterator[Row]:
    problems = problem_set.load(SHARED)
    moments.minimize("x^4 - x")
    relaxation_value("x**2", [], [], read_problem("x").symbols, 1)
    settled, wrong, ahead, behind, past, total_seconds = set(), 0, 0, 0, 0, 0.0
    for name, problem in problems.items():
        start = time.perf_counter()
        result = problem_set.solve(problem, time_limit=60)
        seconds = time.perf_counter() - start
        wrong += problem_set.wrong_claim(problem, result)
        settled |= {name} if problem_set.settled(problem, result) else set()
        order = f"order {result.order}" if result.order else "a curve"
        ours = f"{result.status}, {result.proof}, {order}, {duration(seconds)}"
        label = problem["optimum"] if isinstance(problem["optimum"], str) else f"{problem['optimum']:.7g}"
        peer = peer_cells(problem, problem.get("order") or result.order or 2, seconds)
        ahead, past = (
            ahead + (peer[0].startswith("over") or peer[1][:1].isdigit()),
            past + ("past" in peer[0]),
        )
        behind, total_seconds = behind + peer[1].startswith("the peer"), total_seconds + seconds
        yield Row(f"{name} ({label})", ours, *peer, published=False)
    others = {name for name, problem in problems.items() if "psd" in problem or "/(" in problem["objective"]}
    count, total = len(settled - others), len(problems) - len(others)
    yield Row("the time for all", duration(total_seconds), f"faster on {behind}", f"we are faster on {ahead}")
    yield Row("wrong claims", str(wrong), f"{past} values past the optimum", target="none", met=wrong == 0)
    yield Row("polynomial problems settled", f"{count} of {total}", target="at least 29", met=count >= 29)
    rest = f"{len(settled & others)} of {len(others)}"
    yield Row("rational and matrix problems settled", rest, target="all", met=others <= settled)
