"""The plants of a model's ellipsoid, each named by a point `z` of the unit ball."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from offline.polynomial import Array
from offline.problems.equations import deviation_name
from offline.problems.expression import evaluate_all
from offline.problems.formulas import dry_frictions
from offline.problems.model import Deviations, Model, Posterior

_STEP_RADIANS = 0.25  # of the fastest mode, in one step of Runge-Kutta
_MOST_SUBSTEPS = 64
_WORTHWHILE = 0.8  # of the volume: a smaller gain is not worth what the other axes lose


class Plants:
    """The parameters' deviations and then all the weights are `centre + axes @ z`."""

    def __init__(self, model: Model) -> None:
        assert model.equations
        self.model, self.equations, self.n = model, model.equations, len(model.equations.states)
        self._balls: list[list[Deviations | Posterior]] = [[each] for each in model.unknown]
        if model.deviations:
            self._balls = [[model.deviations, *model.unknown]]
        self._axes = [np.vstack([each.eta * each.factor for each in ball]) for ball in self._balls]
        self.centre = np.concatenate([np.zeros(0), *(each.mean for ball in self._balls for each in ball)])
        self.axes = math.sqrt(len(self._axes)) * block_diag(*self._axes) if self._axes else np.zeros((0, 0))
        self.size = self.axes.shape[1]
        self.fastest = float(np.abs(np.linalg.eigvals(np.nan_to_num(model.linearization()[0]))).max())

    def rates(self, states: Array, inputs: Array, z: Array) -> Array:
        """With no disturbance, at `states[..., n]`."""
        model, values, first = self.model, self.centre + self.axes @ z, len(self.equations.uncertain)
        shift = values[:first] - model.deviations.mean if model.deviations else 0.0
        if len(model.states) > self.n:
            variables = model.variables(np.concatenate([states, inputs], axis=-1), None, shift)
        else:
            variables = model.variables(states, inputs, shift)
        rates = np.stack([known(variables) for known in model.known[: self.n]], axis=-1)
        for each in model.unknown:
            rates[..., each.state] += each.combination(values[first : first + len(each.mean)])(variables)
            first += len(each.mean)
        return rates

    def advanced(self, states: Array, inputs: Array, z: Array, seconds: Array, finer: int = 1) -> Array:
        count = finer * int(np.clip(math.ceil(seconds.max() * self.fastest / _STEP_RADIANS), 1, _MOST_SUBSTEPS))
        h = seconds[..., None] / count
        for _ in range(count):
            a = self.rates(states, inputs, z)
            b = self.rates(states + h / 2 * a, inputs, z)
            c = self.rates(states + h / 2 * b, inputs, z)
            states = states + h / 6 * (a + 2 * (b + c) + self.rates(states + h * c, inputs, z))
        return states

    def read(self, texts: Sequence[str], states: Array, z: Array) -> Array:
        found = evaluate_all(map(self.equations.tree, texts), self._names(states, z))
        return np.stack([np.broadcast_to(each, states.shape[:-1]) for each in found], axis=-1)

    def push(self, disturbance: str, states: Array, inputs: Array, z: Array) -> Array:
        """What it adds to the rates at its bound, on the side on which it does more."""
        names, bound = self._names(np.concatenate([states, inputs], axis=-1), z), self.model.disturbances[disturbance]
        calm, *ends = (
            np.stack([np.broadcast_to(each, states.shape[:-1]) for each in found], axis=-1)
            for found in (evaluate_all(self.equations.rates, {**names, disturbance: at}) for at in (0, bound, -bound))
        )
        high, low = ends[0] - calm, calm - ends[1]
        return np.where(np.abs(high) > np.abs(low), high, low)

    def frictions(self) -> list[Array]:
        """The weights of the states in the argument of each `sign`."""
        within = dry_frictions(self.equations.rates, self.equations, self.n).values()
        atoms = [*(atom for atom, _ in within), *(atom for atom in self.model.atoms if atom.function == "sign")]
        return [np.array(each) for each in dict.fromkeys(getattr(atom, "weights", ())[: self.n] for atom in atoms)]

    def narrowed(self, z: Array, axes: Array) -> Model:
        """The model for `z + axes @ (the unit ball)`. Where that is hardly narrower, it keeps what it has."""
        centre, axes, parts, first = self.centre + self.axes @ z, self.axes @ axes, [], 0
        for ball, old in zip(self._balls, self._axes, strict=True):
            directions, radii, _ = np.linalg.svd(np.linalg.pinv(old) @ axes[first : first + len(old)], False)
            is_narrower, turned = radii.prod() < _WORTHWHILE, old @ directions * radii
            for each in ball:
                rows, turned = np.split(turned, [len(each.mean)])
                mean, first = centre[first : first + len(rows)], first + len(rows)
                parts.append(dataclasses.replace(each, mean=mean, factor=rows / each.eta) if is_narrower else each)
        shared = next((each for each in parts if isinstance(each, Deviations)), None)
        unknown = tuple(each for each in parts if isinstance(each, Posterior))
        return dataclasses.replace(self.model, deviations=shared, unknown=unknown)

    def _names(self, variables: Array, z: Array) -> dict[str, Any]:
        equations = self.equations
        deviations = zip(map(deviation_name, equations.uncertain), self.centre + self.axes @ z, strict=False)
        values = zip((*equations.states, *equations.inputs), np.moveaxis(variables, -1, 0), strict=False)
        return {**equations.nominal, **dict(deviations), **dict(values)}
