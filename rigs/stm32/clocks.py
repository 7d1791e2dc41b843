"""The clock tree, with the limits of the data sheet."""

from collections.abc import Mapping

from rigs.stm32.peripheral import ChipError, Peripheral, bits

CR, PLLCFGR, CFGR, AHB1ENR, APB1ENR, APB2ENR, CSR = 0x00, 0x04, 0x08, 0x30, 0x40, 0x44, 0x74
INTERNAL_HZ, EXTERNAL_HZ = 16e6, 8e6
_HSEON, _HSERDY, _HSEBYP, _PLLON, _PLLRDY = (1 << bit for bit in (16, 17, 18, 24, 25))
_WATCHDOG_RESET, _POWER_ON_RESET, _REMOVE_FLAGS = 1 << 29, 0x0E00_0000, 1 << 24
_HZ_A_WAIT_STATE = 30e6
_ENABLE_BITS = {
    **{f"GPIO{port}": (AHB1ENR, bit) for bit, port in enumerate("ABC")},
    **{name: (APB1ENR, bit) for bit, name in enumerate(("TIM2", "TIM3", "TIM4", "TIM5"))},
    "USART2": (APB1ENR, 17),
    "PWR": (APB1ENR, 28),
    "TIM1": (APB2ENR, 0),
    "TIM8": (APB2ENR, 1),
}


class Clocks(Peripheral):
    """RCC. The external clock is the ST-LINK's, a signal and not a crystal; a board may lack it."""

    def __init__(self, devices: Mapping[str, Peripheral], has_external_clock: bool, reset_by_watchdog: bool) -> None:
        cause = _WATCHDOG_RESET if reset_by_watchdog else _POWER_ON_RESET
        registers = {CR: 0x83, PLLCFGR: 0x2400_3010, CFGR: 0, AHB1ENR: 0, APB1ENR: 0, APB2ENR: 0, CSR: cause}
        super().__init__("RCC", 0x4002_3800, registers, clocked=True)
        self.devices, self.has_external_clock = devices, has_external_clock
        self.core_hz = INTERNAL_HZ

    def write(self, offset: int, value: int) -> None:
        if offset == CR:
            value = self._with_ready_flags(value)
        elif offset == PLLCFGR and self.registers[CR] & _PLLON:
            raise ChipError("The firmware changed the PLL while it ran.")
        elif offset == CFGR:
            value = value & ~0xC | bits(value, 0, 2) << 2
        elif offset == CSR and value & _REMOVE_FLAGS:
            value = 0
        self.registers[offset] = value
        if offset == CFGR:
            self._switch(value)
        for name, (register, bit) in _ENABLE_BITS.items():
            self.devices[name].clocked = bool(bits(self.registers[register], bit))

    def bus_hz(self, bus: int) -> float:
        """APB1 or APB2."""
        code = bits(self.registers[CFGR], 7 + 3 * bus, 3)
        return self.core_hz / (1 if code < 4 else 2 ** (code - 3))

    def timer_hz(self, bus: int) -> float:
        return min(2 * self.bus_hz(bus), self.core_hz)

    def _with_ready_flags(self, value: int) -> int:
        value &= ~(_HSERDY | _PLLRDY)
        if value & _HSEON and value & _HSEBYP and self.has_external_clock:
            value |= _HSERDY
        if value & _PLLON and (value & _HSERDY or not bits(self.registers[PLLCFGR], 22)):
            self._pll_hz()
            value |= _PLLRDY
        return value

    def _pll_hz(self) -> float:
        setting = self.registers[PLLCFGR]
        input_hz = (EXTERNAL_HZ if bits(setting, 22) else INTERNAL_HZ) / max(bits(setting, 0, 6), 1)
        oscillator_hz = input_hz * bits(setting, 6, 9)
        if not (1e6 <= input_hz <= 2e6 and 100e6 <= oscillator_hz <= 432e6):
            raise ChipError(f"The PLL cannot lock from {input_hz / 1e6:g} MHz to {oscillator_hz / 1e6:g} MHz.")
        return oscillator_hz / (2 + 2 * bits(setting, 16, 2))

    def _switch(self, setting: int) -> None:
        source = bits(setting, 0, 2)
        if source not in (0, 2) or bits(setting, 7):
            raise ChipError("Only the internal oscillator and the PLL, undivided, are modelled as the core's clock.")
        if source == 2 and not self.registers[CR] & _PLLRDY:
            raise ChipError("The firmware switched to the PLL before it had locked.")
        self.core_hz = self._pll_hz() if source == 2 else INTERNAL_HZ
        wait_states, voltage_scale = bits(self.devices["FLASH"].read(0), 0, 4), bits(self.devices["PWR"].read(0), 14, 2)
        for what, hz, most in (
            ("The core", self.core_hz, (120e6, 120e6, 144e6, 168e6)[voltage_scale]),
            (f"Flash with {wait_states} wait states", self.core_hz, (wait_states + 1) * _HZ_A_WAIT_STATE),
            ("APB1", self.bus_hz(1), 45e6),
            ("APB2", self.bus_hz(2), 90e6),
        ):
            if hz > most:
                raise ChipError(f"{what} runs at {hz / 1e6:g} MHz, over its {most / 1e6:g} MHz.")
