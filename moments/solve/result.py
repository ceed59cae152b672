"""What `minimize` returns."""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.rational import RationalPolynomial
from moments.algebra.symbolic import to_sympy
from moments.presolve.frame import Frame
from moments.proof.certificate import Certificate, Proof
from moments.proof.curve import Curve
from moments.relaxation.plan import basis_size
from moments.relaxation.symmetry import Symmetry
from moments.support.arrays import Floats
from moments.support.results import Result

_LARGEST_MOMENT_MATRIX = 500


class Status(StrEnum):
    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    UNKNOWN = "unknown"


class Assignment(dict[Any, float]):
    """A point, keyed by SymPy symbols. A variable's name finds it too."""

    def __missing__(self, key: Any) -> float:
        for symbol, value in self.items():
            if str(symbol) == str(key):
                return value
        raise KeyError(key)


@dataclass(frozen=True, repr=False, eq=False)
class Attempt(Result):
    """One relaxation that was solved. `bound` is what its check supported, and times are in seconds."""

    order: int
    strengthening: str
    sparsity: str
    sizes: dict[int, int]  # the side of a block -> how many blocks have it
    moments: int
    ranks: tuple[int, ...]
    solver: str
    outcome: str
    bound: float
    time: float
    solver_time: float
    build_time: float
    check_time: float

    def __repr__(self) -> str:
        blocks = " ".join(f"{count}×{side}" for side, count in sorted(self.sizes.items(), reverse=True)[:3])
        return (
            f"Attempt(order {self.order}, {self.strengthening}, sparsity {self.sparsity}, blocks {blocks}, "
            f"ranks {self.ranks}, {self.solver} {self.outcome}, bound {self.bound:.8g}, {self.time:.2f} s)"
        )


@dataclass(frozen=True, eq=False)
class Moments:
    """A relaxation's moments of the working variables. `symmetry` tells which of those it lacks are 0."""

    frame: Frame
    monomials: mono.Monomials
    values: Floats
    order: int
    symmetry: Symmetry

    @functools.cached_property
    def basis(self) -> list[tuple[int, ...]]:
        count = (self.frame.problem.origin or self.frame.problem).count
        fitting = (k for k in range(2, self.order + 1) if basis_size(count, k) <= _LARGEST_MOMENT_MATRIX)
        return mono.to_tuples(mono.up_to_degree(count, max(fitting, default=1)))

    def matrix(self) -> Floats:
        """Of the monomials in the user's variables."""
        frame = self.frame
        images = (RationalPolynomial.product(frame.images[i] for i in term) for term in self.basis)
        stack = frame.basis.stack([image.with_unit_squares(frame.signs) for image in images], frame.count)
        working, columns = mono.distinct(stack.monomials)
        change = np.zeros((len(self.basis), len(working)))
        change[stack.owners, columns] = stack.coefficients
        left, right = np.indices((len(working),) * 2).reshape(2, -1)
        signs = np.isin(range(frame.count), list(frame.signs))
        owners, products, weights = frame.basis.products(working[left], working[right], signs=signs)
        places = mono.locate(products, self.monomials)
        mass = self.values[0] if self.values[0] > 0 and not self.monomials[0].any() else 1.0
        terms = np.where(places >= 0, weights * self.values[places] / mass, 0.0)
        known = np.bincount(owners, terms).reshape(len(working), -1)
        lacking = np.bincount(owners, (places < 0) & (self.symmetry.of(products) == 0)).reshape(known.shape)
        return np.where(np.abs(change) @ lacking @ np.abs(change).T > 0, np.nan, change @ known @ change.T)


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Result):
    """The best points found, a checked bound, and the gap between them.

    Attributes:
        status: "optimal", "feasible", "infeasible", "unbounded" or "unknown".
        certified: The status is optimal: gap ≤ tol·max(1, |value|), by a bound on the whole feasible set.
        proof: "verified" for such a bound, and "numerical" for one that holds only on `certificate.box`.
        nodes: How many nodes were bounded; 1 without branching.
        violation: The most by which a point fails a constraint, in that constraint's units.
        multipliers: For each constraint, d optimum / d right side at the best point; NaN if there are none. That of
            a `psd` constraint is a matrix.
        moment_matrix: The last relaxation's moments in your variables, NaN where it has none. `moment_basis` has
            the monomials of its rows.
        history: Each relaxation's blocks, ranks and times. `order` is the one that gave the bound.
    """

    status: Status
    value: float | None
    points: Floats
    variables: tuple[Any, ...]
    solutions: list[Assignment] = field(repr=False)
    bound: float
    gap: float
    certified: bool
    proof: Proof | None
    certificate: Certificate | Curve | None
    order: int | None
    history: tuple[Attempt, ...]
    message: str
    nodes: int = 1
    violation: float = 0.0
    multipliers: tuple[Any, ...] | None = field(default=None, repr=False)
    _moments: Moments | None = field(default=None, repr=False)

    @functools.cached_property
    def moment_matrix(self) -> Floats | None:
        """The last relaxation's moments of the products of `moment_basis`. NaN where it has no such moment."""
        return None if self._moments is None else self._moments.matrix()

    @property
    def moment_basis(self) -> list[Any] | None:
        """The monomials of the rows of `moment_matrix`: at most 500 of them, or else those up to degree 1."""
        if self._moments is None:
            return None
        symbols = self._moments.frame.problem.symbols
        return [to_sympy(RationalPolynomial({term: 1}), symbols) for term in self._moments.basis]

    def summary(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self) if item.name[0] != "_"}
