"""What a fit says of each parameter and weight, in the user's names and units."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from offline.learning.diagnosis.model_check import FOREIGN
from offline.learning.findings import Finding
from offline.learning.gp import Spectrum
from offline.learning.regression.identifiability import listed
from offline.learning.regression.linearised import ellipsoid_of, weight_count, with_ellipsoid
from offline.learning.regression.model_fit import ModelFit
from offline.learning.regression.stacking import Block, Stack
from offline.learning.result import Parameter
from offline.polynomial import Array
from offline.problems.equations import deviation_name
from offline.problems.expression import evaluate
from offline.problems.model import Model, Posterior, confidence_radius

_IDENTIFIED = 0.7  # of the prior's deviation


def values_of(model: Model, deviations: Array) -> Array:
    """Of the uncertain parameters, which follow those that they are defined from."""
    assert model.deviations and model.equations
    names = model.deviations.names
    shifts = dict(zip(map(deviation_name, names), np.moveaxis(deviations, -1, 0), strict=False))
    return np.stack([evaluate(model.equations.meanings[name], shifts) for name in names], axis=-1)


def learned_parameters(prior: Model, fit: ModelFit) -> tuple[Parameter, ...]:
    assert prior.deviations
    scales, count = np.diag(ellipsoid_of(prior)[1]), len(prior.deviations.names)

    def value_and_deviation(mean: Array, factor: Array) -> tuple[Array, Array]:
        values = values_of(prior, np.vstack([mean, mean + 1e-4 * factor.T]) * scales)
        return values[0], np.linalg.norm(values[1:] - values[0], axis=0) / 1e-4

    before = value_and_deviation(np.zeros(len(scales)), np.eye(len(scales)))
    after = value_and_deviation(fit.mean, fit.factor)
    identified = (after[1] < _IDENTIFIED * before[1]) & ~fit.tied[:count]
    columns = (column.tolist() for column in (*after, *before, identified))
    return tuple(map(Parameter, prior.deviations.names, *columns))


def learned_slopes(prior: Model, learned: Model) -> tuple[Parameter, ...]:
    """The entries of A and B that are known to be there. They are what moves the machine, whatever the gauges."""
    (value, deviation), (before, prior_deviation) = _slopes(learned), _slopes(prior)
    names = (*prior.states, *prior.inputs)
    found = []
    for at in map(tuple, np.argwhere((deviation > 1e-6 * np.abs(value)) & (deviation < np.abs(value) / 2))):
        name = f"{prior.states[at[0]]}' by {names[at[1]]}"
        is_identified = bool(deviation[at] < _IDENTIFIED * prior_deviation[at])
        figures = value.item(at), deviation.item(at), before.item(at), prior_deviation.item(at)
        found.append(Parameter(name, *figures, is_identified))
    return tuple(found)


def _slopes(model: Model) -> tuple[Array, Array]:
    """`[A, B]`, and its deviations."""
    mean, factor = ellipsoid_of(model)
    here, *moved = (
        np.hstack(with_ellipsoid(model, at, factor).linearization()) for at in (mean, *(mean + 0.01 * factor.T))
    )
    return here, np.linalg.norm(np.array(moved) - here, axis=0) / 0.01


def unidentified_weights(prior: Model, fit: ModelFit) -> list[str]:
    names, left = _names(prior), np.linalg.norm(fit.factor, axis=1)
    messages = []
    if fit.tied.any():
        messages.append(
            f"No log can identify {', '.join(names[fit.tied])} separately: they can change together without "
            "changing the motion. The fit learns the identifiable combinations, and the prior decides the rest."
        )
    unseen = (left >= _IDENTIFIED) & ~fit.tied
    if unseen.any():
        messages.append(f"The logs say little about {listed(names[unseen].tolist())}: the prior still decides there.")
    return messages


def told_names(prior: Model, fit: ModelFit) -> list[str]:
    """Of the terms that the data fix in some combination; and of all the parameters, as a tolerance can stand."""
    assert prior.deviations
    names = [*prior.deviations.names, *(name for each in prior.unknown for name in each.names)]
    if not fit.blocks:
        return list(prior.deviations.names)
    told = np.linalg.norm(Stack.of(fit.blocks, len(names)).design, axis=0) > 1
    return [name for name, is_told in zip(names, told, strict=True) if is_told or name in prior.deviations.names]


def check_weights(prior: Model, blocks: Sequence[Block]) -> Finding:
    """Of one ellipsoid. Fails where no weights in the prior's lie in the one that the data allow by themselves.

    An error that all the logs share does not show in their scatter, so here the whole residual counts against the data.
    """
    own, count = blocks[0].prior, weight_count(prior)
    stack = Stack.of([dataclasses.replace(block, systematic=block.worst, summing=None) for block in blocks], count)
    radius = max(own.eta, confidence_radius(count if prior.deviations else len(own.names), 0.999))
    drifts, state = np.linalg.qr(stack.drifts)[0], prior.states[own.state]
    design, targets = (part - drifts @ (drifts.T @ part) for part in (stack.design, stack.targets))
    if Spectrum.of(design, targets).distance_to_ball(radius) <= radius**2:
        if prior.deviations:
            return Finding("prior", True, "The parameters are within what [tolerances] allows.")
        return Finding("prior", True, f"The terms of {state}' are of a size that the prior allows.")
    asked = stack.solve(10.0)[0][:count]
    message = _asked_of_parameters(prior, asked) if prior.deviations else _asked_of(state, own, asked[blocks[0].places])
    return Finding("prior", False, f"{message} {FOREIGN}")


def _asked_of_parameters(prior: Model, asked: Array) -> str:
    assert prior.deviations
    weights, names, count = asked * np.diag(ellipsoid_of(prior)[1]), _names(prior), len(prior.deviations.names)
    values, worst = np.append(values_of(prior, weights), weights[count:]), _largest(asked)
    shown = ", ".join(f"{names[j]} = {values[j]:.3g} ({abs(asked[j]):.1f} prior deviations off)" for j in worst)
    table = "[tolerances]" if max(worst) < count else "[tolerances] and [unknown]"
    return f"The data contradict the prior: they ask for {shown}. Correct [parameters], or widen {table}."


def _asked_of(state: str, prior: Posterior, asked: Array) -> str:
    shown = ", ".join(
        f"{prior.names[j]} {asked[j] * prior.factor[j, j]:+.3g} ({abs(asked[j]):.1f} prior deviations)"
        for j in _largest(asked)
    )
    fix = f"Correct [model], or widen [unknown.{state}]."
    return f"The data contradict the prior of {state}': they ask for {shown}. {fix}"


def _largest(asked: Array) -> list[int]:
    return [index for index in np.argsort(-np.abs(asked))[:3] if abs(asked[index]) >= 0.4 * np.abs(asked).max()]


def _names(prior: Model) -> np.ndarray:
    assert prior.deviations
    own = [f"{name} in {prior.states[each.state]}'" for each in prior.unknown for name in each.names]
    return np.array([*prior.deviations.names, *own])
