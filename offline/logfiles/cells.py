"""One cell of text as a number: decimal commas, typography, clock times and dates."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import TypeVar

from offline.errors import InputError

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"}
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_EPOCH = datetime(1970, 1, 1)
_CLOCK = re.compile(r"(?:(\d+):)?(\d+):(\d+(?:\.\d*)?)")

Item = TypeVar("Item")


def spread_sample(items: Sequence[Item], count: int = 500) -> Sequence[Item]:
    """About so many, from all through. The stride is odd, so that both of two kinds of line in turn are seen."""
    stride = len(items) // count
    return items[:: stride if stride % 2 else stride + 1]


def decimal_mark(sample: Iterable[str], source: str) -> str:
    """What some cells of a file show its decimal mark to be: ".", "," or "either"."""
    cells = [_tidy(cell) for cell in sample if ":" not in cell]
    commas = [cell for cell in cells if re.fullmatch(r"[-+]?[\d.]*,\d+([eE][-+]?\d+)?", cell)]
    points = [cell for cell in cells if re.fullmatch(r"[-+]?[\d,]*\.\d+([eE][-+]?\d+)?", cell)]
    if any(not _GROUPED["."].fullmatch(cell) for cell in commas):
        if any(not _GROUPED[","].fullmatch(cell) for cell in points):
            return "either"
        return ","
    if commas and not points:
        raise InputError(
            f"{source}: {commas[0]!r} could have a decimal comma or a thousands separator. "
            "Save the numbers with a decimal point and no separator."
        )
    return "."


def _tidy(cell: str) -> str:
    """A number without its spaces and typography, and with any minus sign in front."""
    cell = re.sub(r"[\s'\u2019\u200b\ufeff]|^=|\"", "", unicodedata.normalize("NFKC", cell))
    cell = cell.replace("\u2212", "-").replace("\u2013", "-")
    return re.sub(r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$", r"-\1\2", cell)


def is_value(cell: str) -> bool:
    try:
        return not math.isnan(value_of(cell, "either"))
    except ValueError:
        return bool(re.match(r"\d{1,4}[-/.]\d\d?[-/.]\d", cell))


def value_of(cell: str, decimal: str) -> float:
    if cell.casefold() in _MISSING:
        return math.nan
    if ":" in cell:
        return _clock_seconds(cell.replace(",", "."))
    if decimal == "." or "." not in cell:
        try:
            return float(cell if decimal == "." else cell.replace(",", "."))
        except ValueError:
            pass
    cell = _tidy(cell.removesuffix(" sec"))  # as MATLAB writes a duration
    if decimal == "either":
        decimal = "," if cell.rfind(",") > cell.rfind(".") else "."
    if _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace("," if decimal == "." else ".", "")
    return float(cell.replace(",", ".") if decimal == "," else cell)


def _clock_seconds(cell: str) -> float:
    """`[hours:]minutes:seconds`, or an ISO 8601 date and time."""
    if clock := _CLOCK.fullmatch(cell):
        return int(clock[1] or 0) * 3600 + int(clock[2]) * 60 + float(clock[3])
    moment = datetime.fromisoformat(cell)
    return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
