"""The whole chip, one tick of time after another. The outside world reaches it only through its pins."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rigs.stm32 import timers, usart
from rigs.stm32.clocks import Clocks
from rigs.stm32.flash import Flash
from rigs.stm32.peripheral import ChipError, Peripheral
from rigs.stm32.pins import Port
from rigs.stm32.processor import CYCLES_PER_INSTRUCTION, FLASH_BYTES, Processor
from rigs.stm32.system import System, Watchdog

_TICK_EXCEPTION, _FIRST_INTERRUPT = 15, 16
_BOOT_INSTRUCTIONS = 50_000_000
_GLANCE_INSTRUCTIONS = 100  # enough to leave a stretch with interrupts off, or to poll a busy flash once


@dataclass(frozen=True)
class Surroundings:
    """What is wired to the chip."""

    rate_hz: float
    baud: int
    encoder_pins: Sequence[tuple[str, str]]
    switch_pin: str
    has_external_clock: bool = True


class Chip:
    def __init__(self, image: bytes, surroundings: Surroundings, meter_library: Path) -> None:
        self.surroundings, self.meter_library = surroundings, meter_library
        self.memory = bytearray(image.ljust(FLASH_BYTES, b"\xff"))
        self.reset()

    def reset(self, by_watchdog: bool = False) -> None:
        """Everything but flash starts afresh, and the firmware runs until it first sleeps."""
        self.processor = Processor(self.memory, self.meter_library)
        self.meter = self.processor.meter
        ports = [Port(letter) for letter in "ABC"]
        self.pins = {pin.name: pin for port in ports for pin in port.pins}
        self.encoders = [timers.Encoder(self.pins[a], self.pins[b]) for a, b in self.surroundings.encoder_pins]
        self.timers = {name: timers.Timer(name, self.encoders) for name in timers.BASES}
        self.flash, self.system, self.watchdog = Flash(self.processor), System(self.meter), Watchdog(self.meter)
        devices: dict[str, Peripheral] = {}
        self.clocks = Clocks(devices, self.surroundings.has_external_clock, by_watchdog)
        self.usart = usart.Usart(self.clocks, self.pins["PA2"], self.pins["PA3"], self.surroundings.baud)
        power = Peripheral("PWR", 0x4000_7000, {0: 0xC000})
        debug = Peripheral("DBG", 0xE004_2000, {4: 0}, clocked=True)
        others = (self.flash, self.system, self.watchdog, self.clocks, self.usart, power, debug)
        for device in (*ports, *self.timers.values(), *others):
            devices[device.name] = device
            self.processor.attach(device)
        self.set_switch(is_open=False)
        self.processor.run(_BOOT_INSTRUCTIONS)

    def set_switch(self, is_open: bool) -> None:
        pin = self.pins[self.surroundings.switch_pin]
        pin.port.switches[pin.number] = is_open

    def tick(self, received: bytes, room: int) -> bytes:
        """Let one period pass, and return what the serial port sent."""
        rate_hz = self.surroundings.rate_hz
        if self.watchdog.expires_after(1 / rate_hz):
            self.reset(by_watchdog=True)
        processor, meter = self.processor, self.meter
        cycles = round(self.clocks.core_hz / rate_hz)
        end = meter.instructions + cycles // CYCLES_PER_INSTRUCTION
        self.system.pass_time(cycles)
        self.usart.begin_tick(received, room)
        if meter.flash_busy:
            self.flash.pass_time(1 / rate_hz)
        if meter.flash_busy:
            processor.run(meter.instructions + _GLANCE_INSTRUCTIONS)
            return b""
        while not processor.takes_interrupts():
            if processor.asleep or meter.flash_busy or meter.instructions >= end:
                return bytes(self.usart.sent)
            processor.run(meter.instructions + _GLANCE_INSTRUCTIONS)
        if self.system.tick_pending:
            self.system.tick_pending = False
            processor.interrupt(_TICK_EXCEPTION)
        if self.usart.wants_interrupt() and self.system.interrupt_enabled(usart.INTERRUPT):
            processor.interrupt(_FIRST_INTERRUPT + usart.INTERRUPT)
        processor.run(end)
        return bytes(self.usart.sent)

    def pwm(self, name: str) -> tuple[float, float]:
        """The share of the time that a pin is high, and its frequency."""
        function = self.pins[name].function
        if function is None or function[0] not in self.timers:
            raise ChipError(f"The motor is enabled, but its PWM pin {name} is not connected to a timer.")
        timer = self.timers[function[0]]
        duty, cycles = timer.pulse(function[1])
        return duty, self.clocks.timer_hz(timer.bus) / cycles
