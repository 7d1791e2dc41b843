"""What a certificate covers of its problem file, and what it leaves out that this rig has, in words."""

import math
from collections.abc import Iterator
from dataclasses import replace
from decimal import ROUND_FLOOR
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hil.units import Unit, number
from offline.certificate import Certificate, Sampling
from offline.errors import InputError
from offline.problems.encoders import encoders
from offline.problems.equations import deviation_name
from offline.problems.expression import evaluate
from offline.problems.hardware import Hardware
from offline.problems.parts import NOISE_DEVIATIONS
from offline.problems.problem import Problem
from offline.problems.problem_model import DEVIATIONS_IN_A_TOLERANCE
from offline.problems.provable import doubtful_encoders
from offline.textfile import read_toml

if TYPE_CHECKING:
    from offline.learning import Bench
    from rigs.rig import Emulation


def coverage(
    problem: Problem, certificate: Certificate, path: Path | None = None, bench: "Bench | None" = None
) -> list[str]:
    """Sentences for the end of a command and the top of a report. `path` is the problem's file."""
    missing = [*left_out(problem, certificate, bench), *(_of_the_emulation(path, certificate) if path else ())]
    return [*tolerances_covered(problem, certificate), *(f"Not covered: {each}." for each in missing)]


def tolerances_covered(problem: Problem, certificate: Certificate) -> list[str]:
    """A tolerance is three deviations and the proof's ellipsoid has `eta` of them, so the two seldom agree."""
    model, prior = certificate.model, problem.model.deviations
    if not (model.deviations and model.equations and prior and prior.names == model.deviations.names):
        return []
    doubt = model.deviations
    reaches = doubt.eta * np.linalg.norm(doubt.factor, axis=1)
    if doubt.mean.any() or not np.array_equal(doubt.factor, prior.factor):
        means = dict(zip(map(deviation_name, doubt.names), doubt.mean, strict=True))
        values = [float(evaluate(model.equations.meanings[name], means)) for name in doubt.names]
        ranges = [
            f"{name} {Unit(name).show_reach((value - reach, value + reach))}" if reach else f"{name} = {value:.4g}"
            for name, value, reach in zip(doubt.names, values, reaches, strict=True)
        ]
        return [f"The proof covers {', '.join(ranges)}{', one at a time' * (len(ranges) > 1)}."]
    share, parts = doubt.eta / DEVIATIONS_IN_A_TOLERANCE, []
    for name, reach in zip(doubt.names, reaches, strict=True):
        scale, sign = (100 / abs(problem.parameters[name]), "%") if name in problem.percent_tolerances else (1, "")
        covered, stated = number(scale * reach, ROUND_FLOOR), number(scale * reach / share)
        parts.append(f"{name} ±{covered}{sign} (tolerance {stated}{sign})")
    text = f"The proof covers {', '.join(parts)}."
    if len(parts) > 1:
        text += (
            f" Those hold one at a time. All at once, it covers {math.floor(100 * share / len(parts) ** 0.5)}% of "
            "each tolerance."
        )
    if share < 1:
        text += f" For the whole tolerance, write eta = {DEVIATIONS_IN_A_TOLERANCE} in [synthesis]."
    return [text]


def left_out(problem: Problem, certificate: Certificate, bench: "Bench | None" = None) -> list[str]:
    """`problem` is as the rig runs it, with its board's delay and errors."""
    hardware, sampling, found = problem.hardware, certificate.sampling, []
    if hardware and sampling:
        found += [*_of_the_sensors(problem, hardware, sampling, bench), *_of_the_drivers(problem, hardware, sampling)]
    elif hardware:
        found.append("all of [hardware], as this proof is of the continuous loop")
    elif problem.inputs:
        found.append("sampling, delay and sensors, as there is no [hardware]: every state is taken as read exactly")
    for place, names in problem.doubted_keys.items():
        found.append(
            f"the tolerance of {', '.join(names)} in [{place[0]}] {'.'.join(place[1:])}, which is taken as written"
        )
    if problem.exploration.swing_up:
        found.append("the swing-up, which is only guarded")
    if problem.idle_keys:
        found.append(f"{', '.join(problem.idle_keys)}, which this problem has no use for")
    return found


def with_emulated_noise(problem: Problem, path: Path) -> tuple[Problem, list[str]]:
    """With no rig to learn from: each `state_error` at least as large as the file's own noise; and notes."""
    hardware = problem.hardware
    if hardware is None or not (emulation := _emulation(path)):
        return problem, []
    bounds = _noise_bounds(emulation)
    raised = {name: bound for name, bound in bounds.items() if bound > hardware.state_error.get(name, 0.0)}
    notes = [
        f"The proof takes {bound:.3g} as the error of {name}, to cover [emulation] noise (state_error)."
        for name, bound in raised.items()
    ]
    return replace(problem, hardware=replace(hardware, state_error={**hardware.state_error, **raised})), notes


def _emulation(path: Path) -> "Emulation | None":
    """A proof does not rest on this table, so a fault in it is left for the emulator to report."""
    from rigs.rig import load_rig

    try:
        return load_rig(path).emulation if "emulation" in map(str.lower, read_toml(path)) else None
    except InputError:
        return None


def _noise_bounds(emulation: "Emulation") -> dict[str, float]:
    return {name: NOISE_DEVIATIONS * deviation for name, deviation in emulation.noise.items()}


def _of_the_emulation(path: Path, certificate: Certificate) -> Iterator[str]:
    sampling = certificate.sampling
    if sampling is None or not (emulation := _emulation(path)):
        return
    errors, lags = (
        dict(zip(names, bounds, strict=False))
        for names, bounds in ((certificate.states, sampling.varying_error), (certificate.inputs, sampling.lag or ()))
    )
    for name, bound in _noise_bounds(emulation).items():
        if bound > errors.get(name, 0.0):
            yield f"[emulation] noise on {name}, which reaches {bound:.3g} (state_error)"
    for name, lag in emulation.lag.items():
        if lag > lags.get(name, 0.0):
            yield f"[emulation] lag of {name}, which is {lag:g} s (lag)"
    pushes = dict(zip(certificate.inputs, sampling.input_error, strict=True))
    rough = {
        "play": [name for name, size in emulation.play.items() if size / 2 > errors.get(name, 0.0)],
        **{
            key: [name for name, size in getattr(emulation, key).items() if size > pushes.get(name, 0.0)]
            for key in ("deadband", "breakaway", "cogging")
        },
    }
    if missing := [f"{key} of {', '.join(names)}" for key, names in rough.items() if names]:
        yield f"all of [emulation] {', '.join(missing)}, which a proof covers as far as `learn` has measured it"
    if (emulation.outside_delay_ticks or 0) > (sampling.outside_delay_ticks or 0):
        yield f"[emulation] outside_delay_ticks, which is {emulation.outside_delay_ticks}"


def _of_the_sensors(problem: Problem, hardware: Hardware, sampling: Sampling, bench: "Bench | None") -> Iterator[str]:
    estimated = [problem.states[each.velocity] for each in encoders(problem) if each.velocity is not None]
    sensed = {*hardware.encoder_counts, *estimated, *(name for name, error in hardware.state_error.items() if error)}
    if problem.sensors is not None:
        yield from _of_the_named_sensors(problem, hardware)
    elif exact := [name for name in problem.states if name not in sensed]:
        yield (
            f"any error in reading {', '.join(exact)}. With no encoder_counts or state_error, a state is taken as read "
            "exactly, by a sensor of its own"
        )
    for name in doubtful_encoders(problem):
        yield f"{name} as a speed that is differenced from counts. If it is a position, give its travel_per_turn"
    for name in estimated:
        if hardware.state_error.get(name):
            yield f"state_error of {name}, which is estimated from the encoder and never read"
    for key in ("travel_per_turn", "encoder_sign", "encoder_zero"):
        if names := [name for name in getattr(hardware, key) if name not in hardware.encoder_counts]:
            yield f"{key} of {', '.join(names)}, as encoder_counts names no such encoder"
    for name in hardware.encoder_counts:
        index, kind = problem.states.index(name), hardware.sensor.get(name)
        if hardware.is_absolute(name) and not sampling.state_error[index]:
            yield f"the {kind} sensor's own error on {name}, beyond its step (state_error)"
        elif (most := hardware.faults_of(name).non_linearity) and not (bench and bench.has_distortion(name)):
            size = f"{math.degrees(most):.2g}°" if name in problem.angles else f"{most:.2g}"
            yield f"the {kind} sensor's non-linearity on {name}, of up to {size}, which logs with wide swings measure"
    for name, most in bench.reading_offsets.items() if bench else ():
        yield (
            f"the true {name}, but for its limits. The reach and the ultimate bound are of its steady reading, "
            f"which is up to {math.degrees(most):.2g}° off"
        )


def _of_the_named_sensors(problem: Problem, hardware: Hardware) -> Iterator[str]:
    if exact := [each.name for each in problem.sensors or () if not each.deviation]:
        yield f"any error of {', '.join(exact)}. With no step, offset, noise or error, a sensor is taken as exact"
    if imu := hardware.imu:
        yield (
            f"what the {imu.part}'s delay of 1 ms, its scale error and the machine's accelerations do to its readings, "
            "beyond their `error`"
        )


def _of_the_drivers(problem: Problem, hardware: Hardware, sampling: Sampling) -> Iterator[str]:
    has_steps = any(hardware.driver_of(name) == "step-direction" for name in problem.inputs)
    if not has_steps and ("steps" in hardware.sensor.values() or any(each.step for each in hardware.motor.values())):
        yield 'the stepper\'s steps, as no driver is "step-direction"'
    if hardware.step_error:
        sizes = ", ".join(f"{name} by {size:.2g}" for name, size in hardware.step_error.items())
        yield f"the stepper's stray from its ideal path, of which the limits and bounds are. It moves {sizes}"
    for name, kind in hardware.driver.items():
        if kind in ("simplefoc", "odrive"):
            if not hardware.lag.get(name):
                yield f"the time that the {kind} driver takes to follow {name} (lag)"
        elif kind != "step-direction" and (hardware.adapted_to is None or problem.synthesis.input_as_state):
            yield f"the steps of the PWM for {name} (input_error)"
    if hardware.driver_delay and (hardware.adapted_to is None or problem.synthesis.input_as_state):
        yield "driver_delay, which only a proof for a board takes in, as an input_error"
    if hardware.outside_delay_ticks and sampling.outside_delay_ticks is None:
        yield "a start from the whole reach, as the motor is off for the first outside_delay_ticks"
