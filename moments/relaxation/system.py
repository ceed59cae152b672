"""The polynomials of a relaxation, in the working variables."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from moments.algebra.basis import MONOMIALS, Basis
from moments.algebra.stack import Stack
from moments.relaxation.formulation import Formulation
from moments.support.arrays import Bools, Ints

OBJECTIVE, DENOMINATOR = 0, 1


@dataclass(frozen=True, eq=False)
class System:
    """Minimise objective/denominator where every generator is positive semidefinite and every equality is 0.

    `stack` holds, in order: the objective, the denominator, the entries of each generator row by row, and the
    equalities. `sides` gives the generators' sizes; a plain inequality has side 1, and generator 0 is the
    constant 1, whose localizing matrix is the moment matrix. `signs` marks the variables whose square is 1.
    """

    stack: Stack
    sides: Ints
    signs: Bools
    basis: Basis = MONOMIALS  # in which the stack is written

    @classmethod
    def of(cls, formulation: Formulation) -> System:
        frame = formulation.frame
        sides = np.array([len(generator.working) for generator in formulation.generators])
        signs = np.isin(np.arange(frame.count), list(frame.signs))
        return cls(frame.basis.stack(formulation.polynomials, frame.count), sides, signs, frame.basis)

    @property
    def count(self) -> int:
        return self.stack.count

    @functools.cached_property
    def offsets(self) -> Ints:
        """Where each generator starts in the stack; the last item is where the equalities start."""
        return 2 + np.concatenate([[0], np.cumsum(self.sides**2)])

    @property
    def equalities(self) -> Ints:
        return np.arange(self.offsets[-1], len(self.stack))

    @functools.cached_property
    def generator_degrees(self) -> Ints:
        return np.maximum.reduceat(self.stack.degrees[: self.offsets[-1]], self.offsets[:-1])

    @property
    def lowest_order(self) -> int:
        return max(1, (int(self.stack.degrees.max()) + 1) // 2)

    @property
    def support(self) -> tuple[bytes | int | Basis, ...]:
        """Equal for two systems that differ in their coefficients only."""
        arrays = (self.stack.monomials, self.stack.starts, self.sides, self.signs)
        return (self.count, self.basis, *(array.tobytes() for array in arrays))
