"""The regressions of all equations as one, over all the weights.

With `[tolerances]` the weights share one ellipsoid. Without, each equation has its own, and is solved by itself.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, orth

from offline.learning.gp import Indices, rms, solve, square_factor
from offline.learning.regression import misfit
from offline.learning.regression.drifts import drift_radii
from offline.learning.regression.equation import Regression
from offline.learning.regression.linearised import weight_count, weights_in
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
    summing: Array | None = None  # columns: the error of summing over steps, with weights of deviation 1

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
            summing = [] if block.summing is None else [block.summing / np.sqrt(block.share)]
            drifts.append(np.hstack([regression.drift_design, *summing]) / deviation)
            targets.append(regression.targets / deviation)
        return Stack(np.vstack(designs), block_diag(*drifts), np.concatenate(targets))

    def solve(self, looseness: float = 1.0) -> tuple[Array, Array]:
        """The mean and a factor of the weights and then the drifts, under a prior `looseness` times as wide."""
        return solve(np.hstack([self.design, self.drifts]), self.targets, looseness**-2)


def blocks_of(model: Model, layout: Layout, regressions: Regressions) -> list[Block]:
    """Errors that move the fit by the confidence interval's width in each equation would move it further together.

    So the equations of one ellipsoid share that allowance, and it covers what they leave when they must agree.
    """
    count, equations = weight_count(model), sum(map(bool, regressions.values())) if model.deviations else 1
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
        # Equations that share their weights show their scatter together, later. Free terms also fit a misfit that is
        # in one part of the logs alone, which only fits to each part by itself show.
        own = 0 * errors if model.deviations else errors * np.sqrt(block.variance)
        systematic = min(worst, regression.held_out(own, prior.eta))
        # The weights of the lowest degree absorb the error of summing over steps, so no residual shows it.
        fitted = dataclasses.replace(prior, mean=prior.factor @ weights[block.places])
        summing = summing_error(regression.rows.windows, layout, fitted) * rms(regression.weight)
        unseen = equations * len(errors) * (summing / prior.eta) ** 2
        absorbed = np.sqrt(unseen) * _span_of_lowest_degree(regression.design, prior)
        widened.append(dataclasses.replace(block, systematic=systematic, worst=worst + unseen, summing=absorbed))
    return widened


def _span_of_lowest_degree(design: Array, prior: Posterior) -> Array:
    degrees = np.array([feature.degree for feature in prior.features])
    columns = design[:, degrees <= max(degrees.min(), 1)]
    return np.asarray(orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), rcond=1e-9))


def by_ellipsoid(model: Model, blocks: Sequence[Block]) -> list[Sequence[Block]]:
    if model.deviations:
        return [blocks] if blocks else []
    return [list(own) for _, own in itertools.groupby(blocks, lambda block: block.prior.state)]


def joint_posterior(model: Model, blocks: Sequence[Block], layout: Layout, limits: Array) -> tuple[Array, Array]:
    """The mean and the factor of the linearised model's weights, in prior deviations.

    `limits` bounds each physical state and input about the equilibrium, and is infinite where nothing does.
    """
    count = weight_count(model)
    mean, factor = np.zeros(count), np.eye(count)
    for group in by_ellipsoid(model, blocks):
        own = np.arange(count) if model.deviations else group[0].places
        found = _posterior(group, count, layout, limits)
        mean[own], factor[np.ix_(own, own)] = found[0][own], square_factor(found[1][own])
    return mean, factor


def _posterior(blocks: Sequence[Block], count: int, layout: Layout, limits: Array) -> tuple[Array, Array]:
    """Widened until it covers the terms beyond the prior, as far as the limits."""
    stack = Stack.of(blocks, count)
    # Systematic errors widen the interval at their worst, but need not pull the mean as hard to the prior. At a quarter
    # of their variance, the worst of them still moves it by less than that interval.
    mean, factor = _solved(blocks, count, 1 / 4)[0][:count], _solved(blocks, count, 1.0)[1][:count]
    radii = np.zeros((len(layout.states), count))
    for block in blocks:
        prior = block.prior
        plain = part_of(prior, block.places, mean, factor)
        drifts = drift_radii(prior, plain, block.regression, layout, limits)
        radii[prior.state, block.places] += block.share * drifts / _deviations(prior) / prior.eta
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


def _deviations(prior: Posterior) -> Array:
    return np.maximum(np.diag(prior.factor), 1e-300)


def _times(blocks: Sequence[Block]) -> Array:
    """Of each row, in one order through all the logs."""
    windows = [(block.regression.rows.windows, block.regression.kept) for block in blocks]
    logs = np.concatenate([each.log[kept] for each, kept in windows])
    middles = np.concatenate([(each.start + each.end)[kept] / 2 for each, kept in windows])
    return np.asarray(middles + 2 * np.ptp(middles) * logs)


def part_of(prior: Posterior, places: Indices, mean: Array, factor: Array) -> Posterior:
    """One equation's part of a joint posterior that is in prior deviations."""
    rows = factor[places]
    return dataclasses.replace(prior, mean=prior.factor @ mean[places], factor=prior.factor @ rows[:, rows.any(axis=0)])
