"""The dual of a sum of squares: a linear functional on polynomials, given by its moments."""

from __future__ import annotations

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.rational import RationalPolynomial, Term
from moments.squares.cone import Cone
from moments.squares.form import Form
from moments.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Functional:
    """`values` has one for each equation of the cone."""

    form: Form
    cone: Cone
    values: Floats

    @functools.cached_property
    def moments(self) -> dict[Term, float]:
        """In the user's variables: of the monomials in the identity and in the moment matrix, where determined."""
        structure, free = self.cone.structure, self.cone.frame.free
        rows = structure.bases.monomials[structure.bases.generators[structure.bases.blocks] == 0]
        rows = mono.distinct(rows)[0]
        left, right = np.triu_indices(len(rows))
        table = mono.distinct(mono.stacked([structure.moments, mono.products(rows[left], rows[right])]))[0]
        terms = [tuple(free[place] for place in term) for term in mono.to_tuples(table)]
        values = self.cone.integrals([RationalPolynomial({term: 1}) for term in terms], self.values)
        return {
            term: value for term, value in zip(terms, values.tolist(), strict=True) if not np.isnan(value)
        }

    @functools.cached_property
    def arrays(self) -> tuple[np.ndarray, Floats]:
        """The monomials in x, and their moments. For a matrix each moment is a matrix."""
        directions, values = self.form.directions, self.moments
        terms = list(dict.fromkeys(tuple(i for i in term if i not in directions) for term in values))
        pairs = list(itertools.product(directions, repeat=2)) or [()]
        table = np.array([[values.get(tuple(sorted(term + pair)), 0.0) for pair in pairs] for term in terms])
        monomials = np.array([self.form.scalar(RationalPolynomial({term: 1})) for term in terms], object)
        return monomials, table.reshape(len(terms), *[len(directions)] * (2 * bool(directions)))
