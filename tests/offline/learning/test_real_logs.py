"""Logs of DFKI's torque-limited pendulum. They are not ours to ship, so these tests skip where they are absent."""

from pathlib import Path

import numpy as np
import pytest

import hil
import offline
from offline import region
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
REFERENCE_RIG = """
states = ["theta", "omega"]
inputs = ["torque"]
angles = ["theta"]
model = { theta = "omega", omega = "19.2*sin(theta) - 0.8*sign(omega) + 5.1*torque" }
limits = { torque = 2, theta = "45 deg" }
hardware = { rate_hz = 200, delay_ticks = 1, encoder_counts = { theta = 2167 } }
"""

pytestmark = pytest.mark.skipif(not LOGS.is_dir(), reason="the DFKI logs are not beside the repository")


def believed(belief, has_velocity=True, **tables):
    equation, unknown = BELIEFS[belief]
    return offline.make_problem(
        model={"theta": "omega", "omega": equation},
        inputs=["torque"],
        angles=["theta"],
        unknown={"omega": unknown},
        limits={"torque": 2, "theta": "45 deg"},
        log={"theta": {"column": "position", "offset": "-pi"}, **({"omega": "velocity"} if has_velocity else {})},
        **tables,
    )


def fitted(name, belief, has_velocity=True):
    return offline.fit(believed(belief, has_velocity), LOGS / f"dfki_{name}.csv")


@pytest.mark.slow
def test_the_rigs_own_encoder_gets_a_certificate_that_holds_for_the_reference_fit(tmp_path):
    problem = believed("sine", hardware={"rate_hz": 200, "delay_ticks": 1, "encoder_counts": {"theta": 2167}})
    certificate = offline.synthesize(problem, [LOGS / "dfki_ddp.csv", LOGS / "dfki_sac.csv"])
    assert np.degrees(np.abs(region.reach_from_rest(certificate)[0])).min() >= 18
    assert np.degrees(np.abs(region.inner_set(certificate)[0])).max() < 12
    (rig := tmp_path / "reference.toml").write_text(REFERENCE_RIG)
    assert hil.validate(certificate, rig, starts=512).ok


@pytest.mark.slow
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
