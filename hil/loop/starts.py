"""Algorithm 1's choice of an initial condition: of the states that the rig can steer to, the one least known."""

import itertools

import numpy as np
from numpy.typing import ArrayLike

from firmware_bridge.link.hosted import Controller
from firmware_bridge.link.route import Route
from hil.loop.steering import Journey, Steering
from offline.certificate import Certificate
from offline.log import Log
from offline.polynomial import Array

_CANDIDATES = 24  # for each state
_SIGNAL_TO_NOISE = 30.0  # assumed of a round's data, against a typical doubt on the edge
_MOST_SAMPLES = 2000  # a longer log is thinned
_QP_TIME_CONSTANTS = 1.0  # the paper's policy only moves inward, so after these a new start shows more


class Starts:
    """For one round of `seconds`."""

    def __init__(self, certificate: Certificate, seconds: float, seed: int) -> None:
        steering = Steering(certificate)
        targets = steering.edge_at_random(_CANDIDATES * len(certificate.states), np.random.default_rng(seed))
        self._journeys = steering.journeys(targets, longest_s=seconds / 3)
        self._certificate, self._model = certificate, steering.local.model
        ends = np.array([each.end for each in self._journeys])
        self._spreads = self._spreads_at(ends)
        self.qp_ticks = max(round(_QP_TIME_CONSTANTS * steering.slowest_ticks), 1)

    def best(self, log: Log | None) -> Journey:
        """By the sum of the GPs' variances, as they would be after this round's `log`."""
        variances = np.zeros(len(self._journeys))
        stride = 1 + len(log or ()) // _MOST_SAMPLES
        visited = self._spreads_at(self._states(log)[::stride]) if log else [spread[:0] for spread in self._spreads]
        for spread, seen in zip(self._spreads, visited, strict=True):
            typical = np.mean(np.sum(spread**2, axis=1)) or 1.0
            information = np.eye(spread.shape[1]) + _SIGNAL_TO_NOISE / typical * seen.T @ seen * stride / self.qp_ticks
            variances += np.sum(spread * np.linalg.solve(information, spread.T).T, axis=1) / typical
        return self._journeys[int(variances.argmax())]

    def _states(self, log: Log) -> Array:
        columns = {**log.states, **log.inputs}
        return np.column_stack([columns[name] for name in self._certificate.states])

    def _spreads_at(self, states: Array) -> list[Array]:
        """For each GP, rows whose norms are its standard deviations."""
        certificate = self._certificate
        offsets = _offsets(certificate, states)
        held = certificate.model.operating_point[len(certificate.states) :]
        variables = self._model.variables(offsets, certificate.control(certificate.equilibrium + offsets) - held)
        return [gp.feature_values(variables) @ gp.factor for gp in self._model.unknown]


def steered(certificate: Certificate, route: Route, explorer: Controller) -> Controller:
    """For a controller on the host: follows the route as the firmware would, and then leaves it to the `explorer`."""
    ticks, held = itertools.count(), certificate.model.operating_point[len(certificate.states) :]

    def controller(state: Array) -> ArrayLike:
        step = next(ticks) // route.step_ticks
        if step >= len(route.pushes):
            return explorer(state)
        return held + route.pushes[step] - route.gains @ _offsets(certificate, state)

    return controller


def _offsets(certificate: Certificate, states: Array) -> Array:
    """From the equilibrium, with each angle's wrapped."""
    offsets = states - certificate.equilibrium
    wraps = [name in certificate.angles for name in certificate.states]
    return np.where(wraps, (offsets + np.pi) % (2 * np.pi) - np.pi, offsets)
