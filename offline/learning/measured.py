"""What was measured of a bench, and the bounds with which a proof covers it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from decimal import ROUND_CEILING, Context
from typing import Any

from offline.certificate import Certificate
from offline.problems.problem import UNLIMITED, Interval, Problem

ROOM = 1.15  # of what a proof allows over what was measured, so that the next log does not ask for a little more
_LIMIT_ROOM = 0.005  # likewise, as a share of a limit
AS_A_TERM = "a term of the model"


@dataclass(frozen=True)
class Measurement:
    effect: str
    of: str  # a state or an input
    size: float
    unit: str  # "rad" for an angle, "s", a name for that state's or input's own unit, or "" for a ratio
    covered_by: str

    @property
    def amount(self) -> str:
        if self.unit == "rad":
            return f"{math.degrees(self.size):.2g} deg"
        if self.unit == "s":
            return f"{1e3 * self.size:.2g} ms"
        return f"{self.size:.3g} {self.unit}".rstrip()


@dataclass(frozen=True)
class Bench:
    """The bounds are the least that a proof needs. They are given only where the file's own fall short."""

    measurements: tuple[Measurement, ...] = ()
    state_error: Mapping[str, float] = field(default_factory=dict)
    input_error: Mapping[str, float] = field(default_factory=dict)
    lag: Mapping[str, float] = field(default_factory=dict)
    limits: Mapping[str, Interval] = field(default_factory=dict)
    reading_offsets: Mapping[str, float] = field(default_factory=dict)  # where the proof is of an angle as it is read
    state_offset: Mapping[str, float] = field(default_factory=dict)  # constant, and on top of `state_error`

    @property
    def has_terms(self) -> bool:
        """Whether the model has gained terms for it."""
        return any(each.covered_by == AS_A_TERM for each in self.measurements)

    def has_distortion(self, state: str) -> bool:
        return any((each.effect, each.of) == ("distortion", state) for each in self.measurements)

    def allowed_for(self, problem: Problem) -> Problem:
        """The problem with room for all that was measured. No bound shrinks, and no limit widens."""
        limits, hardware = dict(problem.limits), problem.hardware
        for name, (low, high) in self.limits.items():
            least, most = limits.get(name, UNLIMITED)
            room = _LIMIT_ROOM * min(size for size in (high - low, abs(low), abs(high)) if size)
            limits[name] = low + room if low > least else least, high - room if high < most else most
        if hardware:
            errors = _raised(hardware.input_error, self.input_error)
            more = {name: errors[name] - hardware.input_error.get(name, 0.0) for name in self.input_error}
            varying, offsets = (
                _raised(hardware.varying_error, self.state_error),
                _raised(hardware.state_offset, self.state_offset),
            )
            hardware = replace(
                hardware,
                ripple={
                    **hardware.ripple,
                    **{name: hardware.ripple.get(name, 0.0) + size for name, size in more.items() if size},
                },
                state_error={name: varying.get(name, 0.0) + offsets.get(name, 0.0) for name in varying | offsets},
                state_offset=offsets,
                input_error=errors,
                lag=_raised(hardware.lag, self.lag),
            )
        return (
            problem
            if (limits, hardware) == (problem.limits, problem.hardware)
            else replace(problem, limits=limits, hardware=hardware)
        )

    def is_covered_by(self, certificate: Certificate) -> bool:
        names, sampling = (*certificate.states, *certificate.inputs), certificate.sampling
        proven = dict(
            zip(reversed(names), reversed((*certificate.state_limits, *certificate.input_limits)), strict=True)
        )
        if not all(low <= proven[name][0] and proven[name][1] <= high for name, (low, high) in self.limits.items()):
            return False
        whole = {name: size + self.state_error.get(name, 0.0) for name, size in self.state_offset.items()}
        return not sampling or all(
            needed.get(name, 0.0) <= bound
            for needed, names, bounds in (
                (self.state_error, certificate.states, sampling.varying_error),
                (whole, certificate.states, sampling.state_error),
                (self.input_error, certificate.inputs, sampling.input_error),
                (self.lag, certificate.inputs, sampling.lag or [0.0] * len(certificate.inputs)),
            )
            for name, bound in zip(names, bounds, strict=True)
        )

    def table(self) -> list[str]:
        """Its lines, with a heading; or none where nothing was found."""
        rows = [(each.effect, each.of, each.amount, each.covered_by) for each in self.measurements]
        rows = [("Found", "In", "Size", "The proof covers it as"), *rows] if rows else []
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(data: Mapping[str, Any]) -> "Bench":
        """Raises KeyError, TypeError or ValueError where `data` is not what `to_json` writes. JSON has no infinity."""
        rows = [Measurement(**{**row, "size": float(row["size"])}) for row in data["measurements"]]
        bounds = [
            {name: float(size) for name, size in dict(data[key]).items()}
            for key in ("state_error", "input_error", "lag", "reading_offsets")
        ]
        offsets = {name: float(size) for name, size in dict(data.get("state_offset", {})).items()}
        limits = {
            name: (-math.inf if low is None else float(low), math.inf if high is None else float(high))
            for name, (low, high) in dict(data["limits"]).items()
        }
        return Bench(tuple(rows), bounds[0], bounds[1], bounds[2], limits, bounds[3], offsets)


def with_room(measured: float) -> float:
    """Rounded up to two digits."""
    return float(Context(2, ROUND_CEILING).create_decimal(repr(float(ROOM * measured))))


def _raised(stated: Mapping[str, float], measured: Mapping[str, float]) -> dict[str, float]:
    return {**stated, **{name: max(with_room(size), stated.get(name, 0.0)) for name, size in measured.items()}}
