"""Terms that are polynomial in a new variable: maxima, roots, reciprocals, sines, complex and irrational numbers.

Each gets a hidden variable as it is read, and a rule that reduces its powers: t² = p² for t = |p|, tᵏ = p for a
root, sin² = 1 − cos² for an angle, and i² = −1. So what cancels is gone, and `assembly` keeps the rest.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import sympy

from moments.algebra.expression import MAX_BITS, MAX_DEGREE, Expander, Expression, shortened
from moments.algebra.rational import ONE, ZERO, Number, RationalPolynomial, Term
from moments.algebra.symbolic import to_sympy
from moments.model.constants import LARGEST, Constant, evaluated, exact_form, from_sympy
from moments.model.problem import Definition
from moments.model.ranges import Interval, range_of
from moments.support.errors import InputError, LimitError

_HIGHEST_EXACT_ROOT = 6  # of a number. Powers of a higher one would raise the problem's degree too far
_WORK_OF_A_CONSTANT = 200  # SymPy evaluates one in the time of so many products of terms
_variable = RationalPolynomial.variable


class Relation(NamedTuple):
    """difference `sense` 0, where the sense is one of >=, > and ==."""

    difference: Expression
    sense: str
    sign: float  # d(difference)/d(right side)


@dataclass
class Discoveries:
    """What reading finds out about variables, at times too late: the problem is then read again."""

    complex: set[str] = field(default_factory=set)
    rates: dict[str, Any] = field(default_factory=dict)  # an angle t has the cosine and sine of rate·t
    late: bool = False


class Rewriter(Expander):
    """Numbers the user's variables and the hidden ones alike, as they appear."""

    def __init__(self, declared: Sequence[str] | None = None, found: Discoveries | None = None) -> None:
        super().__init__()
        self.found = found or Discoveries()
        self.labels = list(declared or ())  # of every variable
        self.indices = {name: index for index, name in enumerate(self.labels)}  # of the user's
        self.reals = {name: index for name, index in self.indices.items() if name not in self.found.complex}
        self.declared, self._closed = frozenset(self.labels), declared is not None
        self.surely_real: set[str] = set()
        self.integers: set[str] = set()
        self._whole_maxima: set[int] = set()
        self.definitions: dict[int, Definition] = {}
        self.constants: dict[int, Constant] = {}
        self.circles: dict[int, tuple[int, int]] = {}  # an angle's cosine and sine
        self.planes: dict[int, tuple[int, int]] = {}  # a complex variable's two parts
        self.written: dict[int, object] = {}  # the term for which a hidden variable was made
        self.ranges: dict[RationalPolynomial, Interval] = {}  # of arguments, as their squares show
        self.partial: list[int] = []  # each use of a root or reciprocal that may be undefined somewhere
        self.excluded: list[RationalPolynomial] = []  # denominators that have cancelled
        self.disjunctions = 0
        self.suffixes: set[str] = set()  # the j of 2j, which was taken for the imaginary unit
        self._unit: int | None = None
        self._known: dict[Any, int] = {}
        self.squares: dict[int, tuple[Expression, int]] = {}  # the variable's square is this power of that
        self._evident: dict[int, Interval] = {}  # the range of a hidden variable

    def variable(self, name: str) -> Expression:
        if name not in self.indices:
            if self._closed:
                raise InputError(f"{shortened(name)} is not among the variables: add it to them")
            self.indices[name] = len(self.labels)
            self.labels.append(name)
        index = self.indices[name]
        if name not in self.found.complex:
            self.reals[name] = index
            return Expression(_variable(index))
        if index not in self.planes:
            self.planes[index] = (self.hidden(f"re({name})", name), self.hidden(f"im({name})", name))
        return self._complex(*(Expression(_variable(part)) for part in self.planes[index]))

    def hidden(self, label: str, written: object) -> int:
        self.written[len(self.labels)] = written
        self.labels.append(label)
        return len(self.labels) - 1

    def define(
        self, kind: str, arguments: Sequence[RationalPolynomial], written: object, power: int = 1
    ) -> int:
        if (key := (kind, frozenset(arguments), power)) not in self._known:
            index = self._known[key] = self.hidden(kind, written)
            self.definitions[index] = Definition(index, kind, tuple(arguments), power)
            if kind == "max" and all(self.spacing(p) == 1 for p in arguments):
                self._whole_maxima.add(index)
        return self._known[key]

    def polynomial(self, value: Expression) -> RationalPolynomial:
        """With a hidden variable for the reciprocal of each denominator."""
        if not value.ratios:
            return value.polynomial
        pieces = [value.polynomial]
        for p, q in value.ratios:
            self.partial.append(index := self.define("reciprocal", [q], _Quotient(q, self.labels)))
            pieces.append(self.times(p, _variable(index)))
        return self._sum(pieces)

    def spacing(self, p: RationalPolynomial) -> Fraction | None:
        """A number of which every value of p is a whole multiple, if all its variables are integers."""
        for i in p.variables:
            if not (i in self._whole_maxima if i in self.written else self.labels[i] in self.integers):
                return None
        return Fraction(1, math.lcm(*(value.denominator for value in p.terms.values())))

    # Irrational numbers

    def is_constant(self, value: Expression) -> bool:
        return not value.ratios and all(i in self.constants for term in value.polynomial.terms for i in term)

    def exact(self, value: Expression) -> Any:
        if value.polynomial.largest > LARGEST:
            raise InputError("a function's argument is too large for a float, above 1e300")
        return exact_form(value.polynomial, self.constants)

    def constant(self, exact: Any, written: object) -> Expression:
        """Any real number that SymPy can evaluate."""
        if exact.is_Rational:
            return self.number(from_sympy(exact))
        if exact.is_Add:
            return self.add([self.constant(part, written) for part in exact.args])
        if exact.is_Mul:
            first, rest = exact.as_two_terms()
            return self.multiply(self.constant(first, written), self.constant(rest, written))
        if exact.is_Pow and exact.exp.is_Rational and exact.exp.q <= _HIGHEST_EXACT_ROOT:
            base = self.constant(exact.base, written)
            root = base if exact.exp.q == 1 else self._root(base, int(exact.exp.q), written)
            return self.whole_power(root, int(exact.exp.p), written)
        if exact not in self._known:
            self._known[exact] = self._name_constant(self.hidden("", written), exact)
        return Expression(_variable(self._known[exact]))

    def _name_constant(self, index: int, exact: Any) -> int:
        self.spend(_WORK_OF_A_CONSTANT)
        self.constants[index] = Constant.of(exact, self.written[index])
        self.labels[index], self._evident[index] = shortened(exact), self.constants[index].enclosure
        return index

    def _sign(self, value: Expression, written: object) -> int:
        if (sign := evaluated(value.polynomial, self.constants).sign) is None:
            raise InputError(f"{shortened(written)} has a part that cannot be told from 0: simplify it")
        return sign

    # Quotients and powers

    def reciprocal(self, value: Expression, written: object) -> Expression:
        self.excluded += [q for _, q in value.ratios]
        if self.parts(value)[1].number != 0:
            size = self.reciprocal(self._squared_modulus(value), written)
            return self.multiply(self.conjugate(value), size)
        if value.number is None and self.is_constant(value):
            return self._reciprocal_of_constant(value, written)
        result = super().reciprocal(value, written)
        if result.ratios and not value.ratios and (least := self._least(value)) >= 0:
            first = Fraction(value.polynomial[min(value.polynomial.terms)])
            self.ranges[result.ratios[0][1]] = (least / first, math.inf) if first > 0 else (-math.inf, 0)
        return result

    def ratio(self, top: RationalPolynomial, bottom: RationalPolynomial) -> Expression:
        if bottom.degree and self.is_constant(Expression(bottom)):
            return self.multiply(Expression(top), self.reciprocal(Expression(bottom), "a denominator"))
        if not bottom:
            raise InputError("a denominator is 0 wherever it is defined")
        return super().ratio(top, bottom)

    def _reciprocal_of_constant(self, value: Expression, written: object) -> Expression:
        self._sign(value, written)
        p, last = value.polynomial, value.polynomial.variables[-1]
        power = self.rules[last][0] if last in self.rules else 0
        if power and (len(p) == 1 or power == 2):
            # A multiple of the denominator is free of its last root.
            mirrored = RationalPolynomial({t: -v if last in t else v for t, v in p.terms.items()})
            factor = _variable(last) if len(p) == 1 else mirrored
            if evaluated(multiple := self.times(p, factor), self.constants).sign:
                return self.multiply(Expression(factor), self.reciprocal(Expression(multiple), written))
        scale = 1 / Fraction(p[max(p.terms)])
        index = self.define("reciprocal", [p * scale], written)
        if index not in self.constants:
            self._name_constant(index, 1 / self.exact(value.scaled(scale)))
        return Expression(_variable(index) * scale)

    def power(self, base: Expression, exponent: Expression, written: object) -> Expression:
        count = exponent.number
        if count is not None and count.denominator == 1:
            return self.whole_power(base, int(count), written)
        if self.is_constant(base) and self.is_constant(exponent):
            if self._sign(base, written) < 0:
                raise InputError(f"{shortened(written)} is not a real number")
            size, bits = abs(evaluated(exponent.polynomial, self.constants).value), base.polynomial.bits
            if size * bits > MAX_BITS or 3 * bits > MAX_BITS:  # SymPy factors the base of a root
                raise LimitError(f"{shortened(written)} is too large: numbers are limited to {MAX_BITS} bits")
            exact = self.exact(base), self.exact(exponent)
            is_simple = count is not None and count.denominator <= MAX_DEGREE
            return self.constant(sympy.Pow(*exact, evaluate=is_simple or base.number in (0, 1)), written)
        if count is None or count.denominator > MAX_DEGREE:
            cure = f"an exponent must be a fraction with a denominator of at most {MAX_DEGREE}"
            raise InputError(f"{shortened(written)} is not a polynomial: {cure}")
        return self.whole_power(self._root(base, count.denominator, written), count.numerator, written)

    def whole_power(self, base: Expression, exponent: int, written: object) -> Expression:
        if exponent % 2 == 0 and self.squares and (index := _lone_variable(base)) in self.squares:
            base, power = self.squares[index]  # keeps the squares that were written
            exponent = exponent // 2 * power
        return super().whole_power(base, exponent, written)

    def _root(self, base: Expression, power: int, written: object) -> Expression:
        p = self.polynomial(self.real(base, written))
        if not p:
            return Expression(p)
        if (is_constant := self.is_constant(base)) and self._sign(base, written) < 0:
            raise InputError(f"{shortened(written)} is not a real number")
        index = self.define("root", [p], written, power)
        self.rules[index] = (power, p)
        self._evident.setdefault(index, (0, math.inf))
        if power == 2:
            self.squares[index] = (base, 1)
        if is_constant and index not in self.constants:
            self._name_constant(index, self.exact(base) ** sympy.Rational(1, power))
        elif (least := self._least(base)) >= 0:
            self.ranges[p] = (least, math.inf)
        elif not is_constant:
            self.partial.append(index)
        return Expression(_variable(index))

    def _least(self, value: Expression) -> Any:
        """A lower bound that the way of writing shows."""
        if value.ratios:
            return -math.inf
        squares = [self.times(p, p) * -w for w, p in value.squares if w > 0 and self._is_real(p)]
        rests = (value.polynomial, RationalPolynomial.sum([value.polynomial, *squares]))
        return max(range_of(rest, self._evident)[0] for rest in rests[: 1 + bool(squares)])

    # Maxima

    def absolute(self, value: Expression, written: object) -> Expression:
        real, imaginary = self.parts(value)
        if imaginary.number != 0:
            return self.norm([real, imaginary], written)
        if self.is_constant(real):
            return real.scaled(self._sign(real, written))
        if self._least(real) >= 0 or not (p := self.polynomial(real)):
            return real
        index = self.define("max", [p, -p], written)
        self.labels[index], self._evident[index] = "abs", (0, math.inf)
        self.squares[index] = (real, 2)
        if 2 * p.degree <= MAX_DEGREE:
            self.rules[index] = (2, self.times(p, p))
        return Expression(_variable(index))

    def norm(self, entries: Sequence[Expression], written: object) -> Expression:
        if len(entries) == 1 and self.parts(entries[0])[1].number == 0:
            return self.absolute(entries[0], written)
        flat = [Expression(self.polynomial(entry)) if entry.ratios else entry for entry in entries]
        return self.power(self.add(list(map(self._squared_modulus, flat))), self.number(0.5), written)

    def maximum(self, values: Sequence[Expression], written: object) -> Expression:
        arguments: dict[RationalPolynomial, None] = {}
        for value in values:
            p = self.polynomial(self.real(value, written))
            inner = self.definitions.get(_lone_variable(Expression(p)))
            arguments |= dict.fromkeys(inner.arguments if inner and inner.kind == "max" else [p])
        self.spend(len(arguments))
        numbers = {p: evaluated(p, self.constants) for p in arguments if self.is_constant(Expression(p))}
        beaten = max((number.value - number.error for number in numbers.values()), default=0)
        kept = [p for p in arguments if p not in numbers or numbers[p].value + numbers[p].error >= beaten]
        if len(kept) == 1:
            return Expression(kept[0])
        if len(kept) == 2 and kept[0] == -kept[1]:
            return self.absolute(Expression(kept[0]), written)
        index = self.define("max", kept, written)
        if any(range_of(p, self._evident)[0] >= 0 for p in kept):
            self._evident[index] = (0, math.inf)
        return Expression(_variable(index))

    def minimum(self, values: Sequence[Expression], written: object) -> Expression:
        return self.maximum([value.scaled(-1) for value in values], written).scaled(-1)

    def either(self, cases: Sequence[Sequence[Relation]], written: object) -> list[Relation]:
        """That all the relations of some case hold."""
        if len(cases) == 1:
            return list(cases[0])
        self.disjunctions += 1
        if not all(cases):
            return []
        if all(len(case) == 1 and case[0].sense == "==" for case in cases):
            product = ONE
            for (relation,) in cases:
                product = self.times(product, self.polynomial(relation.difference))
            return [Relation(Expression(product), "==", math.nan)]
        slacks = []
        for case in cases:
            sides = [r.difference for r in case if r.sense != "=="]
            zeros = [part for r in case if r.sense == "==" for part in self.parts(r.difference)]
            sides += [part.scaled(sign) for part in zeros if part.number != 0 for sign in (1, -1)]
            slacks.append(self.minimum(sides or [self.number(0)], written))
        is_strict = any(relation.sense == ">" for case in cases for relation in case)
        return [Relation(self.maximum(slacks, written), ">" if is_strict else ">=", math.nan)]

    # Complex numbers

    def imaginary_unit(self) -> Expression:
        if self._unit is None:
            self._unit = self.hidden("i", "the imaginary unit")
            self.rules[self._unit] = (2, -ONE)
        return Expression(_variable(self._unit))

    def make_complex(self, name: str) -> None:
        self.found.late |= name in self.reals
        self.found.complex.add(name)

    def taken_as_complex(self, value: Expression) -> Expression:
        """The argument of re, im or conjugate: a variable in it is complex, unless it was created real."""
        for p in (value.polynomial, *(part for ratio in value.ratios for part in ratio)):
            for index in p.variables:
                if index not in self.written and self.labels[index] not in self.surely_real:
                    self.make_complex(self.labels[index])
        return value

    def parts(self, value: Expression) -> tuple[Expression, Expression]:
        """The real and the imaginary part. Denominators are real."""
        if self._unit is None:
            return value, _NOTHING
        (real, imaginary), tops = (
            self._split(value.polynomial),
            [(self._split(p), q) for p, q in value.ratios],
        )
        squares = tuple((weight, p) for weight, p in value.squares if self._is_real(p))
        return (
            Expression(real, tuple((p, q) for (p, _), q in tops), squares),
            Expression(imaginary, tuple((p, q) for (_, p), q in tops if p)),
        )

    def real(self, value: Expression, written: object) -> Expression:
        real, imaginary = self.parts(value)
        if imaginary is not _NOTHING and imaginary.number != 0:
            raise InputError(
                f"{shortened(written)} has a complex value where a real one is needed: use re or abs"
            )
        return real

    def conjugate(self, value: Expression) -> Expression:
        real, imaginary = self.parts(value)
        return self._complex(real, imaginary.scaled(-1))

    def _complex(self, real: Expression, imaginary: Expression) -> Expression:
        return self.add([real, self.multiply(self.imaginary_unit(), imaginary)])

    def _squared_modulus(self, value: Expression) -> Expression:
        return self.add([self.multiply(part, part) for part in self.parts(value)])

    def _is_real(self, p: RationalPolynomial) -> bool:
        return self._unit not in p.variables

    def _split(self, p: RationalPolynomial) -> tuple[RationalPolynomial, RationalPolynomial]:
        real = {term: value for term, value in p.terms.items() if self._unit not in term}
        rest = {tuple(i for i in t if i != self._unit): v for t, v in p.terms.items() if self._unit in t}
        return RationalPolynomial(real), RationalPolynomial(rest)

    # Angles

    def cosine_and_sine(self, angle: Expression, written: object) -> tuple[Expression, Expression]:
        multiples = defaultdict[Term, dict[Term, Number]](dict)
        for term, value in self.real(angle, written).polynomial.terms.items():
            free = tuple(i for i in term if i not in self.constants)
            multiples[free][tuple(i for i in term if i in self.constants)] = value
        if angle.ratios or any(len(free) > 1 or set(free) & self.written.keys() for free in multiples):
            raise InputError(
                f"{shortened(written)} is not a polynomial: an angle must be linear in real variables"
            )
        phase = self.exact(Expression(RationalPolynomial(multiples.pop((), {}))))
        c, s = (self.constant(function(phase), written).polynomial for function in (sympy.cos, sympy.sin))
        for (index,), coefficient in multiples.items():
            count = self._turns(index, self.exact(Expression(RationalPolynomial(coefficient))), written)
            step_c, step_s = map(_variable, self.circles[index])
            step_s = step_s if count > 0 else -step_s
            for _ in range(abs(count)):
                c, s = (
                    self.times(c, step_c) - self.times(s, step_s),
                    self.times(s, step_c) + self.times(c, step_s),
                )
        return Expression(c), Expression(s)

    def _turns(self, index: int, coefficient: Any, written: object) -> int:
        """The coefficient as a multiple of the angle's rate, which is refined if it must be."""
        name, rates = self.labels[index], self.found.rates
        rate = rates.setdefault(name, sympy.S.One if coefficient.is_Integer else abs(coefficient))
        count = coefficient / rate
        if not count.is_Rational or max(abs(count.p), count.q) > MAX_DEGREE:
            cure = f"the multiples of {name} must be whole multiples of one number, at most {MAX_DEGREE} times it"
            raise InputError(f"{shortened(written)} is not a polynomial: {cure}")
        if count.q > 1:
            rates[name], self.found.late = rate / count.q, True
        if index not in self.circles:
            label = name if rate == 1 else f"{shortened(rate)}*{name}"
            c, s = self.circles[index] = (
                self.hidden(f"cos({label})", written),
                self.hidden(f"sin({label})", written),
            )
            self.rules[s] = (2, ONE - _variable(c) ** 2)
        return int(count.p)

    def call(self, name: str, arguments: Sequence[Expression], written: object) -> Expression:
        """A function, by the name that SymPy gives it, in lower case."""
        several = {"max": self.maximum, "min": self.minimum, "norm": self.norm}
        if name in several:
            return several[name](arguments, written)
        if len(arguments) == 1 and name in _OF_ONE_ARGUMENT:
            return self._call_with_one(name, arguments[0], written)
        if name in _OF_ONE_ARGUMENT:
            raise InputError(f"{shortened(written)} must have one argument")
        if len(arguments) == 1 and self.is_constant(arguments[0]) and name in OF_NUMBERS:
            return self.constant(OF_NUMBERS[name](self.exact(arguments[0])), written)
        raise not_polynomial(written)

    def _call_with_one(self, name: str, value: Expression, written: object) -> Expression:
        if name == "abs":
            return self.absolute(value, written)
        if name == "sqrt":
            return self.power(value, self.number(0.5), written)
        if name in ("re", "im"):
            return self.parts(self.taken_as_complex(value))[name == "im"]
        if name == "conjugate":
            return self.conjugate(self.taken_as_complex(value))
        if name == "exp":
            real, imaginary = self.parts(value)
            if not self.is_constant(real):
                raise not_polynomial(written)
            size = self.constant(sympy.exp(self.exact(real)), written)
            if imaginary.number == 0:
                return size
            return self.multiply(size, self._complex(*self.cosine_and_sine(imaginary, written)))
        c, s = self.cosine_and_sine(value, written)
        if name in ("cos", "sin"):
            return c if name == "cos" else s
        top, bottom = {"tan": (s, c), "cot": (c, s), "sec": (_UNITY, c), "csc": (_UNITY, s)}[name]
        return self.multiply(top, self.reciprocal(bottom, written))


_NOTHING, _UNITY = Expression(ZERO), Expression(ONE)
_OF_ONE_ARGUMENT = {"abs", "sqrt", "re", "im", "conjugate", "exp", "cos", "sin", "tan", "cot", "sec", "csc"}
FUNCTIONS = _OF_ONE_ARGUMENT | {"max", "min", "norm"}
_ELEMENTARY = ("log", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
OF_NUMBERS = {
    **{name: getattr(sympy, name) for name in _ELEMENTARY},
    "log2": lambda x: sympy.log(x, 2),
    "log10": lambda x: sympy.log(x, 10),
    "cbrt": lambda x: sympy.real_root(x, 3),
}


def not_polynomial(written: object) -> InputError:
    return InputError(f"{shortened(written)} is not a polynomial, and no rewriting makes it one")


def _lone_variable(value: Expression) -> int:
    """The variable that is the whole expression, or −1."""
    if len(value.polynomial) != 1 or value.ratios:
        return -1
    ((term, coefficient),) = value.polynomial.terms.items()
    return term[0] if len(term) == 1 and coefficient == 1 else -1


class _Quotient(NamedTuple):
    """1/q, written out only if an error quotes it."""

    q: RationalPolynomial
    labels: list[str]

    def __str__(self) -> str:
        return str(1 / to_sympy(self.q, list(map(sympy.Symbol, self.labels))))
