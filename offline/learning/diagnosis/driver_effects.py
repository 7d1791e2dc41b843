"""Fits a rig's logs with the inputs that really acted, and finds what its driver or its surroundings add."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from offline.learning.diagnosis import causes
from offline.learning.diagnosis.causes.effects import FORCES, Effect, Kind, acting_inputs
from offline.learning.findings import Check
from offline.learning.gp import rms
from offline.learning.regression.breakaway import BREAKAWAY, dry_friction
from offline.learning.regression.linearised import linearised
from offline.learning.result import Fit
from offline.learning.signals.motion import Layout
from offline.log import Log
from offline.problems.model import Model
from offline.problems.problem import Problem

_SETTLED = 0.02  # of what the effects do to the inputs: a second estimate that moves them less needs no further fit
_SAME_RATE = 0.02


def drive_effects(
    problem: Problem, logs: Sequence[Log], fitted: Fit, refit: Callable[[Sequence[Log]], Fit]
) -> tuple[Sequence[Log], Fit, list[Effect]]:
    """The logs with the inputs that acted, their fit, and the effects. `fitted` is that of the commands."""
    hardware, motions = problem.hardware, fitted._motions
    assert hardware and fitted._layout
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
    if any(each.kind in FORCES for each in effects):
        view = dataclasses.replace(layout, model=linearised(fitted.model))
        effects = [_extrapolated(each, signals, view, fitted) for each in effects]
    return acted, fitted, effects


def with_forces(problem: Problem, fitted: Fit, effects: Sequence[Effect]) -> Fit:
    """The fit with limits short of the forces that its model lacks."""
    equations = [each.state for each in (fitted._as_filed or fitted).equations]  # in which the effects were sought
    effects = [each for each in effects if not _may_be_sticking(each, fitted.model, equations)]
    found = causes.findings_of(problem, effects)
    powers = [causes.power_advice(problem, each, equations) for each in effects if each.kind == Kind.POWER]
    others = fitted.check.findings
    if any(each.name == "range" and not each.ok for each in found):  # their advice, to widen the prior, would hide it
        others = tuple(each for each in others if each.ok or each.name == "step")
    limits = {**causes.trusted_limits(problem, effects), **fitted.trusted_limits}
    check, hints = Check((*found, *others)), (*powers, *fitted.hints)
    notes = (*fitted.notes, *causes.limit_notes(problem, effects))
    return dataclasses.replace(fitted, check=check, trusted_limits=limits, hints=hints, notes=notes)


def _may_be_sticking(effect: Effect, model: Model, equations: Sequence[str]) -> bool:
    """A machine stops where it goes farthest, and friction at rest then passes for a stiff pull."""
    if effect.kind != Kind.PULL:
        return False
    velocity, rows = model.rate_state(effect.state), [model.states.index(name) for name in equations]
    return velocity is not None and all(effect.peaks <= (1 + BREAKAWAY) * dry_friction(model, velocity)[rows])


def _visits(pull: Effect, signals: causes.Signals) -> int:
    """How often the position went well past the start of a pull, and came back."""
    distances = pull.side * signals.within_limits(pull.state) - pull.shape
    is_far = distances > distances.max() / 2
    sides = is_far[is_far | (distances < 0)].astype(int)
    return int(np.sum(np.diff(sides, prepend=0) > 0))


def _extrapolated(effect: Effect, signals: causes.Signals, view: Layout, fitted: Fit) -> Effect:
    if effect.kind not in FORCES:
        return effect
    ends = causes.band_ends(effect, signals, view, fitted)
    if effect.kind == Kind.PULL:
        # What was met only once may have been a hand. That refutes nothing, though a region still stays short of it.
        is_sure = fitted.refuted or _visits(effect, signals) > 1
        return dataclasses.replace(effect, is_large=is_sure and (effect.is_large or effect.side in ends))
    return dataclasses.replace(effect, band_ends=tuple(ends.items()))
