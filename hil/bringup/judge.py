"""Compares the measured responses with the rig file, and says what to change in it."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from firmware_bridge.machine.hanging import knows_hanging
from hil.bringup.expectation import ANGLE_TOLERANCE, Expectation
from hil.bringup.findings import Finding
from hil.bringup.response import CLEAR, Response, Responses, state_rows
from offline.log import Log
from offline.polynomial import Array
from offline.problems.hardware import Hardware

_GAIN_RATIO = 1.45  # a model may be off by this much without saying so
_ZERO_SHARE_OF_REACH = 0.03  # the tolerance of a zero that is no angle; about what ANGLE_TOLERANCE is of 45 degrees
_ZERO_SHARE_OF_SWING = 0.2  # the same, for a state with no limit
_RATE_SCALES = (0.85, 1.15)  # wide enough for noise, and far from a wrong unit or sign
_RATE_BIAS = 0.1  # of the highest rate that the nudges reached


def hanging_angles(expected: Expectation, rest: Array, responses: Responses) -> list[int]:
    """The angles that should fall from the equilibrium and hang, and were found to swing back to where they rest."""
    hanging = []
    for i, response in responses.items():
        swings_back = response.stiffness < 0 if response and response.has_stiffness else expected.is_far(rest, i)
        if expected.falls_to_hang(i) and swings_back:
            hanging.append(i)
    return hanging


def _pose(expected: Expectation, hanging: list[int]) -> Array:
    pose = expected.centre.copy()
    pose[hanging] = expected.hanging[hanging]
    return pose


def judge_input(expected: Expectation, rest: Array, responses: Responses, index: int) -> Iterator[Finding]:
    """The motor's sign, and the scale of each sensor that it moves."""
    problem, hardware = expected.problem, _hardware(expected)
    name, hanging = problem.inputs[index], hanging_angles(expected, rest, responses)
    known = [i for i in hanging if knows_hanging(problem, i)]
    gains, doubts = expected.gain_at(_pose(expected, known), index)
    driven = [i for i in expected.layout.coordinates if abs(gains[expected.layout.equation(i)]) > 0]
    ratios = {}
    for i in driven:
        response = responses[i]
        if response and response.sign_of_gain(index):
            ratios[i] = response.gains[index] / gains[expected.layout.equation(i)]
    if not driven:
        yield Finding(
            f"motor {name}", None, "In [model] it directly moves nothing that is read, so its sign was not checked."
        )
        return
    if not ratios:
        states = " or ".join(problem.states[i] for i in driven)
        fix = "Check the driver's power and enable, the sensor's wires, and [hardware] input_scale."
        yield Finding(f"motor {name}", False, f"It made no clear move of {states}. {fix}")
        return
    # Hanging, a pole on a cart answers the other way round, and one with a reaction wheel the same way.
    # Their linearisations about upright do not tell the two apart.
    unsure = [i for i in hanging if i not in known and len(driven) > 1]
    sure = [i for i in ratios if i not in unsure]
    reversed_motor = bool(sure) and all(ratios[i] < 0 for i in sure)
    moved = ", ".join(problem.states[i] for i in sure)
    if reversed_motor:
        fix = f"Set [hardware] motor_sign = {{ {name} = {-hardware.motor_sign.get(name, 1)} }}."
        alike = " A sensor that counts backwards looks the same; encoder_sign fixes that."
        yield Finding(f"motor {name}", False, f"It moves {moved} the wrong way. {fix}{alike}")
    elif sure:
        yield Finding(f"motor {name}", True, "Its sign agrees with [model].")
    for i in driven:
        state, row = problem.states[i], expected.layout.equation(i)
        if i not in ratios:
            yield _unmoved(state, name, responses[i], index, gains[row])
            continue
        if i in unsure:
            yield _unsure_sign(state, name, is_same=(ratios[i] > 0) != reversed_motor)
        elif ratios[i] < 0 and not reversed_motor:
            fix = _sensor_fix(expected, i, f"encoder_sign = {{ {state} = {-hardware.encoder_sign.get(state, 1)} }}")
            yield Finding(f"sign of {state}", False, f"It reads backwards. {fix}")
        yield _judge_scale(expected, i, name, abs(ratios[i]), doubts[row] / abs(gains[row]))


def _unsure_sign(state: str, name: str, is_same: bool) -> Finding:
    way = "just as" if is_same else "opposite to what"
    motor = "does not move the pivot" if is_same else "moves the pivot, as on a cart"
    return Finding(
        f"sign of {state}",
        None,
        f"Hanging, it responds to {name} {way} [model] says for upright. That is right only if the motor {motor}. To "
        f"have this checked, write [model] with sin({state}) and cos({state}).",
    )


def _unmoved(state: str, name: str, response: Response | None, index: int, gain: float) -> Finding:
    if response and CLEAR * response.gain_errors[index] > abs(gain) / 2:
        return Finding(f"scale of {state}", None, f"Its response to {name} is too faint to measure.")
    return Finding(
        f"scale of {state}", False, f"It did not respond to {name}. Check that it is free, and its sensor's wires."
    )


def _judge_scale(expected: Expectation, coordinate: int, name: str, ratio: float, doubt: float) -> Finding:
    state = expected.problem.states[coordinate]
    low, high = min(1 / _GAIN_RATIO, 0.9 * max(1 - doubt, 0.1)), max(_GAIN_RATIO, 1.1 * (1 + doubt))
    measured = f"It responds to {name} {ratio:.2f} times as strongly as [model] says"
    if low <= ratio <= high:
        unseen = "An error in that range cannot be told from one in the model."
        return Finding(f"scale of {state}", True, f"{measured}, and {low:.2f} to {high:.2f} passes. {unseen}")
    counts = _hardware(expected).encoder_counts.get(state)
    sensor = (
        f"If its encoder has about {counts * ratio:.0f} counts a turn, edges and all, put it in encoder_counts"
        if counts
        else "Check that its sensor reads in SI units"
    )
    return Finding(f"scale of {state}", False, f"{measured}. {sensor}; if not, fix input_scale or the gain in [model].")


def judge_zero(expected: Expectation, rest: Array, responses: Responses, coordinate: int, swing: float) -> Finding:
    """Where the coordinate balances must read as it should, hanging or not. `swing` is how far the probes took it."""
    problem, response = expected.problem, responses[coordinate]
    state, row = problem.states[coordinate], expected.layout.equation(coordinate)
    name, stiffness = f"zero of {state}", expected.stiffness[row, coordinate]
    hangs = coordinate in hanging_angles(expected, rest, responses)
    if not hangs and not (stiffness and _has_stiffness(response)):
        if abs(rest[coordinate] - expected.centre[coordinate]) > expected.layout.reach[coordinate]:
            return Finding(
                name, False, f"It reads {rest[coordinate]:.4g}, beyond its limit. Move it to 0, then reset the board."
            )
        return Finding(
            name, None, f"Nothing was seen to pull it to one place. It reads {rest[coordinate]:.4g} at rest."
        )
    # Friction can hold it off its balance point, so the fit is better than the reading at rest.
    reading, spread = rest[coordinate], 0.0
    if response and _has_stiffness(response):
        reading, spread = response.balance, 2 * response.balance_error
    proper = _pose(expected, [coordinate] if hangs else [])
    error = float(expected.layout.from_rest(np.full(len(rest), reading), proper)[coordinate])
    base = _base_tolerance(expected, coordinate, swing)
    tolerance = expected.zero_tolerance(coordinate, base) + min(spread, base)
    off = expected.layout.amount(coordinate, abs(error))
    should = "pi" if proper[coordinate] == math.pi else f"{proper[coordinate]:.4g}"
    place = f"{'Hanging' if hangs else 'In balance'}, it reads {off} from {should}"
    if abs(error) <= tolerance:
        return Finding(name, True, f"{place}, and {expected.layout.amount(coordinate, tolerance)} passes.")
    zero = _hardware(expected).encoder_zero.get(state, 0.0) - error
    fix = _sensor_fix(expected, coordinate, f"encoder_zero = {{ {state} = {zero:.4f} }}")
    if coordinate in expected.layout.steps:
        fix += " If it was not at rest when the board started, steady it and reset the board instead."
    return Finding(name, False, f"{place}. {fix}")


def _base_tolerance(expected: Expectation, coordinate: int, swing: float) -> float:
    if coordinate in expected.layout.angles:
        return ANGLE_TOLERANCE
    reach = expected.layout.reach[coordinate]
    return _ZERO_SHARE_OF_REACH * reach if reach < math.inf else _ZERO_SHARE_OF_SWING * swing


def judge_rate_sensor(expected: Expectation, logs: Sequence[Log], rest: Array, position: int, swing: float) -> Finding:
    """A rate with a sensor of its own must read 0 at rest, and add up to the change in its position."""
    names, velocity = expected.problem.states, expected.layout.velocities[position]
    terms, moves = [np.zeros((0, 2))], [np.zeros(0)]
    for log in logs:
        states, lag = state_rows(log, names), max(1, len(log.time) // 24)
        rates, spans = states[:, velocity], np.diff(log.time)
        sums = np.column_stack([np.cumsum([0, *(spans * (rates[1:] + rates[:-1]) / 2)])[: len(rates)], log.time])
        travel = expected.layout.from_rest(states, rest)[:, position]
        whole = (log.time[lag:] - log.time[:-lag]) * _hardware(expected).rate_hz < lag + 0.5  # no sample was lost
        terms.append((sums[lag:] - sums[:-lag])[whole])
        moves.append((travel[lag:] - travel[:-lag])[whole])
    (scale, drift), _, rank, _ = np.linalg.lstsq(np.vstack(terms), np.concatenate(moves))
    name = f"sensor of {names[velocity]}"
    if rank < 2:
        return Finding(name, False, "It was not seen to change. Check its wires, and that the machine is free to move.")
    ok = bool(_RATE_SCALES[0] < scale < _RATE_SCALES[1] and abs(drift) < _RATE_BIAS * swing)
    measured = f"{names[position]} changes at {scale:.2f} times its reading, {drift:+.3f}."
    fix = "" if ok else " That should be 1 times, +0. Correct it where the board reads the two sensors."
    return Finding(name, ok, measured + fix)


def _has_stiffness(response: Response | None) -> bool:
    return response is not None and response.has_stiffness


def _sensor_fix(expected: Expectation, state: int, line: str) -> str:
    if state in expected.layout.steps:
        return f"Set [hardware] {line}."
    return "It has no encoder in [hardware], so correct it where the board reads its sensor."


def _hardware(expected: Expectation) -> Hardware:
    assert expected.problem.hardware
    return expected.problem.hardware
