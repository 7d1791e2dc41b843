"""The certificate, and its file format."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offline.errors import InputError
from offline.polynomial import Array, Polynomial, centred, finite
from offline.problems.encoders import Encoder
from offline.problems.law import Law, law_from_json
from offline.problems.model import Model
from offline.problems.problem import Interval
from offline.problems.sensors import Sensor
from offline.textfile import read_text, write_atomically

FORMAT = 3  # the newest. One with no recovery proof and no saturation is still written in format 2
MAX_BYTES = 50_000_000
MAX_STATES = 12  # a problem's states and inputs together

Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Observer:
    """In offsets from the equilibrium. Each tick, with `expected` left by the last one:

    estimate = expected + correction @ (reading - expected)
    expected = estimate + increment @ estimate + input_gain @ input + nonlinear(estimate, input)
    """

    increment: Matrix
    input_gain: Matrix
    correction: Matrix
    nonlinear: tuple[Polynomial, ...] = ()  # for each state, over the states and the inputs; or none


@dataclass(frozen=True)
class GuardLevels:
    """Levels of V, as the rig computes it of its estimate."""

    catch: float  # up to here the controller may take over
    handover: float  # another input may act only if it leads to no more than this
    trip: float  # beyond this the state has left the region


@dataclass(frozen=True)
class Sampling:
    """How the rig runs the controller. The errors up to `input_error` are the user's, and the others are proven.

    Format 1 has no observer and no guard levels.
    """

    rate_hz: float
    delay_ticks: int
    encoders: tuple[Encoder, ...]
    window_ticks: int  # over which a position is differenced, where no observer runs
    state_error: tuple[float, ...]
    input_error: tuple[float, ...]
    estimation_error: tuple[float, ...]  # bounds |a logged state - the true one|
    staleness: tuple[float, ...]  # bounds |the estimate behind an input - the state|, as that input starts to act
    observer: Observer | None = None
    guards: GuardLevels | None = None  # None where no rig could tell that it is safely inside
    lag: tuple[float, ...] | None = None  # the user's, in seconds for each input
    shortfall: tuple[float, ...] | None = None  # the part of `input_error` that is deadband, droop and ripple
    outside_delay_ticks: int | None = None  # the part of the delay after the firmware: a start has the motor off for it
    # With `sensors`, the rig has only these and its encoders. A state with no encoder is then read as its row of
    # `mixing` times (each encoder's offset from the equilibrium, each sensor's reading, 1), as an offset too. It has
    # no reading where that row is 0.
    sensors: tuple[Sensor, ...] | None = None
    mixing: Matrix | None = None
    state_offset: tuple[float, ...] | None = None  # the part of `state_error` that is constant, as a wrong zero is

    @property
    def varying_error(self) -> tuple[float, ...]:
        """The part of `state_error` that may be any signal."""
        offsets = self.state_offset or [0.0] * len(self.state_error)
        return tuple(error - offset for error, offset in zip(self.state_error, offsets, strict=True))


@dataclass(frozen=True)
class Recovery:
    """What the recovery proof claims, beside the certificate's `inner_set`."""

    ranges: tuple[Interval, ...]  # of each state, at a fresh start with all the others at the equilibrium
    trip: float  # V of the estimate stays below this on the way
    strides: tuple[float, ...]  # bounds how far each encoder's position moves in a tick on the way
    # Where no sum of squares proves the region, the recovery proof does, for inputs within this of the certified ones.
    band: tuple[float, ...] | None = None
    risk_per_hour: float | None = None  # that Gaussian noise leaves what the proof allows for
    # The controller's wider clamp while V of the estimate is beyond the guard's trip level, and so outside the region.
    input_limits: tuple[Interval, ...] | None = None


@dataclass(frozen=True, eq=False)
class Certificate:
    """A controller, the safe region `lyapunov <= level`, the model that they are proven for, and the proof.

    With `input_as_state` the inputs follow the states in `states`, and `controller` gives their rates. With a `law`
    of the user's own, `controller` is empty.
    """

    name: str
    lyapunov: Polynomial
    level: float
    inner_level: float
    controller: Mapping[str, Polynomial]
    model: Model
    state_limits: tuple[Interval, ...]
    input_limits: tuple[Interval, ...]
    angles: tuple[str, ...] = ()
    input_as_state: bool = False
    confidence: float | None = None  # None where the user set eta, or nothing is uncertain
    sampling: Sampling | None = None
    proof: Mapping[str, Any] = field(default_factory=dict)
    outer_level: float = 0.0  # from a start in the region, V stays below this; 0 where that is `level` itself
    inner_set: tuple[Interval, ...] | None = None  # each state's range in the end, if known better than by V
    format: int = 2
    recovery: Recovery | None = None
    expression_limits: Mapping[str, Interval] = field(default_factory=dict)  # of the model's definitions, by name
    law: Law | None = None

    @property
    def states(self) -> tuple[str, ...]:
        return self.model.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.model.inputs

    @property
    def equilibrium(self) -> Array:
        """The states to hold."""
        return self.model.operating_point[: len(self.states)]

    @property
    def highest_level(self) -> float:
        return max(self.level, self.outer_level)

    def contains(self, states: ArrayLike) -> NDArray[np.bool_]:
        """Whether each of `states[..., n]` lies in the safe region."""
        return self.lyapunov(states) <= self.level

    def control(self, states: ArrayLike) -> Array:
        """The controller's output at `states[..., n]`, as `[..., inputs]`, clamped to the input limits."""
        if self.law:
            raise InputError(f"{self.name}: its [controller] acts on readings, tick by tick. Use SafeController.")
        outputs = np.zeros((*np.shape(states)[:-1], len(self.inputs)))
        is_far = self.lyapunov(states) > widening_level(self)
        for k, (name, wide) in enumerate(zip(self.inputs, widest_input_limits(self), strict=True)):
            asked = self.controller[name](states)
            outputs[..., k] = np.where(is_far, np.clip(asked, *wide), np.clip(asked, *self.input_limits[k]))
        return outputs

    def __repr__(self) -> str:
        return (
            f"Certificate({self.name!r}, states={list(self.states)}, inputs={list(self.inputs)}, "
            f"lyapunov_degree={self.lyapunov.degree}, level={self.level:.6g}, inner_level={self.inner_level:.3g})"
        )

    def to_json(self) -> dict[str, Any]:
        def limits(names: tuple[str, ...], intervals: tuple[Interval, ...]) -> dict[str, list[float | None]]:
            pairs = zip(names, intervals, strict=True)
            return {name: [end if math.isfinite(end) else None for end in interval] for name, interval in pairs}

        sampling, limited = dataclasses.asdict(self.sampling) if self.sampling else None, self.expression_limits
        recovery = dataclasses.asdict(self.recovery) if self.recovery else None
        if recovery and recovery["input_limits"] is None:
            del recovery["input_limits"]
        if sampling and sampling["observer"]:
            sampling["observer"]["nonlinear"] = [each.to_json() for each in sampling["observer"]["nonlinear"]]
        return {
            "format": self.format,
            "name": self.name,
            "states": list(self.states),
            "inputs": list(self.inputs),
            "lyapunov": self.lyapunov.local.to_json(),
            "level": self.level,
            "inner_level": self.inner_level,
            **({"outer_level": self.outer_level} if self.outer_level else {}),
            **({"inner_set": limits(self.states, self.inner_set)} if self.inner_set else {}),
            **({"recovery": recovery} if recovery else {}),
            "controller": {name: self.controller[name].local.to_json() for name in self.inputs if not self.law},
            **({"law": dict(self.law.written)} if self.law else {}),
            "model": self.model.to_json(),
            "assumptions": {
                "state_limits": limits(self.states, self.state_limits),
                "input_limits": limits(self.inputs, self.input_limits),
                **({"expression_limits": limits(tuple(limited), tuple(limited.values()))} if limited else {}),
                "angles": list(self.angles),
                "input_as_state": self.input_as_state,
                "confidence": self.confidence,
                "sampling": sampling and {key: value for key, value in sampling.items() if value is not None},
            },
            "proof": dict(self.proof),
        }

    def save(self, path: str | Path) -> None:
        lines = (f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in self.to_json().items())
        write_atomically(path, "{" + ",\n ".join(lines) + "}\n")


def load_certificate(path: str | Path) -> Certificate:
    """Read a certificate. This checks its form only; `verify` checks its proof."""
    try:
        data = json.loads(read_text(path, MAX_BYTES), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise _damaged(str(path), f"it is not valid JSON: {error}") from None
    return certificate_from_json(data, str(path))


def certificate_from_json(data: Any, source: str) -> Certificate:
    if not isinstance(data, Mapping) or type(data.get("format")) is not int or data["format"] < 1:
        raise _damaged(source, "it has no format number")
    if data["format"] > FORMAT:
        raise InputError(f"{source}: has format {data['format']}, newer than the {FORMAT} read here. Upgrade Upright.")
    try:
        return _read(data)
    except KeyError as error:
        raise _damaged(source, f"the key {error} is missing") from None
    except (ValueError, TypeError, AttributeError, OverflowError, InputError) as error:
        raise _damaged(source, str(error).rstrip(".")) from None


def _damaged(source: str, cause: str) -> InputError:
    return InputError(f"{source}: is damaged or not a certificate: {cause}. Restore it, or run `upright synth` again.")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    # Another JSON reader might keep the other value, and so read a claim that was never checked.
    if len(dict(pairs)) != len(pairs):
        raise ValueError("a key stands twice in one object")
    return dict(pairs)


def _read(data: Mapping[str, Any]) -> Certificate:
    states, inputs, assumptions = _names(data["states"]), _names(data["inputs"]), data["assumptions"]
    designed = () if "law" in data else inputs
    if not 0 < len(states) <= MAX_STATES or set(data["controller"]) != set(designed):
        raise ValueError(f"it needs 1 to {MAX_STATES} states, and one controller for each input")

    def limits(names: tuple[str, ...], entries: Any) -> tuple[Interval, ...]:
        pairs = [entries[name] for name in names]
        return tuple((-math.inf if a is None else finite(a), math.inf if b is None else finite(b)) for a, b in pairs)

    angles = _names(assumptions["angles"])
    if not set(angles) <= set(states):
        raise ValueError("an angle is not a state")
    if bool(assumptions["input_as_state"]) != (bool(inputs) and states[-len(inputs) :] == inputs):
        raise ValueError("input_as_state does not match the states")
    sampling, model = assumptions["sampling"], Model.from_json(data["model"], states, inputs)
    centre, held = np.split(model.operating_point, [len(states)])
    laws = [Polynomial.from_json(data["controller"][name], len(states)) for name in designed]
    sampling = None if sampling is None else _read_sampling(sampling, len(states), len(inputs))
    sensors = [sensor.name for sensor in sampling.sensors or ()] if sampling else []
    limited = _names(list(assumptions.get("expression_limits", {})))
    return Certificate(
        name=str(data["name"]),
        lyapunov=centred(Polynomial.from_json(data["lyapunov"], len(states)), centre),
        level=finite(data["level"]),
        inner_level=finite(data["inner_level"]),
        controller={name: centred(law, centre, at) for name, law, at in zip(designed, laws, held, strict=False)},
        model=model,
        state_limits=limits(states, assumptions["state_limits"]),
        input_limits=limits(inputs, assumptions["input_limits"]),
        angles=angles,
        input_as_state=bool(assumptions["input_as_state"]),
        confidence=None if assumptions["confidence"] is None else finite(assumptions["confidence"]),
        sampling=sampling,
        proof=dict(data["proof"]),
        outer_level=finite(data.get("outer_level", 0.0)),
        inner_set=limits(states, data["inner_set"]) if "inner_set" in data else None,
        format=data["format"],
        recovery=_read_recovery(data["recovery"], len(states)) if "recovery" in data else None,
        expression_limits=dict(zip(limited, limits(limited, assumptions.get("expression_limits")), strict=True)),
        law=law_from_json(data["law"], states, inputs, sensors) if "law" in data else None,
    )


def widest_input_limits(certificate: Certificate) -> tuple[Interval, ...]:
    """Within which the inputs stay in a recovery too."""
    return (certificate.recovery and certificate.recovery.input_limits) or certificate.input_limits


def widening_level(certificate: Certificate) -> float:
    """Of V, beyond which the controller's clamp widens to `widest_input_limits`."""
    guards = certificate.sampling.guards if certificate.sampling else None
    return max(guards.trip, certificate.level) if guards else math.inf


def _read_recovery(data: Any, states: int) -> Recovery:
    ranges = tuple((finite(low), finite(high)) for low, high in data["ranges"])
    if len(ranges) != states:
        raise ValueError("the recovery does not have a range for each state")
    return Recovery(
        ranges,
        finite(data["trip"]),
        tuple(map(finite, data["strides"])),
        None if data["band"] is None else tuple(map(finite, data["band"])),
        None if data["risk_per_hour"] is None else finite(data["risk_per_hour"]),
        tuple((finite(low), finite(high)) for low, high in data.get("input_limits") or ()) or None,
    )


def _read_sensor(data: Any) -> Sensor:
    errors = {key: finite(data[key]) for key in ("step", "offset", "noise", "error")}
    if min(errors.values()) < 0 or not isinstance(data["name"], str) or not isinstance(data["reads"], str):
        raise ValueError("a sensor has a negative error, or no name or expression")
    return Sensor(data["name"], data["reads"], **errors)


def _names(data: Any) -> tuple[str, ...]:
    if not isinstance(data, list) or not all(isinstance(name, str) for name in data) or len(set(data)) != len(data):
        raise ValueError(f"{data!r:.60} is not a list of distinct names")
    return tuple(data)


def _read_sampling(data: Any, states: int, inputs: int) -> Sampling:
    def bounds(key: str, count: int) -> tuple[float, ...]:
        if len(data[key]) != count or min(map(finite, data[key]), default=0) < 0:
            raise ValueError(f"{key} must hold {count} numbers, none negative")
        return tuple(map(finite, data[key]))

    def whole(value: Any, low: int, high: int) -> int:
        if type(value) is not int or not low <= value <= high:
            raise ValueError(f"{value!r:.20} is not a whole number from {low} to {high}")
        return value

    def encoder(entry: Any) -> Encoder:
        velocity = None if entry["velocity"] is None else whole(entry["velocity"], 0, states - 1)
        return Encoder(whole(entry["position"], 0, states - 1), velocity, finite(entry["step"]))

    def matrix(rows: Any, columns: int) -> Matrix:
        if len(rows) != states or any(len(row) != columns for row in rows):
            raise ValueError("a matrix of the observer has the wrong shape")
        return tuple(tuple(map(finite, row)) for row in rows)

    observer, guards, outside = data.get("observer"), data.get("guards"), data.get("outside_delay_ticks")
    if observer is not None:
        shapes = {"increment": states, "input_gain": inputs, "correction": states}
        nonlinear = tuple(Polynomial.from_json(each, states + inputs) for each in observer["nonlinear"])
        if len(nonlinear) not in (0, states):
            raise ValueError("the observer's nonlinear terms do not fit the states")
        matrices = {key: matrix(observer[key], columns) for key, columns in shapes.items()}
        observer = Observer(**matrices, nonlinear=nonlinear)
    if guards is not None:
        guards = GuardLevels(*(finite(guards[key]) for key in ("catch", "handover", "trip")))
    encoders = tuple(map(encoder, data["encoders"]))
    if min([finite(data["rate_hz"]), *(encoder.step for encoder in encoders)]) <= 0:
        raise ValueError("rate_hz and each encoder's step must be positive")
    sensors = tuple(map(_read_sensor, data["sensors"])) if "sensors" in data else None
    _names([sensor.name for sensor in sensors or ()])
    return Sampling(
        rate_hz=finite(data["rate_hz"]),
        delay_ticks=whole(data["delay_ticks"], 0, 1000),
        encoders=encoders,
        window_ticks=whole(data["window_ticks"], 1, 1000),
        state_error=bounds("state_error", states),
        input_error=bounds("input_error", inputs),
        estimation_error=bounds("estimation_error", states),
        staleness=bounds("staleness", states) if data["staleness"] else (),
        observer=observer,
        guards=guards,
        lag=bounds("lag", inputs) if "lag" in data else None,
        shortfall=bounds("shortfall", inputs) if "shortfall" in data else None,
        outside_delay_ticks=None if outside is None else whole(outside, 0, data["delay_ticks"]),
        sensors=sensors,
        mixing=None if sensors is None else matrix(data["mixing"], len(encoders) + len(sensors) + 1),
        state_offset=bounds("state_offset", states) if "state_offset" in data else None,
    )
