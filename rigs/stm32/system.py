"""The processor's own registers (tick, interrupt enables, FPU access), and the watchdog."""

from rigs.stm32.peripheral import ChipError, Peripheral, bits
from rigs.stm32.processor import CYCLES_PER_INSTRUCTION, FLASH_ADDRESS, Meter

TICK_CONTROL, TICK_RELOAD, TICK_VALUE, ISER1, IPR9, VTOR, CPACR = 0x010, 0x014, 0x018, 0x104, 0x424, 0xD08, 0xD88
KR, PR, RLR, SR = 0x0, 0x4, 0x8, 0xC
_FASTEST_WATCHDOG_HZ = 47_000
_UNLOCK, _FEED, _START = 0x5555, 0xAAAA, 0xCCCC  # the watchdog's keys
_ENABLE_AND_INTERRUPT, _UNDIVIDED = 0x3, 0x4  # in TICK_CONTROL


class System(Peripheral):
    def __init__(self, meter: Meter) -> None:
        offsets = (TICK_CONTROL, TICK_RELOAD, TICK_VALUE, ISER1, IPR9, VTOR, CPACR)
        super().__init__("the system control space", 0xE000_E000, dict.fromkeys(offsets, 0), clocked=True)
        self.meter = meter
        self.tick_pending = False
        self.cycles = 0
        self.instructions_at_tick = 0

    def read(self, offset: int) -> int:
        if offset == TICK_VALUE:
            spent = (self.meter.instructions - self.instructions_at_tick) * CYCLES_PER_INSTRUCTION
            return max(self.registers[TICK_RELOAD] - spent, 0)
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        if offset == VTOR and value != FLASH_ADDRESS:
            raise ChipError("Only a vector table at the start of flash is modelled.")
        if offset == TICK_RELOAD and value >> 24:
            raise ChipError(f"SysTick's reload of {value} does not fit its 24 bits.")
        self.registers[offset] = value | self.registers[offset] if offset == ISER1 else value
        self.meter.fpu_on = bits(self.registers[CPACR], 20, 4) == 0xF

    def pass_time(self, cycles: int) -> None:
        control = self.registers[TICK_CONTROL]
        if control & _ENABLE_AND_INTERRUPT != _ENABLE_AND_INTERRUPT:
            return
        period = (self.registers[TICK_RELOAD] + 1) * (1 if control & _UNDIVIDED else 8)
        if period < cycles:
            raise ChipError(f"SysTick fires every {period} cycles, and the rig's tick is {cycles}.")
        self.cycles += cycles
        if self.cycles >= period:
            self.cycles -= period
            self.tick_pending, self.instructions_at_tick = True, self.meter.instructions

    def interrupt_enabled(self, number: int) -> bool:
        return bool(bits(self.registers[ISER1], number - 32))


class Watchdog(Peripheral):
    """IWDG, with its oscillator at the fast end of its range."""

    def __init__(self, meter: Meter) -> None:
        super().__init__("IWDG", 0x4000_3000, {KR: 0, PR: 0, RLR: 0xFFF, SR: 0}, clocked=True)
        self.meter = meter
        self.running = self.unlocked = False
        self.left_s = 0.0
        self.instructions_at_feed = 0

    def write(self, offset: int, value: int) -> None:
        if offset != KR:
            if not self.unlocked:
                raise ChipError("The firmware set the watchdog without unlocking it.")
            self.registers[offset] = value
            return
        self.unlocked = value == _UNLOCK
        self.running |= value == _START
        if value in (_FEED, _START):
            self.left_s = (4 << self.registers[PR]) * (self.registers[RLR] + 1) / _FASTEST_WATCHDOG_HZ
            self.instructions_at_feed = self.meter.instructions
            self.meter.last_lap = 0  # this lap of the main loop was a tick, and no step between ticks

    def expires_after(self, seconds: float) -> bool:
        self.left_s -= seconds
        return self.running and self.left_s < 0
