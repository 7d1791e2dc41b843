"""Quick estimates of what a linear controller and observer would prove. The loop's state is laid out as the checker's:
the plant's states, what the observer expects, and the queue."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offline.polynomial import Array
from offline.synthesis.recovery.linear_plant import LinearPlant

_BLOCK = 5  # doublings: a response is sampled 32 times, and then at twice the stride
_LOOSENESS = 1.25  # of the checker's sets, against the exact sums of an impulse response
_DEVIATIONS = 10  # of Gaussian noise, as the checker has about
_SHARES_TRIED = np.geomspace(0.04, 0.97, 20)  # of the farthest start
_SIMULATED_TICKS = 500
_NUDGE = 0.01
_FEEDBACK_IN_A_CELL = 0.25


@dataclass(frozen=True, eq=False)
class Rig:
    """All in offsets from the equilibrium. The state readings are `reads @ x`, plus each column of the three errors."""

    plant: LinearPlant
    step: Array
    pushed: Array  # by a steady push on each rate
    delay: int
    reads: Array
    errors: Array  # times any signal from -1 to 1
    offsets: Array  # times a constant from -1 to 1
    noise: Array  # times a standard normal signal
    pushes: Array  # on the rates, times any signal from -1 to 1
    channels: Array  # rows
    room: Array  # of the states, then of the inputs: [low, high]
    farthest: Array  # start of each state that is worth a try
    haste: float = 1.0  # each mode is to shrink by at least this factor in a tick

    @property
    def gain(self) -> Array:
        return self.pushed @ self.plant.slopes[:, self.plant.n :]

    @functools.cached_property
    def ticks(self) -> float:
        """The machine's own time: in so many ticks its inputs take every state half of the way to its limit."""
        inputs, moved, state = np.abs(self.room[self.plant.n :]).min(axis=1), 0 * self.gain, self.gain
        for ticks in range(1, _SIMULATED_TICKS):
            moved, state = moved + state, self.step @ state
            if all(np.abs(moved) @ inputs >= self.farthest / 2):
                return ticks
        return _SIMULATED_TICKS


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """`next = step @ state + commanded @ command + misread @ error`, where `command = law @ (state, error)`."""

    rig: Rig
    step: Array
    commanded: Array
    misread: Array
    law: Array
    law_of_error: Array
    acting: Array  # the input that acts, of the state and then of the command

    @staticmethod
    def of(rig: Rig, gains: Array, correction: Array) -> LinearLoop:
        (m, n), delay = gains.shape, rig.delay
        size = 2 * n + delay * m
        x, expected, queue, command, error = np.split(np.eye(size + m + n), np.cumsum([n, n, delay * m, m]))
        inputs = [*np.split(queue, delay), command] if delay else [command]
        points = [expected + correction @ (rig.reads @ x + error - expected)]
        for each in inputs:
            points.append(rig.step @ points[-1] + rig.gain @ each)
        following, law = np.vstack([rig.step @ x + rig.gain @ inputs[0], points[1], *inputs[1:]]), gains @ points[delay]
        step, commanded, misread = np.hsplit(following, [size, size + m])
        return LinearLoop(rig, step, commanded, misread, law[:, :size], law[:, size + m :], inputs[0][:, : size + m])

    @property
    def closed(self) -> Array:
        return self.step + self.commanded @ self.law


@dataclass(frozen=True, eq=False)
class Steady:
    """`bounds` are of the states and then the inputs. `feedback` is how much of an error comes back, through the
    doubt and the curvature. From 1 on, the checker's sets grow without end.
    """

    bounds: Array
    feedback: float
    time_constant: float  # in ticks


def steady_state(loop: LinearLoop) -> Steady | None:
    rig, plant, closed, size = loop.rig, loop.rig.plant, loop.closed, len(loop.step)
    n, slowest = plant.n, np.abs(np.linalg.eigvals(closed)).max()
    if not slowest < 1:
        return None
    time_constant = -1 / math.log(max(slowest, 0.1))
    acting = loop.acting[:, :size] + loop.acting[:, size:] @ loop.law
    point = np.vstack([np.eye(n, size), acting])
    passed = np.vstack([np.zeros((n, len(acting))), loop.acting[:, size:]])  # from a command straight to that point
    doubted = np.einsum("ci,ijk->cjk", rig.channels[plant.driven], plant.cross)
    rows = np.vstack([np.eye(len(point)), doubted.reshape(-1, len(point))])
    pushed = np.vstack([rig.pushed, np.zeros((size - n, n))])
    groups = rig.errors, rig.noise, rig.offsets
    entering = [(loop.misread + loop.commanded @ loop.law_of_error) @ each for each in groups]
    entering += [pushed @ rig.pushes, pushed @ np.linalg.inv(rig.channels)[:, plant.driven]]
    direct = [passed @ loop.law_of_error @ each for each in groups]
    direct += [np.zeros((len(point), each.shape[1])) for each in entering[len(direct) :]]
    responses, strides = _responses(closed, np.hstack(entering), 6 * time_constant)
    responses = np.concatenate([np.hstack(direct)[:, None], np.tensordot(point, responses, 1)], axis=1)
    responses, strides = np.tensordot(rows, responses, 1), np.append(1, strides)
    ends = np.cumsum([each.shape[1] for each in entering])[:-1]
    errors, noise, _, pushes, channels = np.split(responses, ends, axis=2)

    def summed(part: Array) -> Array:
        return _LOOSENESS * np.einsum("rts,t->rs", np.abs(part), strides)

    settled = rows @ point @ np.linalg.inv(np.eye(size) - closed)
    own = summed(errors).sum(axis=1) + summed(pushes).sum(axis=1)
    own += _DEVIATIONS * np.sqrt(np.einsum("rts,t->r", noise**2, strides))
    own += np.abs(settled @ entering[2] + rows @ direct[2]).sum(axis=1)
    own += np.linalg.norm(settled @ pushed @ plant.bias, axis=1)

    def by_channel(sums: Array) -> Array:
        return np.linalg.norm(sums[len(point) :].reshape(*doubted.shape[:2], sums.shape[-1]), axis=1)

    returned = by_channel(summed(channels))
    feedback = float(np.abs(np.linalg.eigvals(returned)).max())
    amplified = summed(channels)[: len(point)] @ np.linalg.inv(
        np.eye(len(returned)) - returned / max(1, 1.02 * feedback)
    )
    bounds = own[: len(point)] + amplified @ by_channel(own[:, None])[:, 0]

    def bent(box: Array) -> Array:
        """What the curvature within that box adds to it."""
        return summed(channels)[: len(point)] @ np.abs(plant.curvature(box) @ rig.channels[plant.driven].T).max(axis=0)

    within = np.minimum(own[: len(point)], np.abs(rig.room).max(axis=1))
    added = bent(within)
    growth = float(np.max((bent(within + _NUDGE * added) - added) / np.maximum(_NUDGE * added, 1e-300)))
    # A bound b = b0 + f b + k b^3 exists only while the growth 3 k b0^2 is below 4/9 (1 - f)^3. Cells lessen a large f.
    curved = 9 / 4 * max(growth, 0) / (1 - min(feedback, _FEEDBACK_IN_A_CELL)) ** 2
    return Steady(bounds + added, feedback + curved, time_constant)


def _responses(step: Array, inputs: Array, ticks: float) -> tuple[Array, Array]:
    """Samples of the impulse response as `[state, sample, input]`, and how many ticks each stands for."""
    blocks, strides, stride, first = [], [], 1, inputs
    while (stride - 1) * 2**_BLOCK < ticks and stride < 2**12:
        block, power = first, step
        for _ in range(_BLOCK):
            block, power = np.hstack([block, power @ block]), power @ power
        blocks.append(block)
        strides += [stride] * 2**_BLOCK
        first, step, stride = power @ first, step @ step, 2 * stride
    return np.hstack(blocks).reshape(len(step), len(strides), -1), np.array(strides, float)


def simulated_reach(loops: Sequence[LinearLoop], weakened: Array) -> Array:
    """How far each state may start on its nearer side, as `[loop, state]`, if only that share of the inputs acts."""
    rig = loops[0].rig
    n, size = rig.plant.n, len(loops[0].step)
    offsets = (np.eye(n)[:, :, None] * rig.farthest[:, None] * _SHARES_TRIED).reshape(n, -1)
    states = np.zeros((len(loops), size, offsets.shape[1]))
    states[:, :n], states[:, n : 2 * n] = offsets, rig.reads @ offsets
    step, commanded, law = (np.array([getattr(each, name) for each in loops]) for name in ("step", "commanded", "law"))
    room = np.abs(rig.room).min(axis=1)
    clamps, peak = weakened[:, None, None] * room[n:, None], np.zeros_like(states[:, :n])
    with np.errstate(all="ignore"):
        for _ in range(_SIMULATED_TICKS):
            commands = law @ states
            states = step @ states + commanded @ np.clip(commands, -clamps, clamps)
            np.maximum(peak, np.abs(states[:, :n]), out=peak)
        holds = (peak <= room[:n, None]).all(axis=1) & (np.abs(commands) <= clamps).all(axis=1)
    passed = np.logical_and.accumulate(holds.reshape(len(loops), n, -1), axis=2).sum(axis=2)
    return rig.farthest * np.append(_SHARES_TRIED[0] / 2, _SHARES_TRIED)[passed]
