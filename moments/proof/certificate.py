"""Certificates as things to keep. The checker judges them, and their steps are written when first asked for."""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from fractions import Fraction
from typing import Any

from moments import checker
from moments.algebra.rational import rounded_down
from moments.model.derivation import Derivation, goal, problem_json
from moments.model.problem import Problem
from moments.presolve.bounds import Box
from moments.presolve.reformulation import BoundProof, Reformulation
from moments.proof.bounds import Grams, SosProof
from moments.proof.prover import exact_proofs
from moments.proof.rationalise import NotExactError
from moments.proof.squares import Squares
from moments.proof.storage import document_text
from moments.support import deadline
from moments.support.errors import InputError, LimitError
from moments.support.files import PathLike, write_text
from moments.support.results import Result

# What writing the steps raises if they cannot follow, as for a damaged file of version 1.
MALFORMED = (ValueError, LookupError, ArithmeticError, TypeError)


class Proof(StrEnum):
    VERIFIED = "verified"
    NUMERICAL = "numerical"


class Claim(StrEnum):
    BOUND = "bound"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"


class Checkable(Result):
    """Anything with a `document` for the checker."""

    @property
    def document(self) -> dict[str, Any]:
        raise NotImplementedError

    @functools.cached_property
    def text(self) -> str:
        """The file's content."""
        return document_text(self.document)

    def judged(self) -> tuple[list[str], str | None]:
        """The checker's statement of the problem and the claim; and its reason to refuse, or None."""
        try:
            return checker.check(self.text)
        except LimitError:
            raise
        except MALFORMED as error:
            return [], f"no derivation follows from it: {error!a:.200}"

    def verify(self) -> bool:
        """Whether the exact checker accepts the claim. No solver takes part."""
        return self.judged()[1] is None

    def save(self, path: PathLike) -> None:
        """Write the certificate, with its problem, as JSON."""
        try:
            text = self.text
        except MALFORMED as error:
            raise InputError(f"this certificate cannot be saved: {error}") from None
        write_text(path, text)


@dataclass(frozen=True, repr=False, eq=False)
class Statement(Checkable):
    """A certificate that is only its document: a claim about sums of squares, or about measures."""

    content: dict[str, Any] = field(repr=False)

    @property
    def document(self) -> dict[str, Any]:
        return self.content

    @property
    def claim(self) -> str:
        return str(self.content["claim"])

    def summary(self) -> dict[str, Any]:
        return {name: self.content[name] for name in ("claim", "bound") if name in self.content}

    def _shown(self) -> list[tuple[str, str]]:
        return [(name, ascii(value)) for name, value in self.summary().items()]


@dataclass(frozen=True, eq=False)
class Argument:
    """A proof about a reformulation of the problem, from which the steps can be written."""

    root: Reformulation
    proof: BoundProof

    @property
    def box(self) -> Box | None:
        if not isinstance(self.proof, SosProof) or (box := self.proof.box) is None:
            return None
        # The checker knows the variables of the problem and those of its ratios.
        count = self.root.problem.count - len(self.root.coordinates)
        return Box(box.lower[:count], box.upper[:count])

    @property
    def is_exact(self) -> bool:
        return not (isinstance(self.proof, SosProof) and isinstance(self.proof.identity, Grams))

    @property
    def exact_bound(self) -> Fraction | None:
        """Of the objective as it is minimized, where the identity holds exactly for it."""
        proof = self.proof
        if isinstance(proof, SosProof) and isinstance(proof.identity, Squares):
            return Fraction(proof.formulation.to_user(proof.level))
        return None

    def steps(self, problem: Problem, bound: float) -> list[Any]:
        derivation = Derivation(problem)
        with deadline.until(math.inf):
            self.root.derive(derivation)
            if bound == math.inf:
                self.proof.derive(derivation, 0)
                return derivation.steps
            exact = self.exact_bound
            proved = exact if exact is not None and exact >= bound else Fraction(bound)
            with derivation.suppose(goal(self.root.problem) - proved):
                self.proof.derive(derivation, proved)
        return derivation.steps


@dataclass(frozen=True, eq=False)
class Stored:
    """The steps of a file. `solved_again` gives a certificate of the same problem that can be made exact."""

    written: list[Any]
    box: Box | None
    exact_bound: Fraction | None
    is_exact: bool
    solved_again: Callable[[Problem], Any]

    def steps(self, problem: Problem, bound: float) -> list[Any]:
        return self.written


@dataclass(frozen=True, repr=False, eq=False)
class Certificate(Checkable):
    """A proof that no feasible point is better than `bound`, or, if that is infinite, that there is none."""

    bound: float
    problem: Problem = field(repr=False)
    source: Argument | Stored = field(repr=False)

    @property
    def claim(self) -> Claim:
        return Claim.INFEASIBLE if self.problem.sense * self.bound == math.inf else Claim.BOUND

    @property
    def proof(self) -> Proof:
        return Proof.VERIFIED if self.source.box is None else Proof.NUMERICAL

    @property
    def box(self) -> dict[str, tuple[float, float]] | None:
        """For a numerical proof, the only part of space in which the bound is proved."""
        if (box := self.source.box) is None:
            return None
        names = [*self.problem.names, *(f"ratio({k + 1})" for k in range(len(self.problem.ratios)))]
        return {name: (float(a), float(b)) for name, a, b in zip(names, box.lower, box.upper, strict=False)}

    @property
    def is_exact(self) -> bool:
        """Whether `as_expr` has rational coefficients and no residual. `verify` is exact either way."""
        return self.source.is_exact

    @property
    def rational_bound(self) -> Fraction:
        """`bound` as a fraction. For an exact certificate it is the one in the identity, before rounding."""
        exact = self.source.exact_bound
        return (
            Fraction(self.bound)
            if exact is None or self.claim is not Claim.BOUND
            else self.problem.sense * exact
        )

    def __repr__(self) -> str:
        return (
            f"Certificate({self.claim}, bound={self.bound:.10g}, {'exact' if self.is_exact else self.proof})"
        )

    def summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("claim", "bound", "proof", "is_exact", "box")}

    def _shown(self) -> list[tuple[str, str]]:
        return [(name, str(value)) for name, value in self.summary().items()]

    @property
    def document(self) -> dict[str, Any]:
        source, problem = self.source, self.problem
        if source.box is not None and self.claim is Claim.INFEASIBLE:
            raise ValueError("an empty box shows no infeasibility")
        box = source.box and {
            "lower": list(map(str, source.box.lower)),
            "upper": list(map(str, source.box.upper)),
        }
        exact = None if source.exact_bound is None else str(source.exact_bound)
        return {
            "format": checker.FORMAT,
            "version": checker.VERSION,
            "claim": self.claim.value,
            "problem": problem_json(problem),
            "bound": self.bound if math.isfinite(self.bound) else str(self.bound),
            "box": box,
            "display": {"is_exact": self.is_exact, "exact_bound": exact},
            "steps": source.steps(problem, problem.sense * self.bound),
        }

    def as_expr(self) -> Any:
        """A SymPy expression in the user's variables that is plainly non-negative on the feasible set.

        It expands to objective − bound (bound − objective for a maximum, and −1 for an infeasible problem):
        to rounding, or exactly if the certificate is exact. A proof by branching has none.
        """
        from moments.proof.display import identity_expression

        bound = None if self.claim is Claim.INFEASIBLE else self.problem.sense * self.rational_bound
        return identity_expression(self.problem, json.loads(self.text)["steps"], bound, exact=self.is_exact)

    def exact(self) -> Certificate:
        """A certificate with an exact identity, for a slightly weaker bound; or else `NotExactError`.

        A proof by branching or by intervals is exact as it stands, and is no identity.
        """
        if not self.verify():
            raise NotExactError("the certificate does not verify")
        source, sense = self.source, self.problem.sense
        if self.is_exact:
            return self
        if isinstance(source, Stored):
            again = source.solved_again(self.problem)
            if not (isinstance(again, Certificate) and again.claim is self.claim):
                raise NotExactError("solving the problem again gave no such certificate")
            return again.exact()
        assert isinstance(source.proof, SosProof)
        for proof in exact_proofs(source.proof, sense * self.bound):
            weaker = sense * rounded_down(proof.formulation.to_user(proof.level))
            bound = self.bound if self.claim is Claim.INFEASIBLE else weaker
            if (candidate := replace(self, bound=bound, source=replace(source, proof=proof))).verify():
                return candidate
        raise NotExactError(
            "every Gram matrix of this identity is singular, on a subspace with no simple rational basis. "
            "A higher order, or a constraint that bounds the variables, may give a definite one"
        )
