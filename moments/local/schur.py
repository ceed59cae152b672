"""The damped normal equations of a partitioned problem, solved by the Schur complement.

Row m has r residuals eₘ, a Jacobian Aₘ (r×c) by the parameters of its group, and a Jacobian Bₘ (r×b) by
those of its block. A sparse matrix E, the chain, takes a step x of the shared parameters to the steps of all
groups; it ties groups together or holds parts of them fixed, and is the identity by default. With

    U = AᵀA (a tile for each group),   V = BᵀB (a tile for each block),   D = diag(EᵀUE, V),

the step of Levenberg and Marquardt solves

    [ EᵀUE + μD   EᵀAᵀB  ] [x]       [ EᵀAᵀe ]
    [ BᵀAE        V + μD ] [y]  =  − [ Bᵀe   ].

Let T be the inverse of the Cholesky factor of V + μD, block by block, and Z = TBᵀA, h = TBᵀe. Then

    (Eᵀ(U − ZᵀZ)E + μD) x = −Eᵀ(Aᵀe − Zᵀh),        y = −Tᵀ(h + ZEx).

These are equations (12) and (13) of França, França, Koyama and Silva. Time and memory are linear in the
blocks. The reduced system on the left is factored, dense or sparse, or left to conjugate gradients.
"""

import operator
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from moments.local import schur_kernels as kernels
from moments.local.schur_layout import Layout, Part, Tiles
from moments.support.arrays import Floats
from moments.support.cores import in_threads
from moments.support.errors import LimitError
from moments.support.threads import one_blas_thread

# Up to this order a dense factorisation takes milliseconds, and nothing else is considered.
_ALWAYS_DENSE = 600
# A dense matrix is never chosen past the first order (200 MB a copy), and refused past the second (1.2 GB).
_LARGEST_DENSE, _DENSE_LIMIT = 5000, 12_000
# Below this order, threads cost a dense factorisation more than they save.
_THREADED_ORDER = 2000
# Costs, in multiply-adds of LAPACK's dense Cholesky factorisation: of one in SuperLU, counting both of its
# triangles, and of one in our kernels.
_SUPERLU_COST, _KERNEL_COST = 25, 12
# What an iterative step is charged, in products with the reduced matrix. It is often fewer, but is inexact.
_TYPICAL_PRODUCTS = 100
# Nash and Sofer's truncation: stop when iteration k adds less than this share, over k, to the decrease.
_FORCING = 0.1
_MOST_PRODUCTS = 500

_SKIP = np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Step:
    shared: Floats
    blocks: Floats
    predicted: float  # the decrease of the linearised cost
    held_back: float  # the part of it that is the damping's, 2μ·dᵀDd


class NormalEquations:
    """What does not depend on the damping: U, V, D and the gradient."""

    def __init__(
        self, layout: Layout, e: Floats, A: Floats, B: Floats, chain: Any = None, isotropic: bool = False
    ) -> None:
        self.layout, self.A, self.B, self.chain = layout, A, B, chain
        self.V, self.block_gradient = _zero_squares(B, layout.blocks)

        def add_squares(part: Part) -> tuple[Floats, Floats]:
            rows, by_group = part.rows, _zero_squares(A, layout.groups)
            kernels.add_squares(A[rows], e[rows], layout.group[rows], *by_group)
            kernels.add_squares(B[rows], e[rows], layout.block[rows], self.V, self.block_gradient)
            return by_group

        self.U, self.group_gradient = map(_total, zip(*in_threads(add_squares, layout.parts), strict=True))
        self.U += np.tril(self.U, -1).swapaxes(1, 2)
        self.shared_gradient = self.collect(self.group_gradient)
        self.shared_scale = _positive(self._shared_diagonal())
        self.block_scale = np.einsum("pii->pi", self.V).copy()
        if isotropic:
            self.block_scale[:] = np.einsum("pii->p", self.V)[:, None] / B.shape[2]
        self.block_scale = _positive(self.block_scale)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.shared_scale).all() and np.isfinite(self.block_scale).all())

    @property
    def stationary(self) -> bool:
        return not (self.shared_gradient.any() or self.block_gradient.any())

    def spread(self, x: Floats) -> Floats:
        """Ex, with a row for each group."""
        return (x if self.chain is None else self.chain @ x).reshape(self.group_gradient.shape)

    def collect(self, by_group: Floats) -> Floats:
        """Eᵀ of an array with a row for each group."""
        return by_group.ravel() if self.chain is None else self._chain_transposed @ by_group.ravel()

    def chained(self, matrix: Any) -> Any:
        """EᵀME, or its transpose."""
        return matrix if self.chain is None else self._chain_transposed @ (self._chain_transposed @ matrix).T

    def step(self, damping: float, solver: str) -> Step | None:
        """The step for this μ; None if rounding has made the system indefinite."""
        try:
            reduced = ReducedSystem(self, damping)
            x = reduced.solve(solver)
        except linalg.LinAlgError:
            return None
        y = reduced.back_substitute(x)
        penalty = damping * (inner(x, self.shared_scale * x) + inner(y, self.block_scale * y))
        slope = inner(self.shared_gradient, x) + inner(self.block_gradient, y)
        return Step(x, y, penalty - slope, 2 * penalty)

    def fastest_solver(self) -> str:
        """The way to solve the reduced system that should take the least time."""
        order, c, b = len(self.shared_scale), self.A.shape[2], self.B.shape[2]
        # The dense matrix is formed for all groups before the chain reduces it.
        unchained = self.layout.groups * c
        if unchained <= _ALWAYS_DENSE or self.layout.groups == 1:
            return "dense"
        iterative = _KERNEL_COST * _TYPICAL_PRODUCTS * 2 * len(self.layout.link_group) * b * c
        forming = _KERNEL_COST * self.layout.pairs * b * c * c
        if forming > iterative:
            return "iterative"
        costs = {
            "dense": forming + order**3 / 6 if unchained <= _LARGEST_DENSE else np.inf,
            "sparse": forming + _SUPERLU_COST * self.layout.tiles.factoring_work() * c**3,
            "iterative": iterative,
        }
        return min(costs, key=costs.__getitem__)

    @cached_property
    def _chain_transposed(self) -> Any:
        return self.chain.T.tocsr()

    @cached_property
    def chain_entries(self) -> kernels.Chain:
        c, every = self.A.shape[2], np.arange(self.group_gradient.size + 1)
        if self.chain is None:
            starts, columns, entries = every, every[:-1], np.ones(len(every) - 1)
        else:
            starts, columns, entries = self.chain.indptr, self.chain.indices, self.chain.data
        rows = np.repeat(every[:-1] % max(c, 1), np.diff(starts))
        return (
            starts[c * np.arange(self.layout.groups + 1)].astype(np.int64),
            rows,
            columns.astype(np.int64),
            entries,
        )

    def _shared_diagonal(self) -> Floats:
        kernels.add_chained_diagonal(
            self.U, self.chain_entries, diagonal := np.zeros(len(self.shared_gradient))
        )
        return diagonal


class ReducedSystem:
    """The equations for x alone, at one damping."""

    def __init__(self, normal: NormalEquations, damping: float) -> None:
        self.normal, self.layout, self.shift = normal, normal.layout, damping * normal.shared_scale
        self.T, self.h = np.zeros(normal.V.shape), np.empty(normal.block_gradient.shape)
        self.Z = np.empty((len(self.layout.link_group), normal.B.shape[2], normal.A.shape[2]))
        self.coupled = _total(in_threads(partial(self._eliminate, damping), self.layout.parts))

    def _eliminate(self, damping: float, part: Part) -> Floats:
        """Fill this part of T, Z and h, and return its share of Zᵀh."""
        normal, layout, (blocks, rows, links) = self.normal, self.layout, part
        if not kernels.invert_factors(normal.V[blocks], damping * normal.block_scale[blocks], self.T[blocks]):
            raise linalg.LinAlgError("a block is not positive definite")
        self.Z[links] = 0.0
        kernels.add_couplings(
            normal.A[rows], normal.B[rows], self.T, layout.block[rows], layout.link[rows], self.Z
        )
        self.h[blocks] = np.einsum("pij,pj->pi", self.T[blocks], normal.block_gradient[blocks])
        return self._couple(_SKIP, self.h, normal.group_gradient.shape, part)

    def solve(self, solver: str) -> Floats:
        if not len(self.shift):
            return np.zeros(0)
        right = self.normal.collect(self.coupled) - self.normal.shared_gradient
        if solver == "dense":
            matrix = self.dense()
            matrix[np.diag_indices_from(matrix)] += self.shift
            with one_blas_thread() if len(matrix) < _THREADED_ORDER else nullcontext():
                factor = linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
                return linalg.cho_solve(factor, right, check_finite=False)
        if solver == "sparse":
            return self._factor(self.layout.tiles)(right)
        return _conjugate_gradients(self._times, self._factor(self.layout.diagonal), right)

    def back_substitute(self, x: Floats) -> Floats:
        t = self.h.copy()
        in_threads(partial(self._couple, self.normal.spread(x), t, _SKIP.shape), self.layout.parts)
        return -np.einsum("pji,pj->pi", self.T, t)

    def dense(self) -> Floats:
        """The upper triangle of Eᵀ(U − ZᵀZ)E."""
        if (order := self.normal.group_gradient.size) > _DENSE_LIMIT:
            raise LimitError(
                f"a dense reduced system of order {order:,} is past the limit of {_DENSE_LIMIT:,}: "
                'use solver="sparse" or "iterative", which give no covariance'
            )
        tiles, upper = self.layout.tiles, np.zeros((len(self.shift), len(self.shift)))
        kernels.add_chained(
            self._values(tiles), tiles.indptr, tiles.indices, self.normal.chain_entries, upper
        )
        return upper

    def _values(self, tiles: Tiles) -> Floats:
        """These tiles of U − ZᵀZ."""
        layout, U = self.layout, self.normal.U
        S = np.zeros((len(tiles.indices), *U.shape[1:]))
        S[tiles.indptr[:-1]] = U
        links = (layout.link_group, tiles.ends, layout.by_group, layout.group_starts)
        stride = len(layout.parts)
        subtract = partial(kernels.subtract_pairs, self.Z, *links, tiles.indptr, tiles.indices, S, stride)
        in_threads(subtract, range(stride))
        return S

    def _factor(self, tiles: Tiles) -> Callable[[Floats], Floats]:
        """The inverse of the reduced matrix, made from these tiles alone."""
        half = self.normal.chained(tiles.upper_half(self._values(tiles))) + sparse.diags_array(self.shift / 2)
        try:
            # No pivoting and a symmetric ordering: this is Cholesky's factorisation, stored twice.
            return splu((half.T + half).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        except RuntimeError as error:
            raise linalg.LinAlgError(str(error)) from None

    def _couple(self, x: Floats, t: Floats, shape: tuple[int, ...], part: Part) -> Floats:
        """For this part, t += Zx, and Zᵀt in an array of this shape."""
        y, starts = np.zeros(shape), self.layout.block_starts[part.blocks.start :]
        kernels.couple(self.Z, self.layout.link_group, starts, x, t[part.blocks], y)
        return y

    def _times(self, x: Floats) -> Floats:
        by_group = self.normal.spread(x)
        couple = partial(self._couple, by_group, np.zeros(self.h.shape), by_group.shape)
        coupled = _total(in_threads(couple, self.layout.parts))
        return (
            self.normal.collect(np.einsum("gij,gj->gi", self.normal.U, by_group) - coupled) + self.shift * x
        )


def inner(a: Floats, b: Floats) -> float:
    """Σ aᵢbᵢ without BLAS, whose threads would go on spinning and take the processor from the kernels."""
    return float(np.einsum("i,i", a.ravel(), b.ravel()))


def _conjugate_gradients(
    times: Callable[[Floats], Floats], precondition: Callable[[Floats], Floats], right: Floats
) -> Floats:
    """Stops on the decrease of the quadratic model, which SciPy's `cg` cannot: it watches the residual."""
    x, residual = np.zeros(len(right)), right.copy()
    direction = precondition(residual)
    size, decrease = inner(residual, direction), 0.0
    for count in range(1, _MOST_PRODUCTS + 1):
        image = times(direction)
        curvature = inner(direction, image)
        if not (curvature > 0 and size > 0):
            break
        length = size / curvature
        x += length * direction
        residual -= length * image
        decrease += length * size
        if count * length * size < _FORCING * decrease:
            break
        preconditioned = precondition(residual)
        previous, size = size, inner(residual, preconditioned)
        direction = preconditioned + size / previous * direction
    return x


def _zero_squares(J: Floats, owners: int) -> tuple[Floats, Floats]:
    return np.zeros((owners, J.shape[2], J.shape[2])), np.zeros((owners, J.shape[2]))


def _total(parts: Iterable[Floats]) -> Floats:
    return reduce(operator.iadd, parts)


def _positive(diagonal: Floats) -> Floats:
    """A parameter that moves no residual gets any positive damping, and so a step of exactly 0."""
    return np.where(diagonal == 0, 1.0, diagonal)
