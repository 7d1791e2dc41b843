"""The paper's Algorithm 2: a V-step and a level step by turns, for as long as the region grows.

A V-step is right to first order only, and the next one makes up for its error. So the path may run a little outside
what is feasible; a level step takes a design from the path and backs its levels off until it has witnesses.

Gains are in merit, where 0.01 is about 1% of the region's radius.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from offline.sos.form import substitution
from offline.sos.programs import Multipliers, find_witness, nearest_multipliers
from offline.synthesis.designs import conditions, settling
from offline.synthesis.designs.design import FARTHEST, Bounds, Design
from offline.synthesis.designs.level_estimate import survey
from offline.synthesis.sampled.bounds import find_bounds
from offline.synthesis.search.merit import merit
from offline.synthesis.search.v_step import Move, propose

# Of the level. A lower inner level leaves no margin above rounding, and a higher one promises nothing.
LEAST_INNER_SHARE, MOST_INNER_SHARE = 1e-3, 0.9
ROUGH, MIDDLING, FINE = 0.01, 0.003, 0.0003  # a search ends when its steps gain less than one of these
_PATIENCE = 5  # steps without a better design
_PATIENCE_AT_A_PEAK = 2  # the same, where the V-step itself sees nothing to gain
_MOST_STRAY = 0.01  # below the best design: a path that falls further starts again from that design

# A step's length grows with the trust. At 1 it changes V by about the share that it gains.
_FIRST_TRUST, _MOST_TRUST, _LEAST_TRUST = 1.0, 50.0, 0.002
# The factors on the trust, after each kind of step.
_IF_ACCURATE, _IF_INACCURATE, _IF_NO_GAIN, _IF_LOST = 1.5, 0.8, 0.4, 0.25
_SMALL_ERROR, _MOST_ERROR = 0.02, 0.08  # of a step's promised levels, as a share
_WORTH_A_DOMAIN = 0.97  # of the disturbances: for a smaller relief the model is not enclosed anew
# Shares of a step to try, each with its factor on the trust.
_WITHIN_A_STEP = ((1.0, 1.0), (0.5, 0.6), (0.2, 0.3))
# In a long curved valley the cones, not the trust, keep a step short, and the line beyond it is often good too.
_BEYOND_A_STEP, _GAIN_FOR_BEYOND = ((4.0, 1.0), (2.0, 1.0)), 0.03

_CAUTIONS = (0.002, 0.02)  # shares by which a level step backs off from what the survey saw
# The inner level gives way further, in proportion and as a share of the level, since few samples lie near it.
_INNER_CAUTION, _INNER_CAUTION_OF_LEVEL = 3.0, 0.1
_SLIGHT_RETREATS = 2  # so many of the retreats lose little, and are tried before a repair
_MOST_REPAIRS, _MOST_RETREAT_AFTER_REPAIR = 3, 0.03  # steps; and merit
_REPAIRING_TRUST = 0.001  # so low that a step seeks no gain, and only makes up for what fails
# Shares of a start's level and severity to try. A search regains severity in a step or two, and size only slowly.
_RETREATS = ((0.98, 1.0), (0.9, 1.0), (0.8, 1.0), (0.5, 1.0), (0.2, 1.0), (0.05, 0.7), (1e-3, 0.7), (1e-5, 0.7))
_RETREATS_WITH_INNER_SET = (
    *((0.98, 1.0), (0.9, 1.0), (0.9, 0.7), (0.8, 0.3), (0.5, 0.3)),
    *((0.2, 0.2), (0.05, 0.05), (1e-3, 0.01), (1e-5, 0.01)),
)


@dataclass(frozen=True)
class Iterate:
    design: Design
    bounds: Bounds
    multipliers: Multipliers


def alternate(start: Design, stall: float) -> Iterator[Design | None]:
    """The first design that has witnesses, if any. Then, after each step, a better design or None."""
    if not (best := _first_iterate(start)):
        return
    yield best.design
    here, trust, idle = best, _FIRST_TRUST, 0
    for _ in range(start.setting.problem.synthesis.iterations):
        to_beat = merit(best.design)
        move = propose(here.design, here.bounds, here.multipliers, trust)  # the V-step
        ahead, factor = _follow(here, move) if move else (None, _IF_LOST)
        trust = min(trust * factor, _MOST_TRUST)
        if move and ahead and merit(ahead.design) >= to_beat - _MOST_STRAY:
            here, found = ahead, _level_step(ahead, to_beat)
            best = found or best
            has_gained = merit(best.design) > to_beat + stall
            # A step that overshot has to be paid back by the next; both are signs of too much trust.
            trust *= 1 if has_gained and move.gain >= -stall else _IF_NO_GAIN
            idle = 0 if has_gained else idle + 1
            is_at_peak = abs(move.gain) < stall and merit(here.design) < merit(best.design) + _MOST_STRAY
        else:
            here, found, idle, is_at_peak = best, None, idle + 1, False
            trust *= _IF_LOST if ahead else 1
        yield found.design if found else None
        if trust < _LEAST_TRUST or idle > _PATIENCE or (is_at_peak and idle >= _PATIENCE_AT_A_PEAK):
            return


def _first_iterate(design: Design) -> Iterate | None:
    """Backs a surveyed design off until its conditions have witnesses."""
    bounds = design.bounds
    for tried, (share, severity) in enumerate(_RETREATS_WITH_INNER_SET if design.inner else _RETREATS):
        if tried == _SLIGHT_RETREATS and (iterate := _repaired(design)):
            return iterate
        trial = replace(design, level=share * design.level, severity=severity * design.severity).rounded()
        if severity < 1:
            trial = replace(trial, inner=share * design.inner)
        bounds = find_bounds(trial, bounds)
        if bounds and (iterate := _witnessed(trial, bounds)):
            return iterate
    return None


def _repaired(design: Design) -> Iterate | None:
    """A design that was shaped for other conditions may fail where no retreat helps, and yet be a step from holding."""
    if not (bounds := find_bounds(design, design.bounds)):
        return None
    every = conditions.of_search(design, design.forms, bounds)
    here = Iterate(design, bounds, {each.name: nearest_multipliers(each, design.setting.solve) for each in every})
    for _ in range(_MOST_REPAIRS):
        move = propose(here.design, here.bounds, here.multipliers, _REPAIRING_TRUST)
        if not (move and (ahead := _follow(here, move)[0])):
            return None
        here = ahead
        if found := _level_step(here, merit(here.design) - _MOST_RETREAT_AFTER_REPAIR):
            return found
    return None


def _follow(start: Iterate, move: Move) -> tuple[Iterate | None, float]:
    """Goes as far along the move as its linearisation holds. Also gives the factor by which trust should change."""
    beyond = _BEYOND_A_STEP if move.gain > _GAIN_FOR_BEYOND else ()
    for share, factor in (*beyond, *_WITHIN_A_STEP):
        design = move.along(share)
        if not (design.inner < design.level and conditions.is_positive(design)):
            continue
        if design.inner:
            design = replace(design, inner=max(design.inner, LEAST_INNER_SHARE * design.level))
        design = design.rounded()
        if design.reached > max(FARTHEST, start.design.reached):
            continue
        allowed = _MOST_ERROR if share <= 1 else _SMALL_ERROR
        # A step that counts on a smaller domain is judged as if it had one, and then gets one.
        relief = math.exp(min(share * move.growth, 0.0))
        eased = design if relief == 1 else replace(design, severity=relief * design.severity)
        error, kept = _error(eased, start.bounds, start.design), start.bounds if relief > _WORTH_A_DOMAIN else None
        if not (error < allowed and (bounds := find_bounds(design, kept))):
            continue
        # The step could at best guess how a larger domain loosens the bounds.
        with_own_bounds = _error(design, bounds, start.design)
        if with_own_bounds < allowed + max(_error(start.design, start.bounds, start.design), 0.0):
            factor *= _IF_ACCURATE if max(error, with_own_bounds) < _SMALL_ERROR else _IF_INACCURATE
            return Iterate(design, bounds, _blend(start, move, min(share, 1.0), design)), factor
    return None, _IF_LOST


def _error(design: Design, bounds: Bounds, before: Design) -> float:
    """By which share the design falls short of what the step from `before` sought: its severity, or its levels."""
    seen = survey(design, bounds)
    if before.severity < 1:
        return max(1 - seen.severity / design.severity, 1 - seen.room / design.level)
    return max(1 - seen.level / design.level, (seen.inner - design.inner) / design.level)


def _blend(start: Iterate, move: Move, share: float, design: Design) -> Multipliers:
    """The multipliers part of the way along a move, in the new design's chart."""
    degree = max((form.degree() for forms in move.multipliers.values() for form in forms.values()), default=0)
    change, blended = substitution(start.design.chart.inverse @ design.chart.frame, degree), {}
    for condition, new in move.multipliers.items():
        old, forms = start.multipliers.get(condition, {}), {}
        for name, form in new.items():
            if share < 1 and name in old and old[name].degree() <= degree:
                form = form * share + old[name] * (1 - share)
            forms[name] = form.transformed(change)
        blended[condition] = forms
    return blended


def _level_step(iterate: Iterate, to_beat: float) -> Iterate | None:
    """The design at about the highest level at which it has witnesses, if it is then better than `to_beat`."""
    design = iterate.design
    if merit(design) <= to_beat:
        return None
    seen = survey(design, iterate.bounds)
    for caution in _CAUTIONS:
        if design.severity < 1:
            level, severity = min(design.level, seen.room), min(design.severity, seen.severity) * (1 - caution)
        else:
            level, severity = min(design.level, seen.level), 1.0
        inner = design.inner
        if inner and severity == 1:
            inner = max(inner, seen.inner) * (1 + _INNER_CAUTION * caution) + _INNER_CAUTION_OF_LEVEL * caution * level
        trial = replace(design, level=level * (1 - caution), inner=inner, severity=severity)
        if not (severity > 0 and trial.inner < MOST_INNER_SHARE * trial.level and merit(trial) > to_beat):
            return None
        if found := _witnessed(trial, iterate.bounds):
            return found
    return None


def _witnessed(design: Design, bounds: Bounds) -> Iterate | None:
    if not settling.settles(design.setting, design.gains):
        return None
    multipliers = {}
    for condition in conditions.of_search(design, design.forms, bounds):
        witness = find_witness(condition, design.setting.solve)
        if witness is None:
            return None
        multipliers[condition.name] = witness.forms()
    return Iterate(replace(design, bounds=bounds), bounds, multipliers)
