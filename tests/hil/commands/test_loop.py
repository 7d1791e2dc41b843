"""`hil.learn`: Algorithm 1, its folder, and what it does when the data or the link turn against it."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import chi2

import hil
import hil.loop.certifying
import offline
from firmware_bridge import Mode, load_bundle, make_bundle
from offline import InputError, Refusal, region
from tests.made_once import FEW_STEPS

pytestmark = pytest.mark.usefixtures("no_report")

HEAVIER = ('"g/l*sin(theta)', '"1.18*g/l*sin(theta)')


def results(folder):
    files = (path for path in Path(folder).rglob("*") if path.name in ("certificate.json", "log.csv", "controller.bin"))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def interrupt_when(condition):
    def watch(progress):
        if condition(progress):
            raise KeyboardInterrupt

    return watch


def halfway_through(number):
    return lambda now: (
        now.round == number and now.status and now.status.mode == Mode.EXPLORING and now.status.seconds_left < 1
    )


def test_the_folder_is_as_the_contract_says(learned):
    files = results(learned.folder)
    assert set(files) == {
        *(f"round-{k}/certificate.json" for k in range(3)),
        *(f"round-{k}/log.csv" for k in range(2)),
        "certificate.json",
        "controller.bin",
    }
    assert files["certificate.json"] == files["round-2/certificate.json"]
    assert files["controller.bin"] == make_bundle(learned.certificate).data
    assert files["round-0/log.csv"].startswith(b"time,theta,omega,torque\n")
    assert (learned.folder / "report.html").stat().st_size > 10_000
    assert all(offline.verify(learned.folder / name) for name in files if name.endswith(".json"))
    assert "finished at round 2" in repr(learned) and "emulated" in repr(learned)


def test_learning_grows_the_region_and_each_log_lies_in_its_own(learned):
    volumes = [region.volume(each.certificate) for each in learned.rounds]
    assert volumes == sorted(volumes) and volumes[-1] > 1.3 * volumes[0]
    for each in learned.rounds[:-1]:
        assert len(each.log) == 1000
        assert each.certificate.contains(np.column_stack(list(each.log.states.values()))).all()
        assert {"bound", "region"} <= {finding.name for finding in each.findings if finding.ok}


def test_the_rounds_risks_add_up_to_that_of_the_run(learned):
    posteriors = [each.certificate.model.unknown[0] for each in learned.rounds]
    assert 0.0099 < sum(chi2.sf(posterior.eta**2, len(posterior.names)) for posterior in posteriors) <= 0.01


def test_a_run_loads_as_it_was(learned):
    loaded = hil.load_run(learned.folder)
    assert json.dumps(loaded.to_json()) == json.dumps(learned.to_json())
    assert np.array_equal(loaded.fit.model.unknown[0].mean, learned.fit.model.unknown[0].mean)


@pytest.mark.slow
def test_a_seed_repeats_to_the_byte_in_another_process(learned, spawn, rig_file):
    process = spawn("learn", rig_file(), "--rounds", 2, "--seed", 1, "--out", "same", "--json")
    assert json.loads(process.communicate()[0])["emulated"] and process.returncode == 0
    assert results("same") == results(learned.folder)
    other = hil.learn(rig_file(), rounds=1, seed=2, out="other")
    assert not np.array_equal(other.rounds[0].log.inputs["torque"], learned.rounds[0].log.inputs["torque"])


def test_the_rig_truly_stays_up_and_ends_with_the_final_controller(emulated_rig, rig_file):
    rig = emulated_rig(rig_file())
    run = hil.learn(rig, rounds=2, out="run")
    status, truth = rig.connect().status(), rig.truth()
    assert (status.mode, status.on_trial) == (Mode.HOLDING, False)
    assert status.bundle_crc == load_bundle("run/controller.bin").crc
    caught = truth.motor_on.argmax()
    assert truth.motor_on[caught:].all()
    assert np.any([each.certificate.contains(truth.states[caught:]) for each in run.rounds], axis=0).all()


@pytest.mark.parametrize("outcome", ["smaller", "nothing"])
def test_a_round_that_does_no_better_keeps_the_last_certificate(rig_file, monkeypatch, outcome):
    def certify(problem, model, start, progress, advise, real=hil.loop.certifying.certify, **options):
        if start and outcome == "nothing":
            raise Refusal("The solver failed.")
        return dataclasses.replace(start, level=start.level / 2) if start else real(problem, model, start, progress)

    monkeypatch.setattr(hil.loop.certifying, "certify", certify)
    notes = []
    # Long and far enough for the fit to lie within the prior, which then covers it.
    rig = rig_file("seconds = 2", "seconds = 5", f"iterations = {FEW_STEPS}", f"iterations = {3 * FEW_STEPS}")
    run = hil.learn(rig, rounds=1, out="run", progress=lambda progress: notes.append(progress.note))
    assert run.rounds[1].outcome == "kept" and any("so it is kept" in note for note in notes)
    assert results("run")["certificate.json"] == results("run")["round-0/certificate.json"]


def test_a_plant_outside_the_prior_gives_no_certificate_until_the_prior_is_widened(upright, emulated_rig, rig_file):
    rig = emulated_rig(rig_file(*HEAVIER))
    rig.connect().mark_checked()
    with pytest.raises(hil.RunStopped, match="contradict") as stopped:
        hil.learn(rig, rounds=1, out="run")
    assert stopped.value.run.status == "refuted" and stopped.value.run.certificate is None
    assert rig.connect().status().mode == Mode.OFF and rig.connect().status().bundle_crc is None
    assert not rig.connect().status().checked
    for words in (
        ("learn", "rig.toml", "--out", "run", "--resume"),
        ("export", "run/round-0/certificate.json"),
        ("push", "run"),
    ):
        assert upright(*words).status == 1
    assert set(results("run")) == {"round-0/certificate.json", "round-0/log.csv"}

    run = hil.learn("rig.toml", out="run", resume=True, widen=True)
    assert run.rounds[1].outcome == "replaced" and "widened" in run.notes[-1]
    assert hil.validate(run.certificate, "rig.toml", starts=256).ok
    assert not hil.load_run("run").fit.refuted


def test_ctrl_c_does_not_leave_the_rig_running_on_a_refuted_controller(emulated_rig, rig_file):
    rig = emulated_rig(rig_file(*HEAVIER))
    with pytest.raises(KeyboardInterrupt):
        hil.learn(rig, rounds=1, widen=True, progress=interrupt_when(lambda now: now.round == 1 and now.status))
    assert rig.connect().status().mode == Mode.OFF


def test_ctrl_c_in_the_search_after_a_refutation_says_how_to_resume(emulated_rig, rig_file):
    rig = emulated_rig(rig_file(*HEAVIER))
    with pytest.raises(KeyboardInterrupt) as caught:
        hil.learn(rig, rounds=1, widen=True, progress=interrupt_when(lambda now: now.round == 1))
    assert rig.connect().status().mode == Mode.OFF
    assert "--resume --widen" in caught.value.__notes__[0]  # --resume alone would call the data a disturbance


def test_a_plant_that_falls_at_once_gives_no_certificate_even_when_resumed(rig_file):
    for options in ({}, {"resume": True}):
        with pytest.raises(hil.RunStopped, match="fault 1"):
            hil.learn(rig_file(), rounds=1, out="run", faults=["reversed-motor@0.5"], **options)
        assert set(results("run")) <= {"round-0/certificate.json", "round-0/log.csv"}


def test_a_reversed_motor_is_named_before_the_rig_is_armed(upright, rig_file):
    for command in ("learn", "run"):
        ran = upright(command, rig_file(), "--fault", "reversed-motor")
        assert ran.status == 1 and "not armed" in ran.err and "wrong way" in ran.err


def test_new_data_withdraw_a_result_that_they_refute(rig_file):
    hil.learn(rig_file(*HEAVIER), rounds=0, out="run")
    assert "controller.bin" in results("run")
    with pytest.raises(hil.RunStopped):
        hil.learn("rig.toml", rounds=1, out="run", resume=True)
    assert not {"certificate.json", "controller.bin"} & set(results("run"))


@pytest.mark.slow
def test_after_a_knock_the_run_resumes_under_a_new_certificate(rig_file):
    with pytest.raises(hil.RunStopped, match="fault 1"):
        hil.learn(rig_file("seconds = 2", "seconds = 4"), rounds=1, out="run", faults=["push=omega:5@3"])
    run = hil.learn("rig.toml", out="run", resume=True)
    assert [each.outcome for each in run.rounds] == ["prior", "replaced"]
    assert hil.validate(run.certificate, "rig.toml", starts=256).ok


@pytest.mark.slow
def test_no_damaged_sample_is_learned(emulated_rig, rig_file):
    rig = emulated_rig(rig_file(), faults=["flip=0.0005", "drop=0.0005"])
    notes = []
    run = hil.learn(rig, rounds=2, out="run", progress=lambda progress: notes.append(progress.note))
    assert sum(each.health["damaged_frames"] for each in run.rounds[:2]) > 5
    assert any("damaged frames" in note and "gaps" in note for note in notes)
    truth = rig.truth()
    for log in run.logs:
        rows = np.column_stack([*log.states.values(), *log.inputs.values()])
        ticks = np.rint(log.time * 500).astype(int)  # the board counts its first tick as 1
        true = np.column_stack([truth.states, truth.inputs])[ticks - 1]
        assert np.allclose(rows, true, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["unplug@2", "reset@2", "emergency-stop@2"])
def test_a_run_resumes_with_its_partial_log(rig_file, fault):
    with pytest.raises(hil.RunStopped) as stopped:
        hil.learn(rig_file(), rounds=1, out="run", faults=[fault])
    assert stopped.value.run.status == "stopped"
    partial = results("run")["round-0/log.csv"]
    assert 100 < partial.count(b"\n") < 1000
    run = hil.learn("rig.toml", out="run", resume=True)
    assert results("run")["round-0/log.csv"].startswith(partial)
    assert len(run.rounds) == 2 and len(run.logs[0]) == 1000 and run.rounds[0].health["gaps"] == 1


def test_ctrl_c_leaves_the_rig_holding_and_the_rounds_on_disk(emulated_rig, rig_file):
    rig = emulated_rig(rig_file())
    with pytest.raises(KeyboardInterrupt):
        hil.learn(rig, rounds=2, out="run", progress=interrupt_when(halfway_through(1)))
    assert rig.connect().status().mode == Mode.HOLDING
    run = hil.load_run("run")
    assert (run.status, [each.explored for each in run.rounds]) == ("interrupted", [True, False])
    assert 300 < len(run.rounds[1].log) < 1000
    assert len(hil.learn(rig, out="run", resume=True).rounds) == 3


def test_ctrl_c_disarms_a_rig_that_waits_for_the_hand(emulated_rig, rig_file):
    rig = emulated_rig(rig_file())
    with pytest.raises(KeyboardInterrupt):
        hil.learn(rig, out="run", progress=interrupt_when(lambda now: now.status and now.status.mode == Mode.WAITING))
    assert rig.connect().status().mode == Mode.OFF


def test_a_round_that_fails_to_start_does_not_get_the_last_rounds_log(emulated_rig, rig_file):
    rig = emulated_rig(rig_file())

    def unplug(progress):
        if progress.round == 1 and progress.activity == "pushing":
            rig.inject("unplug")

    with pytest.raises(hil.RunStopped):
        hil.learn(rig, rounds=2, out="run", progress=unplug)
    assert len(hil.load_run("run").logs) == 1


def test_resume_refuses_another_problem_or_machine_but_not_a_new_comment(rig_file):
    hil.learn(rig_file(), rounds=0, out="run")
    before = results("run")
    for edits, options, message in (
        (("m = 0.15", "m = 0.16"), {}, "has changed.*parameters"),
        (HEAVIER, {}, "has changed.*plant"),
        ((), {"port": "no-such-port"}, "came from the emulated rig"),
        ((), {"on": "host"}, "another board or delay"),
        ((), {"out": "nowhere"}, "holds no run"),
    ):
        with pytest.raises(InputError, match=message):
            hil.learn(rig_file(*edits), **{"out": "run", "resume": True, **options})
    assert results("run") == before and not Path("nowhere").exists()
    run = hil.learn(rig_file("[model]", "[model] # a remark"), rounds=1, out="run", resume=True)
    assert len(run.rounds) == 2 and "extended" in run.notes[-1]


def test_a_run_is_replaced_only_when_asked_and_other_files_never(rig_file):
    Path("run.json").write_text("mine")
    with pytest.raises(InputError, match="same names"):
        hil.learn(rig_file(), out=".")
    Path("run").mkdir()
    hil.learn(rig_file(), rounds=1, out="run")
    Path("run/round-1/notes.txt").write_text("mine")
    before = results("run")
    with pytest.raises(InputError, match=r"--resume.*--force"):
        hil.learn("rig.toml", out="run")
    assert results("run") == before
    hil.learn("rig.toml", rounds=0, out="run", force=True)
    assert set(results("run")) == {"round-0/certificate.json", "certificate.json", "controller.bin"}
    assert Path("run/round-1/notes.txt").read_text() == "mine"


def test_two_runs_cannot_share_a_folder(rig_file):
    def second_run(progress):
        with pytest.raises(InputError, match="another run"):
            hil.learn("rig.toml", out="run", force=True)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hil.learn(rig_file(), out="run", progress=second_run)


def test_each_run_gets_a_folder_inside_runs_whatever_its_name(rig_file):
    rig_file('name = "pendulum"', 'name = "../up"')
    assert [hil.learn("rig.toml", rounds=0).folder for _ in range(2)] == [Path("runs/up-1"), Path("runs/up-2")]
    assert hil.learn("rig.toml", resume=True).folder == Path("runs/up-2")


@pytest.mark.parametrize(
    ("text", "message"), [('{"format": 3}', "newer"), ('{"format": 1}', "damaged"), ("[", "damaged")]
)
def test_a_damaged_or_newer_run_is_named(text, message):
    Path("run.json").write_text(text)
    with pytest.raises(InputError, match=message):
        hil.load_run(".")


@pytest.mark.slow
def test_on_the_host_the_delay_is_in_the_certificate(upright, rig_file):
    run = hil.learn(rig_file(), rounds=1, out="run", on="host")
    assert run.certificate.sampling.delay_ticks == 2 and run.rounds[0].health["host_loop_s"] > 0
    assert upright("run", "run", "--on", "host", "--seconds", 0.5, "--json").json["health"]["host_loop_s"] > 0


@pytest.mark.slow
def test_with_a_board_the_certificate_covers_its_encoder(rig_file):
    pytest.importorskip("unicorn")
    run = hil.learn(
        rig_file("rate_hz = 500", "rate_hz = 1000\nbaud = 460800"),
        rounds=1,
        seconds=1,
        board="nucleo-f446re",
        out="run",
    )
    assert run.certificate.sampling.encoders and run.certificate.sampling.delay_ticks == 1
    assert hil.load_run("run").problem.hardware == run.problem.hardware
