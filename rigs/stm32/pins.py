"""The ports, and what each pin can be connected to."""

from rigs.stm32.peripheral import ChipError, Peripheral, bits

MODER, PUPDR, IDR, ODR, BSRR, AFRL, AFRH = 0x00, 0x0C, 0x10, 0x14, 0x18, 0x20, 0x24
INPUT, OUTPUT, FUNCTION = 0, 1, 2
_PULL_UP = 1
_AT_RESET = {"A": (0xA800_0000, 0x6400_0000), "B": (0x280, 0x100), "C": (0, 0)}

# For each pin, its alternate functions by number: the peripheral and its channel (TX is 1 and RX is 2).
_FUNCTIONS = {
    "PA0": {1: ("TIM2", 1), 2: ("TIM5", 1)},
    "PA1": {1: ("TIM2", 2), 2: ("TIM5", 2)},
    "PA2": {7: ("USART2", 1)},
    "PA3": {7: ("USART2", 2)},
    "PA6": {2: ("TIM3", 1)},
    "PA7": {2: ("TIM3", 2)},
    "PA8": {1: ("TIM1", 1)},
    "PA9": {1: ("TIM1", 2)},
    "PA10": {1: ("TIM1", 3)},
    "PA11": {1: ("TIM1", 4)},
    "PA15": {1: ("TIM2", 1)},
    "PB0": {2: ("TIM3", 3)},
    "PB1": {2: ("TIM3", 4)},
    "PB2": {1: ("TIM2", 4)},
    "PB3": {1: ("TIM2", 2)},
    "PB4": {2: ("TIM3", 1)},
    "PB5": {2: ("TIM3", 2)},
    "PB6": {2: ("TIM4", 1)},
    "PB7": {2: ("TIM4", 2)},
    "PB8": {1: ("TIM2", 1), 2: ("TIM4", 3)},
    "PB9": {1: ("TIM2", 2), 2: ("TIM4", 4)},
    "PB10": {1: ("TIM2", 3)},
    "PC6": {2: ("TIM3", 1), 3: ("TIM8", 1)},
    "PC7": {2: ("TIM3", 2), 3: ("TIM8", 2)},
    "PC8": {2: ("TIM3", 3), 3: ("TIM8", 3)},
    "PC9": {2: ("TIM3", 4), 3: ("TIM8", 4)},
}


class Port(Peripheral):
    def __init__(self, letter: str) -> None:
        modes, pulls = _AT_RESET[letter]
        registers = {MODER: modes, PUPDR: pulls, IDR: 0, ODR: 0, BSRR: 0, AFRL: 0, AFRH: 0}
        super().__init__(f"GPIO{letter}", 0x4002_0000 + 0x400 * "ABC".index(letter), registers)
        self.switches: dict[int, bool] = {}  # to ground, by pin number: True when open
        self.pins = [Pin(f"P{letter}{number}", self, number) for number in range(16)]

    def read(self, offset: int) -> int:
        if offset != IDR:
            return self.registers[offset]
        levels = 0
        for number, is_open in self.switches.items():
            pin = self.pins[number]
            if pin.mode != INPUT or not pin.pulled_up:
                raise ChipError(f"The firmware read the switch on {pin.name}, which is no input with a pull-up.")
            levels |= is_open << number
        return levels

    def write(self, offset: int, value: int) -> None:
        if offset == BSRR:
            self.registers[ODR] = self.registers[ODR] & ~(value >> 16) | value & 0xFFFF
            return
        self.registers[offset] = value
        for pin in self.pins:
            pin.reconfigure()


class Pin:
    def __init__(self, name: str, port: Port, number: int) -> None:
        self.name, self.port, self.number = name, port, number
        self.reconfigure()

    def reconfigure(self) -> None:
        registers, number = self.port.registers, self.number
        self.mode = bits(registers[MODER], 2 * number, 2)
        self.pulled_up = bits(registers[PUPDR], 2 * number, 2) == _PULL_UP
        function = bits(registers[AFRL if number < 8 else AFRH], 4 * (number % 8), 4)
        self.function = _FUNCTIONS.get(self.name, {}).get(function) if self.mode == FUNCTION else None

    def level(self) -> bool | None:
        """None unless the pin is an output."""
        return bool(self.port.registers[ODR] >> self.number & 1) if self.mode == OUTPUT else None
