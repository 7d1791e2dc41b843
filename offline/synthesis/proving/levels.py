"""Finds, by trial, the last level at which a design still has witnesses."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from offline.synthesis.designs import conditions
from offline.synthesis.designs.design import Bounds, Design
from offline.synthesis.designs.level_estimate import survey
from offline.synthesis.designs.witnesses import Stored, witnessed
from offline.synthesis.search.alternation import LEAST_INNER_SHARE

_INNER_TOLERANCE = 0.1  # of the inner level, and so about 5% of its radius
_ABOVE_SURVEY = 1.04  # samples are optimistic, so the level that they give is not worth a try
_WIDENING = 4  # of the distance from the start, after each failure
Found = TypeVar("Found")


def nearest(attempt: Callable[[float], Found | None], start: float, end: float, tolerance: float) -> Found | None:
    """What `attempt` gives at about the first value, from `start` towards `end`, at which it gives anything."""
    span = math.log(end / start)
    failed, distance = 0.0, tolerance / 2
    while (found := attempt(start * math.exp(math.copysign(min(distance, abs(span)), span)))) is None:
        if distance >= abs(span):
            return None
        failed, distance = distance, _WIDENING * distance
    distance = min(distance, abs(span))
    while distance - failed > tolerance:
        middle = (failed + distance) / 2
        if (better := attempt(start * math.exp(math.copysign(middle, span)))) is not None:
            found, distance = better, middle
        else:
            failed = middle
    return found


def lowest_inner(design: Design, bounds: Bounds) -> tuple[Design, Stored] | None:
    """With about the lowest inner level that can be proven, if that is below the present one."""

    def attempt(inner: float) -> tuple[Design, Stored] | None:
        trial = replace(design, inner=inner)
        found = witnessed(conditions.decreases(trial, trial.forms, bounds), trial)
        return (trial, found) if found else None

    start = max(survey(design, bounds).inner, LEAST_INNER_SHARE * design.level) * _ABOVE_SURVEY
    return nearest(attempt, start, design.inner, _INNER_TOLERANCE) if start < design.inner else None
