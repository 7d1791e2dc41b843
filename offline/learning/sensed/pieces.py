"""Logs cut into pieces of one length, so that all are worked on at once."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from offline.errors import InputError
from offline.learning.gp import Indices, Mask
from offline.learning.sensed.instruments import Instruments
from offline.log import Log
from offline.polynomial import Array
from offline.problems.model import Model

_MOST_SAMPLES, _FEWEST_SAMPLES = 250, 12  # in a piece
_GAP = 1.5  # usual steps
_NOISE_RISK = 1e-6  # that a sensor's noise has more energy in a piece than is allowed for
_FLOAT32 = 2.0**-21  # a rig computes and reports in single precision
_LARGEST_VALUE = 1e15
_FOURTH_DIFFERENCE = math.sqrt(70)  # its deviation, for white noise


@dataclass(frozen=True, eq=False)
class Pieces:
    """Each array runs over the pieces, and then over samples. A short piece repeats its last sample, with no step."""

    log: Indices
    time: Array
    steps: Array  # to the next sample
    inputs: Array
    input_errors: Array  # bounds on them, in each step
    readings: Array  # a column for each sensor, of which a log may fill fewer
    is_read: Mask
    mixing: Array  # for each piece, from the sensors' readings and 1 to those columns
    errors: Array  # for each piece and sensor: bounds the root mean square of its error, apart from offset and noise
    noises: Array  # for each piece and sensor: the deviation of its independent noise

    def __len__(self) -> int:
        return len(self.log)

    def misreadings(self, block: int = 1) -> Array:
        """For each piece, the gains from each sensor's errors, of an energy up to 1, to the means over such blocks."""
        count = np.maximum(self.is_read.any(axis=2).sum(axis=1, keepdims=True) // block, 1)
        sizes = self.errors * np.sqrt(count) + self.noises * np.sqrt(chdtri(count, _NOISE_RISK) / block)
        return np.asarray(self.mixing[..., :-1] * sizes[:, None])

    def only(self, kept: Mask) -> Pieces:
        return Pieces(*(getattr(self, each.name)[kept] for each in dataclasses.fields(self)))


def cut(logs: Sequence[Log], instruments: Instruments, model: Model) -> Pieces | None:
    """None if no log has an unbroken stretch to learn from."""
    spans = [(number, rows) for number, log in enumerate(logs) for rows in _spans(log)]
    if not spans:
        return None
    length, width = max(len(rows) for _, rows in spans), len(instruments.sensors)
    whole = {number: _signals(logs[number], instruments, model) for number in dict(spans)}
    pieces = []
    for number, rows in spans:
        inputs, input_errors, values, mixing, is_angle = whole[number]
        padded = np.pad(rows, (0, length - len(rows)), mode="edge")
        time, readings, is_read = logs[number].time[padded], np.zeros((length, width)), np.zeros((length, width), bool)
        readings[:, : len(mixing)], is_read[: len(rows), : len(mixing)] = values[padded], True
        readings[:, is_angle] = np.unwrap(readings[:, is_angle], axis=0)
        mixing = np.pad(mixing, ((0, width - len(mixing)), (0, 0)))
        errors = _sensor_errors(instruments, readings[: len(rows)], mixing), [s.noise for s in instruments.sensors]
        steps = np.diff(time, append=time[-1])
        pieces.append((number, time, steps, inputs[padded], input_errors[padded], readings, is_read, mixing, *errors))
    return Pieces(*map(np.array, zip(*pieces, strict=True)))


def _spans(log: Log) -> list[Indices]:
    if len(log) < _FEWEST_SAMPLES:
        return []
    steps = np.diff(log.time)
    runs = np.split(np.arange(len(log)), 1 + np.flatnonzero(steps > _GAP * np.quantile(steps, 0.25)))
    runs = [run for run in runs if len(run) >= _FEWEST_SAMPLES]
    return [rows for run in runs for rows in np.array_split(run, math.ceil(len(run) / _MOST_SAMPLES))]


def _signals(log: Log, instruments: Instruments, model: Model) -> tuple[Array, Array, Array, Array, list[int]]:
    """The inputs and their errors; the readings and their mixing; and which of those are angles."""
    if missing := [name for name in model.inputs if name not in log.inputs]:
        raise InputError(f"{log.source}: has no {', '.join(missing)}. Give every input.")
    names, mixing = instruments.columns(log)
    inputs = np.array([log.inputs[name] for name in model.inputs]).reshape(-1, len(log)).T
    readings = np.column_stack([log.states[name] for name in names])
    for name, sizes in zip((*names, *model.inputs), np.abs(np.hstack([readings, inputs])).T, strict=True):
        if sizes.max() > _LARGEST_VALUE:
            raise InputError(
                f"{log.source}: {name} reaches {sizes.max():.3g} at {log.time[sizes.argmax()]:g} s, too large to "
                "compute with. Remove that sample, or use a larger unit."
            )
    is_angle = [k for k, name in enumerate(names) if name in instruments.angles]
    for k in is_angle:
        held = model.operating_point[instruments.states.index(names[k])]
        readings[:, k] -= math.tau * np.round((readings[:, k] - held) / math.tau)
    return inputs, _input_errors(log, inputs, instruments), readings, mixing, is_angle


def _input_errors(log: Log, inputs: Array, instruments: Instruments) -> Array:
    step, changes = float(np.median(np.diff(log.time))), np.abs(np.diff(inputs, axis=0, prepend=inputs[:1]))
    errors = np.asarray(instruments.input_error) + _FLOAT32 * np.abs(inputs)
    is_each_tick = instruments.tick_s is not None and step < _GAP * instruments.tick_s
    if not (is_each_tick if log.held_inputs is None else log.held_inputs):
        errors += np.roll(changes, -1, axis=0)
    for k, lag_s in enumerate(instruments.lag):
        if lag_s:
            errors[:, k] += np.convolve(changes[:, k], _undelivered(lag_s / step))[: len(log)]
    return np.asarray(errors)


def _undelivered(lag: float) -> Array:
    """Of a unit step of the input, in each tick after it, behind a delay or a filter of at most `lag` ticks."""
    ticks = np.arange(math.ceil(10 * lag) + 1)
    filtered = lag / 2 * -math.expm1(-2 / lag) * np.exp(-2 * ticks / lag)
    return np.sqrt(np.maximum(np.clip(lag - ticks, 0, 1), filtered))


def _sensor_errors(instruments: Instruments, readings: Array, mixing: Array) -> Array:
    count, errors = len(readings), []
    for k, sensor in enumerate(instruments.sensors):
        own = np.flatnonzero(mixing[:, k])
        noise, sizes = 0.0, np.abs(readings[:, own] / mixing[own, k])
        if instruments.mixing is None and own.size and not (sensor.step or sensor.error):  # nothing says it is white
            noise = float(np.std(np.diff(readings[:, own[0]], 4))) / _FOURTH_DIFFERENCE
        rounding = _FLOAT32 * (sizes.max(initial=0) + math.pi * (sensor.name in instruments.angles))
        energy = noise * math.sqrt(chdtri(count, _NOISE_RISK) / count)
        errors.append(max(energy + sensor.step / 2 + sensor.error + rounding, np.finfo(np.float32).tiny))
    return np.array(errors)
