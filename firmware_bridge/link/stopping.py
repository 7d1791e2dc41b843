"""Switching a rig off over a port whose answers may never arrive."""

import contextlib

from firmware_bridge.link.ports import Port, open_port
from firmware_bridge.link.protocol import LinkLost, Request, Status
from firmware_bridge.link.transport import Link, PortGone

INSIST_S = 12.0


def insist_on_stop(name: str, baud: int, port: Port | None = None, seconds: float | None = None) -> Status:
    """Send STOP, which needs no handshake, at each usual baud rate until the rig confirms it."""
    with contextlib.closing(port or open_port(name, baud)) as opened:
        link = Link(opened, name, baud, search=True)
        try:
            return link.request(Request.STOP, patience_s=seconds or INSIST_S).status
        except PortGone:
            raise
        except LinkLost as silence:
            raise LinkLost(
                f"{silence} The rig was told to stop {link.retries + 1} times, and obeys without answering, but its "
                "actuator MAY STILL BE ON. Look at it, and use the emergency stop if need be."
            ) from None
