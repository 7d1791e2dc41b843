"""Asking a rig to swing itself up, and watching it do so."""

import struct
from dataclasses import dataclass

from firmware_bridge.link.exchange import Exchange, Progress
from firmware_bridge.link.protocol import Flag, LinkLost, Mode, Request, Result, RigFault
from firmware_bridge.link.recording import Gatherer, Recording
from firmware_bridge.link.transport import Link
from offline.errors import Refusal

_ASK, _START = b"\0", b"\1"
_DETAILS = struct.Struct("<II")  # the tries that failed, and the CRC of the bundle without its swing-up


@dataclass(frozen=True, eq=False)
class Swing:
    recording: Recording  # up to the hand-over
    tries: int  # 0 if the rig was up already
    seconds: float


def plain_crc(link: Link) -> int | None:
    """That of the rig's bundle without its swing-up. None if it has none, or its firmware knows of no such thing."""
    answer = link.request(Request.SWING, _ASK)
    return _DETAILS.unpack(answer.body)[1] if answer.result == Result.OK else None


def swing_up(link: Link, exchange: Exchange, gatherer: Gatherer, rate_hz: float, progress: Progress) -> Swing:
    if exchange.status().running:
        return Swing(gatherer.recording(), 0, 0.0)
    answer = link.request(Request.SWING, _START)
    if answer.result == Result.MALFORMED:
        raise Refusal("The rig's firmware is too old to swing up. Flash it again, with `upright flash`.")
    began = exchange.accept(answer).status
    status = exchange.gather(gatherer, began.seconds_left, progress)
    if status.fault:
        raise RigFault(status.fault)
    if status.mode != Mode.HOLDING:
        if Flag.HOST_WAS_LOST not in status.flags:
            raise Refusal("The swing-up was stopped, and the actuator is off.")
        raise LinkLost(
            f"{link.name}: the rig lost touch with the host, so it ended the swing-up and switched its actuator off. "
            "Check the cable, and the load on this computer."
        )
    failed, _ = _DETAILS.unpack(exchange.ask(Request.SWING, _ASK).body)
    return Swing(gatherer.recording(), failed + 1, gatherer.ticks_run / rate_hz)
