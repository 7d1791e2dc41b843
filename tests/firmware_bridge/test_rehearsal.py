"""Moves rehearsed on the C core, against the model's own equations."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from firmware_bridge.bundles.bundle import Bundle
from firmware_bridge.bundles.packing import pack_unverified
from firmware_bridge.bundles.rehearsal import SAMPLES, rehearse
from offline import InputError
from tests.firmware_bridge.bench import chain, lqr_certificate, maglev, observed_certificate, pendulum

CERTIFICATES = {
    "pendulum": lambda: lqr_certificate(pendulum()),
    "input as state": lambda: lqr_certificate(pendulum(synthesis={"input_as_state": True})),
    "two inputs": lambda: lqr_certificate(chain(2, 2)),
    "away from the origin": lambda: observed_certificate(maglev()),
}
SECONDS, FINE_HZ = 0.25, 2000


def rehearsed(certificate, push):
    bundle = pack_unverified(certificate)
    states, inputs = rehearse(bundle, np.full((1, 8, len(certificate.inputs)), push), np.array([SECONDS]), FINE_HZ)
    return bundle, certificate.equilibrium + states[0], inputs[0]


@pytest.mark.parametrize("name", CERTIFICATES)
def test_a_gentle_move_follows_the_model(name):
    certificate = CERTIFICATES[name]()
    bundle, states, _ = rehearsed(certificate, 0.02)
    push = 0.02 * bundle.header["span"][: len(certificate.inputs)]

    def rate(time, state):
        return certificate.model.mean(state, certificate.control(state) + (-1) ** (1 + time // SECONDS) * push)

    times = SECONDS * np.linspace(1, 3, SAMPLES, endpoint=False)
    true = solve_ivp(rate, (0, 3 * SECONDS), certificate.equilibrium, t_eval=times, max_step=2e-3, atol=1e-12).y.T
    assert np.all(np.abs(states - true).max(axis=0) < 0.03 * np.ptp(true, axis=0))


@pytest.mark.parametrize("name", CERTIFICATES)
def test_a_full_push_is_turned_back_at_the_barrier(name):
    certificate = CERTIFICATES[name]()
    bundle, states, inputs = rehearsed(certificate, 4.0)
    peak = certificate.lyapunov(states).max() / certificate.level / bundle.header["barrier_level"]
    low, high = (np.array(certificate.input_limits) - certificate.model.operating_point[states.shape[1] :, None]).T
    assert 0.8 < peak < 1.005 and np.all((1.0001 * low <= inputs) & (inputs <= 1.0001 * high))


def test_a_bundle_that_the_core_refuses_is_not_rehearsed():
    cut = Bundle(pack_unverified(CERTIFICATES["pendulum"]()).data[:-4])
    with pytest.raises(InputError, match="no rig would take"):
        rehearse(cut, np.zeros((1, 8, 1)), np.array([SECONDS]), FINE_HZ)
