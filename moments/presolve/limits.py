"""The constraints that are plain bounds on one variable, as arrays."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from moments.algebra.rational import RationalPolynomial, rounded_down
from moments.model.derivation import Derivation
from moments.model.problem import Problem
from moments.support.arrays import Floats

LARGEST_END = 1e20  # a bound beyond this counts as none


@dataclass(frozen=True, eq=False)
class Limits:
    """Each end is rounded outwards to a float, or inwards to a whole number. The other constraints are kept."""

    lower: Floats
    upper: Floats
    inequalities: list[RationalPolynomial]
    equalities: list[RationalPolynomial]
    sources: dict[
        tuple[int, int], RationalPolynomial
    ]  # (variable, 1 for lower or -1 for upper) -> constraint

    @classmethod
    def of(cls, problem: Problem) -> Limits:
        ends = {1: np.full(problem.count, -np.inf), -1: np.full(problem.count, -np.inf)}
        sources = {}

        def is_limit(p: RationalPolynomial, equality: bool) -> bool:
            if p.degree != 1 or len(p.variables) != 1:
                return False
            (i,) = p.variables
            if abs(end := Fraction(-p[()], p[(i,)])) >= LARGEST_END:
                return False
            for sign in (1, -1) if equality else (1 if p[(i,)] > 0 else -1,):
                signed = end if sign > 0 else -end
                value = rounded_down(math.ceil(signed) if i in problem.integers else signed)
                if value > ends[sign][i]:
                    ends[sign][i], sources[i, sign] = value, p
            return True

        inequalities = [g for g in problem.inequalities if not is_limit(g, False)]
        equalities = [h for h in problem.equalities if not is_limit(h, True)]
        return cls(ends[1], 0.0 - ends[-1], inequalities, equalities, sources)

    def derive(self, derivation: Derivation) -> None:
        for (i, sign), p in self.sources.items():
            ends = (i, float(self.lower[i]), None) if sign > 0 else (i, None, float(self.upper[i]))
            negated = p[(i,)] * sign < 0
            fact = derivation.equality(p) if negated else derivation.fact(p)
            derivation.narrow(fact, [ends], negated=negated)
