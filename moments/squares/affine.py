"""Polynomials whose coefficients are affine in CVXPY variables.

One is held as p₀ + Σ wₖ·pₖ, where each pₖ is an exact polynomial and each wₖ an entry of a CVXPY vector.
Sums, products with known polynomials, derivatives and substitutions act on the pₖ, so they round nothing.
A `cvxpy.Parameter` is such a wₖ too, and so is its product with a variable.
"""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from moments.algebra.basis import Basis
from moments.algebra.expression import MAX_DEGREE, shortened
from moments.algebra.rational import ONE, ZERO, RationalPolynomial, Term, exactly
from moments.algebra.symbolic import to_sympy
from moments.model.reading import Reader
from moments.presolve.basis_choice import BasisChoice
from moments.relaxation.plan import basis_size
from moments.sdp.embedded import checked_scalar, combined, is_cvxpy, new_vector
from moments.squares.terms import in_floats, terms_of
from moments.support.errors import InputError, LimitError

MAX_UNKNOWN_COEFFICIENTS = 50_000
_HIGH_DEGREE = 14  # where the coefficients of a polynomial that is small on [−1, 1] pass 10⁴


@dataclass(frozen=True)
class Entry:
    """An entry of a CVXPY vector. The vector is known by its id, since its `==` makes a constraint."""

    key: int
    index: int
    vector: Any = field(compare=False)


Parts = dict[Entry | None, RationalPolynomial]  # None has the known part


class AffinePolynomial:
    """A polynomial with unknown coefficients, for `sos_constraint`.

    It is made by `unknown`, or from a SymPy expression, a string, a number, a CVXPY scalar, or a dict from
    polynomials to their coefficients. In arithmetic with a CVXPY scalar it must stand on the left.

    `+`, `-`, `*`, and `/` by a number give another, if it is affine in the unknowns. So do `diff(x, ...)`,
    `subs({x: value})` and `integrate(x, low, high)`, whose values and limits are numbers or known polynomials.
    `==` gives a CVXPY constraint on every coefficient; `<=` and `>=` need a scalar, as in `V.subs({x: 0}) <= 1`.
    `to_cvxpy()` is that scalar, `coefficients` a dict from monomials to such scalars, and `value` a SymPy
    expression, after a solve.

    Example:
        >>> line = moments.AffinePolynomial.unknown("x", 1)
        >>> len(line.coefficients)
        2
    """

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the product to this class

    def __init__(self, value: Any = 0) -> None:
        self.names: tuple[str, ...] = ()
        self.symbols: dict[str, Any] = {}  # for the names that came with one
        self.parts: Parts = {}
        self.rounded = False  # whether an irrational number went into it
        if isinstance(value, Mapping):
            value = sum((AffinePolynomial(p) * factor for p, factor in value.items()), AffinePolynomial())
        if isinstance(value, AffinePolynomial):
            self.names, self.symbols, self.parts = value.names, value.symbols, value.parts
            self.rounded = value.rounded
        elif not isinstance(value, str | numbers.Real | sympy.Basic) and is_cvxpy(value):
            self.parts = {Entry(id(vector := checked_scalar(value)), 0, vector): ONE}
        else:
            reader = Reader()
            known = reader.polynomial(value, "the polynomial")
            (self.names, order), self.rounded = reader.ordering(), reader.rounded
            self.symbols, self.parts = reader.symbols, {None: known.renumbered(order) if order else known}

    @classmethod
    def unknown(
        cls, variables: Any, degree: int, *, min_degree: int = 0, basis: str = "auto"
    ) -> AffinePolynomial:
        """With a new CVXPY variable for each monomial whose degree is from `min_degree` to `degree`.

        With basis="chebyshev" they multiply Chebyshev polynomials, which suit a high degree on [−1, 1]. That is
        the default from degree 14 on, unless `min_degree` is given.
        """
        if not all(isinstance(d, numbers.Integral) for d in (degree, min_degree)) or not (
            0 <= min_degree <= degree <= MAX_DEGREE
        ):
            raise InputError(f"degrees must be whole, with 0 ≤ min_degree ≤ degree ≤ {MAX_DEGREE}")
        reader, polynomial = Reader(variables), cls()
        polynomial.names, polynomial.symbols = reader.ordering()[0], reader.symbols
        if not polynomial.names:
            raise InputError("variables must name at least one; for an unknown number use cvxpy.Variable()")
        if basis_size(len(polynomial.names), degree) > MAX_UNKNOWN_COEFFICIENTS:
            raise LimitError(f"that is more than {MAX_UNKNOWN_COEFFICIENTS:,} coefficients: lower the degree")
        indices = range(len(polynomial.names))
        terms = [
            term
            for length in range(min_degree, degree + 1)
            for term in itertools.combinations_with_replacement(indices, length)
        ]
        choice, high = BasisChoice.checked(basis), degree >= _HIGH_DEGREE and not min_degree
        chebyshev = high if choice is BasisChoice.AUTO else choice is BasisChoice.CHEBYSHEV
        vector, elements = new_vector(len(terms)), Basis(frozenset(indices if chebyshev else ()))
        polynomial.parts = {
            Entry(id(vector), k, vector): elements.polynomial(RationalPolynomial({term: 1}))
            for k, term in enumerate(terms)
        }
        return polynomial

    @property
    def value(self) -> Any:
        """A SymPy expression with the solver's coefficients, or None before a solve."""
        solved = self.solved()
        return None if solved is None else in_floats(solved, self._all_symbols)

    @property
    def coefficients(self) -> dict[Any, Any]:
        """Each monomial, in SymPy, with its coefficient as a CVXPY scalar."""
        (terms, vector), symbols = self._vector(), self._all_symbols
        return {to_sympy(RationalPolynomial({term: 1}), symbols): vector[k] for k, term in enumerate(terms)}

    def to_cvxpy(self) -> Any:
        """The CVXPY scalar that is left when `subs` or `integrate` has removed every variable."""
        if left := {self.names[index] for part in self.parts.values() for index in part.variables}:
            raise InputError(
                f"it still depends on {', '.join(sorted(left))}: remove that by subs or integrate, "
                "or use sos_constraint"
            )
        return self._vector()[1][0]

    def diff(self, *variables: Any) -> AffinePolynomial:
        """The derivative by each of these variables in turn."""
        result = self
        for variable in variables:
            result, index = result._with_variable(variable)
            result = result._mapped(lambda part, index=index: part.derivative(index))  # type: ignore[misc]
        return result

    def subs(self, images: Mapping[Any, Any]) -> AffinePolynomial:
        """With these variables replaced, all at once, by numbers or known polynomials."""
        if not isinstance(images, Mapping):
            raise InputError("subs needs a dict from variables to their values")
        result, replaced = self, {}
        for variable, image in images.items():
            result, index = result._with_variable(variable)
            result, parts = result._joined(image)
            replaced[index] = _known(parts, "a value in subs")
        table = [replaced.get(k, RationalPolynomial.variable(k)) for k in range(len(result.names))]
        return result._mapped(lambda part: part.substituted(table))

    def integrate(self, variable: Any, low: Any, high: Any) -> AffinePolynomial:
        """The integral over one variable, between numbers or known polynomials."""
        joined, index = self._with_variable(variable)
        primitive = joined._mapped(
            lambda part: RationalPolynomial(
                {tuple(sorted((*t, index))): Fraction(v, t.count(index) + 1) for t, v in part.terms.items()}
            )
        )
        return primitive.subs({variable: high}) - primitive.subs({variable: low})

    def solved(self) -> RationalPolynomial | None:
        """Exactly the polynomial that the variables' present values give."""
        vectors = {entry.key: entry.vector for entry in self.parts if entry}
        values = {key: vector.value for key, vector in vectors.items()}
        if any(value is None or not np.isfinite(value).all() for value in values.values()):
            return None
        return RationalPolynomial.sum(
            part * exactly(float(values[entry.key][entry.index])) if entry else part
            for entry, part in self.parts.items()
        )

    def weighted(self, columns: sparse.csr_array) -> Any:
        """The CVXPY vector Σ wₖ·columns[:, k], for a matrix with a column for each part."""
        unknown = np.array([entry is not None for entry in self.parts], bool)
        entries = [(entry.vector, entry.index) for entry in self.parts if entry]
        return combined(columns @ (1.0 - unknown), columns[:, np.flatnonzero(unknown)], entries)

    def __add__(self, other: Any) -> AffinePolynomial:
        result, parts = self._joined(other)
        result.parts = self.parts | {entry: self.parts.get(entry, ZERO) + p for entry, p in parts.items()}
        return result

    def __mul__(self, other: Any) -> AffinePolynomial:
        result, parts = self._joined(other)
        scaled: dict[tuple[int, ...], Any] = {}
        result.parts = {}
        for (first, p), (second, q) in itertools.product(self.parts.items(), parts.items()):
            entry = _product(first, second, scaled) if first and second else first or second
            result.parts[entry] = result.parts.get(entry, ZERO) + p * q
        return result

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> AffinePolynomial:
        return self._mapped(RationalPolynomial.__neg__)

    def __sub__(self, other: Any) -> AffinePolynomial:
        return self + -AffinePolynomial(other)

    def __rsub__(self, other: Any) -> AffinePolynomial:
        return -self + other

    def __truediv__(self, other: Any) -> AffinePolynomial:
        result, parts = self._joined(other)
        divisor = _known(parts, "a divisor")
        if divisor.degree or not divisor:
            raise InputError(
                f"a polynomial can be divided only by a number other than 0, not by {shortened(other)}"
            )
        return result * (1 / Fraction(divisor[()]))

    def __eq__(self, other: object) -> Any:
        """The CVXPY constraint that every coefficient agrees."""
        return (self - other)._vector()[1] == 0

    def __ge__(self, other: Any) -> Any:
        return (self - other).to_cvxpy() >= 0

    def __le__(self, other: Any) -> Any:
        return (self - other).to_cvxpy() <= 0

    def __array__(self, *_: Any, **__: Any) -> Any:
        """CVXPY asks for this when its expression stands on the left."""
        raise InputError("write the polynomial first, as in p * a or -p + a, where a is the CVXPY expression")

    def __repr__(self) -> str:
        degree = max(part.degree for part in self.parts.values())
        unknowns = sum(entry is not None for entry in self.parts)
        return (
            f"AffinePolynomial(in {', '.join(self.names) or 'nothing'}; degree {degree}; {unknowns} unknowns)"
        )

    @property
    def _all_symbols(self) -> list[Any]:
        return [self.symbols.get(name) or sympy.Symbol(name) for name in self.names]

    def _vector(self) -> tuple[list[Term], Any]:
        """The terms in graded order, and the CVXPY vector of their coefficients."""
        terms = sorted(terms_of(self.parts.values()).terms or [()], key=lambda term: (len(term), term))
        rows = {term: row for row, term in enumerate(terms)}
        table = sparse.dok_array((len(terms), len(self.parts)))
        for column, part in enumerate(self.parts.values()):
            for term, value in part.terms.items():
                table[rows[term], column] = float(value)
        return terms, self.weighted(table.tocsr())

    def _mapped(self, change: Callable[[RationalPolynomial], RationalPolynomial]) -> AffinePolynomial:
        result = AffinePolynomial(self)
        result.parts = {entry: change(part) for entry, part in self.parts.items()}
        return result

    def _joined(self, value: Any) -> tuple[AffinePolynomial, Parts]:
        """A copy that also has the other's variables, and the other's parts in that numbering."""
        other, result = AffinePolynomial(value), AffinePolynomial(self)
        for name, symbol in other.symbols.items():
            if self.symbols.get(name, symbol) != symbol:
                raise InputError(f"two different symbols are both named {name}: create it once")
        result.names = tuple(dict.fromkeys([*self.names, *other.names]))
        result.symbols, result.rounded = self.symbols | other.symbols, self.rounded or other.rounded
        order = [result.names.index(name) for name in other.names]
        return result, {entry: part.renumbered(order) for entry, part in other.parts.items()}

    def _with_variable(self, variable: Any) -> tuple[AffinePolynomial, int]:
        result, parts = self._joined(variable)
        found = _known(parts, "a variable")
        if not found.variables or found != RationalPolynomial.variable(found.variables[0]):
            raise InputError(f"{shortened(variable)} is not a variable: give a symbol or its name")
        return result, found.variables[0]


def _product(first: Entry, second: Entry, scaled: dict[tuple[int, ...], Any]) -> Entry:
    """One of the two must be a parameter. `scaled` keeps its products with whole vectors."""
    parameter, other = (first, second) if first.vector.is_constant() else (second, first)
    if not parameter.vector.is_constant():
        raise InputError("two factors have unknown coefficients, so their product is not affine in them")
    if (key := (parameter.key, parameter.index, other.key)) not in scaled:
        scaled[key] = parameter.vector[parameter.index] * other.vector
    return Entry(id(scaled[key]), other.index, scaled[key])


def _known(parts: Parts, role: str) -> RationalPolynomial:
    if any(parts):
        raise InputError(
            f"{role} must have no unknown coefficient, or the result would not be affine in them"
        )
    return parts[None]
