"""The stamps that a serial monitor puts before each line, such as `12:01:02.000 -> `."""

import dataclasses
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offline.errors import InputError
from offline.logfiles.headings import Heading
from offline.logfiles.table import Samples, Table
from offline.polynomial import Array

# As the Arduino IDE, PlatformIO and Tera Term write them. A spreadsheet may have quoted the first cell.
_STAMP = re.compile(r'("?)\[?(?:\d{4}-\d\d-\d\d )?(\d\d:\d\d:\d\d[.,:]\d{3})(?: -?>|\]) ?')
_DIGITS = np.array([36000, 3600, 0, 600, 60, 0, 10, 1, 0, 0.1, 0.01, 0.001])  # the seconds in each character
_DAY = 86400
_LATEST_S = 0.1  # that USB and the monitor hold a line back; a stamp further from a steady rate shows a real gap


@dataclass(frozen=True)
class StampedTable:
    table: Table
    arrivals: Array  # in seconds, for each row that the table may give

    @property
    def source(self) -> str:
        return self.table.source

    @property
    def headings(self) -> tuple[Heading, ...]:
        return self.table.headings

    @property
    def unreadable(self) -> tuple[str, ...]:
        return self.table.unreadable

    def read(self, columns: Sequence[int]) -> Samples:
        samples = self.table.read(columns)
        if samples.rows.max() > len(self.arrivals):
            raise InputError(f"{self.source}: has several samples to a stamp. Turn the serial monitor's stamps off.")
        return dataclasses.replace(samples, arrivals=self.arrivals[samples.rows.astype(int) - 1])


def strip_stamps(lines: list[str]) -> Array | None:
    """Takes the stamps off the lines, in place, and gives each line's seconds. None if the lines have no stamps."""
    head = list(itertools.islice(filter(str.strip, lines), 200))
    if sum(bool(_STAMP.match(line)) for line in head) <= len(head) / 2:
        return None
    stamps = np.zeros(len(lines), dtype="S12")
    for index, line in enumerate(lines):
        if match := _STAMP.match(line):
            stamps[index], lines[index] = match[2].encode("ascii", "replace"), match[1] + line[match.end() :]
    characters, stamped = stamps.view(np.uint8).reshape(-1, 12), stamps != b""
    seconds = np.full(len(lines), np.nan)
    of_day = (characters[stamped] - ord("0")) @ _DIGITS
    seconds[stamped] = np.unwrap(of_day - of_day[0], period=_DAY)
    return seconds


def evenly(arrivals: Array) -> Array:
    """Lines arrive late and in bunches. A steady rate, if it fits their stamps, is nearer to when they were sent."""
    known = np.flatnonzero(np.isfinite(arrivals))
    if len(known) < 3:
        return arrivals
    steady = np.polynomial.Polynomial.fit(known, arrivals[known], 1)(np.arange(len(arrivals)))
    return steady - steady[0] if np.abs(steady - arrivals)[known].max() < _LATEST_S else arrivals


def unit_shown(clock: Array, arrivals: Array) -> float | None:
    """The seconds in one unit of the board's own clock, where the stamps show it to be `millis()` or `micros()`."""
    ticks, seconds = np.diff(clock), np.diff(arrivals)
    onward = (ticks > 0) & (ticks <= 10 * np.median(ticks)) & np.isfinite(seconds)
    for unit in (1e-3, 1e-6):
        if 0.8 * seconds[onward].sum() < unit * ticks[onward].sum() < 1.25 * seconds[onward].sum():
            return unit
    return None
