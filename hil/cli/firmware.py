"""The commands that make what goes onto a board: `export`, `build` and `flash`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from firmware_bridge import boards
from hil.cli import options
from hil.cli.output import Result, lines, say, table
from hil.command_text import command_text
from offline.errors import InputError

if TYPE_CHECKING:
    from firmware_bridge.bundles.bundle import Bundle
    from hil.cli.sources import Controller
    from offline.problems.problem import Problem

_Board = Annotated[str, Option("--board", metavar="BOARD", help="The board to build for.")]
_ImageFolder = Annotated[Path, Option("--out", "-o", metavar="DIR", help="For firmware.bin and firmware.elf.")]


def export(
    source: Annotated[str, Argument(metavar="SOURCE", help="A certificate or a run folder; for source code, a rig.")],
    rig: options.OptionalRig = None,
    kind: Annotated[
        Literal["bundle", "c", "arduino", "header"] | None,
        Option("--format", help="[default: bundle for a certificate, c for a rig]", case_sensitive=False),
    ] = None,
    out: Annotated[
        str | None, Option("--out", "-o", metavar="PATH", help="A folder, or the bundle's file with its extension.")
    ] = None,
    policy: Annotated[str | None, Option(metavar="barrier|paper", help="How to explore. [default: the run's]")] = None,
    force: options.Force = False,
    _json: options.Json = False,
) -> Result:
    """Write a controller bundle, one C header, a C project or an Arduino sketch."""
    from hil.cli import sources

    rig, name = sources.rig_and_controller(source, rig)
    if name is None:
        if kind in ("bundle", "header"):
            raise InputError(f"{source}: a {kind} is made from a certificate. Name one, or the folder of a run.")
        return _export_source(sources.load_problem(source), kind or "c", out, force)
    controller = sources.load_controller(name)
    if kind == "header":
        return _export_header(controller, rig, out, force)
    bundle = controller.bundle(policy, rig)
    if kind is not None and kind != "bundle":
        return _export_source(controller.problem(rig), kind, out, force, controller, bundle)
    if rig is not None:
        _require_some_firmware(controller.problem(rig), controller, bundle)
    return _export_bundle(bundle, out, force)


def _require_some_firmware(problem: "Problem", controller: "Controller", bundle: "Bundle") -> None:
    """A bundle may be meant for any firmware that the rig file can give."""
    from firmware_bridge.boards.adapt import adaptations
    from firmware_bridge.machine.rig_config import rig_config
    from hil.cli.sources import require_covered

    fitting = [each for each in adaptations(problem) if not bundle.mismatch(rig_config(each))]
    target = fitting[-1] if fitting else problem
    require_covered(rig_config(target), target, controller, bundle)


def _export_bundle(bundle: "Bundle", out: str | None, force: bool) -> Result:
    from hil.runs.run_folder import BUNDLE_FILE

    path = Path(out) if out and _names_a_file(out) else Path(out or ".", BUNDLE_FILE)
    if not force and path.is_file() and path.read_bytes() not in (b"", bundle.data):
        raise InputError(f"{path}: is already there. Add --force to replace it, or give another --out.")
    bundle.save(path)
    data = {"format": "bundle", "path": str(path), "bytes": len(bundle.data), "bundle": f"{bundle.crc:08x}"}
    return Result(data, f"Wrote {path}: controller {bundle.crc:08x}, {len(bundle.data)} bytes.")


def _export_header(controller: "Controller", rig: str | None, out: str | None, force: bool) -> Result:
    from firmware_bridge import export_header

    if controller.certificate is None:
        raise InputError(f"{controller.path}: is a controller bundle, and holds no proof. Name its certificate.")
    bundle = controller.bundle("barrier", rig)  # refuses one that its run has refuted
    if rig is not None:
        _require_some_firmware(controller.problem(rig), controller, bundle)
    path = export_header(controller.certificate, out or ".", overwrite=force)
    text = f"Wrote {path}. Its opening comment says how to call it, what is proven, and what that assumes."
    return Result({"format": "header", "path": str(path)}, text)


def _export_source(
    problem: "Problem",
    kind: str,
    out: str | None,
    force: bool,
    controller: "Controller | None" = None,
    bundle: "Bundle | None" = None,
) -> Result:
    """A C project or an Arduino sketch, with the controller beside it if that is proven for this firmware."""
    from firmware_bridge.boards.adapt import describe_drivers
    from firmware_bridge.boards.sketch import describe_unfit_boards
    from firmware_bridge.bundles.coverage import uncovered
    from firmware_bridge.machine.rig_config import rig_config
    from hil.runs.run_folder import BUNDLE_FILE

    adapted, folder = boards.adapt_to_export(problem), Path(out or f"upright-{kind}")
    if not force and folder.is_dir() and any(folder.iterdir()):
        raise InputError(
            f"{folder}: is not empty. Add --force to replace every file except your own port, or give another --out."
        )
    notes = boards.describe_adaptation(problem, adapted)
    if kind == "c":
        guide = boards.export_c_project(problem, folder, overwrite=force) / "PORTING.md"
    else:
        guide = boards.export_arduino_library(problem, folder, overwrite=force) / "README.md"
        notes += describe_unfit_boards(adapted)
        if guesses := describe_drivers(problem):
            notes += [*guesses, "The proof covers the sketch's PWM steps only once [hardware] names the driver."]
    if bundle and controller:
        if reasons := "; ".join(uncovered(rig_config(adapted), adapted, bundle, controller.certificate)):
            notes.append(f"The controller is left out: {reasons}. Run `upright learn` on the new firmware.")
        else:
            bundle.save(folder / BUNDLE_FILE)
            notes.append(f"Once the firmware runs, send it {folder / BUNDLE_FILE} with `upright push`.")
    text = lines(*notes, f"Wrote {folder}. Start with {guide}.")
    return Result({"format": kind, "path": str(folder), "notes": notes}, text)


def _names_a_file(name: str) -> bool:
    if os.path.exists(name):
        return not os.path.isdir(name)
    return bool(Path(name).suffix) and not name.endswith(("/", os.sep))


def _board_notes(problem: "Problem", board: str) -> list[str]:
    from firmware_bridge.boards.adapt import describe_drivers

    return [*boards.describe_adaptation(problem, boards.adapt_to_board(problem, board)), *describe_drivers(problem)]


def build(
    rig: Annotated[str, Argument(metavar="[RIG]", help="A rig file, or the name of a shipped rig.")] = "pendulum",
    board: _Board = boards.DEFAULT_BOARD,
    out: _ImageFolder = Path("build"),
    _json: options.Json = False,
) -> Result:
    """Build a board's firmware image for a rig."""
    from hil.cli.sources import load_problem

    problem = load_problem(rig)
    notes = _board_notes(problem, board)
    image = boards.build_image(problem, board)
    path, pins = image.save(out), image.wiring.table()
    sizes = {"flash_bytes": image.flash_bytes, "ram_bytes": image.ram_bytes}
    text = lines(
        *notes,
        table([("Signal", "Pin", "Header"), *pins]),
        f"Wrote {path} for {problem.name} on {board}: {image.flash_bytes} bytes of flash, {image.ram_bytes} of RAM.",
    )
    return Result({"board": board, "image": str(path), **sizes, "pins": image.wiring.pins, "notes": notes}, text)


def flash(
    rig: options.Rig,
    board: _Board = boards.DEFAULT_BOARD,
    port: Annotated[str | None, Option("--port", "-p", metavar="PORT", help="[default: the only ST-LINK's]")] = None,
    method: Annotated[
        str | None, Option(metavar="|".join(boards.FLASH_METHODS), help="[default: the first found]")
    ] = None,
    drive: Annotated[Path | None, Option(metavar="DIR", help="The board's USB drive. [default: searched for]")] = None,
    _json: options.Json = False,
) -> Result:
    """Build the image, write it to the board, and shake hands."""
    from hil.cli.sources import load_problem

    problem = load_problem(rig)
    notes = _board_notes(problem, board)
    for note in notes:
        say(note)
    flashed = boards.flash_image(boards.build_image(problem, board), problem, method=method, drive=drive, port=port)
    text = lines(
        f"Flashed {board} by {flashed.method}, and it answers on {flashed.port}.",
        f"Next, with the rig at rest: upright check {command_text(rig, '--port', flashed.port)}",
    )
    return Result({"board": board, "method": flashed.method, "port": flashed.port, "notes": notes}, text)
