"""A lower bound on the Sampson cost of every fundamental, or every essential, matrix: by branch and bound.

Write f = W z, where W's first column is the incumbent and the others are the cost's axes there. Every matrix is a
multiple of one with z in [−1, 1]⁹ and some zₚ = 1. Each box is shrunk to what may cost no more than the incumbent,
and cut in two when it stops shrinking. Well-spread matches need no cut: a few passes leave only the incumbent.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsygv

from geometry.epipolar.constraints import essential_cubics, fundamental_cubics, substituted
from geometry.epipolar.ellipsoids import Ellipsoid, choose_weights, enclose
from geometry.epipolar.results import Proof
from geometry.epipolar.sampson import Matches, Minimum
from geometry.epipolar.sampson_bounds import (
    SIZE,
    SLIP,
    SUM_ERROR,
    Box,
    Residuals,
    add_constraints,
    bound_constraints,
    bound_cost,
    fill_residuals,
)
from geometry.epipolar.tolerances import SAME_SOLUTION, SLOPE_ERROR, allowed_pixel_gap
from moments.support.arrays import EPSILON, Floats
from moments.support.jit import compiled_with, inner, lean

# A box is cut when a pass leaves more than this share of its width.
_STALLED = 0.8
# The metric in which W is orthonormal measures slopes. A share of the plain norm makes it definite.
_RIDGE = 1e-5
# A node is a row: the box's lowest corner, its highest, and a bound on its cost.
_HIGH, _BOUND = 9, 18


class Bound(NamedTuple):
    """No feasible matrix costs less than `value`."""

    value: float
    proof: Proof
    unique: bool  # every matrix as good as the incumbent lies within SAME_SOLUTION of it
    suspects: Floats  # (k, 9): the middles of the boxes left open, the weakest first
    passes: int = 0


def bound_sampson(matches: Matches, incumbent: Minimum, passes: int, *, essential: bool = False) -> Bound:
    """The best bound that so many passes over the matches give."""
    W, cost = _axes(matches, incumbent), incumbent.cost
    gap, value, cuts, unique, suspects = (
        allowed_pixel_gap(cost, matches.size),
        0.0,
        0,
        False,
        np.empty((0, 9)),
    )
    used = 0
    if W is not None:
        cubics = substituted(essential_cubics() if essential else fundamental_cubics(), W)
        room = np.empty((6, 9, matches.size)), np.empty((2, matches.size))
        residuals = Residuals(*room, cubics, np.sqrt((W * W).sum(axis=0)))
        fill_residuals(*matches, W, *room)
        nodes, multipliers = np.empty((passes + 10, 19)), _multipliers(cubics, incumbent.gram[9, :9] @ W)
        rooms = Box.with_room(len(cubics)), Ellipsoid.with_room(9 + len(cubics))
        value, left, cuts, unique, used = _search(residuals, multipliers, cost, gap, nodes, *rooms)
        if left:
            weakest = nodes[np.argsort(nodes[:left, _BOUND])]
            suspects = (weakest[:, :_HIGH] + weakest[:, _HIGH:_BOUND]) @ W.T
    if not cost - value <= gap:
        return Bound(value, Proof.NONE, False, suspects, used)
    return Bound(min(value, cost), Proof.SUBDIVISION if cuts else Proof.CLOSED_FORM, unique, suspects, used)


def _axes(matches: Matches, incumbent: Minimum) -> Floats | None:
    """W, or None if it cannot be shown to be invertible."""
    q, f = matches.points, incumbent.matrix.ravel()
    spreads, slopes = q.transpose(0, 2, 1) @ q, np.zeros((2, 3, 3))
    slopes[:, :2, :2] = matches.by_pixel @ matches.by_pixel.transpose(0, 2, 1)
    metric = (
        spreads[1, :, None, :, None] * slopes[0, :, None] + slopes[1, :, None, :, None] * spreads[0, :, None]
    )
    metric = metric.reshape(9, 9)
    metric.flat[::10] += _RIDGE * metric.trace()
    pull = metric @ f
    metric /= pull @ f
    pull /= pull @ f
    # The cost is level along f. Lowering it there makes f the first axis, even where it is level along others.
    curvature = incumbent.gram[:9, :9]
    _, W, failed = dsygv(curvature - curvature.trace() * pull[:, None] * pull, metric, uplo="L")
    W[:, 0] = f
    products = W.T @ metric @ W
    products.flat[::10] -= 1.0
    return np.ascontiguousarray(W) if not failed and np.vdot(products, products) < 0.25 else None


def _multipliers(cubics: Floats, half_gradient: Floats) -> Floats:
    """The μ with which the cost plus Σμₘhₘ is stationary at the incumbent."""
    normals = 3 * cubics[:, 0, 0]
    if len(normals) > 1:
        return np.linalg.lstsq(normals.T, -2 * half_gradient, rcond=1e-9)[0]
    return -2 * (normals @ half_gradient) / (np.vdot(normals, normals) + 1e-300)


@lean
def _search(
    residuals: Residuals,
    multipliers: Floats,
    cost: float,
    gap: float,
    nodes: Floats,
    box: Box,
    ellipsoid: Ellipsoid,
) -> tuple[float, int, int, bool, int]:
    """The bound, the count of nodes left open, the cuts made, and whether the incumbent is the only minimiser."""
    cutoff, least, count, cuts, unique = cost + gap / 16, math.inf, 1, 0, True
    for j in range(9):
        nodes[0, j], nodes[0, _HIGH + j], nodes[0, _BOUND] = -1.0, 1.0, 0.0
    used = 0
    for _ in range(len(nodes) - 10):
        used += 1
        weakest = 0
        for other in range(count):
            if nodes[other, _BOUND] < nodes[weakest, _BOUND]:
                weakest = other
        node = nodes[weakest]
        before = _width(node)
        _shrink(residuals, multipliers, cutoff, node, box, ellipsoid)
        widest, reach, on_face = 0, 0.0, False
        for j in range(9):
            if node[_HIGH + j] - node[j] > node[_HIGH + widest] - node[widest]:
                widest = j
            reach += max(-node[j], node[_HIGH + j]) * residuals.norms[j] if j else 0.0
            on_face |= node[j] == 1.0
        stalled, at_home = not _width(node) < _STALLED * before, node[0] == 1.0 and reach < SAME_SOLUTION
        if node[_BOUND] > cutoff or (node[_BOUND] >= cost - gap / 2 and on_face and (at_home or stalled)):
            unique &= at_home or node[_BOUND] > cutoff
            least, count = min(least, node[_BOUND]), count - 1
            _copy(nodes[count], node)
        elif not on_face:
            faces = 0
            for j in range(9):
                if node[_HIGH + j] == 1.0:
                    faces += 1
                    _copy(node, nodes[faces])
                    nodes[faces, j] = 1.0
            if stalled or faces <= 1:
                count = faces
                _copy(nodes[count], node)
        elif stalled:
            _copy(node, nodes[count])
            node[_HIGH + widest] = nodes[count, widest] = (node[widest] + node[_HIGH + widest]) / 2
            count, cuts = count + 1, cuts + 1
        if not count:
            break
    for other in range(count):
        least = min(least, nodes[other, _BOUND])
    return min(least, cutoff), count, cuts, unique and not count, used


@compiled_with(inline="always")
def _shrink(
    residuals: Residuals, multipliers: Floats, cutoff: float, node: Floats, box: Box, ellipsoid: Ellipsoid
) -> None:
    """Raise the node's bound, and cut from its box what costs more than `cutoff`. An empty box gets inf."""
    # Seen from the incumbent, the quadratic is exact there.
    near = node[0] == 1.0
    for j in range(1, 9):
        near &= abs(node[j] + node[_HIGH + j]) <= 1.5 * (node[_HIGH + j] - node[j])
    box.figures[SIZE] = 0.0
    for j in range(9):
        low, high = node[j], node[_HIGH + j]
        box.origin[j] = origin = 0.0 if near and j else (low + high) / 2
        box.radii[j] = radius = max(high - origin, origin - low) * (1 + 4 * EPSILON)
        box.figures[SIZE] += (abs(origin) + radius) * residuals.norms[j]
        box.slabs[j, j] = 1.0
        box.slabs[j, 9] = ((origin - low) - (high - origin)) / (2 * radius) if radius else 0.0
        box.slabs[j, 10] = (high - low) / (2 * radius) + 8 * EPSILON if radius else 1.0
    bound_cost(residuals, box)
    bound_constraints(residuals, box)
    # The cutoff for the residuals as they were computed.
    level = ((1 + 2 * SLOPE_ERROR) * math.sqrt(cutoff) + box.figures[SLIP]) ** 2
    for with_multipliers in range(2 if node[0] == 1.0 else 1):
        if with_multipliers:
            add_constraints(multipliers, box)
        error = box.figures[SUM_ERROR]
        choose_weights(box.cost, box.slabs, level + error, ellipsoid)
        value = enclose(box.cost, box.slabs, level + error, ellipsoid) - error
        if not abs(value) + level < math.inf:
            continue
        root = (math.sqrt(max(value, 0.0)) - box.figures[SLIP]) / (1 + 2 * SLOPE_ERROR)
        node[_BOUND] = max(node[_BOUND], max(root, 0.0) ** 2)
        for j in range(9):
            origin, radius = box.origin[j], box.radii[j]
            if radius:
                middle = origin + radius * ellipsoid.centre[j]
                extent = radius * ellipsoid.extents[j]
                extent += 4 * EPSILON * (abs(origin) + abs(middle) + extent)
                if middle - extent > node[j]:
                    node[j] = middle - extent
                if middle + extent < node[_HIGH + j]:
                    node[_HIGH + j] = middle + extent
                if node[j] > node[_HIGH + j]:
                    node[_BOUND] = math.inf
        if node[_BOUND] > cutoff:
            return


@inner
def _width(node: Floats) -> float:
    total = 0.0
    for j in range(9):
        total += node[_HIGH + j] - node[j]
    return total


@inner
def _copy(source: Floats, target: Floats) -> None:
    for j in range(len(source)):
        target[j] = source[j]
