"""Writes down what the search has found: the claims of a certificate, and the hints that its checker follows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline.certificate import Recovery
from offline.polynomial import Array
from offline.problems.problem import Interval
from offline.synthesis.recovery.hints import RISK_PER_HOUR
from offline.synthesis.recovery.homes import PATIENCE, settle, widest
from offline.synthesis.recovery.parts import Ranges
from offline.synthesis.recovery.starts import Arrival, Homecoming

ROOM = 1.002  # in each claim, for another machine's sines


@dataclass(frozen=True, eq=False)
class Findings:
    recovery: Recovery
    hints: dict[str, Any]
    seen: dict[str, Array]  # at any time
    endings: list[dict[str, Array]]

    @property
    def inner_set(self) -> Array:
        ends = widest(*self.endings)["states"]
        return ends + (ROOM - 1) * np.ptp(ends, axis=1, keepdims=True) * [-1, 1]


def findings_of(
    cuts: Any,
    parts: Sequence[Homecoming],
    ranges: Ranges,
    band: Sequence[float] | None = None,
    others: Sequence[Arrival] = (),
    is_enough: Callable[[dict[str, Array]], bool] = lambda ending: False,
) -> Findings | None:
    loop, guide, at = parts[0].loop, parts[0].guide, parts[0].loop.certificate.equilibrium
    settled = [each for part in parts if (each := settle(part.loop, part.guide, part.dwelling, is_enough))]
    if len(settled) < len(parts):
        return None
    arrivals = [*ranges.arrivals, *others]
    at_home = [*(part.dwelling.seen for part in parts), *(on_the_way for _, on_the_way, _ in settled)]
    seen = widest(*(each.seen for each in arrivals), *at_home)
    slowest = max(*(each.ticks for each in arrivals), *(part.dwelling.period for part in parts), 0)
    plants = [
        {
            "home": part.dwelling.home.target.tolist(),
            "round": part.dwelling.home.is_round,
            "metric": guide.metric.tolist(),
            "ticks": min(2 * slowest, (PATIENCE + 1) * guide.time_constant),
            "settling": settling,
            "ends": [(at[i] + np.array(each)).tolist() for i, each in enumerate(ends)],
        }
        for part, (settling, _, _), ends in zip(parts, settled, ranges.ends, strict=True)
    ]
    hints = {
        "channels": guide.hints.channels.tolist(),
        "substeps": guide.hints.substeps,
        "axes": guide.hints.axes.rows.tolist(),
        "estimates": guide.hints.axes.box.tolist(),
        "deviations": guide.hints.deviations,
        "turns": [turn.tolist() for turn in guide.turns],
        "cuts": cuts,
        "plants": plants,
    }
    recovery = Recovery(
        intervals(at[:, None] + ranges.reached),
        largest(seen["level"])[0],
        largest(seen["strides"]),
        None if band is None else tuple(map(float, band)),
        RISK_PER_HOUR if any(sensor.noise for sensor in loop.sampling.sensors or ()) else None,
        loop.certificate.recovery.input_limits if loop.certificate.recovery else None,
    )
    return Findings(recovery, hints, seen, [ending for _, _, ending in settled])


def intervals(ranges: Array) -> tuple[Interval, ...]:
    return tuple((low, high) for low, high in ranges.tolist())


def largest(ranges: Array) -> tuple[float, ...]:
    return tuple((ROOM * np.abs(ranges).max(axis=1)).tolist())
