"""The flash controller, with the data sheet's longest times."""

from rigs.stm32.peripheral import ChipError, Peripheral, bits
from rigs.stm32.processor import Processor

ACR, KEYR, SR, CR = 0x00, 0x04, 0x0C, 0x10
_KEYS = [0x4567_0123, 0xCDEF_89AB]
_PROGRAM, _ERASE, _START, _LOCK, _BUSY = 1, 2, 1 << 16, 1 << 31, 1 << 16
_WORDS = 2
_IMAGE_BYTES = 0x1_0000
# The sectors above the image: start, end and seconds to erase.
_SECTORS = {4: (0x1_0000, 0x2_0000, 1.1), **{n: ((n - 4) << 17, (n - 3) << 17, 2.0) for n in (5, 6, 7)}}
_INSTRUCTIONS_A_WORD = 8400  # 100 us


class Flash(Peripheral):
    def __init__(self, processor: Processor) -> None:
        super().__init__("FLASH", 0x4002_3C00, {ACR: 0, KEYR: 0, SR: 0, CR: _LOCK}, clocked=True)
        self.memory, self.meter = processor.flash, processor.meter
        self.keys: list[int] = []
        self.erasing, self.erase_left_s = slice(0), 0.0
        processor.on_flash_write(self._program)

    def read(self, offset: int) -> int:
        if offset == SR:
            return _BUSY if self.meter.flash_busy else 0
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        locked = self.registers[CR] & _LOCK
        if offset == KEYR:
            self.keys.append(value)
            if not locked or self.keys != _KEYS[: len(self.keys)]:
                raise ChipError("The firmware gave flash a key out of turn, which locks it until reset.")
            if self.keys == _KEYS:
                self.keys, self.registers[CR] = [], 0
        elif offset == CR:
            if locked:
                raise ChipError("The firmware commanded flash without unlocking it.")
            self.registers[CR] = value & ~_START
            if value & _START:
                self._start_erase(value)
        elif offset == ACR:
            self.registers[ACR] = value

    def pass_time(self, seconds: float) -> None:
        self.erase_left_s -= seconds
        if self.erase_left_s <= 0:
            self._blank(self.erasing)
            self.meter.flash_busy = False

    def _start_erase(self, command: int) -> None:
        sector = bits(command, 3, 4)
        if command & 0x7 != _ERASE or bits(command, 8, 2) != _WORDS or sector not in _SECTORS:
            raise ChipError(f"The firmware started an erase ({command:#x}) that is not of a sector above its image.")
        start, end, self.erase_left_s = _SECTORS[sector]
        self.erasing = slice(start, end)
        self._blank(slice(start, end, 3))  # what a power cut would leave
        self.meter.flash_busy, self.meter.limit = True, 0

    def _blank(self, part: slice) -> None:
        self.memory[part] = b"\xff" * len(self.memory[part])

    def _program(self, offset: int, size: int, value: int) -> None:
        command = self.registers[CR]
        if command & (_LOCK | 0x7) != _PROGRAM or bits(command, 8, 2) != _WORDS or size != 4 or offset % 4:
            raise ChipError(f"The firmware wrote to flash at +{offset:#x} without setting it to program words.")
        if offset < _IMAGE_BYTES or self.memory[offset : offset + 4] != b"\xff" * 4:
            raise ChipError(f"The firmware programmed flash at +{offset:#x}, which is not erased storage.")
        self.memory[offset : offset + 4] = value.to_bytes(4, "little")
        self.meter.limit -= _INSTRUCTIONS_A_WORD
