"""The `[hardware]` table: how the rig samples, senses and drives."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

from offline.problems.table import Table

if TYPE_CHECKING:
    from offline.problems.problem import Problem

MAX_DELAY_TICKS = 8
SENSORS = ("quadrature", "as5600", "as5048a", "absolute", "odrive", "steps")
ABSOLUTE_SENSORS = ("as5600", "as5048a", "absolute")


@dataclass(frozen=True)
class Hardware:
    """Mappings are keyed by state or input, and hold only what the file gave."""

    rate_hz: float
    delay_ticks: int = 0
    baud: int = 115200
    encoder_counts: Mapping[str, int] = field(default_factory=dict)  # in one turn
    travel_per_turn: Mapping[str, float] = field(default_factory=dict)  # of the state; 2 pi where absent
    encoder_sign: Mapping[str, int] = field(default_factory=dict)
    encoder_zero: Mapping[str, float] = field(default_factory=dict)  # the state's value at power-on
    motor_sign: Mapping[str, int] = field(default_factory=dict)
    input_scale: Mapping[str, float] = field(default_factory=dict)  # the input at the driver's full command
    state_error: Mapping[str, float] = field(default_factory=dict)  # bound on a sensor's error, beyond its encoder step
    input_error: Mapping[str, float] = field(default_factory=dict)  # bound on the actuator's error
    pins: Mapping[str, str] = field(default_factory=dict)
    pwm_hz: float = 20_000
    pwm_duty: tuple[float, float] = (0.0, 1.0)  # what the driver reads as no command and as its full command
    enable_active_low: bool = False
    sensor: Mapping[str, str] = field(default_factory=dict)  # one of SENSORS; quadrature where absent
    adapted_to: str | None = None  # the board whose delay and errors are included above; no key of the file

    def is_absolute(self, state: str) -> bool:
        """Whether its sensor knows its place within a turn, and so keeps its zero through a reset."""
        return self.sensor.get(state) in ABSOLUTE_SENSORS


@dataclass(frozen=True)
class Encoder:
    """Indices into the states, and the change of position for one count."""

    position: int
    velocity: int | None
    step: float


def encoders(problem: Problem) -> tuple[Encoder, ...]:
    """The rig's encoders. A state is an encoder's velocity where the model says `position' = state` for certain."""
    hardware, model = problem.hardware, problem.model
    if hardware is None:
        return ()
    uncertain = {posterior.state for posterior in model.unknown}
    found = []
    for i, name in enumerate(problem.states):
        if name in hardware.encoder_counts:
            velocities = [
                j
                for j, other in enumerate(problem.states)
                if j == model.rate_state(i) and i not in uncertain and other not in hardware.encoder_counts
            ]
            step = hardware.travel_per_turn.get(name, math.tau) / hardware.encoder_counts[name]
            found.append(Encoder(i, velocities[0] if velocities else None, step))
    return tuple(found)


def read_hardware(top: Table, states: Sequence[str], inputs: Sequence[str]) -> Hardware:
    table = top.table("hardware", [entry.name for entry in fields(Hardware) if entry.name != "adapted_to"])
    counts, travel, zero, state_error = (
        table.table(key, states) for key in ("encoder_counts", "travel_per_turn", "encoder_zero", "state_error")
    )
    scale, input_error, pins = (
        table.table("input_scale", inputs),
        table.table("input_error", inputs),
        table.table("pins", None),
    )
    sensors = table.table("sensor", states)
    return Hardware(
        rate_hz=table.number("rate_hz", low=1, high=100_000),
        delay_ticks=table.whole("delay_ticks", 0, 0, MAX_DELAY_TICKS),
        baud=table.whole("baud", 115200, 9600, 4_000_000),
        encoder_counts={name: counts.whole(name, None, 4, 2**24) for name in counts},
        travel_per_turn={name: travel.positive(name) for name in travel},
        encoder_sign=_signs(table.table("encoder_sign", states)),
        encoder_zero={name: zero.number(name) for name in zero},
        motor_sign=_signs(table.table("motor_sign", inputs)),
        input_scale={name: scale.positive(name) for name in scale},
        state_error={name: state_error.number(name, low=0) for name in state_error},
        input_error={name: input_error.number(name, low=0) for name in input_error},
        pins={name: pins.text(name) for name in pins},
        pwm_hz=table.number("pwm_hz", Hardware.pwm_hz, low=10, high=200_000),
        pwm_duty=_duty(table),
        enable_active_low=table.flag("enable_active_low"),
        sensor={name: sensors.choice(name, SENSORS) for name in sensors},
    )


def _duty(table: Table) -> tuple[float, float]:
    if "pwm_duty" not in table:
        return Hardware.pwm_duty
    duty = [table.to_number("pwm_duty", value) for value in table.items("pwm_duty")]
    if len(duty) != 2 or not 0 <= duty[0] < duty[1] <= 1:
        raise table.error("pwm_duty", "must be two rising shares from 0 to 1, such as [0.1, 0.9].")
    return duty[0], duty[1]


def _signs(table: Table) -> dict[str, int]:
    for name in table:
        if abs(table.number(name)) != 1:
            raise table.error(name, "must be 1 or -1.")
    return {name: int(table.number(name)) for name in table}
