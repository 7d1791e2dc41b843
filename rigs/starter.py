"""The rig files that `upright init` writes, from a few physical numbers."""

import json
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from firmware_bridge.boards.bridges import BRIDGES
from firmware_bridge.boards.sketch import simplefoc_stall_torque
from offline.errors import InputError
from offline.problems.expression import suggestion
from offline.problems.hardware import DRIVERS, SENSOR_COUNTS
from offline.problems.parts import NAMED_BRIDGES

GRAVITY = 9.81
SENSORS = ("quadrature", *SENSOR_COUNTS)
_FAST_FALL_PER_S = 12.0  # a pendulum that falls faster than this gets the higher rate
_VOLTAGE_BRIDGES = ("pwm-in1-in2", "two-pwm", *NAMED_BRIDGES)
_SLOW_PWM_HZ = 4000  # for a bridge that loses microseconds of each pulse
_MOST_STEPS_PER_S = 40_000  # a little below what the sketch can make
_STEPPER_RATE_HZ = 100  # at 50 Hz the proof withstood far less
_STEPPER_UNCERTAINTY = 0.02  # at which the usual cart-pole with a stepper is certified with no data
_STALL_SHARE = 0.8  # of a brushless motor's stall torque; the rest of its voltage is for the back-EMF
_GEARED_NM_PER_A = 0.1  # small brushed motors have less than this by themselves
_EFFICIENCY = 0.7  # spur gearboxes pass from half to nine tenths of the torque
_COGGING_SHARE = 0.005  # of the motor's limit
_BREAKAWAY_SHARE = 0.5  # of the friction in motion
_ROBOT_MOTORS: dict[str, Any] = {
    "supply_volts": 7.4,
    "resistance_ohms": 4.0,
    "motor_constant": 0.2,
    "motor_counts": 1440,
}
_ROBOT_RATE_HZ = 100
_COMMENT_COLUMN = 32


class Usual(NamedTuple):
    """What a machine has unless the user says otherwise."""

    mass_kg: float
    length_m: float
    max_angle_deg: float
    moved: str  # the position that its motor moves


MACHINES = {
    "pendulum": Usual(0.15, 0.5, 45.0, "theta"),
    "rotary": Usual(0.03, 0.08, 30.0, "arm"),
    "cart-pole": Usual(0.1, 0.25, 25.0, "x"),
    "balancer": Usual(0.5, 0.05, 30.0, "wheel"),
}


@dataclass(frozen=True)
class Starter:
    """None leaves a number to suit the rest."""

    machine: str
    mass_kg: float
    length_m: float
    torque_nm: float | None
    inertia_kgm2: float | None
    damping_nms: float
    friction_nm: float
    max_angle_deg: float
    encoder_counts: int | None
    rate_hz: float | None
    uncertainty: float
    sensor: str
    driver: str | None
    supply_volts: float | None
    resistance_ohms: float | None
    motor_constant: float | None
    motor_counts: int | None
    arm_length_m: float
    arm_inertia_kgm2: float
    cart_mass_kg: float
    track_m: float
    travel_per_turn_m: float
    wheel_radius_m: float = 0.04

    @property
    def inertia(self) -> float:
        return self.inertia_kgm2 or self.mass_kg * self.length_m**2


@dataclass(frozen=True)
class Drive:
    kind: str
    input: str
    meaning: str
    limit: float
    torque_nm: float | None  # at that limit, standing still
    speed: float | None = None  # a stepper's limit
    is_geared: bool = False

    @property
    def takes_pwm(self) -> bool:
        return self.kind in BRIDGES


def choice(option: str, given: str, choices: tuple[str, ...]) -> str:
    if given.strip().lower() not in choices:
        raise InputError(f"{option} is {given!r:.40}. {suggestion(given, choices)}")
    return given.strip().lower()


def with_usual_motors(rig: Starter) -> Starter:
    """A robot's are brushed gear motors on H-bridges, with small ones standing in for any figure that is not given."""
    if rig.machine != "balancer":
        return rig
    if rig.sensor != SENSORS[0]:
        raise InputError("--machine balancer reads its tilt from an MPU-6050. Leave out --sensor.")
    if rig.driver and choice("--driver", rig.driver, (*DRIVERS, *NAMED_BRIDGES)) not in (*BRIDGES, *NAMED_BRIDGES):
        raise InputError(f"--machine balancer has H-bridges. Make --driver one of {', '.join(BRIDGES)}.")
    return replace(rig, **{key: usual for key, usual in _ROBOT_MOTORS.items() if getattr(rig, key) is None})


def usual_torque(rig: Starter) -> float:
    """Enough to hold a pendulum at 30 degrees, or to move a pivot at about 2 g, if the supply can drive that."""
    torque = rig.mass_kg * GRAVITY * rig.length_m / 2
    if rig.machine == "rotary":
        torque = 2 * GRAVITY * (rig.arm_inertia_kgm2 / rig.arm_length_m + rig.mass_kg * rig.arm_length_m)
    if rig.machine == "cart-pole":
        torque = 2 * GRAVITY * (rig.cart_mass_kg + rig.mass_kg) * rig.travel_per_turn_m / math.tau
    return _rounded(min(torque, _STALL_SHARE * _stall_torque(rig)))


def _stall_torque(rig: Starter) -> float:
    """Of the motors whose input is a torque, only one under SimpleFOC is described."""
    if rig.supply_volts and rig.resistance_ohms and rig.motor_constant:
        return simplefoc_stall_torque(rig.supply_volts, rig.resistance_ohms, rig.motor_constant)
    return math.inf


def holdable_deg(rig: Starter) -> float | None:
    """Only a motor at the pivot can hold a pendulum still at an angle."""
    torque = drive_of(rig).torque_nm
    if rig.machine != "pendulum" or torque is None:
        return None
    return math.degrees(math.asin(min(torque / (rig.mass_kg * GRAVITY * rig.length_m), 1)))


def caveat(rig: Starter) -> str:
    """What is likely to stand between this file and a certificate; or nothing."""
    if drive_of(rig).kind != "step-direction":
        return ""
    cause = "A stepper's steps use up some of the margin that a proof has for uncertainty."
    measure = f"Measure the pendulum's length and damping, and give --uncertainty {_STEPPER_UNCERTAINTY:g}"
    if rig.machine == "rotary":
        return (
            f"{cause} No rotary pendulum with a stepper has been certified yet. {measure}, with the finest microsteps "
            "as --motor-counts; if `upright synth` still refuses, it says which change helps most."
        )
    if rig.uncertainty > _STEPPER_UNCERTAINTY:
        return f"{cause} `upright synth` may refuse this file. {measure}."
    return ""


def drive_of(rig: Starter) -> Drive:
    motor = {"--volts": rig.supply_volts, "--resistance": rig.resistance_ohms, "--motor-constant": rig.motor_constant}
    missing = [option for option, value in motor.items() if value is None]
    described = len(missing) < len(motor)
    kind = choice(
        "--driver", rig.driver or (_VOLTAGE_BRIDGES[0] if described else DRIVERS[0]), (*DRIVERS, *NAMED_BRIDGES)
    )
    if described and kind in ("odrive", "step-direction"):
        raise InputError(f"--driver {kind} has no use for {', '.join(motor)}. Leave them out.")
    if missing and (described or kind in (*_VOLTAGE_BRIDGES, "simplefoc")):
        raise InputError(f"--driver {kind} needs the motor's numbers. Give {' and '.join(missing)} too.")
    if kind == "step-direction":
        return _stepper(rig)
    if not described or kind == "simplefoc":
        torque = rig.torque_nm or usual_torque(rig)
        if torque > (most := _stall_torque(rig)):
            raise InputError(
                f"--torque is {torque:g}, but {rig.supply_volts:g} V drives this motor to {most:.3g} N m at most. "
                "Lower it, or leave it out."
            )
        return Drive(kind, "torque", "the motor's, in N m", torque, torque)
    assert rig.supply_volts and rig.resistance_ohms and rig.motor_constant
    nm_per_volt = rig.motor_constant / rig.resistance_ohms
    volts = min(rig.supply_volts, _rounded(rig.torque_nm / nm_per_volt)) if rig.torque_nm else rig.supply_volts
    is_geared = rig.motor_constant >= _GEARED_NM_PER_A
    torque = volts * nm_per_volt * (_EFFICIENCY if is_geared else 1.0)
    return Drive(kind, "volts", "across the motor", volts, torque, is_geared=is_geared)


def _stepper(rig: Starter) -> Drive:
    if rig.machine == "pendulum":
        raise InputError("--driver step-direction moves a pivot. Add --machine rotary or --machine cart-pole.")
    if rig.torque_nm or rig.friction_nm:
        raise InputError("A stepper's input is an acceleration. Leave out --torque and --friction.")
    rotary = rig.machine == "rotary"
    limit = GRAVITY / rig.arm_length_m if rotary else GRAVITY
    speed = _MOST_STEPS_PER_S * (math.tau if rotary else rig.travel_per_turn_m) / _motor_counts(rig, stepper=True)
    meaning = "of the arm, in rad/s^2" if rotary else "of the cart, in m/s^2"
    return Drive("step-direction", "acceleration", meaning, _rounded(limit), None, _rounded(min(speed, limit / 4)))


def _motor_counts(rig: Starter, stepper: bool) -> int:
    if rig.motor_counts is None and stepper:
        return 25600 if rig.machine == "rotary" else 1600  # 200 full steps, in 128 or 8 microsteps
    return rig.motor_counts or 4096


def _rate_hz(rig: Starter, drive: Drive) -> float:
    if drive.kind == "step-direction":
        return _STEPPER_RATE_HZ
    if rig.machine == "balancer":
        return _ROBOT_RATE_HZ
    if rig.machine != "pendulum" or rig.sensor == "as5600":
        return 500
    fall_per_s = math.sqrt(rig.mass_kg * GRAVITY * rig.length_m / rig.inertia)
    return 2000 if fall_per_s > _FAST_FALL_PER_S and drive.kind != "odrive" else 1000


def rig_file(rig: Starter, name: str) -> str:
    """The tolerances are written in the file's own parameters, so they suit any scale and follow any edit."""
    require_physical(rig)
    drive, moved = drive_of(rig), MACHINES[rig.machine].moved
    if drive.torque_nm is not None:
        _require_within("--friction", rig.friction_nm, 0, drive.torque_nm / 2, "N m, half of the torque limit")
    rate_hz = rig.rate_hz or _rate_hz(rig, drive)
    sensors = {} if rig.sensor == "quadrature" else {"theta": rig.sensor}
    if drive.kind in ("odrive", "step-direction"):
        sensors.setdefault(moved, "odrive" if drive.kind == "odrive" else "steps")
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    return templates.get_template(f"starter-{rig.machine}.toml.j2").render(
        rig=rig,
        drive=drive,
        name=json.dumps("".join(filter(str.isprintable, name)), ensure_ascii=False),
        gravity=GRAVITY,
        roughness=_roughness(rig, drive),
        pwm_hz=_SLOW_PWM_HZ if drive.kind in NAMED_BRIDGES else None,
        efficiency=_EFFICIENCY,
        rate_hz=rate_hz,
        baud=460800 if rate_hz > 500 or (rig.machine != "pendulum" and rate_hz > 200) else 115200,
        counts=rig.encoder_counts or SENSOR_COUNTS.get(rig.sensor, 16384),
        motor_counts=_motor_counts(rig, drive.kind == "step-direction"),
        sensors=[f'{state} = "{kind}"' for state, kind in sensors.items()],
        line=_line,
        entry=lambda key, value, comment: _line(f"{key} = {json.dumps(value)}", comment),
        percent=lambda times: f"{100 * times * rig.uncertainty:.3g}%",
    )


def _roughness(rig: Starter, drive: Drive) -> list[tuple[str, str, str, str]]:
    """For `[emulation]`: each key, what it is of, its size and its meaning. The sizes are guesses at a sound bench."""
    if drive.torque_nm is None:
        return []
    rows = [("cogging", drive.input, f"{_COGGING_SHARE * drive.limit:.2g}", "a ripple with the motor's position")]
    if rig.friction_nm:
        extra = _BREAKAWAY_SHARE * rig.friction_nm * drive.limit / drive.torque_nm
        rows.append(("breakaway", drive.input, f"{extra:.2g}", "what it takes to start, beyond the friction in motion"))
    if drive.kind in NAMED_BRIDGES:
        lost = sum(NAMED_BRIDGES[drive.kind].lost_s) / 2 * _SLOW_PWM_HZ * (rig.supply_volts or 0.0)
        rows.append(("deadband", drive.input, f"{lost:.2g}", "what the bridge loses of each pulse"))
    if drive.is_geared and rig.machine == "pendulum":
        rows.append(("play", "theta", '"0.5 deg"', "in the gears"))
    return rows


def _line(text: str, comment: str) -> str:
    return f"{text:{_COMMENT_COLUMN}} # {comment}"


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


def require_physical(rig: Starter) -> None:
    ranges = {
        "--mass": (rig.mass_kg, 1e-6, 1e6, "kg"),
        "--length": (rig.length_m, 1e-3, 1e3, "m"),
        "--torque": (rig.torque_nm, 1e-12, 1e12, "N m"),
        "--inertia": (rig.inertia_kgm2, 1e-15, 1e15, "kg m^2"),
        "--damping": (rig.damping_nms, 0, 1e12, "N m s"),
        "--max-angle": (rig.max_angle_deg, 1, 90, "degrees"),
        "--encoder-counts": (rig.encoder_counts, 4, 2**24, "counts"),
        "--rate-hz": (rig.rate_hz, 1, 100_000, "Hz"),
        "--uncertainty": (rig.uncertainty, 1e-3, 1, "(0.15 means 15%)"),
        "--volts": (rig.supply_volts, 0.1, 1e4, "V"),
        "--resistance": (rig.resistance_ohms, 1e-4, 1e5, "ohms"),
        "--motor-constant": (rig.motor_constant, 1e-6, 100, "N m/A"),
        "--motor-counts": (rig.motor_counts, 4, 2**24, "counts"),
        "--arm-length": (rig.arm_length_m, 1e-3, 1e3, "m"),
        "--arm-inertia": (rig.arm_inertia_kgm2, 1e-15, 1e15, "kg m^2"),
        "--cart-mass": (rig.cart_mass_kg, 1e-6, 1e6, "kg"),
        "--wheel-radius": (rig.wheel_radius_m, 1e-3, 10, "m"),
        "--track": (rig.track_m, 1e-3, 1e3, "m"),
        "--travel-per-turn": (rig.travel_per_turn_m, 1e-5, 100, "m"),
    }
    for option, (value, low, high, unit) in ranges.items():
        _require_within(option, value, low, high, unit)
    if rig.inertia < 0.99 * (least := rig.mass_kg * rig.length_m**2):
        raise InputError(
            f"--inertia is {rig.inertia:g}, but that mass at that length alone has {least:g} kg m^2. "
            "Give it about the pivot, not about the centre of mass."
        )
    if rig.encoder_counts and rig.encoder_counts != SENSOR_COUNTS.get(rig.sensor, rig.encoder_counts):
        raise InputError(
            f"An {rig.sensor} has {SENSOR_COUNTS[rig.sensor]} counts in a turn. Leave out --encoder-counts."
        )


def _require_within(option: str, value: float | None, low: float, high: float, unit: str) -> None:
    if value is not None and not low <= value <= high:
        raise InputError(f"{option} is {value:g}. Make it from {low:g} to {high:g} {unit}.")
