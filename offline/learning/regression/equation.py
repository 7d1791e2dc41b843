"""Turns logs into the regression of one equation: sets disturbances aside, finds misfit, measures the noise."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offline.learning.gp import LooseFit, Mask, loose_fit, rms
from offline.learning.regression import misfit
from offline.learning.regression.rows import (
    FEWEST_WINDOWS,
    SYSTEMATIC,
    Rows,
    make_rows,
    row_variances,
    stated_noise,
)
from offline.learning.regression.scatter import quarter_variance
from offline.learning.regression.window_lengths import Trial, choose_lengths, lasting_noise, slow_noise, try_lengths
from offline.learning.signals import disturbances
from offline.learning.signals.motion import Layout, Motion, Rest
from offline.learning.signals.windows import shifted
from offline.polynomial import Array
from offline.problems.model import Posterior

_SEARCH_WINDOWS = 2000
_MANY_WINDOWS = 150


@dataclass(frozen=True)
class Regression:
    """The weighted rows that count, with what was learnt on the way. `design` is scaled to the prior."""

    rows: Rows
    kept: Mask
    weight: Array  # of each kept row
    design: Array
    targets: Array
    drifting: tuple[misfit.Candidate, ...]
    drift_design: Array
    drift_scales: Array  # the coefficient for which a column of `drift_design` stands
    lacking: dict[misfit.Candidate, float]  # with their coefficients
    possible: dict[misfit.Candidate, float]  # higher powers that were not seen, and the most that could go unseen
    residual: float  # of a window, beside the features and drifts
    noise: float  # what is left of it beside the lacking terms too
    slow_noise: float  # what is left of that in long windows, if it does not average out as noise would; else 0
    lasting_noise: float
    sample_variance: float  # the noise as the variance of one sample's derivative
    independent: float  # the variance to give each row for errors that average out
    systematic: float  # and for those that may not
    worst: float  # what `systematic` is if the whole residual pulls one way
    unseen: float | None = None  # unless `Rest.WORST` holds: the error that may bias a fit and not show in it

    @property
    def large_lacking(self) -> dict[misfit.Candidate, float]:
        """The lacking terms that are large enough to matter."""
        windows, enough = self.rows.windows, 0.1 * self.rows.negligible
        return {term: size for term, size in self.lacking.items() if rms(size * windows.average(term)) > enough}

    @property
    def variance(self) -> float:
        return self.independent + self.systematic

    def held_out(self, errors: Array, eta: float) -> float:
        """What `systematic` need be, where a fit leaves these `errors` and other bounds cover them."""
        if self.unseen is None:
            return math.inf
        worth = (self.weight / self.rows.scale[self.kept]) ** 2
        scatter = quarter_variance(self.design, errors, worth)
        return max(scatter - self.independent, 0.0) + float(worth.sum()) * (SYSTEMATIC * self.unseen / eta) ** 2


def regress(motions: Sequence[Motion], layout: Layout, prior: Posterior) -> list[tuple[float, Regression]]:
    """One for each way of cutting windows that is in use, after its share, the largest first.

    There is none where the logs hold too little motion to measure their own noise.
    """
    trials = try_lengths(motions, layout, prior)
    found = []
    for seconds, share in choose_lengths(trials).items() if trials else ():
        regression = _regress(motions, layout, prior, trials, seconds)
        if regression is None:
            continue
        # The residual of a few windows depends on where they happen to start, so those in between are heard too.
        is_sparse = len(regression.kept) < _MANY_WINDOWS
        between = _regress(shifted(motions, seconds), layout, prior, trials, seconds) if is_sparse else None
        found += [(share / 2, regression), (share / 2, between)] if between else [(share, regression)]
    return sorted(found, key=lambda pair: -pair[0])


def _regress(
    motions: Sequence[Motion], layout: Layout, prior: Posterior, trials: Sequence[Trial], seconds: float
) -> Regression | None:
    rows = make_rows(motions, layout, prior, seconds)
    design, targets = rows.design(prior)
    if len(targets) < 2 * FEWEST_WINDOWS:
        return None
    kept, terms, columns = _sort_out(rows, design, targets, layout, prior)
    if kept.sum() < FEWEST_WINDOWS:
        return None
    weight = _importance(design[kept], loose_fit(design[kept], targets[kept]))
    design, targets, columns = design[kept] * weight[:, None], targets[kept] * weight, columns[kept] * weight[:, None]
    count, effective = design.shape[1], float(weight @ weight)
    explained = np.hstack([design, columns])
    whole = loose_fit(explained, targets)
    drifts = np.array([bool(term.drifts) for term in terms], dtype=bool)
    covered = loose_fit(np.hstack([design, columns[:, drifts]]), targets)
    units = _units(rows.windows.average(lambda at: misfit.values_of(terms, at)), rows)
    unweighted = float(np.sqrt(len(weight) / effective))
    timing = np.array([motion.timing_errors.get(prior.state, 0.0) for motion in motions])[rows.windows.log]
    residual = float(np.hypot(max(covered.most_noise * unweighted, rows.least_noise), rms((timing * rows.scale)[kept])))
    steps = float(np.min(rows.windows.steps[kept]))
    independent, systematic = row_variances(residual, effective, steps, prior)
    # A generous prior for each drift, which the data have already shown to be there.
    room = 3 * np.abs(covered.weights[count:])
    regression = Regression(
        rows=rows,
        kept=kept,
        weight=weight * rows.scale[kept],
        design=design,
        targets=targets,
        drifting=tuple(term for term in terms if term.drifts),
        drift_design=columns[:, drifts] * room,
        drift_scales=units[drifts] * room,
        lacking={t: float(w) for t, w in zip(terms, whole.weights[count:] * units, strict=True) if not t.drifts},
        possible={
            term: _unseen(term, rows, kept, weight, explained, targets)
            for term in misfit.next_powers(layout, prior)
            if term.polynomial not in [seen.polynomial for seen in terms]
        },
        residual=covered.noise * unweighted,
        noise=max(whole.most_noise * unweighted, rows.least_noise, stated_noise(prior, steps)),
        slow_noise=slow_noise(trials, prior),
        lasting_noise=lasting_noise(trials),
        sample_variance=max(prior.noise_variance or 0.0, (covered.noise * unweighted) ** 2 * steps / 1.5),
        independent=independent,
        systematic=systematic,
        worst=systematic,
    )
    if layout.rest == Rest.WORST or not all(term.is_bounded for term in regression.large_lacking):
        return regression
    # Noise in the features biases a fit by the square of its share.
    unseen = max(covered.noise * unweighted, rows.feature_noise) ** 2 / max(rms(rows.windows.rate[kept]), residual)
    regression = dataclasses.replace(regression, unseen=unseen)
    errors = targets - np.hstack([design, columns[:, drifts]]) @ covered.weights
    return dataclasses.replace(regression, systematic=min(systematic, regression.held_out(errors, prior.eta)))


def _unseen(term: misfit.Candidate, rows: Rows, kept: Mask, weight: Array, design: Array, targets: Array) -> float:
    """The largest coefficient of `term` that the data leave possible."""
    column = rows.windows.average(term)[:, None]
    unit = float(_units(column, rows)[0])
    fitted = loose_fit(np.hstack([design, (column * unit * rows.scale[:, None])[kept] * weight[:, None]]), targets)
    return unit * (abs(float(fitted.weights[-1])) + 4 * fitted.most_noise * float(np.linalg.norm(fitted.factor[-1])))


def _sort_out(
    rows: Rows, design: Array, targets: Array, layout: Layout, prior: Posterior
) -> tuple[Mask, list[misfit.Candidate], Array]:
    """The windows to keep, and the terms beyond the prior with their columns.

    Misfit must not pass for a disturbance, so windows rejoin when such terms explain them or when their error recurs.
    """
    thinned = np.arange(len(targets))[:: -(-len(targets) // _SEARCH_WINDOWS)]
    kept = np.zeros(len(targets), dtype=bool)
    kept[thinned] = disturbances.clean_core(design[thinned], targets[thinned])
    kept = disturbances.grow(design, targets, kept, rows.negligible)[0]
    places = rows.windows.average(lambda at: at[:, : len(layout.states) + len(layout.model.inputs)])
    offered = misfit.candidates(layout, prior, np.abs(places - layout.centre).max(axis=0))
    clean, terms = thinned[~disturbances.with_margins(rows.windows, ~kept)[thinned]], []
    if clean.size:
        searched = rows.windows.take(clean).average(lambda at: misfit.values_of(offered, at)) * rows.scale[clean, None]
        terms = [offered[index] for index in misfit.select(design[clean], targets[clean], searched, rows.least_noise)]
    columns = rows.windows.average(lambda at: misfit.values_of(terms, at))
    columns = columns * _units(columns, rows) * rows.scale[:, None]
    extended = np.hstack([design, columns])
    kept, fitted = disturbances.grow(extended, targets, kept, rows.negligible)
    kept |= disturbances.recurring(rows.windows, places, targets - extended @ fitted.weights, kept)
    return ~disturbances.with_margins(rows.windows, ~kept), terms, columns


def _units(columns: Array, rows: Rows) -> Array:
    """The coefficients at which these columns are as large as the targets, for a prior that is loose in any units."""
    return np.array([rms(rows.targets) / (rms(column) or 1.0) for column in columns.T])


def _importance(design: Array, fitted: LooseFit) -> Array:
    """Row weights. Hours at the origin say nothing, and must not dilute the seconds that do."""
    leverage = np.sum((design @ fitted.factor) ** 2, axis=1)
    telling = float(leverage @ leverage / max(leverage.sum(), 1e-300))
    return np.sqrt(np.clip(leverage / max(telling / 8, 1e-300), 1e-12, 1.0))
