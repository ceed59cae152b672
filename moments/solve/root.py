"""The presolve at the root: the signs of denominators, the reformulation, and bounds that need no solver."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from moments.algebra.expression import shortened
from moments.algebra.rational import RationalPolynomial, exactly, rounded_down
from moments.algebra.symbolic import to_sympy
from moments.model.problem import Problem
from moments.presolve.bounds import Box, feasible_box
from moments.presolve.ratios import Sign, is_worth_lifting
from moments.presolve.reformulation import BoundProof, Denominator, Reformulation
from moments.presolve.scaling import plain_frame
from moments.proof.bounds import IntervalProof, SosProof
from moments.proof.prover import Prover
from moments.proof.squares import written_squares
from moments.relaxation.cliques import Cliques
from moments.relaxation.formulation import Formulation
from moments.relaxation.plan import Plan, build_structure
from moments.relaxation.relaxed import Relaxed
from moments.relaxation.system import System
from moments.solve import tuning
from moments.solve.settings import Settings
from moments.solve.state import DualBound, State
from moments.support import deadline
from moments.support.errors import InputError

Solver = Callable[[Problem, Settings], State]
_ZERO = 1e-12  # of a denominator's largest coefficient


def with_objective(problem: Problem, objective: RationalPolynomial) -> Problem:
    """The constraints alone, under another objective that is to be minimized."""
    return replace(problem, objective=objective, ratios=(), squares=(), sense=1, origin=None, excluded=())


def presolve(problem: Problem, settings: Settings, solve: Solver) -> Reformulation:
    """`solve` bounds a denominator. Raises `InputError` for one whose sign changes or cannot be proved."""
    root = with_signs(problem, settings, solve)
    if root.denominator_signs and is_worth_lifting(problem, root.denominator_signs):
        root = root.without_ratios()
    return root.with_two_values() if settings.order is not None else root.with_two_values().aligned()


def with_signs(problem: Problem, settings: Settings, solve: Solver) -> Reformulation:
    if not problem.ratios:
        return Reformulation.of(problem)
    box = feasible_box(problem)
    found = tuple(
        _denominator(problem, q, box, Settings(solver=settings.solver), solve) for _, q in problem.ratios
    )
    signs = (
        Sign(1 if d.signed == q else -1, d.floor) for d, (_, q) in zip(found, problem.ratios, strict=True)
    )
    return Reformulation(problem, problem, tuple(signs), found)


def with_plain_bounds(state: State) -> State:
    """From the box, and from the squares that the objective was written in."""
    assert state.frame is not None
    problem, box = state.frame.problem, state.frame.box
    if box.empty:
        return state.with_bound(DualBound(math.inf, IntervalProof(problem)))
    if problem.ratios:
        return state
    formulation = Formulation.textbook(state.frame.unmoved())
    if (squares := written_squares(formulation)) is not None and squares.holds_in(formulation):
        value = rounded_down(formulation.to_user(squares.level))
        return state.with_bound(DualBound(value, SosProof(formulation, squares)))
    return state


def with_interval_bound(state: State) -> State:
    """The last resort, which a poor relaxation can fall below."""
    if state.frame is None or state.frame.problem.ratios or state.is_decided:
        return state
    if tuning.INTERVAL_FOR_A_TERM * len(state.frame.problem.objective) > max(deadline.remaining(), 0.0) + 0.5:
        return state
    least = state.frame.box.floor_of(state.frame.problem.objective)
    if not -1e300 < least < 1e300:
        return state
    return state.with_bound(DualBound(rounded_down(exactly(least)), IntervalProof(state.frame.problem)))


def _denominator(
    problem: Problem, q: RationalPolynomial, box: Box, settings: Settings, solve: Solver
) -> Denominator:
    """A positive floor is worth a solve, since with a floor of 0 no residual can be charged."""
    floors = {sign: box.floor_of(q * sign) for sign in (1, -1)}
    for sign, floor in floors.items():
        formulation = Formulation.textbook(plain_frame(inner := with_objective(problem, q * sign)))
        squares = written_squares(formulation)
        if squares is not None and (least := formulation.to_user(squares.level)) > max(floor, 0):
            return Denominator(problem, inner.objective, least, SosProof(formulation, squares))
        if floor > 0:
            return Denominator(problem, inner.objective, exactly(floor))
    lowest = {}
    for sign in [sign for sign, floor in floors.items() if floor == 0] or floors:
        state = solve(inner := with_objective(problem, q * sign), settings)
        if state.bound is not None and state.lower >= 0:
            return Denominator(problem, inner.objective, exactly(min(state.lower, 1e100)), state.bound.proof)
        if floors[sign] == 0:
            return Denominator(problem, inner.objective, 0)
        lowest[sign] = -1.0 if state.curve else min(state.incumbent.value / float(q.largest), 0.0)
        if lowest[sign] > -_ZERO and (proof := _non_negative(inner, settings)) is not None:
            return Denominator(problem, inner.objective, 0, proof)
    cause = "changes sign" if max(lowest.values()) < -_ZERO else "could not be shown to keep one sign"
    if deadline.expired() and max(lowest.values()) >= -_ZERO:
        raise deadline.OutOfTimeError
    name = shortened(to_sympy(q, problem.symbols))
    raise InputError(f"the denominator {name} {cause} on the feasible set: constrain it to one side of zero")


def _non_negative(problem: Problem, settings: Settings) -> BoundProof | None:
    """An exact proof of the bound 0, which no floating-point certificate reaches."""
    formulation = Formulation.textbook(plain_frame(problem))
    system, ratio = System.of(formulation), formulation.ratio
    level = -ratio.offset / ratio.unit
    for order in (system.lowest_order, system.lowest_order + 1):
        relaxed = Relaxed(
            formulation, system, build_structure(system, Plan(order, Cliques.single(system.count)))
        )
        for _, proof in Prover(relaxed, settings.solver).exactly_at(level, level):
            return proof
    return None
