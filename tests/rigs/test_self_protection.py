"""The rig protects itself without the host. All of it goes through the port, and is judged by the true trajectory."""

from pathlib import Path

import numpy as np
import pytest

from firmware_bridge import Fault, LinkLost, Mode, RigFault, RigReset, make_bundle
from offline import InputError

RIG = Path(__file__).with_name("encoder.toml")


@pytest.fixture(scope="module")
def certificate(certified):
    return certified(RIG)


@pytest.fixture(scope="module")
def bundle(certificate):
    return make_bundle(certificate)


@pytest.fixture
def balancing(emulated_rig, bundle):
    rig = emulated_rig(RIG, seed=2)
    client = rig.connect()
    client.push(bundle)
    client.arm()
    return rig, client


def test_torque_is_off_at_boot_and_until_the_catch(emulated_rig, bundle, certificate):
    rig = emulated_rig(RIG, faults=["junk-at-boot"])
    client = rig.connect()
    client.push(bundle)
    rig.advance(1)
    assert not rig.truth().motor_on.any()
    client.explore(3)
    truth = rig.truth()
    assert not truth.inputs[truth.held].any()
    assert certificate.contains(truth.states[truth.motor_on]).all()
    assert 0.5 < np.abs(truth.inputs).max() <= 2


@pytest.mark.parametrize("how", ["silence", "unplug", "drop=1"])
def test_a_lost_host_ends_exploration_and_the_rig_keeps_balancing(balancing, certificate, how):
    rig, client = balancing
    lost_s = rig.time_s + 1

    def hang(_):
        if rig.time_s > lost_s:
            raise LinkLost("the host hangs")  # the one error on which the client sends nothing more

    if how != "silence":
        rig.inject(f"{how}@{lost_s}")
    with pytest.raises(LinkLost):
        client.explore(60, progress=hang if how == "silence" else None)
    rig.advance(16)  # the inner set is a hundredth of the region's width, and the controller is gentle
    rig.clear()
    assert rig.connect().status().mode == Mode.HOLDING
    truth = rig.truth()
    assert truth.motor_on[truth.time > lost_s - 1].all()
    assert certificate.contains(truth.states[truth.motor_on]).all()
    assert certificate.lyapunov(truth.states[-500:]).max() <= certificate.inner_level


@pytest.mark.parametrize(
    ("injected", "latched", "within_s"),
    [
        ("push=omega:6", Fault.LEFT_REGION, 0.07),
        ("reversed-motor", Fault.LEFT_REGION, 2.0),
        ("encoder-jump=theta:0.2", Fault.ENCODER_JUMP, 0.003),
        ("emergency-stop", Fault.EMERGENCY_STOP, 0.003),
    ],
)
def test_a_fault_cuts_the_torque_and_latches(balancing, injected, latched, within_s):
    rig, client = balancing
    began_s = rig.time_s
    rig.inject(injected)
    rig.advance(3)
    rig.clear()
    rig.advance(3)
    assert (client.status().mode, client.status().fault) == (Mode.FAULTED, latched)
    with pytest.raises(RigFault):
        client.arm()
    truth = rig.truth()
    assert not truth.motor_on[truth.time > began_s + within_s].any()
    client.clear_fault()
    assert client.arm().mode == Mode.HOLDING


def test_a_reading_that_is_not_finite_latches(emulated_rig, certified):
    rig = emulated_rig("pendulum")
    client = rig.connect()
    client.push(make_bundle(certified("rigs/pendulum.toml")))
    client.arm()
    rig.inject("wrong-zero=omega:1e39")  # infinite in the board's float32
    rig.advance(0.002)
    assert not rig.truth().motor_on[-1]
    assert client.status().fault == Fault.NOT_FINITE


def test_the_emergency_stop_cannot_be_cleared_while_pressed(balancing):
    rig, client = balancing
    rig.inject("emergency-stop")
    with pytest.raises(RigFault):
        client.clear_fault()


def test_a_small_push_is_recovered(balancing, certificate):
    rig, client = balancing
    rig.inject("push=omega:0.4")
    rig.advance(3)
    assert client.status().mode == Mode.HOLDING
    assert rig.truth().states[-1500:, 1].max() > 0.35


@pytest.mark.parametrize("fault", ["reset", "power-loss+0.5"])
def test_after_a_restart_the_torque_is_off_and_storage_is_kept(balancing, bundle, fault):
    rig, client = balancing
    client.mark_checked()
    began_s = rig.time_s
    rig.inject(fault)
    with pytest.raises(RigReset):
        client.status()
    client = rig.connect()
    status = client.status()
    assert (status.mode, status.bundle_crc, status.checked) == (Mode.OFF, bundle.crc, True)
    assert not rig.truth().motor_on[rig.truth().time >= began_s].any()
    rig.advance(6)
    assert abs(client.status().state["theta"]) < 0.5 < 3 < abs(rig.truth().states[-1, 0])  # its zero is lost
    rig.inject("reset")
    assert rig.connect().arm().mode == Mode.HOLDING


def test_opening_the_port_resets_only_a_rig_with_that_fault(balancing):
    rig, _ = balancing
    assert rig.connect().status().mode == Mode.HOLDING
    rig.inject("reset-on-open")
    rig.inject("junk-at-boot")
    assert rig.connect().status().mode == Mode.OFF


def test_an_unplugged_port_is_gone_until_plugged_back(balancing):
    rig, client = balancing
    rig.inject("unplug+1")
    with pytest.raises(LinkLost, match="has gone"):
        client.status()
    with pytest.raises(InputError, match="no such port"):
        rig.connect()
    rig.advance(1)
    assert rig.connect().status().mode == Mode.HOLDING


def test_no_damaged_sample_gets_through_a_bad_link(balancing):
    rig, client = balancing
    for fault in ("drop", "flip", "split", "delay"):
        rig.inject(fault)
    run, truth = client.explore(5), rig.truth()
    rows = np.rint(run.log.time * 500).astype(int) - 1
    assert run.health.damaged_frames > 10
    assert len(rows) + run.health.lost_samples == 2500
    assert np.array_equal(run.log.inputs["torque"], truth.inputs[rows, 0])
