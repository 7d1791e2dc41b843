"""Estimates from sample points where a design's conditions end, so that the level step needs a solve and no search."""

import functools
from dataclasses import dataclass

import numpy as np

from offline.polynomial import Array
from offline.synthesis.designs import conditions
from offline.synthesis.designs.design import Bounds, Design, is_odd
from offline.synthesis.designs.rays import Rays

_NEXT_TO_REST = 1e-6  # of the first ring: dry friction has its sign there, and nothing else acts
_HUGE = 1e100  # stands for infinity, where two slacks are interpolated
# Shares of the way to the edge. They are dense near the edge, and near the origin too if an inner set lies there.
_OUTER_RINGS = (0.35, 0.45, 0.55, 0.65, 0.73, 0.8, 0.86, 0.91, 0.96, 1.0, 1.05, 1.1)
_RINGS = np.array([0.003, 0.05, 0.15, 0.25, *_OUTER_RINGS])[:, None]
_RINGS_WITH_INNER_SET = np.array([*np.geomspace(0.003, 0.25, 12), 0.3, 0.35, 0.4, *_OUTER_RINGS[1:]])[:, None]


@dataclass(frozen=True)
class Survey:
    """Optimistic, since samples can miss a violation. Each figure is for the others as the design has them."""

    level: float  # the lowest value of V, above the inner set, at which a condition fails; looks a little past the edge
    room: float  # the same for the limits alone
    inner: float  # the highest value of V, near the inner set, at which V may rise
    severity: float  # the share of the disturbances that V's fall outweighs
    severity_at_origin: float


def _rings(design: Design) -> Array:
    return _RINGS_WITH_INNER_SET if design.inner else _RINGS


def nominal_level(design: Design) -> float:
    """`Survey.level` for the model's mean under continuous control, without what pushes at the equilibrium too."""
    rays, model, n = Rays(design), design.setting.model, design.setting.n
    radii = _rings(design) * rays.edge
    heights, offsets = rays.values(design.forms.lyapunov.parts[()], radii), rays.points(radii)
    if not heights.min() > 0:
        return 0.0
    inputs = np.zeros((*radii.shape, len(design.controller)))
    for k, law in enumerate(design.forms.controller):
        inputs[..., k] = rays.values(law.parts[()], radii)
    if design.setting.saturates:
        inputs = np.clip(inputs, *design.setting.room[n])
    centre, held = np.split(model.operating_point, [n])
    rates = model.mean(centre + offsets, held + inputs)
    if design.setting.has_inner_set:
        rates -= model.mean(centre + _NEXT_TO_REST * offsets[0], held)
    slopes = [design.forms.lyapunov.derivative(column) for column in design.chart.inverse.T]
    fall = -sum(rays.values(slope.parts[()], radii) * rates[..., i] for i, slope in enumerate(slopes))
    return float(_failures(fall / heights, heights).min(initial=_limit_end(design, None, rays, heights)))


def _limit_end(design: Design, bounds: Bounds | None, rays: Rays, heights: Array) -> float:
    """The lowest value of V at which a limit fails, or where the rings end."""
    radii, end = _rings(design) * rays.edge, float(heights[-1].min())
    limits = conditions.limits(design, design.forms, bounds)
    # Where the rays come in opposite pairs, a limit's mirror image ends where it does.
    for limit in limits if rays.is_halved else conditions.without_mirrors(limits):
        is_linear = limit.form.parts.keys() == {()} and limit.form.degree() == 1
        if is_linear and rays.values(limit.form.parts[()], radii[[0, -1]]).min() > 0:
            continue  # what is linear along a ray and holds at both ends holds between them
        room, push = rays.worst_case(limit.form, limit.facts, radii)
        end = float(_failures(room - push, heights).min(initial=end))
    return end


@functools.lru_cache(maxsize=8)  # a step surveys its design, and so does the level step after it
def survey(design: Design, bounds: Bounds) -> Survey:
    rays = Rays(design, is_halved=is_odd(design, bounds))
    radii = _rings(design) * rays.edge
    heights = rays.values(design.forms.lyapunov.parts[()], radii)
    if not heights.min() > 0:
        return Survey(0.0, 0.0, design.level, 0.0, 0.0)
    fall, push = _worst_fall(design, bounds, rays, radii)
    failures = _failures((fall - design.severity * push) / heights, heights)
    middle = (design.inner + design.level) / 2 if design.inner else 0.0
    room = _limit_end(design, bounds, rays, heights)
    with np.errstate(over="ignore"):
        ratios = fall / np.maximum(push, np.finfo(float).tiny)
    return Survey(
        level=float(failures[failures > middle].min(initial=room)),
        room=room,
        inner=float(failures[failures <= middle].max(initial=0.0)),
        severity=float(ratios[(heights >= design.inner) & (_rings(design) <= 1)].min()),
        severity_at_origin=float(ratios[0].min()),
    )


def _worst_fall(design: Design, bounds: Bounds, rays: Rays, radii: Array) -> tuple[Array, Array]:
    """`Rays.worst_case` at each point, in the regime that the point lies in."""
    first, *saturated = conditions.falls(design, design.forms, bounds)
    worst = np.array(rays.worst_case(first.form, first.facts, radii))
    for condition in saturated:
        within = rays.values(condition.facts[1].form.parts[()], radii) >= 0
        worst = np.where(within, rays.worst_case(condition.form, condition.facts, radii), worst)
    return worst[0], worst[1]


def _failures(slack: Array, heights: Array) -> Array:
    """The values of V at points where the slack is not positive, and where it changes sign along a ray."""
    fails = ~(slack > 0)  # the model may be undefined out there, which gives NaN
    failing = np.flatnonzero(fails.any(axis=0))
    slack, heights, fails = slack[:, failing], heights[:, failing], fails[:, failing]
    slack = np.fmin(np.fmax(slack, -_HUGE), _HUGE)
    turns = fails[1:] != fails[:-1]
    before, after = slack[:-1][turns], slack[1:][turns]
    low, high = np.sqrt(heights[:-1][turns]), np.sqrt(heights[1:][turns])
    return np.concatenate([heights[fails], (low + (high - low) * before / (before - after)) ** 2])
