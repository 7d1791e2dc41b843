"""Unicorn's Cortex-M4, with what it lacks: interrupts, a count of instructions, and an FPU that starts off."""

import ctypes
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any

import unicorn
from unicorn import arm_const as arm
from unicorn.unicorn_py3.unicorn import Uc, UcError, uclib

from rigs.stm32.peripheral import ChipError, Peripheral

FLASH_ADDRESS, FLASH_BYTES = 0x0800_0000, 512 * 1024
RAM_ADDRESS, RAM_BYTES = 0x2000_0000, 128 * 1024
RAM_AT_POWER_ON = 0xA5  # not zero, so that firmware which counts on that is found out
CYCLES_PER_INSTRUCTION = 2  # a cautious mean, for flash wait states, loads and branches

_PAGE_BYTES = 0x400
_RETURN_ADDRESS = 0x0400_0000  # unused on the chip; holds a WFI, which hands control back
_WFI, _CPSIE = b"\x30\xbf", b"\x62\xb6"
_EXCEPTION_FRAME_BYTES = 104  # with the FPU's registers
_RUNNING, _OUT_OF_TIME, _FPU_IS_OFF = range(3)
_LONGEST_HANDLER = 100_000


class Meter(ctypes.Structure):
    """Shared with meter.c."""

    _fields_ = (
        *((name, ctypes.c_void_p) for name in ("stop", "flash", "ram")),
        *((name, ctypes.c_int64) for name in ("instructions", "limit", "last_lap", "longest_lap")),
        *((name, ctypes.c_uint32) for name in ("lap_address", "fpu_on", "flash_busy", "outcome")),
    )


def build_meter() -> Path:
    """meter.c as a library for this computer."""
    from firmware_bridge.c import toolchain
    from offline.runtime.cache import built_once
    from offline.runtime.compiler import C_LIBRARY

    source = Path(__file__).with_name("meter.c")
    name = "meter.dll" if sys.platform == "win32" else "meter.so"
    flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-mcpu=baseline", *C_LIBRARY, *toolchain.WARNINGS]

    def build(folder: Path) -> None:
        toolchain.zig_cc([*flags, str(source), "-o", str(folder / name)])

    return built_once("meter", [source.read_bytes(), *flags, sysconfig.get_platform()], build) / name


class Processor:
    """One power-up: it starts at the reset vector of `flash`, which outlives it."""

    def __init__(self, flash: bytearray, meter_library: Path) -> None:
        self.flash, self.ram = flash, bytearray([RAM_AT_POWER_ON]) * RAM_BYTES
        self.asleep = False
        self._error: ChipError | None = None
        self.meter = Meter(ctypes.cast(uclib.uc_emu_stop, ctypes.c_void_p), _address(flash), _address(self.ram))
        self.unicorn: Any = Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        self.unicorn.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
        self.unicorn.ctl_set_tcg_buffer_size(16 << 20)  # the default reserves 1 GB
        self.unicorn.ctl_exits_enabled(True)  # with none set; an end address would be translated anew at each start
        read_only = unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC
        self.unicorn.mem_map_ptr(FLASH_ADDRESS, FLASH_BYTES, read_only, self.meter.flash)
        self.unicorn.mem_map_ptr(RAM_ADDRESS, RAM_BYTES, unicorn.UC_PROT_ALL, self.meter.ram)
        self.unicorn.mem_map(_RETURN_ADDRESS, _PAGE_BYTES, read_only)
        self.unicorn.mem_write(_RETURN_ADDRESS, _WFI * 2)
        self._attach_meter(meter_library)
        self.unicorn.reg_write(arm.UC_ARM_REG_SP, self.vector(0))
        self._resume_at = self.vector(1)
        self._saved = self.unicorn.context_save()

    def _attach_meter(self, library: Path) -> None:
        self._library = ctypes.CDLL(str(library))
        status = uclib.uc_hook_add(
            self.unicorn._uch,
            ctypes.byref(ctypes.c_size_t()),
            unicorn.UC_HOOK_BLOCK,
            ctypes.cast(self._library.on_block, ctypes.c_void_p),
            ctypes.cast(ctypes.pointer(self.meter), ctypes.c_void_p),
            ctypes.c_uint64(1),
            ctypes.c_uint64(0),
        )
        if status:
            raise UcError(status)

    def attach(self, device: Peripheral) -> None:
        def refuse(offset: int, size: int) -> ChipError:
            if not device.clocked:
                return ChipError(f"The firmware used {device.name} while its clock was off.")
            return ChipError(f"The firmware used {size} bytes at {device.name} + {offset:#x}, which is not modelled.")

        def read(_: Any, offset: int, size: int, __: None) -> int:
            try:
                if device.clocked and size == 4 and offset in device.registers:
                    return device.read(offset)
                raise refuse(offset, size)
            except ChipError as error:
                self._stop_for(error)
                return 0

        def write(_: Any, offset: int, size: int, value: int, __: None) -> None:
            try:
                if not (device.clocked and size == 4 and offset in device.registers):
                    raise refuse(offset, size)
                device.write(offset, value)
            except ChipError as error:
                self._stop_for(error)

        pages = max(device.registers) // _PAGE_BYTES + 1
        self.unicorn.mmio_map(device.base, pages * _PAGE_BYTES, read, None, write, None)

    def on_flash_write(self, program: Callable[[int, int, int], None]) -> None:
        def hook(_: Any, __: int, address: int, size: int, value: int, ___: None) -> bool:
            try:
                program(address - FLASH_ADDRESS, size, value & 0xFFFF_FFFF)
            except ChipError as error:
                self._stop_for(error)
            return True

        self.unicorn.hook_add(unicorn.UC_HOOK_MEM_WRITE_PROT, hook)

    def _stop_for(self, error: ChipError) -> None:
        """An exception cannot pass through Unicorn's C, so it waits here until that returns."""
        self._error = self._error or error
        self.meter.limit = 0

    def vector(self, number: int) -> int:
        return int.from_bytes(self.flash[4 * number : 4 * number + 4], "little")

    def run(self, until: int) -> None:
        """Go on until the firmware sleeps, or its count of instructions passes `until`."""
        if not self.asleep:
            self.asleep = self._execute(self._resume_at, until)
            self._resume_at = self.unicorn.reg_read(arm.UC_ARM_REG_PC) | 1

    def takes_interrupts(self) -> bool:
        # Asleep with interrupts off and about to turn them on is as good as having them on.
        at = self._resume_at - 1 - FLASH_ADDRESS
        return (self.asleep and self.flash[at : at + 2] == _CPSIE) or not self.unicorn.reg_read(arm.UC_ARM_REG_PRIMASK)

    def interrupt(self, number: int) -> None:
        """Run an exception's handler to its end, on top of whatever was running."""
        self.unicorn.context_update(self._saved)
        stack = self.unicorn.reg_read(arm.UC_ARM_REG_SP)
        self.unicorn.reg_write(arm.UC_ARM_REG_SP, stack - _EXCEPTION_FRAME_BYTES & ~7)
        self.unicorn.reg_write(arm.UC_ARM_REG_LR, _RETURN_ADDRESS | 1)
        if not self.asleep:
            self.unicorn.reg_write(arm.UC_ARM_REG_XPSR, 1 << 24)  # out of any IT block
        if not self._execute(self.vector(number), self.meter.instructions + _LONGEST_HANDLER):
            raise ChipError(f"The handler of exception {number} did not return.")
        self.unicorn.context_restore(self._saved)
        self.asleep = False

    def _execute(self, address: int, until: int) -> bool:
        """True if it ended at a WFI."""
        if not address & 1:
            raise ChipError(f"The vector table points at {address:#x}, which is no Thumb code.")
        meter = self.meter
        meter.limit, meter.outcome = until, _RUNNING
        try:
            self.unicorn.emu_start(address, 0)
        except UcError as error:
            at = self.unicorn.reg_read(arm.UC_ARM_REG_PC)
            self._stop_for(ChipError(f"The firmware crashed near {at:#x}: {error}."))
        if self._error:
            raise self._error
        if meter.outcome == _FPU_IS_OFF:
            raise ChipError("The firmware used the FPU without enabling it.")
        return meter.outcome == _RUNNING


def _address(memory: bytearray) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))
