"""Choosing the bases of a relaxation: by order and clique, split by symmetry, pruned, and perhaps by terms."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.monomials import Monomials
from moments.relaxation.cliques import Cliques, constraint_variables
from moments.relaxation.reuse import remembered
from moments.relaxation.structure import Bases, Structure
from moments.relaxation.symmetry import find_symmetry
from moments.relaxation.system import System
from moments.relaxation.terms import pruned, term_sparse
from moments.support import deadline
from moments.support.arrays import Bools, Ints
from moments.support.errors import LimitError

MAX_BLOCK = 1500
MAX_COEFFICIENTS = 12_000_000  # in the operators; building and solving take about this many bytes for each:
BYTES_PER_COEFFICIENT = 300
_SECONDS_PER_FACTOR = 4e-8  # of each coefficient's monomial, in building the operators
_MOST_BASIS_MONOMIALS = 3_000_000


class TooLargeError(LimitError):
    """A relaxation was refused before it was built."""


@dataclass(frozen=True, eq=False)
class Plan:
    order: int
    cliques: Cliques
    term_steps: int = 0
    reduce: bool = True  # whether to split by sign symmetry and to prune
    last_generators_cap: tuple[int, int, int] = (0, 0, 0)  # generators [a, b) get bases of degree at most c
    linear_in: tuple[int, ...] = ()  # variables in which every square's root is linear: the y of yᵀMy

    @property
    def is_entangled(self) -> bool:
        return self.term_steps == 1


def build_structure(system: System, plan: Plan) -> Structure:
    """Raises `TooLargeError` before anything large is allocated."""
    generator_signs = np.sign(
        system.stack.coefficients[system.stack.starts[2] : system.stack.starts[system.offsets[-1]]]
    )
    choices = (
        plan.order,
        tuple(plan.cliques.members),
        plan.term_steps,
        plan.reduce,
        plan.last_generators_cap,
        plan.linear_in,
    )
    return remembered((system.support, generator_signs.tobytes(), choices), lambda: _build(system, plan))


def basis_size(variables: int, degree: int, two_valued: int = 0) -> int:
    """How many monomials have at most that degree, when `two_valued` of the variables have no square."""
    others = variables - two_valued
    return sum(math.comb(two_valued, d) * math.comb(others + degree - d, others) for d in range(degree + 1))


def _build(system: System, plan: Plan) -> Structure:
    bases = _full_bases(system, plan)
    rows = np.arange(len(bases.blocks))
    if not plan.reduce:
        check_size(system, bases, plan.order)
        return Structure.build(system, bases)
    symmetry, stack = find_symmetry(system), system.stack
    classes = np.unique(symmetry.of(bases.monomials), return_inverse=True)[1]
    leading = stack.monomials[np.minimum(stack.starts[system.equalities], len(stack.monomials) - 1)]
    invariant = symmetry.of(bases.multiplier_monomials) == symmetry.of(leading)[bases.equalities]
    labels, numbers = bases.blocks * len(rows) + classes, [index + 1 for index in plan.linear_in]
    if numbers:
        rows = rows[np.isin(bases.monomials, numbers).sum(axis=1) == 1]
        invariant &= np.isin(bases.multiplier_monomials, numbers).sum(axis=1) == 2
    if system.basis and len(plan.cliques.members) == 1 and not plan.term_steps:
        rows = rows[~_reducible(system, bases.monomials[rows])]
    bases = bases.regrouped(rows, labels[rows]).with_multipliers(invariant)
    check_size(system, bases, plan.order, any_side=True)
    structure = pruned(system, Structure.build(system, bases))
    if plan.term_steps:
        structure = term_sparse(system, structure, plan.term_steps)
    check_size(system, structure.bases, plan.order)
    return structure


def _reducible(system: System, monomials: Monomials) -> Bools:
    """Those that an equality's leading monomial divides. It rewrites them by lower ones, so the bound is the same.

    On the circle this leaves 2k + 1 of the (k + 1)(k + 2)/2. Among powers they stay: a margin on each of them
    is what absorbs a residual on an unbounded set.
    """
    stack, marks = system.stack, np.zeros(len(monomials), bool)
    for k in system.equalities[stack.degrees[system.equalities] > 0]:
        lead = mono.distinct(stack.monomials[stack.starts[k] : stack.starts[k + 1]])[0][-1]
        numbers, powers = np.unique(lead[lead > 0], return_counts=True)
        marks |= ((monomials[:, :, None] == numbers).sum(axis=1) >= powers).all(axis=1)
    return marks


def _full_bases(system: System, plan: Plan) -> Bases:
    cliques, count = plan.cliques, len(system.sides)
    degrees = plan.order - (system.generator_degrees + 1) // 2
    first, last, cap = plan.last_generators_cap
    degrees[first:last] = np.minimum(degrees[first:last], cap)
    free_degrees = 2 * plan.order - system.stack.degrees[system.equalities]
    groups = constraint_variables(system) if len(cliques.members) > 1 else [()] * (count + len(free_degrees))
    homes = [cliques.members[cliques.holding(group)] for group in groups]

    generators = np.array([0] * len(cliques.members) + [j for j in range(1, count) if degrees[j] >= 0])
    block_homes = [*cliques.members, *(homes[j] for j in generators[len(cliques.members) :])]
    blocks, monomials = _monomials(system, block_homes, degrees[generators], plan)
    copies, matrix_rows = mono.ragged_range(system.sides[generators[blocks]])
    sizes = np.bincount(blocks[copies], minlength=len(generators))
    multipliers = _monomials(system, homes[count:], free_degrees, plan)
    return Bases(generators, sizes, monomials[copies], matrix_rows, *multipliers)


def _monomials(
    system: System, homes: list[tuple[int, ...]], degrees: Ints, plan: Plan
) -> tuple[Ints, Monomials]:
    """For each home, its monomials up to its degree: whose each is, and the monomials, home by home."""
    alike = defaultdict(list)
    for number, (home, degree) in enumerate(zip(homes, degrees.tolist(), strict=True)):
        if degree >= 0:
            alike[len(home), degree].append(number)
    sizes = {shape: basis_size(*shape) for shape in alike}
    if sum(sizes[shape] * len(numbers) for shape, numbers in alike.items()) > _MOST_BASIS_MONOMIALS:
        side = basis_size(max(map(len, plan.cliques.members)), plan.order)
        raise _refusal(plan.order, side, side * (side + 1) // 2 * len(plan.cliques.members))
    owners, parts = [np.zeros(0, np.int64)], []
    for (size, degree), numbers in alike.items():
        lookup = np.array([(-1, *homes[number]) for number in numbers], np.int32) + 1
        pattern = mono.up_to_degree(size, degree)
        parts.append(lookup[:, pattern].reshape(-1, pattern.shape[1]))
        owners.append(np.repeat(numbers, len(pattern)))
    owner, rows = np.concatenate(owners), mono.stacked(parts)
    kept = np.flatnonzero(mono.degrees(mono.products(rows, signs=system.signs)) == mono.degrees(rows))
    kept = kept[np.argsort(owner[kept], kind="stable")]
    return owner[kept], rows[kept]


def check_size(system: System, bases: Bases, order: int | None, *, any_side: bool = False) -> None:
    """`any_side` is for blocks that pruning or term sparsity may still shrink."""
    lengths = np.diff(system.stack.starts)
    terms = np.maximum.reduceat(lengths[: system.offsets[-1]], system.offsets[:-1])[bases.generators]
    entries = bases.sizes.astype(float) * (bases.sizes + 1) / 2
    coefficients = int(entries @ terms + lengths[system.equalities[bases.equalities]].sum())
    side = int(bases.sizes.max(initial=0))
    coefficients <<= min(len(system.basis.chebyshev), bases.monomials.shape[1])  # the terms of a product
    if coefficients > MAX_COEFFICIENTS or (side > MAX_BLOCK and not any_side):
        raise _refusal(order, side, coefficients)
    deadline.check(coefficients * _SECONDS_PER_FACTOR * (2 * bases.monomials.shape[1] + 6))


def _refusal(order: int | None, side: int, coefficients: int) -> TooLargeError:
    # Decimal prints sizes that are too large for a float.
    gigabytes = Decimal(coefficients * BYTES_PER_COEFFICIENT) / 10**9
    which = f" of order {order}" if order else ""
    return TooLargeError(
        f"the relaxation{which} is too large: a block of side {side:,} and {Decimal(coefficients):.2g} coefficients, "
        f"about {gigabytes:.2g} GB; the limits are {MAX_BLOCK:,} and {MAX_COEFFICIENTS:,}. Try a lower order, "
        'sparsity="auto", fewer variables in each constraint, or new variables that lower the degree'
    )
