"""An identity as a SymPy expression in the user's own variables and units."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import sympy

from moments.algebra.rational import ONE, ZERO, Number, RationalPolynomial
from moments.algebra.symbolic import to_number, to_sympy
from moments.model.problem import Problem
from moments.presolve.elimination import fact_polynomial
from moments.presolve.ratios import over_common_denominator
from moments.proof.evidence import Evidence
from moments.proof.squares import Squares, WeightedSquare, approximate_squares
from moments.relaxation.formulation import Formulation

_TERMS_SHOWN, _CONSTRAINTS_SHOWN = 40, 20


def identity_expression(problem: Problem, evidence: Evidence, bound: Number) -> Any:
    """Σ (sum of squares)·constraint + Σ multiplier·equality, which is objective − bound."""
    formulation, identity = evidence.formulation, evidence.identity
    exact = isinstance(identity, Squares)
    if not isinstance(identity, Squares):
        identity = approximate_squares(formulation, identity.bases, identity.identity)
    frame, ratio = formulation.frame, formulation.ratio
    quotients = (to_sympy(p, problem.symbols) / to_sympy(q, problem.symbols) for p, q in problem.ratios)
    x = [*problem.symbols, *quotients][: frame.problem.count]
    u = [to_sympy(image, x) for image in frame.inverse_images]

    proved = ratio.offset + ratio.unit * identity.level
    stretch = Fraction(1) / proved if formulation.feasibility else 1  # so that the identity reads −1 = …
    factor = ratio.unit * ratio.bottom_unit * stretch
    terms = _square_terms(formulation, identity, x, u, factor, exact)
    for k, t in identity.multipliers.items():
        equality = formulation.equalities[k]
        terms.append(
            _product(to_sympy(t * (factor / equality.unit), u, exact=exact), to_sympy(equality.user[0][0], x))
        )
    top, bottom = _ratio_in_user_variables(formulation)
    for used_up, t in _presolve_multipliers(formulation, identity, top - bottom * proved).items():
        terms.append(_product(to_sympy(t * stretch, x, exact=exact), to_sympy(used_up, x)))
    spare = proved * stretch - bound
    return sympy.Add(*terms) / to_sympy(bottom, x) + (to_number(spare, exact=exact) if spare else 0)


def _product(multiplier: Any, *constraints: Any) -> Any:
    """SymPy would multiply a number into a constraint, which would then no longer be seen."""
    spreads = (
        multiplier.is_Number and multiplier not in (0, 1) and len(constraints) == 1 and constraints[0].is_Add
    )
    return sympy.Mul(multiplier, *constraints, evaluate=not spreads)


def _square_terms(
    formulation: Formulation,
    identity: Squares,
    x: Sequence[Any],
    u: Sequence[Any],
    factor: Number,
    exact: bool,
) -> list[Any]:
    frame, products = formulation.frame, ((), *formulation.products)
    sums, terms = defaultdict(list), []
    for square in identity.squares:
        generator = formulation.generators[square.generator]
        weight = to_number(Fraction(square.weight * factor) / generator.unit, exact=exact)
        vector = [to_sympy(part, u, exact=exact) for part in square.vector]
        if square.generator < len(products):
            sums[square.generator].append(weight * vector[0] ** 2)
        else:
            entries = ((i, j, entry) for i, row in enumerate(generator.user) for j, entry in enumerate(row))
            terms.append(weight * sympy.Add(*(vector[i] * vector[j] * to_sympy(e, x) for i, j, e in entries)))
    for generator_number, squares in sums.items():
        facts = (fact_polynomial(frame.problem, frame.box, fact) for fact in products[generator_number])
        terms.append(_product(sympy.Add(*squares), *(to_sympy(fact, x) for fact in facts)))
    return terms


def _ratio_in_user_variables(formulation: Formulation) -> tuple[RationalPolynomial, RationalPolynomial]:
    if formulation.feasibility:
        return ZERO, ONE
    frame = formulation.frame
    top, bottom, _ = over_common_denominator(frame.problem, formulation.signs)
    if not formulation.weight_power:
        return top, bottom
    weight = RationalPolynomial.sum([ONE, *(u * u for u in frame.inverse_images)]) ** formulation.weight_power
    return top * weight, bottom * weight


def _presolve_multipliers(
    formulation: Formulation, identity: Squares, left_side: RationalPolynomial
) -> dict[RationalPolynomial, RationalPolynomial]:
    """The multipliers of the equalities that the presolve used up: divide what is left over by them."""
    frame, ratio = formulation.frame, formulation.ratio
    rules = frame.elimination.rules
    if not (rules or frame.two_valued):
        return {}
    known = []
    for square in identity.squares:
        generator = formulation.generators[square.generator]
        vector = tuple(part.substituted(frame.inverse_images) for part in square.vector)
        known.append(
            WeightedSquare(0, Fraction(square.weight) / generator.unit, vector).expanded(generator.user)
        )
    for k, t in identity.multipliers.items():
        equality = formulation.equalities[k]
        known.append(
            t.substituted(frame.inverse_images) * equality.user[0][0] * (Fraction(1) / equality.unit)
        )
    rest = left_side - RationalPolynomial.sum(known) * (ratio.unit * ratio.bottom_unit)

    quotients = []
    for rule in rules:
        quotient, rest = rest.divided(rule.row, (rule.pivot,))
        quotients.append(quotient)
    multipliers = {}
    for number in reversed(range(len(rules))):
        for earlier, factor in rules[number].earlier:
            quotients[earlier] -= quotients[number] * factor
        multipliers[fact_polynomial(frame.problem, frame.box, rules[number].source)] = quotients[number]
    for quadratic in (frame.problem.equalities[k] for k in frame.two_valued):
        multipliers[quadratic], rest = rest.divided(quadratic, quadratic.variables * 2)
    return multipliers


def problem_text(problem: Problem) -> str:
    """The problem in a few lines, so that a reader sees what a certificate is about."""

    def shown(polynomial: RationalPolynomial) -> str:
        head = RationalPolynomial(dict(itertools.islice(polynomial.terms.items(), _TERMS_SHOWN)))
        short = all(value.denominator <= 10**9 for value in head.terms.values())
        text = str(to_sympy(head, problem.symbols, exact=short))
        return text if len(head) == len(polynomial) else f"{text} + … ({len(polynomial):,} terms)"

    ratios = (f" + ({shown(p * problem.sense)})/({shown(q)})" for p, q in problem.ratios)
    goal = "minimize" if problem.sense == 1 else "maximize"
    constraints = itertools.chain(
        (f"{shown(g)} >= 0" for g in problem.inequalities),
        (f"{shown(h)} == 0" for h in problem.equalities),
        (f"psd({[list(map(shown, row)) for row in matrix]})" for matrix in problem.matrices),
    )
    lines = [
        f"subject to  {constraint}" for constraint in itertools.islice(constraints, _CONSTRAINTS_SHOWN + 1)
    ]
    lines[_CONSTRAINTS_SHOWN:] = ["and more constraints"] * (len(lines) > _CONSTRAINTS_SHOWN)
    return "\n".join([f"{goal}    {shown(problem.objective * problem.sense)}{''.join(ratios)}", *lines])
