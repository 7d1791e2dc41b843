"""What the user is told of a certificate is what a rig would show, and what is left out is said."""

import html
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

import firmware_bridge
import hil
import offline
from hil.cli.learning import _closing
from hil.runs.coverage import coverage
from hil.runs.measures import figures, inner_text, inner_warning

TESTS = Path(__file__).parents[1]
FAULTS = TESTS / "faults"


def stored(name):
    return offline.load_certificate(TESTS / "stored" / "format-2-features" / f"{name}.json")


def test_a_real_start_recovers_from_the_reach_behind_an_outside_delay(tmp_path):
    problem = offline.load_problem(FAULTS / "outside-delay.toml")
    offline.synthesize(problem).save(tmp_path / "certificate.json")
    certificate, step = offline.load_certificate(tmp_path / "certificate.json"), 2 * np.pi / 16384

    def farthest(start):
        """The motor is off for six ticks, and then has the controller's answer to the true state."""
        state, angles = np.array([start, 0.0]), []
        for tick in range(1500):
            u = certificate.control(state)[0] * (tick >= 6)
            for _ in range(10):
                state += np.array([state[1], 30 * np.sin(state[0]) + 10 * u]) / 2000
            angles.append(abs(state[0]))
        return max(angles), angles[-1]

    edge, reach = offline.reach_from_rest(certificate, certificate.level)[0, 1], figures(certificate).reach["th"]
    assert 0.8 * edge < reach[1] < edge - step
    assert farthest(edge)[0] > np.radians(25)
    for start in reach:
        most, last = farthest(start)
        assert most < np.radians(25) and last < certificate.inner_set[0][1]
    assert figures(certificate).extent["th"][1] >= edge
    assert "motor off for its first 6 tick(s)" in " ".join(offline.verify(certificate).assumed)
    assert firmware_bridge.bundle_for(problem, certificate)

    unguarded = replace(certificate, sampling=replace(certificate.sampling, guards=None))
    assert not offline.reach_from_rest(unguarded).any()
    released = replace(certificate, sampling=replace(certificate.sampling, outside_delay_ticks=None))
    assert "a start from the whole reach" in " ".join(coverage(problem, released))


def test_synth_and_the_report_say_how_far_a_tolerance_is_covered(tmp_path):
    """One parameter at 99% confidence reaches 2.576 deviations, and a tolerance is 3."""
    run = hil.synth(FAULTS / "tolerance.toml", out=tmp_path / "run")
    report = html.unescape((run.folder / "report.html").read_text(encoding="utf-8"))
    for text in (_closing(run).text, report):
        assert "a ±25.7% (tolerance 30%)" in text and "eta = 3" in text
        assert "Not covered: sampling, delay and sensors" in text


def test_a_learned_parameter_is_covered_about_its_estimate():
    problem, certificate = offline.load_problem(TESTS / "stored/format-2-features/lag.toml"), stored("lag")
    assert "All at once, it covers 71% of each" in coverage(problem, certificate)[0]  # 3.035 / 3 / sqrt(2)
    learned = replace(certificate.model.deviations, mean=np.array([1.0, 0.0]), factor=np.diag([0.25, 0.05]), eta=2.0)
    certificate = replace(certificate, model=replace(certificate.model, deviations=learned))
    assert "gravity 15.5 to 16.5, gain 2.9 to 3.1," in coverage(problem, certificate)[0]


def test_a_state_with_no_sensor_is_named_and_the_files_own_noise_is_covered(tmp_path):
    run = hil.synth(FAULTS / "unsensed.toml", out=tmp_path / "run", report=False)
    assert "w is read directly by a sensor of its own, exactly." in offline.verify(run.certificate).assumed
    assert run.certificate.sampling.state_error == (0.01, 0)
    text = _closing(run).text
    assert "any error in reading w" in text and "to cover [emulation] noise" in text and "noise on x" not in text
    quiet = replace(run.certificate, sampling=replace(run.certificate.sampling, state_error=(0, 0)))
    assert "[emulation] noise on x" in " ".join(coverage(run.problem, quiet, run.problem_path))
    steady = replace(run.certificate, sampling=replace(run.certificate.sampling, state_offset=(0.01, 0)))
    assert "[emulation] noise on x" in " ".join(coverage(run.problem, steady, run.problem_path))


@pytest.mark.slow
def test_the_ultimate_bound_holds_under_the_files_own_noise(tmp_path):
    run = hil.synth(FAULTS / "unsensed.toml", out=tmp_path / "run", report=False)
    assert hil.validate(run.certificate, FAULTS / "unsensed.toml", starts=32).ok


def test_the_states_of_a_state_space_are_said_to_be_read():
    system = scipy.signal.StateSpace([[0, 1], [1, 0]], [[0], [1]], [[1, 0]], [[0]])
    problem = offline.make_problem(model=system, limits={"u0": 1}, synthesis={"lyapunov_degree": 2, "iterations": 1})
    assumed = " ".join(offline.verify(offline.synthesize(problem)).assumed)
    assert "Every state is read directly: x0, x1" in assumed and "output feedback" in assumed


@pytest.mark.parametrize(
    ("hardware", "tables", "words"),
    [
        ({"state_error": {"omega": 0.1}}, {}, "state_error of omega, which is estimated"),
        ({"encoder_sign": {"omega": -1}}, {}, "encoder_sign of omega"),
        ({}, {"unknown": {"theta": {"variances": [1e-4]}}}, "any error in reading omega"),
        ({"sensor": {"theta": "as5600"}}, {}, "as5600 sensor's own error on theta"),
        ({"sensor": {"theta": "steps"}}, {}, "the stepper's steps"),
        ({"driver": {"torque": "odrive"}}, {}, "odrive driver takes to follow torque"),
        ({"driver": {"torque": "two-pwm"}}, {}, "steps of the PWM for torque"),
        ({"driver_delay": 1e-4}, {}, "driver_delay"),
        ({"input_scale": {"torque": "gain"}}, {}, "tolerance of gain in [hardware] input_scale.torque"),
        ({}, {"limits": {"torque": [-2, "gain"]}}, "tolerance of gain in [limits] torque"),
        ({}, {"exploration": {"swing_up": True}}, "the swing-up"),
        ({}, {"exploration": {"swing_tries": 2}}, "[exploration] swing_tries"),
        ({}, {"synthesis": {"lyapunov": "theta^2 + omega^2", "lyapunov_degree": 4}}, "[synthesis] lyapunov_degree"),
        ({}, {}, None),
    ],
)
def test_each_key_that_the_proof_leaves_out_is_listed(hardware, tables, words):
    problem = offline.make_problem(
        inputs=["torque"],
        parameters={"gain": 3},
        tolerances={"gain": "2%"},
        model={"theta": "omega", "omega": "15*sin(theta) + gain*torque"},
        hardware={"rate_hz": 200, "encoder_counts": {"theta": 4096}, **hardware},
        **tables,
    )
    lines = coverage(problem, stored("friction"))
    assert [words in line for line in lines] == ([True] if words else [])


def test_an_encoder_that_may_be_on_a_speed_is_listed():
    hardware = {"rate_hz": 100, "encoder_counts": {"x": 4096}}
    problem = offline.make_problem(inputs=["u"], model={"x": "u - x"}, hardware=hardware)
    assert "x as a speed" in " ".join(coverage(problem, stored("stages")))


def test_verify_gives_angles_in_degrees():
    verdict = offline.verify(stored("friction"))
    assert "theta stays within [-45, 45] deg." in verdict.proven and "torque stays within [-2, 2]." in verdict.proven
    assert "deg/s" in " ".join(verdict.proven)
    assert "steps of 0.0439 deg" in " ".join(verdict.assumed)  # 360 / 8192


@pytest.mark.parametrize("name", ["friction", "two-inputs"])
def test_only_a_model_with_dry_friction_is_advised_about_it(name):
    certificate = stored(name)
    warning = inner_warning(replace(certificate, inner_set=((-9, 9), (-9, 9))))
    assert "finer sensors" in warning
    assert ("dry friction" in warning) == (name == "friction")


def test_convergence_to_an_offset_does_not_read_as_a_wobble():
    certificate = offline.synthesize(offline.load_problem(FAULTS / "offset-bound.toml"))
    assert inner_text(certificate, "a") == "converges to 30°"
