"""Velocities from positions, and the test of whether a logged velocity is any better."""

import math

import numpy as np

from offline.errors import InputError
from offline.learning.gp import Mask, rms
from offline.polynomial import Array


class UnitMismatch(InputError):
    """A logged velocity is some multiple of its position's rate."""


def sensor_noise(time: Array, values: Array, gaps: Mask, step: float, smooth_share: float = 0.995) -> float:
    """From third differences, in which smooth motion hardly shows; and no less than rounding to whole counts costs.

    The motion may have kinks, but for `smooth_share` of the samples.
    """
    spans = [slice(k, len(time) - 3 + k) for k in range(4)]
    weights = np.array([1 / np.prod([(time[a] - time[b]) / step for b in spans if b != a], axis=0) for a in spans])
    third = sum(w * values[a] for w, a in zip(weights, spans, strict=True)) / np.linalg.norm(weights, axis=0)
    sizes = np.abs(third[~(gaps[:-2] | gaps[1:-1] | gaps[2:])])
    noise = rms(np.minimum(sizes, np.quantile(sizes, smooth_share))) if sizes.size else 0.0
    return max(noise, count_size(values) / math.sqrt(12))


def count_size(values: Array) -> float:
    """The sensor's step, where the motion is slow enough to dwell on a count; else 0, and rounding is plain noise."""
    moves = np.abs(np.diff(values))
    dwells = moves <= 1e-12 * np.abs(values).max()
    return float(moves[~dwells].min()) if 0.05 < dwells.mean() < 1 else 0.0


def integrates_to(
    time: Array,
    speeds: Array,
    path: Array,
    gaps: Mask,
    noise: float,
    span: int,
    names: tuple[str, str, str],
    has_sensor: bool = False,
) -> bool:
    """Whether `speeds` add up to `path` over `span` steps, as closely as the path's noise can tell."""
    span = min(max(span, 1), len(time) // 4)
    integral = np.concatenate([[0.0], np.cumsum((speeds[1:] + speeds[:-1]) / 2 * np.diff(time))])
    passed = np.concatenate([[0], np.cumsum(gaps)])
    while span > 1 and np.mean(passed[span:] == passed[:-span]) < 0.2:
        span //= 2
    whole = passed[span:] == passed[:-span]
    moved, claimed = (path[span:] - path[:-span])[whole], (integral[span:] - integral[:-span])[whole]
    if rms(moved) > 10 * noise and abs(np.mean(moved * claimed)) > 0.9 * rms(moved) * rms(claimed):
        ratio, (source, velocity, position) = float(moved @ claimed / (moved @ moved)), names
        if not 0.6 < ratio < 1.6:
            raise UnitMismatch(
                f"{source}: {velocity} is {ratio:.3g} times the rate at which {position} changes, so the two, or "
                'time, differ in unit or sign. Give each its `scale` under [log], such as "deg", -1 or 0.001.'
            )
    # The position's noise excuses only a velocity from a better sensor, not one differenced from that position.
    step = float(np.median(np.diff(time)))
    better = has_sensor or sensor_noise(time, speeds, gaps, step) * span * step / 6 < noise
    return bool(whole.any()) and rms(moved - claimed) <= 2 * noise * better + 2e-4 * rms(moved)


def differentiate(
    time: Array, path: Array, gaps: Mask, noise: float, step: float, time_scale: float
) -> tuple[Array, Array, int]:
    """The slope of a centred local cubic, which has no lag; its error; and its longest reach in steps to each side.

    Each sample takes the longest reach that agrees with all shorter ones, so that a sharp turn is not rounded off.
    """
    grid = np.arange(round(time[-1] / step) + 1) * step
    even = np.interp(grid, time, path)
    speed = math.sqrt(max(rms((np.diff(path) / np.diff(time))[~gaps]) ** 2 - 2 * (noise / step) ** 2, 0.0))
    longest = min(time_scale / step / 3, len(time) / (gaps.sum() + 1) / 8)
    slopes, errors = np.zeros(len(grid)), np.zeros(len(grid))
    low, high = np.full(len(grid), -np.inf), np.full(len(grid), np.inf)
    reach, count = 1, count_size(path)
    while True:
        offsets = np.arange(-reach, reach + 1) / reach
        taps = np.linalg.pinv(np.vander(offsets, min(4, len(offsets)), increasing=True))[1] / (reach * step)
        deviation = noise * float(np.linalg.norm(taps))
        smoothed = np.correlate(np.pad(even, reach, mode="edge"), taps, "valid")
        agrees = (low <= smoothed) & (smoothed <= high)
        # One count that flips at rest is not motion.
        slopes[agrees], errors[agrees] = smoothed[agrees], max(3 * deviation, 1.05 * count * taps[reach:].sum())
        low = np.where(agrees, np.maximum(low, smoothed - 3.5 * deviation), np.inf)
        high = np.minimum(high, smoothed + 3.5 * deviation)
        if deviation <= 0.005 * speed or math.ceil(reach * 1.4) > longest:
            return np.interp(time, grid, slopes), np.interp(time, grid, errors), reach
        reach = math.ceil(reach * 1.4)
