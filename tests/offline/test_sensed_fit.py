"""Learning with `[sensors]` and `[disturbances]`: the truth stays inside, whatever the bounded errors do."""

import numpy as np
import pytest
from scipy.linalg import expm

import offline
from offline import InputError, make_problem
from offline.certificate import Certificate, Sampling
from offline.learning.sensed.fitting import check_limits, check_motion, fit_sensed
from offline.log import Log
from offline.problems.mixing import mixing_of

TICK_S = 0.01


def servo_pendulum(**changes):
    """A pendulum behind a slow drive, which nothing reads."""
    tables = {
        "model": {"x": "v", "v": "a*x + b*push + load", "push": "20*(u - push)"},
        "inputs": ["u"],
        "parameters": {"a": 30, "b": 10},
        "tolerances": {"a": "30%", "b": "30%"},
        "disturbances": {"load": 0.02},
        "limits": {"u": 3, "x": 0.5},
        "hardware": {"rate_hz": 1 / TICK_S, "input_error": {"u": 0.002}},
        "sensors": {
            "lean": {"reads": "x", "offset": 0.01, "error": 0.002},
            "gyro": {"reads": "2*v + 1", "offset": 0.02, "noise": 0.002, "step": 0.001},
        },
    }
    return make_problem(**{**tables, **changes})


def simulated(a, b, seed, seconds=4.0, dither=1.0, knock_at=None, load=0.02):
    """Exactly, in closed loop on the noisy readings. Each bounded error follows the motion, as a parameter would."""
    chance = np.random.default_rng(seed)
    step = expm(TICK_S * np.array([[0, 1, 0, 0, 0], [a, 0, b, 0, 1], [0, 0, -20, 20, 0], [0] * 5, [0] * 5]))[:3]
    offsets, mimics = chance.choice([-1, 1], 2) * [0.01, 0.02], chance.normal(size=(3, 3)) * [10, 2, 1]
    state, rows, wishes = np.zeros(3), [], chance.uniform(-dither, dither, 100)
    for tick in range(round(seconds / TICK_S)):
        errors = np.sign(mimics @ state) * [0.002, 0.002, load]
        lean = state[0] + offsets[0] + errors[0]
        gyro = round(2 * state[1] + 1 + offsets[1] + 0.002 * chance.normal(), 3)
        rows.append((lean, gyro, u := wishes[tick // 25] - 9 * lean - 0.8 * (gyro - 1)))
        state = step @ [*state, u + errors[1], errors[2]] + [0, 0.5 * (tick == knock_at), 0]
    lean, gyro, u = np.transpose(rows)
    return Log(np.arange(len(u)) * TICK_S, {"lean": lean, "gyro": gyro}, {"u": u})


def distance(fitted, a, b):
    """Of the true plant from the centre, where the ellipsoid has a radius of 1."""
    doubt = fitted.model.deviations
    return np.linalg.norm(np.linalg.solve(doubt.eta * doubt.factor, [a - 30, b - 10] - doubt.mean))


def drawn(seed):
    angle = np.random.default_rng(seed).uniform(0, 2 * np.pi)
    return 30 + 8.9 * np.cos(angle), 10 + 2.97 * np.sin(angle)  # at the prior's edge


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 24))])
def test_the_truth_stays_inside_an_ellipsoid_that_narrows(seed):
    (a, b), dither = drawn(seed), (1.0, 1.0, 0.2, 0.0)[seed % 4]
    fitted = fit_sensed(servo_pendulum(), [simulated(a, b, seed, dither=dither)], 1)
    assert fitted.check.ok and not fitted.set_aside and distance(fitted, a, b) <= 1
    if dither == 1:
        assert all(each.deviation < 0.4 * each.prior_deviation for each in fitted.parameters)


def test_the_rigs_own_log_teaches_the_same_and_its_estimates_are_ignored():
    log = simulated(33, 9, 0, seconds=2)
    states = {"x": log.states["lean"], "v": (log.states["gyro"] - 1) / 2, "push": np.full(len(log), 9.0)}
    raw, mixed = (fit_sensed(servo_pendulum(), [each], 1) for each in (log, Log(log.time, states, log.inputs)))
    assert mixed.model.deviations.mean == pytest.approx(raw.model.deviations.mean, abs=0.01)


def test_weights_are_learned_too():
    problem = servo_pendulum(tolerances={}, unknown={"v": {"terms": {"x": 3, "push": 1}}})
    (posterior,) = fit_sensed(problem, [simulated(34, 9, 0, seconds=2)], 1).model.unknown
    assert np.linalg.norm(np.linalg.solve(posterior.eta * posterior.factor, [4, -1] - posterior.mean)) <= 1
    assert np.linalg.norm(posterior.factor, axis=1)[0] < 1.5


def test_a_plant_beyond_the_prior_is_named():
    (finding,) = fit_sensed(servo_pendulum(), [simulated(30, 16, 0, seconds=2)], 1).check.failures
    assert finding.name == "prior" and "b = 1" in finding.message


def test_a_force_beyond_its_bound_refutes_and_narrows_nothing():
    log = simulated(30, 10, 0, seconds=2)
    shaken = {**log.inputs, "u": log.inputs["u"] + 0.5 * np.sin(9 * log.time)}
    fitted = fit_sensed(servo_pendulum(), [Log(log.time, log.states, shaken)], 1)
    assert fitted.check.causes and "times as large as stated" in fitted.check.causes[0].message
    assert np.array_equal(fitted.model.deviations.factor, fitted.prior.deviations.factor)


def test_a_knock_is_set_aside():
    fitted = fit_sensed(servo_pendulum(), [simulated(33, 9, 0, seconds=10, knock_at=600)], 1)
    assert [(each.start, each.end) for each in fitted.set_aside] == [(5.0, 7.49)]
    assert fitted.check.ok and distance(fitted, 33, 9) <= 1


def test_logs_with_too_little_leave_the_prior():
    log = simulated(30, 10, 0, seconds=0.05)
    assert "too little" in fit_sensed(servo_pendulum(), [log], 1).unidentified[0]
    log = simulated(30, 10, 0, seconds=1)
    with pytest.raises(InputError, match=r"has no reading of a sensor.*Give lean, gyro"):
        fit_sensed(servo_pendulum(), [Log(log.time, {"other": log.time}, log.inputs)], 1)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_sticking_and_a_lagging_driver_neither_refute_nor_mislead(seed):
    (a, b), chance = drawn(seed), np.random.default_rng(seed)
    problem = servo_pendulum(
        model={"x": "v", "v": "b*u - a*x - v - 0.8*sign(v)"},
        disturbances={},
        hardware={"rate_hz": 1 / TICK_S, "lag": {"u": 0.004}},
        sensors={"place": {"reads": "x", "step": 1e-4}},
    )
    inputs, places, (x, v, push) = np.repeat(chance.uniform(-1, 1, 8) ** 3, 50), [], np.zeros(3)
    for u in inputs:
        places.append(round(x, 4))
        for _ in range(100):
            push += (u - push) * 1e-4 / 0.004
            free = v + 1e-4 * (b * push - a * x - v)
            after = np.sign(free) * max(abs(free) - 0.8e-4, 0)
            x, v = x + 1e-4 * (v + after) / 2, after
    fitted = fit_sensed(problem, [Log(np.arange(400) * TICK_S, {"place": places}, {"u": inputs})], 1)
    assert fitted.check.ok and distance(fitted, a, b) <= 1


def test_a_certificate_is_contradicted_by_another_plant_and_by_a_broken_limit():
    problem = servo_pendulum(tolerances={"a": "3%", "b": "3%"}, limits={"u": 3, "x": 0.05})
    sampling = Sampling(100, 0, (), 1, (0.0,) * 3, (0.002,), (), (), sensors=problem.sensors, mixing=mixing_of(problem))
    limits = problem.limits_of(problem.states), problem.limits_of(problem.inputs)
    certificate = Certificate("unproven", None, 1.0, 0.0, {}, problem.model, *limits, sampling=sampling)
    calm, other = simulated(30, 10, 0, seconds=2, dither=0.1), simulated(30, 14, 0, seconds=2)
    assert check_motion(certificate, calm)[0].ok and check_limits(certificate, calm).ok
    assert "no plant of the certificate" in check_motion(certificate, other)[0].message
    assert "x was" in check_limits(certificate, other).message


def test_a_problem_with_sensors_gets_this_fit():
    log = simulated(*drawn(0), 0)
    routed, direct = offline.fit(servo_pendulum(), [log]), fit_sensed(servo_pendulum(), [log], 1)
    assert np.array_equal(routed.model.deviations.factor, direct.model.deviations.factor)


def noisy_only():
    sensors = {"lean": {"reads": "x", "offset": 0.01, "noise": 0.004}, "gyro": {"reads": "v", "noise": 0.02}}
    return servo_pendulum(disturbances={"load": 1e-4}, hardware={"rate_hz": 1 / TICK_S}, sensors=sensors)


def noisy_log(a, b, seed, dither, memory=0.0):
    """In closed loop on the noise. With `memory`, that has the stated size but is far from independent."""
    chance = np.random.default_rng(seed)
    step = expm(TICK_S * np.array([[0, 1, 0, 0], [a, 0, b, 0], [0, 0, -20, 20], [0] * 4]))[:3]
    state, noise, rows, wishes = np.zeros(3), chance.normal(size=2), [], chance.choice([-dither, dither], 20)
    for tick in range(500):
        noise = memory * noise + np.sqrt(1 - memory**2) * chance.normal(size=2)
        lean, gyro = state[:2] + noise * [0.004, 0.02] + [0.01, 0]
        rows.append((lean, gyro, u := wishes[tick // 25] - 9 * lean - 1.6 * gyro))
        state = step @ [*state, u]
    lean, gyro, u = np.transpose(rows)
    return Log(np.arange(len(u)) * TICK_S, {"lean": lean, "gyro": gyro}, {"u": u})


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 12))])
def test_independent_noise_averages_out_and_no_noise_leaves_the_truth_out(seed):
    (a, b), (dither, memory) = drawn(seed), ((0.3, 0.0), (0.05, 0.0), (0.0, 0.0), (0.3, 0.8))[seed % 4]
    fitted = fit_sensed(noisy_only(), [noisy_log(a, b, seed, dither, memory)], 1)
    assert distance(fitted, a, b) <= 1
    if (dither, memory) == (0.3, 0.0):  # with the first seed, noise that might all pull one way leaves 0.85
        assert fitted.check.ok and fitted.parameters[1].deviation < 0.7 * fitted.parameters[1].prior_deviation
