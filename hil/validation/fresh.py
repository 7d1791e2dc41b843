"""Follows a sampled loop from fresh starts: the controller has only its readings to go by, and may saturate."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from hil.validation.closed_loop import ClosedLoop, Outcome, beyond, improves
from hil.validation.continuous import Ends
from hil.validation.observer import correct, predict
from hil.validation.plants import OpenPlant
from hil.validation.ticking import Ticking, first_seeds, uniform
from offline.certificate import Certificate
from offline.polynomial import Array
from rigs.physics.batch import iterate
from rigs.physics.program import Op, Program
from rigs.physics.steppers import Vector
from rigs.physics.tape import Tape, Value, apply, clip, dot, less, select, trace_polynomial

_COUNTERS = 6
_STEADY_SHARE = 0.4  # of the starts, whose errors keep one sign throughout
_EXPLORED = 6  # time constants of the loop


class Trials(NamedTuple):
    """A row for each start. Every bounded error is a square wave of its own phase, at its full size times `harm`."""

    starts: Array  # offsets
    doubts: Array  # the plant's numbers
    harm: Array
    pace: Array  # of the waves, in radians a tick
    is_primed: Array  # whether the queue starts with the certified inputs, or with none
    phases: Array

    def taken(self, rows: Sequence[int] | np.ndarray) -> "Trials":
        return Trials(*(each[rows] for each in self))


class FreshRun(Ticking):
    """With a `band`, inputs that far off the certified ones act at first. The loop's plant is an `OpenPlant`."""

    _STAY = 8  # longer than the slowest wave

    def __init__(
        self,
        certificate: Certificate,
        loop: ClosedLoop,
        watched: Collection[Outcome],
        target: float,
        band: Sequence[float] = (),
        care: int = 1,
    ) -> None:
        assert loop.sensors and loop.estimation and certificate.sampling and isinstance(loop.plant, OpenPlant)
        super().__init__(loop, loop.sensors, watched, target, care)
        self._certificate, self._sampling, self._band = certificate, certificate.sampling, band
        self._plant, self._estimation = loop.plant, loop.estimation
        self._idle = (-certificate.model.operating_point[len(certificate.states) :]).tolist()  # the actuator is off
        self._waves = len(loop.sensors.offsets) + len(loop.plant.signals) + len(band)
        self._waves += 2 * len(self._sampling.sensors or ())
        self.program = functools.cache(self._assemble)

    def calm(self, starts: Array) -> Trials:
        """On the plant as it is, with no error but rounding and noise."""
        none = np.zeros(len(starts))
        doubts = np.tile(self._plant.doubts.mean, (len(starts), 1))
        return Trials(starts, doubts, none, none, none, np.zeros((len(starts), self._waves)))

    def harsh(self, starts: Array, doubts: Array, rng: np.random.Generator) -> Trials:
        """The waves' paces run from the loop's slowest to the tick's, so that some meet each resonance."""
        count = len(starts)
        pace = np.exp(rng.uniform(-math.log(self._time_constant_ticks + 1), math.log(math.pi), count))
        pace *= rng.random(count) > _STEADY_SHARE
        phases = rng.uniform(0, math.tau, (count, self._waves))
        return Trials(starts, doubts, np.ones(count), pace, rng.integers(0, 2, count).astype(float), phases)

    def __call__(self, trials: Trials) -> Ends:
        (count, n), sensors = trials.starts.shape, self._sensors
        counters = np.zeros((count, _COUNTERS - 2)), np.full(count, 1e300), first_seeds(count)
        memory = np.tile([*self._idle * sensors.delay_ticks, *np.zeros(n)], (count, 1))
        driven = np.outer(1 - trials.is_primed, self._idle if sensors.lags_s else [])
        rows = iterate(self.program(), np.column_stack([*counters, *trials, memory, driven]))
        return Ends(rows[:, 0], (rows[:, 1] - 1) * sensors.tick_s, rows[:, _COUNTERS : _COUNTERS + n])

    def _assemble(self) -> Program:
        loop, sensors, tape, m = self._loop, self._sensors, Tape(), len(self._idle)
        _, ticks, idle, dwell, best, seed, *x = tape.arguments(_COUNTERS + len(loop.frame))
        doubts = tape.arguments(len(self._plant.doubts.names))
        harm, pace, is_primed, *phases = trial = tape.arguments(3 + self._waves)
        queue, expected = tape.arguments(m * sensors.delay_ticks), tape.arguments(len(x))
        driven, unused = tape.arguments(len(sensors.lags_s)), iter(phases)

        def wave(size: float, is_steady: bool = False) -> Value:
            angle = next(unused) + (0.0 if is_steady else pace * ticks)
            return size * select(less(0.0, apply(Op.SIN, angle)), harm, -harm)

        offsets = {name: wave(size) for name, size in sensors.offsets.items()}
        signals = {name: wave(size) for name, size in self._plant.signals.items()}
        plant = self._plant.with_values(signals | dict(zip(self._plant.doubts.names, doubts, strict=True)))
        explores = less(ticks, _EXPLORED * self._time_constant_ticks) if self._band else 0.0
        strays = [explores * wave(size) for size in self._band]

        states, _, seed = self._estimate(x, [], seed, offsets, queue[:m])
        reading, seed = self._reading(plant, x, states, seed, wave)
        estimate, queue, expected = self._decided(reading, queue, expected, less(ticks, 0.5), is_primed, strays)
        end, driven = self._moved(dataclasses.replace(loop, plant=plant), x, queue[:m], driven, offsets)

        value = trace_polynomial(loop.lyapunov, x)
        better, settled = improves(value, best), self._is_settled(x, value) * (1 - explores)
        idle, dwell = select(better + explores, 0.0, idle + 1), settled * (dwell + 1)
        best = select(explores, 1e300, select(better, value, best))
        outcome = self._outcome(self._claims(plant, x, value, estimate), settled, ticks, idle, dwell)
        x = [select(outcome, old, new) for old, new in zip(x, end, strict=True)]
        counters = [outcome, ticks + 1, idle, dwell, best, seed]
        return tape.assemble([*counters, *x, *doubts, *trial, *queue[m:], *expected, *driven])

    def _reading(
        self, plant: OpenPlant, x: Vector, states: Vector, seed: Value, wave: Callable[..., Value]
    ) -> tuple[Vector, Value]:
        """`states` are as sensors of their own would read them. One that the rig does not read is 0."""
        sampling = self._sampling
        if sampling.sensors is None or sampling.mixing is None:
            unread = {encoder.velocity for encoder in self._sensors.encoders}
            return [0.0 if i in unread else each for i, each in enumerate(states)], seed
        counted = {encoder.position: states[encoder.position] for encoder in sampling.encoders}
        true, sources = plant.values([each.reads for each in sampling.sensors], self._point(x)), [*counted.values()]
        for sensor, value in zip(sampling.sensors, true, strict=True):
            noise, seed = uniform(seed)
            value += wave(sensor.offset, is_steady=True) + wave(sensor.error) + math.sqrt(3) * sensor.noise * noise
            sources.append(sensor.step * apply(Op.ROUND, value / sensor.step) if sensor.step else value)
        return [counted.get(i, dot(row, [*sources, 1.0])) for i, row in enumerate(sampling.mixing)], seed

    def _decided(
        self, reading: Vector, queue: Vector, expected: Vector, is_first: Value, is_primed: Value, strays: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """The controller's tick: the estimate that it acts on, the queue with its inputs, and what it expects next."""
        loop, estimation, m = self._loop, self._estimation, len(self._idle)
        corrected = correct(estimation, expected, reading)
        now = ahead = [select(is_first, read, each) for read, each in zip(reading, corrected, strict=True)]
        known, queue = len(queue) - m * estimation.delay_ticks, list(queue)  # it knows of no delay beyond its own
        for at in range(known, len(queue), m):
            queue[at : at + m] = map(select, [is_first * is_primed] * m, loop.control(ahead), queue[at : at + m])
            ahead = predict(estimation, ahead, queue[at : at + m])
        certified = loop.control(ahead)
        explored = zip(certified, strays, loop.input_limits, strict=False)
        queue += [clip(u + stray, *limits) for u, stray, limits in explored] or certified
        return ahead, queue, predict(estimation, now, queue[known : known + m])

    def _claims(self, plant: OpenPlant, x: Vector, value: Value, estimate: Vector) -> dict[Outcome, Value]:
        loop, trip = self._loop, self._estimation.trip_level
        limited = self._certificate.expression_limits
        outside = beyond(plant.values(list(limited), self._point(x)), list(limited.values()))
        return {
            Outcome.LOST: loop.is_lost(x) + outside,
            Outcome.LIMIT: beyond(x, loop.state_limits) + outside,
            Outcome.LEFT: 1 - less(value, loop.highest_level * (1 + 1e-6)),
            Outcome.TRIPPED: 0.0 if trip is None else 1 - less(trace_polynomial(loop.lyapunov, estimate), trip),
        }

    def _point(self, x: Vector) -> Vector:
        return [offset + at for offset, at in zip(x, self._loop.centre, strict=False)]
