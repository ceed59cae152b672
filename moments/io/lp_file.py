"""CPLEX's .lp format with quadratic terms, and SCIP's .pip format, which allows any polynomial.

The two differ in one rule here: in a .pip file, `x y` is a product.
"""

from __future__ import annotations

import math
import re
import warnings
from fractions import Fraction
from typing import Any

from moments.algebra.expression import MAX_DEGREE, shortened
from moments.algebra.rational import Number, exactly
from moments.io.lp_tokens import LABEL, NAME, Section, sections
from moments.model.formulas import Range, Terms
from moments.model.parser import NUMBER, decimal
from moments.support import deadline
from moments.support.errors import InputError, LimitError
from moments.support.files import PathLike

INFINITY = 10**20  # as in CPLEX and SCIP, a bound or a right side from here on is none
_RELATIONS = ("<=", ">=", "=")
_TURNED = {"<=": ">=", ">=": "<=", "=": "="}
_CALL = re.compile(r"(?:sin|cos|tan|exp|log|ln|sqrt|abs)\((.*)\)")

Coefficients = dict[tuple[str, ...], Number]
End = Number | float


def read_lp(text: str, path: PathLike, *, is_pip: bool) -> dict[str, Any]:
    """The problem as arguments of `minimize`, with its "sense"."""
    model = _Model(is_pip)
    for section in sections(text, path, model.bounds):
        model.read(section)
    return model.arguments(path)


class _Model:
    def __init__(self, is_pip: bool) -> None:
        self._is_pip = is_pip
        self._sense = ""
        self._objective: Coefficients = {}
        self._constraints: list[Range] = []
        self._integers: dict[str, bool] = {}  # whether it is binary
        self._floors: set[str] = set()  # the variables whose lower bound was given
        self.bounds: dict[str, list[End]] = {}

    def read(self, section: Section) -> None:
        kind, where = section.kind, f"{section.path}, line {section.line}"
        if kind in ("opening", "end", "unsupported") and not section.next:
            return
        if kind == "opening" or (kind not in ("min", "max") and not self._sense):
            raise section.error("an .lp or .pip file opens with Minimize or Maximize")
        if kind == "unsupported":
            raise InputError(f"{where}: the section {section.heading} is not supported")
        if kind == "end":
            raise section.error("there is more text after End")
        if kind in ("min", "max"):
            if self._sense:
                raise InputError(f"{where}: there can be only one objective")
            self._read_objective(section)
        while section.next:
            deadline.check()
            if kind == "constraints":
                self._read_constraint(section)
            elif kind == "bounds":
                self._read_bound(section)
            elif section.next in self.bounds:
                name = section.take()
                self._integers[name] = self._integers.get(name, False) or kind == "binaries"
            else:
                raise section.unexpected("a variable of the problem, or a section that is supported")

    def arguments(self, path: PathLike) -> dict[str, Any]:
        if not self._sense:
            raise InputError(f"{path} has no objective: it must open with Minimize or Maximize")
        bounds = {}
        for name, (low, high) in self.bounds.items():
            if (call := _CALL.fullmatch(name)) and call[1] in self.bounds:
                raise InputError(
                    f"{path}: {shortened(name)} is not a polynomial, and this format has no functions"
                )
            if self._integers.get(name):
                low, high = max(low, 0), min(high, 1)
            if high < 0 and name not in self._floors:
                cause = "has a negative upper bound, and keeps the default lower bound 0"
                warnings.warn(f"{path}: {shortened(name)} {cause}", stacklevel=1)
            if low > high or low == math.inf or high == -math.inf:
                self._constraints.append(Range(low, Terms({(name,): 1}), high))
            else:
                bounds[name] = (low, high)
        return {
            "sense": self._sense,
            "objective": Terms(self._objective),
            "constraints": self._constraints,
            "variables": list(self.bounds),
            "integers": list(self._integers),
            "bounds": bounds,
        }

    def _read_objective(self, section: Section) -> None:
        self._sense = section.kind
        if "".join(section.words[:3]).lower() == "multi-objectives":
            raise section.error("multi-objectives are not supported")
        while section.next == LABEL:
            section.take()
        self._objective = self._sum(section) if section.next else {}
        if section.next:
            raise section.unexpected("+ or -, or Subject To before the constraints")

    def _read_constraint(self, section: Section) -> None:
        """left ≤ right, or a range. A right side ends with its line."""
        section.at += section.next == LABEL
        left = {} if section.next in _RELATIONS else self._side(section, in_one_line=False)
        sense, right = self._relation(section), self._side(section, in_one_line=True)
        has_variables = isinstance(right, dict) and any(right)
        if section.next in _RELATIONS:
            if section.next != sense or sense == "=" or (isinstance(left, dict) and any(left)):
                raise section.error(
                    "a range is written as 1 <= x + y <= 2, and each constraint starts a line"
                )
            section.take()
            ends = [_end(left), self._number(section)]
            low, high = ends if sense == "<=" else ends[::-1]
            body = right
        elif has_variables and section.next in ("+", "-"):
            raise section.error("this may continue the constraint above: keep its variables on the left")
        elif has_variables and isinstance(left, dict) and any(left):
            assert isinstance(right, dict)
            body, (low, high) = _added(left, right, -1), _interval(sense, 0)
        elif has_variables:
            body, (low, high) = right, _interval(_TURNED[sense], _end(left))
        else:
            body, (low, high) = left, _interval(sense, _end(right))
        if not isinstance(body, dict):
            raise section.error("a constraint has no variable", 1)
        if section.next not in ("", LABEL) and not section.starts_line:
            raise section.unexpected("+ or -, or a new line for the next constraint")
        self._constraints.append(Range(low, Terms(body), high))

    def _read_bound(self, section: Section) -> None:
        limits = []
        if not NAME.match(section.next) or _is_infinity(section.next):
            end = self._number(section)
            limits.append((_TURNED[self._relation(section)], end))
        name = self._variable(section)
        if section.next.lower() == "free" and not limits:
            section.take()
            limits = [(">=", -math.inf), ("<=", math.inf)]
        elif section.next in _RELATIONS or not limits:
            limits.append((self._relation(section), self._number(section)))
        if len(limits) == 2 and {limits[0][0], limits[1][0]} != {"<=", ">="}:
            raise section.error("two bounds are written as 1 <= x <= 2", 1)
        for sense, end in limits:
            if sense != "<=":
                self.bounds[name][0] = end
                self._floors.add(name)
            if sense != ">=":
                self.bounds[name][1] = end

    def _relation(self, section: Section) -> str:
        if section.next not in _RELATIONS:
            back = int(section.starts_line and section.at > 0)
            if back and NAME.match(last := section.words[section.at - 1]):
                raise section.error(
                    f"{shortened(last)} is no supported section, or lacks <=, >= or = after it", 1
                )
            raise section.unexpected("<=, >= or =")
        return section.take()

    def _variable(self, section: Section) -> str:
        if section.next not in self.bounds:
            if not NAME.match(section.next) or _is_infinity(section.next) or section.next.lower() == "nan":
                raise section.unexpected("a variable")
            self.bounds[section.next] = [0, math.inf]
        return section.take()

    def _number(self, section: Section) -> End:
        sign = _sign(section)
        if _is_infinity(section.next):
            section.take()
            return sign * math.inf
        return _end({(): sign * _decimal(section)})

    def _side(self, section: Section, *, in_one_line: bool) -> Coefficients | float:
        if _is_infinity(section.words[section.at + (section.next in ("+", "-"))]):
            return float(self._number(section))
        return self._sum(section, section.lines[section.at] if in_one_line else math.inf)

    def _sum(
        self, section: Section, last_line: float = math.inf, *, in_brackets: bool = False
    ) -> Coefficients:
        total: Coefficients = {}
        start = section.at
        while section.at == start or (section.next in ("+", "-") and section.lines[section.at] <= last_line):
            sign = _sign(section)
            if section.next == "[" and not in_brackets:
                _added(total, *self._bracket(section, sign))
                continue
            names, value = self._product(section, last_line, self._is_pip or in_brackets, start)
            value = value if sign > 0 else -value
            total[names] = total[names] + value if names in total else value
            if len(total) % 4096 == 0:
                deadline.check()
        return total

    def _bracket(self, section: Section, sign: int) -> tuple[Coefficients, Number]:
        section.take()
        inner = {} if section.next == "]" else self._sum(section, in_brackets=True)
        if section.next != "]":
            raise section.unexpected("+, - or ]")
        section.take()
        if section.next != "/":
            if section.kind != "constraints":
                raise section.error("in an objective, [ ... ] is followed by / 2, and counts half", 1)
            return inner, sign
        section.take()
        if not (divisor := _decimal(section)):
            raise section.error("this divides by zero", 1)
        return inner, exactly(Fraction(sign) / divisor)

    def _product(
        self, section: Section, last_line: float, may_juxtapose: bool, start: int
    ) -> tuple[tuple[str, ...], Number]:
        names: list[str] = []
        value: Number = 1
        if NUMBER.match(section.next):
            value = _decimal(section)
            if section.next == "*":
                section.take()
            elif not NAME.match(section.next) or section.lines[section.at] > last_line:
                return (), value
        while True:
            name, power = self._variable(section), 1
            if section.next == "^":
                section.take()
                if not (section.next.isascii() and (written := _decimal(section)).denominator == 1):
                    raise section.error("an exponent must be a whole number", 1)
                power = int(written)
            if len(names) + power > MAX_DEGREE:
                raise LimitError(str(section.error(f"a term has a degree above {MAX_DEGREE}, the limit", 1)))
            names += [name] * power
            if section.next == "*":
                section.take()
                continue
            # A word alone on a constraint's first line is more likely an unknown heading than a factor.
            is_apart = section.starts_line and (
                section.at == start + 1 or section.lines[section.at] > last_line
            )
            if is_apart or not (may_juxtapose and NAME.match(section.next)):
                return tuple(sorted(names)), value


def _sign(section: Section) -> int:
    sign = 1
    while section.next in ("+", "-"):
        sign = -sign if section.take() == "-" else sign
    return sign


def _decimal(section: Section) -> Number:
    if not NUMBER.match(section.next):
        raise section.unexpected("a number")
    try:
        return decimal(section.take())
    except LimitError as error:
        raise LimitError(str(section.error(str(error), 1))) from None


def _is_infinity(word: str) -> bool:
    return word.lower() in ("inf", "infinity")


def _end(side: Coefficients | float) -> End:
    value = side.get((), 0) if isinstance(side, dict) else side
    return value if -INFINITY < value < INFINITY else math.inf if value > 0 else -math.inf


def _interval(sense: str, end: End) -> tuple[End, End]:
    return -math.inf if sense == "<=" else end, math.inf if sense == ">=" else end


def _added(total: Coefficients, other: Coefficients, factor: Number) -> Coefficients:
    for names, value in other.items():
        total[names] = total.get(names, 0) + value * factor
    return total
