"""Makes a problem describe the rig as a board really runs it, so that its certificate covers the board."""

import math
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from firmware_bridge.boards import BOARDS, DEFAULT_BOARD, nucleo
from firmware_bridge.boards.bridges import BRIDGES, Bridge, bridge_error, bridge_for, hardware_error, input_scale
from firmware_bridge.boards.wiring import wire
from firmware_bridge.machine.hanging import hanging_pose
from firmware_bridge.machine.rig_config import RigConfig, rig_config
from offline.errors import InputError
from offline.problems.encoders import encoders
from offline.problems.expression import suggestion
from offline.problems.hardware import Hardware
from offline.problems.problem import Problem

DEFAULT_ENCODER_COUNTS = 16384
EXPORT = "export"  # stands for a board that runs an exported C project or Arduino sketch
_BAUD_ERROR = 0.015  # half of what a receiver bears, which leaves the rest to the other end
# One for rounding the pulse, one for the cycles of a tick that are left over after its last whole period.
_PWM_ERROR_STEPS = 2
SKETCH_PWM_COUNTS = 2048
_SKETCH_PWM_ERROR_STEPS = 3  # rounding the pulse, the ends of pwm_duty, and the counts of the board's own timer


def adapt_to_board(problem: Problem, board: str = DEFAULT_BOARD) -> Problem:
    """The problem with the board's encoders, delay and PWM resolution. Adapting twice changes nothing."""
    if board not in BOARDS:
        raise InputError(
            f"Unknown board {board!r:.40}. {suggestion(board, BOARDS)} For any other board, use `upright export`, and "
            f"prove its controller with `upright synth --board {EXPORT}`."
        )
    if _hardware(problem).adapted_to == board:
        return problem
    if problem.sensors:
        raise InputError(
            f"{problem.source}: [sensors]: {board} senses only through encoders. "
            "Use `upright export --format arduino`, which runs on that board too."
        )
    hardware = _with_delay_and_encoders(problem, problem.angles)
    _require_parts(problem, hardware, board)
    _require_encoders(replace(problem, hardware=hardware), hardware, board)
    _require_timing(problem, hardware, board)
    bridges = {name: motor.bridge for name, motor in zip(problem.inputs, wire(problem, hardware).motors, strict=True)}
    return replace(
        problem, hardware=replace(_with_bridges(problem, hardware, bridges, _PWM_ERROR_STEPS), adapted_to=board)
    )


def adapt_to_export(problem: Problem) -> Problem:
    """The problem as exported firmware runs it. An angle with no `state_error` gets an encoder.

    The PWM's steps count only for a driver that the file names, as a port may have any other.
    """
    hardware = _hardware(problem)
    if hardware.adapted_to is not None:
        return problem
    unsensed = tuple(name for name in problem.angles if name not in hardware.state_error)
    hardware = _with_delay_and_encoders(problem, unsensed)
    named = [name for name, kind in hardware.driver.items() if kind in BRIDGES]
    bridges = {name: bridge_for(problem, hardware, name, SKETCH_PWM_COUNTS) for name in named}
    hardware = _with_bridges(problem, hardware, bridges, _SKETCH_PWM_ERROR_STEPS)
    return replace(problem, hardware=replace(hardware, adapted_to=EXPORT))


def _with_bridges(problem: Problem, hardware: Hardware, bridges: dict[str, Bridge], steps: int) -> Hardware:
    scale, error = dict(hardware.input_scale), dict(hardware.input_error)
    for name, bridge in bridges.items():
        scale[name] = input_scale(problem, hardware, name)
        added = bridge_error(problem, hardware, name, bridge, steps)
        if not problem.synthesis.input_as_state:  # its proof has no place for an error of the input
            error[name] = error.get(name, 0.0) + added
    return replace(hardware, input_scale=scale, input_error=error)


def adapt_to_rig(problem: Problem, rig: RigConfig) -> Problem:
    """Of the problem and its adaptations, the one that a connected rig's firmware is nearest to.

    Where several fit, that is a board's, which has the most error.
    """
    return min(adaptations(problem), key=lambda candidate: len(rig.differences(rig_config(candidate))))


def adaptations(problem: Problem) -> list[Problem]:
    """The problem as each kind of firmware would run it: the boards, an export, and last the problem itself."""
    candidates = []
    for board in (*BOARDS, EXPORT):
        with suppress(InputError):  # then no such firmware can have been built
            candidates.append(adapt_to_export(problem) if board == EXPORT else adapt_to_board(problem, board))
    return [*candidates, problem]


def adapted_as(problem: Problem, adaptation: str | None, delay_ticks: int | None) -> Problem:
    """The problem adapted to a board or to exported firmware, if to anything, and with this delay, if any."""
    if adaptation in BOARDS:
        problem = adapt_to_board(problem, adaptation)
    elif adaptation:
        problem = adapt_to_export(problem)
    if problem.hardware is None or delay_ticks is None:
        return problem
    return replace(problem, hardware=replace(problem.hardware, delay_ticks=delay_ticks))


def describe_adaptation(problem: Problem, adapted: Problem) -> list[str]:
    """A line for each thing that adapting assumed, with the key of `[hardware]` that sets it."""
    before, after = _hardware(problem), _hardware(adapted)
    lines = []
    for name, counts in after.encoder_counts.items():
        if name not in before.encoder_counts:
            lines.append(f"{name} has an encoder of {counts} counts a turn (encoder_counts).")
    for name, zero in after.encoder_zero.items():
        if name not in before.encoder_zero:
            lines.append(f"{name} is {math.degrees(zero):g} degrees at power-on and at every reset (encoder_zero).")
    for name, scale in after.input_scale.items():
        if name not in before.input_scale:
            lines.append(f"The driver's full command gives {name} = {scale:.4g} (input_scale).")
    if after.delay_ticks != before.delay_ticks:
        lines.append("Each input acts one tick after its sample (delay_ticks).")
    has_pwm = after.adapted_to in BOARDS or bool(after.driver)
    if problem.synthesis.input_as_state and has_pwm and before.adapted_to != after.adapted_to:
        lines.append("The proof does not cover the PWM's steps, as input_as_state allows no input_error.")
    cause = "The PWM's steps and any lag of its direction" if after.driver_delay else "The PWM's steps"
    for name, error in after.input_error.items():
        if error != before.input_error.get(name):
            added = error - before.input_error.get(name, 0.0)
            lines.append(f"{cause} add {added:.2g} to the error of {name} (input_error).")
    return lines


def describe_drivers(problem: Problem) -> list[str]:
    """A line for each driver that firmware with pins of its own must guess at."""
    return [
        f"The driver of {name} takes PWM and a direction pin, and follows that pin at once (driver). An ESCON, for "
        "one, takes up to 8 ms: give driver_delay."
        for name in problem.inputs
        if name not in _hardware(problem).driver
    ]


def _hardware(problem: Problem) -> Hardware:
    if not problem.inputs:
        raise InputError(f"{problem.source}: has no inputs, so a board has nothing to drive. List them in `inputs`.")
    if problem.hardware is None:
        raise InputError(f"{problem.source}: has no [hardware] table. Add one, with a line such as `rate_hz = 500`.")
    return problem.hardware


def _with_delay_and_encoders(problem: Problem, angles: tuple[str, ...]) -> Hardware:
    hardware = _hardware(problem)
    angles = angles if problem.sensors is None else ()  # a file with [sensors] names all that it has
    counts = {**dict.fromkeys(angles, DEFAULT_ENCODER_COUNTS), **hardware.encoder_counts}
    zero = {**_usual_zeros(problem, counts), **hardware.encoder_zero}
    ticks = max(hardware.own_delay_ticks, 1) + hardware.outside_delay_ticks
    return replace(hardware, delay_ticks=ticks, encoder_counts=counts, encoder_zero=zero)


def _usual_zeros(problem: Problem, counted: Collection[str]) -> dict[str, float]:
    """Counting starts at power-on, when an unstable angle hangs. Taking that for 0 would catch it there."""
    model, zeros = problem.model, {}
    centre = model.operating_point[: len(problem.states)]
    # A plain model's zeros must stay as they are: rigs have stored their bring-up marks with them.
    pose = hanging_pose(problem) if model.equations or centre.any() else None
    for i, name in enumerate(problem.states):
        if name in counted and name in problem.angles:
            zeros[name] = float(centre[i] + math.pi if pose is None else pose[i])
    return zeros


def _require_parts(problem: Problem, hardware: Hardware, board: str) -> None:
    others = [("sensor", kind) for kind in hardware.sensor.values() if kind != "quadrature"]
    others += [("driver", kind) for kind in hardware.driver.values() if kind not in BRIDGES]
    if others:
        key, kind = others[0]
        fix = "Use `upright export --format arduino`, which runs on that board too."
        raise hardware_error(problem, key, f"the image for {board} has no {kind}. {fix}")


def _require_encoders(problem: Problem, hardware: Hardware, board: str) -> None:
    sensed = {index for encoder in encoders(problem) for index in (encoder.position, encoder.velocity)}
    missing = [name for index, name in enumerate(problem.states) if index not in sensed]
    for name in missing:
        trial = replace(problem, hardware=replace(hardware, encoder_counts={name: DEFAULT_ENCODER_COUNTS}))
        if encoders(trial)[0].velocity is not None:
            raise hardware_error(
                problem,
                "encoder_counts",
                f"{board} senses only through encoders, and {name} has none. Add {name} = (counts in a turn) here, "
                f"and {name} = (its change in a turn) to travel_per_turn unless that is 2 pi.",
            )
    if missing:
        raise hardware_error(
            problem,
            "encoder_counts",
            f"{board} senses only positions and their rates, and cannot sense {', '.join(missing)}. Name a position's "
            'encoder here; its rate needs `position = "rate"` in [model], with no [unknown.position]. For any other '
            "sensor, give its state_error and use `upright export`.",
        )


def _require_timing(problem: Problem, hardware: Hardware, board: str) -> None:
    low, high = nucleo.SLOWEST_RATE_HZ, nucleo.FASTEST_RATE_HZ
    if not low <= hardware.rate_hz <= high:
        raise hardware_error(problem, "rate_hz", f"is {hardware.rate_hz:g}. For {board}, make it {low} to {high}.")
    divisor = nucleo.SERIAL_CLOCK_HZ / hardware.baud
    if hardware.baud > nucleo.FASTEST_BAUD or abs(round(divisor) / divisor - 1) > _BAUD_ERROR:
        raise hardware_error(problem, "baud", f"{board} cannot make {hardware.baud}. Use 115200, 460800 or 921600.")
