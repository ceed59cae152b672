"""Reading certificates of format version 1, which stored a recipe for the presolve and no derivation.

The recipe becomes the objects that a solve would hold, and they write the steps. Nothing here is trusted.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.expression import MAX_DEGREE
from moments.algebra.rational import ZERO, Number
from moments.io.problem_json import read_box, read_end, read_index, read_number, read_polynomial, read_term
from moments.model.derivation import Derivation
from moments.model.problem import Problem
from moments.presolve.frame import Frame
from moments.presolve.ratios import Sign
from moments.presolve.reformulation import BoundProof, Denominator, Reformulation
from moments.proof.bounds import Grams, SosProof
from moments.proof.certificate import Argument, Claim
from moments.proof.squares import Squares, WeightedSquare
from moments.relaxation.formulation import Formulation
from moments.relaxation.program import Identity
from moments.relaxation.structure import Bases
from moments.solve.driver import best_proof
from moments.solve.root import with_objective
from moments.solve.settings import Settings
from moments.support import deadline

_MOST_WEIGHT_POWER = MAX_DEGREE // 2
_SECONDS_TO_PROVE_AGAIN = 60.0


@dataclass(frozen=True, eq=False)
class _ProvedAgain:
    """The checker allows optimality conditions only for the problem as it is stated, so these are solved anew."""

    problem: Problem

    def derive(self, derivation: Derivation, bound: Number) -> None:
        with deadline.within(_SECONDS_TO_PROVE_AGAIN):
            best = best_proof(self.problem, Settings(tolerance=1e-10))
        if best is None:
            raise ValueError("no proof without optimality conditions was found")
        best.proof.derive(derivation, bound)


def argument(document: Any, problem: Problem) -> Argument:
    root = Reformulation.of(problem)
    if Claim(document["claim"]) is Claim.INFEASIBLE:
        proof = _read_proof(document, with_objective(problem, ZERO))
        return Argument(root, replace(proof, formulation=replace(proof.formulation, feasibility=True)))
    for (_, q), entry in zip(problem.ratios, document["denominators"], strict=True):
        known, inner = Sign({1: 1, -1: -1}[entry["sign"]], read_number(entry["floor"])), entry["certificate"]
        signed = q * known.sign
        floor_proof = _nested(_read_proof(inner, with_objective(problem, signed))) if inner else None
        lemma = Denominator(problem, signed, known.floor, floor_proof)
        root = replace(root, denominator_signs=(*root.denominator_signs, known), lemmas=(*root.lemmas, lemma))
    if ranges := tuple((read_end(a, -math.inf), read_end(b, math.inf)) for a, b in document["ranges"] or ()):
        root = root.without_ratios(ranges)
    proof = _read_proof(document, root.problem, root.denominator_signs)
    return Argument(root, _nested(proof) if ranges else proof)


def _nested(proof: SosProof) -> BoundProof:
    return _ProvedAgain(proof.formulation.frame.problem) if proof.formulation.optimality else proof


def _read_proof(document: Any, problem: Problem, signs: tuple[Sign, ...] = ()) -> SosProof:
    formulation = replace(_read_formulation(document["presolve"], problem), denominator_signs=signs)
    box = None if document["box"] is None else read_box(document["box"])
    return SosProof(formulation, _read_identity(document["identity"], problem.count), box)


def _floats(values: Iterable[Any]) -> Any:
    values = list(values)
    if not set(map(type, values)) <= {int, float}:
        raise ValueError("a Gram entry or a multiplier is not a number")
    return np.array(values, float)


def _read_formulation(presolve: Any, problem: Problem) -> Formulation:
    if not len(presolve["shift"]) == len(presolve["scale"]) == problem.count:
        raise ValueError(f"the presolve needs {problem.count} shifts and scales")
    if any(len(facts) > 2 for facts in presolve["products"]):
        raise ValueError("a product has more than two factors")
    frame = Frame(
        problem,
        read_box(presolve["box"]),
        None if presolve["cutoff"] is None else read_number(presolve["cutoff"]),
        tuple(
            ((str(kind), read_index(index)), read_index(pivot)) for kind, index, pivot in presolve["pivots"]
        ),
        tuple(map(read_index, presolve["two_valued"])),
        tuple(map(read_number, presolve["shift"])),
        tuple(map(read_number, presolve["scale"])),
    )
    return Formulation(
        frame,
        tuple(
            tuple((str(kind), read_index(index)) for kind, index in facts) for facts in presolve["products"]
        ),
        tuple(map(read_index, presolve["equalities"])),
        weight_power=read_index(presolve["weight_power"], _MOST_WEIGHT_POWER + 1),
        optimality=presolve["optimality"] is True,
    )


def _read_identity(identity: Any, count: int) -> Grams | Squares:
    if "squares" in identity:
        squares = (
            WeightedSquare(
                read_index(generator), read_number(weight), tuple(read_polynomial(p, count) for p in vector)
            )
            for generator, weight, vector in identity["squares"]
        )
        multipliers = {read_index(k): read_polynomial(t, count) for k, t in identity["multipliers"]}
        return Squares(read_number(identity["level"]), tuple(squares), multipliers)
    blocks, terms = identity["blocks"], identity["multipliers"]
    bases = Bases(
        np.array([read_index(block["generator"]) for block in blocks], np.int64),
        np.array([len(block["basis"]) for block in blocks], np.int64),
        mono.from_tuples(read_term(term, count) for block in blocks for _, term in block["basis"]),
        np.array([read_index(row) for block in blocks for row, _ in block["basis"]], np.int64),
        np.array([read_index(k) for k, _, _ in terms], np.int64),
        mono.from_tuples(read_term(term, count) for _, term, _ in terms),
    )
    grams = _floats(value for block in blocks for value in block["gram"])
    return Grams(
        bases, Identity(float(_floats([identity["level"]])[0]), grams, _floats(t for _, _, t in terms))
    )
