"""Weights for the constraints: those that show best that no plant explains the logs, and those that narrow most.

Any weights give a true bound, so neither search needs to converge.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from offline.learning.sensed.averaging import averaged
from offline.learning.sensed.linear import Guess
from offline.learning.sensed.smoother import Linear, smooth
from offline.polynomial import Array

_NEWTON_STEPS = 3
_REWEIGHINGS = 10
_LEAST_WEIGHT = 1e-4  # of a piece's largest, which keeps the filter well conditioned
_LEAST_PIECE = 1e-12
_PRIOR_WHILE_SETTLING = 0.01
_CURVATURE_PLANTS = 12
_CURVATURE_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Strain:
    """For each piece, or for all as one."""

    factor: Array  # by which, at least, all the errors and the prior would have to be larger to explain the readings
    z: Array  # the plant that comes nearest
    culprits: list[str]  # the source of errors that is most at odds


def settled(guess: Guess) -> tuple[Guess, Linear]:
    """By Gauss-Newton. The plant stays within the prior, as nothing beyond it needs a good linearisation."""
    linear = guess.linear()
    for _ in range(_NEWTON_STEPS):
        weights = np.full((len(guess.pieces), len(linear.names)), 1 / (len(guess.pieces) * len(linear.names)))
        energies, states = smooth(linear, weights)
        z = _least(np.einsum("ps,psij->ij", weights, energies), np.array(_PRIOR_WHILE_SETTLING))
        guess = guess.moved(states, z / max(float(np.linalg.norm(z)), 1.0))
        linear = guess.linear()
    return guess, linear


def strain(linear: Linear, apart: bool, radius: float = 1.0) -> Strain:
    """With `apart`, each piece may have a plant of its own. The plants are those within `radius` of the ball."""
    pieces, sources = len(linear.forcing), len(linear.names)
    groups = pieces if apart else 1
    weights, prior = np.ones((groups, pieces // groups, sources)), np.full(groups, float(pieces // groups))
    most, nearest, blamed = np.zeros(groups), np.zeros((groups, linear.forcing.shape[-1] - 1)), np.zeros(groups, int)
    for _ in range(_REWEIGHINGS):
        total = weights.sum(axis=(1, 2)) + prior
        weights, prior = weights / total[:, None, None], prior / total
        forms = smooth(linear, weights.reshape(pieces, sources))[0]
        forms = forms.reshape(*weights.shape, *forms.shape[2:])
        z = _least(np.einsum("gps,gpsij->gij", weights, forms), prior / radius**2)
        columns = np.column_stack([np.ones(groups), z])
        energies = np.maximum(np.einsum("gi,gpsij,gj->gps", columns, forms, columns), 0)
        distances, costs = np.sum(z**2, axis=1) / radius**2, (weights * energies).sum(axis=1)
        means = costs.sum(axis=1) + prior * distances
        better = means > most
        most[better], nearest[better], blamed[better] = means[better], z[better], costs.argmax(axis=1)[better]
        weights = _floored(weights * np.sqrt(energies / np.maximum(means, 1e-300)[:, None, None]))
        prior = np.maximum(prior * np.sqrt(distances / np.maximum(means, 1e-300)), _LEAST_WEIGHT)
    return Strain(np.sqrt(most), nearest, [linear.names[source] for source in blamed])


def in_blocks(guess: Guess, linear: Linear, block: int) -> Linear:
    return averaged(linear, block, guess.pieces.misreadings(block)) if block > 1 else linear


def enclosure(guess: Guess, linear: Linear, block: int) -> tuple[Array, Array]:
    """The centre and axes of an ellipsoid that holds each plant of the ball that explains the readings' means over
    blocks of so many samples."""

    def energies_of(system: Linear) -> Array:
        return smooth(in_blocks(guess, system, block), weights)[0]

    weights, prior = _narrowing_weights(in_blocks(guess, linear, block))
    energies, states = smooth(linear, weights)
    guess = guess.moved(states, _least(np.einsum("ps,psij->ij", weights, energies), np.array(prior)))
    linear = guess.linear()
    form, states = np.einsum("ps,psij->ij", weights, energies_of(linear)), smooth(linear, weights)[1]
    # Linearising leaves a remainder, which grows with the ellipsoid and adds to the root of the logs' energy.
    remainder = 0.0
    directions = np.random.default_rng(0).normal(size=(_CURVATURE_PLANTS, guess.plants.size))
    for _ in range(_CURVATURE_ROUNDS):
        z, axes = _ellipsoid(form / (1 + remainder) ** 2, prior)
        ends = [*axes.T[:_CURVATURE_PLANTS], *(directions / np.linalg.norm(directions, axis=1, keepdims=True)) @ axes.T]
        left = energies_of(guess.remainders(linear, states, [z + end for end in ends]))
        found = float(np.sqrt(np.einsum("ps,psii->i", weights, left).max() / weights.sum()))
        if not np.isfinite(found):
            return np.zeros(len(z)), np.eye(len(z))
        remainder = max(remainder, found)
    return _ellipsoid(form / (1 + remainder) ** 2, prior)


def _narrowing_weights(linear: Linear) -> tuple[Array, float]:
    """For the least sum of radii, by the multiplicative rule of optimal design. They add up to 1 with the prior's."""
    pieces, sources = len(linear.forcing), len(linear.names)
    weights, prior = np.full((pieces, sources), 0.5 / (pieces * sources)), 0.5
    for _ in range(_REWEIGHINGS):
        forms = smooth(linear, weights)[0][..., 1:, 1:]
        information = np.einsum("ps,psij->ij", weights, forms) + prior * np.eye(forms.shape[-1])
        sizes, directions = np.linalg.eigh(information)
        slope = directions * sizes**-1.5 @ directions.T
        uses, own = np.maximum(np.einsum("ij,psij->ps", slope, forms), 0), float(np.trace(slope))
        mean = float(np.sum(weights * uses)) + prior * own
        weights, prior = _floored(weights * np.sqrt(uses / mean)), prior * (own / mean) ** 0.5
        total = float(weights.sum()) + prior
        weights, prior = weights / total, prior / total
    return weights, prior


def _floored(weights: Array) -> Array:
    return np.maximum(weights, np.maximum(_LEAST_WEIGHT * weights.max(axis=-1, keepdims=True), _LEAST_PIECE))


def _least(form: Array, prior: Array) -> Array:
    """The z at which `(1, z) @ form @ (1, z) + prior * z @ z` is least."""
    matrix = form[..., 1:, 1:] + prior[..., None, None] * np.eye(form.shape[-1] - 1)
    return np.asarray(-np.linalg.solve(matrix, form[..., 1:, :1])[..., 0])


def _ellipsoid(form: Array, prior: float) -> tuple[Array, Array]:
    """It takes no credit for what the best plant leaves unexplained: a worse fit must not mean a narrower bound."""
    sizes, directions = np.linalg.eigh(form[1:, 1:] + prior * np.eye(len(form) - 1))
    return _least(form, np.array(prior)), directions / np.sqrt(sizes)
