"""Proving a problem unbounded: a curve x(t) that is feasible for all large t, and on which the objective falls.

Each coordinate is a polynomial in t and 1/t with rational coefficients, so every constraint becomes one too,
and its sign for large t is that of its leading coefficient.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from moments import checker
from moments.model.derivation import number_json, problem_json
from moments.model.problem import Problem
from moments.primal.rays import Laurent
from moments.proof.certificate import Checkable, Claim, Proof


@dataclass(frozen=True, repr=False, eq=False)
class Curve(Checkable):
    """The certificate of an unbounded problem. A ray is a curve whose coordinates have degree at most 1."""

    problem: Problem = field(repr=False)
    coordinates: tuple[Laurent, ...]

    claim = Claim.UNBOUNDED
    proof = Proof.VERIFIED
    is_exact = True
    box = None

    @property
    def bound(self) -> float:
        return -self.problem.sense * math.inf

    def __repr__(self) -> str:
        pairs = ", ".join(f"{name} = {text}" for name, text in self._shown()[:8])
        return f"Curve({pairs}{', …' if self.problem.count > 8 else ''})"

    def summary(self) -> dict[str, Any]:
        return {"claim": self.claim, "bound": self.bound, "proof": self.proof, "curve": dict(self._shown())}

    def _shown(self) -> list[tuple[str, str]]:
        return [(name, str(entry)) for name, entry in zip(self.problem.names, self.as_expr(), strict=True)]

    @property
    def document(self) -> dict[str, Any]:
        header = {"format": checker.FORMAT, "version": checker.VERSION, "claim": self.claim.value}
        curve = [[[power, number_json(c)] for power, c in x.items()] for x in self.coordinates]
        return header | {"problem": problem_json(self.problem), "curve": curve}

    def as_expr(self) -> Any:
        """The curve, as a SymPy column with a row for each variable, in a positive symbol t."""
        import sympy

        from moments.algebra.symbolic import to_number

        t = sympy.Symbol("t", positive=True)
        return sympy.Matrix(
            [sum(to_number(c) * t**power for power, c in x.items()) for x in self.coordinates]
        )

    def exact(self) -> Curve:
        return self
