"""The exported sources build, and balance the true pendulum through stand-ins for a board and its libraries."""

import ctypes
import math
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import offline
from firmware_bridge import toolchain
from firmware_bridge.boards import adapt_to_export, export_arduino_library, export_c_project
from firmware_bridge.boards.image import BOARD_SOURCES, TARGET_FLAGS
from firmware_bridge.bundles.packing import make_bundle
from firmware_bridge.link.client import connect
from firmware_bridge.link.protocol import Fault, Mode
from offline import InputError
from rigs import load_rig, parse_fault
from rigs.emulator.bench import Bench
from rigs.emulator.board import Driven
from rigs.emulator.wiring import wire_up
from rigs.stm32.tick_cost import BenchPort

STANDINS = Path(__file__).with_name("standins")


def needs(*tools):
    return pytest.mark.skipif(not all(map(shutil.which, tools)), reason=f"needs {', '.join(tools)}")


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


class World(ctypes.Structure):
    _fields_ = (
        ("turns", ctypes.c_double),
        ("torque", ctypes.c_float),
        *((name, ctypes.c_uint32) for name in ("motor_on", "stop_open", "microseconds")),
        *((name, ctypes.c_uint32) for name in ("received_count", "received_at", "sent_count", "room")),
        *((name, ctypes.c_uint8 * 512) for name in ("received", "sent")),
    )


class Sketch:
    """A library with `setup` and `loop` as the bench's board. Its clock wraps a second after the start."""

    def __init__(self, path):
        self.library = ctypes.CDLL(str(path))
        self.world = World.in_dll(self.library, "world")
        self.world.microseconds = 2**32 - 1_000_000
        self.hand_wanted = self.started = False

    def boot(self):
        pass

    def tick(self, sensed, received, room):
        world = self.world
        world.turns, world.stop_open = sensed.values[0] / math.tau + 0.37, sensed.emergency_stop
        if not self.started:
            self.library.setup()
            self.started = True
        world.received[: len(received)] = received
        world.received_count, world.received_at, world.sent_count, world.room = len(received), 0, 0, room
        self.library.run_for(2000)
        return Driven([world.torque], bool(world.motor_on), self.hand_wanted, bytes(world.sent[: world.sent_count]))


@pytest.fixture(scope="module")
def rig():
    return load_rig("pendulum")


@pytest.fixture(scope="module")
def project(rig, tmp_path_factory):
    return export_c_project(rig.problem, tmp_path_factory.mktemp("c") / "my project")


@pytest.fixture(scope="module")
def library(rig, tmp_path_factory):
    return export_arduino_library(rig.problem, tmp_path_factory.mktemp("arduino") / "Upright")


@pytest.fixture(scope="module")
def archive(project):
    run("make", "-C", project, "CFLAGS=-O0 -fPIC")
    assert (project / "firmware").exists()
    return project / "libupright.a"


@pytest.fixture(scope="module")
def bundle(rig):
    return make_bundle(offline.synthesize(adapt_to_export(rig.problem)))


@needs("make", "cc", "c++")
@pytest.mark.parametrize(
    ("port", "upset", "fault"),
    [
        ("port.c", "late", Fault.MISSED_DEADLINE),
        ("SimpleFOC", "stop", Fault.EMERGENCY_STOP),
        ("ODrive", "stop", Fault.EMERGENCY_STOP),
    ],
)
def test_a_port_balances_the_pendulum_and_stops_safely(port, upset, fault, rig, library, archive, bundle, tmp_path):
    flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", f"-I{STANDINS}", "-o", tmp_path / "board.so"]
    if port == "port.c":
        run("cc", *flags, f"-I{archive.parent / 'core'}", STANDINS / "port.c", STANDINS / "world.c", archive, "-lm")
    else:
        sources = [library / "examples" / port / f"{port}.ino", library / "src" / "Upright.cpp"]
        in_c = ["-xc", STANDINS / "world.c", "-xnone", archive]
        run("c++", *flags, f"-I{library / 'src'}", "-xc++", *sources, *in_c)
    sketch, adapted = Sketch(tmp_path / "board.so"), replace(rig, problem=adapt_to_export(rig.problem))
    bench = Bench(wire_up(adapted, 0, (), None, None)._replace(board=lambda: sketch))
    client = connect(BenchPort(bench))
    client.require(adapted.problem)
    client.push(bundle)
    assert not sketch.world.motor_on
    sketch.hand_wanted = True
    client.arm()
    sketch.hand_wanted = False
    client.explore(1)
    truth = np.array(bench.history).reshape(-1, 6)[-400:]
    assert client.status().mode == Mode.HOLDING
    assert not truth[:, 5].any()  # no hand
    assert 0.01 < np.abs(np.angle(np.exp(1j * truth[:, 1]))).max() < math.radians(30)

    if upset == "late":
        sketch.world.microseconds += 600
    else:
        bench.inject(parse_fault("emergency-stop"))
    bench.tick()
    assert not sketch.world.motor_on
    assert client.status().fault == fault


@needs("cmake", "make", "cc")
def test_the_project_builds_with_cmake(project, tmp_path):
    run("cmake", "-S", project, "-B", tmp_path)
    run("cmake", "--build", tmp_path)
    assert (tmp_path / "firmware").exists()


def test_the_project_compiles_for_a_cortex_m4(project, tmp_path):
    """But for these files it is the image's own source."""
    includes = [f"-I{project / 'core'}", f"-I{BOARD_SOURCES / 'nucleo-f446re' / 'libc'}"]
    for source in ("port.c", "core/upright_polled.c"):
        output = tmp_path / f"{Path(source).stem}.o"
        flags = [*TARGET_FLAGS, *toolchain.C_FLAGS, *toolchain.WARNINGS, *includes]
        toolchain.zig_cc([*flags, "-c", project / source, "-o", output])
        assert output.read_bytes()[18] == 40  # EM_ARM


def test_both_exports_hold_the_same_core_and_osqps_licence(project, library):
    for path in (library / "src" / "core").iterdir():
        assert path.read_bytes() == (project / "core" / path.name).read_bytes()
    assert "Apache License" in (project / "core" / "OSQP-LICENSE.txt").read_text()
    for guide in (project / "PORTING.md", library / "README.md"):
        assert "OSQP-LICENSE.txt" in guide.read_text()
        assert "| `theta` | `sensors.counts[0]` | Counts, 16384 a turn" in guide.read_text()
    names = [str(path).lower() for path in library.rglob("*")]
    assert len(names) == len(set(names))  # Windows and macOS ignore case


def test_a_speed_without_an_encoder_is_the_users_to_supply(tmp_path):
    export_c_project(load_rig("reaction-wheel").problem, tmp_path)
    assert "| `spin` | `sensors.values[2]` |" in (tmp_path / "PORTING.md").read_text()


def test_an_export_replaces_nothing_unasked_and_never_the_users_port(rig, tmp_path):
    (tmp_path / "port.c").write_text("mine")
    with pytest.raises(InputError, match="not empty"):
        export_c_project(rig.problem, tmp_path)
    with pytest.raises(InputError, match="is a file"):
        export_c_project(rig.problem, tmp_path / "port.c")
    export_c_project(rig.problem, tmp_path, overwrite=True)
    assert (tmp_path / "port.c").read_text() == "mine"
    assert (tmp_path / "core" / "upright_rig.c").exists()
