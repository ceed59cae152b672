"""Measures, linear expressions in their integrals, and constraints on those."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from moments.algebra.expression import shortened
from moments.algebra.rational import ZERO, Number, RationalPolynomial
from moments.algebra.symbolic import to_sympy
from moments.model.reading import Reader, read_problem
from moments.support.errors import InputError


class Measure:
    """An unknown non-negative measure. Nothing fixes its mass: for a probability, constrain `mass == 1`.

    Args:
        variables: Its coordinates, as SymPy symbols or names. Several measures may use the same ones.
        support: The set on which it lives, as constraints for `minimize`. By default that is all of space.
        name: How results and messages call it.
    """

    def __init__(self, variables: Any, support: Any = (), *, name: str | None = None) -> None:
        if variables is None:
            raise InputError('variables must list the coordinates of the measure, as in "x y"')
        self.domain = read_problem(0, support, variables)
        self.name = name or f"measure on ({', '.join(self.domain.names)})"

    @property
    def variables(self) -> tuple[Any, ...]:
        return self.domain.symbols

    @property
    def mass(self) -> Integral:
        return self.integral(1)

    def integral(self, polynomial: Any) -> Integral:
        """Of a SymPy expression, a string or a number."""
        return Integral({self: self.read(polynomial)})

    def read(self, polynomial: Any) -> RationalPolynomial:
        return Reader(self.domain.names).polynomial(polynomial, "an integrand")

    def __repr__(self) -> str:
        return f"Measure({self.name})"


@dataclass(frozen=True, eq=False, repr=False)
class Integral:
    """Σ ∫ integrand dμ + constant. These add, scale by numbers, and compare by ==, <= and >=."""

    integrands: dict[Measure, RationalPolynomial]
    constant: Number = 0

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the operation to this class

    def __add__(self, other: Any) -> Integral:
        other = as_integral(other)
        sums = {measure: self.integrands.get(measure, ZERO) + p for measure, p in other.integrands.items()}
        return Integral(self.integrands | sums, self.constant + other.constant)

    def __mul__(self, other: Any) -> Integral:
        factor = _number(other)
        return Integral(
            {measure: p * factor for measure, p in self.integrands.items()}, self.constant * factor
        )

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Integral:
        if not (divisor := _number(other)):
            raise InputError("an integral is divided by zero")
        return self * (1 / Fraction(divisor))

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
    """Minimise `objective`. A maximisation is held with its objective negated, and `sense` is then -1."""

    objective: Integral
    conditions: list[Condition]
    sense: int = 1

    @functools.cached_property
    def measures(self) -> list[Measure]:
        sums = [self.objective, *(condition.difference for condition in self.conditions)]
        return list(dict.fromkeys(measure for part in sums for measure in part.integrands))


def as_integral(value: Any) -> Integral:
    return value if isinstance(value, Integral) else Integral({}, _number(value))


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


def _number(value: Any) -> Number:
    if isinstance(value, Integral):
        raise InputError(
            "integrals cannot be multiplied or divided by each other: the problem must be linear"
        )
    polynomial = Reader().polynomial(value, "a term beside an integral")
    if polynomial.degree:
        raise InputError(f"{shortened(value)} is not a number: put it inside a measure's integral()")
    return polynomial[()]
