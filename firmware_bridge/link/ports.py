"""Opening a serial port, and saying plainly why one will not open."""

import errno
import os
import sys
from typing import Protocol

import serial
from serial.tools import list_ports

from offline.errors import InputError

WRITE_TIMEOUT_S = 3.0


class Port(Protocol):
    """What the client needs of pyserial's interface. A port that keeps its own time also has `monotonic()`."""

    timeout: float | None

    @property
    def in_waiting(self) -> int: ...
    def read(self, size: int, /) -> bytes: ...
    def write(self, data: bytes, /) -> int | None: ...
    def close(self) -> None: ...


def open_port(name: str, baud: int) -> Port:
    try:
        # Exclusive, since two programs that share a port each get half of its bytes.
        port: Port = serial.serial_for_url(name, baud, timeout=0, write_timeout=WRITE_TIMEOUT_S, exclusive=True)
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(f"{name}: {_why_not(name, error)}") from None
    return port


def _why_not(name: str, error: Exception) -> str:
    code, text = getattr(error, "errno", None), str(error)
    if "://" in name:
        return f"cannot be reached ({text}). Check the address, and that `upright emulate` still runs."
    # On Windows pyserial gives the cause only as text, and a port in use is "access denied".
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO) or "FileNotFoundError" in text:
        others = ", ".join(sorted(port.device for port in list_ports.comports()))
        return "there is no such port. " + (
            f"The ports here are {others}." if others else "This computer has none now: check the USB cable."
        )
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in text:
        return "the port is busy. Close the serial monitor or the other `upright` command that has it open."
    if code in (errno.EACCES, errno.EPERM):
        return f"you are not allowed to open this port. {_how_to_be_allowed(name)}"
    return f"cannot be opened as a serial port ({text}). Check the name and the baud rate."


def _how_to_be_allowed(name: str) -> str:
    if sys.platform == "linux":
        import grp

        try:
            group = grp.getgrgid(os.stat(name).st_gid)
        except (OSError, KeyError):
            pass
        else:
            if group.gr_gid and group.gr_gid not in os.getgroups():
                return f"Join its group with `sudo usermod -aG {group.gr_name} $USER`, then log in again."
    return "Give your user permission to read and write it; on Linux that is usually the group dialout."
