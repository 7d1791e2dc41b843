"""Algorithm 2: V-steps while the region grows, and level steps that keep the best design with SOS witnesses.

A V-step is right to first order only, and the next one makes up for its error. So the path may run a little outside
what is feasible; a level step takes a design from the path and backs its levels off until it has witnesses.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from offline.sos.form import substitution
from offline.sos.layout import Condition
from offline.sos.programs import Multipliers, find_witness
from offline.synthesis import conditions
from offline.synthesis.bounds import find_bounds
from offline.synthesis.design import FARTHEST, Bounds, Design
from offline.synthesis.merit import merit
from offline.synthesis.step import Move, propose
from offline.synthesis.survey import survey

LEAST_INNER_SHARE, MOST_INNER_SHARE = 1e-3, 0.9
_FIRST_TRUST, _MOST_TRUST, _LEAST_TRUST = 1.0, 50.0, 0.002
_BRISK_GAIN = 0.01  # while steps gain more merit than this, level steps can wait
_STALL = 0.001
_PATIENCE = 5  # tries without a better design
_SMALL_ERROR, _MOST_ERROR = 0.02, 0.08  # of a step's promised levels, as a share


@dataclass(frozen=True)
class Iterate:
    design: Design
    bounds: Bounds
    multipliers: Multipliers


def first_iterate(design: Design) -> Iterate | None:
    """Backs a surveyed design off until its conditions have witnesses."""
    bounds = design.bounds
    for share in (0.98, 0.9, 0.8, 0.5, 0.2, 0.05, 1e-2, 1e-3, 1e-5):
        harsh = share < (0.9 if design.inner else 0.1)
        severity = design.severity * (1.0 if not harsh else max(share, 0.01) if design.inner else 0.7)
        inner = design.inner * (share if harsh else 1.0)
        trial = replace(design, level=share * design.level, inner=inner, severity=severity).rounded()
        bounds = find_bounds(trial, bounds)
        if bounds and (iterate := _witnessed(trial, bounds)):
            return iterate
    return None


def improve(best: Iterate, iterations: int, rough: bool) -> Iterator[Design]:
    """Ever better designs. A step that fails, in the solver or after it, only shortens the next."""
    here, trust, unchecked, idle = best, _FIRST_TRUST, 0, 0
    stall, to_beat = _BRISK_GAIN if rough else _STALL, merit(best.design)
    restarted_at = to_beat
    for remaining in reversed(range(iterations)):
        move = propose(here.design, here.bounds, here.multipliers, trust)
        ahead, factor = _follow(here, move) if move else (None, 0.25)
        trust, unchecked = min(trust * factor, _MOST_TRUST), unchecked + 1
        if not move or not ahead or merit(ahead.design) < to_beat - _BRISK_GAIN:
            here, trust, unchecked, idle = best, trust * (0.3 if ahead else 1), 0, idle + 1
        elif move.gain > _BRISK_GAIN and unchecked % 4 and remaining > 1:
            here = ahead
        else:
            here, found = ahead, _level_step(ahead)
            gained = merit(found.design) - to_beat if found else 0.0
            if found and gained > 0:
                best, to_beat, unchecked = found, to_beat + gained, 0
                yield best.design
            # A step that overshot has to be paid back by the next; both are signs of too much trust.
            trust *= 0.4 if gained <= stall or move.gain < -stall else 1
            idle = 0 if gained > stall else idle + 1
            if idle >= 2 and found and abs(move.gain) < stall:
                return
        if trust < _LEAST_TRUST or idle > _PATIENCE:
            if to_beat < restarted_at + _BRISK_GAIN:
                return
            # Lost, but not at an optimum: the best design's own multipliers give the path a fresh start.
            here, trust, unchecked, idle, restarted_at = best, 0.3 * _FIRST_TRUST, 0, 0, to_beat


def _follow(start: Iterate, move: Move) -> tuple[Iterate | None, float]:
    """Goes as far along the move as its linearisation holds. Also gives the factor by which trust should change."""
    # In a long curved valley the cones, not the trust, keep a step short, and the line beyond it is often good too.
    beyond = ((4.0, 1.0), (2.0, 1.0)) if move.gain > 3 * _BRISK_GAIN else ()
    for share, factor in (*beyond, (1.0, 1.0), (0.5, 0.6), (0.2, 0.3)):
        design = move.along(share)
        if not design.inner < design.level or not find_witness(conditions.positive(design.forms), design.setting.solve):
            continue
        design = replace(design, inner=design.inner and max(design.inner, LEAST_INNER_SHARE * design.level)).rounded()
        if design.reached > max(FARTHEST, start.design.reached):
            continue
        seen = survey(design, start.bounds)
        if design.severity < 1:
            error = max(1 - seen.severity / design.severity, 1 - seen.room / design.level)
        else:
            error = max(1 - seen.level / design.level, (seen.inner - design.inner) / design.level)
        if error < (_MOST_ERROR if share <= 1 else _SMALL_ERROR) and (bounds := find_bounds(design, start.bounds)):
            multipliers = _blend(start, move, min(share, 1.0), design)
            return Iterate(design, bounds, multipliers), factor * (1.5 if error < _SMALL_ERROR else 0.8)
    return None, 0.2


def _blend(start: Iterate, move: Move, share: float, design: Design) -> Multipliers:
    """The multipliers part of the way along a move, in the new design's chart."""
    change, blended = start.design.chart.inverse @ design.chart.frame, {}
    for condition, new in move.multipliers.items():
        old = start.multipliers.get(condition, {})
        forms = {name: form * share + old.get(name, form) * (1 - share) for name, form in new.items()}
        blended[condition] = {
            name: form.transformed(substitution(change, form.degree())) for name, form in forms.items()
        }
    return blended


def _level_step(iterate: Iterate) -> Iterate | None:
    design, falling = iterate.design, conditions.fall(iterate.design, iterate.design.forms, iterate.bounds)
    seen = survey(design, iterate.bounds, falling)
    for caution in (0.002, 0.02, 0.1):
        if design.severity < 1:
            level, severity = min(design.level, seen.room), min(design.severity, seen.severity) * (1 - caution)
        else:
            level, severity = min(design.level, seen.level), 1.0
        inner = design.inner
        if inner and severity == 1:
            inner = max(inner, seen.inner) * (1 + 3 * caution) + 0.1 * caution * level
        trial = replace(design, level=level * (1 - caution), inner=inner, severity=severity)
        if not (severity > 0 and trial.inner < MOST_INNER_SHARE * trial.level):
            return None
        if found := _witnessed(trial, iterate.bounds, falling):
            return found
    return None


def _witnessed(design: Design, bounds: Bounds, falling: Condition | None = None) -> Iterate | None:
    forms, multipliers = design.forms, {}
    for condition in (*conditions.limits(design, forms, bounds), conditions.decrease(design, forms, bounds, falling)):
        witness = find_witness(condition, design.setting.solve)
        if witness is None:
            return None
        multipliers[condition.name] = {name: square.form() for name, square in witness.multipliers.items()}
    return Iterate(replace(design, bounds=bounds), bounds, multipliers)
