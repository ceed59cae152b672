"""Reading minimizers from moments.

If rank Mₛ = rank Mₛ₋₁ = r, the moments up to degree 2s are those of r points (Curto and Fialkow). With
Mₛ₋₁ = UΣUᵀ, the matrices Σ^(-1/2)UᵀMₛ₋₁(xᵢ·y)UΣ^(-1/2) then commute, and their joint eigenvalues are the points'
coordinates. Without flatness, points are drawn from the mean and covariance. The cliques' points are glued
where they overlap. All of these are only candidates: each is polished and checked.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.basis import MONOMIALS, Basis
from moments.algebra.monomials import Monomials
from moments.relaxation.cliques import Cliques
from moments.relaxation.plan import Plan, basis_size
from moments.relaxation.relaxed import Relaxed
from moments.support.arrays import Bools, Floats, Ints

_RANK_TOLERANCE = 1e-6  # of the largest eigenvalue
_LARGEST_MATRIX = 500
_MOST_ATOMS = 256
_SAMPLES = 12
_GLUED = 8
_OVERLAP = 0.02  # atoms that agree this well on the shared variables are equally good continuations


@dataclass(frozen=True, eq=False)
class Extraction:
    """`ranks` are those of M₀, M₁, … in the clique where they are highest.

    `atoms` is the number of minimizers if the rank test passed everywhere and gives it, and otherwise None.
    """

    candidates: list[Floats]
    ranks: tuple[int, ...]
    atoms: int | None


class MomentReader:
    """Moments by monomial. One that the relaxation lacks reads as zero, as symmetry makes it."""

    def __init__(self, monomials: Monomials, moments: Floats, signs: Bools, basis: Basis = MONOMIALS) -> None:
        self._monomials, self._signs, self._basis = monomials, signs, basis
        mass = moments[0] if not monomials[0].any() and moments[0] > 1e-12 else 1.0
        self._moments = np.append(moments / mass, 0.0)

    def at(self, *factors: Monomials) -> Floats:
        """The moments of the products of arrays of monomials, broadcast against each other."""
        shape = np.broadcast_shapes(*(factor.shape[:-1] for factor in factors))
        flat = [np.broadcast_to(f, (*shape, f.shape[-1])).reshape(-1, f.shape[-1]) for f in factors]
        owners, products, weights = self._basis.products(*flat, signs=self._signs)
        terms = weights * self._moments[mono.locate(products, self._monomials)]
        return np.bincount(owners, terms, len(flat[0])).reshape(shape).astype(float, copy=False)

    def shifted(self, variables: Monomials, basis: Monomials, matrix: Floats, end: int) -> Floats:
        """(variables, end, end): the localizing matrix of each variable, from the basis's moment matrix."""
        factors = np.repeat(variables, end, axis=0), np.tile(basis[:end], (len(variables), 1))
        owners, products, weights = self._basis.products(*factors, signs=self._signs)
        rows = np.zeros((len(variables) * end, end))
        np.add.at(rows, owners, weights[:, None] * matrix[mono.locate(products, basis), :end])
        return rows.reshape(len(variables), end, end)

    def bases(self, cliques: Ints, degree: int) -> Monomials:
        """(cliques, monomials, width), for cliques of one size."""
        lookup = np.hstack([np.zeros((len(cliques), 1)), cliques + 1]).astype(np.int32)
        rows = lookup[:, mono.up_to_degree(cliques.shape[1], degree)]
        if len(cliques) > 1:
            return rows
        return rows[:, mono.degrees(mono.products(rows[0], signs=self._signs)) == mono.degrees(rows[0])]


def extract(relaxed: Relaxed, moments: Floats, plan: Plan) -> Extraction:
    count, cliques, order = relaxed.system.count, plan.cliques, plan.order
    if count == 0:
        return Extraction([np.zeros(0)], (1,), 1)
    reader = MomentReader(relaxed.structure.moments, moments, relaxed.system.signs, relaxed.system.basis)
    generator = np.random.default_rng(0)
    found: dict[int, CliquePoints] = {}
    for size in {len(clique) for clique in cliques.members}:
        numbers = [number for number, clique in enumerate(cliques.members) if len(clique) == size]
        members = np.array([cliques.members[number] for number in numbers])
        found.update(zip(numbers, clique_points(reader, members, order, generator), strict=True))
    ranks = max((part.ranks for part in found.values()), key=lambda ranks: ranks[::-1])
    whole = 0 if plan.term_steps else _whole_order(relaxed, reader, cliques, order)
    flat = all(0 < part.flat_order <= whole for part in found.values())
    most = max(len(part.points) for part in found.values())
    if len(found) == 1:
        return Extraction(list(found[0].points), ranks, most if flat else None)
    glued = (_glued(cliques, found, count, generator) for _ in range(1 if most == 1 else _GLUED))
    return Extraction(
        list({u.tobytes(): u for u in glued}.values()), ranks, 1 if flat and most == 1 else None
    )


def _whole_order(relaxed: Relaxed, reader: MomentReader, cliques: Cliques, order: int) -> int:
    """The highest s for which pruning left all of Mₛ. Beyond it, a rank says nothing about the minimizers."""
    bases = relaxed.structure.bases
    kept = bases.monomials[bases.generators[bases.blocks] == 0]
    for size in {len(clique) for clique in cliques.members}:
        rows = reader.bases(np.array([clique for clique in cliques.members if len(clique) == size]), order)
        rows = rows.reshape(-1, rows.shape[-1])
        order = int(mono.degrees(rows[mono.locate(rows, kept) < 0]).min(initial=order + 1)) - 1
        if order <= 0:
            return 0
    return order


@dataclass(frozen=True, eq=False)
class CliquePoints:
    points: Floats
    ranks: tuple[int, ...]
    flat_order: int  # the lowest s with rank Mₛ = rank Mₛ₋₁, or 0


def clique_points(
    reader: MomentReader, cliques: Ints, order: int, generator: np.random.Generator
) -> Iterator[CliquePoints]:
    """For cliques of one size, whose moment matrices are built and ranked together."""
    size = cliques.shape[1]
    top = max(
        degree for degree in range(1, order + 1) if degree == 1 or basis_size(size, degree) <= _LARGEST_MATRIX
    )
    bases = reader.bases(cliques, top)
    matrices = reader.at(bases[:, :, None], bases[:, None, :])
    ends = np.searchsorted(mono.degrees(bases[0]), np.arange(top + 1), side="right").tolist()
    spectra = [np.linalg.eigvalsh(matrices[:, :end, :end]) for end in ends]
    all_ranks = np.column_stack(
        [(values > _RANK_TOLERANCE * values[:, -1:]).sum(axis=1) for values in spectra]
    )
    for basis, matrix, ranks in zip(bases, matrices, map(tuple, all_ranks.tolist()), strict=True):
        if ranks[1] <= 1:
            yield CliquePoints(matrix[:1, 1 : size + 1], ranks, ranks[1])
            continue
        flat = [s for s in range(2, top + 1) if ranks[s] == ranks[s - 1] <= _MOST_ATOMS]
        lower = flat[-1] - 1 if flat else top - 1
        points = [] if flat else [_drawn(matrix[: size + 1, : size + 1], generator)]
        if flat or (lower and ranks[lower] < min(ends[lower], 2 * _SAMPLES)):
            points.insert(0, _atoms(basis, matrix, size, ends[lower], ranks[lower], reader, generator))
        yield CliquePoints(np.vstack(points), ranks, min(flat, default=0))


def _atoms(
    basis: Monomials,
    matrix: Floats,
    size: int,
    end: int,
    rank: int,
    reader: MomentReader,
    generator: np.random.Generator,
) -> Floats:
    values, vectors = np.linalg.eigh(matrix[:end, :end])
    whitening = vectors[:, end - rank :] / np.sqrt(values[end - rank :])
    shifted = reader.shifted(basis[1 : size + 1], basis, matrix, end)
    multiplications = whitening.T @ shifted @ whitening
    common = np.linalg.eigh(np.tensordot(generator.uniform(0.5, 1.5, size), multiplications, 1))[1]
    return np.einsum("aj,iab,bj->ji", common, multiplications, common)


def _drawn(first_order: Floats, generator: np.random.Generator) -> Floats:
    """The mean, a step each way along the widest axis, and random draws."""
    mean = first_order[0, 1:]
    values, vectors = np.linalg.eigh(first_order[1:, 1:] - np.outer(mean, mean))
    axes = (vectors * np.sqrt(values.clip(0, 1e4))).T
    draws = generator.standard_normal((_SAMPLES - 3, len(mean))) @ axes
    return mean + np.vstack([axes[-1], -axes[-1], np.zeros(len(mean)), draws])


def _glued(
    cliques: Cliques, found: dict[int, CliquePoints], count: int, generator: np.random.Generator
) -> Floats:
    """Clique by clique, one of the points that agree best with the coordinates already chosen."""
    point = [math.nan] * count
    for number, clique in enumerate(cliques.members):
        options = found[number].points
        if len(options) > 1:
            distances = np.nan_to_num(np.abs(options - [point[index] for index in clique])).max(axis=1)
            options = options[distances <= distances.min() * (1 + _OVERLAP) + _OVERLAP**2]
        chosen = options[generator.integers(len(options)) if len(options) > 1 else 0]
        for index, value in zip(clique, chosen.tolist(), strict=True):
            if math.isnan(point[index]):
                point[index] = value
    return np.array(point)
