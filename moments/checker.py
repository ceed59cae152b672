"""Checks a moment-geometry certificate in exact arithmetic:  python -I -S checker.py FILE

It prints the problem and the claim, and exits with 0 only if the claim is proved. It trusts nothing but Python.

A number is a text "p/q", or a JSON number, where 0.1 means the nearest double. A polynomial is a list of terms:
["5", 0, 0, 2] is 5·x0²·x2. `Derivation` holds the rules; all above it is arithmetic, and all below it the claims.

A derivation speaks of an arbitrary feasible point. It keeps a list of *facts* that hold there (p ≥ 0, or p = 0),
numbered from 0 and starting with the constraints, and a *box* that holds the point. Each step applies one rule:

combine    The claim, less a sum of terms, is ≥ 0 on the box. Each term is a weight ≥ 0 times facts, distances to the
           box's faces, principal minors and a sum of squares; or it has an equality as a factor, and is 0. So the
           claim is ≥ 0. With no claim, the terms add up to something negative on the box: a contradiction.
equal      p ≥ 0 and −p ≥ 0, so p = 0.
narrow     A fact would be negative if a variable lay beyond a new end, so the box shrinks. Integers round inwards.
define     A new variable is a polynomial in the others, or the reciprocal of one that cannot be 0. Such a number
           exists at every point, so nothing is lost.
suppose    Two cases: p < 0 or p ≥ 0. Up to its `end`, take the first, as the fact −p ≥ 0; or −p − 1 ≥ 0 if p takes
           only whole values. Branching supposes x − c < 0, and a cutoff supposes objective − bound < 0.
end        The first case is impossible: a contradiction was reached, or the last fact is p ≥ 0 for an open
           supposition p < 0. All that followed from it is dropped, and p ≥ 0 is kept.
stationary Under one supposition p < 0, the box is finite. So p has a least value on the closed feasible set, and we
           may take the point to be where it does. By Fritz John's theorem the gradients of p, the equalities and the
           active inequalities are dependent there. Hence, for any set J of inequalities, a full minor of the gradients
           of p, the equalities and J, times the inequalities outside J, is 0: one of those is active, or J holds all.

The claims, where a maximum of f is a minimum of −f:

bound      The last fact gives objective − bound ≥ 0.    infeasible   The steps reach a contradiction.
unbounded  On a curve x(t), polynomial in t and 1/t, leading coefficients show that for all large whole t the point
           is feasible, and that the objective falls without end.
negative   The objective is negative at a feasible point.
sos        The objective equals a sum of squares.
not_sos    A linear functional is negative on the objective, and ≥ 0 on every square that could occur in it.
integral   For measures on given sets: the objective's integrand, less multiples of the conditions' integrands, is
           derived to be ≥ 0 on each set. Integrating gives the bound.
"""

import json
import math
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from decimal import Decimal
from fractions import Fraction
from itertools import combinations, combinations_with_replacement, pairwise
from operator import mul
from typing import Any, NamedTuple

FORMAT, VERSION = "moment-geometry certificate", 2
LARGEST_FILE, MOST_DEGREE, MOST_BITS = 256 * 2**20, 400, 100_000
FREE_WORK, WORK_PER_BYTE = 500_000, 50  # in products of small terms: a short file cannot take long

Monomial = tuple[int, ...]  # its variables' numbers, sorted
End = Any  # a Fraction or an int; a float only if it is infinite
Interval = tuple[End, End]
INF, SENSES = math.inf, {"min": 1, "max": -1}
work_left: ContextVar[list[float]] = ContextVar("work_left")


class Refusal(Exception):
    """The certificate does not prove its claim. The message says why."""


def need(condition: object, cause: str) -> None:
    if not condition:
        raise Refusal(cause)


def spend(count: float, bits: int = 0) -> None:
    """Charge for so many operations on numbers of this length, before they are done."""
    left = work_left.get()
    left[0] -= count * (1 + (bits / 1000) ** 2)
    need(left[0] >= 0 and bits <= MOST_BITS, "it needs more arithmetic than a file of its size may")


def index(value: Any, count: int) -> int:
    need(type(value) is int and 0 <= value < count, f"{value!a:.40} is not a whole number below {count}")
    return value


def number(value: Any) -> Fraction:
    text = isinstance(value, str) and re.fullmatch(r"-?[0-9]{1,4000}(/[0-9]{1,4000})?", value)
    need(text or type(value) in (int, float), f"{value!a:.40} is not a number of at most 4000 digits")
    return Fraction(value)


def in_full(value: Any) -> str:
    """A double's shortest decimal is another number than the one that is checked."""
    return str(Decimal(value) if isinstance(value, float) else value)


def whole_bits(rows: Any) -> int:
    """The most bits in a matrix. It raises unless every entry is a whole number, as soundness needs."""
    return max((entry.bit_length() for row in rows for entry in row), default=0)


def parse(text: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        need(len(table := dict(pairs)) == len(pairs), "a key stands twice in one object")
        return table

    try:
        return json.loads(text, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise Refusal(f"it is not JSON, or nests too deeply: {str(error)!a:.200}") from None


class Poly(NamedTuple):
    """Σ terms[m]·m / den, with den > 0. What `total` returns is in lowest terms, so equal ones compare equal."""

    terms: dict[Monomial, int]
    den: int = 1

    @property
    def bits(self) -> int:
        return max([self.den, *map(abs, self.terms.values())]).bit_length()

    @property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    def at(self, monomial: Monomial) -> Fraction:
        return Fraction(self.terms.get(monomial, 0), self.den)


ZERO, ONE = Poly({}), Poly({(): 1})
SCALAR: list[tuple[Poly, ...]] = [(ONE,)]  # the matrix of a plain sum of squares


def variable(i: int) -> Poly:
    return Poly({(i,): 1})


def total(*parts: tuple[Any, Poly]) -> Poly:
    """Σ weight·polynomial."""
    den, terms = 1, defaultdict[Monomial, int](int)
    for part_den in {weight.denominator * p.den for weight, p in parts}:
        den = math.lcm(den, part_den)
        spend(1, den.bit_length())
    for weight, p in parts:
        factor = weight.numerator * (den // (weight.denominator * p.den))
        spend(len(p.terms) + 1, factor.bit_length() + p.bits)
        for monomial, value in p.terms.items():
            terms[monomial] += factor * value
    common = math.gcd(den, *terms.values())
    return Poly({monomial: value // common for monomial, value in terms.items() if value}, den // common)


def product(*factors: Poly) -> Poly:
    left, *others = factors or (ONE,)
    for right in others:
        need((degree := left.degree + right.degree) <= MOST_DEGREE, f"a degree is above {MOST_DEGREE}")
        spend((len(left.terms) + 1) * (len(right.terms) + 1) * (0.5 + degree / 10), left.bits + right.bits)
        terms = defaultdict[Monomial, int](int)
        for a, x in left.terms.items():
            for b, y in right.terms.items():
                terms[tuple(sorted(a + b))] += x * y
        left = Poly(terms, left.den * right.den)
    return left


def rewritten(p: Poly, images: dict[int, tuple[int, Poly]]) -> Poly:
    """For images[i] = (k, q): with q in place of each k-th power of variable i."""
    parts = []
    for monomial, value in p.terms.items():
        kept, factors = [], []
        for i, count in Counter(monomial).items():
            power, image = images.get(i, (count + 1, ONE))
            kept += [i] * (count % power)
            factors += [image] * (count // power)
        parts.append((1, product(Poly({tuple(kept): value}, p.den), *factors)))
    return total(*parts)


def derivative(p: Poly, i: int) -> Poly:
    spend(4 + len(p.terms))
    lowered = {m[: m.index(i)] + m[m.index(i) + 1 :]: v * m.count(i) for m, v in p.terms.items() if i in m}
    return Poly(lowered, p.den)


def determinant(rows: Sequence[Sequence[Poly]]) -> Poly:
    spend(5 + len(rows) ** 3)
    minors = (determinant([[*row[:j], *row[j + 1 :]] for row in rows[1:]]) for j in range(len(rows)))
    return total(*(((-1) ** j, product(rows[0][j], m)) for j, m in enumerate(minors))) if rows else ONE


def gram_matrix(squares: Any, size: int) -> list[list[int]]:
    """The lower triangle of a semidefinite matrix G, from the rows of a factor L, which may end early.

    G is LLᵀ unless it is given. Then G − LLᵀ must be diagonally dominant, which is semidefinite by Gershgorin.
    """
    need(len(factor := squares["factor"]) == size, "a factor needs a row for each polynomial of its basis")
    spend(size * (size + sum(map(len, factor)) / 20), 2 * whole_bits(factor))
    square = [[sum(map(mul, row, other)) for other in factor[: i + 1]] for i, row in enumerate(factor)]
    whole_bits(gram := squares.get("gram", square))
    rest = [[g - s for g, s in zip(*rows, strict=True)] for rows in zip(gram, square, strict=True)]
    for i, row in enumerate(rest):
        beside = sum(map(abs, row[:i])) + sum(abs(lower[i]) for lower in rest[i + 1 :])
        need(row[i] >= beside, "a Gram matrix is not shown to be semidefinite")
    return gram


def quadratic_form(gram: list[list[int]], basis: list[Poly], rows: list[int], matrix: Any) -> Poly:
    """Σ gram[i][j]·basis[i]·basis[j]·matrix[rows[i]][rows[j]], which is ≥ 0 where both matrices are ⪰ 0."""
    size = sum(len(z.terms) * (1 + z.degree / 10) for z in basis)
    spend(size**2 / 2, whole_bits(gram) + 2 * max(z.bits for z in basis))
    sums = defaultdict[tuple[int, int, int], dict[Monomial, int]](lambda: defaultdict(int))
    for i, (z, line) in enumerate(zip(basis, gram, strict=True)):
        for j, entry in enumerate(line):
            terms, weight = sums[rows[i], rows[j], z.den * basis[j].den], entry if i == j else 2 * entry
            for a, x in z.terms.items():
                for b, y in basis[j].terms.items():
                    terms[tuple(sorted(a + b))] += weight * x * y
    return total(*((1, product(Poly(terms, den), matrix[a][b])) for (a, b, den), terms in sums.items()))


def length(value: End) -> int:
    return 0 if isinstance(value, float) else value.numerator.bit_length() + value.denominator.bit_length()


def times(a: End, b: End) -> End:
    if isinstance(a, float) or isinstance(b, float):
        return 0 if a == 0 or b == 0 else INF if (a > 0) == (b > 0) else -INF
    spend(1, length(a) + length(b))
    return a * b


def power_of(x: End, k: int) -> End:
    spend(1, k * length(x))
    return x**k


def summed(ceilings: Iterable[End]) -> End:
    result = 0
    for value in ceilings:
        if isinstance(value, float):
            return INF
        result += value
        spend(1, length(result))
    return result


def monomial_range(monomial: Monomial, box: dict[int, Interval]) -> Interval:
    ends: Sequence[End] = [1]
    for i, power in Counter(monomial).items():
        low, high = box[i]
        powers = [power_of(low, power), power_of(high, power)] + [0] * (low < 0 < high)
        ends = [times(a, b) for a in {min(ends), max(ends)} for b in powers]
    return min(ends), max(ends)


def trimmed(p: list[End]) -> list[End]:
    """A polynomial in one variable lists its coefficients from the constant up to the last that is not 0."""
    return p[: 1 + max(k for k, c in enumerate(p) if c or not k)]


def value_at(p: Sequence[End], x: End) -> End:
    """At an infinite x, the limit."""
    if isinstance(x, float):
        return times(p[-1], x ** (len(p) - 1)) if len(p) > 1 else p[0]
    result = 0
    for coefficient in reversed(p):
        result = times(result, x) + coefficient
    return result


def taylor_ceiling(p: Sequence[End], origin: End, side: int, width: End) -> End:
    """On 0 ≤ t ≤ width, p(origin + side·t) is at most its constant plus its positive terms at the far end."""
    if isinstance(origin, float):
        return INF
    den, degree, (a, b) = math.lcm(*(c.denominator for c in p)), len(p) - 1, origin.as_integer_ratio()
    spend(5 * degree + degree**2 / 20, degree * length(origin) // 2 + den.bit_length())
    q = [int(c * den) * b ** (degree - k) for k, c in enumerate(p)]  # den·b^degree·p(y/b), shifted to y = a
    for start in range(degree):
        for k in reversed(range(start, degree)):
            q[k] += a * q[k + 1]
    gains = [q[0], *(max(c * side**k, 0) for k, c in enumerate(q) if k)]
    return times(value_at(trimmed(gains), times(width, b)), Fraction(1, den * b**degree))


def ceiling(p: Sequence[End], low: End, high: End) -> End:
    """At least the maximum of p on the interval, and exactly that up to degree 2."""
    if len(p) > 3:
        width = summed([high, -low])
        return min(taylor_ceiling(p, low, 1, width), taylor_ceiling(p, high, -1, width))
    vertex = [Fraction(-p[1], 2 * p[2])] if len(p) == 3 else []
    return max(value_at(p, x) for x in (low, high, *vertex) if low <= x <= high)


def is_negative(p: Sequence[End], low: End, high: End, left_out: End) -> bool:
    """Whether p < 0 on [low, high] without the end `left_out`. Up to degree 2, a maximum is at one place."""
    if low > high or low == high == left_out or (most := ceiling(p, low, high)) < 0:
        return True
    at_ends = [end for end in (low, high) if value_at(p, end) == 0]
    return most == 0 and len(p) <= 3 and at_ends == [left_out]


class Separated:
    """On the box, den·p ≤ constant + Σ parts[i](xᵢ), where a part is a polynomial on each of some intervals.

    A term in several variables is bounded by the box; or, if the step lists it in `means`, by the inequality
    of the means, |x₁⋯x_d| ≤ Σ|xₖ|^d / d. Intervals are cut at 0, and at the step's `cuts` for a closer bound.
    """

    def __init__(self, p: Poly, box: dict[int, Interval], step: Any) -> None:
        means, cuts, constants = set(map(tuple, step.get("means", ()))), dict(step.get("cuts", ())), []
        plain, absolute = (defaultdict[int, dict[int, End]](lambda: defaultdict(int)) for _ in range(2))
        for monomial, value in p.terms.items():
            if monomial and monomial[0] == monomial[-1]:
                plain[monomial[0]][len(monomial)] += value
            elif monomial and monomial in means:
                for i in monomial:
                    absolute[i][len(monomial)] += Fraction(abs(value), len(monomial))
            else:
                constants.append(times(value, monomial_range(monomial, box)[value > 0]))
        self.constant, self.parts = summed(constants), defaultdict[int, list[Any]](list)
        for i in {*plain, *absolute}:
            (low, high), top = box[i], max([*plain[i], *absolute[i]])
            inner: set[End] = {0, *map(number, cuts.get(i, ()))} if top > 1 else set()
            for a, b in pairwise([low, *sorted(cut for cut in inner if low < cut < high), high]):
                piece = [plain[i][k] + (-1 if a < 0 else 1) ** k * absolute[i][k] for k in range(top + 1)]
                self.parts[i].append((trimmed(piece), a, b))
        self.maxima = {i: max(ceiling(*piece) for piece in part) for i, part in self.parts.items()}
        self.maximum = summed([self.constant, *self.maxima.values()])


class Derivation:
    """The first facts are the inequalities, the equalities, and q·t − p = 0 for each ratio p/q of the objective.

    Those t are the variables that follow the problem's own. A point where some q is 0 is not feasible.
    """

    def __init__(self, problem: Any, box: Any = None) -> None:
        keys = "variables sense objective ratios inequalities equalities psd integers definitions squares"
        need(set(problem) <= set(keys.split()), "the problem has an item that this checker does not know")
        self.names = names = problem["variables"]
        need(len(set(names)) == len(names), "two variables have one name")
        need(all(0 < len(n) <= 200 and n.isprintable() for n in names), "a name is too long or not printable")
        self.box: dict[int, Interval] = dict.fromkeys(range(len(names)), (-INF, INF))
        self.sense, read = SENSES[problem["sense"]], self.polynomial
        self.objective = self.goal = total((self.sense, read(problem["objective"])))
        self.ratios = [(total((self.sense, read(p))), read(q)) for p, q in problem["ratios"]]
        self.inequalities = [read(g) for g in problem["inequalities"]]
        self.equalities = [read(h) for h in problem["equalities"]]
        self.matrices = [[tuple(map(read, row)) for row in matrix] for matrix in problem["psd"]]
        need(all(m == list(zip(*m, strict=True)) for m in self.matrices), "a matrix is not symmetric")
        self.integers = {index(i, len(names)) for i in problem.get("integers", ())}
        self.lines = [f"{self.text(g)} >= 0" for g in self.inequalities]
        self.lines += [f"{self.text(h)} = 0" for h in self.equalities]
        self.lines += [f"semidefinite {[list(map(self.text, row)) for row in m]}" for m in self.matrices]
        self.lines += [f"{self.name(i)} is an integer" for i in sorted(self.integers)]
        for definition in problem.get("definitions", ()):
            self.constrain(*definition)
        # Each fact is a polynomial, and whether it is an equality. The hint `squares` is not read.
        self.facts = [(g, False) for g in self.inequalities] + [(h, True) for h in self.equalities]
        for t, (p, q) in enumerate(self.ratios, len(names)):
            self.box[t], self.goal = (-INF, INF), total((1, self.goal), (1, variable(t)))
            self.facts.append((total((1, product(q, variable(t))), (-1, p)), True))
        self.is_plain = not (self.ratios or self.matrices or self.integers or box)
        self.contradiction = False
        self.suppositions: list[tuple[Poly, int, dict[int, Interval], set[int]]] = []
        for i, (low, high) in enumerate(zip(box["lower"], box["upper"], strict=True) if box else ()):
            self.shrink(i, -INF if low == "-inf" else number(low), INF if high == "inf" else number(high))
            self.lines.append(f"and ONLY where {in_full(low)} <= {self.name(i)} <= {in_full(high)}")

    def constrain(self, i: int, kind: str, power: int, *given: Any) -> None:
        """The constraints that say that variable i is a maximum, a root ≥ 0 or a reciprocal, and no more."""
        t, arguments = self.polynomial([[1, i]]), [self.polynomial(p) for p in given]
        gaps, powers = [total((1, t), (-1, p)) for p in arguments], [t] * index(power, MOST_DEGREE)
        need(kind == "max" or (kind in ("root", "reciprocal") and len(given) == 1), "an unknown definition")
        self.inequalities += {"max": gaps, "root": [t], "reciprocal": []}[kind]
        sides = {"max": (gaps, ZERO), "root": (powers, arguments[0]), "reciprocal": ([t, *arguments], ONE)}
        self.equalities.append(total((1, product(*sides[kind][0])), (-1, sides[kind][1])))
        shown = [*map(self.text, arguments), *[str(power)] * (kind == "root")]
        self.lines.append(f"{self.name(i)} = {kind}({', '.join(shown)}){' >= 0' * (kind == 'root')}")

    def polynomial(self, terms: Any) -> Poly:
        parts = []
        for value, *monomial in terms:
            need(len(monomial) <= MOST_DEGREE, f"a degree is above {MOST_DEGREE}")
            need(all(type(i) is int and i in self.box for i in monomial), "a term has an unknown variable")
            parts.append((number(value), Poly({tuple(sorted(monomial)): 1})))
        return total(*parts)

    def name(self, i: int) -> str:
        given = self.names[i] if i < len(self.names) else f"signed ratio {i - len(self.names) + 1}"
        return given if re.fullmatch(r"(?a)(?!\d)[\wα-ξπ-ω]+(\[[\d, ]+\])?", given) else ascii(given)

    def text(self, p: Poly) -> str:
        words = []
        for monomial in sorted(p.terms, key=lambda m: (-len(m), m)):
            factors = [self.name(i) + f"^{k}" * (k > 1) for i, k in Counter(monomial).items()]
            size = [str(abs(p.at(monomial)))] * (abs(p.at(monomial)) != 1 or not monomial)
            words += ["-" if p.terms[monomial] < 0 else "+", "*".join(size + factors)]
        return " ".join(words).removeprefix("+ ") or "0"

    def statement(self) -> list[str]:
        ratios = (f" + ({self.text(total((self.sense, p)))})/({self.text(q)})" for p, q in self.ratios)
        objective = self.text(total((self.sense, self.objective))) + "".join(ratios)
        opening = f"{'minimize' if self.sense == 1 else 'maximize'}    {objective}"
        names = "variables   " + ", ".join(map(self.name, range(len(self.names))))
        return [names, opening, *(f"subject to  {line}" for line in self.lines)]

    def fact(self, k: Any) -> tuple[Poly, bool]:
        return self.facts[index(k, len(self.facts))]

    def shrink(self, i: int, low: End, high: End) -> None:
        if i in self.integers:
            low, high = low if low == -INF else math.ceil(low), high if high == INF else math.floor(high)
        low, high = max(low, self.box[i][0]), min(high, self.box[i][1])
        self.contradiction |= low > high
        if low <= high:
            self.box[i] = (low, high)

    def learn(self, p: Poly) -> None:
        """The new fact p ≥ 0. If it is a bound on one variable, the box takes it up."""
        self.facts.append((p, False))
        monomials = [monomial for monomial in p.terms if monomial]
        self.contradiction |= not monomials and p.at(()) < 0
        if len(monomials) == 1 == len(monomials[0]):
            end, rising = -p.at(()) / p.at(monomials[0]), p.terms[monomials[0]] > 0
            self.shrink(monomials[0][0], *((end, INF) if rising else (-INF, end)))

    def is_whole(self, p: Poly) -> bool:
        return p.den == 1 and all(self.integers.issuperset(monomial) for monomial in p.terms)

    def range_of(self, p: Poly) -> Interval:
        low, high = (Separated(total((sign, p)), self.box, {}).maximum for sign in (-1, 1))
        return times(low, Fraction(-1, p.den)), times(high, Fraction(1, p.den))

    def factor(self, given: Any) -> tuple[Poly, bool]:
        """A fact's number, ["lower", i], ["upper", i] or ["minor", matrix, rows]; and whether it is 0."""
        if not isinstance(given, list):
            return self.fact(given)
        if given[0] == "minor":
            matrix = self.matrices[index(given[1], len(self.matrices))]
            rows = sorted({index(row, len(matrix)) for row in given[2]})
            return determinant([[matrix[i][j] for j in rows] for i in rows]), False
        sign, i = {"lower": 1, "upper": -1}[given[0]], index(given[1], 2**31)
        need(not isinstance(end := self.box[i][sign < 0], float), "a variable has no such bound")
        return Poly({(i,): sign * end.denominator, (): -sign * end.numerator}, end.denominator), False

    def term(self, weight: Any, given: Any, multiplier: Any = None) -> tuple[Fraction, Poly]:
        """A multiplier is a polynomial, or squares {basis, factor, gram}, with {matrix, rows} for a matrix."""
        weight, factors = number(weight), [self.factor(factor) for factor in given]
        vanishes, polynomials = any(zero for _, zero in factors), [p for p, _ in factors]
        need(vanishes or weight >= 0, "a weight is negative")
        if isinstance(multiplier, list):
            need(vanishes, "only an equality may be multiplied by any polynomial")
            polynomials.append(self.polynomial(multiplier))
        elif multiplier is not None:
            basis, matrix = list(map(self.polynomial, multiplier["basis"])), SCALAR
            if "matrix" in multiplier:
                matrix = self.matrices[index(multiplier["matrix"], len(self.matrices))]
            rows = [index(row, len(matrix)) for row in multiplier.get("rows", [0] * len(basis))]
            polynomials.append(quadratic_form(gram_matrix(multiplier, len(basis)), basis, rows, matrix))
        return weight, product(*polynomials)

    def solved(self, k: Any, i: Any) -> tuple[int, Poly]:
        """An equality, as what the highest power of variable i that stands alone in it is equal to."""
        p, vanishes = self.fact(k)
        need(vanishes, "only an equality may be substituted")
        lead = max(monomial for monomial in p.terms if set(monomial) == {i})
        return len(lead), total((1, Poly({lead: 1})), (-1 / p.at(lead), p))

    def combine(self, step: Any) -> None:
        """{claim, terms: [[weight, factors, multiplier], …], modulo: lists of [equality, variable] to rewrite by}"""
        claim = self.polynomial(step.get("claim", ()))
        excess = total((-1, claim), *(self.term(*term) for term in step["terms"]))
        for equalities in step.get("modulo", ()):
            excess = rewritten(excess, {i: self.solved(k, i) for k, i in equalities})
        most = Separated(excess, self.box, step).maximum
        need(most < 0 or (most == 0 and "claim" in step), "the terms do not add up to the claim")
        self.learn(claim if "claim" in step else total((-1, ONE)))

    def equal(self, step: Any) -> None:
        (p, _), (q, _) = map(self.fact, step["facts"])
        need(not total((1, p), (1, q)).terms, "the facts are not opposite")
        self.facts.append((p, True))

    def narrow(self, step: Any) -> None:
        """{fact, negated, ends: [[variable, low, high], …]}. Beyond an end, the part plus the rest's most is < 0."""
        p, vanishes = self.fact(step["fact"])
        need(vanishes or not step.get("negated"), "only an equality may be negated")
        split = Separated(total((-1, p)) if step.get("negated") else p, self.box, step)
        unbounded = {i for i, most in split.maxima.items() if most == INF}
        finite = summed([split.constant, *(most for most in split.maxima.values() if most != INF)])
        box = {index(i, 2**31): self.box[i] for i, _, _ in step["ends"]}
        for i, *given in step["ends"]:
            need(i in split.parts and unbounded <= {i} and finite != INF, "the other terms have no maximum")
            rest, whole = finite - (0 if unbounded else split.maxima[i]), i in self.integers
            spend(8 * len(split.parts[i]))
            low, high = (old if end is None else number(end) for old, end in zip(box[i], given, strict=True))
            for piece, a, b in split.parts[i]:
                piece = [piece[0] + rest, *piece[1:]]
                below = math.ceil(low) - 1 if whole and low > a else low
                above = math.floor(high) + 1 if whole and high < b else high
                need(is_negative(piece, a, min(b, below), low), "a lower end cuts too deep")
                need(is_negative(piece, max(a, above), b, high), "an upper end cuts too deep")
            self.shrink(i, low, high)

    def define(self, step: Any) -> None:
        """{variable, value} or {variable, reciprocal}. The new fact is the equality that defines it."""
        need((i := index(step["variable"], 2**31)) not in self.box, "the variable exists already")
        p = self.polynomial(step["reciprocal"] if "reciprocal" in step else step["value"])
        low, high = self.range_of(p)
        if "reciprocal" in step:
            is_denominator = any(q in (p, total((-1, p))) for _, q in self.ratios)
            need(low > 0 or high < 0 or is_denominator, "the denominator may be 0")
            self.box[i], equality = (-INF, INF), total((1, product(p, variable(i))), (-1, ONE))
        else:
            self.box[i], equality = (low, high), total((1, variable(i)), (-1, p))
            self.integers |= {i} if self.is_whole(p) else set()
        self.facts.append((equality, True))

    def suppose(self, step: Any) -> None:
        p = self.polynomial(step["negative"])
        spend(len(self.box) / 20)
        self.suppositions.append((p, len(self.facts), dict(self.box), set(self.integers)))
        self.learn(total((-1, p), (-int(self.is_whole(p)), ONE)))

    def end(self, step: Any) -> None:
        spend(len(self.suppositions) / 20)
        is_refuted = any(self.facts[-1][0] == p for p, *_ in self.suppositions)
        need(self.contradiction or is_refuted, "the case is not shown to be impossible")
        p, count, self.box, self.integers = self.suppositions.pop()
        self.contradiction = False
        del self.facts[count:]
        self.learn(p)

    def stationary(self, step: Any) -> None:
        """{active: the set J, columns: the minor's variables}"""
        need(self.is_plain and len(self.suppositions) == 1, "optimality conditions do not apply here")
        p, count = self.suppositions[0][0], len(self.names)
        need(all(i < count for monomial in p.terms for i in monomial), "the supposition has a new variable")
        spend(count + len(self.facts))
        need(all(abs(end) != INF for i in range(count) for end in self.box[i]), "the box is not finite")
        active = {index(j, len(self.inequalities)) for j in step["active"]}
        functions = [p, *self.equalities, *(self.inequalities[j] for j in sorted(active))]
        columns = [index(i, count) for i in step["columns"]]
        need(len(columns) == len(functions), "the minor is not square")
        minor = determinant([[derivative(f, i) for i in columns] for f in functions])
        others = (g for j, g in enumerate(self.inequalities) if j not in active)
        self.facts.append((total((1, product(minor, *others))), True))

    def derive(self, steps: Any, goal: Poly) -> None:
        rules = (self.combine, self.equal, self.narrow, self.define, self.suppose, self.end, self.stationary)
        by_name, unopened = {rule.__name__: rule for rule in rules}, 0
        for place, step in enumerate(steps):
            if self.contradiction and (unopened or step["rule"] != "end"):  # the rest of this case is idle
                unopened += {"suppose": 1, "end": -1}.get(step["rule"], 0)
                continue
            try:
                by_name[step["rule"]](step)
            except Refusal as refusal:
                raise Refusal(f"step {place}, {step['rule']}: {refusal}") from None
        spare = total((1, goal), *((-1, p) for p, _ in self.facts[-1:]))
        follows = self.contradiction or (spare.degree == 0 and spare.at(()) >= 0)
        need(follows and not self.suppositions, "the steps do not end with the claim")


def falls_along(problem: Derivation, curve: Any) -> tuple[int, Fraction]:
    """The power of t and the coefficient with which the objective leads, on a curve that ends up feasible."""
    need(len(curve) == len(problem.names), "the curve does not fit the problem")
    images = {}  # in variable 0, which is t, and variable 1, which is 1/t
    for i, terms in enumerate(curve):
        powers = ((number(c), Poly({(int(k < 0),) * index(abs(k), MOST_DEGREE): 1})) for k, c in terms)
        images[i] = (1, image := total(*powers))
        is_whole = image.den == 1 and not any(1 in monomial for monomial in image.terms)
        need(is_whole or i not in problem.integers, "an integer is not whole on the curve")

    def leading(p: Poly) -> tuple[int, Fraction]:
        image, by_power = rewritten(p, images), defaultdict[int, Fraction](Fraction)
        for monomial in image.terms:
            by_power[monomial.count(0) - monomial.count(1)] += image.at(monomial)
        return max(((power, c) for power, c in by_power.items() if c), default=(0, Fraction(0)))

    need(all(leading(g)[1] >= 0 for g in problem.inequalities), "the curve breaks an inequality")
    need(all(leading(h)[1] == 0 for h in problem.equalities), "the curve breaks an equality")
    for k, sides in enumerate(range(len(matrix)) for matrix in problem.matrices):
        for rows in (rows for size in sides for rows in combinations(sides, size + 1)):
            need(leading(problem.factor(["minor", k, rows])[0])[1] >= 0, "the curve breaks a matrix")
    top, bottom = problem.objective, ONE
    for p, q in problem.ratios:
        top, bottom = total((1, product(top, q)), (1, product(p, bottom))), product(bottom, q)
    (power, lead), (bottom_power, bottom_lead) = leading(top), leading(bottom)
    need(bottom_lead, "a denominator is 0 on the curve")
    return power - bottom_power, lead / bottom_lead


def separates(p: Poly, functional: Poly) -> None:
    """The functional's value on a monomial is its coefficient there. It must be ≥ 0 on squares, and < 0 on p.

    In a sum of squares, no monomial m has over half of p's degree. Nor does m occur if m² is neither a term of p nor
    a product of two other monomials that may: the coefficient of m² would be a sum of squares that is 0.
    """
    variables, half = sorted({i for monomial in p.terms for i in monomial}), p.degree // 2
    spend(min(math.comb(len(variables) + half, half), 10**9) * (1 + half))
    basis: list[Monomial] = []
    kept = [m for d in range(half + 1) for m in combinations_with_replacement(variables, d)]
    while basis != kept:
        spend(len(basis := kept) ** 2 * (1 + half / 5))
        mixed = {tuple(sorted(a + b)) for a, b in combinations(basis, 2)}
        kept = [m for m in basis if (square := tuple(sorted(m + m))) in mixed or square in p.terms]
    rows, pivot = [[functional.terms.get(tuple(sorted(a + b)), 0) for b in basis] for a in basis], 1
    while rows:  # Bareiss's elimination: each pivot is a principal minor
        (lead, *first), *rows = rows
        need(lead > 0 or (lead == 0 and not any(first)), "the functional is negative on a square")
        spend(len(rows) ** 2 / 5, 2 * max(map(abs, [lead, *first])).bit_length())
        step = lead or pivot  # a row of zeros changes nothing
        rows = [[(step * e - r * f) // pivot for e, f in zip(row, first, strict=True)] for r, *row in rows]
        pivot = step
    need(sum(v * functional.terms.get(m, 0) for m, v in p.terms.items()) < 0, "it does not separate")


def bounds_integral(document: Any, lines: list[str]) -> None:
    """A form is a constant and an integrand for each measure. The first is the objective, and the rest conditions."""
    problem, sense = document["problem"], SENSES[document["problem"]["sense"]]
    need(set(problem) == {"sense", "measures", "objective", "inequalities", "equalities"}, "an unknown item")
    sets = [Derivation(measure) for measure in problem["measures"]]
    forms = [
        (number(constant), [s.polynomial(p) for s, p in zip(sets, integrands, strict=True)])
        for constant, *integrands in (problem["objective"], *problem["inequalities"], *problem["equalities"])
    ]
    count, infeasible = len(problem["inequalities"]), document["bound"] == str(sense * INF)
    for j, (constant, integrands) in enumerate(forms):
        text = "".join(f" + integral of ({sets[k].text(p)}) by measure {k}" for k, p in enumerate(integrands))
        opening, ending = ("subject to", " >= 0" if j <= count else " = 0") if j else (problem["sense"], "")
        lines.append(f"{opening}  {constant}{text}{ending}")
    lines += [f"measure {k} lies where {line}" for k, s in enumerate(sets) for line in s.lines]
    bound = 0 if infeasible else number(document["bound"])
    lines.append(f"claim: no such measures {'exist' if infeasible else 'beat ' + in_full(document['bound'])}")
    weights: list[End] = [0 if infeasible else sense, *(-number(y) for y in document["multipliers"])]
    need(all(y <= 0 for y in weights[1 : count + 1]), "an inequality has a negative multiplier")
    least = summed(times(y, constant) for y, (constant, _) in zip(weights, forms, strict=True))
    need(least > 0 if infeasible else least >= sense * bound, "the multipliers do not give the bound")
    for k, (support, steps) in enumerate(zip(sets, document["steps"], strict=True)):
        need(not support.ratios, "a measure's set has an objective")
        support.derive(steps, total(*((y, form[1][k]) for y, form in zip(weights, forms, strict=True))))


def judge(document: Any, lines: list[str]) -> None:
    need(document["format"] == FORMAT, "it is not a certificate")
    need(document["version"] == VERSION, "this checker reads version 2; `moments verify` converts version 1")
    if (claim := document["claim"]) == "integral":
        return bounds_integral(document, lines)
    problem = Derivation(document["problem"], document.get("box") if claim == "bound" else None)
    lines += problem.statement()
    if claim == "bound":
        bound, side = number(document["bound"]), "below" if problem.sense == 1 else "above"
        lines.append(f"claim: no feasible point is {side} {in_full(document['bound'])}")
        return problem.derive(document["steps"], total((1, problem.goal), (-problem.sense * bound, ONE)))
    if claim == "infeasible":
        lines.append("claim: no point is feasible")
        return problem.derive(document["steps"], total((-1, ONE)))
    if claim == "unbounded":
        lines.append("claim: the objective is unbounded")
        power, lead = falls_along(problem, document["curve"])
        return need(power > 0 and lead < 0, "the objective does not fall without end")
    need(problem.sense == 1 and not problem.ratios, "this claim is about a polynomial to be minimized")
    if claim == "negative":
        lines.append("claim: the objective is negative at a feasible point")
        return need(falls_along(problem, [[[0, x]] for x in document["point"]])[1] < 0, "not negative there")
    need(claim in ("sos", "not_sos") and not problem.lines, "the claim is unknown, or has constraints")
    lines.append(f"claim: the objective is {'a' if claim == 'sos' else 'no'} sum of squares")
    if claim == "not_sos":
        return separates(problem.objective, problem.polynomial(document["moments"]))
    squares = total(*(problem.term(*term) for term in document["terms"]))
    return need(squares == problem.objective, "the squares do not add up to the objective")


def check(text: str) -> tuple[list[str], str | None]:
    """The problem and the claim, as lines of text; and why the certificate is refused, or None if it is valid."""
    lines: list[str] = []
    work_left.set([FREE_WORK + WORK_PER_BYTE * len(text)])
    try:
        need(len(text) <= LARGEST_FILE, f"it is larger than {LARGEST_FILE:,} bytes")
        judge(parse(text), lines)
    except Refusal as refusal:
        return lines, str(refusal)
    except Exception as error:  # whatever went wrong, nothing is proved
        return lines, f"it is malformed: {error!a:.200}"
    return lines, None


if __name__ == "__main__":
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        (path,) = sys.argv[1:]
        with open(path, encoding="utf-8-sig") as file:
            statement, cause = check(file.read(LARGEST_FILE + 1))
    except (OSError, ValueError) as error:
        statement, cause = [], f"give one readable file: {error!a:.200}"
    print(*statement, "valid" if cause is None else f"NOT valid: {cause}", sep="\n")
    sys.exit(cause is not None)
