from pathlib import Path

import numpy as np
import pytest

import hil
from offline import InputError, region

MUJOCO = f"{Path(__file__).parents[2] / 'examples/mujoco_pendulum.py'}:Pendulum"

SIMULATORS = """
class Mass:
    def set_state(self, state):
        print("a simulator may print")
        self.x, self.v = state

    def step(self, inputs, seconds):
        self.v += 3 * inputs[0] * seconds
        return self.x, self.v

class Short(Mass):
    def step(self, inputs, seconds):
        return [0]

class Broken(Mass):
    def step(self, inputs, seconds):
        return 1 / 0

class Bare:
    pass
"""


@pytest.fixture(autouse=True)
def simulators(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(SIMULATORS)
    monkeypatch.chdir(tmp_path)


def swing(rig):
    return rig.connect().probe([([0.1], 1.0)]).log.states["omega"]


@pytest.mark.parametrize("plant", ["mine:Mass", "mine.py:Mass"])
def test_it_replaces_the_plant(emulated_rig, plant):
    assert swing(emulated_rig("pendulum", plant=plant))[-1] == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ("mine", "module:Class"),
        ("yours:Mass", "No module named 'yours'"),
        ("mine:Mess", "no attribute 'Mess'"),
        ("mine:Bare", "no method set_state"),
        ("mine:Short", "one for each state: theta, omega"),
        ("mine:Broken", "failed in step.*ZeroDivisionError"),
    ],
)
def test_its_mistakes_are_messages(emulated_rig, plant, message):
    with pytest.raises(InputError, match=message):
        swing(emulated_rig("pendulum", plant=plant))


def test_mujoco_and_the_rig_file_describe_the_same_pendulum(emulated_rig):
    pytest.importorskip("mujoco")
    ours, theirs = swing(emulated_rig("pendulum")), swing(emulated_rig("pendulum", plant=MUJOCO))
    assert np.abs(ours).max() > 0.4
    assert theirs == pytest.approx(ours, abs=2e-3)


@pytest.mark.slow
def test_the_loop_learns_safely_on_mujoco(emulated_rig, tmp_path):
    pytest.importorskip("mujoco")
    rig = emulated_rig("pendulum", plant=MUJOCO)
    run = hil.learn(rig, rounds=1, out=tmp_path / "run", report=False)
    before, after = (each.certificate for each in run.rounds)
    truth = rig.truth()
    is_explored = truth.time <= run.rounds[0].log.time[-1]
    assert before.contains(truth.states[truth.motor_on & is_explored]).all()
    assert after.contains(truth.states[truth.time >= run.rounds[1].trial.time[0]]).all()
    assert region.volume(after) > 1.2 * region.volume(before)
    assert np.degrees(region.reach_from_rest(after)[0, 1]) <= 30
    assert hil.validate(after, "pendulum").ok
