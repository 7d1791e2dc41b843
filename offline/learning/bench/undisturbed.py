"""Chooses the motion whose remainder counts: what nothing disturbed, and what a region could hold."""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from offline.learning.bench.fits import floors, layout_of, regressions_of, stated_errors
from offline.learning.bench.remainder import Remainder, Smoothed, remainder, smoothed
from offline.learning.gp import Indices, Mask
from offline.learning.result import Fit, Stretch
from offline.learning.signals.contacts import stretches, without_rows
from offline.learning.signals.motion import Motion
from offline.learning.signals.velocity import sensor_noise
from offline.polynomial import Array
from offline.problems.problem import Problem

_HANDLED = 2.0  # times what is left at worst in the windows that the fit has judged
_HAND_SHARE = 0.02  # of the largest input: a smaller push is no hand's


def undisturbed(problem: Problem, fitted: Fit) -> tuple[list[Smoothed], list[Stretch]]:
    """The motion that nothing disturbs, and what looks handled."""
    layout, motions = layout_of(fitted), [_undisturbed(motion, k, fitted) for k, motion in enumerate(fitted._motions)]
    resolutions = np.maximum(stated_errors(problem), np.maximum(floors(fitted) / 10, 1e-12))
    for motion in motions:
        gaps = np.diff(motion.log.time) > 1.5 * motion.step
        for state in range(len(resolutions)) if len(motion.log) > 4 else ():
            noise = sensor_noise(motion.log.time, motion.states[:, state], gaps, motion.step)
            resolutions[state] = max(resolutions[state], min(2 * noise, 100 * resolutions[state]))
    resolutions[[*layout.estimated, *(velocity for motion in motions for velocity in motion.derived)]] = 0.0
    logs = [smoothed(motion, k, layout, fitted.model, resolutions) for k, motion in enumerate(motions)]
    spans = _handled(remainder(logs), fitted, resolutions)
    for k in (k for k, own in enumerate(spans) if own):
        logs[k] = smoothed(without_rows(motions[k], spans[k]), k, layout, fitted.model, resolutions)
    reason = "disturbed: something holds or pushes the machine while it hardly moves"
    held = [
        Stretch(motion.log.source, float(motion.log.time[first]), float(motion.log.time[end - 1]), reason)
        for motion, own in zip(motions, spans, strict=True)
        for first, end in own
    ]
    return logs, held


def quickest(problem: Problem, fitted: Fit) -> Array:
    """Of each velocity, in a motion that keeps its position's limits; and infinite for the other states."""
    pace, found = 1 / min(motion.time_scale for motion in fitted._motions), np.full(len(problem.states), math.inf)
    for velocity, (position, factor) in layout_of(fitted).positions.items():
        low, high = problem.limits.get(problem.states[position], (-math.inf, math.inf))
        found[velocity] = pace * (high - low) / 2 / abs(factor)
    return found


def is_like_a_region(left: Remainder, speeds: Array) -> Mask:
    """`speeds` are the `quickest`."""
    return np.asarray((np.abs(left.states) <= speeds).all(axis=1))


def _handled(left: Remainder, fitted: Fit, resolutions: Array) -> list[list[Indices]]:
    """For each log, the spans of rows that the fit has not judged, and that are far worse than any that it has.

    It cannot judge a machine at rest, nor the very ends of a log. Friction at rest may be twice that in motion.
    """
    is_judged = np.zeros(len(left.log), dtype=bool)
    for _, regression in regressions_of(fitted):
        windows, kept = regression.rows.windows, regression.kept
        for log, start, end in zip(windows.log[kept], windows.start[kept], windows.end[kept], strict=True):
            first, last = np.searchsorted(left.log, [log, log + 1])
            middle = first + np.searchsorted(left.time[first:last], [(3 * start + end) / 4, (start + 3 * end) / 4])
            is_judged[middle[0] : middle[1] + 1] = True
    sizes, grips = np.abs(np.hstack([left.pushes, left.errors])), left.grips.max(axis=1)
    usual = np.quantile(sizes[is_judged], 0.99, axis=0) if is_judged.any() else np.inf
    least = np.append(_HAND_SHARE * np.abs(left.inputs).max(axis=0, initial=0), _HANDLED * resolutions)
    is_off = (sizes > np.maximum(_HANDLED * usual, least)).any(axis=1) & ~is_judged
    # The rig's own logs are of a machine that is left alone, unless the user says otherwise.
    is_off &= np.array([not motion.log.held_inputs for motion in fitted._motions])[left.log]
    is_off &= (grips == 0) | (grips > _HANDLED)
    found = []
    for number, motion in enumerate(fitted._motions):
        rows = np.zeros(len(motion.log), dtype=bool)
        rows[np.searchsorted(motion.log.time, left.time[is_off & (left.log == number)])] = True
        found.append(list(stretches(maximum_filter1d(rows, round(4 * motion.time_scale / motion.step)))))
    return found


def _undisturbed(motion: Motion, number: int, fitted: Fit) -> Motion:
    spans = []
    for _, regression in regressions_of(fitted):
        windows = regression.rows.windows
        aside = ~regression.kept & (windows.log == number)
        spans += list(np.searchsorted(motion.log.time, np.column_stack([windows.start[aside], windows.end[aside]])))
    return without_rows(motion, spans)
