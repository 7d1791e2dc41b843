"""Signals that were logged at different moments, one topic a row, put on the times of one of them."""

from collections.abc import Collection, Mapping

import numpy as np

from offline.errors import InputError
from offline.logfiles.clock import RESTART_STEPS
from offline.polynomial import Array
from offline.problems.problem import Problem

_SILENCE = 2.5  # usual steps, after which a signal is taken as lost
_LEAST_COMPLETE = 0.6  # share of a position's samples that have all the other signals in their row
_LEAST_KNOWN = 0.9  # share of a step through which an input must be known, to have an average


def are_apart(time: Array, signals: Mapping[str, Array], positions: Collection[str]) -> bool:
    """Whether dropping the rows that lack a value would lose much of the log."""
    present = {name: np.isfinite(values) & np.isfinite(time) for name, values in signals.items()}
    complete = np.all(list(present.values()), axis=0).sum()
    return bool(complete < _LEAST_COMPLETE * min(present[name].sum() for name in positions))


def align(
    time: Array, signals: Mapping[str, Array], positions: Collection[str], problem: Problem, source: str
) -> tuple[Array, dict[str, Array], str]:
    """The times of the position that was logged least often, every signal at those times, and a note."""
    series = {name: _series(time, values, name, source) for name, values in signals.items()}
    leader = min(positions, key=lambda name: len(series[name][0]))
    times, aligned = series[leader][0], {}
    for name, (own, values) in series.items():
        if name in problem.inputs:
            aligned[name] = _held(own, values, times)
        else:
            aligned[name] = values if name == leader else _between(own, values, times, name in problem.angles)
    note = (
        f"{source}: the signals come in rows of their own, and were put on the times of {leader}. States were "
        "interpolated, and each input was held until its next value."
    )
    return times, aligned, note


def _series(time: Array, values: Array, name: str, source: str) -> tuple[Array, Array]:
    present = np.isfinite(time) & np.isfinite(values)
    time, values = time[present], values[present]
    steps = np.diff(time)
    if np.sum(steps < 0) > np.sum(steps > 0):
        time, values, steps = time[::-1], values[::-1], -steps[::-1]
    if not len(time) or (steps.size and steps.min() < -RESTART_STEPS * np.median(np.abs(steps))):
        fault = "starts again" if len(time) else "is missing"
        raise InputError(f"{source}: the time of {name} {fault}. Export each run by itself, with a time in each row.")
    times, last = np.unique(time[::-1], return_index=True)
    return times, values[::-1][last]


def _between(own: Array, values: Array, times: Array, is_angle: bool) -> Array:
    from scipy.interpolate import CubicSpline  # straight lines would put kinks into the acceleration

    if len(own) < 2:
        return np.full(len(times), np.nan)
    found = CubicSpline(own, np.unwrap(values) if is_angle else values, extrapolate=False)(times)
    steps = np.diff(own)
    around = steps[np.clip(np.searchsorted(own, times) - 1, 0, len(steps) - 1)]
    return np.where(around <= _SILENCE * np.median(steps), found, np.nan)


def _held(own: Array, values: Array, times: Array) -> Array:
    """The input's average from each of `times` to the next. It is NaN where nobody knows what the input was."""
    if len(times) < 2:
        return np.full(len(times), np.nan)
    edges = np.append(times, 2 * times[-1] - times[-2])
    knots = np.append(own, max(edges[-1], own[-1]))
    lengths, known = np.diff(knots), np.ones(len(own))
    usual = np.median(lengths)
    # A command that is sent only when it changes is never lost. One that comes at a steady rate can be.
    if len(own) > 10 and np.mean(np.abs(lengths - usual) < 0.5 * usual) > 0.8:
        known = np.asarray(lengths <= _SILENCE * usual, dtype=float)

    def integrals(held: Array) -> Array:
        return np.diff(np.interp(edges, knots, np.append(0.0, np.cumsum(held * lengths))))

    area, covered = integrals(values * known), integrals(known)
    return area / np.where(covered >= _LEAST_KNOWN * np.diff(edges), covered, np.nan)
