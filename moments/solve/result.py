"""What `minimize` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from moments.proof.certificate import Certificate, Proof
from moments.proof.curve import Curve
from moments.support.arrays import Floats
from moments.support.results import Result


class Status(StrEnum):
    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    UNKNOWN = "unknown"


class Assignment(dict[Any, float]):
    """A point, keyed by SymPy symbols. A variable's name finds it too."""

    def __missing__(self, key: Any) -> float:
        for symbol, value in self.items():
            if str(symbol) == str(key):
                return value
        raise KeyError(key)


@dataclass(frozen=True, repr=False, eq=False)
class Attempt(Result):
    """One relaxation that was solved. `bound` is what its check supported, and times are in seconds."""

    order: int
    strengthening: str
    sparsity: str
    sizes: dict[int, int]  # the side of a block -> how many blocks have it
    moments: int
    ranks: tuple[int, ...]
    solver: str
    outcome: str
    bound: float
    time: float
    solver_time: float
    build_time: float
    check_time: float

    def __repr__(self) -> str:
        blocks = " ".join(f"{count}×{side}" for side, count in sorted(self.sizes.items(), reverse=True)[:3])
        return (
            f"Attempt(order {self.order}, {self.strengthening}, sparsity {self.sparsity}, blocks {blocks}, "
            f"ranks {self.ranks}, {self.solver} {self.outcome}, bound {self.bound:.8g}, {self.time:.2f} s)"
        )


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
    """The best points found, a checked bound, and the gap between them.

    `certified` says that the status is optimal: gap ≤ tol·max(1, |value|). `proof` is "verified" if the bound
    holds on the whole feasible set, and "numerical" if it is proved only on `certificate.box`.
    """

    status: Status
    value: float | None
    points: Floats
    variables: tuple[Any, ...]
    solutions: list[Assignment] = field(repr=False)
    bound: float
    gap: float
    certified: bool
    proof: Proof | None
    certificate: Certificate | Curve | None
    order: int | None
    history: tuple[Attempt, ...]
    message: str
