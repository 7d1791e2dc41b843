"""Regression targets in weak form: the equation is averaged over windows, and no sample is ever differenced alone.

With a bump psi of area 1 that vanishes at a window's ends, integration by parts gives

    integral psi f(x, u) dt  =  integral psi v' dt  =  -integral psi' v dt  =  integral psi'' p dt      (v = p')

psi is piecewise linear between samples, which makes the right sides exact sums of samples however uneven the steps.
The left side is summed step by step with that step's own input, so an input may jump at every sample.
"""

import dataclasses
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from offline.learning.gp import Indices, Mask, rms
from offline.learning.signals.motion import Layout, Motion
from offline.learning.signals.velocity import count_size
from offline.polynomial import Array
from offline.problems.atoms import Atom

FEWEST_STEPS = 4
_BLOCK_NODES = 32768
_WORTH_ALL_STEPS = 0.25  # of a log: windows of other lengths and equations will need the same steps

# By the `id` of a motion's states, and for as long as those live.
_latest: dict[int, tuple[Layout, Array, bool, Array]] = {}


@dataclass(frozen=True)
class Windows:
    """The windows of one equation. Each step has two nodes, its start and its end."""

    weights: sparse.csc_array  # windows by nodes
    nodes: Array  # the model's variables
    rows: Indices  # of each node's step, counted through all the logs
    rate: Array  # the measured average of the state's derivative
    sensed: Indices  # the state that it was measured from
    gain: Array  # the most that a unit error in that state's samples can change it
    rounding: Array  # the noise in it from rounding those samples to whole counts, and from smoothing velocities
    stillness: Array  # the share of the window in which dry friction could point either way
    log: Indices
    start: Array
    end: Array
    steps: Indices

    def __len__(self) -> int:
        return len(self.rate)

    def average(self, function: Callable[[Array], Array]) -> Array:
        """Each window's average of a function of the model's variables."""
        blocks = range(0, max(len(self.nodes), 1), _BLOCK_NODES)
        return np.asarray(
            sum(self.weights[:, at : at + _BLOCK_NODES] @ function(self.nodes[at : at + _BLOCK_NODES]) for at in blocks)
        )

    def take(self, chosen: Indices | Mask) -> "Windows":
        weights = self.weights.tocsr()[chosen].tocsc()
        touched = np.flatnonzero(np.diff(weights.indptr))
        rest = {name: value[chosen] for name, value in vars(self).items() if name not in ("weights", "nodes", "rows")}
        return Windows(weights[:, touched], self.nodes[touched], self.rows[touched], **rest)


def cut_windows(
    motions: Sequence[Motion], layout: Layout, state: int, seconds: float, most: int | None = None
) -> Windows:
    """Half-overlapping windows of about `seconds`, none across a gap. `most` thins those of each log evenly."""
    parts = [_cut(motion, index, layout, state, seconds, most) for index, motion in enumerate(motions)]
    if len(parts) == 1:
        return parts[0]
    names = [name for name in vars(parts[0]) if name != "weights"]
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    firsts = np.cumsum([0, *(len(motion.log) for motion in motions)])
    joined["rows"] = np.concatenate([part.rows + first for part, first in zip(parts, firsts, strict=False)])
    return Windows(sparse.block_diag([part.weights for part in parts], format="csc"), **joined)


def shifted(motions: Sequence[Motion], seconds: float) -> list[Motion]:
    """The same logs, trimmed so that their windows start halfway between the usual ones."""
    found = []
    for motion in motions:
        trim = _steps(motion, seconds) // 4
        found.append(dataclasses.replace(motion, runs=motion.runs + np.array([trim, -trim])))
    return found


def usable_seconds(motions: Sequence[Motion], seconds: float) -> float:
    """How much of the logs lies in runs long enough for such windows."""
    total = 0.0
    for motion in motions:
        lengths = motion.runs[:, 1] - motion.runs[:, 0]
        total += float(lengths[lengths >= _steps(motion, seconds)].sum()) * motion.step
    return total


def _steps(motion: Motion, seconds: float) -> int:
    return max(FEWEST_STEPS, 2 * round(seconds / motion.step / 2))


def _cut(motion: Motion, index: int, layout: Layout, state: int, seconds: float, most: int | None) -> Windows:
    steps = _steps(motion, seconds)
    samples = _starts(motion.runs, steps, most)[:, None] + np.arange(steps + 1)
    time = motion.log.time[samples]
    lengths = np.diff(time, axis=1)
    bump = np.sin(np.pi * (time - time[:, :1]) / (time[:, -1:] - time[:, :1])) ** 2
    bump[:, -1] = 0.0
    bump /= np.sum((bump[:, :-1] + bump[:, 1:]) / 2 * lengths, axis=1, keepdims=True)
    left, right = bump[:, :-1], bump[:, 1:]
    if state in motion.derived:
        sensed, factor = layout.positions[state]
        per_change = (left - right) / lengths / factor
        shares = np.stack([2 * left + right, left + 2 * right], axis=-1) / 6
    else:
        sensed, per_change = state, (left + right) / 2
        shares = np.stack([per_change, per_change], axis=-1) / 2
    per_sample = np.diff(per_change, axis=1, prepend=0, append=0)
    used = np.zeros(len(motion.log), dtype=bool)
    used[samples[:, :-1]] = True
    columns = 2 * (np.cumsum(used) - 1)[samples[:, :-1], None] + np.arange(2)
    nodes, still = _nodes(motion, layout, state, np.flatnonzero(used))
    weights = sparse.csr_array(
        ((shares * lengths[..., None]).ravel(), columns.ravel(), 2 * steps * np.arange(len(samples) + 1)),
        shape=(len(samples), len(nodes)),
    )
    # Smoothing a velocity costs an equation that depends on it strongly, as one with a motor's back-EMF does.
    blur = np.zeros(len(samples))
    for velocity in motion.derived:
        position, factor = layout.positions[velocity]
        speeds = motion.states[samples, velocity]
        missed = (
            np.diff(motion.states[samples, position], axis=1) / factor - (speeds[:, 1:] + speeds[:, :-1]) / 2 * lengths
        )
        blur += motion.slopes[state, velocity] * np.sum((left + right) / 2 * missed, axis=1)
    rounding = np.linalg.norm(per_sample, axis=1) * count_size(motion.states[:, sensed]) / np.sqrt(12)
    return Windows(
        weights=weights.tocsc(),
        nodes=nodes,
        rows=np.repeat(np.flatnonzero(used), 2),
        rate=np.sum(per_change * np.diff(motion.states[samples, sensed], axis=1), axis=1),
        sensed=np.full(len(samples), sensed),
        gain=np.abs(per_sample).sum(axis=1),
        rounding=np.hypot(rounding, rms(blur)),
        stillness=weights @ still,
        log=np.full(len(samples), index),
        start=time[:, 0],
        end=time[:, -1],
        steps=np.full(len(samples), steps),
    )


def _starts(runs: Indices, steps: int, most: int | None) -> Indices:
    """First samples, spread so that each run is covered to both its ends and no more than two windows overlap."""
    room = runs[:, 1] - runs[:, 0] - steps
    first, room = runs[room >= 0, 0], room[room >= 0]
    counts = room // (steps // 2) + 1
    run = np.repeat(np.arange(len(first)), counts)
    place = np.arange(len(run)) - np.repeat(np.cumsum(counts) - counts, counts)
    starts = first[run] + place * room[run] // np.maximum(counts[run] - 1, 1)
    return starts[:: max(-(-len(starts) // most), 1)] if most else starts


def _nodes(motion: Motion, layout: Layout, state: int, steps: Indices) -> tuple[Array, Array]:
    """The variables at both ends of each step, and whether the direction of motion is in doubt there."""
    model, ends = layout.model, np.column_stack([steps, steps + 1]).ravel()
    if len(steps) < _WORTH_ALL_STEPS * len(motion.log):
        nodes = _variables(motion, layout, steps)
    else:
        nodes = _of_all_steps(motion, layout).T.take((2 * steps[:, None] + np.arange(2)).ravel(), axis=1).T
    directions = [np.eye(len(model.states))[state]] if state in layout.positions else []
    parts = [model.known[state]]
    for posterior in model.unknown:
        if posterior.state == state:
            parts += posterior.features
    for column, atom in enumerate(model.atoms, len(model.states) + len(model.inputs)):
        if isinstance(atom, Atom) and atom.function == "sign" and any(part.powers[:, column].any() for part in parts):
            directions.append(np.array(atom.weights))
            # The average sign over a step, which is exact for a straight line that crosses zero within it.
            pairs = (nodes[:, : len(model.states)] @ directions[-1]).reshape(-1, 2)
            nodes[:, column] = np.repeat(pairs.sum(axis=1) / np.maximum(np.abs(pairs).sum(axis=1), 1e-300), 2)
    still = np.zeros(len(nodes), dtype=bool)
    for direction in directions:
        speeds = nodes[:, : len(model.states)] @ direction
        errors = sum(abs(direction[velocity]) * error[ends] for velocity, error in motion.derived.items())
        still |= np.abs(speeds) <= np.maximum(errors, 0.005 * rms(speeds))
    return nodes, still.astype(float)


def _variables(motion: Motion, layout: Layout, steps: Indices) -> Array:
    ends = np.column_stack([steps, steps + 1]).ravel()
    inputs = motion.inputs[np.repeat(steps, 2) if motion.held else ends]
    return layout.variables(layout.wrapped(motion.states[ends]), inputs)


def _of_all_steps(motion: Motion, layout: Layout) -> Array:
    key = id(motion.states)
    known = _latest.get(key)
    if known and known[0] is layout and known[1] is motion.inputs and known[2] == motion.held:
        return known[3]
    if known is None:
        weakref.finalize(motion.states, _latest.pop, key)
    variables = _variables(motion, layout, np.arange(len(motion.log) - 1))
    _latest[key] = layout, motion.inputs, motion.held, variables
    return variables
