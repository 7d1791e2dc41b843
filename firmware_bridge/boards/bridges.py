"""Motor drivers that take PWM: their pins, their steps, and what those add to an input's error."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from offline.errors import InputError
from offline.problems.hardware import Hardware
from offline.problems.problem import Problem

_FEWEST_STEPS = 100
_SLOWEST_DIRECTION = 0.05  # share of a tick


class Pins(NamedTuple):
    """The endings of a driver's keys in `[hardware.pins]`."""

    pulses: tuple[str, ...]
    levels: tuple[str, ...]


BRIDGES = {
    "pwm-direction": Pins(("pwm",), ("direction",)),
    "pwm-in1-in2": Pins(("pwm",), ("in1", "in2")),
    "two-pwm": Pins(("in1", "in2"), ()),
    "bipolar": Pins(("pwm",), ()),
}


@dataclass(frozen=True)
class Bridge:
    """`upright_bridge` in upright_bridge.h, but for the input's scale."""

    kind: str
    zero_counts: int
    span_counts: int
    period_counts: int

    def to_c(self, scale: float) -> str:
        kind = f"UPRIGHT_{self.kind.upper().replace('-', '_')}"
        counts = f"{self.zero_counts}, {self.span_counts}, {self.period_counts}"
        return f"{{{kind}, {self.span_counts / scale:.9e}f, {counts}}}"


def hardware_error(problem: Problem, key: str, message: str) -> InputError:
    return InputError(f"{problem.source}: [hardware] {key}: {message}")


def bridge_for(problem: Problem, hardware: Hardware, name: str, period_counts: int) -> Bridge:
    kind = hardware.driver_of(name)
    low, high = (round(share * period_counts) for share in hardware.pwm_duty)
    zero = (low + high + 1) // 2 if kind == "bipolar" else low
    if high - zero < _FEWEST_STEPS:
        raise hardware_error(
            problem, "pwm_hz", f"leaves only {high - zero} steps of torque. Lower it, or widen pwm_duty."
        )
    return Bridge(kind, zero, high - zero, period_counts)


def input_scale(problem: Problem, hardware: Hardware, name: str) -> float:
    largest = _largest(problem, name)
    scale = hardware.input_scale.get(name, largest)
    if scale < largest:
        raise hardware_error(
            problem,
            "input_scale",
            f"the driver's full command gives {name} = {scale:g}, but [limits] counts on {largest:g}. Lower the limit.",
        )
    return scale


def bridge_error(problem: Problem, hardware: Hardware, name: str, bridge: Bridge, steps: int) -> float:
    """The input's error from `steps` steps of the PWM, and from a direction that lags."""
    if bridge.kind == "bipolar":
        steps += 1  # its middle may lie between two
    error = steps * input_scale(problem, hardware, name) / bridge.span_counts
    if not BRIDGES[bridge.kind].levels:
        return error
    lag = hardware.driver_delay * hardware.rate_hz
    if lag > _SLOWEST_DIRECTION:
        raise hardware_error(
            problem,
            "driver_delay",
            f"for {1e3 * hardware.driver_delay:g} ms after each reversal, {name} would act the wrong way. Set the "
            f'driver to take a signed command as one PWM, and write driver = {{ {name} = "bipolar" }}.',
        )
    return error + 2 * lag * _largest(problem, name)


def _largest(problem: Problem, name: str) -> float:
    largest = max(abs(limit) for limit in problem.limits_of([name])[0])
    if math.isinf(largest):
        raise InputError(f"{problem.source}: [limits] {name}: a motor needs a limit each way. Add `{name} = ...`.")
    return largest
