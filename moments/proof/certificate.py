"""Certificates as things to keep: they are checked again, shown, made exact and saved without the search."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from fractions import Fraction
from typing import Any

from moments.algebra.rational import Number, RationalPolynomial, rounded_down
from moments.model.problem import Problem
from moments.presolve.bounds import feasible_box
from moments.presolve.ratios import Sign, lifted, ratio_ranges
from moments.presolve.univariate import Interval
from moments.proof.evidence import Evidence, Grams
from moments.proof.prover import Prover
from moments.proof.rationalise import MAX_EXACT_BLOCK, can_rationalise, found_exactly, rationalised
from moments.proof.sharpen import can_sharpen
from moments.proof.squares import Squares
from moments.relaxation.relaxed import Relaxed
from moments.sdp.conic import SolverChoice
from moments.support.errors import LimitError
from moments.support.files import PathLike
from moments.support.results import Result

# What exact() may give up, as parts of max(1, |bound|), tried in turn.
_EXACT_SLACKS = (Fraction(1, 10**7), Fraction(1, 10**5), Fraction(1, 10**3))
# What a malformed certificate raises while it is rebuilt; it then simply fails to verify.
MALFORMED = (ValueError, LookupError, ArithmeticError)


class Proof(StrEnum):
    VERIFIED = "verified"
    NUMERICAL = "numerical"


class Claim(StrEnum):
    BOUND = "bound"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"


class NotExactError(ValueError):
    """No rational certificate was found. The message says why."""


@dataclass(frozen=True, eq=False)
class Denominator:
    """The sign of one denominator, shown by a certificate or, without one, by interval arithmetic."""

    known: Sign
    certificate: Certificate | None = None


def denominator_problem(problem: Problem, signed: RationalPolynomial) -> Problem:
    return replace(problem, objective=signed, ratios=(), squares=(), sense=1)


@dataclass(frozen=True, repr=False, eq=False)
class Certificate(Result):
    """A proof that no feasible point is better than `bound`, or that there is no feasible point.

    `ranges` is set if each ratio of the objective was replaced by a new variable within its range.
    """

    bound: float
    problem: Problem = field(repr=False)
    evidence: Evidence = field(repr=False)
    denominators: tuple[Denominator, ...] = field(default=(), repr=False)
    ranges: tuple[Interval, ...] | None = field(default=None, repr=False)

    @property
    def claim(self) -> Claim:
        return Claim.INFEASIBLE if self.evidence.formulation.feasibility else Claim.BOUND

    @property
    def proof(self) -> Proof:
        return Proof.VERIFIED if self.evidence.box is None else Proof.NUMERICAL

    @property
    def box(self) -> dict[str, tuple[float, float]] | None:
        """For a numerical proof, the only part of space in which the bound is proved."""
        if (box := self.evidence.box) is None:
            return None
        names = self.evidence.formulation.frame.problem.names
        return {name: (float(a), float(b)) for name, a, b in zip(names, box.lower, box.upper, strict=True)}

    @property
    def is_exact(self) -> bool:
        return isinstance(self.evidence.identity, Squares)

    @property
    def rational_bound(self) -> Fraction:
        """`bound` as a fraction. For an exact certificate it is the one in the identity, before rounding."""
        identity = self.evidence.identity
        if isinstance(identity, Squares) and self.claim is Claim.BOUND:
            return Fraction(self.problem.sense * self.evidence.formulation.to_user(identity.level))
        return Fraction(self.bound)

    def __repr__(self) -> str:
        return (
            f"Certificate({self.claim}, bound={self.bound:.10g}, {'exact' if self.is_exact else self.proof})"
        )

    def summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("claim", "bound", "proof", "is_exact", "box")}

    def _shown(self) -> list[tuple[str, str]]:
        return [(name, str(value)) for name, value in self.summary().items()]

    def verify(self) -> bool:
        """Check the claim from the problem and the stored numbers alone, with no solver."""
        try:
            supported = self._supported()
        except LimitError:
            raise
        except MALFORMED:
            return False
        if supported is None:
            return False
        if self.claim is Claim.INFEASIBLE:
            return supported > 0 and self.evidence.box is None
        return self.problem.sense * self.bound <= supported

    def as_expr(self) -> Any:
        """A SymPy expression in the user's variables that is plainly non-negative on the feasible set.

        It expands to objective − bound (bound − objective for a maximum, and −1 for an infeasible problem):
        to rounding, or exactly if the certificate is exact.
        """
        from moments.proof.display import identity_expression

        bound = 1 if self.claim is Claim.INFEASIBLE else self.problem.sense * self.rational_bound
        return identity_expression(self.problem, self.evidence, bound)

    def exact(self) -> Certificate:
        """A certificate in rational numbers for a slightly weaker bound. Raises `NotExactError` if none is found."""
        grams, formulation = self.evidence.identity, self.evidence.formulation
        if not self.verify():
            raise NotExactError("the certificate does not verify")
        if not isinstance(grams, Grams):
            return self
        relaxed = Relaxed.on_bases(formulation, grams.bases)
        if not (can_rationalise(relaxed.structure.layout) and can_sharpen(relaxed.program)):
            raise NotExactError(
                f"the certificate is too large: exact blocks have at most {MAX_EXACT_BLOCK} rows"
            )
        for slack in _EXACT_SLACKS:
            level, gap = self._weaker_level(slack)
            definite = Prover(relaxed, SolverChoice()).definite(
                grams.identity, None, float(level), float(gap)
            )
            squares = rationalised(relaxed, definite, level)
            if squares is None:
                squares = found_exactly(relaxed, level, level - 1, SolverChoice())
            if squares is not None:
                weaker = self.problem.sense * rounded_down(formulation.to_user(level))
                bound = self.bound if self.claim is Claim.INFEASIBLE else weaker
                candidate = replace(self, bound=bound, evidence=Evidence(formulation, squares))
                if candidate.verify():
                    return candidate
        raise NotExactError(
            "every Gram matrix of this identity is singular, on a subspace with no simple rational basis. "
            "A higher order, or a constraint that bounds the variables, may give a definite one"
        )

    def save(self, path: PathLike) -> None:
        """Write the certificate, with its problem, as JSON."""
        from moments.proof.storage import save_certificate

        save_certificate(self, path)

    def _weaker_level(self, slack: Fraction) -> tuple[Number, Number]:
        """A working level at which the user's bound is a short decimal, and how far down that is."""
        if self.claim is Claim.INFEASIBLE:
            level = Fraction(self.evidence.supported_bound() or 0) / 2
            return level, level
        ratio, bound = self.evidence.formulation.ratio, Fraction(self.problem.sense * self.bound)
        step = slack * Fraction(10) ** math.floor(
            math.log10(min(max(1.0, abs(self.bound)), float(100 * ratio.unit)))
        )
        weaker = (math.floor(bound / step) - 1) * step
        return (weaker - ratio.offset) / ratio.unit, (bound - weaker) / ratio.unit

    def _supported(self) -> Number | None:
        """Every step of the presolve is taken again, from the problem."""
        formulation, signs = self.evidence.formulation, tuple(d.known for d in self.denominators)
        posed = self.problem
        if formulation.feasibility:
            posed = denominator_problem(posed, RationalPolynomial())
        elif not self._denominators_hold():
            return None
        elif self.ranges is not None:
            derived = zip(ratio_ranges(posed, feasible_box(posed), signs), self.ranges, strict=True)
            if not all(low <= a and b <= high for (a, b), (low, high) in derived):
                return None
            posed = lifted(posed, self.ranges)
        frame = replace(formulation.frame, problem=posed)
        if formulation.feasibility and frame.level is not None:
            return None
        if len(frame.box.lower) != posed.count or not frame.box.holds(feasible_box(posed, frame.level)):
            return None
        rebuilt = replace(formulation, frame=frame, signs=signs if posed.ratios else ())
        return replace(self.evidence, formulation=rebuilt).supported_bound()

    def _denominators_hold(self) -> bool:
        box = feasible_box(self.problem) if self.denominators else None
        for (_, q), denominator in zip(self.problem.ratios, self.denominators, strict=True):
            known, inner = denominator.known, denominator.certificate
            if known.sign not in (1, -1) or known.floor < 0 or box is None:
                return False
            if inner is None:
                holds = box.range_of(q * known.sign)[0] >= known.floor
            else:
                inner = replace(inner, problem=denominator_problem(self.problem, q * known.sign))
                holds = inner.proof is Proof.VERIFIED and inner.bound >= known.floor and inner.verify()
            if not holds:
                return False
        return True
