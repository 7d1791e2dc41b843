"""Learning where the proof leaves only a band of inputs to explore with."""

import numpy as np

from firmware_bridge.bundles.packing import pack_unverified
from firmware_bridge.bundles.trial import trial_bundle
from tests.firmware_bridge.bench import Bench, pendulum
from tests.firmware_bridge.recovering import recovering

PROBLEM = pendulum(encoder_counts={"theta": 8192})


def test_the_trial_is_one_whole_cycle_of_the_explorer_s_moves():
    certificate = recovering(PROBLEM, (0.02,))
    bundle, seconds = trial_bundle(certificate, pack_unverified(certificate))
    bench, ticks = Bench(PROBLEM), round(seconds * 500)
    client = bench.connect(bundle, arm=True)
    bench.on_tick = lambda _: bench.state.fill(0.0)
    log = client.explore(2 * seconds).log
    pushes = np.sign(log.inputs["torque"] - certificate.control(np.column_stack([*log.states.values()]))[:, 0])
    assert np.array_equal(pushes[:ticks], pushes[ticks:]) and pushes[:ticks].sum() == 0
