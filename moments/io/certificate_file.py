"""Opening a saved certificate. Loading checks form and size only: `verify` says whether it proves anything."""

from __future__ import annotations

import json
import math
from typing import Any

from moments import checker
from moments.algebra.rational import rounded_down
from moments.io import version1
from moments.io.problem_json import read_box, read_index, read_number, read_problem
from moments.model.problem import Problem
from moments.proof.certificate import Certificate, Checkable, Claim, Statement, Stored
from moments.proof.curve import Curve
from moments.solve.driver import solve
from moments.solve.settings import Settings
from moments.support.errors import InputError
from moments.support.files import PathLike
from moments.support.text import read_text


def load_certificate(path: PathLike) -> Any:
    """Read a certificate that `save` wrote, in this release or an earlier one.

    Args:
        path: The JSON file.

    Returns:
        A certificate with `verify`, `save` and `claim`. It is not checked until you call `verify`.

    Example:
        >>> moments.minimize("x^4 - x").certificate.save("proof.json")
        >>> moments.load_certificate("proof.json").verify()
        True
    """
    text = read_text(path, checker.LARGEST_FILE)
    try:
        document = checker.parse(text)
    except checker.Refusal as refusal:
        raise InputError(f"{path} cannot be read: {refusal}") from None
    if not isinstance(document, dict) or document.get("format") != checker.FORMAT:
        raise InputError(f"{path} is not a certificate: write one with `moments minimize --certificate FILE`")
    if (version := document.get("version")) not in (1, checker.VERSION):
        raise InputError(
            f"{path} has format version {version!a:.20}; this release reads 1 and {checker.VERSION}"
        )
    try:
        certificate = _certificate(document)
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks the item {error!a:.60}") from None
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, checker.Refusal) as error:
        raise InputError(f"{path} is damaged: {str(error)!a:.200}") from None
    if version == checker.VERSION:
        vars(certificate)["text"] = text  # the checker judges the file itself, not our reading of it
    return certificate


def _certificate(document: dict[str, Any]) -> Checkable:
    if document["claim"] not in list(Claim) and document["version"] != 1:
        return Statement(document)
    problem, claim = read_problem(document["problem"]), Claim(document["claim"])
    if claim is Claim.UNBOUNDED:
        limit = checker.MOST_DEGREE
        curve = ({read_index(abs(p), limit) and p: read_number(c) for p, c in x} for x in document["curve"])
        return Curve(problem, tuple(curve))
    stated = (
        math.inf
        if claim is Claim.INFEASIBLE
        else rounded_down(problem.sense * checker.number(document["bound"]))
    )
    bound = problem.sense * stated + 0.0
    if document["version"] == 1:
        return Certificate(bound, problem, version1.argument(document, problem))
    box, display = document.get("box"), document.get("display") or {}
    exact_bound = display.get("exact_bound") and checker.number(display["exact_bound"])
    if exact_bound is not None and exact_bound != stated:  # a hint, until the steps are seen to prove it
        stronger = document | {"bound": str(problem.sense * exact_bound)}
        exact_bound = exact_bound if checker.check(json.dumps(stronger))[1] is None else None
    box = read_box(box) if box and claim is Claim.BOUND else None
    stored = Stored(document["steps"], box, exact_bound, display.get("is_exact") is True, _solved_again)
    return Certificate(bound, problem, stored)


def _solved_again(problem: Problem) -> Any:
    return solve(problem, Settings(branch=False)).certificate
