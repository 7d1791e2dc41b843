"""The controller as data: what a rig needs of a certificate."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from firmware_bridge.bundles import layout
from firmware_bridge.bundles.guards import Guards
from firmware_bridge.machine.rig_config import RigConfig, decode_names, describe_names
from offline.errors import InputError
from offline.textfile import write_atomically


@dataclass(frozen=True, repr=False)
class Bundle:
    """The bytes of `controller.bin`. `make_bundle` and `load_bundle` make one."""

    data: bytes

    @property
    def header(self) -> Any:
        return np.frombuffer(self.data, layout.HEADER, 1)[0]

    @property
    def format(self) -> int:
        return int(self.header["format"])

    @property
    def extension(self) -> Any:
        """What follows the header from format 2 on. All zero in format 1."""
        data = self.data[layout.HEADER.itemsize :] if self.format > 1 else bytes(layout.EXTENSION.itemsize)
        return np.frombuffer(data, layout.EXTENSION, 1)[0]

    @property
    def recovery(self) -> Any:
        """What follows that in format 3. All zero before."""
        data = self.data[layout.RECOVERY_AT :] if self.format > 2 else bytes(layout.RECOVERY.itemsize)
        return np.frombuffer(data, layout.RECOVERY, 1)[0]

    @property
    def band(self) -> tuple[float, ...] | None:
        """How far any other input may be from the certified one, where the recovery proof alone covers the region."""
        return tuple(self.recovery["band"][: len(self.inputs)].tolist()) if self.recovery["is_banded"] else None

    @property
    def in_format_2(self) -> Bundle | None:
        """For older firmware: the same, with the recovery's trip level at all times. It has no band, and one clamp."""
        if self.format != 3 or self.band is not None or self._has_a_wider_clamp:
            return None
        fields = {name: self.header[name] for name in layout.HEADER.names or ()}
        fields.update(format=2, trip_level=self.recovery["trip_level"], jump_counts=self.recovery["jump_counts"])
        rest = self.data[layout.RECOVERY_AT + layout.RECOVERY.itemsize :]
        return Bundle(layout.seal(fields, self.data[layout.HEADER.itemsize : layout.RECOVERY_AT] + rest))

    @property
    def _has_a_wider_clamp(self) -> bool:
        header = self.header
        ends = [(header[f"input_{end}"], header[f"limit_{end}"]) for end in ("low", "high")]
        return not header["input_as_state"] and any((near != far).any() for near, far in ends)

    def is_reported_as(self, crc: int | None) -> bool:
        """Whether a rig that reports this CRC runs this bundle, in whichever format it could take it."""
        return any(each.crc == crc for each in (self, self.in_format_2) if each)

    @property
    def crc(self) -> int:
        """Identifies the bundle; a rig reports that of the one it runs."""
        return int(self.header["crc"])

    @property
    def states(self) -> tuple[str, ...]:
        """The rig's states, which leave out the inputs even with `input_as_state`."""
        return decode_names(self.header["names"])[0]

    @property
    def inputs(self) -> tuple[str, ...]:
        return decode_names(self.header["names"])[1]

    @property
    def policy(self) -> str:
        return layout.POLICIES[self.header["policy"]]

    @property
    def rate_hz(self) -> float:
        """0 where the certificate assumes continuous control. No rig takes such a bundle."""
        return float(self.header["rate_hz"])

    @property
    def guards(self) -> Guards:
        return Guards(*(float(self.header[f"{name}_level"]) for name in ("catch", "handover", "trip")))

    def __repr__(self) -> str:
        return f"<Bundle {self.crc:08x}: {describe_names(self.states, self.inputs)}, {len(self.data)} bytes>"

    def save(self, path: str | Path) -> None:
        write_atomically(path, self.data)

    def mismatch(self, rig: RigConfig) -> str | None:
        """Why the rig would refuse this bundle, in words. The rig decides for itself."""
        header = self.header
        if (self.states, self.inputs) != (rig.states, rig.inputs):
            own, other = describe_names(self.states, self.inputs), describe_names(rig.states, rig.inputs)
            return f"it is for {own}, but the rig has {other}"
        for name, low, high, limits in zip(
            rig.inputs, header["limit_low"], header["limit_high"], rig.input_limits, strict=False
        ):
            if low < limits[0] or high > limits[1]:
                own = f"[{low:g}, {high:g}]" if max(-low, high) < 1e38 else "no limit"
                return f"it is proven for {name} within {own}, but the rig allows only [{limits[0]:g}, {limits[1]:g}]"
        if not self.rate_hz:
            return "its certificate assumes continuous control, as its problem file has no [hardware] table"
        if (self.rate_hz, header["delay_ticks"]) != (rig.rate_hz, rig.delay_ticks):
            return (
                f"it is proven for rate_hz = {self.rate_hz:g} and delay_ticks = {header['delay_ticks']}, "
                f"but the rig has {rig.rate_hz:g} and {rig.delay_ticks}"
            )
        for i, (name, channel) in enumerate(zip(rig.states, rig.channels, strict=True)):
            if any(header[key][i] != getattr(channel, key) for key in ("sensing", "source", "step")):
                return f"it is proven for another sensor or encoder step of {name}"
        return None


def load_bundle(path: str | Path) -> Bundle:
    fix = "Make it again with `upright export`."
    try:
        with open(path, "rb") as file:
            data = file.read(layout.MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    if not data.startswith(layout.MAGIC):
        raise InputError(f"{path}: is not a controller bundle. Give the controller.bin of a run.")
    if len(data) < layout.HEADER.itemsize:
        raise InputError(f"{path}: is cut short. {fix}")
    bundle = Bundle(data)
    if bundle.format not in layout.FORMATS:
        raise InputError(f"{path}: has format {bundle.format}, and the newest here is {layout.FORMATS[-1]}. {fix}")
    if bundle.header["length"] != len(data) or bundle.crc != zlib.crc32(data[layout.CRC_FROM :]):
        raise InputError(f"{path}: is damaged: its length or checksum is wrong. {fix}")
    return bundle
