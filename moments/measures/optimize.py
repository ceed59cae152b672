"""The public functions: the hierarchy's bound and atoms, and where there is no bound, the search for a ray."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from moments.algebra.rational import rounded_down
from moments.measures.atoms import violation
from moments.measures.certificate import MeasureCertificate
from moments.measures.hierarchy import Hierarchy
from moments.measures.measure import MeasureProblem, as_conditions, as_integral
from moments.measures.rays import is_unbounded
from moments.measures.result import FoundMeasure, MeasureSolution
from moments.proof.certificate import Proof
from moments.solve.result import Status
from moments.solve.settings import Settings
from moments.support import deadline
from moments.support.errors import InputError
from moments.support.threads import one_blas_thread

_MESSAGES = {
    Status.OPTIMAL: "The gap is closed. Other measures than these atoms may be optimal too.",
    Status.FEASIBLE: "No proved bound meets these atoms; the optimum may not be attained.",
    Status.UNKNOWN: "No atoms that satisfy the constraints were found; integrals are the relaxation's.",
    Status.INFEASIBLE: "No measures satisfy the constraints: a combination of them is a contradiction.",
    Status.UNBOUNDED: "Exactly feasible atoms were found, to which mass can be added without end, at a gain.",
}


def minimize_integral(
    objective: Any,
    constraints: Any = (),
    *,
    order: int | None = None,
    max_order: int | None = None,
    tol: float = 1e-6,
    solver: str | None = None,
    solver_options: Mapping[str, Any] | None = None,
    sparsity: str = "auto",
    basis: str = "auto",
    time_limit: float | None = None,
) -> MeasureSolution:
    """The least value of a sum of integrals, over all measures that satisfy linear constraints.

    The arguments after the first two are those of `minimize`.

    Args:
        objective: Made from `Measure.integral` and `Measure.mass`, or a number.
        constraints: Such sums, compared by ==, <= or >=.

    Returns:
        The status, the bound and its certificate. `result[measure]` has that measure's atoms and moments.

    Example:
        >>> mu = moments.Measure("x", "0 <= x <= 1")
        >>> moments.minimize_integral(mu.integral("x^2"), [mu.mass == 1, mu.integral("x") == 0.5]).value
        0.25
    """
    settings = Settings.checked(
        order, max_order, tol, solver, solver_options, sparsity, time_limit, basis=basis
    )
    return _solved(MeasureProblem(as_integral(objective), list(as_conditions(constraints))), settings)


def maximize_integral(objective: Any, constraints: Any = (), **options: Any) -> MeasureSolution:
    """The greatest value, with a checked upper bound. The arguments are those of `minimize_integral`.

    Args:
        objective, constraints, **options: As for `minimize_integral`.

    Returns:
        What `minimize_integral` does, with a `bound` that no measures exceed.

    Example:
        >>> mu = moments.Measure("x", "0 <= x <= 1")
        >>> round(moments.maximize_integral(mu.integral("x^2"), [mu.mass == 1, mu.integral("x") == 0.5]).value, 5)
        0.5
    """
    found = minimize_integral(-as_integral(objective), constraints, **options)
    return replace(
        found,
        value=None if found.value is None else 0.0 - found.value,
        bound=0.0 - found.bound,
        bounds_by_order={order: 0.0 - bound for order, bound in found.bounds_by_order.items()},
        multipliers=None if found.multipliers is None else 0.0 - found.multipliers,
        certificate=found.certificate and replace(found.certificate, bound=0.0 - found.bound, _sense=-1),
    )


@one_blas_thread()
def _solved(problem: MeasureProblem, settings: Settings) -> MeasureSolution:
    if not problem.measures:
        raise InputError("the problem has no measure: build it from Measure.integral and Measure.mass")
    with deadline.within(settings.time_limit):
        found = Hierarchy(problem, settings).run()
        wider = replace(settings, order=None, max_order=found.lowest + 1)
        is_open = found.proved is None and found.order and not deadline.expired()
        status = Status.UNBOUNDED if is_open and is_unbounded(problem, wider) else found.status
    chosen = None if status is Status.UNBOUNDED else found.proved or found.numerical
    bound = -math.inf if chosen is None else min(rounded_down(chosen.value), found.value)
    bound = math.inf if status is Status.INFEASIBLE else bound
    is_proved = found.proved is not None or status is Status.UNBOUNDED
    is_empty = status in (Status.INFEASIBLE, Status.UNBOUNDED)
    atoms, moments, measures = None if is_empty else found.atoms, None if is_empty else found.moments, {}
    for k, measure in enumerate(problem.measures):
        points, weights = (atoms[k][0][:, : len(measure.variables)], atoms[k][1]) if atoms else (None, None)
        measures[measure] = FoundMeasure(points, weights, measure, moments[k] if moments else None)
    sentences = [_MESSAGES[status]]
    if status in (Status.FEASIBLE, Status.UNKNOWN):
        if chosen is None and found.order:
            sentences.append("No relaxation gave a finite bound. Is every mass fixed or bounded?")
        elif chosen is not None and chosen.limits:
            sentences.append(f"The bound is proved only if {chosen.limits}.")
        sentences.append(found.advice or "A higher order may help.")
    if (failure := violation(problem, atoms) if atoms else 0.0) > 0:
        sentences.append(f"The atoms are feasible only within a tolerance: their violation is {failure:.1e}.")
    return MeasureSolution(
        status=status,
        value=None if atoms is None else found.value,
        bound=bound,
        gap=math.inf if atoms is None else found.value - bound,
        certified=status is Status.OPTIMAL,
        proof=Proof.VERIFIED if is_proved else Proof.NUMERICAL if chosen else None,
        order=(chosen.order if chosen else found.order) or None,
        bounds_by_order={} if is_empty else found.bounds_by_order,
        multipliers=np.array(chosen.multipliers, float) if chosen and not is_empty else None,
        measures=measures,
        message=" ".join(sentences),
        violation=failure,
        certificate=MeasureCertificate(bound, problem, found.proved) if found.proved else None,
    )
