"""What all the modelled peripherals share."""

from collections.abc import Mapping

from offline.errors import Refusal


class ChipError(Refusal):
    """The firmware did something that would not work on the real chip."""


class Peripheral:
    """A block of 32-bit registers, by offset. Those that are not listed are not modelled, and may not be used."""

    def __init__(self, name: str, base: int, reset_values: Mapping[int, int], *, clocked: bool = False) -> None:
        self.name, self.base, self.clocked = name, base, clocked
        self.registers = dict(reset_values)

    def read(self, offset: int) -> int:
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        self.registers[offset] = value


def bits(value: int, lowest: int, count: int = 1) -> int:
    return (value >> lowest) & ((1 << count) - 1)
