"""Fits a rig's logs with the inputs that really acted, and names what its driver or its surroundings add."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from offline.learning import causes
from offline.learning.causes.effects import FORCES, Effect, Kind, acting_inputs
from offline.learning.findings import Check
from offline.learning.gp import rms
from offline.learning.linearised import linearised
from offline.learning.motion import Layout
from offline.learning.result import Fit
from offline.log import Log
from offline.problems.problem import Problem

_SETTLED = 0.02  # of what the effects do to the inputs: a second estimate that moves them less needs no further fit
_SAME_RATE = 0.02
_REACH_WITHOUT_LIMIT = 2.0  # times the farthest value in the logs


def diagnosed(
    problem: Problem, logs: Sequence[Log], fitted: Fit, refit: Callable[[Sequence[Log]], Fit]
) -> tuple[Sequence[Log], Fit]:
    """The logs with the inputs that acted, and their fit. `fitted` is that of the commands."""
    hardware, motions = problem.hardware, fitted._motions
    if not (hardware and motions and fitted._layout):
        return logs, fitted
    layout = fitted._layout
    signals = causes.Signals.of(motions, layout, problem.limits_of((*problem.states, *problem.inputs)))
    is_ticked = all(each.held and abs(each.step * hardware.rate_hz - 1) < _SAME_RATE for each in motions)
    kinds = [kind for kind in Kind if is_ticked or kind not in causes.TIMING]

    def search(latest: Fit) -> list[Effect]:
        view: Layout = dataclasses.replace(layout, model=linearised(latest.model))
        drifts = {
            view.states.index(each.state): each._regression.drifting for each in latest.equations if each._regression
        }
        return causes.find_effects(motions, view, signals, kinds, drifts, hardware.outside_delay_ticks)

    def with_effects(effects: Sequence[Effect]) -> list[Log]:
        driven = causes.driven_logs(motions, signals, effects, problem.inputs)
        by_original = {id(motion.log): log for motion, log in zip(motions, driven, strict=True)}
        return [by_original.get(id(log), log) for log in logs]

    effects, acted = search(fitted), logs
    if any(each.kind not in FORCES for each in effects):
        # The first fit's gain is bent by the very effects, and their sizes go with the gain. So they are sought again.
        first = acting_inputs(signals, effects)
        fitted = refit(acted := with_effects(effects))
        effects = search(fitted) or effects
        if rms(acting_inputs(signals, effects) - first) > _SETTLED * rms(first - signals.commands):
            fitted = refit(acted := with_effects(effects))
    # Another program may log a command when it is computed, where the rig logs it when it is due to act.
    spare = 0 if np.all([log.held_inputs for log in logs]) else hardware.delay_ticks
    effects = [_held_to_the_limit(each, signals, fitted) if each.kind == Kind.PULL else each for each in effects]
    found, equations = causes.findings_of(problem, effects, spare), [each.state for each in fitted.equations]
    powers = [causes.power_advice(problem, each, equations) for each in effects if each.kind == Kind.POWER]
    others = fitted.check.findings
    if any(each.name == "range" and not each.ok for each in found):  # their advice, to widen the prior, would hide it
        others = tuple(each for each in others if each.ok or each.name == "step")
    limits = causes.trusted_limits(problem, effects)
    check, hints = Check((*found, *others)), (*powers, *fitted.hints)
    return acted, dataclasses.replace(fitted, check=check, trusted_limits=limits, hints=hints)


def _held_to_the_limit(pull: Effect, signals: causes.Signals, fitted: Fit) -> Effect:
    """A region reaches beyond the data, so a force that the band holds there may yet leave it further out."""
    model, seen = fitted.model, (pull.side * signals.within_limits(pull.state)).max()
    farthest = min(abs(signals.room[pull.state, int(pull.side > 0)]), _REACH_WITHOUT_LIMIT * seen)
    state = model.operating_point[: len(model.states)].copy()
    state[pull.state] += pull.side * farthest
    bands = model.bound(state)[[model.states.index(each.state) for each in fitted.equations]]
    leaves = bool(np.any(np.abs(pull.sizes) * (farthest - pull.shape) > bands))
    return dataclasses.replace(pull, is_beyond_band=pull.is_beyond_band or leaves)
