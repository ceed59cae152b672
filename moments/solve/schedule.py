"""Which relaxation to try next: the cheapest that has not been tried.

A stage is an order, a way to strengthen the problem, and a kind of sparsity.
"""

from __future__ import annotations

import heapq
import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum

from moments.presolve.bounds import Box
from moments.presolve.frame import Frame
from moments.presolve.optimality import has_few_conditions
from moments.presolve.ratios import Sign
from moments.relaxation.cliques import Cliques, correlative_cliques
from moments.relaxation.formulation import Formulation
from moments.relaxation.plan import Plan, basis_size
from moments.relaxation.system import System
from moments.solve import tuning
from moments.solve.orders import orders
from moments.solve.settings import Settings, Sparsity


class Strengthening(StrEnum):
    NONE = "textbook"
    BOX = "bounds"  # products of the bounds and of linear inequalities
    LEVEL = "level set"  # those, with the bounds that hold at every point as good as the best known
    DENOMINATOR = "denominator"
    OPTIMALITY = "optimality conditions"


_FALLBACKS = (Strengthening.DENOMINATOR, Strengthening.OPTIMALITY, Strengthening.LEVEL)


@dataclass(frozen=True)
class Stage:
    order: int
    strengthening: Strengthening
    correlative: bool = False
    term_steps: int = 0

    @property
    def sparsity(self) -> str:
        kinds = ["correlative"] * self.correlative + [f"term step {self.term_steps}"] * bool(self.term_steps)
        return " + ".join(kinds) or "none"


class Stager:
    """Builds the stages of one frame, keeping what they share."""

    def __init__(self, frame: Frame, feasible: Box, signs: tuple[Sign, ...]) -> None:
        self.frame, self.feasible = frame, feasible
        self.textbook = Formulation.textbook(frame, signs)
        self._systems: dict[object, tuple[Formulation, System, tuple[int, int, int]]] = {}
        self._cliques: dict[object, Cliques] = {}

    def allows(self, strengthening: Strengthening) -> bool:
        frame, bounded = self.frame, self.feasible.finite
        if strengthening is Strengthening.DENOMINATOR:
            return not bounded and frame.count <= tuning.MOST_VARIABLES_FOR_DENOMINATORS
        if strengthening is Strengthening.OPTIMALITY:
            return frame.box.finite and has_few_conditions(frame.problem)
        return strengthening is not Strengthening.LEVEL or (frame.box.finite and not bounded)

    def lowest_order(self, strengthening: Strengthening) -> int:
        if strengthening is Strengthening.DENOMINATOR:
            return self.lowest_order(Strengthening.BOX) + 1
        return self._posed(Stage(2, strengthening))[1].lowest_order

    def build(self, stage: Stage) -> tuple[Formulation, System, Plan]:
        formulation, system, cap = self._posed(stage)
        return formulation, system, Plan(stage.order, self.cliques(stage), stage.term_steps, True, cap)

    def cliques(self, stage: Stage) -> Cliques:
        if not stage.correlative:
            return Cliques.single(self.frame.count)
        key = (stage.strengthening, stage.order)
        if key not in self._cliques:
            self._cliques[key] = correlative_cliques(self._posed(stage)[1], stage.order)
        return self._cliques[key]

    def block_sizes(self, stage: Stage) -> Counter[int]:
        """Of the moment blocks, before symmetry and term sparsity split them."""
        signs = self.frame.signs
        shapes = Counter(
            (len(c), len(signs.intersection(c)) if signs else 0) for c in self.cliques(stage).members
        )
        sizes: Counter[int] = Counter()
        for (size, two_valued), count in shapes.items():
            sizes[basis_size(size, stage.order, two_valued)] += count
        return sizes

    def cost(self, stage: Stage) -> float:
        whole = sum(count * min(size, 1e30) ** 3 for size, count in self.block_sizes(stage).items())
        return whole * (stage.term_steps / (tuning.TERM_STEPS + 1)) ** 2 if stage.term_steps else whole

    def _posed(self, stage: Stage) -> tuple[Formulation, System, tuple[int, int, int]]:
        kind, problem = stage.strengthening, self.frame.problem
        power = stage.order - self.lowest_order(Strengthening.BOX) if kind is Strengthening.DENOMINATOR else 0
        # Products of two bounds on single variables break sign symmetry, and help only at the first order.
        general = any(
            g.degree == 1 and len(g.variables) > 1 for g in (*problem.inequalities, *problem.equalities)
        )
        pairs = kind is not Strengthening.NONE and not stage.correlative and (general or stage.order == 1)
        if (key := (kind, power, pairs)) not in self._systems:
            formulation = self.textbook
            if kind is not Strengthening.NONE:
                box = self.frame.box if kind is Strengthening.LEVEL else self.feasible
                formulation = formulation.with_box(filter(box.bounded, range(problem.count)))
            singles = len(formulation.products) + 1
            formulation = formulation.with_pair_products() if pairs else formulation
            formulation = replace(
                formulation, weight_power=power, optimality=kind is Strengthening.OPTIMALITY
            )
            same = next((known for known in self._systems.values() if _alike(known[0], formulation)), None)
            cap = (singles, len(formulation.products) + 1, 1)
            self._systems[key] = same or (formulation, System.of(formulation), cap)
        return self._systems[key]


def _alike(first: Formulation, second: Formulation) -> bool:
    recipes = ((f.products, f.weight_power, f.optimality) for f in (first, second))
    return len(set(recipes)) == 1


class Schedule:
    """Iterate for the stages. The frame may change meanwhile."""

    def __init__(self, stager: Stager, settings: Settings) -> None:
        self.stager, self._settings = stager, settings
        self._queue: list[tuple[float, int, Stage | None, int, Strengthening]] = []
        self._abandoned: set[Stage] = set()
        self._only: Strengthening | None = None
        self._tickets = itertools.count()
        self._first = Strengthening.BOX if settings.order is None else Strengthening.NONE
        allowed = orders(stager.lowest_order(self._first), settings)
        self._lowest, self.highest = allowed[0], allowed[-1]

    def move_to(self, frame: Frame) -> None:
        self.stager = Stager(frame, self.stager.feasible, self.stager.textbook.denominator_signs)

    def narrow(self, stage: Stage, orders: int) -> None:
        """From now on, only this stage's strengthening, and at most so many orders above it."""
        self._only, self.highest = stage.strengthening, min(self.highest, stage.order + orders)

    def abandon(self, stage: Stage) -> None:
        """Skip every later stage that differs from this one in its order only."""
        self._abandoned.add(replace(stage, order=0))

    def __iter__(self) -> Iterator[Stage]:
        self._add_order(self._lowest, self._first)
        others_added = self._settings.order is not None
        while self._queue:
            _, _, stage, order, kind = heapq.heappop(self._queue)
            if order > self.highest or self._only not in (None, kind):
                continue
            if stage is None:
                self._add_order(order, kind)
                continue
            if replace(stage, order=0) not in self._abandoned and self.stager.allows(kind):
                yield stage
            if not others_added and self._only is None:
                others_added = True
                for other in filter(self._allows, _FALLBACKS):
                    self._add_order(max(self._lowest + 1, self.stager.lowest_order(other)), other)

    def _allows(self, kind: Strengthening) -> bool:
        return self.stager.allows(kind) and not (
            self._settings.is_nested and kind is Strengthening.OPTIMALITY
        )

    def _add_order(self, order: int, kind: Strengthening) -> None:
        """Queue this order's stages, and behind the cheapest a reminder to queue the next order's."""
        if order > self.highest or not self.stager.allows(kind):
            return
        stages = [
            s for s in self._sparsities(Stage(order, kind)) if replace(s, order=0) not in self._abandoned
        ]
        if not stages:
            return
        costs = [self.stager.cost(stage) for stage in stages]
        for cost, stage in zip(costs, stages, strict=True):
            heapq.heappush(self._queue, (cost, next(self._tickets), stage, order, kind))
        heapq.heappush(self._queue, (min(costs), next(self._tickets), None, order + 1, kind))

    def _sparsities(self, dense: Stage) -> list[Stage]:
        stager, asked = self.stager, self._settings.sparsity
        split = replace(dense, correlative=True)
        if asked is not Sparsity.AUTO:
            steps = [replace(dense, term_steps=step) for step in range(1, tuning.TERM_STEPS + 1)]
            return {Sparsity.NONE: [dense], Sparsity.CORRELATIVE: [split], Sparsity.TERM: steps}[asked]
        if stager.cost(dense) <= tuning.TRIVIAL_COST or dense.strengthening is Strengthening.DENOMINATOR:
            return [dense]
        stages = (
            [split, dense] if stager.cost(split) * tuning.WORTHWHILE_SAVING <= stager.cost(dense) else [dense]
        )
        if max(stager.block_sizes(stages[0])) >= tuning.SMALLEST_BLOCK_FOR_TERMS:
            stages = [*(replace(stages[0], term_steps=step) for step in (1, 2)), *stages]
        return stages
