"""The shipped rig files, plant physics and the emulated rig."""

from typing import TYPE_CHECKING

from offline.lazy import lazy_exports

if TYPE_CHECKING:
    from rigs.emulator.emulated import EmulatedRig, Truth
    from rigs.emulator.faults import FAULTS, Fault, parse_fault
    from rigs.physics.simulators import Simulator
    from rigs.rig import Rig, find_rig, load_rig, shipped_rigs

__all__ = [
    "FAULTS",
    "EmulatedRig",
    "Fault",
    "Rig",
    "Simulator",
    "Truth",
    "find_rig",
    "load_rig",
    "parse_fault",
    "shipped_rigs",
]

__getattr__ = lazy_exports(
    __name__,
    {
        **dict.fromkeys(("EmulatedRig", "Truth"), "emulator.emulated"),
        **dict.fromkeys(("FAULTS", "Fault", "parse_fault"), "emulator.faults"),
        **dict.fromkeys(("Rig", "find_rig", "load_rig", "shipped_rigs"), "rig"),
        "Simulator": "physics.simulators",
    },
)
