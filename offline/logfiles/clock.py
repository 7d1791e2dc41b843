"""Makes time stamps rise strictly, whatever the logger's clock did."""

from collections.abc import Sequence

import numpy as np

from offline.errors import InputError
from offline.polynomial import Array

RESTART_STEPS = 20  # a clock that goes back by more usual steps than this has started again
_GAP_STEPS = 100  # between runs: far more than any window of a fit would bridge
_SHORT_STEP = 0.6  # of the usual one; two runs that are sorted into each other have many such steps
_COARSE_SHARE = 0.2  # where more rows than this share a stamp and differ, the clock is too coarse for them
_BREAK_TICKS = 2.5  # of a coarse clock; it may skip one tick without a break in the logging


def seconds_per_unit(stamps: Array) -> float:
    """Epoch stamps show their unit by their size: since 2001, seconds have had ten digits."""
    for power in (9, 6, 3):
        if 1e9 <= stamps[0] / 10**power < 1e10:
            return 10.0**-power
    return 1.0


def end_to_end(runs: Sequence[Array]) -> Array:
    """The times of several runs, each moved to start a gap after the last."""
    moved = [runs[0]]
    for time in runs[1:]:
        gap = _GAP_STEPS * max(np.median(np.diff(run)) for run in (moved[-1], time) if len(run) > 1)
        moved.append(time - time[0] + moved[-1][-1] + gap)
    return np.concatenate(moved)


def put_in_order(time: Array, values: Array, lines: Array, source: str) -> tuple[Array, Array, list[str]]:
    """Strictly rising times, their rows, and notes on what had to be done."""
    notes: list[str] = []
    if np.all(np.diff(time) > 0):
        return time, values, notes
    if time.min() == time.max():
        raise InputError(f"{source}: time is {time[0]:g} in every row. Name the right column under [log].")
    if np.sum(np.diff(time) < 0) > 3 * np.sum(np.diff(time) > 0):
        time, values, lines = time[::-1], values[::-1], lines[::-1]
    if (np.diff(time) < 0).any():
        time, restart = _runs_apart(time)
        if restart is not None:
            line = int(lines[restart])
            notes.append(f"{source}: time starts again at row {line}; each run follows the last after a gap.")
        order = np.argsort(time, kind="stable")
        if (np.diff(order) != 1).any():
            notes.append(f"{source}: the rows were sorted by time.")
        time, values = time[order], values[order]
    same = np.diff(time) == 0
    copies = same & np.all(values[1:] == values[:-1], axis=1)
    if np.mean(same & ~copies) > _COARSE_SHARE:
        notes.append(f"{source}: the clock is coarser than the sampling, so rows were spread evenly between its ticks.")
        return _spread(time), values, notes
    if same.any():
        notes.append(f"{source}: {same.sum()} rows repeat a time stamp and were left out.")
    first = np.append(True, ~same)
    return time[first], values[first], notes


def _runs_apart(time: Array) -> tuple[Array, int | None]:
    """Where the clock starts again: the times with each run moved after the last, and the second run's first row.

    Rows that are merely out of order are left as they are. Sorting those leaves no more short steps than there were.
    """
    steps = np.diff(time)
    finest, rising = float(np.median(np.diff(np.unique(time)))), float(np.median(steps[steps > 0]))
    short_now = np.mean(np.abs(steps) < _SHORT_STEP * rising)
    short_if_sorted = np.mean(np.diff(np.sort(time)) < _SHORT_STEP * rising)
    restarts = steps < -RESTART_STEPS * max(finest, rising)
    if not (restarts.any() and short_if_sorted > short_now + 0.02):
        return time, None
    shifts = np.cumsum(np.where(restarts, _GAP_STEPS * rising - steps, 0.0))
    return time + np.append(0.0, shifts), int(np.argmax(restarts)) + 1


def _spread(time: Array) -> Array:
    """Within each unbroken run of ticks, a steady rate if that fits the stamps; else straight lines between ticks."""
    ticks, starts = np.unique(time, return_index=True)
    tick = float(np.median(np.diff(ticks)))
    parts = []
    for run in np.split(time, starts[1:][np.diff(ticks) > _BREAK_TICKS * tick]):
        rows = np.arange(len(run))
        own, first = np.unique(run, return_index=True)
        spread = np.interp(rows, np.append(first, len(run)), np.append(own, own[-1] + tick))
        if len(own) > 2:
            steady = np.polynomial.Polynomial.fit(rows, run, 1)(rows)
            spread = steady if np.abs(steady - run).max() <= 0.75 * tick else spread
        parts.append(spread)
    return np.concatenate(parts)
