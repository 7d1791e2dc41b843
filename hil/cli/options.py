"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

Rig = Annotated[str, Argument(metavar="RIG", help="A rig file, or the name of a shipped rig.")]
OptionalRig = Annotated[str | None, Argument(metavar="[RIG]", help="A rig file, or the name of a shipped rig.")]
Problem = Annotated[str, Argument(metavar="PROBLEM", help="A problem file, or the name of a shipped rig.")]
Certificate = Annotated[str, Argument(metavar="CERTIFICATE", help="A certificate.json, or the folder of a run.")]

Json = Annotated[bool, Option("--json", help="Print one JSON object on standard output, and nothing else.")]
Port = Annotated[
    str | None, Option("--port", "-p", metavar="PORT", help="The rig's serial port. Without it the rig is emulated.")
]
Baud = Annotated[
    int | None,
    Option(min=9600, max=4_000_000, metavar="N", help="The baud rate, if no rig file gives it. [default: 115200]"),
]
Board = Annotated[str | None, Option("--board", metavar="BOARD", help="The board that runs the rig: nucleo-f446re.")]
On = Annotated[str | None, Option(metavar="rig|host", help="Where the controller runs. [default: rig]")]
Seed = Annotated[int, Option(min=0, metavar="N", help="The same seed gives the same result.")]
Plant = Annotated[
    str | None, Option(metavar="MODULE:CLASS", help="A Python simulator to emulate, in place of [plant].")
]
Faults = Annotated[
    list[str] | None,
    Option("--fault", metavar="FAULT", help="A fault to emulate, such as drop=0.001. Repeat it for more."),
]
Force = Annotated[bool, Option("--force", help="Replace what is already there.")]
RunFolder = Annotated[
    Path | None, Option("--out", "-o", metavar="DIR", help="The run's folder. [default: runs/NAME-N]")
]
