"""A problem as the user posed it, expanded exactly."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from moments.algebra.expression import Ratio, Square
from moments.algebra.rational import Number, RationalPolynomial
from moments.model.unknowns import Unknown, start_values
from moments.support.arrays import Floats
from moments.support.errors import InputError

Matrix = tuple[tuple[RationalPolynomial, ...], ...]

_ROOT_BITS = 200  # far below a float's rounding, even after heavy cancellation
_NEAR_EXCLUDED = Fraction(1, 10**6)  # closer than this, a tolerance could hide that a point is excluded


class Place(NamedTuple):
    """What a user's constraint became: an "inequality", "equality" or "matrix", and its index there.

    `sign` is d(polynomial)/d(right side), where the ends of a range such as 0 <= x <= 1 both count as right
    sides. It is NaN where there is no such derivative, as for an `Or`.
    """

    kind: str
    index: int  # type: ignore[assignment]
    sign: float


@dataclass(frozen=True, eq=False)
class Definition:
    """A variable that is the "max" of the arguments, or the "root" ≥ 0 of that `power` or "reciprocal" of one."""

    variable: int
    kind: str
    arguments: tuple[RationalPolynomial, ...]
    power: int = 1

    @property
    def is_absolute(self) -> bool:
        return self.kind == "max" and len(self.arguments) == 2 and self.arguments[0] == -self.arguments[1]

    def renumbered(self, numbers: Sequence[int]) -> Definition:
        arguments = tuple(p.renumbered(numbers) for p in self.arguments)
        return Definition(numbers[self.variable], self.kind, arguments, self.power)

    @functools.cached_property
    def inequalities(self) -> list[RationalPolynomial]:
        t = RationalPolynomial.variable(self.variable)
        return {"max": [t - p for p in self.arguments], "root": [t], "reciprocal": []}[self.kind]

    @functools.cached_property
    def equality(self) -> RationalPolynomial:
        if self.kind == "max":
            return RationalPolynomial.product(self.inequalities)
        t, (p,) = RationalPolynomial.variable(self.variable), self.arguments
        return t**self.power - p if self.kind == "root" else t * p - 1

    def value(self, x: Sequence[float | Number]) -> Fraction:
        """A root is rounded down, and is 0 where its argument is negative. Raises ZeroDivisionError."""
        if self.kind == "quotient":
            return self.arguments[0](x) / self.arguments[1](x)
        largest = max(p(x) for p in self.arguments)
        if self.kind != "root":
            return largest if self.kind == "max" else 1 / largest
        from sympy import integer_nthroot

        top, bottom = max(largest.numerator, 0), largest.denominator << _ROOT_BITS
        return Fraction(
            int(integer_nthroot(top * bottom**self.power // largest.denominator, self.power)[0]), bottom
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise objective + Σ p/q where inequalities ≥ 0, equalities = 0 and matrices ⪰ 0.

    A maximisation is held with its objective negated, and `sense` is then -1. `squares` recalls summands of
    the objective that were written as w·p²; `constraint_squares` does so for constraints. No proof
    relies on these hints. The constraints of the `definitions` stand among the others.

    Rewriting adds hidden variables, each numbered after those it depends on. `definitions` fix some. The
    `implicit` ones have only ordinary constraints: a "quotient" p/q whose q cannot be 0 has q·t = p, and a
    maximum has only its inequalities if nothing gains from a larger value.
    `constants` are irrational numbers, given here to 50 digits, which inequalities confine between two floats.
    A point where one of `excluded` is 0 is not feasible, although the constraints allow it. Bounds hold
    regardless, but a claim that some point or curve is feasible must mind both.
    """

    names: tuple[str, ...]
    objective: RationalPolynomial
    ratios: tuple[Ratio, ...] = ()
    inequalities: tuple[RationalPolynomial, ...] = ()
    equalities: tuple[RationalPolynomial, ...] = ()
    matrices: tuple[Matrix, ...] = ()
    sense: int = 1
    squares: tuple[Square, ...] = ()
    given_symbols: dict[str, Any] = field(default_factory=dict, repr=False)
    origin: Problem | None = None  # the problem whose ratios became this one's last variables
    integers: frozenset[int] = frozenset()
    definitions: tuple[Definition, ...] = ()
    constraint_squares: dict[RationalPolynomial, tuple[Square, ...]] = field(default_factory=dict, repr=False)
    constraint_places: tuple[tuple[Place, ...], ...] = field(default=(), repr=False)  # in the user's order
    unknowns: tuple[Unknown, ...] | None = None  # None if the user's variables are just the columns
    implicit: tuple[Definition, ...] = ()
    constants: dict[int, Fraction] = field(default_factory=dict, repr=False)
    excluded: tuple[RationalPolynomial, ...] = ()

    @property
    def stated_constraints(self) -> tuple[list[RationalPolynomial], list[RationalPolynomial]]:
        """The inequalities and equalities without those that the definitions bring."""
        return (
            _without(self.inequalities, [g for d in self.definitions for g in d.inequalities]),
            _without(self.equalities, [d.equality for d in self.definitions]),
        )

    @property
    def count(self) -> int:
        return len(self.names)

    @property
    def constrained(self) -> bool:
        return bool(self.inequalities or self.equalities or self.matrices)

    @functools.cached_property
    def symbols(self) -> tuple[Any, ...]:
        """The user's own SymPy symbols; a name that came from text gets a plain one."""
        return self._symbols_named(self.names)

    @property
    def user_symbols(self) -> tuple[Any, ...]:
        """The variables that the user wrote, which an answer speaks of."""
        return self.symbols if self.unknowns is None else self._symbols_named([u.name for u in self.unknowns])

    def _symbols_named(self, names: Sequence[str]) -> tuple[Any, ...]:
        import sympy

        return tuple(self.given_symbols.get(name) or sympy.Symbol(name) for name in names)

    def user_point(self, x: Sequence[float]) -> list[Any]:
        """The values of `user_symbols` at a point of this problem: floats, or complex for a complex variable."""
        return list(x) if self.unknowns is None else [unknown.value(x) for unknown in self.unknowns]

    def completed(self, start: Any) -> Floats:
        """The point of this problem at which `user_symbols` have the values in a dict or an array."""
        unknowns = self.unknowns
        if unknowns is None:
            unknowns = tuple(Unknown(name, "real", (column,)) for column, name in enumerate(self.names))
        x = np.zeros(self.count)
        for unknown, value in zip(unknowns, start_values(start, [u.name for u in unknowns]), strict=True):
            x[list(unknown.columns)] = unknown.coordinates(value)
        try:
            return np.array(self.settled(x.tolist()), float)
        except (ZeroDivisionError, OverflowError):
            raise InputError("start makes a denominator 0, or a term too large for a float") from None

    def settled(self, x: Sequence[float | Number]) -> Sequence[float | Number]:
        """The point with each hidden variable at the value that the user's give it. Raises ZeroDivisionError."""
        if self.unknowns is None:
            return x
        point = [self.constants.get(column, value) for column, value in enumerate(x)]
        for definition in sorted((*self.definitions, *self.implicit), key=lambda d: d.variable):
            if definition.variable not in self.constants:
                point[definition.variable] = definition.value(point)
        return point

    @property
    def polynomials(self) -> list[RationalPolynomial]:
        """All of them, in the order of the fields."""
        ratios = (part for ratio in self.ratios for part in ratio)
        entries = (entry for matrix in self.matrices for row in matrix for entry in row)
        return [self.objective, *ratios, *self.inequalities, *self.equalities, *entries]

    def value(self, x: Sequence[float | Number]) -> Fraction | None:
        """The objective as the user wrote it, or None where a denominator is zero or the point is excluded.

        It is exact, but for irrational numbers, which are good to 50 digits.
        """
        if self.origin is not None:
            return self.origin.value(x[: self.origin.count])
        try:
            x = self.settled(x)
            if any(self._may_vanish(p, x) for p in self.excluded):
                return None
            return sum((p(x) / q(x) for p, q in self.ratios), self.objective(x))
        except ZeroDivisionError:
            return None

    def _may_vanish(self, p: RationalPolynomial, x: Sequence[float | Number]) -> bool:
        """Whether p is 0 here, or nearly so at a point that needs a tolerance to be feasible."""
        if abs(size := p(x)) > _NEAR_EXCLUDED:
            return False
        return not size or any(g(x) < 0 for g in self.inequalities) or any(h(x) for h in self.equalities)


def _without(
    items: Sequence[RationalPolynomial], dropped: Sequence[RationalPolynomial]
) -> list[RationalPolynomial]:
    return list((Counter(items) - Counter(dropped)).elements()) if dropped else list(items)
