"""Which pin and timer of the Nucleo carries each signal: as `[hardware.pins]` says, or else the first that is free."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from firmware_bridge.boards import nucleo
from firmware_bridge.boards.bridges import BRIDGES, Bridge, bridge_for, hardware_error
from offline.problems.hardware import Hardware
from offline.problems.problem import Problem
from offline.problems.table import Table

# The usual rig fits the Arduino headers: encoder on A0 and A1, stop on D2, enable, PWM and direction on D6 to D8.
_ENCODER_ORDER = ("TIM2", "TIM3", "TIM4", "TIM8", "TIM5", "TIM1")
_PLAIN_PINS = {"enable": ("PB10",), "stop": ("PA10",), "direction": ("PA9",), "in1": ("PA9",), "in2": ("PC7",)}
_SPARE_PINS = ("PC0", "PC1", "PC2", "PC3", "PC4", "PC5", *nucleo.PINS)
_LONGEST_PERIOD = 0xFFFF  # counts of a 16-bit timer
_PWM_PINS = ("PA8", "PA11", "PC8", "PC9", *nucleo.PINS)

_Option = tuple[str, tuple[str, ...]]  # a timer, and pins of it that could serve; lists of these have the best first


@dataclass(frozen=True)
class EncoderWiring:
    state: int
    timer: str
    a: str
    b: str


@dataclass(frozen=True)
class MotorWiring:
    timer: str
    pulse_pins: tuple[str, ...]
    level_pins: tuple[str, ...]
    divisor: int
    bridge: Bridge

    @property
    def channels(self) -> tuple[int, ...]:
        return tuple(_channel(self.timer, pin) for pin in self.pulse_pins)

    @property
    def channel(self) -> int:
        return self.channels[0]

    @property
    def period_counts(self) -> int:
        return self.bridge.period_counts


@dataclass(frozen=True)
class Wiring:
    pins: Mapping[str, str]  # by the keys of [hardware.pins]
    encoders: tuple[EncoderWiring, ...]
    motors: tuple[MotorWiring, ...]
    tick_cycles: int

    def table(self) -> list[tuple[str, str, str]]:
        """Each signal, its pin, and where that is on the board."""
        return [(signal, pin, nucleo.ARDUINO_LABELS.get(pin, "morpho")) for signal, pin in self.pins.items()]


def wire(problem: Problem, hardware: Hardware) -> Wiring:
    counting = {name: (f"{name}_a", f"{name}_b") for name in problem.states if name in hardware.encoder_counts}
    pulsing, levels = {}, {}
    signals = [key for keys in counting.values() for key in keys]
    for name in problem.inputs:
        ends = BRIDGES[hardware.driver_of(name)]
        pulsing[name] = tuple(f"{name}_{end}" for end in ends.pulses)
        levels[name] = tuple(f"{name}_{end}" for end in ends.levels)
        signals += [*pulsing[name], *levels[name]]
    signals += ["enable", "stop"]
    table = Table(hardware.pins, signals, problem.source, {}, "hardware.pins")
    pins, timers = _assign(table, signals, [*counting.values(), *pulsing.values()])
    tick_cycles = round(nucleo.CORE_HZ / hardware.rate_hz)

    encoders = [
        EncoderWiring(problem.states.index(name), timers[a], pins[a], pins[b]) for name, (a, b) in counting.items()
    ]
    motors = []
    for name in problem.inputs:
        timer = timers[pulsing[name][0]]
        divisor, period = _pwm_timing(problem, hardware, timer, tick_cycles)
        pulse_pins = tuple(pins[key] for key in pulsing[name])
        level_pins = tuple(pins[key] for key in levels[name])
        motors.append(MotorWiring(timer, pulse_pins, level_pins, divisor, bridge_for(problem, hardware, name, period)))
    return Wiring({signal: pins[signal] for signal in signals}, tuple(encoders), tuple(motors), tick_cycles)


def _assign(
    table: Table, signals: Sequence[str], timed: Sequence[tuple[str, ...]]
) -> tuple[dict[str, str], dict[str, str]]:
    """The pin of every signal, and the timer of those in `timed`. Each group there shares one timer."""
    pins = _given_pins(table)
    timers: dict[str, str] = {}
    # What the file chose goes first, so that no default takes a timer which it needs.
    for keys in sorted(timed, key=lambda keys: not any(key in table for key in keys)):
        timer, chosen = _choose_timer(table, keys, pins, timers)
        timers.update(dict.fromkeys(keys, timer))
        pins.update(zip(keys, chosen, strict=True))
    for signal in signals:
        if signal not in pins:
            usable = (*_PLAIN_PINS[signal.rpartition("_")[2]], *_SPARE_PINS)
            unusable = {*pins.values(), *nucleo.TAKEN, *nucleo.NOT_FLOATING_AT_RESET}
            pins[signal] = next(pin for pin in usable if pin not in unusable)
    return pins, timers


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
        if signal.rpartition("_")[2] in ("enable", "in1", "in2") and pin in nucleo.NOT_FLOATING_AT_RESET:
            raise table.error(signal, f"{pin} can be high during a reset and start the motor. Choose another pin.")
        for other, taken in pins.items():
            if taken == pin:
                raise table.error(signal, f"{pin} is already {other}. Choose another pin.")
        pins[signal] = pin
    return pins


def _encoder_options() -> list[_Option]:
    options: list[_Option] = []
    for timer in _ENCODER_ORDER:
        first, second, *_ = nucleo.TIMERS[timer].channels
        options += [(timer, pair) for pair in itertools.product(first, second)]
    return options


def _single_pwm_options() -> list[_Option]:
    fastest_first = sorted(nucleo.TIMERS, key=lambda timer: -nucleo.TIMERS[timer].clock_hz)
    options: list[_Option] = []
    for pin in dict.fromkeys(_PWM_PINS):
        options += [(timer, (pin,)) for timer in fastest_first if _channel(timer, pin)]
    return options


def _double_pwm_options() -> list[_Option]:
    options: list[_Option] = []
    for timer, (first,) in _single_pwm_options():
        for channel in nucleo.TIMERS[timer].channels:
            if first not in channel:
                options += [(timer, (first, second)) for second in channel]
    return [(timer, pair) for timer, pair in options if set(pair).isdisjoint(nucleo.NOT_FLOATING_AT_RESET)]


def _channel(timer: str, pin: str) -> int:
    return next((n for n, pins in enumerate(nucleo.TIMERS[timer].channels, 1) if pin in pins), 0)


def _choose_timer(table: Table, keys: tuple[str, ...], pins: Mapping[str, str], timers: Mapping[str, str]) -> _Option:
    encoder = keys[0].endswith("_a")
    others = {pin for key, pin in pins.items() if key not in keys}

    def is_free(timer: str, chosen: tuple[str, ...]) -> bool:
        # An encoder needs a timer to itself; motors may share one, but not a channel.
        channels = {_channel(timer, pin) for pin in chosen}
        for key, used in timers.items():
            if used == timer and (encoder or key.endswith("_a") or _channel(timer, pins[key]) in channels):
                return False
        return others.isdisjoint(chosen)

    def is_as_given(chosen: tuple[str, ...]) -> bool:
        return all(pins.get(key, pin) == pin for key, pin in zip(keys, chosen, strict=True))

    if encoder:
        options = _encoder_options()
    elif len(keys) == 1:
        options = _single_pwm_options()
    else:
        options = _double_pwm_options()
    free = [(timer, chosen) for timer, chosen in options if is_free(timer, chosen)]
    for timer, chosen in free:
        if is_as_given(chosen):
            return timer, chosen
    given = [key for key in keys if key in table]
    if not given or not free:
        raise table.error(keys[0], "no timer is left for it. Move the motors onto one timer, such as PA8 to PA11.")
    if any(is_as_given(chosen) for _, chosen in options):
        cause = "needs a timer or a pin that another signal has"
    elif encoder:
        cause = "is not channel 1 (a) with channel 2 (b) of one timer"
    else:
        cause = "has no PWM" if len(keys) == 1 else "is not PWM on two channels of one timer"
    written = " with ".join(pins[key] for key in given)
    raise table.error(given[0], f"{written} {cause}. Use one of: {_listed(chosen for _, chosen in free)}.")


def _listed(options: Iterable[tuple[str, ...]]) -> str:
    return ", ".join(dict.fromkeys("+".join(chosen) for chosen in options))


def _pwm_timing(problem: Problem, hardware: Hardware, timer: str, tick_cycles: int) -> tuple[int, int]:
    """The timer's divisor and period. Each tick begins a new period, so a whole number of them must fill it."""
    periods = math.floor(hardware.pwm_hz / hardware.rate_hz + 1e-9)
    if periods < 1:
        raise hardware_error(problem, "pwm_hz", f"is below the loop's rate. Make it at least {hardware.rate_hz:g}.")
    cycles = tick_cycles * nucleo.TIMERS[timer].clock_hz // nucleo.CORE_HZ // periods
    divisor = math.ceil(cycles / _LONGEST_PERIOD)
    return divisor, cycles // divisor
