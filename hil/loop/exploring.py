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

    def run(self, bundle: Bundle, seconds: float, seed: int, on: str, watch: Callable[[Status], None]) -> None:
        def progress(status: Status) -> None:
            if time.monotonic() - self._saved_at > CHECKPOINT_S:
                self._checkpoint()
            watch(status)

        rate_hz, had = self._client.rig.rate_hz, len(self._before.log or ())
        left_s = seconds - had / rate_hz
        own_seed = int(np.random.SeedSequence([seed, self._before.number, had]).generate_state(1)[0])
        try:
            if left_s * rate_hz >= 1 and on == "host":
                self._client.run_on_host(firmware_bridge.HostController(bundle, own_seed), left_s, progress)
            elif left_s * rate_hz >= 1:
                self._client.explore(left_s, own_seed, progress=progress)
        except RigFault as error:
            self._distrust_last_sample = error.fault != Fault.LEFT_REGION
            raise
        self._finished = True

    def result(self) -> Round:
        """The round with all its data, which is saved."""
        before, new = self._before, self._recording()
        if new is None:
            return dataclasses.replace(before, explored=self._finished and before.log is not None)
        log = self._joined(new.log)
        log.save(self._path)
        health = _merged(before.health or {}, new.health.to_json())
        health.update(samples=len(log), gaps=health["gaps"] + (before.log is not None))
        return dataclasses.replace(before, log=log, explored=self._finished, health=health)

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
    if health["peak_level_share"] is not None:
        parts.append(f"V reached {health['peak_level_share']:.0%} of the edge")
    if health["worst_tick_s"]:
        parts.append(f"worst tick {health['worst_tick_s'] * 1e6:.0f} us")
    if health["host_loop_s"]:
        parts.append(f"host loop {health['host_loop_s'] * 1e6:.0f} us, {health['late_share']:.1%} late")
    return "; ".join(parts)
