"""The sets of a recovery proof over time, replayed with the checker's own code."""

import bisect
import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes

from hil.report import style
from hil.units import units_of
from offline.certificate import Certificate
from offline.checker.recovery.cells import Cell
from offline.checker.recovery.loop import Loop
from offline.checker.recovery.proof import along, loops_of
from offline.polynomial import Array
from offline.runtime.parallel import on_two_cores

_GROWTH = 40  # a stretch is one tick, or this share of the time so far
_NEARLY_THERE = 0.03  # of the way from the widest to the last set
_TAIL = 1.25  # times the time to get nearly there is shown


@dataclass(frozen=True, eq=False)
class Closing:
    """`sets[side, k, state]` is the `(low, high)` of every allowed motion from `times_s[k]` to the next time."""

    times_s: Array
    sets: Array


def closing_in(certificate: Certificate, state: int) -> Closing | None:
    """From the farthest cell of starts at each end of this state's recovery. The proof must have been verified."""
    if not (certificate.recovery and certificate.sampling and np.ptp(certificate.recovery.ranges[state])):
        return None
    stored = certificate.proof["recovery"]
    ticks, longest = [0], max(part["ticks"] + part["settling"] for part in stored["plants"])
    while ticks[-1] <= longest:
        ticks.append(ticks[-1] + max(ticks[-1] // _GROWTH, 1))
    parts = list(zip(loops_of(certificate, certificate.recovery.band), stored["plants"], strict=True))
    replays = [
        _followed(loop, along(certificate, state, *part["ends"][state][pair]), np.array(part["metric"]), ticks)
        for pair in (slice(2), slice(-2, None))
        for loop, part in parts
    ]
    early = on_two_cores(functools.partial(_until_nearly_there, each, certificate) for each in replays)
    shown = bisect.bisect(ticks, _TAIL * ticks[max(map(len, early))])
    rests = (itertools.islice(replay, shown - len(first)) for replay, first in zip(replays, early, strict=True))
    late: list[list[Array]] = on_two_cores(functools.partial(list, rest) for rest in rests)
    followed = [first + rest for first, rest in zip(early, late, strict=True)]
    sides = followed[: len(parts)], followed[len(parts) :]
    count = min(len(each) for side in sides for each in side)
    every = np.array([[each[:count] for each in side] for side in sides])
    sets = np.stack([every[..., 0].min(axis=1), every[..., 1].max(axis=1)], axis=-1)
    return Closing(np.array(ticks[: count + 1]) / certificate.sampling.rate_hz, sets)


def _followed(loop: Loop, starts: Cell, metric: Array, ticks: list[int]) -> Iterator[Array]:
    """The proof stops once a set is home. Carried further it may lose its bounds, and then this ends."""
    states = loop.start(starts, metric)
    for now, then in itertools.pairwise(ticks):
        if states.advance(loop.holding.later if now else loop.holding.first, then - now):
            return
        yield loop.seen(states)["states"]
        states.forget()


def _until_nearly_there(replay: Iterator[Array], certificate: Certificate) -> list[Array]:
    """Until each state has come nearly all the way back to its ultimate bound."""
    seen, farthest = [], np.zeros(len(certificate.states))
    for ranges in replay:
        seen.append(ranges)
        beyond = ((ranges - np.array(certificate.inner_set)) * [-1, 1]).max(axis=1)
        farthest = np.maximum(farthest, beyond)
        if farthest.any() and all(beyond <= _NEARLY_THERE * farthest):
            break
    return seen


def plot_closing(ax: Axes, certificate: Certificate, closing: Closing, name: str) -> Axes:
    index, unit = certificate.states.index(name), units_of(certificate.model, certificate.angles)[name]
    assert certificate.inner_set
    sets = closing.sets[:, :, index] * unit.scale
    far = np.abs(sets - unit.centre * unit.scale).max(axis=(0, 2))
    on_the_way = np.flatnonzero(far >= far[-1] + _NEARLY_THERE * (far.max() - far[-1]))
    for side, colour, label in zip(sets, (style.PALE_BLUE, style.BLUE), ("lowest", "highest"), strict=True):
        low, high = np.repeat(side, 2, axis=0).T
        times_s = np.repeat(closing.times_s, 2)[1:-1]
        ax.fill_between(times_s, low, high, color=colour, alpha=0.75, linewidth=0.6, label=f"from the {label} starts")
    for k, end in enumerate(np.array(certificate.inner_set[index]) * unit.scale):
        ax.axhline(end, color=style.INK, linestyle=":", linewidth=1.1, label=None if k else "ultimate bound")
    limits = np.array(certificate.state_limits[index]) * unit.scale
    shown = style.view(
        np.append(sets, np.array(certificate.inner_set[index]) * unit.scale),
        tuple(limits),
        centre=unit.centre * unit.scale,
        reach=1.6,
    )
    style.draw_limits(ax, tuple(np.where((shown[0] <= limits) & (limits <= shown[1]), limits, np.inf)), vertical=False)
    ax.set(xlim=(0, min(_TAIL * closing.times_s[on_the_way[-1] + 1], closing.times_s[-1])), ylim=shown)
    return style.finish(ax, "time from the start (s)", unit.label, False)
