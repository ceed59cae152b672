"""A problem while it is being read."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from moments.algebra.expression import Expression, Square
from moments.algebra.rational import RationalPolynomial
from moments.model.problem import Matrix


class Row(NamedTuple):
    """polynomial ≥ 0 or = 0. `owners` are the user's constraints that it stands for, with their signs."""

    polynomial: RationalPolynomial
    is_equality: bool = False
    owners: tuple[tuple[int, float], ...] = ()
    squares: tuple[Square, ...] = ()


@dataclass
class Draft:
    """A problem in the rewriter's numbering."""

    objective: Expression
    rows: list[Row] = field(default_factory=list)
    matrices: list[tuple[int | None, Matrix]] = field(default_factory=list)  # with the user's constraint
    constraint_count: int = 0
    integers: set[int] = field(default_factory=set)
    excluded: list[RationalPolynomial] = field(default_factory=list)
    in_cases: set[int] = field(default_factory=set)  # roots and reciprocals that stand only within an Or

    def polynomials(self) -> Iterator[RationalPolynomial]:
        yield self.objective.polynomial
        yield from (row.polynomial for row in self.rows)
        yield from self.others()

    def others(self) -> Iterator[RationalPolynomial]:
        yield from (part for ratio in self.objective.ratios for part in ratio)
        yield from (entry for _, matrix in self.matrices for line in matrix for entry in line)
        yield from self.excluded

    def change(self, new: Callable[[RationalPolynomial], RationalPolynomial], *, in_squares: bool) -> None:
        """Replace every polynomial. The squares are replaced too, or else forgotten."""

        def squares(given: tuple[Square, ...]) -> tuple[Square, ...]:
            return tuple([(weight, new(p)) for weight, p in given]) if in_squares else ()

        ratios = tuple((new(p), new(q)) for p, q in self.objective.ratios)
        self.objective = Expression(new(self.objective.polynomial), ratios, squares(self.objective.squares))
        self.rows = [Row(new(r.polynomial), r.is_equality, r.owners, squares(r.squares)) for r in self.rows]
        self.matrices = [(k, tuple(tuple(map(new, line)) for line in matrix)) for k, matrix in self.matrices]
        self.excluded = list(map(new, self.excluded))
