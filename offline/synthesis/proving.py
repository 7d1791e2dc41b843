"""Turns a design into a certificate: each bound that the search sampled is proven, and the levels are tightened."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from offline.certificate import Certificate, Sampling
from offline.sos.form import Form, degree_of, powers
from offline.sos.programs import Square, Witness, find_witness, least_bound
from offline.synthesis import conditions
from offline.synthesis.bounds import Bounds, Errors, find_bounds
from offline.synthesis.closed_loop import ClosedLoop
from offline.synthesis.design import Design, chart_for
from offline.synthesis.search import LEAST_INNER_SHARE, MOST_INNER_SHARE
from offline.synthesis.survey import survey

_LEVEL_TOLERANCE, _INNER_TOLERANCE = 0.002, 0.1
_MAX_STAGES = 3
Found = TypeVar("Found")
Stored = dict[str, Any]


@dataclass(frozen=True)
class _Stage:
    design: Design
    bounds_level: float
    bounds: Bounds
    witnesses: Mapping[str, Stored]


class _Unproven(Exception):
    pass


def prove(design: Design) -> Certificate | None:
    """A certificate at the design's level or a little below, not yet checked."""
    positive = find_witness(conditions.positive(design.forms), design.setting.solve)
    first = positive and _first_stage(design)
    if not positive or not first:
        return None
    stages, limits = [first[0]], first[1]
    while design.inner and len(stages) < _MAX_STAGES and (stage := _next_stage(stages[-1], design.level)):
        stages.append(stage)
    setting, model = design.setting, design.setting.model
    options = setting.problem.synthesis
    return Certificate(
        name=setting.problem.name,
        lyapunov=design.lyapunov,
        level=stages[0].design.level,
        inner_level=stages[-1].design.inner,
        controller=dict(zip(model.inputs, design.controller, strict=True)),
        model=model,
        state_limits=setting.state_limits,
        input_limits=setting.input_limits,
        angles=setting.problem.angles,
        input_as_state=options.input_as_state,
        confidence=options.confidence if model.unknown and options.eta is None else None,
        sampling=_sampling(design, stages[0].bounds.errors),
        proof={
            "disturbances": list(setting.disturbances),
            "taylor": [list(pair) for pair in setting.taylor],
            "positive": _stored(positive, design),
            "limits": limits,
            "stages": [_stored_stage(stage) for stage in stages],
        },
    )


def _nearest(attempt: Callable[[float], Found | None], start: float, end: float, tolerance: float) -> Found | None:
    """What `attempt` gives at about the first value, from `start` towards `end`, at which it gives anything."""
    span = math.log(end / start)
    failed, distance = 0.0, tolerance / 2
    while not (found := attempt(start * math.exp(math.copysign(min(distance, abs(span)), span)))):
        if distance >= abs(span):
            return None
        failed, distance = distance, 4 * distance
    distance = min(distance, abs(span))
    while distance - failed > tolerance:
        middle = (failed + distance) / 2
        if better := attempt(start * math.exp(math.copysign(middle, span))):
            found, distance = better, middle
        else:
            failed = middle
    return found


def _first_stage(design: Design) -> tuple[_Stage, Stored] | None:
    if not (stage := _bounded(design, None)):
        return None
    # The inner level is settled afterwards, so it must not hold the level back.
    wide = replace(design, inner=design.inner and min(2 * design.inner, (design.inner + design.level) / 2))

    def attempt(level: float) -> tuple[_Stage, Stored] | None:
        trial, limits = replace(wide, level=level), {}
        for condition in conditions.limits(trial, trial.forms):
            if not (witness := find_witness(condition, design.setting.solve)):
                return None
            limits[condition.name] = _stored(witness, trial)
        falling = _falling(stage, trial)
        return (falling, limits) if falling else None

    lowest = wide.inner / MOST_INNER_SHARE or 1e-3 * design.level
    found = _nearest(attempt, design.level, min(lowest, 0.999 * design.level), _LEVEL_TOLERANCE)
    if not found or not design.inner:
        return found
    return _tightened(found[0]) or found[0], found[1]


def _next_stage(last: _Stage, top_level: float) -> _Stage | None:
    """In the last inner set the state moves more slowly, so the errors are smaller, and so is the next inner set."""
    level = last.design.inner
    # Coordinates fitted to so small a set would shrink V's highest terms to almost nothing, and the margins with them.
    chart = chart_for(last.design.setting, last.design.lyapunov, math.sqrt(level * top_level))
    design = replace(last.design, chart=chart, level=level, inner=0.8 * level)
    stage = _bounded(design, last.bounds.errors)
    return stage and _tightened(stage)


def _tightened(stage: _Stage) -> _Stage | None:
    """The stage with about the lowest inner level that can be proven, if that is below its present one."""
    design = stage.design
    start = max(survey(design, stage.bounds).inner, LEAST_INNER_SHARE * design.level) * 1.04
    if start >= design.inner:
        return None
    return _nearest(lambda inner: _falling(stage, replace(design, inner=inner)), start, design.inner, _INNER_TOLERANCE)


def _falling(stage: _Stage, design: Design) -> _Stage | None:
    condition, loop = conditions.decrease(design, design.forms, stage.bounds)
    witness = find_witness(condition, design.setting.solve)
    if witness is None:
        return None
    return replace(stage, design=design, witnesses={**stage.witnesses, "decrease": _stored(witness, design, loop)})


def _bounded(design: Design, earlier: Errors | None) -> _Stage | None:
    """A stage with its bounds proven, and its decrease not yet."""
    solve, witnesses = design.setting.solve, {}
    found: dict[str, tuple[float, Witness, ClosedLoop | None]] = {}

    def upper_bound(name: str, form: Form, loop: ClosedLoop | None) -> float:
        result = least_bound(conditions.within(name, -form, design, design.forms, loop.facts if loop else ()), solve)
        if result is None:
            raise _Unproven
        found[name] = (*result, loop)
        return result[0]

    try:
        bounds = find_bounds(design, upper_bound, earlier)
    except _Unproven:
        return None
    for name, (bound, witness, loop) in found.items():
        if bounds.errors and name.startswith("rate"):
            # One rate bounds both sides. The side with room to spare keeps it in its Gram matrix's constant entry.
            gram = witness.square.gram.copy()
            gram[0, 0] += bounds.errors.rates[int(name.split()[1])] - bound
            witness = replace(witness, square=Square(witness.square.basis, gram))
        witnesses[name] = _stored(witness, design, loop)
    return _Stage(design, design.level, bounds, witnesses)


def _sampling(design: Design, errors: Errors | None) -> Sampling | None:
    setting, hardware = design.setting, design.setting.hardware
    if hardware is None or errors is None:
        return None
    return Sampling(
        rate_hz=hardware.rate_hz,
        delay_ticks=hardware.delay_ticks,
        encoders=setting.encoders,
        window_ticks=errors.window_ticks,
        state_error=tuple(hardware.state_error.get(name, 0.0) for name in setting.model.states),
        input_error=tuple(map(setting.input_error, range(len(design.controller)))),
        estimation_error=tuple((errors.estimation * (1 + 1e-12)).tolist()),
        staleness=tuple((errors.staleness * (1 + 1e-12)).tolist()),
    )


def _stored_stage(stage: _Stage) -> Stored:
    stored = {"level": stage.design.level, "inner_level": stage.design.inner, "bounds_level": stage.bounds_level}
    errors, more = stage.bounds.errors, Stored(reach=list(stage.bounds.reach))
    if errors:
        more |= {
            "box": errors.box.tolist(),
            "axes": errors.axes.tolist(),
            "rates": errors.rates.tolist(),
            "weights": [w.tolist() for w in errors.weights],
        }
    return {**stored, **more, "witnesses": dict(stage.witnesses)}


def _stored(witness: Witness, design: Design, loop: ClosedLoop | None = None) -> Stored:
    n, disturbances = design.setting.n, range(len(design.setting.disturbances))

    def square(each: Square) -> Stored:
        basis = [
            [*monomial, *map(key.count, disturbances)]
            for key, positions in each.basis.groups
            for monomial in powers(n, degree_of(n, positions[-1] + 1))[list(positions)].tolist()
        ]
        return {"basis": basis, "gram": each.gram.tolist()}

    return {
        "frame": design.chart.frame.tolist(),
        "scales": dict(loop.scales) if loop else {},
        **square(witness.square),
        "multipliers": {name: square(multiplier) for name, multiplier in witness.multipliers.items()},
    }
