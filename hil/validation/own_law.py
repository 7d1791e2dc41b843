"""`validate`, for a certificate of the user's own law: fresh starts on the true plant, with each error at its bound."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from hil.validation.attack import Validation
from hil.validation.closed_loop import NOISE_REACH, Outcome
from hil.validation.findings import KINDS, Counterexample
from offline import region
from offline.certificate import Certificate
from offline.errors import InputError, Refusal
from offline.law_loop import Machines, limits_of, simulate
from offline.polynomial import Array
from offline.problems.encoders import encoders
from offline.problems.expression import evaluate_all
from rigs.rig import Rig

_FIRST_WINDOW, _MOST_TICKS = 256, 16_384  # each window is twice the last
_STILL_FALLING = 0.9  # from one window to the next
_SHELLS = (1.0, 1.4, 2.0, 3.0, 5.0, 10.0, 20.0)  # multiples of the region, between which the true one is sought
_RUNGS = 1.01 ** np.arange(200)  # multiples of the proven release, among which the true one is sought
_SHOWN = 3  # of each kind


def validate_law(certificate: Certificate, rig: Rig, count: int, rng: np.random.Generator) -> Validation:
    _require_same_loop(certificate, rig)
    on_rig, inside = _as_on(rig, certificate), region.sample_inside(certificate, count, rng)
    inside[::2] = _on_the_edge(certificate, inside[::2])
    recoveries = _recoveries(certificate, max(count // 4, 16), rng)
    further, volumes = _beyond_the_region(certificate, max(count // 32, 32), rng)
    starts, claimed = np.vstack([inside, recoveries, further, _ladder(certificate)]), count + len(recoveries)
    outcomes, times, ends = _follow(on_rig, rig, starts, count, claimed, int(rng.integers(2**32)))
    examples = []
    for outcome in (Outcome.LIMIT, Outcome.LEFT, Outcome.STALLED):
        for k in np.flatnonzero(outcomes[:claimed] == outcome)[:_SHOWN]:
            start, end = (dict(zip(on_rig.states, x.tolist(), strict=False)) for x in (starts[k], ends[k]))
            detail = _detail(on_rig, outcome, ends[k])
            examples.append(Counterexample(KINDS[outcome], start, float(times[k]), end, detail))
    from_further, on_the_ladder = np.split(outcomes[claimed:] == Outcome.SETTLED, [len(further)])
    rungs = np.logical_and.accumulate(on_the_ladder.reshape(2, -1), axis=1).sum(axis=1)
    is_measured = not examples and 0 < rungs.min() <= rungs.max() < len(_RUNGS)
    undecided = int(np.sum(outcomes[:claimed] == Outcome.UNDECIDED))
    return Validation(
        starts=count,
        failed_starts=int(np.isin(outcomes[:claimed], list(KINDS)).sum()),
        undecided_starts=undecided,
        counterexamples=tuple(examples),
        certified_share=1 / (1 + float(volumes @ from_further)),
        share_is_upper_bound=bool(from_further[volumes == volumes.max()].any()),
        sampled=True,
        notes=tuple(_notes(rig, undecided)),
        recovery_starts=len(recoveries),
        recovery_share=float(1 / _RUNGS[rungs - 1].mean()) if is_measured else None,
    )


def _notes(rig: Rig, undecided: int) -> Iterator[str]:
    if rig.plant.from_model:
        yield f"{rig.path} has no [plant], so its [model] stood in."
    if undecided:
        yield f"{undecided} starts were too slow to follow to the end; they broke no claim on the way."
    if any(rig.roughness()):
        yield "The rig's roughness was left out, but for the errors that the certificate states."


def _require_same_loop(certificate: Certificate, rig: Rig) -> None:
    problem, law = rig.problem, certificate.law
    if (certificate.states, certificate.inputs) != (problem.states, problem.inputs):
        raise InputError(
            f"{rig.path}: has the states {list(problem.states)} and inputs {list(problem.inputs)}, but the certificate "
            f"is for {list(certificate.states)} and {list(certificate.inputs)}. Name the rig that it was made for."
        )
    if (
        law
        and problem.law
        and any(getattr(law, k) != getattr(problem.law, k) for k in ("outputs", "assignments", "start"))
    ):
        raise Refusal(f"{rig.path}: its [controller] is not the one that was proven. Run `upright synth` on it again.")


def _as_on(rig: Rig, certificate: Certificate) -> Certificate:
    """With the rig's own timing and encoders, the larger of each error, and the tighter of each limit."""
    problem, hardware, sampling = rig.problem, rig.problem.hardware, certificate.sampling
    if not (sampling and certificate.recovery and certificate.inner_set):
        raise Refusal("The certificate is incomplete: it claims no recovery of a sampled loop.")
    outside_ticks, lags = rig.lateness()
    stated = [hardware.varying_error.get(name, 0.0) if hardware else 0.0 for name in problem.states]
    errors = np.max([sampling.varying_error, stated, NOISE_REACH * np.array(rig.noise())], axis=0)
    sampling = dataclasses.replace(sampling, lag=lags, state_error=tuple(errors + (sampling.state_offset or 0.0)))
    if hardware:
        steps = {each.position: each.step for each in encoders(problem)}
        sampling = dataclasses.replace(
            sampling,
            rate_hz=hardware.rate_hz,
            delay_ticks=max(hardware.own_delay_ticks + outside_ticks, sampling.delay_ticks),
            encoders=tuple(dataclasses.replace(e, step=steps.get(e.position, e.step)) for e in sampling.encoders),
            input_error=tuple(
                np.maximum(sampling.input_error, [hardware.input_error.get(name, 0.0) for name in problem.inputs])
            ),
        )
    pairs = zip(certificate.state_limits, problem.limits_of(problem.states), strict=True)
    limits = tuple((max(a[0], b[0]), min(a[1], b[1])) for a, b in pairs)
    return dataclasses.replace(certificate, sampling=sampling, state_limits=limits)


def _recoveries(certificate: Certificate, count: int, rng: np.random.Generator) -> Array:
    """Most are at an end of their state's range."""
    ranges, starts, rows = region.recovery(certificate), np.tile(certificate.equilibrium, (count, 1)), np.arange(count)
    states, shares = rows // 2 % len(ranges), np.minimum(rng.uniform(0, 3, count), 1)
    starts[rows, states] += shares * (ranges[states, rows % 2] - starts[rows, states])
    return starts


def _ladder(certificate: Certificate) -> Array:
    """Multiples of the leading state's recovery, on one side and then on the other."""
    state, centre = region.headline_states(certificate.model, certificate.angles)[0], certificate.equilibrium
    offsets = np.outer(region.recovery(certificate)[state] - centre[state], _RUNGS)
    return centre + np.outer(offsets, np.eye(len(centre))[state])


def _on_the_edge(certificate: Certificate, states: Array, multiples: Array | float = 1.0) -> Array:
    """V is quadratic."""
    scales = multiples * np.sqrt(certificate.level / certificate.lyapunov(states)) * (1 - 1e-9)
    return certificate.equilibrium + (states - certificate.equilibrium) * scales[:, None]


def _beyond_the_region(certificate: Certificate, each: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Starts in the shells, and the volume that each stands for, against the region's."""
    n, inner, outer = len(certificate.states), np.repeat(_SHELLS[:-1], each), np.repeat(_SHELLS[1:], each)
    inside = region.sample_inside(certificate, len(inner), rng)
    radii = rng.uniform(inner**n, outer**n) ** (1 / n)
    return _on_the_edge(certificate, inside, radii), (outer**n - inner**n) / each


def _follow(
    certificate: Certificate, rig: Rig, starts: Array, inside: int, count: int, seed: int
) -> tuple[Array, Array, Array]:
    """Each run's outcome, its time, and what has limits then. The first `inside` start in the region.

    It ends when the first `count`, which the certificate covers, have all settled, or one has failed.
    """
    plant, n = rig.plant, len(certificate.states)

    def rates(x: Array, u: Array, pushes: Mapping[str, Array]) -> Array:
        inputs = np.clip(u, *np.transpose(plant.input_limits))
        values = dict(zip((*plant.states, *plant.inputs), (*x.T, *inputs.T), strict=True))
        bounded = {**dict.fromkeys(rig.problem.model.disturbances, 0.0), **pushes, **values}
        return np.column_stack([np.broadcast_to(rate, len(x)) for rate in evaluate_all(plant.equations, bounded)])

    ticks = simulate(certificate, Machines(rates, np.ones(len(starts))), starts, seed)
    (low, high), inner = np.transpose(list(limits_of(certificate).values())), region.inner_set(certificate)
    outcomes, times, ends = np.zeros(len(starts), int), np.zeros(len(starts)), np.zeros((len(starts), len(low)))
    of_the_region = np.arange(len(starts)) < inside
    window, before = _FIRST_WINDOW, np.full(len(starts), np.inf)
    while True:
        excess = np.zeros(len(starts))  # the most in this window, in widths of the inner set
        for tick in itertools.islice(ticks, window):
            with np.errstate(all="ignore"):
                outside = np.maximum(inner[:, 0] - tick.states, tick.states - inner[:, 1]) / np.ptp(inner, axis=1)
                has_left = of_the_region & (certificate.lyapunov(tick.states) > certificate.highest_level)
            is_beyond = ~((low <= tick.limited) & (tick.limited <= high)).all(axis=1)
            noted = (outcomes == 0) & (is_beyond | has_left | (outside.max(axis=1) > excess))
            times[noted], ends[noted] = tick.seconds, np.nan_to_num(tick.limited[noted])
            outcomes = np.where(outcomes, outcomes, np.select([is_beyond, has_left], [Outcome.LIMIT, Outcome.LEFT]))
            excess = np.maximum(excess, outside.max(axis=1))
        is_last = 2 * window >= _MOST_TICKS
        if is_last or outcomes[:count].any() or not excess[:count].any():
            break
        window, before = 2 * window, excess
    is_home = certificate.contains(np.nan_to_num(tick.states[:, :n])) & (np.arange(len(starts)) >= count)
    choices = [outcomes > 0, (excess == 0) | is_home, (excess < _STILL_FALLING * before) | (not is_last)]
    return np.select(choices, [outcomes, Outcome.SETTLED, Outcome.UNDECIDED], Outcome.STALLED), times, ends


def _detail(certificate: Certificate, outcome: Outcome, values: Array) -> str:
    if outcome == Outcome.LEFT:
        share = certificate.lyapunov(values[: len(certificate.states)]) / certificate.highest_level
        return f"V is at {share:.6g} of the highest level that is claimed"
    ranges = dict(zip(certificate.states, region.inner_set(certificate).tolist(), strict=True))
    limits = limits_of(certificate) if outcome == Outcome.LIMIT else ranges
    for (name, (low, high)), value in zip(limits.items(), values, strict=False):
        if not low <= value <= high:
            return f"{name} is {value:.6g}, outside [{low:.6g}, {high:.6g}]"
    return "the plant is undefined"
