"""Tries to break a certificate from thousands of starts on the true plant."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

from hil.validation.closed_loop import ClosedLoop, Outcome, close_loop, evaluate
from hil.validation.continuous import ContinuousRun, Ends
from hil.validation.findings import (
    KINDS,
    Attack,
    Counterexample,
    counterexample,
    farthest_outside,
    worth_confirming,
    worth_showing,
)
from hil.validation.recoveries import attack_afresh, recovery_share, recovery_starts
from hil.validation.sampled import SampledRun
from offline import region
from offline.certificate import Certificate, load_certificate
from offline.errors import InputError
from offline.polynomial import Array
from rigs.rig import Rig, load_rig

CLAIMS = (Outcome.LEFT, Outcome.LIMIT, Outcome.ROSE, Outcome.TRIPPED)
_MOST_STARTS = 1_000_000
# Multiples of the region, between which the true one is sought.
_SHELLS = (1.0, 1.15, 1.4, 2.0, 3.0, 5.0, 10.0, 20.0, 40.0, 100.0)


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
    recovery_starts: int = 0  # besides `starts`. Those that failed or are undecided count above
    recovery_share: float | None = None  # the proven release, as a share of the largest that the true plant survives

    @property
    def ok(self) -> bool:
        return not self.counterexamples

    def summary(self) -> str:
        verdict = "No counterexample" if self.ok else f"REFUTED: {self.failed_starts} failed"
        share = f"{'at most ' if self.share_is_upper_bound else ''}{100 * self.certified_share:.3g}%"
        starts = f"{self.starts} starts"
        if self.recovery_starts:
            starts += f" in the region and {self.recovery_starts} recoveries"
        lines = [f"{verdict} in {starts}, under {'sampled' if self.sampled else 'continuous'} control."]
        lines += [f"  {example}" for example in self.counterexamples]
        if self.ok and self.recovery_share is not None:
            lines.append(
                f"The proven release is {self.recovery_share:.0%} of the largest that the true plant survives."
            )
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

    What a recovery proof claims is attacked from fresh starts, on plants at the edge of the model too.
    The proof is not read, so this runs on certificates that `verify` rejects. It can refute, and never prove.
    """
    if not 16 <= starts <= _MOST_STARTS:
        raise InputError(f"The number of starts is {starts}. Make it from 16 to {_MOST_STARTS}.")
    certificate = certificate if isinstance(certificate, Certificate) else load_certificate(certificate)
    rig = load_rig(rig)
    if certificate.law:
        from hil.validation.own_law import validate_law  # which imports this module

        return validate_law(certificate, rig, starts, np.random.default_rng(abs(seed)))
    loop = close_loop(certificate, rig)
    rng, recovery = np.random.default_rng(abs(seed)), certificate.recovery
    points, attacks = starting_states(loop, starts, rng), []
    if recovery and recovery.band is not None:
        attacks += attack_afresh(certificate, loop, points, rng, band=recovery.band)
    else:
        attacks.append(_attack_region(certificate, loop, points))
    share, is_bound = _certified_share(loop, max(starts // 4, 256), trusted=not any(each.examples for each in attacks))
    ends = recovery_starts(certificate, max(starts // 4, 16), rng)
    attacks += attack_afresh(certificate, loop, ends, rng)
    examples = tuple(example for each in attacks for example in each.examples)
    undecided = sum(each.undecided for each in attacks)
    return Validation(
        starts=len(points),
        failed_starts=sum(each.failed for each in attacks),
        undecided_starts=undecided,
        counterexamples=examples,
        certified_share=share,
        share_is_upper_bound=is_bound,
        sampled=loop.sensors is not None,
        notes=_notes(rig, loop, undecided),
        recovery_starts=len(ends),
        recovery_share=recovery_share(certificate, loop) if len(ends) and not examples else None,
    )


def _attack_region(certificate: Certificate, loop: ClosedLoop, points: Array) -> Attack:
    """Of a region that sums of squares have proven."""
    outcomes = simulation(loop, CLAIMS, settled_level(loop))(points).outcomes
    suspect = np.isin(outcomes, list(KINDS))
    return Attack.of(outcomes, _confirm(certificate, loop, points[suspect], outcomes[suspect]))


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
    starts = suspects[worth_confirming(outcomes)]
    examples = []
    for outcome in KINDS:
        ends = simulation(loop, (outcome, Outcome.LEFT), settled_level(loop), care=4)(starts)
        for k in worth_showing(ends.outcomes == outcome):
            detail = _detail(certificate, loop, outcome, ends.states[k])
            examples.append(counterexample(certificate, outcome, starts[k], ends.times_s[k], ends.states[k], detail))
    return tuple(examples)


def _detail(certificate: Certificate, loop: ClosedLoop, outcome: Outcome, state: Array) -> str:
    if not np.isfinite(evaluate(lambda x: [*x, *loop.flow(x, {})], state[None])).all():
        return "the plant is undefined"
    if outcome == Outcome.LIMIT:
        demands = evaluate(loop.demands, state[None])[0]
        inputs = [f"the rate of {name}" if loop.input_as_state else name for name in certificate.inputs]
        names, limits = (*certificate.states, *inputs), (*loop.state_limits, *loop.input_limits)
        return farthest_outside(certificate, names, np.append(state, demands), limits)
    value = float(loop.lyapunov(state))
    where = f"{value / loop.level:.6g} of the level"
    if outcome == Outcome.TRIPPED:
        return f"the rig's estimate is beyond the trip level, with V at {where}"
    if outcome != Outcome.STALLED:
        return f"V is rising, at {where}"
    if loop.estimation and loop.estimation.inner_set and value < settled_level(loop):
        return farthest_outside(certificate, certificate.states, state, loop.estimation.inner_set)
    return f"V has stopped falling, at {where}"


def _certified_share(loop: ClosedLoop, count: int, trusted: bool) -> tuple[float, bool]:
    """By volume, shell by shell outward. If the region is `trusted`, a start that enters it is recovered."""
    n = len(loop.frame)
    rays = np.resize(region.directions(n, count), (count, n)) @ loop.frame.T
    radii = region.crossing(loop.lyapunov, loop.level, rays)
    spread = (np.arange(count) + 0.5) * (math.sqrt(5) - 1) / 2 % 1  # more even than random numbers
    run = simulation(loop, (Outcome.LOST,), max(settled_level(loop), loop.level * (1 if trusted else 1e-3)))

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
