"""Lagrange multipliers at a point, in the user's units, and whether the point is an isolated minimizer."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, optimize, sparse

from moments.algebra.rational import rounded_stack
from moments.model.problem import Problem
from moments.primal.derivatives import Functions
from moments.support.arrays import Floats

_ACTIVE = 1e-8  # of a constraint's terms, or of a matrix's largest eigenvalue
_STATIONARY = 1e-5  # of the gradient's terms: with more left over, there are no multipliers
_CURVED = 1e-10  # of the Hessian's largest entry
_MOST_DENSE_ENTRIES = 100_000


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """`multipliers` has d optimum / d right side for each of the user's constraints, with integers held fixed."""

    multipliers: tuple[Any, ...]
    is_isolated: bool


@np.errstate(all="ignore")
def sensitivity(problem: Problem, x: Floats) -> Sensitivity:
    """Solves ∇f = Σ λ∇g over the active constraints, by least squares with λ ≥ 0 for an inequality."""
    count, scalars = len(problem.inequalities), len(problem.inequalities) + len(problem.equalities)
    functions = Functions(rounded_stack(problem.polynomials, problem.count), len(problem.ratios), count)
    slope, first = functions.slope(x), functions.first_constraint
    moving = np.setdiff1d(np.arange(problem.count), list(problem.integers))
    sizes = functions.stack.magnitudes(np.maximum(np.abs(x), _ACTIVE))[first:]
    active = np.flatnonzero(
        (slope.values[first:] <= _ACTIVE * sizes)[:scalars] | (np.arange(scalars) >= count)
    )
    # Each column is one unknown's share in each polynomial's multiplier.
    shares = sparse.block_diag(
        [
            sparse.eye_array(scalars, format="csc")[:, active],
            *_null_pairs(problem, slope.values[first + scalars :]),
        ],
        format="csc",
    )
    jacobian = sparse.csr_array(slope.jacobian)[:, moving]
    gradient = jacobian.T @ functions.weights(slope.values, np.zeros(len(sizes)))
    normals = (jacobian[first:].T @ shares).tocsc()
    signed = np.zeros(shares.shape[1], bool)
    signed[: len(active)] = active < count
    found = _least_squares(normals, gradient, signed)
    values = shares @ found
    weights = functions.weights(slope.values, values)
    noise = _STATIONARY * functions.gradient_scale(np.maximum(np.abs(x), _ACTIVE), weights).max(initial=0.0)
    if not np.abs(normals @ found - gradient).max(initial=0.0) <= noise:
        return Sensitivity(_by_constraint(problem, np.full(len(values), math.nan)), False)
    isolated = True
    if functions.dense and not problem.matrices:
        binding = normals.toarray()[:, ~signed | (found * sparse.linalg.norm(normals, axis=0) > noise)]
        tangent = linalg.null_space(binding.T) if binding.size else np.eye(len(moving))
        hessian = functions.hessian(slope, weights)[np.ix_(moving, moving)]
        least = np.linalg.eigvalsh(tangent.T @ hessian @ tangent).min(initial=math.inf)
        isolated = bool(least > _CURVED * np.abs(hessian).max(initial=0.0))
    return Sensitivity(_by_constraint(problem, values), isolated)


def _null_pairs(problem: Problem, entries: Floats) -> list[Floats]:
    """For each matrix, the symmetric products of its null vectors: its multiplier is a combination of them."""
    blocks = []
    for side in map(len, problem.matrices):
        values, vectors = np.linalg.eigh(entries[: side**2].reshape(side, side))
        null, entries = vectors.T[values <= _ACTIVE * max(values[-1], 1.0)], entries[side**2 :]
        pairs = [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations_with_replacement(null, 2)]
        blocks.append(np.reshape(pairs, (len(pairs), side**2)).T)
    return blocks


def _least_squares(normals: Any, gradient: Floats, signed: Any) -> Floats:
    if not (normals.nnz and np.isfinite(normals.data).all() and np.isfinite(gradient).all()):
        return np.zeros(len(signed))
    lengths = sparse.linalg.norm(normals, axis=0)
    lengths[lengths == 0] = 1.0
    scaled, size = normals @ sparse.diags_array(1 / lengths), np.abs(gradient).max() or 1.0
    ends = np.where(signed, 0.0, -np.inf), np.inf
    if math.prod(normals.shape) <= _MOST_DENSE_ENTRIES:
        return optimize.lsq_linear(scaled.toarray(), gradient / size, ends, method="bvls").x * size / lengths
    found = sparse.linalg.lsqr(scaled, gradient / size, atol=1e-13, btol=1e-13, iter_lim=2000)[0]
    return np.maximum(found, ends[0]) * size / lengths


def _by_constraint(problem: Problem, values: Floats) -> tuple[Any, ...]:
    edges = np.cumsum(
        [len(problem.inequalities), len(problem.equalities), *(len(m) ** 2 for m in problem.matrices)]
    )
    inequalities, equalities, *entries = np.split(values, edges[:-1])
    matrices = [part.reshape(len(m), -1) for part, m in zip(entries, problem.matrices, strict=True)]
    by_kind: Any = {"inequality": inequalities.tolist(), "equality": equalities.tolist(), "matrix": matrices}
    return tuple(
        sum((-problem.sense * sign * by_kind[kind][index] for kind, index, sign in places), 0.0)
        for places in problem.constraint_places
    )
