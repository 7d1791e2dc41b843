"""From a certificate to a running rig: the controller bundle, the firmware, and the serial client."""

from typing import TYPE_CHECKING

from offline.lazy import lazy_exports

if TYPE_CHECKING:
    from firmware_bridge.bundle import Bundle, load_bundle
    from firmware_bridge.client import Client, connect
    from firmware_bridge.host_controller import HostController
    from firmware_bridge.hosted import least_delay_ticks
    from firmware_bridge.packing import make_bundle
    from firmware_bridge.protocol import Actor, Fault, LinkLost, Mode, RigFault, RigReset, Status
    from firmware_bridge.recording import Health, Recording
    from firmware_bridge.rig_config import RigConfig

__all__ = [
    "Actor",
    "Bundle",
    "Client",
    "Fault",
    "Health",
    "HostController",
    "LinkLost",
    "Mode",
    "Recording",
    "RigConfig",
    "RigFault",
    "RigReset",
    "Status",
    "connect",
    "least_delay_ticks",
    "load_bundle",
    "make_bundle",
]

__getattr__ = lazy_exports(
    __name__,
    {
        **dict.fromkeys(("Actor", "Fault", "LinkLost", "Mode", "RigFault", "RigReset", "Status"), "protocol"),
        "Bundle": "bundle",
        "Client": "client",
        "Health": "recording",
        "HostController": "host_controller",
        "Recording": "recording",
        "RigConfig": "rig_config",
        "connect": "client",
        "least_delay_ticks": "hosted",
        "load_bundle": "bundle",
        "make_bundle": "packing",
    },
)
