"""The motor drivers beside the board: what each kind makes of the chip's pins."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from rigs.stm32.peripheral import ChipError

if TYPE_CHECKING:
    from rigs.stm32.chip import Chip

# Of the rate that the driver expects. A whole number of periods fills a tick, which can nearly halve it.
_PWM_RATES = (0.5, 1.02)


@dataclass(frozen=True)
class Driver:
    """A driver and its motor. `scale` is the signed input at its full forward command."""

    kind: str
    pulse_pins: tuple[str, ...]
    level_pins: tuple[str, ...]
    scale: float
    pwm_hz: float
    pwm_duty: tuple[float, float]

    def input(self, chip: Chip, levels: Mapping[str, bool | None]) -> float:
        """While it is enabled. `levels` are those of its plain pins, as it has taken them in by now."""
        duties, (low, high) = [self._duty(chip, pin) for pin in self.pulse_pins], self.pwm_duty
        if self.kind == "bipolar":
            return self.scale * min(max((2 * duties[0] - low - high) / (high - low), -1.0), 1.0)
        if self.kind == "two-pwm":
            if 0 < max(duties) < 1:
                raise ChipError("The bridge coasts between its pulses, so its voltage does not follow their width.")
            duty, forward = abs(duties[0] - duties[1]), duties[0] > duties[1]
        else:
            seen = [levels[pin] for pin in self.level_pins]
            if None in seen:
                raise ChipError(
                    f"The motor is enabled, but its direction pin {' or '.join(self.level_pins)} is no output."
                )
            is_braking = len(seen) == 2 and seen[0] == seen[1]
            duty = 0.0 if is_braking else duties[0]
            forward = bool(seen[0])
        size = min(max((duty - low) / (high - low), 0.0), 1.0)
        return size * (self.scale if forward else -self.scale)

    def require_idle(self, chip: Chip) -> None:
        """A bridge that takes two PWMs may have no enable, so off must show on those pins too."""
        connected = self.kind == "two-pwm" and all(chip.pins[pin].function for pin in self.pulse_pins)
        if connected and any(chip.pwm(pin)[0] for pin in self.pulse_pins):
            raise ChipError("The motor is not enabled, but its bridge's pins are not both low.")

    def _duty(self, chip: Chip, pin: str) -> float:
        duty, hz = chip.pwm(pin)
        if not _PWM_RATES[0] < hz / self.pwm_hz < _PWM_RATES[1]:
            raise ChipError(f"The PWM runs at {hz:.0f} Hz, and the driver expects {self.pwm_hz:g}.")
        return duty
