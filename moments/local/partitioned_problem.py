"""A user's partitioned problem: its checks, its loss, its derivatives and how a step moves it.

A loss ρ replaces each row's squared length s in the cost. Its model weighs the row by ρ′(s), which has the
right gradient and, because every loss here is concave, lies above the cost of the linearised residuals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from moments.local.descent import Point
from moments.local.schur import NormalEquations, Step, inner
from moments.local.schur_layout import Layout
from moments.support.arrays import EPSILON, Floats, Ints, as_floats
from moments.support.errors import InputError

Residuals = Callable[[Floats, Floats], ArrayLike]
Jacobians = Callable[[Floats, Floats], tuple[Any, ...]]
Update = Callable[[Floats, Floats], ArrayLike]

# ρ and ρ′ at unit scale.
LOSSES: dict[str, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    "huber": (lambda s: np.where(s <= 1, s, 2 * np.sqrt(s) - 1), lambda s: 1 / np.sqrt(np.maximum(s, 1))),
    "cauchy": (np.log1p, lambda s: 1 / (1 + s)),
}

# Balances a central difference's truncation against its rounding.
_DIFFERENCE_STEP = EPSILON ** (1 / 3)
# A change below this share of the residuals' terms has lost more than half of its digits.
_VISIBLE_CHANGE = EPSILON**0.5
# Parameters are shaken by this share of themselves to see how much of the cost is rounding.
_SHAKE = 8 * EPSILON


@dataclass(frozen=True, eq=False)
class Problem:
    fun: Residuals
    jac: Jacobians | None
    update_shared: Update | None
    update_blocks: Update | None
    step_sizes: tuple[int, int] | None
    isotropic_blocks: bool
    loss: str
    loss_scale: float
    layout: Layout
    order: Ints | slice  # sorts the user's rows as the layout needs them
    grouped: bool

    def at(self, shared: Floats, blocks: Floats) -> Point:
        residuals = self._residuals(shared, blocks)
        with np.errstate(all="ignore"):
            if self.loss in LOSSES:
                cost = self.loss_scale**2 * LOSSES[self.loss][0](self._scaled_squares(residuals)).sum()
            else:
                cost = inner(residuals, residuals)
        return Point((shared, blocks), float(cost), residuals)

    def after(self, point: Point, step: Step, chained: bool) -> Point:
        by_group = self.grouped and not chained
        shared_step = step.shared.reshape(self.layout.groups, -1) if by_group else step.shared
        return self.at(
            _moved(point.x[0], shared_step, self.update_shared, "shared"),
            _moved(point.x[1], step.blocks, self.update_blocks, "blocks"),
        )

    def linearise(self, point: Point) -> NormalEquations:
        A, B, chain = self._differences(point) if self.jac is None else self._derivatives(self.jac, point)
        e = point.residuals
        if self.loss in LOSSES:
            root = np.sqrt(LOSSES[self.loss][1](self._scaled_squares(e)))[:, None]
            e, A, B = root * e, root[..., None] * A, root[..., None] * B
        e, A, B = (np.require(array[self.order], requirements=["C", "W"]) for array in (e, A, B))
        return NormalEquations(self.layout, e, A, B, chain, self.isotropic_blocks)

    def rounding(self, point: Point) -> float:
        """The change in cost that rounding alone can cause here."""
        shaken = (x * (1 + _SHAKE * np.cos(np.arange(x.size)).reshape(x.shape)) for x in point.x)
        change = self._residuals(*shaken) - point.residuals
        noise = inner(change, change)
        # Rounding errors are independent, so their products with the residuals add up like a random walk.
        return noise + 2 * np.sqrt(noise * point.cost / max(1, change.size)) + EPSILON * point.cost

    def _scaled_squares(self, residuals: Floats) -> Floats:
        return np.einsum("mr,mr->m", residuals, residuals) / self.loss_scale**2

    def _residuals(self, shared: Floats, blocks: Floats) -> Floats:
        with np.errstate(all="ignore"):
            # A copy, in case `fun` fills the same array on every call.
            residuals = as_floats(self.fun(shared, blocks), "the result of fun", finite=False).copy()
        rows = len(self.layout.block)
        if residuals.ndim != 2 or len(residuals) != rows:
            raise InputError(
                f"fun must return shape ({rows}, r), with a row for each block or for each entry of "
                f"block_of_row, not {residuals.shape}"
            )
        return residuals

    def _derivatives(self, jac: Jacobians, point: Point) -> tuple[Floats, Floats, Any]:
        parts = jac(*point.x)
        if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
            raise InputError("jac must return (by_shared, by_block) or (by_shared, by_block, chain)")
        A, B = (as_floats(part, "the result of jac", finite=False) for part in parts[:2])
        if any(J.ndim != 3 or J.shape[:2] != point.residuals.shape for J in (A, B)):
            rows, r = point.residuals.shape
            raise InputError(
                f"jac must return shapes ({rows}, {r}, c) and ({rows}, {r}, b), not {A.shape} and {B.shape}"
            )
        if len(parts) == 2:
            return A, B, None
        chain, wanted = sparse.csr_array(parts[2], dtype=np.float64), self.layout.groups * A.shape[2]
        if chain.shape[0] != wanted:
            raise InputError(f"jac's chain must have groups × c = {wanted} rows, not {chain.shape[0]}")
        return A, B, chain

    def _differences(self, point: Point) -> tuple[Floats, Floats, None]:
        """A row sees one group and one block, so one evaluation differences a parameter of all at once."""
        (shared, blocks), layout = point.x, self.layout
        if self.step_sizes is None and (self.update_shared or self.update_blocks):
            raise InputError("with an update function, give jac, or step_sizes=(c, b) for finite differences")
        c, b = self.step_sizes or (shared.size // layout.groups, blocks[0].size)

        def by_shared(step: Floats) -> Floats:
            step = step if self.grouped else step[0]
            return self._residuals(_moved(shared, step, self.update_shared, "shared"), blocks)

        def by_block(step: Floats) -> Floats:
            return self._residuals(shared, _moved(blocks, step, self.update_blocks, "blocks"))

        group, block = np.empty_like(layout.group), np.empty_like(layout.block)
        group[self.order], block[self.order] = layout.group, layout.block
        A = _Differences(by_shared, shared, (layout.groups, c), group)
        B = _Differences(by_block, blocks, (layout.blocks, b), block)
        # A small residual is often a difference of large terms, whose size the changes reveal.
        terms = max(np.abs(point.residuals).max(), A.largest_term(), B.largest_term())
        return A.jacobian(terms), B.jacobian(terms), None


def arrange(
    block_of_row: ArrayLike | None, group_of_row: ArrayLike | None, shared: Floats, blocks: int
) -> tuple[Layout, Ints | slice]:
    """The layout of the rows once sorted, and the order that sorts them."""
    block = np.arange(blocks) if block_of_row is None else _indices(block_of_row, "block_of_row", blocks)
    if group_of_row is None:
        group, groups = np.zeros(len(block), dtype=np.int64), 1
    else:
        groups = len(shared)
        group = _indices(group_of_row, "group_of_row", groups)
    if len(group) != len(block):
        raise InputError(f"group_of_row must have an entry for each of {len(block)} rows, not {len(group)}")
    keys = block * groups + group
    order = slice(None) if (np.diff(keys) >= 0).all() else np.argsort(keys, kind="stable")
    return Layout(block[order], group[order], blocks, groups), order


def _indices(value: ArrayLike, name: str, count: int) -> Ints:
    array = np.asarray(value)
    if array.ndim != 1 or array.dtype.kind not in "iu" or ((array < 0) | (array >= count)).any():
        raise InputError(f"{name} must be a vector of integers from 0 to {count - 1}")
    return array.astype(np.int64)


def _moved(x: Floats, step: Floats, update: Update | None, name: str) -> Floats:
    if update is None:
        if step.size != x.size:
            raise InputError(
                f"{name} holds {x.size} numbers but its step has {step.size}: "
                f"correct the last axis of the Jacobian, or give update_{name}"
            )
        return x + step.reshape(x.shape)
    # A copy, so that an update in place cannot spoil the point that a rejected step returns to.
    moved = as_floats(update(x.copy(), step), f"the result of update_{name}", finite=False)
    if moved.shape != x.shape:
        raise InputError(f"update_{name} must return shape {x.shape}, not {moved.shape}")
    return moved


class _Differences:
    """Central differences by one side's steps, of shape (owners, size), with a width for each parameter."""

    def __init__(
        self, residuals: Callable[[Floats], Floats], x: Floats, shape: tuple[int, int], owner: Ints
    ) -> None:
        self.residuals, self.owner = residuals, owner
        # The size of a parameter on a manifold says nothing about the size of its step.
        self.sizes = np.abs(x).reshape(shape) if x.size == shape[0] * shape[1] else np.ones(shape)
        self.changes = np.stack([self._change(column) for column in range(shape[1])], axis=-1)

    def largest_term(self) -> float:
        return float(np.abs(self.changes).max()) / _DIFFERENCE_STEP

    def jacobian(self, terms: float) -> Floats:
        """Widens the step of a parameter that is merely near 0, whose change is lost in rounding."""
        largest = np.zeros(self.sizes.shape)
        np.maximum.at(largest, self.owner, np.abs(self.changes).max(axis=1))
        lost = (largest <= _VISIBLE_CHANGE * terms) & (self.sizes < 1)
        self.sizes[lost] = 1.0
        for column in np.flatnonzero(lost.any(axis=0)).tolist():
            self.changes[..., column] = self._change(column)
        return self.changes / (_DIFFERENCE_STEP * self.sizes[self.owner, None])

    def _change(self, column: int) -> Floats:
        step = _DIFFERENCE_STEP * self.sizes * (np.arange(self.sizes.shape[1]) == column)
        with np.errstate(invalid="ignore"):
            return (self.residuals(step) - self.residuals(-step)) / 2
