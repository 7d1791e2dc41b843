"""One search and the proof of its best design: by sums of squares, or else by the recovery proof alone."""

import math
from dataclasses import dataclass, replace

import numpy as np

from offline.certificate import Certificate
from offline.region import headline_states, inner_set, reach_from_rest, volume
from offline.synthesis.designs.design import Design, chart_for
from offline.synthesis.designs.setting import Setting
from offline.synthesis.designs.size import require_affordable
from offline.synthesis.proving.assembly import checked_proof
from offline.synthesis.proving.reproving import proven_in, squares_of
from offline.synthesis.recovery.alone import recovery_alone, worth
from offline.synthesis.search.merit import estimated_volume, merit
from offline.synthesis.search.novelty import is_no_easier
from offline.synthesis.search.progress import Deadlines, Interrupted, Progress, TimeIsUp, Watch
from offline.synthesis.search.start import earlier_in
from offline.synthesis.search.strategy import fallbacks, find_designs, gains_on

_WORTH_A_PROOF = 0.02  # in merit: for less, a second design is not proven


@dataclass(frozen=True)
class Attempt:
    certificate: Certificate | None  # that the checker has accepted
    severity: float  # the share of the disturbances that the best design withstands; 0 without any design
    nearest: Design | None = None  # that design, if it withstands less than all
    is_cut_short: bool = False  # by the clock


def attempt(
    setting: Setting, start: Certificate | None, report: Progress, deadlines: Deadlines, needs_a_guard: bool = False
) -> Attempt:
    """By sums of squares where they serve, as only they give a guard, and otherwise by the recovery proof alone."""
    problem, by_squares = setting.problem, Attempt(None, 0.0)
    squares = squares_of(start) if start else None
    has_failed_before = start and not squares and is_no_easier(setting, start)
    if squares_apply(setting) and not has_failed_before:
        by_squares = _by_squares(setting, squares, report, deadlines)
        needs_a_guard = needs_a_guard or problem.exploration.swing_up or problem.exploration.policy == "paper"
        if by_squares.certificate and squares_serve(by_squares.certificate):
            return by_squares
    if needs_a_guard:
        return by_squares
    if deadlines.is_late():
        return replace(by_squares, is_cut_short=True)
    alone = recovery_alone(setting, report, deadlines.has_grown_long_enough)
    if alone and (not by_squares.certificate or worth(alone) > worth(by_squares.certificate)):
        return Attempt(alone, 1.0)
    return by_squares


def squares_apply(setting: Setting) -> bool:
    return setting.problem.sensors is None and not (setting.problem.expression_limits or setting.model.disturbances)


def squares_serve(certificate: Certificate) -> bool:
    """Whether a rig could catch the machine in their region, and it is proven to end nearer than it may start."""
    if certificate.recovery and certificate.recovery.band is not None:
        return False
    if certificate.sampling is None:
        return True
    headlines = headline_states(certificate.model, certificate.angles)
    starts, ends = (np.ptp(ranges(certificate)[headlines], axis=1) for ranges in (reach_from_rest, inner_set))
    return certificate.sampling.guards is not None and all(ends < starts)


def _by_squares(setting: Setting, start: Certificate | None, report: Progress, deadlines: Deadlines) -> Attempt:
    require_affordable(setting)
    report("choosing a start")
    watch, is_cut_short = Watch(setting, report, deadlines), False
    try:
        try:
            designs = find_designs(setting, start, watch)
        except TimeIsUp:
            designs, is_cut_short = watch.designs or ([watch.nearest] if watch.nearest else []), True
        report("proving")
        certificate = _unbeaten(setting, start, designs) or _best_certificate(designs)
    except KeyboardInterrupt:
        if certificate := _best_certificate(watch.designs):
            raise Interrupted(certificate) from None
        raise
    best = max(designs, key=lambda design: design.severity, default=None)
    if best is None:
        return Attempt(None, 0.0, None, is_cut_short)
    return Attempt(certificate, best.severity, best if best.severity < 1 else None, is_cut_short)


def merit_of(setting: Setting, certificate: Certificate) -> float:
    lyapunov, level = certificate.lyapunov.local, certificate.level
    controller = tuple(law.local for law in certificate.controller.values())
    design = Design(chart_for(setting, lyapunov, level), lyapunov, controller, level, certificate.inner_level)
    return merit(replace(design, stored_observer=certificate.sampling.observer if certificate.sampling else None))


def _unbeaten(setting: Setting, start: Certificate | None, designs: list[Design]) -> Certificate | None:
    """The start's own V and controller, proven for this model, where the search has found nothing better."""
    if not (start and (earlier := earlier_in(setting, start))):
        return None
    best = max((design for design in designs if design.severity == 1), key=merit, default=None)
    if not best or gains_on(start, setting, designs):
        return None
    again = proven_in(setting, start)
    has_held = again and volume(again) >= volume(start) * min(estimated_volume(best) / estimated_volume(earlier), 1)
    return again if has_held else None


def _best_certificate(designs: list[Design]) -> Certificate | None:
    """A proof may have to lower its design's level far, and then a lesser design can do better."""
    best, to_beat = None, -math.inf
    held = [design for design in designs if design.severity == 1]
    for design in fallbacks(sorted(held, key=merit) if len(held) > 1 else held):
        if best and merit(design) < to_beat + _WORTH_A_PROOF:
            break
        if certificate := checked_proof(design):
            top = certificate.proof["level"]
            if best is None and top > (1 - _WORTH_A_PROOF) * design.level:  # merit goes at most as the radius does
                return certificate
            proven = merit(replace(design, level=top, inner=design.inner * top / design.level))
            if proven > to_beat:
                best, to_beat = certificate, proven
    return best
