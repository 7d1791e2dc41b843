"""Ctrl-C, SIGTERM and a closed terminal all become one KeyboardInterrupt, which the commands clean up after."""

import signal
import sys
import threading
import time
from typing import Any, ClassVar, Self

GRACE_S = 5.0  # for making the rig safe, during which another signal is ignored
_RETRY_S = 0.05


class Interrupts:
    """`status` is the exit status for the signal that came, or 0.

    Where the process is `ending` after the block, a later Ctrl-C is ignored: it could only print a traceback.
    """

    current: ClassVar["Interrupts | None"] = None

    def __init__(self, ending: bool) -> None:
        self.status, self._ending = 0, ending
        self._quiet_until = 0.0
        self._handlers: dict[int, Any] = {}
        self._unraisable = sys.unraisablehook

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
                number = getattr(signal, name, None)
                if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):  # nohup
                    self._handlers[number] = signal.signal(number, self._interrupt)
            sys.unraisablehook, Interrupts.current = self._swallowed, self
        return self

    def __exit__(self, *_: object) -> None:
        sys.unraisablehook, Interrupts.current = self._unraisable, None
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_IGN if self._ending and number == signal.SIGINT else handler)

    def _interrupt(self, number: int, _: object) -> None:
        if time.monotonic() >= self._quiet_until:
            self.status, self._quiet_until = self.status or 128 + number, time.monotonic() + GRACE_S
            raise KeyboardInterrupt

    def _swallowed(self, report: Any) -> None:
        """Python drops an exception inside a finaliser or a callback from C, so the signal is sent again."""
        if report.exc_type is not KeyboardInterrupt:
            self._unraisable(report)
            return
        self._quiet_until = 0.0
        timer = threading.Timer(_RETRY_S, signal.raise_signal, [signal.SIGINT])
        timer.daemon = True
        timer.start()


def raise_if_interrupted() -> None:
    """Keeps a request to stop alive: a library can drop a KeyboardInterrupt, or turn it into an error that it catches.

    Nothing is raised while an exception is being handled, since that is when the rig is made safe.
    """
    if Interrupts.current and Interrupts.current.status and sys.exc_info()[1] is None:
        raise KeyboardInterrupt
