"""Turns logs into the regression of one equation: chooses the window, sets disturbances aside, measures the noise."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from offline.learning import disturbances, misfit
from offline.learning.gp import LooseFit, Mask, loose_fit, rms, solve
from offline.learning.motion import Layout, Motion
from offline.learning.windows import FEWEST_STEPS, Windows, cut_windows, usable_seconds
from offline.model import Posterior
from offline.polynomial import Array

SYSTEMATIC = 1.5  # the band allows for errors this many times the residual that all pull one way
_TRIAL_WINDOWS = 600  # of each log, where only a choice is being made
_SEARCH_WINDOWS = 2000
_FEWEST_WINDOWS = 4
_NEGLIGIBLE = 0.02  # of the state's rate


@dataclass(frozen=True)
class Rows:
    """`targets = features @ weights + error`, a row for each window in motion."""

    windows: Windows
    features: Array
    targets: Array
    scale: Array  # 1, or less for a window noisier than the rest
    negligible: float
    least_noise: float  # known to be there, though a fit to a few counts or a few turns can match it exactly

    def design(self, prior: Posterior) -> tuple[Array, Array]:
        return self.features @ prior.factor * self.scale[:, None], self.targets * self.scale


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
    sample_variance: float  # the noise as the variance of one sample's derivative
    independent: float  # the variance to give each row for errors that average out
    systematic: float  # and for those that may not

    @property
    def variance(self) -> float:
        return self.independent + self.systematic


def regress(motions: Sequence[Motion], layout: Layout, prior: Posterior) -> Regression | None:
    """None where the logs hold too little motion to measure their own noise."""
    trials = _try_lengths(motions, layout, prior)
    if not trials:
        return None
    best = min(trial.width for trial in trials)
    # A shorter window shows more of any misfit, so length has to earn its place.
    seconds = min(trial.seconds for trial in trials if trial.width <= 1.15 * best)
    rows = _rows(motions, layout, prior, seconds)
    design, targets = rows.design(prior)
    kept, terms, columns = _sort_out(rows, design, targets, layout, prior)
    if kept.sum() < _FEWEST_WINDOWS:
        return None
    weight = _importance(design[kept], loose_fit(design[kept], targets[kept]))
    design, targets, columns = design[kept] * weight[:, None], targets[kept] * weight, columns[kept] * weight[:, None]
    count, effective = design.shape[1], float(weight @ weight)
    whole = loose_fit(np.hstack([design, columns]), targets)
    drifts = np.array([bool(term.drifts) for term in terms], dtype=bool)
    covered = loose_fit(np.hstack([design, columns[:, drifts]]), targets)
    units = _units(rows.windows.average(lambda at: misfit.values_of(terms, at)), rows)
    unweighted = float(np.sqrt(len(weight) / effective))
    timing = np.array([motion.timing_errors.get(prior.state, 0.0) for motion in motions])[rows.windows.log]
    residual = float(np.hypot(max(_upper(covered) * unweighted, rows.least_noise), rms((timing * rows.scale)[kept])))
    steps = float(np.min(rows.windows.steps[kept]))
    independent, systematic = _row_variances(residual, effective, steps, prior)
    # A generous prior for each drift, which the data have already shown to be there.
    room = 3 * np.abs(covered.weights[count:])
    return Regression(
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
            term: _unseen(term, rows, kept, weight, np.hstack([design, columns]), targets)
            for term in misfit.next_powers(layout, prior)
            if term.polynomial not in [seen.polynomial for seen in terms]
        },
        residual=covered.noise * unweighted,
        noise=max(_upper(whole) * unweighted, rows.least_noise, _stated(prior, steps)),
        slow_noise=_slow_noise(trials, prior),
        sample_variance=max(prior.noise_variance or 0.0, (covered.noise * unweighted) ** 2 * steps / 1.5),
        independent=independent,
        systematic=systematic,
    )


def _unseen(term: misfit.Candidate, rows: Rows, kept: Mask, weight: Array, design: Array, targets: Array) -> float:
    """The largest coefficient of `term` that the data leave possible."""
    column = rows.windows.average(term)[:, None]
    unit = float(_units(column, rows)[0])
    fitted = loose_fit(np.hstack([design, (column * unit * rows.scale[:, None])[kept] * weight[:, None]]), targets)
    return unit * (abs(float(fitted.weights[-1])) + 4 * _upper(fitted) * float(np.linalg.norm(fitted.factor[-1])))


def _row_variances(residual: float, count: float, steps: float, prior: Posterior) -> tuple[float, float]:
    """Overlap can at most double the variance of independent errors. The second part grows with the rows, and so caps
    what they are worth: errors of rms e can move the fit by e on the data, however many there are."""
    independent = max(2 * residual**2, _stated(prior, steps) ** 2)
    return independent, count * (SYSTEMATIC * residual / prior.eta) ** 2


def _stated(prior: Posterior, steps: float) -> float:
    """The user's noise on one sample, after the averaging in a window that shares half its samples."""
    return float(np.sqrt(2 * (prior.noise_variance or 0.0) / steps))


def _upper(fitted: LooseFit) -> float:
    """The noise may be this large, for all that a few residuals can show."""
    freedom = max(fitted.freedom, 0.5)
    return fitted.noise * float(np.sqrt(freedom / chdtri(freedom, 0.99)))


def _rows(motions: Sequence[Motion], layout: Layout, prior: Posterior, seconds: float, most: int | None = None) -> Rows:
    windows = cut_windows(motions, layout, prior.state, seconds, most)
    # At rest, dry friction takes any value that it needs, and nothing can be learnt.
    if (windows.stillness > 0.2).any():
        windows = windows.take(windows.stillness <= 0.2)
    features = windows.average(prior.feature_values)
    targets = windows.rate - windows.average(layout.model.known[prior.state])
    if len(windows) < 2 * _FEWEST_WINDOWS:
        return Rows(windows, features, targets, np.ones(len(windows)), 0.0, 0.0)
    negligible = _NEGLIGIBLE * float(np.quantile(np.maximum(np.abs(windows.rate), np.abs(targets)), 0.95))
    scale, known_errors = _scales(windows, features @ prior.factor, targets, negligible, layout, prior)
    noise = max(_stated(prior, float(windows.steps.min())), rms(windows.rounding))
    return Rows(windows, features, targets, scale, max(negligible, 4 * noise), rms(known_errors * scale))


def _scales(
    windows: Windows, design: Array, targets: Array, negligible: float, layout: Layout, prior: Posterior
) -> tuple[Array, Array]:
    """Less weight for a noisier log and for windows in which dry friction turns; and each window's known error.

    When it turned is known only roughly, and that error goes with the input: it biases the gain and leaves no residual.
    """

    def pilot(chosen: Mask) -> LooseFit:
        some = np.flatnonzero(chosen)[:: -(-chosen.sum() // _TRIAL_WINDOWS)]
        return disturbances.robust_fit(design[some], targets[some], 0.0)[1]

    scale, logs = np.ones(len(windows)), np.unique(windows.log)
    noises = {
        log: max(pilot(windows.log == log).noise, negligible / 4)
        for log in (logs if len(logs) > 1 else ())
        if np.sum(windows.log == log) >= design.shape[1] + 8
    }
    for log in logs if noises else ():
        scale[windows.log == log] = min(noises.values()) / noises.get(log, max(noises.values()))
    if not layout.signs or not windows.stillness.any():
        return scale, windows.rounding
    fitted = pilot(scale >= np.median(scale))
    mean = layout.model.known[prior.state] + prior.combination(prior.factor @ fitted.weights)
    guesses = (mean, prior.combination(np.diag(prior.factor)))
    friction = np.max([sum(np.abs(windows.average(g.derivative(sign))) for sign in layout.signs) for g in guesses], 0)
    turning = friction * windows.stillness
    scale /= np.hypot(1, scale * turning / max(fitted.noise, rms(windows.rounding), negligible / 100))
    return scale, np.hypot(windows.rounding, turning)


@dataclass(frozen=True)
class _Trial:
    seconds: float
    steps: int
    noise: float
    freedom: float
    width: float  # the geometric mean of the posterior's axes, against the prior's


def _try_lengths(motions: Sequence[Motion], layout: Layout, prior: Posterior) -> list[_Trial]:
    """Longer windows shed noise, and then signal. Try each from twice the time scale down to a few samples."""
    if not motions:
        return []
    shortest = FEWEST_STEPS * min(motion.step for motion in motions)
    seconds, trials = 2 * max(motion.time_scale for motion in motions), []
    while seconds >= shortest * 0.7:
        if usable_seconds(motions, seconds) >= 0.6 * usable_seconds(motions, shortest):
            rows = _rows(motions, layout, prior, seconds, _TRIAL_WINDOWS)
            if len(rows.targets) >= 2 * _FEWEST_WINDOWS:
                trials.append(_trial(rows, prior, seconds))
        seconds /= 2
    return [trial for trial in trials if trial.freedom >= _FEWEST_WINDOWS]


def _trial(rows: Rows, prior: Posterior, seconds: float) -> _Trial:
    design, targets = rows.design(prior)
    kept, fitted = disturbances.robust_fit(design, targets, rows.negligible)
    steps = int(rows.windows.steps.min())
    # Judged without the stated noise, which is the same for every length and would hide the measured one.
    unstated = dataclasses.replace(prior, noise_variance=None)
    variance = sum(_row_variances(max(_upper(fitted), rows.least_noise), kept.sum(), steps, unstated))
    factor = solve(design[kept], targets[kept], variance)[1]
    width = float(np.exp(np.mean(np.log(np.abs(np.diag(factor))))))
    return _Trial(seconds, steps, fitted.noise, fitted.freedom, width)


def _slow_noise(trials: Sequence[_Trial], prior: Posterior) -> float:
    """Noise shrinks at least as the root of the window's length. What shrinks less is the plant's own doing."""
    longest = next((trial for trial in trials if trial.freedom >= 12), trials[-1])
    white = min(trial.noise * np.sqrt(trial.seconds / longest.seconds) for trial in trials if trial.freedom >= 4)
    return longest.noise if longest.noise > 3 * max(white, _stated(prior, longest.steps)) else 0.0


def _sort_out(
    rows: Rows, design: Array, targets: Array, layout: Layout, prior: Posterior
) -> tuple[Mask, list[misfit.Candidate], Array]:
    """The windows to keep, and the terms beyond the prior with their columns. Misfit must not pass for a disturbance,
    so windows rejoin when such terms explain them or when their error recurs."""
    thinned = np.arange(len(targets))[:: -(-len(targets) // _SEARCH_WINDOWS)]
    kept = np.zeros(len(targets), dtype=bool)
    kept[thinned] = disturbances.clean_core(design[thinned], targets[thinned])
    kept, fitted = disturbances.grow(design, targets, kept, rows.negligible)
    places = rows.windows.average(lambda at: at[:, : len(layout.states) + len(layout.model.inputs)])
    offered = misfit.candidates(layout, prior, np.abs(places).max(axis=0))
    searched = rows.windows.take(thinned).average(lambda at: misfit.values_of(offered, at)) * rows.scale[thinned, None]
    for _ in range(4):
        clean = ~disturbances.with_margins(rows.windows, ~kept)
        inside = clean[thinned]
        sample = design[thinned][inside], targets[thinned][inside], searched[inside]
        chosen = misfit.select(*sample, rows.least_noise) if inside.any() else []
        terms = [offered[index] for index in chosen]
        columns = rows.windows.average(lambda at: misfit.values_of(terms, at))  # noqa: B023 (called at once)
        columns = columns * _units(columns, rows) * rows.scale[:, None]
        extended = np.hstack([design, columns])
        joined, fitted = disturbances.grow(extended, targets, kept, rows.negligible)
        joined = joined | disturbances.recurring(rows.windows, places, targets - extended @ fitted.weights, joined)
        if joined.sum() == kept.sum():
            break
        kept = joined
    return ~disturbances.with_margins(rows.windows, ~kept), terms, columns


def _units(columns: Array, rows: Rows) -> Array:
    """The coefficients at which these columns are as large as the targets, for a prior that is loose in any units."""
    return np.array([rms(rows.targets) / (rms(column) or 1.0) for column in columns.T])


def _importance(design: Array, fitted: LooseFit) -> Array:
    """Row weights. Hours at the origin say nothing, and must not dilute the seconds that do."""
    leverage = np.sum((design @ fitted.factor) ** 2, axis=1)
    telling = float(leverage @ leverage / max(leverage.sum(), 1e-300))
    return np.sqrt(np.clip(leverage / max(telling / 8, 1e-300), 1e-12, 1.0))


def with_input_timing(motion: Motion, layout: Layout) -> Motion:
    """Where a log does not say whether its inputs were held or sampled, take the reading that fits clearly better.

    If neither does they are held, and the difference between the two readings counts as an error.
    """
    if motion.log.held_inputs is not None or not layout.model.inputs:
        return motion
    note = f"{motion.log.source}: the inputs are read as samples of a moving signal, not as held between rows."
    sampled, doubts = dataclasses.replace(motion, held=False, notes=(*motion.notes, note)), {}
    for prior in layout.model.unknown:
        both = [
            _rows([option], layout, prior, motion.time_scale / 2, _TRIAL_WINDOWS).design(prior)
            for option in (motion, sampled)
        ]
        change = np.column_stack(both[0]) - np.column_stack(both[1])
        doubts[prior.state] = rms(np.linalg.norm(change, axis=1))
        if len(change) >= len(prior.names) + 8:
            as_held, as_sampled = (loose_fit(*reading).noise for reading in both)
            if abs(as_held - as_sampled) > 0.2 * max(as_held, as_sampled, 0.2 * doubts[prior.state]):
                return sampled if as_sampled < as_held else motion
    return dataclasses.replace(motion, timing_errors=doubts)
