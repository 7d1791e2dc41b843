"""Logs of DFKI's torque-limited pendulum. They are not ours to ship, so these tests skip where they are absent."""

from pathlib import Path

import numpy as np
import pytest

import offline
from tests.offline.learning.simulated import as_log, bench_problem

LOGS = Path(__file__).parents[4] / "shared" / "logs"
TERMS = {"sin(theta)": 5, "sign(omega)": 1, "torque": 2}
KERNEL = [0.075, 0.075, 1.5]
BELIEFS = {
    "sine": ("15*sin(theta) + 4*torque", {"terms": TERMS}),
    "linear": ("15*theta + 4*torque", {"terms": TERMS}),
    "half more": ("28*sin(theta) - 0.1*omega + 7.5*torque", {"terms": {**TERMS, "omega": 0.5}}),
    "half less, kernel": ("10*sin(theta) + 2.6*torque", {"terms": TERMS, "variances": KERNEL}),
    "linear, kernel": (
        "23*theta - 0.5*omega + 4*torque",
        {"terms": TERMS, "variances": KERNEL, "noise_variance": 0.01},
    ),
    "no sine at all": ("15*theta + 4*torque", {"terms": {"torque": 2, "sign(omega)": 1}, "variances": [25, 1, 10]}),
}

pytestmark = pytest.mark.skipif(not LOGS.is_dir(), reason="the DFKI logs are not beside the repository")


def fitted(name, belief, has_velocity=True):
    equation, unknown = BELIEFS[belief]
    problem = offline.make_problem(
        model={"theta": "omega", "omega": equation},
        inputs=["torque"],
        angles=["theta"],
        unknown={"omega": unknown},
        limits={"torque": 2, "theta": "45 deg"},
        log={"theta": {"column": "position", "offset": "-pi"}, **({"omega": "velocity"} if has_velocity else {})},
    )
    return offline.fit(problem, LOGS / f"dfki_{name}.csv")


@pytest.mark.parametrize("has_velocity", [True, False])
@pytest.mark.parametrize("belief", BELIEFS)
@pytest.mark.parametrize("name", ["ddp", "sac"])
def test_swing_ups_give_the_reference_fit(name, belief, has_velocity):
    result = fitted(name, belief, has_velocity)
    gravity, _, gain = np.hstack(result.linearization())[1]
    assert (gravity, gain) == pytest.approx((19.2, 5.1), rel=0.15)
    assert -1.2 < next(term.mean for term in result.equations[0].terms if term.name == "sign(omega)") < -0.4
    assert bool(result.set_aside) == (name == "sac")
    assert not result.refuted
    assert not any("told apart" in text for text in result.unidentified)


def test_degrees_read_as_radians_are_refused():
    time, angle, _, torque = np.loadtxt(LOGS / "dfki_ddp.csv", delimiter=",", skiprows=1).T
    assert offline.fit(bench_problem(), as_log(time, np.degrees(angle - np.pi), None, torque)).refuted


@pytest.mark.parametrize("belief", BELIEFS)
def test_gravity_compensation_cannot_tell_gravity_from_gain(belief):
    result = fitted("gravity_compensation", belief)
    assert "gravity" in result.unidentified[0] and "cannot be told apart" in result.unidentified[0]
    assert next(term.deviation for term in result.equations[0].terms if term.name == "torque") > 0.5
