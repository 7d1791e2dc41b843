"""What a sampled certificate has beyond the fall of V: the levels for a start and for the guard, and the inner set."""

import math
from dataclasses import replace

import numpy as np

from offline.certificate import Certificate, GuardLevels
from offline.checker import claims
from offline.checker.arithmetic import Numbers, rationals, uppers
from offline.checker.claims import Claim, Sampled
from offline.checker.settling import settle
from offline.checker.squares import Rejected, rational
from offline.sos.layout import Condition, Fact
from offline.sos.programs import least_bound
from offline.synthesis import conditions
from offline.synthesis.design import Bounds, Design
from offline.synthesis.witnesses import Stored, stored, witnessed

EXPLORED_SHARE = 0.97  # of the level: beyond it only the certified controller acts
CATCH_SHARE = 0.8  # of the handover level
_LEAST_SHARE = 0.004  # of the level, for a handover level to be of use
_MARGIN = 1.003


def with_sampling(certificate: Certificate, design: Design, bounds: Bounds, falling: Condition) -> Certificate:
    """Raises Rejected where a witness is not found."""
    loop, sampling, n = bounds.loop, bounds.sampling, design.setting.n
    assert loop and sampling
    flow, witnesses = loop.estimator.tick.flow, dict(certificate.proof["witnesses"])

    inside = (Fact("outer", design.inner - design.forms.lyapunov), *falling.facts[1:])
    rise, witnesses["rise"] = _least(replace(falling, facts=inside), design)
    settled_level = (design.inner + max(rise, 0.0) * float(flow.seconds)) * (1 + 1e-12)
    if settled_level >= design.level:
        raise Rejected("one tick can leave the region")
    # The checker's level is the exact sum, which is a hair lower. The witness's margin covers that.
    small = replace(design, level=settled_level)
    ball = conditions.within("settled", lambda a: claims.within_ball(a, flow.domain, rational(0)), small, design.forms)
    radius = math.sqrt(_least(ball, design)[0]) * _MARGIN
    witnesses |= _proven("settled", lambda a: claims.within_ball(a, flow.domain, rational(radius)), small)
    room = (
        rationals(bounds.clamps, len(bounds.clamps), 2)
        - rationals(flow.inclusion.equilibrium[n:], len(bounds.clamps))[:, None]
    )
    settled = settle(loop, rational(radius), np.minimum(-room[:, 0], room[:, 1]))

    level = highest = design.level
    if loop.shift is not None:
        level = _highest_start(design, loop, loop.starting_steps, design.level)
        highest = _highest_end(design, loop, loop.shift_steps, design.level)
        witnesses |= _moved("start", design, loop, loop.starting_steps, level, design.level)
        witnesses |= _moved("outer", design, loop, loop.shift_steps, design.level, highest)
    inner_level = float(settled.level) if loop.shift is not None else min(float(settled.level), settled_level)
    if inner_level >= level:
        raise Rejected("the inner set is as large as the region")
    try:
        guards, more = _guards(design, loop, level, highest)
    except Rejected:  # the region is proven all the same, but no rig could tell that it is inside
        guards, more = None, {}

    errors = uppers(claims.stated_errors(loop)).astype(float).tolist()
    ends = flow.inclusion.equilibrium[:n, None] + np.outer(settled.box.astype(float) * (1 + 1e-9), [-1, 1])
    start = {"start_box": flow.start_box[:n].astype(float).tolist(), "start_radius": float(flow.start_radius)}
    return replace(
        certificate,
        level=level,
        outer_level=0.0 if loop.shift is None else highest,
        inner_level=inner_level,
        inner_set=tuple(
            (math.nextafter(low, -math.inf), math.nextafter(high, math.inf)) for low, high in ends.tolist()
        ),
        sampling=replace(sampling, estimation_error=tuple(errors[0]), staleness=tuple(errors[1]), guards=guards),
        proof={
            **certificate.proof,
            "domain": {**certificate.proof["domain"], **start},
            "axes": loop.estimator.axes.astype(float).tolist(),
            "shift": None if loop.shift is None else loop.shift.astype(float).tolist(),
            "weights": [shares.astype(float).tolist() for shares in loop.weights],
            "start_level": level,
            "rise": rise,
            "settled_radius": radius,
            "witnesses": witnesses | more,
        },
    )


def _guards(design: Design, loop: Sampled, level: float, highest: float) -> tuple[GuardLevels, Stored]:
    rounding = float(loop.rounding(loop.lyapunov))
    handover = _highest_start(design, loop, loop.guarded_steps, EXPLORED_SHARE * level)
    shifted_steps = np.hstack([loop.guarded_steps, loop.shift_steps])
    if loop.shift is not None:
        handover = min(handover, _highest_start(design, loop, shifted_steps, design.level))
    trip = max(_highest_end(design, loop, loop.judged_steps, highest), highest * _MARGIN)
    if handover - rounding < _LEAST_SHARE * level:
        raise Rejected("no estimate is safely inside")
    witnesses = _moved("handover", design, loop, loop.guarded_steps, handover, level)
    if loop.shift is not None:
        witnesses |= _moved("handback", design, loop, shifted_steps, handover, design.level)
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
