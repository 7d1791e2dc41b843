"""Estimates from sample points where a design's conditions end, so that the level step needs a solve and no search."""

from dataclasses import dataclass, replace

import numpy as np

from offline.polynomial import Array
from offline.sos.form import Form
from offline.synthesis import conditions
from offline.synthesis.bounds import Bounds, find_bounds
from offline.synthesis.closed_loop import ClosedLoop
from offline.synthesis.design import Design
from offline.synthesis.rays import Rays

_RINGS = np.concatenate([np.geomspace(0.003, 0.25, 12), np.linspace(0.3, 1.1, 17)])[:, None]


@dataclass(frozen=True)
class Survey:
    """Optimistic, since samples can miss a violation. Each figure is for the others as the design has them."""

    level: float  # the lowest value of V, above the inner set, at which a condition fails; looks a little past the edge
    room: float  # the same for the limits alone
    inner: float  # the highest value of V, near the inner set, at which V may rise
    severity: float  # the share of the disturbances that V's fall outweighs
    severity_at_origin: float


def sampled_bounds(design: Design) -> Bounds:
    rays = Rays(design)
    radii = np.array([[0.5], [0.8], [1.0]]) * rays.edge

    def upper_bound(name: str, form: Form, loop: ClosedLoop | None) -> float:
        value, push = rays.worst_case(-form, loop.facts if loop else (), radii)
        return 1.02 * float(np.max(push - value))

    return find_bounds(design, upper_bound)


def survey(design: Design, bounds: Bounds) -> Survey:
    rays = Rays(design)
    radii = _RINGS * rays.edge
    heights = rays.values(design.forms.lyapunov.parts[()], radii)
    if not heights.min() > 0:
        return Survey(0.0, 0.0, design.level, 0.0, 0.0)
    full = replace(design.forms, severity=Form.constant(rays.n, 1.0))
    condition, _ = conditions.decrease(design, full, bounds)
    fall, push = rays.worst_case(condition.form, condition.facts, radii)
    failures = _failures((fall - design.severity * push) / heights, heights)
    middle = (design.inner + design.level) / 2 if design.inner else 0.0
    ends = [heights[-1]]
    for limit in conditions.limits(design, design.forms):
        ends.append(_failures(rays.values(limit.form.parts[()], radii), heights))
    with np.errstate(over="ignore"):
        ratios = fall / np.maximum(push, 1e-300)
    return Survey(
        level=float(np.concatenate([*ends, failures[failures > middle]]).min()),
        room=float(np.concatenate(ends).min()),
        inner=float(failures[failures <= middle].max(initial=0.0)),
        severity=float(ratios[(heights >= design.inner) & (_RINGS < 1.001)].min()),
        severity_at_origin=float(ratios[0].min()),
    )


def _failures(slack: Array, heights: Array) -> Array:
    """The values of V at points where the slack is not positive, and where it changes sign along a ray."""
    fails = ~(slack > 0)
    turns = fails[1:] != fails[:-1]
    before, after = slack[:-1][turns], slack[1:][turns]
    low, high = np.sqrt(heights[:-1][turns]), np.sqrt(heights[1:][turns])
    return np.concatenate([heights[fails], (low + (high - low) * before / (before - after)) ** 2])
