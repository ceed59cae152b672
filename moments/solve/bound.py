"""Bounding one node: solve its relaxation, polish what its moments suggest, and prove what it allows."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction

from moments.algebra.rational import rounded_down
from moments.primal import multistart
from moments.primal.extraction import Extraction, extract
from moments.primal.incumbent import Incumbent
from moments.primal.local_problem import LocalProblem
from moments.proof.prover import Proved, Prover
from moments.relaxation.plan import Plan
from moments.relaxation.program import Identity
from moments.relaxation.relaxed import Relaxed
from moments.relaxation.symmetry import find_symmetry
from moments.sdp.conic import ConicForm, Outcome, SolverAnswer, predicted_seconds
from moments.solve import tuning
from moments.solve.result import Attempt, Moments
from moments.solve.schedule import Stage
from moments.solve.settings import Settings
from moments.solve.state import DualBound
from moments.support.arrays import Floats
from moments.support.deadline import OutOfTimeError


@dataclass(frozen=True, eq=False)
class Node:
    """One relaxation of one problem. `local` polishes points in its frame; a test of feasibility has none.

    No level above the `ceiling`, in working units, is sought.
    """

    stage: Stage
    plan: Plan
    relaxed: Relaxed
    local: LocalProblem | None
    build_time: float = 0.0
    ceiling: float | None = None

    @property
    def predicted_seconds(self) -> float:
        return predicted_seconds(self.relaxed.structure.layout, self.plan.is_entangled)


@dataclass(frozen=True, eq=False)
class NodeResult:
    """`is_tight`: the relaxation seems to reach the cutoff. `is_exhausted`: a better solve would prove no more."""

    node: Node
    incumbent: Incumbent
    bounds: tuple[DualBound, ...] = ()
    extraction: Extraction | None = None
    moments: Moments | None = None
    is_tight: bool = False
    is_exhausted: bool = False
    attempt: Attempt | None = None

    @property
    def lower(self) -> float:
        return max((bound.value for bound in self.bounds if not bound.on_a_box), default=-math.inf)


def bound(node: Node, cutoff: Incumbent, settings: Settings, known: float = -math.inf) -> NodeResult:
    """Ever more accurate solves, until the bound meets the cutoff or can rise no further. It keeps no state.

    If the `known` bound meets the cutoff already, only points are sought.
    """
    result = NodeResult(node, cutoff)
    conic = ConicForm(node.relaxed.program, node.ceiling, entangled=node.plan.is_entangled)
    answers: list[SolverAnswer] = []
    started, checking, searching = time.perf_counter() - node.build_time, 0.0, 0.0
    try:
        for answer in conic.answers(settings.solver):
            answers.append(answer)
            if answer.outcome in (Outcome.NO_IDENTITY, Outcome.NO_MOMENTS):
                break
            if answer.identity is None or answer.moments is None:
                continue
            start = time.perf_counter()
            result = _with_points(result, answer.moments)
            searched = time.perf_counter()
            for result in _with_proofs(result, answer, settings, known):  # noqa: B020 - the last one is kept
                if result.is_exhausted:
                    break
            searching, checking = searching + searched - start, checking + time.perf_counter() - searched
            if result.is_exhausted:
                break
    except OutOfTimeError:
        pass
    total = time.perf_counter() - started
    return replace(result, attempt=_attempt(result, answers, known, total, checking, searching))


def _with_points(result: NodeResult, moments: Floats) -> NodeResult:
    node, local = result.node, result.node.local
    if local is None:
        return result
    found = extract(node.relaxed, moments, node.plan)
    count = len(found.candidates)
    starts = found.candidates[: count if found.atoms else max(2, multistart.affordable(local, count))]
    incumbent = multistart.descend(local, result.incumbent, starts, near=True)
    incumbent = multistart.reflect(local, incumbent, find_symmetry(node.relaxed.system), found.atoms)
    kept = Moments(
        local.frame,
        node.relaxed.structure.moments,
        moments,
        node.plan.order,
        find_symmetry(node.relaxed.system),
    )
    return replace(result, incumbent=incumbent, extraction=found, moments=kept)


def _with_proofs(
    result: NodeResult, answer: SolverAnswer, settings: Settings, known: float
) -> Iterator[NodeResult]:
    """The result after each further proof, cheapest first."""
    relaxed, incumbent, identity, moments = (
        result.node.relaxed,
        result.incumbent,
        answer.identity,
        answer.moments,
    )
    assert identity is not None
    assert moments is not None
    if relaxed.formulation.feasibility:
        yield _with_infeasibility(result, identity, moments, settings)
        return
    best = relaxed.formulation.to_working(incumbent.value) if incumbent.best else math.inf
    allowed = incumbent.allowed_gap() / float(relaxed.formulation.ratio.unit)
    # Until the solver converges, the value may be as high as that of the moments, unless a ceiling caps it.
    reach = max(identity.level, float(relaxed.program.objective @ moments))
    reach = reach if result.node.ceiling is None else identity.level
    tight = best < math.inf and reach >= best - max(tuning.SEEMS_TIGHT * max(1.0, abs(best)), allowed)
    understated = (answer.solver, answer.outcome) == ("SCS", Outcome.INACCURATE) and (
        best - identity.level <= tuning.CLEARLY_OPEN * max(1.0, abs(best)) < math.inf
    )
    is_settled = incumbent.is_closed_by(known) and (tight or settings.order is None)
    result = replace(result, is_tight=tight, is_exhausted=is_settled)
    yield result
    for value, proof in _proofs(result, identity, moments, allowed, settings):
        found = DualBound(rounded_down(value), proof, result.node.stage.order, proof.box is not None)
        result = replace(result, bounds=(*result.bounds, found))
        done = not (tight or understated) and _loses_little(result, reach, best, settings)
        yield replace(result, is_exhausted=done or incumbent.is_closed_by(result.lower))


def _proofs(
    result: NodeResult, identity: Identity, moments: Floats, allowed: float, settings: Settings
) -> Iterator[Proved]:
    relaxed, point = result.node.relaxed, result.incumbent.best
    points = [relaxed.formulation.frame.to_working(known.x) for known in result.incumbent.points]
    prover = Prover(relaxed, settings.solver, points if result.is_tight else ())
    yield from prover.as_proposed(identity)
    best = math.inf if point is None else relaxed.formulation.to_working(point.value)
    if point is not None and result.is_tight:
        slack = min(tuning.SLACK_SHARE * allowed, tuning.MOST_SLACK * max(1.0, abs(best)))
        yield from prover.near(identity, moments, best, slack)
        if slack < tuning.MOST_SLACK:  # the tolerance is near the rounding, so spend most of it
            yield from prover.near(identity, moments, best, tuning.LAST_SLACK_SHARE * allowed)
        for levels in _exact_levels(relaxed, point.value, result.incumbent.allowed_gap()):
            yield from prover.exactly_at(*levels)
    yield from prover.below(identity, moments)
    if point is not None and point.settled and not relaxed.formulation.frame.box.finite:
        level = best if result.is_tight else min(identity.level, best)
        slack = min(tuning.SLACK_SHARE * allowed, tuning.MOST_SLACK * max(1.0, abs(level)))
        yield from replace(prover, points=points).within_a_box(identity, level - slack)


def _exact_levels(relaxed: Relaxed, value: float, allowed_gap: float) -> Iterator[tuple[Fraction, Fraction]]:
    """A short decimal just below the value; then the value itself, if it is a simple fraction."""
    ratio = relaxed.formulation.ratio
    step = Fraction(10) ** math.floor(math.log10(min(allowed_gap / 2, float(ratio.unit) / 100)))
    level = ((math.floor(Fraction(value) / step + Fraction(1, 2)) - 1) * step - ratio.offset) / ratio.unit
    yield level, Fraction(math.floor(level) - 1)
    if float(simple := Fraction(value).limit_denominator(1000)) == value:
        yield ((simple - ratio.offset) / ratio.unit,) * 2


def _loses_little(result: NodeResult, reach: float, best: float, settings: Settings) -> bool:
    """Whether the proved bound is about as good as this relaxation can give."""
    formulation, highest = result.node.relaxed.formulation, max(found.value for found in result.bounds)
    if not math.isfinite(highest):
        return False
    loss = reach - formulation.to_working(highest)
    if settings.order is None and math.isfinite(best):
        return loss <= tuning.TOLERATED_LOSS * (best - reach)
    return loss <= max(settings.allowed_gap(highest) / float(formulation.ratio.unit), 4 * tuning.MOST_SLACK)


def _with_infeasibility(
    result: NodeResult, identity: Identity, moments: Floats, settings: Settings
) -> NodeResult:
    """With the objective 0, any positive bound is a contradiction. The level reaches its cap of 1, or is 0."""
    if identity.level < 0.5:
        return replace(result, is_exhausted=True)
    prover = Prover(result.node.relaxed, settings.solver)
    routes = prover.as_proposed(identity), prover.near(identity, moments, 1.0, 0.1), prover.exactly_at(1, 1)
    for value, proof in (proved for route in routes for proved in route):
        if value > 0:
            return replace(
                result, bounds=(DualBound(math.inf, proof, result.node.stage.order),), is_exhausted=True
            )
    return result


def _attempt(
    result: NodeResult,
    answers: list[SolverAnswer],
    known: float,
    total: float,
    checking: float,
    searching: float,
) -> Attempt:
    relaxed, stage, solving = (
        result.node.relaxed,
        result.node.stage,
        sum(answer.seconds for answer in answers),
    )
    highest = max((found.value for found in result.bounds), default=known if result.is_tight else -math.inf)
    return Attempt(
        order=stage.order,
        strengthening=stage.strengthening + (", feasibility" if relaxed.formulation.feasibility else ""),
        sparsity=stage.sparsity,
        sizes=dict(Counter(relaxed.structure.bases.sizes.tolist())),
        moments=len(relaxed.structure.moments),
        ranks=result.extraction.ranks if result.extraction else (),
        solver=" then ".join(dict.fromkeys(answer.solver for answer in answers)),
        outcome=": ".join(filter(None, (answers[-1].outcome, answers[-1].error)))
        if answers
        else "out of time",
        bound=relaxed.formulation.frame.problem.sense * highest,
        time=total,
        solver_time=solving,
        build_time=total - solving - checking - searching,
        check_time=checking,
    )
