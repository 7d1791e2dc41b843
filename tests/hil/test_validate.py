import dataclasses
import functools
import json
import math
import tomllib

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov

import offline
import rigs
from firmware_bridge import SafeController
from hil.validation import attracted_slice, recoverable_slice, validate
from hil.validation.attack import simulation
from hil.validation.closed_loop import Outcome, close_loop
from offline import Certificate, InputError, Refusal, make_problem, region
from offline.certificate import GuardLevels, Sampling
from offline.polynomial import Polynomial
from offline.problems.encoders import encoders
from tests.made_once import some_certificate

x, y = Polynomial.variable(2, 0), Polynomial.variable(2, 1)
VAN_DER_POL = {"x": "-y", "y": "x + (x^2 - 1)*y"}
VAN_DER_POL_V = 1.5 * x * x - x * y + y * y


@pytest.fixture
def system(tmp_path):
    def write(model, inputs=(), more=""):
        equations = "\n".join(f'{name} = "{text}"' for name, text in model.items())
        text = f"states = {json.dumps(list(model))}\ninputs = {json.dumps(list(inputs))}\n[model]\n{equations}\n{more}"
        (tmp_path / "system.toml").write_text(text)
        return rigs.load_rig(tmp_path / "system.toml")

    return write


def claim(rig, lyapunov, level, *laws, inner=0.0, window=None):
    """A certificate with no proof, which is all that validate reads."""
    problem, model = rig.problem, rig.problem.model
    rates = problem.synthesis.input_as_state
    hardware = problem.hardware
    return Certificate(
        name="claim",
        lyapunov=lyapunov,
        level=level,
        inner_level=inner,
        controller=dict(zip(model.inputs, laws, strict=True)),
        model=model,
        state_limits=problem.limits_of(model.states),
        input_limits=problem.limits_of([""] * len(laws) if rates else model.inputs),
        input_as_state=rates,
        sampling=window and Sampling(hardware.rate_hz, hardware.delay_ticks, encoders(problem), window, (), (), (), ()),
    )


def quadratic(a):
    p = solve_continuous_lyapunov(np.transpose(a), -np.eye(len(a)))
    return sum((Polynomial.variable(len(a), i) * Polynomial.linear(row) for i, row in enumerate(p)), Polynomial(len(a)))


def kinds(validation):
    return {example.kind for example in validation.counterexamples}


TRAP = "(((x+2*y)^2 + (3*x+4*y)^2)*((2*y-x)^2 + (4*y-3*x)^2) - 1)"
KNOWN = {
    "cubic": ({"x": "-x + x^3"}, Polynomial(1, {(2,): 1.0}), 1.0),
    "parrilo": ({"x": "-x + y", "y": "0.1*x - 2*y - x^2 - 0.1*x^3"}, x * x + y * y, 7.11147),
    "van der pol": (VAN_DER_POL, VAN_DER_POL_V, 2.304478),
    "trap": ({"x": f"{TRAP}*(400*x^3 - 768*x*y^2)", "y": f"{TRAP}*(1600*y^3 - 768*x^2*y)"}, x * x + y * y, 0.05),
    "badly scaled": (
        {"x": "-1e-4*1e6*y", "y": "1e-4*(1e-3*x/1e3 + ((x/1e3)^2 - 1)*y)"},
        VAN_DER_POL_V.compose([1e-3 * x, 1e3 * y]) * 1e8,
        2.304478e8,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_levels_pass_just_below_and_fail_just_above(system, name):
    model, lyapunov, level = KNOWN[name]
    rig = system(model)
    sound = validate(claim(rig, lyapunov, 0.9999 * level), rig, starts=1024)
    assert sound.ok
    assert "[model] stood in" in sound.summary()
    assert "V rose" in kinds(validate(claim(rig, lyapunov, 1.01 * level), rig, starts=1024))


@pytest.mark.parametrize(
    ("model", "a"),
    [
        ({"x": "-x + y", "y": "-1e7*y"}, [[-1, 1], [0, -1e7]]),
        ({"x": "-1e-7*x", "y": "-1e-6*y"}, [[-1e-7, 0], [0, -1e-6]]),
        ({"x": "y - 1e-6*x", "y": "-x - 1e-6*y"}, [[-1, 0], [0, -1]]),
        ({"x": "-x^3", "y": "-1e3*y"}, [[-1, 0], [0, -1]]),
    ],
    ids=["stiff", "slow", "barely damped", "stiff only near the origin"],
)
def test_hard_integration_raises_no_false_alarm(system, model, a):
    rig = system(model)
    result = validate(claim(rig, quadratic(a), 1.0), rig, starts=128)
    assert (result.ok, result.failed_starts) == (True, 0)
    assert bool(result.undecided_starts) == ("1e-6*x" in model["x"])


def test_an_undamped_oscillator_and_a_line_of_equilibria_fail_to_settle(system):
    for model in ({"x": "y", "y": "-x"}, {"x": "0", "y": "-y"}):
        rig = system(model)
        assert kinds(validate(claim(rig, x * x + y * y, 1.0), rig, starts=32)) == {"failed to settle"}


def test_the_certified_share_of_van_der_pol_is_its_ellipse_over_the_limit_cycle(system):
    rig = system(VAN_DER_POL)
    certificate = claim(rig, VAN_DER_POL_V, 2.3)
    result = validate(certificate, rig)
    assert result.certified_share == pytest.approx(math.pi * 2.3 / math.sqrt(1.25) / 13.7222, rel=0.02)
    assert not result.share_is_upper_bound
    assert attracted_slice(certificate, rig).area == pytest.approx(13.7222, rel=0.01)
    assert recoverable_slice(rig).area == pytest.approx(13.7222, rel=0.01)


def test_a_counterexample_replays_in_scipy():
    rig = rigs.load_rig("pendulum")
    certificate = claim(rig, 3.9 * x * x + 1.4 * x * y + 0.2 * y * y, 1.5, -1.2 * x - 0.2 * y)
    result = validate(certificate, rig, starts=512)
    assert kinds(result) >= {"left the region", "broke a limit", "V rose"}
    assert json.loads(json.dumps(result.to_json(), allow_nan=False))["ok"] is False
    for example in result.counterexamples:
        span, start = (0, example.time_s), list(example.start.values())
        end = solve_ivp(lambda _, z: rig.plant.rates(z, certificate.control(z)), span, start, rtol=1e-10, atol=1e-12).y[
            :, -1
        ]
        assert end == pytest.approx(list(example.state.values()), rel=1e-3)
        assert certificate.contains(start)
        assert example.kind != "left the region" or not certificate.contains(end)


def test_it_is_the_plant_that_is_simulated(system):
    rig = system({"x": "-x", "y": "-y"}, more='[plant]\nx = "-x + 4*x^3"\ny = "-y"')
    assert validate(claim(rig, x * x + y * y, 0.24), rig, starts=256).ok
    assert "left the region" in kinds(validate(claim(rig, x * x + y * y, 0.3), rig, starts=256))


def test_a_plant_that_is_undefined_in_the_region_is_a_counterexample(system):
    rig = system({"x": "-x", "y": "-y"}, more='[plant]\nx = "-x*sqrt(0.5 - y)"\ny = "-y"')
    assert "undefined" in validate(claim(rig, x * x + y * y, 1.0), rig, starts=64).summary()


def test_two_inputs_with_uneven_limits(system):
    rig = system({"x": "x + a", "y": "y + b"}, "ab", "[limits]\na = 10\nb = [-10, 2]")
    assert validate(claim(rig, x * x + y * y, 0.99, -2 * x, -2 * y), rig, starts=256).ok
    (example, *_) = validate(claim(rig, x * x + y * y, 1.05, -2 * x, -2 * y), rig, starts=256).counterexamples
    assert (example.kind, example.detail[:6]) == ("broke a limit", "b is 2")


@pytest.mark.parametrize("window", [None, 1])
def test_input_as_state(system, window):
    rig = system({"x": "x + u"}, "u", "[limits]\nu = 3\n[synthesis]\ninput_as_state = true\n[hardware]\nrate_hz = 500")
    lyapunov = quadratic([[1, 1], [-6, -4]])
    assert validate(claim(rig, lyapunov, 0.1, -6 * x - 4 * y, window=window), rig, starts=256).ok
    assert "broke a limit" in kinds(validate(claim(rig, lyapunov, 5.0, -6 * x - 4 * y, window=window), rig, starts=256))


@pytest.mark.parametrize(("gain", "delay", "ok"), [(150, 0, True), (250, 0, False), (20, 1, True), (110, 1, False)])
def test_hold_and_delay_destabilise_where_the_closed_form_says(system, gain, delay, ok):
    # x' = u at 100 Hz is stable for gains below 200, and with a tick of delay below 100.
    rig = system({"x": "u"}, "u", f"[hardware]\nrate_hz = 100\ndelay_ticks = {delay}")
    state = Polynomial.variable(1, 0)
    assert validate(claim(rig, state * state, 1.0, -gain * state), rig, starts=64).ok
    assert validate(claim(rig, state * state, 1.0, -gain * state, window=1), rig, starts=64).ok == ok


@pytest.mark.parametrize("flaw", ["encoder_counts = { x = 2000 }", "[emulation]\nnoise = { x = 0.002 }", "friction"])
def test_sensors_and_friction_need_an_inner_set(system, flaw):
    flaw = '[plant]\nx = "y"\ny = "x + u - 0.02*sign(y)"' if flaw == "friction" else flaw
    rig = system({"x": "y", "y": "x + u"}, "u", f"[hardware]\nrate_hz = 200\n{flaw}")
    certificate = claim(rig, quadratic([[0, 1], [-2, -2]]), 4.0, -3 * x - 2 * y, window=8)
    assert not validate(certificate, rig, starts=64).ok
    assert validate(dataclasses.replace(certificate, inner_level=0.5), rig, starts=64).ok


@pytest.mark.parametrize(("error", "rest"), [("input_error = { u = 0.2 }", 0.1), ("state_error = { x = 0.2 }", 0.3)])
def test_stated_errors_shift_the_rest_point_as_the_closed_form_says(system, error, rest):
    # Under u = -3 (x + e) + d, x' = x + u comes to rest at (d - 3 e) / 2.
    rig = system({"x": "x + u"}, "u", f"[hardware]\nrate_hz = 200\n{error}")
    state = Polynomial.variable(1, 0)
    for share, ok in ((1.02, True), (0.98, False)):
        certificate = claim(rig, state * state, 1.0, -3 * state, inner=(share * rest) ** 2, window=1)
        assert validate(certificate, rig, starts=64).ok == ok
    too_small = claim(rig, state * state, (0.98 * rest) ** 2, -3 * state, inner=(0.97 * rest) ** 2, window=1)
    assert "left the region" in kinds(validate(too_small, rig, starts=64))


@pytest.mark.parametrize("sensor", ["", "encoder_counts = { x = 16384 }"])
def test_stated_errors_raise_no_false_alarm_on_a_proven_certificate(system, sensor):
    errors = "state_error = { x = 0.0003, y = 0.02 }\ninput_error = { u = 0.05 }\n[emulation]\nnoise = { x = 5e-5 }"
    settings = "[limits]\nu = 1\nx = 0.5\n[synthesis]\nlyapunov_degree = 2\ncontroller_degree = 1"
    rig = system({"x": "y", "y": "x + u"}, "u", f"{settings}\n[hardware]\nrate_hz = 200\n{sensor}\n{errors}")
    assert validate(some_certificate(rig.problem), rig, starts=256).ok


MAGLEV = """
states = ["gap", "v"]
inputs = ["current"]
parameters = { k = 6.53e-5 }
tolerances = { k = "3%" }
model = { gap = "v", v = "9.81 - k*current^2/(2*0.068*gap^2)" }
equilibrium = { gap = 0.006 }
limits = { current = [0, 3], gap = [0.001, 0.014] }
synthesis = { lyapunov_degree = 2, controller_degree = 1 }
hardware = { rate_hz = 1000, delay_ticks = 2, encoder_counts = { gap = 4096 }, travel_per_turn = { gap = 0.014 } }
"""


@functools.cache
def levitator():
    return some_certificate(make_problem(**tomllib.loads(MAGLEV)))


@pytest.fixture
def magnet(tmp_path):
    def write(strength):
        (tmp_path / "maglev.toml").write_text(f"{MAGLEV}\n[emulation.parameters]\nk = {6.53e-5 * strength}")
        return rigs.load_rig(tmp_path / "maglev.toml")

    return write


@pytest.mark.slow
def test_an_observed_certificate_holds_within_its_doubt_and_is_refuted_beyond(magnet):
    assert validate(levitator(), magnet(0.98), starts=512).summary().startswith("No counterexample in 512")
    result = validate(levitator(), magnet(0.5), starts=512)
    assert "left the region" in kinds(result)
    for example in result.counterexamples:
        start, (low, high) = np.array(list(example.start.values())), offline.recovery(levitator()).T
        is_a_recovery = (start != levitator().equilibrium).sum() == 1 and (low <= start).all() and (start <= high).all()
        assert levitator().contains(start) or is_a_recovery
        value = levitator().lyapunov(list(example.state.values()))
        assert example.kind != "left the region" or value > levitator().highest_level


def test_the_observer_is_simulated_as_the_rig_runs_it(magnet):
    certificate, rig = levitator(), magnet(0.98)
    starts, step = region.boundary(certificate, 4), certificate.sampling.encoders[0].step
    run = simulation(close_loop(certificate, rig), (Outcome.LOST,), 0.1 * certificate.level)
    ends, controller = run(starts - certificate.equilibrium), SafeController(certificate)
    for state, end, time_s in zip(starts, ends.states, ends.times_s, strict=True):
        controller.reset(state)
        for _ in range(round(time_s * 1000)):
            u = controller([round(state[0] / step) * step, math.nan])
            state = solve_ivp(lambda _, z, u=u: rig.plant.rates(z, u), (0, 1e-3), state, rtol=1e-9, atol=1e-12).y[:, -1]
        assert time_s > 0.003 and end == pytest.approx(state - certificate.equilibrium, rel=1e-3, abs=1e-7)


def test_a_false_inner_set_trip_level_or_observer_is_refuted(magnet):
    certificate, rig = levitator(), magnet(0.98)
    sampling, level = certificate.sampling, certificate.level

    def found(**changes):
        return validate(dataclasses.replace(certificate, **changes), rig, starts=64)

    narrow = found(inner_set=((0.006 - 5e-6, 0.006 + 5e-6), (-1, 1)))
    assert kinds(narrow) == {"failed to settle"} and narrow.counterexamples[0].detail.startswith("gap is 0.006")
    early = dataclasses.replace(sampling, guards=GuardLevels(0.1 * level, 0.2 * level, 0.8 * level))
    assert kinds(found(sampling=early)) == {"tripped the guard"}
    blind = dataclasses.replace(sampling.observer, correction=((0.0, 0.0), (0.0, 0.0)))
    assert "left the region" in kinds(found(sampling=dataclasses.replace(sampling, observer=blind)))


def test_slices_lie_about_the_equilibrium(magnet, system):
    found = attracted_slice(levitator(), magnet(0.98), points=41)
    assert found.inside[np.abs(found.y).argmin(), np.abs(found.x - 0.006).argmin()] and found.x.min() >= 0.001
    # x' = x + u with u within [-5, -2] is recovered from 2 < x < 5, wherever between them it is held.
    more = "[equilibrium]\nx = 3\ny = 1\n[limits]\nu = [-5, -2]\ny = [0, 2]"
    found = recoverable_slice(system({"x": "x + u", "y": "1 - y"}, "u", more))
    assert found.x[found.inside.any(axis=0)][[0, -1]] == pytest.approx([2, 5], abs=0.05)


def test_a_stiff_plant_under_sampling(system):
    rig = system({"x": "y", "y": "1e6*(u - y)"}, "u", "[hardware]\nrate_hz = 100")
    assert validate(claim(rig, x * x + 1e-3 * y * y, 1.0, -5 * x, window=1), rig, starts=64).ok


def test_the_pendulums_recoverable_area():
    found = recoverable_slice("pendulum", ("theta", "omega"))
    assert found.area == pytest.approx(8.271, rel=0.005)
    at_rest = found.inside[np.abs(found.y).argmin()]
    assert math.degrees(found.x[at_rest].max()) == pytest.approx(30, abs=0.6)
    assert not found.cut_off


def test_a_slice_of_three_states_matches_the_closed_form(system):
    # An unstable mode x' = a*x + u can be recovered from |x| < limit / a, and no further.
    rig = system({"x": "x + a", "z": "-z", "y": "4*y + b"}, "ab", "[limits]\na = 3\nb = 1")
    assert recoverable_slice(rig, (0, 2)).area == pytest.approx(6 * 0.5, rel=0.02)


def test_what_cannot_be_simulated_gets_a_message(system):
    rig = system(VAN_DER_POL)
    with pytest.raises(InputError, match="made for"):
        validate(claim(rig, VAN_DER_POL_V, 1.0), "pendulum")
    with pytest.raises(Refusal, match="not a bounded set"):
        validate(claim(rig, x * x - y * y, 1.0), rig)
    with pytest.raises(InputError, match="two different states"):
        recoverable_slice(rig, ("x", "z"))
