"""The figures by which a user judges a certificate."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hil.units import number, rates_of, units_of
from offline import region
from offline.certificate import Certificate
from offline.polynomial import Array
from offline.problems.expression import calls_in
from offline.problems.problem import Interval

NOT_PROVEN = "not proven"


@dataclass(frozen=True)
class Figures:
    """In SI units."""

    reach: Mapping[str, Interval]  # how far each state may start with all others at the equilibrium
    inner: Mapping[str, Interval]  # each state's range over the inner set
    volume: float
    extent: Mapping[str, Interval]  # each state's range over the region
    recovery: Mapping[str, Interval]  # as `reach`, for a controller that starts afresh and may saturate

    def to_json(self) -> dict[str, Any]:
        ranges = {"reach_from_rest": dict(self.reach), "extent": dict(self.extent), "inner_set": dict(self.inner)}
        return {"recovery": dict(self.recovery), **ranges, "volume": self.volume}


@functools.lru_cache(maxsize=64)
def figures(certificate: Certificate) -> Figures:
    from_rest, sampled = region.reach_from_rest(certificate), region.extent(certificate)
    on_axes = region.reach_from_rest(certificate, certificate.level)
    widest = np.column_stack([np.minimum(on_axes, sampled)[:, 0], np.maximum(on_axes, sampled)[:, 1]])

    def by_state(ranges: Array) -> dict[str, Interval]:
        return {name: (low, high) for name, (low, high) in zip(certificate.states, ranges.tolist(), strict=True)}

    inner, recovery = by_state(region.inner_set(certificate)), by_state(region.recovery(certificate))
    return Figures(by_state(from_rest), inner, region.volume(certificate), by_state(widest), recovery)


def leading_state(certificate: Certificate) -> str:
    return certificate.states[region.headline_states(certificate.model, certificate.angles)[0]]


def pushed_state(certificate: Certificate) -> str | None:
    """The leading state's rate, if that is a state."""
    return rates_of(certificate.model).get(leading_state(certificate))


def releases(certificate: Certificate) -> Mapping[str, Interval]:
    """How far each state may start, by the recovery proof or else by the region."""
    return figures(certificate).recovery if certificate.recovery else figures(certificate).reach


def release_text(certificate: Certificate, state: str) -> str:
    return _proven_text(certificate, releases(certificate), state)


def recovery_text(certificate: Certificate, state: str) -> str:
    return _proven_text(certificate, figures(certificate).recovery, state)


def _proven_text(certificate: Certificate, ranges: Mapping[str, Interval], state: str) -> str:
    low, high = ranges[state]
    return range_text(certificate, ranges, state) if low < high else NOT_PROVEN


def range_text(certificate: Certificate, ranges: Mapping[str, Interval], state: str) -> str:
    """A state's entry of `ranges`, rounded inward; or nothing where it has none."""
    unit = units_of(certificate.model, certificate.angles)[state]
    return unit.show_reach(ranges[state]) if state in ranges else ""


def inner_text(certificate: Certificate, state: str) -> str:
    unit = units_of(certificate.model, certificate.angles)[state]
    if not (certificate.inner_level or certificate.inner_set):
        return f"converges to {unit.show(unit.centre)}" if unit.centre else "0"
    return unit.show_bound(figures(certificate).inner[state])


def seconds_text(seconds: float) -> str:
    return f"{number(seconds)} s" if seconds < math.inf else "never"


def inner_warning(certificate: Certificate) -> str:
    """Where the inner set is wider than the reach from rest, in the state by which a region is judged; or nothing."""
    found, rates = figures(certificate), rates_of(certificate.model).values()
    positions = [name for name in certificate.states if name not in rates and name not in certificate.inputs]
    kept = "keeps its limits" if certificate.recovery else "stays in the region"
    for name in certificate.angles or positions:
        (low, high), (least, most) = found.inner[name], releases(certificate)[name]
        if high - low > most - least:
            return (
                f"The ultimate bound is wider than the reach from rest: {name} is only proven to settle into "
                f"{inner_text(certificate, name)}, and may start from rest within {release_text(certificate, name)}. "
                f"So the proof shows that the machine {kept}, and not that it comes nearer to the "
                f"equilibrium.{_what_shrinks_the_bound(certificate)}"
            )
    return ""


def _what_shrinks_the_bound(certificate: Certificate) -> str:
    """Only of what this certificate has."""
    model, sampling = certificate.model, certificate.sampling
    calls = calls_in(model.equations.rates) if model.equations else []
    mends = {
        "less dry friction": any(each.function == "sign" for each in (*model.atoms, *calls)),
        "finer sensors": sampling and (sampling.encoders or any(sampling.state_error)),
        "a more accurate driver": sampling and (any(sampling.input_error) or sampling.lag),
        "a faster loop": sampling,
        "a narrower model": model.is_uncertain,
    }
    found = ", ".join(mend for mend, applies in mends.items() if applies)
    return f" That bound shrinks with {' or '.join(found.rsplit(', ', 1))}." if found else ""


def headline(certificate: Certificate) -> str:
    state, rate, push = leading_state(certificate), pushed_state(certificate), ""
    if certificate.recovery and rate and (text := recovery_text(certificate, rate)) != NOT_PROVEN:
        push = f", a push to {rate} {text}"
    return f"{state} {release_text(certificate, state)} from rest{push}, volume {figures(certificate).volume:.4g}"
