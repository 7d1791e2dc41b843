"""The commands that operate a rig: `check`, `push`, `run`, `stop` and `status`."""

import contextlib
import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import hil
from hil.cli import options
from hil.cli.live import watching
from hil.cli.output import Result, lines, say
from offline.errors import InputError

if TYPE_CHECKING:
    from hil.cli.sources import Controller

_CONTROLLER = "A certificate, a controller.bin, or the folder of a run."


def check(
    rig: options.Rig,
    port: options.Port = None,
    board: options.Board = None,
    speed: Annotated[float, Option(min=0.01, metavar="X", help="The speed that `upright emulate` was given.")] = 1.0,
    plant: options.Plant = None,
    faults: options.Faults = None,
    seed: options.Seed = 0,
    _json: options.Json = False,
) -> Result:
    """Bring-up: test the link, sensors and motor of a rig at rest."""
    from hil.cli.rig_access import reached
    from hil.loop.faults import require_no_fault

    with reached(rig, port, board=board, plant=plant, faults=faults or (), seed=seed) as link:
        assert link.problem
        require_no_fault(link.client.status())
        checkup = hil.check_rig(
            link.client, link.problem, speed=speed if port else 1, progress=lambda step: say(f"{step} ...")
        )
    subject = f"The rig on {port}" if port else "The emulated rig"
    error = "" if checkup.ok else " ".join([f"{subject} FAILED the check.", *(f.message for f in checkup.failures)])
    text = lines(checkup.summary(), f"{subject} passed." if checkup.ok else "")
    return Result({"emulated": port is None, "port": port, **checkup.to_json()}, text, int(not checkup.ok), error)


def push(
    certificate: Annotated[str, Argument(metavar="CERTIFICATE", help=_CONTROLLER)],
    rig: options.OptionalRig = None,
    port: options.Port = None,
    board: options.Board = None,
    baud: options.Baud = None,
    _json: options.Json = False,
) -> Result:
    """Verify a controller, send it to a rig, and confirm it."""
    from hil.cli import sources
    from hil.cli.rig_access import reached

    rig, name = sources.rig_and_controller(certificate, rig)
    controller = sources.load_controller(name or certificate)
    bundle = controller.bundle(rig=rig)
    with reached(rig, port, controller, board=board, baud=baud) as link:
        link.require_covered(controller, bundle)
        link.client.push(bundle)
        return link.result(link.client.status(), f"Pushed and confirmed controller {bundle.crc:08x}.")


def run(
    rig: options.OptionalRig = None,
    certificate: Annotated[
        str | None, Argument(metavar="[CERTIFICATE]", help=f"{_CONTROLLER} [default: the rig's]")
    ] = None,
    named_certificate: Annotated[str | None, Option("--certificate", "--controller", hidden=True)] = None,
    port: options.Port = None,
    seconds: Annotated[float, Option(metavar="S", help="How long to watch. The rig keeps balancing afterwards.")] = 5.0,
    log: Annotated[Path | None, Option("--log", metavar="FILE", help="Save what was watched, as CSV.")] = None,
    policy: Annotated[
        str | None, Option(metavar="MODULE:FUNCTION", help="Your own policy, to run behind the safety filter.")
    ] = None,
    policy_hz: Annotated[float | None, Option(metavar="HZ", help="How often to call the policy. [default: 50]")] = None,
    set_point: Annotated[
        list[str] | None,
        Option(metavar="STATE=VALUE", help="A position to move to, such as x=0.2. Repeat it for more."),
    ] = None,
    on: options.On = None,
    board: options.Board = None,
    baud: options.Baud = None,
    plant: options.Plant = None,
    faults: options.Faults = None,
    seed: options.Seed = 0,
    force: options.Force = False,
    disturbed: Annotated[
        bool, Option("--disturbed", help="Something disturbed the rig when `run` last contradicted this controller.")
    ] = False,
    _json: options.Json = False,
) -> Result:
    """Arm a rig, let it catch or swing itself up, and watch it balance."""
    from firmware_bridge import Fault, RigFault
    from hil.cli import sources
    from hil.cli.rig_access import reached
    from hil.loop.balancing import LEFT_REGION, balance, prior_certificate
    from hil.loop.exploring import describe_health
    from hil.loop.live_log import logging_to
    from hil.loop.policy import describe_filter, filter_shares, read_task

    rig, name = sources.rig_and_controller(rig, certificate, named_certificate)
    if log:
        _require_room_for(log, force)
    task = read_task(policy, policy_hz, set_point or ())
    controller = None if name is None else _controller_to_run(name, disturbed)
    proven, bundle = (controller.certificate, controller.bundle(rig=rig)) if controller else (None, None)
    with (
        reached(
            rig, port, controller, board=board, baud=baud, on=on, plant=plant, faults=faults or (), seed=seed
        ) as link,
        watching(emulated=port is None, paced=port is None) as watcher,
    ):
        if port is None and link.problem and not controller:
            proven, bundle = prior_certificate(link.problem, watcher)
        else:
            link.require_covered(controller, bundle)
        if port is not None and not link.client.status().checked:
            watcher(hil.Progress(note="Take care: this rig has not passed `upright check`."))
        problem = link.problem_for(controller, bundle)
        try:
            with logging_to(log, link.client, watcher) as kept:
                done = balance(link.client, problem, bundle, proven, seconds, on or "rig", kept.watch, task)
        except RigFault as error:
            if error.fault == Fault.LEFT_REGION:
                error.add_note(sources.remember_contradiction(link.client, controller, port, LEFT_REGION))
            raise
        found = done.contradiction
        remembered = sources.remember_contradiction(link.client, controller, port, found) if found else ""
        health = done.recording.health.to_json()
        shares = filter_shares(done.recording) if task.policy else None
        result = link.result(
            done.status,
            f"Watched {describe_health(health)}.",
            describe_filter(shares) if shares else "",
            f"Wrote {log}." if log and not kept.trouble else "",
            error=" ".join(filter(None, (done.trouble, remembered, kept.trouble))),
            health=health,
            filter=shares,
            check=done.check and done.check.to_json(),
            log=log and str(log),
        )
        return dataclasses.replace(result, status=2) if kept.trouble and not done.trouble else result


def _require_room_for(log: Path, force: bool) -> None:
    """Before the motor is on, since a log that cannot be saved loses its samples."""
    from offline.textfile import require_writable

    if log.is_dir() or (log.exists() and not force):
        raise InputError(f"{log}: is already there. Name another file for --log, or add --force to replace one.")
    require_writable(log)


def _controller_to_run(name: str, disturbed: bool) -> "Controller":
    from hil.cli.sources import load_controller
    from hil.runs import refutations

    controller = load_controller(name)
    if disturbed and controller.folder:
        refutations.set_aside(controller.path, controller.folder)
        return load_controller(str(controller.path))  # with its run's record as that now stands
    return controller


def stop(
    rig: options.OptionalRig = None,
    port: options.Port = None,
    clear: Annotated[bool, Option("--clear", help="Also clear a latched fault.")] = False,
    forget: Annotated[bool, Option("--forget", help="Also drop the stored controller.")] = False,
    baud: options.Baud = None,
    _json: options.Json = False,
) -> Result:
    """Switch a rig's actuator off."""
    from firmware_bridge import LinkLost
    from firmware_bridge.link.stopping import insist_on_stop
    from hil.cli import sources
    from offline.problems.hardware import Hardware

    if port is not None and rig is not None:  # a rig must stop even if its file is broken, or does not match it
        with contextlib.suppress(InputError):
            hardware = sources.load_problem(rig).hardware
            baud = baud or (hardware.baud if hardware else None)
        rig = None
    if not (port and port.strip()):
        return _stop_and_tidy(rig, port, baud, clear, forget)
    stopped = insist_on_stop(port, baud or Hardware.baud)
    try:
        return _stop_and_tidy(rig, port, baud, clear, forget)
    except LinkLost as error:
        if clear or forget:
            raise LinkLost(f"The actuator is off, but nothing more was done. {error}") from None
        data = {"emulated": False, "port": port, "mode": stopped.mode.name.lower(), "fault": int(stopped.fault)}
        return Result(data, lines(f"The rig on {port} has confirmed that its actuator is off.", str(error)))


def _stop_and_tidy(rig: str | None, port: str | None, baud: int | None, clear: bool, forget: bool) -> Result:
    from hil.cli.rig_access import reached

    with reached(rig, port, baud=baud) as link:
        fault = link.client.stop().fault
        if forget:
            link.client.forget()
        if fault and clear:
            link.client.clear_fault()
        return link.result(link.client.status())


def status(
    rig: options.OptionalRig = None,
    port: options.Port = None,
    board: options.Board = None,
    baud: options.Baud = None,
    _json: options.Json = False,
) -> Result:
    """Show a rig's mode, state, controller and fault."""
    from hil.cli.rig_access import reached

    with reached(rig, port, board=board, baud=baud) as link:
        now = link.client.status()
        return link.result(now, error=f"The rig has latched fault {now.fault.value}." if now.fault else "")
