"""The figures by which a user judges a certificate."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import ROUND_DOWN, ROUND_UP, Context
from typing import Any

from offline import region
from offline.certificate import Certificate
from offline.problem import Interval


@dataclass(frozen=True)
class Figures:
    """In SI units."""

    reach: Mapping[str, Interval]  # how far each state may go with all others at zero
    inner: Mapping[str, Interval]  # each state's range over the inner set
    volume: float

    def to_json(self) -> dict[str, Any]:
        return {"reach_from_rest": dict(self.reach), "inner_set": dict(self.inner), "volume": self.volume}


@functools.lru_cache(maxsize=64)
def figures(certificate: Certificate) -> Figures:
    reach, inner = (
        {name: (low, high) for name, (low, high) in zip(certificate.states, ranges.tolist(), strict=True)}
        for ranges in (region.reach_from_rest(certificate), region.extent(certificate, certificate.inner_level))
    )
    return Figures(reach, inner, region.volume(certificate))


def in_user_units(certificate: Certificate, state: str, value: float) -> str:
    return f"{math.degrees(value):.3g} deg" if state in certificate.angles else f"{value:.3g}"


def reach_text(certificate: Certificate, state: str) -> str:
    """Rounded inward, so that it claims no more than is proven."""
    return _range_text(figures(certificate).reach[state], state in certificate.angles, ROUND_DOWN)


def inner_text(certificate: Certificate, state: str) -> str:
    """Rounded outward, for the same reason."""
    return _range_text(figures(certificate).inner[state], state in certificate.angles, ROUND_UP)


def _range_text(interval: Interval, is_angle: bool, rounding: str) -> str:
    digits = Context(prec=3, rounding=rounding)
    low, high = (float(digits.create_decimal(math.degrees(end) if is_angle else end)) for end in interval)
    if not low and not high:
        return "0"
    return (f"+-{high:g}" if low == -high else f"{low:g} to {high:g}") + " deg" * is_angle
