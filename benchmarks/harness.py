"""Runs each side of a comparison in a fresh process, so that its peak memory is its own."""

import multiprocessing
import re
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# Does what is not timed, and returns the work to time.
Side = Callable[[], Callable[[], Any]]

_BUDGET_S, _LONG_S, _MOST_REPEATS = 2.0, 15.0, 101


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_mb: float
    result: Any


@dataclass(frozen=True)
class Row:
    """`agree` takes the two results, and says whether both sides did the work. One run does it `times` over."""

    name: str
    ours: Side
    peers: Mapping[str, Side]
    target: float
    agree: Callable[[Any, Any], bool]
    times: int = 1


def measure(side: Side) -> Cost:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, side).result()


def _measure(side: Side) -> Cost:
    """The median of at least 3 runs, after one that warms up. If that one is very long, it is the measurement."""
    work, began = side(), time.perf_counter()
    result, first = work(), time.perf_counter() - began
    times = [first] if first > _LONG_S else []
    while first <= _LONG_S and (len(times) < 3 or (sum(times) < _BUDGET_S and len(times) < _MOST_REPEATS)):
        _forget_verdicts()
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return Cost(statistics.median(times), _peak_mb(), result)


def _forget_verdicts() -> None:
    """The checker remembers its last answers, and a repeat must pay for its own."""
    if verdict := sys.modules.get("offline.checker.verdict"):
        verdict._verdict_of_text.cache_clear()
        sys.modules["offline.checker.format2.domain"]._groups.cache_clear()
        sys.modules["offline.checker.format2.responses"]._sums.cache_clear()
        sys.modules["offline.checker.recovery.journeys"].forget_journeys()
        sys.modules["offline.checker.dispatch"]._passed.clear()


def _peak_mb() -> float:
    """Linux's own figure, since getrusage's starts from the parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def duration(seconds: float) -> str:
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{seconds / size:.3g} {unit}"


def compare(row: Row) -> None:
    ours = measure(row.ours)
    for peer, side in row.peers.items():
        theirs = measure(side)
        assert row.agree(ours.result, theirs.result), f"{row.name}: {ours.result} beside {peer}'s {theirs.result}"
        ratio = theirs.seconds / ours.seconds
        print(
            f"| {row.name} | {duration(ours.seconds / row.times)}, {ours.peak_mb:.0f} MB | {peer} "
            f"| {duration(theirs.seconds / row.times)}, {theirs.peak_mb:.0f} MB | {ratio:,.1f} "
            f"| {row.target:g}{'' if ratio >= row.target else ', MISSED'} |",
            flush=True,
        )
