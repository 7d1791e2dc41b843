"""What the Nucleo-F446RE has: clocks, timers and pins."""

from typing import NamedTuple

CORE_HZ = 168_000_000
SERIAL_CLOCK_HZ = 42_000_000
FLASH_ADDRESS = 0x0800_0000
SLOWEST_RATE_HZ = 11  # the tick's counter has 24 bits
FASTEST_RATE_HZ = 2000  # 40,000 instructions at two cycles each
FASTEST_BAUD = 2_000_000


class Timer(NamedTuple):
    clock_hz: int
    function: int  # the number that connects a pin to it
    channels: tuple[tuple[str, ...], ...]  # the pins of channels 1 to 4; an encoder needs the first two


TIMERS = {
    "TIM1": Timer(168_000_000, 1, (("PA8",), ("PA9",), ("PA10",), ("PA11",))),
    "TIM2": Timer(84_000_000, 1, (("PA0", "PA15", "PB8"), ("PA1", "PB3", "PB9"), ("PB10",), ("PB2",))),
    "TIM3": Timer(84_000_000, 2, (("PB4", "PA6", "PC6"), ("PB5", "PA7", "PC7"), ("PB0", "PC8"), ("PB1", "PC9"))),
    "TIM4": Timer(84_000_000, 2, (("PB6",), ("PB7",), ("PB8",), ("PB9",))),
    "TIM5": Timer(84_000_000, 2, (("PA0",), ("PA1",), (), ())),
    "TIM8": Timer(168_000_000, 3, (("PC6",), ("PC7",), ("PC8",), ("PC9",))),
}

PINS = tuple(f"P{port}{number}" for port in "ABC" for number in range(16) if (port, number) != ("B", 11))
LED_PIN = "PA5"
TAKEN = {
    "PA2": "the serial port",
    "PA3": "the serial port",
    LED_PIN: "the green LED",
    "PA13": "the debugger",
    "PA14": "the debugger",
    "PC13": "the blue button",
    "PC14": "the slow crystal",
    "PC15": "the slow crystal",
}
NOT_FLOATING_AT_RESET = ("PA15", "PB3", "PB4")  # JTAG's, until the firmware takes them

_DIGITAL = "PA3 PA2 PA10 PB3 PB5 PB4 PB10 PA8 PA9 PC7 PB6 PA7 PA6 PA5 PB9 PB8"
_ANALOG = "PA0 PA1 PA4 PB0 PC1 PC0"
ARDUINO_LABELS = {pin: f"D{n}" for n, pin in enumerate(_DIGITAL.split())}
ARDUINO_LABELS |= {pin: f"A{n}" for n, pin in enumerate(_ANALOG.split())}
