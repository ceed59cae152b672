"""Reading polynomials as people type them. The text is tokenised and parsed here, and never evaluated.

relation = sum {("<=" | ">=" | "<" | ">" | "=" | "==") sum}
sum      = product {("+" | "-") product}
product  = signed {("*" | "/") signed | power}         the last form is 2x, or 2 x y
signed   = {"+" | "-"} power
power    = atom [("^" | "**") signed]                  x² is x^2
atom     = number | name | "(" sum ")" | "sqrt(" sum ")"
"""

import re
from collections import Counter
from fractions import Fraction
from typing import NamedTuple

from moments.algebra.expression import MAX_BITS, MAX_CHARACTERS, MAX_NESTING, Expander, Expression, shortened
from moments.support.errors import InputError, LimitError

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_PLAIN_DIGITS = str.maketrans(_SUPERSCRIPTS, "0123456789-")
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<superscript>⁻?[{_SUPERSCRIPTS[:-1]}]+)
      | (?P<name>[^\W\d{_SUPERSCRIPTS}½⅓⅔¼¾][^\W{_SUPERSCRIPTS}]*(?:\[[0-9]+(?:,\ ?[0-9]+)*\])?)
      | (?P<operator>\*\*|<=|>=|==|=<|=>|!=|\S)""",
    re.VERBOSE,
)
_SPELLINGS = {
    **{"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "{": "(", "}": ")"},
    **{"≤": "<=", "⩽": "<=", "=<": "<=", "≥": ">=", "⩾": ">=", "=>": ">=", "=": "=="},
}
_RELATIONS = ("<=", ">=", "<", ">", "==")
_FUNCTIONS = re.compile(
    r"(a|arc)?(sin|cos|tan|cot)h?|exp|log(2|10)?|ln|sqrt|cbrt|abs|min|max|sign|floor", re.I
)
_NOT_FINITE = frozenset({"nan", "inf", "infinity", "oo", "zoo"})
_PI = Fraction("3.141592653589793238462643383279502884197")
_MOST_DIGITS = int(MAX_BITS * 0.3)


class Relation(NamedTuple):
    """difference `sense` 0, where the sense is one of >=, > and ==."""

    difference: Expression
    sense: str
    sign: int  # d(difference)/d(right side)


class _Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def parse_expression(text: str, expander: Expander) -> Expression:
    parser = _Parser(text, expander)
    value = parser.sum()
    if parser.next.text in _RELATIONS:
        raise parser.error("this is a relation, where an expression is needed")
    parser.finish()
    return value


def parse_relations(text: str, expander: Expander) -> list[Relation]:
    """One relation for each comparison in a chain such as 0 <= x <= 1."""
    parser = _Parser(text, expander)
    left, relations = parser.sum(), []
    while parser.next.text in _RELATIONS:
        sense = parser.take().text
        right = parser.sum()
        larger, smaller = (right, left) if "<" in sense else (left, right)
        opens_range = not relations and parser.next.text in _RELATIONS
        sign = 1 if ("<" in sense) != opens_range else -1
        relations.append(Relation(expander.add([larger, smaller.scaled(-1)]), sense.replace("<", ">"), sign))
        left = right
    parser.finish()
    if not relations:
        raise InputError(f"the constraint {shortened(text)} compares nothing: add >= 0, <= 0 or == 0")
    return relations


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        kind, word, span = match.lastgroup or "", match[0], match.span()
        if kind == "superscript":
            tokens.append(_Token("operator", "^", *span))
            tokens.append(_Token("number", word.translate(_PLAIN_DIGITS), *span))
        else:
            tokens.append(_Token(kind, _SPELLINGS.get(word, word), *span))
    return [*tokens, _Token("end", "", len(text), len(text))]


class _Excerpt:
    """Part of the text, cut out only if an error quotes it."""

    def __init__(self, text: str, start: int, end: int) -> None:
        self._text, self._span = text, slice(start, end)

    def __str__(self) -> str:
        return self._text[self._span]


class _Parser:
    def __init__(self, text: str, expander: Expander) -> None:
        if len(text) > MAX_CHARACTERS:
            raise LimitError(f"the text has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}")
        self._text, self._expander = text, expander
        self._tokens = _tokens(text)
        self._uses = Counter(
            token.text
            for token, after in zip(self._tokens, self._tokens[1:], strict=False)
            if after.text != "("
        )
        self._position = self._depth = 0
        self.next = self._tokens[0]

    def take(self) -> _Token:
        token = self.next
        self._position = min(self._position + 1, len(self._tokens) - 1)
        self.next = self._tokens[self._position]
        return token

    def error(self, cause: str) -> InputError:
        start = self.next.start
        near = shortened(self._text[max(0, start - 30) : start + 30], 70)
        return InputError(f"cannot read {near!r} at character {start + 1}: {cause}")

    def finish(self) -> None:
        if self.next.kind != "end":
            hints = {
                ",": ": a decimal takes a point, and each constraint is given alone",
                ")": ": no ( is open",
            }
            raise self.error(f"unexpected {self.next.text!r}{hints.get(self.next.text, '')}")

    def sum(self) -> Expression:
        parts = [self._product()]
        while self.next.text in ("+", "-"):
            parts.append(self._product())
        return self._expander.add(parts)

    def _product(self) -> Expression:
        start, value = self.next.start, self._signed()
        while True:
            if self.next.text == "*":
                self.take()
                factor = self._signed()
            elif self.next.text == "/":
                self.take()
                factor = self._expander.reciprocal(self._signed(), self._since(start))
            elif self.next.kind == "name" or self.next.text == "(":
                factor = self._power()
            elif self.next.kind == "number":
                raise self.error("an operator is missing before this number")
            else:
                return value
            value = self._expander.multiply(value, factor)

    def _signed(self) -> Expression:
        negative = False
        while self.next.text in ("+", "-"):
            negative ^= self.take().text == "-"
        value = self._power()
        return self._expander.multiply(self._expander.number(-1), value) if negative else value

    def _power(self) -> Expression:
        self._depth += 1
        if self._depth > MAX_NESTING + 1:
            raise LimitError(f"brackets and powers nest more than {MAX_NESTING} deep, the limit")
        start, value = self.next.start, self._atom()
        if self.next.text == "^":
            self.take()
            value = self._expander.power(value, self._signed(), self._since(start))
        self._depth -= 1
        return value

    def _atom(self) -> Expression:
        if self.next.kind == "number":
            return self._number()
        if self.next.kind == "name":
            return self._name()
        if self.next.text != "(":
            found = repr(self.next.text) if self.next.text else "the end"
            raise self.error(f"expected a number, a variable or a bracket, and found {found}")
        self.take()
        value = self.sum()
        if self.next.text != ")":
            raise self.error("expected a closing bracket")
        self.take()
        return value

    def _number(self) -> Expression:
        token = self.take()
        if self.next.text in ("j", "J") and self.next.start == token.end:
            raise InputError(f"the coefficient {shortened(token.text)}j is complex; for a product, write *j")
        digits, _, exponent = token.text.lower().partition("e")
        if len(token.text) > _MOST_DIGITS or abs(int(exponent or 0)) > _MOST_DIGITS:
            raise LimitError(f"{shortened(token.text)} is too long: numbers are limited to {MAX_BITS} bits")
        return self._expander.number(int(digits) if token.text.isdigit() else Fraction(token.text))

    def _name(self) -> Expression:
        token = self.take()
        name, called = token.text, self.next.text == "(" and self.next.start == token.end
        if name in self._expander.declared:
            return self._expander.variable(name)
        if name in ("pi", "π"):
            return self._expander.number(_PI)
        if name.lower() in _NOT_FINITE:
            raise InputError(f"the coefficient {name} is not a finite number")
        if name == "sqrt" and self.next.text == "(":
            half = self._expander.number(Fraction(1, 2))
            return self._expander.power(self._atom(), half, self._since(token.start))
        known = self._uses[name] or name in self._expander.indices or re.fullmatch(r"[^fgh]_?[0-9]*", name)
        if _FUNCTIONS.fullmatch(name) or (called and not known):
            closing = self._text.find(")", token.end) + 1 if self.next.text == "(" else 0
            term = shortened(self._text[token.start : closing or self.next.end])
            raise InputError(
                f"{term} is not a polynomial. If {shortened(name)} is a variable, list it in variables"
            )
        return self._expander.variable(name)

    def _since(self, start: int) -> _Excerpt:
        return _Excerpt(self._text, start, self._tokens[self._position - 1].end)
