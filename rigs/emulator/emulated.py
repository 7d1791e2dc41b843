"""The emulated rig: the firmware and the plant in a process of their own, behind a serial device."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import NDArray

from offline.errors import InputError
from offline.polynomial import Array
from offline.problems.problem import Problem
from rigs.emulator.faults import Fault, fault_name
from rigs.emulator.lockstep import LockstepClock, LockstepPort
from rigs.emulator.process import RigProcess
from rigs.emulator.wiring import fault_for, wire_up
from rigs.rig import Rig, load_rig

if TYPE_CHECKING:
    from firmware_bridge.link.client import Client


@dataclasses.dataclass(frozen=True, eq=False)
class Truth:
    """What really happened, a row for each tick. Row k's inputs act from `time[k]` to `time[k + 1]`."""

    time: Array
    states: Array  # angles are wrapped
    inputs: Array
    motor_on: NDArray[np.bool_]
    held: NDArray[np.bool_]  # by the hand

    def __repr__(self) -> str:
        return f"Truth({len(self.time)} ticks, motor on in {self.motor_on.sum()})"


class EmulatedRig:
    """Starts at once, and runs until `close()`, the end of a `with` block, or the end of this process.

    In `lockstep`, rig time passes only in `advance()` and while a client from `connect()` waits, so a seed repeats
    exactly. On the `real` clock it runs by itself, at `speed` times the wall's rate, for any program to open `port`.
    `plant` names a `Simulator` as `module:Class` or `file.py:Class`. `board` runs that board's image under Unicorn.
    """

    def __init__(
        self,
        rig: Rig | str | Path,
        *,
        seed: int = 0,
        clock: Literal["lockstep", "real"] = "lockstep",
        speed: float = 1.0,
        faults: Iterable[Fault | str] = (),
        plant: str | None = None,
        board: str | None = None,
        use_socket: bool = False,
    ) -> None:
        if clock not in ("lockstep", "real"):
            raise InputError(f"There is no clock {clock!r}. Use 'lockstep' or 'real'.")
        if not 0 < speed < math.inf:
            raise InputError(f"The speed is {speed:g}. Make it greater than 0; 1 is real time.")
        if clock == "lockstep" and speed != 1:
            raise InputError("Lockstep runs as fast as it can, and has no speed. Use clock='real' with it.")
        self._rig = load_rig(rig)
        if board:
            from firmware_bridge.boards import adapt_to_board

            self._rig = dataclasses.replace(self._rig, problem=adapt_to_board(self._rig.problem, board))
        self._setup = wire_up(self._rig, seed, [faults] if isinstance(faults, str | Fault) else faults, plant, board)
        self._speed = speed
        self._process = RigProcess(self._setup, speed if clock == "real" else None, use_socket)
        self._lockstep = LockstepClock(self._process) if clock == "lockstep" else None

    @property
    def port(self) -> str:
        """The serial device's name. It is the same after unplugging and plugging back."""
        return self._process.port

    @property
    def problem(self) -> Problem:
        return self._rig.problem

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def time_s(self) -> float:
        """Rig time since the start. Unlike the board's tick count, it goes on through resets."""
        return (self._lockstep.progress if self._lockstep else self._process.ask("listen")).time_s

    @property
    def as_filed(self) -> bool:
        """Whether its zeros and signs are surely its file's: it was never reset, and no fault bends them."""
        return bool(self._process.ask("as_filed"))

    def connect(self) -> Client:
        """A client that has shaken hands through the port. In lockstep, an earlier one is closed first."""
        from firmware_bridge.link.client import connect

        return connect(self.open_port(), self._setup.baud)

    def open_port(self) -> Any:
        """The open port, used as a `serial.Serial` is. In lockstep its reads move rig time."""
        from firmware_bridge.link.ports import open_port

        if self._lockstep and self._lockstep.port:
            self._lockstep.port.close()
        self._process.ask("listen")  # the rig sees an earlier close before this open
        device = open_port(self.port, self._setup.baud)
        return LockstepPort(device, self._lockstep) if self._lockstep else device

    def advance(self, seconds: float) -> None:
        """Lets this much rig time pass, with the host silent."""
        if not 0 <= seconds < math.inf:
            raise InputError(f"The rig cannot advance by {seconds:g} s. Give a time of 0 or more.")
        until_s = self.time_s + seconds
        if self._lockstep:
            while self._lockstep.run(until_s, wake_host=False):
                pass
        else:
            while (left_s := until_s - self.time_s) > 0:
                time.sleep(min(left_s / self._speed, 0.2))

    def inject(self, fault: Fault | str) -> None:
        """Starts or schedules a fault, such as `"unplug+1"`. `rigs.FAULTS` lists them."""
        (self._lockstep or self._process).ask("inject", fault_for(self._rig, fault))

    def clear(self, name: str | None = None) -> None:
        """Ends the faults of this name, or all: plugs the cable back, restores the power, and so on."""
        (self._lockstep or self._process).ask("clear", name and fault_name(name))

    def truth(self) -> Truth:
        """The true trajectory, which the port never tells. It is for tests; nothing may learn from it."""
        n, m = len(self._setup.states), len(self._setup.inputs)
        rows = np.frombuffer(self._process.ask("history")).reshape(-1, n + m + 3)
        states = rows[:, 1 : 1 + n]
        wrapped = np.where(self._setup.habits.angles, states - math.tau * np.round(states / math.tau), states)
        return Truth(rows[:, 0], wrapped, rows[:, 1 + n : -2], rows[:, -2] > 0, rows[:, -1] > 0)

    def close(self) -> None:
        try:
            if self._lockstep and self._lockstep.port:
                self._lockstep.port.close()
        finally:
            self._process.close()

    def __enter__(self) -> EmulatedRig:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        clock = "lockstep" if self._lockstep else "real"
        return f"EmulatedRig({self.problem.name!r}, port={self.port!r}, clock={clock!r})"
