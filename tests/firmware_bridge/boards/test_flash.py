"""Flashing, with stand-ins for the tools and the USB drive. The board that answers is an emulated rig."""

import json
import os
import struct
import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest

from firmware_bridge.boards import build_image, drives, flash, flash_image
from firmware_bridge.link.client import connect
from firmware_bridge.link.ports import PortBusy
from firmware_bridge.link.protocol import Request
from firmware_bridge.link.transport import Link
from offline import InputError, Refusal
from rigs import load_rig, parse_fault
from rigs.tick_cost import BenchPort, bench_around

PORT = "the-st-link"


def st_link(device):
    return SimpleNamespace(device=device, vid=0x0483, pid=0x374B)


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """A computer with no tool and no drive yet, and a board whose image has just started."""
    rig = load_rig("pendulum")
    desk = SimpleNamespace(problem=rig.problem, image=build_image(rig.problem), bench=bench_around(rig)[0])
    desk.ports = [SimpleNamespace(device="a-mouse", vid=0x046D, pid=0x374B), st_link(PORT)]
    for folder in ("bin", "media"):
        (tmp_path / folder).mkdir()

    def add_tool(name, status=0):
        record = f"json.dump([sys.argv[1:], open('firmware.bin', 'rb').read().hex()], open({name!r}, 'w'))"
        record = record.replace(repr(name), repr(str(tmp_path / name)))
        script = tmp_path / "bin" / name
        script.write_text(f"#!{sys.executable}\nimport json, sys\n{record}\nprint('no target')\nsys.exit({status})\n")
        script.chmod(0o755)
        return tmp_path / name

    def add_drive(name="NOD_F446RE", code="0777"):
        (tmp_path / "media" / name).mkdir()
        (tmp_path / "media" / name / "MBED.HTM").write_text(f'<meta content="0; url=?code={code}0221AB">')
        return tmp_path / "media" / name

    def connect_to_bench(port, baud):
        assert port == PORT
        return connect(BenchPort(desk.bench), baud)

    desk.add_tool, desk.add_drive = add_tool, add_drive
    desk.flash = lambda **options: flash_image(desk.image, desk.problem, **{"timeout_s": 0, **options})
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setattr(drives, "mounted_folders", lambda: list((tmp_path / "media").iterdir()))
    monkeypatch.setattr(flash.list_ports, "comports", lambda: desk.ports)
    monkeypatch.setattr(flash, "open_port", lambda port, baud: BenchPort(desk.bench))
    monkeypatch.setattr(flash, "connect", connect_to_bench)
    # The wall's clock is the bench's, so that no test depends on how fast it runs.
    clock = SimpleNamespace(monotonic=lambda: desk.bench.time_s, sleep=lambda seconds: desk.wait(seconds))
    desk.wait = lambda seconds: [desk.bench.tick() for _ in range(round(seconds * 500))]
    monkeypatch.setattr(flash, "time", clock)
    return desk


def test_the_boards_drive_comes_first_and_other_drives_are_left_alone(desk):
    other, record, drive = desk.add_drive("NOD_F401RE", "0720"), desk.add_tool("st-flash"), desk.add_drive("E")
    assert desk.flash() == flash.Flashed("drive", PORT)
    assert (drive / "firmware.bin").read_bytes() == desk.image.binary
    assert not record.exists() and not (other / "firmware.bin").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in tools are scripts")
class TestTools:
    @pytest.mark.parametrize(
        ("name", "arguments"),
        [
            ("st-flash", "--reset write firmware.bin 0x08000000"),
            ("openocd", "-f board/st_nucleo_f4.cfg -c program firmware.bin verify reset exit 0x08000000"),
            ("pyocd", "flash --no-wait --target stm32f446retx --base-address 0x08000000 firmware.bin"),
        ],
    )
    def test_each_gets_the_image_and_its_address(self, name, arguments, desk):
        record = desk.add_tool(name)
        assert desk.flash().method == name
        given, content = json.loads(record.read_text())
        assert (" ".join(given), bytes.fromhex(content)) == (arguments, desk.image.binary)

    def test_a_failure_shows_what_the_tool_said(self, desk):
        desk.add_drive()
        desk.add_tool("pyocd", status=1)
        with pytest.raises(Refusal, match=r"(?s)pyocd failed.*pack install.*no target"):
            desk.flash(method="pyocd")


def test_a_rig_that_drives_is_stopped_before_anything_is_written(desk, monkeypatch):
    desk.add_drive()
    link, driving = Link(BenchPort(desk.bench), PORT, 115200), []
    link.greet()
    link.request(Request.PROBE, struct.pack("<Hf", 2000, 0.1))

    def on_the_drive(descriptor):
        desk.wait(0.004)
        driving.append(desk.bench.history[-2])
        desk.bench.inject(parse_fault("reset"))

    monkeypatch.setattr(os, "fsync", on_the_drive)
    desk.wait(0.1)
    assert desk.bench.history[-2]
    desk.flash()
    assert driving == [False]


def test_nothing_is_written_while_another_command_has_the_port(desk, monkeypatch):
    def busy(port, baud):
        raise PortBusy("the port is busy.")

    drive = desk.add_drive()
    monkeypatch.setattr(flash, "open_port", busy)
    with pytest.raises(InputError, match="may be running"):
        desk.flash()
    assert not (drive / "firmware.bin").exists()


def test_the_drives_own_complaint_is_passed_on(desk):
    (desk.add_drive() / "FAIL.TXT").write_text("FAILED to reset/halt the target MCU\r\n")
    desk.wait(1)
    with pytest.raises(Refusal, match="reset/halt the target MCU"):
        desk.flash()


def test_firmware_that_did_not_restart_is_no_confirmation(desk):
    desk.add_drive()
    desk.wait(1)
    with pytest.raises(Refusal, match=r"not confirmed.*has not restarted"):
        desk.flash(timeout_s=0.5)


def test_firmware_for_another_rig_is_no_confirmation(desk):
    desk.add_drive()
    desk.problem = replace(desk.problem, hardware=replace(desk.problem.hardware, rate_hz=400))
    with pytest.raises(Refusal, match=r"not confirmed.*rate_hz is 500"):
        desk.flash()


def test_a_port_that_comes_late_is_waited_for(desk, monkeypatch):
    desk.add_drive()
    monkeypatch.setattr(flash.list_ports, "comports", lambda: desk.ports * (desk.bench.time_s > 0.4))
    with pytest.raises(Refusal, match="--port"):
        desk.flash()
    desk.bench.inject(parse_fault("reset"))
    assert desk.flash(timeout_s=2).port == PORT


def test_nothing_is_written_while_it_is_unclear_which_board_is_meant(desk):
    drive = desk.add_drive()
    desk.ports.append(st_link("another"))
    with pytest.raises(InputError, match=r"Several boards.*--port"):
        desk.flash()
    desk.add_drive("NODE_F446RE")
    with pytest.raises(InputError, match=r"Several boards.*--drive"):
        desk.flash(port=PORT)
    assert not (drive / "firmware.bin").exists()
    assert desk.flash(port=PORT, drive=drive).method == "drive"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "Found no drive.*st-flash"),
        ({"method": "openocd"}, "openocd is not on the PATH"),
        ({"method": "stflash"}, "st-flash"),
        ({"drive": "."}, "not the drive of a Nucleo"),
        ({"drive": ".", "method": "pyocd"}, "does not use one"),
    ],
)
def test_no_way_to_flash_gets_the_fix(options, words, desk):
    with pytest.raises(InputError, match=words):
        desk.flash(**options)
