"""Writes an image to the board, by whichever means this computer has, and confirms it by handshake."""

import contextlib
import shutil
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from serial.tools import list_ports

from firmware_bridge.boards import FLASH_METHODS, nucleo
from firmware_bridge.boards.adapt import adapt_to_board
from firmware_bridge.boards.drives import copy_to_drive, is_board_drive, only_drive, raise_drive_failure
from firmware_bridge.boards.image import Image
from firmware_bridge.link.client import connect
from firmware_bridge.link.ports import PortBusy, open_port
from firmware_bridge.link.protocol import LinkLost
from firmware_bridge.link.stopping import insist_on_stop
from offline.errors import InputError, Refusal, UprightError
from offline.problems.expression import suggestion
from offline.problems.problem import Problem

_ADDRESS = f"{nucleo.FLASH_ADDRESS:#010x}"
# Each runs in the folder of the image, so that no path has to survive a tool's own quoting.
_TOOL_ARGUMENTS = {
    "st-flash": ("--reset", "write", "firmware.bin", _ADDRESS),
    "openocd": ("-f", "board/st_nucleo_f4.cfg", "-c", f"program firmware.bin verify reset exit {_ADDRESS}"),
    "pyocd": ("flash", "--no-wait", "--target", "stm32f446retx", "--base-address", _ADDRESS, "firmware.bin"),
}
_TOOL_TIMEOUT_S = 120
_RETRY_S = 0.25
_STOP_S = 2.5  # time to try each baud rate, and to outlast an erase
_ST_VENDOR, _ST_LINK_PRODUCTS = 0x0483, (0x374B, 0x3752)


@dataclass(frozen=True)
class Flashed:
    """How the image was written, and the port on which it then answered."""

    method: str
    port: str


def flash_image(
    image: Image,
    problem: Problem,
    *,
    method: str | None = None,
    drive: str | Path | None = None,
    port: str | None = None,
    timeout_s: float = 20.0,
) -> Flashed:
    """Write the image that was built from `problem`. `timeout_s` is how long the board may then take to answer."""
    problem = adapt_to_board(problem, image.board)
    method, place = _choose_method(method, drive)
    port = port or _only_st_link_port()
    if port:
        _stop_first(port, problem)
    started = time.monotonic()
    if method == "drive":
        copy_to_drive(image.binary, place)
    else:
        _run_tool(image, method, place)
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            return Flashed(method, _shake_hands(problem, port or _only_st_link_port(), started))
        except UprightError as error:
            if method == "drive":
                raise_drive_failure(place)
            if time.monotonic() >= deadline:
                raise Refusal(f"The image was written with {method}, but is not confirmed. {error}") from None
        time.sleep(_RETRY_S)


def _stop_first(port: str, problem: Problem) -> None:
    """A debugger halts the processor and leaves its timers running, so the motor would keep its last input."""
    assert problem.hardware is not None
    try:
        opened = open_port(port, problem.hardware.baud)
    except PortBusy as error:
        raise InputError(f"{error} The rig may be running, so it was not flashed.") from None
    except InputError:  # the handshake after flashing says why, if it lasts
        return
    with contextlib.suppress(LinkLost, InputError):  # a new board, or one with other firmware
        insist_on_stop(port, problem.hardware.baud, opened, _STOP_S)


def _choose_method(method: str | None, drive: str | Path | None) -> tuple[str, Path]:
    if method is not None and method not in FLASH_METHODS:
        raise InputError(f"Unknown way to flash, {method!r:.40}. {suggestion(method, FLASH_METHODS)}")
    if drive is not None:
        if method not in (None, "drive"):
            raise InputError(f"A drive was given, but {method} does not use one. Leave out one of the two.")
        if not is_board_drive(Path(drive)):
            raise InputError(f"{drive}: is not the drive of a Nucleo-F446RE. Look for one named NOD_F446RE.")
        return "drive", Path(drive)
    for name in [method] if method else FLASH_METHODS:
        found = only_drive() if name == "drive" else shutil.which(name)
        if found:
            return name, Path(found).absolute()
    if method in _TOOL_ARGUMENTS:
        raise InputError(f"{method} is not on the PATH. Install it, or flash through the board's USB drive.")
    raise InputError(
        "Found no drive named NOD_F446RE or NODE_F446RE. Plug the board in and open its drive once so that it is "
        "mounted, or give its folder with --drive, or install st-flash, OpenOCD or pyOCD."
    )


def _only_st_link_port() -> str | None:
    ports = sorted(p.device for p in list_ports.comports() if p.vid == _ST_VENDOR and p.pid in _ST_LINK_PRODUCTS)
    if len(ports) > 1:
        raise InputError(f"Several boards are plugged in: {', '.join(ports)}. Choose one with --port.")
    return ports[0] if ports else None


def _run_tool(image: Image, name: str, program: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        image.save(folder)
        try:
            done = subprocess.run(
                [program, *_TOOL_ARGUMENTS[name]],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                errors="replace",
                timeout=_TOOL_TIMEOUT_S,
            )
        except subprocess.TimeoutExpired:
            raise Refusal(f"{name} did not finish in {_TOOL_TIMEOUT_S} s. Replug the board and try again.") from None
        except OSError as error:
            raise InputError(f"{program}: cannot be run ({error.strerror}). Flash in another way.") from None
    if done.returncode:
        said = "\n".join(done.stdout.strip().splitlines()[-8:])
        fix = "Check the USB cable, and that no debugger holds the board."
        if name == "pyocd":
            fix += " pyOCD also needs `pyocd pack install stm32f446retx` once."
        raise Refusal(f"{name} failed. {fix} It said:\n{said}")


def _shake_hands(problem: Problem, port: str | None, written_at: float) -> str:
    assert problem.hardware is not None
    if port is None:
        raise Refusal("No ST-LINK serial port appeared. Name the board's port with --port.")
    with connect(port, problem.hardware.baud) as client:
        client.require(problem)
        # An older image of the same rig file answers alike, but has been running for longer.
        if client.status().time_s > time.monotonic() - written_at:
            raise Refusal(f"The firmware on {port} has not restarted. Check that this is the board that was flashed.")
    return port
