"""One direction of the serial cable, in rig time: the baud limit and damage to bytes."""

import random
from collections import deque
from collections.abc import Mapping

from rigs.emulator.faults import Fault

BITS_PER_BYTE = 10  # start, eight data, stop
_LONGEST_SPLIT_S = 0.008


class Wire:
    def __init__(self, baud: int, chance: random.Random, faults: Mapping[str, Fault]) -> None:
        self._bytes_per_s = baud / BITS_PER_BYTE
        self._chance = chance
        self._faults = faults  # the live table of faults now acting
        self._queued = bytearray()
        self._credit = 0.0
        self._under_way: deque[tuple[float, bytes]] = deque()

    def put(self, data: bytes) -> None:
        self._queued += data

    @property
    def backlog(self) -> int:
        return len(self._queued)

    def room(self, seconds: float) -> int:
        """How many more bytes the next `seconds` could carry."""
        return max(0, int(self._credit + self._bytes_per_s * seconds) - len(self._queued))

    def cut(self) -> None:
        self._queued.clear()
        self._under_way.clear()

    def carry(self, now_s: float, seconds: float) -> bytes:
        """The bytes that reach the far end in the period that starts now."""
        # Only the fraction of a byte carries over: an idle line saves up no time.
        whole, self._credit = divmod(self._credit + self._bytes_per_s * seconds, 1.0)
        data = bytes(self._queued[: int(whole)])
        del self._queued[: len(data)]
        if not self._faults and not self._under_way:
            return data
        if data:
            self._dispatch(self._damaged(data), now_s)
        arrived = b""
        # Held-up bytes may bunch, but no receiver has to take them much faster than the line.
        while self._under_way and self._under_way[0][0] <= now_s and len(arrived) <= whole:
            arrived += self._under_way.popleft()[1]
        return arrived

    def _damaged(self, data: bytes) -> bytes:
        chance = self._chance
        if drop := self._faults.get("drop"):
            data = bytes(byte for byte in data if chance.random() >= drop.amount)
        if flip := self._faults.get("flip"):
            data = bytes(byte ^ (1 << chance.randrange(8)) if chance.random() < flip.amount else byte for byte in data)
        return data

    def _dispatch(self, data: bytes, now_s: float) -> None:
        delay = self._faults.get("delay")
        due_s = now_s + (delay.amount if delay else 0.0)
        if "split" in self._faults and data:
            cut = self._chance.randrange(len(data))
            self._under_way.append((due_s, data[:cut]))
            data, due_s = data[cut:], due_s + self._chance.uniform(0, _LONGEST_SPLIT_S)
        self._under_way.append((due_s, data))
