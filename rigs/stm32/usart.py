"""USART2. Time is kept by the tick: a tick's bytes all arrive at its start, and as many may leave as the wire takes."""

from collections import deque

from rigs.stm32.clocks import Clocks
from rigs.stm32.peripheral import ChipError, Peripheral
from rigs.stm32.pins import Pin

SR, DR, BRR, CR1 = 0x00, 0x04, 0x08, 0x0C
INTERRUPT = 38
_RXNE, _TXE = 1 << 5, 1 << 7  # in SR; the same bits of CR1 enable their interrupts
_RUNNING, _FORMAT = 0x200C, 0x9400  # UE, TE and RE; OVER8, M and PCE
_BAUD_TOLERANCE = 0.03


class Usart(Peripheral):
    def __init__(self, clocks: Clocks, transmit: Pin, receive: Pin, baud: int) -> None:
        super().__init__("USART2", 0x4000_4400, {SR: 0, DR: 0, BRR: 0, CR1: 0})
        self.clocks, self.pins, self.baud = clocks, (transmit, receive), baud
        self.arrived: deque[int] = deque()
        self.sent, self.room = bytearray(), 0

    def begin_tick(self, received: bytes, room: int) -> None:
        """What the firmware left unread is lost, as in an overrun."""
        self.sent, self.room = bytearray(), room
        self.arrived.clear()
        if received and self.registers[CR1]:
            self.require_link()
            self.arrived.extend(received)

    def wants_interrupt(self) -> bool:
        return bool(self.read(SR) & self.registers[CR1] & (_RXNE | _TXE))

    def read(self, offset: int) -> int:
        if offset == SR:
            return (_RXNE if self.arrived else 0) | (_TXE if len(self.sent) < self.room else 0)
        if offset == DR:
            return self.arrived.popleft() if self.arrived else 0
        return self.registers[offset]

    def write(self, offset: int, value: int) -> None:
        if offset != DR:
            self.registers[offset] = value
            return
        if not self.sent:
            self.require_link()
        if len(self.sent) >= self.room:
            raise ChipError("The firmware overwrote a byte that USART2 had not sent yet.")
        self.sent.append(value & 0xFF)

    def require_link(self) -> None:
        if self.registers[CR1] & (_RUNNING | _FORMAT) != _RUNNING:
            raise ChipError("USART2 is not set to send and receive 8 bits without parity.")
        for channel, pin in enumerate(self.pins, 1):
            if pin.function != (self.name, channel):
                raise ChipError(f"{pin.name} is not connected to USART2.")
        baud = self.clocks.bus_hz(1) / max(self.registers[BRR], 1)
        if abs(baud / self.baud - 1) > _BAUD_TOLERANCE:
            raise ChipError(f"USART2 runs at {baud:.0f} baud, and the host at {self.baud}.")
