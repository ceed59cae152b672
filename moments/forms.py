"""Forms on an ellipsoid, given as arrays: the road by which `geometry` reaches a relaxation.

To bound a form f of degree 2e where forms hₖ vanish and the quadratic form q is 1, at order k, look for

    (f − γ·qᵉ)·q^(k−e) = zᵀGz + Σ tₖhₖ,    G ⪰ 0,

where z holds the monomials of degree exactly k. For q = ‖x‖² and an even problem this is the relaxation of
order k, with a smaller block and no multiplier for q − 1. Its structure is kept for the next call.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from moments.algebra import monomials as mono
from moments.algebra.monomials import Monomials
from moments.algebra.polynomial import Polynomial
from moments.algebra.stack import Stack
from moments.proof.check import Region, charge, folded
from moments.proof.sharpen import can_sharpen, sharpened
from moments.relaxation.program import Identity, Program
from moments.relaxation.reuse import remembered
from moments.relaxation.structure import Bases, Structure
from moments.relaxation.system import System
from moments.sdp.conic import ConicForm, SolverChoice
from moments.support.arrays import EPSILON, Floats
from moments.support.errors import InputError

_SIGNIFICANT_EIGENVALUE = 1e-4  # of the largest, in the second moments


@dataclass(frozen=True, eq=False)
class FormBound:
    """A checked bound, and candidates read from the moments, which the caller polishes and checks."""

    bound: float
    points: Floats
    second_moments: Floats
    solver: str


def minimize_form(
    objective: Polynomial,
    equalities: Sequence[Polynomial] = (),
    *,
    order: int,
    gauge: Polynomial | None = None,
    radius: float = 1.0,
    accept: Callable[[FormBound], bool] | None = None,
) -> FormBound:
    """Bound `objective` over the z with every equality 0, gauge(z) = 1 and ‖z‖ ≤ radius.

    The gauge is ‖z‖² by default. Costlier solves follow one another until `accept` is content with the best
    answer so far; without it, the first answer stands.
    """
    count = max(form.count for form in (objective, *equalities, gauge or objective))
    if gauge is None:
        gauge = Polynomial.from_exponents(2 * np.eye(count, dtype=int), np.ones(count))
    largest = float(np.abs(objective.coefficients).max(initial=0.0)) or 1.0
    unit = 2.0 ** round(math.log2(largest))
    system, rounding = _homogeneous_system(objective * (1 / unit), equalities, gauge, order, count, radius)
    structure = remembered(("forms", order, system.support), lambda: _structure(system, order))
    program = structure.program(system.stack.coefficients)
    region = Region(np.full(count, radius), radius)

    best = FormBound(-math.inf, np.zeros((0, count)), np.zeros((count, count)), "")
    for answer in ConicForm(program).answers(SolverChoice()):
        if answer.identity is None or answer.moments is None:
            continue
        second = _second_moments(structure, answer.moments, gauge, order, count)
        best = FormBound(best.bound, _candidates(second, gauge), second, answer.solver)
        for identity in _identities(program, answer.identity):
            identity = folded(structure, program, identity)
            owed = charge(system, structure, identity, region) + rounding * (1 + abs(identity.level))
            best = replace(
                best, bound=max(best.bound, math.nextafter(identity.level - owed, -math.inf) * unit)
            )
            if accept is None or accept(best):
                return best
    return best


def _identities(program: Program, identity: Identity) -> Iterator[Identity]:
    yield identity
    if can_sharpen(program):
        yield sharpened(program, identity, identity.level, np.zeros(len(identity.grams)))


def _homogeneous_system(
    objective: Polynomial,
    equalities: Sequence[Polynomial],
    gauge: Polynomial,
    order: int,
    count: int,
    radius: float,
) -> tuple[System, float]:
    """The system, and a bound on what rounding in its products with the gauge can change within the radius."""
    for form in (objective, gauge, *equalities):
        if (mono.degrees(form.monomials) != form.degree).any() or form.degree > 2 * order:
            raise InputError(f"every polynomial must be homogeneous, of degree at most {2 * order}")
    if objective.degree % 2 or gauge.degree != 2:
        raise InputError("the objective must have an even degree, and the gauge degree 2")
    power = order - objective.degree // 2
    ratio = [objective * gauge**power, gauge**order]
    stack = Stack.of([*ratio, Polynomial.constant(1.0, count), *equalities], count)
    sizes = [float(np.linalg.norm(form.coefficients)) * radius**form.degree for form in (objective, gauge)]
    # Each coefficient of a product of two quadratic forms sums at most 6 terms; 4ᵏ covers every order.
    rounding = 4.0**order * EPSILON * (sizes[0] * sizes[1] ** power + sizes[1] ** order) if order > 1 else 0.0
    return System(stack, np.ones(1, np.int64), np.zeros(count, bool)), rounding


def _of_degree(count: int, degree: int) -> Monomials:
    rows = mono.up_to_degree(count, degree)
    return rows[mono.degrees(rows) == degree]


def _structure(system: System, order: int) -> Structure:
    basis = _of_degree(system.count, order)
    degrees = system.stack.degrees[system.equalities].tolist()
    multipliers = [_of_degree(system.count, 2 * order - degree) for degree in degrees]
    owners = np.repeat(np.arange(len(multipliers)), np.array([len(part) for part in multipliers], np.int64))
    rows = np.zeros(len(basis), np.int64)
    bases = Bases(
        np.zeros(1, np.int64), np.array([len(basis)]), basis, rows, owners, mono.stacked(multipliers)
    )
    return Structure.build(system, bases)


def _second_moments(
    structure: Structure, moments: Floats, gauge: Polynomial, order: int, count: int
) -> Floats:
    """The moments of zᵢzⱼ·q^(k−1), which are those of zᵢzⱼ where q = 1."""
    filler = gauge ** (order - 1)
    i, j, term = np.indices((count, count, len(filler.coefficients))).reshape(3, -1).astype(np.int32)
    rows = mono.products(i[:, None] + 1, j[:, None] + 1, filler.monomials[term])
    return moments[mono.locate(rows, structure.moments)].reshape(count, count, -1) @ filler.coefficients


def _candidates(second: Floats, gauge: Polynomial) -> Floats:
    """The principal directions, and the sums and differences of the first with the others."""
    values, vectors = linalg.eigh(second)
    kept = np.flatnonzero(values > _SIGNIFICANT_EIGENVALUE * max(values[-1], 0.0))[::-1]
    axes = (vectors[:, kept] * np.sqrt(values[kept])).T
    points = np.vstack([axes, axes[:1] + axes[1:], axes[:1] - axes[1:]])
    lengths = np.array([gauge(point) for point in points])
    return points[lengths > 0] / np.sqrt(lengths[lengths > 0])[:, None]
