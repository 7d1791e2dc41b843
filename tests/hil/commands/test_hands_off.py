"""From hanging to balancing with no hand: `learn`, `run`, and what the report shows of it."""

import base64
import math
import re
import runpy
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import hil
import rigs
from firmware_bridge import Fault, Mode, load_bundle
from hil.report.machine import machine_of

ROOT = Path(__file__).parents[3]
SVG = "{http://www.w3.org/2000/svg}"
# The shipped rig, with a slower loop and low degrees so that a run takes seconds.
QUICK = rigs.find_rig("swing-up").read_text().replace("rate_hz = 500", "rate_hz = 250")
QUICK += "\n[synthesis]\nlyapunov_degree = 2\ncontroller_degree = 1\niterations = 8\n"


@pytest.fixture(scope="module")
def hands_off(tmp_path_factory):
    """A finished run, the truth of it, and the mode in which it left the rig."""
    folder = tmp_path_factory.mktemp("hands-off")
    (folder / "rig.toml").write_text(QUICK)
    with rigs.EmulatedRig(folder / "rig.toml") as rig:
        run = hil.learn(rig, rounds=1, seconds=1, out=folder / "run")
        return run, rig.truth(), rig.connect().status().mode


def test_learn_goes_from_hanging_to_balancing_and_keeps_the_swing(hands_off):
    run, truth, mode = hands_off
    assert (run.status, run.rested, run.swing_up.tries, mode) == ("finished", True, 1, Mode.HOLDING)
    assert abs(truth.states[0, 0]) == pytest.approx(math.pi) and not truth.held.any()
    again = hil.load_run(run.folder).swing_up
    assert (again.seconds, len(again.log)) == (run.swing_up.seconds, len(run.swing_up.log))
    assert all(len(log) != len(again.log) for log in run.evidence)


def test_the_observer_is_within_its_proven_bound_from_the_hand_over_on(hands_off):
    run, truth, _ = hands_off
    first = run.rounds[0]
    rate_hz, bound = first.certificate.sampling.rate_hz, first.certificate.sampling.estimation_error[1]
    for log, rows in ((run.swing_up.log, slice(-1, None)), (first.log, slice(None))):
        true = truth.states[np.round(log.time[rows] * rate_hz).astype(int) - 1]
        assert np.abs(log.states["omega"][rows] - true[:, 1]).max() <= bound
        assert first.certificate.contains(true).all()


def test_run_swings_up_from_a_folder_and_from_its_bundle(hands_off, upright):
    folder = hands_off[0].folder
    for name in (folder, folder / "controller.bin"):
        ran = upright("run", name, "--seconds", 0.5, "--json")
        assert ran.json["mode"] == "holding" and "guarded, and not proven" in ran.err and "hand" not in ran.err
        assert int(ran.json["bundle"], 16) == load_bundle(folder / "controller.bin").crc


def test_run_waits_for_a_hand_where_the_named_file_does_not_ask_to_swing(hands_off, upright):
    Path("lifted.toml").write_text(QUICK.replace("swing_up = true", ""))
    ran = upright("run", "lifted.toml", hands_off[0].folder, "--seconds", 0.5)
    assert ran.status == 0 and "simulated hand" in ran.err and "swings" not in ran.err


def test_a_failed_swing_names_its_cause_and_refutes_nothing(hands_off, upright):
    ran = upright("run", hands_off[0].folder, "--fault", "blocked@1")
    assert ran.status == 1 and f"fault {Fault.BLOCKED.value}" in ran.err and "blocked" in ran.err
    assert hil.load_run(hands_off[0].folder).certificate is not None


def test_another_machine_is_told_before_anything_moves(upright):
    Path("wheel.toml").write_text(rigs.find_rig("reaction-wheel").read_text() + "\n[exploration]\nswing_up = true\n")
    for command in ("learn", "run"):
        ran = upright(command, "wheel.toml")
        assert ran.status == 2 and "needs a hand" in ran.err
    assert not Path("runs").exists()


def test_the_report_plays_the_logged_swing_and_says_that_it_is_not_proven(hands_off, tmp_path):
    run = hands_off[0]
    page = (run.folder / "report.html").read_text(encoding="utf-8")
    assert "The swing itself is guarded, and not proven" in " ".join(page.split())
    played = base64.b64decode(re.search(r'class="played".*?base64,([^"]+)', page, re.DOTALL)[1]).decode()
    runpy.run_path(ROOT / "examples/readme_animation.py")["main"](run.folder, tmp_path / "readme.svg")
    assert (tmp_path / "readme.svg").read_text(encoding="utf-8") == played
    assert len(played) < 60_000 and "script" not in played and "href" not in played

    rod = next(ElementTree.fromstring(played).iter(f"{SVG}line"))
    tips = {each.get("attributeName"): np.array(each.get("values").split(";"), float) for each in rod}
    heights = (float(rod.get("y1")) - tips["y2"]) / np.hypot(
        tips["x2"] - float(rod.get("x1")), tips["y2"] - float(rod.get("y1"))
    )
    log = run.swing_up.log
    logged = np.cos(log.states["theta"][:: round(250 / 50)])
    assert heights[150:][: len(logged) - 1] == pytest.approx(logged[:-1], abs=0.02)  # after 3 s of shaking


def test_each_machine_is_drawn_as_what_it_is():
    machines = {name: machine_of(rigs.load_rig(name).problem) for name in ("bench", "belt-cart", "cart-pole", "furuta")}
    assert [each.kind for each in machines.values()] == ["pendulum", "cart", "cart", "rotary"]
