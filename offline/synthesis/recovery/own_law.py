"""A certificate for the user's own law; or a trajectory on which it fails; or why there is neither."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from offline import region
from offline.certificate import Certificate, Observer, Sampling
from offline.checker.figures import shown
from offline.checker.squares import Rejected
from offline.errors import Refusal
from offline.law_loop import read_states
from offline.polynomial import Array, Polynomial, centred
from offline.synthesis.designs.setting import Setting
from offline.synthesis.recovery.alone import draft_of, rig_of
from offline.synthesis.recovery.failing import ControllerFails, Failure, find_failure, simulated_reach
from offline.synthesis.recovery.hints import guide_for
from offline.synthesis.recovery.linear_loop import Rig
from offline.synthesis.recovery.lqg import best_lqg
from offline.synthesis.recovery.regions import with_region
from offline.synthesis.sampling import sampling_of, singles

_TIME_CONSTANTS, _MOST_TICKS = 3, 2_000  # of a simulation that only guesses the recovery
_SECONDS_TO_FAIL, _MOST_TICKS_TO_FAIL = 30, 6_000
_ROWS = 8  # of a trajectory, in a message


def prove_law(setting: Setting, report: Callable[[str], None]) -> Certificate:
    """Raises ControllerFails, or else a plain Refusal, where there is no proof."""
    problem, rig = setting.problem, rig_of(setting)
    headlines = region.headline_states(setting.model, problem.angles)
    sampling = _with_observer(setting, rig, headlines)
    draft = replace(draft_of(setting, _quadratic(setting, np.diag(rig.farthest**-2.0)), {}, sampling), law=problem.law)
    try:
        return _proven(setting, draft, rig, report)
    except Rejected as rejection:
        reason = str(rejection)
    report("looking for a trajectory that fails")
    ticks = min(math.ceil(_SECONDS_TO_FAIL * sampling.rate_hz), _MOST_TICKS_TO_FAIL)
    if failure := find_failure(draft, rig.farthest, headlines[0], ticks):
        message = _told(draft, failure, draft.states[headlines[0]])
        raise ControllerFails(f"{problem.source}: [controller] fails. {message}", failure.trajectory)
    raise Refusal(
        f"{problem.source}: [controller]: found neither a proof nor a trajectory that fails within "
        f"{ticks / sampling.rate_hz:.3g} s. There is no proof because {reason}."
    )


def _proven(setting: Setting, draft: Certificate, rig: Rig, report: Callable[[str], None]) -> Certificate:
    """Raises Rejected, with the reason and what may help."""
    n, clamps = setting.n, np.abs(setting.room[setting.n :]).min(axis=1)
    report("simulating your controller")
    if not (guide := guide_for(draft, rig.plant, np.append(rig.farthest, clamps))):
        raise Rejected(
            "near the equilibrium a mode of the closed loop is not stable, or is too slow. Check that the law "
            "regulates every state, and that each memory is stable. Remove a state that it ignores"
        )
    reach = simulated_reach(draft, rig.farthest, min(_TIME_CONSTANTS * guide.time_constant, _MOST_TICKS))
    if not reach.all():
        raise Rejected(f"in simulation it does not recover from a small start in {draft.states[int(reach.argmin())]}")
    harm = guide.metric[:n, :n]
    shape = harm / np.max(np.diag(harm) * reach**2) + np.diag(reach**-2.0)
    draft = replace(draft, lyapunov=_quadratic(setting, shape))
    report("proving the recovery")
    guide = guide_for(draft, rig.plant, np.append(reach, clamps))
    if not (certificate := guide and with_region(draft, guide, np.zeros(len(clamps)))):
        raise Rejected(
            "the bounds on the loop do not settle within the limits, when every stated error is at its worst. Logs "
            "that narrow the model may help, and so may finer sensors, or gains that saturate less or damp more"
        )
    return certificate


def _quadratic(setting: Setting, shape: Array) -> Polynomial:
    """It only gives the region its form, and need not fall."""
    n = setting.n
    local = sum((Polynomial.variable(n, i) * Polynomial.linear(row) for i, row in enumerate(shape)), Polynomial(n))
    return centred(local, setting.model.operating_point[:n])


def _with_observer(setting: Setting, rig: Rig, headlines: Sequence[int]) -> Sampling:
    """That of Upright's own design, if the law names a state that has no reading."""
    problem, sampling = setting.problem, sampling_of(setting)
    assert problem.law
    read = {*(problem.states[i] for i in read_states(sampling)), *(each.name for each in sampling.sensors or ())}
    unread = [name for name in problem.states if name in problem.law.names and name not in read]
    if not unread:
        return sampling
    if not (design := best_lqg(rig, headlines)):
        raise Refusal(
            f"{problem.source}: [controller]: uses {unread[0]}, which no sensor reads, and no observer for it was "
            "found. Compute it from the readings in [controller.memory], as your own code does."
        )
    matrices = rig.step - np.eye(setting.n), rig.gain, design.correction
    return replace(sampling, observer=Observer(singles(matrices[0]), singles(matrices[1]), singles(matrices[2])))


def _told(draft: Certificate, failure: Failure, state: str) -> str:
    def text(name: str, value: float) -> str:
        return shown(draft, name, value, "{:.3g}".format)

    log, plant = failure.trajectory, "the model's mean plant"
    if not failure.is_mean:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in failure.parameters.items())
        plant = f"a plant that the model allows{f' ({values})' if values else ''}"
    errors = (
        "each stated error switching between its bounds" if failure.has_errors else "no error but the readings' steps"
    )
    columns = {**log.states, **log.inputs}
    rows = [["time", *columns]]
    for k in np.unique(np.linspace(0, len(log) - 1, _ROWS).round().astype(int)):
        rows.append([f"{log.time[k]:.4g} s", *(text(name, float(values[k])) for name, values in columns.items())])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    mend = "Check the law's signs and gains, and rate_hz and the delay."
    if failure.has_errors:
        mend = "Real errors may be kinder, but no proof can count on that. Damp the loop more, or narrow those bounds."
    return (
        f"On {plant}, with {errors}, a start at {state} = {text(state, log.states[state][0])} takes {failure.name} "
        f"beyond {' to '.join(text(failure.name, end) for end in failure.limits)} after {log.time[-1]:.3g} s. {mend}\n"
    ) + "\n".join("  " + "  ".join(map(str.rjust, row, widths)) for row in rows)
