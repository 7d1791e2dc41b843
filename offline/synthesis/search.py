"""Algorithm 2: alternate the level step and the V-step while the region grows. Every iterate has SOS witnesses."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from offline.sos.programs import Witness, find_witness
from offline.synthesis import conditions
from offline.synthesis.bounds import Bounds
from offline.synthesis.design import Design
from offline.synthesis.step import merit, propose
from offline.synthesis.survey import sampled_bounds, survey

_FIRST_TRUST, _MOST_TRUST, _LEAST_TRUST = 0.5, 4.0, 0.01
_STALL = 0.002  # the search ends when three steps together gain less merit than this
LEAST_INNER_SHARE, MOST_INNER_SHARE = 1e-3, 0.9
DEBUG=False

@dataclass(frozen=True)
class Iterate:
    design: Design
    bounds: Bounds
    witnesses: Mapping[str, Witness]
    merit: float


def first_iterate(design: Design) -> Iterate | None:
    """Backs a surveyed design off until its conditions have witnesses."""
    for share in (0.98, 0.9, 0.7, 0.4, 0.1, 1e-2, 1e-3, 1e-5):
        if design.inner:
            trial = replace(design, severity=design.severity * (1.0 if share > 0.95 else share), level=0.98 * design.level)
        else:
            trial = replace(design, level=share * design.level, severity=design.severity * (0.8 if share < 0.1 else 1))
        trial = trial.rounded()
        if iterate := _witnessed(trial, sampled_bounds(trial)):
            return iterate
    return None


def improve(iterate: Iterate, iterations: int) -> Iterator[Iterate]:
    """Ever better iterates. A step that fails, in the solver or after it, only shortens the next."""
    trust, merits = _FIRST_TRUST, [iterate.merit]
    for _ in range(iterations):
        along = propose(iterate.design, iterate.bounds, iterate.witnesses, trust)
        found, factor = _line_search(along, iterate.merit) if along else (None, 0.25)
        trust = min(trust * factor, _MOST_TRUST)
        if DEBUG: print("trust", trust, factor, found and (found.merit, found.design.inner/found.design.level, found.design.severity))
        if found:
            iterate = found
            yield iterate
        merits.append(iterate.merit)
        if trust < _LEAST_TRUST or (len(merits) > 3 and 0 < merits[-1] - merits[-4] < _STALL):
            return


def _line_search(along: Callable[[float], Design], to_beat: float) -> tuple[Iterate | None, float]:
    """The level step at ever shorter moves, and the factor by which the trust should change."""
    for share, factor in ((1.0, 1.5), (0.5, 0.6), (0.2, 0.3)):
        if found := _level_step(along(share), to_beat):
            return found, factor
    return None, 0.15


def _level_step(design: Design, to_beat: float) -> Iterate | None:
    """Takes back what the linearisation promised in excess, then finds the multipliers."""
    if not _is_bowl(design):
        return None
    design = design.rounded()
    bounds = sampled_bounds(design)
    seen, promised = survey(design, bounds), merit(design) - to_beat
    for caution in (0.001, 0.02):
        trial = replace(design, level=min(design.level, seen.level) * (1 - caution))
        if design.severity < 1:
            trial = replace(design, severity=min(design.severity, seen.severity) * (1 - caution))
        elif design.inner:
            inner = max(design.inner, seen.inner, LEAST_INNER_SHARE * design.level) * (1 + 8 * caution)
            trial = replace(trial, inner=inner)
        if DEBUG: print("   ", caution, promised, seen.level/design.level, seen.inner/(design.inner or 1), merit(trial)-to_beat if trial.level>0 else None)
        if not trial.inner < MOST_INNER_SHARE * trial.level or merit(trial) - to_beat <= 0.1 * max(min(promised, 0.5), 0):
            return None
        if iterate := _witnessed(trial, bounds):
            return iterate
    return None


def _is_bowl(design: Design) -> bool:
    return find_witness(conditions.positive(design.forms), design.setting.solve) is not None


def _witnessed(design: Design, bounds: Bounds) -> Iterate | None:
    forms, witnesses = design.forms, {}
    for condition in (*conditions.limits(design, forms), conditions.decrease(design, forms, bounds)[0]):
        witness = find_witness(condition, design.setting.solve)
        if witness is None:
            if DEBUG: print("      failed", condition.name)
            return None
        witnesses[condition.name] = witness
    return Iterate(design, bounds, witnesses, merit(design))
