"""Gathering one round's log, so that what has come is on disk whatever happens next."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import firmware_bridge
from firmware_bridge import Bundle, Client, Fault, Recording, RigFault, Status
from firmware_bridge.link.route import Route
from hil.loop.starts import Starts, steered
from hil.loop.steering import can_steer
from hil.runs.run import Round
from offline.log import Log

CHECKPOINT_S = 0.5  # of wall time: the most data that a crash can cost
BREAK_S = 1.0  # the least gap between the parts of a log, so that none is read as following on from another
_COUNTS = ("samples", "lost_samples", "gaps", "damaged_frames", "retries")


class Exploration:
    """Adds to the log that a round already has, if any. `result` is right even after an error or Ctrl-C."""

    def __init__(self, client: Client, before: Round, path: Path, source: str = "") -> None:
        self._client, self._before, self._path = client, before, path
        self._source = source or f"round {before.number}"
        self._stale = client.partial  # the last round's, until the client starts to record
        self._rows_saved, self._saved_at = 0, time.monotonic()
        self._finished, self._distrust_last_sample = False, False
        self._was_broken_off = before.log is not None
        self._route: Route | None = None  # of the trajectory under way

    def run(self, bundle: Bundle, seconds: float, seed: int, on: str, watch: Callable[[Status], None]) -> None:
        def progress(status: Status) -> None:
            if time.monotonic() - self._saved_at > CHECKPOINT_S:
                self._checkpoint()
            watch(status)

        rate_hz, had = self._client.rig.rate_hz, len(self._before.log or ())
        left_s = seconds - had / rate_hz
        own_seed = int(np.random.SeedSequence([seed, self._before.number, had]).generate_state(1)[0])
        ticks, certificate = round(left_s * rate_hz), self._before.certificate
        try:
            if ticks >= 1 and bundle.policy == "paper" and can_steer(certificate):
                self._from_chosen_starts(Starts(certificate, seconds, own_seed), bundle, ticks, own_seed, on, progress)
            elif ticks >= 1:
                self._explore(bundle, ticks, own_seed, on, progress)
        except RigFault as error:
            self._distrust_last_sample = error.fault != Fault.LEFT_REGION
            raise
        self._finished = True

    def result(self) -> Round:
        """The round with all its data, which is saved."""
        so_far = self._so_far()
        if so_far.log is None:
            return dataclasses.replace(so_far, explored=False)
        so_far.log.save(self._path)
        return dataclasses.replace(so_far, explored=self._finished)

    def _from_chosen_starts(
        self, starts: Starts, bundle: Bundle, ticks_left: int, seed: int, on: str, progress: Callable[[Status], None]
    ) -> None:
        """The paper's Algorithm 1: each trajectory begins with steering to the state that is then least known."""
        while ticks_left:
            route = starts.best(self._before.log).route
            ticks = route.ticks + starts.qp_ticks
            if ticks_left < ticks + route.ticks:
                ticks = ticks_left
            self._route = route if route.ticks < ticks else None
            self._explore(bundle, ticks, seed, on, progress)
            self._before, self._stale, self._was_broken_off = self._so_far(), self._client.partial, False
            ticks_left -= ticks

    def _explore(self, bundle: Bundle, ticks: int, seed: int, on: str, progress: Callable[[Status], None]) -> None:
        seconds = ticks / self._client.rig.rate_hz
        if on == "host":
            explorer = firmware_bridge.HostController(bundle, seed)
            controller = steered(self._before.certificate, self._route, explorer) if self._route else explorer
            self._client.run_on_host(controller, seconds, progress)
        else:
            self._client.explore(seconds, seed, progress=progress, route=self._route)

    def _so_far(self) -> Round:
        before, new = self._before, self._recording()
        if new is None:
            return before
        log, had = self._joined(new.log), before.health or {}
        health = _merged(had, new.health.to_json())
        health.update(samples=len(log), gaps=health["gaps"] + self._was_broken_off)
        starts = list(had.get("starts", ()))
        if self._route:  # the row at which the steering ended
            row = int(np.searchsorted(new.log.time, new.log.time[0] + self._route.ticks / self._client.rig.rate_hz))
            starts += [len(before.log or ()) + row] if row < len(new.log) else []
        if starts:
            health["starts"] = starts
        return dataclasses.replace(before, log=log, health=health)

    def _recording(self) -> Recording | None:
        new = self._client.partial
        if new is None or (self._stale and np.array_equal(new.log.time, self._stale.log.time)):
            return None
        new = dataclasses.replace(new, log=rows_of(new.log, slice(-1))) if self._distrust_last_sample else new
        return new if len(new.log) else None

    def _joined(self, new: Log) -> Log:
        return joined(self._before.log, new, self._client.rig.rate_hz, self._source)

    def _checkpoint(self) -> None:
        """Appends, since rewriting a long log would keep the rig waiting."""
        if new := self._recording():
            log = self._joined(new.log)
            if not self._rows_saved:
                log.save(self._path)
            else:
                rows = np.column_stack([log.time, *log.states.values(), *log.inputs.values()])[self._rows_saved :]
                # A full disk is reported when the whole log is saved.
                with contextlib.suppress(OSError), open(self._path, "ab") as file:
                    file.write("".join(",".join(map(repr, row)) + "\n" for row in rows.tolist()).encode())
            self._rows_saved = len(log)
        self._saved_at = time.monotonic()


def joined(old: Log | None, new: Log, rate_hz: float, source: str) -> Log:
    old = old or rows_of(new, slice(0))
    # A rig that was reset counts from zero again.
    shift_s = max(0, math.ceil((old.time[-1] + BREAK_S - new.time[0]) * rate_hz)) / rate_hz if len(old) else 0.0
    return Log(
        np.append(old.time, new.time + shift_s),
        {name: np.append(old.states[name], values) for name, values in new.states.items()},
        {name: np.append(old.inputs[name], values) for name, values in new.inputs.items()},
        source,
        held_inputs=True,
    )


def rows_of(log: Log, rows: slice) -> Log:
    states, inputs = ({name: values[rows] for name, values in part.items()} for part in (log.states, log.inputs))
    return Log(log.time[rows], states, inputs, log.source, held_inputs=log.held_inputs)


def _merged(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    """Counts add up, and of every other figure the worse one stands."""
    merged = {}
    for key, value in new.items():
        known = [each for each in (old.get(key), value) if each is not None]
        merged[key] = sum(known) if key in _COUNTS else max(known, default=None)
    return merged


def describe_health(health: Mapping[str, Any]) -> str:
    link = "none lost"
    if health["lost_samples"] or health["gaps"] or health["damaged_frames"] or health["retries"]:
        link = (
            f"lost: {health['lost_samples']}, gaps: {health['gaps']}, damaged frames discarded: "
            f"{health['damaged_frames']}, retries: {health['retries']}"
        )
    parts = [f"{health['samples']} samples, {link}"]
    if starts := health.get("starts"):
        parts.append(f"steered to {len(starts)} chosen start(s)")
    if health["peak_level_share"] is not None:
        parts.append(f"V reached {health['peak_level_share']:.0%} of the edge")
    if health["worst_tick_s"]:
        parts.append(f"worst tick {health['worst_tick_s'] * 1e6:.0f} us")
    if health["host_loop_s"]:
        parts.append(f"host loop {health['host_loop_s'] * 1e6:.0f} us, {health['late_share']:.1%} late")
    return "; ".join(parts)
