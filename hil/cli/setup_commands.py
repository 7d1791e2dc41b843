"""The commands that give a user a rig to work with: `init` and `emulate`."""

import dataclasses
import math
import sys
import time
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hil.cli import options
from hil.cli.output import Result, lines, say
from hil.command_text import command_text
from offline.errors import InputError

_WATCH_S = 0.2
_OWN_OPTIONS = {
    "motor_counts": ("rotary", "cart-pole", "balancer"),
    "encoder_counts": ("pendulum", "rotary", "cart-pole"),
    "wheel_radius": ("balancer",),
    **dict.fromkeys(("arm_length", "arm_inertia"), ("rotary",)),
    **dict.fromkeys(("cart_mass", "track", "travel_per_turn"), ("cart-pole",)),
}
_MODEL_CHOICES = {"uncertainty": (1e-3, 1), "max_angle": (1, 90), "encoder_counts": (4, 2**24), "rate_hz": (1, 100_000)}
_WITH_MODEL = {"file", "out", "model", "actuated", "name", "force", "_json", *_MODEL_CHOICES}


def init(
    context: typer.Context,
    file: Annotated[Path | None, Argument(metavar="[FILE]", help="[default: rig.toml]")] = None,
    out: Annotated[Path | None, Option("--out", "-o", hidden=True)] = None,
    model: Annotated[
        Path | None, Option("--from", metavar="MODEL", help="A URDF or MJCF file to take the machine from.")
    ] = None,
    actuated: Annotated[
        list[str] | None, Option(metavar="JOINT", help="With --from: a driven joint, if the model has no actuators.")
    ] = None,
    machine: Annotated[
        str, Option(metavar="pendulum|rotary|cart-pole|balancer", help="The kind of machine.")
    ] = "pendulum",
    mass: Annotated[
        float | None, Option(metavar="KG", help="The mass of all that swings. [pendulum's default: 0.15]")
    ] = None,
    length: Annotated[
        float | None, Option(metavar="M", help="From the pivot to the centre of mass. [pendulum's default: 0.5]")
    ] = None,
    torque: Annotated[
        float | None,
        Option(
            "--torque",
            "--max-torque",
            "--torque-limit",
            metavar="NM",
            help="The motor's limit. [default: to suit the rig]",
        ),
    ] = None,
    inertia: Annotated[
        float | None, Option(metavar="KGM2", help="The moment of inertia about the pivot. [default: a point mass's]")
    ] = None,
    damping: Annotated[float, Option(metavar="NMS", help="Viscous friction.")] = 0.0,
    friction: Annotated[float, Option(metavar="NM", help="Dry friction.")] = 0.0,
    max_angle: Annotated[
        float | None, Option(metavar="DEG", help="How far from upright it may go. [pendulum's default: 45]")
    ] = None,
    encoder_counts: Annotated[
        int | None, Option(metavar="N", help="The pendulum's encoder counts in one turn. [default: 16384]")
    ] = None,
    sensor: Annotated[
        str, Option(metavar="quadrature|as5600|as5048a", help="The sensor of the pendulum's angle.")
    ] = "quadrature",
    driver: Annotated[
        str | None,
        Option(
            metavar="KIND",
            help="pwm-direction, pwm-in1-in2, two-pwm, bipolar, simplefoc, odrive or step-direction. "
            "[default: the first; with --volts, the second]",
        ),
    ] = None,
    volts: Annotated[float | None, Option(metavar="V", help="The supply of an H-bridge or a brushless driver.")] = None,
    resistance: Annotated[float | None, Option(metavar="OHMS", help="The motor's resistance, with --volts.")] = None,
    motor_constant: Annotated[
        float | None, Option(metavar="NM/A", help="The torque constant after any gears, with --volts.")
    ] = None,
    motor_counts: Annotated[
        int | None, Option(metavar="N", help="Counts or microsteps in a turn of the arm, pulley or wheel.")
    ] = None,
    arm_length: Annotated[
        float | None, Option(metavar="M", help="The length of a rotary pendulum's arm. [default: 0.1]")
    ] = None,
    arm_inertia: Annotated[
        float | None, Option(metavar="KGM2", help="The arm's inertia, with the rotor's. [default: 0.0003]")
    ] = None,
    cart_mass: Annotated[
        float | None, Option(metavar="KG", help="The mass of a cart-pole's cart. [default: 0.5]")
    ] = None,
    track: Annotated[float | None, Option(metavar="M", help="The cart's whole travel. [default: 0.8]")] = None,
    travel_per_turn: Annotated[
        float | None, Option(metavar="M", help="The cart's travel in one turn of its pulley. [default: 0.04]")
    ] = None,
    wheel_radius: Annotated[
        float | None, Option(metavar="M", help="The radius of a balancer's wheels. [default: 0.04]")
    ] = None,
    rate_hz: Annotated[
        float | None, Option("--rate-hz", "--rate", metavar="HZ", help="[default: to suit the rig]")
    ] = None,
    uncertainty: Annotated[float, Option(metavar="SHARE", help="How far off your numbers may be.")] = 0.15,
    name: Annotated[str | None, Option("--name", metavar="NAME", help="[default: the file's]")] = None,
    force: options.Force = False,
    _json: options.Json = False,
) -> Result:
    """Write a commented rig file from a few physical numbers, or from a URDF or MJCF model."""
    from offline.textfile import write_atomically
    from rigs import starter

    path = _new_rig_path(out or file, force)
    if model:
        return _from_model(context, model, path)
    if actuated:
        raise InputError("--actuated is for --from MODEL. Add that, or leave it out.")
    asking = (mass, length, torque) == (None, None, None) and sys.stdin.isatty() and sys.stdout.isatty()

    def number(given: float | None, question: str, default: float) -> float:
        return typer.prompt(question, default, type=float) if asking else _or(given, default)

    machine = starter.choice("--machine", machine, tuple(starter.MACHINES))
    usual = starter.MACHINES[machine]
    _require_own_options(context, machine)
    rig = starter.Starter(
        machine=machine,
        mass_kg=number(mass, "Mass of all that swings, in kg", usual.mass_kg),
        length_m=number(length, "From the pivot to the centre of mass, in m", usual.length_m),
        torque_nm=torque,
        inertia_kgm2=inertia,
        damping_nms=damping,
        friction_nm=friction,
        max_angle_deg=_or(max_angle, usual.max_angle_deg),
        encoder_counts=encoder_counts,
        rate_hz=rate_hz,
        uncertainty=uncertainty,
        sensor=starter.choice("--sensor", sensor, starter.SENSORS),
        driver=driver,
        supply_volts=volts,
        resistance_ohms=resistance,
        motor_constant=motor_constant,
        motor_counts=motor_counts,
        arm_length_m=_or(arm_length, 0.1),
        arm_inertia_kgm2=_or(arm_inertia, 3e-4),
        cart_mass_kg=_or(cart_mass, 0.5),
        track_m=_or(track, 0.8),
        travel_per_turn_m=_or(travel_per_turn, 0.04),
        wheel_radius_m=_or(wheel_radius, 0.04),
    )
    rig = starter.with_usual_motors(rig)
    starter.require_physical(rig)
    if asking and starter.drive_of(rig).input == "torque":
        rig = dataclasses.replace(
            rig, torque_nm=number(None, "The motor's torque limit, in N m", starter.usual_torque(rig))
        )
    write_atomically(path, starter.rig_file(rig, name or path.stem))
    return _written(path, starter.holdable_deg(rig), starter.caveat(rig))


def _from_model(context: typer.Context, model: Path, path: Path) -> Result:
    from offline.textfile import write_atomically

    given = context.params
    for option in context.command.params:
        key = option.name or ""
        if key in given.keys() - _WITH_MODEL and given[key] != option.default:
            raise InputError(f"{option.opts[0]} has no meaning with --from. Leave it out, and edit {path} afterwards.")
        if key in _MODEL_CHOICES and given[key] is not None:
            low, high = _MODEL_CHOICES[key]
            if not low <= given[key] <= high:
                raise InputError(f"{option.opts[0]} is {given[key]:g}. Make it from {low:g} to {high:g}.")
    if path.exists() and model.exists() and path.samefile(model):
        raise InputError(f"{path}: is the model itself. Name another file to write.")
    try:
        from rigs.modelfiles.importing import import_model
        from rigs.modelfiles.problem_text import Choices
    except ModuleNotFoundError as error:
        if error.name != "mujoco":
            raise
        raise InputError("--from needs MuJoCo, which reads URDF and MJCF. Run `pip install mujoco`.") from None
    choices = Choices(
        name=given["name"] or path.stem,
        uncertainty=given["uncertainty"],
        max_angle_deg=given["max_angle"] or Choices.max_angle_deg,
        encoder_counts=given["encoder_counts"] or Choices.encoder_counts,
        rate_hz=given["rate_hz"],
        actuated=given["actuated"] or (),
    )
    imported = import_model(str(model), choices)
    write_atomically(path, imported.text)
    problem = imported.problem
    held = dict(zip(problem.states, problem.model.operating_point.tolist(), strict=False))
    text = lines(
        f"Wrote {path}, with the states {', '.join(problem.states)} and the inputs {', '.join(problem.inputs)}.",
        f"It holds {', '.join(f'{name} = {held[name]:.4g}' for name in problem.states[::2])}. "
        f"Its accelerations agree with MuJoCo's within {max(100 * imported.mismatch, 0.001):.1g}%.",
        *imported.notes,
        "[tolerances] and [hardware] are guesses. Correct them, then prove it: "
        + command_text("upright", "synth", path),
    )
    data = {"states": problem.states, "inputs": problem.inputs, "equilibrium": held, "mismatch": imported.mismatch}
    return Result({"path": str(path), "holdable_deg": None, "notes": list(imported.notes), **data}, text)


def _new_rig_path(given: Path | None, force: bool) -> Path:
    path = given or Path("rig.toml")
    if path.is_dir():
        path = path / "rig.toml"
    elif not path.suffix:
        path = Path(f"{path}.toml")
    if path.exists() and not force:
        raise InputError(f"{path}: is already there. Add --force to replace it, or name another file.")
    return path


def _require_own_options(context: typer.Context, machine: str) -> None:
    for option, owners in _OWN_OPTIONS.items():
        if context.params[option] is not None and machine not in owners:
            raise InputError(
                f"--{option.replace('_', '-')} is for --machine {' or '.join(owners)}. Add that, or leave it out."
            )


def _written(path: Path, holdable_deg: float | None, caveat: str) -> Result:
    wrote = f"Wrote {path}."
    if holdable_deg is not None:
        how_far = f"up to {holdable_deg:.1f}° from upright" if holdable_deg < 90 else "at any angle"
        wrote += f" Its motor can hold it {how_far}."
    learn = command_text("upright", "learn", path)
    text = lines(wrote, caveat, f"Read it through, then try it on the emulated rig: {learn}")
    return Result({"path": str(path), "holdable_deg": holdable_deg, "notes": [caveat] if caveat else []}, text)


def _or(given: float | None, default: float) -> float:
    return default if given is None else given


def emulate(
    context: typer.Context,
    rig: options.Rig,
    board: options.Board = None,
    plant: options.Plant = None,
    faults: options.Faults = None,
    seed: options.Seed = 0,
    speed: Annotated[float, Option(metavar="X", help="How many times faster than real time to run.")] = 1.0,
    seconds: Annotated[float, Option(min=0, metavar="S", help="End after this long.", show_default=False)] = math.inf,
    socket: Annotated[bool, Option("--socket", help="Serve on a loopback socket, not a pseudo-terminal.")] = False,
    _json: options.Json = False,
) -> Result:
    """Serve an emulated rig on a port, until Ctrl-C."""
    from hil.cli.sources import load_problem
    from hil.jobs import connection

    problem = load_problem(rig)
    served = context.obj.enter_context(
        connection.emulate(
            problem, seed=seed, faults=faults or (), plant=plant, board=board, speed=speed, use_socket=socket
        )
    )

    def serve() -> None:
        say(f"That port is an EMULATED {problem.name}, until Ctrl-C. In another terminal:")
        where = command_text(rig, "--port", served.port)
        at_speed = "" if speed == 1 else f" --speed {speed:g}"
        say(f"  upright check {where}{at_speed}")
        say(f"  upright learn {where}")
        end = time.monotonic() + seconds
        while (left_s := end - time.monotonic()) > 0:
            time.sleep(min(left_s, _WATCH_S))
            served.advance(0)  # raises if the rig's process has ended

    data = {"port": served.port, "name": problem.name, "emulated": True, "speed": speed, "board": board}
    return Result(data, served.port, afterwards=serve)
