"""The exported C project builds, and balances the true pendulum through a port such as a user would write."""

from pathlib import Path

import pytest

from firmware_bridge.boards import export_arduino_library, export_c_project
from firmware_bridge.boards.image import BOARD_SOURCES, TARGET_FLAGS
from firmware_bridge.bundles.packing import make_bundle
from firmware_bridge.c import toolchain
from firmware_bridge.link.protocol import Fault
from offline import InputError
from rigs import load_rig
from tests.firmware_bridge.boards.world import FLAGS, STANDINS, Firmware, needs, run
from tests.made_once import some_certificate


@pytest.fixture(scope="module")
def rig():
    return load_rig("pendulum")


@pytest.fixture(scope="module")
def project(rig, tmp_path_factory):
    return export_c_project(rig.problem, tmp_path_factory.mktemp("c") / "my project")


@pytest.fixture(scope="module")
def library(rig, tmp_path_factory):
    return export_arduino_library(rig.problem, tmp_path_factory.mktemp("arduino") / "Upright")


@needs("make", "cc")
def test_a_port_balances_the_pendulum_and_stops_when_a_tick_is_late(rig, project, tmp_path):
    run("make", "-C", project, "CFLAGS=-O0 -fPIC")
    assert (project / "firmware").exists()
    sources = [STANDINS / "port.c", STANDINS / "world.c", project / "libupright.a", "-lm"]
    run("cc", *FLAGS, f"-I{project / 'core'}", *sources, "-o", tmp_path / "board.so")
    firmware = Firmware(tmp_path / "board.so", rig)
    client = firmware.connect()
    firmware.balance(client, make_bundle(some_certificate(firmware.problem)))
    firmware.world.microseconds += 600
    firmware.bench.tick()
    assert not firmware.world.motor_on
    assert client.status().fault == Fault.MISSED_DEADLINE


@needs("cmake", "make", "cc")
@pytest.mark.slow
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
