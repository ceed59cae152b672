"""The objective and constraints as exact linear forms in the moments of the working variables.

Moments about a distant origin are nearly dependent constraints. Gaussian elimination in rationals turns them
into an equivalent set that is well conditioned, and removes those that repeat the others. Any combination of
the equalities is valid, so factors that grow long are rounded: the forms stay exact, and only the zeros that
elimination aims at become approximate.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from fractions import Fraction

from moments.algebra.rational import Number, RationalPolynomial, Term, power_of_two
from moments.measures.measure import Condition, Integral, Measure
from moments.presolve.elimination import AGREEMENT
from moments.presolve.frame import Frame
from moments.proof.exact_algebra import Vector, add_multiple
from moments.support import deadline

# In a form, key 0 is the constant and a positive key is a moment. Key −1 − j records how much of the user's
# constraint j went into the form.
CONSTANT = 0
_LONGEST_DENOMINATOR, _KEPT_BITS = 2**400, 120  # of a factor that is left exact, and of one that is rounded


class LinearProblem:
    """Minimise `objective` where `equalities` are 0 and `inequalities` are at least 0.

    The working measures are the user's, carried into the frames and divided by `mass_unit`. The user's
    objective is offset + unit·objective. `contradiction` is a Lagrangian with no moments and a positive
    constant, if linear algebra alone gives one. After the time limit, constraints are taken as they are.
    """

    def __init__(
        self,
        objective: Integral,
        conditions: Sequence[Condition],
        frames: dict[Measure, Frame],
    ) -> None:
        self._objective, self._conditions = objective, conditions
        self.measures, self.frames = list(frames), list(frames.values())
        self._keys: dict[tuple[int, Term], int] = {}
        self._pivots: list[tuple[int, Vector]] = []
        self.contradiction: Vector | None = None
        self.inequalities: list[Vector] = []
        forms = [
            self._form(c.difference * (c.sign or 1)) | {-1 - j: c.sign or 1} for j, c in enumerate(conditions)
        ]
        self._stated = {-1 - j: form for j, form in enumerate(forms)}
        for form, condition in sorted(
            zip(forms, conditions, strict=True), key=lambda pair: abs(pair[1].sign)
        ):
            self._add(dict(form), is_equality=not condition.sign)
        self.equalities = [form for _, form in self._pivots]
        self.objective = self._reduced(self._form(objective))[0]
        self.offset, size = self.objective.pop(CONSTANT, 0), _size(self.objective)
        self.objective = _scaled(self.objective, 1 / size)
        constants = (
            [_magnitudes(form).get(CONSTANT, 0) for form in part]
            for part in (self.equalities, self.inequalities)
        )
        self.mass_unit = Fraction(power_of_two(next((max(part) for part in constants if any(part)), 1)))
        self.unit = size * self.mass_unit
        for form in self.rows:
            form[CONSTANT] = form.get(CONSTANT, 0) / self.mass_unit
        self._moments = [(-1, ()), *self._keys]
        self.covers = list(map(self._cover, self.measures))

    @property
    def rows(self) -> list[Vector]:
        return [*self.inequalities, *self.equalities]

    def integrands(self, form: Vector) -> list[RationalPolynomial]:
        """For each measure."""
        terms: list[dict[Term, Number]] = [{} for _ in self.measures]
        for key, value in form.items():
            if key > CONSTANT:
                number, term = self._moments[key]
                terms[number][term] = value
        return [f.basis.polynomial(RationalPolynomial(t)) for f, t in zip(self.frames, terms, strict=True)]

    @functools.cached_property
    def table(self) -> list[tuple[RationalPolynomial, ...]]:
        """For each measure, its integrand in the objective and in each row."""
        return list(zip(*map(self.integrands, [self.objective, *self.rows]), strict=True))

    def lagrangian(self, objective: Vector, multipliers: Sequence[Number]) -> Vector:
        """objective − Σ multiplier·row, which is at most the objective wherever the constraints hold."""
        total = dict(objective)
        for multiplier, row in zip(multipliers, self.rows, strict=True):
            add_multiple(total, -multiplier, row)
        return total

    def in_user_terms(
        self, lagrangian: Vector, shortfalls: Sequence[Number], *, has_objective: bool
    ) -> tuple[Number, list[Number], Number] | None:
        """Where each working integrand is at least minus its shortfall: the bound, the multipliers, and a factor.

        The objective, less the multiples of the user's constraints, is the bound plus integrals that are at least
        the factor times the working ones and their shortfalls. None if a shortfall has no cover.
        """
        size, weight = self.unit / self.mass_unit, Fraction(1)
        multipliers = [-lagrangian.get(-1 - j, 0) * size for j in range(len(self._conditions))]
        for shortfall, cover in zip(shortfalls, self.covers, strict=True):
            if not shortfall:
                continue
            if cover is None or (cover[0] is None and not has_objective):
                return None
            if cover[0] is None:
                weight += shortfall * size / cover[1]
            else:
                multipliers[cover[0]] -= shortfall * size / cover[1]
        multipliers = [y / weight for y in multipliers]
        own = self._objective.error if has_objective else 0
        errors = (condition.difference.error for condition in self._conditions)
        weighted = [(Fraction(1), own), *zip(map(Fraction, multipliers), errors, strict=True)]
        doubt = sum((abs(y) * e for y, e in weighted if not isinstance(e, float)), Fraction(0))
        paid = sum(y * c.difference.constant for y, c in zip(multipliers, self._conditions, strict=True))
        return self._objective.constant * has_objective - paid - doubt, list(multipliers), size / weight

    def _form(self, integral: Integral) -> Vector:
        form: Vector = {CONSTANT: integral.constant}
        for measure, integrand in integral.integrands.items():
            number = self.measures.index(measure)
            frame = self.frames[number]
            working = frame.carry(integrand).with_unit_squares(frame.signs)
            for term, value in frame.basis.coefficients(working).terms.items():
                form[self._keys.setdefault((number, term), len(self._keys) + 1)] = value
        return form

    def _reduced(self, form: Vector) -> tuple[Vector, Vector]:
        """The form without the pivots, and the size of what was added up in each of its entries."""
        sizes = _magnitudes(form)
        for pivot, row in self._pivots:
            if pivot in form and not deadline.expired():
                factor = _shortened(-Fraction(form[pivot]) / row[pivot])
                add_multiple(form, factor, row)
                add_multiple(sizes, _rounded(abs(factor)), _magnitudes(row))
        return form, sizes

    def _rebuilt(self, form: Vector) -> Vector:
        """Nearly the same combination of the user's constraints, with short factors."""
        shares = {key: value for key, value in form.items() if key < CONSTANT}
        if all(share.denominator <= _LONGEST_DENOMINATOR for share in shares.values()):
            return form
        total: Vector = {}
        for key, share in shares.items():
            add_multiple(total, _rounded(share) * self._stated[key][key], self._stated[key])
        return total

    def _add(self, form: Vector, *, is_equality: bool) -> None:
        """Leaving out a constraint that holds to within rounding can only lower the bound."""
        form, sizes = self._reduced(form)
        form = self._rebuilt(form)
        significant = {key for key, size in _magnitudes(form).items() if size > AGREEMENT * sizes[key]}
        moments = [key for key in form if key > CONSTANT]
        if not moments:
            if CONSTANT in significant and (is_equality or form[CONSTANT] < 0):
                self.contradiction = _scaled(form, 1 / Fraction(form[CONSTANT]))
        elif significant:
            form = _scaled(form, 1 / _size(form))
            if is_equality:
                self._pivots.append((max(moments, key=lambda key: (abs(form[key]), key)), form))
            else:
                self.inequalities.append(form)

    def _cover(self, measure: Measure) -> tuple[int | None, Fraction] | None:
        """What bounds the mass: a constraint, or with None the objective, and the mass's coefficient in it.

        It must be a combination of masses, all of one sign. The tightest constraint is taken.
        """
        covers = []
        for j, condition in [*enumerate(self._conditions), (None, Condition(self._objective, -1))]:
            integrands = condition.difference.integrands
            if integrands.get(measure) and not any(p.degree for p in integrands.values()):
                own = Fraction(integrands[measure][()])
                if own * condition.sign <= 0 and all(p[()] * own >= 0 for p in integrands.values()):
                    covers.append(((j is None, -condition.difference.constant / own), (j, own)))
        return min(covers, key=lambda cover: cover[0])[1] if covers else None


def _rounded(value: Number) -> Fraction:
    unit = Fraction(power_of_two(abs(Fraction(value))), 1 << _KEPT_BITS)
    return round(value / unit) * unit


def _shortened(value: Fraction) -> Fraction:
    return value if value.denominator <= _LONGEST_DENOMINATOR else _rounded(value)


def _magnitudes(form: Vector) -> Vector:
    """Of the constant and the moments."""
    return {key: value if value > 0 else -value for key, value in form.items() if key >= CONSTANT}


def _size(form: Vector) -> Fraction:
    return Fraction(
        power_of_two(max((size for key, size in _magnitudes(form).items() if key > CONSTANT), default=1))
    )


def _scaled(form: Vector, factor: Number) -> Vector:
    return {key: value * factor for key, value in form.items()}
