"""The windows of one equation as rows of a regression: which count, for how much, and with what variance."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offline.learning.gp import LooseFit, Mask, loose_fit, rms
from offline.learning.signals import breaches, disturbances
from offline.learning.signals.motion import Layout, Motion, mode_rates
from offline.learning.signals.windows import Windows, cut_windows
from offline.polynomial import Array
from offline.problems.model import Posterior

SYSTEMATIC = 1.5  # the confidence interval allows for errors this many times the residual that all pull one way
TRIAL_WINDOWS = 600  # of each log, where only a choice is being made
FEWEST_WINDOWS = 4
_CLEARLY_BETTER = 0.8  # the residual under one timing of the inputs, against that under the other
_NEGLIGIBLE = 0.02  # of the state's rate
_BUMP_SQUARED, _BUMP_SLOPE_SQUARED = 1.5, 2 * math.pi**2  # integrals, for a window of length and area 1


@dataclass(frozen=True)
class Rows:
    """`targets = features @ weights + error`, a row for each window in motion."""

    windows: Windows
    features: Array
    targets: Array
    scale: Array  # 1, or less for a window noisier than the rest
    negligible: float
    least_noise: float  # known to be there, though a fit to a few counts or a few turns can match it exactly
    feature_noise: float = 0.0  # the part of that which is in the features

    def design(self, prior: Posterior) -> tuple[Array, Array]:
        return self.features @ prior.factor * self.scale[:, None], self.targets * self.scale


def make_rows(
    motions: Sequence[Motion], layout: Layout, prior: Posterior, seconds: float, most: int | None = None
) -> Rows:
    windows = cut_windows(motions, layout, prior.state, seconds, most)
    # At rest, dry friction takes any value that it needs, and nothing can be learnt.
    if (windows.stillness > 0.2).any():
        windows = windows.take(windows.stillness <= 0.2)
    features = windows.average(prior.feature_values)
    targets = windows.rate - windows.average(layout.model.known[prior.state])
    if len(windows) < 2 * FEWEST_WINDOWS:
        return Rows(windows, features, targets, np.ones(len(windows)), 0.0, 0.0)
    negligible = _NEGLIGIBLE * float(np.quantile(np.maximum(np.abs(windows.rate), np.abs(targets)), 0.95))
    misread = _noise_in_features(motions, layout, windows, prior.state)
    scale, known_errors = _scales(windows, features @ prior.factor, targets, misread, negligible, layout, prior)
    noise = max(stated_noise(prior, float(windows.steps.min())), rms(windows.rounding))
    least_noise = rms(np.maximum(known_errors, misread) * scale)
    return Rows(windows, features, targets, scale, max(negligible, 4 * noise), least_noise, rms(misread * scale))


def _noise_in_features(motions: Sequence[Motion], layout: Layout, windows: Windows, state: int) -> Array:
    """What the readings' noise puts into each window through the believed slopes, as a deviation.

    A residual cannot be trusted to show it. Where it is most of the motion, least squares cancels it with a false
    plant, such as one whose motor does nothing. A reading that dwells on a count keeps its error, so that only its
    changes average out.
    """
    variances, seconds = np.zeros(len(windows)), windows.end - windows.start
    for read in range(len(layout.states)):
        gains = np.zeros((len(motions), 2))  # of the reading's error, and of that error's rate
        for row, motion in zip(gains, motions, strict=True):
            rates = ((velocity, *layout.positions[velocity]) for velocity in motion.derived)
            of_rate = sum(motion.slopes[state, velocity] / factor for velocity, own, factor in rates if own == read)
            row[:] = motion.noises[read] * np.array([motion.slopes[state, read], of_rate])
        if gains.any():
            changes = np.concatenate([np.diff(each.states[:, read], append=0) != 0 for each in motions])
            count = np.maximum(windows.steps * (windows.weights @ changes[windows.rows]), 1)
            direct, of_rate = gains[windows.log].T
            variances += (_BUMP_SQUARED * direct**2 + _BUMP_SLOPE_SQUARED * (of_rate / seconds) ** 2) / count
    return np.sqrt(variances)


def _scales(
    windows: Windows, design: Array, targets: Array, misread: Array, negligible: float, layout: Layout, prior: Posterior
) -> tuple[Array, Array]:
    """Less weight for a noisier log and for windows in which dry friction turns; and each window's known error.

    When it turned is known only roughly, and that error goes with the input: it biases the gain and leaves no residual.
    """

    def pilot(chosen: Mask) -> LooseFit:
        some = np.flatnonzero(chosen)[:: -(-chosen.sum() // TRIAL_WINDOWS)]
        return disturbances.robust_fit(design[some], targets[some], 0.0)[1]

    scale, logs = np.ones(len(windows)), np.unique(windows.log)
    noises = {
        log: max(pilot(windows.log == log).noise, rms(misread[windows.log == log]), negligible / 4)
        for log in (logs if len(logs) > 1 else ())
        if np.sum(windows.log == log) >= design.shape[1] + 8
    }
    for log in logs if noises else ():
        scale[windows.log == log] = min(noises.values()) / noises.get(log, max(noises.values()))
    if not layout.signs or not windows.stillness.any():
        return scale, windows.rounding
    fitted = pilot(scale >= np.median(scale))
    mean = layout.model.known[prior.state] + prior.combination(prior.factor @ fitted.weights)
    guesses = (mean, prior.combination(np.linalg.norm(prior.factor, axis=1)))
    friction = np.abs([[windows.average(g.derivative(sign)) for sign in layout.signs] for g in guesses]).sum(1).max(0)
    turning = friction * windows.stillness
    scale /= np.hypot(1, scale * turning / max(fitted.noise, rms(windows.rounding), negligible / 100))
    return scale, np.hypot(windows.rounding, turning)


def row_variances(residual: float, count: float, steps: float, prior: Posterior) -> tuple[float, float]:
    """Overlap can at most double the variance of independent errors. The second part grows with the rows, and so caps
    what they are worth: errors of rms e can move the fit by e on the data, however many there are."""
    independent = max(2 * residual**2, stated_noise(prior, steps) ** 2)
    return independent, count * (SYSTEMATIC * residual / prior.eta) ** 2


def stated_noise(prior: Posterior, steps: float) -> float:
    """The user's noise on one sample, after the averaging in a window that shares half its samples."""
    return float(np.sqrt(2 * (prior.noise_variance or 0.0) / steps))


def summing_error(windows: Windows, layout: Layout, fitted: Posterior) -> float:
    """The trapezoid rule is off by a share (step * frequency)^2 / 12 of the rate. This allows for twice that.

    A stiff mode moves only just after each jump of an input, and so costs step^2 / 12 * A B u'.
    """
    a, b = dataclasses.replace(layout.model, unknown=(fitted,)).linearization()
    step, (rates, stiff) = rms((windows.end - windows.start) / windows.steps), mode_rates(a)
    error = (step * rates.max()) ** 2 / 6 * rms(windows.rate)
    if stiff.size and layout.model.inputs:
        count, inputs = len(layout.states), len(layout.model.inputs)
        gains = (a[:count, :count] @ np.hstack([a, b])[:count, count : count + inputs])[fitted.state]
        pushes = windows.average(lambda at: at[:, count : count + inputs] @ gains)
        error += step**2 / 6 * rms(np.diff(pushes) / (windows.end - windows.start)[1:] * 2)
    return float(error)


def with_input_timing(motion: Motion, layout: Layout) -> Motion:
    """Where a log does not say whether its inputs were held or sampled, take the reading that fits clearly better.

    If neither does in an uncertain equation, the difference between the two readings counts as an error. They are
    then held, unless a certain equation is clearly nearer the truth the other way.
    """
    if motion.log.held_inputs is not None or not layout.model.inputs:
        return motion
    note = f"{motion.log.source}: the inputs are read as samples of a moving signal, not as held between rows."
    sampled, doubts = dataclasses.replace(motion, held=False, notes=(*motion.notes, note)), {}
    ratios = []
    for prior in layout.model.unknown:
        doubts[prior.state], found = _compare_timings(motion, sampled, layout, prior)
        ratios += found
    clearest = max(ratios, key=lambda ratio: abs(np.log(ratio)), default=1.0)
    if (better := min(clearest, 1 / clearest)) < _CLEARLY_BETTER:
        # The doubt fades as the evidence grows. At a threshold, one row more could change the interval manyfold.
        doubts = {state: doubt * (better / _CLEARLY_BETTER) ** 4 for state, doubt in doubts.items()}
        return dataclasses.replace(sampled if clearest < 1 else motion, timing_errors=doubts)
    for equation in breaches.certain_equations(motion, layout):
        as_held, as_sampled = (_usual_error(option, layout, equation) for option in (motion, sampled))
        if as_sampled < as_held / 2:
            return dataclasses.replace(sampled, timing_errors=doubts)
    return dataclasses.replace(motion, timing_errors=doubts)


def _compare_timings(held: Motion, sampled: Motion, layout: Layout, prior: Posterior) -> tuple[float, list[float]]:
    """How far the two readings differ; and for a few window lengths, the residual as sampled over that as held."""
    doubts, ratios = [], []
    for seconds, spare_windows in ((held.time_scale / 2, 8), (held.time_scale, 16), (2 * held.time_scale, 32)):
        both = [make_rows([option], layout, prior, seconds, TRIAL_WINDOWS).design(prior) for option in (held, sampled)]
        change = np.column_stack(both[0]) - np.column_stack(both[1])
        doubts.append(rms(np.linalg.norm(change, axis=1)))
        if doubts[-1] and len(change) >= len(prior.names) + spare_windows:
            # Where the weights absorb nearly all of the difference, what is left of it proves little.
            as_held, as_sampled = (loose_fit(*reading).noise + 0.02 * doubts[-1] for reading in both)
            ratios.append(as_sampled / as_held)
    return doubts[0], ratios


def _usual_error(motion: Motion, layout: Layout, equation: Posterior) -> float:
    windows = cut_windows([motion], layout, equation.state, motion.time_scale / 2, TRIAL_WINDOWS)
    return float(np.median(np.abs(breaches.residual(windows, layout, equation)[1]))) if len(windows) else np.inf
