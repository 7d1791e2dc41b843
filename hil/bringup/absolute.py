"""Finding the zeros of absolute sensors, which are mounted at any angle, and storing them on the rig."""

import dataclasses
import math
from collections.abc import Mapping

from firmware_bridge.link.client import Client
from firmware_bridge.link.note import Zero
from hil.bringup.expectation import Expectation
from hil.bringup.findings import Finding
from hil.bringup.response import Response
from offline.errors import InputError

_OPPOSITE = -0.99  # the cosine of an angle that is within 8 degrees of half a turn


def resting_values(expected: Expectation) -> dict[int, float]:
    """What each absolute sensor is to read where the machine rests: hanging, or else at its `encoder_zero`."""
    problem, values = expected.problem, {}
    assert problem.hardware
    for i in expected.layout.steps:
        name = problem.states[i]
        if not problem.hardware.is_absolute(name):
            continue
        values[i] = problem.hardware.encoder_zero.get(name, 0.0)
        if i in expected.layout.angles and expected.may_hang:
            values[i] = float(expected.hanging[i])
        elif expected.topples(i) and math.cos(values[i] - expected.centre[i]) < _OPPOSITE:
            raise InputError(
                f"{problem.source}: [hardware] encoder_zero: this machine cannot hang, so give the value of {name} "
                "at which it lies during the check, such as against a stop."
            )
    return values


def move_zeros(client: Client, expected: Expectation, errors: Mapping[int, float]) -> None:
    """Store zeros under which each of these states reads less by its error."""
    hardware, note = expected.problem.hardware, client.note()
    assert hardware
    if note is None:
        raise InputError("The rig's firmware is too old to store a sensor's zero. Export it again, and upload it.")
    zeros = list(note.zeros)
    for i, error in errors.items():
        channel, turn = client.rig.channels[i], hardware.encoder_counts[expected.problem.states[i]]
        zeros[i] = Zero((zeros[i].counts + channel.sign * round(error / channel.step)) % turn, turn)
    client.keep_note(dataclasses.replace(note, zeros=tuple(zeros)))


def settle_zero(client: Client, expected: Expectation, state: int, response: Response | None) -> Finding:
    """Friction can hold a hanging angle off its balance, which the nudges have now shown."""
    value = resting_values(expected)[state]
    name, reads = f"zero of {expected.layout.states[state]}", expected.layout.amount(state, value)
    if not (expected.may_hang and state in expected.layout.angles):
        return Finding(name, True, f"Stored: where it lay as the check began, it reads {reads} (encoder_zero).")
    if not (response and response.has_stiffness and response.stiffness < 0):
        return Finding(name, False, "It did not swing back after a nudge. Let it hang freely during the check.")
    move_zeros(client, expected, {state: math.remainder(response.balance - value, math.tau)})
    return Finding(name, True, f"Found and stored: where it hangs, it reads {reads}.")
