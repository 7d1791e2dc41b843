"""The firmware core, compiled for the host, as a board. Imports only the standard library, to start fast."""

import ctypes
from collections.abc import Sequence
from ctypes import c_bool, c_char_p, c_float, c_int32, c_size_t, c_uint8, c_uint32, c_void_p
from pathlib import Path
from typing import NamedTuple

_STATES, _INPUTS, _WIRE_BYTES = 8, 3, 4096
_INPUT_COUNT_AT = 9  # in upright_config


class _Panel(ctypes.Structure):
    """`host_panel` in upright_host.c."""

    _fields_ = (
        ("counts", c_int32 * _STATES),
        ("values", c_float * _STATES),
        ("last_tick_ns", c_uint32),
        ("emergency_stop", c_bool),
        ("missed_deadline", c_bool),
        ("board_fault", c_bool),
        ("effort", c_float * _INPUTS),
        ("enabled", c_bool),
        ("mode", c_uint32),
        ("fault", c_uint32),
        ("sent_count", c_uint32),
        ("slot_bytes", c_uint32),
        ("flash_operations", c_uint32),
        ("cut_at_operation", c_uint32),
        ("erases_while_enabled", c_uint32),
        ("powered", c_uint32),
        ("sent", c_uint8 * _WIRE_BYTES),
    )


class Ticked(NamedTuple):
    effort: list[float]  # SI, times motor_sign
    enabled: bool
    mode: int
    fault: int
    sent: bytes


class HostBoard:
    """`library` is `toolchain.host_library()` and `config` is `RigConfig.to_bytes()`. `flash` outlives `boot`."""

    def __init__(self, library: Path | str, config: bytes, slot_bytes: int = 65536) -> None:
        # PyDLL keeps the interpreter's lock, so two threads never share OSQP's global workspace.
        self._library = ctypes.PyDLL(str(library))
        self._library.upright_host_size.restype = c_size_t
        self._library.upright_host_boot.argtypes = (c_void_p, c_void_p, c_void_p, c_char_p, c_size_t)
        self._library.upright_host_boot.restype = c_bool
        self._tick = self._library.upright_host_tick
        self._tick.argtypes = (c_void_p, c_char_p, c_size_t, c_size_t)
        self._tick.restype = None
        self._memory = (ctypes.c_uint64 * (self._library.upright_host_size() // 8 + 1))()
        self._panel = panel = _Panel(slot_bytes=slot_bytes)
        self._values, self._counts, self._effort = panel.values, panel.counts, panel.effort
        self._sent = memoryview(panel.sent)
        self._config, self._inputs = config, config[_INPUT_COUNT_AT]
        self.flash = bytearray(b"\xff" * (2 * slot_bytes))
        self._flash = (c_uint8 * len(self.flash)).from_buffer(self.flash)
        self.boot()

    def boot(self) -> None:
        """Power on, or reset."""
        panel = ctypes.byref(self._panel)
        if not self._library.upright_host_boot(self._memory, panel, self._flash, self._config, len(self._config)):
            raise ValueError("the core refused the rig's configuration or the slot size")

    def tick(
        self,
        values: Sequence[float],
        counts: Sequence[int],
        received: bytes = b"",
        room: int = 1 << 16,
        *,
        emergency_stop: bool = False,
        missed_deadline: bool = False,
        board_fault: bool = False,
    ) -> Ticked:
        """One control tick, then the link's work: take `received`, and send up to `room` bytes."""
        panel = self._panel
        self._values[: len(values)] = values
        self._counts[: len(counts)] = counts
        panel.emergency_stop, panel.missed_deadline, panel.board_fault = emergency_stop, missed_deadline, board_fault
        self._tick(self._memory, received, len(received), max(room, 0))
        sent = bytes(self._sent[: panel.sent_count]) if panel.sent_count else b""
        return Ticked(self._effort[: self._inputs], panel.enabled, panel.mode, panel.fault, sent)

    def cut_power_after(self, operations: int) -> None:
        """Tear the given write or erase from now, counting from 1. The board is then dead until `boot`."""
        self._panel.cut_at_operation = self._panel.flash_operations + operations

    @property
    def powered(self) -> bool:
        return bool(self._panel.powered)

    @property
    def flash_operations(self) -> int:
        return self._panel.flash_operations

    @property
    def erases_while_enabled(self) -> int:
        return self._panel.erases_while_enabled
