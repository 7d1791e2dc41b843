"""A robot that only balances moves by little more than its encoder's steps, and those are in the features too."""

import math

import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are

import offline
from offline.log import Log

SLOW = pytest.mark.slow
TICK_S, STEP = 0.004, math.tau / 360
ROBOT = offline.make_problem(
    model={
        "wheel": "wheel_rate",
        "wheel_rate": "-410*tilt + 1000*torque",
        "tilt": "tilt_rate",
        "tilt_rate": "270*tilt - 480*torque",
    },
    inputs=["volts"],
    parameters={"kt": 0.32},
    tolerances={"kt": "12%"},
    definitions={"torque": "kt*(volts - 0.5*(wheel_rate - tilt_rate))"},
    limits={"volts": 8, "tilt": 0.5},
    hardware={"rate_hz": 1 / TICK_S, "encoder_counts": {"wheel": 360}, "state_error": {"tilt": 0.004}},
)


def sampled(kt):
    rates = np.array([[0, 1, 0, 0, 0], [0, 0, -410, 0, 0], [0, 0, 0, 1, 0], [0, 0, 270, 0, 0], [0.0] * 5])
    rates += kt * np.outer([0, 1000, 0, -480, 0], [0, -0.5, 0, 0.5, 1])
    step = expm(TICK_S * rates)
    return step[:4, :4], step[:4, 4:]


def balancing(kt, volts, seed):
    """Under an LQR and a Kalman filter for the file's model, with a square test signal of so many `volts`."""
    (a, b), (true_a, true_b), chance = sampled(0.32), sampled(kt), np.random.default_rng(seed)
    cost = solve_discrete_are(a, b, np.diag([0.3, 1, 500, 1]), [[1]])
    gains, reads = np.linalg.solve(1 + b.T @ cost @ b, b.T @ cost @ a)[0], np.eye(4)[[0, 2, 3]]
    doubt = np.diag([STEP / 2, 0.004, 0.02]) ** 2
    spread = solve_discrete_are(a.T, reads.T, 0.05 * b @ b.T, doubt)
    correction = spread @ reads.T @ np.linalg.inv(reads @ spread @ reads.T + doubt)
    state, estimate, rows, signal = 1e-3 * chance.normal(size=4), np.zeros(4), [], chance.choice([-volts, volts], 99)
    for tick in range(1500):
        reading = np.array([round(state[0] / STEP) * STEP, *state[2:]])
        estimate += correction @ (reading - reads @ estimate)
        rows.append((*reading, u := signal[tick // 60] - gains @ estimate))
        state, estimate = true_a @ state + true_b[:, 0] * u, a @ estimate + b[:, 0] * u
    wheel, tilt, tilt_rate, u = np.transpose(rows)
    states = {"wheel": wheel, "tilt": tilt, "tilt_rate": tilt_rate}
    return Log(np.arange(len(u)) * TICK_S, states, {"volts": u}, held_inputs=True)


def interval(fitted):
    doubt = fitted.model.deviations
    return 0.32 + doubt.mean[0] + doubt.eta * abs(doubt.factor[0, 0]) * np.array([-1, 1])


@pytest.mark.parametrize(
    ("kt", "volts"), [(0.34, 0.03), *(pytest.param(*case, marks=SLOW) for case in [(0.3, 0), (0.34, 0.15)])]
)
def test_a_calm_log_neither_refutes_a_true_prior_nor_leaves_the_truth_out(kt, volts):
    fitted = offline.fit(ROBOT, [balancing(kt, volts, seed=1)])
    low, high = interval(fitted)
    assert not fitted.refuted and low < kt < high


@SLOW
def test_a_lively_log_still_teaches_beside_calm_ones():
    logs = [balancing(0.34, volts, seed) for seed, volts in enumerate((0, 0.03, 3))]
    unlearned, (low, high) = (interval(offline.fit(ROBOT, each)) for each in ([], logs))
    assert low < 0.34 < high and high - low < 0.85 * np.ptp(unlearned)


@SLOW
def test_a_lively_log_still_refutes_a_false_prior():
    assert any(each.name == "prior" for each in offline.fit(ROBOT, [balancing(0.6, 2, seed=0)]).check.failures)
