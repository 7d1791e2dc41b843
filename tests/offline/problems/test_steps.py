"""A stepper's steps as errors of position, against closed forms."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from firmware_bridge.bundles import coverage
from firmware_bridge.machine.rig_config import rig_config
from offline import make_problem
from offline.problems.steps import with_steps_as_inputs, with_steps_as_positions
from offline.synthesis.designs.setting import make_setting
from offline.synthesis.sampling import sampling_of

STEP = 0.04 / 1600
STRAY = STEP / 2 + 2e-5 * 0.5  # half a step, and what the timer is late at the speed's limit


def cart(pole="k*q - lever*u", hardware=(), **tables):
    parts = {"sensor": {"x": "steps"}, "driver": {"u": "step-direction"}, "travel_per_turn": {"x": 0.04}}
    problem = make_problem(
        model={"x": "v", "v": "u", "q": "w", "w": pole},
        inputs=["u"],
        parameters={"k": 25, "lever": 2.5},
        limits={"u": 10, "v": 0.5},
        hardware={"rate_hz": 100, "encoder_counts": {"x": 1600, "q": 4096}, **parts, **dict(hardware)},
        **tables,
    )
    return with_steps_as_positions(with_steps_as_inputs(problem))


def test_a_pole_gets_its_lever_twice_once_directly_and_once_through_gravity():
    hardware = cart(hardware={"state_error": {"q": 1e-3}, "input_error": {"u": 0.1}}).hardware
    assert hardware.state_error == pytest.approx({"x": STRAY - STEP / 2, "q": 1e-3 + 2 * 2.5 * STRAY}, rel=1e-3)
    assert hardware.input_error["u"] == pytest.approx(0.1, rel=1e-3)


def test_the_error_holds_for_the_longest_lever_that_the_prior_allows():
    problem = cart(tolerances={"lever": "30%"}, synthesis={"eta": 3})
    assert problem.hardware.state_error["q"] == pytest.approx(2 * 2.5 * 1.3 * STRAY, rel=0.01)


@pytest.mark.parametrize(
    "changes",
    [{"pole": "-k*q - 0.1*w - lever*u"}, {"hardware": {"encoder_counts": {"x": 1600}}}],
    ids=["crane", "gyro"],
)
def test_a_resonance_or_a_rate_that_is_read_leaves_them_in_the_input(changes):
    hardware = cart(**changes).hardware
    assert not hardware.state_error and hardware.input_error["u"] == pytest.approx(3 * STEP * 100**2)


def test_the_rig_keeps_its_configuration_and_takes_a_proof_of_either_kind():
    new = cart(hardware={"input_error": {"u": "1/3"}})
    old, rig = with_steps_as_inputs(new), rig_config(new)
    assert old.hardware.input_error["u"] == pytest.approx(1 / 3 + 0.75) and rig_config(old).to_bytes() == rig.to_bytes()

    setting = make_setting(new, new.model)

    def complaints(state_error, input_error):
        errors = [state_error.get(name, 0.0) for name in new.states]
        sampling = replace(sampling_of(setting), state_error=tuple(errors), input_error=(input_error,))
        names = {"states": new.states, "inputs": new.inputs, "model": new.model, "equilibrium": [0] * 4}
        limits = {"state_limits": new.limits_of(new.states), "input_limits": new.limits_of(new.inputs)}
        certificate = SimpleNamespace(**names, **limits, sampling=sampling, input_as_state=False, recovery=None)
        return coverage.uncovered(rig, new, SimpleNamespace(mismatch=lambda _: None), certificate)

    assert not complaints({}, 1 / 3 + 0.75)
    assert not complaints(new.hardware.state_error, new.hardware.input_error["u"])
    assert "state_error.q" in complaints({}, 0.5)[-1]
