"""The usual mistakes in reading a log are named, and the lines that are offered do fix them."""

import functools
import json
import math
import re
import tomllib

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import offline
from tests.offline.learning.simulated import as_log, bench_log, bench_problem, swing, swing_problem

WIDE = {"sin(theta)": 152, "omega": 1.5, "u": 10}


def saved(path, **columns):
    np.savetxt(path, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns), comments="")
    return path


def offered_lines(message):
    return tomllib.loads("\n".join(re.findall(r"^  (\w+ = \{.*)$", message, re.MULTILINE)))


# From the true time, angle from hanging and input, to the file's columns; and the words that must be said.
SLIPS = {
    "hanging zero": (lambda t, a, u: (t, a, u), "gravity has the opposite sign, so the zero of theta hangs"),
    "level zero": (lambda t, a, u: (t, a - math.pi / 2, u), "90 degrees"),
    "sign": (lambda t, a, u: (t, a - math.pi, -u), "u has the opposite sign"),
    "degrees": (lambda t, a, u: (t, np.degrees(a - math.pi), u), "theta is in degrees"),
    "counts": (lambda t, a, u: (t, np.round(a / math.tau * 4096), u), "counts, about 4096 a turn"),
    "microseconds": (lambda t, a, u: (t * 1e6, a - math.pi, u), "time is in microseconds"),
    "unsigned": (lambda t, a, u: (t, a - math.pi, np.round(u * 1000) % 65536), "stored unsigned"),
    "four at once": (lambda t, a, u: (t * 1e3, np.degrees(a) % 360, -u), "milliseconds.*degrees.*hangs.*sign"),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_is_named_and_its_lines_fix_it(tmp_path, slip):
    """Even under a prior so wide that it allows the misread machine."""
    (change, words), terms = SLIPS[slip], WIDE
    time, angle, _, u = swing(amplitude=1.6)
    path = saved(tmp_path / "log.csv", **dict(zip(("time", "theta", "u"), change(time, angle, u), strict=True)))
    with pytest.raises(offline.Refusal, match=words) as refusal:
        offline.fit(swing_problem({}, terms), path).require_unrefuted()
    assert "widen" not in str(refusal.value)
    fixed = offline.fit(swing_problem(offered_lines(str(refusal.value)), terms), path)
    assert not fixed.refuted and not fixed.warnings
    assert np.hstack(fixed.linearization())[1] == pytest.approx([40, -0.3, 10], abs=0.3)


def test_the_lines_keep_what_the_table_already_says(tmp_path):
    time, angle, _, u = swing()
    path = saved(tmp_path / "log.csv", time=time, angle=np.degrees(angle), load=np.round(u * 1000) % 65536)
    table = {"theta": {"column": "angle", "offset": "-pi"}, "u": {"column": "load", "scale": 0.001}}
    assert offered_lines(str(offline.fit(swing_problem(table), path).check)) == {
        "theta": {"column": "angle", "scale": "deg", "offset": "-pi"},
        "u": {"column": "load", "signed_bits": 16, "scale": 0.001},
    }


def test_a_velocity_in_another_unit_gets_its_line(tmp_path):
    time, angle, speed, u = swing()
    path = saved(tmp_path / "log.csv", time=time, theta=angle - math.pi, omega=speed * 60 / math.tau, u=u)
    with pytest.raises(offline.InputError) as error:
        offline.fit(swing_problem({}), path)
    assert offered_lines(str(error.value)) == {"omega": {"column": "omega", "scale": "2*pi/60"}}


def test_only_the_misread_one_of_two_logs_is_named_and_arrays_get_a_formula():
    time, angle, _, u = swing()
    good, bad = (
        offline.Log(time, {"theta": angle - zero}, {"u": u}, name) for name, zero in (("a", math.pi), ("b", 0))
    )
    (finding,) = offline.fit(swing_problem({}), [good, bad]).check.failures
    assert finding.message.startswith("b seems") and "theta = theta - 3.14159" in finding.message


@functools.cache
def cart_columns():
    def rates(t, state):
        _, theta, v, omega = state
        push = math.sin(3 * t) + math.sin(7 * t) - 2 * v
        return [v, omega, push, 30 * math.sin(theta) - 3 * math.cos(theta) * math.sin(3 * t) - 0.1 * omega]

    time = np.arange(600) / 100
    x, theta, _, _ = solve_ivp(rates, (0, 6), [0, math.pi + 1, 0, 0], t_eval=time, rtol=1e-9, atol=1e-9).y
    return {"time": time, "x": x, "theta": theta, "a": np.sin(3 * time), "b": np.sin(7 * time)}


@pytest.mark.parametrize(("name", "scale"), [("x", 0.001), ("theta", -1), ("b", -1)])
def test_among_several_states_and_inputs_the_misread_one_is_found(tmp_path, name, scale):
    problem = offline.make_problem(
        model={"x": "v", "theta": "omega", "v": "0.9*a + 1.1*b - 2*v", "omega": "28*sin(theta) - 3*cos(theta)*a"},
        inputs=["a", "b"],
        angles=["theta"],
        unknown={
            "v": {"terms": {"a": 0.2, "b": 0.2, "v": 0.2}},
            "omega": {"terms": {"sin(theta)": 3, "omega": 0.2, "a*cos(theta)": 0.5}},
        },
    )
    path = saved(tmp_path / "log.csv", **{**cart_columns(), name: cart_columns()[name] / scale})
    assert offered_lines(str(offline.fit(problem, path).check)) == {name: {"column": name, "scale": scale}}


@pytest.mark.parametrize(("gravity", "gain"), [(75, 10), (40, 3.5), (20, 20)])
def test_a_machine_that_is_only_unlike_its_model_is_not_blamed_on_the_log(gravity, gain):
    time, angle, _, u = swing(gravity=gravity, gain=gain)
    problem = swing_problem({}, {"sin(theta)": 2, "omega": 0.5, "u": 0.5})
    fitted = offline.fit(problem, offline.Log(time, {"theta": angle - math.pi}, {"u": u}))
    assert fitted.refuted and not fitted.check.has_slip


def test_a_motor_that_does_nothing_is_no_success_though_no_slip_explains_it():
    time, angle, _, u = swing(gain=0)
    fitted = offline.fit(swing_problem({}, WIDE), offline.Log(time, {"theta": angle - math.pi}, {"u": u}))
    assert not fitted.refuted and "give u a gain of" in fitted.warnings[0]


def test_a_step_longer_than_a_swing_is_refused_in_any_unit():
    time, angle, _, u = swing()
    fitted = offline.fit(swing_problem({}, WIDE), offline.Log(time * 137, {"theta": angle - math.pi}, {"u": u}))
    assert "A step of 2.74 s" in fitted.check.failures[0].message


def test_what_a_proof_needs_and_the_log_does_not_teach_is_a_warning():
    time, angle, _, u = swing(push=0)
    (warning,) = offline.fit(swing_problem({}), offline.Log(time, {"theta": angle - math.pi}, {"u": u})).warnings
    assert "say nothing about u in omega'" in warning
    log = bench_log(0, seconds=2)
    assert not offline.fit(bench_problem(), log).warnings
    assert offline.fit(bench_problem(), as_log(log.time[:9], log.states["theta"][:9], None, np.zeros(9))).warnings


PROBLEM = """
states = ["theta", "omega"]
inputs = ["u"]
angles = ["theta"]
model = {{ theta = "omega", omega = "36*sin(theta) + 9*u" }}
unknown.omega.terms = {{ "sin(theta)" = {deviation}, omega = 0.5, u = 2 }}
limits.u = 2
"""


def command(capsys, *arguments):
    from hil.cli import main

    status = main([str(argument) for argument in arguments])
    return status, "".join(capsys.readouterr())


@pytest.mark.parametrize("deviation", [6, 152])
def test_the_commands_refuse_a_forgotten_zero_and_offer_no_wider_prior(tmp_path, capsys, deviation):
    time, angle, _, u = swing()
    log, problem = saved(tmp_path / "log.csv", time=time, theta=angle, u=u), tmp_path / "rig.toml"
    problem.write_text(PROBLEM.format(deviation=deviation))
    for arguments in (["fit", problem, log], ["synth", problem, "--log", log, "--out", tmp_path / "run"]):
        status, output = command(capsys, *arguments)
        assert status == 1 and 'offset = "-pi"' in output and "wide" not in output.replace(str(tmp_path), "")
    assert not list(tmp_path.glob("run/**/certificate*"))


def test_fit_does_not_end_as_a_success_where_the_gain_stays_unknown(tmp_path, capsys):
    time, angle, _, u = swing(push=0)
    log, problem = saved(tmp_path / "log.csv", time=time, theta=angle - math.pi, u=u), tmp_path / "rig.toml"
    problem.write_text(PROBLEM.format(deviation=6))
    status, output = command(capsys, "fit", problem, log, "--json")
    result = json.loads(output[: output.rindex("}") + 1])
    assert status == 1 and not result["refuted"] and "say nothing about u" in result["warnings"][0]
