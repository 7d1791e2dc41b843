"""The parent's handle on the emulated rig's process."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Iterator
from typing import Any

from offline.errors import Refusal, UprightError
from rigs.emulator.bench import Setup
from rigs.emulator.channel import receive, send

# The child gets this process's import path, and so the same code.
_BOOT = "import sys; sys.path[:] = sys.argv[1:]; from rigs.emulator.server import main; main()"
_EXIT_S = 2.0


class RigProcess:
    def __init__(self, setup: Setup, speed: float | None, use_socket: bool) -> None:
        """A `speed` of None is lockstep."""
        # Outside the terminal's process group, Ctrl-C reaches only the host, which then makes the rig safe.
        self._child = subprocess.Popen(
            [sys.executable, "-c", _BOOT, *map(os.fspath, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self.pid = self._child.pid
        self.close = weakref.finalize(self, _end, self._child, os.getpid())
        self._lock = threading.Lock()
        self._failure: UprightError = Refusal("The emulated rig has stopped. Start a new one.")
        self.port: str = self._exchange((setup, speed, use_socket, os.getpid()))

    def ask(self, request: str, *arguments: Any) -> Any:
        """Calls that method of the child's `Server`."""
        with self._lock, interrupts_deferred():
            return self._exchange((request, arguments))

    def _exchange(self, message: Any) -> Any:
        assert self._child.stdin and self._child.stdout
        if not self.close.alive:
            raise self._failure
        try:
            with contextlib.suppress(OSError):  # a child that has failed left its reason in the other pipe
                send(self._child.stdin, message)
            reply = receive(self._child.stdout)
        except EOFError:
            reply = self._failure
        except BaseException:  # half a message would garble all that follow
            self.close()
            raise
        if isinstance(reply, UprightError):
            self._failure = reply
            self.close()
            raise reply
        return reply


@contextlib.contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Holds one Ctrl-C until the block ends, so that the rig can still be told to stop. A second is not held."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    held: list[Any] = []

    def hold(number: int, frame: Any) -> None:
        if held:
            raise KeyboardInterrupt
        held.append(frame)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:  # also when the block failed, as its caller may catch that and go on
            handler(signal.SIGINT, held[0])


def _end(child: "subprocess.Popen[bytes]", owner: int) -> None:
    assert child.stdin and child.stdout
    if os.getpid() != owner:  # a fork of the parent is exiting
        return
    with contextlib.suppress(OSError):
        send(child.stdin, None)
    for pipe in (child.stdin, child.stdout):
        with contextlib.suppress(OSError):
            pipe.close()
    for insist in (child.terminate, child.kill):
        try:
            child.wait(_EXIT_S)
        except subprocess.TimeoutExpired:
            insist()
    child.wait()
