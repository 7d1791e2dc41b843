"""A law of the user's own: its proof, against a simulation that is written out here, and its refusals."""

import copy
import dataclasses
import functools
import json
import math
import pickle
import re
import tomllib
from pathlib import Path

import control
import numpy as np
import pytest

import firmware_bridge
import hil
import offline
from firmware_bridge.link.protocol import Fault

PID = Path(__file__).parents[3] / "examples" / "pid.toml"
STEP, F = math.tau / 4096, np.float32


def problem(**changes):
    """A table is changed key by key, but for `controller`, which is replaced."""
    tables = tomllib.loads(PID.read_text())
    for key, value in changes.items():
        tables[key] = {**tables.get(key, {}), **value} if value and key != "controller" else value
    return offline.make_problem(**tables)


@pytest.fixture(scope="module")
def pid():
    return offline.synthesize(problem())


def pid_in_float32():
    """examples/pid.toml, as its owner would write it in C."""
    integral, speed, last = F(0), F(0), None

    def tick(theta):
        nonlocal integral, speed, last
        theta = F(theta)
        integral = np.clip(integral + F(3) * F(0.005) * theta, F(-0.1), F(0.1))
        speed = (F(0.02) * speed + theta - (theta if last is None else last)) / F(0.025)
        last = theta
        return np.clip(-F(2) * theta - integral - F(0.25) * speed, F(-0.4), F(0.4))

    return tick


def swing(theta, omega, torque, mass, drag, seconds, steps):
    def rates(x):
        return np.array([x[1], (mass * 9.81 * 0.3 * np.sin(x[0]) - drag * x[1] + torque) / (mass * 0.09)])

    x, h = np.array([theta, omega]), seconds / steps
    for _ in range(steps):
        x = x + h * rates(x + h / 2 * rates(x))
    return x


def followed(law, theta, omega, error, mass=0.2, drag=0.002, ticks=900):
    """`[tick, state, run]`, behind one tick of delay."""
    queued, states = 0.0, []
    for tick in range(ticks):
        states.append((theta, omega))
        acting, queued = queued, law(theta + error(tick, theta, omega))
        theta, omega = swing(theta, omega, acting, mass, drag, 0.005, 2)
    return np.array(states)


def rounding(tick, theta, omega):
    return np.round(theta / STEP) * STEP - theta


def test_three_quarters_of_the_simulated_angle_are_proven(pid):
    angles = np.radians(np.arange(0.25, 60, 0.25))
    ends = followed(pid_in_float32(), angles, 0 * angles, rounding)[-1, 0]
    simulated = angles[np.argmin(np.abs(ends) < 0.02) - 1]
    assert 0.75 * simulated < offline.recovery(pid)[0, 1] < simulated
    assert offline.verify(pid.to_json())


def test_the_claims_hold_under_the_worst_readings_on_the_models_edge(pid):
    rng, count, doubt = np.random.default_rng(0), 600, pid.model.deviations
    turn = rng.uniform(0, math.tau, count)
    mass, drag = np.array([[0.2], [0.002]]) + doubt.eta * doubt.factor @ [np.cos(turn), np.sin(turn)]
    ends = [[end * (i == 0), end * (i == 1)] for i, both in enumerate(offline.recovery(pid)) for end in both]
    starts = np.vstack([np.resize(ends, (400, 2)), offline.region.sample_inside(pid, 200, rng)])
    pace, kind = np.exp(rng.uniform(-5, math.log(math.pi), count)), rng.integers(0, 3, count)

    def error(tick, theta, omega):
        return STEP / 2 * np.sign(np.choose(kind, [np.cos(pace * tick), -omega, -theta]))

    states = followed(pid_in_float32(), *starts.T, error, mass, drag, ticks=1200)
    assert np.abs(states[:, 0]).max() < math.pi / 2
    assert pid.lyapunov(states[..., 400:].transpose(0, 2, 1)).max() <= pid.highest_level
    shares = np.abs(states[-200:]).max(axis=(0, 2)) / np.array(pid.inner_set)[:, 1]
    assert shares.min() > 0.1 and shares.max() < 1


def test_the_same_gains_fall_at_10_hz():
    with pytest.raises(offline.ControllerFails, match=r"mean plant.*takes theta beyond") as caught:
        offline.synthesize(problem(parameters={"dt": 0.1}))
    log = caught.value.trajectory
    theta, omega, torque = log.states["theta"], log.states["omega"], log.inputs["torque"]
    assert abs(theta[0]) < 0.02 and abs(theta[-1]) > math.pi / 2
    replayed = swing(theta[:-1], omega[:-1], torque[:-1], 0.2, 0.002, 0.1, 100)
    np.testing.assert_allclose(replayed, [theta[1:], omega[1:]], atol=2e-3)


def test_a_failure_on_a_heavy_plant_names_it():
    with pytest.raises(offline.ControllerFails, match=r"model allows \(mass = 0\.22"):
        offline.synthesize(problem(parameters={"kp": 0.62, "kd": 0.05}, limits={"theta": 0.3}, controller=PD))


PD = {
    "torque": "-kp*theta - kd*speed",
    "memory": {"speed": "(tau*speed + theta - last)/(tau + dt)", "last": "theta"},
    "start": {"last": "theta"},
}


def test_an_error_that_meets_a_resonance_is_found():
    spring = {"model": {"x": "v", "v": "u"}, "inputs": ["u"], "limits": {"u": 100, "x": 1}}
    hardware = {"rate_hz": 50, "delay_ticks": 0, "state_error": {"x": 0.1}}  # held steady, it moves x by 0.1
    with pytest.raises(offline.ControllerFails, match="switching between its bounds"):
        offline.synthesize(offline.make_problem(**spring, hardware=hardware, controller={"u": "-25*x - 0.6*v"}))


def test_a_motion_that_neither_dies_nor_grows_is_neither_proven_nor_refuted():
    cart = {"model": {"x": "v", "v": "u"}, "inputs": ["u"], "limits": {"u": 1, "x": 1}, "hardware": {"rate_hz": 10}}
    with pytest.raises(offline.Refusal, match=r"found neither.*is not stable") as caught:
        offline.synthesize(offline.make_problem(**cart, controller={"u": "-v"}))
    assert not isinstance(caught.value, offline.ControllerFails)


@pytest.mark.parametrize(
    "edit",
    [
        lambda data: data["law"]["parameters"].update(kp=0.5),
        lambda data: data["law"]["memory"][1].__setitem__(1, "(tau*speed - theta + last_theta)/(tau + dt)"),
        lambda data: data["law"]["start"].update(last_theta="theta - 3"),
        lambda data: data["law"]["inputs"].update(torque="-kp*theta - integral - kd*speed + 0.001*omega"),
        lambda data: data["law"]["inputs"].update(torque="-kp*theta - integral - kd*speed + 0.05*sign(theta)"),
        lambda data: data["recovery"].update(band=[1e-9]),
        lambda data: data["recovery"].update(band=None),
        lambda data: data.update(format=2),
    ],
)
def test_an_edited_certificate_is_rejected(pid, edit):
    data = json.loads(json.dumps(pid.to_json()))
    edit(data)
    assert not offline.verify(data)


def test_float32_is_charged_to_a_law_that_cancels(pid):
    data = json.loads(json.dumps(pid.to_json()))
    data["law"]["inputs"]["torque"] = "-kp*((theta + 1e6) - 1e6) - integral - kd*speed"
    assert not offline.verify(data)


@pytest.mark.parametrize(
    "term",
    ["0*sqrt(theta)", "0/theta", "1e-50*theta*1e25*1e25 - theta", "theta*1e-30*1e-30*1e30*1e30 - theta"],
)
def test_a_term_that_vanishes_only_in_exact_arithmetic_is_rejected(pid, term):
    data = json.loads(json.dumps(pid.to_json()))
    data["law"]["inputs"]["torque"] += f" + {term}"
    assert not offline.verify(data)


def test_a_gain_of_zero_is_proven(pid):
    data = json.loads(json.dumps(pid.to_json()))
    data["law"]["inputs"]["torque"] += " + 0*sin(theta)"
    assert offline.verify(data)


def test_a_state_with_no_reading_is_estimated():
    certificate = offline.synthesize(problem(controller={"torque": "-kp*theta - kd*omega"}, tolerances={}))
    controller, x = firmware_bridge.SafeController(certificate), np.array([offline.recovery(certificate)[0, 1], 0])
    assert certificate.sampling.observer and x[0] > 0.4
    for _ in range(600):
        x = swing(*x, controller([x[0], math.nan])[0], 0.2, 0.002, 0.005, 2)
    assert all(np.abs(x) < np.array(certificate.inner_set)[:, 1])


def test_an_integrator_holds_a_load_by_a_sensor_with_an_offset():
    certificate = offline.synthesize(
        offline.make_problem(
            model={"level": "flow - sqrt(level) + leak"},
            inputs=["flow"],
            equilibrium={"level": 1},
            disturbances={"leak": 0.01},
            limits={"flow": [0, 3], "level": [0.2, 2]},
            hardware={"rate_hz": 20, "delay_ticks": 2},
            sensors={"volts": {"reads": "2*level", "offset": 0.04, "step": 0.002}},
            controller={"flow": "2*error + total", "memory": {"error": "2 - volts", "total": "total + 0.1*error"}},
        )
    )
    (low, high), (least, most) = certificate.inner_set[0], offline.recovery(certificate)[0]
    assert 0.9 < low < 0.98 and 1.02 < high < 1.1
    for level, offset in ((least, 0.04), (most, -0.04)):
        controller = firmware_bridge.SafeController(certificate)
        for _ in range(400):
            level += 0.05 * (controller({"volts": 2 * level + offset})[0] - math.sqrt(level) - offset / 4)
            assert 0.2 < level < 2
        assert low < level < high


def test_safe_controller_runs_the_law_behind_its_delay(pid):
    controller, own, queued = firmware_bridge.SafeController(pid), pid_in_float32(), 0.0
    counts = np.round(0.1 * np.sin(np.arange(300) / 30 + 1) / STEP)
    for tick, theta in enumerate((counts + 0.4) * STEP):  # the encoder's zero lies between two counts
        if tick == 100:
            original, controller = controller, pickle.loads(pickle.dumps(controller))
            copy.copy(controller)([1.0, 0.0]), original([1.0, 0.0])
        assert controller([theta + math.tau, 0.0])[0] == pytest.approx(queued, abs=1e-5)
        queued = own(theta)
    assert not controller([math.nan, 0.0]).any() and not controller([0.1, 0.0]).any()
    assert controller.fault == Fault.NOT_FINITE
    controller.reset()
    assert controller.undelayed([100 * STEP, 0.0])[0] == pytest.approx(-2.015 * 100 * STEP)


def test_what_needs_uprights_firmware_is_refused(pid, tmp_path):
    for attempt in (
        lambda: firmware_bridge.make_bundle(pid),
        lambda: firmware_bridge.SafeController(pid)([0, 0], wanted=[0]),
        lambda: hil.learn(PID, out=tmp_path),
        lambda: pid.control([0, 0]),
    ):
        with pytest.raises(offline.UprightError, match=r"\[controller\]"):
            attempt()


def test_validate_passes_the_model_and_refutes_a_heavier_plant(pid, tmp_path):
    validation = hil.validate(pid, PID, starts=64)
    assert validation.ok and not validation.undecided_starts and 0.75 < validation.recovery_share < 1
    (rig := tmp_path / "heavy.toml").write_text(PID.read_text() + "[emulation.parameters]\nmass = 0.3\n")
    assert "broke a limit" in hil.validate(pid, rig, starts=64).summary()
    rig.write_text(PID.read_text().replace("kp = 2.0", "kp = 2.1"))
    with pytest.raises(offline.Refusal, match="not the one that was proven"):
        hil.validate(pid, rig)


def test_validate_refutes_an_ultimate_bound_that_is_too_small(pid, monkeypatch):
    monkeypatch.setattr("hil.validation.own_law._MOST_TICKS", 2048)
    tight = dataclasses.replace(pid, inner_set=tuple((low / 20, high / 20) for low, high in pid.inner_set))
    assert "failed to settle" in hil.validate(tight, PID, starts=16).summary()


@pytest.mark.slow
def test_the_law_rides_out_a_knock_on_an_emulated_rig(emulated_rig, tmp_path):
    (path := tmp_path / "pid.toml").write_text(PID.read_text().replace("delay_ticks = 1", "delay_ticks = 2"))
    rig = emulated_rig(path, seed=1)
    yours = offline.synthesize(rig.problem)
    with rig.connect() as client:
        client.push(firmware_bridge.make_bundle(offline.synthesize(rig.problem.without_controller())))
        client.arm()
        rig.inject(f"push=omega:0.5@{rig.time_s + 1}")
        run = client.run_on_host(firmware_bridge.SafeController(yours).undelayed, seconds=5)
    assert run.health.fallback_share < 0.05
    assert all(np.abs(rig.truth().states[-1]) < np.array(yours.inner_set)[:, 1])


@pytest.mark.slow
def test_a_run_sets_the_law_beside_a_design(tmp_path):
    run = hil.synth(PID, out=tmp_path)
    assert run.certificate.law and offline.verify(tmp_path / "certificate.json")
    assert re.search(r"theta: yours recovers from ±3\d.*own design: ±3\d", (tmp_path / "report.html").read_text())
    assert not (tmp_path / "controller.bin").exists()


@pytest.mark.parametrize("is_sampled", [False, True])
def test_a_python_control_system_is_the_same_filter(is_sampled):
    s = control.tf("s")
    system = -(2 + 3 / s + 0.25 * s / (0.02 * s + 1))
    sampled, readings = system.sample(0.005, "tustin"), np.random.default_rng(0).normal(0, 0.01, 50)
    law, carried, found = problem(controller=sampled if is_sampled else system).law, None, []
    for theta in readings:
        wanted, carried = law.tick({"theta": theta}, carried, offline.problems.expression.evaluate)
        found += wanted
    np.testing.assert_allclose(found, control.forced_response(sampled, U=readings).outputs, atol=1e-9)


with_pd = functools.partial(dict, PD)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controller": {}}, r"\[controller\] torque: is missing"),
        ({"controller": {"torque": "-thetta"}}, "Did you mean 'theta'"),
        ({"controller": with_pd(torque="-theta")}, r"memory\] speed: has no effect"),
        ({"controller": with_pd(memory={"last": "theta", "speed": "theta - last"})}, r"start\] last: has no effect"),
        ({"controller": with_pd(memory={"kp": "1"})}, "already the name"),
        ({"controller": with_pd(start={"last": "speed"})}, "unknown name 'speed'"),
        ({"controller": with_pd(memory="speed")}, "must be a table"),
        ({"limits": {"torque": [-1, math.inf]}}, "clamped to its limits"),
        ({"synthesis": {"input_as_state": True}}, "input_as_state"),
        ({"controller": control.tf([1, 1], [1])}, "needs a filter"),
        ({"controller": control.tf([1], [1, 0.5], 0.01)}, "time step is 0.01"),
        ({"controller": control.tf([1], [1, 1], inputs="tilt")}, "from these names: theta, omega"),
    ],
)
def test_a_bad_table_is_refused_by_its_place(changes, message):
    with pytest.raises(offline.InputError, match=message):
        problem(**changes)


def test_a_stored_certificate_opens_whole_and_holds():
    path = Path(__file__).parents[2] / "stored" / "format-3-law" / "pid.json"
    assert offline.verify(path)
    assert json.loads(json.dumps(offline.load_certificate(path).to_json())) == json.loads(path.read_text())
