"""Pieces of logs as a linear system, about a guess at the states and at the plant."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from offline.learning.gp import Mask
from offline.learning.sensed.instruments import Instruments
from offline.learning.sensed.pieces import Pieces
from offline.learning.sensed.plants import Plants
from offline.learning.sensed.smoother import Errors, Linear
from offline.polynomial import Array

_NUDGE = 1e-6
_START_ROOM = 10.0  # times the largest value of a state: as good as unknown
_INTEGRATION_ROOM = 3.0  # times what halving the step changes
_LEAST_PUSH = 1e-4  # of a state's changes: nobody's equations are better than this
_SWITCH_SAMPLES = 9  # about a reversal, in which dry friction may act either way
START, ARITHMETIC = "the first state", "the equations"


class Undefined(Exception):
    """The equations or the sensors have no value along the guess."""


@dataclass(frozen=True, eq=False)
class Guess:
    """The linear system's state is the true one less `states`, then the sensors' offsets. Its columns are (1, z)."""

    plants: Plants
    instruments: Instruments
    pieces: Pieces
    states: Array
    z: Array

    @staticmethod
    def first(plants: Plants, instruments: Instruments, pieces: Pieces) -> Guess:
        """The states nearest the equilibrium that give the readings, with an unread rate from its position."""
        held = np.broadcast_to(plants.model.operating_point[: plants.n], (*pieces.time.shape, plants.n))
        guess = Guess(plants, instruments, pieces, held, np.zeros(plants.size))
        slopes = _slopes(lambda states: guess._readings(states, guess.z), held, np.full(plants.n, _NUDGE))[:, :1]
        states = held + (np.linalg.pinv(slopes) @ (pieces.readings - guess._readings(held, guess.z))[..., None])[..., 0]
        for position in range(plants.n):
            rate = plants.model.rate_state(position)
            if rate is not None and rate < plants.n and not slopes[..., rate].any():
                states[..., rate] = np.gradient(states[..., position], axis=1) / pieces.steps.max(axis=1, keepdims=True)
        return dataclasses.replace(guess, states=states)

    def only(self, kept: Mask) -> Guess:
        return dataclasses.replace(self, pieces=self.pieces.only(kept), states=self.states[kept])

    def moved(self, states: Array, z: Array) -> Guess:
        """`states` are the smoother's."""
        return dataclasses.replace(self, states=self.states + states[:, :, : self.plants.n] @ np.append(1, z), z=z)

    @np.errstate(all="ignore")
    def linear(self) -> Linear:
        pieces, x, z, n = self.pieces, self.states, self.z, self.plants.n
        sizes = np.maximum(np.abs(x).max(axis=(0, 1)), 1e-3 * np.abs(x).max() or 1.0)
        slopes = _slopes(lambda at: self._outcomes(at, z), x, _NUDGE * sizes)
        by_state, seen = np.split(slopes, [n], axis=2)
        slopes = _slopes(lambda at: self._outcomes(x, at), z, np.full(len(z), _NUDGE))
        by_plant, bent = np.split(slopes, [n], axis=2)
        defects, surprises = self._misses(x, z)
        forcing = np.concatenate([(defects - by_plant @ z)[..., None], by_plant], axis=-1)
        readings = np.concatenate([(surprises + bent @ z)[..., None], -bent], axis=-1)

        sensors, is_read = self.instruments.sensors, pieces.is_read[..., None]
        mixing = pieces.mixing[:, None, :, :-1] * is_read
        offset = [k for k, sensor in enumerate(sensors) if sensor.offset]
        size = n + len(offset)
        dynamics = np.tile(np.eye(size), (*x.shape[:2], 1, 1))
        dynamics[..., :n, :n] = by_state
        starts = np.diag([*(_START_ROOM * math.sqrt(n) * sizes), *(sensors[k].offset for k in offset)])
        pushes = list(self._pushes(by_state, sizes))
        of_starts = [*[START] * n, *(f"the offset of {sensors[k].name}" for k in offset)]
        of_pushes = [name for name, gains in pushes for _ in range(gains.shape[-1])]
        of_readings = [f"the reading of {sensor.name}" for sensor in sensors]
        names = tuple(dict.fromkeys([*of_starts, *of_pushes, *of_readings]))

        def errors(gains: Array, sources: Sequence[str]) -> Errors:
            if not np.isfinite(gains).all():
                raise Undefined
            return Errors(gains, np.array([names.index(name) for name in sources], dtype=np.int64))

        if not all(np.isfinite(each).all() for each in (dynamics, forcing, seen, readings)):
            raise Undefined
        return Linear(
            dynamics=dynamics,
            forcing=_with_rows(forcing, size),
            slopes=np.concatenate([seen * is_read, mixing[..., offset]], axis=-1),
            readings=readings * is_read,
            is_read=pieces.is_read,
            start=errors(np.tile(starts, (len(x), 1, 1, 1)), of_starts),
            pushes=errors(_with_rows(np.concatenate([gains for _, gains in pushes], axis=-1), size), of_pushes),
            misreadings=errors(pieces.misreadings()[:, None] * is_read, of_readings),
            names=names,
        )

    @np.errstate(all="ignore")
    def remainders(self, linear: Linear, states: Array, others: Sequence[Array]) -> Linear:
        """`linear`, with a column for each of the other plants: what linearising leaves out on its best states."""
        n, pushes, misreadings = self.plants.n, [], []
        for z in others:
            columns = np.append(1, z)
            shift = (states[:, :, :n] @ columns)[..., None]
            defects, surprises = self._misses(self.states + shift[..., 0], z)
            foreseen = linear.dynamics[..., :n, :n] @ shift - _following(shift)
            pushes.append(defects - foreseen[..., 0] - linear.forcing[:, :, :n] @ columns)
            misreadings.append(surprises + (linear.slopes[..., :n] @ shift)[..., 0] - linear.readings @ columns)
        forcing = _with_rows(np.stack(pushes, axis=-1) * (self.pieces.steps > 0)[..., None, None], states.shape[2])
        readings = np.stack(misreadings, axis=-1) * linear.is_read[..., None]
        return dataclasses.replace(linear, forcing=forcing, readings=readings)

    def _next(self, states: Array, z: Array) -> Array:
        return self.plants.advanced(states, self.pieces.inputs, z, self.pieces.steps)

    def _readings(self, states: Array, z: Array) -> Array:
        values, mixing = (
            self.plants.read([each.reads for each in self.instruments.sensors], states, z),
            self.pieces.mixing,
        )
        return np.asarray(np.einsum("pcs,pks->pkc", mixing[..., :-1], values) + mixing[:, None, :, -1])

    def _outcomes(self, states: Array, z: Array) -> Array:
        return np.concatenate([self._next(states, z), self._readings(states, z)], axis=-1)

    def _misses(self, states: Array, z: Array) -> tuple[Array, Array]:
        """By how much the states miss the equations, and the readings."""
        return self._next(states, z) - _following(states), self.pieces.readings - self._readings(states, z)

    def _pushes(self, by_state: Array, sizes: Array) -> Iterator[tuple[str, Array]]:
        plants, pieces, x, u, z = self.plants, self.pieces, self.states, self.pieces.inputs, self.z
        h, change = pieces.steps[..., None], by_state - np.eye(plants.n)

        def signal(response: Array) -> Array:
            """Of any signal within 1, from the `response` to a step: its mean in each step, and its slope there."""
            count = np.sqrt(response.any(axis=2).sum(axis=1))[:, None, None, None]
            return np.asarray(count * np.concatenate([response[..., None], change @ response[..., None] / 3], axis=-1))

        def of_rates(rates: Array) -> Array:
            return signal(h * (rates + (change @ rates[..., None])[..., 0] / 2))

        nudges = _NUDGE * np.maximum(np.abs(u).max(axis=(0, 1), initial=0), _NUDGE)
        by_input = _slopes(lambda at: plants.advanced(x, at, z, pieces.steps), u, nudges)
        for k, name in enumerate(plants.model.inputs):
            yield f"the input {name}", signal(by_input[..., k] * pieces.input_errors[..., k, None])
        for name in plants.model.disturbances:
            yield f"the disturbance {name}", of_rates(plants.push(name, x, u, z))
        for k, weights in enumerate(plants.frictions()):
            speed, across = x @ weights, weights / (weights @ weights)
            doubt = maximum_filter1d(np.abs(_following(speed) - speed), _SWITCH_SAMPLES, axis=1)
            is_near = np.abs(speed) <= 2 * np.maximum(doubt, 0.01 * np.abs(speed).max(axis=1, keepdims=True))
            still, aside = x - speed[..., None] * across, _NUDGE * across * (np.abs(weights) @ sizes)
            jump = plants.rates(still + aside, u, z) - plants.rates(still - aside, u, z)
            yield f"dry friction {k + 1}", of_rates(jump * is_near[..., None])
        reached = self._next(x, z)
        errors = _INTEGRATION_ROOM * np.abs(plants.advanced(x, u, z, pieces.steps, finer=2) - reached)
        errors += _LEAST_PUSH * np.abs(reached - x) + _NUDGE**2 * sizes
        totals = math.sqrt(plants.n) * np.linalg.norm(errors, axis=1)
        yield ARITHMETIC, (h > 0)[..., None] * np.eye(plants.n) * totals[:, None, None]


def _slopes(function: Callable[[Array], Array], at: Array, nudges: Array) -> Array:
    """Along the last axis of `at`. Of the slopes on the two sides it takes the lesser, so a jump does not count."""
    here, slopes = function(at), []
    for nudge, direction in zip(nudges, np.eye(len(nudges)), strict=True):
        above, below = ((function(at + side * direction) - here) / side for side in (nudge, -nudge))
        slopes.append(np.where(np.abs(above) < np.abs(below), above, below))
    return np.stack(slopes, axis=-1) if slopes else np.zeros((*here.shape, 0))


def _following(values: Array) -> Array:
    return np.concatenate([values[:, 1:], values[:, -1:]], axis=1)


def _with_rows(matrices: Array, rows: int) -> Array:
    return np.pad(matrices, ((0, 0), (0, 0), (0, rows - matrices.shape[2]), (0, 0)))
