"""Simulates a user's own law on the model's plants: how far it recovers, and a trajectory on which it fails."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from offline.certificate import Certificate
from offline.checker.recovery.plant import Doubt, ellipsoid_ranks
from offline.errors import Refusal
from offline.law_loop import Machines, Tick, limits_of, simulate
from offline.log import Log
from offline.polynomial import Array
from offline.problems.atoms import Formula
from offline.problems.equations import deviation_name
from offline.problems.expression import evaluate, evaluate_all
from offline.problems.model import Model

_SHARES = 0.9 ** np.arange(48)[::-1] * 0.99  # of a state's size
_NEAR_STARTS = (0.01, 0.03, 0.1)  # of a state's size
_RANDOM_PLANTS = 24
_RUNS_WITH_ERRORS, _SHORTER = 2048, 6
_WITHIN = 0.999  # of an ellipsoid
_PATIENCE = 2  # times the ticks to the first failure, for a plainer one to follow
_ESCAPED = 100  # sizes, for a state that has no limit


class ControllerFails(Refusal):
    """The user's own controller breaks a limit on a plant that the model allows. `trajectory` is that simulation."""

    def __init__(self, message: str, trajectory: Log | None = None) -> None:
        super().__init__(message)
        self.trajectory = trajectory


@dataclass(frozen=True, eq=False)
class Failure:
    """From a fresh start, until `name` leaves `limits`."""

    trajectory: Log
    name: str
    limits: tuple[float, float]
    is_mean: bool  # whether the plant is the model's mean
    parameters: Mapping[str, float]  # of that plant, where they have a tolerance
    has_errors: bool  # beyond the rounding of readings


def simulated_reach(draft: Certificate, sizes: Array, ticks: int) -> Array:
    """How far each state of the model's mean may start on both sides, so as to keep the limits and come nearer."""
    n, model = len(sizes), draft.model
    offsets = np.einsum("s,k,ij->iksj", [-1, 1], _SHARES, np.diag(sizes)).reshape(-1, n)
    machines = _machines(model, np.zeros((len(offsets), sum(ellipsoid_ranks(model)))), np.zeros(len(offsets)))
    low, high = _bounds(draft, sizes)
    holds = np.ones(len(offsets), bool)
    for tick in itertools.islice(simulate(draft, machines, draft.equilibrium + offsets), ticks):
        holds &= ((low <= tick.limited) & (tick.limited <= high)).all(axis=1)
    holds &= (np.abs(tick.states - draft.equilibrium) < sizes / 2).all(axis=1)
    passed = np.logical_and.accumulate(holds.reshape(n, -1, 2).all(axis=2), axis=1).sum(axis=1)
    return sizes * np.append(0.0, _SHARES)[passed]


def find_failure(draft: Certificate, sizes: Array, state: int, ticks: int) -> Failure | None:
    """From near the equilibrium in this state. The plainest comes first: no error, the mean plant, a near start.

    Few waves of errors meet a resonance, and those soon tell. So with errors there are more runs, and shorter ones.
    """
    plants, limits = _plants(ellipsoid_ranks(draft.model)), _bounds(draft, sizes)
    offsets = np.outer(np.outer(_NEAR_STARTS, [1, -1]), np.diag(sizes)[state])
    for has_errors, most in ((False, ticks), (True, math.ceil(ticks / _SHORTER))):
        each = math.ceil(_RUNS_WITH_ERRORS / len(plants)) if has_errors else len(offsets)
        places = np.repeat(plants, each, axis=0)
        machines = _machines(draft.model, places, np.full(len(places), float(has_errors)))
        starts = draft.equilibrium + np.resize(offsets, (len(places), len(sizes)))
        ends = _ticks_to_fail(itertools.islice(simulate(draft, machines, starts), most), limits)
        if (ends > 1).any():  # a start that is itself beyond a limit shows nothing
            run = int(np.argmax(ends > 1))
            again = itertools.islice(simulate(draft, machines, starts), int(ends[run]))
            return _failure(draft, machines, again, run, limits, is_mean=run < each)
    return None


def _ticks_to_fail(ticks: Iterable[Tick], limits: Array) -> NDArray[np.int_]:
    """For each run, or 0."""
    ends, (low, high) = np.zeros(1, int), limits
    for count, tick in enumerate(ticks, 1):
        ends = np.where((ends == 0) & ((tick.limited < low) | (high < tick.limited)).any(axis=1), count, ends)
        if ends[0] > 1 or count > _PATIENCE * ends[ends > 1].min(initial=count):
            break
    return ends


def _failure(
    draft: Certificate, machines: Machines, ticks: Iterable[Tick], run: int, limits: Array, is_mean: bool
) -> Failure:
    model, (low, high), equations = draft.model, limits, draft.model.equations
    rows = np.array([[tick.seconds, *tick.inputs[run], *tick.limited[run]] for tick in ticks])
    (seconds,), inputs, limited = np.split(rows.T, [1, 1 + len(model.inputs)])
    states = dict(zip(model.states, limited, strict=False))
    log = Log(seconds, states, dict(zip(model.inputs, inputs, strict=True)), "a simulation", held_inputs=True)
    k = int(np.argmax((limited[:, -1] < low) | (high < limited[:, -1])))
    deviations = {name: values[run] for name, values in machines.deviations.items()}
    doubted = {name: equations.meanings[name] for name in equations.uncertain} if equations else {}
    parameters = {name: float(evaluate(tree, deviations)) for name, tree in doubted.items()}
    return Failure(log, list(limits_of(draft))[k], (low[k], high[k]), is_mean, parameters, bool(machines.erring[run]))


def _bounds(draft: Certificate, sizes: Array) -> Array:
    limits = np.array(list(limits_of(draft).values()))
    of_states, far = limits[: len(sizes)], draft.equilibrium[:, None] + _ESCAPED * np.outer(sizes, [-1, 1])
    of_states[:] = np.where(np.isfinite(of_states), of_states, far)
    return limits.T


def _plants(balls: list[int]) -> Array:
    """Places in the model's balls: the centre, and then points on their surfaces."""
    count = sum(balls)
    if not count:
        return np.zeros((1, 0))
    axes = np.eye(count)[:_RANDOM_PLANTS]
    points = np.vstack([axes, -axes, np.random.default_rng(0).standard_normal((_RANDOM_PLANTS, count))])
    parts = np.hsplit(points, np.cumsum(balls)[:-1])
    on_surfaces = [part / np.maximum(np.linalg.norm(part, axis=1, keepdims=True), 1e-9) for part in parts]
    return np.vstack([np.zeros(count), _WITHIN * np.hstack(on_surfaces)])


def _machines(model: Model, places: Array, erring: Array) -> Machines:
    doubt = Doubt.of(model, [np.eye(size) for size in ellipsoid_ranks(model)])
    names = model.deviations.names if model.deviations else ()
    counts = np.cumsum([len(names), *(len(each.mean) for each in model.unknown)])
    own, *weights, _ = np.hsplit(doubt.mean.astype(float) + places @ doubt.factor.astype(float).T, counts)
    deviations = dict(zip(map(deviation_name, names), own.T, strict=True))
    texts = [atom.text for atom in model.atoms if isinstance(atom, Formula)]
    trees = list(map(model.equations.tree, texts)) if model.equations else []

    def rates(x: Array, u: Array, pushes: Mapping[str, Array]) -> Array:
        values = {**dict(zip((*model.states, *model.inputs), (*x.T, *u.T), strict=True)), **pushes, **deviations}
        formulas = dict(zip(texts, evaluate_all(trees, values), strict=True))
        atoms = (formulas[atom.text] if isinstance(atom, Formula) else atom(x) for atom in model.atoms)
        variables = np.column_stack([x, u, *(np.broadcast_to(each, len(x)) for each in atoms)])
        found = np.column_stack([known(variables) for known in model.known])
        for posterior, chosen in zip(model.unknown, weights, strict=True):
            found[:, posterior.state] += np.sum(posterior.feature_values(variables) * chosen, axis=1)
        return found

    return Machines(rates, erring, deviations)
