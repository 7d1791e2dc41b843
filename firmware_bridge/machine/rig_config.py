"""What the firmware knows of its rig: `upright_config` in upright.h."""

from __future__ import annotations

import dataclasses
import json
import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass, field
from enum import IntEnum

import numpy as np

from firmware_bridge.machine.mixer import MAX_STATES as MAX_STATES
from firmware_bridge.machine.mixer import Mixer
from offline.certificate import Certificate
from offline.errors import InputError
from offline.problems.encoders import Encoder, encoders
from offline.problems.hardware import Hardware, Motor
from offline.problems.mixing import mixing_of
from offline.problems.problem import Problem

MAX_RUN_TICKS = 0x0FFFFFFF
MAX_INPUTS = 3
MAX_DELAY_TICKS = 15
NAMES_BYTES = 128

_HEAD = struct.Struct("<If4B")
_CHANNEL = struct.Struct("<3Bb2f2i")
_TAIL = struct.Struct(f"<{3 * MAX_INPUTS}f{NAMES_BYTES}s")
CONFIG_BYTES = _HEAD.size + MAX_STATES * _CHANNEL.size + _TAIL.size

# These change the certificate or the link, but not what the bring-up check found.
_NOT_CHECKED = (
    *("delay_ticks", "outside_delay_ticks", "lag", "baud"),
    *("state_error", "input_error", "deadband", "droop", "ripple", "step_error", "state_offset", "adapted_to"),
)
# These count only where a file gives them, so that the rigs of files without them keep their bring-up mark.
_CHECKED_IF_GIVEN = ("sensor", "driver", "driver_delay", "motor", "imu")


class Sensing(IntEnum):
    DIRECT = 0
    ENCODER = 1
    VELOCITY = 2
    MIXED = 3  # from `[sensors]`
    UNREAD = 4


@dataclass(frozen=True)
class Channel:
    """How one state is measured. With an encoder it is `(sign * counts + zero_counts) * step + zero_rest`."""

    sensing: int = Sensing.DIRECT
    source: int = 0  # the state whose encoder gives this velocity
    wraps: bool = False
    sign: int = 1
    step: float = 0.0  # or, for a state that is mixed or unread, the digest of its mixer
    zero_rest: float = 0.0
    zero_counts: int = 0
    turn_counts: int = 0


@dataclass(frozen=True)
class RigConfig:
    """Every number is exactly the float32 that the firmware holds."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    rate_hz: float
    delay_ticks: int
    channels: tuple[Channel, ...]
    input_limits: tuple[tuple[float, float], ...]
    motor_signs: tuple[int, ...]
    fingerprint: int
    outside_delay_ticks: int = 0  # the share of the delay that comes after the core
    mixer: Mixer | None = field(default=None, compare=False, repr=False)  # a rig reports only its channels' digests

    def to_bytes(self) -> bytes:
        head = (self.fingerprint, self.rate_hz, len(self.states), len(self.inputs), self.delay_ticks)
        channels = b"".join(_CHANNEL.pack(*astuple(channel)) for channel in self.channels)
        columns = [value for column in self._input_columns() for value in [*column, 0, 0][:MAX_INPUTS]]
        return (
            _HEAD.pack(*head, self.outside_delay_ticks)
            + channels.ljust(MAX_STATES * _CHANNEL.size, b"\0")
            + _TAIL.pack(*columns, encode_names(self.states, self.inputs))
            + (self.mixer.data if self.mixer else b"")
        )

    @staticmethod
    def from_bytes(data: bytes) -> RigConfig:
        fingerprint, rate_hz, states, inputs, delay_ticks, outside = _HEAD.unpack_from(data)
        rows = _CHANNEL.iter_unpack(data[_HEAD.size :][: states * _CHANNEL.size])
        channels = tuple(Channel(row[0], row[1], bool(row[2]), *row[3:]) for row in rows)
        *columns, names = _TAIL.unpack(data[CONFIG_BYTES - _TAIL.size : CONFIG_BYTES])
        low, high, signs = (columns[k * MAX_INPUTS :][:inputs] for k in range(3))
        limits = tuple(zip(low, high, strict=True))
        mixer = Mixer(data[CONFIG_BYTES:]) if data[CONFIG_BYTES:] else None
        whole = tuple(map(int, signs))
        return RigConfig(
            *decode_names(names), rate_hz, delay_ticks, channels, limits, whole, fingerprint, outside, mixer
        )

    def to_c(self) -> str:
        """The text of upright_rig.c."""
        channels = "".join(
            f"        {{UPRIGHT_{Sensing(c.sensing).name}, {c.source}, {int(c.wraps)}, {c.sign}, {_c_float(c.step)}, "
            f"{_c_float(c.zero_rest)}, {c.zero_counts}, {c.turn_counts}}},\n"
            for c in self.channels
        )
        low, high, signs = (", ".join(map(_c_float, column)) for column in self._input_columns())
        names = "".join(
            chr(byte) if chr(byte).isascii() and (chr(byte).isalnum() or chr(byte) in "_,;") else f"\\{byte:03o}"
            for byte in encode_names(self.states, self.inputs)
        )
        return (
            "/* Written by Upright from a rig file. Change that file, not this one. */\n"
            '#include "upright.h"\n\n'
            "const upright_config upright_rig = {\n"
            f"    .fingerprint = {self.fingerprint:#010x}u,\n"
            f"    .rate_hz = {_c_float(self.rate_hz)},\n"
            f"    .states = {len(self.states)},\n"
            f"    .inputs = {len(self.inputs)},\n"
            f"    .delay_ticks = {self.delay_ticks},\n"
            f"    .outside_delay_ticks = {self.outside_delay_ticks},\n"
            f"    .channel = {{\n{channels}    }},\n"
            f"    .input_low = {{{low}}},\n"
            f"    .input_high = {{{high}}},\n"
            f"    .motor_sign = {{{signs}}},\n"
            f'    .names = "{names}",\n'
            f"{self._mixer_to_c()}"
            "};\n"
        )

    def _mixer_to_c(self) -> str:
        if self.mixer is None:
            return "    .mixer = {{{0}, {0}, 0, 0}},\n"  # a C++ compiler warns of a member that is left out
        lines = []
        for *weights, constant, centre in self.mixer.rows[: len(self.states)].tolist():
            by_encoder, by_sensor = (", ".join(_c_float(w) if w else "0" for w in each) for each in weights)
            lines.append(f"        {{{{{by_encoder}}}, {{{by_sensor}}}, {_c_float(constant)}, {_c_float(centre)}}},\n")
        return f"    .mixer = {{\n{''.join(lines)}    }},\n"

    def _input_columns(self) -> tuple[Sequence[float], ...]:
        return (*zip(*self.input_limits, strict=True), self.motor_signs)

    def differences(self, wanted: RigConfig) -> list[str]:
        """How this firmware differs from what a rig file asks for. A file may ask for lower limits."""
        if (self.states, self.inputs) != (wanted.states, wanted.inputs):
            return [f"it has {describe_names(self.states, self.inputs)}"]
        # A port may know of delay after the core that the file counts as the firmware's own, but not the reverse.
        if self.outside_delay_ticks < wanted.outside_delay_ticks:
            return [f"its outside_delay_ticks is {self.outside_delay_ticks}, not {wanted.outside_delay_ticks}"]
        found = [
            f"its {key} is {getattr(self, key):g}, not {getattr(wanted, key):g}"
            for key in ("rate_hz", "delay_ticks")
            if getattr(self, key) != getattr(wanted, key)
        ]
        for name, own, other in zip(self.inputs, self.input_limits, wanted.input_limits, strict=True):
            if other[0] < own[0] or other[1] > own[1]:
                found.append(f"it limits {name} to [{own[0]:g}, {own[1]:g}], not [{other[0]:g}, {other[1]:g}]")
        sensors = zip(self.states, self.channels, wanted.channels, strict=True)
        for name, mounted, asked in sensors:
            if mounted != asked:
                is_mixed = max(mounted.sensing, asked.sensing) >= Sensing.MIXED
                found.append(f"it has {'other [sensors]' if is_mixed else 'another encoder, sign or zero'} for {name}")
        if not found and self.fingerprint != wanted.fingerprint:
            found.append("it has another motor sign, input scale, driver, PWM setting or pin")
        return found


def rig_config(problem: Problem) -> RigConfig:
    hardware, source = problem.hardware, str(problem.source)
    if hardware is None:
        raise InputError(f"{source}: has no [hardware] table, so it describes no rig. Add one with rate_hz.")
    check_sizes(problem.states, problem.inputs, source)
    if hardware.delay_ticks > MAX_DELAY_TICKS:
        raise InputError(f"{source}: the firmware delays by {MAX_DELAY_TICKS} ticks at most. Lower rate_hz.")
    limits = [problem.limits.get(name, (-math.inf, math.inf)) for name in problem.inputs]
    for name, (low, high) in zip(problem.inputs, limits, strict=True):
        if not -1e30 < low <= 0 <= high < 1e30:
            raise InputError(f"{source}: the rig clamps {name}, so it needs both its limits. Give them in [limits].")
    n, mixing = len(problem.states), mixing_of(problem)
    mixer = None if mixing is None else Mixer.of(mixing, encoders(problem), problem.model.operating_point[:n].tolist())
    channels = tuple(
        _mounted(channel, name, name in problem.angles, hardware, source)
        for name, channel in zip(problem.states, bare_channels(n, encoders(problem), mixer), strict=True)
    )
    return RigConfig(
        states=tuple(problem.states),
        inputs=tuple(problem.inputs),
        rate_hz=single(hardware.rate_hz),
        delay_ticks=hardware.delay_ticks,
        channels=channels,
        input_limits=tuple((toward_zero(low), toward_zero(high)) for low, high in limits),
        motor_signs=tuple(hardware.motor_sign.get(name, 1) for name in problem.inputs),
        fingerprint=_fingerprint(problem, hardware),
        outside_delay_ticks=hardware.outside_delay_ticks,
        mixer=mixer,
    )


def _fingerprint(problem: Problem, hardware: Hardware) -> int:
    checked = {}
    for key, value in vars(hardware).items():
        if key not in _NOT_CHECKED and (value or key not in _CHECKED_IF_GIVEN):
            checked[key] = value
    if hardware.motor:
        checked["motor"] = {name: _given(motor) for name, motor in hardware.motor.items()}
    if hardware.imu:
        checked["imu"] = vars(hardware.imu)
    if hardware.driver:  # each kind of firmware has other errors with it, and this is how the host tells them apart
        checked["adapted_to"] = hardware.adapted_to
    if problem.sensors is not None:
        checked["sensors"] = [sensor.name for sensor in problem.sensors]
    text = json.dumps([problem.states, problem.inputs, checked], sort_keys=True, default=dict)
    return zlib.crc32(text.encode()) or 1


def _given(motor: Motor) -> dict[str, object]:
    return {key: value for key, value in vars(motor).items() if value is not None}


def bare_channels(states: int, mounted: Sequence[Encoder], mixer: Mixer | None = None) -> list[Channel]:
    """The part of the sensing that a certificate depends on."""
    channels = [Channel()] * states
    for encoder in mounted:
        channels[encoder.position] = Channel(Sensing.ENCODER, step=single(encoder.step))
        if encoder.velocity is not None:
            channels[encoder.velocity] = Channel(Sensing.VELOCITY, source=encoder.position)
    for i, channel in enumerate(channels):
        if mixer and (mixer.reads(i) or channel.sensing == Sensing.DIRECT):
            channels[i] = Channel(Sensing.MIXED if mixer.reads(i) else Sensing.UNREAD, step=mixer.digest(i))
    return channels


def proven_mixer(certificate: Certificate, states: int) -> Mixer | None:
    """`states` counts the rig's, which leave out the inputs."""
    sampling = certificate.sampling
    if sampling is None or sampling.mixing is None:
        return None
    return Mixer.of(sampling.mixing, sampling.encoders, certificate.equilibrium[:states].tolist())


def _mounted(channel: Channel, name: str, wraps: bool, hardware: Hardware, source: str) -> Channel:
    if channel.sensing != Sensing.ENCODER:
        return dataclasses.replace(channel, wraps=wraps and channel.sensing != Sensing.VELOCITY)
    step = hardware.travel_per_turn.get(name, math.tau) / hardware.encoder_counts[name]
    zero, turn = hardware.encoder_zero.get(name, 0.0), math.tau / step
    if abs(zero / step) >= 2**30:
        raise InputError(f"{source}: hardware.encoder_zero.{name} is over 2^30 counts from the origin. Check its unit.")
    return dataclasses.replace(
        channel,
        wraps=wraps,
        sign=hardware.encoder_sign.get(name, 1),
        zero_rest=single(zero - round(zero / step) * step),
        zero_counts=round(zero / step),
        turn_counts=round(turn) if wraps and turn < 2**30 and abs(turn - round(turn)) < 1e-6 else 0,
    )


def check_sizes(states: Sequence[str], inputs: Sequence[str], source: str) -> None:
    if not inputs:
        raise InputError(f"{source}: has no inputs, so there is no controller for a rig to run.")
    if len(states) > MAX_STATES or len(inputs) > MAX_INPUTS:
        raise InputError(
            f"{source}: has {len(states)} states and {len(inputs)} inputs, but the firmware runs at most "
            f"{MAX_STATES} and {MAX_INPUTS}. Use a smaller model."
        )
    if len(encode_names(states, inputs)) >= NAMES_BYTES:
        raise InputError(f"{source}: the states' and inputs' names exceed the rig's {NAMES_BYTES} bytes. Shorten them.")


def encode_names(states: Sequence[str], inputs: Sequence[str]) -> bytes:
    return f"{','.join(states)};{','.join(inputs)}".encode()


def decode_names(data: bytes) -> tuple[tuple[str, ...], tuple[str, ...]]:
    states, _, inputs = data.rstrip(b"\0").decode(errors="replace").partition(";")
    return tuple(states.split(",")), tuple(inputs.split(","))


def describe_names(states: Sequence[str], inputs: Sequence[str]) -> str:
    return f"the states {', '.join(states)} and the inputs {', '.join(inputs)}"


def single(value: float) -> float:
    return float(np.float32(value))


def toward_zero(limit: float) -> float:
    """The float32 nearest `limit` that does not pass it."""
    rounded = np.float32(np.clip(limit, -3e38, 3e38))
    return float(np.nextafter(rounded, np.float32(0)) if abs(float(rounded)) > abs(limit) else rounded)


def _c_float(value: float) -> str:
    return f"{value:#.9g}f"
