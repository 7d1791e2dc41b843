"""Builds the bench that a rig file describes: compiles what it needs, and reduces the rest to plain data."""

import functools
import math
import random
import sys
import sysconfig
from collections.abc import Callable, Iterable
from pathlib import Path

from firmware_bridge.c import toolchain
from firmware_bridge.machine.rig_config import rig_config
from offline.errors import InputError
from offline.problems.encoders import encoders
from offline.problems.problem import Problem
from offline.runtime.cache import built_once
from offline.runtime.compiler import C_LIBRARY
from rigs.board import Board
from rigs.emulator.bench import Counter, Setup
from rigs.emulator.faults import Fault, fit_fault
from rigs.emulator.hand import Habits
from rigs.emulator.host_core import EncoderWiring, HostCore
from rigs.emulator.sensors import Sensors
from rigs.physics.disturbed import Disturbed
from rigs.physics.driver import LateDriver
from rigs.physics.plant import Plant
from rigs.physics.roughness import RoughDrive
from rigs.physics.simulators import OwnSimulator, Physics, Simulator
from rigs.rig import Rig

_FAR = 1e6  # stands for the limit of a state that has none


def wire_up(rig: Rig, seed: int, faults: Iterable[Fault | str], plant: str | None, board: str | None) -> Setup:
    problem, hardware = rig.problem, rig.problem.hardware
    if hardware is None:
        raise InputError(f"{rig.path}: has no [hardware], so it is not a rig. Add that table, with rate_hz = 500.")
    fitted = tuple(fault_for(rig, fault) for fault in faults)
    steps = {encoder.position: encoder.step for encoder in encoders(problem)}
    habits, sensors = _habits(rig, seed, own_simulator=bool(plant)), problem.sensors
    return Setup(
        board=_board(problem, board),
        simulator=_simulator(rig, plant, seed),
        states=problem.states,
        inputs=problem.inputs,
        input_limits=problem.limits_of(problem.inputs),
        encoder_steps=tuple(steps.get(i, 0.0) for i in range(len(problem.states))),
        noise=rig.noise(own_simulator=bool(plant)),
        habits=habits,
        rate_hz=hardware.rate_hz,
        baud=hardware.baud,
        seed=seed,
        faults=fitted,
        counters=_counters(problem, habits.rest),
        equations=physics_of(rig.plant),
        roughness=rig.roughness(own_simulator=bool(plant)),
        sensors=None
        if sensors is None
        else functools.partial(Sensors, sensors, rig.plant.readings, problem.states, seed),
    )


def fault_for(rig: Rig, fault: Fault | str) -> Fault:
    states = rig.problem.states
    position = (*rig.problem.angles, *states)[0]
    velocity = rig.velocities()[states.index(position)]
    rate = position if velocity is None else states[velocity]
    bases = [name for name, own in zip(states, rig.velocities(), strict=True) if own is not None and name != position]
    return fit_fault(fault, states, rig.problem.inputs, {"push": rate, "blocked": (*bases, position)[0], "": position})


def physics_of(plant: Plant) -> Callable[[], Physics]:
    source = Path(__file__).parents[1] / "physics" / "physics.c"
    name = "physics.dll" if sys.platform == "win32" else "physics.so"
    flags = [*toolchain.C_FLAGS, "-O2", "-mcpu=baseline", "-shared", "-fPIC", "-s", *C_LIBRARY]

    def build(folder: Path) -> None:
        toolchain.zig_cc([*flags, *toolchain.WARNINGS, str(source), "-o", str(folder / name)])

    library = built_once("physics", [source.read_bytes(), *flags, sysconfig.get_platform()], build) / name
    return functools.partial(Physics, str(library), plant.switched_program()[0], len(plant.states), len(plant.inputs))


def _simulator(rig: Rig, plant: str | None, seed: int) -> Callable[[], Simulator]:
    simulator: Callable[[], Simulator]
    simulator = functools.partial(OwnSimulator, plant, rig.problem.states) if plant else physics_of(rig.plant)
    if (disturbed := rig.plant.disturbed) and not plant:
        simulator = functools.partial(
            Disturbed, physics_of(disturbed), [*rig.problem.model.disturbances.values()], seed
        )
    if drives := rig.roughness(own_simulator=bool(plant)).drives:
        simulator = functools.partial(RoughDrive, simulator, drives)
    delay_ticks, lags_s = rig.lateness(own_simulator=bool(plant))
    return functools.partial(LateDriver, simulator, delay_ticks, lags_s) if delay_ticks or any(lags_s) else simulator


def _board(problem: Problem, board: str | None) -> Callable[[], Board]:
    if board:
        from rigs.stm32.unicorn_board import board_factory  # needs an optional extra

        return board_factory(problem, board)
    hardware, config = problem.hardware, rig_config(problem)
    assert hardware
    wiring = []
    for encoder in encoders(problem):
        name = problem.states[encoder.position]
        step = encoder.step * hardware.encoder_sign.get(name, 1)
        wiring.append(EncoderWiring(encoder.position, step, hardware.encoder_zero.get(name, 0.0)))
    signs = [hardware.motor_sign.get(name, 1) for name in problem.inputs]
    return functools.partial(HostCore, str(toolchain.host_library()), config.to_bytes(), wiring, signs)


def _counters(problem: Problem, rest: tuple[float, ...]) -> tuple[Counter, ...]:
    """Where the file gives no `encoder_zero`, the right place for a reset is at rest."""
    hardware, counters = problem.hardware, []
    assert hardware
    for encoder in encoders(problem):
        name = problem.states[encoder.position]
        turn = encoder.step * hardware.encoder_counts[name] if hardware.is_absolute(name) else None
        counters.append(Counter(encoder.position, hardware.encoder_zero.get(name, rest[encoder.position]), turn))
    return tuple(counters)


def _habits(rig: Rig, seed: int, own_simulator: bool) -> Habits:
    problem, velocities, rest = rig.problem, rig.velocities(), rig.rest(own_simulator)
    chance = random.Random(f"{seed}/hand")
    release, bounds, held = [], [], problem.model.operating_point[: len(rest)].tolist()
    for i, (name, (low, high)) in enumerate(zip(problem.states, problem.limits_of(problem.states), strict=True)):
        low, high = low - held[i], high - held[i]
        reach = min(-low, high) if math.isfinite(min(-low, high)) else 1.0
        offset = 0.0 if i in velocities else chance.choice((-1, 1)) * chance.uniform(0.03, 0.06) * reach
        release.append(rig.emulation.release.get(name, held[i] + (0.0 if rig.emulation.release else offset)))
        swings = name in problem.angles or i in velocities
        # Twice as far as the limits, unless those are all that keeps it from where its equations are undefined.
        share = 1 if held[i] else 2
        ends = rest[i] + max(share * low, -_FAR), rest[i] + min(share * high, _FAR)
        bounds.append((-_FAR, _FAR) if swings else ends)
    angles = tuple(name in problem.angles for name in problem.states)
    return Habits(
        rest, tuple(release), angles, velocities, tuple(bounds), tuple(held), not problem.exploration.swing_up
    )
