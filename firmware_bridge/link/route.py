"""A way to a chosen state, as upright_steer.c follows it."""

import struct
from dataclasses import dataclass

import numpy as np

from offline.polynomial import Array

MOST_NUMBERS = 55  # the gains and pushes that fit in one request


@dataclass(frozen=True, eq=False)
class Route:
    """In offsets from the equilibrium, the rig wants the input `pushes[step] - gains @ state`."""

    step_ticks: int
    gains: Array  # [input, state]
    pushes: Array  # [step, input]

    @property
    def ticks(self) -> int:
        return self.step_ticks * len(self.pushes)

    def to_bytes(self) -> bytes:
        return struct.pack("<H", self.step_ticks) + np.append(self.gains, self.pushes).astype("<f4").tobytes()
