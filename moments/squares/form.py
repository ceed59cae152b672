"""What is to be written as squares: a polynomial, or for a symmetric matrix M(x) the form yᵀMy, on a set.

M is a sum of matrices qqᵀ exactly if yᵀMy is a sum of squares (qᵀy)², so one mechanism serves both.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from moments.algebra.expression import shortened
from moments.algebra.rational import RationalPolynomial
from moments.algebra.symbolic import to_number, to_sympy
from moments.model.problem import Problem
from moments.model.reading import MatrixInequality, psd, read_problem
from moments.model.unknowns import Unknown
from moments.presolve.basis_choice import BasisChoice, in_basis
from moments.presolve.bounds import feasible_box
from moments.presolve.frame import Frame
from moments.presolve.scaling import first_frame
from moments.sdp.embedded import is_cvxpy
from moments.squares.cone import Cone, template
from moments.squares.sets import unscaled_frame
from moments.squares.terms import in_floats
from moments.support.errors import InputError

_SYMMETRY_TOLERANCE = 1e-12  # between mirrored entries, relative to their coefficients


def read_form(value: Any, on: Any, variables: Any) -> Form:
    on = () if on is None else on
    if (rows := matrix_rows(value)) is None:
        form = Form(read_problem(value, on, variables))
    else:  # as 1×1 constraints, the entries are read with the set and are not rescaled
        form = _of_matrix(
            read_problem(0, [[psd([[e]]) for row in rows for e in row], on], variables), len(rows)
        )
    problem = form.problem
    own = {u.columns[0] for u in problem.unknowns or () if u.kind == "real"} | {
        *problem.constants,
        *form.directions,
    }
    if problem.ratios:
        raise InputError("sos needs a polynomial, and this has a denominator: multiply through by it")
    if problem.unknowns is not None and (hidden := set(problem.objective.variables) - own):
        raise InputError(
            f"sos needs a polynomial in real variables, and this has {problem.names[min(hidden)]}"
        )
    if isinstance(on, list | tuple) and not on:  # a symbol's sign has no bearing on an identity
        problem = replace(
            problem,
            inequalities=tuple(
                g for g in problem.inequalities if set(g.variables) <= problem.constants.keys()
            ),
            equalities=tuple(h for h in problem.equalities if set(h.variables) <= problem.constants.keys()),
            definitions=tuple(d for d in problem.definitions if d.variable in problem.constants),
            integers=frozenset(),
            excluded=(),
        )
    return replace(form, problem=problem)


def _of_matrix(problem: Problem, side: int) -> Form:
    """The problem's first matrices are the entries."""
    if any(len(matrix) > 1 for matrix in problem.matrices[: side**2]):
        raise InputError("sos needs a real matrix: for A + iB, give [[A, -B], [B, A]]")
    entries, y, parts = [m[0][0] for m in problem.matrices], range(problem.count, problem.count + side), []
    for i, j in itertools.product(range(side), repeat=2):
        check_mirrored(entries[i * side + j], entries[j * side + i], i, j)
        parts.append(entries[i * side + j] * RationalPolynomial({tuple(sorted((y[i], y[j]))): 1}))
    reals = tuple(Unknown(name, "real", (column,)) for column, name in enumerate(problem.names))
    posed = replace(
        problem,
        names=problem.names + direction_names(side, problem.names),
        objective=RationalPolynomial.sum(parts),
        matrices=problem.matrices[side**2 :],
        constraint_places=problem.constraint_places[side**2 :],
        unknowns=reals if problem.unknowns is None else problem.unknowns,
    )
    return Form(posed, tuple(y))


def matrix_rows(value: Any) -> tuple[tuple[Any, ...], ...] | None:
    """None for a scalar. The 1×1 matrix that a product such as xᵀAx gives is one."""
    if isinstance(value, MatrixInequality):
        return value.rows
    shape: Any = getattr(value, "shape", ())
    if not isinstance(value, list | tuple) and (isinstance(value, sympy.Indexed) or np.prod(shape) == 1):
        return None
    if not isinstance(value, list | tuple | np.ndarray | sympy.Basic) and is_cvxpy(value) and len(shape) == 2:
        value = [[value[i, j] for j in range(shape[1])] for i in range(shape[0])]
    try:
        return psd(value).rows
    except InputError:
        raise InputError(
            f"give a polynomial, or a square matrix of them, and not {shortened(value)}"
        ) from None


def check_mirrored(upper: RationalPolynomial, lower: RationalPolynomial, i: int, j: int) -> None:
    if (upper - lower).largest > _SYMMETRY_TOLERANCE * upper.largest:
        raise InputError(f"the matrix is not symmetric: entries ({i}, {j}) and ({j}, {i}) differ")


def direction_names(side: int, taken: Collection[str]) -> tuple[str, ...]:
    stem = "y"
    while any(name.startswith(f"{stem}[") for name in taken):
        stem += "y"
    return tuple(f"{stem}[{row}]" for row in range(side))


@dataclass(frozen=True, eq=False)
class Form:
    """The problem's objective, on its feasible set. `directions` are the variables y; a polynomial has none."""

    problem: Problem
    directions: tuple[int, ...] = ()

    @property
    def lowest_order(self) -> int:
        """Orders count the degree in x alone."""
        objective, *others = self.problem.polynomials
        degrees = [objective.degree - 2 * bool(self.directions), *(p.degree for p in others)]
        return max(1, (max(degrees) + 1) // 2)

    def checked_order(self, order: int | None) -> int:
        if order is not None and order < self.lowest_order:
            raise InputError(
                f"order={order} is too low for these degrees: the lowest order is {self.lowest_order}"
            )
        return order or self.lowest_order

    def frame(self, basis: BasisChoice, order: int) -> Frame:
        """Bounded variables are mapped to [−1, 1]. None is eliminated, so the identity shows every multiplier."""
        box, indices = feasible_box(self.problem), range(self.problem.count)
        fitted = first_frame(unscaled_frame(self.problem, box))
        exact = {d.variable for d in self.problem.definitions if d.variable in self.problem.constants}
        shift = tuple(fitted.shift[i] if box.bounded(i) and i not in exact else 0 for i in indices)
        scale = tuple(fitted.scale[i] if box.bounded(i) and i not in exact else 1 for i in indices)
        return in_basis(replace(fitted, shift=shift, scale=scale), basis, order, self.directions)

    def cone(
        self, frame: Frame, working: Iterable[RationalPolynomial], order: int, term_steps: int = 0
    ) -> Cone:
        places = tuple(place for place, index in enumerate(frame.free) if index in self.directions)
        correlative = bool(term_steps) and not places
        return Cone.of(template(frame, working), order + bool(places), correlative, term_steps, places)

    def scalar(self, polynomial: RationalPolynomial, exact: bool = True) -> Any:
        return (to_sympy if exact else in_floats)(polynomial, self._symbols)

    @functools.cached_property
    def _symbols(self) -> list[Any]:
        """An irrational number shows as its root, or else as its digits."""
        symbols, constants = list(self.problem.symbols), self.problem.constants
        for index, value in constants.items():
            symbols[index] = to_number(value).evalf(50)
        for d in self.problem.definitions:
            if d.variable in constants and d.kind == "root":
                symbols[d.variable] = sympy.root(to_sympy(d.arguments[0], symbols), d.power)
        return symbols

    def linear(self, polynomial: RationalPolynomial, exact: bool = True) -> Any:
        """In SymPy: the polynomial q, or the column q of qᵀy."""
        column = [self.scalar(polynomial.derivative(y), exact) for y in self.directions]
        return sympy.Matrix(column) if column else self.scalar(polynomial, exact)

    def quadratic(self, polynomial: RationalPolynomial, exact: bool = True) -> Any:
        """In SymPy: the polynomial, or the symmetric matrix M of yᵀMy."""
        columns = [self.linear(polynomial.derivative(y), exact) / 2 for y in self.directions]
        return sympy.Matrix.hstack(*columns) if columns else self.scalar(polynomial, exact)
