"""What is known at one moment of a solve. Each step returns a new state, so a stopped run keeps the last."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from moments.presolve.frame import Frame
from moments.presolve.reformulation import BoundProof, Reformulation
from moments.primal.incumbent import Incumbent
from moments.primal.local_problem import LocalProblem
from moments.proof.curve import Curve
from moments.solve.result import Attempt, Moments


@dataclass(frozen=True, eq=False)
class DualBound:
    """No feasible point is below `value`, which is infinite if there is none; unless it holds only `on_a_box`.

    `root` is the reformulation that the proof is about, if that is not the state's own.
    """

    value: float
    proof: BoundProof
    order: int | None = None
    on_a_box: bool = False
    root: Reformulation | None = None


@dataclass(frozen=True, eq=False)
class State:
    """The incumbent's points are those of `root.problem`.

    `frame` suits them. `local` works in the same frame, with the box of the level set where that is smaller.
    `atoms` is the number of minimizers by the rank test, and `advice` says why the solve went no further.
    """

    root: Reformulation
    incumbent: Incumbent
    frame: Frame | None = None
    local: LocalProblem | None = None
    bound: DualBound | None = None
    box_bound: DualBound | None = None
    curve: Curve | None = None
    atoms: int | None = None
    moments: Moments | None = None
    history: tuple[Attempt, ...] = ()
    nodes: int = 1
    advice: str = ""

    @property
    def lower(self) -> float:
        return -math.inf if self.bound is None else self.bound.value

    @property
    def is_closed(self) -> bool:
        return self.incumbent.is_closed_by(self.lower)

    @property
    def is_decided(self) -> bool:
        return self.is_closed or self.lower == math.inf or self.curve is not None

    @property
    def has_all_minimizers(self) -> bool:
        return len(self.incumbent.points) == self.atoms

    def with_bound(self, bound: DualBound) -> State:
        if bound.on_a_box:
            better = self.box_bound is None or bound.value > self.box_bound.value
            return replace(self, box_bound=bound) if better else self
        # Of two proofs of infeasibility the later is an identity, which can be shown.
        if bound.value <= self.lower and bound.value < math.inf:
            return self
        return replace(self, bound=bound, incumbent=self.incumbent.respecting(bound.value))

    def with_incumbent(self, incumbent: Incumbent) -> State:
        return replace(self, incumbent=incumbent.respecting(self.lower))
