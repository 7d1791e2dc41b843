"""The safety filter in the firmware, with a policy on the host: held inputs, late hosts and bad links."""

import functools
import math

import numpy as np
import pytest

from firmware_bridge import Actor, Fault, Mode, RigFault
from firmware_bridge.bundles.packing import pack_unverified
from firmware_bridge.link.protocol import Request, decode_frame, encode_frame
from offline import InputError, Refusal
from tests.firmware_bridge.bench import Bench, chain, lqr_certificate, observed_certificate, pendulum

ENCODER = {"encoder_counts": {"theta": 2**20}}  # the observers of these certificates smooth nothing
RIGS = {
    "no delay": (pendulum(**ENCODER), observed_certificate, "barrier"),
    "delay, the paper's policy": (pendulum(delay_ticks=2, **ENCODER), observed_certificate, "paper"),
    "input as state": (pendulum(synthesis={"input_as_state": True}, delay_ticks=1), observed_certificate, "barrier"),
    "two inputs": (chain(2, 2, delay_ticks=1), observed_certificate, "barrier"),
    "format 1": (pendulum(), lqr_certificate, "barrier"),
}


@functools.cache
def packed(name):
    problem, certify, policy = RIGS[name]
    certificate = certify(problem)
    return problem, certificate, pack_unverified(certificate, policy)


def running(name="no delay", **options):
    problem, certificate, bundle = packed(name)
    bench = Bench(problem, **options)
    return bench, bench.connect(bundle, arm=True), certificate


def shares(bench, certificate):
    return certificate.lyapunov(np.array(bench.history)[:, : len(certificate.states)]) / certificate.level


@pytest.mark.parametrize("name", RIGS)
def test_full_power_is_eased_off_short_of_the_guard(name):
    bench, client, certificate = running(name, baud=460800)
    inputs, handover = len(certificate.inputs), packed(name)[2].guards.handover
    recording = client.run_on_host(lambda state: [1e300] * inputs, 2, filtered=True, policy_hz=20)
    assert 0.8 * handover < shares(bench, certificate).max() < 1.01 * handover
    assert recording.health.samples == 1000 and recording.health.fallback_share < 0.03
    assert {Actor.HOST, Actor.EXPLORER} <= set(recording.actors) and bench.last.mode == Mode.HOLDING
    eased = np.column_stack([*recording.log.inputs.values()])[recording.actors == Actor.EXPLORER]
    assert np.quantile(np.abs(np.diff(eased, axis=0)), 0.99) < 0.1 * np.abs(eased).max()


@pytest.mark.parametrize("name", ["no delay", "input as state"])
def test_a_gentle_policy_is_held_for_its_period_and_left_unchanged(name):
    (bench, client, _), seen = running(name), []

    def policy(state):
        seen.append(state)
        return (-1) ** len(seen) * 2.0**-8

    recording = client.run_on_host(policy, 1, filtered=True, policy_hz=20)
    torques = recording.log.inputs["torque"][recording.actors == Actor.HOST]
    assert len(seen) == 20 and len(torques) > 490 and np.abs(torques) == pytest.approx(2.0**-8)
    assert set(np.diff(np.flatnonzero(np.diff(np.sign(torques))))) == {25}
    assert np.array(seen)[:, 0].tolist() == recording.log.states["theta"][::25].tolist()
    rows = np.round(recording.log.time * 500).astype(int) - 1
    assert np.array(bench.history)[rows, 2].tolist() == recording.log.inputs["torque"].tolist()


def test_20_hz_works_behind_an_adapter_that_holds_bytes_back_and_a_policy_that_takes_its_time():
    bench, client, _ = running()
    held = bytearray()

    def adapter(_):
        held.extend(bench.last.sent)
        del bench.to_host[len(bench.to_host) - len(bench.last.sent) :]
        if bench.ticks % 8 == 0:  # 16 ms
            bench.to_host += held
            held.clear()

    bench.on_tick = adapter
    recording = client.run_on_host(lambda state: bench.run(0.04) or 0.001, 2, filtered=True, policy_hz=20)
    assert Actor.LATE not in recording.actors[40:] and recording.health.lost_samples == 0


def test_nan_leaves_the_certified_controller_in_charge():
    bench, client, certificate = running()
    bench.state[0] = 0.002
    recording = client.run_on_host(lambda state: math.nan, 1, filtered=True)
    assert set(recording.actors[5:]) == {Actor.DOUBT}
    assert shares(bench, certificate)[-1] < 1e-3


def test_an_answer_lapses_and_the_run_goes_on_when_the_host_is_back():
    (bench, client, certificate), naps = running(), {10: 0.5, 20: 1.5}
    calls = iter(range(1000))
    recording = client.run_on_host(lambda _: bench.run(naps.get(next(calls), 0)) or 1.0, 3, filtered=True)
    late = np.flatnonzero(recording.actors[10:] == Actor.LATE) + 10
    assert late[0] == 9 * 10 + 40 + 1  # the sample that was last answered, and the lease of 80 ms
    assert recording.health.samples == 1500 and recording.health.gaps == 1 and recording.actors[-1] == Actor.EXPLORER
    assert shares(bench, certificate).max() < 1


def test_a_pulled_cable_leaves_the_certified_controller_in_charge():
    bench, client, certificate = running()
    bench.at(0.5, lambda: setattr(bench, "plugged", False))
    with pytest.raises(Refusal, match="did not answer"):
        client.run_on_host(lambda state: 1.0, 30, filtered=True)
    assert bench.last.mode == Mode.HOLDING and shares(bench, certificate)[-1] < 1e-3
    assert 240 < len(client.partial.log) <= 250


def test_a_damaged_link_costs_samples_and_no_safety():
    bench, client, certificate = running()
    bench.damage, rng = 0.01, np.random.default_rng(0)
    recording = client.run_on_host(lambda state: rng.choice([-1, 1]), 3, filtered=True, policy_hz=20)
    assert recording.health.damaged_frames > 100 and recording.health.late_share < 0.1
    assert 0.5 < shares(bench, certificate).max() < 0.72


def test_a_fault_ends_the_run():
    bench, client, _ = running()
    bench.at(0.2, lambda: bench.signals.update(emergency_stop=True))
    with pytest.raises(RigFault) as raised:
        client.run_on_host(lambda state: 1.0, 5, filtered=True)
    assert raised.value.fault == Fault.EMERGENCY_STOP and not bench.last.enabled


def test_a_slow_wire_carries_fewer_samples():
    _, client, _ = running(baud=38400)
    recording = client.run_on_host(lambda state: 0.001, 1, filtered=True, policy_hz=20)
    assert np.diff(recording.log.time)[2:] == pytest.approx(0.01) and recording.health.late_share < 0.05
    with pytest.raises(InputError, match=r"room for a policy at 166\.7 Hz"):
        client.run_on_host(lambda state: 0.0, 1, filtered=True, policy_hz=250)


def test_what_it_cannot_take_is_said_and_the_rig_holds():
    bench, client, _ = running()
    for policy_hz in (0, -1, 501, math.nan):
        with pytest.raises(InputError, match="to the rig's own 500 Hz"):
            client.run_on_host(lambda state: 0.0, 1, filtered=True, policy_hz=policy_hz)
    with pytest.raises(InputError, match="filtered=True"):
        client.run_on_host(lambda state: 0.0, 1, policy_hz=20)
    with pytest.raises(InputError, match="one number for each of: torque"):
        client.run_on_host(lambda state: [1.0, 1.0], 1, filtered=True)
    assert client.status().mode == Mode.HOLDING and not np.array(bench.history)[:, 2].any()


def test_firmware_without_the_filter_is_named():
    bench, client, _ = running()
    write = bench.write

    def as_unknown(frame):
        """Any firmware answers a request that it does not know as malformed, as this one does a short one."""
        message = decode_frame(frame.strip(b"\0"))
        write(encode_frame(message[:3]) if message[0] == Request.FILTER else frame)

    bench.write = as_unknown
    with pytest.raises(InputError, match="too old to have the safety filter"):
        client.run_on_host(lambda state: 0.0, 1, filtered=True)
