import math
from pathlib import Path

import numpy as np
import pytest

import hil
import offline
from offline.region import volume
from rigs import EmulatedRig


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pendulum", Path(__file__).with_name("h-bridge.toml")], ids=["current", "voltage"])
def test_the_image_learns_a_larger_region_and_never_leaves_it(tmp_path, name):
    with EmulatedRig(name, board="nucleo-f446re") as rig:
        run = hil.learn(rig, rounds=1, seconds=2, out=tmp_path / "run", report=False)
        truth = rig.truth()
    first, last = (round_.certificate for round_ in run.rounds)
    assert offline.verify(last).ok
    assert last.sampling.delay_ticks == 1
    assert [encoder.step for encoder in last.sampling.encoders] == [math.tau / 16384]
    assert last.sampling.input_error[0] > 0
    assert volume(last) > volume(first)
    driven = truth.states[truth.motor_on]
    assert len(driven) >= 1000
    assert np.all(first.contains(driven) | last.contains(driven))
