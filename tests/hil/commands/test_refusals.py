"""No command arms a controller that its rig file does not allow, or that the rig has contradicted."""

import contextlib
import shutil
import signal
from pathlib import Path

import pytest

import hil
import hil.report
import offline
from firmware_bridge import Client, Fault, LinkLost, Mode, RigFault
from rigs.emulator.process import interrupts_deferred

pytestmark = pytest.mark.usefixtures("no_report")

HEAVIER = ('"g/l*sin(theta)', '"1.18*g/l*sin(theta)')
WEAKER = ('"m*g*l*sin(30 deg)"', "0.05")
RATE = "rate_hz = 500"


@pytest.fixture
def own_run(learned):
    return shutil.copytree(learned.folder, "run")


@pytest.mark.parametrize("command", ["run", "push", "export"])
@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (('"45 deg"', '"5 deg"'), "keep theta within"),
        (WEAKER, "torque within"),
        ((RATE, RATE + "\ninput_error = { torque = 0.2 }"), "input_error.torque = 0,"),
        ((RATE, RATE + "\nstate_error = { theta = 0.05 }"), "state_error.theta = 0,"),
    ],
)
def test_a_certificate_must_cover_the_rig_file(upright, learned, rig_file, command, edit, reason):
    ran = upright(command, learned.folder, rig_file(*edit))
    assert ran.status == 2 and reason in ran.err and not Path("controller.bin").exists()


def test_a_file_that_asks_less_is_covered(upright, learned, rig_file):
    assert upright("export", learned.folder, rig_file('"45 deg"', '"60 deg"')).status == 0


def test_a_lowered_limit_holds_on_firmware_that_allows_more(upright, emulated_rig, learned, rig_file):
    rig = emulated_rig(learned.problem_path, clock="real", speed=5)
    assert upright("push", learned.folder, "--port", rig.port).status == 0
    for controller in ([learned.folder], [learned.folder / "controller.bin"], []):
        ran = upright("run", rig_file(*WEAKER), *controller, "--port", rig.port)
        assert ran.status == 2 and "allows only [-0.05, 0.05]" in ran.err
    assert not rig.truth().motor_on.any()
    assert upright("stop", "--forget", "--port", rig.port, "--json").json["bundle"] is None


def test_a_certificate_without_the_pwm_error_does_not_go_to_the_board(upright, emulated_rig, rig_file):
    fitted = "delay_ticks = 1\nencoder_counts = { theta = 16384 }\nencoder_zero = { theta = '180 deg' }"
    hil.synth(rig_file(RATE, f"{RATE}\n{fitted}\ninput_scale = {{ torque = 0.5 }}"), out="run")
    rig = emulated_rig("rig.toml", clock="real")
    for named in (["rig.toml"], []):
        ran = upright("push", "run", *named, "--port", rig.port)
        assert ran.status == 2 and "input_error.torque = 0, but the rig on nucleo" in ran.err
        assert "`upright synth --board nucleo-f446re`" in ran.err


@pytest.mark.slow
def test_synth_can_cover_exported_firmware(upright, rig_file):
    fitted = 'delay_ticks = 1\nencoder_counts = { theta = 16384 }\ndriver = { torque = "pwm-direction" }'
    path = rig_file(RATE, f"{RATE}\n{fitted}")
    for out, board in (("plain", None), ("covering", "export")):
        hil.synth(path, out=out, board=board, time=0, report=False)
        assert upright("export", out, "--format", "arduino", "--out", f"{out}-sketch").status == 0
    assert Path("covering-sketch/controller.bin").exists() and not Path("plain-sketch/controller.bin").exists()


def test_a_channel_that_wraps_must_be_an_angle_of_the_certificate(upright, learned, rig_file):
    hil.synth(rig_file('angles = ["theta"]', ""), out="flat")
    ran = upright("push", "flat", learned.problem_path)
    assert ran.status == 2 and "wraps theta" in ran.err


@pytest.mark.slow
def test_a_copy_in_the_runs_folder_is_refused_too(upright, rig_file):
    with pytest.raises(hil.RunStopped, match="has forgotten"):
        hil.learn(rig_file(*HEAVIER), rounds=1, out="run")
    hil.learn("rig.toml", out="run", resume=True, widen=True)
    for copy in ("run/round-0/copy.json", "run/copy.json", "run/round-1/copy.json"):
        ran = upright("export", shutil.copy("run/round-0/certificate.json", copy))
        assert ran.status == 1 and "refuted" in ran.err
    assert upright("export", "run").status == 0


def test_a_failure_to_forget_is_told_and_ends_the_run(rig_file, monkeypatch):
    def fail(client):
        raise LinkLost("No answer.")

    monkeypatch.setattr(Client, "forget", fail)
    with pytest.raises(hil.RunStopped, match="off, but the rig may STILL STORE"):
        hil.learn(rig_file(*HEAVIER), rounds=1, widen=True)


def test_the_rig_is_off_and_empty_while_the_prior_is_widened(emulated_rig, rig_file, monkeypatch):
    rig, seen = emulated_rig(rig_file(*HEAVIER)), []

    def widen_prior(prior, fitted, real=offline.widen_prior):
        status = clients[-1].status()
        seen.append((status.mode, status.bundle_crc))
        return real(prior, fitted)

    def connect(*arguments, real=rig.connect, **options):
        clients.append(real(*arguments, **options))
        return clients[-1]

    clients = []
    monkeypatch.setattr(rig, "connect", connect)
    monkeypatch.setattr(offline, "widen_prior", widen_prior)
    run = hil.learn(rig, rounds=2, widen=True)
    assert set(seen) == {(Mode.OFF, None)}
    assert run.rounds[1].explored and rig.connect().status().mode == Mode.HOLDING


@pytest.mark.parametrize("fault", ["push=omega:9@2", "push=omega:0.4@2"], ids=["trip", "contradiction"])
def test_what_run_finds_is_remembered_until_it_is_set_aside(upright, own_run, fault):
    ran = upright("run", own_run, "--seconds", 3, "--fault", fault)
    assert ran.status == 1 and "is recorded" in ran.err
    for words in (
        ("run", own_run),
        ("push", "run/controller.bin"),
        ("export", "run/round-0/certificate.json"),
        ("learn", "run/run-problem.toml", "--out", own_run, "--resume"),
    ):
        ran = upright(*words)
        assert ran.status == 1 and "--disturbed" in ran.err
    assert hil.load_run(own_run).certificate is None
    assert "Do not rely" in hil.report.write_report(hil.load_run(own_run)).read_text(encoding="utf-8")
    assert upright("run", own_run, "--seconds", 0.2, "--disturbed").status == 0
    assert "Set aside" in hil.load_run(own_run).rounds[-1].notes[-1] and upright("export", own_run).status == 0


@pytest.mark.slow
def test_resume_keeps_the_trip_of_a_round_that_has_no_log(upright, rig_file):
    def trip(progress):
        if progress.round == 1 and progress.activity == "pushing":
            raise RigFault(Fault.LEFT_REGION)

    with pytest.raises(hil.RunStopped):
        hil.learn(rig_file(), rounds=1, out="run", progress=trip)
    assert upright("learn", "rig.toml", "--out", "run", "--resume").status == 0
    run = hil.load_run("run")
    assert [(each.refuted, each.outcome) for each in run.rounds[1:]] == [(True, "improved"), (False, "replaced")]
    assert "refuted an earlier" in hil.report.write_report(run).read_text(encoding="utf-8")


def test_a_swallowed_ctrl_c_still_stops_the_run(upright, rig_file, monkeypatch):
    def fit(*arguments, real=offline.fit, **options):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return real(*arguments, **options)

    monkeypatch.setattr(offline, "fit", fit)
    assert upright("learn", rig_file(), "--out", "run").status == 130
    assert not Path("run/round-0/log.csv").exists()


def test_a_held_ctrl_c_outlasts_an_error():
    with pytest.raises(KeyboardInterrupt), interrupts_deferred():
        signal.raise_signal(signal.SIGINT)
        raise LinkLost("No answer.")
