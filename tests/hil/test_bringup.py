import json
import re

import numpy as np
import pytest

import rigs
from firmware_bridge import Mode, RigFault, make_bundle
from hil.bringup import check_rig
from offline import InputError, Refusal

SHIPPED = ["pendulum", "pendulum-paper", "bench", "reaction-wheel", "cart-pole"]
TANKS = """
states = ["a", "b"]
inputs = ["p", "q"]
[model]
a = "{growth}*a + 0.5*b + p"
b = "-b + 2*q"
[limits]
p = 3
q = [-1, 2]
a = 2
b = 2
[hardware]
rate_hz = 200
"""


@pytest.fixture
def checked(emulated_rig, tmp_path):
    def run(name, *faults, edits=()):
        text = name if "\n" in name else rigs.find_rig(name).read_text()
        for old, new in edits:
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / "rig.toml").write_text(text)
        rig = emulated_rig(tmp_path / "rig.toml", faults=faults)
        client = rig.connect()
        checkup = check_rig(client, rig.problem)
        assert (client.status().checked, client.status().mode) == (checkup.ok, Mode.OFF)
        assert json.loads(json.dumps(checkup.to_json()))["ok"] == checkup.ok
        return checkup, rig

    return run


def failures(checkup):
    return {finding.name: finding.message for finding in checkup.failures}


@pytest.mark.parametrize("name", SHIPPED)
def test_a_sound_rig_passes_with_small_moves(checked, name):
    checkup, rig = checked(name)
    truth, problem = rig.truth(), rig.problem
    assert not failures(checkup)
    assert np.abs(truth.inputs).max() < 0.41 * problem.limits[problem.inputs[0]][1]
    assert np.pi - np.abs(truth.states[:, problem.states.index("theta")]).min() < 0.3


@pytest.mark.parametrize("name", SHIPPED)
@pytest.mark.parametrize(
    ("fault", "finding", "words"),
    [
        ("reversed-motor", "motor", "motor_sign"),
        ("wrong-zero=theta:4deg", "zero of theta", "4.0 degrees"),
        ("wrong-zero=theta:pi", "zero of theta", "180.0 degrees"),
        ("wrong-scale=theta:2", "scale of theta", "times as strongly"),
    ],
)
def test_a_fault_fails_its_own_finding_and_no_other(checked, name, fault, finding, words):
    ((failed, message),) = failures(checked(name, fault)[0]).items()
    assert failed.startswith(finding)
    assert words in message


def test_the_advice_is_the_fix(checked):
    zero = failures(checked("bench", "wrong-zero=theta:0.3")[0])["zero of theta"]
    assert float(re.search(r"encoder_zero = { theta = (\S+) }", zero)[1]) == pytest.approx(-0.3, abs=0.003)
    scale = failures(checked("bench", "wrong-scale=theta:4", edits=[("0.8*torque", "torque")])[0])["scale of theta"]
    assert int(re.search(r"about (\d+) counts", scale)[1]) == pytest.approx(4 * 16384, rel=0.15)
    signs = (
        "[plant]",
        "motor_sign = { torque = -1 }\nencoder_sign = { theta = -1 }\nencoder_zero = { theta = 3 }\n[plant]",
    )
    assert checked("bench", edits=[signs])[0].ok
    assert (
        "motor_sign = { torque = 1 }" in failures(checked("bench", "reversed-motor", edits=[signs])[0])["motor torque"]
    )


def test_a_poles_sign_is_unseen_with_a_linear_model_and_judged_with_a_cosine(checked):
    checkup, _ = checked("cart-pole", "wrong-scale=theta:-1")
    assert [finding.ok for finding in checkup.findings if finding.name == "sign of theta"] == [None]
    cosine = [("((M + m)*g*theta - force)", "((M + m)*g*sin(theta) - force*cos(theta))")]
    assert checked("cart-pole", edits=cosine)[0].ok
    assert list(failures(checked("cart-pole", "wrong-scale=theta:-1", edits=cosine)[0])) == ["sign of theta"]


@pytest.mark.parametrize(
    ("fault", "finding"),
    [
        ("slow-clock=0.9", "loop rate"),
        ("wrong-scale=theta:0", "motor torque"),
        ("wrong-zero=omega:0.3", "sensor of omega"),
    ],
)
def test_other_faults(checked, fault, finding):
    assert finding in failures(checked("pendulum", fault)[0])


def test_a_link_too_slow_fails_and_a_slightly_noisy_one_passes(checked):
    assert "Raise [hardware] baud" in failures(checked("pendulum", edits=[("= 500", "= 500\nbaud = 19200")])[0])["link"]
    gappy = checked("pendulum", "flip=0.003")[0]
    assert gappy.ok
    assert "shielded cable" in gappy.summary()
    assert checked("bench", "flip=0.001", "split", "delay", "junk-at-boot", "reset-on-open")[0].ok


def test_noisy_sensors_and_a_coarse_encoder_pass(checked):
    assert checked("pendulum", edits=[("[plant]", "[emulation]\nnoise = { theta = 0.005, omega = 0.05 }\n[plant]")])[
        0
    ].ok
    assert checked("bench", edits=[("16384", "1000")])[0].ok


def test_a_machine_that_keeps_swinging_is_not_probed(checked):
    checkup, rig = checked("reaction-wheel", "push=omega:10")
    assert list(failures(checkup)) == ["rest"]
    assert not rig.truth().motor_on.any()


@pytest.mark.parametrize("growth", [-2, 2])
def test_a_rig_with_two_inputs_and_no_angle(checked, growth):
    text = TANKS.format(growth=growth)
    assert not failures(checked(text)[0])
    assert list(failures(checked(text, "reversed-motor=q")[0])) == ["motor q"]
    assert "zero of b" in failures(checked(text, "wrong-zero=b:0.3")[0])


def test_it_leaves_alone_a_rig_that_balances_is_faulted_or_is_another(emulated_rig, certified):
    rig = emulated_rig("pendulum")
    client = rig.connect()
    with pytest.raises(InputError, match="not built from"):
        check_rig(client, rigs.load_rig("bench").problem)
    client.push(make_bundle(certified("rigs/pendulum.toml")))
    client.arm()
    with pytest.raises(Refusal, match="would drop it"):
        check_rig(client, rig.problem)
    assert client.status().mode == Mode.HOLDING
    rig.inject("emergency-stop")
    with pytest.raises(RigFault):
        check_rig(client, rig.problem)
