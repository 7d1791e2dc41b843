"""What a sampled certificate has beyond the fall of V: the levels for a start and for the guard, and the inner set."""

import math
from dataclasses import replace

import numpy as np

from offline.certificate import Certificate, GuardLevels
from offline.checker.arithmetic import Numbers, uppers
from offline.checker.format2 import claims
from offline.checker.format2.claims import Claim, Sampled
from offline.checker.format2.settling import Settled, settle
from offline.checker.squares import Rejected, rational
from offline.sos.layout import Condition
from offline.sos.programs import least_bound
from offline.synthesis.designs import conditions
from offline.synthesis.designs.design import Bounds, Design, chart_for
from offline.synthesis.designs.witnesses import Stored, stored, witnessed
from offline.synthesis.proving.levels import lowest_inner
from offline.synthesis.sampled.bounds import later_bounds

EXPLORED_SHARE = 0.97  # of the level: beyond it only the certified controller acts
CATCH_SHARE = 0.8  # of the handover level
_LEAST_SHARE = 0.004  # of the level, for a handover level to be of use
_MARGIN = 1.003
_MOST_LATER_STAGES = 3
_STALLED_SHARE = 0.3  # of a stage's last level: where the impulse response gets no lower, another stage is tried


def with_sampling(certificate: Certificate, design: Design, bounds: Bounds) -> Certificate:
    """Raises Rejected where a witness is not found."""
    loop, sampling = bounds.loop, bounds.sampling
    assert loop and sampling
    first = _stage(design, bounds, certificate.proof["witnesses"])
    level = highest = design.level
    if not loop.is_of_the_state:
        level = _highest_start(design, loop, loop.starting_steps, design.level)
        highest = _highest_end(design, loop, loop.lag_steps, design.level)
        first["witnesses"] |= _moved("start", design, loop, loop.starting_steps, level, design.level)
        first["witnesses"] |= _moved("outer", design, loop, loop.lag_steps, design.level, highest)
    try:
        guards, witnesses = _guards(design, loop, level, highest)
    except Rejected:  # the region is proven all the same, but no rig could tell that it is inside
        guards, witnesses = None, {}
    first["witnesses"] |= witnesses

    stages = [first]
    while True:
        small = replace(design, level=stages[-1]["kept_level"])
        radius, witnesses, settled = _settled(small, bounds)
        has_stalled = float(settled.level) > _STALLED_SHARE * small.level
        later = has_stalled and len(stages) <= _MOST_LATER_STAGES and _later_stage(small, bounds, design.level)
        if not later:
            break
        stages, bounds = [*stages, later[0]], later[1]
    stages[-1]["witnesses"] |= witnesses
    inner_level = min(float(settled.level), small.level) if loop.is_of_the_state else float(settled.level)
    if inner_level >= level:
        raise Rejected("the ultimate bound is as large as the region")

    errors = uppers(claims.stated_errors(loop)).astype(float).tolist()
    lag = loop.estimator.tick.flow.inclusion.lag
    ends = certificate.equilibrium[:, None] + np.outer(settled.box.astype(float) * (1 + 1e-9), [-1, 1])
    return replace(
        certificate,
        level=level,
        outer_level=0.0 if loop.is_of_the_state else highest,
        inner_level=inner_level,
        inner_set=tuple((low, high) for low, high in np.nextafter(ends, [-np.inf, np.inf]).tolist()),
        sampling=replace(sampling, estimation_error=tuple(errors[0]), staleness=tuple(errors[1]), guards=guards),
        proof={
            **certificate.proof,
            **first,
            "axes": loop.estimator.axes.astype(float).tolist(),
            "shift": None,
            **({"lag": lag.to_json()} if lag else {}),
            "start_level": level,
            "later": stages[1:],
            "settled_radius": radius,
        },
    )


def _stage(design: Design, bounds: Bounds, witnesses: Stored) -> Stored:
    """As it is stored. `witnesses` show that V falls down to the design's inner level."""
    assert bounds.loop
    loop, flow, (rise, rises) = bounds.loop, bounds.loop.estimator.tick.flow, _most_rise(design, bounds)
    kept_level = (design.inner + max(rise, 0.0) * float(flow.seconds)) * (1 + 1e-12)
    if kept_level >= design.level:
        raise Rejected("one tick can take V from the inner level past the outer one")
    return {
        "domain": flow.domain.to_json(),
        "start_box": flow.start_box[: design.setting.n].astype(float).tolist(),
        "start_radius": float(flow.start_radius),
        "weights": [shares.astype(float).tolist() for shares in loop.weights],
        "inner_level": design.inner,
        "rise": rise,
        "kept_level": kept_level,
        "witnesses": witnesses | rises,
    }


def _most_rise(design: Design, bounds: Bounds) -> tuple[float, Stored]:
    """Of V in a second, below the inner level. A regime that lies outside has no least bound, but admits any."""
    inside = replace(design, level=design.inner)
    rises = [
        replace(each, name=each.name.replace("decrease", "rise"))
        for each in conditions.falls(inside, design.forms, bounds)
    ]
    most, witness = _least(rises[0], design)
    found = {rises[0].name: witness}
    for rise in rises[1:]:
        if within := witnessed([replace(rise, form=rise.form + most)], design):
            found |= within
        else:
            own, found[rise.name] = _least(rise, design)
            most = max(most, own)
    return most, found


def _later_stage(design: Design, earlier: Bounds, top_level: float) -> tuple[Stored, Bounds] | None:
    # Coordinates fitted to so small a set would shrink V's highest terms to almost nothing, and the margins with them.
    chart = chart_for(design.setting, design.lyapunov, math.sqrt(design.level * top_level))
    design = replace(design, chart=chart, inner=0.8 * design.level)
    try:
        bounds = later_bounds(design.rounded(), earlier)
        assert bounds.loop and earlier.loop
        named = claims.within_later_domain(bounds.loop.estimator.tick.flow, earlier.loop)
        contained = witnessed((conditions.within(*each, design, design.forms) for each in named.items()), design)
        lowest = contained and lowest_inner(design, bounds)
        if not contained or not lowest:
            return None
        return _stage(lowest[0], bounds, contained | lowest[1]), bounds
    except Rejected:
        return None


def _settled(design: Design, bounds: Bounds) -> tuple[float, Stored, Settled]:
    """The radius in y of the design's region, its witness, and where the loop ends from there."""
    assert bounds.loop
    domain = bounds.loop.domain
    ball = conditions.within("settled", lambda a: claims.within_ball(a, domain, rational(0)), design, design.forms)
    radius = math.sqrt(_least(ball, design)[0]) * _MARGIN
    witnesses = _proven("settled", lambda a: claims.within_ball(a, domain, rational(radius)), design)
    return radius, witnesses, settle(bounds.loop, rational(radius), bounds.clamps)


def _guards(design: Design, loop: Sampled, level: float, highest: float) -> tuple[GuardLevels, Stored]:
    rounding = float(loop.rounding(loop.lyapunov))
    handover = _highest_start(design, loop, loop.guarded_steps, EXPLORED_SHARE * level)
    trip = max(_highest_end(design, loop, loop.judged_steps, highest), highest * _MARGIN)
    if handover - rounding < _LEAST_SHARE * level:
        raise Rejected("no estimate is safely inside")
    witnesses = _moved("handover", design, loop, loop.guarded_steps, handover, level)
    witnesses |= _moved("trip", design, loop, loop.judged_steps, highest, trip)
    return GuardLevels(CATCH_SHARE * (handover - rounding), handover - rounding, trip + rounding), witnesses


def _least(condition: Condition, design: Design) -> tuple[float, Stored]:
    found = least_bound(condition, design.setting.solve)
    if found is None:
        raise Rejected(f"{condition.name} has no bound")
    return found[0], stored(found[1], condition, design)


def _proven(name: str, claim: Claim, design: Design) -> Stored:
    found = witnessed([conditions.within(name, claim, design, design.forms)], design)
    if found is None:
        raise Rejected(f"{name} has no witness")
    return found


def _moved(name: str, design: Design, loop: Sampled, steps: Numbers, start: float, end: float) -> Stored:
    return _proven(name, lambda a: end - claims.moved_value(a, loop, steps), replace(design, level=start))


def _highest_end(design: Design, loop: Sampled, steps: Numbers, start: float) -> float:
    """The most that V can be within these steps of where it is at most `start`."""
    below = replace(design, level=start)
    condition = conditions.within("moved", lambda a: -claims.moved_value(a, loop, steps), below, design.forms)
    return _least(condition, design)[0] * _MARGIN


def _highest_start(design: Design, loop: Sampled, steps: Numbers, end: float) -> float:
    """About the highest level from which these steps keep V at most `end`. Roots of levels go about as distances."""
    low, high, start = 0.0, end, end
    for _ in range(10):
        reached = _highest_end(design, loop, steps, start)
        low, high = (start, high) if reached <= end else (low, start)
        if 0.99 * end < reached <= end or high < _LEAST_SHARE * end:
            break
        guess = max(math.sqrt(start) + math.sqrt(0.996 * end) - math.sqrt(reached), 0.0) ** 2
        start = guess if low < guess < high else ((math.sqrt(low) + math.sqrt(high)) / 2) ** 2
    if not low:
        raise Rejected("the errors are as large as the region")
    return low
