"""The commands against `upright emulate`, which they cannot tell from hardware; signals; and a terminal."""

import contextlib
import json
import os
import signal
import time
from pathlib import Path

import pytest

import hil
from firmware_bridge import connect, load_bundle

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals or a pseudo-terminal")
SPEED = 5


@pytest.fixture
def serve(spawn, rig_file):
    def start(*words):
        process = spawn("emulate", rig_file(), "--speed", SPEED, "--json", *words)
        return json.loads(process.stdout.readline())["port"]

    return start


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
def test_a_bench_session(upright, serve, learned, no_report):
    port = serve()
    learn = ("learn", "rig.toml", "--port", port, "--rounds", 1, "--out", "run", "--json")
    ran = upright(*learn)
    assert ran.status == 1 and "upright check" in ran.json["error"] and not Path("run").exists()
    assert upright("run", "--port", port).status == 1  # it has no controller yet
    assert upright("check", "rig.toml", "--port", port, "--speed", SPEED).status == 0
    assert upright("learn", "cart-pole", "--port", port, "--out", "run").status == 2

    ran = upright(*learn)
    assert ran.status == 0 and not ran.json["emulated"] and "emulated" not in ran.err.lower()
    status = upright("status", "--port", port, "--json").json
    assert (status["mode"], status["bundle"]) == ("holding", f"{load_bundle('run/controller.bin').crc:08x}")
    assert upright("learn", "rig.toml", "--out", "run", "--resume").status == 2  # no emulated data in a rig's run

    status = upright("push", learned.folder / "controller.bin", "--port", port, "--json").json
    assert (status["mode"], status["bundle"]) == (
        "holding",
        f"{load_bundle(learned.folder / 'controller.bin').crc:08x}",
    )
    assert upright("stop", "--port", port, "--json").json["mode"] == "off"
    assert upright("run", "--port", port, "--seconds", 0.5, "--json").json["mode"] == "holding"
    with connect(port):
        ran = upright("stop", "--port", port)
    assert ran.status == 2 and "busy" in ran.err


def test_a_fault_stays_until_it_is_cleared(upright, emulated_rig, learned):
    rig = emulated_rig(learned.problem_path, clock="real", speed=SPEED)
    assert upright("run", learned.folder, "--port", rig.port, "--seconds", 0.2).status == 0
    rig.inject("push=omega:9")
    rig.advance(0.2)
    assert upright("stop", "--port", rig.port, "--json").json["fault"] == 1
    for words in (("status",), ("run",), ("learn", learned.problem_path)):
        ran = upright(*words, "--port", rig.port)
        assert ran.status == 1 and "--clear" in ran.out + ran.err
    assert upright("stop", "--clear", "--port", rig.port, "--json").json["mode"] == "off"


@posix_only
def test_a_forbidden_port(upright, monkeypatch):
    def forbid(path, *rest, real=os.open):
        if path == "forbidden":
            raise PermissionError(13, "Permission denied")  # file modes do not stop root, as which CI may run
        return real(path, *rest)

    monkeypatch.setattr(os, "open", forbid)
    ran = upright("status", "--port", "forbidden")
    assert ran.status == 2 and "not allowed" in ran.err


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
def test_a_run_that_is_ended_leaves_the_rig_safe_and_resumes(spawn, emulated_rig, rig_file, no_report, name, status):
    rig = emulated_rig(rig_file(), clock="real", speed=SPEED)
    with rig.connect() as client:
        client.mark_checked()
    process = spawn("learn", "rig.toml", "--port", rig.port, "--rounds", 1, "--seconds", 600, "--out", "run", "--json")
    log = Path("run/round-0/log.csv")
    wait_for(log.exists, process)
    size = log.stat().st_size
    wait_for(lambda: log.stat().st_size > size, process)
    process.send_signal(getattr(signal, name))
    out, err = process.communicate()
    assert process.returncode == status and "Traceback" not in err
    if status > 0:
        assert "--resume" in json.loads(out)["error"] and "still balancing" in err
    else:
        rig.advance(2)  # the rig must notice for itself
        os.truncate(log, log.stat().st_size - 5)
    with rig.connect() as client:
        assert client.status().mode.name == "HOLDING"

    before = hil.load_run("run").logs[0]
    run = hil.learn("rig.toml", port=rig.port, out="run", resume=True, seconds=len(before) / 500 + 1)
    assert run.status == "finished" and len(run.logs[0]) > len(before) > 500
    assert list(run.logs[0].states["theta"][: len(before)]) == list(before.states["theta"])


@posix_only
def test_emulate_prints_its_port_and_takes_it_away_at_the_end(spawn):
    process = spawn("emulate", "pendulum")
    port = Path(process.stdout.readline().strip())
    assert port.exists() and "EMULATED" in process.stderr.readline()
    process.send_signal(signal.SIGINT)
    assert process.communicate()[0] == "" and process.returncode == 0 and not port.exists()


@posix_only
def test_a_terminal_gets_the_live_view(spawn, learned):
    ours, theirs = os.openpty()
    process = spawn("run", learned.folder, "--seconds", 0.5, stderr=theirs, env={"TERM": "xterm"})
    os.close(theirs)
    screen = b""
    with contextlib.suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while data := terminal.read(4096):
            screen += data
    assert process.wait() == 0
    assert b"EMULATED rig: holding" in screen and b"of the edge" in screen


def test_a_log_that_cannot_be_written_is_found_before_the_motor_is_on(upright, emulated_rig, learned):
    rig = emulated_rig(learned.problem_path, clock="real", speed=SPEED)
    Path("file").write_text("text")
    ran = upright("run", learned.folder, "--port", rig.port, "--seconds", 0.2, "--log", "file/held.csv")
    assert ran.status == 2 and "cannot be written" in ran.err
    assert not rig.truth().motor_on.any()
