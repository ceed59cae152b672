"""The sparse relaxation of order 2 on a box of the tree, bounded as a node of the hierarchy is."""

from __future__ import annotations

from dataclasses import dataclass, replace

from moments.algebra.rational import Number
from moments.model.derivation import Derivation
from moments.model.problem import Problem
from moments.presolve.reformulation import BoundProof, Reformulation
from moments.presolve.scaling import first_frame, plain_frame
from moments.primal.incumbent import Incumbent
from moments.relaxation.plan import build_structure
from moments.relaxation.relaxed import Relaxed
from moments.solve import tuning
from moments.solve.bound import Node, bound
from moments.solve.schedule import Stage, Stager, Strengthening
from moments.solve.settings import Settings
from moments.support.errors import LimitError

_BYTES_FOR_A_GRAM_ENTRY = 100  # in a certificate, with its share of the other steps


@dataclass(frozen=True, eq=False)
class _WithLemmas:
    root: Reformulation
    proof: BoundProof

    def derive(self, derivation: Derivation, bound: Number) -> None:
        self.root.derive(derivation)
        self.proof.derive(derivation, bound)


@dataclass(frozen=True, eq=False)
class SecondOrder:
    root: Reformulation
    node: Node
    settings: Settings

    @classmethod
    def built(cls, problem: Problem, settings: Settings) -> SecondOrder | None:
        """None if it is too large. Where the degrees need a higher order, it has that."""
        try:
            root = Reformulation.of(problem).with_two_values()
            frame = first_frame(plain_frame(root.problem))
            if frame.box.empty or not frame.count:
                return None
            stager = Stager(frame, frame.box, ())
            stage = Stage(max(2, stager.lowest_order(Strengthening.BOX)), Strengthening.BOX, correlative=True)
            if max(stager.block_sizes(stage)) > tuning.LARGEST_BLOCK_IN_A_TREE:
                return None
            formulation, system, plan = stager.build(stage)
            relaxed = Relaxed(formulation, system, build_structure(system, plan))
        except LimitError:
            return None
        return cls(root, Node(stage, plan, relaxed, None), settings)

    @property
    def work(self) -> float:
        """With no point to meet, it is solved once."""
        return tuning.SOLVE + self.node.predicted_seconds

    @property
    def proof_bytes(self) -> int:
        return _BYTES_FOR_A_GRAM_ENTRY * len(self.node.relaxed.structure.layout.weights)

    def bound(self, cutoff: float) -> tuple[float, BoundProof] | None:
        """A little above the cutoff is enough, and can be proved of a box that has no feasible point too."""
        enough = cutoff + self.settings.allowed_gap(cutoff) / 2
        node = replace(self.node, ceiling=self.node.relaxed.formulation.to_working(enough))
        result = bound(node, Incumbent(self.settings.tolerance), self.settings)
        proved = [found for found in result.bounds if not found.on_a_box]
        best = max(proved, key=lambda found: found.value, default=None)
        return None if best is None else (best.value, _WithLemmas(self.root, best.proof))
