"""A problem as the user posed it, expanded exactly."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from moments.algebra.expression import Ratio, Square
from moments.algebra.rational import Number, RationalPolynomial

Matrix = tuple[tuple[RationalPolynomial, ...], ...]


@dataclass(frozen=True, eq=False)
class Definition:
    """A variable that is the "max" of the arguments, or the "root" ≥ 0 of that `power` or "reciprocal" of one."""

    variable: int
    kind: str
    arguments: tuple[RationalPolynomial, ...]
    power: int = 1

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


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise objective + Σ p/q where inequalities ≥ 0, equalities = 0 and matrices ⪰ 0.

    A maximisation is held with its objective negated, and `sense` is then -1. `squares` recalls summands of
    the objective that were written as w·p²; `constraint_squares` does so for constraints. No proof
    relies on these hints. The constraints of the `definitions` stand among the others.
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
        import sympy

        return tuple(self.given_symbols.get(name) or sympy.Symbol(name) for name in self.names)

    @property
    def user_symbols(self) -> tuple[Any, ...]:
        """The variables that the user wrote, which an answer speaks of."""
        return self.symbols

    def user_point(self, x: Sequence[float]) -> list[Any]:
        """The values of `user_symbols` at a point of this problem."""
        return list(x)

    @property
    def polynomials(self) -> list[RationalPolynomial]:
        """All of them, in the order of the fields."""
        ratios = (part for ratio in self.ratios for part in ratio)
        entries = (entry for matrix in self.matrices for row in matrix for entry in row)
        return [self.objective, *ratios, *self.inequalities, *self.equalities, *entries]

    def value(self, x: Sequence[float | Number]) -> Fraction | None:
        """The exact objective, or None where a denominator is zero."""
        if self.origin is not None:
            return self.origin.value(x[: self.origin.count])
        try:
            return sum((p(x) / q(x) for p, q in self.ratios), self.objective(x))
        except ZeroDivisionError:
            return None


def _without(
    items: Sequence[RationalPolynomial], dropped: Sequence[RationalPolynomial]
) -> list[RationalPolynomial]:
    return list((Counter(items) - Counter(dropped)).elements()) if dropped else list(items)
