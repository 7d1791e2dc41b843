"""The short test of zeros and signs that comes before the first arming after each reset or fault."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from firmware_bridge.link.client import Client
from firmware_bridge.link.note import Note
from firmware_bridge.link.protocol import Mode
from hil.bringup.expectation import expect
from hil.bringup.nudging import LISTEN_S, PATIENCE_S, Strayed, mean_reading, moving, nudges
from hil.bringup.response import Response, Responses, fit_response
from hil.bringup.rest_plan import RestPlan, plan_from_file, plan_from_firmware, plan_from_memo
from offline.errors import Refusal
from offline.log import Log
from offline.polynomial import Array
from offline.problems.problem import Problem

_FURTHEST_STUCK = math.radians(20)  # no friction holds it further off; there it may be in someone's hand
_NOTABLE_FRICTION = math.radians(0.5)  # as the angle at which it holds the machine


class _Wrong(Exception):
    """A zero or a sign is wrong, or cannot be told from wrong."""


def require_sound_zero(client: Client, problem: Problem | None, say: Callable[[str], None] = lambda _: None) -> None:
    """Refuse a rig whose zero or sign is wrong, and withdraw its bring-up mark. A rig that runs is left alone."""
    status = client.status()
    if status.zero_tested or status.running or status.fault:
        return
    if status.mode != Mode.OFF:
        client.stop()
    note = client.note()
    kept = plan_from_memo(client.rig, note.memo) if note else None
    plan = _with_measured_signs(plan_from_file(expect(problem)), kept) if problem else kept
    if problem and plan:
        _require_stored_zeros(problem, plan, note)
    if plan is None:
        say("The motor's sign is not tested, as that needs the rig file. Name it, to have that tested too.")
    if plan and not plan.posed:
        say("This machine does not hang at rest, so its zeros and signs are not tested. Be ready to stop it.")
    tested = plan or plan_from_firmware(client.rig)
    if tested.posed:
        say("Testing the zero at rest. Leave the machine alone until it is armed.")
        try:
            _test(client, tested)
        except _Wrong as wrong:
            client.mark_checked(False)
            raise Refusal(f"The rig was not armed. {wrong} Then run `upright check` again.") from None
    if plan and note and not kept:
        client.keep_note(dataclasses.replace(note, memo=plan.to_memo()))
    if plan:
        client.mark_zero_tested()


def _require_stored_zeros(problem: Problem, plan: RestPlan, note: Note | None) -> None:
    """An absolute sensor is mounted at any angle, and where nothing pulls its state to one place no test shows that."""
    assert problem.hardware
    for i, name in enumerate(problem.states):
        if problem.hardware.is_absolute(name) and i not in plan.posed and not (note and note.zeros[i].turn_counts):
            raise Refusal(f"The rig was not armed: it has no zero for the sensor of {name}. Run `upright check`.")


def _with_measured_signs(plan: RestPlan, kept: RestPlan | None) -> RestPlan:
    """Where the model is silent, a sign must be as the bring-up check found it."""
    if kept is None:
        return plan
    return dataclasses.replace(plan, signs=np.where(plan.signs == 0, kept.signs, plan.signs))


def _test(client: Client, plan: RestPlan) -> None:
    layout, rest = plan.layout, _await_rest(client, plan)
    for i in plan.posed:
        if _miss(plan, i, rest[i]) > plan.tolerance[i] + _FURTHEST_STUCK:
            raise _wrong_zero(plan, i, rest[i])
    logs: list[Log] = []
    responses: Responses = dict.fromkeys(layout.coordinates)
    for index in np.flatnonzero(plan.first_nudges).tolist():
        try:
            for probe in nudges(client, layout, rest, index, plan.first_nudges[index], plan.pulse_s):
                logs.append(probe.log)
                responses = {i: fit_response(logs, layout, rest, i, plan.pulse_s) for i in layout.coordinates}
                if _signs_are_clear(plan, responses, index) and _rest_is_the_balance(plan, rest, responses):
                    break
        except Strayed:
            raise _Wrong("It did not come back after a nudge. Let it hang freely, and reset the board.") from None
        _judge_signs(plan, logs, responses, index)
    for i in plan.posed:
        _judge_zero(plan, i, rest[i], responses[i])


def _await_rest(client: Client, plan: RestPlan) -> Array:
    layout, trouble = plan.layout, ""
    for _ in range(round(PATIENCE_S / LISTEN_S)):
        recording = client.record(LISTEN_S)
        if names := moving(layout, recording):
            trouble = f"{', '.join(names)} kept changing. Let the machine come to rest, or steady it, and try again."
            continue
        rest = mean_reading(layout, recording)
        beyond = [
            i for i in layout.coordinates if i not in layout.angles and abs(rest[i] - plan.pose[i]) > layout.reach[i]
        ]
        if not beyond or not plan.first_nudges.any():
            return rest
        trouble = f"{layout.states[beyond[0]]} is beyond its limit. Move it back to the middle, and try again."
    raise Refusal(f"The rig was not armed, as its zero must first be tested at rest: {trouble}")


def _miss(plan: RestPlan, angle: int, reading: float) -> float:
    return abs(math.remainder(reading - plan.pose[angle], math.tau))


def _signs_are_clear(plan: RestPlan, responses: Responses, index: int) -> bool:
    expected = [response for i, response in responses.items() if plan.signs[i, index]]
    return all(response and response.sign_of_gain(index) for response in expected)


def _sticks(response: Response | None) -> bool:
    return response is not None and abs(response.friction) > _NOTABLE_FRICTION * abs(response.stiffness)


def _rest_is_the_balance(plan: RestPlan, rest: Array, responses: Responses) -> bool:
    """Dry friction can hold a machine off its balance, which only a full swing then shows."""
    return all(_miss(plan, i, rest[i]) <= plan.tolerance[i] and not _sticks(responses[i]) for i in plan.posed)


def _judge_signs(plan: RestPlan, logs: list[Log], responses: Responses, index: int) -> None:
    states, name = plan.layout.states, plan.layout.inputs[index]
    driven = [i for i in responses if plan.signs[i, index]]
    agreement = {i: response.sign_of_gain(index) * plan.signs[i, index] for i in driven if (response := responses[i])}
    still = [states[i] for i in driven if not any(np.ptp(log.states[states[i]]) for log in logs if len(log))]
    if still or (driven and not any(agreement.values())):
        unmoved = " or ".join(still or [states[i] for i in driven])
        raise _Wrong(
            f"A nudge of {name} made no clear move of {unmoved}. Let go of the machine, and check the motor's power "
            "and the sensor's wires."
        )
    backwards = ", ".join(states[i] for i, sign in agreement.items() if sign < 0)
    if backwards and max(agreement.values()) > 0:
        raise _Wrong(f"The sign is wrong: {backwards} reads backwards. Swap its sensor's wires, or its encoder_sign.")
    if backwards:
        raise _Wrong(
            f"The sign is wrong: {name} moves {backwards} the wrong way, so the motor or the sensor is reversed. "
            "Swap its wires, or change [hardware] motor_sign."
        )


def _judge_zero(plan: RestPlan, angle: int, reading: float, response: Response | None) -> None:
    tolerance = plan.tolerance[angle]
    if response and response.has_stiffness and (_sticks(response) or _miss(plan, angle, reading) > tolerance):
        if response.stiffness > 0:
            raise _wrong_zero(plan, angle, reading + math.pi)
        reading = response.balance
        tolerance += min(2 * response.balance_error, tolerance)
    if _miss(plan, angle, reading) > tolerance:
        raise _wrong_zero(plan, angle, reading)


def _wrong_zero(plan: RestPlan, angle: int, reading: float) -> _Wrong:
    layout = plan.layout
    off, proper = layout.amount(angle, _miss(plan, angle, reading)), layout.amount(angle, plan.pose[angle])
    fix = "Fix the sensor's mounting."
    if angle in layout.steps:
        fix = "An incremental encoder counts from the last reset: let the machine rest, and reset the board."
    return _Wrong(
        f"The zero of {layout.states[angle]} is wrong, unless something holds it: at rest it reads {off} away from "
        f"{proper}. {fix}"
    )
