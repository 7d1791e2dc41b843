"""What every format is read into: headings, and on request the numbers under some of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from offline.logfiles.headings import Heading
from offline.polynomial import Array

Column = NDArray[Any]  # of numbers, or of objects where some are text
Matches = Callable[[Sequence[Heading]], int]  # how many of the wanted columns are among some headings


@dataclass(frozen=True)
class Samples:
    values: Array  # a column for each that was asked for, with NaN where a value is missing
    rows: Array  # each row's number in the file
    notes: tuple[str, ...] = ()
    starts: tuple[int, ...] = ()  # the index at which each run after the first begins
    arrivals: Array | None = None  # the seconds at which a serial monitor received each row


class Table(Protocol):
    @property
    def source(self) -> str: ...

    @property
    def headings(self) -> tuple[Heading, ...]: ...

    @property
    def unreadable(self) -> tuple[str, ...]:
        """What else the file holds, and how to get at it."""

    def read(self, columns: Sequence[int]) -> Samples: ...


def joined(runs: Sequence[Samples]) -> Samples:
    starts = np.cumsum([len(run.rows) for run in runs])[:-1]
    return Samples(
        np.vstack([run.values for run in runs]),
        np.concatenate([run.rows for run in runs]),
        tuple(dict.fromkeys(note for run in runs for note in run.notes)),
        tuple(starts.tolist()),
    )


def assemble(parts: Sequence[tuple[str, Any, Column]], count: int) -> dict[str, Column]:
    """Whole columns of `count` rows, from pieces given as (name, rows, values). A name seen only once is line noise."""
    sizes: dict[str, int] = {}
    for name, _, values in parts:
        sizes[name] = sizes.get(name, 0) + len(values)
    textual = {name for name, _, values in parts if values.dtype == object}
    columns: dict[str, Column] = {}
    for name, rows, values in parts:
        if sizes[name] > 1:
            if name not in columns:
                columns[name] = np.full(count, np.nan, dtype=object if name in textual else float)
            columns[name][rows] = values
    return columns
