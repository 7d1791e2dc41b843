"""Turns a design into a certificate: each bound that the search sampled is proven, and the levels are tightened."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from offline.certificate import Certificate
from offline.checker import claims
from offline.checker.arithmetic import rationals
from offline.checker.squares import Rejected
from offline.polynomial import centred
from offline.sos.layout import Condition
from offline.synthesis import conditions
from offline.synthesis.bounds import SLACK, exactly, find_bounds
from offline.synthesis.design import Bounds, Design
from offline.synthesis.levels import lowest_inner, nearest
from offline.synthesis.sampled_levels import with_sampling
from offline.synthesis.search import MOST_INNER_SHARE
from offline.synthesis.witnesses import Stored, witnessed

_LEVEL_TOLERANCE = 0.002


def prove(design: Design) -> Certificate | None:
    """A certificate at the design's level or a little below, not yet checked."""
    witnesses = witnessed([conditions.positive(design.forms)], design)
    bounded = witnesses and _bounded(design)
    if not witnesses or not bounded:
        return None
    bounds, falling = bounded[0], conditions.fall(design, design.forms, bounded[0])
    highest = _highest(design, bounds, falling)
    if not highest:
        return None
    design, witnesses = highest[0], {**witnesses, **bounded[1], **highest[1]}
    if design.inner and (lowest := lowest_inner(design, bounds, falling)):
        design, witnesses = lowest[0], {**witnesses, **lowest[1]}
    certificate = _certificate(design, bounds, witnesses)
    try:
        return with_sampling(certificate, design, bounds, falling) if bounds.loop else certificate
    except Rejected:
        return None


def _bounded(design: Design) -> tuple[Bounds, Stored] | None:
    """Bounds whose domain is proven to hold the region. The search's own come first, as its witnesses were for them."""

    def candidates() -> Iterable[Bounds | None]:
        yield design.bounds
        yield from (find_bounds(design, None, slack) for slack in (SLACK, 1.2, 1.6))

    for bounds in map(exactly, filter(None, candidates())):
        if (domain := bounds.inclusion.domain) is None:
            return bounds, {}
        flow = bounds.loop and bounds.loop.estimator.tick.flow
        box, radius = (
            (flow.start_box[: design.setting.n], flow.start_radius) if flow else (domain.box, rationals([1], 1)[0])
        )
        named = claims.within_domain(domain, box, radius, bounds.loop.shift_steps if bounds.loop else None)
        if found := witnessed((conditions.within(*each, design, design.forms) for each in named.items()), design):
            return bounds, found
    return None


def _highest(design: Design, bounds: Bounds, falling: Condition) -> tuple[Design, Stored] | None:
    # The inner level is settled afterwards, so it must not hold the level back.
    wide = replace(design, inner=design.inner and min(2 * design.inner, (design.inner + design.level) / 2))

    def attempt(level: float) -> tuple[Design, Stored] | None:
        trial = replace(wide, level=level)
        limits = conditions.limits(trial, trial.forms, bounds, clamped=True)
        found = witnessed([*limits, conditions.decrease(trial, trial.forms, bounds, falling)], trial)
        return (trial, found) if found else None

    lowest = wide.inner / MOST_INNER_SHARE or 1e-3 * design.level
    return nearest(attempt, design.level, min(lowest, 0.999 * design.level), _LEVEL_TOLERANCE)


def _certificate(design: Design, bounds: Bounds, witnesses: Stored) -> Certificate:
    setting, model, domain = design.setting, design.setting.model, bounds.inclusion.domain
    options, (centre, held) = setting.problem.synthesis, np.split(model.operating_point, [setting.n])
    proof: dict[str, Any] = {
        "level": design.level,
        "inner_level": design.inner,
        "degrees": list(setting.degrees),
        "precision": setting.precision,
        "channels": setting.channels.tolist(),
        "domain": domain and domain.to_json(),
        "witnesses": witnesses,
    }
    laws = zip(model.inputs, design.controller, held, strict=True)
    return Certificate(
        name=setting.problem.name,
        lyapunov=centred(design.lyapunov, centre),
        level=design.level,
        inner_level=design.inner,
        controller={name: centred(law, centre, at) for name, law, at in laws},
        model=model,
        state_limits=setting.state_limits,
        input_limits=bounds.clamps,
        angles=setting.problem.angles,
        input_as_state=options.input_as_state,
        confidence=options.confidence if model.is_uncertain and options.eta is None else None,
        proof=proof,
    )
