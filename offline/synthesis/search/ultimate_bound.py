"""What a sampled design's ultimate bound costs it in merit. The linear gains set that bound.

Dry friction asks for a stiff controller, and the sensors' errors for a soft one. The estimate is the recovery search's.
"""

import functools
from dataclasses import replace

import numpy as np

from offline.checker.squares import Rejected
from offline.polynomial import Array
from offline.region import headline_states
from offline.synthesis.designs.design import Design
from offline.synthesis.designs.setting import Setting
from offline.synthesis.recovery.alone import rig_of
from offline.synthesis.recovery.beside_squares import SMALL_BOUND
from offline.synthesis.recovery.linear_loop import LinearLoop, Rig, steady_state
from offline.synthesis.recovery.lqg import BOUND, NOISE, OTHER_STATES, correction_for, log_of_margin

_SHARPNESS = 8  # of the corners of the cost, which must have a slope
_UNSTABLE = 10.0  # more than any stable loop costs
_MOST_STATES = 4  # with six, the cost is so curved in the weakest gains that V-steps stall in a tiny region
_NUDGE = 0.01  # of a gain, or of a reach, for its slope


def bound_cost(design: Design, reach: Array) -> float:
    """`reach` is how far each state may start from rest."""
    return _cost(design.setting, _bounds(design, design.gains), reach)


def bound_cost_slopes(design: Design, reach: Array) -> tuple[Array, Array]:
    """In the gains, and in the log of each reach."""
    setting, gains = design.setting, design.gains
    bounds, by_gain = _bounds(design, gains), np.zeros_like(gains)
    here = _cost(setting, bounds, reach)
    for k, i in np.ndindex(*gains.shape):
        nudge = np.zeros_like(gains)
        nudge[k, i] = _NUDGE * max(abs(gains[k, i]), _NUDGE**2 * np.abs(gains[k] * reach).max() / reach[i])
        ahead, behind = (_cost(setting, _bounds(design, gains + each), reach) for each in (nudge, -nudge))
        by_gain[k, i] = (ahead - behind) / (2 * nudge[k, i]) if max(ahead, behind) < _UNSTABLE else 0.0
    wider = (reach * np.exp(_NUDGE * axis) for axis in np.eye(setting.n))
    return by_gain, np.array([_cost(setting, bounds, each) - here for each in wider]) / _NUDGE


def _cost(setting: Setting, bounds: Array | None, reach: Array) -> float:
    if bounds is None:
        return _UNSTABLE
    states, inputs = np.split(bounds, [setting.n])
    logs = np.log1p((states / reach / SMALL_BOUND) ** _SHARPNESS) / _SHARPNESS
    of_states = logs[headline_states(setting.model, setting.problem.angles)].mean() + OTHER_STATES * logs.mean()
    taken = np.max(inputs / np.abs(setting.room[setting.n :]).min(axis=1))
    return min(BOUND * of_states - NOISE * log_of_margin(taken**_SHARPNESS), _UNSTABLE)


def _bounds(design: Design, gains: Array) -> Array | None:
    if (observed := _observed(design.setting)) is None:
        return np.zeros(len(design.setting.room))
    rig, usual = observed
    correction = np.array(design.observer.correction) if design.observer else usual
    steady = steady_state(LinearLoop.of(rig, gains, correction))
    return steady.bounds if steady else None


@functools.lru_cache(maxsize=8)  # every design of a search asks for its setting's
def _observed(setting: Setting) -> tuple[Rig, Array] | None:
    """With an observer for designs that have none. None where there is no estimate, and so no charge."""
    if setting.n > _MOST_STATES:
        return None
    try:
        rig = replace(rig_of(replace(setting, hardware=setting.problem.hardware)), haste=1.0)
        return rig, correction_for(rig, np.ones(1 + len(rig.plant.driven)))
    except (Rejected, np.linalg.LinAlgError, ValueError):
        return None
