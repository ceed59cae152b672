"""The one place that hands a program to CVXPY. What comes back is an answer, to be checked elsewhere."""

from __future__ import annotations

import ctypes
import functools
import math
import os
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
from scipy import sparse

from moments.algebra.expression import shortened
from moments.relaxation.program import Identity, Layout, Program
from moments.sdp.isolated import call_isolated
from moments.support import deadline
from moments.support.arrays import Floats
from moments.support.errors import InputError

# Clarabel factors a dense matrix of side n(n+1)/2 for each block of side n, so its cost grows as n⁶, while an
# SCS iteration costs n³. These are its predicted seconds below which it goes first, and above which it is not
# tried at all. Programs of small blocks go to it first however many blocks they have.
_CLARABEL_FIRST_SECONDS = 0.1
_CLARABEL_FIRST_BLOCK = 21
_CLARABEL_AT_MOST_SECONDS = 40.0
_FILL_SECONDS = 1.5e-10  # times the cube of the side of a matrix that it factors as dense
# SCS runs in rounds of (tolerance, iterations), each warm-started from the last, so that a caller whose check
# is already content stops early.
_SCS_ROUNDS = ((1e-9, 1500), (1e-11, 3000), (1e-11, 15000))
_SCS_ROUNDS_BEFORE_CLARABEL = 2
_SCS_ROUND_AT_MOST_SECONDS = 120.0
# A restart costs iterations, so a looser round comes first only where each iteration is slow.
_SCS_LOOSE, _SLOW_ITERATION_SECONDS = 1e-7, 5e-3
# A solve gets a process of its own, at the cost of a second or so, if a stretch in which it cannot be stopped
# may pass the time limit by this much, or is predicted to keep Ctrl-C waiting this long.
_OVERRUN_SECONDS, _DEAF_SECONDS = 0.4, 4.0
_HANDOVER_SECONDS = 4e-6  # of each coefficient, through CVXPY and a solver's set-up
_UNDERESTIMATE = 10.0  # the most by which Clarabel's time has been seen to pass its prediction
_ITERATIONS = 12  # of an interior-point solve, at the least
_SOLVER_SHARE = 0.9  # of the time left; the rest is for checking what it returns
_DEFAULT_OPTIONS = {"CVXOPT": {"kktsolver": "robust"}}  # its default needs independent equations
_SCS_INTERRUPTED = -5
_OUR_SOLVERS = ("SCS", "CLARABEL")
_CLARABEL_OPTIONS = {
    "tol_gap_abs": 1e-11,
    "tol_gap_rel": 1e-11,
    "tol_feas": 1e-11,
    "max_iter": 100,
    "chordal_decomposition_enable": False,  # Gram blocks are dense
    "accept_unknown": True,  # a stalled iterate is still worth checking
}


class Outcome(StrEnum):
    CONVERGED = "converged"
    INACCURATE = "inaccurate"
    NO_IDENTITY = "no finite bound"
    NO_MOMENTS = "no moments"
    FAILED = "solver failed"


@dataclass(frozen=True, eq=False)
class SolverAnswer:
    solver: str
    outcome: Outcome
    seconds: float  # inside the solver
    identity: Identity | None = None
    moments: Floats | None = None
    error: str = ""  # the solver's own words


@dataclass(frozen=True)
class SolverChoice:
    """`name=None` chooses between SCS and Clarabel."""

    name: str | None = None
    options: Mapping[str, Any] = field(default_factory=dict)


def choose_solver(name: object, options: object) -> SolverChoice:
    """The user's `solver=` and `solver_options=`, checked."""
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"solver_options must be a dict, not {type(options).__name__}")
    if name is None:
        if options:
            raise InputError('solver_options belong to one solver: name it too, as in solver="SCS"')
        return SolverChoice()
    if str(name).upper() not in _sdp_solvers():
        raise InputError(f"solver {name!r} is not an installed SDP solver: use {', '.join(_sdp_solvers())}")
    return SolverChoice(str(name).upper(), dict(options or {}))


@functools.cache
def _sdp_solvers() -> list[str]:
    import cvxpy as cp

    probe = cp.Problem(cp.Minimize(0), [cp.Variable((3, 3), symmetric=True) >> 0])
    capable = []
    for name in cp.installed_solvers():
        try:
            probe.get_problem_data(name)
        except cp.SolverError:
            continue
        capable.append(name)
    return capable


def clarabel_seconds(layout: Layout) -> float:
    """A rough prediction, good to a factor of about five on one core."""
    entries = layout.sizes * (layout.sizes + 1) / 2
    return float(np.sum(_FILL_SECONDS * entries**3 + 1.2e-6 * entries**2))


def scs_iteration_seconds(layout: Layout) -> float:
    sizes = layout.sizes.astype(float)
    return float(np.sum(3e-10 * sizes**3 + 1e-7 * sizes**2 + 1e-6))


def _clarabel_goes_first(layout: Layout, entangled: bool) -> bool:
    if entangled:
        return clarabel_seconds(layout) <= _CLARABEL_FIRST_SECONDS / 10
    return clarabel_seconds(layout) <= _CLARABEL_FIRST_SECONDS or layout.sizes.max() <= _CLARABEL_FIRST_BLOCK


def predicted_seconds(layout: Layout, entangled: bool = False) -> float:
    """Of the first solve that would be tried."""
    first_round = _SCS_ROUNDS[0][1] * scs_iteration_seconds(layout)
    return clarabel_seconds(layout) if _clarabel_goes_first(layout, entangled) else first_round


def cone_constraints(packed: Any, layout: Layout, scales: Floats, *, batched: bool = False) -> list[Any]:
    """CVXPY constraints that make the blocks of scales·packed positive semidefinite.

    One constraint a batch keeps the hand-over linear in thousands of blocks, but CVXPY lays a batch out wrongly
    for some solvers, CVXOPT among them.
    """
    import cvxpy as cp

    constraints = []
    for batch in layout.batches:
        if batch.size == 1:
            constraints.append(packed[batch.entries] >= 0)
            continue
        for positions in [batch.positions] if batched and len(batch.positions) > 1 else batch.positions:
            columns = positions.ravel(order="F")
            shape = (len(columns), len(scales))
            unpack = sparse.csr_array((scales[columns], columns, np.arange(len(columns) + 1)), shape=shape)
            constraints.append(cp.PSD(cp.reshape(unpack @ packed, positions.shape, order="F")))
    return constraints


@contextmanager
def _stray_output_to_stderr(wanted: bool) -> Iterator[None]:
    """Some solvers print when told to be quiet, from Python or from C, which would corrupt a command's JSON."""
    with ExitStack() as stack:
        if wanted and threading.current_thread() is threading.main_thread():
            with suppress(OSError):  # a process may have no such streams
                stack.callback(os.close, saved := os.dup(1))
                stack.callback(os.dup2, saved, 1)
                os.dup2(2, 1)
            if os.name == "posix":
                stack.callback(ctypes.CDLL(None).fflush, None)
            stack.enter_context(redirect_stdout(sys.stderr))
        yield


class ConicForm:
    """A program posed in CVXPY. `ceiling` caps γ, for a program in which it may have no maximum.

    `entangled` says that many small blocks share their equations, so that a factorisation would fill in.
    """

    def __init__(self, program: Program, ceiling: float | None = None, *, entangled: bool = False) -> None:
        self.program, self._ceiling, self._entangled = program, ceiling, entangled
        gram_count = len(program.layout.weights)
        # With off-diagonal unknowns multiplied by √2, the vector's norm is the matrices' Frobenius norm.
        self._scales = np.ones(gram_count + program.multiplier_map.shape[1] + 1)
        self._scales[:gram_count] = program.layout.weights**-0.5
        self._compiled: dict[str, tuple[Any, Any, Any, Any]] = {}
        self._warm_start: dict[str, Any] = {}

    def answers(self, choice: SolverChoice) -> Iterator[SolverAnswer]:
        """Ever more costly answers, for as long as the caller asks and time remains."""
        for name, options in self._runs(choice):
            if deadline.expired():
                return
            solve = functools.partial(self._solve, name, options | dict(choice.options), choice)
            if not self._may_not_stop(name):
                answer, self._warm_start = solve()
            else:
                try:
                    answer, self._warm_start = call_isolated(solve)
                except ChildProcessError as error:
                    answer = SolverAnswer(name, Outcome.FAILED, 0.0, error=str(error))
            yield answer

    def _may_not_stop(self, name: str) -> bool:
        """SCS looks up at every iteration, Clarabel at the clock only, and other solvers never."""
        program, layout = self.program, self.program.layout
        handover = _HANDOVER_SECONDS * (program.gram_map.nnz + program.multiplier_map.nnz)
        if name == "SCS":
            return handover > max(_OVERRUN_SECONDS, deadline.remaining() / 4)
        predicted = clarabel_seconds(layout) * (1 if name == "CLARABEL" else 5)
        # Blocks on cliques fill in no further than their own size, which the prediction covers.
        fill = self._entangled * _FILL_SECONDS * (len(layout.weights) + len(program.objective)) ** 3
        worst = handover + _UNDERESTIMATE * predicted + fill
        stretch = worst / _ITERATIONS if name == "CLARABEL" else worst
        return predicted > _DEAF_SECONDS or (stretch > _OVERRUN_SECONDS and worst > deadline.remaining())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def _runs(self, choice: SolverChoice) -> Iterator[tuple[str, dict[str, Any]]]:
        layout = self.program.layout
        iteration = max(scs_iteration_seconds(layout), 1e-6)
        most = max(100, int(_SCS_ROUND_AT_MOST_SECONDS / iteration))
        scs = [("SCS", {"eps_abs": eps, "eps_rel": eps, "max_iters": min(n, most)}) for eps, n in _SCS_ROUNDS]
        clarabel = ("CLARABEL", dict(_CLARABEL_OPTIONS))
        cost = clarabel_seconds(layout) + self._entangled * _FILL_SECONDS * len(layout.weights) ** 3
        if choice.name == "SCS":
            yield from scs[-1:] if choice.options else scs
        elif choice.name is not None:
            yield (
                clarabel
                if choice.name == "CLARABEL"
                else (choice.name, _DEFAULT_OPTIONS.get(choice.name, {}))
            )
        elif _clarabel_goes_first(layout, self._entangled):
            yield clarabel
            if iteration <= _SLOW_ITERATION_SECONDS:
                yield from scs[1:_SCS_ROUNDS_BEFORE_CLARABEL]
        else:
            if iteration > _SLOW_ITERATION_SECONDS:
                yield "SCS", scs[0][1] | {"eps_abs": _SCS_LOOSE, "eps_rel": _SCS_LOOSE}
            yield from scs[:_SCS_ROUNDS_BEFORE_CLARABEL]
            yield clarabel if cost <= min(_CLARABEL_AT_MOST_SECONDS, deadline.remaining()) else scs[-1]

    def _solve(self, name: str, options: dict[str, Any], choice: SolverChoice) -> tuple[SolverAnswer, Any]:
        """The answer, and where SCS may start next."""
        import cvxpy as cp

        verbose = bool(options.pop("verbose", False))
        if name not in self._compiled:
            self._compiled[name] = self._compile(name, options)
        problem, data, chain, inverse = self._compiled[name]
        limit_option = {"SCS": "time_limit_secs", "CLARABEL": "time_limit"}.get(name)
        if limit_option and math.isfinite(deadline.remaining()):
            options.setdefault(limit_option, max(_SOLVER_SHARE * deadline.remaining(), 1e-3))
        start, warm = time.perf_counter(), self._warm_start
        try:
            with _stray_output_to_stderr(name != "CLARABEL" and not verbose):
                raw = chain.solver.solve_via_data(data, name == "SCS", verbose, options, dict(warm))
        except (KeyboardInterrupt, SystemExit, MemoryError):
            raise
        except BaseException as error:  # a panic in Clarabel's Rust code is no Exception
            if choice.options and isinstance(error, TypeError | ValueError | KeyError | AttributeError):
                raise InputError(f"{name} rejected solver_options: {error}") from None
            return SolverAnswer(
                name, Outcome.FAILED, time.perf_counter() - start, error=shortened(error, 200)
            ), warm
        seconds = time.perf_counter() - start
        if name == "SCS":
            if raw["info"]["status_val"] == _SCS_INTERRUPTED:
                raise KeyboardInterrupt
            if all(np.isfinite(raw[part]).all() for part in "xys"):
                warm = {name: raw}
        try:
            problem.unpack(chain.invert(raw, inverse))
        except (ValueError, cp.SolverError):
            if choice.options and name not in _OUR_SOLVERS:  # CVXPY keeps their errors to itself
                raise InputError(
                    f"{name} rejected solver_options {shortened(choice.options)}, or failed on them"
                ) from None
            return SolverAnswer(name, Outcome.FAILED, seconds, error="it returned no solution"), warm
        return self._read(name, problem, seconds), warm

    def _compile(self, name: str, options: dict[str, Any]) -> tuple[Any, Any, Any, Any]:
        import cvxpy as cp

        program, unknowns = self.program, cp.Variable(len(self._scales))
        columns = [program.gram_map, program.multiplier_map, sparse.csr_array(program.denominator[:, None])]
        equations = sparse.hstack(columns, format="csr") @ sparse.diags_array(self._scales)
        ceiling = [] if self._ceiling is None else [unknowns[-1] <= self._ceiling]
        cones = cone_constraints(unknowns, program.layout, self._scales, batched=name in _OUR_SOLVERS)
        problem = cp.Problem(
            cp.Minimize(-unknowns[-1]), [equations @ unknowns == program.objective, *ceiling, *cones]
        )
        # CVXPY's default backend has no three-dimensional expressions.
        backend = "SCIPY" if any(len(cone.shape) > 2 for cone in cones) else None
        return problem, *problem.get_problem_data(name, canon_backend=backend, solver_opts=dict(options))

    def _read(self, name: str, problem: Any, seconds: float) -> SolverAnswer:
        status = str(problem.status)
        if status.startswith(("infeasible", "unbounded")):
            certain = {"infeasible": Outcome.NO_IDENTITY, "unbounded": Outcome.NO_MOMENTS}
            return SolverAnswer(name, certain.get(status, Outcome.FAILED), seconds)
        values, moments = problem.variables()[0].value, problem.constraints[0].dual_value
        if (
            values is None
            or moments is None
            or not (np.isfinite(values).all() and np.isfinite(moments).all())
        ):
            return SolverAnswer(name, Outcome.FAILED, seconds)
        grams, multipliers = np.split((values * self._scales)[:-1], [len(self.program.layout.weights)])
        outcome = Outcome.CONVERGED if status == "optimal" else Outcome.INACCURATE
        return SolverAnswer(
            name, outcome, seconds, Identity(float(values[-1]), grams, multipliers), np.ravel(moments)
        )


def moment_problem(program: Program, sense: int) -> Any:
    """The moment side as a `cvxpy.Problem`, with the constraint on the mass first and then the blocks."""
    import cvxpy as cp

    moments, layout = cp.Variable(len(program.objective), name="y"), program.layout
    entries = (sparse.diags_array(1 / layout.weights) @ program.gram_map.T).tocsr()
    constraints = [program.denominator @ moments == 1]
    for block in (block for batch in layout.batches for block in batch.positions):
        matrix = entries[block.ravel()] @ moments
        constraints.append(
            matrix >= 0 if len(block) == 1 else cp.reshape(matrix, block.shape, order="C") >> 0
        )
    if program.multiplier_map.shape[1]:
        constraints.append(program.multiplier_map.T @ moments == 0)
    goal = (
        cp.Minimize(program.objective @ moments) if sense == 1 else cp.Maximize(-program.objective @ moments)
    )
    return cp.Problem(goal, constraints)
