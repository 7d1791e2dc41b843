"""Estimates from sample points where a design's conditions end, so that the level step needs a solve and no search."""

from dataclasses import dataclass

import numpy as np

from offline.polynomial import Array
from offline.sos.layout import Condition
from offline.synthesis import conditions
from offline.synthesis.design import Bounds, Design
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


def nominal_level(design: Design) -> float:
    """`Survey.level` for the model's mean under continuous control, without what pushes at the equilibrium too."""
    rays, model, n = Rays(design), design.setting.model, design.setting.n
    radii = _RINGS * rays.edge
    heights, offsets = rays.values(design.forms.lyapunov.parts[()], radii), rays.points(radii)
    if not heights.min() > 0:
        return 0.0
    inputs = np.zeros((*radii.shape, len(design.controller)))
    for k, law in enumerate(design.forms.controller):
        inputs[..., k] = rays.values(law.parts[()], radii)
    centre, held = np.split(model.operating_point, [n])
    rates = model.mean(centre + offsets, held + inputs)
    if design.setting.has_inner_set:
        rates -= model.mean(centre + 1e-6 * offsets[0], held)
    slopes = [design.forms.lyapunov.derivative(column) for column in design.chart.inverse.T]
    fall = -sum(rays.values(slope.parts[()], radii) * rates[..., i] for i, slope in enumerate(slopes))
    return float(np.concatenate([*_limit_ends(design, None, rays, heights), _failures(fall / heights, heights)]).min())


def _limit_ends(design: Design, bounds: Bounds | None, rays: Rays, heights: Array) -> list[Array]:
    ends = [heights[-1]]
    for limit in conditions.limits(design, design.forms, bounds):
        room, push = rays.worst_case(limit.form, limit.facts, _RINGS * rays.edge)
        ends.append(_failures(room - push, heights))
    return ends


def survey(design: Design, bounds: Bounds, falling: Condition | None = None) -> Survey:
    rays = Rays(design)
    radii = _RINGS * rays.edge
    heights = rays.values(design.forms.lyapunov.parts[()], radii)
    if not heights.min() > 0:
        return Survey(0.0, 0.0, design.level, 0.0, 0.0)
    condition = falling or conditions.fall(design, design.forms, bounds)
    fall, push = rays.worst_case(condition.form, condition.facts, radii)
    failures = _failures((fall - design.severity * push) / heights, heights)
    middle = (design.inner + design.level) / 2 if design.inner else 0.0
    ends = _limit_ends(design, bounds, rays, heights)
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
    slack = np.nan_to_num(slack, nan=-1e100, neginf=-1e100, posinf=1e100)  # the model may be undefined out there
    fails = slack <= 0
    turns = fails[1:] != fails[:-1]
    before, after = slack[:-1][turns], slack[1:][turns]
    low, high = np.sqrt(heights[:-1][turns]), np.sqrt(heights[1:][turns])
    return np.concatenate([heights[fails], (low + (high - low) * before / (before - after)) ** 2])
