"""The `[hardware]` table: how the rig samples, senses and drives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from offline.problems.imu import Imu, read_imu
from offline.problems.parts import DRIVER_LAGS_S, NAMED_BRIDGES, NOISE_DEVIATIONS, Sensor, sensor_faults
from offline.problems.table import Table

MAX_DELAY_TICKS = 8
MAX_LAG_S = 0.5  # more is likelier a figure in milliseconds
MAX_RATE_HZ = 100_000
MAX_COUNTS = 2**24
SENSORS = ("quadrature", "as5600", "as5048a", "absolute", "odrive", "steps")
ABSOLUTE_SENSORS = ("as5600", "as5048a", "absolute")
SENSOR_COUNTS = {"as5600": 4096, "as5048a": 16384}
DRIVERS = ("pwm-direction", "pwm-in1-in2", "two-pwm", "bipolar", "simplefoc", "odrive", "step-direction")
# A stepper is within 1.5 steps of its ideal path, on one side or the other. Over a tick, that is as an acceleration
# of twice as much.
_STEPPER_ERROR_STEPS = 3
_STEPPER_ROUNDING_PER_S2 = 1.2  # steps: Stepper.h rounds the acceleration. It is what `step_error` leaves
_DERIVED = ("adapted_to", "step_error", "state_offset")


@dataclass(frozen=True)
class Motor:
    """One `[hardware.motor.INPUT]` table: what a driver that is more than a bridge must know."""

    position: str | None = None  # the state that the motor's shaft moves
    pole_pairs: int | None = None
    resistance: float | None = None  # of a phase
    inductance: float | None = None
    torque_constant: float | None = None  # the input for one ampere
    kv: float | None = None  # rpm for one volt
    supply_volts: float | None = None
    shunt_ohms: float | None = None
    amplifier_gain: float | None = None
    zero_electric_angle: float | None = None
    sensor_direction: int | None = None
    currents_aligned: bool | None = None  # the current sensors are on the first two phases, in order and in sign
    node: int | None = None  # on the CAN bus
    step: float | None = None  # the position's change in one step


@dataclass(frozen=True)
class Hardware:
    """Mappings are keyed by state or input, and hold only what the file or a named part's data sheet gave."""

    rate_hz: float
    delay_ticks: int = 0  # from a sample to its input: the file's delay_ticks and outside_delay_ticks together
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
    driver: Mapping[str, str] = field(default_factory=dict)  # one of DRIVERS; the first where absent
    driver_delay: float = 0.0  # in seconds, that the driver takes to answer its enable and direction pins
    motor: Mapping[str, Motor] = field(default_factory=dict)
    adapted_to: str | None = None  # the board whose delay and errors are included above; no key of the file
    outside_delay_ticks: int = 0  # the part of delay_ticks that comes after the firmware, which does not add it
    lag: Mapping[str, float] = field(default_factory=dict)  # bound on the mean of any further delay, in seconds
    deadband: Mapping[str, float] = field(default_factory=dict)  # bound on the command that the driver ignores
    droop: Mapping[str, float] = field(default_factory=dict)  # bound on what a falling gain costs at the limit
    ripple: Mapping[str, float] = field(default_factory=dict)  # bound on cogging and the like, in the input's unit
    step_error: Mapping[str, float] = field(default_factory=dict)  # a stepper's part of state_error; no key of the file
    state_offset: Mapping[str, float] = field(default_factory=dict)  # its constant part, as measured; likewise
    imu: Imu | None = None

    @property
    def own_delay_ticks(self) -> int:
        """What the firmware adds, and the file calls `delay_ticks`."""
        return self.delay_ticks - self.outside_delay_ticks

    @property
    def varying_error(self) -> dict[str, float]:
        """The part of `state_error` that may be any signal."""
        return {name: max(error - self.state_offset.get(name, 0.0), 0.0) for name, error in self.state_error.items()}

    def shortfall(self, name: str) -> float:
        """The part of an input's `input_error` that stands for its deadband, droop and ripple."""
        return self.deadband.get(name, 0.0) + self.droop.get(name, 0.0) + self.ripple.get(name, 0.0)

    def driver_of(self, name: str) -> str:
        return self.driver.get(name, DRIVERS[0])

    def faults_of(self, state: str) -> Sensor:
        return sensor_faults(self.sensor.get(state), self.travel_per_turn.get(state, math.tau))

    def is_absolute(self, state: str) -> bool:
        """Whether its sensor knows its place within a turn, and so keeps its zero through a reset."""
        return self.sensor.get(state) in ABSOLUTE_SENSORS


def read_hardware(top: Table, states: Sequence[str], inputs: Sequence[str]) -> Hardware:
    table = top.table("hardware", [entry.name for entry in fields(Hardware) if entry.name not in _DERIVED])
    counts, travel, zero, state_error = (
        table.table(key, states) for key in ("encoder_counts", "travel_per_turn", "encoder_zero", "state_error")
    )
    scale, pins = table.table("input_scale", inputs), table.table("pins", None)
    sensors, drivers, motors = (
        table.table("sensor", states),
        table.table("driver", inputs),
        table.table("motor", inputs),
    )
    lag, deadband, droop, ripple = (table.table(key, inputs) for key in ("lag", "deadband", "droop", "ripple"))
    own_ticks = table.whole("delay_ticks", 0, 0, MAX_DELAY_TICKS)
    outside_ticks = table.whole("outside_delay_ticks", 0, 0, MAX_DELAY_TICKS)
    if own_ticks + outside_ticks > MAX_DELAY_TICKS:
        raise table.error(
            "outside_delay_ticks",
            f"and delay_ticks add up to {own_ticks + outside_ticks}, and the limit is {MAX_DELAY_TICKS}. Lower "
            "rate_hz, or give the rest in seconds as `lag`.",
        )
    kinds = {name: drivers.choice(name, (*DRIVERS, *NAMED_BRIDGES)) for name in drivers}
    hardware = Hardware(
        rate_hz=table.number("rate_hz", low=1, high=MAX_RATE_HZ),
        delay_ticks=own_ticks + outside_ticks,
        baud=table.whole("baud", 115200, 9600, 4_000_000),
        encoder_counts=_counts(counts, sensors),
        travel_per_turn={name: travel.positive(name) for name in travel},
        encoder_sign=_signs(table.table("encoder_sign", states)),
        encoder_zero={name: zero.number(name) for name in zero},
        motor_sign=_signs(table.table("motor_sign", inputs)),
        input_scale={name: scale.positive(name) for name in scale},
        state_error={name: state_error.number(name, low=0) for name in state_error},
        input_error=read_input_error(top, inputs),
        pins={name: _pin(pins, name) for name in pins},
        pwm_hz=table.number("pwm_hz", Hardware.pwm_hz, low=10, high=200_000),
        pwm_duty=_duty(table),
        enable_active_low=table.flag("enable_active_low"),
        sensor={name: sensors.choice(name, SENSORS) for name in sensors},
        driver={name: NAMED_BRIDGES[kind].driver if kind in NAMED_BRIDGES else kind for name, kind in kinds.items()},
        driver_delay=table.number("driver_delay", 0.0, low=0, high=0.2),
        motor={name: _motor(motors.table(name, [entry.name for entry in fields(Motor)]), states) for name in motors},
        outside_delay_ticks=outside_ticks,
        imu=read_imu(table, top.table("sensors", None)) if "imu" in table else None,
        lag={name: lag.number(name, low=0, high=MAX_LAG_S) for name in lag},
        deadband={name: deadband.number(name, low=0) for name in deadband},
        droop={name: droop.number(name, low=0) for name in droop},
        ripple={name: ripple.number(name, low=0) for name in ripple},
    )
    hardware = _with_data_sheets(hardware, kinds, drivers)
    for name in inputs:
        if shortfall := hardware.shortfall(name):
            error = hardware.input_error.get(name, 0.0) + shortfall
            hardware = replace(hardware, input_error={**hardware.input_error, name: error})
        if hardware.driver_of(name) == "step-direction":
            hardware = _with_steps(hardware, name, drivers)
    return hardware


def _with_data_sheets(hardware: Hardware, drivers: Mapping[str, str], table: Table) -> Hardware:
    """A named part has its data sheet's faults, where the file gives no figure of its own."""
    noise = {name: NOISE_DEVIATIONS * hardware.faults_of(name).noise for name in hardware.sensor}
    lag = {name: DRIVER_LAGS_S[kind] for name, kind in drivers.items() if kind in DRIVER_LAGS_S}
    deadband = {}
    for name, kind in drivers.items():
        if kind in NAMED_BRIDGES:
            if name not in hardware.input_scale:
                raise table.error(name, f"a {kind} loses a part of its supply. Give that as {name} in input_scale.")
            deadband[name] = NAMED_BRIDGES[kind].lost_s[1] * hardware.pwm_hz * hardware.input_scale[name]
    return replace(
        hardware,
        state_error={**{name: error for name, error in noise.items() if error}, **hardware.state_error},
        lag={**lag, **hardware.lag},
        deadband={**deadband, **hardware.deadband},
    )


def _counts(counts: Table, sensors: Table) -> dict[str, int]:
    found = {name: counts.whole(name, None, 4, MAX_COUNTS) for name in counts}
    for name in sensors:
        kind = sensors.choice(name, SENSORS)
        if kind in SENSOR_COUNTS and found.setdefault(name, SENSOR_COUNTS[kind]) != SENSOR_COUNTS[kind]:
            raise counts.error(name, f"an {kind} has {SENSOR_COUNTS[kind]} counts in a turn. Write that, or nothing.")
        if name not in found:
            raise sensors.error(name, f"needs its counts in a turn. Add {name} to [hardware] encoder_counts.")
    return found


def _pin(pins: Table, name: str) -> str:
    return str(pins.whole(name, None, 0, 255)) if isinstance(pins.value(name), int) else pins.text(name)


def _motor(table: Table, states: Sequence[str]) -> Motor:
    values: dict[str, Any] = {}
    for key in table:
        if key == "position":
            values[key] = table.choice(key, states)
        elif key == "pole_pairs":
            values[key] = table.whole(key, None, 1, 200)
        elif key == "currents_aligned":
            values[key] = table.flag(key)
        elif key == "node":
            values[key] = table.whole(key, None, 0, 62)
        elif key == "sensor_direction":
            values[key] = _sign(table, key)
        elif key == "zero_electric_angle":
            values[key] = table.number(key, low=0, high=math.tau)
        else:
            values[key] = table.number(key, low=1e-12, high=1e12)
    return Motor(**values)


def _with_steps(hardware: Hardware, name: str, drivers: Table) -> Hardware:
    """A stepper's steps are in its input's error, until `steps.with_steps_as_positions` finds them a better place."""
    motor = hardware.motor.get(name, Motor())
    counted = [state for state, kind in hardware.sensor.items() if kind == "steps"]
    position, step = motor.position or next(iter(counted), None), motor.step
    if position is not None and position in counted:
        step = hardware.travel_per_turn.get(position, math.tau) / hardware.encoder_counts[position]
    if position is None or step is None:
        raise drivers.error(
            name,
            'a stepper needs the size of its steps. Write sensor = { STATE = "steps" } for the position that it moves, '
            f"or give position and step in [hardware.motor.{name}].",
        )
    hardware = replace(hardware, motor={**hardware.motor, name: replace(motor, position=position, step=step)})
    error = hardware.input_error.get(name, 0.0) + stepper_error(hardware, name)
    return replace(hardware, input_error={**hardware.input_error, name: error})


def stepper_error(hardware: Hardware, name: str) -> float:
    """What its steps add to the error of an input. It is 0 for any other driver."""
    per_s2 = _STEPPER_ROUNDING_PER_S2 if hardware.step_error else _STEPPER_ERROR_STEPS * hardware.rate_hz**2
    return per_s2 * step_of(hardware, name)


def step_of(hardware: Hardware, name: str) -> float:
    """How far one step of this input's stepper moves its position; or 0."""
    motor = hardware.motor.get(name, Motor())
    if hardware.driver_of(name) != "step-direction" or motor.position is None or motor.step is None:
        return 0.0
    if hardware.sensor.get(motor.position) == "steps":
        return hardware.travel_per_turn.get(motor.position, math.tau) / hardware.encoder_counts[motor.position]
    return motor.step


def read_input_error(top: Table, inputs: Sequence[str]) -> dict[str, float]:
    """As the file has it, before its shortfall, a stepper or a board adds to it."""
    keys = [entry.name for entry in fields(Hardware)]
    table = top.table("hardware", keys).table("input_error", inputs)
    return {name: table.number(name, low=0) for name in table}


def _duty(table: Table) -> tuple[float, float]:
    if "pwm_duty" not in table:
        return Hardware.pwm_duty
    duty = [table.to_number("pwm_duty", value) for value in table.items("pwm_duty")]
    if len(duty) != 2 or not 0 <= duty[0] < duty[1] <= 1:
        raise table.error("pwm_duty", "must be two rising shares from 0 to 1, such as [0.1, 0.9].")
    return duty[0], duty[1]


def _signs(table: Table) -> dict[str, int]:
    return {name: _sign(table, name) for name in table}


def _sign(table: Table, key: str) -> int:
    if abs(table.number(key)) != 1:
        raise table.error(key, "must be 1 or -1.")
    return int(table.number(key))
