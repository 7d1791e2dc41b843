"""The true plant under a controller, and the claims to test on it, as equations on a tape.

States, inputs and their limits are all in offsets from the equilibrium.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from firmware_bridge.bundles.guards import observer_of
from firmware_bridge.bundles.surrogate import shifted
from offline import region
from offline.certificate import Certificate, Observer, Sampling, widening_level
from offline.errors import InputError, Refusal
from offline.learning.bench.sensors import push_for_zero
from offline.polynomial import Array, Polynomial
from offline.problems.encoders import Encoder, encoders
from offline.problems.expression import Expression
from offline.problems.problem import Interval
from rigs.physics.batch import iterate
from rigs.physics.plant import Plant
from rigs.physics.program import Op
from rigs.physics.roughness import Roughness
from rigs.physics.steppers import Vector
from rigs.physics.tape import Tape, Value, apply, clip, dot, less, select, trace_polynomial
from rigs.rig import Rig

ROUNDING = 1e-9  # relative; a claim that is off by less than this is not called false
NOISE_REACH = 3.0  # deviations, over which noise is spread evenly: it is then harsher than the rig's own
_ESCAPED = 1e3  # times the region's size


class Outcome(IntEnum):
    """How the run from one start ended."""

    SETTLED = 1
    LEFT = 2
    LIMIT = 3
    ROSE = 4
    STALLED = 5
    UNDECIDED = 6  # V was still falling when the budget of steps ran out
    LOST = 7  # beyond a state limit, fallen over, or far away
    TRIPPED = 8  # the rig would have switched its actuator off


@dataclass(frozen=True)
class Sensors:
    """How the rig samples. `noise` bounds each sensor's random error, and `offsets` are the sizes of steady errors."""

    tick_s: float
    delay_ticks: int
    window_ticks: int
    encoders: tuple[Encoder, ...]
    noise: tuple[float, ...]
    offsets: Mapping[str, float]  # by state or input; none is 0
    lags_s: tuple[float, ...] = ()  # with which the driver follows each input; empty where none lags
    roughness: Roughness = field(default_factory=Roughness)


@dataclass(frozen=True)
class Estimation:
    """The observer of a certificate, and what it claims beyond V."""

    observer: Observer
    delay_ticks: int  # that it predicts through
    trip_level: float | None
    inner_set: tuple[Interval, ...] | None


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """With `input_as_state` the plant's inputs follow its states, and the controller gives their rates."""

    plant: Plant
    angles: tuple[int, ...]
    controller: tuple[Polynomial, ...]
    state_limits: tuple[Interval, ...]
    input_limits: tuple[Interval, ...]
    lyapunov: Polynomial
    level: float
    inner_level: float
    frame: Array  # takes the unit ball to about the region, so that tolerances do not depend on units
    centre: tuple[float, ...]  # the equilibrium of the plant's states and inputs
    input_as_state: bool = False
    sensors: Sensors | None = None
    estimation: Estimation | None = None
    outer_level: float = 0.0
    saturates: bool = False  # whether the controller may ask for more than its limits
    wider_clamp: tuple[float, tuple[Interval, ...]] | None = None  # a level of V, and the inputs' limits beyond it

    @property
    def highest_level(self) -> float:
        return max(self.level, self.outer_level)

    @property
    def equilibrium(self) -> Array:
        return np.array(self.centre[: len(self.frame)])

    @property
    def scales(self) -> list[float]:
        return np.linalg.norm(self.frame, axis=1).tolist()

    @functools.cached_property
    def probes(self) -> Array:
        """Points at about the region's edge, and nearer in, at which to size things up."""
        edge = region.directions(len(self.frame), 32) @ self.frame.T
        return np.vstack([edge, 0.3 * edge])

    def control(self, x: Vector) -> Vector:
        asked = [trace_polynomial(law, x) for law in self.controller]
        inputs = [clip(u, *limits) for u, limits in zip(asked, self.input_limits, strict=True)]
        if self.wider_clamp is None:
            return inputs
        is_far, wider = less(self.wider_clamp[0], trace_polynomial(self.lyapunov, x)), self.wider_clamp[1]
        return [select(is_far, clip(u, *limits), near) for u, limits, near in zip(asked, wider, inputs, strict=True)]

    def flow(self, x: Vector, widths: Mapping[Expression, float]) -> Vector:
        """`x'` under continuous control."""
        n, u = len(self.plant.states), self.control(x)
        if not self.input_as_state:
            return self.plant_flow(x, u, widths)
        return self.plant_flow(x[:n], x[n:], widths) + u

    def plant_flow(self, x: Vector, u: Vector, widths: Mapping[Expression, float]) -> Vector:
        """Each sign() is a ramp of the given half-width, or 0 if none is given.

        On the ramp it takes the values in [-1, 1] that sticking friction does, and it never aids the motion.
        """
        return self._trace(x, u, lambda term, g: clip(g / widths[term], -1, 1) if term in widths else 0.0)

    def _trace(self, x: Vector, u: Vector, sign: Callable[[Expression, Value], Value]) -> Vector:
        point = [offset + at for offset, at in zip([*x, *u], self.centre, strict=True)]
        return self.plant.trace(point[: len(x)], point[len(x) :], sign)

    def ramp_widths(self, share: float, step_s: float = 0.0) -> dict[Expression, float]:
        """This share of each sign()'s argument; wider if a fixed step of `step_s` could jump the ramp."""
        n, widths = len(self.plant.states), {}

        def sizes(term: Expression, x: Vector) -> Vector:
            u, seen = x[n:] if self.input_as_state else self.control(x), list[Value]()

            def rates(state: Vector, side: float) -> Vector:
                def sign(other: Expression, argument: Value) -> Value:
                    if other != term:
                        return 0.0
                    seen.append(argument)
                    return side

                return self._trace(state, u, sign)

            after = []
            for side in (1.0, -1.0):
                rates([value + step_s * rate for value, rate in zip(x[:n], rates(x[:n], side), strict=True)], side)
                after.append(seen[-1] if seen else 0.0)
            return [share * seen[0] if seen else 0.0, (after[0] - after[1]) / 2]

        for term in self.plant.switched_program()[1]:
            found = np.abs(evaluate(functools.partial(sizes, term), self.probes))
            widths[term] = float(np.max(found, initial=1e-300, where=np.isfinite(found)))
        return widths

    def size_squared(self, x: Vector) -> Value:
        y = [dot(row.tolist(), x) for row in np.linalg.inv(self.frame)]
        return dot(y, y)

    def breaks_limit(self, x: Vector, value: Value) -> Value:
        """Whether a state is past its limit where the certificate covers it, or the controller's demand is."""
        states = less(value, self.highest_level) * beyond(x, self.state_limits)
        return states + less(value, self.level) * beyond(self.demands(x), self.input_limits)

    def demands(self, x: Vector) -> Vector:
        return self.control(x) if self.saturates else [trace_polynomial(law, x) for law in self.controller]

    def is_lost(self, x: Vector) -> Value:
        fallen = beyond([x[i] for i in self.angles], [(-math.pi, math.pi)] * len(self.angles))
        return beyond(x, self.state_limits) + fallen + (1 - less(self.size_squared(x), _ESCAPED**2))


def beyond(values: Sequence[Value], limits: Sequence[Interval]) -> Value:
    broken: Value = 0.0
    for value, (low, high) in zip(values, limits, strict=True):
        broken += less(value, low * (1 + ROUNDING)) if math.isfinite(low) else 0.0
        broken += less(high * (1 + ROUNDING), value) if math.isfinite(high) else 0.0
    return broken


def first_outcome(conditions: Mapping[Outcome, Value]) -> Value:
    """The first outcome whose condition holds, or 0."""
    outcome: Value = 0.0
    for name, condition in reversed(list(conditions.items())):
        outcome = select(condition, float(name), outcome)
    return outcome


def improves(value: Value, best: Value) -> Value:
    """Whether V is clearly lower than it has been."""
    return less(value, best - 1e-4 * apply(Op.ABS, best))


def evaluate(function: Callable[[Vector], Vector], points: Array) -> Array:
    """The values of a traced function at `points[count, n]`."""
    tape = Tape()
    _, *x = tape.arguments(1 + points.shape[1])
    values = function(x)
    tape.arguments(len(values))
    rows = np.column_stack([np.zeros(len(points)), points, np.zeros((len(points), len(values)))])
    return iterate(tape.assemble([1.0, *x, *values]), rows)[:, 1 + len(x) :]


def jacobians(function: Callable[[Vector], Vector], points: Array, nudges: Array) -> Array:
    """By central differences, as `[point, value, variable]`."""
    steps = np.diag(nudges)
    around = points[:, None, None, :] + np.stack([steps, -steps])
    values = evaluate(function, around.reshape(-1, len(nudges))).reshape(len(points), 2, len(nudges), -1)
    return np.swapaxes(values[:, 0] - values[:, 1], 1, 2) / (2 * nudges)


def close_loop(certificate: Certificate, rig: Rig) -> ClosedLoop:
    """The certificate's controller on the rig's plant. A limit in either of them counts."""
    problem = rig.problem
    states = (*problem.states, *problem.inputs) if certificate.input_as_state else problem.states
    if (certificate.states, certificate.inputs) != (states, problem.inputs):
        raise InputError(
            f"{rig.path}: has the states {list(problem.states)} and inputs {list(problem.inputs)}, but the certificate "
            f"is for {list(certificate.states)} and {list(certificate.inputs)}. Name the rig that it was made for."
        )
    own_inputs = certificate.input_limits if certificate.input_as_state else problem.limits_of(problem.inputs)
    state_limits = _tighter(certificate.state_limits, problem.limits_of(states))
    input_limits = _tighter(certificate.input_limits, own_inputs)
    return _loop(certificate, rig.plant, problem.angles, state_limits, input_limits, _sensors(certificate, rig))


def loop_of_the_model(certificate: Certificate, plant: Plant) -> ClosedLoop:
    """The certificate's controller on a plant of its own model, with the errors that it allows for."""
    sampling, sensors = certificate.sampling, None
    if sampling:
        errors = (
            *zip(plant.states, sampling.state_error, strict=False),
            *zip(plant.inputs, sampling.input_error, strict=True),
        )
        sensors = Sensors(
            1 / sampling.rate_hz,
            sampling.delay_ticks,
            sampling.window_ticks,
            sampling.encoders,
            noise=(),
            offsets={name: size for name, size in errors if size},
            lags_s=sampling.lag or (),
        )
    return _loop(certificate, plant, certificate.angles, certificate.state_limits, certificate.input_limits, sensors)


def _loop(
    certificate: Certificate,
    plant: Plant,
    angles: Sequence[str],
    state_limits: Sequence[Interval],
    input_limits: Sequence[Interval],
    sensors: Sensors | None,
) -> ClosedLoop:
    point, wider = certificate.model.operating_point, certificate.recovery and certificate.recovery.input_limits
    return ClosedLoop(
        plant=plant,
        angles=tuple(map(certificate.states.index, angles)),
        controller=tuple(certificate.controller[name].local for name in certificate.inputs),
        state_limits=shifted(state_limits, certificate.equilibrium),
        input_limits=shifted(input_limits, point[len(certificate.states) :]),
        lyapunov=certificate.lyapunov.local,
        level=certificate.level,
        inner_level=certificate.inner_level,
        frame=_frame(certificate),
        centre=tuple(point[: len(plant.states) + len(plant.inputs)].tolist()),
        input_as_state=certificate.input_as_state,
        sensors=sensors,
        estimation=_estimation(certificate),
        outer_level=certificate.outer_level,
        saturates=bool(certificate.proof.get("saturates")),
        wider_clamp=(widening_level(certificate), shifted(wider, point[len(certificate.states) :])) if wider else None,
    )


def _estimation(certificate: Certificate) -> Estimation | None:
    sampling, observer = certificate.sampling, observer_of(certificate)
    if not (sampling and observer):
        return None
    inner_set = certificate.inner_set and shifted(certificate.inner_set, certificate.equilibrium)
    return Estimation(observer, sampling.delay_ticks, sampling.guards.trip if sampling.guards else None, inner_set)


def _tighter(first: Sequence[Interval], second: Sequence[Interval]) -> tuple[Interval, ...]:
    return tuple((max(a[0], b[0]), min(a[1], b[1])) for a, b in zip(first, second, strict=True))


def _frame(certificate: Certificate) -> Array:
    lyapunov, level = certificate.lyapunov.local, certificate.level
    with np.errstate(all="ignore"):
        try:
            frame = region.frame_of(lyapunov, level)
            rays = region.directions(len(frame), 64) @ frame.T
            reached = lyapunov(rays * region.crossing(lyapunov, level, rays)[:, None])
            if np.isfinite(np.linalg.inv(frame)).all() and np.allclose(reached, level, rtol=1e-3, atol=0):
                return frame
        except ValueError:  # numpy's LinAlgError is one
            pass
    raise Refusal(
        "The certificate is false: its region is not a bounded set around the equilibrium, so it has no edge."
    )


def _sensors(certificate: Certificate, rig: Rig) -> Sensors | None:
    """The rig's own, where it has any: it is the rig that the certificate must hold on."""
    sampling, hardware = certificate.sampling, rig.problem.hardware
    if sampling is None:
        return None
    noise = tuple(NOISE_REACH * deviation for deviation in rig.noise())
    offsets = _offsets(certificate, sampling, rig, noise)
    outside_ticks, lags_s = rig.lateness()
    lags_s, window_ticks = lags_s if any(lags_s) else (), sampling.window_ticks
    if hardware is None:
        tick_s = 1 / sampling.rate_hz
        return Sensors(tick_s, sampling.delay_ticks, window_ticks, sampling.encoders, noise, offsets, lags_s)
    # A board adds delay and encoders that a rig file leaves open, and the certificate records them.
    fitted = {encoder.position: encoder for encoder in (*sampling.encoders, *encoders(rig.problem))}
    delay_ticks = max(hardware.own_delay_ticks + outside_ticks, sampling.delay_ticks)
    return Sensors(
        1 / hardware.rate_hz, delay_ticks, window_ticks, tuple(fitted.values()), noise, offsets, lags_s, rig.roughness()
    )


def _offsets(certificate: Certificate, sampling: Sampling, rig: Rig, noise: Sequence[float]) -> dict[str, float]:
    """The larger of the certificate's and the file's stated errors.

    The rig's own noise and roughness use up a part of them. So do the deadband, droop and ripple that a `[plant]`
    may hold.
    """
    problem, hardware = rig.problem, rig.problem.hardware
    claimed = dict(zip(problem.states, sampling.state_error, strict=False))
    claimed.update(zip(certificate.inputs, sampling.input_error, strict=False))
    stated = {**hardware.state_error, **hardware.input_error} if hardware else {}
    used = dict(zip(problem.states, noise, strict=True))
    roughness = rig.roughness()
    for drive in roughness.drives:
        used[problem.states[drive.position]] += drive.play / 2
        used[problem.inputs[drive.input]] = drive.deadband + drive.cogging + drive.breakaway
    for magnet in roughness.magnets:
        push = push_for_zero(certificate.model, magnet.position)
        most = abs(magnet.error(certificate.equilibrium[magnet.position]))
        for name, size in (
            [(problem.states[magnet.position], 1.0)] if push is None else zip(problem.inputs, push, strict=True)
        ):
            used[name] = used.get(name, 0.0) + abs(float(size)) * most
    if rig.plant.is_written:
        for name, shortfall in zip(certificate.inputs, sampling.shortfall or (), strict=False):
            claimed[name] -= shortfall
        stated.update({name: stated[name] - hardware.shortfall(name) for name in stated if hardware})
    sizes = {
        name: max(claimed.get(name, 0.0), stated.get(name, 0.0)) - used.get(name, 0.0)
        for name in (*problem.states, *problem.inputs)
    }
    return {name: size for name, size in sizes.items() if size > 0}
