"""One rung of the hierarchy: solve a relaxation, polish what its moments suggest, and prove what it allows."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from moments.algebra.rational import rounded_down
from moments.primal.extraction import Extraction, extract
from moments.proof.prover import Proved, Prover
from moments.relaxation.plan import Plan
from moments.relaxation.program import Identity
from moments.relaxation.relaxed import Relaxed
from moments.relaxation.symmetry import find_symmetry
from moments.sdp.conic import ConicForm, Outcome, Proposal
from moments.solve.result import Attempt
from moments.solve.schedule import Stage
from moments.solve.standing import Standing
from moments.support.arrays import Floats

# In working units, where the objective's largest coefficient is about 1.
_SEEMS_TIGHT = 1e-5  # a solver's level this near the best value is worth sharpening up to it
_CLEARLY_OPEN = 2e-3
_MOST_SLACK = 1e-8
_SLACK_SHARE, _LAST_SLACK_SHARE = 0.1, 0.8  # of the allowed gap, given up for a margin


class Rung:
    def __init__(
        self, relaxed: Relaxed, plan: Plan, stage: Stage, standing: Standing, started: float
    ) -> None:
        self._relaxed, self._plan, self._stage, self._standing = relaxed, plan, stage, standing
        self._search, self._settings = standing.search, standing.settings
        self._started, self._bound = started, -math.inf
        self._extraction = Extraction([], (), None)
        self._solved_exactly = False
        self.seemed_tight = False
        self.fell_short = True  # of what the relaxation can prove, for numerical reasons

    def run(self) -> Attempt:
        feasibility = self._relaxed.formulation.feasibility
        conic = ConicForm(
            self._relaxed.program, ceiling=1.0 if feasibility else None, entangled=self._plan.is_entangled
        )
        proposals: list[Proposal] = []
        checking = searching = 0.0
        for proposal in conic.proposals(self._settings.solver):
            proposals.append(proposal)
            if proposal.outcome in (Outcome.NO_IDENTITY, Outcome.NO_MOMENTS):
                break
            if proposal.identity is None or proposal.moments is None:
                continue
            start = time.perf_counter()
            if not feasibility:
                self._read_points(proposal.moments)
            searched = time.perf_counter()
            done = (self._prove_infeasible if feasibility else self._prove)(
                proposal.identity, proposal.moments
            )
            searching, checking = searching + searched - start, checking + time.perf_counter() - searched
            if done and (self._standing.decided or self._is_reliable(proposal)):
                self.fell_short = False
                break
        return self._record(proposals, checking, searching)

    def _is_reliable(self, proposal: Proposal) -> bool:
        """An unconverged SCS can understate the relaxation's value, so a small gap is no reason to leave it."""
        if proposal.outcome is Outcome.CONVERGED or proposal.solver != "SCS" or not self._search.best:
            return True
        best = self._relaxed.formulation.to_working(self._search.value)
        return proposal.identity is None or best - proposal.identity.level > _CLEARLY_OPEN * max(
            1.0, abs(best)
        )

    def _read_points(self, moments: Floats) -> None:
        search = self._search
        self._extraction = found = extract(self._relaxed, moments, self._plan)
        count = len(found.candidates) if found.atoms else max(2, search.affordable(len(found.candidates)))
        search.descend_from(found.candidates[:count], near=True)
        search.reflect(find_symmetry(self._relaxed.system), found.atoms)

    def _prove(self, identity: Identity, moments: Floats) -> bool:
        """Returns whether a more accurate solve would be of no use."""
        formulation, standing = self._relaxed.formulation, self._standing
        best = formulation.to_working(self._search.value) if self._search.best else math.inf
        allowed = self._settings.allowed_gap(self._search.value) / float(formulation.ratio.unit)
        # Until the solver converges, the relaxation's value may be as high as that of the moments.
        reach = max(identity.level, float(self._relaxed.program.objective @ moments))
        tight = math.isfinite(best) and reach >= best - max(_SEEMS_TIGHT * max(1.0, abs(best)), allowed)
        self.seemed_tight |= tight
        if tight:
            standing.note_flatness(self._extraction.atoms)
        if standing.verified and tight:
            self._bound = standing.bound
            return True
        for bound, evidence in self._evidence(identity, moments, best if tight else None, allowed):
            if standing.offer(bound, evidence, self._stage.order):
                self._bound = max(self._bound, rounded_down(bound))
            if standing.verified or (not tight and self._loses_little(reach, best)):
                return True
        return standing.closed or (not tight and self._loses_little(reach, best))

    def _evidence(
        self, identity: Identity, moments: Floats, best: float | None, allowed: float
    ) -> Iterator[Proved]:
        """Cheapest first. `best` is the best point's level if the relaxation seems to reach it."""
        frame, point = self._relaxed.formulation.frame, self._search.best
        points = [frame.to_working(known.x) for known in self._search.points]
        prover = Prover(self._relaxed, self._settings.solver, points if best is not None else ())
        yield from prover.as_proposed(identity)
        if best is not None:
            slack = min(_SLACK_SHARE * allowed, _MOST_SLACK * max(1.0, abs(best)))
            yield from prover.near(identity, moments, best, slack)
            if slack < _MOST_SLACK:  # the tolerance is near the rounding, so spend most of it
                yield from prover.near(identity, moments, best, _LAST_SLACK_SHARE * allowed)
            if not self._solved_exactly and point is not None:
                self._solved_exactly = True
                for levels in self._exact_levels(point.value):
                    yield from prover.exactly_at(*levels)
            if point is not None and point.settled:
                yield from prover.within_a_box(identity, best - slack)
        if self._standing.closed:
            return
        yield from prover.below(identity, moments)
        if point is not None and point.settled:
            level = min(identity.level, self._relaxed.formulation.to_working(point.value))
            yield from replace(prover, points=points).within_a_box(
                identity, level - _MOST_SLACK * max(1.0, abs(level))
            )

    def _exact_levels(self, value: float) -> Iterator[tuple[Fraction, Fraction]]:
        """A short decimal just below the value; then the value itself, if it is a simple fraction."""
        ratio = self._relaxed.formulation.ratio
        step = Fraction(10) ** math.floor(
            math.log10(min(self._settings.allowed_gap(value) / 2, float(ratio.unit) / 100))
        )
        level = ((math.floor(Fraction(value) / step + Fraction(1, 2)) - 1) * step - ratio.offset) / ratio.unit
        yield level, Fraction(math.floor(level) - 1)
        if float(simple := Fraction(value).limit_denominator(1000)) == value:
            yield ((simple - ratio.offset) / ratio.unit,) * 2

    def _loses_little(self, reach: float, best: float) -> bool:
        """Whether the checked bound is about as good as this relaxation can give."""
        if not math.isfinite(self._bound):
            return False
        formulation = self._relaxed.formulation
        loss = reach - formulation.to_working(self._bound)
        if self._settings.order is None and math.isfinite(best):
            return loss <= 0.02 * (best - reach)
        return loss <= max(
            self._settings.allowed_gap(self._bound) / float(formulation.ratio.unit), 4 * _MOST_SLACK
        )

    def _prove_infeasible(self, identity: Identity, moments: Floats) -> bool:
        """With the objective 0, any positive bound is a contradiction. The level reaches its cap of 1, or is 0."""
        if identity.level < 0.5:
            return True
        prover = Prover(self._relaxed, self._settings.solver)
        routes = (
            prover.as_proposed(identity),
            prover.near(identity, moments, 1.0, 0.1),
            prover.exactly_at(1, 1),
        )
        for bound, evidence in (proved for route in routes for proved in route):
            if bound > 0:
                self._standing.prove_infeasible(evidence, self._stage.order)
                self._bound = math.inf
                return True
        return False

    def _record(self, proposals: list[Proposal], checking: float, searching: float) -> Attempt:
        structure, stage = self._relaxed.structure, self._stage
        solving, total = sum(proposal.seconds for proposal in proposals), time.perf_counter() - self._started
        return Attempt(
            order=stage.order,
            strengthening=stage.strengthening
            + (", feasibility" if self._relaxed.formulation.feasibility else ""),
            sparsity=stage.sparsity,
            sizes=dict(Counter(structure.bases.sizes.tolist())),
            moments=len(structure.moments),
            ranks=self._extraction.ranks,
            solver=" then ".join(dict.fromkeys(proposal.solver for proposal in proposals)),
            outcome=str(proposals[-1].outcome) if proposals else "out of time",
            bound=self._standing.problem.sense * self._bound,
            time=total,
            solver_time=solving,
            build_time=total - solving - checking - searching,
            check_time=checking,
        )
