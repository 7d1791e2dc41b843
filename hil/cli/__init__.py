"""The `upright` command. Each command returns a `Result`, and imports what it needs only when it runs."""

import contextlib
import dataclasses
import gc
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from hil.cli import analysis, firmware, learning, rig_commands, setup_commands
from hil.cli.interrupts import Interrupts, raise_if_interrupted
from hil.cli.options import Json
from hil.cli.output import Result, failure, show, stdout_reserved
from hil.progress import left_on
from offline.errors import InputError, Refusal

_INTERRUPTED = 130  # the shell's exit status for Ctrl-C
_YOUNG_OBJECTS = 20_000  # between collections: at the usual 700, going over the libraries takes 4% of a run
_COMMANDS = (
    *(setup_commands.init, learning.learn, learning.synth, analysis.fit, analysis.verify, analysis.validate),
    *(learning.report, firmware.export, firmware.build, firmware.flash, setup_commands.emulate),
    *(rig_commands.check, rig_commands.push, rig_commands.run, rig_commands.stop, rig_commands.status),
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    as_json = "--json" in words[: words.index("--") if "--" in words else None]
    left_on.set("")
    if arguments is None:  # the process is ours
        gc.set_threshold(_YOUNG_OBJECTS)
    with Interrupts(ending=arguments is None) as interrupts, contextlib.ExitStack() as kept_open:
        with stdout_reserved(as_json):
            try:
                result = _dispatch(words, kept_open)
                if not result.status:  # a failure has more to say
                    raise_if_interrupted()
            except (Exception, KeyboardInterrupt) as error:
                result = _explained(error, interrupts)
        show(_with_warning(result), as_json)
        try:
            if result.afterwards:
                result.afterwards()
        except (Exception, KeyboardInterrupt) as error:
            if interrupts.status:  # that is how a server is meant to end
                return 0
            show(result := _explained(error, interrupts), as_json=False)
    return result.status


def _dispatch(words: list[str], kept_open: contextlib.ExitStack) -> Result:
    # Plain help: rich takes longer to import than all the rest of `upright --help`.
    app = typer.Typer(
        add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]}
    )
    app.callback(invoke_without_command=True)(_upright)
    for command in _COMMANDS:
        app.command()(command)
    root = typer.main.get_command(app)
    try:
        with root.make_context("upright", words, obj=kept_open) as context:
            return root.invoke(context)
    except typer.Exit:  # after --help
        return Result()


def _upright(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
    _json: Json = False,
) -> Result | None:
    """Learn a machine's dynamics safely, prove a controller, and run it on a microcontroller.

    Start with `upright learn pendulum`. With no --port, a command that needs a rig starts an emulated one.
    The exit status is 0 for success, 1 for a refusal or a failed check, and 2 for bad input.
    """
    if context.invoked_subcommand:
        return None
    if not version:
        print(context.get_help(), file=sys.stderr)
        raise InputError("Name a command.")
    from importlib import metadata

    number = metadata.version("upright")
    return Result({"version": number}, f"upright {number}")


def _with_warning(result: Result) -> Result:
    """A failure says that the motor is on, even one that came after the port was closed."""
    if not result.status or left_on.get() in result.error:
        return result
    return dataclasses.replace(result, error=f"{result.error} {left_on.get()}")


def _explained(error: BaseException, interrupts: Interrupts) -> Result:
    from offline.runtime.cache import is_disk_full

    notes = getattr(error, "__notes__", [])
    # Compiled code may turn a Ctrl-C into any other error.
    if interrupts.status or isinstance(error, KeyboardInterrupt | typer.Abort):
        return failure(" ".join(["Interrupted.", *notes]), interrupts.status or _INTERRUPTED)
    if isinstance(error, typer.TyperException):
        command = getattr(getattr(error, "ctx", None), "command_path", "upright")
        message = error.format_message()
        if not message.endswith((".", "?")):
            message += "."
        return failure(f"{message} See `{command} --help`.", 2)
    if isinstance(error, InputError | Refusal):
        return failure(" ".join([str(error), *notes]), 2 if isinstance(error, InputError) else 1)
    if isinstance(error, OSError) and error.filename:
        fix = "Free some room on its disk." if is_disk_full(error) else "Check the path, and that you may use it."
        return failure(" ".join([f"{error.filename}: {error.strerror}. {fix}", *notes]), 2)
    if os.environ.get("UPRIGHT_DEBUG"):
        raise error
    cause = f"Upright itself failed: {type(error).__name__}: {error}. Set UPRIGHT_DEBUG=1 to see where."
    return failure(" ".join([cause, *notes]), 1)
