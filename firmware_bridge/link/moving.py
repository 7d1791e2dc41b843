"""Sending a running rig to a set-point, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from firmware_bridge.link.exchange import POLL_S, Exchange, Progress
from firmware_bridge.link.protocol import Answer, Request, Result, Status
from firmware_bridge.link.swinging import plain_crc
from firmware_bridge.link.transport import Link
from offline.errors import InputError, Refusal

if TYPE_CHECKING:
    from offline.certificate import Certificate


def move_to(
    link: Link,
    exchange: Exchange,
    certificate: Certificate,
    set_point: Mapping[str, float],
    timeout_s: float | None,
    progress: Progress,
) -> Status:
    """With a `timeout_s` of None, it does not wait."""
    from firmware_bridge.bundles.set_points import is_bundle_of, move_request  # slow to import

    crc = exchange.status().bundle_crc
    body = move_request(certificate, crc or 0, set_point)
    if crc is None or not is_bundle_of(certificate, plain_crc(link) or crc):
        raise InputError(f"{link.name}: the rig does not run this certificate's controller. Push it first.")
    answer = link.request(Request.MOVE, body)
    if answer.result == Result.MALFORMED:
        raise InputError(
            f"{link.name}: the rig's firmware is too old to have set-points. Flash it again, with `upright flash` or "
            "from a new `upright export`."
        )
    return _wait(exchange, answer, body, timeout_s, progress)


def move_home(link: Link, exchange: Exchange, timeout_s: float, progress: Progress) -> Status:
    answer = link.request(Request.MOVE)
    if answer.result == Result.MALFORMED:  # firmware without set-points is never away
        return answer.status
    return _wait(exchange, answer, b"", timeout_s, progress)


def _wait(exchange: Exchange, answer: Answer, body: bytes, timeout_s: float | None, progress: Progress) -> Status:
    """The same request again changes nothing, and its answer tells whether the reference still moves."""
    if answer.result == Result.WRONG_MODE:
        raise Refusal(
            f"The rig is {answer.status.mode.name.lower()}, and takes a set-point only while it holds or filters a "
            "policy. Arm it, or let it hold, first."
        )
    began_s = exchange.accept(answer).status.time_s
    while timeout_s is not None and answer.body[0]:
        if answer.status.time_s - began_s > timeout_s:
            raise Refusal(
                f"The rig has not reached its set-point in {timeout_s:g} s. It holds, and goes on whenever it is calm "
                "enough. Check that nothing blocks or pushes it."
            )
        exchange.wait_until(answer.status, lambda now: not now.running, POLL_S, progress)
        answer = exchange.ask(Request.MOVE, body)
    return exchange.status()
