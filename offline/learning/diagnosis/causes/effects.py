"""The effects that are looked for, and what each does to a log.

Most are of the drive, and change the input that really acts:

    acting = lag(delay(curve(command))) + cogging(position) + breakaway(velocity)

The others are forces of one position, which may be in any equation.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy.linalg import solve_banded

from offline.learning.signals.motion import Layout, Motion
from offline.log import Log
from offline.polynomial import Array
from offline.problems.problem import Interval

_LEAST_TICKS = 0.1  # of a lag that is tried
_RIPPLE_TURNS = np.arange(1, 24, 0.25)  # across the data: fewer would be a bend, and more vanish in a window's average


class Kind(Enum):
    """Each comment says what an effect's `shape` is."""

    DEADBAND = auto()  # the command that is ignored
    CLIP = auto()  # the most that is given, on its `side`, or on both
    DROOP = auto()  # the power of the command by which the loss grows
    LAG = auto()  # the time constant, in ticks
    DELAY = auto()  # ticks
    COGGING = auto()  # radians of ripple for a unit of the position
    BREAKAWAY = auto()  # the speed at which friction has fallen by 1/e of its excess
    PULL = auto()  # the position's offset, on its `side`, from which a spring acts
    POWER = auto()  # of the position


TIMING = (Kind.LAG, Kind.DELAY)
FORCES = (Kind.PULL, Kind.POWER)


@dataclass(frozen=True)
class Effect:
    kind: Kind
    input: int = 0
    state: int = 0
    side: int = 0
    shape: float = 0.0
    sizes: tuple[float, ...] = ()  # the weights of its `columns`; for a force, one for each uncertain equation
    peaks: tuple[float, ...] = ()  # of a pull: its largest mean over a window, in each of those equations
    is_large: bool = False  # whether a pull leaves the model's confidence interval, or is a fair share of the rate
    band_ends: tuple[tuple[int, float], ...] = ()  # each side on which a power does, and from how far out

    @property
    def size(self) -> float:
        return math.hypot(*self.sizes)


@dataclass(frozen=True, eq=False)
class Signals:
    """The rows of all the logs, one after another."""

    commands: Array
    offsets: Array  # of the states from the equilibrium, halfway through each row's step
    room: Array  # the limits of those offsets
    reach: Array  # each input's largest size

    @staticmethod
    def of(motions: Sequence[Motion], layout: Layout, limits: Sequence[Interval]) -> "Signals":
        """`limits` are those of the physical states and inputs."""
        count, ends = len(layout.states), np.array(limits)
        middles = [(each.states + np.vstack([each.states[1:], each.states[-1:]])) / 2 for each in motions]
        commands = np.vstack([each.inputs for each in motions])
        stated = np.abs(ends[count:]).max(axis=1)
        return Signals(
            commands,
            layout.wrapped(np.vstack(middles)) - layout.centre[:count],
            ends[:count] - layout.centre[:count, None],
            np.where(np.isfinite(stated), stated, np.abs(commands).max(axis=0)),
        )

    def within_limits(self, state: int) -> Array:
        """A state's offsets, and 0 beyond its limits, where a certificate claims nothing."""
        values, (low, high) = self.offsets[:, state], self.room[state]
        return np.where((low <= values) & (values <= high), values, 0.0)


def possible(signals: Signals, layout: Layout, longest_ticks: float, earliest: int) -> Iterator[tuple[Effect, Array]]:
    """Each effect that these logs could show, with rising shapes to try. An input may act `earliest` ticks early."""
    positions = sorted({position for position, _ in layout.positions.values()})
    for k, commands in enumerate(signals.commands.T):
        if not np.ptp(commands):
            continue
        largest = np.abs(commands).max()
        yield Effect(Kind.DEADBAND, k), largest * np.geomspace(1e-3, 0.5, 10)
        for side in (0, 1, -1):
            yield Effect(Kind.CLIP, k, side=side), largest * (1 - np.geomspace(0.7, 0.003, 12))
        yield Effect(Kind.DROOP, k), np.array([2.0, 3.0, 6.0])
        ticks = np.geomspace(_LEAST_TICKS, max(longest_ticks, 2), 8)
        yield Effect(Kind.LAG, k), ticks
        yield Effect(Kind.DELAY, k), np.append(np.arange(-earliest, 0), ticks)
        for state in positions:
            if span := np.ptp(signals.within_limits(state)):
                yield Effect(Kind.COGGING, k, state), math.tau * _RIPPLE_TURNS / span
        for state in layout.positions:
            if fastest := np.abs(signals.offsets[:, state]).max():
                yield Effect(Kind.BREAKAWAY, k, state), fastest * np.geomspace(0.01, 0.3, 6)
    for state in positions:
        values = signals.within_limits(state)
        for side in (1, -1):
            if farthest := (side * values).max(initial=0):
                yield Effect(Kind.PULL, state=state, side=side), farthest * np.linspace(0.15, 0.99, 13)
        for power in range(2, 10) if values.any() else ():
            yield Effect(Kind.POWER, state=state), np.array([float(power)])


def shaped(signals: Signals, effects: Sequence[Effect]) -> Array:
    """The inputs that act, but for the effects that have `columns`."""
    acting = signals.commands.copy()
    for effect in effects:
        if effect.kind == Kind.DEADBAND:
            acting[:, effect.input] -= np.clip(acting[:, effect.input], -effect.shape, effect.shape)
    for effect in effects:
        if effect.kind == Kind.CLIP:
            low = -math.inf if effect.side > 0 else -effect.shape
            high = math.inf if effect.side < 0 else effect.shape
            acting[:, effect.input] = np.clip(acting[:, effect.input], low, high)
    return np.column_stack([_late(values, k, effects) for k, values in enumerate(acting.T)])


def columns(signals: Signals, effect: Effect, effects: Sequence[Effect]) -> list[Array]:
    """What an effect adds for each unit of its `sizes`: to its input, or to an equation if it is a force."""
    match effect.kind:
        case Kind.DROOP:
            shares = signals.commands[:, effect.input] / signals.reach[effect.input]
            return [_late(-np.sign(shares) * np.abs(shares) ** effect.shape, effect.input, effects)]
        case Kind.COGGING:
            phases = effect.shape * signals.offsets[:, effect.state]
            return [np.sin(phases), np.cos(phases)]
        case Kind.BREAKAWAY:
            speeds = signals.offsets[:, effect.state]
            return [np.sign(speeds) * np.exp(-((speeds / effect.shape) ** 2))]
        case Kind.PULL:
            return [np.maximum(effect.side * signals.within_limits(effect.state) - effect.shape, 0.0)]
        case Kind.POWER:
            return [signals.within_limits(effect.state) ** round(effect.shape)]
    return []


def acting_inputs(signals: Signals, effects: Sequence[Effect]) -> Array:
    acting = shaped(signals, effects)
    for effect in effects:
        if effect.kind not in FORCES:
            for size, column in zip(effect.sizes, columns(signals, effect, effects), strict=True):
                acting[:, effect.input] += size * column
    return acting


def driven_logs(
    motions: Sequence[Motion], signals: Signals, effects: Sequence[Effect], names: Sequence[str]
) -> list[Log]:
    """The motions' logs, with the inputs that acted in place of the commands."""
    parts = np.split(acting_inputs(signals, effects), np.cumsum([len(each.log) for each in motions])[:-1])
    logs = []
    for motion, part in zip(motions, parts, strict=True):
        inputs = {**motion.log.inputs, **dict(zip(names, part.T, strict=True))}
        logs.append(dataclasses.replace(motion.log, inputs=inputs))
    return logs


def _late(values: Array, index: int, effects: Sequence[Effect]) -> Array:
    """Each row's mean of a held signal, after the delay and the lag of input `index`."""
    for effect in (each for each in effects if each.input == index):
        if effect.kind == Kind.DELAY:
            rows = np.arange(len(values))
            values = np.interp(rows - effect.shape, rows, values)
        elif effect.kind == Kind.LAG:
            # starts[k + 1] = left * starts[k] + (1 - left) * values[k], solved at once
            left = math.exp(-1 / effect.shape)
            bands = np.array([[1.0], [-left]]).repeat(len(values), axis=1)
            starts = solve_banded((1, 0), bands, np.append(values[0], (1 - left) * values[:-1]), check_finite=False)
            values = values + (starts - values) * (1 - left) * effect.shape
    return values
