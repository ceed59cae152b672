"""From a relaxation's moments to measures with finitely many atoms that satisfy the constraints.

Candidate points are read from each moment matrix, moved onto the support, and also descended on qₖ, whose
zeros carry an optimal measure. Non-negative least squares chooses weights among them. The chosen points and
weights are then polished together, as one polynomial problem, and checked as a point of that problem.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from moments.algebra import monomials as mono
from moments.algebra.rational import ZERO, RationalPolynomial, rounded_stack
from moments.measures.linear import CONSTANT, LinearProblem
from moments.measures.result import atomic_integral
from moments.model.problem import Problem
from moments.presolve.bounds import Box
from moments.presolve.frame import Frame
from moments.primal.extraction import MomentReader, clique_points
from moments.primal.local_problem import LocalProblem
from moments.primal.polish import polish
from moments.proof.exact_algebra import Vector
from moments.squares.cone import Cone
from moments.squares.sets import moved_to, unscaled_frame, working_support
from moments.squares.terms import size_at
from moments.support.arrays import Floats

Atoms = tuple[Floats, Floats]  # points (k, n) and their weights, in working units

_NEGLIGIBLE_WEIGHT = 1e-7
_SAME_POINT, _SAME_VALUE = 1e-4, 1e-9
_OBJECTIVE_WEIGHT = 0.1  # against the constraints, in choosing the weights
_MOST_TERMS = 30_000  # in the problem that is polished
_DISTANT_STARTS = (3.0, 3.0, 3.0, 30.0, 30.0, 1e3, 1e3, 1e6)


def descended(problem: Problem, starts: Sequence[Floats], deadline: float) -> list[Floats]:
    """The checked feasible points that a local descent reaches. A variable that occurs nowhere stays put."""
    frame = unscaled_frame(problem, Box.everything(problem.count))
    local, points = LocalProblem(frame), []
    for start in starts:
        if time.monotonic() > deadline:
            break
        found = polish(local.functions, local.extended(start[frame.free]), deadline, near=True)
        if (point := local.checked(found.x[: frame.count], found.settled)) is not None:
            points.append(start.copy())
            points[-1][frame.free] = point.x[frame.free]
    return points


def lowest_value(frame: Frame, q: RationalPolynomial, deadline: float) -> float:
    """The least that descents from far and near find for q on the support, beyond what rounding explains."""
    starts = np.random.default_rng(0).standard_normal((len(_DISTANT_STARTS), frame.count))
    problem = replace(working_support(frame), objective=q)
    points = descended(problem, list(starts * np.array(_DISTANT_STARTS)[:, None]), deadline)
    near = [float(q(x.tolist())) for x in points if np.abs(x).max(initial=0.0) <= 1e3]
    far = [float(q(x.tolist()) + size_at(q, x.tolist()) / 10**12) for x in points]
    return min(near + far, default=math.inf)


def candidates(cone: Cone, moments: Floats, q: RationalPolynomial, deadline: float) -> Floats:
    count, table = cone.frame.count, cone.structure.moments
    if count == 0:
        return np.zeros((len(descended(working_support(cone.frame), [np.zeros(0)], deadline)), 0))
    # Pruning may have removed the highest moments.
    order = max(1, min(cone.plan.order, int(mono.degrees(table).max(initial=0)) // 2))
    generator, starts = np.random.default_rng(0), np.zeros((1, count))
    if len(table):
        reader = MomentReader(table, moments, cone.system.signs)
        read = next(clique_points(reader, np.arange(count)[None], order, generator))
        starts = read.points[np.abs(read.points).max(axis=1) < 1e30]
        if read.flat_order and order == cone.plan.order:
            return _distinct(descended(working_support(cone.frame), list(starts), deadline), count)
    support, starts = (
        working_support(cone.frame),
        np.vstack([starts, generator.uniform(-1.5, 1.5, (6, count))]),
    )
    zeros = descended(replace(support, objective=q), list(starts), deadline)
    return _distinct([*zeros, *descended(support, list(starts), deadline)], count)


def _distinct(points: list[Floats], count: int) -> Floats:
    kept: list[Floats] = []
    for point in points:
        if np.abs(point).max(initial=0.0) < 1e6 and all(
            np.abs(point - other).max(initial=0.0) > _SAME_POINT for other in kept
        ):
            kept.append(point)
    return np.array(kept).reshape(len(kept), count)


def atomic_measures(
    linear: LinearProblem, pools: list[Floats], level: float, deadline: float
) -> list[Atoms] | None:
    """Feasible measures with an objective near `level`, starting from points of these pools, or None."""
    found = _polished(linear, _weighted(linear, pools, level), deadline)
    if found is None:
        return None
    # Polishing may bring atoms together or empty them; choosing the weights again leaves fewer.
    tidy = [
        _distinct(list(points[weights > _NEGLIGIBLE_WEIGHT]), points.shape[1]) for points, weights in found
    ]
    if sum(map(len, tidy)) < sum(len(weights) for _, weights in found):
        value = _value(linear, found)
        fewer = _polished(linear, _weighted(linear, tidy, value), deadline)
        if fewer is not None and _value(linear, fewer) <= value + _SAME_VALUE:
            return fewer
    return found


def _value(linear: LinearProblem, atoms: list[Atoms]) -> float:
    costs = zip(linear.integrands(linear.objective), atoms, strict=True)
    return float(sum(atomic_integral(cost, *own) for cost, own in costs))


def _polished(linear: LinearProblem, chosen: list[Atoms], deadline: float) -> list[Atoms] | None:
    terms = sum(
        len(p) * len(weights)
        for row in linear.rows
        for p, (_, weights) in zip(linear.integrands(row), chosen, strict=True)
    )
    if terms > _MOST_TERMS:
        return None
    start = np.concatenate([np.column_stack([weights, points]).ravel() for points, weights in chosen])
    joint = _joint_problem(linear, [len(weights) for _, weights in chosen])
    # With many atoms the problem is degenerate, and a descent may end worse than the nearest feasible point.
    found = [
        x
        for goal in (joint.objective, ZERO)
        for x in descended(replace(joint, objective=goal), [start], deadline)
    ]
    if not found:
        return None
    best = min(found, key=lambda x: joint.objective(x.tolist()))
    parts = np.split(best, np.cumsum([points.size + weights.size for points, weights in chosen]))
    tables = [part.reshape(-1, 1 + frame.count) for part, frame in zip(parts, linear.frames, strict=False)]
    return [(table[table[:, 0] > 0, 1:], table[table[:, 0] > 0, 0]) for table in tables]


def _weighted(linear: LinearProblem, pools: list[Floats], level: float) -> list[Atoms]:
    forms = [*linear.rows, linear.objective]
    by_measure = zip(*map(linear.integrands, forms), strict=True)
    stacks = (
        rounded_stack(parts, frame.count) for parts, frame in zip(by_measure, linear.frames, strict=True)
    )
    values = [stack.values(point) for stack, pool in zip(stacks, pools, strict=True) for point in pool]
    matrix = np.column_stack([*values, -np.eye(len(forms), len(linear.inequalities)), np.zeros(len(forms))])
    right = np.array([*(-float(row[CONSTANT]) for row in linear.rows), level])
    matrix[-1] *= _OBJECTIVE_WEIGHT
    right[-1] *= _OBJECTIVE_WEIGHT
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-3)
    try:
        shares = nnls(matrix / lengths, right, maxiter=30 * matrix.shape[1])[0]
    except RuntimeError:
        shares = np.zeros(matrix.shape[1])
    edges = np.cumsum([len(pool) for pool in pools])
    parts = zip(
        pools, np.split(shares / lengths, edges), np.split(shares > _NEGLIGIBLE_WEIGHT, edges), strict=False
    )
    return [(pool[kept], weights[kept]) for pool, weights, kept in parts]


def _joint_problem(linear: LinearProblem, counts: list[int]) -> Problem:
    """Its variables are, for each atom in turn, the weight and then the coordinates."""
    owners = [number for number, count in enumerate(counts) for _ in range(count)]
    firsts = np.cumsum([0, *(1 + linear.frames[number].count for number in owners)]).tolist()
    names = tuple(map(str, range(firsts[-1])))
    atoms = [
        (k, first, range(first + 1, end)) for k, first, end in zip(owners, firsts, firsts[1:], strict=False)
    ]

    def summed(form: Vector) -> RationalPolynomial:
        integrands = linear.integrands(form)
        parts = (integrands[k].renumbered(places) * RationalPolynomial.variable(w) for k, w, places in atoms)
        return RationalPolynomial.sum(parts) + form.get(CONSTANT, 0)

    supports = [working_support(frame) for frame in linear.frames]
    copies = [moved_to(supports[k], places, names) for k, _, places in atoms]
    weights = [RationalPolynomial.variable(w) for _, w, _ in atoms]
    return Problem(
        names,
        summed(linear.objective),
        (),
        (*weights, *map(summed, linear.inequalities), *(g for copy in copies for g in copy.inequalities)),
        (*map(summed, linear.equalities), *(h for copy in copies for h in copy.equalities)),
        tuple(matrix for copy in copies for matrix in copy.matrices),
    )
