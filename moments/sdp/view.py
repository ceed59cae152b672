"""The textbook relaxation as something to look at and to hand to other tools: no presolve, and no splitting."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from moments.algebra import monomials as mono
from moments.algebra.rational import ONE, RationalPolynomial, rounded_stack
from moments.algebra.symbolic import to_number, to_sympy
from moments.model.problem import Problem
from moments.presolve.ratios import Sign, over_common_denominator
from moments.relaxation.cliques import Cliques
from moments.relaxation.plan import Plan, build_structure
from moments.relaxation.structure import Placement, Structure
from moments.relaxation.system import System
from moments.sdp.conic import moment_problem
from moments.sdp.sdpa import sdpa_text
from moments.support.errors import InputError
from moments.support.files import PathLike, write_text
from moments.support.results import Result


@dataclass(frozen=True, repr=False, eq=False)
class Relaxation(Result):
    """Minimise `objective` over the moments y, with every matrix semidefinite and `equalities` holding.

    The moment of x₁²x₂ is the symbol y_21, and y_00 is the total mass.
    """

    order: int
    problem: Problem
    _system: System
    _structure: Structure
    _polynomials: Sequence[RationalPolynomial]

    @classmethod
    def of(cls, problem: Problem, order: int, signs: Sequence[Sign] = ()) -> Relaxation:
        top, bottom, _ = over_common_denominator(problem, signs)
        generators = [((ONE,),), *(((g,),) for g in problem.inequalities), *problem.matrices]
        entries = [entry for generator in generators for row in generator for entry in row]
        polynomials = [top, bottom, *entries, *problem.equalities]
        sides = np.array([len(generator) for generator in generators])
        system = System(rounded_stack(polynomials, problem.count), sides, np.zeros(problem.count, bool))
        if order < system.lowest_order:
            raise InputError(
                f"order={order} is too low for these degrees: the lowest is {system.lowest_order}"
            )
        structure = build_structure(system, Plan(order, Cliques.single(problem.count), reduce=False))
        return cls(order, problem, system, structure, polynomials)

    def _shown(self) -> list[tuple[str, str]]:
        sizes = self._structure.bases.sizes.tolist()
        return [
            ("order", str(self.order)),
            ("variables", str(self.problem.symbols)),
            ("moments", f"<{len(self._structure.moments)} symbols>"),
            ("moment_matrix", f"<{sizes[0]}×{sizes[0]}>"),
            ("localizing_matrices", "[" + ", ".join(f"<{size}×{size}>" for size in sizes[1:]) + "]"),
        ]

    @functools.cached_property
    def moments(self) -> dict[Any, Any]:
        """Each moment's symbol, by its monomial, in graded order."""
        separator = "" if 2 * self.order < 10 else "_"
        return {
            to_sympy(RationalPolynomial({term: 1}), self.problem.symbols): sympy.Symbol(
                "y_" + separator.join(str(term.count(index)) for index in range(self.problem.count))
            )
            for term in mono.to_tuples(self._structure.moments)
        }

    @property
    def objective(self) -> Any:
        return self.problem.sense * self._linear_forms(self._structure.ratio, 2)[0]

    @property
    def equalities(self) -> list[Any]:
        """The normalisation, and each equality times each monomial that fits the order."""
        structure = self._structure
        vanishing = self._linear_forms(structure.multipliers, len(structure.bases.equalities))
        return [
            sympy.Eq(self._linear_forms(structure.ratio, 2)[1], 1),
            *(sympy.Eq(form, 0) for form in vanishing),
        ]

    @property
    def moment_matrix(self) -> Any:
        return self._matrices[0]

    @property
    def localizing_matrices(self) -> list[Any]:
        """One for each inequality, and then one for each matrix constraint."""
        return self._matrices[1:]

    def to_cvxpy(self) -> Any:
        """A `cvxpy.Problem` in one variable y, ordered as `moments` is. Its value is the solver's, unchecked."""
        return moment_problem(self._structure.program(self._system.stack.coefficients), self.problem.sense)

    def write_sdpa(self, path: PathLike) -> None:
        """Write the sparse SDPA format. The file's optimum is the bound, negated if this is a maximisation."""
        program = self._structure.program(self._system.stack.coefficients)
        write_text(path, sdpa_text(program, f"Moment relaxation of order {self.order}"))

    @functools.cached_property
    def _matrices(self) -> list[Any]:
        layout = self._structure.layout
        entries = np.array(self._linear_forms(self._structure.grams, len(layout.weights)), dtype=object)
        return [
            sympy.ImmutableMatrix(block) for batch in layout.batches for block in entries[batch.positions]
        ]

    def _linear_forms(self, placement: Placement, count: int) -> list[Any]:
        values = [value for polynomial in self._polynomials for _, value in sorted(polynomial.terms.items())]
        # A long denominator came from a float, and reads better as one.
        coefficients = [to_number(value, exact=value.denominator <= 10**9) for value in values]
        symbols = list(self.moments.values())
        terms: list[list[Any]] = [[] for _ in range(count)]
        for row, column, term in np.column_stack(
            [placement.rows, placement.columns, placement.terms]
        ).tolist():
            terms[column].append(coefficients[term] * symbols[row])
        return [sympy.Add(*form) for form in terms]
