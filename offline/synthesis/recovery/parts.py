"""The recoveries of one controller, for each cell into which the model's ellipsoids have to be cut."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from offline.certificate import Certificate
from offline.checker.recovery.cells import Box, Cell, boxes
from offline.checker.recovery.loop import Loop
from offline.checker.recovery.plant import Doubt
from offline.polynomial import Array
from offline.runtime.parallel import on_two_cores
from offline.synthesis.recovery.hints import Guide
from offline.synthesis.recovery.homes import find_home, steady_set
from offline.synthesis.recovery.starts import Arrival, Homecoming, cut_until, room_to_start

MOST_CUTS = 4  # on the way to a cell of plants that has no home
_MOST_CHEAP_CUTS = 6  # however quick the loop, a cell costs a tenth of a second to write down
_CHEAP_CUTS_IF_ROUND = 2  # a set takes several times as long to enter such a home, so no further cell is cheap
# Of a range: a cell costs as much as any other, and the last ones add least.
_TOLERANCE_OF_A_HEADLINE, _TOLERANCE = 0.015, 0.1
_WORK_IN_A_SECOND = 80_000  # of checking: substeps in a time constant, times coordinates squared
_WORTH_A_CUT = 1.25


@dataclass(frozen=True, eq=False)
class Ranges:
    """`ends[part][state]` are the rising offsets between the cells, and `reached` is what every part covers."""

    reached: Array
    ends: list[list[list[float]]]
    arrivals: list[Arrival]


def affordable_cuts(guide: Guide, seconds: float) -> int:
    """On the way to each cell of plants, if checking them all is to take about so long."""
    work = guide.time_constant * guide.hints.substeps * len(guide.sizes) ** 2
    cuts = max(math.log2(seconds * _WORK_IN_A_SECOND / work), 0)
    return min(math.floor(min(cuts, (cuts + MOST_CUTS) / 2)), _MOST_CHEAP_CUTS)  # late cuts gain less, and count double


def find_parts(
    certificate: Certificate,
    guide: Guide,
    reach: Array,
    cheap_cuts: int,
    most_cuts: int,
    band: Sequence[float] | None = None,
) -> tuple[Any, list[Homecoming]] | None:
    """A tree of cuts, and a home for each of its cells.

    A cell is cut up to `cheap_cuts` times while the doubt within it widens the set at rest, and up to `most_cuts`
    times while it has no home.
    """
    doubt = Doubt.of(certificate.model, guide.turns)

    def loop_for(cell: Cell) -> Loop:
        return Loop(certificate, cell, guide.hints, band)

    whole = doubt.cell({})
    assert whole
    certain = functools.cache(lambda: loop_for(replace(whole, columns=whole.columns[:, :0], groups=())))

    def homes(box: Box) -> list[Homecoming] | None:
        nonlocal cheap_cuts
        if (cell := doubt.cell(box)) is None:
            return []
        loop, like_it = loop_for(cell), math.prod(float(2 / (high - low)) for low, high in box.values())
        may_cut = guide.harm.any() and like_it < 2**cheap_cuts
        if may_cut and _width_at_rest(loop, guide) > _WORTH_A_CUT * _width_at_rest(certain(), guide):
            return None
        found = _homecoming(loop, guide, reach)
        if found and found[0].dwelling.home.is_round and cheap_cuts < _MOST_CHEAP_CUTS:  # else there is time to spare
            cheap_cuts = min(cheap_cuts, _CHEAP_CUTS_IF_ROUND)
        return found

    return cut_until(homes, guide.harm, most_cuts if guide.harm.any() else 0)


def exploring_parts(
    certificate: Certificate, guide: Guide, reach: Array, cuts: Any, band: Sequence[float]
) -> list[Homecoming] | None:
    """For the same cells, homes that hold while the rig explores."""
    doubt, parts = Doubt.of(certificate.model, guide.turns), []
    for cell in filter(None, map(doubt.cell, boxes(cuts, len(guide.harm)))):
        if (found := _homecoming(Loop(certificate, cell, guide.hints, band), guide, reach)) is None:
            return None
        parts += found
    return parts


def _width_at_rest(loop: Loop, guide: Guide) -> float:
    """In the metric, and without what only moves the point of rest."""
    steady = steady_set(loop, guide)
    return np.sqrt(np.abs(np.einsum("ij,ije->e", guide.metric, steady.matrices))).sum() if steady else math.inf


def _homecoming(loop: Loop, guide: Guide, reach: Array) -> list[Homecoming] | None:
    dwelling = find_home(loop, guide, reach)
    return [Homecoming(loop, guide, dwelling)] if dwelling else None


def find_ranges(parts: Sequence[Homecoming], guesses: Array, headlines: Sequence[int], states: Sequence[int]) -> Ranges:
    """`guesses[state]` is about how far it may start on either side. Only `states` are tried."""
    certificate = parts[0].loop.certificate
    is_odd = _is_odd(certificate)
    reached = room_to_start(np.array(certificate.state_limits), certificate.equilibrium)
    reached[[i for i in range(len(reached)) if i not in states]] = 0
    sides, ends, arrivals = [(i, side) for i in states for side in ((1,) if is_odd else (0, 1))], [], []
    fine = _TOLERANCE_OF_A_HEADLINE / len(parts) ** 0.25  # finer, as each part may lose some of the last one's range
    for part in parts:
        tolerances = (fine if i in headlines else _TOLERANCE for i, _ in sides)
        jobs = (
            functools.partial(part.march, i, guesses[i, side], reached[i, side], tolerance)
            for (i, side), tolerance in zip(sides, tolerances, strict=True)
        )
        own: list[set[float]] = [{0.0} for _ in reached]
        for (i, _), (offsets, arrived) in zip(sides, on_two_cores(jobs), strict=True):
            own[i] |= {*offsets, *(-each for each in offsets if is_odd)}
            arrivals += arrived
        ends.append([sorted(each) for each in own])
        reached = np.array([[each[0], each[-1]] for each in ends[-1]])
        guesses = np.where(reached, reached, guesses)
    return Ranges(reached, ends, arrivals)


def _is_odd(certificate: Certificate) -> bool:
    """Whether the loop is the same with every sign reversed. The checker will try the mirrored cells itself."""
    model, sampling = certificate.model, certificate.sampling
    assert sampling
    limits = [*certificate.state_limits, *certificate.input_limits, *certificate.expression_limits.values()]
    laws = [law.local for law in certificate.controller.values()] + list(getattr(sampling.observer, "nonlinear", ()))
    if certificate.law or model.operating_point.any() or any(low != -high for low, high in limits):
        return False
    if any(sum(powers) % 2 == 0 for law in laws for powers in law.terms):
        return False
    x, u = np.hsplit(
        0.1 * np.random.default_rng(0).standard_normal((8, len(model.operating_point))), [len(model.states)]
    )
    is_even = np.array_equal(model.bound(x, u), model.bound(-x, -u)) and not model.unknown
    return is_even and np.array_equal(model.mean(x, u), -model.mean(-x, -u))
