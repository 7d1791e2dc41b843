"""The unit in which each quantity is shown: degrees for angles and their rates, else the problem's own."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from decimal import ROUND_DOWN, ROUND_HALF_EVEN, ROUND_UP, Context

from offline.errors import InputError
from offline.problems.model import Model


@dataclass(frozen=True)
class Unit:
    name: str
    symbol: str = ""

    @property
    def wraps(self) -> bool:
        return self.symbol == "°"

    @property
    def scale(self) -> float:
        """From the problem's unit to this one."""
        return math.degrees(1) if self.symbol else 1.0

    @property
    def label(self) -> str:
        return f"{self.name} ({self.symbol})" if self.symbol else self.name

    def show_range(self, interval: Iterable[float], rounding: str = ROUND_HALF_EVEN) -> str:
        ends = [end * self.scale for end in interval]
        low, high = (number(end, rounding) + self.symbol * math.isfinite(end) for end in ends)
        return f"±{high}".replace("±∞", "none") if low == f"-{high}" else f"{low} to {high}"

    def show_reach(self, interval: Iterable[float]) -> str:
        """Rounded inward: the text never claims a state that the region lacks."""
        return self.show_range(_evened(interval, min), ROUND_DOWN)

    def show_bound(self, interval: Iterable[float]) -> str:
        """Rounded outward."""
        return self.show_range(_evened(interval, max), ROUND_UP)


def _evened(interval: Iterable[float], cautious: Callable[[float, float], float]) -> tuple[float, float]:
    """Ends that nearly mirror each other read better as one number."""
    low, high = interval
    return (-cautious(-low, high), cautious(-low, high)) if math.isclose(-low, high, rel_tol=0.02) else (low, high)


def number(value: float, rounding: str = ROUND_HALF_EVEN) -> str:
    """To three digits, with an exponent only where it is shorter by far."""
    short = float(Context(prec=3, rounding=rounding).create_decimal(f"{value:.9g}")) + 0.0
    return f"{short:,.0f}" if 999 < abs(short) < 1e6 else f"{short:.3g}".replace("inf", "∞")


def rates_of(model: Model) -> dict[str, str]:
    """For each state whose rate is another state, that state."""
    return {
        state: model.states[j]
        for i, state in enumerate(model.states)
        if (j := model.rate_state(i)) is not None and j != i and state not in model.inputs
    }


def units_of(model: Model, angles: Collection[str]) -> dict[str, Unit]:
    """For each state and input."""
    symbols = {rate: "°/s" for state, rate in rates_of(model).items() if state in angles} | dict.fromkeys(angles, "°")
    return {name: Unit(name, symbols.get(name, "")) for name in (*model.states, *model.inputs)}


def require_known(name: str, known: Sequence[str], what: str) -> None:
    if name not in known:
        raise InputError(f"{name!r} is not {what}. Known here: {', '.join(known) or 'none'}.")
