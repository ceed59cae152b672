"""The problem inside a certificate file, read back. Each function raises `ValueError` for what is malformed."""

import math
from typing import Any

from moments import checker
from moments.algebra.rational import Number, RationalPolynomial, Term, exactly
from moments.model.problem import Definition, Problem
from moments.presolve.bounds import Box
from moments.presolve.univariate import End


def read_number(text: Any) -> Number:
    return exactly(checker.number(text))


def read_end(text: Any, infinity: float) -> End:
    return infinity if text == str(infinity) else read_number(text)


def read_index(value: Any, count: int = 2**31 - 1) -> int:
    return checker.index(value, count)


def read_term(indices: Any, count: int) -> Term:
    read_index(len(indices), checker.MOST_DEGREE + 1)
    return tuple(sorted(read_index(index, count) for index in indices))


def read_polynomial(terms: Any, count: int) -> RationalPolynomial:
    parts = (RationalPolynomial({read_term(term, count): read_number(value)}) for value, *term in terms)
    return RationalPolynomial.sum(parts)


def read_box(box: Any) -> Box:
    ends = list(zip(box["lower"], box["upper"], strict=True))
    lower, upper = (
        tuple(read_end(a, -math.inf) for a, _ in ends),
        tuple(read_end(b, math.inf) for _, b in ends),
    )
    return Box(lower, upper, box.get("empty") is True)


def read_problem(problem: Any) -> Problem:
    names, sense = tuple(map(str, problem["variables"])), checker.SENSES[problem["sense"]]

    def read(terms: Any) -> RationalPolynomial:
        return read_polynomial(terms, len(names))

    matrices = tuple(tuple(tuple(map(read, row)) for row in matrix) for matrix in problem["psd"])
    if any(not matrix or matrix != tuple(zip(*matrix, strict=True)) for matrix in matrices):
        raise ValueError("a matrix is not symmetric")
    definitions = tuple(
        Definition(
            read_index(i, len(names)), kind, tuple(map(read, given)), read_index(power, checker.MOST_DEGREE)
        )
        for i, kind, power, *given in problem.get("definitions", ())
    )
    return Problem(
        names,
        read(problem["objective"]) * sense,
        tuple((read(p) * sense, read(q)) for p, q in problem["ratios"]),
        (*map(read, problem["inequalities"]), *(g for d in definitions for g in d.inequalities)),
        (*map(read, problem["equalities"]), *(d.equality for d in definitions)),
        matrices,
        sense,
        tuple((read_number(weight) * sense, read(p)) for weight, p in problem.get("squares", ())),
        integers=frozenset(read_index(i, len(names)) for i in problem.get("integers", ())),
        definitions=definitions,
    )
