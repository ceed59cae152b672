"""The door: what a user passes, as SymPy objects, strings or arrays of either, becomes a `Problem`."""

from __future__ import annotations

import numbers
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from moments.algebra.expression import Expander, Expression, Square, shortened
from moments.algebra.parser import Relation, parse_expression, parse_relations
from moments.algebra.rational import RationalPolynomial, power_of_two, root_above
from moments.algebra.symbolic import SymPyReader, to_sympy
from moments.model.problem import Matrix, Place, Problem
from moments.support.errors import InputError

_LARGEST_COEFFICIENT = 10**300
_UNLIKE_UNITS = 10**6
_SYMMETRY_TOLERANCE = Fraction(1, 10**12)  # between mirrored entries, relative to their coefficients


@dataclass(frozen=True, eq=False)
class MatrixInequality:
    """What `psd` returns."""

    rows: tuple[tuple[Any, ...], ...]


def psd(matrix: Any) -> MatrixInequality:
    """The constraint that a symmetric matrix of polynomials is positive semidefinite.

    `matrix` is a SymPy matrix, a NumPy array or a list of rows, of expressions, strings or numbers.
    """
    rows = _explicit(matrix)
    rows = rows.tolist() if hasattr(rows, "tolist") else rows
    square = isinstance(rows, list | tuple) and len(rows) > 0
    if not (square and all(isinstance(row, list | tuple) and len(row) == len(rows) for row in rows)):
        raise InputError(f"psd needs a square matrix, given as rows, and got {shortened(matrix)}")
    return MatrixInequality(tuple(map(tuple, rows)))


def read_problem(
    objective: Any,
    constraints: Any = (),
    variables: Any = None,
    *,
    sense: int = 1,
    integers: Any = None,
    bounds: Any = None,
) -> Problem:
    reader = Reader(variables)
    goal = reader.expression(objective, "the objective").scaled(sense)
    inequalities, equalities, matrices = reader.constraints(constraints)
    inequalities += reader.bounds(bounds)
    whole, squares = reader.integers(integers), reader.constraint_squares
    names, numbers = reader.ordering()
    if numbers is not None:
        goal = goal.renumbered(numbers)
        inequalities = [g.renumbered(numbers) for g in inequalities]
        equalities = [h.renumbered(numbers) for h in equalities]
        matrices = [tuple(tuple(entry.renumbered(numbers) for entry in row) for row in m) for m in matrices]
        whole = frozenset(numbers[index] for index in whole)
        squares = {
            g.renumbered(numbers): tuple((w, p.renumbered(numbers)) for w, p in s) for g, s in squares.items()
        }
    ratios = tuple((p, q) for p, q in goal.ratios if p)
    parts = (tuple(inequalities), tuple(equalities), tuple(matrices))
    problem = Problem(
        names, goal.polynomial, ratios, *parts, sense, goal.squares, reader.symbols, None, whole, (), squares
    )
    if any(polynomial.largest > _LARGEST_COEFFICIENT for polynomial in problem.polynomials):
        raise InputError("a coefficient is too large for a float, above 1e300: rescale the problem")
    return replace(problem, constraint_places=tuple(map(tuple, reader.places)))


class Reader:
    """Reads the parts of one problem, numbering their variables alike."""

    def __init__(self, variables: Any = None) -> None:
        declared = None if variables is None else _variable_list(variables)
        names = None if declared is None else [str(variable) for variable in declared]
        if names is not None and len(set(names)) < len(names):
            raise InputError(f"variables lists a name twice: {shortened(', '.join(names))}")
        self._declared = declared is not None
        self._expander = Expander(names)
        self._sympy = SymPyReader(self._expander)
        self.constraint_squares: dict[RationalPolynomial, tuple[Square, ...]] = {}
        self.places: list[list[Place]] = []
        for variable in declared or ():
            if not isinstance(variable, str):
                self._sympy.note(variable)

    @property
    def symbols(self) -> dict[str, Any]:
        return self._sympy.symbols

    def ordering(self) -> tuple[tuple[str, ...], list[int] | None]:
        """The names in their final order, and each variable's new number if that order is new."""
        seen = list(self._expander.indices)
        names = seen if self._declared else sorted(seen, key=_natural_key)
        places = {name: place for place, name in enumerate(names)}
        return tuple(names), None if names == seen else [places[name] for name in seen]

    def expression(self, value: Any, role: str) -> Expression:
        value = _explicit(value)
        if isinstance(value, sympy.MatrixBase | np.ndarray):
            entries = list(_leaves(value))
            if len(entries) != 1:
                raise InputError(f"{role} must be one expression, and has shape {value.shape}")
            value = entries[0]
        if isinstance(value, str):
            return parse_expression(value, self._expander)
        if isinstance(value, sympy.Expr | sympy.Poly):
            return self._sympy.read(value)
        if isinstance(value, numbers.Rational) and not isinstance(value, bool):
            return self._expander.number(Fraction(int(value.numerator), int(value.denominator)))
        if isinstance(value, float | np.floating):
            return self._expander.number(float(value))
        raise InputError(
            f"{role} must be a real SymPy expression, string or number, not {shortened(repr(value))}"
        )

    def polynomial(self, value: Any, role: str) -> RationalPolynomial:
        return self._without_ratios(self.expression(value, role), role)

    def constraints(
        self, given: Any
    ) -> tuple[list[RationalPolynomial], list[RationalPolynomial], list[Matrix]]:
        """Inequalities, equalities and matrices, with the signs that the symbols were created with."""
        inequalities: list[RationalPolynomial] = []
        equalities: list[RationalPolynomial] = []
        matrices: list[Matrix] = []
        for number, constraint in enumerate(_leaves(() if given is None else given), 1):
            role = f"constraint {number}"
            self.places.append(places := [])
            if isinstance(constraint, MatrixInequality):
                places.append(Place("matrix", len(matrices), -1))
                matrices.append(self._matrix(constraint, role))
                continue
            for difference, sense, sign in self._relations(constraint, role):
                if sense == ">":
                    message = f"{role}, {shortened(constraint)}, is strict: it is closed to allow equality"
                    warnings.warn(message, UserWarning, stacklevel=5)
                kind, listed = ("equality", equalities) if sense == "==" else ("inequality", inequalities)
                places.append(Place(kind, len(listed), sign))
                listed.append(self._without_ratios(difference, role))
                if difference.squares:
                    self.constraint_squares[difference.polynomial] = difference.squares
        return inequalities + self._assumptions(), equalities, matrices

    def integers(self, given: Any) -> frozenset[int]:
        names = [] if given is None else list(map(str, _variable_list(given)))
        names += [name for name, symbol in self.symbols.items() if symbol.assumptions0.get("integer")]
        return frozenset(self._expander.variable(name).polynomial.variables[0] for name in names)

    def bounds(self, given: Any) -> list[RationalPolynomial]:
        inequalities = []
        for variable, (low, high) in (given or {}).items():
            x = self._expander.variable(str(variable)).polynomial
            for end, sign in ((low, 1), (high, -1)):
                if end is not None and end != -sign * np.inf:
                    inequalities.append((x - self.polynomial(end, f"a bound of {variable}")) * sign)
        return inequalities

    def _relations(self, constraint: Any, role: str) -> list[Relation]:
        if isinstance(constraint, str):
            return parse_relations(constraint, self._expander)
        if constraint is sympy.true:
            return []
        if isinstance(constraint, bool | np.bool_) or constraint is sympy.false:
            raise InputError(
                f"{role} is {constraint}: Python and SymPy decided it before it arrived. "
                'For an equality write sympy.Eq(left, right), or a string such as "x**2 + y**2 == 1"'
            )
        if not isinstance(constraint, sympy.Rel) or constraint.rel_op == "!=":
            raise InputError(f"{role}, {shortened(constraint)}, must compare two sides by >=, <= or sympy.Eq")
        larger, smaller = constraint.args[::-1] if "<" in constraint.rel_op else constraint.args
        sides = [[self.expression(e, role) for e in _leaves(side)] for side in (larger, smaller)]
        if len(sides[0]) != len(sides[1]):
            raise InputError(f"the sides of {role} have {len(sides[0])} and {len(sides[1])} entries")
        sense, sign = constraint.rel_op.replace("<", ">"), 1 if "<" in constraint.rel_op else -1
        return [
            Relation(self._expander.add([a, b.scaled(-1)]), sense, sign) for a, b in zip(*sides, strict=True)
        ]

    def _matrix(self, constraint: MatrixInequality, role: str) -> Matrix:
        entries = [[self.polynomial(entry, role) for entry in row] for row in constraint.rows]
        for i, j in zip(*np.triu_indices(len(entries), 1), strict=True):
            upper, lower = entries[i][j], entries[j][i]
            if (upper - lower).largest > _SYMMETRY_TOLERANCE * upper.largest:
                raise InputError(
                    f"the matrix of {role} is not symmetric: entries ({i}, {j}) and ({j}, {i}) differ"
                )
            entries[i][j] = entries[j][i] = (upper + lower) * Fraction(1, 2)
        return _equilibrated(entries)

    def _without_ratios(self, expression: Expression, role: str) -> RationalPolynomial:
        if expression.ratios:
            symbols = [sympy.Symbol(name) for name in self._expander.indices]
            top, bottom = (to_sympy(part, symbols) for part in expression.ratios[0])
            factor = f"{bottom}**-1" if bottom.is_Symbol else f"({bottom})**-1"
            raise InputError(
                f"{role} is not a polynomial: the term {shortened(top / bottom)} has the factor {shortened(factor)}. "
                "Multiply through by the denominator, minding its sign"
            )
        return expression.polynomial

    def _assumptions(self) -> list[RationalPolynomial]:
        """SymPy turns x >= 0 into True for a positive x, so the symbol's own sign must become a constraint."""
        signs = []
        for name, symbol in self.symbols.items():
            facts = symbol.assumptions0
            if facts.get("real") is False or facts.get("commutative") is False:
                raise InputError(f"{name} must be a real variable")
            variable = self._expander.variable(name).polynomial
            signs += [variable] * bool(facts.get("nonnegative")) + [-variable] * bool(
                facts.get("nonpositive")
            )
        return signs


def _equilibrated(entries: list[list[RationalPolynomial]]) -> Matrix:
    """D·M·D, which is semidefinite where M is, if M's rows are in very different units."""
    sizes = [row[i].largest or max(entry.largest for entry in row) or 1 for i, row in enumerate(entries)]
    if max(sizes) <= _UNLIKE_UNITS * min(sizes):
        return tuple(map(tuple, entries))
    scales = [Fraction(1) / power_of_two(root_above(Fraction(size))) for size in sizes]
    return tuple(
        tuple(e * (a * b) for e, b in zip(row, scales, strict=True))
        for row, a in zip(entries, scales, strict=True)
    )


def _explicit(value: Any) -> Any:
    return value.as_explicit() if isinstance(value, sympy.MatrixExpr) else value


def _leaves(value: Any) -> Iterator[Any]:
    """The items of nested lists, arrays, matrices and conjunctions."""
    value = _explicit(value)
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist()
    elif isinstance(value, sympy.And):
        value = value.args
    elif isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, sympy.MatrixBase):
        yield from value.flat()
    elif isinstance(value, Iterable) and not isinstance(value, str | bytes | dict):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def _variable_list(variables: Any) -> list[Any]:
    listed = (
        re.findall(r"(?:[^\s,\[]|\[[^\]]*\])+", variables)
        if isinstance(variables, str)
        else _leaves(variables)
    )
    listed = list(listed)
    for variable in listed:
        if not (isinstance(variable, str) or getattr(variable, "is_symbol", False)):
            raise InputError(f"variables must hold symbols or names, and holds {shortened(repr(variable))}")
    return listed


def _natural_key(name: str) -> tuple[list[tuple[str, int, str]], str]:
    """x2 sorts before x10."""
    parts = re.findall(r"([^0-9]*)0*([0-9]*)", name)
    return [(letters, len(digits), digits) for letters, digits in parts], name
