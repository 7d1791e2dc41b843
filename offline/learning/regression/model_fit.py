"""Fits a model: one regression for all its weights, and where parameters enter, the way back to the exact equations."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offline.learning.gp import Mask, square_factor
from offline.learning.regression import ellipsoid_correction, unidentifiable
from offline.learning.regression.ellipsoid_correction import Readings
from offline.learning.regression.equation import regress
from offline.learning.regression.gauss_newton import pilot_parameters
from offline.learning.regression.linearised import ellipsoid_of, linearised, weights_in, with_ellipsoid
from offline.learning.regression.rows import with_input_timing
from offline.learning.regression.stacking import Block, Regressions, Stack, blocks_of, joint_posterior, part_of
from offline.learning.signals.motion import Layout, Motion
from offline.polynomial import Array
from offline.problems.model import Model, Posterior
from offline.problems.problem import Problem
from offline.problems.problem_model import with_risk

_DATA_POINTS = 100  # of each equation, that stand for all its windows where only the bending is sought


@dataclass(frozen=True)
class ModelFit:
    """`mean` and `factor` are in prior deviations, and still have every gauge."""

    model: Model  # exact, and without its gauges
    layout: Layout  # with the linearised prior
    motions: Sequence[Motion]
    regressions: Regressions
    blocks: Sequence[Block]
    mean: Array
    factor: Array
    tied: Mask  # the weights that are in a gauge
    posteriors: Sequence[Posterior]  # of the linearised equations


def fit_model(
    problem: Problem, prior: Model, layout: Layout, motions: Sequence[Motion], certificates: int, reach: Array
) -> ModelFit:
    """`reach` bounds each physical state and input about the equilibrium."""
    if prior.deviations:
        return _fit_parameters(problem, prior, layout, motions, certificates, reach)
    fit = _fit_linearised(prior, None, layout, motions, reach)
    pairs = zip(prior.unknown, fit.posteriors, strict=True)
    unknown = tuple(dataclasses.replace(new, features=old.features) for old, new in pairs)
    return dataclasses.replace(fit, model=dataclasses.replace(prior, unknown=unknown))


def _fit_linearised(
    prior: Model, about: Array | None, layout: Layout, motions: Sequence[Motion], reach: Array
) -> ModelFit:
    """Its `model` is still the prior."""
    view = dataclasses.replace(layout, model=linearised(prior, about))
    timed = [with_input_timing(motion, view) for motion in motions]
    regressions = {each.state: regress(timed, view, each) for each in view.model.unknown}
    blocks = blocks_of(prior, view, regressions)
    mean, factor = joint_posterior(prior, blocks, view, reach)
    posteriors = [part_of(each, weights_in(prior, each.state), mean, factor) for each in view.model.unknown]
    untied = np.zeros(len(mean), dtype=bool)
    return ModelFit(
        prior, view, timed, regressions, blocks, mean, factor, untied, _with_noises(posteriors, regressions)
    )


def _fit_parameters(
    problem: Problem, prior: Model, layout: Layout, motions: Sequence[Motion], certificates: int, reach: Array
) -> ModelFit:
    assert prior.deviations
    scales, parameters = np.diag(ellipsoid_of(prior)[1]), len(prior.deviations.names)
    count, about = len(scales), np.zeros(len(scales))
    if motions:
        first = dataclasses.replace(layout, model=linearised(prior))
        about[:parameters] = pilot_parameters(prior, first, motions) / scales[:parameters]
    probes = _probes(problem, prior, layout, motions, about)
    slopes = probes.slopes(about)
    # The fitted ellipsoid has one column fewer for each gauge, and so a smaller radius.
    columns = int(unidentifiable.pin(slopes, np.eye(count), parameters)[0].sum())
    radius = _radius(prior, problem, certificates, columns)
    prior = dataclasses.replace(prior, deviations=dataclasses.replace(prior.deviations, eta=radius))

    fit = _fit_linearised(prior, (about * scales)[:parameters], layout, motions, reach)
    blocks, mean, factor = fit.blocks, fit.mean, fit.factor
    if not blocks:
        return dataclasses.replace(fit, model=with_risk(prior, problem.synthesis, certificates))
    directions = ellipsoid_correction.edge_directions(factor, parameters)
    plants = ellipsoid_correction.exact_plants(_data(prior, blocks), about, mean, radius * directions @ factor.T)

    design = Stack.of(blocks, count).design
    slopes = probes.slopes(plants[0])
    free, narrow = (
        unidentifiable.pin(slopes, factor, parameters) if np.isfinite(slopes).all() else (mean == mean, factor)
    )
    twins = None if free.all() else unidentifiable.twins(probes, plants, free)
    tied = np.zeros(count, dtype=bool)
    if twins is None:
        final = square_factor(ellipsoid_correction.enclosing(plants, directions, factor, radius, design))
    else:
        final = np.zeros((count, int(free.sum())))
        final[free] = square_factor(ellipsoid_correction.enclosing(twins, directions, narrow, radius, design)[free])
        for move in unidentifiable.twin_moves(slopes, np.ones(count, dtype=bool), parameters).values():
            tied |= np.abs(move) > 1e-4 * np.abs(move).max()
    model = with_ellipsoid(prior, (plants if twins is None else twins)[0] * scales, scales[:, None] * final)
    model = dataclasses.replace(model, unknown=_with_noises(model.unknown, fit.regressions))
    return dataclasses.replace(fit, model=with_risk(model, problem.synthesis, certificates), mean=plants[0], tied=tied)


def _radius(prior: Model, problem: Problem, certificates: int, columns: int) -> float:
    mean, factor = ellipsoid_of(prior)
    deviations = with_risk(with_ellipsoid(prior, mean, factor[:, :columns]), problem.synthesis, certificates).deviations
    assert deviations
    return deviations.eta


def _probes(problem: Problem, prior: Model, layout: Layout, motions: Sequence[Motion], about: Array) -> Readings:
    seen = np.zeros(len(prior.operating_point))
    for motion in motions:
        offsets = np.abs(np.hstack([layout.wrapped(motion.states), motion.inputs]) - layout.centre).max(axis=0)
        seen[: len(offsets)] = np.maximum(seen[: len(offsets)], offsets)
    limits = np.array(problem.limits_of((*problem.states, *problem.inputs)))
    return unidentifiable.probes(prior, about, limits, seen, layout.angles)


def _data(prior: Model, blocks: Sequence[Block]) -> Readings:
    """Some points of the logs, scaled so that together they weigh as much as all the windows."""
    points, equations, scales = [], [], []
    for state in dict.fromkeys(block.prior.state for block in blocks):
        block = next(block for block in blocks if block.prior.state == state)
        weights = block.regression.rows.windows.weights.tocsr()[block.regression.kept]
        worth = weights.T @ block.regression.weight**2 / block.variance / block.share
        shares = (np.arange(_DATA_POINTS) + 0.5) / _DATA_POINTS
        nodes = block.regression.rows.windows.nodes[np.searchsorted(np.cumsum(worth), shares * worth.sum())]
        points.append(nodes[:, : len(prior.operating_point)])
        equations += [state] * _DATA_POINTS
        scales += [np.sqrt(worth.sum() / _DATA_POINTS)] * _DATA_POINTS
    return Readings(prior, np.vstack(points), np.arange(len(scales)), np.array(equations), np.array(scales))


def _with_noises(equations: Sequence[Posterior], regressions: Regressions) -> tuple[Posterior, ...]:
    noises = {state: found[0][1].sample_variance for state, found in regressions.items() if found}
    return tuple(dataclasses.replace(e, noise_variance=noises.get(e.state, e.noise_variance)) for e in equations)
