"""The timers, as encoder counters and as PWM."""

from dataclasses import dataclass

from rigs.stm32.peripheral import ChipError, Peripheral, bits
from rigs.stm32.pins import Pin

CR1, SMCR, EGR, CCMR1, CCMR2, CCER, CNT, PSC, ARR, BDTR = 0x00, 0x08, 0x14, 0x18, 0x1C, 0x20, 0x24, 0x28, 0x2C, 0x44
CCR = (0x34, 0x38, 0x3C, 0x40)
BASES = {
    "TIM1": 0x4001_0000,
    "TIM2": 0x4000_0000,
    "TIM3": 0x4000_0400,
    "TIM4": 0x4000_0800,
    "TIM5": 0x4000_0C00,
    "TIM8": 0x4001_0400,
}
_ALL_EDGES, _PWM_HIGH_FIRST = 3, 6


@dataclass
class Encoder:
    """A quadrature encoder on two pins. `position` rises when A leads."""

    a: Pin
    b: Pin
    position: int = 0


class Timer(Peripheral):
    def __init__(self, name: str, encoders: list[Encoder]) -> None:
        self.advanced = name in ("TIM1", "TIM8")
        self.bus = 2 if self.advanced else 1
        offsets = [CR1, SMCR, EGR, CCMR1, CCMR2, CCER, CNT, PSC, ARR, *CCR]
        if self.advanced:
            offsets.append(BDTR)
        super().__init__(name, BASES[name], dict.fromkeys(offsets, 0))
        self.encoders = encoders
        self.position_at_zero = 0
        self.compare = [0] * 4  # in force; the registers only hold what the next update loads
        self.prescaler = 0

    def read(self, offset: int) -> int:
        if offset == CNT:
            return (self._counted() - self.position_at_zero) % (self.registers[ARR] + 1)
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        if offset == CNT:
            self.position_at_zero = self._counted() - value
        elif offset == EGR:
            if value & 1:
                self.compare, self.prescaler = [self.registers[ccr] for ccr in CCR], self.registers[PSC]
        else:
            self.registers[offset] = value

    def _counted(self) -> int:
        registers = self.registers
        as_inputs = registers[CCMR1] & 0x0303 == 0x0101 and not registers[CCER] & 0xAA
        if not (as_inputs and registers[SMCR] == _ALL_EDGES and registers[CR1] & 1 and not self.prescaler):
            raise ChipError(f"The firmware used the count of {self.name}, which is not running in encoder mode.")
        for encoder in self.encoders:
            if encoder.a.function == (self.name, 1) and encoder.b.function == (self.name, 2):
                return encoder.position
        raise ChipError(f"The firmware used the count of {self.name}, but no encoder's pins are connected to it.")

    def pulse(self, channel: int) -> tuple[float, int]:
        """The share of the time that a channel is high, and the timer's clock cycles in a period."""
        registers, index = self.registers, channel - 1
        mode = bits(registers[CCMR1 if index < 2 else CCMR2], 8 * (index % 2), 7) & ~0x8
        running = self.clocked and registers[CR1] & 1 and not registers[SMCR]
        connected = bits(registers[CCER], 4 * index, 2) == 1 and (not self.advanced or bits(registers[BDTR], 15))
        if not (running and connected and mode == _PWM_HIGH_FIRST << 4):
            raise ChipError(f"The motor is enabled, but channel {channel} of {self.name} puts out no PWM.")
        period = registers[ARR] + 1
        return min(self.compare[index] / period, 1.0), period * (self.prescaler + 1)
