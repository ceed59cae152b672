"""`import moments.pyomo` registers Pyomo's `SolverFactory("moments")`.

Example:
    >>> import moments.pyomo, pyomo.environ as pyo
    >>> model = pyo.ConcreteModel()
    >>> model.x = pyo.Var(bounds=(-1, 2))
    >>> model.cost = pyo.Objective(expr=-model.x**2)
    >>> results = pyo.SolverFactory("moments").solve(model)
    >>> model.x.value, results.certificate.verify()
    (2.0, True)
"""

from __future__ import annotations

import importlib.metadata
import math
import re
import time
from typing import Any

from moments.support.errors import InputError, require

require("pyomo.environ", "pyomo")

from pyomo.core.base.PyomoModel import ModelSolutions  # noqa: E402
from pyomo.core.expr.symbol_map import SymbolMap  # noqa: E402
from pyomo.opt import (  # noqa: E402
    OptSolver,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from moments.io.pyomo_model import PyomoModel  # noqa: E402
from moments.solve.optimize import solve_described  # noqa: E402
from moments.solve.result import Solution  # noqa: E402
from moments.support.files import write_text  # noqa: E402

_OPTIONS = (
    "time_limit",
    "tol",
    "order",
    "max_order",
    "branch",
    "sparsity",
    "solver",
    "solver_options",
    "executor",
)
_ABOUT_FILES = {
    "keepfiles",
    "symbolic_solver_labels",
    "suffixes",
    "report_timing",
    "io_options",
    "file_determinism",
}
_ENDINGS = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "feasible": (SolverStatus.ok, TerminationCondition.feasible),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded),
    "unknown": (SolverStatus.warning, TerminationCondition.unknown),
}


@SolverFactory.register("moments", doc="Global optima of polynomial models, with proofs")
class MomentsSolver(OptSolver):
    """Its `options` are arguments of `moments.minimize`, such as `tol` and `time_limit`."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**({"type": "moments"} | settings))
        for capability in ("linear", "integer", "quadratic_objective", "quadratic_constraint"):
            self._capabilities[capability] = True

    def _get_version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", importlib.metadata.version("moment-geometry"))[:3]))

    def warm_start_capable(self) -> bool:
        return True

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        timelimit: float | None = None,
        load_solutions: bool = True,
        warmstart: bool = False,
        options: dict[str, Any] | None = None,
        options_string: str = "",
        logfile: str | None = None,
        **ignored: Any,
    ) -> SolverResults:
        """Find the global optimum of a model, with a checked bound.

        Args:
            model: A concrete model, or a block of one.
            tee: Print each relaxation and the outcome.
            timelimit: Seconds after which the best point and bound so far are returned.
            load_solutions: Put the best point into the variables, and fill the suffixes `dual` and `rc`.
                Otherwise `model.solutions.load_from(results)` does so later.
            warmstart: Start from the variables' values, if all have one.
            options: For this call, above the solver's own `options`.
            options_string: The same, as in "tol=1e-4 max_order=2".
            logfile: A file for what `tee` prints.
            **ignored: Pyomo's arguments about its temporary files, of which there are none here.

        Returns:
            Pyomo's results, with two more attributes: `certificate`, and `moments`, the result of `minimize`.
        """
        began = time.monotonic()
        chosen = {**self.options, **(options or {}), **self._options_string_to_dict(options_string)}
        if unknown := (chosen.keys() - set(_OPTIONS)) | (ignored.keys() - _ABOUT_FILES):
            raise InputError(f"moments does not know {min(unknown)!r}: its options are {', '.join(_OPTIONS)}")
        chosen |= {} if timelimit is None else {"time_limit": timelimit}
        read = PyomoModel(model)
        if tee:
            print(
                f"moments: {len(read.variables)} variables, {len(read.constraints)} constraints", flush=True
            )
        answer = solve_described(read.arguments(warmstart) | chosen)
        seconds = time.monotonic() - began
        results = _results(read, answer, seconds, chosen.get("time_limit"))
        outcome = f"{answer.status}: best {answer.value}, bound {answer.bound}, {answer.nodes} nodes, {seconds:.2f} s"
        log = "\n".join([*map(repr, answer.history), outcome, answer.message])
        if tee:
            print(log)
        if logfile is not None:
            write_text(logfile, log + "\n")
        if not hasattr(model, "solutions"):
            model.solutions = ModelSolutions(model)
        if load_solutions and len(results.solution):
            model.solutions.load_from(results)
            results.solution.clear()
        return results


def _results(read: PyomoModel, answer: Solution, seconds: float, limit: float | None) -> SolverResults:
    results, sense = SolverResults(), 1 if read.sense == "min" else -1
    vars(results).update(moments=answer, certificate=answer.certificate, _smap=None, _smap_id=None)
    solver, problem = results.solver, results.problem
    solver.name, solver.message, solver.wallclock_time, solver.time = (
        "moments",
        answer.message,
        seconds,
        seconds,
    )
    solver.status, solver.termination_condition = _ENDINGS[answer.status]
    is_late = limit is not None and (seconds >= limit or re.search("time.limit", answer.message))
    if is_late and answer.status in ("feasible", "unknown"):
        solver.status, solver.termination_condition = SolverStatus.aborted, TerminationCondition.maxTimeLimit
    solver.statistics.branch_and_bound.number_of_bounded_subproblems = answer.nodes
    # Pyomo's bounds hold on the whole feasible set, which a numerical one need not.
    bound = answer.bound if answer.proof == "verified" else -sense * math.inf
    best = (
        bound if answer.status == "unbounded" else sense * math.inf if answer.value is None else answer.value
    )
    problem.lower_bound, problem.upper_bound = (bound, best)[::sense]
    problem.name, problem.sense = read.name, "minimize" if sense == 1 else "maximize"
    problem.number_of_objectives, problem.number_of_constraints = len(read.objectives), len(read.constraints)
    problem.number_of_variables, problem.number_of_integer_variables = len(read.variables), len(read.integers)
    problem.number_of_binary_variables = sum(variable.is_binary() for variable in read.variables)
    problem.number_of_continuous_variables = len(read.variables) - len(read.integers)
    if answer.value is not None and answer.status != "unbounded":
        _add_point(results, read, answer)
    return results


def _add_point(results: SolverResults, read: PyomoModel, answer: Solution) -> None:
    solution, symbols = results.solution.add(), SymbolMap()
    solution.status = SolutionStatus.optimal if answer.certified else SolutionStatus.feasible
    solution.gap, multipliers = answer.gap, list(map(float, answer.multipliers or ()))
    for component in (*read.objectives, *read.constraints, *read.variables):
        symbols.addSymbol(component, component.name)
    for objective in read.objectives:
        solution.objective[objective.name] = {"Value": answer.value}
    for constraint, dual in zip(read.constraints, multipliers, strict=False):
        if not math.isnan(dual):
            solution.constraint[constraint.name] = {"Dual": dual}
    costs = multipliers[len(read.constraints) :]
    for variable, value, cost in zip(read.variables, answer.points[0].tolist(), costs, strict=True):
        solution.variable[variable.name] = {"Value": value} | ({} if math.isnan(cost) else {"Rc": cost})
    vars(results)["_smap"] = symbols
