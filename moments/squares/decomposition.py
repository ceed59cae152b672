"""What `sos` and `sos_constraint(...).decomposition()` return."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np
import sympy

from moments.proof.certificate import Proof, Statement
from moments.solve.result import Assignment
from moments.squares.functional import Functional
from moments.squares.written import Written
from moments.support.arrays import Floats
from moments.support.errors import InputError
from moments.support.results import Result


class SosStatus(StrEnum):
    SOS = "sos"
    NEGATIVE = "negative"
    NOT_SOS = "not_sos"
    UNKNOWN = "unknown"


@dataclass(frozen=True, repr=False, eq=False)
class Decomposition(Result):
    """p·denominator = Σ weight·square² + Σ multiplier·constraint, or why there is no such identity.

    Every status but "unknown" is proved by `certificate`, and the result is true, as in `if moments.sos(p):`,
    only for "sos". Squares that miss p by a small `residual` prove nothing: the status is then "unknown", and
    the proof "numerical". `nonnegative` is None unless it is proved one way or the other.

    Attributes:
        squares: Pairs of a weight and what is squared. For a matrix, a column q gives qqᵀ.
        multipliers: Pairs of a multiplier and its constraint. `as_expr()` sums them with the squares.
        basis: With `gram`, arrays for which the squares sum to `basis.T @ gram @ basis`.
        is_exact: The squares are rational. Those of a block of more than 60 rows are shown in floats, though the
            certificate is exact.
        denominator: A small p that is no sum of squares is tried times 1 + ‖x‖² and its square, in scaled
            variables (‖x‖² for a form). `squares` are then the product's.
    """

    status: SosStatus
    proof: Proof | None
    nonnegative: bool | None
    message: str
    denominator: Any = sympy.S.One
    witness: Assignment | None = None
    certificate: Statement | None = None
    _written: Written | None = field(default=None, repr=False)
    _functional: Functional | None = field(default=None, repr=False)

    @classmethod
    def proved(cls, written: Written, functional: Functional | None = None) -> Decomposition:
        shown = "they expand to it exactly" if written.exact else "they are shown in floats, being long"
        message = f"The checker accepts the squares, and {shown}."
        fields = (sympy.S.One, None, written.certificate, written, functional)
        return cls(SosStatus.SOS, Proof.VERIFIED, True, message, *fields)

    @property
    def certified(self) -> bool:
        return self.proof is Proof.VERIFIED

    @property
    def is_exact(self) -> bool:
        return self._written is not None and self._written.exact

    @property
    def residual(self) -> float | None:
        """The largest coefficient by which the two sides differ."""
        return None if self._written is None else self._written.residual

    @functools.cached_property
    def squares(self) -> list[tuple[Any, Any]]:
        """Pairs of a positive weight and the polynomial q that is squared. For a matrix, q is a column."""
        return [] if self._written is None else self._written.squares()

    @functools.cached_property
    def multipliers(self) -> list[tuple[Any, Any]]:
        """Pairs of a multiplier and its constraint. For a matrix constraint both are matrices."""
        return [] if self._written is None else self._written.multipliers()

    @property
    def basis(self) -> np.ndarray | None:
        """SymPy expressions z, such that `z.T @ gram @ z` is the sum of `squares`. For a matrix z has columns."""
        return self._gram[0]

    @property
    def gram(self) -> Floats | None:
        return self._gram[1]

    @property
    def monomials(self) -> np.ndarray | None:
        """Those to which `moments` belong, in SymPy."""
        return None if self._functional is None else self._functional.arrays[0]

    @property
    def moments(self) -> Floats | None:
        """A constraint's dual; or, for the status "not_sos", what is ≥ 0 on every square and negative on p."""
        return None if self._functional is None else self._functional.arrays[1]

    def as_expr(self) -> Any:
        """A SymPy expression that equals p, to within `residual`, and is plainly non-negative on the set."""
        if self._written is None:
            raise InputError(f"there is no decomposition to show. {self.message}")
        side = len(self._written.form.directions)
        parts = [weight * (q * q.T if side else q**2) for weight, q in self.squares]
        parts += [
            _paired(m, g, side) if getattr(g, "is_Matrix", False) else m * g for m, g in self.multipliers
        ]
        return (sum(parts, sympy.zeros(side)) if side else sympy.Add(*parts)) / self.denominator

    def __bool__(self) -> bool:
        return self.status is SosStatus.SOS

    @functools.cached_property
    def _gram(self) -> tuple[np.ndarray | None, Floats | None]:
        return (None, None) if self._written is None else self._written.gram()

    def _shown(self) -> list[tuple[str, str]]:
        count = 0 if self._written is None else len(self._written.weighted)
        extra = {"squares": f"<{count} items>", "is_exact": self.is_exact, "residual": self.residual}
        return [*super()._shown(), *((name, str(value)) for name, value in extra.items())]


def _paired(multiplier: Any, constraint: Any, side: int) -> Any:
    """Σ constraint[i, j] times the multiplier's entry (i, j), which for a matrix is a block of that side."""
    if not side:
        return (multiplier * constraint).trace()
    rows = [slice(i * side, (i + 1) * side) for i in range(constraint.rows)]
    blocks = (multiplier[a, b] * constraint[i, j] for i, a in enumerate(rows) for j, b in enumerate(rows))
    return sum(blocks, sympy.zeros(side))
