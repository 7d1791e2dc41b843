"""The regressions of several equations as one, over the weights that they share."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from offline.learning.gp import Indices, rms, solve, square_factor
from offline.learning.regression import misfit
from offline.learning.regression.equation import Regression
from offline.learning.regression.linearised import ellipsoid_of, weights_in
from offline.learning.regression.posterior import drift_radii
from offline.learning.regression.rows import SYSTEMATIC, summing_error
from offline.learning.regression.scatter import scatter_of
from offline.learning.signals.motion import Layout
from offline.polynomial import Array
from offline.problems.model import Model, Posterior

Regressions = Mapping[int, Sequence[tuple[float, Regression]]]  # of each equation, after their shares

_LOOSE = 30.0  # a prior this many times as wide only settles what the data leave open


@dataclass(frozen=True)
class Block:
    """The rows of one way of cutting one equation's windows."""

    prior: Posterior
    places: Indices  # of its weights, among all
    share: float
    regression: Regression
    independent: float
    systematic: float
    worst: float = 0.0  # see `Regression.worst`

    @property
    def variance(self) -> float:
        """Of a row. The blocks of one equation hold the same data, so each counts for its share only."""
        return (self.independent + self.systematic) / self.share


@dataclass(frozen=True)
class Stack:
    """`targets = design @ weights + drifts @ others + error`. All weights and errors have a deviation of 1."""

    design: Array
    drifts: Array
    targets: Array

    @staticmethod
    def of(blocks: Sequence[Block], count: int) -> "Stack":
        designs, drifts, targets = [], [], []
        for block in blocks:
            regression, deviation = block.regression, np.sqrt(block.variance)
            designs.append(np.zeros((len(regression.targets), count)))
            designs[-1][:, block.places] = regression.design / deviation
            drifts.append(regression.drift_design / deviation)
            targets.append(regression.targets / deviation)
        return Stack(np.vstack(designs), block_diag(*drifts), np.concatenate(targets))

    def solve(self, looseness: float = 1.0) -> tuple[Array, Array]:
        """The mean and a factor of the weights and then the drifts, under a prior `looseness` times as wide."""
        return solve(np.hstack([self.design, self.drifts]), self.targets, looseness**-2)


def blocks_of(model: Model, layout: Layout, regressions: Regressions) -> list[Block]:
    """Errors that move the fit by the confidence interval's width in each equation would move it further together.

    So the equations share that allowance, and it covers what they leave when they must agree on the parameters."""
    count, equations = len(ellipsoid_of(model)[0]), sum(bool(found) for found in regressions.values())
    blocks = []
    for prior in layout.model.unknown:
        places = weights_in(model, prior.state)
        for share, each in regressions[prior.state]:
            blocks.append(Block(prior, places, share, each, each.independent, equations * each.systematic))
    if not blocks:
        return []

    stack = Stack.of(blocks, count)
    weights = stack.solve(_LOOSE)[0]
    left = stack.targets - np.hstack([stack.design, stack.drifts]) @ weights
    widened = []
    for block, errors in zip(
        blocks, np.split(left, np.cumsum([len(b.regression.targets) for b in blocks])), strict=False
    ):
        regression, prior = block.regression, block.prior
        allowance = equations * (SYSTEMATIC / prior.eta) ** 2
        together = allowance * float(errors @ errors) * block.variance
        worst = max(equations * regression.worst, together)
        systematic = min(worst, regression.held_out(0 * errors, prior.eta))  # the scatter comes later
        # The weights absorb the error of summing over steps, so no residual shows it.
        fitted = dataclasses.replace(prior, mean=prior.factor @ weights[block.places])
        summing = summing_error(regression.rows.windows, layout, fitted) * rms(regression.weight)
        unseen = equations * len(errors) * (summing / prior.eta) ** 2
        widened.append(dataclasses.replace(block, systematic=systematic + unseen, worst=worst + unseen))
    return widened


def joint_posterior(blocks: Sequence[Block], count: int, layout: Layout, limits: Array) -> tuple[Array, Array]:
    """The mean and the factor of the linearised model's weights, in prior deviations. See `posterior_of`."""
    stack = Stack.of(blocks, count)
    factor = square_factor(_solved(blocks, count, 1.0)[1][:count])
    mean = _solved(blocks, count, 1 / 4)[0][:count]
    radii = np.zeros((len(layout.states), count))
    for block in blocks:
        prior = block.prior
        plain = part_of(prior, block.places, mean, factor)
        drifts = drift_radii(prior, plain, block.regression, layout, limits)
        radii[prior.state, block.places] += block.share * drifts / np.diag(prior.factor) / prior.eta
    return mean, misfit.cover(factor, np.minimum(radii.max(axis=0), 1.0), stack.design)


def _solved(blocks: Sequence[Block], count: int, share: float) -> tuple[Array, Array]:
    """With that share of the variance of systematic errors. Where bounds cover the residual, the scatter shows it."""
    stack = Stack.of([dataclasses.replace(block, systematic=share * block.systematic) for block in blocks], count)
    if all(block.regression.unseen is None for block in blocks):
        return stack.solve()
    design = np.hstack([stack.design, stack.drifts])
    axes, scatter = scatter_of(design, stack.targets, _times(blocks))
    most = max((b.independent + share * b.worst) / (b.independent + share * b.systematic) for b in blocks)
    rows = axes.T / np.sqrt(np.clip(share * scatter, 1.0, most))[:, None]
    return solve(rows @ design, rows @ stack.targets, 1.0)


def _times(blocks: Sequence[Block]) -> Array:
    """Of each row, in one order through all the logs."""
    windows = [(block.regression.rows.windows, block.regression.kept) for block in blocks]
    logs = np.concatenate([each.log[kept] for each, kept in windows])
    middles = np.concatenate([(each.start + each.end)[kept] / 2 for each, kept in windows])
    return np.asarray(middles + 2 * np.ptp(middles) * logs)


def part_of(prior: Posterior, places: Indices, mean: Array, factor: Array) -> Posterior:
    """One equation's part of a joint posterior that is in prior deviations."""
    return dataclasses.replace(prior, mean=prior.factor @ mean[places], factor=prior.factor @ factor[places])
