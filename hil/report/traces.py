"""Logged columns made ready to draw. No line is drawn across lost samples or an angle's wrap."""

import math
from collections.abc import Sequence

import numpy as np

from hil.units import Unit
from offline.log import Log
from offline.polynomial import Array


def columns(log: Log, units: Sequence[Unit]) -> Array | None:
    """`[row, unit]` in the problem's own units, with angles wrapped; None if the log is empty or lacks one."""
    held = {**log.states, **log.inputs}
    if not len(log) or any(unit.name not in held for unit in units):
        return None
    values = np.column_stack([held[unit.name] for unit in units])
    lowest = np.array([unit.centre for unit in units]) - math.pi
    return np.where([unit.wraps for unit in units], (values - lowest) % math.tau + lowest, values)


def with_breaks(rows: Array, kept: np.ndarray, time: Array, angles: Array | None = None) -> Array:
    """The rows numbered `kept`, with a row of NaN wherever the line through them must break."""
    steps = np.diff(time)
    broken = steps > 2.5 * np.median(steps) if steps.size else steps > 0
    if angles is not None:
        broken |= (np.abs(np.diff(angles, axis=0)) > math.pi).any(axis=1)
    piece = np.concatenate([[0], np.cumsum(broken)])[kept]
    return np.insert(rows[kept], np.flatnonzero(np.diff(piece)) + 1, np.nan, axis=0)


def evenly(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def extremes(values: Array, stretches: int) -> np.ndarray:
    """The rows that hold each stretch's lowest and highest value, so that thinning hides no peak."""
    width = math.ceil(len(values) / stretches)
    table = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    starts = np.arange(len(table)) * width
    return np.unique([0, len(values) - 1, *(starts + table.argmin(axis=1)), *(starts + table.argmax(axis=1))])
