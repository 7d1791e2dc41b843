"""Divides what a model leaves of a log between the sensors and a push on the inputs.

A Kalman smoother finds a motion near the readings that obeys the model exactly, under the logged inputs plus a push.
The readings' distance from that motion is the sensors' error. So a proof that allows for both covers the log.

What is quick goes to the sensors: noise, and play, which moves a reading by a bounded amount. What lasts goes to the
push, as cogging and friction at rest do; and to the sensors after all, where no input acts in its direction.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from offline.learning.bench.chain import UNREAD, Chain
from offline.learning.gp import Indices, Mask
from offline.learning.signals.motion import Layout, Motion
from offline.polynomial import Array
from offline.problems.model import Model

CROSSOVER = 4.0  # times the machine's own pace
_NUDGE = 1e-3  # of a sensor's resolution, or of an input's spread
_SIGN_SHARE = 30.0  # the variance of a doubtful sign, against that of a push which does as much


@dataclass(frozen=True)
class Remainder:
    """One row for each step of the logs that counts."""

    states: Array  # wrapped
    inputs: Array
    errors: Array  # of the readings, and 0 for a state that has none
    pushes: Array
    grips: Array  # for each state: the friction that holds it still, against that in motion; or 0
    leaks: Array  # for each rate: the share of a wrong sign of its friction that the smoother may take for a push
    log: Indices
    time: Array

    def take(self, chosen: Mask) -> "Remainder":
        return Remainder(*(column[chosen] for column in vars(self).values()))


def crossover(motion: Motion) -> float:
    """In rad/s: what is quicker goes to the sensors."""
    return min(CROSSOVER / motion.time_scale, 0.5 / motion.step)


@dataclass(frozen=True)
class Smoothed:
    """One log's steps. A path's columns are the errors in `units`, the pushes, and each velocity's doubtful sign."""

    chain: Chain
    weights: Array  # of the path's columns, in the smoother
    path: Array
    units: Array
    left: Remainder  # with a row for every step

    def with_signs(self, signs: Array) -> Array:
        return _with_signs(self.chain, self.weights, signs)


def remainder(logs: Sequence[Smoothed]) -> Remainder:
    parts = [vars(each.left.take(each.chain.counts)).values() for each in logs]
    return Remainder(*map(np.concatenate, zip(*parts, strict=True)))


def smoothed(motion: Motion, number: int, layout: Layout, model: Model, resolutions: Array) -> Smoothed:
    """`resolutions` are those of the readings, and 0 for a state that has none."""
    pace, steps = crossover(motion), np.diff(motion.log.time, append=motion.log.time[-1])[:, None]
    units, counts, n = _units(layout, resolutions, pace), np.zeros(len(steps), dtype=bool), len(resolutions)
    for first, last in motion.runs:
        counts[first:last] = True
    moves = np.diff(motion.states, axis=0, append=motion.states[-1:])
    states, inputs = layout.wrapped(motion.states + moves / 2), motion.inputs
    if not motion.held:
        inputs = inputs + np.diff(inputs, axis=0, append=inputs[-1:]) / 2
    rates, slopes, gains, frictions = _linearised(model, layout, states, inputs, units)
    counts &= np.isfinite(rates).all(axis=1) & np.isfinite(slopes + gains.sum(axis=2, keepdims=True)).all(axis=(1, 2))
    for part in (rates, slopes, gains, frictions, moves):
        part[~counts] = 0.0

    # From here on, states are in `units`.
    own = np.einsum("kii->ki", frictions)
    is_doubtful = _doubtful(motion, layout) & (own != 0)
    unsigned = rates - np.einsum("kij,kj->ki", frictions, np.sign(states))
    signs = is_doubtful * np.clip(-unsigned / np.where(own, own, 1.0), -1, 1)  # as if it were stuck
    rates = unsigned + np.einsum("kij,kj->ki", frictions, np.sign(states) * ~is_doubtful)
    sources = np.concatenate([gains, frictions * is_doubtful[:, None]], axis=2)
    chain = Chain(slopes * steps[..., None], sources * steps[..., None], moves / units - steps * rates, counts)
    weights = np.zeros((len(steps), n + sources.shape[2]))
    weights[:, :n] = np.where(resolutions > 0, 1.0, UNREAD)
    weights[:, n:-n] = np.maximum((np.sum(gains**2, axis=0) / max(counts.sum(), 1)).max(axis=0) / pace**2, 1e-300)
    weights[:, -n:] = np.where(is_doubtful, (own / pace) ** 2 / _SIGN_SHARE, 1.0)
    if is_doubtful.any():
        pulls = np.hstack([0 * weights[:, :-n], weights[:, -n:] * signs])
        signs = np.clip(chain.solver(weights)(pulls, chain.misses)[:, -n:], -1, 1)
    path = _with_signs(chain, weights, signs)
    errors, pushes = path[:, :n] * resolutions, path[:, n:-n]
    is_stuck = minimum_filter1d(is_doubtful, max(round(motion.time_scale / motion.step), 3), axis=0)
    grips = is_stuck * np.abs(signs + np.einsum("kij,kj->ki", gains, pushes) / np.where(own, own, 1.0))
    leaks = 2 * np.abs(frictions).sum(axis=2) * units / (1 + _SIGN_SHARE)
    left = Remainder(states, inputs, errors, pushes, grips, leaks, np.full(len(steps), number), motion.log.time)
    return Smoothed(chain, weights, path, units, left)


def _with_signs(chain: Chain, weights: Array, signs: Array) -> Array:
    """The smoother's path, if the doubtful signs are these."""
    n = signs.shape[1]
    misses = chain.misses - np.einsum("kij,kj->ki", chain.sources[..., -n:], signs)
    rest = Chain(chain.slopes, chain.sources[..., :-n], misses, chain.counts)
    return np.hstack([rest.solver(weights[:, :-n])(0 * weights[:, :-n], misses), signs])


def _units(layout: Layout, resolutions: Array, pace: float) -> Array:
    units = resolutions.copy()
    for velocity, (position, factor) in layout.positions.items():
        units[velocity] = units[velocity] or units[position] * pace / abs(factor)
    return np.where(units > 0, units, 1.0)


def _linearised(
    model: Model, layout: Layout, states: Array, inputs: Array, units: Array
) -> tuple[Array, Array, Array, Array]:
    """The rates; and their slopes along the states, the inputs and each velocity's sign. States are in `units`."""
    rates, count = model.mean(states, inputs), len(units)
    slopes, frictions = np.zeros((2, len(states), count, count))
    for state, unit in enumerate(np.diag(units)):
        away = np.where(states[:, [state]] < 0, -_NUDGE, _NUDGE)  # so that no sign changes
        start = states + away * unit
        slopes[:, :, state] = (model.mean(start + away * unit, inputs) - model.mean(start, inputs)) / away
        if state in layout.positions:
            still = states * (unit == 0)
            forth, back, forth2, back2 = (model.mean(still + share * _NUDGE * unit, inputs) for share in (1, -1, 2, -2))
            jumps = (forth - back) - (forth2 - back2) / 2
            frictions[:, :, state] = np.where(np.abs(jumps) > np.abs(forth - back) / 4, jumps, 0.0)
    nudges = _NUDGE * np.where(inputs.std(axis=0), inputs.std(axis=0), 1.0)
    gains = np.stack([(model.mean(states, inputs + nudge) - rates) / nudge.sum() for nudge in np.diag(nudges)], axis=2)
    return rates / units, slopes / units[:, None], gains / units[:, None], frictions / units[:, None]


def _doubtful(motion: Motion, layout: Layout) -> Mask:
    """For each step and state: whether it is a velocity that may have either sign there."""
    found = np.zeros((len(motion.log), len(layout.states)), dtype=bool)
    for velocity in layout.positions:
        speeds = motion.states[:, velocity]
        is_slow = np.abs(speeds) <= np.maximum(motion.derived.get(velocity, 0.0), 0.005 * speeds.std())
        found[:-1, velocity] = maximum_filter1d(is_slow[1:] | is_slow[:-1] | (speeds[1:] * speeds[:-1] < 0), 3)
    return found
