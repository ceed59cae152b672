"""Proving that each denominator of an objective keeps one sign on the feasible set."""

from dataclasses import replace

from moments.algebra.expression import shortened
from moments.algebra.rational import RationalPolynomial, exactly, rounded_down
from moments.algebra.symbolic import to_sympy
from moments.model.problem import Problem
from moments.presolve.bounds import Box, feasible_box
from moments.presolve.ratios import Sign, is_worth_lifting, ratio_ranges
from moments.presolve.scaling import plain_frame
from moments.proof.certificate import Certificate, Denominator, Proof, denominator_problem
from moments.proof.prover import Prover
from moments.relaxation.cliques import Cliques
from moments.relaxation.formulation import Formulation
from moments.relaxation.plan import Plan, build_structure
from moments.relaxation.relaxed import Relaxed
from moments.relaxation.system import System
from moments.solve.climb import Climb
from moments.solve.result import Status
from moments.solve.settings import Settings, Sparsity
from moments.solve.standing import Posed
from moments.support.errors import InputError


def pose(problem: Problem, settings: Settings) -> Posed:
    """Raises `InputError` for a denominator whose sign changes or cannot be proved."""
    if not problem.ratios:
        return Posed(problem)
    box = feasible_box(problem)
    inner = replace(settings, order=None, max_order=None, tolerance=1e-6, sparsity=Sparsity.AUTO)
    denominators = tuple(_signed(problem, q, box, inner) for _, q in problem.ratios)
    signs = [denominator.known for denominator in denominators]
    if not is_worth_lifting(problem, signs):
        return Posed(problem, denominators)
    return Posed(problem, denominators, tuple(ratio_ranges(problem, box, signs)))


def _signed(problem: Problem, q: RationalPolynomial, box: Box, settings: Settings) -> Denominator:
    """A positive floor is worth a solve, since with a floor of 0 no residual can be charged."""
    floors = {sign: box.range_of(q * sign)[0] for sign in (1, -1)}
    for sign, floor in floors.items():
        if floor > 0:
            return Denominator(Sign(sign, exactly(floor)))
    lowest = {}
    for sign in [sign for sign, floor in floors.items() if floor == 0] or floors:
        inner = denominator_problem(problem, q * sign)
        solution = Climb(Posed(inner), settings).run()
        if (
            isinstance(solution.certificate, Certificate)
            and solution.proof is Proof.VERIFIED
            and solution.bound >= 0
        ):
            return Denominator(Sign(sign, exactly(min(solution.bound, 1e100))), solution.certificate)
        if floors[sign] == 0:
            return Denominator(Sign(sign, 0))
        lowest[sign] = (
            -1.0 if solution.status is Status.UNBOUNDED else (solution.value or 0.0) / float(q.largest)
        )
        if lowest[sign] > -1e-12 and (certificate := _non_negative(inner, settings)) is not None:
            return Denominator(Sign(sign, 0), certificate)
    name = shortened(to_sympy(q, problem.symbols))
    cause = "changes sign" if max(lowest.values()) < -1e-12 else "could not be shown to keep one sign"
    raise InputError(f"the denominator {name} {cause} on the feasible set: constrain it to one side of zero")


def _non_negative(problem: Problem, settings: Settings) -> Certificate | None:
    """An exact proof of the bound 0, which no floating-point certificate reaches."""
    formulation = Formulation.textbook(plain_frame(problem))
    system, ratio = System.of(formulation), formulation.ratio
    level = -ratio.offset / ratio.unit
    for order in (system.lowest_order, system.lowest_order + 1):
        structure = build_structure(system, Plan(order, Cliques.single(system.count)))
        for bound, evidence in Prover(Relaxed(formulation, system, structure), settings.solver).exactly_at(
            level, level
        ):
            return Certificate(rounded_down(bound), problem, evidence)
    return None
