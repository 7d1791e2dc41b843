"""Runs the bring-up: listens to the rig at rest, then nudges it with growing pulses of each input."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from firmware_bridge.link.client import Client
from firmware_bridge.link.protocol import Mode, RigFault
from firmware_bridge.link.recording import Recording
from hil.bringup.expectation import Expectation, expect
from hil.bringup.findings import Checkup, Finding
from hil.bringup.judge import judge_input, judge_rate_sensor, judge_zero
from hil.bringup.response import fit_response, state_rows
from offline.errors import InputError, Refusal
from offline.polynomial import Array
from offline.problems.problem import Problem

_LISTEN_S = 1.0
_PATIENCE_S = 12.0  # for the machine to come to rest
_MOST_EFFORT = 0.4  # share of the input's limit
_SWING = 0.15  # the pulses grow until a state has gone this share of the way to its limit; or radians
_PROBES = 6  # for each input, at most
_MOST_LOST = 0.1  # share of the samples, on a clean link: it is then too slow for the rate
_MOST_LOST_TO_DAMAGE = 0.75  # damage comes and goes, and its gaps only slow the learning
_RATE_TOLERANCE = 0.03
_TIMING_SLACK_S = 0.1  # for the link's latency and the host's scheduling


class _Strayed(Exception):
    """The machine is too far from rest for another nudge to be safe."""


def check_rig(
    client: Client, problem: Problem, *, speed: float = 1.0, progress: Callable[[str], None] = lambda _: None
) -> Checkup:
    """Check a rig at rest against its file, with small inputs, and store on it whether it passed.

    `speed` is that of an emulated rig whose clock is meant to outrun the wall's. `progress` is told of each step.
    """
    if problem.hardware is None:
        raise InputError(
            f"{problem.source}: has no [hardware], so it is not a rig. Add that table, with rate_hz = 500."
        )
    client.require(problem)
    status = client.status()
    if status.mode in (Mode.HOLDING, Mode.EXPLORING, Mode.HOSTED):
        raise Refusal("The rig is balancing, and the check would drop it. Stop it and let it come to rest first.")
    if status.fault:  # the user is to clear it, knowing why it came
        raise RigFault(status.fault)
    client.stop()
    client.mark_checked(False)  # a check that is cut short must not leave an old pass standing
    try:
        findings = list(_findings(client, expect(problem), speed, progress))
    except RigFault as fault:
        findings = [Finding("faults", False, str(fault))]
    except _Strayed:
        findings = [
            Finding("rest", False, "It did not come back after a nudge. Put it back, and keep it there between nudges.")
        ]
    checkup = Checkup(tuple(findings))
    client.mark_checked(checkup.ok)
    return checkup


def _findings(
    client: Client, expected: Expectation, speed: float, progress: Callable[[str], None]
) -> Iterator[Finding]:
    problem = expected.problem
    started = _clocks(client)
    progress("Listening to the rig at rest")
    recordings = [client.record(_LISTEN_S)]
    while (moving := _moving(expected, recordings[-1])) and len(recordings) * _LISTEN_S < _PATIENCE_S:
        recordings.append(client.record(_LISTEN_S))
    link = _judge_link(recordings, problem)
    if moving or not link.ok:
        yield link
        if link.ok:
            yield Finding("rest", False, f"{', '.join(moving)} kept changing. Steady the machine, or mend the sensor.")
        return
    still = state_rows(recordings[-1].log, problem.states)
    rest = still[0] + expected.from_rest(still, still[0]).mean(axis=0)

    pulse_s, probes = _pulse_seconds(expected), list[Recording]()
    for index, name in enumerate(problem.inputs):
        progress(f"Nudging with {name}")
        probes += _probe(client, expected, rest, index, pulse_s)
    yield _judge_link(recordings + probes, problem)
    yield _judge_rate(started, _clocks(client), speed, probes, problem)

    logs = [probe.log for probe in probes]
    responses = {i: fit_response(logs, expected, rest, i, 0.7 * pulse_s) for i in expected.coordinates}
    swings = np.max([_swings(expected, probe, rest) for probe in probes], axis=0)
    for index in range(len(problem.inputs)):
        yield from judge_input(expected, rest, responses, index)
    for i in expected.coordinates:
        yield judge_zero(expected, rest, responses, i, swings[i])
    for position, velocity in expected.velocities.items():
        if position not in expected.steps:
            yield judge_rate_sensor(expected, logs, rest, position, swings[velocity])


def _moving(expected: Expectation, recording: Recording) -> list[str]:
    names, states = expected.problem.states, state_rows(recording.log, expected.problem.states)
    if len(states) < 10:
        return list(names)
    offsets = expected.from_rest(states, states[0])
    drift = np.ptp([part.mean(axis=0) for part in np.array_split(offsets, 10)], axis=0)
    noise = np.diff(offsets, axis=0).std(axis=0)
    allowed = 0.2 * _allowances(expected, unlimited=0.2) + 6 * noise / math.sqrt(len(states) / 10)
    return [names[i] for i in expected.coordinates if not drift[i] <= allowed[i] + expected.steps.get(i, 0.0)]


def _allowances(expected: Expectation, unlimited: float = math.inf) -> Array:
    """How far the check means to move each state from rest."""
    reach = [min(limit, 1.0) if expected.is_angle(i) else limit for i, limit in enumerate(expected.reach)]
    return np.where(np.isfinite(reach), _SWING * np.array(reach), unlimited)


def _swings(expected: Expectation, recording: Recording, rest: Array) -> Array:
    return np.abs(expected.from_rest(state_rows(recording.log, expected.problem.states), rest)).max(axis=0, initial=0.0)


def _pulse_seconds(expected: Expectation) -> float:
    """About a tenth of the machine's own period, so that its inertia shows most."""
    assert expected.problem.hardware
    rates = np.linalg.eigvals(expected.stiffness)
    fastest = max(rates.real.max(), np.abs(rates.imag).max(), 1e-9)
    return float(min(max(0.7 / fastest, 16 / expected.problem.hardware.rate_hz), 0.35))


def _probe(client: Client, expected: Expectation, rest: Array, index: int, pulse_s: float) -> list[Recording]:
    """Pulses that leave a free mass where and as it was, first faint, then as large as the last ones showed is safe."""
    problem, allowed = expected.problem, _allowances(expected)
    most = _MOST_EFFORT * min(np.abs(problem.limits_of(problem.inputs)[index]))
    gains = np.abs(expected.gains[:, index]) * pulse_s
    for position, velocity in expected.velocities.items():
        gains[position] = gains[velocity] * pulse_s
    amount = min(most, 1 / max(np.max(gains / allowed), 1e-300)) / 8
    # The second half mirrors the first, so that friction and bias can be told apart. A machine that may topple gets
    # only the first, and no free swing.
    falls = np.linalg.eigvals(expected.stiffness).real.max() > 1e-9 and not any(
        expected.topples(i) and abs(rest[i]) > math.pi / 2 for i in expected.coordinates
    )
    pattern = [(1, 1), (-1, 2), (1, 1)] + ([] if falls else [(0, 2), (-1, 1), (1, 2), (-1, 1), (0, 2)])
    probes, unit = [], np.eye(len(problem.inputs))[index]
    for attempt in range(_PROBES):
        _await_nearness(client, expected, rest, allowed * (0.2 if falls else 1.5))
        side = (-1) ** attempt * amount
        probes.append(client.probe([(side * sign * unit, length * pulse_s) for sign, length in pattern]))
        reached = float(np.max(_swings(expected, probes[-1], rest) / allowed))
        if amount >= most or reached > 0.6:
            break
        amount = min(most, amount * min(3.0, 1 / max(reached, 1e-9)))
    return probes


def _await_nearness(client: Client, expected: Expectation, rest: Array, allowed: Array) -> None:
    for _ in range(round(_PATIENCE_S / 0.25)):
        if (_swings(expected, client.record(0.25), rest) <= allowed)[expected.coordinates].all():
            return
    raise _Strayed


def _judge_link(recordings: Sequence[Recording], problem: Problem) -> Finding:
    assert problem.hardware
    samples, lost, damaged = (
        sum(getattr(recording.health, count) for recording in recordings)
        for count in ("samples", "lost_samples", "damaged_frames")
    )
    counted = f"{samples} samples came, {lost} were lost, and {damaged} frames were damaged."
    if samples and not lost and not damaged:
        return Finding("link", True, counted)
    cable = "Use a shorter or shielded cable, away from the motor's."
    speed = f"Raise [hardware] baud above {problem.hardware.baud}, or lower rate_hz."
    most = _MOST_LOST_TO_DAMAGE if damaged else _MOST_LOST
    return Finding("link", lost < most * (samples + lost), f"{counted} {cable if damaged else speed}")


def _clocks(client: Client) -> tuple[float, float]:
    """The rig's time and the host's, from the promptest of a few answers."""
    readings = []
    for _ in range(5):
        before, rig_s, after = client.now(), client.status().time_s, client.now()
        readings.append((after - before, rig_s, (before + after) / 2))
    return min(readings)[1:]


def _judge_rate(
    first: tuple[float, float], last: tuple[float, float], speed: float, probes: Sequence[Recording], problem: Problem
) -> Finding:
    assert problem.hardware
    rate_hz, rig_s, host_s = problem.hardware.rate_hz, last[0] - first[0], (last[1] - first[1]) * speed
    measured = f"It ticks at {rate_hz * rig_s / host_s:.4g} Hz by the host's clock; rate_hz is {rate_hz:g}."
    if abs(rig_s - host_s) > _RATE_TOLERANCE * host_s + _TIMING_SLACK_S * speed:
        mend = "Lower rate_hz if it cannot keep up, or mend the board's clock. Check an emulated rig at speed 1."
        return Finding("loop rate", False, f"{measured} {mend}")
    worst_s = max(probe.health.worst_tick_s or 0.0 for probe in probes)
    if worst_s > 1 / rate_hz:
        return Finding(
            "loop rate", False, f"A tick took {1e3 * worst_s:.3g} ms. Lower [hardware] rate_hz below {1 / worst_s:.0f}."
        )
    return Finding("loop rate", True, measured)
