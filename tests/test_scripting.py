"""What a first script is likely to hand to the Python API."""

import control
import numpy as np
import pytest
import scipy.signal

import firmware_bridge
import hil
import offline
import rigs

A, B = np.array([[0, 1], [4, -0.5]]), np.array([[0], [2]])
TIME = np.arange(5.0)
PROBLEM = offline.make_problem(model={"x": "x + u"}, inputs=["u"], unknown={"x": {"terms": {"x": 0.1}}})


def test_scipys_state_space_is_a_model_too():
    system = scipy.signal.StateSpace(A, B, np.eye(2), np.zeros((2, 1)))
    problem = offline.make_problem(model=system)
    assert (problem.states, problem.inputs) == (("x0", "x1"), ("u0",))
    assert np.array_equal(np.hstack(problem.model.linearization()), np.hstack([A, B]))
    with pytest.raises(offline.InputError, match="2 states and 1 inputs"):
        offline.make_problem(model=system, states=["x"])


@pytest.mark.filterwarnings("error")
def test_a_float32_is_a_number():
    problem = offline.make_problem(model={"x": "u"}, inputs=["u"], limits={"u": np.float32(1.5)})
    assert problem.limits["u"] == (-1.5, 1.5)


@pytest.mark.parametrize(
    ("call", "fix"),
    [
        (lambda: offline.make_problem(model=control.tf([1], [1, 0, -1])), "control.ss"),
        (lambda: offline.make_problem(model=(A, B)), "control.ss"),
        (lambda: offline.Log(TIME, np.ones((5, 2))), "by name"),
        (lambda: offline.Log(TIME, {"x": TIME}, TIME), "by name"),
        (lambda: offline.fit("pendulum", "log.csv"), "load_problem"),
        (lambda: offline.synthesize(PROBLEM, offline.fit(PROBLEM)), "Fit for a log"),
        (lambda: offline.synthesize("cubic.toml"), "load_problem"),
        (lambda: firmware_bridge.make_bundle("certificate.json"), "load_certificate"),
        (lambda: hil.synth(PROBLEM), "offline.synthesize"),
        (lambda: hil.learn(PROBLEM), "a file is needed"),
        (lambda: rigs.EmulatedRig(PROBLEM), "a file is needed"),
    ],
)
def test_the_wrong_kind_of_value_is_answered_with_the_right_one(call, fix):
    with pytest.raises(offline.InputError, match=fix):
        call()


def test_a_client_wants_a_bundle_and_its_recordings_print_short(emulated_rig, certified):
    with emulated_rig("pendulum").connect() as client:
        with pytest.raises(offline.InputError, match="make_bundle"):
            client.push(certified("rigs/pendulum.toml"))
        shown = repr(client.probe([([0.0], 1.0)]))
    assert "500 samples" in shown and "\n" not in shown
