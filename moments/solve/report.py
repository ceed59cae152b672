"""From the last state of a solve to the user's result and its message."""

from __future__ import annotations

import math

import numpy as np

from moments.algebra.expression import shortened
from moments.primal.multistart import seems_attained
from moments.primal.sensitivity import sensitivity
from moments.proof.certificate import Argument, Certificate
from moments.proof.curve import Curve
from moments.sdp.conic import Outcome
from moments.solve.result import Assignment, Solution, Status
from moments.solve.state import DualBound, State
from moments.support.deadline import OutOfTimeError

_WORTH_A_BOX = 1e-4  # a numerical bound is reported in place of a verified one only if it is this much higher


def solution(state: State) -> Solution:
    problem, sense = state.root.original, state.root.original.sense
    attained = _is_attained(state)
    status, chosen = _status(state, attained), _reported_bound(state)
    found = state.incumbent.points if status in (Status.OPTIMAL, Status.FEASIBLE) else ()
    # Points that differ only in hidden variables are one to the user.
    shown = (problem.user_point(point.x[: problem.count].tolist()) for point in reversed(found))
    by_place = {tuple(float(f"{v:.9e}") for v in (*np.real(row), *np.imag(row))): row for row in shown}
    rows = [by_place[place] for place in sorted(by_place, key=lambda place: np.round(place, 7).tolist())]
    value = found[0].value if found else math.inf
    bound = -math.inf if state.curve or chosen is None else min(chosen.value, value)
    certificate: Certificate | Curve | None = state.curve
    if chosen is not None and certificate is None:
        certificate = Certificate(
            sense * bound + 0.0, problem, Argument(chosen.root or state.root, chosen.proof)
        )
    at_best = sensitivity(problem, found[0].x[: problem.count]) if found else None
    last = state.history[0 if state.is_closed else -1].order if state.history else None
    is_complete = state.has_all_minimizers and at_best is not None and at_best.is_isolated
    violation = max((point.violation for point in found), default=0.0)
    sentences = _verdict(state, status, attained, is_complete) + _caveats(state, chosen, violation)
    return Solution(
        status=status,
        value=sense * value + 0.0 if found else None,
        points=np.array(rows).reshape(len(rows), len(problem.user_symbols)),
        variables=problem.user_symbols,
        solutions=[Assignment(zip(problem.user_symbols, row, strict=True)) for row in rows],
        bound=sense * bound + 0.0,
        gap=value - bound if found else math.inf,
        certified=status is Status.OPTIMAL,
        proof=certificate.proof if certificate else None,
        certificate=certificate,
        order=(chosen and chosen.order) or last,
        history=state.history,
        message=" ".join(filter(None, sentences)),
        nodes=state.nodes,
        violation=violation,
        multipliers=None if at_best is None else at_best.multipliers,
        _moments=state.moments,
    )


def _is_attained(state: State) -> bool:
    best = state.incumbent.best
    try:
        return (
            best is None
            or state.local is None
            or state.curve is not None
            or seems_attained(state.local, best)
        )
    except OutOfTimeError:
        return best is not None and best.settled


def _status(state: State, attained: bool) -> Status:
    if state.curve:
        return Status.UNBOUNDED
    if state.lower == math.inf and not state.incumbent.points:
        return Status.INFEASIBLE
    if state.is_closed and attained and _reported_bound(state) is state.bound:
        return Status.OPTIMAL
    return Status.FEASIBLE if state.incumbent.points else Status.UNKNOWN


def _reported_bound(state: State) -> DualBound | None:
    """Never one that an exactly feasible point refutes. A box's bound means nothing once a point is below it."""
    best, verified, numerical = state.incumbent.best, state.bound, state.box_bound
    if verified and best and best.strict and best.value < verified.value:
        verified = None
    if numerical is None or best is None or state.is_closed:
        return verified
    is_higher = numerical.value > state.lower + _WORTH_A_BOX * max(1.0, abs(numerical.value))
    return numerical if is_higher and numerical.value <= best.value else verified


def _verdict(state: State, status: Status, attained: bool, is_complete: bool) -> list[str]:
    if status is Status.UNBOUNDED:
        return [f"The objective is unbounded along {state.curve!r} as t grows."]
    if status is Status.INFEASIBLE:
        return ["No point is feasible: the certificate derives a contradiction from the constraints."]
    if status is Status.OPTIMAL:
        problem = state.root.original
        used = set().union(*(polynomial.variables for polynomial in problem.polynomials))
        unused = ", ".join(name for index, name in enumerate(problem.names) if index not in used)
        return [
            "The gap is closed.",
            "A numerical rank test finds no further optimal point."
            if is_complete
            else "There may be more optimal points than these.",
            f"Any value of {shortened(unused)} is as good as the 0 shown." if unused else "",
        ]
    failures = [attempt for attempt in state.history if attempt.outcome.startswith(Outcome.FAILED + ":")]
    return [
        "No feasible point was found, and none is ruled out." if status is Status.UNKNOWN else "",
        "The gap is open." if status is Status.FEASIBLE and not state.is_closed else "",
        "" if attained else "The best point was still improving, so the optimum may not be attained.",
        ""
        if state.bound
        else "No finite bound is proved on the whole set; that does not make the problem unbounded.",
        *(f"{attempt.solver} {attempt.outcome.removeprefix('solver ')}." for attempt in failures[-1:]),
        "" if state.is_closed else state.advice,
    ]


def _caveats(state: State, chosen: DualBound | None, violation: float) -> list[str]:
    sentences = []
    if chosen is not None and chosen.on_a_box and not state.curve:
        sentences.append(
            "The bound is proved on certificate.box only; bounding the variables would verify it."
        )
    if violation:
        sentences.append(
            f"A point is feasible only within a tolerance: its violation is {violation:.1e}, in the constraint's units."
        )
    return sentences
