"""The host's end of the port in lockstep: rig time passes only while the host waits for bytes."""

import math
from typing import Any

import serial

from rigs.emulator.process import RigProcess, interrupts_deferred
from rigs.emulator.server import PORT_CHUNK, Progress

_BUFFER_BYTES = 65536  # unread bytes beyond this are lost, as in a system's driver
_ARRIVAL_S = 10.0  # of wall time, for bytes that the rig says it has written
_SLICE_S = 0.25  # of rig time in one request, so that Ctrl-C is felt soon


class LockstepClock:
    """Rig time, and the one port that is open on it."""

    def __init__(self, process: RigProcess) -> None:
        self.process = process
        self.progress = Progress(0.0, 0, 0)
        self.port: LockstepPort | None = None

    def ask(self, request: str, *arguments: Any) -> None:
        with interrupts_deferred():
            self.progress = self.process.ask(request, *arguments)
            if self.port:
                self.port.collect(self.progress)

    def run(self, until_s: float, wake_host: bool) -> bool:
        """Runs part of the way. False once there."""
        if self.progress.time_s >= until_s - 1e-9:
            return False
        self.ask("run", min(until_s, self.progress.time_s + _SLICE_S), wake_host)
        return True


class LockstepPort:
    """Acts as a `serial.Serial` whose `timeout` and `monotonic()` are in rig time. Bytes cross the real device."""

    def __init__(self, device: Any, clock: LockstepClock) -> None:
        self.timeout: float | None = 1.0
        self.port = self.name = device.port
        self._device, self._clock = device, clock
        self._unread = bytearray()
        device.timeout = _ARRIVAL_S
        clock.ask("listen")
        self._unplugs = clock.progress.unplugs
        clock.port = self

    def monotonic(self) -> float:
        return self._clock.progress.time_s

    @property
    def is_open(self) -> bool:
        return self._clock.port is self

    @property
    def in_waiting(self) -> int:
        self._require_alive()
        return len(self._unread)

    def read(self, size: int = 1) -> bytes:
        self._require_alive()
        # Any wait lasts at least a tick, or a host that is just short of its deadline would spin for ever.
        until_s = math.inf if self.timeout is None else self.monotonic() + (self.timeout and max(self.timeout, 1e-6))
        while len(self._unread) < size and self._clock.run(until_s, wake_host=True):
            self._require_alive()
        data = bytes(self._unread[:size])
        del self._unread[:size]
        return data

    def write(self, data: bytes) -> int:
        self._require_alive()
        for start in range(0, len(data), PORT_CHUNK):
            with interrupts_deferred():
                self._clock.ask("listen", self._device.write(data[start : start + PORT_CHUNK]))
        return len(data)

    def reset_input_buffer(self) -> None:
        self._unread.clear()

    def close(self) -> None:
        if self.is_open:
            self._clock.port = None
            self._device.close()
            if self._clock.process.close.alive:
                self._clock.ask("listen")

    def collect(self, progress: Progress) -> None:
        """Takes exactly what the rig wrote, so that no read depends on the system's scheduling."""
        if progress.written and progress.unplugs == self._unplugs:
            self._unread += self._device.read(progress.written)
            del self._unread[_BUFFER_BYTES:]

    def _require_alive(self) -> None:
        if not self.is_open:
            raise serial.PortNotOpenError
        if self._clock.progress.unplugs != self._unplugs:
            raise serial.SerialException("the device was disconnected")
