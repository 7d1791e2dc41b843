"""The rig that an operating command means, and its status in words."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from firmware_bridge import Bundle, Client, Status, boards
from firmware_bridge.machine.rig_config import RigConfig, Sensing
from hil.cli import sources
from hil.cli.output import Result, lines, say
from hil.jobs.connection import closed_after, connected, open_client, require_no_emulation
from hil.loop.faults import CLEAR_HINT
from offline.errors import InputError
from offline.problems.hardware import Hardware
from offline.problems.problem import Problem

EMULATED = "There is no --port, so this is an EMULATED rig, which ends with the command."

RESTARTED = (
    "  It restarted as the port was opened, which switches it off. On Linux and macOS that should happen only once "
    "after plugging in; if it goes on, put 10 uF from the board's reset (EN) pin to ground."
)


@dataclass(frozen=True)
class Reached:
    client: Client
    port: str | None
    problem: Problem | None  # None where a port alone was named

    def problem_for(self, controller: sources.Controller | None, bundle: Bundle | None) -> Problem | None:
        """With no rig file named, that of the controller's run stands in, if the firmware was built from it."""
        from firmware_bridge.machine.rig_config import rig_config

        problem, rig = self.problem, self.client.rig
        own = controller.own_problem() if problem is None and controller and controller.record else None
        if own and own.hardware and bundle and not bundle.mismatch(rig):
            adapted = boards.adapt_to_rig(own, rig)
            problem = None if rig.differences(rig_config(adapted)) else adapted
        return problem

    def require_covered(self, controller: sources.Controller | None, bundle: Bundle | None) -> None:
        sources.require_covered(self.client.rig, self.problem_for(controller, bundle), controller, bundle)

    def result(self, status: Status, *text: str, error: str = "", **data: Any) -> Result:
        rig = self.client.rig
        facts = {"emulated": self.port is None, "port": self.port, "states": rig.states, "inputs": rig.inputs}
        whole = {**facts, "rate_hz": rig.rate_hz, **status.to_json(), **data}
        return Result(whole, lines(*text, self._describe(status)), int(bool(error)), error)

    def _describe(self, status: Status) -> str:
        rig = self.client.rig
        subject = f"The rig on {self.port}" if self.port else "The emulated rig"
        return lines(
            f"{subject} is {status.mode.name.lower()}.",
            f"  {status.fault.describe()} {CLEAR_HINT}" if status.fault else "",
            RESTARTED if self.port and self.client.restarted_on_opening(status) else "",
            f"  state:       {_state_text(rig, status)}",
            f"  controller:  {_controller_text(status)}",
            f"  bring-up:    {'passed' if status.checked else 'not passed'}",
            "  zero:        "
            f"{'no test is due' if status.zero_tested else 'to be tested at rest, before it is next armed'}",
            f"  running for: {status.time_s:.1f} s at {rig.rate_hz:g} Hz",
        )


def _state_text(rig: RigConfig, status: Status) -> str:
    """Angles and their rates are in degrees."""
    channels, parts = dict(zip(rig.states, rig.channels, strict=True)), []
    for name, value in status.state.items():
        channel = channels.get(name)
        if channel and channel.wraps:
            parts.append(f"{name} = {math.degrees(value):.1f}°")
        elif channel and channel.sensing == Sensing.VELOCITY and rig.channels[channel.source].wraps:
            parts.append(f"{name} = {math.degrees(value):.1f}°/s")
        else:
            parts.append(f"{name} = {value:.3g}")
    return ", ".join(parts)


def _controller_text(status: Status) -> str:
    if status.bundle_crc is None:
        return "none"
    kept = "stored" if status.stored else "not yet stored"
    if status.on_trial:
        kept = "on trial"
    place = f"V at {status.level_share:.0%} of the edge" if status.level_share <= 1 else "outside its region"
    return f"{status.bundle_crc:08x}, {kept}; {place}"


@contextlib.contextmanager
def reached(
    rig: str | None,
    port: str | None,
    controller: sources.Controller | None = None,
    *,
    baud: int | None = None,
    board: str | None = None,
    on: str | None = None,
    plant: str | None = None,
    faults: Sequence[str] = (),
    seed: int = 0,
) -> Iterator[Reached]:
    """On a port the rig file is optional, since the firmware knows its rig. One that is given must match."""
    if port is not None and rig is None:
        require_no_emulation(plant, faults)
        own = controller and controller.own_problem()
        baud = baud or (own.hardware.baud if own and own.hardware else Hardware.baud)
        with closed_after(open_client(port, baud, search=True), port) as client:
            yield Reached(client, port, None)
        return
    if controller and port is None:
        problem = controller.problem(rig)
    elif rig is not None:
        problem = sources.load_problem(rig)
    else:
        from serial.tools.list_ports import comports

        ports = ", ".join(sorted(each.device for each in comports())) or "none"
        raise InputError(f"Give the rig's --port (here: {ports}), or name a rig to emulate.")
    with connected(problem, port, board=board, on=on or "rig", plant=plant, faults=faults, seed=seed) as link:
        if port is None:
            say(EMULATED)
        for note in link.notes:
            say(note)
        yield Reached(link.client, port, link.problem)
