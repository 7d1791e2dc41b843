"""Delimited text, as programs and spreadsheets save it."""

import csv
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from offline.errors import InputError
from offline.logfiles.headings import Heading, si_factor
from offline.polynomial import Array

_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEAD_LINES = 400
_BLOCK_LINES = 20_000
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"}
_BLANK = re.compile(r"[\s,;|\"]*")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}


@dataclass(frozen=True)
class TextTable:
    source: str
    headings: tuple[Heading, ...]
    delimiter: str
    lines: Sequence[str]
    first: int  # the index of the first line of data
    ends_cleanly: bool

    def read(self, columns: Sequence[int]) -> tuple[Array, Array, list[str]]:
        """The values, with NaN where one is missing; each row's line number; and notes."""
        numbers = [i for i in range(self.first, len(self.lines)) if _may_hold_data(self.lines[i])]
        if not numbers:
            raise InputError(f"{self.source}: has only comments below its header. Give one row for each sample.")
        notes = []
        if len(numbers) > 1 and self._is_cut(numbers[-1], numbers[-6:-1], columns):
            notes.append(f"{self.source}: line {numbers.pop() + 1}, the last, is cut off and was left out.")
        decimal = self._decimal_mark(numbers[:: max(len(numbers) // 500, 1)], columns)
        blocks = [
            self._block(numbers[start : start + _BLOCK_LINES], columns, decimal, numbers[-1])
            for start in range(0, len(numbers), _BLOCK_LINES)
        ]
        return np.vstack(blocks), np.array(numbers, dtype=float) + 1, notes

    def _cells(self, number: int) -> list[str]:
        return _split(self.lines[number], self.delimiter)

    def _is_cut(self, last: int, before: Sequence[int], columns: Sequence[int]) -> bool:
        """A logger that is stopped leaves part of a line, and part of a number looks like a whole one."""
        cells, others = self._cells(last), [self._cells(number) for number in before]
        if len(cells) < min(map(len, others)):
            return True
        above = [other[len(cells) - 1].lstrip("+-") for other in others if len(other) >= len(cells)]
        if len(cells) - 1 not in columns or not above:
            return False
        if not _is_value(cells[-1]):
            return True
        length, shortest = len(cells[-1].lstrip("+-")), min(map(len, above))
        if len(above) > 3 and all(len(cell) == shortest > 8 and "e" in cell.lower() for cell in above):
            return length < shortest and "e" not in cells[-1].lower()[:-2]  # without its exponent, it is far off
        return not self.ends_cleanly and last == len(self.lines) - 1 and length < shortest - 3 * (shortest > 12)

    def _decimal_mark(self, numbers: Sequence[int], columns: Sequence[int]) -> str:
        rows = [self._cells(number) for number in numbers]
        cells = [_tidy(row[i]) for row in rows for i in columns if i < len(row) and ":" not in row[i]]
        commas = [cell for cell in cells if re.fullmatch(r"[-+]?[\d.]*,\d+([eE][-+]?\d+)?", cell)]
        points = [cell for cell in cells if re.fullmatch(r"[-+]?[\d,]*\.\d+([eE][-+]?\d+)?", cell)]
        if any(not _GROUPED["."].fullmatch(cell) for cell in commas):
            if any(not _GROUPED[","].fullmatch(cell) for cell in points):
                return "either"
            return ","
        if commas and not points:
            raise InputError(
                f"{self.source}: {commas[0]!r} could have a decimal comma or a thousands separator. "
                "Save the numbers with a decimal point and no separator."
            )
        return "."

    def _block(self, numbers: Sequence[int], columns: Sequence[int], decimal: str, last: int) -> Array:
        lines = [self.lines[number] for number in numbers]
        marks = (
            {line.count(self.delimiter) for line in lines} if self.delimiter != " " else {len(s.split()) for s in lines}
        )
        regular = len(marks) == 1 and not any(self._cells(numbers[0])[len(self.headings) :])
        if decimal != "." and regular:
            regular = self.delimiter != "," and not any("." in line for line in lines)
            lines = [line.replace(",", ".") for line in lines]
        if regular:
            try:
                delimiter = None if self.delimiter == " " else self.delimiter
                return np.loadtxt(lines, delimiter=delimiter, usecols=columns, quotechar='"', comments=None, ndmin=2)
            except ValueError:
                pass  # the slow way reads more forms, and can say where it fails
        return np.array([self._row(number, columns, decimal, last) for number in numbers])

    def _row(self, number: int, columns: Sequence[int], decimal: str, last: int) -> list[float]:
        cells, place = self._cells(number), f"{self.source}: line {number + 1}"
        if not any(_is_value(cell) for cell in cells[:1] + [cells[i] for i in columns if i < len(cells)]):
            return [math.nan] * len(columns)  # a remark, or the header again
        if number > last - 5 and cells[0][:1].isalpha() and not self._cells(self.first)[0][:1].isalpha():
            return [math.nan] * len(columns)  # totals
        if any(cells[len(self.headings) :]):
            raise InputError(
                f"{place} has {len(cells)} values under {len(self.headings)} headings. Mend the line; "
                "with decimal commas, separate the columns by semicolons or tabs."
            )
        if len(cells) < len(self.headings) and (self.delimiter == " " or len(cells) <= max(columns)):
            return [math.nan] * len(columns)
        values = []
        for column in columns:
            try:
                values.append(_value(cells[column], decimal))
            except ValueError:
                raise InputError(
                    f"{place}: {cells[column][:40]!r} under {self.headings[column].text!r} is not a number. "
                    "Mend or empty that cell; write dates as 2024-01-31 12:00:00.000."
                ) from None
        return values


def parse_table(text: str, source: str, matches: Callable[[Sequence[Heading]], int]) -> TextTable:
    """Finds the delimiter and the header: those under which most of the wanted columns are found (`matches`)."""
    lines = text.replace("\0", "").split("\n")
    head = list(itertools.islice((i for i, line in enumerate(lines) if not _BLANK.fullmatch(line)), _HEAD_LINES))
    if not head:
        raise InputError(f"{source}: is empty. Give a log with a header and one row for each sample.")
    options = []
    for delimiter in _DELIMITERS:
        rows = [_split(lines[i][:100_000], delimiter) for i in head]
        numeric = [sum(map(_is_value, row)) >= max(2, sum(map(bool, row)) / 3) for row in rows]
        for at in (at for at in range(len(head) - 1) if not numeric[at] and any(numeric[at + 1 : at + 5])):
            start = numeric.index(True, at + 1)
            headings = _headings(lines[head[at]], delimiter, rows[at + 1 : start], len(rows[start]))
            rank = (matches(headings), len(headings) == len(rows[start]), len(headings) > 1, -at)
            options.append((rank, headings, delimiter, head[start]))
        if numeric[0]:
            numbered = tuple(Heading.of(str(i + 1)) for i in range(len(rows[0])))
            options.append(((matches(numbered), True, True, 1), numbered, delimiter, head[0]))
    if not options:
        raise InputError(
            f"{source}: has no rows of numbers; it starts with {lines[head[0]][:60]!r}. "
            "Give CSV or TSV with a header and one row for each sample, or a .npz or .mat file."
        )
    _, headings, delimiter, first = max(options, key=lambda option: option[0])
    return TextTable(source, headings, delimiter, lines, first, text.endswith("\n"))


def _headings(line: str, delimiter: str, below: Sequence[Sequence[str]], width: int) -> tuple[Heading, ...]:
    line = line.lstrip("#%/ ")
    cells = _split(line, delimiter)
    if delimiter == " " and len(cells) != width:
        cells = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", line)
    for row in below:
        units = [cell.strip("()[] ") for cell in row]
        if len(units) == len(cells) and any(si_factor(unit) for unit in units if unit != "-"):
            cells = [
                f"{cell} [{unit}]" if unit and not cell.endswith((")", "]")) else cell
                for cell, unit in zip(cells, units, strict=True)
            ]
    return tuple(map(Heading.of, cells))


def _may_hold_data(line: str) -> bool:
    return line[:1].isdigit() or not (_BLANK.fullmatch(line) or line.lstrip().startswith(("#", "%", "//")))


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    try:
        return [
            cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def _tidy(cell: str) -> str:
    """A number without its spaces and typography, and with any minus sign in front."""
    cell = re.sub(r"[\s'\u2019\u200b\ufeff]|^=|\"", "", unicodedata.normalize("NFKC", cell))
    cell = cell.replace("\u2212", "-").replace("\u2013", "-")
    return re.sub(r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$", r"-\1\2", cell)


def _is_value(cell: str) -> bool:
    try:
        return not math.isnan(_value(cell, "either"))
    except ValueError:
        return bool(re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d", cell))


def _value(cell: str, decimal: str) -> float:
    if decimal == ".":
        try:
            return float(cell)
        except ValueError:
            pass
    if cell.casefold() in _MISSING:
        return math.nan
    if ":" in cell:
        return _clock_seconds(cell.replace(",", "."))
    cell = _tidy(cell)
    if decimal == "either":
        decimal = "," if cell.rfind(",") > cell.rfind(".") else "."
    if _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace("," if decimal == "." else ".", "")
    return float(cell.replace(",", ".") if decimal == "," else cell)


def _clock_seconds(cell: str) -> float:
    """`[hours:]minutes:seconds`, or an ISO 8601 date and time."""
    if re.fullmatch(r"(\d+:){1,2}\d+(\.\d*)?", cell):
        return float(sum(float(part) * 60**power for power, part in enumerate(reversed(cell.split(":")))))
    moment = datetime.fromisoformat(cell)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
