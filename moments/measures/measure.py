"""Measures, linear expressions in their integrals, and constraints on those."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from moments.algebra.expression import shortened
from moments.algebra.rational import ZERO, Number, RationalPolynomial, magnitude
from moments.algebra.symbolic import to_sympy
from moments.model.constants import evaluated
from moments.model.reading import Reader, read_problem
from moments.squares.sets import widened
from moments.support.errors import InputError


class Measure:
    """An unknown non-negative measure. Nothing fixes its mass: for a probability, constrain `mass == 1`.

    Args:
        variables: Its coordinates, as SymPy symbols or names. Several measures may use the same ones.
        support: The set on which it lives, as constraints for `minimize`. By default that is all of space.
        name: How results and messages call it.

    Example:
        >>> mu = moments.Measure("x", "0 <= x <= 1")
        >>> known = [mu.mass == 1, mu.integral("x") == 0.5]
    """

    def __init__(self, variables: Any, support: Any = (), *, name: str | None = None) -> None:
        if variables is None:
            raise InputError('variables must list the coordinates of the measure, as in "x y"')
        self.stated = read_problem(0, support, variables)
        if self.stated.integers or any(unknown.kind != "real" for unknown in self.stated.unknowns or ()):
            raise InputError(
                "a measure needs real coordinates. For an integer, list its values in the support, as in "
                "k (k - 1) (k - 2) = 0; for an angle or a complex number, use two coordinates"
            )
        self.domain = widened(self.stated)
        self.name = name or f"measure on ({', '.join(map(str, self.variables))})"

    @property
    def variables(self) -> tuple[Any, ...]:
        return self.stated.user_symbols

    @property
    def mass(self) -> Integral:
        return self.integral(1)

    def integral(self, polynomial: Any) -> Integral:
        """Of a SymPy expression, a string or a number."""
        reader = Reader(self.domain.names[: len(self.variables)])
        integrand = reader.polynomial(polynomial, "an integrand")
        return Integral({self: integrand}, 0, math.inf if reader.rounded else 0)

    def __repr__(self) -> str:
        return f"Measure({self.name})"


@dataclass(frozen=True, eq=False, repr=False)
class Integral:
    """Σ ∫ integrand dμ + constant. These add, scale by numbers, and compare by ==, <= and >=.

    The constant is within `error` of an irrational one. If such a number stands in an integrand, that is infinite.
    """

    integrands: dict[Measure, RationalPolynomial]
    constant: Number = 0
    error: Number | float = 0

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the operation to this class

    def __add__(self, other: Any) -> Integral:
        other = as_integral(other)
        sums = {measure: self.integrands.get(measure, ZERO) + p for measure, p in other.integrands.items()}
        return Integral(self.integrands | sums, self.constant + other.constant, self.error + other.error)

    def __mul__(self, other: Any) -> Integral:
        number = _number(other)
        return self._scaled(number.constant, is_rounded=bool(number.error))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Integral:
        if not (divisor := _number(other)).constant:
            raise InputError("an integral is divided by zero")
        return self._scaled(1 / Fraction(divisor.constant), is_rounded=bool(divisor.error))

    def _scaled(self, factor: Number, *, is_rounded: bool) -> Integral:
        error = math.inf if is_rounded else self.error * magnitude(factor) if factor else 0
        return Integral({m: p * factor for m, p in self.integrands.items()}, self.constant * factor, error)

    def __neg__(self) -> Integral:
        return self * -1

    def __sub__(self, other: Any) -> Integral:
        return self + -as_integral(other)

    def __rsub__(self, other: Any) -> Integral:
        return -self + other

    def __eq__(self, other: object) -> Condition:  # type: ignore[override]
        return Condition(self - other, 0)

    def __ge__(self, other: Any) -> Condition:
        return Condition(self - other, 1)

    def __le__(self, other: Any) -> Condition:
        return Condition(self - other, -1)

    def __gt__(self, other: Any) -> Condition:
        raise InputError("integrals are compared by ==, <= and >= only")

    __lt__ = __gt__

    def __repr__(self) -> str:
        parts = [f"∫ {shortened(to_sympy(p, m.variables))} d[{m.name}]" for m, p in self.integrands.items()]
        return " + ".join([*parts, f"{float(self.constant):g}"] if self.constant or not parts else parts)


@dataclass(frozen=True, eq=False)
class Condition:
    """sign·difference ≥ 0, or difference = 0 if the sign is 0."""

    difference: Integral
    sign: int

    def __bool__(self) -> bool:
        raise InputError("a constraint on integrals has no truth value: write a <= I <= b as two constraints")

    def __repr__(self) -> str:
        return f"{self.difference!r} {('==', '>=', '<=')[self.sign]} 0"


@dataclass(frozen=True, eq=False)
class MeasureProblem:
    """Minimise `objective`."""

    objective: Integral
    conditions: list[Condition]

    @property
    def error(self) -> Number | float:
        return max([self.objective.error, *(condition.difference.error for condition in self.conditions)])

    @functools.cached_property
    def measures(self) -> list[Measure]:
        sums = [self.objective, *(condition.difference for condition in self.conditions)]
        return list(dict.fromkeys(measure for part in sums for measure in part.integrands))


def as_integral(value: Any) -> Integral:
    return value if isinstance(value, Integral) else _number(value)


def as_conditions(constraints: Any) -> Iterator[Condition]:
    """The items of nested lists."""
    if isinstance(constraints, Condition):
        yield constraints
    elif isinstance(constraints, Iterable) and not isinstance(constraints, str | bytes):
        for item in constraints:
            yield from as_conditions(item)
    else:
        raise InputError(
            f"constraints compare integrals, as in mu.mass == 1, but one is {shortened(repr(constraints))}. "
            "A constraint on the variables belongs in the measure's support"
        )


def _number(value: Any) -> Integral:
    if isinstance(value, Integral):
        raise InputError(
            "integrals cannot be multiplied or divided by each other: the problem must be linear"
        )
    reader, role = Reader(), "a term beside an integral"
    polynomial = reader.polynomial(value, role)
    if polynomial.degree:
        raise InputError(f"{shortened(value)} is not a number: put it inside a measure's integral()")
    if not reader.rounded:
        return Integral({}, polynomial[()])
    exact = reader.rewriter.real(reader.expression(value, role), role)
    error = math.inf if exact.ratios else evaluated(exact.polynomial, reader.rewriter.constants).error
    return Integral({}, polynomial[()], error)
