"""A log made ready for regression: cut at its gaps, angles unwrapped, and velocities that can be trusted."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from offline.errors import InputError
from offline.learning.gp import rms
from offline.log import Log
from offline.model import Model
from offline.polynomial import Array

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Layout:
    """How a log's columns stand to a model's variables. Indices are into the physical states."""

    model: Model
    states: tuple[str, ...]
    angles: tuple[int, ...]
    positions: Mapping[int, tuple[int, float]]  # velocity: (position, c), where position' = c * velocity for certain
    estimated: Collection[int]  # velocities that the rig derives from an encoder, and so lag

    @staticmethod
    def of(model: Model, angles: Sequence[str], estimated: Collection[int | None] = ()) -> "Layout":
        states = tuple(name for name in model.states if name not in model.inputs)
        uncertain = {posterior.state for posterior in model.unknown}
        positions = {}
        for position, equation in enumerate(model.known[: len(states)]):
            if position not in uncertain and len(equation.terms) == 1 and equation.powers.sum() == 1:
                velocity = int(equation.powers.argmax())
                if velocity < len(states) and velocity != position:
                    positions[velocity] = (position, float(equation.coefficients[0]))
        lagging = {index for index in estimated if index is not None}
        return Layout(model, states, tuple(map(states.index, angles)), positions, lagging)

    def wrapped(self, states: Array) -> Array:
        states = states.copy()
        for angle in self.angles:
            states[:, angle] -= math.tau * np.round(states[:, angle] / math.tau)
        return states

    def variables(self, states: Array, inputs: Array) -> Array:
        """The model's variables. An input that is a state has a rate too, but no physical equation holds that."""
        if len(self.model.states) > len(self.states):
            return self.model.variables(np.hstack([states, inputs]))
        return self.model.variables(states, inputs)


@dataclass(frozen=True)
class Motion:
    log: Log
    states: Array  # angles unwrapped
    inputs: Array
    held: bool
    step: float  # the usual one, in seconds
    time_scale: float
    runs: Indices  # rows of (first sample, last sample), with no gap between
    derived: Mapping[int, float]  # the velocities that come from positions, and their error
    notes: tuple[str, ...]


def prepare(log: Log, layout: Layout) -> Motion:
    """`log` must have two samples or more."""
    _require_columns(log, layout)
    inputs = np.array([log.inputs[name] for name in layout.model.inputs]).reshape(-1, len(log)).T
    states = np.column_stack([log.states.get(name, np.zeros(len(log))) for name in layout.states])
    for angle in layout.angles:
        states[:, angle] = np.unwrap(states[:, angle])
    steps = np.diff(log.time)
    step = float(np.median(steps))
    time_scale = _time_scale(layout.model, step, float(np.minimum(steps, 10 * step).sum()))
    gaps = _gaps(steps, step, time_scale, inputs, log.held_inputs)
    # Time with the gaps closed up, so that one filter serves the whole log. What straddles a gap is trimmed below.
    packed = np.concatenate([[0.0], np.cumsum(np.where(gaps, step, steps))])
    derived, notes, margin = {}, [], 0
    for velocity, (position, factor) in layout.positions.items():
        name, origin = layout.states[velocity], layout.states[position]
        if origin not in log.states or len(log) < 16 or gaps.mean() > 0.5:
            continue
        path = states[:, position] / factor
        noise = _white_noise(packed, path, gaps, step)
        if name in log.states:
            speeds = states[:, velocity]
            trusted = _agrees(packed, path, speeds, gaps, noise, round(time_scale / step / 2), log, (origin, name))
            if trusted and velocity not in layout.estimated:
                continue
        states[:, velocity], derived[velocity], reach = _differentiate(packed, path, gaps, noise, step, time_scale)
        margin = max(margin, reach)
        why = "the logged one lags or is noisy" if name in log.states else "it is not logged"
        if velocity not in layout.estimated:
            notes.append(f"{log.source}: {name} is taken from {origin}, because {why}.")
    cuts = np.flatnonzero(gaps)
    starts, ends = packed[np.append(0, cuts + 1)], packed[np.append(cuts, len(steps))]
    trim = (margin - 0.01) * step
    runs = np.column_stack([np.searchsorted(packed, starts + trim), np.searchsorted(packed, ends - trim, "right") - 1])
    if any(name not in log.states and i not in derived for i, name in enumerate(layout.states)):
        runs = runs[:0]  # too short or too broken to differentiate
    runs = runs[runs[:, 1] > runs[:, 0]]
    return Motion(log, states, inputs, log.held_inputs is not False, step, time_scale, runs, derived, tuple(notes))


def _require_columns(log: Log, layout: Layout) -> None:
    derivable = {layout.states[v] for v, (p, _) in layout.positions.items() if layout.states[p] in log.states}
    missing = [name for name in layout.states if name not in log.states and name not in derivable]
    missing += [name for name in layout.model.inputs if name not in log.inputs]
    if missing:
        raise InputError(
            f"{log.source}: has no {', '.join(missing)}. Its states are {list(log.states)} and its inputs "
            f"{list(log.inputs)}. Give every input and state; only a velocity may be left out."
        )


def _time_scale(model: Model, step: float, seconds: float) -> float:
    """The geometric mean of the model's time constants, within what the log can resolve."""
    matrix = model.linearization()[0]
    rates = np.abs(np.linalg.eigvals(matrix))
    rates = rates[rates * seconds > 0.1]
    natural = float(np.exp(-np.mean(np.log(rates)))) if rates.size else seconds / 50
    return max(min(natural, seconds / 8), 4 * step)


def _gaps(steps: Array, step: float, time_scale: float, inputs: Array, held: bool | None) -> Mask:
    """Which steps hide lost samples. Where long steps are the rule and not the exception, they are just uneven."""
    gaps = steps > 1.5 * step
    ticks = steps / steps.min()
    on_ticks = bool(np.all(np.abs(ticks - np.round(ticks)) < 1e-6 * ticks))
    jumpy = bool(np.any(np.quantile(np.abs(np.diff(inputs, axis=0)), 0.999, axis=0) > 0.5 * inputs.std(axis=0)))
    if on_ticks and (held or (jumpy and held is None)):
        return steps > 1.5 * steps.min()  # nobody knows what the input was meanwhile
    lengths = np.bincount(np.cumsum(gaps), np.where(gaps, 0.0, steps))
    if lengths[lengths > 4 * time_scale].sum() >= 0.7 * lengths.sum():
        return gaps
    return steps > max(2.5 * step, min(8 * step, time_scale / 4))


def _white_noise(time: Array, values: Array, gaps: Mask, step: float) -> float:
    """The sensor's noise, from third differences, in which smooth motion hardly shows."""
    spans = [slice(k, len(time) - 3 + k) for k in range(4)]
    weights = np.array([1 / np.prod([(time[a] - time[b]) / step for b in spans if b != a], axis=0) for a in spans])
    third = sum(w * values[a] for w, a in zip(weights, spans, strict=True)) / np.linalg.norm(weights, axis=0)
    sizes = np.abs(third[~(gaps[:-2] | gaps[1:-1] | gaps[2:])])
    return rms(np.minimum(sizes, np.quantile(sizes, 0.995))) if sizes.size else 0.0


def _agrees(
    time: Array, path: Array, speeds: Array, gaps: Mask, noise: float, span: int, log: Log, names: tuple[str, str]
) -> bool:
    """Whether the logged velocity integrates to the position, as closely as the position's noise can tell."""
    span = min(max(span, 1), len(time) // 4)
    integral = np.concatenate([[0.0], np.cumsum((speeds[1:] + speeds[:-1]) / 2 * np.diff(time))])
    passed = np.concatenate([[0], np.cumsum(gaps)])
    whole = passed[span:] == passed[:-span]
    moved, claimed = (path[span:] - path[:-span])[whole], (integral[span:] - integral[:-span])[whole]
    if rms(moved) > 10 * noise and abs(np.mean(moved * claimed)) > 0.9 * rms(moved) * rms(claimed):
        ratio = float(moved @ claimed / (moved @ moved))
        if not 0.6 < ratio < 1.6:
            raise InputError(
                f"{log.source}: {names[1]} is {ratio:.3g} times the rate at which {names[0]} changes, so the two, or "
                'time, differ in unit or sign. Give each its `scale` under [log], such as "deg", -1 or 0.001.'
            )
    return bool(whole.any()) and rms(moved - claimed) <= 2 * noise + 2e-4 * rms(moved)


def _differentiate(
    time: Array, path: Array, gaps: Mask, noise: float, step: float, time_scale: float
) -> tuple[Array, float, int]:
    """The slope of a centred local cubic, which has no lag; its error; and its reach in steps to each side."""
    grid = np.arange(round(time[-1] / step) + 1) * step
    even = np.interp(grid, time, path)
    speed = rms((np.diff(path) / np.diff(time))[~gaps])
    speed = math.sqrt(max(speed**2 - 2 * (noise / step) ** 2, 0.0))
    longest = max(min(time_scale / step / 3, len(time) / (gaps.sum() + 1) / 8), 1)
    reach = 1
    while True:
        offsets = np.arange(-reach, reach + 1) / reach
        taps = np.linalg.pinv(np.vander(offsets, min(4, len(offsets)), increasing=True))[1] / (reach * step)
        error = noise * float(np.linalg.norm(taps))
        if error <= 0.005 * speed or math.ceil(reach * 1.3) > longest:
            break
        reach = math.ceil(reach * 1.3)
    slopes = np.correlate(np.pad(even, reach, mode="edge"), taps, "valid")
    return np.interp(time, grid, slopes), 3 * error, reach
