"""Fits a rig's logs together with what its bench adds to the model."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from offline.learning.bench import joints
from offline.learning.bench.allowances import IN_THE_BOUNDS, Allowances
from offline.learning.bench.exercised import beyond_the_logs
from offline.learning.bench.fits import floors, layout_of, regressions_of, stated_errors
from offline.learning.bench.joints import JointTerm
from offline.learning.bench.least_bounds import least_bounds
from offline.learning.bench.remainder import remainder
from offline.learning.bench.sensors import Calibration, calibrate
from offline.learning.bench.undisturbed import is_like_a_region, quickest, undisturbed
from offline.learning.diagnosis.causes.effects import FORCES, Kind
from offline.learning.diagnosis.driver_effects import drive_effects, with_forces
from offline.learning.findings import Check, Finding
from offline.learning.measured import AS_A_TERM
from offline.learning.result import Fit
from offline.learning.signals.motion import Layout
from offline.log import Log
from offline.polynomial import Array
from offline.problems.problem import Problem

Refit = Callable[[Problem, Sequence[Log]], Fit]

_PASSES = 2  # a large term can hide a smaller one
_LEAST_GAIN = 1 / 3  # of the file's: no gearbox loses more, and a slip of unit is likelier
_GAIN_DEVIATION = 0.25
_WITHOUT_A_LIMIT = 4.0  # times the farthest that the logs went


def measured(problem: Problem, logs: Sequence[Log], fitted: Fit, refit: Refit) -> tuple[Sequence[Log], Fit]:
    """The logs as perfect sensors and drivers would have given them, and their fit. `fitted` is that of the logs."""
    if not (problem.hardware and problem.inputs and fitted._motions and fitted._layout):
        return logs, fitted
    allowances = Allowances(problem, fitted._layout)
    # Another program may log a command when it is computed, where the rig logs it when it is due to act.
    spare_ticks = 0 if all(log.held_inputs for log in logs) else problem.hardware.delay_ticks
    read = logs
    logs, fitted, effects = drive_effects(problem, read, fitted, lambda acted: refit(problem, acted))
    if not problem.synthesis.input_as_state:  # its proof has no place for a push
        as_filed, calibration = fitted, _calibration(problem, fitted)
        logs, is_stale = _corrected(logs, fitted, calibration), bool(calibration.parts)
        if is_stale and any(effect.kind in (Kind.COGGING, *FORCES) for effect in effects):
            # These go with the true position, and a bent reading can pass for one of them.
            read, is_stale = _corrected(read, fitted, calibration), False
            logs, fitted, effects = drive_effects(
                problem, read, refit(problem, read), lambda acted: refit(problem, acted)
            )
        allowances.add_drive(effects, spare_ticks)
        amended, fitted = _with_joints(problem, logs, fitted, refit, allowances, is_stale)
        allowances.add_calibration(calibration, fitted.model)
        is_same = fitted is as_filed
        fitted, allowances = _with_remainder(amended, fitted, allowances)
        if not is_same:
            fitted = dataclasses.replace(fitted, _as_filed=dataclasses.replace(as_filed, _motions=()))
    else:
        allowances.add_drive(effects, spare_ticks)
    bench = allowances.bench()
    findings = allowances.excesses(bench)
    if bench.measurements and not findings:
        findings = [Finding("bench", True, "What was measured is no more than a bench can have.")]
    fitted = dataclasses.replace(fitted, bench=bench, check=Check((*fitted.check.findings, *findings)))
    return logs, with_forces(problem, fitted, effects)


def _with_remainder(problem: Problem, fitted: Fit, allowances: Allowances) -> tuple[Fit, Allowances]:
    """A rig's own run starts small, and is checked again in each round. So it keeps the smoother's roomy bounds, and
    its whole confidence interval. Other programs' logs are all that there will be, and get the least that covers them.
    """
    (logs, held), speeds, layout = undisturbed(problem, fitted), quickest(problem, fitted), layout_of(fitted)
    left, roomy = remainder(logs), allowances.copy()
    left = left.take(is_like_a_region(left, speeds))
    roomy.add_remainder(left, fitted._motions, fitted.model, floors(fitted))
    fitted = dataclasses.replace(fitted, set_aside=(*fitted.set_aside, *held))
    if not roomy.has_rest or all(motion.log.held_inputs for motion in fitted._motions):
        return fitted, roomy
    seen = np.hstack([left.states, left.inputs])
    reach, n = _reach(problem, layout, seen, speeds), len(speeds)
    counted = [each.chain.counts & is_like_a_region(each.left, speeds) for each in logs]
    free = np.append(roomy.usual_errors(), np.zeros(len(problem.inputs)))
    allowances.add_peaks(least_bounds(logs, counted, layout, fitted.model, free, reach[n:]), roomy, floors(fitted))
    model, share = beyond_the_logs(
        fitted.model, seen, min(each.time_scale / each.step for each in fitted._motions), reach
    )
    if share < 1:
        allowances.note("error of the fit", "the model", 1 - share, "of its confidence interval", IN_THE_BOUNDS)
    return dataclasses.replace(fitted, model=model), allowances


def _reach(problem: Problem, layout: Layout, seen: Array, speeds: Array) -> Array:
    """How far from the equilibrium a proof may take each state and input."""
    limits = np.array(problem.limits_of((*problem.states, *problem.inputs)))
    reach = np.abs(limits - layout.centre[:, None]).max(axis=1)
    reach[: len(speeds)] = np.minimum(reach[: len(speeds)], speeds)
    reach[list(layout.angles)] = np.minimum(reach[list(layout.angles)], math.pi / 2)
    tried = np.abs(seen - layout.centre).max(axis=0)
    return np.where(np.isfinite(reach), reach, _WITHOUT_A_LIMIT * np.where(tried, tried, 1.0))


def _calibration(problem: Problem, fitted: Fit) -> Calibration:
    assert problem.hardware
    layout, used = layout_of(fitted), np.abs(np.vstack([motion.inputs for motion in fitted._motions])).max(axis=0)
    absolute = {
        problem.states.index(name): problem.hardware.faults_of(name).non_linearity
        for name in problem.angles
        if problem.hardware.is_absolute(name)
    }
    stated = np.abs(problem.limits_of(problem.inputs)).max(axis=1)
    least = np.maximum(stated_errors(problem), floors(fitted))
    return calibrate(
        regressions_of(fitted), layout, fitted.model, absolute, least, np.where(stated < np.inf, stated, used)
    )


def _corrected(logs: Sequence[Log], fitted: Fit, calibration: Calibration) -> list[Log]:
    numbers = itertools.count()  # a log of one sample has no motion
    return [calibration.corrected(log, next(numbers), layout_of(fitted)) if len(log) > 1 else log for log in logs]


def _with_joints(
    problem: Problem, logs: Sequence[Log], fitted: Fit, refit: Refit, allowances: Allowances, is_stale: bool
) -> tuple[Problem, Fit]:
    """With the terms that the joints lack. A fit that `is_stale` is of the logs before they were corrected."""
    layout, terms, names = layout_of(fitted), dict[JointTerm, dict[int, float]](), dict[JointTerm, str]()
    amended = problem
    for _ in range(_PASSES):
        if not ((new := _lacking(fitted, terms)) or is_stale):
            break
        terms, is_stale = terms | new, False
        amended, names = joints.with_joint_terms(problem, layout, terms) if terms else (problem, {})
        fitted = refit(amended, logs)
    if any(finding.name == "prior" for finding in fitted.check.failures):
        lossy = _losses(problem, layout) | terms
        geared, lossy_names = joints.with_joint_terms(problem, layout, lossy)
        again = refit(geared, logs)
        if not again.refuted and _LEAST_GAIN < min(shares := _gain_shares(problem, again)) < 0.9 and max(shares) < 1.1:
            amended, fitted, terms, names = geared, again, lossy, lossy_names
    for term in terms:
        if term.kind == "gain":
            share = _gain_shares(problem, fitted)[term.index]
            allowances.note("gain", problem.inputs[term.index], share, "times the file's", AS_A_TERM)
        else:
            size, unit = joints.size_of(term, names.get(term), layout, fitted)
            allowances.note(term.kind, problem.states[layout.positions[term.index][0]], size, unit, AS_A_TERM)
            if term.kind == "friction":
                allowances.assume_breakaway(term.index, fitted.model)
    return amended, fitted


def _lacking(fitted: Fit, known: joints.Deviations) -> dict[JointTerm, dict[int, float]]:
    found: dict[JointTerm, dict[int, float]] = {}
    for state, regression in regressions_of(fitted):
        for candidate, size in regression.large_lacking.items():
            if (term := joints.joint_term(candidate, layout_of(fitted))) and term not in known:
                found.setdefault(term, {})[state] = 2 * abs(size)
    return found


def _losses(problem: Problem, layout: Layout) -> dict[JointTerm, dict[int, float]]:
    """A gearbox takes its share of the motor's torque, and so of the drag that the back-EMF makes too."""
    (a, b), found = problem.model.linearization(), {}
    for k, gains in enumerate(np.abs(b.T)):
        if driven := [state for state in layout.positions if gains[state]]:
            found[JointTerm("gain", k)] = {state: _GAIN_DEVIATION * gains[state] for state in driven}
    for velocity in layout.positions:
        if found and b[velocity].any() and a[velocity, velocity] < 0:
            rows = [state for state in layout.positions if a[state, velocity]]
            found[JointTerm("drag", velocity)] = {row: _GAIN_DEVIATION * abs(a[row, velocity]) for row in rows}
    return found


def _gain_shares(problem: Problem, fitted: Fit) -> list[float]:
    filed, found = problem.model.linearization()[1].T, fitted.model.linearization()[1].T
    return [
        float(np.median(new[old != 0] / old[old != 0])) if old.any() else 1.0
        for old, new in zip(filed, found, strict=True)
    ]
