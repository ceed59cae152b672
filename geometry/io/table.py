"""The one reader of tables in text: matches, tracks, cameras, wand markers and points.

The first lines settle the dialect, the width and where the data begin. The rest is read a block at a
time, by NumPy where a block holds only numbers, else cell by cell. A cell that is not a number is kept
as a word, and is an error only in a column that must hold numbers.
"""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from geometry.core.errors import InputError
from geometry.io.dialect import DELIMITERS, MISSING, Dialect, comment_text, detect_dialect, unquoted
from geometry.io.labels import SUMMARIES, as_integers
from geometry.io.limits import LARGEST_TABLE, MOST_COLUMNS, MOST_NUMBERS, MOST_WORDS, check_limit
from moments.support.arrays import Floats, Ints
from moments.support.files import PathLike
from moments.support.text import read_blocks

_SAMPLE_LINES = 200
_PREAMBLE_LINES = 50
_SAMPLE_CHARACTERS = 100_000
# Anything but delimiters and the dashes of a rule.
_FILLED = re.compile(r'[^\s,;|"=:-]')
_PLAIN_NUMBERS = re.compile(r"[0-9.eE+-]*")
_SEPARATOR_LINE = re.compile(r'"?sep=.?"?', re.IGNORECASE)
_NO_WORD = -1


@dataclass(frozen=True)
class Table:
    path: PathLike
    values: Floats  # (rows, columns); NaN where a cell is empty or a word
    lines: Ints  # each row's line in the file
    preamble: dict[int, str]  # titles, comments and the header, by line
    dialect: Dialect
    words: tuple[str, ...]
    word_of_cell: np.ndarray | None  # indices into `words`
    text: tuple[str, ...]  # the rows as typed, a block of lines in each
    indexed: bool = False  # the first column is known to be pandas's index
    guessed_encoding: str = ""

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def has_words(self, column: int) -> bool:
        return self.word_of_cell is not None and bool((self.word_of_cell[:, column] != _NO_WORD).any())

    @cached_property
    def filled_columns(self) -> list[int]:
        """The columns that hold anything: a delimiter at the start or end of each line makes an empty one."""
        has_numbers = np.count_nonzero(~np.isnan(self.values), axis=0)
        return [column for column in range(self.width) if has_numbers[column] or self.has_words(column)]

    def numbers(self, columns: Sequence[int], *, missing: bool = False) -> Floats:
        """These columns, which must hold finite numbers; with `missing`, NaN where a cell is empty."""
        columns = list(columns)
        values = self.values[:, columns]
        wrong = np.isinf(values) if missing else ~np.isfinite(values)
        if self.word_of_cell is not None:
            wrong |= self.word_of_cell[:, columns] != _NO_WORD
        if wrong.any():
            row, place = np.unravel_index(wrong.argmax(), wrong.shape)
            raise self._not_a_number(int(row), columns[place])
        return values

    def whole_numbers(self, column: int) -> Ints:
        values = self.numbers([column])[:, 0]
        if (wrong := (values != np.floor(values)) | (np.abs(values) >= 2.0**53)).any():
            row = int(wrong.argmax())
            cause = f"column {column + 1} holds {values[row]:g}, not a whole number of up to 15 digits"
            raise self.error(row, f"{cause}: check the order of the columns, or name them in a header")
        return values.astype(np.int64)

    def labels(self, column: int) -> np.ndarray:
        """A column of identifiers: whole numbers if all are plainly that, else strings as they were typed."""
        place_of: dict[str, int] = {}
        places = np.array([place_of.setdefault(cell, len(place_of)) for cell in self.cells(column)], np.int64)
        cells = list(place_of)
        if (numbers := as_integers(cells)) is not None:
            return np.array(numbers, dtype=np.int64)[places]
        # NA is a name among names, and a gap among numbers.
        are_numbers = not self.has_words(column) and not np.isnan(self.values[:, column]).all()
        for place, cell in enumerate(cells):
            if not unquoted(cell) or (are_numbers and cell.lower() in MISSING):
                raise self._not_a_number(int((places == place).argmax()), column)
        if are_numbers and not self.preamble and (self.values[:, column] % 1 > 0).any():
            self.whole_numbers(column)  # with no header, fractions are more likely a column out of place
        if self.guessed_encoding and (doubtful := [cell for cell in cells if not cell.isascii()]):
            guess = f"reading {doubtful[0]!r:.40} as {self.guessed_encoding}"
            warnings.warn(
                f"{self.path}: {guess}: if that name is wrong, save the file as UTF-8", stacklevel=2
            )
        return np.array(list(map(unquoted, cells)), dtype=object)[places]

    def cells(self, column: int) -> list[str]:
        """The column as typed."""
        cells: list[str] = []
        for block in filter(None, self.text):
            is_plain = not any(mark in block for mark in ('"', "#", "%", "//"))
            lines, delimiter = block.split("\n"), self.dialect.delimiter
            rows = (line.split(delimiter) for line in lines) if is_plain else map(self.dialect.cut, lines)
            cells += (row[column].strip() if column < len(row) else "" for row in rows)
        return cells[len(cells) - len(self.values) :]  # a first row may since have been taken for a header

    def _not_a_number(self, row: int, column: int) -> InputError:
        word = _NO_WORD if self.word_of_cell is None else self.word_of_cell[row, column]
        if word != _NO_WORD:
            cause = (
                f"holds {self.words[word]!r:.40}, not a number (the decimal mark is {self.dialect.decimal!r})"
            )
        else:
            cause = "is infinite" if np.isinf(self.values[row, column]) else "is empty or NaN"
        return self.error(row, f"column {column + 1} {cause}: correct the cell or remove the row")


def read_table(path: PathLike, *, sections: bool = False) -> Table:
    """The rows of a text file, and the lines above them.

    With `sections`, a title may come again further down with another number: Camera 1, Camera 2.
    """
    guesses: list[str] = []
    blocks = _numbered_blocks(path, guesses)
    start = _first_lines(blocks)
    sample = _sample(start)
    check_limit(max(map(_most_cells, sample.values()), default=0), MOST_COLUMNS, path, "columns")
    dialect = detect_dialect(sample, path)
    reader = _RowReader.from_sample(path, dialect, sample)
    preamble = {
        number: line
        for number, line in enumerate(start[: reader.first_line - 1], 1)
        if _FILLED.search(line) and not _SEPARATOR_LINE.fullmatch(line.strip())
    }
    preamble = dict(list(preamble.items())[-_PREAMBLE_LINES:])
    reader.headers = {tuple(_trimmed(dialect.split(line))) for line in preamble.values()}
    reader.column_orders = {_words_of(line) for line in preamble.values()}
    reader.titles = {_unnumbered(line) for line in preamble.values() if sections}
    reader.add(reader.first_line, start[reader.first_line - 1 :])
    for count, (first, lines) in enumerate(blocks):
        if count == 0:
            _check_length(path, reader.width)
        reader.add(first, lines)
    _check_count(path, preamble, reader.rows)
    table = replace(reader.table(preamble), guessed_encoding="".join(guesses))
    _check_last_row(table)
    return table


def _unnumbered(line: str) -> str:
    return re.sub(r"\d+", "0", line.strip())


def _check_last_row(table: Table) -> None:
    """A spreadsheet's totals, labelled in a column that is otherwise ignored, would pass for data."""
    if table.word_of_cell is None or len(table.values) < 2:
        return
    for place, column in enumerate(table.word_of_cell.T):
        if column[-1] != _NO_WORD and column[-1] not in column[:-1]:
            word = table.words[column[-1]]
            if word.lower().rstrip(":") in SUMMARIES and not table.cells(place)[-1].startswith("'"):
                raise table.error(-1, f"the row {word!r} looks like a summary: remove it, or rename it")


def _check_length(path: PathLike, width: int) -> None:
    """Counting lines is far quicker than parsing them, so a table past the limit is refused early."""
    if os.path.isfile(path):  # a pipe can be read only once
        lines = 0
        for block in read_blocks(path, LARGEST_TABLE):
            lines += block.count("\n")
            check_limit(lines * width, MOST_NUMBERS, path, "cells or more")


def _check_count(path: PathLike, preamble: dict[int, str], rows: int) -> None:
    """A lone number just above the data is a count of the rows, or else a title."""
    number, line = next(reversed(preamble.items()), (0, ""))
    if re.fullmatch(r"[0-9]{1,30}", count := line.strip()) and int(count) != rows:
        warnings.warn(f"{path}, line {number}: if {count} counts the rows, there are {rows}", stacklevel=2)


def _numbered_blocks(path: PathLike, guesses: list[str]) -> Iterator[tuple[int, list[str]]]:
    first = 1
    for block in read_blocks(path, LARGEST_TABLE, guesses):
        lines = block.removesuffix("\n").split("\n")
        yield first, lines
        first += len(lines)
        check_limit(first, MOST_NUMBERS, path, "lines")


def _first_lines(blocks: Iterator[tuple[int, list[str]]]) -> list[str]:
    """The first two blocks, so that one very long line cannot be all that there is to judge by."""
    return [line for _, (_, lines) in zip(range(2), blocks, strict=False) for line in lines]


def _words_of(line: str) -> tuple[str, ...]:
    return tuple(re.findall(r"\w+", line))


def _has_content(line: str) -> bool:
    return bool(_FILLED.search(line)) and comment_text(line) is None


def _sample(lines: list[str]) -> dict[int, str]:
    sample, size = {}, 0
    for number, line in enumerate(lines, 1):
        if _has_content(line):
            sample[number] = line
            size += len(line)
            if len(sample) == _SAMPLE_LINES or (size > _SAMPLE_CHARACTERS and len(sample) > 2):
                break
    return sample


def _most_cells(line: str) -> int:
    """The width of the line under whichever delimiter cuts it finest."""
    return max(len(line.split(delimiter)) for delimiter in DELIMITERS)


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _is_data(cells: list[str], dialect: Dialect, width: int = 0) -> bool:
    """Whether numbers outnumber words; a row of the table's `width` needs only two numbers."""
    values = [dialect.number(cell) for cell in cells if cell]
    words = values.count(None)
    return len(values) > 2 * words or (len(cells) == width and len(values) - words >= 2)


def _below_titles(rows: dict[int, list[str]], dialect: Dialect, least: int) -> dict[int, list[str]]:
    """The rows without titles that could pass for data: above the header, with fewer numbers than a row."""
    counts = [sum(dialect.number(cell) is not None for cell in cells if cell) for cells in rows.values()]
    usual = max(set(counts), key=lambda count: (counts.count(count), count))
    for place, cells in enumerate(rows.values()):
        if counts[place] >= usual:
            break
        below = dict(list(rows.items())[place:])
        is_header = counts[place] == 0 and len(_trimmed(cells)) >= least
        if is_header and any(len(row) >= least and _is_data(row, dialect) for row in below.values()):
            return below
    return rows


@dataclass
class _RowReader:
    """Collects rows of `least` to `width` cells: only cells that are empty throughout may be left off."""

    path: PathLike
    dialect: Dialect
    width: int
    least: int
    first_line: int
    headers: set[tuple[str, ...]] = field(default_factory=set)
    column_orders: set[tuple[str, ...]] = field(default_factory=set)
    titles: set[str] = field(default_factory=set)
    blocks: list[tuple[Floats, Ints, np.ndarray | None]] = field(default_factory=list)
    text: list[str] = field(default_factory=list)
    words: dict[str, int] = field(default_factory=dict)
    rows: int = 0
    footer: InputError | None = None  # raised if data follow what looked like a closing remark

    @classmethod
    def from_sample(cls, path: PathLike, dialect: Dialect, sample: dict[int, str]) -> "_RowReader":
        rows = {number: dialect.split(line) for number, line in sample.items()}
        data = [cells for cells in rows.values() if _is_data(cells, dialect, len(cells))]
        if not data:
            raise InputError(f"{path} holds no rows of numbers: give a table, such as a CSV file")
        width = Counter(map(len, reversed(data))).most_common(1)[0][0]
        least = max(len(_trimmed(cells)) for cells in data if len(cells) == width)
        rows = _below_titles(rows, dialect, least)
        full = (n for n, cells in rows.items() if len(cells) >= least and _is_data(cells, dialect, width))
        first = next(full)
        # Short rows of numbers just above are damaged data, not titles. A lone number may count the rows.
        for number in reversed([number for number in rows if number < first]):
            if not _is_data(rows[number], dialect) or len(_trimmed(rows[number])) == 1:
                break
            first = number
        return cls(path, dialect, width, least, first)

    def add(self, first: int, lines: list[str]) -> None:
        numbers = np.arange(first, first + len(lines))
        values = self._all_numbers(lines)
        comments = []
        if values is None:
            comments = [(first + place, line) for place, line in enumerate(lines) if comment_text(line)]
            self._refuse_reordered_header(comments)
            kept = [place for place, line in enumerate(lines) if _has_content(line)]
            numbers, lines = numbers[kept], [lines[place] for place in kept]
            values = self._all_numbers(lines)
        block = self._cell_by_cell(numbers, lines) if values is None else (values, numbers, None)
        if block[2] is not None and (block[2][:, 0] != _NO_WORD).any():
            self._announce_skipped_rows(comments)
        self.blocks.append(block)
        self.text.append("\n".join(compress(lines, np.isin(numbers, block[1]).tolist())))
        self.rows += len(block[0])
        check_limit(self.rows * self.width, MOST_NUMBERS, self.path, "cells")
        check_limit(len(self.words), MOST_WORDS, self.path, "different words")

    def table(self, preamble: dict[int, str]) -> Table:
        values, lines, words = zip(*self.blocks, strict=True)
        word_of_cell = None
        if self.words:
            filled = (
                np.full(cells.shape, _NO_WORD, np.int32) if word is None else word
                for cells, word in zip(values, words, strict=True)
            )
            word_of_cell = np.concatenate(list(filled))
        rows = np.concatenate(values), np.concatenate(lines)
        return Table(
            self.path, *rows, preamble, self.dialect, tuple(self.words), word_of_cell, tuple(self.text)
        )

    def _refuse_reordered_header(self, comments: list[tuple[int, str]]) -> None:
        """Files that were joined may each have a header in a comment, and need not agree on the order."""
        known = [sorted(order) for order in self.column_orders if len(order) >= self.least]
        for number, line in comments if known else ():
            if (order := _words_of(line)) not in self.column_orders and sorted(order) in known:
                raise InputError(
                    f"{self.path}, line {number}: this header orders the columns differently from the first: "
                    "give all the rows one order"
                )

    def _announce_skipped_rows(self, comments: list[tuple[int, str]]) -> None:
        """Where rows begin with words, a line that begins with # may have been meant as one of them."""
        for number, line in comments:
            cells = self.dialect.split(line)
            if len(cells) == self.width and _is_data(cells, self.dialect, self.width):
                advice = "this row, and any like it, is skipped as a comment: if it is not one, quote its first cell"
                warnings.warn(f"{self.path}, line {number}: {advice}", stacklevel=2)
                return

    def _all_numbers(self, lines: list[str]) -> Floats | None:
        """The quick way, or None if any line is more or less than a row of plain numbers."""
        if not lines or not lines[0].strip() or self.footer:
            return None
        if self.dialect.decimal == ",":
            if self.dialect.delimiter == "," or any("." in line for line in lines):
                return None
            lines = [line.replace(",", ".") for line in lines]
        try:
            values = np.loadtxt(lines, delimiter=self.dialect.delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        return values if values.shape == (len(lines), self.width) else None

    def _cell_by_cell(self, numbers: Ints, lines: list[str]) -> tuple[Floats, Ints, np.ndarray]:
        kept, rows = [], []
        for number, line in zip(numbers.tolist(), lines, strict=True):
            if (cells := self._cells(number, line)) is not None:
                kept.append(number)
                rows += cells
        values = np.empty((len(kept), self.width))
        words = np.full(values.shape, _NO_WORD, dtype=np.int32)
        for column in range(self.width):
            values[:, column], words[:, column] = self._column(rows[column :: self.width])
        return values, np.array(kept, dtype=np.int64), words

    def _column(self, cells: list[str]) -> tuple[ArrayLike, ArrayLike]:
        """The cells' values, and their indices among the words."""
        if self.dialect.decimal == "." and _PLAIN_NUMBERS.fullmatch("".join(cells)):
            with suppress(ValueError):
                return np.array(cells, dtype=np.float64), _NO_WORD
        value_of = {cell: self.dialect.number(cell) for cell in dict.fromkeys(cells)}
        word_of = {
            cell: _NO_WORD if value is not None else self.words.setdefault(cell, len(self.words))
            for cell, value in value_of.items()
        }
        return np.array([value_of[cell] for cell in cells], np.float64), [word_of[cell] for cell in cells]

    def _cells(self, number: int, line: str) -> list[str] | None:
        """The row's cells; None for a repeated header or title, or a closing remark."""
        cells = self.dialect.split(line)
        filled = _trimmed(cells)
        if not filled or (tuple(filled) in self.headers and not _is_data(cells, self.dialect)):
            return None
        if len(filled) < self.least and line[0].isalpha() and _unnumbered(line) in self.titles:
            return None
        is_remark = len(filled) < self.least and cells[0][:1].isalpha() and cells[0].lower() not in MISSING
        is_remark = is_remark and not _is_data(cells, self.dialect)
        if len(cells) >= self.least and len(filled) <= self.width and not is_remark:
            if self.footer:
                raise self.footer
            return filled + [""] * (self.width - len(filled))
        error = InputError(
            f"{self.path}, line {number}: {line.strip()!r:.60} has {len(filled)} cells where other rows have "
            f"{self.least}: correct the line, or start it with # to skip it"
        )
        if not is_remark:
            raise error
        self.footer = self.footer or error
        return None
