"""The one-file controller, compiled by a real compiler, against SafeController."""

import ctypes
import dataclasses
import math
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import offline
import rigs
from firmware_bridge import SafeController, export_header
from firmware_bridge.bundles.packing import pack_unverified
from firmware_bridge.host import header, safe
from tests.firmware_bridge.bench import chain, lqr_certificate, maglev, observed_certificate, pendulum
from tests.firmware_bridge.recovering import recovering
from tests.firmware_bridge.test_sensors import certificate_of, spring
from tests.made_once import remembered

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")

ROOT = Path(__file__).parents[2]
STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Wconversion", "-Wshadow", "-Wdouble-promotion", "-Werror", "-O2"]
CALLER = """#include "upright_controller.h"
static upright_controller c;
void reset(void) { upright_controller_reset(&c); }
int step(const float *reading, float *input) { return upright_controller_step(&c, reading, input); }
"""
ENCODER = {"encoder_counts": {"theta": 4096}}


@pytest.fixture
def unproven(monkeypatch):
    pack = remembered(pack_unverified)
    monkeypatch.setattr(safe, "make_bundle", pack)
    monkeypatch.setattr(header, "make_bundle", pack)


def built(certificate, folder, *flags):
    export_header(certificate, folder)
    (folder / "caller.c").write_text(CALLER)
    command = ["gcc", "-std=c99", *STRICT, *flags, "-ffp-contract=off", "-nostdinc", "-shared", "-fPIC", "caller.c"]
    subprocess.run([*command, "-o", "caller.so"], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "caller.so"))


def step(library, reading, inputs):
    reading, acting = np.float32(reading), np.full(inputs, np.nan, np.float32)
    return library.step(*(ctypes.c_void_p(each.ctypes.data) for each in (reading, acting))), acting


def side_by_side(certificate, library, start, ticks, mishap=None):
    """The machine under the header, which must agree with SafeController in every tick. Returns the fault."""
    sampling, model, controller = certificate.sampling, certificate.model, SafeController(certificate)
    m = len(certificate.inputs)
    n, state = len(start) - m * certificate.input_as_state, np.array(start)
    library.reset()
    for tick in range(ticks):
        reading = state[:n].copy()
        for encoder in sampling.encoders:
            reading[encoder.position] = round(reading[encoder.position] / encoder.step) * encoder.step
        if sampling.sensors is not None:
            counted = {certificate.states[each.position]: reading[each.position] for each in sampling.encoders}
            sensed = model.equations.values([sensor.reads for sensor in sampling.sensors], state)
            reading, names = np.append([*counted.values()], sensed), [*counted, *(s.name for s in sampling.sensors)]
        reading = np.float32(mishap(reading) if mishap and tick >= ticks // 2 else reading)
        fault, acting = step(library, reading, m)
        if sampling.sensors is not None:
            reading = dict(zip(names, reading.tolist(), strict=True))
        assert (fault, acting.tolist()) == (controller(reading).tolist(), controller.fault)[::-1], f"in tick {tick}"
        if certificate.input_as_state:
            state[n:], acting = acting, np.zeros(m)
        state = state + (not fault) * model.mean(state, acting) / sampling.rate_hz
    return fault


def far_start(certificate):
    start = certificate.equilibrium.copy()
    start[0] += 0.7 * (offline.reach_from_rest(certificate)[0, 1] - start[0])
    return start


@pytest.mark.parametrize(
    "make",
    [
        lambda: observed_certificate(pendulum()),
        lambda: observed_certificate(maglev(delay_ticks=3)),
        lambda: observed_certificate(chain(2, 2, delay_ticks=1, encoder_counts={"q1": 65536})),
        lambda: observed_certificate(pendulum(synthesis={"input_as_state": True}, delay_ticks=2, **ENCODER)),
        lambda: recovering(pendulum(delay_ticks=1, **ENCODER), (0.02,)),
        lambda: certificate_of(spring()),
    ],
    ids=["plain", "equilibrium", "two inputs", "input as state", "recovery", "sensors"],
)
def test_it_equals_safe_controller_to_the_bit_and_latches_the_same_faults(make, tmp_path, unproven):
    certificate = make()
    library, start = built(certificate, tmp_path), far_start(certificate)
    assert side_by_side(certificate, library, start, 200) == 0
    assert side_by_side(certificate, library, start, 20, lambda reading: reading * np.nan) == 2
    assert side_by_side(certificate, library, start, 60, lambda reading: reading + 2.5) in (1, 3)
    if certificate.angles:
        assert side_by_side(certificate, library, start, 20, lambda reading: reading + np.array([math.tau, 0])) == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", rigs.shipped_rigs())
def test_it_equals_safe_controller_on_every_shipped_rig(name, tmp_path, unproven):
    certificate = observed_certificate(offline.load_problem(rigs.find_rig(name)), quartic=0.0)
    guards = dataclasses.replace(certificate.sampling.guards, trip=1e4)  # its LQR allows nothing for coarse encoders
    certificate = dataclasses.replace(certificate, sampling=dataclasses.replace(certificate.sampling, guards=guards))
    assert side_by_side(certificate, built(certificate, tmp_path), far_start(certificate), 500) == 0


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/stored/format-2-proofs/*.json")), ids=lambda path: path.stem)
def test_it_equals_safe_controller_for_stored_proofs(path, tmp_path):
    certificate = offline.load_certificate(path)
    assert side_by_side(certificate, built(certificate, tmp_path), far_start(certificate), 500) == 0


def test_it_equals_safe_controller_where_a_recovery_has_a_wider_clamp(tmp_path):
    certificate = offline.load_certificate(ROOT / "tests/stored/format-3-saturating/wider-clamp.json")
    assert side_by_side(certificate, built(certificate, tmp_path), [0.004, 0.0], 200) == 0


def test_a_driver_s_share_of_the_delay_is_left_to_the_driver(tmp_path, unproven):
    certificate = observed_certificate(pendulum(delay_ticks=3, **ENCODER))
    sampling = dataclasses.replace(certificate.sampling, outside_delay_ticks=2)
    certificate = dataclasses.replace(certificate, sampling=sampling)
    libraries = [built(certificate, tmp_path / str(k), f"-DUPRIGHT_CONTROLLER_DRIVER_TICKS={k}") for k in (0, 2)]
    readings = [[0.0015 * max(tick - 5, 0), 0] for tick in range(30)]
    whole, part = ([step(library, each, 1)[1][0] for each in readings] for library in libraries)
    assert whole[2:] == part[:-2] and any(part)


def test_the_opening_comment_promises_no_more_than_the_certificate(tmp_path):
    certificate = offline.load_certificate(ROOT / "tests/stored/format-2-features/lag.json")
    opening = export_header(certificate, tmp_path).read_text().split("*/")[0]
    ranges = re.findall(rf"{certificate.states[0]}: (\S+) to (\S+)", opening)
    start, end = (np.array(each, float) for each in (ranges[0], ranges[-1]))
    reach, inner = offline.reach_from_rest(certificate)[0], certificate.inner_set[0]
    assert reach[0] <= start[0] and start[1] <= reach[1] and start == pytest.approx(reach, rel=2e-3)
    assert end[0] <= inner[0] and inner[1] <= end[1] and end == pytest.approx(inner, rel=2e-3)
    assert f"lag of {certificate.sampling.lag[0]:g} s" in opening


def test_the_opening_comment_says_how_much_of_a_reading_s_error_must_be_constant(tmp_path, unproven):
    certificate = offline.load_certificate(ROOT / "tests/stored/format-3-saturating/taken-over.json")
    sampling = dataclasses.replace(certificate.sampling, state_offset=(0.003, 0.0))
    opening = export_header(dataclasses.replace(certificate, sampling=sampling), tmp_path).read_text().split("*/")[0]
    assert re.findall("Of the error in .*", opening) == ["Of the error in theta, all but 0.001 is constant."]


def test_a_name_stays_a_comment_and_the_header_compiles_alone_as_c_and_c_plus_plus(tmp_path, unproven):
    certificate = dataclasses.replace(observed_certificate(pendulum(**ENCODER)), name="é */ x /*/ ??/\n#error \\")
    path = export_header(certificate, tmp_path)
    for language in (["-xc", "-std=c99"], ["-xc++", "-std=c++11"])[: 1 + bool(shutil.which("g++"))]:
        subprocess.run(["gcc", *language, *STRICT, "-nostdinc", "-fsyntax-only", path], check=True)


def test_what_cannot_be_written_is_refused_and_an_edited_file_is_kept(tmp_path, unproven):
    certificate = observed_certificate(pendulum())
    with pytest.raises(offline.InputError, match="assumes continuous control"):
        export_header(dataclasses.replace(certificate, sampling=None), tmp_path)
    with pytest.raises(offline.InputError, match="has no observer"):
        export_header(lqr_certificate(pendulum()), tmp_path)
    path = export_header(certificate, tmp_path)
    assert export_header(certificate, tmp_path) == path
    path.write_text("mine")
    with pytest.raises(offline.InputError, match="is already there"):
        export_header(certificate, tmp_path)
    assert path.read_text() == "mine"
    assert "WHAT IS PROVEN" in export_header(certificate, tmp_path, overwrite=True).read_text()


ARDUINO = """#include <math.h>
#include <stdio.h>
enum { LOW, HIGH, INPUT_PULLUP, OUTPUT, CHANGE };
const double TWO_PI = 6.283185307179586;
int pins[16];
unsigned long now;
void (*handlers[16])();
unsigned long micros() { return now; }
void pinMode(int, int) {}
void noInterrupts() {}
void interrupts() {}
int digitalPinToInterrupt(int pin) { return pin; }
void attachInterrupt(int pin, void (*handler)(), int) { handlers[pin] = handler; }
int digitalRead(int pin) { return pins[pin]; }
void digitalWrite(int pin, int level) { pins[pin] = level; }
void analogWrite(int pin, int duty) { pins[pin] = duty; }
#include "sketch.ino"

int main() { // a hand lifts the pendulum in the first second, and lets go as it presses the button
    double theta = -M_PI, omega = 0;
    long edges = 0;
    pins[BUTTON] = HIGH;
    for (setup(); now < 6000000; now += 100, loop()) {
        double torque = (pins[DIRECTION] ? 2 : -2) * pins[DUTY] / 255.0;
        pins[BUTTON] = now < 1000000 || now > 1010000;
        if (now < 1000000) theta += 1e-4 * (M_PI + 0.08);
        else theta += 1e-4 * (omega += 1e-4 * (15 * sin(theta) + 3 * torque));
        for (long goal = lround((theta + M_PI) / TWO_PI * 16384); edges != goal;) {
            int pin = (edges < goal) == (edges % 2 == 0) ? ENCODER_A : ENCODER_B;
            edges += edges < goal ? 1 : -1;
            pins[pin] ^= 1;
            handlers[pin]();
        }
    }
    printf("%d %f", is_on, theta);
}
"""


@pytest.mark.skipif(not shutil.which("g++"), reason="needs g++")
def test_the_guide_s_sketch_balances_and_its_block_compiles(tmp_path):
    export_header(offline.load_certificate(ROOT / "tests/stored/format-2-features/lag.json"), tmp_path)
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/header.md").read_text("utf-8"), re.DOTALL))
    for name, text in (("sketch.ino", blocks["cpp"]), ("balance.c", blocks["c"]), ("board.cpp", ARDUINO)):
        (tmp_path / name).write_text(text)
    subprocess.run(["gcc", "-std=c99", *STRICT, "-fsyntax-only", "balance.c"], cwd=tmp_path, check=True)
    subprocess.run(["g++", "-Wall", "-Werror", "board.cpp", "-o", "board"], cwd=tmp_path, check=True)
    is_on, theta = map(float, subprocess.check_output([tmp_path / "board"]).split())
    assert is_on and abs(theta) < 0.01
