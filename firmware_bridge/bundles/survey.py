"""The sizes and speeds of a certified region, from which every setting of a bundle takes its scale."""

from dataclasses import dataclass

import numpy as np

from offline import region
from offline.certificate import Certificate
from offline.polynomial import Array


@dataclass(frozen=True, eq=False)
class Survey:
    frame: Array  # takes the unit ball to about the region
    scale: Array  # powers of two that bring each state within 1
    low: Array  # what the explorer may ask of each input
    high: Array
    states: Array  # samples of the region, half of them on its edge
    inputs: Array  # for each, a corner of the inputs' box
    speeds: Array  # the most that each state changes in a second

    @property
    def span(self) -> Array:
        return (self.high - self.low) / 2


def survey_region(certificate: Certificate) -> Survey:
    rng = np.random.default_rng(0)
    frame = region.frame_of(certificate.lyapunov, certificate.level)
    rays = region.directions(len(frame), 128 * len(frame)) @ frame.T
    edge = rays * region.crossing(certificate.lyapunov, certificate.level, rays)[:, None]
    states = np.vstack([edge, edge * rng.random((len(edge), 1)) ** (1 / len(frame))])

    # Where a limit is open, the explorer asks no more than the certified controller does.
    controls, (low, high) = certificate.control(states), np.array(certificate.input_limits).T
    low = np.where(np.isfinite(low), low, np.minimum(controls.min(axis=0), -1e-30))
    high = np.where(np.isfinite(high), high, np.maximum(controls.max(axis=0), 1e-30))
    inputs = low + (high - low) * rng.integers(2, size=controls.shape)

    speeds: Array = np.abs(certificate.model.mean(states, inputs)) + certificate.model.bound(states, inputs)
    scale = 2.0 ** -np.ceil(np.log2(np.abs(edge).max(axis=0)))
    return Survey(frame, scale, low, high, states, inputs, np.max(speeds, axis=0))
