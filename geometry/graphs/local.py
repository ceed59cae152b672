"""A local minimum: the chordal start, then Newton's method on the manifold, by conjugate gradients.

At X, half the Hessian takes a tangent V to the tangent part of (M − Λ)V. The translations are a linear
problem once the rotations are known, and are solved afresh after each step.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from geometry.core.rotations import cross_matrix, nearest_rotation
from geometry.graphs.factor import Factor
from geometry.graphs.problem import Problem, symmetric
from geometry.graphs.tolerances import CONJUGATE_GRADIENT_STEPS, CONVERGED, NEWTON_STEPS, STALE_AFTER
from moments.support.arrays import EPSILON, Floats

Operator = Callable[[Floats], Floats]

_GENERATORS = {2: np.array([[[0.0, -1.0], [1.0, 0.0]]]), 3: cross_matrix(np.eye(3))}
# A step that gains less than this share of what it promised had a stale preconditioner.
_KEPT_PROMISE = 0.25
_HALVINGS = 20
_POLAR_STEPS = 40
# Conjugate gradients cut the residual by at least this, and by more as the gradient falls.
_LOOSEST_SOLVE = 0.1


class LocalSolver:
    """It keeps the factorisations that several descents on one problem can share."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.steps = 0

    def chordal_start(self) -> Floats:
        """The least-squares matrices for the rotations' part of the cost, each made a rotation."""
        problem, anchor = self.problem, self.problem.graph.anchor
        turning = problem.rotations_only()
        Y = np.zeros((problem.graph.nodes, problem.d, problem.d))
        Y[anchor] = np.eye(problem.d)
        factor = (
            Factor.of_semidefinite(turning.M, turning.graph.dense)
            if problem.has_translations
            else self._whole
        )
        Y -= factor.solve(turning.forces(turning.residuals(Y)))
        Y[anchor] = np.eye(problem.d)
        return self.from_rotations(nearest_rotation(Y))

    def from_rotations(self, Y: Floats) -> Floats:
        """The point with these rotations, turned to put the anchor at I, and the best translations."""
        X = np.zeros((len(Y), self.problem.A.shape[1], self.problem.d))
        X[:, : self.problem.d] = Y @ Y[self.problem.graph.anchor].T
        return self.feasible(X)

    def feasible(self, X: Floats) -> Floats:
        """X, changed in place: the nearest orthonormal rows, and the best translations for them."""
        problem, d, anchor = self.problem, self.problem.d, self.problem.graph.anchor
        X[:, :d] = _polar_factors(X[:, :d])
        X[anchor] = 0
        X[anchor, :d, :d] = np.eye(d)
        if problem.has_translations:
            pulls = problem.weights[:, d:] * problem.residuals(X)[:, d]
            X[:, d] -= self._translations.solve(problem.graph.sum_at_nodes(-pulls, pulls))
            X[anchor, d] = 0
        return X

    def descend(self, X: Floats) -> Floats:
        problem, cost = self.problem, self.problem.cost(X)
        factored = None
        for _ in range(NEWTON_STEPS):
            if problem.has_translations and X.shape[2] == problem.d:
                # M⁻¹ lets the map shear, and so misjudges large loops: it needs hundreds of iterations there.
                factored = factored or _factored_hessian(problem, X)
            step, promised, iterations = self._newton_step(X, cost, factored)
            if not promised > CONVERGED * cost + problem.allowed_gap(0.0) * CONVERGED**0.5:
                break
            moved = self.lower_along(X, step, cost)
            if moved is None:
                break
            if iterations >= STALE_AFTER or cost - moved[1] < _KEPT_PROMISE * promised:
                factored = None
            X, cost = moved
            self.steps += 1
        return X

    def lower_along(self, X: Floats, step: Floats, cost: float) -> tuple[Floats, float] | None:
        """The first of step, step/2, … that lowers the cost: the new point and its cost."""
        for halving in range(_HALVINGS):
            trial = self.feasible(X + step / 2**halving)
            if (trial_cost := self.problem.cost(trial)) < cost:
                return trial, trial_cost
        return None

    def _newton_step(self, X: Floats, cost: float, factored: Factor | None) -> tuple[Floats, float, int]:
        problem, d = self.problem, self.problem.d
        forces = problem.forces(problem.residuals(X))
        multipliers = problem.multipliers(X, forces)
        transposed = np.ascontiguousarray(X[:, :d].swapaxes(1, 2))

        def tangent(V: Floats) -> Floats:
            V[:, :d] -= symmetric(V[:, :d] @ transposed) @ X[:, :d]
            V[problem.graph.anchor] = 0
            return V

        def hessian(V: Floats) -> Floats:
            image = (problem.M @ V.reshape(-1, V.shape[2])).reshape(V.shape)
            image[:, :d] -= multipliers @ V[:, :d]
            return tangent(image)

        def precondition(V: Floats) -> Floats:
            if factored is None:
                return tangent(self._whole.solve(V))
            motions = _motions(d).reshape(-1, (d + 1) * d)
            amounts = factored.solve((V @ transposed).reshape(len(V), -1) @ motions.T)
            return (amounts @ motions).reshape(V.shape) @ X[:, :d]

        most = CONJUGATE_GRADIENT_STEPS if factored is None else STALE_AFTER
        return _conjugate_gradients(hessian, precondition, -tangent(forces), cost, most)

    @cached_property
    def _whole(self) -> Factor:
        return Factor.of_semidefinite(self.problem.M, self.problem.graph.dense)

    @cached_property
    def _translations(self) -> Factor:
        graph = self.problem.graph
        return Factor.of_semidefinite(graph.laplacian(self.problem.weights[:, -1]), graph.dense)


def _polar_factors(Y: Floats) -> Floats:
    """By Newton and Schulz's iteration. Unlike Gram-Schmidt, it turns a rigid group of nodes as one."""
    identity, Y = np.eye(Y.shape[1]), Y.copy()
    Y /= np.sqrt(np.maximum(np.einsum("nik,nik->n", Y, Y) - (len(identity) - 1), 1))[:, None, None]
    rough = np.arange(len(Y))
    for _ in range(_POLAR_STEPS):
        these = Y[rough]
        excess = these @ np.ascontiguousarray(these.swapaxes(1, 2)) - identity
        Y[rough] = these - excess @ these / 2
        if not len(rough := rough[np.einsum("nij,nij->n", excess, excess) > EPSILON]):
            return Y
    return np.full_like(Y, np.nan)


@cache
def _motions(d: int) -> Floats:
    """The matrices G for which the G Yᵢ are a basis of a pose's motions, in its own frame."""
    turns = len(_GENERATORS[d])
    motions = np.zeros((turns + d, d + 1, d))
    motions[:turns, :d], motions[turns:, d] = _GENERATORS[d], np.eye(d)
    return motions


def _factored_hessian(problem: Problem, X: Floats) -> Factor:
    """M − Λ on the poses' motions, or M where that is indefinite. In their own frames it changes slowly."""
    graph, d, motions = problem.graph, problem.d, _motions(problem.d)
    size = len(motions)
    diagonal, head_by_tail = problem.blocks
    # Entry (a, c) of the block of nodes j and i is ⟨Gₐ Yⱼ, B G_c Yᵢ⟩, for their block B of the matrix.
    relative = X[graph.head, :d] @ X[graph.tail, :d].swapaxes(1, 2)
    left = (motions.swapaxes(1, 2).reshape(-1, d + 1) @ head_by_tail).reshape(len(relative), size, d, d + 1)
    turned = left.swapaxes(2, 3).reshape(len(relative), -1, d) @ relative
    shared = (turned.reshape(-1, (d + 1) * d) @ motions.reshape(size, -1).T).reshape(-1, size, size)

    def on_motions(blocks: Floats) -> sparse.csr_array:
        own = blocks.reshape(graph.nodes, -1) @ np.einsum("apk,cqk->pqac", motions, motions).reshape(
            -1, size**2
        )
        return graph.matrix(own.reshape(-1, size, size), shared)

    curved = diagonal.copy()
    curved[:, :d, :d] -= problem.multipliers(X, problem.forces(problem.residuals(X)))
    with suppress(np.linalg.LinAlgError):
        if (factor := Factor(on_motions(curved), graph.dense)).is_definite():
            return factor
    return Factor.of_semidefinite(on_motions(diagonal), graph.dense)


def _conjugate_gradients(
    hessian: Operator, precondition: Operator, residual: Floats, cost: float, most: int
) -> tuple[Floats, float, int]:
    """A truncated Newton step, the size of the gradient as a gain in cost, and the iterations taken."""
    step, direction = np.zeros_like(residual), precondition(residual)
    size = first = float(np.vdot(residual, direction))
    if not first > CONVERGED * cost:
        return step, first, 0
    enough = max(first * min(first / cost, _LOOSEST_SOLVE**2), _LOOSEST_SOLVE * CONVERGED * cost)
    for iteration in range(most):
        image = hessian(direction)
        curvature = np.vdot(direction, image)
        if not curvature > 0:
            return step + direction, first, iteration
        step += size / curvature * direction
        residual = residual - size / curvature * image
        preconditioned = precondition(residual)
        size, previous = float(np.vdot(residual, preconditioned)), size
        if size <= enough:
            break
        direction = preconditioned + size / previous * direction
    return step, first, iteration + 1
