"""What users have stored must open in every later release. Never rewrite tests/stored: add a folder beside it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import firmware_bridge
import hil
import offline
from tests.firmware_bridge.bench import Bench

STORED = Path(__file__).parent / "stored" / "format-1"
RUN = STORED / "run"
FORMAT_2 = STORED.with_name("format-2")


@pytest.fixture
def problem():
    return offline.load_problem(RUN / "run-problem.toml")


def test_the_problem_file(problem):
    assert problem.limits["torque"] == (-0.4, 0.5)
    assert problem.hardware.encoder_counts == {"theta": 65536}
    assert problem.model.linearization()[0].tolist() == [[0, 1], [20, -1]]


def test_the_certificate():
    certificate = offline.load_certificate(RUN / "certificate.json")
    assert offline.verify(certificate)
    assert np.degrees(offline.reach_from_rest(certificate)[0, 1]) == pytest.approx(19.6, abs=0.1)


def test_the_log(problem):
    log, table = offline.read_log(RUN / "round-0/log.csv", problem), RUN / "round-0/log.csv"
    assert np.array_equal(log.states["omega"], np.loadtxt(table, delimiter=",", skiprows=1)[:, 2])


def test_the_run_opens_reports_and_resumes(tmp_path):
    folder = shutil.copytree(RUN, tmp_path / "run")
    run = hil.load_run(folder)
    assert [each.outcome for each in run.rounds] == ["prior", "improved"]
    hil.write_report(run)
    assert "stored" in (folder / "report.html").read_text(encoding="utf-8")
    resumed = hil.learn(RUN / "run-problem.toml", rounds=2, out=folder, resume=True, report=False)
    assert (resumed.status, len(resumed.logs)) == ("finished", 2)


@pytest.mark.parametrize("source", ["bundle", "flash"])
def test_the_controller_balances(problem, source):
    bench, bundle = Bench(problem, slot_bytes=16384), firmware_bridge.load_bundle(RUN / "controller.bin")
    if source == "flash":
        stored = (STORED / "flash.bin").read_bytes()
        bench.board.flash[: len(stored)] = stored
        bench.board.boot()
    bench.state[0] = 0.1
    client = bench.connect(bundle if source == "bundle" else None, arm=True)
    bench.run(3)
    assert client.status().bundle_crc == bundle.crc
    assert abs(bench.state[0]) < 0.04


def test_the_problem_file_with_mechanics():
    problem = offline.load_problem(FORMAT_2 / "problem.toml")
    lean, weight, inertia = np.radians(10), 0.2 * 9.81 * 0.3, 0.2 * 0.3**2
    assert problem.hardware.encoder_counts == {"theta": 4096}
    assert problem.model.deviations.names == ("m", "drag")
    assert problem.model.operating_point == pytest.approx([lean, 0, -weight * np.sin(lean)])
    assert problem.model.linearization()[0][1] == pytest.approx(np.array([weight * np.cos(lean), -0.002]) / inertia)


def test_the_certificate_of_format_2_opens_whole_and_verifies():
    """It is the certificate.json of `upright synth tests/stored/format-2/problem.toml --out run`."""
    certificate = offline.load_certificate(FORMAT_2 / "certificate.json")
    stored = json.loads((FORMAT_2 / "certificate.json").read_text(encoding="utf-8"))
    assert json.loads(json.dumps(certificate.to_json())) == stored
    assert certificate.format == 2 and offline.verify(certificate)
    assert certificate.sampling.observer.nonlinear and certificate.sampling.guards
    assert certificate.outer_level > certificate.level
    assert np.degrees(offline.reach_from_rest(certificate)[0]) == pytest.approx([-23.8, 43.8], abs=0.1)
    assert np.degrees(certificate.inner_set[0]) == pytest.approx([6.95, 13.1], abs=0.1)


def test_the_certificate_of_format_2_holds_its_problem_at_the_lean():
    model = offline.load_problem(FORMAT_2 / "problem.toml").model
    certificate = offline.load_certificate(FORMAT_2 / "certificate.json")
    controller, state = firmware_bridge.SafeController(certificate), np.radians([30.0, 0.0])
    controller.reset(state)
    for _ in range(400):
        torque = controller([state[0], np.nan])
        for _ in range(4):
            state = state + model.mean(state, torque) / 800
    assert np.degrees(state[0]) == pytest.approx(10, abs=0.1)
