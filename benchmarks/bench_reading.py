"""Reading problems.

The library's instances are read from text into exact polynomials. SCIP's own reader, in C and in floating point,
reads the same instances from .pip files, and so does ours.
"""

import json
import statistics
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pyscipopt

from benchmarks.harness import SHARED, Row, best_times, timing_row
from moments.algebra.rational import RationalPolynomial
from moments.io.problem_file import read_problems
from moments.model.problem import Problem
from moments.model.reading import read_problem


def problem_of(arguments: dict[str, Any], variables: Any = None) -> Problem:
    rest = {name: arguments.get(name) for name in ("integers", "bounds")}
    sense, variables = 1 if arguments["sense"] == "min" else -1, variables or arguments["variables"]
    return read_problem(arguments["objective"], arguments["constraints"], variables, sense=sense, **rest)


def with_linear_objective(instance: dict[str, Any]) -> Problem:
    """SCIP takes no other."""
    if problem_of(instance | {"constraints": []}).objective.degree <= 1:
        return problem_of(instance)
    constraints = [*instance["constraints"], f"goal = {instance['objective']}"]
    return problem_of(
        instance | {"objective": "goal", "constraints": constraints}, [*instance["variables"], "goal"]
    )


def write_by_scip(problem: Problem, path: Path) -> None:
    model = pyscipopt.Model()
    model.hideOutput()
    x = [
        model.addVar(name, "I" if i in problem.integers else "C", None)
        for i, name in enumerate(problem.names)
    ]

    def in_scip(p: RationalPolynomial) -> Any:
        return pyscipopt.quicksum(float(v) * pyscipopt.quickprod(x[i] for i in t) for t, v in p.terms.items())

    for g in problem.inequalities:
        variable, slope = x[g.variables[0]], g[g.variables] if g.degree == 1 else 0
        if slope == 1 and variable.getLbOriginal() <= -1e20:
            model.chgVarLb(variable, float(-g[()]))
        elif slope == -1 and variable.getUbOriginal() >= 1e20:
            model.chgVarUb(variable, float(g[()]))
        else:
            model.addCons(in_scip(g) >= 0)
    for h in problem.equalities:
        model.addCons(in_scip(h) == 0)
    model.setObjective(
        in_scip(problem.objective * problem.sense), "minimize" if problem.sense == 1 else "maximize"
    )
    model.writeProblem(str(path), verbose=False)


def library(shared: Path) -> list[dict[str, Any]]:
    return json.loads((shared / "problems" / "library.json").read_text())


def rows() -> Iterator[Row]:
    def by_scip() -> None:
        model = pyscipopt.Model()
        model.hideOutput()
        model.readProblem(str(path))

    times = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model.pip"
        for instance in library(SHARED):
            write_by_scip(with_linear_objective(instance), path)
            calls = partial(problem_of, instance), lambda: problem_of(read_problems(path)[0][0]), by_scip
            times.append(best_times(*calls, rounds=1, at_least=0.005))
    for label, summary in (("the median instance", statistics.median), ("the slowest", max)):
        text, pip, peer = map(summary, zip(*times, strict=True))
        yield timing_row(f"{label}, from text", text, "SCIP, with its start", peer)
        yield timing_row(f"{label}, from a .pip file", pip, "SCIP, with its start", peer)
