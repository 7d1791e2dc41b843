"""Which pin and timer of the Nucleo carries each signal: as `[hardware.pins]` says, or else the first that is free."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from firmware_bridge.boards import nucleo
from offline.errors import InputError
from offline.problems.hardware import Hardware
from offline.problems.problem import Problem
from offline.problems.table import Table

# The usual rig fits the Arduino headers: encoder on A0 and A1, stop on D2, enable, PWM and direction on D6 to D8.
_ENCODER_ORDER = ("TIM2", "TIM3", "TIM4", "TIM8", "TIM5", "TIM1")
_PLAIN_PINS = {"enable": ("PB10",), "stop": ("PA10",), "direction": ("PA9",)}
_SPARE_PINS = ("PC0", "PC1", "PC2", "PC3", "PC4", "PC5", *nucleo.PINS)
_PWM_PINS = ("PA8", "PA11", "PC8", "PC9", *nucleo.PINS)
_FEWEST_PWM_STEPS = 100


@dataclass(frozen=True)
class EncoderWiring:
    state: int
    timer: str
    a: str
    b: str


@dataclass(frozen=True)
class MotorWiring:
    """The pulse is `zero_counts` of `period_counts` for no input, and `most_counts` for `input_scale`."""

    timer: str
    channel: int
    pwm: str
    direction: str
    divisor: int
    period_counts: int
    zero_counts: int
    most_counts: int


@dataclass(frozen=True)
class Wiring:
    pins: Mapping[str, str]  # by the keys of [hardware.pins]
    encoders: tuple[EncoderWiring, ...]
    motors: tuple[MotorWiring, ...]
    tick_cycles: int

    def table(self) -> list[tuple[str, str, str]]:
        """Each signal, its pin, and where that is on the board."""
        return [(signal, pin, nucleo.ARDUINO_LABELS.get(pin, "morpho")) for signal, pin in self.pins.items()]


def hardware_error(problem: Problem, key: str, message: str) -> InputError:
    return InputError(f"{problem.source}: [hardware] {key}: {message}")


def wire(problem: Problem, hardware: Hardware) -> Wiring:
    sensed = [name for name in problem.states if name in hardware.encoder_counts]
    signals = [f"{name}_{end}" for name in sensed for end in "ab"]
    signals += [f"{name}_{end}" for name in problem.inputs for end in ("pwm", "direction")] + ["enable", "stop"]
    table = Table(hardware.pins, signals, problem.source, {}, "hardware.pins")
    pins = _given_pins(table)
    tick_cycles = round(nucleo.CORE_HZ / hardware.rate_hz)

    # What the file chose goes first, so that no default takes a timer which it needs.
    timers: dict[str, str] = {}
    wanted = [(f"{name}_a", f"{name}_b") for name in sensed] + [(f"{name}_pwm",) for name in problem.inputs]
    for keys in sorted(wanted, key=lambda keys: not any(key in table for key in keys)):
        timers[keys[0]], chosen = _choose_timer(table, keys, pins, timers)
        pins.update(zip(keys, chosen, strict=True))
    for signal in signals:
        if signal not in pins:
            usable = (*_PLAIN_PINS[signal.rpartition("_")[2]], *_SPARE_PINS)
            unusable = {*pins.values(), *nucleo.TAKEN, *nucleo.NOT_FLOATING_AT_RESET}
            pins[signal] = next(pin for pin in usable if pin not in unusable)

    return Wiring(
        {signal: pins[signal] for signal in signals},
        tuple(
            EncoderWiring(problem.states.index(name), timers[f"{name}_a"], pins[f"{name}_a"], pins[f"{name}_b"])
            for name in sensed
        ),
        tuple(
            _motor(
                problem, hardware, timers[f"{name}_pwm"], pins[f"{name}_pwm"], pins[f"{name}_direction"], tick_cycles
            )
            for name in problem.inputs
        ),
        tick_cycles,
    )


def _given_pins(table: Table) -> dict[str, str]:
    by_label = {label: pin for pin, label in nucleo.ARDUINO_LABELS.items()}
    pins: dict[str, str] = {}
    for signal in table:
        written = table.text(signal)
        pin = written.upper().replace("_", "")
        pin = by_label.get(pin, pin)
        if pin not in nucleo.PINS:
            raise table.error(signal, f'the board has no pin {written!r:.40}. Name one such as "PA8" or "D7".')
        if pin in nucleo.TAKEN:
            raise table.error(signal, f"{pin} belongs to {nucleo.TAKEN[pin]}. Choose another pin.")
        if signal == "enable" and pin in nucleo.NOT_FLOATING_AT_RESET:
            raise table.error(signal, f"{pin} can be high during a reset and start the motor. Choose another pin.")
        for other, taken in pins.items():
            if taken == pin:
                raise table.error(signal, f"{pin} is already {other}. Choose another pin.")
        pins[signal] = pin
    return pins


def _timer_options(encoder: bool) -> list[tuple[str, tuple[str, ...]]]:
    """Every timer with pins that could serve, best first."""
    if encoder:
        pairs = ((name, nucleo.TIMERS[name].channels) for name in _ENCODER_ORDER)
        return [(name, (a, b)) for name, channels in pairs for a in channels[0] for b in channels[1]]
    fastest_first = sorted(nucleo.TIMERS, key=lambda name: -nucleo.TIMERS[name].clock_hz)
    return [(name, (pin,)) for pin in dict.fromkeys(_PWM_PINS) for name in fastest_first if _channel(name, pin)]


def _channel(timer: str, pin: str) -> int:
    return next((n for n, pins in enumerate(nucleo.TIMERS[timer].channels, 1) if pin in pins), 0)


def _choose_timer(
    table: Table, keys: tuple[str, ...], pins: Mapping[str, str], timers: Mapping[str, str]
) -> tuple[str, tuple[str, ...]]:
    encoder = len(keys) == 2
    others = {pin for key, pin in pins.items() if key not in keys}

    def is_free(timer: str, chosen: tuple[str, ...]) -> bool:
        # An encoder needs a timer to itself; motors may share one, but not a channel.
        return others.isdisjoint(chosen) and not any(
            encoder or key.endswith("_a") or _channel(timer, pins[key]) == _channel(timer, chosen[0])
            for key, used in timers.items()
            if used == timer
        )

    def is_as_given(chosen: tuple[str, ...]) -> bool:
        return all(pins.get(key, pin) == pin for key, pin in zip(keys, chosen, strict=True))

    options = _timer_options(encoder)
    free = [(timer, chosen) for timer, chosen in options if is_free(timer, chosen)]
    for timer, chosen in free:
        if is_as_given(chosen):
            return timer, chosen
    given = [key for key in keys if key in table]
    if not given or not free:
        raise table.error(keys[0], "no timer is left for it. Move the motors onto one timer, such as PA8 to PA11.")
    if any(is_as_given(chosen) for _, chosen in options):
        cause = "needs a timer or a pin that another signal has"
    else:
        cause = "is not channel 1 (a) with channel 2 (b) of one timer" if encoder else "has no PWM"
    written = " with ".join(pins[key] for key in given)
    raise table.error(given[0], f"{written} {cause}. Use one of: {_listed(chosen for _, chosen in free)}.")


def _listed(options: Iterable[tuple[str, ...]]) -> str:
    return ", ".join(dict.fromkeys("+".join(chosen) for chosen in options))


def _motor(problem: Problem, hardware: Hardware, timer: str, pwm: str, direction: str, tick_cycles: int) -> MotorWiring:
    # Each tick begins a new period, so a whole number of them must fill it.
    periods = math.floor(hardware.pwm_hz / hardware.rate_hz + 1e-9)
    if periods < 1:
        raise hardware_error(problem, "pwm_hz", f"is below the loop's rate. Make it at least {hardware.rate_hz:g}.")
    cycles = tick_cycles * nucleo.TIMERS[timer].clock_hz // nucleo.CORE_HZ // periods
    divisor = math.ceil(cycles / 0xFFFF)
    period = cycles // divisor
    zero, most = (round(share * period) for share in hardware.pwm_duty)
    if most - zero < _FEWEST_PWM_STEPS:
        raise hardware_error(
            problem, "pwm_hz", f"leaves only {most - zero} steps of torque. Lower it, or widen pwm_duty."
        )
    return MotorWiring(timer, _channel(timer, pwm), pwm, direction, divisor, period, zero, most)
