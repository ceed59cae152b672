"""Bounds on the variables, read and propagated from the constraints in exact arithmetic.

A constraint g ≥ 0 is split into a polynomial in each single variable and the cross terms. Then the part in xᵢ
is at least minus the most that all the others can be, which confines xᵢ. A cross term with no finite maximum
is replaced by powers of its variables: |x^α| ≤ Σ (αᵢ/d)·|xᵢ|^d, where d is its degree.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from moments.algebra.rational import ONE, ZERO, Number, RationalPolynomial, Term, magnitude, root_above
from moments.model.derivation import Derivation, Summand, matrix_square, number_json, square
from moments.model.problem import Problem
from moments.presolve import univariate
from moments.presolve.univariate import End, Interval
from moments.support import deadline

VISITS = 12  # of each constraint
_WORTHWHILE_SHRINKING = 0.95  # a smaller gain is kept, but does not send the neighbours round again
_CROSSING = Fraction(1, 10**12)  # bounds that cross by less than this part of their size only touch
_LARGEST = 1e100
_MOST_CROSS_TERMS = 2000  # in a constraint whose unbounded cross terms are worth replacing


@dataclass(frozen=True)
class Box:
    """An end is an exact number or a float infinity. `empty` says that no point at all is feasible."""

    lower: tuple[End, ...]
    upper: tuple[End, ...]
    empty: bool = False

    @classmethod
    def everything(cls, count: int) -> Box:
        return cls((-math.inf,) * count, (math.inf,) * count)

    def bounded(self, index: int) -> bool:
        return self.lower[index] != -math.inf and self.upper[index] != math.inf

    @property
    def finite(self) -> bool:
        return all(map(self.bounded, range(len(self.lower))))

    def holds(self, other: Box) -> bool:
        ends = zip(self.lower, other.lower, other.upper, self.upper, strict=True)
        return other.empty or (not self.empty and all(a <= b and c <= d for a, b, c, d in ends))

    def range_of(self, polynomial: RationalPolynomial) -> Interval:
        return self.floor_of(polynomial), -self.floor_of(-polynomial)

    def floor_of(self, polynomial: RationalPolynomial) -> End:
        return -_Split(-polynomial).maximum(list(zip(self.lower, self.upper, strict=True)))

    def derive_floor(self, polynomial: RationalPolynomial, floor: Number, derivation: Derivation) -> int:
        """The fact polynomial − floor ≥ 0, for a floor that `range_of` allows and a box that is derived."""
        hints = _Split(-polynomial).hints(list(zip(self.lower, self.upper, strict=True)))
        return derivation.combine(polynomial - floor, **hints)


@dataclass(frozen=True)
class _Constraint:
    """polynomial ≥ 0. `derive` gives its fact, or that of the equality whose negative it is."""

    polynomial: RationalPolynomial
    derive: Callable[[Derivation], int] | None = None
    negated: bool = False

    def fact(self, derivation: Derivation) -> int:
        if self.negated:
            return derivation.equality(-self.polynomial)
        if self.derive is None or derivation.knows(self.polynomial):
            return derivation.fact(self.polynomial)
        return self.derive(derivation)


def feasible_box(
    problem: Problem,
    cutoff: Number | None = None,
    *,
    visits: int = VISITS,
    derivation: Derivation | None = None,
) -> Box:
    """A box that holds every feasible point; with a `cutoff`, every one whose objective is at most that.

    With a `derivation`, which must know the constraints and cutoff − objective, each step is written to it.
    """
    constraints = list(map(_Constraint, problem.inequalities))
    for h in problem.equalities:
        constraints += [_Constraint(h), _Constraint(-h, negated=True)]
    constraints += _minors(problem)
    if cutoff is not None and not problem.ratios:
        constraints += [_Constraint(-problem.objective + cutoff), *_square_limits(problem, cutoff)]
    return _propagate(constraints, problem, visits, derivation)


def _minors(problem: Problem) -> Iterator[_Constraint]:
    def combined(claim: RationalPolynomial, *term: Any) -> _Constraint:
        return _Constraint(claim, lambda derivation: derivation.combine(claim, [(1, *term)]))

    for k, m in enumerate(problem.matrices):
        for i, row in enumerate(m):
            yield combined(row[i], [], matrix_square(k, [ZERO] * i + [ONE]))
        for j, i in sorted(itertools.combinations(range(len(m)), 2), key=lambda pair: pair[::-1]):
            yield combined(m[i][i] * m[j][j] - m[i][j] ** 2, [["minor", k, [i, j]]])


def _square_limits(problem: Problem, cutoff: Number) -> list[_Constraint]:
    """Where f ≤ cutoff and f − Σ w·p² is never below m, each |p| is at most √((cutoff − m)/w)."""
    squares = [(weight, p) for weight, p in problem.squares if weight > 0]
    rest = problem.objective - RationalPolynomial.sum(p * p * weight for weight, p in squares)
    everything = Box.everything(problem.count)
    least = everything.floor_of(rest) if squares else -math.inf
    if isinstance(least, float) or least >= cutoff:
        return []

    def derive(k: int, limit: Number, claim: RationalPolynomial, derivation: Derivation) -> int:
        """2·limit·(limit ± p) = (limit ± p)² + limit² − p²."""
        share = Fraction(1, 2) / limit / squares[k][0]
        facts = derivation.fact(-problem.objective + cutoff), everything.derive_floor(rest, least, derivation)
        terms: list[Summand] = [
            (share * w, [], square(claim if j == k else p)) for j, (w, p) in enumerate(squares)
        ]
        return derivation.combine(claim, [*terms, *((share, [fact]) for fact in facts)])

    limits = [root_above(Fraction(cutoff - least) / weight) for weight, _ in squares]
    return [
        _Constraint(side + limit, functools.partial(derive, k, limit, side + limit))
        for k, (limit, (_, p)) in enumerate(zip(limits, squares, strict=True))
        for side in (p, -p)
    ]


def _propagate(
    constraints: Sequence[_Constraint], problem: Problem, most_visits: int, derivation: Derivation | None
) -> Box:
    splits = [_Split(constraint.polynomial) for constraint in constraints]
    users = defaultdict(list)
    for number, split in enumerate(splits):
        for index in split.variables if len(split.variables) > 1 else ():
            users[index].append(number)
    intervals: list[Interval] = [(-math.inf, math.inf)] * problem.count
    queue = deque(sorted(range(len(splits)), key=lambda number: len(splits[number].variables)))
    waiting, visits, empty = set(queue), [0] * len(splits), False
    while queue and not empty:
        number = queue.popleft()
        if len(splits[number].variables) > 1 and deadline.expired():
            break
        waiting.remove(number)
        visits[number] += 1
        changes = _changes(splits[number], intervals, problem.integers)
        empty = changes is None or any(low > high for low, high in changes.values())
        if derivation is not None and changes != {}:
            _derive_changes(constraints[number], splits[number].hints(intervals), changes, derivation)
        for index, new in () if changes is None or empty else changes.items():
            old, intervals[index] = intervals[index], new
            if _shrank(old, new):
                due = [
                    k for k in users[index] if k not in waiting and visits[k] < most_visits and k != number
                ]
                queue.extend(due)
                waiting.update(due)
    return Box(tuple(low for low, _ in intervals), tuple(high for _, high in intervals), empty)


def _changes(
    split: _Split, intervals: Sequence[Interval], integers: frozenset[int]
) -> dict[int, Interval] | None:
    """The intervals that shrink. Where nothing is left, the ends cross; None is a constant that is negative."""
    if not split.variables:
        return None if split.maximum(intervals) < 0 else {}
    changes: dict[int, Interval] = {}
    for index, interval in split.narrowed(intervals):
        old = intervals[index]
        if interval is None:
            if integers.issuperset(split.variables) or split.excludes(index, intervals):
                return {index: (1, 0)}
            continue
        low, high = _kept_end(old[0], interval[0]), _kept_end(old[1], interval[1])
        if index in integers:
            low = low if isinstance(low, float) else math.ceil(low)
            high = high if isinstance(high, float) else math.floor(high)
        if (low, high) != old:
            changes[index] = low, high
    return changes


def _derive_changes(
    constraint: _Constraint,
    hints: dict[str, Any],
    changes: dict[int, Interval] | None,
    derivation: Derivation,
) -> None:
    fact = constraint.fact(derivation)
    if changes is None:
        derivation.combine(None, [(-1 if constraint.negated else 1, [fact])])
        return
    ends = ((i, None if a == -math.inf else a, None if b == math.inf else b) for i, (a, b) in changes.items())
    derivation.narrow(fact, ends, negated=constraint.negated, **hints)


def _kept_end(old: End, new: End) -> End:
    return new if -_LARGEST < new < _LARGEST else old


def _shrank(old: Interval, new: Interval) -> bool:
    if isinstance(old[0], float) or isinstance(old[1], float):
        return new != old
    return new[1] - new[0] < _WORTHWHILE_SHRINKING * (old[1] - old[0])


class _Split:
    """A polynomial as a constant, a coefficient list for each variable, and cross terms."""

    def __init__(self, polynomial: RationalPolynomial) -> None:
        self.variables = polynomial.variables
        self._constant = polynomial[()]
        self._parts: dict[int, dict[int, Number]] = defaultdict(dict)
        self._cross: list[tuple[Term, Number]] = []
        for term, value in polynomial.terms.items():
            if term and term[0] == term[-1]:
                self._parts[term[0]][len(term)] = value
            elif term:
                self._cross.append((term, value))

    def maximum(self, intervals: Sequence[Interval]) -> End:
        constant, parts = self._separated(intervals)
        maxima = [part.maximum(intervals[index]) for index, part in parts.items()]
        return math.inf if math.inf in (constant, *maxima) else constant + sum(maxima)

    def hints(self, intervals: Sequence[Interval]) -> dict[str, Any]:
        """What the checker needs to separate the polynomial as closely as is done here."""
        ends = ((term, _monomial_range(term, intervals)[value > 0]) for term, value in self._cross)
        cuts = ((i, part.cuts(intervals[i])) for i, part in self._separated(intervals)[1].items())
        return {
            "means": [list(term) for term, end in ends if isinstance(end, float)],
            "cuts": [[i, list(map(number_json, places))] for i, places in cuts if places],
        }

    def narrowed(self, intervals: Sequence[Interval]) -> list[tuple[int, Interval | None]]:
        """The intervals that this polynomial's being ≥ 0 leaves; None where it leaves nothing."""
        return [(i, part.hull(rest, intervals[i])) for i, part, rest in self._isolated(intervals)]

    def excludes(self, index: int, intervals: Sequence[Interval]) -> bool:
        """Whether nothing is left even when the constraint is eased by more than rounding could explain."""
        isolated = ((part, rest) for i, part, rest in self._isolated(intervals) if i == index)
        eased = (
            (part, rest + _CROSSING * (magnitude(rest) + magnitude(self._constant)))
            for part, rest in isolated
        )
        return any(part.hull(rest, intervals[index]) is None for part, rest in eased)

    def _isolated(self, intervals: Sequence[Interval]) -> list[tuple[int, univariate.TwoSided, Number]]:
        """Each variable's part, with the most that the rest of the polynomial can be, where that is finite."""
        constant, parts = self._separated(intervals)
        if isinstance(constant, float):
            return []
        if len(parts) == 1:
            return [(index, part, constant) for index, part in parts.items()]
        maxima, unbounded = {}, []
        for index, part in parts.items():
            most = part.maximum(intervals[index])
            if isinstance(most, float):
                unbounded.append(index)
                if len(unbounded) > 1:
                    return []
            else:
                maxima[index] = most
        total = constant + sum(maxima.values())
        return [(index, parts[index], total - maxima.get(index, 0)) for index in unbounded or parts]

    def _separated(self, intervals: Sequence[Interval]) -> tuple[End, dict[int, univariate.TwoSided]]:
        """A constant and one part a variable, whose sum is at least the polynomial on the box."""
        constant = self._constant
        absolute: dict[int, dict[int, Number]] = defaultdict(lambda: defaultdict(int))
        # In a dense polynomial most terms have the same powers of the same intervals, and fractions are slow.
        first: dict[Interval, int] = {}
        alike = {i: first.setdefault(intervals[i], i) for i in self.variables} if self._cross else {}
        ranges: dict[tuple[tuple[int, int], ...], Interval] = {}
        for term, value in self._cross:
            if (kind := tuple((alike[i], term.count(i)) for i in term)) not in ranges:
                ranges[kind] = _monomial_range(term, intervals)
            low, high = ranges[kind]
            end = high if value > 0 else low
            if not isinstance(end, float):
                constant += value * end
            elif len(self._cross) > _MOST_CROSS_TERMS:
                return math.inf, {}
            else:
                for index in term:
                    absolute[index][len(term)] += Fraction(magnitude(value), len(term))
        indices = sorted({*self._parts, *absolute})
        return constant, {
            i: univariate.TwoSided(self._parts.get(i, {}), absolute.get(i, {})) for i in indices
        }


def _monomial_range(term: Term, intervals: Sequence[Interval]) -> Interval:
    total: Interval = (1, 1)
    for index in set(term):
        (low, high), power = intervals[index], term.count(index)
        ends = [low**power, high**power] + [0] * (low < 0 < high)
        corners = [univariate.times(a, b) for a in total for b in (min(ends), max(ends))]
        total = min(corners), max(corners)
    return total
