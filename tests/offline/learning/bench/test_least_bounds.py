"""Other programs' logs get the least bounds that cover them, and keep the doubt that they have not exercised."""

import dataclasses
import json
import math

import numpy as np
import pytest
from scipy.optimize import linprog

import offline
from offline.learning import Bench
from offline.learning.bench.chain import UNREAD, Chain, least_peaks
from tests.offline.learning.bench.test_measuring import RATE_HZ, STEP, found, holds, problem
from tests.offline.learning.machines import CART
from tests.offline.learning.simulated import as_log, simulate


@pytest.mark.parametrize("seed", range(4))
def test_the_least_peaks_are_those_of_a_linear_programming_library(seed):
    random, steps = np.random.default_rng(seed), 40
    slopes, sources = 0.2 * random.normal(size=(steps, 2, 2)), random.normal(size=(steps, 2, 2))
    chain = Chain(slopes, sources, random.normal(size=(steps, 2)), np.arange(steps) < steps - 1)
    equations = np.zeros((steps - 1, 2, steps, 4))
    for k in range(steps - 1):
        equations[k, :, k] = np.hstack([-np.eye(2) - slopes[k] / 2, sources[k]])
        equations[k, :, k + 1, :2] = np.eye(2) - slopes[k] / 2
    equations, misses = equations.reshape(2 * steps - 2, -1), chain.misses[:-1].ravel()
    is_bounded = (random.random((steps, 4)) < 0.9) & [True, False, True, True]
    free, costs = np.array([0.1, 0, 0, 0.2]), np.array([1, 1, 3, math.inf])
    start = chain.solver(np.tile([1, UNREAD, 1, 1e6], (steps, 1)))(np.zeros((steps, 4)), chain.misses)

    path = least_peaks(chain, start, is_bounded, free, costs)
    peaks = np.abs(path * is_bounded).max(axis=0)
    picked, columns = np.eye(4 * steps)[is_bounded.ravel()], np.tile(np.eye(4), (steps, 1))[is_bounded.ravel()]
    best = linprog(
        np.append(np.zeros(4 * steps), [1, 0, 3, 0]),
        np.block([[picked, -columns], [-picked, -columns]]),
        np.zeros(2 * len(picked)),
        np.hstack([equations, np.zeros((len(misses), 4))]),
        misses,
        [(None, None)] * 4 * steps + [(0.1, None), (0, 0), (0, None), (0.2, 0.2)],
    )
    assert equations @ path.ravel() == pytest.approx(misses, abs=1e-4) and peaks[3] <= 0.2
    assert best.fun - 1e-4 <= peaks[0] + 3 * peaks[2] <= 1.05 * best.fun


def with_play(size, seconds, seed=0, play=0.005):
    """Of 40 sin(theta) + 10.5 torque - 1.2 omega while it hangs, as another program would log it."""
    inputs = np.repeat(size * np.random.default_rng(seed).uniform(-1, 1, 20 * seconds), RATE_HZ // 8)
    time, p, _, u = simulate(
        lambda t, p, v, u: 40 * math.sin(p) + 10.5 * u - 1.2 * v,
        lambda k, p, v: inputs[k],
        seconds,
        start=(math.pi, 0.0),
    )
    return as_log(time, np.round((p + play * np.sign(u)) / STEP) * STEP, None, u)


def width(fitted):
    return fitted.model.bound(np.array([[0.7, 0.0]]), np.array([[4.0]]))[0, 1]


def as_the_rigs(log):
    return offline.Log(log.time, log.states, log.inputs, held_inputs=True)


@pytest.mark.slow
def test_wide_motion_narrows_the_doubt_and_the_bounds_hold_the_true_play():
    log = with_play(2.0, 24)
    fitted, roomy = (offline.fit(problem(), each) for each in (log, as_the_rigs(log)))
    error = fitted.trusted(problem()).hardware.state_error["theta"]
    assert 0.005 <= error < roomy.trusted(problem()).hardware.state_error["theta"]
    assert width(fitted) < 0.5 * width(roomy) and found(fitted)["error of the fit"] > 0.5
    # Halfway to the limits. Play biases the gain by 3%, which at the input's limit is more than is left of the doubt.
    states, inputs = np.array([[0.39, 0], [0, 2.4], [0, 0], [0.25, -1]]), np.array([[0], [0], [2], [-1.5]])
    truth = (
        40 * np.sin(states[:, 0] - 0.005 * np.sign(inputs[:, 0])) + 10.5 * inputs[:, 0] - 1.2 * states[:, 1]
    )  # as read
    allowed = fitted.model.bound(states, inputs)[:, 1] + 10.5 * fitted.trusted(problem()).hardware.input_error["torque"]
    assert np.all(np.abs(fitted.model.mean(states, inputs)[:, 1] - truth) <= allowed + 40 * (error - 0.005))


@pytest.mark.parametrize(("size", "seconds"), [(0.15, 12), (2.0, 2)])
def test_a_calm_or_a_short_log_keeps_its_doubt(size, seconds):
    fitted = offline.fit(problem(), with_play(size, seconds, play=0.001))
    assert "play and other errors" in found(fitted)
    assert found(fitted).get("error of the fit", 0) < 0.6 and holds(fitted)


def test_a_zero_that_no_input_can_stand_for_is_a_constant_error():
    log = CART.logs([CART.tables["parameters"]], seconds=8)[0]
    log = dataclasses.replace(log, states={**log.states, "theta": log.states["theta"] + 0.01})
    hardware = {"rate_hz": 250, "encoder_counts": {"x": 4096, "theta": 4096}, "travel_per_turn": {"x": 4096 * 5e-5}}
    stated = CART.problem(hardware=hardware)
    fitted = offline.fit(stated, log)
    trusted = fitted.trusted(stated)
    assert 0.01 < trusted.hardware.state_offset["theta"] < 0.014 and trusted.hardware.varying_error["theta"] < 0.002
    assert fitted.trusted(trusted).hardware.state_error == pytest.approx(trusted.hardware.state_error)
    assert Bench.from_json(json.loads(json.dumps(fitted.bench.to_json()))) == fitted.bench
