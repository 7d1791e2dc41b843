"""A log made ready for regression: cut at its gaps, angles unwrapped, and velocities that can be trusted."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np

from offline.errors import InputError
from offline.learning.gp import Indices, Mask
from offline.learning.signals.velocity import differentiate, integrates_to, sensor_noise
from offline.log import Log
from offline.polynomial import Array
from offline.problems.model import Model

_STIFF = 10.0
_SMOOTH_SHARE = 0.8  # of a state's samples: each jump of an input puts a kink into a velocity
_FEWEST_SAMPLES = 16  # from which a sensor's noise can be told
_LARGEST_VALUE = 1e15  # its powers must stay within a float


class Undefined(InputError):
    """A log goes where the equations have no value."""


class Rest(Enum):
    """How a proof covers what a model leaves of the logs."""

    WORST = auto()  # by the confidence interval, as if all of it pulled the weights in the worst direction
    BOUNDED = auto()  # by bounds on the sensors and the inputs


@dataclass(frozen=True)
class Layout:
    """How a log's columns stand to a model's variables. Indices are into the physical states."""

    model: Model
    states: tuple[str, ...]
    angles: tuple[int, ...]
    positions: Mapping[int, tuple[int, float]]  # velocity: (position, c), where position' = c * velocity for certain
    estimated: Collection[int]  # velocities that the rig derives from an encoder, and so lag
    sensed: Collection[int] = ()  # states that have a sensor of their own, with a stated error
    rest: Rest = Rest.WORST

    @staticmethod
    def of(
        model: Model, angles: Sequence[str], estimated: Collection[int | None] = (), sensed: Collection[int] = ()
    ) -> "Layout":
        states = tuple(name for name in model.states if name not in model.inputs)
        uncertain = {posterior.state for posterior in model.unknown}
        positions = {}
        for position, equation in enumerate(model.known[: len(states)]):
            if position not in uncertain and len(equation.terms) == 1 and equation.powers.sum() == 1:
                velocity = int(equation.powers.argmax())
                if velocity < len(states) and velocity != position:
                    positions[velocity] = (position, float(equation.coefficients[0]))
        lagging = {index for index in estimated if index is not None}
        return Layout(model, states, tuple(map(states.index, angles)), positions, lagging, sensed)

    @property
    def signs(self) -> list[int]:
        """The variables that are `sign` atoms."""
        atoms = enumerate(self.model.atoms, len(self.model.states) + len(self.model.inputs))
        return [index for index, atom in atoms if atom.function == "sign"]

    @property
    def centre(self) -> Array:
        """The equilibrium, over the physical states and inputs."""
        return self.model.operating_point[: len(self.states) + len(self.model.inputs)]

    def wrapped(self, states: Array) -> Array:
        """With each angle within half a turn of the equilibrium."""
        states = states.copy()
        for angle in self.angles:
            states[:, angle] -= math.tau * np.round((states[:, angle] - self.centre[angle]) / math.tau)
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
    derived: Mapping[int, Array]  # the velocities that come from positions, and their error
    notes: tuple[str, ...]
    slopes: Array  # the believed A, which says what an error in such a velocity costs each equation
    noises: Array  # of each state that is read, as the log shows it
    timing_errors: Mapping[int, float] = field(default_factory=dict)  # of each equation, if `held` is a guess


def prepare(log: Log, layout: Layout) -> Motion:
    """`log` must have two samples or more."""
    _require_columns(log, layout)
    inputs = np.array([log.inputs[name] for name in layout.model.inputs]).reshape(-1, len(log)).T
    states = np.column_stack([log.states.get(name, np.zeros(len(log))) for name in layout.states])
    for angle in layout.angles:
        states[:, angle] = np.unwrap(states[:, angle])
    steps = np.diff(log.time)
    step = float(np.median(steps))
    slopes = layout.model.linearization()[0]
    time_scale = _time_scale(slopes, step, float(np.minimum(steps, 10 * step).sum()))
    gaps = _gaps(steps, step, time_scale, inputs, log.held_inputs)
    # Time with the gaps closed up, so that one filter serves the whole log. What straddles a gap is trimmed below.
    packed = np.concatenate([[0.0], np.cumsum(np.where(gaps, step, steps))])
    derived, notes, margin = {}, [], 0
    for velocity, (position, factor) in layout.positions.items():
        name, origin = layout.states[velocity], layout.states[position]
        if origin not in log.states or len(log) < _FEWEST_SAMPLES or gaps.mean() > 0.5:
            continue
        path = states[:, position] / factor
        noise = sensor_noise(packed, path, gaps, step)
        if name in log.states:
            span, names = round(time_scale / step / 2), (log.source, name, origin)
            agrees = integrates_to(
                packed, states[:, velocity], path, gaps, noise, span, names, velocity in layout.sensed
            )
            if agrees and velocity not in layout.estimated:
                continue
        states[:, velocity], derived[velocity], reach = differentiate(packed, path, gaps, noise, step, time_scale)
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
    if layout.model.equations and len(runs):
        _require_defined(log, layout, layout.wrapped(states), inputs)
    noises = np.zeros(len(layout.states))
    for state in set(range(len(noises))) - set(derived) if len(runs) and len(log) >= _FEWEST_SAMPLES else ():
        noises[state] = sensor_noise(packed, states[:, state], gaps, step, _SMOOTH_SHARE)
    held = log.held_inputs is not False
    return Motion(log, states, inputs, held, step, time_scale, runs, derived, tuple(notes), slopes, noises)


def _require_columns(log: Log, layout: Layout) -> None:
    derivable = {layout.states[v] for v, (p, _) in layout.positions.items() if layout.states[p] in log.states}
    missing = [name for name in layout.states if name not in log.states and name not in derivable]
    missing += [name for name in layout.model.inputs if name not in log.inputs]
    if missing:
        raise InputError(
            f"{log.source}: has no {', '.join(missing)}. Its states are {list(log.states)} and its inputs "
            f"{list(log.inputs)}. Give every input and state; only a velocity may be left out."
        )
    for name in (*layout.states, *layout.model.inputs):
        sizes = np.abs({**log.states, **log.inputs}.get(name, np.zeros(1)))
        if sizes.max() > _LARGEST_VALUE:
            raise InputError(
                f"{log.source}: {name} reaches {sizes.max():.3g} at {log.time[sizes.argmax()]:g} s, too large to "
                "compute with. Remove that sample, or use a larger unit."
            )


def _require_defined(log: Log, layout: Layout, states: Array, inputs: Array) -> None:
    is_defined = (np.abs(layout.variables(states, inputs)) < _LARGEST_VALUE**2).all(axis=1)
    if not is_defined.all():
        row = int(is_defined.argmin())
        values = zip((*layout.states, *layout.model.inputs), (*states[row], *inputs[row]), strict=True)
        raise Undefined(
            f"{log.source}: the equations have no value at {log.time[row]:g} s, where "
            f"{', '.join(f'{name} = {value:.4g}' for name, value in values)}. Check the units and zeros under [log], "
            "or cut that part from the log."
        )


def mode_rates(matrix: Array) -> tuple[Array, Array]:
    """Of the modes that make the motion; and of the stiff ones, which die away far faster than the machine falls."""
    poles = np.linalg.eigvals(matrix)
    growth = poles.real.max()
    is_stiff = (poles.real < -_STIFF * growth) & (growth > 1e-3 * np.abs(poles).max())
    return np.abs(poles[~is_stiff]), np.abs(poles[is_stiff])


def _time_scale(slopes: Array, step: float, seconds: float) -> float:
    """The geometric mean of the model's time constants, within what the log can resolve."""
    rates = mode_rates(slopes)[0]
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
