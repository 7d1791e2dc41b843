"""Runs a user's own law, and simulates the machine under it. Both work on many runs at once, and share nothing with
the checker."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from offline.certificate import Certificate, Sampling
from offline.polynomial import Array
from offline.problems.expression import evaluate, evaluate_all

_STEP = 0.4  # of Runge and Kutta's formula, in time constants of the fastest motion
_MOST_STEPS = 64
_STEADY_SHARE = 0.25  # of the runs, whose errors keep one sign throughout
_SLOWEST_WAVE = 1.0  # in radians a second


def direct_states(sampling: Sampling) -> list[int]:
    """Those that an encoder, or a sensor of their own, reads."""
    counted, derived = ({getattr(each, key) for each in sampling.encoders} for key in ("position", "velocity"))
    states = range(len(sampling.state_error))
    return [i for i in states if i in counted or (sampling.sensors is None and i not in derived)]


def read_states(sampling: Sampling) -> list[int]:
    return sorted({*direct_states(sampling), *(i for i, row in enumerate(sampling.mixing or ()) if any(row))})


def encoder_steps(sampling: Sampling) -> Array:
    """For each state, and 0 where it has no encoder."""
    steps = {each.position: each.step for each in sampling.encoders}
    return np.array([steps.get(i, 0.0) for i in range(len(sampling.state_error))])


def rounded(values: Array, steps: Array) -> Array:
    return np.where(steps > 0, np.round(values / np.where(steps > 0, steps, 1.0)) * steps, values)


class LawRunner:
    """From a fresh start. Call it once a tick, for the inputs that act from now to the next."""

    def __init__(self, certificate: Certificate) -> None:
        assert certificate.sampling and certificate.law
        self._certificate, self._sampling, self._law = certificate, certificate.sampling, certificate.law
        n = len(certificate.states)
        self._centre, self._held = np.split(certificate.model.operating_point, [n])
        self._is_direct, self._is_read = (np.isin(range(n), of(self._sampling)) for of in (direct_states, read_states))
        self._is_angle = np.isin(certificate.states, certificate.angles)
        self._queue = [np.zeros_like(self._held)] * self._sampling.delay_ticks
        self._expected: Array | None = None
        self._is_fresh = True
        self.carried: list[Any] = []
        self.wanted = self._held  # the last inputs that the law gave, before the clamp and the delay
        self.offsets = np.zeros(n)  # the last readings or estimates, from the equilibrium

    def __call__(self, states: Array, sensors: Array) -> Array:
        """Of `states[..., n]`, only the `direct_states` count."""
        certificate, sampling, observer = self._certificate, self._sampling, self._sampling.observer
        estimate = read = self._readings(states, sensors)
        if observer and self._expected is not None:
            estimate = self._expected + (read - self._expected) @ np.transpose(observer.correction)
        self.offsets = np.where(self._is_read, read, estimate)
        values = dict(zip(certificate.states, (self._centre + self.offsets).T, strict=True))
        values |= zip((each.name for each in sampling.sensors or ()), sensors.T, strict=True)
        wanted, self.carried = self._law.tick(values, None if self._is_fresh else self.carried, evaluate)
        self.wanted, self._is_fresh = _columns(wanted, states.shape[:-1]), False
        acting, *self._queue = *self._queue, np.clip(self.wanted, *np.transpose(certificate.input_limits))
        acting = np.broadcast_to(acting, self.wanted.shape)
        if observer:
            both = np.concatenate([estimate, acting - self._held], axis=-1)
            self._expected = estimate + both @ np.hstack([observer.increment, observer.input_gain]).T
            if observer.nonlinear:
                self._expected += np.stack([each(both) for each in observer.nonlinear], axis=-1)
        return acting

    def copy(self) -> LawRunner:
        return copy.copy(self)  # a tick replaces what it holds, and changes none of it

    def _readings(self, states: Array, sensors: Array) -> Array:
        """As offsets, and 0 for a state that has none."""
        read = self._wrapped(np.where(self._is_direct, states - self._centre, 0.0))
        if self._sampling.mixing is None:
            return read
        mixing, counted = np.array(self._sampling.mixing), [each.position for each in self._sampling.encoders]
        mixed = np.concatenate([read[..., counted], sensors], axis=-1) @ mixing[:, :-1].T + mixing[:, -1]
        return np.where(self._is_direct, read, self._wrapped(mixed))

    def _wrapped(self, offsets: Array) -> Array:
        return offsets - self._is_angle * math.tau * np.round(offsets / math.tau)


def memory_at_rest(certificate: Certificate) -> Array:
    """What a law carries while it holds the equilibrium, as nearly as it can. An integrator bears the steady input."""
    from scipy.optimize import least_squares  # slow to import

    law, sampling, equations = certificate.law, certificate.sampling, certificate.model.equations
    if not (law and law.carried and sampling):
        return np.zeros(0)
    centre, held = np.split(certificate.model.operating_point, [len(certificate.states)])
    values = dict(zip(certificate.states, centre, strict=True))
    if equations:
        values |= {each.name: equations.values([each.reads], centre)[0] for each in sampling.sensors or ()}

    def unrest(carried: Array) -> Array:
        wanted, following = law.tick(values, list(carried), evaluate)
        return np.concatenate([wanted - held, sampling.rate_hz * (following - carried)])

    first = np.array(law.tick(values, None, evaluate)[1], float)
    return np.array(least_squares(unrest, first).x) if np.isfinite(unrest(first)).all() else first


@dataclass(frozen=True, eq=False)
class Machines:
    """One for each run. `rates` takes the states, the inputs, and each disturbance by its name."""

    rates: Callable[[Array, Array, Mapping[str, Array]], Array]
    erring: Array  # 1 where every stated error and disturbance is at its bound, and 0 where readings are only rounded
    deviations: Mapping[str, Array] = field(default_factory=dict)  # of the parameters, for the sensors and the limits


@dataclass(frozen=True, eq=False)
class Tick:
    seconds: float
    states: Array  # [run, state]
    inputs: Array  # that act from now on
    limited: Array  # the states, and then the definitions that have limits


def limits_of(certificate: Certificate) -> dict[str, tuple[float, float]]:
    """Of each column of `Tick.limited`."""
    return {**dict(zip(certificate.states, certificate.state_limits, strict=True)), **certificate.expression_limits}


def simulate(certificate: Certificate, machines: Machines, starts: Array, seed: int = 0) -> Iterator[Tick]:
    """From fresh starts, without end. A run that diverges goes on with numbers that are not finite.

    Each bounded error is a square wave, whose pace differs from run to run so that some meet each resonance.
    """
    sampling, model, runner = certificate.sampling, certificate.model, LawRunner(certificate)
    assert sampling
    random, sensors, count = np.random.default_rng(seed), sampling.sensors or (), len(starts)
    errors, offsets, noise, steps = (
        np.array([getattr(each, key) for each in sensors]) for key in ("error", "offset", "noise", "step")
    )
    groups = sampling.varying_error, sampling.input_error, errors, list(model.disturbances.values())
    erring = machines.erring[:, None]
    bounds, offsets = erring * np.concatenate(groups), erring * offsets * random.choice([-1, 1], (count, len(offsets)))
    paces = np.exp(random.uniform(math.log(min(_SLOWEST_WAVE / sampling.rate_hz, 0.1)), math.log(math.pi), (count, 1)))
    paces, phases = paces * (random.random((count, 1)) > _STEADY_SHARE), random.uniform(0, math.tau, bounds.shape)
    zeros = erring * sampling.state_offset * random.choice([-1, 1], starts.shape) if sampling.state_offset else 0.0
    counts = encoder_steps(sampling)
    texts = [*(each.reads for each in sensors), *certificate.expression_limits]
    trees = [model.equations.tree(text) for text in texts] if model.equations else []
    given = {**(model.equations.nominal if model.equations else {}), **machines.deviations}
    hold, x, driven = _Hold(certificate, sampling, machines), starts, np.zeros((count, len(model.inputs)))
    for tick in range(2**62):
        with np.errstate(all="ignore"):
            signals = bounds * np.sign(np.cos(paces * tick + phases))
            of_states, of_inputs, of_sensors, pushes = np.hsplit(signals, np.cumsum(list(map(len, groups)))[:-1])
            values = _columns(evaluate_all(trees, {**given, **dict(zip(model.states, x.T, strict=True))}), (count,))
            sensed, limited = np.hsplit(values, [len(sensors)])
            sensed = sensed + of_sensors + offsets + erring * noise * random.standard_normal(sensed.shape)
            acting = runner(rounded(x + zeros + of_states, counts), rounded(sensed, steps))
            following, driven = hold(x, driven, acting, of_inputs, dict(zip(model.disturbances, pushes.T, strict=True)))
        yield Tick(tick / sampling.rate_hz, x, acting, np.hstack([x, limited]))
        x = following


class _Hold:
    """One tick of the machine, behind drivers that each have their whole lag."""

    def __init__(self, certificate: Certificate, sampling: Sampling, machines: Machines) -> None:
        fastest = np.abs(np.linalg.eigvals(certificate.model.linearization()[0])).max()
        self._rates, self._steps = machines.rates, min(math.floor(fastest / sampling.rate_hz / _STEP) + 1, _MOST_STEPS)
        self._seconds = 1 / sampling.rate_hz / self._steps
        lags = np.array(sampling.lag or [0.0] * len(certificate.inputs)) / self._seconds
        self._left = np.exp(-1 / np.maximum(lags, 1e-3))  # of a change, after one step
        self._left_on_average = lags * (1 - self._left)

    def __call__(
        self, x: Array, driven: Array, commands: Array, errors: Array, pushes: Mapping[str, Array]
    ) -> tuple[Array, Array]:
        h = self._seconds
        for _ in range(self._steps):
            u = commands + self._left_on_average * (driven - commands) + errors
            driven = commands + self._left * (driven - commands)
            a = self._rates(x, u, pushes)
            b = self._rates(x + h / 2 * a, u, pushes)
            c = self._rates(x + h / 2 * b, u, pushes)
            x = x + h / 6 * (a + 2 * (b + c) + self._rates(x + h * c, u, pushes))
        return x, driven


def _columns(values: list[Any], shape: tuple[int, ...]) -> Array:
    columns = np.empty((*shape, len(values)))
    for k, value in enumerate(values):
        columns[..., k] = value
    return columns
