"""A recorded trajectory, and the CSV form in which Upright stores one."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from offline.errors import InputError
from offline.polynomial import Array
from offline.problems.log_table import LogTable
from offline.textfile import write_atomically


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Log:
    """Samples of the states and of the inputs really applied, in SI units.

    Row k's input acts from `time[k]` to `time[k + 1]`. Lost samples are gaps in `time`.
    A velocity may be left out of `states` when its position is there. `held_inputs` is False where the
    inputs are samples of a signal that moves between rows, and None to let the data decide.
    `notes` says what reading the file had to decide, and `columns` how it read each column.
    """

    time: Array
    states: Mapping[str, Array]
    inputs: Mapping[str, Array]
    source: str
    held_inputs: bool | None
    notes: tuple[str, ...]
    columns: LogTable

    def __init__(
        self,
        time: ArrayLike,
        states: Mapping[str, ArrayLike],
        inputs: Mapping[str, ArrayLike] | None = None,
        source: str = "log",
        *,
        held_inputs: bool | None = None,
        notes: tuple[str, ...] = (),
        columns: LogTable | None = None,
    ) -> None:
        stamps = _column(time, "time", source)
        stalls = np.flatnonzero(np.diff(stamps) <= 0)
        if stalls.size:
            row = int(stalls[0]) + 1
            raise InputError(
                f"{source}: time must rise, but sample {row} is at {stamps[row]:g} s, after "
                f"{stamps[row - 1]:g} s. Drop repeated samples, and make one log of each run."
            )
        inputs = {} if inputs is None else inputs
        if not (hasattr(states, "items") and hasattr(inputs, "items")):
            raise InputError(
                f"{source}: give the states and inputs by name, such as Log(time, {{'x': x, 'v': v}}, {{'u': u}}). "
                "For an array with a column each, use dict(zip(problem.states, array.T))."
            )
        names = ["time", *states, *inputs]
        if len(set(names)) < len(names):
            raise InputError(f"{source}: the columns {', '.join(names)} need distinct names.")
        for field, group in (("states", states), ("inputs", inputs)):
            checked = {name: _column(values, name, source, len(stamps)) for name, values in group.items()}
            object.__setattr__(self, field, MappingProxyType(checked))
        object.__setattr__(self, "time", stamps)
        object.__setattr__(self, "source", str(source))
        object.__setattr__(self, "held_inputs", held_inputs)
        object.__setattr__(self, "notes", tuple(notes))
        object.__setattr__(self, "columns", dict(columns or {}))

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        names = ", ".join([*self.states, *self.inputs])
        return f"<Log {self.source!r}: {len(self)} samples of {names} over {self.seconds:.4g} s>"

    def __getstate__(self) -> dict[str, object]:
        # A mapping proxy cannot be pickled.
        return {**vars(self), "states": dict(self.states), "inputs": dict(self.inputs)}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"columns": {}, **state})
        for field in ("states", "inputs"):
            vars(self)[field] = MappingProxyType(vars(self)[field])

    @property
    def seconds(self) -> float:
        """The time from the first sample to the last."""
        return float(self.time[-1] - self.time[0]) if len(self) else 0.0

    def save(self, path: str | Path) -> None:
        """Write CSV with the columns time, states, inputs. Every number reads back exactly."""
        columns = {"time": self.time, **self.states, **self.inputs}
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*(values.tolist() for values in columns.values()), strict=True))
        write_atomically(Path(path), text.getvalue())


def _column(values: ArrayLike, name: str, source: str, length: int | None = None) -> Array:
    """A private, read-only copy of one finite column."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        column = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{source}: {name} must hold real numbers.") from None
    if column.ndim == 2 and 1 in column.shape:
        column = column.ravel()
    if column.ndim != 1:
        raise InputError(f"{source}: {name} has shape {column.shape}. Give one number per sample.")
    if length is not None and len(column) != length:
        raise InputError(f"{source}: {name} has {len(column)} samples, but time has {length}.")
    bad = np.flatnonzero(~np.isfinite(column))
    if bad.size:
        raise InputError(
            f"{source}: sample {bad[0]} of {name} is {column[bad[0]]}. "
            "Drop that sample from every column: a gap in time is fine."
        )
    column.flags.writeable = False
    return column
