"""Tries to break a certificate from thousands of starts on the true plant."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hil.validation.closed_loop import ClosedLoop, Outcome, close_loop, evaluate
from hil.validation.continuous import ContinuousRun, Ends
from hil.validation.sampled import SampledRun
from offline import region
from offline.certificate import Certificate, load_certificate
from offline.errors import InputError
from offline.polynomial import Array
from offline.problems.problem import Interval
from rigs.physics.tape import trace_polynomial
from rigs.rig import Rig, load_rig

KINDS = {
    Outcome.LEFT: "left the region",
    Outcome.LIMIT: "broke a limit",
    Outcome.ROSE: "V rose",
    Outcome.TRIPPED: "tripped the guard",
    Outcome.STALLED: "failed to settle",
}
CLAIMS = (Outcome.LEFT, Outcome.LIMIT, Outcome.ROSE, Outcome.TRIPPED)
_MOST_STARTS = 1_000_000
_CONFIRMED = 256  # suspects that are run again with more care
_SHOWN = 3  # of each kind
# Multiples of the region, between which the true one is sought.
_SHELLS = (1.0, 1.15, 1.4, 2.0, 3.0, 5.0, 10.0, 20.0, 40.0, 100.0)


@dataclasses.dataclass(frozen=True)
class Counterexample:
    kind: str  # one of KINDS
    start: Mapping[str, float]
    time_s: float
    state: Mapping[str, float]  # at that time
    detail: str

    def __str__(self) -> str:
        start = ", ".join(f"{name} = {value:.6g}" for name, value in self.start.items())
        return f"{self.kind}: from {start}, after {self.time_s:.3g} s {self.detail}"


@dataclasses.dataclass(frozen=True)
class Validation:
    """`certified_share` is of the states from which the certificate's own controller, clipped, recovers the true
    plant within the limits. Where that set goes on past 100 times the region, the share is only an upper bound.
    For a refuted certificate it counts only the part of the region that is recovered.
    """

    starts: int
    failed_starts: int
    undecided_starts: int
    counterexamples: tuple[Counterexample, ...]  # a few of each kind
    certified_share: float
    share_is_upper_bound: bool
    sampled: bool  # with the hold, the sensors and the delay in the loop
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.counterexamples

    def summary(self) -> str:
        verdict = "No counterexample" if self.ok else f"REFUTED: {self.failed_starts} failed"
        share = f"{'at most ' if self.share_is_upper_bound else ''}{100 * self.certified_share:.3g}%"
        lines = [f"{verdict} in {self.starts} starts, under {'sampled' if self.sampled else 'continuous'} control."]
        lines += [f"  {example}" for example in self.counterexamples]
        if self.ok:
            lines.append(f"The region holds {share} of the states that its controller recovers within the limits.")
        return "\n".join([*lines, *self.notes])

    def to_json(self) -> dict[str, Any]:
        return {"ok": self.ok, **dataclasses.asdict(self)}

    def __repr__(self) -> str:
        kinds = sorted({example.kind for example in self.counterexamples})
        return (
            f"Validation(ok={self.ok}, starts={self.starts}, found={kinds}, certified_share={self.certified_share:.3g})"
        )


def validate(
    certificate: Certificate | str | Path, rig: Rig | str | Path, *, starts: int = 4096, seed: int = 0
) -> Validation:
    """Simulate the rig's true plant under the certificate's controller, from the region's edge and from inside it.

    The proof is not read, so this runs on certificates that `verify` rejects. It can refute, and never prove.
    """
    if not 16 <= starts <= _MOST_STARTS:
        raise InputError(f"The number of starts is {starts}. Make it from 16 to {_MOST_STARTS}.")
    certificate = certificate if isinstance(certificate, Certificate) else load_certificate(certificate)
    rig = load_rig(rig)
    loop = close_loop(certificate, rig)
    points = starting_states(loop, starts, np.random.default_rng(abs(seed)))
    outcomes = simulation(loop, CLAIMS, settled_level(loop))(points).outcomes
    suspect = np.isin(outcomes, list(KINDS))
    examples = _confirm(certificate, loop, points[suspect], outcomes[suspect])
    share, is_bound = _certified_share(loop, max(starts // 4, 256), trusted=not examples)
    undecided = int(np.sum(outcomes == Outcome.UNDECIDED))
    notes = _notes(rig, loop, undecided)
    failed = int(suspect.sum()) if examples else 0
    sampled = loop.sensors is not None
    return Validation(len(points), failed, undecided, examples, share, is_bound, sampled, notes)


def _notes(rig: Rig, loop: ClosedLoop, undecided: int) -> tuple[str, ...]:
    notes = []
    if rig.plant.from_model:
        notes.append(
            f"{rig.path} has no [plant], so its [model] stood in: nothing that was learned was put to the test."
        )
    if undecided:
        notes.append(f"{undecided} starts were too slow to follow to the end; they broke no claim on the way.")
    if rig.problem.hardware and not loop.sensors:
        notes.append("The certificate assumes continuous control, so the rig's [hardware] was left out.")
    return tuple(notes)


def simulation(loop: ClosedLoop, watched: Collection[Outcome], target: float, care: int = 1) -> Callable[[Array], Ends]:
    if loop.sensors:
        return SampledRun(loop, loop.sensors, watched, target, care)
    return ContinuousRun(loop, watched, target, care)


def settled_level(loop: ClosedLoop) -> float:
    return max(loop.inner_level * (1 + 1e-4), 1e-6 * loop.level)


def starting_states(loop: ClosedLoop, count: int, rng: np.random.Generator) -> Array:
    """Offsets. Half are on the edge; the rest throughout, near the centre, around the inner set, and on any islands."""
    n, part = len(loop.frame), count // 8
    even = np.resize(region.directions(n, 2 * part), (2 * part, n))
    rays = np.vstack([even, rng.standard_normal((count - len(even), n))]) @ loop.frame.T
    edge = rays * region.crossing(loop.lyapunov, loop.level * (1 - 1e-9), rays)[:, None]
    shares = np.ones(count)
    shares[4 * part :] = rng.random(count - 4 * part) ** (1 / n)
    shares[4 * part : 5 * part] = 10 ** rng.uniform(-2.5, 0, part)
    points = edge * shares[:, None]
    if 0 < 1.01 * loop.inner_level < loop.level:
        points[-part:] = rays[-part:] * region.crossing(loop.lyapunov, 1.01 * loop.inner_level, rays[-part:])[:, None]
    outside = edge * 10 ** rng.random((count, 1))
    islands = outside[loop.lyapunov(outside) < loop.level * (1 - 1e-9)][:part]
    points[5 * part : 5 * part + len(islands)] = islands
    return points


def _confirm(
    certificate: Certificate, loop: ClosedLoop, suspects: Array, outcomes: Array
) -> tuple[Counterexample, ...]:
    """Runs suspects again with tighter tolerances, once for each claim, so that a mild failure hides no grave one."""
    if not len(suspects):
        return ()
    groups = [suspects[outcomes == outcome] for outcome in KINDS]
    starts = np.vstack([group[:: len(group) // _CONFIRMED + 1] for group in groups])
    examples = []
    for outcome, kind in KINDS.items():
        ends = simulation(loop, (outcome, Outcome.LEFT), settled_level(loop), care=4)(starts)
        failed = np.flatnonzero(ends.outcomes == outcome)
        for k in failed[:: max(1, math.ceil(len(failed) / _SHOWN))]:
            points = loop.equilibrium + np.array([starts[k], ends.states[k]])
            start, state = (dict(zip(certificate.states, x, strict=True)) for x in points.tolist())
            detail = _detail(certificate, loop, outcome, ends.states[k])
            finite = {name: float(np.nan_to_num(value)) for name, value in state.items()}  # JSON has no NaN
            examples.append(Counterexample(kind, start, float(ends.times_s[k]), finite, detail))
    return tuple(examples)


def _detail(certificate: Certificate, loop: ClosedLoop, outcome: Outcome, state: Array) -> str:
    if not np.isfinite(evaluate(lambda x: [*x, *loop.flow(x, {})], state[None])).all():
        return "the plant is undefined"
    if outcome == Outcome.LIMIT:
        demands = evaluate(lambda x: [trace_polynomial(law, x) for law in loop.controller], state[None])[0]
        inputs = [f"the rate of {name}" if loop.input_as_state else name for name in certificate.inputs]
        names, limits = (*certificate.states, *inputs), (*loop.state_limits, *loop.input_limits)
        return _farthest_outside(certificate, names, np.append(state, demands), limits)
    value = float(loop.lyapunov(state))
    where = f"{value / loop.level:.6g} of the level"
    if outcome == Outcome.TRIPPED:
        return f"the rig's estimate is beyond the trip level, with V at {where}"
    if outcome != Outcome.STALLED:
        return f"V is rising, at {where}"
    if loop.estimation and loop.estimation.inner_set and value < settled_level(loop):
        return _farthest_outside(certificate, certificate.states, state, loop.estimation.inner_set)
    return f"V has stopped falling, at {where}"


def _farthest_outside(
    certificate: Certificate, names: Sequence[str], offsets: Array, limits: Sequence[Interval]
) -> str:
    shares = [max(offset / (end or math.inf) for end in ends) for offset, ends in zip(offsets, limits, strict=True)]
    k = int(np.argmax(shares))
    value, low, high = certificate.model.operating_point[k] + np.array([offsets[k], *limits[k]])
    return f"{names[k]} is {value:.6g}, outside [{low:.6g}, {high:.6g}]"


def _certified_share(loop: ClosedLoop, count: int, trusted: bool) -> tuple[float, bool]:
    """By volume, shell by shell outward. If the region is `trusted`, a start that enters it is recovered."""
    n = len(loop.frame)
    rays = np.resize(region.directions(n, count), (count, n)) @ loop.frame.T
    radii = region.crossing(loop.lyapunov, loop.level, rays)
    spread = (np.arange(count) + 0.5) * (math.sqrt(5) - 1) / 2 % 1  # more even than random numbers
    run = simulation(loop, (Outcome.LOST,), loop.level if trusted else max(settled_level(loop), 1e-3 * loop.level))

    def recovered(inner: float, outer: float) -> float:
        shares = (inner**n + spread * (outer**n - inner**n)) ** (1 / n)
        settled = run(rays * (radii * shares)[:, None]).outcomes == Outcome.SETTLED
        return float(np.average(settled, weights=radii**n)) * (outer**n - inner**n)

    total = inside = 1.0 if trusted else recovered(0.0, 1.0)
    for inner, outer in itertools.pairwise(_SHELLS):
        more = recovered(inner, outer)
        total += more
        if not more:
            break
    return inside / total if total else 0.0, bool(more)
