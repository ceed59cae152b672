"""Moment and localizing matrices as sparse operators, built without a loop over their entries.

A block has a generator g and rows (bᵢ, aᵢ): a monomial, and a row of g where g is a matrix. Its entry (i, j)
stands for the polynomial bᵢ·bⱼ·g[aᵢ, aⱼ]. A structure records where every term of those polynomials falls. It
depends on the polynomials' supports only, so it serves again when their coefficients change. Every monomial
here names an element of the system's basis.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from moments.algebra import monomials as mono
from moments.algebra.basis import Basis
from moments.algebra.monomials import Monomials
from moments.relaxation.program import Layout, Program
from moments.relaxation.system import DENOMINATOR, OBJECTIVE, System
from moments.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Bases:
    """The monomials that a certificate may use: in its Gram blocks, and in the equalities' multipliers."""

    generators: Ints  # of each block
    sizes: Ints  # of each block
    monomials: Monomials  # of each block's rows, one block after another
    matrix_rows: Ints  # likewise; 0 unless the generator is a matrix
    equalities: Ints  # of each multiplier term
    multiplier_monomials: Monomials

    @functools.cached_property
    def blocks(self) -> Ints:
        """The block of each row."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def regrouped(self, members: Ints, labels: Ints) -> Bases:
        """New blocks, sorted by size: row members[i] goes to the block labels[i], within its old block."""
        _, labels, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        order = np.lexsort((members, labels, sizes[labels]))
        members, sizes = members[order], np.sort(sizes)
        return Bases(
            self.generators[self.blocks[members[np.cumsum(sizes) - sizes]]],
            sizes,
            self.monomials[members],
            self.matrix_rows[members],
            self.equalities,
            self.multiplier_monomials,
        )

    def check_against(self, system: System) -> None:
        """The check of an identity relies on every index being in range, and on no row standing twice."""

        def within(indices: Any, count: Any) -> bool:
            return bool(((indices >= 0) & (indices < count)).all())

        rows = np.column_stack([self.blocks, self.matrix_rows, np.sort(self.monomials)]).astype(np.int32)
        if not (
            (self.sizes > 0).all()
            and len(self.generators) == len(self.sizes)
            and len(self.equalities) == len(self.multiplier_monomials)
            and within(self.generators, len(system.sides))
            and within(self.matrix_rows, system.sides[self.generators[self.blocks]])
            and within(self.equalities, len(system.equalities))
            and within(self.monomials, system.count + 1)
            and within(self.multiplier_monomials, system.count + 1)
            and len(mono.distinct(rows)[0]) == len(rows)
        ):
            raise ValueError("the bases do not fit the problem")

    def with_multipliers(self, kept: Bools) -> Bases:
        return replace(
            self, equalities=self.equalities[kept], multiplier_monomials=self.multiplier_monomials[kept]
        )


@dataclass(frozen=True, eq=False)
class Placement:
    """Stack term `terms[k]` times `factors[k]` enters the equation `rows[k]` with the unknown `columns[k]`."""

    rows: Ints
    columns: Ints
    terms: Ints
    factors: Floats  # powers of two, so they round nothing

    def values(self, coefficients: Floats) -> Floats:
        return coefficients[self.terms] * self.factors


@dataclass(frozen=True, eq=False)
class Structure:
    bases: Bases
    layout: Layout
    moments: Monomials  # the monomial of each equation, in graded order
    grams: Placement
    multipliers: Placement
    ratio: Placement  # column 0 is the objective and column 1 the denominator
    basis: Basis

    @classmethod
    def build(cls, system: System, bases: Bases) -> Structure:
        layout, stack = Layout(bases.sizes), system.stack
        left, right = layout.pairs
        generators = bases.generators[bases.blocks[left]]
        entries = bases.matrix_rows[left] * system.sides[generators] + bases.matrix_rows[right]
        pairs, gram_terms = stack.terms_of(system.offsets[generators] + entries)
        columns, multiplier_terms = stack.terms_of(system.equalities[bases.equalities])
        parts, ratio_terms = stack.terms_of(np.array([OBJECTIVE, DENOMINATOR]))

        def times(terms: Ints, *factors: Monomials) -> tuple[Ints, Monomials, Floats]:
            return system.basis.products(mono.trimmed(stack.monomials[terms]), *factors, signs=system.signs)

        sources = [(pairs, gram_terms), (columns, multiplier_terms), (parts, ratio_terms)]
        products = [
            times(gram_terms, bases.monomials[left[pairs]], bases.monomials[right[pairs]]),
            times(multiplier_terms, bases.multiplier_monomials[columns]),
            times(ratio_terms),
        ]
        moments, positions = mono.distinct(mono.stacked([rows for _, rows, _ in products]))
        equations = np.split(positions, np.cumsum([len(owners) for owners, _, _ in products[:2]]))
        grams, multipliers, ratio = (
            Placement(rows, unknowns[owners], terms[owners], factors)
            for rows, (unknowns, terms), (owners, _, factors) in zip(
                equations, sources, products, strict=True
            )
        )
        return cls(bases, layout, moments, grams, multipliers, ratio, system.basis)

    def program(self, coefficients: Floats) -> Program:
        """The program for these coefficients of the system's stack."""

        def matrix(placement: Placement, weights: Floats) -> sparse.csr_array:
            values = placement.values(coefficients) * weights[placement.columns]
            shape = (len(self.moments), len(weights))
            return sparse.csr_array((values, (placement.rows, placement.columns)), shape=shape)

        objective, denominator = matrix(self.ratio, np.ones(2)).toarray().T
        gram_map = matrix(self.grams, self.layout.weights)
        multiplier_map = matrix(self.multipliers, np.ones(len(self.bases.equalities)))
        return Program(self.layout, gram_map, multiplier_map, objective, denominator)

    @functools.cached_property
    def moment_entries(self) -> tuple[Ints, Ints]:
        """The entries of g that belong to moment blocks, and the one equation that each stands in.

        A product of Chebyshev polynomials stands in several, so in that basis there are none.
        """
        plain = self.bases.generators[self.bases.blocks[self.layout.pairs[0][self.grams.columns]]] == 0
        plain &= not self.basis
        return self.grams.columns[plain], self.grams.rows[plain]

    def spread(self, per_equation: Floats) -> tuple[Floats, Floats]:
        """Share each equation's amount among its moment entries: their shares, and what none can take."""
        entries, rows = self.moment_entries
        takers = np.bincount(rows, self.layout.weights[entries], len(self.moments))
        shares = np.zeros(len(self.layout.weights))
        shares[entries] = per_equation[rows] / takers[rows]
        return shares, np.where(takers > 0, 0.0, per_equation)
