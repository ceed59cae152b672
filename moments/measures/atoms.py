"""From a relaxation's moments to measures with finitely many atoms that satisfy the constraints.

Candidate points are read from each moment matrix, moved onto the support, and also descended on qₖ, whose
zeros carry an optimal measure. Non-negative least squares chooses weights among them. The chosen points and
weights are then polished together, as one polynomial problem, and checked as a point of that problem.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from moments.algebra import monomials as mono
from moments.algebra.basis import MONOMIALS, Basis
from moments.algebra.rational import ZERO, Number, RationalPolynomial
from moments.measures.linear import CONSTANT, LinearProblem
from moments.measures.measure import MeasureProblem
from moments.measures.result import atomic_integral
from moments.model.problem import Problem
from moments.presolve.bounds import Box
from moments.primal.extraction import extract
from moments.primal.incumbent import Incumbent
from moments.primal.local_problem import LocalProblem
from moments.primal.multistart import descend
from moments.proof.exact_algebra import Vector
from moments.relaxation.relaxed import Relaxed
from moments.squares.cone import Cone
from moments.squares.sets import moved_to, unscaled_frame, working_support
from moments.support.arrays import Floats

Atoms = tuple[Floats, Floats]  # points (k, n) and their weights, in working units

_NEGLIGIBLE_WEIGHT = 1e-7
_SAME_POINT, _SAME_VALUE = 1e-4, 1e-9
_OBJECTIVE_WEIGHT = 0.1  # against the constraints, in choosing the weights
_MOST_TERMS = 30_000  # in the problem that is polished
_RANDOM_STARTS = 6
_MOST_CONSTRAINTS = 40  # each may need an atom of its own


def descended(problem: Problem, starts: Sequence[Floats], basis: Basis = MONOMIALS) -> list[Floats]:
    """The checked feasible point that a descent reaches from each start. A variable that occurs nowhere stays."""
    frame = unscaled_frame(problem, Box.everything(problem.count))
    local = LocalProblem(replace(frame, basis=basis) if frame.count == problem.count else frame)
    ends = (descend(local, Incumbent(0.0), [start[frame.free]], near=True).best for start in starts)
    moved = np.isin(range(problem.count), frame.free)
    return [np.where(moved, end.x, start) for start, end in zip(starts, ends, strict=True) if end is not None]


def candidates(cone: Cone, moments: Floats, q: RationalPolynomial, constraints: int) -> Floats | None:
    """None if the moments are not flat, and the constraints are so many that guessed points cannot meet them."""
    count, table, support = cone.frame.count, cone.structure.moments, working_support(cone.frame)
    if count == 0:
        return np.zeros((len(descended(support, [np.zeros(0)])), 0))
    # Pruning may have removed the highest moments.
    order = max(1, min(cone.plan.order, int(mono.degrees(table).max(initial=0)) // 2))
    starts = [np.zeros(count)]
    if len(table):
        relaxed = Relaxed(cone.template, cone.system, cone.structure)
        starts = (read := extract(relaxed, moments, replace(cone.plan, order=order))).candidates
        if read.atoms and order == cone.plan.order:
            return _distinct(descended(support, starts), count)
    if constraints > _MOST_CONSTRAINTS:
        return None
    starts = [*starts, *np.random.default_rng(0).uniform(-1.5, 1.5, (_RANDOM_STARTS, count))]
    zeros = descended(replace(support, objective=q), starts, cone.frame.basis)
    return _distinct([*zeros, *descended(support, starts)], count)


def _distinct(points: list[Floats], count: int) -> Floats:
    kept: list[Floats] = []
    for point in points:
        if np.abs(point).max(initial=0.0) < 1e6 and all(
            np.abs(point - other).max(initial=0.0) > _SAME_POINT for other in kept
        ):
            kept.append(point)
    return np.array(kept).reshape(len(kept), count)


def atomic_measures(linear: LinearProblem, pools: list[Floats], level: float) -> list[Atoms] | None:
    """Feasible measures with an objective near `level`, starting from points of these pools, or None."""
    found = _polished(linear, _weighted(linear, pools, level))
    if found is None:
        return None
    # Polishing may bring atoms together or empty them; choosing the weights again leaves fewer.
    tidy = [
        _distinct(list(points[weights > _NEGLIGIBLE_WEIGHT]), points.shape[1]) for points, weights in found
    ]
    if sum(map(len, tidy)) < sum(len(weights) for _, weights in found):
        value = _value(linear, found)
        fewer = _polished(linear, _weighted(linear, tidy, value))
        if fewer is not None and _value(linear, fewer) <= value + _SAME_VALUE:
            return fewer
    return found


def violation(problem: MeasureProblem, atoms: list[Atoms]) -> float:
    """The most by which atoms in the user's units fail a scalar constraint, in that constraint's units."""
    failures: list[Number] = [0]
    for condition in problem.conditions:
        pairs = zip(problem.measures, atoms, strict=True)
        parts = (atomic_integral(condition.difference.integrands.get(m, ZERO), *own) for m, own in pairs)
        value = sum(parts, condition.difference.constant)
        failures += [-value * sign for sign in ([condition.sign] if condition.sign else [1, -1])]
    for measure, (points, _) in zip(problem.measures, atoms, strict=True):
        for x in map(measure.stated.settled, points.tolist()):
            failures += [-g(x) for g in measure.stated.inequalities]
            failures += [abs(h(x)) for h in measure.stated.equalities]
    return float(max(failures))


def _value(linear: LinearProblem, atoms: list[Atoms]) -> float:
    costs = zip(linear.integrands(linear.objective), atoms, strict=True)
    return float(sum(atomic_integral(cost, *own) for cost, own in costs))


def _polished(linear: LinearProblem, chosen: list[Atoms]) -> list[Atoms] | None:
    terms = sum(len(w) * sum(map(len, own[1:])) for own, (_, w) in zip(linear.table, chosen, strict=True))
    if terms > _MOST_TERMS:
        return None
    start = np.concatenate([np.column_stack([weights, points]).ravel() for points, weights in chosen])
    joint = _joint_problem(linear, [len(weights) for _, weights in chosen])
    # With many atoms the problem is degenerate, and a descent may end worse than the nearest feasible point.
    found = [
        x for goal in (joint.objective, ZERO) for x in descended(replace(joint, objective=goal), [start])
    ]
    if not found:
        return None
    best = min(found, key=lambda x: joint.objective(x.tolist()))
    parts = np.split(best, np.cumsum([points.size + weights.size for points, weights in chosen]))
    tables = [part.reshape(-1, 1 + frame.count) for part, frame in zip(parts, linear.frames, strict=False)]
    return [(table[table[:, 0] > 0, 1:], table[table[:, 0] > 0, 0]) for table in tables]


def _weighted(linear: LinearProblem, pools: list[Floats], level: float) -> list[Atoms]:
    forms = [*linear.rows, linear.objective]
    stacks = (
        f.basis.stack([*own[1:], own[0]], f.count) for own, f in zip(linear.table, linear.frames, strict=True)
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
