"""Reading problems as people type them. The text is tokenised and parsed here, and never evaluated.

condition = case {"or" case}
case      = chain {"and" chain}
chain     = sum relation sum {relation sum} | "(" condition ")"     relation is <=, >=, <, >, = or ==
sum       = product {("+" | "-") product}
product   = signed {("*" | "/") signed | power}         the last form is 2x, or 2 x y
signed    = {"+" | "-"} power
power     = atom [("^" | "**") signed]                  x² is x^2
atom      = number | name | name "(" sum {"," sum} ")" | "(" sum ")" | "|" sum "|" | "√" power
"""

from __future__ import annotations

import functools
import math
import re
from fractions import Fraction
from itertools import pairwise

import sympy

from moments.algebra.expression import MAX_BITS, MAX_CHARACTERS, MAX_NESTING, Expression, shortened
from moments.algebra.rational import Number, RationalPolynomial, Term
from moments.model.formulas import Side, compared, pure_squares
from moments.model.rewriting import FUNCTIONS, OF_NUMBERS, Relation, Rewriter, not_polynomial
from moments.support.errors import InputError, LimitError

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_PLAIN_DIGITS = str.maketrans(_SUPERSCRIPTS, "0123456789-")
_NAME = re.compile(rf"[^\W\d{_SUPERSCRIPTS}½⅓⅔¼¾][^\W{_SUPERSCRIPTS}]*(?:\[[0-9]+(?:, ?[0-9]+)*\])?")
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_SUPERSCRIPT = re.compile(f"⁻?[{_SUPERSCRIPTS[:-1]}]+")
_TOKEN = re.compile(rf"[-+()]|\*\*?|{NUMBER.pattern}|{_NAME.pattern}|[<>=!]=|=[<>]|{_SUPERSCRIPT.pattern}|\S")
_BOUND = re.compile(rf"([A-Za-z]\w*) ?([<>]=) ?(-?)({NUMBER.pattern})")
_SUBSCRIPT = re.compile(r"(\s*)[({]\s*([0-9]+(?:\s*,\s*[0-9]+)*)\s*[)}]")
_SPELLINGS = {
    **{"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "{": "(", "}": ")"},
    **{"≤": "<=", "⩽": "<=", "=<": "<=", "≥": ">=", "⩾": ">=", "=>": ">=", "=": "=="},
    **{"∨": "or", "∧": "and", "OR": "or", "AND": "and", "∞": "inf"},
}
_RELATIONS = frozenset({"<=", ">=", "<", ">", "=="})
_AFTER_A_PRODUCT = _RELATIONS | {"+", "-", ")", ",", ""}
_SMALL_POWERS = {str(power): power for power in range(1, 11)}
_SYNONYMS = {"conj": "conjugate", "real": "re", "imag": "im", "hypot": "norm", "ln": "log"}
_SYNONYMS |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan")}
_NEVER_A_VARIABLE = re.compile(
    r"(a|arc)?(sin|cos|tan|cot)h?|exp|log(2|10)?|ln|sqrt|cbrt|abs|min|max|sign|floor", re.I
)
_INFINITE = frozenset({"inf", "infinity", "oo"})
_MOST_DIGITS = int(MAX_BITS * 0.3)
_LOOKAHEAD = [""] * 4  # stands after the last token


def parse_expression(text: str, rewriter: Rewriter) -> Expression:
    parser = _Parser(text, rewriter)
    value = parser.sum()
    if parser.next in _RELATIONS:
        raise parser.error("this is a relation, where an expression is needed")
    parser.finish()
    return value


def parse_relations(text: str, rewriter: Rewriter) -> list[Relation]:
    """Relations that all hold, such as the two of 0 <= x <= 1."""
    if (bound := _BOUND.fullmatch(text)) and bound[1] in rewriter.reals:  # most constraints of most problems
        name, sense, minus, digits = bound.groups()
        sign, end = -1 if sense == "<=" else 1, decimal(digits)
        terms: dict[Term, Number] = {
            (rewriter.reals[name],): sign,
            (): end if bool(minus) == (sign > 0) else -end,
        }
        return [Relation(Expression(RationalPolynomial(terms)), ">=", -sign)]
    parser = _Parser(text, rewriter)
    relations = parser.condition()
    parser.finish()
    return relations


@functools.lru_cache(maxsize=4096)
def decimal(word: str) -> Number:
    """A match of NUMBER, exactly."""
    digits, _, exponent = word.lower().partition("e")
    if len(word) > _MOST_DIGITS or (exponent and abs(int(exponent)) + len(word) > _MOST_DIGITS):
        raise LimitError(f"{shortened(word)} is too long: numbers are limited to {MAX_BITS} bits")
    whole, _, places = digits.partition(".")
    value, shift = int(whole + places), int(exponent or 0) - len(places)
    if shift >= 0:
        return value * 10**shift
    return Fraction(value, unit) if value % (unit := 10**-shift) else value // unit


class _Excerpt:
    """Some tokens' part of the text, cut out only if an error quotes it."""

    def __init__(self, parser: _Parser, first: int, end: int) -> None:
        self._parser, self._first, self._end = parser, first, end

    def __str__(self) -> str:
        spans = self._parser.spans
        return self._parser.text[spans[self._first][0] : spans[self._end - 1][1]]


class _Parser:
    def __init__(self, text: str, rewriter: Rewriter) -> None:
        if len(text) > MAX_CHARACTERS:
            raise LimitError(f"the text has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}")
        self.text, self._rewriter = text, rewriter
        words, declared = _TOKEN.findall(text), rewriter.declared
        self._tokens = [
            word if word in declared else _SPELLINGS.get(word, word) for word in words
        ] + _LOOKAHEAD
        self._at = self._depth = 0
        self._in_bars = False
        self._has_doubtful_bar = False  # one that was taken to close, and could have opened

    @functools.cached_property
    def spans(self) -> list[tuple[int, int]]:
        ends = [(len(self.text), len(self.text))] * len(_LOOKAHEAD)
        return [match.span() for match in _TOKEN.finditer(self.text)] + ends

    @functools.cached_property
    def _bare_words(self) -> set[str]:
        return {word for word, after in pairwise(self._tokens) if after != "("}

    @functools.cached_property
    def _brackets_with_relations(self) -> set[int]:
        found, open_ones = set(), []
        for at, word in enumerate(self._tokens):
            if word == "(":
                open_ones.append(at)
            elif word == ")" and open_ones:
                if open_ones.pop() in found and open_ones:
                    found.add(open_ones[-1])
            elif word in _RELATIONS and open_ones:
                found.add(open_ones[-1])
        return found

    @property
    def next(self) -> str:
        return self._tokens[self._at]

    def take(self) -> str:
        self._at += 1
        return self._tokens[self._at - 1]

    def error(self, cause: str) -> InputError:
        start = self.spans[self._at][0]
        near = shortened(self.text[max(0, start - 30) : start + 30], 70)
        return InputError(f"cannot read {near!r} at character {start + 1}: {cause}")

    def finish(self) -> None:
        if self.next:
            hints = {
                ",": ": a decimal takes a point, and each constraint is given alone",
                ")": ": no ( is open",
            }
            raise self.error(f"unexpected {self.next!r}{hints.get(self.next, '')}")

    def condition(self) -> list[Relation]:
        cases = [self._chain()]
        while self.next in ("and", "or"):
            if self.take() == "and":
                cases[-1] += self._chain()
            else:
                cases.append(self._chain())
        return self._rewriter.either(cases, self.text)

    def _chain(self) -> list[Relation]:
        name = self.next if self.next in ("Or", "And") else ""
        if (
            self._tokens[self._at + bool(name)] == "("
            and self._at + bool(name) in self._brackets_with_relations
        ):
            self._at += 1 + bool(name)
            self._descend()
            cases = [self.condition()]
            while name and self.next == ",":
                self.take()
                cases.append(self.condition())
            self._close(")")
            self._depth -= 1
            return self._rewriter.either(cases, self.text) if name == "Or" else [r for c in cases for r in c]
        left, relations, is_first = self._side(), [], True
        while self.next in _RELATIONS:
            sense, right = self.take(), self._side()
            opens_range = is_first and self.next in _RELATIONS
            relations += compared(self._rewriter, left, sense, right, by_left=opens_range)
            left, is_first = right, False
        if is_first:
            if self.next not in ("and", "or"):
                self.finish()
            raise InputError(
                f"the constraint {shortened(self.text)} compares nothing: add >= 0, <= 0 or == 0"
            )
        return relations

    def _side(self) -> Side:
        at = self._at + (self.next in ("+", "-"))
        word = self._tokens[at]
        if word.lower() in _INFINITE and word not in self._rewriter.declared:
            sign, self._at = -1 if self.next == "-" else 1, at + 1
            return sign * math.inf
        return self.sum()

    def sum(self) -> Expression:
        """Products that are monomials, which may be most of a long sum, skip the general arithmetic."""
        terms: dict[Term, Number] = {}
        parts, tokens = [], self._tokens
        while True:
            if (monomial := self._monomial()) is None:
                parts.append(self._product())
            else:
                term, value = monomial
                terms[term] = terms[term] + value if term in terms else value
                if len(terms) % 4096 == 0:
                    self._rewriter.spend(0)
            if tokens[self._at] not in ("+", "-"):
                break
        if terms:
            parts.insert(0, Expression(RationalPolynomial(terms), (), pure_squares(terms)))
        return self._rewriter.add(parts)

    def _monomial(self) -> tuple[Term, Number] | None:
        """The next product, if it is a number times small powers of known real variables."""
        tokens, at, reals = self._tokens, self._at, self._rewriter.reals
        value: Number = 1
        indices: list[int] = []
        is_negative = tokens[at] == "-"
        at += is_negative or tokens[at] == "+"
        first = at
        while word := tokens[at]:
            if word == "(" and tokens[at + 2] == ")" and tokens[at + 1] in reals:
                word, at = tokens[at + 1], at + 2
            if word in reals:
                if tokens[at + 1] != "^":
                    indices.append(reals[word])
                elif tokens[at + 2] in _SMALL_POWERS:
                    indices += [reals[word]] * _SMALL_POWERS[tokens[at + 2]]
                    at += 2
                else:
                    return None
            elif at == first and word[0] in "0123456789":
                value = decimal(word)
            else:
                return None
            after = tokens[at + 1]
            if after in _AFTER_A_PRODUCT and len(indices) <= 20:
                self._at = at + 1
                indices.sort()
                return tuple(indices), -value if is_negative else value
            if after != "*" and (after not in reals or after in "jJ"):
                return None
            at += 1 + (after == "*")
        return None

    def _product(self) -> Expression:
        start, value = self._at, self._signed()
        while (word := self.next) not in _AFTER_A_PRODUCT:
            if word == "*":
                self.take()
                factor = self._signed()
            elif word == "/":
                self.take()
                factor = self._rewriter.reciprocal(self._signed(), self._since(start))
            elif word in ("(", "√") or (word == "|" and not self._in_bars) or self._is_name(word):
                if word == "|" and self._has_doubtful_bar:
                    raise self.error("these bars pair up in two ways: write abs(...), or a product with *")
                factor = self._power()
            elif NUMBER.match(word):
                raise self.error("an operator is missing before this number")
            else:
                break
            value = self._rewriter.multiply(value, factor)
        return value

    def _is_name(self, word: str) -> bool:
        return word in self._rewriter.declared or (word not in ("and", "or") and bool(_NAME.match(word)))

    def _signed(self) -> Expression:
        negative = False
        while self.next in ("+", "-"):
            negative ^= self.take() == "-"
        value = self._power()
        return value.scaled(-1) if negative else value

    def _descend(self) -> None:
        self._depth += 1
        if self._depth > MAX_NESTING + 1:
            raise LimitError(f"brackets and powers nest more than {MAX_NESTING} deep, the limit")

    def _power(self) -> Expression:
        self._descend()
        start, value = self._at, self._atom()
        if self.next == "^":
            self.take()
            value = self._rewriter.power(value, self._signed(), self._since(start))
        elif not self.next.isascii() and _SUPERSCRIPT.match(self.next):
            digits = self.take().translate(_PLAIN_DIGITS)
            exponent = int(decimal(digits.lstrip("-"))) * (-1 if "-" in digits else 1)
            value = self._rewriter.whole_power(value, exponent, self._since(start))
        self._depth -= 1
        return value

    def _atom(self) -> Expression:
        start, word = self._at, self.next
        if word == "(":
            return self._enclosed(")")[0]
        if word == "|":
            inner = self._enclosed("|")
            self._has_doubtful_bar |= self.next in ("(", "√") or self._is_name(self.next)
            return self._rewriter.call("abs", inner, self._since(start))
        if word == "√":
            self.take()
            return self._rewriter.call("sqrt", [self._power()], self._since(start))
        if NUMBER.match(word):
            return self._number()
        if self._is_name(word):
            return self._name()
        found = repr(word) if word else "the end"
        raise self.error(f"expected a number, a variable or a bracket, and found {found}")

    def _enclosed(self, closing: str, *, several: bool = False) -> list[Expression]:
        self.take()
        outer, self._in_bars = self._in_bars, closing == "|"
        values = [self.sum()]
        while several and self.next == ",":
            self.take()
            values.append(self.sum())
        self._close(closing)
        self._in_bars = outer
        return values

    def _close(self, closing: str) -> None:
        if self.next != closing:
            raise self.error("expected a closing bracket" if closing == ")" else "expected a closing |")
        self.take()

    def _touches_last(self) -> bool:
        return self.spans[self._at][0] == self.spans[self._at - 1][1]

    def _number(self) -> Expression:
        value = self._rewriter.number(decimal(word := self.take()))
        if self.next not in ("j", "J") or not self._touches_last():
            return value
        self._rewriter.suffixes.add(self.take())
        if self.next == "^":
            raise self.error(f"{shortened(word)}j is complex: put it in brackets, or for a product write *j")
        return self._rewriter.multiply(value, self._rewriter.imaginary_unit())

    def _name(self) -> Expression:
        start, name, rewriter = self._at, self.take(), self._rewriter
        if name not in rewriter.declared:
            if name in ("pi", "π"):
                return rewriter.constant(sympy.pi, name)
            if name.lower() in _INFINITE or name.lower() in ("nan", "zoo"):
                raise InputError(f"the coefficient {name} is not a finite number")
            function = _SYNONYMS.get(name.lower(), name.lower())
            is_function = (function in FUNCTIONS or function in OF_NUMBERS) and name not in rewriter.indices
            if is_function and self.next == "(":
                return rewriter.call(function, self._enclosed(")", several=True), self._since(start))
            if function in ("sin", "cos", "tan") and (angle := self._bare_angle()):
                return rewriter.call(function, [angle], self._since(start))
            if _NEVER_A_VARIABLE.fullmatch(name):
                raise self._unknown_function(start)
        if self.next != "(":
            return rewriter.variable(name)
        if subscript := _SUBSCRIPT.match(self.text, self.spans[start][1]):
            return self._subscripted(name, subscript)
        known = name in rewriter.indices or name in self._bare_words or re.fullmatch(r"[^fgh]_?[0-9]*", name)
        if not known and self._touches_last():
            raise self._unknown_function(start)
        return rewriter.variable(name)

    def _bare_angle(self) -> Expression | None:
        """The 2t of cos 2t, unless what follows could belong to it."""
        count = bool(NUMBER.match(self.next))
        name, after = self._tokens[self._at + count : self._at + count + 2]
        if not self._is_name(name) or after not in _AFTER_A_PRODUCT | {"|", "sin", "cos", "tan", "and", "or"}:
            return None
        factor = self._number() if count else self._rewriter.number(1)
        return self._rewriter.multiply(factor, self._power())

    def _subscripted(self, name: str, subscript: re.Match[str]) -> Expression:
        """x(1), as in MATLAB, or x_{1}, as in LaTeX."""
        numbers = "".join(subscript[2].split())
        if subscript[1]:
            raise self.error(f"write {name}({numbers}) for a variable, or {name}*({numbers}) for a product")
        self._at += 3 + 2 * numbers.count(",")
        return self._rewriter.variable(name + numbers if name[-1] == "_" else f"{name}({numbers})")

    def _unknown_function(self, start: int) -> InputError:
        (begin, end), name = self.spans[start], self._tokens[start]
        closing = self.text.find(")", end) + 1 if self.next == "(" else 0
        term = self.text[begin : closing or self.spans[self._at][1]]
        cure = (
            f"Put a function's argument in brackets; if {shortened(name)} is a variable, list it in variables"
        )
        return InputError(f"{not_polynomial(term)}. {cure}")

    def _since(self, start: int) -> _Excerpt:
        return _Excerpt(self, start, self._at)
