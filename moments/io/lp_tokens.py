"""The words of an .lp or .pip file, by section. A section's heading stands at the start of a line."""

from __future__ import annotations

import re
from collections.abc import Container, Iterator
from dataclasses import dataclass, field

from moments.algebra.expression import shortened
from moments.model.parser import NUMBER
from moments.support import deadline
from moments.support.errors import InputError, LimitError
from moments.support.files import PathLike

MOST_LINES, MOST_WORDS = 1_000_000, 4_000_000
LABEL = ":"  # stands for a name and its colon

_HEADINGS = {
    "min": r"minimi[sz]e|minimum|min",
    "max": r"maximi[sz]e|maximum|max",
    "constraints": r"subject\s+to|such\s+that|s\.\s?t\.?|st\.?",
    "unsupported": (
        r"semi[-\s]?(?:continuous|integers?)|semis?|sos[12]?|lazy\s+constraints|user\s+cuts|pwl(?:obj)?"
        r"|gen(?:eral)?\s+constr(?:aint)?s?|gencons|scenario|multi-?objectives?|nlp?obj|sec|sin"
    ),
    "bounds": r"bounds?",
    "integers": r"generals?|gen|integers?|int",
    "binaries": r"binary|binaries|bin",
    "end": r"end",
}
_HEADING = re.compile(
    r"\s*(?:"
    + "|".join(f"(?P<{kind}>{words})" for kind, words in _HEADINGS.items())
    + r")(?:\s*:\s*$|(?=[\s:]|$))",
    re.I,
)
_USE_AS_A_NAME = re.compile(r"\s*([-+*^<>=:]|free\b)", re.I)
# A subscript is in brackets, as in x(1) or y[2,a]. What could be arithmetic is not a name: (x, x,y or x/2.
NAME = re.compile(
    r"""(?:[^\W\d]|[!"#$%&?@'`{}~])(?:[\w!"#$%&?@'`{}~|.]|/(?![0-9.]+(?!\w))"""
    r"|\((?:[^\s()+*^<>=]|\([^\s()+*^<>=]{0,255}\)){0,255}\)|\[[^\s\[\]+*^<>=]{0,255}\])*"
)
_WORD = re.compile(rf"{NUMBER.pattern}|{NAME.pattern}|->|<->|[<>=]=|=[<>]|\*\*|\S")
_LABEL = re.compile(r"(?<![^\s;])[^\s:<>=+*^]{1,255}\s*:")
_SIGNS = str.maketrans({"−": "-", "–": "-", "≤": "<=", "≥": ">=", "²": "^2", "³": "^3", "∞": "inf", "·": "*"})
_SPELLINGS = {"<": "<=", "=<": "<=", ">": ">=", "=>": ">=", "==": "=", "**": "^"}


@dataclass
class Section:
    """Words, with the line of each. `at` is the next to be read, and "" stands after the last."""

    kind: str
    heading: str
    line: int
    path: PathLike
    indent: int = 0  # of the heading
    words: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    at: int = 0

    @property
    def next(self) -> str:
        return self.words[self.at]

    def take(self) -> str:
        self.at += 1
        return self.words[self.at - 1]

    @property
    def starts_line(self) -> bool:
        return self.lines[self.at] != self.lines[self.at - 1]

    def error(self, cause: str, back: int = 0) -> InputError:
        return InputError(f"{self.path}, line {self.lines[self.at - back]}: {cause}")

    def unexpected(self, wanted: str) -> InputError:
        if self.next in ("->", "<->"):
            return self.error("indicator constraints are not supported")
        found = {"": "the end of the section", LABEL: "a colon"}.get(self.next, repr(shortened(self.next)))
        hint = ". This is not lp_solve's format, but CPLEX's" if self.next == ";" else ""
        return self.error(f"expected {wanted}, and found {found}{hint}")

    def closed(self) -> Section:
        self.words += ["", ""]
        self.lines += [self.lines[-1] if self.lines else self.line] * 2
        return self


def sections(text: str, path: PathLike, variables: Container[str]) -> Iterator[Section]:
    """Each is yielded before the next is read, so `variables` can grow: a variable may be named `bin`."""
    if text.count("\n") > MOST_LINES:
        raise LimitError(f"{path} has more than {MOST_LINES:,} lines, the limit")
    section, count, number = Section("opening", "", 1, path), 0, 0
    for number, whole in enumerate(text.rstrip().split("\n"), 1):
        if not (line := whole.partition("\\")[0].rstrip()):
            continue
        line = line if line.isascii() else line.translate(_SIGNS)
        if (heading := _HEADING.match(line)) and _opens_section(heading, section, variables, number):
            yield section.closed()
            kind = str(heading.lastgroup)
            section, line = (
                Section(kind, heading[kind], number, path, heading.start(kind)),
                line[heading.end() :],
            )
        words = _WORD.findall(_LABEL.sub(" : ", line) if ":" in line else line)
        section.words += map(_SPELLINGS.get, words, words)
        section.lines += [number] * len(words)
        if (count := count + len(words)) > MOST_WORDS:
            raise LimitError(f"{path} has more than {MOST_WORDS:,} names, numbers and signs, the limit")
        deadline.check()
    yield section.closed()
    if section.kind not in ("opening", "end"):
        raise InputError(
            f"{path}, line {number}: the file stops without End. If it is complete, add that line"
        )


def _opens_section(heading: re.Match[str], current: Section, variables: Container[str], line: int) -> bool:
    kind, rest = str(heading.lastgroup), heading.string[heading.end() :]
    if current.kind == "opening":
        return True
    if kind == "constraints" and current.kind in ("min", "max"):
        return True
    is_variable, indent = heading[kind] in variables, heading.start(kind)
    if (
        is_variable
        and current.kind in ("integers", "binaries")
        and kind != "end"
        and indent <= current.indent
    ):
        raise InputError(
            f"{current.path}, line {line}: {heading[kind]} could be a heading or the variable. Indent the "
            "variable further than the headings, or spell the heading in another way"
        )
    is_known = is_variable and (indent > 0 or current.kind == "end")
    return not (is_known or (rest and _USE_AS_A_NAME.match(rest)))
