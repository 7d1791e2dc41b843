"""Drivers and cables are recognised in logs of a hand-written simulation, and the proof is made to cover them."""

import math

import numpy as np
import pytest

import offline
from tests.offline.learning.simulated import RATE_HZ, bench_log, bench_problem

PRIOR = {"terms": {"sin(theta)": 3, "torque": 1, "omega": 0.1}}


def problem(limits=(), **hardware):
    stated = {"rate_hz": RATE_HZ, "delay_ticks": 1, "encoder_counts": {"theta": 16384}, **hardware}
    return offline.make_problem(
        model={"theta": "omega", "omega": "20*sin(theta) + 5*torque"},
        inputs=["torque"],
        angles=["theta"],
        unknown={"omega": PRIOR},
        limits={"torque": 2, "theta": "45 deg", **dict(limits)},
        hardware=stated,
    )


def log_of(acting, seed=0, **options):
    """`acting(t, theta, command)` is all the torque."""
    return bench_log(seed, plant=lambda t, p, v, u: 19.28 * math.sin(p) + 5.13 * acting(t, p, u), **options)


def lagging(seconds):
    last = {"time": 0.0, "torque": 0.0, "command": 0.0}

    def acting(t, p, u):
        if t > last["time"]:
            last["torque"] += (last["command"] - last["torque"]) * (1 - math.exp((last["time"] - t) / seconds))
        last.update(time=max(t, last["time"]), command=u)
        return last["torque"]

    return acting


def found(fitted):
    return {each.effect: each.size for each in fitted.bench.measurements}


@pytest.mark.parametrize(
    ("effect", "acting", "key", "truth"),
    [
        ("deadband", lambda t, p, u: u - np.clip(u, -0.15, 0.15), "input_error", 0.15),
        ("falling gain", lambda t, p, u: 4 * math.tanh(u / 4), "input_error", 2 - 4 * math.tanh(0.5)),
        ("cogging", lambda t, p, u: u + 0.05 * math.sin(36 * p + 1), "input_error", 0.05),
        ("lag", lagging(0.008), "lag", 0.008),
    ],
)
def test_a_driver_is_named_and_covered(effect, acting, key, truth):
    fitted = offline.fit(problem(), log_of(acting))
    assert not fitted.refuted and not fitted.set_aside and list(found(fitted)) == [effect]
    assert truth <= getattr(fitted.trusted(problem()).hardware, key)["torque"] <= 1.5 * truth
    assert np.hstack(fitted.linearization())[1] == pytest.approx([19.28, 0, 5.13], rel=0.01, abs=0.03)
    worse = problem(**{key: {"torque": 2 * truth}})
    assert fitted.trusted(worse).hardware == worse.hardware


def test_lacking_dry_friction_becomes_a_term_and_is_allowed_for_at_rest_too():
    log = bench_log(0, plant=lambda t, p, v, u: 19.28 * math.sin(p) + 5.13 * (u - 0.03 * np.sign(v)))
    fitted = offline.fit(problem(), log)
    assert not fitted.refuted and found(fitted)["friction"] == pytest.approx(-0.03 * 5.13, rel=0.15)
    assert fitted.bench.input_error["torque"] == pytest.approx(0.03, rel=0.15)


def test_early_clipping_is_not_blamed_on_handling():
    fitted = offline.fit(problem(), log_of(lambda t, p, u: min(u, 1.8)))
    assert fitted.trusted(problem()).limits["torque"] == pytest.approx([-2, 1.78], abs=0.015)
    assert not fitted.refuted and not fitted.set_aside


def test_whole_ticks_of_delay_are_covered_with_no_new_firmware():
    hardware = offline.fit(problem(), log_of(lambda t, p, u: u, unlogged_delay=3)).trusted(problem()).hardware
    assert 3 / RATE_HZ <= hardware.lag["torque"] < 4 / RATE_HZ and hardware.delay_ticks == 1
    hardware = problem(outside_delay_ticks=3).hardware
    assert (hardware.delay_ticks, hardware.own_delay_ticks) == (4, 1)
    with pytest.raises(offline.InputError, match=r"outside_delay_ticks.*add up to 9"):
        problem(outside_delay_ticks=8)


@pytest.mark.parametrize(("side", "failures"), [(1, ["range"]), (-1, [])])  # this log goes twice to one side, and once
def test_a_cable_gives_a_limit_short_of_it_and_refutes_if_it_comes_back(side, failures):
    fitted = offline.fit(problem(), log_of(lambda t, p, u: u + 1.5 * max(side * p - 0.23, 0)))
    assert [each.name for each in fitted.check.failures] == failures
    near, far = sorted(map(abs, fitted.trusted_limits["theta"]))
    assert 0.2 < near < 0.23 and side * near in fitted.trusted_limits["theta"] and far == math.radians(45)


@pytest.mark.parametrize(("friction", "is_a_cable"), [(0.01, True), (0.08, False)])
def test_a_pull_that_friction_at_rest_could_give_is_no_cable(friction, is_a_cable):
    def plant(t, p, v, u):
        return 19.28 * math.sin(p) + 5.13 * (u - friction * np.sign(v) + 1.5 * max(p - 0.23, 0))

    fitted = offline.fit(problem(), bench_log(0, plant=plant))
    assert ("theta" in fitted.trusted_limits) == is_a_cable
    assert is_a_cable or (not fitted.refuted and fitted.bench.input_error["torque"] > 0.9 * friction)


def test_a_steep_force_is_trusted_only_as_far_as_the_band_holds_it():
    fitted = offline.fit(problem(), log_of(lambda t, p, u: u + 150 * p**7))
    angles = np.linspace(*fitted.trusted_limits["theta"], 50)
    states, truth = np.column_stack([angles, 0 * angles]), 19.28 * np.sin(angles) + 5.13 * 150 * angles**7
    assert not fitted.refuted and 0.25 < angles[-1] < 0.7
    assert np.all(np.abs(fitted.model.mean(states)[:, 1] - truth) <= 1.2 * fitted.model.bound(states)[:, 1])


@pytest.mark.parametrize("seed", range(4))
def test_a_sound_rig_and_a_push_get_no_cause(seed):
    hardware = {"rate_hz": RATE_HZ, "delay_ticks": 1, "encoder_counts": {"theta": 2048}}
    fitted = offline.fit(bench_problem(hardware=hardware), bench_log(seed, counts=2048))
    pushed = offline.fit(problem(), log_of(lambda t, p, u: u + 0.4 * (2 < t - seed / 2 < 2.2), seed))
    assert not fitted.trusted_limits and pushed.set_aside
    for each in (fitted, pushed):
        assert not each.refuted and set(found(each)) <= {"other forces", "play and other errors"}
    assert not fitted.bench.measurements
