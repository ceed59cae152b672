"""Certificates as JSON. docs/certificates.md describes the format.

Exact numbers are strings such as "-3/4", and floats are JSON numbers, which read back to the same bits. Loading
checks form and size only: whether the content proves anything is for `verify` to say.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from moments.algebra import monomials as mono
from moments.algebra.expression import MAX_DEGREE
from moments.algebra.rational import ZERO, Number, RationalPolynomial, Term, exactly
from moments.model.problem import Problem
from moments.presolve.bounds import Box
from moments.presolve.frame import Frame
from moments.presolve.ratios import Sign, lifted
from moments.presolve.univariate import End
from moments.proof.certificate import Certificate, Claim, Denominator, denominator_problem
from moments.proof.curve import Curve
from moments.proof.evidence import Evidence, Grams
from moments.proof.squares import Squares, WeightedSquare
from moments.relaxation.formulation import Formulation
from moments.relaxation.program import Identity
from moments.relaxation.structure import Bases
from moments.support.errors import InputError
from moments.support.files import PathLike, write_text
from moments.support.text import MEGABYTE, read_text

FORMAT, VERSION = "moment-geometry certificate", 1
LARGEST_FILE = 256 * MEGABYTE
_NUMBER = re.compile(r"-?[0-9]{1,4000}(/[0-9]{1,4000})?")
_MOST_WEIGHT_POWER = MAX_DEGREE // 2


def save_certificate(certificate: Certificate | Curve, path: PathLike) -> None:
    document = {"format": FORMAT, "version": VERSION, "claim": certificate.claim.value}
    try:
        document["problem"] = _problem_json(certificate.problem)
        if isinstance(certificate, Curve):
            document["curve"] = [
                [[power, _text(c)] for power, c in x.items()] for x in certificate.coordinates
            ]
        else:
            document |= _certificate_json(certificate)
    except ValueError as error:
        raise InputError(f"this certificate cannot be saved: {error}") from None
    # An item a line keeps each line short and the problem legible.
    write_text(path, _indented(document, 4) + "\n")


def load_certificate(path: PathLike) -> Certificate | Curve:
    """Read a certificate that `save` wrote. It is not checked until you call its `verify`."""
    text = read_text(path, LARGEST_FILE)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a certificate: write one with `moments minimize --certificate FILE`")
    if document.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {document.get('version')!r:.20}; this release reads {VERSION}"
        )
    try:
        problem = _read_problem(document["problem"])
        if Claim(document["claim"]) is Claim.UNBOUNDED:
            curve = ({_index(abs(p), 50) and p: _number(c) for p, c in x} for x in document["curve"])
            return Curve(problem, tuple(curve))
        return _read_certificate(document, problem, nested=False)
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks the item {error}") from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        raise InputError(f"{path} is damaged: {str(error)[:200]}") from None


def _indented(value: Any, depth: int) -> str:
    flat = json.dumps(value, allow_nan=False, ensure_ascii=False)
    if len(flat) <= 100 or not isinstance(value, dict | list) or (depth <= 0 and len(flat) < 10**6):
        return flat
    if isinstance(value, dict):
        return (
            "{\n"
            + ",\n".join(f'"{key}": {_indented(item, depth - 1)}' for key, item in value.items())
            + "\n}"
        )
    return "[\n" + ",\n".join(_indented(item, 0) for item in value) + "\n]"


def _text(value: End) -> str:
    text = str(value)
    if not isinstance(value, float) and not _NUMBER.fullmatch(text):
        raise ValueError("a number in it has more than 4000 digits")
    return text


def _polynomial_json(polynomial: RationalPolynomial) -> list[Any]:
    return [[_text(value), *term] for term, value in polynomial.terms.items()]


def _box_json(box: Box) -> dict[str, Any]:
    return {"lower": list(map(_text, box.lower)), "upper": list(map(_text, box.upper)), "empty": box.empty}


def _problem_json(problem: Problem) -> dict[str, Any]:
    """The objective is written as the user gave it, not negated for a maximum."""
    sense = problem.sense
    return {
        "variables": list(problem.names),
        "sense": "min" if sense == 1 else "max",
        "objective": _polynomial_json(problem.objective * sense),
        "ratios": [[_polynomial_json(p * sense), _polynomial_json(q)] for p, q in problem.ratios],
        "inequalities": list(map(_polynomial_json, problem.inequalities)),
        "equalities": list(map(_polynomial_json, problem.equalities)),
        "psd": [[list(map(_polynomial_json, row)) for row in matrix] for matrix in problem.matrices],
        "squares": [[_text(weight * sense), _polynomial_json(p)] for weight, p in problem.squares],
    }


def _certificate_json(certificate: Certificate) -> dict[str, Any]:
    evidence, ranges = certificate.evidence, certificate.ranges
    formulation, frame = evidence.formulation, evidence.formulation.frame
    return {
        "claim": certificate.claim.value,
        "bound": certificate.bound if math.isfinite(certificate.bound) else str(certificate.bound),
        "box": evidence.box and _box_json(evidence.box),
        "denominators": [
            {
                "sign": d.known.sign,
                "floor": _text(d.known.floor),
                "certificate": d.certificate and _certificate_json(d.certificate),
            }
            for d in certificate.denominators
        ],
        "ranges": ranges and [list(map(_text, interval)) for interval in ranges],
        "presolve": {
            "box": _box_json(frame.box),
            "cutoff": None if frame.level is None else _text(frame.level),
            "pivots": [[*source, int(pivot)] for source, pivot in frame.pivots],
            "two_valued": list(frame.two_valued),
            "shift": list(map(_text, frame.shift)),
            "scale": list(map(_text, frame.scale)),
            "products": [list(map(list, facts)) for facts in formulation.products],
            "equalities": list(formulation.kept_equalities),
            "weight_power": formulation.weight_power,
            "optimality": formulation.optimality,
        },
        "identity": _identity_json(evidence.identity),
    }


def _identity_json(identity: Grams | Squares) -> dict[str, Any]:
    if isinstance(identity, Squares):
        squares = [
            [s.generator, _text(s.weight), list(map(_polynomial_json, s.vector))] for s in identity.squares
        ]
        multipliers = [[k, _polynomial_json(t)] for k, t in identity.multipliers.items()]
        return {"level": _text(identity.level), "squares": squares, "multipliers": multipliers}
    bases, values = identity.bases, identity.identity
    rows = iter(zip(bases.matrix_rows.tolist(), mono.to_tuples(bases.monomials), strict=True))
    grams = np.split(values.grams, np.cumsum(bases.sizes * (bases.sizes + 1) // 2))
    blocks = [
        {"generator": generator, "basis": [next(rows) for _ in range(size)], "gram": gram.tolist()}
        for generator, size, gram in zip(bases.generators.tolist(), bases.sizes.tolist(), grams, strict=False)
    ]
    terms = zip(bases.equalities.tolist(), mono.to_tuples(bases.multiplier_monomials), strict=True)
    multipliers = [
        [k, term, value] for (k, term), value in zip(terms, values.multipliers.tolist(), strict=True)
    ]
    return {"level": values.level, "blocks": blocks, "multipliers": multipliers}


def _number(text: Any) -> Number:
    if not (isinstance(text, str) and _NUMBER.fullmatch(text)):
        raise ValueError(f'{text!r:.40} is not an exact number such as "-3/4"')
    return exactly(Fraction(text))


def _end(text: Any, infinity: float) -> End:
    return infinity if text == str(infinity) else _number(text)


def _index(value: Any, count: int = 2**31 - 1) -> int:
    if type(value) is not int or not 0 <= value < count:
        raise ValueError(f"{value!r:.40} is not a whole number from 0 to {count - 1}")
    return value


def _floats(values: Iterable[Any]) -> Any:
    values = list(values)
    if not set(map(type, values)) <= {int, float}:
        raise ValueError("a Gram entry or a multiplier is not a number")
    return np.array(values, float)


def _term(indices: Any, count: int) -> Term:
    _index(len(indices), 2 * MAX_DEGREE + 1)
    return tuple(sorted(_index(index, count) for index in indices))


def _polynomial(terms: Any, count: int) -> RationalPolynomial:
    return RationalPolynomial.sum(
        RationalPolynomial({_term(term, count): _number(value)}) for value, *term in terms
    )


def _read_box(box: Any, count: int) -> Box:
    if not len(box["lower"]) == len(box["upper"]) == count:
        raise ValueError(f"a box needs {count} lower and upper ends")
    lower, upper = (
        tuple(_end(e, end) for e in box[side]) for side, end in (("lower", -math.inf), ("upper", math.inf))
    )
    return Box(lower, upper, box["empty"] is True)


def _read_problem(problem: Any) -> Problem:
    names, sense = tuple(map(str, problem["variables"])), {"min": 1, "max": -1}[problem["sense"]]

    def read(terms: Any) -> RationalPolynomial:
        return _polynomial(terms, len(names))

    matrices = tuple(tuple(tuple(map(read, row)) for row in matrix) for matrix in problem["psd"])
    if any(not matrix or matrix != tuple(zip(*matrix, strict=True)) for matrix in matrices):
        raise ValueError("a matrix is not symmetric")
    return Problem(
        names,
        read(problem["objective"]) * sense,
        tuple((read(p) * sense, read(q)) for p, q in problem["ratios"]),
        tuple(map(read, problem["inequalities"])),
        tuple(map(read, problem["equalities"])),
        matrices,
        sense,
        tuple((_number(weight) * sense, read(p)) for weight, p in problem["squares"]),
    )


def _read_certificate(document: Any, problem: Problem, *, nested: bool) -> Certificate:
    denominators = []
    for (_, q), entry in zip(problem.ratios, () if nested else document["denominators"], strict=False):
        known = Sign({1: 1, -1: -1}[entry["sign"]], _number(entry["floor"]))
        inner = entry["certificate"]
        proof = inner and _read_certificate(inner, denominator_problem(problem, q * known.sign), nested=True)
        denominators.append(Denominator(known, proof or None))
    ranges = tuple((_end(a, -math.inf), _end(b, math.inf)) for a, b in document["ranges"] or ()) or None
    infeasible = Claim(document["claim"]) is Claim.INFEASIBLE
    posed = (
        denominator_problem(problem, ZERO) if infeasible else lifted(problem, ranges) if ranges else problem
    )
    signs = tuple(d.known for d in denominators) if posed.ratios else ()
    formulation = replace(_read_formulation(document["presolve"], posed), signs=signs, feasibility=infeasible)
    box = None if document["box"] is None else _read_box(document["box"], posed.count)
    evidence = Evidence(formulation, _read_identity(document["identity"], posed.count), box)
    return Certificate(float(document["bound"]), problem, evidence, tuple(denominators), ranges)


def _read_formulation(presolve: Any, problem: Problem) -> Formulation:
    if not len(presolve["shift"]) == len(presolve["scale"]) == problem.count:
        raise ValueError(f"the presolve needs {problem.count} shifts and scales")
    if any(len(facts) > 2 for facts in presolve["products"]):
        raise ValueError("a product has more than two factors")
    frame = Frame(
        problem,
        _read_box(presolve["box"], problem.count),
        None if presolve["cutoff"] is None else _number(presolve["cutoff"]),
        tuple(((str(kind), _index(index)), _index(pivot)) for kind, index, pivot in presolve["pivots"]),
        tuple(map(_index, presolve["two_valued"])),
        tuple(map(_number, presolve["shift"])),
        tuple(map(_number, presolve["scale"])),
    )
    return Formulation(
        frame,
        tuple(tuple((str(kind), _index(index)) for kind, index in facts) for facts in presolve["products"]),
        tuple(map(_index, presolve["equalities"])),
        weight_power=_index(presolve["weight_power"], _MOST_WEIGHT_POWER + 1),
        optimality=presolve["optimality"] is True,
    )


def _read_identity(identity: Any, count: int) -> Grams | Squares:
    if "squares" in identity:
        squares = (
            WeightedSquare(_index(generator), _number(weight), tuple(_polynomial(p, count) for p in vector))
            for generator, weight, vector in identity["squares"]
        )
        multipliers = {_index(k): _polynomial(t, count) for k, t in identity["multipliers"]}
        return Squares(_number(identity["level"]), tuple(squares), multipliers)
    blocks, terms = identity["blocks"], identity["multipliers"]
    bases = Bases(
        np.array([_index(block["generator"]) for block in blocks], np.int64),
        np.array([len(block["basis"]) for block in blocks], np.int64),
        mono.from_tuples(_term(term, count) for block in blocks for _, term in block["basis"]),
        np.array([_index(row) for block in blocks for row, _ in block["basis"]], np.int64),
        np.array([_index(k) for k, _, _ in terms], np.int64),
        mono.from_tuples(_term(term, count) for _, term, _ in terms),
    )
    grams = _floats(value for block in blocks for value in block["gram"])
    return Grams(
        bases, Identity(float(_floats([identity["level"]])[0]), grams, _floats(t for _, _, t in terms))
    )
