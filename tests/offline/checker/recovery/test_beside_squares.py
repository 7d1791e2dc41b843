"""Lemmas 26 to 28: what a recovery proof adds to sums of squares, against the firmware and the true equations."""

import itertools
import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import offline
from firmware_bridge import SafeController, make_bundle
from firmware_bridge.bundles.coverage import uncovered
from firmware_bridge.machine.rig_config import rig_config
from offline.certificate import certificate_from_json
from offline.checker.recovery.takeover import Settled
from offline.synthesis import with_recovery
from offline.synthesis.proving.reproving import squares_of
from tests.offline.checker.tampering import SAMPLING, becomes, edited, rejection, stored

FOLDER = Path(__file__).parents[3] / "stored" / "format-3-saturating"
PLANT = ("proof", "recovery", "plants", 0)


def data_of(name):
    return json.loads((FOLDER / f"{name}.json").read_text(encoding="utf-8"))


def certificate_of(name):
    return offline.load_certificate(FOLDER / f"{name}.json")


@pytest.mark.parametrize("name", ["taken-over", "wider-clamp"])
def test_it_opens_whole_and_verifies(name):
    assert offline.verify(certificate_of(name))
    assert stored(certificate_of(name)) == data_of(name)


def test_the_verdict_names_the_wider_clamp_and_what_a_take_over_assumes():
    wider, taken = (offline.verify(certificate_of(name)) for name in ("wider-clamp", "taken-over"))
    assert "saturates at these instead: current [0, 3]." in " ".join(wider.proven)
    assert "may exceed them" not in " ".join(taken.proven)
    assert "even from a start in the region" in " ".join(taken.assumed)
    assert "even from a start in the region" not in " ".join(wider.assumed)


@pytest.mark.parametrize(
    ("proven", "measured", "complaint"),
    [(None, 0.0, None), (0.001, 0.001, None), (0.001, 0.0, "a varying state_error"), (None, 0.1, "for state_error")],
)
def test_a_push_needs_a_proof_for_the_whole_error_and_for_its_varying_part(proven, measured, complaint):
    problem, certificate = offline.load_problem(FOLDER / "taken-over.toml"), certificate_of("taken-over")
    bundle, whole = make_bundle(certificate), max(measured, 0.004)
    hardware = replace(problem.hardware, state_error={"theta": whole}, state_offset={"theta": measured})
    certificate = replace(certificate, sampling=replace(certificate.sampling, state_offset=proven and (proven, 0.0)))
    found = uncovered(rig_config(problem), replace(problem, hardware=hardware), bundle, certificate)
    assert [complaint in each for each in found] == [True] * bool(complaint)


def test_the_search_finds_both_again():
    squares = squares_of(certificate_of("taken-over"))
    assert with_recovery(squares).inner_set[0][1] < squares.inner_set[0][1] / 3
    assert with_recovery(squares_of(certificate_of("wider-clamp"))).recovery.input_limits == ((0, 3),)


def without(key):
    return lambda table: {name: value for name, value in table.items() if name != key}


@pytest.mark.parametrize(
    ("name", "path", "change", "reason"),
    [
        ("taken-over", PLANT, without("settled"), "inner_set is smaller"),
        ("taken-over", (*PLANT, "settled"), becomes(None), "in which the sums of squares end"),
        ("taken-over", ("recovery",), lambda claims: {**claims, "input_limits": [[-2, 2]]}, "no band, lag"),
        ("wider-clamp", ("recovery",), without("input_limits"), "a start with gap"),
        ("wider-clamp", ("recovery", "input_limits"), becomes([[0.5, 3]]), "is narrower"),
        ("wider-clamp", (*SAMPLING, "guards"), becomes(None), "needs a guard"),
    ],
)
def test_an_edited_claim_is_rejected(name, path, change, reason):
    assert reason in rejection(edited(data_of(name), path, change))


def test_a_settled_cell_has_the_observer_s_error_the_lag_and_any_queued_input():
    certificate = certificate_of("taken-over")
    steps = Settled.of(certificate).steps.astype(float)
    machine, expected, queued = np.split(steps, [2, 4])
    assert np.abs(expected - machine)[0].sum() > certificate.sampling.state_error[0]
    assert np.abs(machine)[1].sum() > 0
    assert np.abs(queued).sum() == 1.5


@pytest.mark.parametrize("delay", [0, 2])
def test_a_settled_cell_has_a_row_for_each_queued_input(delay):
    data = edited(data_of("taken-over"), (*SAMPLING, "delay_ticks"), becomes(delay))
    settled = Settled.of(certificate_from_json(data, "edited"))
    assert len(settled.centre) == len(settled.frame) == len(settled.steps) == 4 + delay


@pytest.mark.parametrize("half_period", [7, 25, 60, 150])
def test_after_wild_inputs_the_true_pendulum_ends_within_the_bound(half_period):
    certificate = certificate_of("taken-over")
    controller, (theta, omega), torque, step, late = SafeController(certificate), (0.3, 0.0), 0.0, math.tau / 2048, []
    for tick in range(1600):
        wave = (-1) ** (tick // half_period)
        reading = [round((theta + 0.004 * wave) / step) * step, 0.0]
        (command,) = controller(reading, [1.5 * wave]) if tick < 600 else controller(reading)
        for _ in range(4):
            torque += (command - torque) * -math.expm1(-0.5)
            omega += 0.0005 * (31 * math.sin(theta) + 19.4 * torque - 3 * np.sign(omega))
            theta += 0.0005 * omega
        assert abs(theta) < math.radians(45) and not controller.fault
        late += [(theta, omega)] * (tick > 1300)
    assert (np.abs(late) <= np.array(certificate.inner_set)[:, 1]).all()


def test_the_firmware_widens_its_clamp_only_outside_the_region():
    certificate, step = certificate_of("wider-clamp"), 0.02 / 4096
    (low, high), beyond = certificate.input_limits[0], set()
    for ranges, state, side in itertools.product((offline.recovery, offline.reach_from_rest), (0, 1), (0, 1)):
        if (ranges, state) == (offline.reach_from_rest, 1):
            continue
        controller, x = SafeController(certificate), [0.01, 0.0]
        x[state] = ranges(certificate)[state, side]
        for _ in range(300):
            (current,) = controller([round(x[0] / step) * step, 0.0])
            beyond |= {ranges} if controller.fault or not low <= current <= high else set()
            for _ in range(20):
                x[1] += 1e-4 * (10 - 0.001 * current**2 / x[0] ** 2)
                x[0] += 1e-4 * x[1]
            assert 0.002 <= x[0] <= 0.02 and 0 <= current <= 3 and not controller.fault
        assert certificate.inner_set[0][0] <= x[0] <= certificate.inner_set[0][1]
    assert beyond == {offline.recovery}
    assert certificate.control([0.002, 0.0]) == 0 and certificate.control([0.007, 0.0]) >= low
