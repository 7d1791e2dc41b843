"""Bundles of format 3 on the real core: riding out a recovery, and keeping to the band."""

import contextlib
import dataclasses
import functools
import itertools
import struct
from pathlib import Path

import numpy as np
import pytest

from firmware_bridge import Actor, Fault, HostController, Mode, RigFault, SafeController, load_bundle
from firmware_bridge.bundles.packing import pack_unverified
from firmware_bridge.bundles.swing_plan import with_swing
from firmware_bridge.host import safe
from firmware_bridge.link.protocol import Request, Result, decode_frame, encode_frame
from firmware_bridge.link.route import Route
from offline import InputError, Refusal, load_certificate
from tests.firmware_bridge.bench import Bench, chain, pendulum
from tests.firmware_bridge.recovering import TRIP, recovering

PROBLEM = pendulum(delay_ticks=2, encoder_counts={"theta": 65536})
BAND = (0.02,)
PUSH = 1.2  # rad/s: far beyond the region, and well within what the controller recovers from
STORED = Path(__file__).parents[1] / "stored" / "format-3-bundles"


@functools.cache
def made(band=None, **options):
    certificate = recovering(PROBLEM, band, **options)
    return certificate, pack_unverified(certificate)


def running(bundle, kind=Bench):
    bench = kind(PROBLEM)
    return bench, bench.connect(bundle, arm=True)


def push(bench, speed=PUSH):
    bench.state[1] += speed


@pytest.fixture
def unproven(monkeypatch):
    monkeypatch.setattr(safe, "make_bundle", pack_unverified)


@pytest.mark.parametrize("band", [None, BAND])
def test_a_rig_that_holds_rides_out_a_push_that_trips_without_the_recovery(band):
    certificate, bundle = made(band)
    bench, client = running(bundle)
    push(bench)
    bench.run(0.05)
    assert 10 < client.status().level_share < TRIP
    bench.run(2)
    assert client.status().mode == Mode.HOLDING and client.status().level_share < 0.1
    push(bench, 6.0)
    bench.run(1)
    assert client.status().fault == Fault.LEFT_REGION

    if not band:
        bench, client = running(pack_unverified(dataclasses.replace(certificate, format=2, recovery=None)))
        push(bench)
        bench.run(0.05)
        assert client.status().fault


def test_an_encoder_may_stride_as_far_as_is_proven_only_while_the_rig_balances():
    bundle = made()[1]
    tight, wide = bundle.header["jump_counts"][0], bundle.recovery["jump_counts"][0]
    step = 2 * np.pi / 65536
    assert tight < 0.01 / step and 0.02 / step < wide
    for explores, counts, fault in ((False, tight + 9, 0), (True, 2 * tight, 3), (False, wide + 9, 3)):
        bench, client = running(bundle)
        bench.at(
            0.1, functools.partial(lambda bench, jump: bench.state.put(0, bench.state[0] + jump), bench, counts * step)
        )
        with contextlib.suppress(RigFault):
            client.explore(0.2) if explores else bench.run(0.2)
        assert client.status().fault == fault


@pytest.mark.parametrize("activity", ["explore", "filter", "host"])
def test_the_tight_trip_holds_once_another_input_acts_but_not_for_a_push_that_came_first(activity):
    def act(client, seconds):
        if activity == "explore":
            return client.explore(seconds)
        return client.run_on_host(lambda _: [0.01], seconds, filtered=activity == "filter")

    problem = pendulum(delay_ticks=6, encoder_counts={"theta": 65536})
    bench = Bench(problem)
    client = bench.connect(bundle := pack_unverified(recovering(problem)), arm=True)
    push(bench)
    bench.run(0.01)
    actors = np.array(act(client, 2.0).actors)
    first = np.flatnonzero(np.isin(actors, (Actor.EXPLORER, Actor.HOST)))[0]
    assert first > bundle.recovery["settling_ticks"] and client.status().mode == Mode.HOLDING

    bench.at(0.3, lambda: push(bench, 0.5))
    with pytest.raises(RigFault):
        act(client, 1.0)


def test_a_safe_controller_rides_out_a_release_and_takes_no_wish_until_it_is_calm(unproven):
    bench, controller, actors = Bench(PROBLEM), SafeController(made()[0]), []
    state = np.array([0.25, 0.0])
    for tick in range(1200):
        state = state + bench.rates(state, controller(state, [0.3] if tick > 5 else None)) / 500
        actors.append(controller.actor)
    assert not controller.fault and Actor.EXPLORER not in actors[:200] and Actor.EXPLORER in actors


class Shadow:
    """The tick as the proof has it, in float64, from the inputs that acted. `excess` is what was not certified."""

    def __init__(self, certificate, bench, start):
        observer, delay = certificate.sampling.observer, certificate.sampling.delay_ticks
        step, gain, correction = map(np.array, (observer.increment, observer.input_gain, observer.correction))
        history, count = np.array(bench.history[start:]), certificate.sampling.encoders[0].step
        readings, inputs = np.round(history[:, :2] / count) * count * [1, 0], history[:, 2:]
        expected, self.excess = readings[0], []
        for tick in range(len(history) - delay):
            point = expected + correction @ (readings[tick] - expected)
            for k in range(delay):
                point = point + step @ point + gain @ inputs[tick + k]
                expected = expected if k else point
            self.excess.append((inputs[tick + delay] - certificate.control(point))[0])


def test_every_other_input_keeps_within_the_band_of_the_certified_one_and_the_explorer_fills_it():
    certificate, bundle = made(BAND)
    bench = Bench(PROBLEM)
    client = bench.connect(bundle)
    bench.on_tick = lambda _: bench.last.enabled or bench.state.put(0, 2e-3 * np.sin(bench.ticks / 50))
    client.arm()
    start = next(k for k, row in enumerate(bench.history) if row[2])
    wild = np.random.default_rng(0)
    marks = [bench.ticks - start]
    for act in (
        lambda: client.explore(2.0),
        lambda: client.explore(0.5, route=Route(25, np.zeros((1, 2)), np.tile([[9.0], [-9.0]], (5, 1)))),
        lambda: client.run_on_host(lambda _: wild.normal(0, 5, 1), 1.0, filtered=True),
    ):
        act()
        marks.append(bench.ticks - start)
    excess = np.abs(Shadow(certificate, bench, start).excess)
    assert excess[: marks[0]].max() < 1e-5, "the catch is a fresh start, which knows no velocity"
    assert excess.max() < BAND[0] + 1e-5
    for begin, end in itertools.pairwise(marks):
        assert np.sqrt(np.mean(excess[begin:end] ** 2)) > 0.7 * BAND[0]


def test_the_host_s_explorer_keeps_to_the_band_and_tells_the_inputs_apart():
    problem = chain(2, 2)
    certificate = recovering(problem, (0.02, 0.05))
    explorer, state = HostController(pack_unverified(certificate), seed=3), np.full(4, 1e-3)
    excess = np.array([explorer(state) - certificate.control(state) for _ in range(8000)])
    assert np.abs(excess).max(axis=0) == pytest.approx([0.02, 0.05], rel=1e-4)
    assert abs(np.corrcoef(excess.T)[0, 1]) < 0.2


def test_the_host_s_explorer_is_the_rig_s_to_the_bit():
    problem = pendulum()
    certificate = recovering(problem, BAND)
    observer = dataclasses.replace(certificate.sampling.observer, correction=((1.0, 0.0), (0.0, 1.0)))
    sampling = dataclasses.replace(certificate.sampling, observer=observer)
    bench = Bench(problem)
    client = bench.connect(bundle := pack_unverified(dataclasses.replace(certificate, sampling=sampling)), arm=True)
    bench.on_tick = lambda _: bench.state.fill(0.0)
    client.explore(1.0, seed=7)
    acted, explorer = np.trim_zeros(np.array(bench.history)[:, 2]), HostController(bundle, seed=7)
    assert acted.tolist() == [explorer([0, 0])[0] for _ in range(500)]


def test_what_the_band_does_not_prove_is_refused():
    certificate, bundle = made(BAND)
    _, client = running(bundle)
    move = struct.pack("<If4f", bundle.crc, 1, 0.1, 0, 1, 1)
    assert client._link.request(Request.MOVE, move).result == Result.BANDED
    assert client._link.request(Request.HOSTED, struct.pack("<I", 9)).result == Result.BANDED
    with pytest.raises(Refusal, match="takes no set-point"):
        client.move_to(certificate, {"theta": 0.01})
    with pytest.raises(Refusal, match="the paper policy"):
        pack_unverified(certificate, "paper")
    with pytest.raises(Refusal, match=r"needs a hand.*fresh start"):
        with_swing(bundle, PROBLEM, certificate)


def test_a_running_rig_takes_a_banded_controller_as_a_fresh_start():
    certificate, bundle = made(BAND)
    bench, client = running(pack_unverified(recovering(PROBLEM, stride=0.01)))
    bench.on_tick = lambda _: push(bench, 2e-3 * np.sin(bench.ticks / 20))
    began = bench.ticks
    status = client.push(bundle)
    assert (status.mode, status.bundle_crc) == (Mode.HOLDING, bundle.crc)
    bench.run(0.1)
    starts = range(bench.ticks - 160, began, -1)
    assert any(np.abs(Shadow(certificate, bench, start).excess).max() < 1e-6 for start in starts)
    assert np.abs(Shadow(certificate, bench, bench.ticks - 60).excess).max() > 1e-4, "not every tick would pass for one"


class OlderBench(Bench):
    """The core sees format 3 as one that it does not know."""

    def write(self, data):
        message = decode_frame(bytes(data).strip(b"\0")) or b""
        super().write(encode_frame(message.replace(b"UPRB\3", b"UPRB\x63")) if b"UPRB\3" in message else data)


def test_firmware_that_knows_only_format_2_gets_the_wider_trip_and_refuses_a_band():
    bundle = made()[1]
    bench, client = running(bundle, OlderBench)
    push(bench)
    bench.run(2)
    status = client.status()
    assert status.mode == Mode.HOLDING and status.bundle_crc != bundle.crc and bundle.is_reported_as(status.bundle_crc)
    with pytest.raises(InputError, match="too old for a controller of format 3"):
        client.push(made(BAND)[1])


@pytest.mark.parametrize("name", ["both-proofs.bin", "banded.bin"])
def test_a_stored_bundle_of_format_3_explores_and_rides_out_a_push(name):
    bench, client = running(load_bundle(STORED / name))
    assert Actor.EXPLORER in client.explore(0.3).actors
    push(bench)
    bench.run(2)
    assert client.status().mode == Mode.HOLDING and client.status().level_share < 0.1


def test_a_wider_clamp_has_no_form_for_older_firmware():
    stored = Path(__file__).parents[1] / "stored/format-3-saturating"
    wider, plain = (
        pack_unverified(load_certificate(stored / f"{name}.json")) for name in ("wider-clamp", "taken-over")
    )
    assert wider.in_format_2 is None and plain.in_format_2.format == 2
