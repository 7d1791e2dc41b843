"""The emulated rig's own process: a bench behind a serial device, on a real-time or a lockstep clock."""

import contextlib
import os
import queue
import signal
import sys
import threading
import time
import traceback
from typing import IO, Any, NamedTuple

from offline.errors import Refusal, UprightError
from rigs.emulator.bench import Bench
from rigs.emulator.channel import receive, send
from rigs.emulator.faults import Fault
from rigs.emulator.ports import Port, open_port

PORT_CHUNK = 512  # bytes that any system's terminal holds without blocking or loss
_BACKLOG = 4096  # of the host's bytes, waiting for the baud rate; beyond it the host's writes block
_BURST_S = 0.004  # of rig time between looks at the port, when catching up with the wall clock
_MOST_LAG_S = 1.0  # of wall time; a machine further behind lets rig time slip
_ARRIVAL_S = 10.0  # of wall time, for bytes that the host says it has written


class Progress(NamedTuple):
    time_s: float
    written: int  # bytes put into the port for the host
    unplugs: int  # so far; a port opened before the last one is dead


class Server:
    """Each public method is a request that the parent may make. None is reachable through the port."""

    def __init__(self, bench: Bench, port: Port) -> None:
        self._bench, self._port = bench, port
        self._plugged, self._unplugs = True, 0
        self._dtr_held = False  # since the host last closed the port

    def listen(self, expected: int = 0) -> Progress:
        """Takes what the host has written, waiting for at least `expected` bytes of it."""
        deadline = time.monotonic() + _ARRIVAL_S
        self._follow_cable()
        while expected > 0 or self._bench.to_rig.backlog < _BACKLOG:
            was_present = self._port.host_present
            data = self._port.read(0.05 if expected > 0 else 0.0)
            if self._port.host_present and not was_present:
                self._bench.port_opened(raised_dtr=not self._dtr_held)
            if was_present and not self._port.host_present:
                self._dtr_held = self._port.holds_dtr()
            self._bench.to_rig.put(data)
            expected -= len(data)
            if not data and (expected <= 0 or not self._plugged or time.monotonic() > deadline):
                break
        return Progress(self._bench.time_s, 0, self._unplugs)

    def run(self, until_s: float, wake_host: bool) -> Progress:
        """Ticks until then, or the port is full, or (with `wake_host`) a waiting read would return."""
        self.listen()
        bench, arrived, unplugs = self._bench, b"", self._unplugs
        while bench.time_s < until_s - 1e-9 and len(arrived) < PORT_CHUNK and unplugs == self._unplugs:
            new = bench.tick()
            self._follow_cable()
            arrived += new
            # Waking for each tick's bytes would cost a process switch a tick, so await a frame's end or a pause.
            if wake_host and arrived and (not new or 0 in new or "split" in bench.faults):
                break
        return Progress(bench.time_s, self._port.write(arrived), self._unplugs)

    def inject(self, fault: Fault) -> Progress:
        self._bench.inject(fault)
        return self.listen()

    def clear(self, name: str | None) -> Progress:
        self._bench.clear(name)
        return self.listen()

    def as_filed(self) -> bool:
        return self._bench.as_filed

    def history(self) -> bytes:
        return self._bench.history.tobytes()

    def _follow_cable(self) -> None:
        if self._plugged == ("unplug" in self._bench.faults):
            self._plugged = not self._plugged
            self._bench.to_rig.cut()
            if self._plugged:
                self._port.plug()
            else:
                self._port.unplug()
                self._unplugs += 1
                self._dtr_held = False


def main() -> None:
    # The parent ends this process, after it has made the rig safe.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    # A user's simulator may print or read, which must not touch the channel.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    port = None
    try:
        setup, speed, use_socket, parent = receive(requests)
        port = open_port(use_socket)
        threading.Thread(target=_die_with, args=(parent, port), daemon=True).start()
        server = Server(Bench(setup), port)
        send(replies, port.name)
        if speed is None:
            while True:
                _answer(server, receive(requests), replies)
        _serve_in_real_time(server, speed, requests, replies)
    except (EOFError, BrokenPipeError, SystemExit):
        pass
    except Exception as error:
        known = isinstance(error, UprightError)
        with contextlib.suppress(OSError):
            send(replies, error if known else Refusal(f"The emulated rig failed.\n{traceback.format_exc()}"))
    finally:
        if port:
            port.close()
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(0)  # a thread may be blocked on the channel


def _answer(server: Server, request: Any, replies: IO[bytes]) -> None:
    if request is None:
        raise EOFError
    name, arguments = request
    send(replies, getattr(server, name)(*arguments))


def _serve_in_real_time(server: Server, speed: float, requests: IO[bytes], replies: IO[bytes]) -> None:
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def forward() -> None:  # a thread, as Windows cannot select() on a pipe
        with contextlib.suppress(EOFError):
            while True:
                inbox.put(receive(requests))
        inbox.put(None)

    threading.Thread(target=forward, daemon=True).start()
    origin, rig_s = time.monotonic(), 0.0
    while True:
        origin = max(origin, time.monotonic() - rig_s / speed - _MOST_LAG_S)
        rig_s = server.run(min((time.monotonic() - origin) * speed, rig_s + _BURST_S), wake_host=False).time_s
        with contextlib.suppress(queue.Empty):
            _answer(server, inbox.get(timeout=max(0.0, origin + rig_s / speed - time.monotonic())), replies)


def _die_with(parent: int, port: Port) -> None:
    """The channel's end says so sooner, unless the parent forked or a user's simulator hangs."""
    # On Windows the parent's id never changes, and may be that of a launcher; there the channel alone tells.
    while sys.platform == "win32" or os.getppid() == parent:
        time.sleep(0.2)
    port.close()
    os._exit(0)
