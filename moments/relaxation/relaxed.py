"""One relaxation of one formulation, with everything that is derived from the two."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from moments.relaxation.formulation import Formulation
from moments.relaxation.plan import check_size
from moments.relaxation.program import Program
from moments.relaxation.structure import Bases, Structure
from moments.relaxation.system import System


@dataclass(frozen=True, eq=False)
class Relaxed:
    formulation: Formulation
    system: System
    structure: Structure

    @classmethod
    def on_bases(cls, formulation: Formulation, bases: Bases) -> Relaxed:
        """For bases from outside, such as a stored certificate's. Raises `ValueError` if they do not fit."""
        system = System.of(formulation)
        bases.check_against(system)
        check_size(system, bases, order=None)
        return cls(formulation, system, Structure.build(system, bases))

    @functools.cached_property
    def program(self) -> Program:
        return self.structure.program(self.system.stack.coefficients)
