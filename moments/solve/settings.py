"""The keyword arguments of `minimize`, checked."""

from __future__ import annotations

import math
import numbers
from concurrent.futures import Executor
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from moments.presolve.basis_choice import BasisChoice
from moments.sdp.conic import SolverChoice, choose_solver
from moments.support.errors import InputError


class Sparsity(StrEnum):
    AUTO = "auto"
    NONE = "none"
    CORRELATIVE = "correlative"
    TERM = "term"


@dataclass(frozen=True)
class Settings:
    """`branch` is None for "auto". `is_nested`: the proof will stand inside that of another problem."""

    order: int | None = None
    max_order: int | None = None
    tolerance: float = 1e-6
    sparsity: Sparsity = Sparsity.AUTO
    solver: SolverChoice = field(default_factory=SolverChoice)
    time_limit: float | None = None
    branch: bool | None = None
    executor: Executor | None = None
    is_nested: bool = False
    basis: BasisChoice = BasisChoice.AUTO

    @classmethod
    def checked(
        cls,
        order: Any,
        max_order: Any,
        tol: Any,
        solver: Any,
        solver_options: Any,
        sparsity: Any,
        time_limit: Any,
        branch: Any = "auto",
        executor: Any = None,
        basis: Any = "auto",
    ) -> Settings:
        order, max_order = checked_order(order, "order"), checked_order(max_order, "max_order")
        if order is not None and max_order is not None and order > max_order:
            raise InputError(f"order={order} is above max_order={max_order}: give only one of them")
        if not (isinstance(tol, numbers.Real) and 0 < float(tol) < math.inf):
            raise InputError(f"tol must be a positive number, such as 1e-6, not {tol!r}")
        if time_limit is not None and not (isinstance(time_limit, numbers.Real) and float(time_limit) > 0):
            raise InputError(f"time_limit must be a positive number of seconds, or None, not {time_limit!r}")
        if sparsity not in list(Sparsity):
            raise InputError(f"sparsity must be one of {', '.join(Sparsity)}, not {sparsity!r}")
        if not (isinstance(branch, bool) or branch == "auto"):
            raise InputError(f'branch must be "auto", True or False, not {branch!r:.40}')
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}")
        if branch == "auto":
            branch = None if order is None and max_order is None else False
        seconds = None if time_limit is None else float(time_limit)
        return cls(
            order,
            max_order,
            float(tol),
            Sparsity(sparsity),
            choose_solver(solver, solver_options),
            seconds,
            branch,
            executor,
            basis=BasisChoice.checked(basis),
        )

    @property
    def is_automatic(self) -> bool:
        """Whether the user asked for an answer, and not for a particular relaxation or solver."""
        return self.order is None and self.sparsity is Sparsity.AUTO and self.solver.name is None

    def allowed_gap(self, value: float) -> float:
        return self.tolerance * max(1.0, abs(value))


def checked_order(order: Any, name: str) -> int | None:
    if order is None:
        return None
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or not 1 <= int(order) <= 100:
        raise InputError(f"{name} must be a whole number from 1 to 100, not {order!r}")
    return int(order)
