"""Turns a design into a certificate: each bound that the search sampled is proven, and the levels are tightened."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from offline.certificate import Certificate
from offline.checker.format2 import claims
from offline.checker.squares import Rejected, rational
from offline.checker.verdict import verify
from offline.polynomial import centred
from offline.synthesis.designs import conditions
from offline.synthesis.designs.design import Bounds, Design
from offline.synthesis.designs.witnesses import Stored, witnessed
from offline.synthesis.proving.levels import lowest_inner, nearest
from offline.synthesis.proving.sampled_levels import with_sampling
from offline.synthesis.sampled.bounds import exactly, find_bounds
from offline.synthesis.search.alternation import MOST_INNER_SHARE

_LEVEL_TOLERANCE = 0.002
_FOR_A_DOMAIN = 0.95  # of the level: if the region leaves its domain even so, a lesser design is tried


def checked_proof(design: Design) -> Certificate | None:
    """None unless the exact checker accepts it."""
    certificate = prove(design)
    return certificate if certificate and verify(certificate) else None


def prove(design: Design) -> Certificate | None:
    """A certificate at the design's level or a little below, not yet checked."""
    positive = witnessed([conditions.positive(design.forms)], design)
    if not positive:
        return None
    if not (found := design.bounds or find_bounds(design)):
        return None
    bounds = exactly(found)
    within = functools.cache(functools.partial(_within_domain, design, bounds))
    if nearest(within, design.level, _FOR_A_DOMAIN * design.level, _LEVEL_TOLERANCE) is None:
        return None
    highest = _highest(design, bounds, within)
    return _completed(highest[0], bounds, positive | highest[1]) if highest else None


def _completed(design: Design, bounds: Bounds, witnesses: Stored) -> Certificate | None:
    """`witnesses` prove the region. This adds what lies within it."""
    if design.inner and (lowest := lowest_inner(design, bounds)):
        design, witnesses = lowest[0], {**witnesses, **lowest[1]}
    certificate = _certificate(design, bounds, witnesses)
    try:
        return with_sampling(certificate, design, bounds) if bounds.loop else certificate
    except Rejected:
        return None


def _within_domain(design: Design, bounds: Bounds, level: float) -> Stored | None:
    design, domain, loop = replace(design, level=level), bounds.inclusion.domain, bounds.loop
    if domain is None:
        return {}
    if loop:
        flow = loop.estimator.tick.flow
        named = claims.within_domain(domain, flow.start_box[: design.setting.n], flow.start_radius, loop.lag_steps)
    else:
        named = claims.within_domain(domain, domain.box, rational(1))
    return witnessed((conditions.within(*each, design, design.forms) for each in named.items()), design)


def _highest(design: Design, bounds: Bounds, within: Callable[[float], Stored | None]) -> tuple[Design, Stored] | None:
    # The inner level is settled afterwards, so it must not hold the level back.
    wide = replace(design, inner=design.inner and min(2 * design.inner, (design.inner + design.level) / 2))

    def attempt(level: float) -> tuple[Design, Stored] | None:
        if (contained := within(level)) is None:  # a witness is for one level only
            return None
        trial = replace(wide, level=level)
        limits = conditions.limits(trial, trial.forms, bounds, clamped=True)
        found = witnessed([*limits, *conditions.decreases(trial, trial.forms, bounds)], trial)
        return (trial, contained | found) if found else None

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
        **({"saturates": True} if setting.saturates else {}),
        **({"input_room": list(map(list, setting.input_limits))} if bounds.clamps != setting.input_limits else {}),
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
        format=3 if setting.saturates else 2,
    )
