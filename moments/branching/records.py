"""What a node remembers of its reasoning: enough to write exact steps, if a certificate is asked for."""

from __future__ import annotations

import math
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from moments.branching.reasons import Gram
from moments.presolve.reformulation import BoundProof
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


class Strengthened(NamedTuple):
    """The objective is at least `value` in the box `ends`, by a proof of the hierarchy's."""

    value: float
    ends: Floats
    proof: BoundProof
    bytes: int

    @property
    def excluded(self) -> float:
        """The objective is strictly above this, as it is above a node's bound."""
        return math.nextafter(self.value, -math.inf)


class Split(NamedTuple):
    """The node's last record. Child 2k has x ≤ point, or x ≤ point − 1 for an integer; child 2k + 1 has x ≥ point."""

    variable: int
    point: float

    def face_of(self, side: int, count: int, is_whole: bool) -> tuple[int, float]:
        """The face that a child moves, and its new end."""
        step = float(is_whole and abs(self.point) < 2**52)  # beyond that, point − 1 is no float
        return (self.variable, self.point) if side else (self.variable + count, step - self.point)


Record = Narrowing | Refutation | Bound | Tightening | Pricing | Strengthened | Split


def box_after(records: list[Record], ends: Floats, side: int | None, integers: Container[int]) -> Floats:
    """What a node's records leave of a box: for the child on that side, or before the split."""
    ends, count = ends.copy(), len(ends) // 2
    for record in records:
        match record:
            case Narrowing():
                np.maximum.at(ends, record.table[2], record.ends)
            case Tightening():
                np.maximum.at(ends, record.face, record.end)
            case Pricing():
                np.maximum.at(ends, (record.faces + count) % (2 * count), record.opposite_ends)
            case Split() if side is not None:
                np.maximum.at(ends, *record.face_of(side, count, record.variable in integers))
    return ends


def bytes_of(record: Record) -> int:
    if isinstance(record, Bound | Tightening):
        factors = (reason[0][0] for reason in record.combination.reasons.tolist())
        return 400 + sum(60 + 16 * factor.factor.size if type(factor) is Gram else 60 for factor in factors)
    if isinstance(record, Strengthened):
        return record.bytes
    return 400 + 32 * len(record.ends) if isinstance(record, Narrowing | Pricing) else 100
