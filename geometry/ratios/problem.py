"""The one form in which every small estimation problem is posed.

The unknown x is homogeneous, with n coordinates. Observation i is a 3×n matrix with rows Aᵢ (two) and cᵢ.
Its depth is cᵢ·x and its residual is the 2-vector

    rᵢ(x) = Aᵢx / (cᵢ·x).

Fixing a coordinate of x at 1 gives the affine form ‖Aᵢx + bᵢ‖ / (cᵢ·x + dᵢ). L2 minimises Σ‖rᵢ‖² over all of
projective space. L∞ minimises max ‖rᵢ‖ over the x whose depths are all positive.
"""

import math
from dataclasses import dataclass, fields
from enum import StrEnum
from functools import cached_property

import numpy as np

from geometry.ratios.tolerances import L2_FLOOR, LINF_FLOOR, RELATIVE_GAP
from moments.support.arrays import Bools, Floats, Ints
from moments.support.jit import lean

# The square of a magnification must not overflow.
_MOST_DOUBLINGS = 500


class Norm(StrEnum):
    L2 = "l2"
    LINF = "linf"

    @property
    def degree(self) -> int:
        """The power of the residuals' unit that a cost has."""
        return 2 if self is Norm.L2 else 1

    def allowed_gap(self, cost: Floats | float) -> Floats | float:
        return RELATIVE_GAP * cost + (L2_FLOOR if self is Norm.L2 else LINF_FLOOR)

    def closes(self, cost: Floats | float, bound: Floats | float) -> Bools:
        """Whether `bound` certifies `cost`."""
        return np.isfinite(cost) & (cost - bound <= self.allowed_gap(cost))


@dataclass(frozen=True, eq=False)
class Ratios:
    """A batch of independent problems. Problem p owns the observations `starts[p]:starts[p + 1]`."""

    rows: Floats  # (M,3,n)
    # Aᵢ was formed by subtracting a pixel of this size times cᵢ. The proofs charge the digits lost there.
    offsets: Floats  # (M,)
    starts: Ints  # (N+1,)

    @classmethod
    def from_maps(
        cls,
        maps: Floats,
        pixels: Floats,
        starts: Ints | None = None,
        whitening: Floats | None = None,
        *,
        in_place: bool = False,
    ) -> "Ratios":
        """Residuals `whitening`ᵢ (projection of `maps`ᵢ x − `pixels`ᵢ). Without `starts`, one problem."""
        rows, offsets = maps if in_place else np.array(maps, np.float64, order="C"), np.empty(len(maps))
        weights = np.empty((0, 2, 2)) if whitening is None else np.array(whitening, np.float64, order="C")
        _subtract_pixels(rows, np.array(pixels, np.float64, order="C"), weights, offsets)
        return cls(rows, offsets, np.array([0, len(rows)] if starts is None else starts))

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def lengths(self) -> Ints:
        return self.starts[1:] - self.starts[:-1]

    @property
    def owner(self) -> Ints:
        """(M,): the problem of each observation."""
        return np.repeat(np.arange(len(self)), self.lengths)

    def take(self, problems: Ints) -> "Ratios":
        """These problems, which may repeat."""
        kept, starts = runs(self.starts, problems)
        return Ratios(self.rows[kept], self.offsets[kept], starts)

    def one(self, problem: int) -> "Ratios":
        return self.take(np.array([problem]))

    def keeping(self, kept: Bools) -> "Ratios":
        """The same problems with only these observations."""
        if kept.all():
            return self
        return Ratios(
            self.rows[kept], self.offsets[kept], np.concatenate([[0], np.cumsum(kept)])[self.starts]
        )

    def magnified(self, factor: float) -> "Ratios":
        """The same problems with every residual times `factor`."""
        if factor == 1:
            return self
        return Ratios(self.rows * [[factor], [factor], [1.0]], self.offsets * factor, self.starts)

    def at_infinity(self) -> "Ratios":
        """The same problems with the last coordinate of x at 0, and left out."""
        return Ratios(np.ascontiguousarray(self.rows[..., :-1]), self.offsets, self.starts)

    def depths(self, x: Floats) -> Floats:
        """(M,), given an x for each problem."""
        _fill_depths(self.rows, self.starts, np.array(x, order="C"), depths := np.empty(len(self.rows)))
        return depths

    def count(self, observations: Bools) -> Ints:
        """How many of each problem's observations are marked."""
        _fill_counts(observations, self.starts, counts := np.zeros(len(self), np.int64))
        return counts


@lean
def _subtract_pixels(rows: Floats, pixels: Floats, W: Floats, offsets: Floats) -> None:
    """An empty W stands for identities."""
    for i in range(len(rows)):
        offsets[i] = abs(pixels[i, 0]) + abs(pixels[i, 1])
        if len(W):
            offsets[i] *= abs(W[i, 0, 0]) + abs(W[i, 0, 1]) + abs(W[i, 1, 0]) + abs(W[i, 1, 1])
        for j in range(rows.shape[2]):
            a, b = rows[i, 0, j] - pixels[i, 0] * rows[i, 2, j], rows[i, 1, j] - pixels[i, 1] * rows[i, 2, j]
            if len(W):
                a, b = W[i, 0, 0] * a + W[i, 0, 1] * b, W[i, 1, 0] * a + W[i, 1, 1] * b
            rows[i, 0, j], rows[i, 1, j] = a, b


@lean
def _fill_counts(marks: Bools, starts: Ints, counts: Ints) -> None:
    for p in range(len(counts)):
        for i in range(starts[p], starts[p + 1]):
            counts[p] += marks[i]


@lean
def _fill_depths(rows: Floats, starts: Ints, x: Floats, depths: Floats) -> None:
    for p in range(len(starts) - 1):
        for i in range(starts[p], starts[p + 1]):
            total = 0.0
            for j in range(rows.shape[2]):
                total += rows[i, 2, j] * x[p, j]
            depths[i] = total


@dataclass(frozen=True, eq=False)
class Solutions:
    """An answer to each problem of a batch. The solvers fill and improve the arrays in place."""

    x: Floats  # (N,n)
    cost: Floats
    bound: Floats
    isolated: Bools  # the Jacobian at x has full rank: the data determine x
    iterations: Ints
    relaxed: Bools  # the bound is the relaxation's
    active: Bools  # (M,): the support set of an L∞ answer

    @classmethod
    def starting_at(cls, x: Floats, problems: Ratios) -> "Solutions":
        count = len(problems)
        return cls(
            x=np.array(x, dtype=np.float64, order="C"),
            cost=np.full(count, np.inf),
            bound=np.zeros(count),
            isolated=np.zeros(count, dtype=bool),
            iterations=np.zeros(count, dtype=np.int64),
            relaxed=np.zeros(count, dtype=bool),
            active=np.zeros(len(problems.rows), dtype=bool),
        )

    def certified(self, norm: Norm) -> Bools:
        return self.isolated & norm.closes(self.cost, self.bound)

    def put(self, problems: Ratios, which: Ints, answers: "Solutions") -> None:
        """Take over the answers to `problems.take(which)`."""
        for field in fields(self):
            where = runs(problems.starts, which)[0] if field.name == "active" else which
            getattr(self, field.name)[where] = getattr(answers, field.name)


def magnification(image_size: float) -> float:
    """The least power of two, from 1 up, that makes an image at least ½ across.

    The floors of the allowed gap are absolute. In a smaller image they would certify errors that matter.
    """
    return math.ldexp(1.0, min(-math.frexp(image_size)[1], _MOST_DOUBLINGS)) if 0 < image_size < 1 else 1.0


def runs(starts: Ints, which: Ints) -> tuple[Ints, Ints]:
    """The indices `starts[p]:starts[p + 1]` for each p of `which`, and where each run starts among them."""
    lengths = starts[which + 1] - starts[which]
    packed = np.concatenate([[0], np.cumsum(lengths)])
    return np.repeat(starts[which] - packed[:-1], lengths) + np.arange(packed[-1]), packed


def unit(vectors: Floats) -> Floats:
    """`vectors` scaled to length 1 along their last axis. Zero becomes NaN."""
    with np.errstate(all="ignore"):
        return vectors / np.sqrt(np.einsum("...j,...j->...", vectors, vectors))[..., None]
