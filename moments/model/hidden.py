"""The hidden variables that remain after reading, and the constraints that give them their meaning."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import sympy

from moments.algebra.expression import Square, shortened
from moments.algebra.rational import ONE, ZERO, Number, RationalPolynomial, Term
from moments.model.arcs import arc_inequalities, is_whole_circle
from moments.model.constants import LARGEST, Constant, evaluated, exact_form
from moments.model.draft import Draft, Row
from moments.model.problem import Definition
from moments.model.ranges import EVERYTHING, common, evident_box, image, range_of
from moments.model.rewriting import Rewriter
from moments.model.unknowns import Unknown
from moments.support import deadline
from moments.support.errors import InputError

_FEW_VARIABLES = 8  # up to here a relaxation of order 2 is cheap
_FEW_CONSTANTS = 3
_LONGEST_CONE = 20
_USEFUL_BOUND = 10**12
_variable = RationalPolynomial.variable


class HiddenVariables:
    """Decides which hidden variables remain, in which `order`, and adds their rows to the draft."""

    def __init__(self, draft: Draft, rewriter: Rewriter) -> None:
        self._draft, self._rewriter, self._definitions = draft, rewriter, rewriter.definitions
        self._angles: dict[int, Unknown] = {}
        self.order: list[int] = []
        self.defined: list[Definition] = []
        self.implicit: list[Definition] = []

    def unknown(self, name: str) -> Unknown:
        if name in self._rewriter.found.complex:
            return Unknown(name, "complex", self._rewriter.planes[self._rewriter.indices[name]])
        return self._angles.get(index := self._rewriter.indices[name]) or Unknown(name, "real", (index,))

    def constrain(self) -> None:
        draft, rewriter = self._draft, self._rewriter
        self._check_cases()
        draft.rows = [piece for row in draft.rows for piece in self._split(row)]
        live = self._live()
        for index in sorted(set(rewriter.partial) - live, reverse=True):
            draft.rows.append(
                Row(self._definitions[index].arguments[0])
            )  # the root is gone, its domain is not
        live = self._live()
        for angle, circle in rewriter.circles.items():
            deadline.check()
            if live & set(circle):
                self._put_on_circle(angle, *circle)
        self._merge_constants(self._live())
        live = self._live()
        for angle in live & self._angles.keys() | draft.integers & self._angles.keys():
            term = shortened(rewriter.written[rewriter.circles[angle][0]])
            raise InputError(
                f"{term} is not a polynomial, since {rewriter.labels[angle]} also stands outside sines and "
                "cosines. An angle may have bounds, and nothing more"
            )
        self._mend_squares(live)
        degrees = [p.degree for p in draft.polynomials()]
        degrees += [p.degree for i in live & self._definitions.keys() for p in self._definitions[i].arguments]
        highest = max(degrees) + max(degrees) % 2
        for index in sorted(live & rewriter.constants.keys()):
            low, high = rewriter.constants[index].enclosure
            draft.rows += [Row(_variable(index) - low), Row(-_variable(index) + high)]
            self.order.append(index)
            if (definition := self._definitions.get(index)) and definition.equality.degree <= max(2, highest):
                self.defined.append(definition)
        cheap = max(highest, 4 if len(rewriter.indices) <= _FEW_VARIABLES else 2)
        box = self._box() if rewriter.partial else {}
        for index in sorted(live & self._definitions.keys() - rewriter.constants.keys()):
            deadline.check()
            definition = self._definitions[index]
            if definition.kind == "max":
                self._define_maximum(definition, cheap, live)
            elif not (definition.kind == "reciprocal" and self._as_quotient(definition, box, live)):
                self.defined.append(definition)
            if definition.power == 2 and self._only_costs(index, live):
                self._add_cone(definition)
            self.order.append(index)
        self._add_implied_bounds()

    def _live(self) -> set[int]:
        """The variables that the draft needs. A reciprocal is always one, since it excludes a point."""
        live = {index for p in self._draft.polynomials() for index in p.variables}
        for index, definition in reversed(self._definitions.items()):
            is_parity = len(definition.arguments) == 1 and definition.kind == "max"
            excludes = definition.kind == "reciprocal" and index not in self._rewriter.constants
            if index in live or is_parity or excludes:
                live.update([index], *(p.variables for p in definition.arguments))
        return live

    def _check_cases(self) -> None:
        """A definition holds in every case of an Or, so it must not exclude points of the others."""
        if not self._draft.in_cases:
            return
        box = self._box()
        for index, definition in self._definitions.items():
            ranges = [self._range(p, box) for p in definition.arguments]
            box[index], (low, high) = common(box[index], image(definition, ranges)), ranges[0]
            if index in self._draft.in_cases and not (
                low >= 0 if definition.kind == "root" else low > 0 or high < 0
            ):
                raise InputError(
                    f"{shortened(self._rewriter.written[index])} stands within an Or, and may be undefined in its "
                    "other cases. Give bounds on which it is defined, or write that case without it"
                )

    def _split(self, row: Row) -> Iterator[Row]:
        """max(a, b) ≤ c needs no variable: it is a ≤ c and b ≤ c."""
        pending = [row]
        while pending:
            g = (row := pending.pop()).polynomial
            maxima = [d for i in g.variables if (d := self._definitions.get(i)) and d.kind == "max"]
            if row.is_equality or len(maxima) != 1 or (slope := _slope(g, maxima[0].variable)) >= 0:
                yield row
            else:
                self._rewriter.spend(len(g) * len(maxima[0].arguments))
                rest = g - _variable(maxima[0].variable) * slope
                pending += [Row(rest + p * slope, False, row.owners) for p in reversed(maxima[0].arguments)]

    def _put_on_circle(self, angle: int, cosine: int, sine: int) -> None:
        draft, rewriter = self._draft, self._rewriter
        name, constants, t = rewriter.labels[angle], rewriter.constants, _variable(angle)
        ends: dict[int, list[Any]] = {1: [-sympy.oo], -1: [sympy.oo]}
        owners: list[tuple[int, float]] = []
        rows, draft.rows = draft.rows, []
        for row in rows:
            g = row.polynomial
            slope = g.derivative(angle) if set(g.variables) - constants.keys() == {angle} else t
            if angle in slope.variables or not (sign := evaluated(slope, constants).sign):
                draft.rows.append(row)
                continue
            for side in (1, -1) if row.is_equality else (sign,):
                ends[side].append(-exact_form(g - slope * t, constants) / exact_form(slope, constants))
            owners += [(owner, math.nan) for owner, _ in row.owners]
        low, high, rate = sympy.Max(*ends[1]), sympy.Min(*ends[-1]), rewriter.found.rates[name]
        arc = [float(low), float(high)]
        is_whole = math.inf in map(abs, arc) or is_whole_circle(rate * low, rate * high)
        draft.rows.append(Row(_variable(cosine) ** 2 + _variable(sine) ** 2 - 1, True))
        if not is_whole:
            chord, *box = arc_inequalities(rate * low, rate * high, cosine, sine)
            draft.rows += [Row(chord, False, tuple(dict(owners).items())), *map(Row, box)]
        if t in draft.excluded and not (is_whole and arc[0] < 0 < arc[1]):
            draft.excluded.remove(t)
            if is_whole:  # the same point is reported a turn away
                arc = [arc[0] or 1e-12, arc[1] or -1e-12]
            elif arc[0] <= 0 <= arc[1]:
                draft.excluded.append((ONE - _variable(cosine)) * 10**6)
        self._angles[angle] = Unknown(name, "angle", (cosine, sine), float(rate), (arc[0], arc[1]))

    def _merge_constants(self, live: set[int]) -> None:
        """Each irrational coefficient becomes one constant, if that makes the constants fewer or the order lower."""
        constants = self._rewriter.constants

        def coefficients(p: RationalPolynomial) -> dict[Term, RationalPolynomial]:
            parts = defaultdict[Term, dict[Term, Number]](dict)
            for term, value in p.terms.items():
                free = tuple(i for i in term if i not in constants)
                parts[free][tuple(i for i in term if i in constants)] = value
            return {term: RationalPolynomial(part) for term, part in parts.items()}

        if not (count := len(live & constants.keys())):
            return
        defined = [self._definitions[i] for i in live & self._definitions.keys() - constants.keys()]
        everything = [*self._draft.polynomials(), *(p for d in defined for p in d.arguments)]
        terms = [pair for p in everything for pair in coefficients(p).items()]
        irrational = dict.fromkeys(c for _, c in terms if c.degree)
        order = max(((len(term) + bool(c.degree) + 1) // 2 for term, c in terms), default=0)
        # Independent coefficients would spoil a square such as (x − πy)⁴.
        in_squares = any(constants.keys() & p.variables for _, p in self._draft.objective.squares)
        is_lower = not in_squares and 2 * order < max(p.degree for p in everything)
        if not (is_lower or count > max(len(irrational), _FEW_CONSTANTS)):
            return
        merged = {}
        for coefficient in irrational:
            value, error, _ = evaluated(coefficient, constants)
            if abs(value) > LARGEST:
                return
            exact = (
                exact_form(coefficient, constants) if len(coefficient) <= 3 else f"about {float(value):.15g}"
            )
            merged[coefficient] = _variable(index := self._rewriter.hidden(shortened(exact), None))
            constants[index] = Constant(value, error)

        def new(p: RationalPolynomial) -> RationalPolynomial:
            parts = coefficients(p).items()
            return RationalPolynomial.sum(RationalPolynomial({t: 1}) * merged.get(c, c) for t, c in parts)

        self._draft.change(new, in_squares=False)
        for d in defined:
            self._definitions[d.variable] = replace(d, arguments=tuple(map(new, d.arguments)))

    def _mend_squares(self, live: set[int]) -> None:
        """A square whose powers were reduced is no longer a summand, and is forgotten.

        But (x − √2)² is expanded again if the objective is only such squares, which then give an exact bound.
        """
        draft, rewriter = self._draft, self._rewriter

        def intact(squares: tuple[Square, ...]) -> tuple[Square, ...]:
            usable = ((weight, p) for weight, p in squares if live.issuperset(p.variables))
            return tuple(s for s in usable if rewriter.rules.keys().isdisjoint(s[1].variables))

        draft.rows = [row._replace(squares=intact(row.squares)) for row in draft.rows]
        objective, used = draft.objective, {i for _, p in draft.objective.squares for i in p.variables}
        draft.objective = objective._replace(squares=intact(objective.squares))
        reduced = used & rewriter.rules.keys()
        if (
            reduced
            and reduced <= live & rewriter.constants.keys()
            and all(w > 0 for w, _ in objective.squares)
        ):
            squares = objective.squares
            rest = objective.polynomial - RationalPolynomial.sum(rewriter.times(p, p) * w for w, p in squares)
            if not rest.degree and used & rewriter.written.keys() <= live:
                whole = RationalPolynomial.sum([rest, *(p * p * w for w, p in squares)])
                draft.objective = objective._replace(polynomial=whole)

    def _define_maximum(self, definition: Definition, cheap: int, live: set[int]) -> None:
        """Its equality is a product over the arguments. `cheap` is the degree that this may have."""
        arguments, t = list(definition.arguments), definition.variable
        if sum(max(p.degree, 1) for p in arguments) > cheap:
            if self._only_costs(t, live):
                self._draft.rows += map(Row, definition.inequalities)
                self.implicit.append(definition)
                return
            while len(arguments) > 2:
                inner = self._rewriter.hidden("max", self._rewriter.written[t])
                self.order.append(inner)
                self.defined.append(Definition(inner, "max", tuple(arguments[:2])))
                arguments = [*arguments[2:], _variable(inner)]
        self._rewriter.spend(math.prod(len(p) + 1 for p in arguments))
        self.defined.append(replace(definition, arguments=tuple(arguments)))

    def _as_quotient(self, reciprocal: Definition, box: dict[int, Any], live: set[int]) -> bool:
        """Make the variable p/q in place of 1/q, if q cannot be 0 and it has just this use. That relaxes better."""
        t, (q,), rows = reciprocal.variable, reciprocal.arguments, self._draft.rows
        uses = [k for k, row in enumerate(rows) if t in row.polynomial.variables]
        low, high = self._range(q, box)
        if len(uses) != 1 or low <= 0 <= high or t in self._draft.objective.polynomial.variables:
            return False
        g = rows[uses[0]].polynomial
        p = g.derivative(t)
        if (
            not p.degree
            or any(i >= t for i in p.variables if i in self._definitions)
            or self._is_inner(t, live)
        ):
            return False
        p, sign = (p, 1) if p[max(p.terms)] > 0 else (-p, -1)
        rows[uses[0]] = rows[uses[0]]._replace(polynomial=g + _variable(t) * (ONE - p) * sign, squares=())
        rows.append(Row(q * _variable(t) - p, True))
        self._rewriter.labels[t] = "quotient"
        self._definitions[t] = Definition(t, "quotient", (p, q))
        self.implicit.append(self._definitions[t])
        return True

    def _add_cone(self, root: Definition) -> None:
        """t ≥ √(Σ w·p²) as a matrix inequality. It is implied, and with it the first relaxation of a norm is exact."""
        squares = [
            (w, p) for w, p in self._rewriter.squares[root.variable][0].squares if w > 0 and p.degree == 1
        ]
        rest = root.arguments[0] - RationalPolynomial.sum(p * p * w for w, p in squares)
        squares += [(rest[()], ONE)] if rest[()] > 0 else []
        if rest.degree or rest[()] < 0 or not 1 < len(squares) <= _LONGEST_CONE:
            return
        t, sides = _variable(root.variable), range(len(squares))
        lower = [(p * w, *(t * w if i == j else ZERO for j in sides)) for i, (w, p) in enumerate(squares)]
        self._draft.matrices.append((None, ((t, *(line[0] for line in lower)), *lower)))

    def _is_inner(self, t: int, live: set[int]) -> bool:
        """Whether it stands anywhere but in the objective's polynomial and the rows."""
        arguments = (p for i in live & self._definitions.keys() for p in self._definitions[i].arguments)
        return any(t in p.variables for p in (*self._draft.others(), *arguments))

    def _only_costs(self, t: int, live: set[int]) -> bool:
        """Whether a larger t never helps. With no objective, the points themselves matter, so each needs one t."""
        draft, objective = self._draft, self._draft.objective.polynomial
        if not objective.degree or self._is_inner(t, live):
            return False
        rows = [row for row in (Row(-objective), *draft.rows) if t in row.polynomial.variables]
        return all(not row.is_equality and _slope(row.polynomial, t) < 0 for row in rows)

    def _box(self) -> defaultdict[int, Any]:
        rows = self._draft.rows
        box = evident_box([*(r.polynomial for r in rows), *(-r.polynomial for r in rows if r.is_equality)])
        for index in (index for circle in self._rewriter.circles.values() for index in circle):
            box[index] = common(box[index], (-1, 1))
        box.update((index, constant.enclosure) for index, constant in self._rewriter.constants.items())
        return box

    def _range(self, p: RationalPolynomial, box: dict[int, Any]) -> tuple[Any, Any]:
        return common(range_of(p, box), self._rewriter.ranges.get(p, EVERYTHING))

    def _add_implied_bounds(self) -> None:
        """They follow from the definitions, but not by the propagation that the presolve can prove."""
        box, rows, places = self._box(), self._draft.rows, {index: k for k, index in enumerate(self.order)}
        for definition in sorted([*self.defined, *self.implicit], key=lambda d: places[d.variable]):
            if (index := definition.variable) in self._rewriter.constants:
                continue
            t, given = _variable(index), box[index]
            low, high = image(definition, [self._range(p, box) for p in definition.arguments])
            box[index] = common(given, (low, high))
            if definition.kind == "root":
                continue
            rows += [Row(t - low)] if low > given[0] and abs(low) < _USEFUL_BOUND else []
            rows += [Row(-t + high)] if high < given[1] and abs(high) < _USEFUL_BOUND else []
            is_general = (
                definition.kind == "max" and len(definition.arguments) > 1 and not definition.is_absolute
            )
            if is_general and box[index][1] == math.inf and definition not in self.implicit:
                rows.append(Row(RationalPolynomial.sum(p * p for p in definition.arguments) - t * t))


def _slope(p: RationalPolynomial, index: int) -> Number:
    """The coefficient of a variable that occurs only alone, and otherwise 0."""
    return 0 if any(index in term and len(term) > 1 for term in p.terms) else p[(index,)]
