"""How a table is spelled: what separates its cells, and which mark is the decimal one."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from geometry.core.errors import InputError
from moments.support.files import PathLike

# In the order in which they are tried. None is any run of white space.
DELIMITERS = ("\t", ";", "|", ",", None)
MISSING = frozenset({"", "*", "?", "nan", "na", "n/a", "#n/a", "<na>", "null", "none"})

_COMMENT = re.compile(r"""["']?(?:#(?!N/A|[A-Z/0]+[!?])|%|//|```)[#%/]*""")
# A name in quotes and then two numbers or more, such as "#1.jpg",3,4, is no comment.
_NAMED_ROW = re.compile(r'"(?:[^"]|"")*+"(?>.*?[,;|\s]"?(?:[-+]?\.?\d|nan)){2}')
_IN_QUOTES = re.compile(r'"[^"]*"')
_TRAILING_COMMENT = re.compile(r'(?<=\d)\s{1,99}(?:#|%|//)\s[^"]{0,500}$')
_QUOTED_OR_BARE = re.compile(r'"([^"]*)"|(\S+)', re.ASCII)
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.ASCII | re.IGNORECASE
)
_NUMBERS_RUN_TOGETHER = re.compile(r"[+-]?[\d.,]+(?:[eE][+-]?\d+)?[\s;|]+[+-]?\.?\d[\d\s.,;|eE+-]*")
_WITH_COMMA = re.compile(r"[+-]?(?:\d{1,3}(?:[.\s'’]\d{3})+|\d*),\d+(?:[eE][+-]?\d+)?")
_WITH_POINT = re.compile(r"[+-]?[\d,]*\.\d+(?:[eE][+-]?\d+)?")
_PERHAPS_THOUSANDS = re.compile(r"[+-]?(?:[1-9]\d{0,2},|[1-9]\.)\d{3}")
_SHORT_INTEGER = re.compile(r"[+-]?\d{1,3}")
# The other mark groups thousands only in a number that also has a decimal mark: "1,234" alone is not read.
_GROUPED = {
    ".": re.compile(r"[+-]?\d{1,3}(?:(?:,\d{3})+\.\d+|(?:[\s'’]\d{3})+(?:\.\d+)?)"),
    ",": re.compile(r"[+-]?\d{1,3}(?:(?:\.\d{3})+,\d+|(?:[\s'’]\d{3})+(?:,\d+)?)"),
}
_PLAIN_FORMS = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_LONGEST_NUMBER = 400


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        """The line's cells, unquoted and trimmed."""
        cells = self.cut(line)
        return list(map(unquoted, cells)) if "'" in line else cells

    def cut(self, line: str) -> list[str]:
        """The line's cells, trimmed, with any apostrophes that mark them as text."""
        if "#" in line or "%" in line or "//" in line:
            line = _TRAILING_COMMENT.sub("", line)
        if line.count('"') == 2 and line[0] == line[-1] == '"':  # a spreadsheet held the row in one cell
            line = line[1:-1]
        if self.delimiter is None:
            cells = [a or b for a, b in _QUOTED_OR_BARE.findall(line)] if '"' in line else line.split()
        elif '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        else:
            cells = line.split(self.delimiter)
        return list(map(str.strip, cells))

    def number(self, cell: str) -> float | None:
        """The cell's value: NaN if it marks a missing one, None if it is a word."""
        if len(cell) > _LONGEST_NUMBER:
            return None
        if self.decimal == "." and _NUMBER.fullmatch(cell):
            return float(cell)
        if cell.lower() in MISSING:
            return float("nan")
        text = cell.translate(_PLAIN_FORMS)
        if _GROUPED[self.decimal].fullmatch(text):
            text = re.sub(rf"[^\d+{self.decimal}-]", "", text)
        if self.decimal == ",":
            if "." in text:
                return None
            text = text.replace(",", ".")
        return float(text) if _NUMBER.fullmatch(text) else None


def unquoted(cell: str) -> str:
    """Without single quotes, or a spreadsheet's leading one. A prime, as in x', stays."""
    return cell[1:].removesuffix("'") if cell.startswith("'") else cell


def comment_text(line: str) -> str | None:
    """What follows the comment mark, or None if the line is not a comment."""
    stripped = line.lstrip()
    mark = _COMMENT.match(stripped)
    return stripped[mark.end() :] if mark and not _NAMED_ROW.match(stripped) else None


def detect_dialect(lines: dict[int, str], path: PathLike) -> Dialect:
    """The dialect of these lines, given by their numbers, of which most hold data."""
    with_digits = {number: line for number, line in lines.items() if re.search(r"(?<![^\W\d])\d", line)}
    delimiter = _detect_delimiter([_without_quoted_delimiters(line) for line in with_digits.values()])
    rows = {number: Dialect(delimiter).split(line) for number, line in with_digits.items()}
    return Dialect(delimiter, _detect_decimal(rows, delimiter, path))


def _without_quoted_delimiters(line: str) -> str:
    """A delimiter inside a name says nothing of the table, unless one pair of quotes holds the whole row."""
    if _IN_QUOTES.fullmatch(line):
        return line
    return _IN_QUOTES.sub(lambda cell: re.sub(r"[\t;|]", "_", cell.group()), line)


def _detect_delimiter(lines: list[str]) -> str | None:
    """The first delimiter that cuts numbers out of most lines, with no two numbers left in one cell."""
    present = []
    for delimiter in DELIMITERS:
        rows = [Dialect(delimiter).split(line) for line in lines]
        cut = [cells for cells in rows if sum(map(bool, cells)) > 1 and any(map(_is_numeric, cells))]
        if 2 * len(cut) <= len(rows) or (delimiter == "\t" and _is_aligned_with_tabs(cut)):
            continue
        present.append(delimiter)
        if 2 * sum(any(map(_runs_together, cells)) for cells in cut) <= len(cut):
            return delimiter
    return present[0] if present else None


def _is_aligned_with_tabs(rows: list[list[str]]) -> bool:
    """Whether the rows differ in their empty cells only, so that these are padding."""
    rows = rows[len(rows) // 2 :]
    return len(set(map(len, rows))) > 1 and len({sum(map(bool, cells)) for cells in rows}) == 1


def _is_numeric(cell: str) -> bool:
    return any(Dialect(None, decimal).number(cell) is not None for decimal in ".,") and bool(cell)


def _runs_together(cell: str) -> bool:
    if len(cell) > _LONGEST_NUMBER or any(grouped.fullmatch(cell) for grouped in _GROUPED.values()):
        return False
    return bool(_NUMBERS_RUN_TOGETHER.fullmatch(cell))


def _detect_decimal(rows: dict[int, list[str]], delimiter: str | None, path: PathLike) -> str:
    cells = [
        (line, column, cell.translate(_PLAIN_FORMS))
        for line, row in rows.items()
        for column, cell in enumerate(row)
        if len(cell) <= _LONGEST_NUMBER
    ]
    commas = [entry for entry in cells if _WITH_COMMA.fullmatch(entry[2])]
    points = [entry for entry in cells if _WITH_POINT.fullmatch(entry[2])]
    mark, marked = (",", commas) if len(commas) > len(points) else (".", points)
    # Points group thousands where spreadsheets write semicolons.
    may_group = mark == "," or delimiter == ";"
    if may_group and all(_PERHAPS_THOUSANDS.fullmatch(cell) for *_, cell in marked):
        # Three decimals throughout a column are a format. Beside plain integers they may be thousands.
        integers = Counter(column for _, column, cell in cells if _SHORT_INTEGER.fullmatch(cell))
        for line, column, cell in marked:
            if integers[column]:
                raise InputError(
                    f"{path}, line {line}: {cell} may mean {cell.replace(mark, '.')} or "
                    f"{cell.replace(mark, '')}: save the file with commas between the cells, decimal points "
                    "and no thousands separators"
                )
    return mark
