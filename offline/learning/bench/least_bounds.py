"""The least bounds on the sensors and the pushes with which a model gives every sample of its logs.

The smoother's motion is the likeliest, but a proof pays for peaks. A linear program finds the motion whose peaks cost
least. Any motion that obeys the model will do, since the certificate is for every error within the bounds.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from offline.learning.bench.chain import least_peaks
from offline.learning.bench.remainder import CROSSOVER, Smoothed
from offline.learning.bench.sensors import push_for_zero
from offline.learning.gp import Mask
from offline.learning.signals.motion import Layout, mode_rates
from offline.polynomial import Array
from offline.problems.model import Model

_INSIDE = 0.8  # of a doubtful sign's range, where the search starts


@dataclass(frozen=True)
class Peaks:
    errors: Array  # of each reading, beside its zero
    pushes: Array
    zeros: Array  # the largest constant error of each reading, in any log


def least_bounds(
    logs: Sequence[Smoothed], counted: Sequence[Mask], layout: Layout, model: Model, free: Array, reach: Array
) -> Peaks:
    """Over the `counted` steps. Errors and then pushes up to `free` cost nothing, and `reach` is each input's limit.

    The worst log goes first, and the others raise its bounds only where they must.
    """
    n, costs = len(layout.states), _costs(model, reach)
    unmatched = np.isin(range(n), [angle for angle in layout.angles if push_for_zero(model, angle) is None])
    zeros, peaks = np.zeros(n), np.zeros(len(free))

    def cost(pair: tuple[Smoothed, Mask]) -> float:
        left = pair[0].left.take(pair[1])
        return float(costs @ np.ptp(np.hstack([left.errors, left.pushes]), axis=0))

    for log, counts in sorted((pair for pair in zip(logs, counted, strict=True) if pair[1].any()), key=cost)[::-1]:
        zero, units = unmatched * log.left.errors[counts].mean(axis=0), np.append(log.units, np.ones(len(reach)))
        chain = dataclasses.replace(log.chain, misses=log.chain.misses + log.chain.slopes @ (zero / log.units))
        path = dataclasses.replace(log, chain=chain).with_signs(_INSIDE * log.path[:, -n:])
        is_bounded = np.ones_like(path, dtype=bool)
        is_bounded[:, :-n] = counts[:, None] & np.append(log.left.errors.any(axis=0), log.left.pushes.any(axis=0))
        allowed = np.append(np.maximum(free, peaks) / units, np.ones(n))
        is_bounded[:, -n:] = chain.sources[..., -n:].any(axis=1)
        path = least_peaks(chain, path, is_bounded, allowed, np.append(costs * units, np.full(n, np.inf)))
        peaks = np.maximum(peaks, np.abs(path * is_bounded).max(axis=0)[:-n] * units)
        zeros = np.maximum(zeros, np.abs(zero))
    return Peaks(peaks[:n], peaks[n:], zeros)


def _costs(model: Model, reach: Array) -> Array:
    """Of each error and each push, as shares of the inputs' limits.

    An observer is a few times quicker than the machine. It takes an error for the push that moves as far in that time.
    """
    a, b = model.linearization()
    pace = CROSSOVER * (mode_rates(a)[0].max() or 1.0)
    moved = np.linalg.norm(np.linalg.solve(pace * np.eye(len(a)) - a, b * reach), axis=1)
    return 1 / np.append(np.maximum(moved, 1e-9 * moved.max() + 1e-300), reach)
