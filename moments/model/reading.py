"""The door: what a user passes, as SymPy objects, strings or arrays of either, becomes a `Problem`."""

from __future__ import annotations

import difflib
import math
import numbers
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from moments.algebra.expression import Expression, shortened
from moments.algebra.rational import ONE, Number, RationalPolynomial, Term, power_of_two, root_above
from moments.model.assembly import assemble, user_order
from moments.model.assumptions import assumptions_of
from moments.model.constants import evaluated
from moments.model.draft import Draft, Row
from moments.model.formulas import Formula, Range, Side, compared
from moments.model.parser import parse_expression, parse_relations
from moments.model.problem import Matrix, Problem
from moments.model.rewriting import Discoveries, Relation, Rewriter
from moments.model.sympy_reader import SymPyReader, explicit, leaves
from moments.support.errors import InputError

_UNLIKE_UNITS = 10**6
_SYMMETRY_TOLERANCE = Fraction(1, 10**12)  # between mirrored entries, relative to their coefficients


@dataclass(frozen=True, eq=False)
class MatrixInequality:
    """What `psd` returns."""

    rows: tuple[tuple[Any, ...], ...]


def psd(matrix: Any) -> MatrixInequality:
    """The constraint that a symmetric matrix of polynomials is positive semidefinite.

    Args:
        matrix: A SymPy matrix, a NumPy array or a list of rows, of expressions, strings or numbers.

    Returns:
        A constraint, to stand among the others.

    Example:
        >>> moments.minimize("x + y", [moments.psd([["x", 1], [1, "y"]])]).value
        2.0
    """
    rows = explicit(matrix)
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
    constraints = list(leaves(() if constraints is None else constraints))
    variables = None if variables is None else variable_list(variables, "variables")
    integers = [] if integers is None else variable_list(integers, "integers")
    found, work = Discoveries(), 0.0
    while True:
        reader = Reader(variables, found)
        reader.rewriter.spend(work)
        try:
            draft = reader.draft(objective, sense, constraints, integers, bounds)
        except InputError:
            if not found.late:
                raise
        if not found.late:
            break
        found.late, work = False, reader.rewriter.work
    for message in reader.warnings:
        warnings.warn(message, UserWarning, stacklevel=4)
    return assemble(draft, reader.rewriter, sense, reader.symbols)


class Reader:
    """Reads the parts of one problem, numbering their variables alike."""

    def __init__(self, variables: Any = None, found: Discoveries | None = None) -> None:
        declared = None if variables is None else variable_list(variables, "variables")
        names = None if declared is None else [_name(variable) for variable in declared]
        if names is not None and len(set(names)) < len(names):
            raise InputError(f"variables lists a name twice: {shortened(', '.join(names))}")
        self.rewriter = Rewriter(names, found)
        self._sympy = SymPyReader(self.rewriter)
        self.warnings: list[str] = []
        self.rounded = False  # whether `polynomial` has rounded an irrational number
        for variable in declared or ():
            if not isinstance(variable, str):
                self._sympy.note(variable)

    @property
    def symbols(self) -> dict[str, Any]:
        return self._sympy.symbols

    def ordering(self) -> tuple[tuple[str, ...], list[int] | None]:
        """The names in their final order, and each variable's new number if that order is new."""
        names, indices = user_order(self.rewriter), self.rewriter.indices
        if all(indices[name] == place for place, name in enumerate(names)):
            return tuple(names), None
        places = {indices[name]: place for place, name in enumerate(names)}
        return tuple(names), [places.get(index, -1) for index in range(len(self.rewriter.labels))]

    def expression(self, value: Any, role: str) -> Expression:
        if isinstance(value, str):
            return parse_expression(value, self.rewriter)
        if isinstance(value, float | np.floating):
            return self.rewriter.number(float(value))
        if isinstance(value, Formula):
            return value.expanded(self.rewriter)
        value = explicit(value)
        if isinstance(value, sympy.MatrixBase | np.ndarray):
            entries = list(leaves(value))
            if len(entries) != 1:
                raise InputError(f"{role} must be one expression, and has shape {value.shape}")
            return self.expression(entries[0], role)
        if isinstance(value, sympy.Expr | sympy.Poly):
            return self._sympy.read(value)
        if isinstance(value, numbers.Rational) and not isinstance(value, bool):
            return self.rewriter.number(Fraction(int(value.numerator), int(value.denominator)))
        if isinstance(value, Decimal):
            return parse_expression(str(value), self.rewriter)
        raise InputError(
            f"{role} must be a real SymPy expression, string or number, not {shortened(repr(value))}"
        )

    def polynomial(self, value: Any, role: str) -> RationalPolynomial:
        """A polynomial in the user's variables alone.

        An irrational number that does not cancel is rounded to 50 digits, and `rounded` is then set.
        """
        rewriter = self.rewriter
        polynomial = rewriter.polynomial(rewriter.real(self.expression(value, role), role))
        if not (rewriter.written or rewriter.found.late):
            return polynomial
        used = set(polynomial.variables) | set(rewriter.partial)
        for index in used & rewriter.written.keys() - rewriter.constants.keys():
            raise InputError(
                f"{role} is not a polynomial in real variables: see {shortened(rewriter.written[index])}"
            )
        if rewriter.found.late:
            raise InputError(f"{role} is not a polynomial in real variables")
        terms: dict[Term, Number] = {}
        for term, coefficient in polynomial.terms.items():
            free = tuple(index for index in term if index not in rewriter.constants)
            factors = [rewriter.constants[index].value for index in term if index in rewriter.constants]
            terms[free] = terms.get(free, 0) + math.prod(factors, start=coefficient)
            self.rounded |= bool(factors)
        return RationalPolynomial(terms)

    def draft(
        self, objective: Any, sense: int, constraints: list[Any], integers: list[Any], bounds: Any
    ) -> Draft:
        rewriter = self.rewriter
        rewriter.integers.update(map(_name, integers))
        goal = rewriter.real(self.expression(objective, "the objective"), "the objective").scaled(sense)
        draft = Draft(goal._replace(ratios=tuple((p, q) for p, q in goal.ratios if p)))
        draft.constraint_count, everywhere = len(constraints), set(rewriter.partial)
        for number, constraint in enumerate(constraints):
            rewriter.spend(1)
            uses, gone, disjunctions = len(rewriter.partial), len(rewriter.excluded), rewriter.disjunctions
            self._constrain(draft, number, constraint)
            if has_cases := rewriter.disjunctions > disjunctions:
                # A denominator that has cancelled must not exclude points of the other cases either.
                rewriter.polynomial(Expression(ONE, tuple((ONE, q) for q in rewriter.excluded[gone:])))
            (draft.in_cases if has_cases else everywhere).update(rewriter.partial[uses:])
        draft.in_cases -= everywhere
        draft.rows += self._bounds(bounds)
        draft.integers = {self._real_index(variable, "integers") for variable in integers}
        self._check_spellings()
        self._honour_assumptions(draft)
        cancelled = [*rewriter.excluded, *(q for p, q in goal.ratios if not p)]
        draft.excluded += [q for q in dict.fromkeys(cancelled) if rewriter.ranges.get(q, (0, 0))[0] <= 0]
        return draft

    def _constrain(self, draft: Draft, number: int, constraint: Any) -> None:
        rewriter, role = self.rewriter, f"constraint {number + 1}"
        if isinstance(constraint, MatrixInequality):
            draft.matrices.append((number, self._matrix(constraint, role)))
            return
        for difference, sense, sign in self._relations(constraint, role):
            if sense == ">":
                self.warnings.append(
                    f"{role}, {shortened(constraint)}, is strict: it is closed to allow equality"
                )
            real, imaginary = rewriter.parts(difference)
            is_complex = bool(imaginary.polynomial.terms or imaginary.ratios)
            if is_complex and sense != "==":
                rewriter.real(difference, f"{role}, {shortened(constraint)},")
            draft.rows.append(Row(rewriter.polynomial(real), sense == "==", ((number, sign),), real.squares))
            if is_complex:
                draft.rows.append(Row(rewriter.polynomial(imaginary), True))

    def _relations(self, constraint: Any, role: str) -> list[Relation]:
        if isinstance(constraint, str):
            return parse_relations(constraint, self.rewriter)
        if isinstance(constraint, Range):
            return constraint.relations(self.rewriter)
        return self._sympy.relations(constraint, role)

    def _matrix(self, constraint: MatrixInequality, role: str) -> Matrix:
        """A Hermitian matrix A + iB is semidefinite where the real matrix [[A, −B], [B, A]] is."""
        rewriter = self.rewriter
        parts = [[rewriter.parts(self.expression(entry, role)) for entry in row] for row in constraint.rows]
        entries, imaginary = (
            [[rewriter.polynomial(part[k]) for part in row] for row in parts] for k in (0, 1)
        )
        if is_complex := any(map(any, imaginary)):
            pairs = list(zip(entries, imaginary, strict=True))
            entries = [[*a, *(-entry for entry in b)] for a, b in pairs] + [[*b, *a] for a, b in pairs]
        for i, j in zip(*np.triu_indices(len(entries), 1), strict=True):
            upper, lower = entries[i][j], entries[j][i]
            if (upper - lower).largest > _SYMMETRY_TOLERANCE * upper.largest:
                i, j, kind = i % len(parts), j % len(parts), "Hermitian" if is_complex else "symmetric"
                raise InputError(
                    f"the matrix of {role} is not {kind}: entries ({i}, {j}) and ({j}, {i}) differ"
                )
            entries[i][j] = entries[j][i] = (upper + lower) * Fraction(1, 2)
        return _equilibrated(entries)

    def _real_index(self, variable: Any, argument: str) -> int:
        name, indices = _name(variable), self.rewriter.indices
        if name not in indices:
            close = difflib.get_close_matches(name[:50], list(indices)[:10_000], 1)
            cure = (
                f"did you mean {shortened(close[0])}?" if close else "if that is meant, list it in variables"
            )
            raise InputError(f"{argument} names {shortened(name)}, which is not in the problem: {cure}")
        if not isinstance(variable, str):
            self._sympy.note(variable)
        if name in self.rewriter.found.complex:
            raise InputError(f"{argument} names {shortened(name)}, which is complex")
        return indices[name]

    def _bounds(self, given: Any) -> Iterator[Row]:
        if given is None:
            return
        if not isinstance(given, Mapping):
            raise InputError(f'bounds must be a dict such as {{"x": (0, 1)}}, not {shortened(repr(given))}')
        rewriter = self.rewriter
        for key, pair in given.items():
            role = f"a bound of {shortened(key)}"
            ends = pair.tolist() if isinstance(pair, np.ndarray) else pair
            if not isinstance(ends, list | tuple | sympy.Tuple) or len(ends) != 2:
                raise InputError(
                    f"bounds gives {shortened(key)} {shortened(repr(pair))}: it needs (low, high)"
                )
            low, high = self._end(ends[0], -math.inf, role), self._end(ends[1], math.inf, role)
            sizes = [self._size(end) for end in (low, high)]
            if sizes[0] > sizes[1] or sizes[0] == math.inf or sizes[1] == -math.inf:
                raise InputError(f"bounds gives {shortened(key)} the empty range {shortened(pair)}")
            for variable in [key] if isinstance(key, str) else variable_list(key, "bounds"):
                x = Expression(RationalPolynomial.variable(self._real_index(variable, "bounds")))
                for relation in (*compared(rewriter, x, ">=", low), *compared(rewriter, x, "<=", high)):
                    yield Row(relation.difference.polynomial)

    def _end(self, end: Any, missing: float, role: str) -> Side:
        if end is None:
            return missing
        if isinstance(end, str | float | np.floating | sympy.Number):
            if infinite := re.fullmatch(r"\s*([-+]?)(inf|infinity|oo|∞)\s*", str(end), re.I):
                return -math.inf if infinite[1] == "-" else math.inf
            if str(end) == "nan":
                raise InputError(f"{role} is nan: for no bound, write None")
        value = self.expression(end, role)
        if not self.rewriter.is_constant(value):
            raise InputError(f"{role}, {shortened(end)}, is not a real number: make it a constraint")
        return value

    def _size(self, end: Side) -> Number | float:
        if isinstance(end, float):
            return end
        return evaluated(end.polynomial, self.rewriter.constants).value if end.number is None else end.number

    def _check_spellings(self) -> None:
        indices = self.rewriter.indices
        for name in self.rewriter.suffixes & indices.keys():
            raise InputError(f"a number such as 2{name} is complex, and {name} is a variable: write 2*{name}")
        for name in indices.keys() - self.rewriter.declared - self.symbols.keys():
            stem, _, subscript = name.removesuffix(")").partition("(")
            for other in (stem, f"{stem}[{subscript}]") if subscript else ():
                if other in indices:
                    raise InputError(
                        f"{shortened(name)} and {shortened(other)} would be two variables: write each variable "
                        "in one way, and a product with *"
                    )

    def _honour_assumptions(self, draft: Draft) -> None:
        """SymPy turns x >= 0 into True for a positive x, so the symbol's own sign must become a constraint."""
        rewriter, complex_names = self.rewriter, self.rewriter.found.complex
        for name in complex_names:
            rewriter.variable(name)
        for name, symbol in self.symbols.items():
            facts = assumptions_of(symbol, name, is_complex=name in complex_names)
            x = RationalPolynomial.variable(index := rewriter.indices[name])
            if "integer" in facts:
                draft.integers.add(index)
            if "zero" in facts:
                draft.rows.append(Row(x, True))
                continue
            gap = int("nonzero" in facts and index in draft.integers)
            signs = [sign for sign, fact in ((1, "nonnegative"), (-1, "nonpositive")) if fact in facts]
            draft.rows += [Row(x * sign - gap) for sign in signs]
            if facts & {"even", "odd"}:
                half = rewriter.define("max", [(x - int("odd" in facts)) * Fraction(1, 2)], symbol)
                rewriter.labels[half] = f"{name}//2"
                draft.integers.add(half)
            if gap and not signs and "odd" not in facts:
                draft.rows.append(Row(x * x - ONE))
            elif "nonzero" in facts and not gap:
                parts = map(RationalPolynomial.variable, rewriter.planes.get(index, ()))
                draft.excluded.append(RationalPolynomial.sum(part * part for part in parts) or x)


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


def _name(variable: Any) -> str:
    return variable.name if type(variable) is sympy.Symbol else str(variable)


def variable_list(variables: Any, argument: str) -> list[Any]:
    if isinstance(variables, str):
        names = re.findall(r"(?:[^\s,\[(]|\[[^\]]*\]|\([^)]*\))+", variables)
        return ["".join(name.split()) if "(" in name else name for name in names]
    listed = list(leaves(variables))
    for variable in listed:
        is_symbol = getattr(variable, "is_symbol", False) and not isinstance(variable, sympy.IndexedBase)
        if not (isinstance(variable, str) or is_symbol):
            raise InputError(f"{argument} must hold symbols or names, and holds {shortened(repr(variable))}")
    return listed
