"""Completes a certificate that has no sums of squares: cells cover its region too, while the rig explores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from offline import region
from offline.certificate import Certificate, GuardLevels
from offline.checker.verdict import verify
from offline.polynomial import Array
from offline.synthesis.recovery.claims import ROOM, findings_of, intervals, largest
from offline.synthesis.recovery.hints import Guide
from offline.synthesis.recovery.homes import widest
from offline.synthesis.recovery.parts import MOST_CUTS, affordable_cuts, exploring_parts, find_parts, find_ranges
from offline.synthesis.recovery.starts import Arrival, Homecoming

_SECONDS_TO_CHECK = 16  # on one core
_MOST_CUTS_OF_THE_REGION = 2
_BAND_SHARES = (*((2 / 3) ** np.arange(9)).tolist(), 0)  # of the widest. One that is too wide fails within a few ticks
_BAND_WORTH_CUTS = 0.1  # with a narrower band the rig learns nothing
_SIZES = 0.75 ** np.arange(14)  # of the region, against the draft's
_CATCH = 0.8  # of the level
_AT_REST = 4  # times the highest V of a settled estimate: the last controller may have held it twice as far off


@dataclass(frozen=True, eq=False)
class _Cover:
    level: float
    frame: Array
    trees: list[Any]  # for each cell of plants
    arrivals: list[Arrival]


def with_region(draft: Certificate, guide: Guide, widest_band: Array) -> Certificate | None:
    """At the draft's level or below. None unless the checker accepts it."""
    n, reach = len(draft.states), guide.sizes[: len(draft.states)]
    least_band = (_BAND_WORTH_CUTS * widest_band).tolist()
    affordable = affordable_cuts(guide, _SECONDS_TO_CHECK)
    found = find_parts(draft, guide, reach, affordable, affordable, least_band) if widest_band.any() else None
    found = found or find_parts(draft, guide, reach, affordable, max(affordable, MOST_CUTS))
    if found is None:
        return None
    cuts = found[0]
    for band in ((share * widest_band).tolist() for share in (_BAND_SHARES if widest_band.any() else (0,))):
        parts = exploring_parts(draft, guide, reach, cuts, band)
        if cover := parts and _cover(parts, draft):
            break
    if not (parts and cover):
        return None
    ranges = find_ranges(parts, np.outer(reach, [-1, 1]), region.headline_states(draft.model, draft.angles), range(n))
    findings = findings_of(cuts, parts, ranges, band, cover.arrivals)
    if findings is None:
        return None
    exploring = widest(*(each.seen for each in cover.arrivals), *(part.dwelling.seen for part in parts))
    plants = [{**plant, "region": tree} for plant, tree in zip(findings.hints["plants"], cover.trees, strict=True)]
    # A sensor's offset may hold the estimate outside the region, and must not keep the rig from exploring.
    handover = max(cover.level, _AT_REST * largest(widest(*findings.endings)["level"])[0])
    guards = None if draft.law else GuardLevels(_CATCH * cover.level, handover, max(findings.recovery.trip, handover))
    certificate = replace(
        draft,
        level=cover.level,
        inner_level=largest(widest(*findings.endings)["lyapunov"])[0],
        outer_level=max(largest(exploring["lyapunov"])[0], cover.level),
        inner_set=intervals(findings.inner_set),
        sampling=replace(parts[0].loop.sampling, estimation_error=largest(exploring["logged"]), guards=guards),
        recovery=findings.recovery,
        proof={"recovery": {**findings.hints, "plants": plants, "frame": cover.frame.tolist()}},
    )
    return certificate if verify(certificate) else None


def cell_share(guide: Guide) -> float:
    """Of the model's doubt, in one cell of plants: half the diagonal of a box, after the cuts that are affordable."""
    axes = max(len(guide.harm), 1)
    return min(math.sqrt(axes) * 0.5 ** (min(affordable_cuts(guide, _SECONDS_TO_CHECK), MOST_CUTS) / axes), 1.0)


def _cover(parts: Sequence[Homecoming], draft: Certificate) -> _Cover | None:
    """At the highest level at which every part has one. The frame's first axes are those of the laws."""
    axes = np.linalg.inv(parts[0].guide.hints.axes.rows)
    shape = axes.T @ draft.lyapunov.local.quadratic_part() @ axes / draft.level
    whole = ROOM * axes @ np.linalg.inv(np.linalg.cholesky(shape)).T
    for size in _SIZES.tolist():
        trees, arrivals = [], []
        for part in parts:
            if (found := part.cover(size * whole, _MOST_CUTS_OF_THE_REGION)) is None:
                break
            trees.append(found[0])
            arrivals += found[1]
        else:
            return _Cover(size**2 * draft.level, size * whole, trees, arrivals)
    return None
