"""The rig's own tick in a script: equal to a rig behind a port, and safe whatever is wanted of it."""

import dataclasses
import functools
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import offline
from firmware_bridge import Actor, Fault, SafeController, make_bundle
from offline import InputError, Refusal, region
from tests.firmware_bridge.bench import Bench

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored" / "format-1" / "run"


@functools.cache
def slow_loop():
    problem = offline.make_problem(
        inputs=["torque"],
        angles=["theta"],
        parameters={"gravity": 15, "gain": 3},
        tolerances={"gravity": "3%", "gain": "3%"},
        model={"theta": "omega", "omega": "gravity*sin(theta) + gain*torque"},
        limits={"torque": 2, "theta": "45 deg"},
        synthesis={"lyapunov_degree": 2, "controller_degree": 1},
        hardware={"rate_hz": 20, "delay_ticks": 1, "encoder_counts": {"theta": 16384}},
    )
    return problem, offline.synthesize(problem)


@pytest.fixture(params=["slow loop", "format 1", "pendulum", "pendulum-paper"])
def case(request, certified):
    if request.param == "slow loop":
        return slow_loop()
    if request.param == "format 1":
        return offline.load_problem(STORED / "run-problem.toml"), offline.load_certificate(STORED / "certificate.json")
    return offline.load_problem(ROOT / f"rigs/{request.param}.toml"), certified(f"rigs/{request.param}.toml")


def read(certificate, state):
    reading = np.array(state[:2])
    for encoder in certificate.sampling.encoders:
        reading[encoder.position] = round(state[encoder.position] / encoder.step) * encoder.step
        reading[encoder.velocity] = math.nan
    return reading


def simulate(certificate, controller, start, seconds, wanted=lambda tick: None):
    """The states at each tick, on the model's mean. With `input_as_state` they end with the last input."""
    states, rate_hz = [np.array(start, float)], certificate.sampling.rate_hz
    for tick in range(round(seconds * rate_hz)):
        u = controller(read(certificate, states[-1]), wanted(tick))
        state, rates = (np.append(states[-1][:2], u), [0.0]) if certificate.input_as_state else (states[-1], u)
        if rate_hz < 100:
            state = solve_ivp(lambda _, x, u=rates: certificate.model.mean(x, u), (0, 1 / rate_hz), state).y[:, -1]
        else:
            state = state + certificate.model.mean(state, rates) / rate_hz
        states.append(state)
    return np.array(states)


def test_it_is_the_rig_tick_by_tick(case):
    problem, certificate = case
    bench, controller = Bench(problem), SafeController(certificate)
    bench.state[0] = 0.3 * region.reach_from_rest(certificate)[0, 1]
    bench.connect(make_bundle(certificate), arm=True)
    bench.run(300 / problem.hardware.rate_hz)
    truth = np.array(bench.history)
    truth = truth[np.flatnonzero(truth[:, 2])[0] :]
    answers = [controller(read(certificate, row))[0] for row in truth]
    assert answers == truth[:, 2].tolist() and len(set(answers)) > 10


def test_after_a_reset_the_first_answer_is_the_certified_input(case):
    _, certificate = case
    controller, limit = SafeController(certificate), certificate.input_limits[0][1]
    for state in 0.7 * region.boundary(certificate, 8):
        controller.reset(state)
        answer = controller(read(certificate, state))
        if certificate.input_as_state:
            answer = (answer - state[2]) * certificate.sampling.rate_hz
        assert answer == pytest.approx(
            certificate.control(state), abs=(0.1 if certificate.format == 1 else 1e-4) * limit
        )
        assert controller.actor == Actor.CERTIFIED


def test_it_recovers_from_the_edge_of_the_region():
    _, certificate = slow_loop()
    controller = SafeController(certificate)
    for start in region.boundary(certificate, 6):
        controller.reset(start)
        values = certificate.lyapunov(simulate(certificate, controller, start, 4))
        assert values.max() <= certificate.highest_level * (1 + 1e-6) and values[-1] < 0.1 * certificate.level
        assert not controller.fault


def test_whatever_is_wanted_the_state_stays_in_the_region(case):
    _, certificate = case
    controller, rate_hz = SafeController(certificate), certificate.sampling.rate_hz
    wishes = [1e300, -1e30, math.nan, 5.0, -math.inf, -5.0]
    period = max(8, round(0.3 * rate_hz))
    states = simulate(
        certificate, controller, certificate.equilibrium, 6 * period / rate_hz, lambda tick: wishes[tick // period]
    )
    shares = certificate.lyapunov(states) / certificate.level
    assert 0.5 * make_bundle(certificate).guards.handover < shares.max() < 1 and not controller.fault


def test_a_safe_wish_is_granted_exactly_after_the_delay_and_nan_never_is(case):
    _, certificate = case
    controller, delay, wishes = (
        SafeController(certificate),
        certificate.sampling.delay_ticks,
        [2.0**-9, -(2.0**-10)] * 3,
    )
    answers = [controller([0, 0], wish)[0] for wish in wishes]
    assert answers == pytest.approx(([0] * delay + wishes)[:6], abs=1e-9) and controller.actor == Actor.EXPLORER
    twin = SafeController(certificate)
    controller.reset()
    for _ in range(4):
        assert controller([0.01, 0], [math.nan]) == twin([0.01, 0])
    assert controller.actor == Actor.DOUBT


@pytest.mark.parametrize(
    ("reading", "fault"),
    [([math.nan, 0], Fault.NOT_FINITE), ([1e300, 0], Fault.NOT_FINITE), ([2, 0], Fault.ENCODER_JUMP)],
)
def test_a_fault_gives_no_input_until_a_reset(reading, fault):
    controller = SafeController(slow_loop()[1])
    assert controller([0.05, math.nan])[0] < 0
    assert controller(reading).tolist() == controller([0.05, 0], 1).tolist() == [0] and controller.fault == fault
    controller.reset()
    assert controller([0.05 + 3 * math.tau, 0])[0] < 0 and not controller.fault


def test_what_it_cannot_take_is_said_and_costs_no_tick():
    certificate = slow_loop()[1]
    controller, twin = SafeController(certificate), SafeController(certificate)
    for reading, wanted in (([0.1], None), ([[0.1, 0]], None), ([0.1, 0], [1, 2]), ([0.1, 0], "1"), (None, None)):
        with pytest.raises(InputError, match="one number for each of"):
            controller(reading, wanted)
    assert controller([0.05, 0]) == twin([0.05, 0])
    with pytest.raises(InputError, match="must be finite"):
        controller.reset([0, math.nan])
    with pytest.raises(InputError, match="continuous control"):
        SafeController(dataclasses.replace(certificate, sampling=None))
    with pytest.raises(Refusal, match="proof is rejected"):
        SafeController(dataclasses.replace(certificate, level=2 * certificate.level))
