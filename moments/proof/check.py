"""What an approximate identity proves.

A solver proposes  f − γ·d = Σⱼ ⟨Gⱼ, gⱼ ⊗ zⱼzⱼᵀ⟩ + Σₖ tₖhₖ + r.  On the feasible set the hₖ vanish and the gⱼ are
positive semidefinite, so f − γ·d ≥ −charge, where the charge pays for the residual r and for negative
eigenvalues. The residual is recomputed here, with a bound on the rounding in doing so, and written as an
unknown perturbation of the moment blocks. Then each block is either

- positive semidefinite whatever that perturbation is, and costs nothing anywhere in space; or
- at least μ·I with μ < 0, and costs |μ|·max ‖zⱼ‖²·tr gⱼ over a region that holds the feasible set.

The eigenvalue routine is not trusted either: its factors are multiplied out and the difference is charged.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from moments.algebra import monomials as mono
from moments.algebra.basis import MONOMIALS, Basis
from moments.algebra.monomials import Monomials
from moments.relaxation.program import Identity, Program
from moments.relaxation.structure import Structure
from moments.relaxation.system import System
from moments.support.arrays import EPSILON, Floats, Ints

# An equation with more terms than this is summed exactly, so that its error does not grow with its length.
_LONG_EQUATION = 64
# Covers the rounding in the sums and products of non-negative numbers that make up the charge.
_CHARGE_ROUNDING = 1 + 1e-6
_UNDERFLOW = 1e-300


@dataclass(frozen=True, eq=False)
class Region:
    """|uᵢ| ≤ radii[i] and ‖u‖ ≤ ball. Any of them may be infinite."""

    radii: Floats
    ball: float = math.inf

    def largest(self, monomials: Monomials, basis: Basis = MONOMIALS) -> Floats:
        return basis.largest(monomials, np.maximum(np.minimum(self.radii, self.ball), 1e-30))


def folded(structure: Structure, program: Program, identity: Identity) -> Identity:
    """The identity with its residual moved into the moment blocks, as far as they can hold it."""
    shares, _ = structure.spread(program.residual(identity))
    return replace(identity, grams=identity.grams + shares)


def charge(system: System, structure: Structure, identity: Identity, region: Region) -> float:
    """A number c, perhaps infinite, such that f − γ·d ≥ −c at every feasible point of the region."""
    with np.errstate(all="ignore"):
        doubt = _residual_bound(system, structure, identity)
        if not (np.isfinite(doubt).all() and np.isfinite(identity.grams).all()):
            return math.inf
        total = _priced(structure.spread(doubt)[1], region.largest(structure.moments, system.basis))
        deficits, _ = block_deficits(system, structure, identity, doubt)
        total += _priced(deficits, block_reach(system, structure, region))
    return math.inf if math.isnan(total) else total * _CHARGE_ROUNDING


@np.errstate(all="ignore")
def block_deficits(
    system: System, structure: Structure, identity: Identity, doubt: Floats | None = None
) -> tuple[Floats, Floats]:
    """What each block lacks of being semidefinite, and the most that the residual can add to each entry."""
    perturbation, _ = structure.spread(
        _residual_bound(system, structure, identity) if doubt is None else doubt
    )
    deficits = np.zeros(len(structure.bases.sizes))
    for batch, grams in structure.layout.matrices(identity.grams):
        deficits[batch.blocks] = _deficits(grams, perturbation[batch.positions])
    return deficits, perturbation


def semidefinite_factor(gram: Floats, perturbation: Floats, deficit: float) -> tuple[Floats, Ints]:
    """The factor L by which one block's deficit was found, and the powers of two that scaled its rows."""
    octaves = np.zeros(len(gram), np.int64)
    if not deficit and len(gram) > 1 and _eigenvalue_floor(gram[None], perturbation[None])[0] < 0:
        octaves = _octaves(np.diagonal(gram)).astype(np.int64)
    return _factored((gram * np.exp2(octaves[:, None] + octaves))[None])[1][0], octaves


def _octaves(diagonals: Floats) -> Floats:
    return -np.round(np.log2(diagonals) / 2)


def _factored(grams: Floats) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(grams)
    return values[:, 0], vectors * np.sqrt(values - values[:, :1])[:, None, :]


def _priced(amounts: Floats, prices: Floats) -> float:
    """Σ amounts·prices, where an amount of zero is free even at an infinite price."""
    owed = amounts != 0
    return float(amounts[owed] @ prices[owed])


def _residual_bound(system: System, structure: Structure, identity: Identity) -> Floats:
    """|r| from above, allowing that each coefficient of the system was itself rounded once."""
    placed = (
        (structure.grams, -identity.grams * structure.layout.weights),
        (structure.multipliers, -identity.multipliers),
        (structure.ratio, np.array([1.0, -identity.level])),
    )
    rows = np.concatenate([placement.rows for placement, _ in placed])
    factors = np.concatenate([values[placement.columns] for placement, values in placed])
    terms = factors * np.concatenate([placement.values(system.stack.coefficients) for placement, _ in placed])
    count = len(structure.moments)
    residual, additions = np.bincount(rows, terms, count), np.bincount(rows, factors != 0, count)
    magnitudes = np.bincount(rows, np.abs(terms), count)
    long = np.flatnonzero(additions > _LONG_EQUATION)
    if len(long) and np.isfinite(magnitudes).all():
        table = sparse.csr_array((terms, (rows, np.arange(len(rows)))), shape=(count, len(rows)))
        residual[long] = [math.fsum(table.data[table.indptr[k] : table.indptr[k + 1]].tolist()) for k in long]
        additions[long] = 1
    underflow = _UNDERFLOW * np.bincount(rows, (np.abs(factors) + 1) * (factors != 0), count)
    return np.abs(residual) + (additions + 3) * (EPSILON / 2) * magnitudes + underflow


def _deficits(grams: Floats, perturbation: Floats) -> Floats:
    """For each block, a δ ≥ 0 such that G + E + δ·I ⪰ 0 whenever |E| ≤ perturbation."""
    if grams.shape[1] == 1:
        return np.maximum(perturbation - grams, 0.0)[:, 0, 0]
    deficits = np.maximum(-_eigenvalue_floor(grams, perturbation), 0.0)
    # Scaling to a unit diagonal, exactly, by powers of two, resolves small eigenvalues of graded matrices.
    diagonals = np.diagonal(grams, axis1=1, axis2=2)
    retry = (deficits > 0) & (diagonals > 1e-100).all(axis=1)
    if retry.any():
        scales = np.exp2(_octaves(diagonals[retry]))
        outer = scales[:, :, None] * scales[:, None, :]
        definite = _eigenvalue_floor(grams[retry] * outer, perturbation[retry] * outer) > 0
        deficits[np.flatnonzero(retry)[definite]] = 0.0
    return deficits


def _eigenvalue_floor(grams: Floats, perturbation: Floats) -> Floats:
    """G = μ·I + LLᵀ + D for the computed μ and L, so λmin(G + E) ≥ μ − ‖D‖ − ‖E‖."""
    size = grams.shape[1]
    try:
        lowest, factors = _factored(grams)
    except np.linalg.LinAlgError:
        return np.full(len(grams), -math.inf)
    shifted = grams - lowest[:, None, None] * np.eye(size)
    difference = shifted - factors @ factors.mT
    rounding = (EPSILON / 2) * ((size + 2) * (np.abs(factors) @ np.abs(factors).mT) + np.abs(shifted))
    error = np.abs(difference) + rounding + perturbation
    # The largest row sum bounds the spectral norm of a symmetric matrix; the mean covers a lack of symmetry.
    norm = (error.sum(axis=2).max(axis=1) + error.sum(axis=1).max(axis=1)) / 2
    return lowest - norm * _CHARGE_ROUNDING


def block_reach(system: System, structure: Structure, region: Region) -> Floats:
    """For each block, the most that Σᵢ bᵢ²·g[aᵢ, aᵢ] can be in the region."""
    bases, stack = structure.bases, system.stack
    highest = np.bincount(
        stack.owners, np.abs(stack.coefficients) * region.largest(stack.monomials, system.basis), len(stack)
    )
    generators = bases.generators[bases.blocks]
    diagonal = highest[system.offsets[generators] + bases.matrix_rows * (system.sides[generators] + 1)]
    count = len(bases.sizes)
    in_box = np.bincount(bases.blocks, diagonal * region.largest(bases.monomials, system.basis) ** 2, count)
    if math.isinf(region.ball) or system.basis:
        return in_box.astype(float)
    # Distinct monomials of one degree d have squares that sum to at most ‖u‖^(2d).
    degrees = mono.degrees(bases.monomials)
    groups = np.column_stack([bases.blocks, bases.matrix_rows, degrees]).astype(np.int32)
    _, firsts = np.unique(mono.distinct(groups)[1], return_index=True)
    per_degree = diagonal[firsts] * region.ball ** (2.0 * degrees[firsts])
    return np.minimum(in_box, np.bincount(bases.blocks[firsts], per_degree, count))
