"""What a node remembers of its reasoning: enough to write exact steps, if a certificate is asked for."""

from __future__ import annotations

from typing import Any, NamedTuple

from moments.branching.reasons import Gram
from moments.support.arrays import Floats, Ints


class Combination(NamedTuple):
    """Σ weight·row, where each row is known by its reason. The weights are floats, or fractions."""

    reasons: Any
    weights: Any


class Narrowing(NamedTuple):
    """New ends by propagation. The table's rows: the model's row, its sign, the face, whether by a product."""

    table: Any
    ends: Floats


class Refutation(NamedTuple):
    """sign·row is negative on the whole box."""

    row: int
    sign: int


class Bound(NamedTuple):
    """The objective is above `value` in the box. If that is infinite, the combination itself is negative."""

    value: float
    combination: Combination


class Tightening(NamedTuple):
    """A new end that a relaxation proved, by minimising towards that face."""

    face: int
    end: float
    combination: Combination


class Pricing(NamedTuple):
    """The objective is above bound + Σ cost·(distance to face), so the cutoff moves the opposite faces."""

    bound: Bound
    cutoff: float
    faces: Ints
    costs: Floats
    ends: Floats
    opposite_ends: Floats


class Split(NamedTuple):
    """The node's last record. Child 2k has x ≤ point, or x ≤ point − 1 for an integer; child 2k + 1 has x ≥ point."""

    variable: int
    point: float


Record = Narrowing | Refutation | Bound | Tightening | Pricing | Split


def bytes_of(record: Record) -> int:
    if isinstance(record, Bound | Tightening):
        factors = (reason[0][0] for reason in record.combination.reasons.tolist())
        return 400 + sum(60 + 16 * factor.factor.size if type(factor) is Gram else 60 for factor in factors)
    return 400 + 32 * len(record.ends) if isinstance(record, Narrowing | Pricing) else 100
