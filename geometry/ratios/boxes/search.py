"""A lower bound on the cost over a box, or over all of projective space.

W's first column is the incumbent, and the others are the cost's axes there. Each box is shrunk to what may cost
no more than the incumbent, and cut in two when it stops shrinking. Well-spread data need no cut: a few passes
leave only the incumbent.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from geometry.ratios.boxes.bounds import (
    SIZE,
    SLIP,
    SUM_ERROR,
    Box,
    Problem,
    add_constraints,
    bound_constraints,
    bound_cost,
    measure_lengths,
)
from geometry.ratios.boxes.ellipsoids import Ellipsoid, choose_weights, enclose
from geometry.ratios.boxes.tolerances import DENOMINATOR_ERROR, allowed_gap
from moments.support.arrays import EPSILON, Floats
from moments.support.jit import compiled_with, inner, lean

# A box is cut when a pass leaves more than this share of its width.
_STALLED = 0.8
# A full search may visit this many observations, in about 0.2 s. A pass itself costs as much as _OVERHEAD do.
_VISITS, _OVERHEAD = 3_000_000, 600
# The passes of a first try, which settles most problems.
FEW_PASSES = 50


class Bound(NamedTuple):
    """Nothing feasible costs less than `value`."""

    value: float = 0.0
    cuts: int = 0
    unique: bool = False  # everything as good as the incumbent lies within `home` of it
    suspects: Floats = np.empty((0, 0))  # the x at the middles of the boxes left open, the weakest first
    passes: int = 0

    def closes(self, cost: float, floor: float) -> bool:
        """Whether this certifies `cost`."""
        return cost - self.value <= allowed_gap(cost, floor) < math.inf


def most_passes(observations: int) -> int:
    return max(FEW_PASSES, _VISITS // (observations + _OVERHEAD))


def search(
    problem: Problem,
    W: Floats,
    cost: float,
    floor: float,
    half_gradient: Floats,
    passes: int,
    *,
    radii: Floats | None = None,
    home: float = math.inf,
) -> Bound:
    """The best bound that so many passes over the observations give.

    The incumbent z = (1, 0, …, 0) has this cost and gradient, which guide the search but cannot make it wrong.
    With `radii`, the bound covers z₀ = 1 and each other |zⱼ| within its radius. Without, it covers every z.
    """
    n = len(W)
    nodes = np.empty((passes + n + 1, 2 * n + 1))
    nodes[0, :n], nodes[0, n:-1], nodes[0, -1] = -1.0, 1.0, 0.0
    if radii is not None:
        nodes[0, 0], nodes[0, 1:n], nodes[0, n + 1 : -1] = 1.0, -radii, radii
    # The multipliers with which the cost plus Σμₘhₘ is stationary at the incumbent.
    normals = 3 * problem.cubics[: len(problem.cubics) - problem.inequalities, 0, 1:n]
    products = normals @ normals.T
    products.flat[:: len(normals) + 1] += 1e-12 * products.trace() + 1e-300
    multipliers = dposv(products, normals @ half_gradient[1:] * -2)[1]
    settings = cost, allowed_gap(cost, floor), home
    rooms = Box.with_room(problem), Ellipsoid.with_room(n, n + len(problem.cubics))
    value, left, cuts, unique, used = _search(problem, multipliers, *settings, nodes, *rooms)
    if not left:
        return Bound(min(value, cost), cuts, unique, passes=used)
    weakest = nodes[np.argsort(nodes[:left, -1])]
    return Bound(min(value, cost), cuts, False, (weakest[:, :n] + weakest[:, n:-1]) @ W.T / 2, used)


@lean
def _search(
    problem: Problem,
    multipliers: Floats,
    cost: float,
    gap: float,
    home: float,
    nodes: Floats,
    box: Box,
    ellipsoid: Ellipsoid,
) -> tuple[float, int, int, bool, int]:
    """A node is a row: a box's lowest corner, its highest, and a bound. The first `count` are open."""
    n, cutoff, least, count, cuts, unique, used = len(box.origin), cost + gap / 16, math.inf, 1, 0, True, 0
    measure_lengths(problem, box.lengths)
    while count and used < len(nodes) - n - 1:
        weakest, used = 0, used + 1
        for other in range(count):
            if nodes[other, 2 * n] < nodes[weakest, 2 * n]:
                weakest = other
        node = nodes[weakest]
        before = _width(node)
        _shrink(problem, multipliers, cutoff, node, box, ellipsoid)
        bound, widest, reach, on_face = node[2 * n], 0, 0.0, False
        for j in range(n):
            if node[n + j] - node[j] > node[n + widest] - node[widest]:
                widest = j
            reach += max(-node[j], node[n + j]) * problem.norms[j] if j else 0.0
            on_face |= node[j] == 1.0
        stalled, at_home = not _width(node) < _STALLED * before, node[0] == 1.0 and reach < home
        if bound > cutoff or (bound >= cost - gap / 2 and on_face and (at_home or stalled)):
            unique &= at_home or bound > cutoff
            least, count = min(least, bound), count - 1
            _copy(nodes[count], node)
        elif not on_face:
            # This is the cube [−1, 1]ⁿ. Every z has a multiple in it with some zⱼ = 1.
            faces = 0
            for j in range(n):
                if node[n + j] == 1.0:
                    faces += 1
                    _copy(node, nodes[faces])
                    nodes[faces, j] = 1.0
            if stalled or faces <= 1:
                count = faces
                _copy(nodes[count], node)
        elif stalled:
            _copy(node, nodes[count])
            node[n + widest] = nodes[count, widest] = (node[widest] + node[n + widest]) / 2
            count, cuts = count + 1, cuts + 1
    for other in range(count):
        least = min(least, nodes[other, 2 * n])
    return min(least, cutoff), count, cuts, unique, used


@compiled_with(inline="always")
def _shrink(
    problem: Problem, multipliers: Floats, cutoff: float, node: Floats, box: Box, ellipsoid: Ellipsoid
) -> None:
    """Raise the node's bound, and cut from its box what costs more than `cutoff`. An empty box gets inf."""
    n = len(box.origin)
    _view(node, problem.norms, box)
    if not bound_cost(problem, box):
        node[2 * n] = math.inf
    bound_constraints(problem, box)
    # The cutoff for the terms as they were computed.
    level = ((1 + 2 * DENOMINATOR_ERROR) * math.sqrt(cutoff) + box.figures[SLIP]) ** 2
    for with_multipliers in range(2 if node[0] == 1.0 else 1):
        if node[2 * n] > cutoff:
            break
        if with_multipliers:
            add_constraints(multipliers, box)
        error = box.figures[SUM_ERROR]
        choose_weights(box.cost, box.slabs, level + error, ellipsoid)
        value = enclose(box.cost, box.slabs, level + error, ellipsoid) - error
        if abs(value) + level < math.inf:
            root = (math.sqrt(max(value, 0.0)) - box.figures[SLIP]) / (1 + 2 * DENOMINATOR_ERROR)
            node[2 * n] = max(node[2 * n], max(root, 0.0) ** 2)
            _clip(node, box.origin, box.radii, ellipsoid.centre, ellipsoid.extents)


@inner
def _view(node: Floats, norms: Floats, box: Box) -> None:
    """Choose z₀: the incumbent if it is near, since the quadratic is exact at z₀, and else the box's middle."""
    n, near = len(norms), node[0] == 1.0
    for j in range(1, n):
        near &= abs(node[j] + node[n + j]) <= 1.5 * (node[n + j] - node[j])
    box.figures[SIZE] = 0.0
    for j in range(n):
        low, high = node[j], node[n + j]
        box.origin[j] = origin = 0.0 if near and j else (low + high) / 2
        box.radii[j] = radius = max(high - origin, origin - low) * (1 + 4 * EPSILON)
        box.figures[SIZE] += (abs(origin) + radius) * norms[j]
        box.slabs[j, j] = 1.0
        box.slabs[j, n] = ((origin - low) - (high - origin)) / (2 * radius) if radius else 0.0
        box.slabs[j, n + 1] = (high - low) / (2 * radius) + 8 * EPSILON if radius else 1.0


@inner
def _clip(node: Floats, origin: Floats, radii: Floats, centre: Floats, extents: Floats) -> None:
    n = len(origin)
    for j in range(n):
        middle, extent = origin[j] + radii[j] * centre[j], radii[j] * extents[j]
        extent += 4 * EPSILON * (abs(origin[j]) + abs(middle) + extent)
        if middle - extent > node[j]:
            node[j] = middle - extent
        if middle + extent < node[n + j]:
            node[n + j] = middle + extent
        if node[j] > node[n + j]:
            node[2 * n] = math.inf


@inner
def _width(node: Floats) -> float:
    n, total = len(node) // 2, 0.0
    for j in range(n):
        total += node[n + j] - node[j]
    return total


@inner
def _copy(source: Floats, target: Floats) -> None:
    for j in range(len(source)):
        target[j] = source[j]
