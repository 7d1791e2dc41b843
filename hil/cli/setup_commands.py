"""The commands that give a user a rig to work with: `init` and `emulate`."""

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


def init(
    file: Annotated[Path | None, Argument(metavar="[FILE]", help="[default: rig.toml]")] = None,
    out: Annotated[Path | None, Option("--out", "-o", hidden=True)] = None,
    mass: Annotated[float | None, Option(metavar="KG", help="Of all that swings. [default: 0.15]")] = None,
    length: Annotated[
        float | None, Option(metavar="M", help="From the pivot to the centre of mass. [default: 0.5]")
    ] = None,
    torque: Annotated[
        float | None,
        Option(
            "--torque",
            "--max-torque",
            "--torque-limit",
            metavar="NM",
            help="The motor's limit. [default: holds 30 degrees]",
        ),
    ] = None,
    inertia: Annotated[float | None, Option(metavar="KGM2", help="About the pivot. [default: a point mass's]")] = None,
    damping: Annotated[float, Option(metavar="NMS", help="Viscous friction.")] = 0.0,
    friction: Annotated[float, Option(metavar="NM", help="Dry friction.")] = 0.0,
    max_angle: Annotated[float, Option(metavar="DEG", help="How far from upright it may go.")] = 45.0,
    encoder_counts: Annotated[int, Option(metavar="N", help="In one turn.")] = 16384,
    rate_hz: Annotated[
        float | None, Option("--rate-hz", "--rate", metavar="HZ", help="[default: to suit the rig]")
    ] = None,
    uncertainty: Annotated[float, Option(metavar="SHARE", help="How far off your numbers may be.")] = 0.15,
    name: Annotated[str | None, Option("--name", metavar="NAME", help="[default: the file's]")] = None,
    force: options.Force = False,
    _json: options.Json = False,
) -> Result:
    """Write a commented rig file from a few physical numbers."""
    from offline.textfile import write_atomically
    from rigs import starter

    path = out or file or Path("rig.toml")
    path = path / "rig.toml" if path.is_dir() else path if path.suffix else Path(f"{path}.toml")
    if path.exists() and not force:
        raise InputError(f"{path}: is already there. Add --force to replace it, or name another file.")
    asking = (mass, length, torque) == (None, None, None) and sys.stdin.isatty() and sys.stdout.isatty()

    def number(given: float | None, question: str, default: float) -> float:
        return typer.prompt(question, default, type=float) if asking else default if given is None else given

    mass = number(mass, "Mass of all that swings, in kg", starter.MASS_KG)
    length = number(length, "From the pivot to the centre of mass, in m", starter.LENGTH_M)
    torque = number(torque, "The motor's torque limit, in N m", starter.usual_torque(mass, length))
    pendulum = starter.Pendulum(
        mass, length, torque, inertia, damping, friction, max_angle, encoder_counts, rate_hz, uncertainty
    )
    write_atomically(path, starter.rig_file(pendulum, name or path.stem))
    holds = pendulum.holdable_deg
    text = lines(
        f"Wrote {path}. Its motor can hold it {f'up to {holds:.1f}° from upright' if holds < 90 else 'at any angle'}.",
        f"Read it through, then try it on the emulated rig: {command_text('upright', 'learn', path)}",
    )
    return Result({"path": str(path), "holdable_deg": holds}, text)


def emulate(
    context: typer.Context,
    rig: options.Rig,
    board: options.Board = None,
    plant: options.Plant = None,
    faults: options.Faults = None,
    seed: options.Seed = 0,
    speed: Annotated[float, Option(metavar="X", help="Rig time over wall time.")] = 1.0,
    seconds: Annotated[float, Option(min=0, metavar="S", help="End after this long.", show_default=False)] = math.inf,
    socket: Annotated[bool, Option("--socket", help="Serve on a loopback socket, not a pseudo-terminal.")] = False,
    _json: options.Json = False,
) -> Result:
    """Serve an emulated rig on a port, until Ctrl-C."""
    from hil.cli.sources import load_problem
    from hil.loop import connection

    problem = load_problem(rig)
    served = context.obj.enter_context(
        connection.emulate(
            problem, seed=seed, faults=faults or (), plant=plant, board=board, speed=speed, use_socket=socket
        )
    )

    def serve() -> None:
        say(f"That port is an EMULATED {problem.name}, until Ctrl-C. In another terminal:")
        where = command_text(rig, "--port", served.port)
        say(f"  upright check {where}{f' --speed {speed:g}' * (speed != 1)}")
        say(f"  upright learn {where}")
        end = time.monotonic() + seconds
        while (left_s := end - time.monotonic()) > 0:
            time.sleep(min(left_s, _WATCH_S))
            served.advance(0)  # raises if the rig's process has ended

    data = {"port": served.port, "name": problem.name, "emulated": True, "speed": speed, "board": board}
    return Result(data, served.port, afterwards=serve)
