"""All that a command prints. Results go to standard output; progress and errors go to standard error."""

import contextlib
import io
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TextIO

# Control characters, and those that reorder a line. A file's text must not drive the terminal.
_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_IN_ASCII = str.maketrans({"°": " deg", "±": "+-", "∞": "inf"})


@dataclass(frozen=True)
class Result:
    """`data` is for --json and `text` for people. `afterwards` runs once they are printed."""

    data: Mapping[str, Any] = field(default_factory=dict)
    text: str = ""
    status: int = 0
    error: str = ""
    afterwards: Callable[[], None] | None = None


def failure(message: str, status: int) -> Result:
    return Result(status=status, error=message)


def show(result: Result, as_json: bool) -> None:
    if as_json:
        from hil.runs.json_text import json_text

        error = {"error": result.error} if result.error else {}
        say(json_text({**result.data, "ok": not result.status, **error}), sys.stdout)
    elif result.text:
        say(result.text, sys.stdout)
    if result.error:
        say(f"upright: {result.error}")


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def say(text: str, stream: TextIO | None = None) -> None:
    """A reader that has gone, as in `| head`, must not end a run."""
    stream = stream or sys.stderr
    encoding, text = stream.encoding or "utf-8", printable(text)
    text = text if encoding.lower().startswith("utf") else text.translate(_IN_ASCII)
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def lines(*parts: str) -> str:
    return "\n".join(filter(None, parts))


@contextlib.contextmanager
def stdout_reserved(reserved: bool) -> Iterator[None]:
    """Meanwhile, whatever a library or a solver's C code prints goes to standard error."""
    with contextlib.ExitStack() as stack:
        if reserved:
            with contextlib.suppress(OSError, io.UnsupportedOperation):
                out, errors = sys.stdout.fileno(), sys.stderr.fileno()
                kept = os.dup(out)
                stack.callback(os.close, kept)
                stack.callback(os.dup2, kept, out)
                os.dup2(errors, out)
            stack.enter_context(contextlib.redirect_stdout(sys.stderr))
        yield
