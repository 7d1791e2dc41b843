"""Stored certificates of format 3: they verify, each edit to a claim is rejected, and the rig's own code keeps them."""

import itertools
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import offline
from firmware_bridge import SafeController
from offline.checker.recovery.proof import along, loops_of
from offline.synthesis import certify
from tests.offline.checker.tampering import SAMPLING, becomes, edited, rejection, scaled, stored, times

FOLDER = Path(__file__).parents[3] / "stored" / "format-3"
HINTS, PLANT = ("proof", "recovery"), ("proof", "recovery", "plants", 0)
BROKEN = "may break a limit, or a bound that the certificate states"


def data_of(name):
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", ["both", "alone"])
def test_it_opens_whole_and_verifies(name):
    certificate = offline.load_certificate(FOLDER / f"{name}.json")
    verdict = offline.verify(certificate)
    assert verdict and "recovers from a fresh start" in verdict.proven[0]
    assert stored(certificate) == data_of(name)
    assert offline.recovery(certificate)[0, 1] > offline.reach_from_rest(certificate)[0, 1]


def further(data):
    data = edited(data, ("recovery", "ranges", 0), times(1.3))
    return edited(edited(data, (*PLANT, "ends", 0), times(1.3)), ("recovery", "trip"), times(100))


FOR_BOTH_KINDS = [
    (("recovery", "ranges", 0), times(1.01), "leave a gap"),
    (("recovery", "ranges", 0), lambda ends: [ends[1], ends[1]], "leave a gap"),
    (("recovery", "trip"), times(0.9), BROKEN),
    (("assumptions", "state_limits", "theta"), times(0.3), "limit|stays"),
    (("inner_set", "theta"), times(0.9), "inner_set is smaller"),
    ((*PLANT, "ticks"), becomes(3), "does not come home in time"),
    ((*PLANT, "ticks"), becomes(10**9), "asks for over"),
    ((*PLANT, "home"), times(300), "hold the machine"),
    ((*PLANT, "home"), times(0), "singular"),
    (PLANT, lambda plant: {**plant, "round": 1}, "neither round"),
    (
        SAMPLING,
        lambda sampling: {**sampling, "state_offset": [1.0] * len(sampling["state_error"])},
        "more than state_error",
    ),
    ((*HINTS, "plants"), becomes([]), "damaged"),
    ((*HINTS, "cuts"), becomes([0, None, None]), "damaged"),
    ((*HINTS, "turns"), times(0.5), "not orthogonal"),
    ((*HINTS, "channels"), times(0), "singular"),
    ((*HINTS, "estimates"), times(0.01), BROKEN),
    ((*HINTS, "substeps"), becomes(0), "substeps"),
    (("format",), becomes(2), "only a recovery proof"),
]
EDITS = [(name, *edit) for name in ("both", "alone") for edit in FOR_BOTH_KINDS] + [
    ("both", ("recovery", "strides"), times(0.5), BROKEN),
    ("both", ("recovery", "strides"), becomes([]), "wrong number"),
    ("both", ("level",), times(1.2), "level|region"),
    ("both", ("assumptions", "expression_limits"), None, "only a recovery proof"),
    ("alone", ("model", "deviations", "names"), becomes(["gain", "gain"]), "stands twice"),
    ("alone", (*SAMPLING, "observer"), becomes(None), "no observer"),
    ("alone", (*SAMPLING, "guards", "catch"), times(10), "catch level is beyond"),
    ("alone", ("recovery", "risk_per_hour"), becomes(1e12), "no small risk"),
    ("alone", (*PLANT, "ends", 0), lambda ends: np.linspace(ends[0], ends[-1], 6000).tolist(), "over 5000 cells"),
    ("alone", ("level",), times(1.2), "do not cover the region"),
    ("alone", ("inner_level",), times(0.9), "inner_level is below"),
    ("alone", ("recovery", "band"), times(4), "hold the machine"),
    ("alone", ("recovery", "band"), becomes(None), "incomplete"),
    ("alone", ("recovery", "risk_per_hour"), times(1e-9), "more often than is claimed"),
    ("alone", (*HINTS, "deviations"), times(0.5), "more often than is claimed"),
    ("alone", ("assumptions", "expression_limits", "ahead"), times(0.8), BROKEN),
    ("alone", ("assumptions", "input_limits", "command"), times(0.3), "a start|hold the machine"),
    ("alone", (*SAMPLING, "estimation_error"), times(0.9), BROKEN),
    ("alone", (*SAMPLING, "guards", "trip"), times(0.5), "trip level is lower"),
    ("alone", (*SAMPLING, "staleness"), becomes([1, 1, 1]), "only sums of squares"),
    ("alone", (*SAMPLING, "sensors", 0, "offset"), times(5), "a start|hold the machine"),
    ("alone", (*SAMPLING, "sensors", 0, "noise"), times(20), "a start|hold the machine"),
    ("alone", (*SAMPLING, "sensors", 1, "error"), times(50), "a start|hold the machine"),
    ("alone", (*SAMPLING, "rate_hz"), times(0.5), "a start|hold the machine"),
    ("alone", ("controller", "command"), scaled(0.2), "hold the machine"),
    ("alone", ("model", "deviations", "factor"), times(3), "a start|hold the machine"),
    ("alone", ("model", "equations", "disturbances", "load"), times(10), "a start|hold the machine"),
]


@pytest.mark.parametrize(
    ("name", "path", "change", "reason"), EDITS, ids=lambda each: str(each)[:40].partition(" at ")[0]
)
def test_an_edited_claim_is_rejected(name, path, change, reason):
    data = data_of(name)
    if change is None:
        data["assumptions"]["expression_limits"], change = {}, becomes({"theta": [-1, 1]})
    found = rejection(edited(data, path, change))
    assert any(part in found for part in reason.split("|")), found


@pytest.mark.parametrize("name", ["both", "alone"])
def test_cells_that_reach_further_do_not_come_home(name):
    assert "a start with theta" in rejection(further(data_of(name)))


def test_a_term_of_the_law_cannot_be_hidden_by_underflow():
    data = edited(data_of("alone"), ("controller", "command"), lambda terms: [*terms, [[8, 0, 0], 3e5]])
    assert "too small to check" in rejection(edited(data, (*HINTS, "axes"), times(1e47)))


def test_sums_of_squares_alone_prove_a_release_and_no_push():
    jerked = {"x": "v", "v": "a", "a": "20*(u - a)"}
    hardware = {"rate_hz": 100, "encoder_counts": {"x": 4096}}
    brief = {"lyapunov_degree": 2, "iterations": 3}
    problem = offline.make_problem(
        model=jerked, inputs=["u"], limits={"u": 1, "x": 1}, hardware=hardware, synthesis=brief
    )
    squares = certify(problem, problem.model)
    assert offline.recovery(squares)[0] == pytest.approx(offline.reach_from_rest(squares)[0])
    assert not offline.recovery(squares)[1:].any()


@pytest.mark.parametrize("turn", np.arange(0, 6.2, math.pi / 4))
def test_the_firmware_recovers_the_true_pendulum_from_each_end(turn):
    certificate = offline.load_certificate(FOLDER / "both.json")
    doubt = certificate.model.deviations
    gravity, gain = np.array([30, 20]) + doubt.eta * doubt.factor @ [math.cos(turn), math.sin(turn)]
    for state, side in itertools.product((0, 1), repeat=2):
        controller, x, torque, late = SafeController(certificate), [0.0, 0.0], 0.0, []
        x[state] = offline.recovery(certificate)[state, side]
        for tick in range(400):
            (command,) = controller([round(x[0] * 2048 / math.tau) * math.tau / 2048, 0.0])
            for _ in range(20):
                torque += (command - torque) * (1 - math.exp(-0.0005 / 0.002))
                x[1] += 0.0005 * (gravity * math.sin(x[0]) + gain * torque)
                x[0] += 0.0005 * x[1]
            assert abs(x[0]) < math.radians(45) and not controller.fault
            late += [x.copy()] * (tick > 300)
        low, high = np.array(certificate.inner_set).T
        assert (low <= late).all() and (late <= high).all()


def test_a_constant_error_moves_the_point_of_rest_as_the_rigs_own_code_does():
    stored_one = offline.load_certificate(FOLDER / "both.json")
    sampling = replace(stored_one.sampling, state_error=(0.01, 0.0), state_offset=(0.01, 0.0))
    certificate, plant = replace(stored_one, sampling=sampling), stored_one.proof["recovery"]["plants"][0]
    loop = next(loops_of(certificate, None))
    states = loop.start(along(certificate, 0, 0.0, 0.0), np.array(plant["metric"]))
    assert not (states.advance(loop.holding.first, 1) or states.advance(loop.holding.later, 2 * plant["ticks"]))
    controller, x = SafeController(stored_one), np.zeros(2)
    for _ in range(2 * plant["ticks"]):
        x += certificate.model.mean(x[None], np.array([controller([x[0] + 0.01, 0.0])]))[0] / sampling.rate_hz
    assert abs(x[0]) > 0.01 and states.columns[0, sum(loop.groups) - 1] == pytest.approx(x[0], rel=0.1)
