"""Runs the bring-up: listens to the rig at rest, then nudges it with growing pulses of each input."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from firmware_bridge.link.client import Client
from firmware_bridge.link.protocol import Mode, RigFault
from firmware_bridge.link.recording import Recording
from hil.bringup.absolute import move_zeros, resting_values
from hil.bringup.expectation import Expectation, expect
from hil.bringup.findings import Checkup, Finding
from hil.bringup.judge import Responses, judge_input, judge_rate_sensor, judge_zero
from hil.bringup.nudging import LISTEN_S, PATIENCE_S, Strayed, mean_reading, moving, nudges, swings
from hil.bringup.response import Response, fit_response
from hil.bringup.rest_plan import plan_from_file
from offline.errors import InputError, Refusal
from offline.polynomial import Array
from offline.problems.problem import Problem

_MOST_LOST = 0.1  # share of the samples, on a clean link: it is then too slow for the rate
_MOST_LOST_TO_DAMAGE = 0.75  # damage comes and goes, and its gaps only slow the learning
_RATE_TOLERANCE = 0.03
_TIMING_SLACK_S = 0.1  # for the link's latency and the host's scheduling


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
        findings = _findings(client, expect(problem), speed, progress)
    except RigFault as fault:
        findings = [Finding("faults", False, str(fault))]
    except Strayed:
        findings = [
            Finding("rest", False, "It did not come back after a nudge. Put it back, and keep it there between nudges.")
        ]
    checkup = Checkup(tuple(findings))
    client.mark_checked(checkup.ok)
    return checkup


def _findings(client: Client, expected: Expectation, speed: float, progress: Callable[[str], None]) -> list[Finding]:
    problem, layout = expected.problem, expected.layout
    started = _clocks(client)
    progress("Listening to the rig at rest")
    recordings = [client.record(LISTEN_S)]
    while (restless := moving(layout, recordings[-1])) and len(recordings) * LISTEN_S < PATIENCE_S:
        recordings.append(client.record(LISTEN_S))
    link = _judge_link(recordings, problem)
    if not link.ok:
        return [link]
    if restless:
        mend = "Steady the machine, or mend the sensor."
        return [link, Finding("rest", False, f"{', '.join(restless)} kept changing. {mend}")]
    rest, resting = mean_reading(layout, recordings[-1]), resting_values(expected)
    if resting:
        move_zeros(client, expected, {i: rest[i] - value for i, value in resting.items()})
        rest = mean_reading(layout, client.record(LISTEN_S))

    pulse_s, probes = expected.pulse_s, list[Recording]()
    for index, name in enumerate(problem.inputs):
        progress(f"Nudging with {name}")
        probes += nudges(client, layout, rest, index, expected.first_nudge(index), pulse_s, _may_fall(expected, rest))
    findings = [
        _judge_link(recordings + probes, problem),
        _judge_rate(started, _clocks(client), speed, probes, problem),
    ]

    logs = [probe.log for probe in probes]
    responses = {i: fit_response(logs, layout, rest, i, pulse_s) for i in layout.coordinates}
    furthest = np.max([swings(layout, probe, rest) for probe in probes], axis=0)
    for index in range(len(problem.inputs)):
        findings += judge_input(expected, rest, responses, index)
    for i in layout.coordinates:
        if i in resting:
            findings.append(_settle_zero(client, expected, i, resting[i], responses[i]))
        else:
            findings.append(judge_zero(expected, rest, responses, i, furthest[i]))
    for position, velocity in layout.velocities.items():
        if position not in layout.steps:
            findings.append(judge_rate_sensor(expected, logs, rest, position, furthest[velocity]))
    if all(finding.ok is not False for finding in findings):
        _leave_memo(client, expected, responses)
    return findings


def _settle_zero(client: Client, expected: Expectation, state: int, value: float, response: Response | None) -> Finding:
    """Friction can hold a hanging angle off its balance, which the nudges have now shown."""
    name, reads = f"zero of {expected.layout.states[state]}", expected.layout.amount(state, value)
    if not (expected.may_hang and state in expected.layout.angles):
        return Finding(name, True, f"Stored: where it lay as the check began, it reads {reads} (encoder_zero).")
    if not (response and response.has_stiffness and response.stiffness < 0):
        return Finding(name, False, "It did not swing back after a nudge. Let it hang freely during the check.")
    move_zeros(client, expected, {state: math.remainder(response.balance - value, math.tau)})
    return Finding(name, True, f"Found and stored: where it hangs, it reads {reads}.")


def _leave_memo(client: Client, expected: Expectation, responses: Responses) -> None:
    """So that the test before arming needs no rig file, and knows the signs that the model is silent on."""
    plan, note = plan_from_file(expected), client.note()
    signs = plan.signs.copy()
    for i in plan.posed:
        response = responses.get(i)
        for index in np.flatnonzero(plan.first_nudges).tolist():
            if response and not signs[i, index] and expected.gains[expected.layout.equation(i), index]:
                signs[i, index] = response.sign_of_gain(index)
    if note:
        client.keep_note(dataclasses.replace(note, memo=dataclasses.replace(plan, signs=signs).to_memo()))


def _may_fall(expected: Expectation, rest: Array) -> bool:
    hangs = any(expected.topples(i) and abs(rest[i]) > math.pi / 2 for i in expected.layout.coordinates)
    return bool(np.linalg.eigvals(expected.stiffness).real.max() > 1e-9) and not hangs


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
