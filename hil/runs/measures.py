"""The figures by which a user judges a certificate."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hil.report.units import units_of
from offline import region
from offline.certificate import Certificate
from offline.problems.problem import Interval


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


def reach_text(certificate: Certificate, state: str) -> str:
    return units_of(certificate.model, certificate.angles)[state].show_reach(figures(certificate).reach[state])


def inner_text(certificate: Certificate, state: str) -> str:
    if not certificate.inner_level:
        return "0"
    return units_of(certificate.model, certificate.angles)[state].show_bound(figures(certificate).inner[state])


def headline(certificate: Certificate) -> str:
    state = (*certificate.angles, *certificate.states)[0]
    return f"{state} {reach_text(certificate, state)} from rest, volume {figures(certificate).volume:.4g}"
