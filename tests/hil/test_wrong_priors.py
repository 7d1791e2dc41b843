"""A few seeds of the soak in benchmarks/wrong_priors.py, that its judge can fail, and the drivers that it emulates."""

import re

import numpy as np
import pytest

import hil
import rigs
from benchmarks import wrong_priors
from benchmarks.wrong_priors import BEYOND, INSIDE, TRUE


@pytest.fixture(scope="module")
def deadband(tmp_path_factory):
    case = wrong_priors.random_case(2)
    return case, wrong_priors.judge(case, tmp_path_factory.mktemp("deadband"))


@pytest.mark.slow
def test_a_deadband_is_measured_and_covered_with_no_change_to_the_file(deadband):
    case, endings = deadband
    bench = hil.load_run(endings["plain"].run.folder).rounds[-1].bench
    assert case.fault == "deadband" and "deadband" in [each.effect for each in bench.measurements]
    assert endings["plain"].verdict == TRUE and bench.is_covered_by(endings["plain"].run.certificate)


@pytest.mark.slow
@pytest.mark.parametrize(("share", "verdict"), [(1.01, BEYOND), (0.6, INSIDE)])
def test_the_judge_tells_inside_the_data_from_beyond(deadband, tmp_path, share, verdict):
    case, endings = deadband
    extra = f"300*max(ANGLE - {share * endings['plain'].run.covered['theta'][1]}, 0)"
    tables = {**case.tables, "plant": {"theta": "omega", "omega": f"{case.tables['plant']['omega']} + {extra}"}}
    (tmp_path / "run.toml").write_text(wrong_priors.file_text(tables))
    assert wrong_priors.attacked(endings["plain"].run, tables, tmp_path / "run")[0] == verdict


@pytest.mark.slow
@pytest.mark.parametrize("late", [{"lag": {"torque": 0.3}}, {"outside_delay_ticks": 80}])
def test_validate_refutes_a_certificate_on_a_driver_that_answers_late(deadband, tmp_path, late):
    case, endings = deadband
    (tmp_path / "late.toml").write_text(wrong_priors.file_text({**case.tables, "emulation": late}))
    assert not hil.validate(endings["plain"].run.certificate, tmp_path / "late.toml", starts=64).ok


def test_the_firmware_does_not_add_the_delay_outside_it_and_the_emulated_driver_does(tmp_path):
    tables = wrong_priors.random_case(0, is_sound=True).tables
    tables = {**tables, "plant": {"theta": "omega", "omega": "torque"}}
    tables["hardware"] = {"rate_hz": 500, "delay_ticks": 1, "outside_delay_ticks": 3, "lag": {"torque": 0.02}}
    (tmp_path / "late.toml").write_text(wrong_priors.file_text(tables))
    with rigs.EmulatedRig(tmp_path / "late.toml") as rig:
        client = rig.connect()
        log, truth = client.probe([([0.04], 0.1)]).log, rig.truth()
    assert (client.rig.delay_ticks, client.rig.outside_delay_ticks) == (4, 3)
    sent, logged = truth.time[truth.inputs[:, 0].argmax()], log.time[log.inputs["torque"].argmax()] - 1 / 500
    assert logged - sent == pytest.approx(3 / 500)  # it is logged when it is due to act
    since = np.maximum(log.time - 1 / 500 - logged, 0)
    assert log.states["omega"] == pytest.approx(0.04 * (since - 0.02 * (1 - np.exp(-since / 0.02))), abs=1e-7)


def test_a_large_bias_is_taken_for_a_wrong_zero_and_covered(tmp_path):
    case = wrong_priors.random_case(47)
    ending = wrong_priors.ending(case.tables, case, tmp_path / "run")
    assert case.fault == "bias" and ending.verdict == TRUE
    zero, *others = ending.run.rounds[-1].bench.measurements
    bias = float(re.search(r"torque \+ ([\d.]+)", case.tables["plant"]["omega"])[1])
    assert zero.effect == "zero" and zero.size == pytest.approx(-bias / 0.5886, rel=0.1)  # over m g l
    # A wrong zero pushes by the cosine of the angle, so it leaves a little of a constant bias.
    assert all(each.effect == "other forces" and each.size < bias * (1 - np.cos(np.radians(30))) for each in others)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [149, 151], ids=["friction at rest", "a bias below the noise"])
def test_what_acts_at_the_equilibrium_is_covered(tmp_path, seed):
    endings = wrong_priors.judge(wrong_priors.random_case(seed), tmp_path)
    assert endings["plain"].run.rounds[-1].bench.input_error
    assert [each.verdict for each in endings.values()] == [TRUE, TRUE]
