"""A certificate that rests on the recovery proof alone, for a machine on which sums of squares fail."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from offline import region
from offline.certificate import Certificate, Observer, Sampling
from offline.checker.squares import Rejected
from offline.polynomial import Array, Polynomial, centred
from offline.problems.mixing import read_states
from offline.response import least_decay
from offline.synthesis.designs.setting import Setting
from offline.synthesis.recovery.hints import Guide, channels_for, guide_for
from offline.synthesis.recovery.homes import settle
from offline.synthesis.recovery.linear_loop import Rig
from offline.synthesis.recovery.linear_plant import LinearPlant
from offline.synthesis.recovery.lqg import SLOWNESS, Lqg, best_lqg, neighbour, worth_of
from offline.synthesis.recovery.parts import MOST_CUTS, affordable_cuts, find_parts, find_ranges
from offline.synthesis.recovery.regions import cell_share, with_region
from offline.synthesis.sampling import sampling_of, singles

# The estimates are of the linear part, so the proof has the last word. Factors on (controller, observer) weights:
_MOVES = ((1 / 6, 1.0), (6.0, 1.0), (1.0, 3.0), (1.0, 1 / 3))
_MOST_MOVES, _WORTH_A_MOVE = 4, 0.02
_SECONDS_TO_TRY = 1  # that checking a design's cells would take
_UNITS_WORTH_A_TRY = 4  # for a state that has no limit
_WIDEST_BAND = 0.25  # of an input's range: the controller answers a push with about three times as much
_MOST_DECAY = 10.0  # in a tick: as good as deadbeat


@dataclass(frozen=True, eq=False)
class Candidate:
    rig: Rig
    design: Lqg
    certificate: Certificate
    guide: Guide


def recovery_alone(
    setting: Setting, report: Callable[[str], None], is_late: Callable[[], bool] = lambda: False
) -> Certificate | None:
    """None unless the checker accepts it. Once `is_late`, the first design that has a proof is taken."""
    if not setting.hardware or setting.problem.synthesis.input_as_state or setting.problem.synthesis.lyapunov:
        return None
    report("designing for recovery")
    try:
        rig, headlines = rig_of(setting), region.headline_states(setting.model, setting.problem.angles)
        starts = list(_starts(setting, rig, headlines))
        report("trying designs against the proof")
        best = _refined(setting, starts, headlines, is_late) if starts else None
        report("proving the recovery")
        return with_region(best.certificate, best.guide, _WIDEST_BAND * _clamps(setting)) if best else None
    except Rejected:
        return None


def recovery_again(setting: Setting, old: Certificate) -> Certificate | None:
    """The same controller and V, under another model, at the old level or below. The checker has accepted it."""
    assert old.recovery and old.recovery.band is not None and old.sampling
    sampling = replace(sampling_of(setting), observer=old.sampling.observer)
    draft = draft_of(setting, old.lyapunov, old.controller, sampling)
    reach = np.maximum(np.ptp(old.recovery.ranges, axis=1), np.ptp(region.reach_from_rest(old), axis=1)) / 2
    sizes = np.append(reach, _clamps(setting))
    try:
        guide = guide_for(draft, LinearPlant.of(setting.model, sizes), sizes)
        return with_region(replace(draft, level=old.level), guide, np.array(old.recovery.band)) if guide else None
    except Rejected:
        return None


def worth(certificate: Certificate) -> float:
    """What this search maximises, of the states by which a user first judges a certificate."""
    headlines = region.headline_states(certificate.model, certificate.angles)
    starts, ends = (np.ptp(ranges(certificate)[headlines], axis=1) for ranges in (region.recovery, region.inner_set))
    return worth_of(starts, ends, range(len(headlines))) if starts.all() else -math.inf


def _starts(setting: Setting, rig: Rig, headlines: Sequence[int]) -> Iterator[Candidate]:
    """The best estimate under the model's whole doubt, and under the share of it that one cell of plants holds.

    The first is too timid where cells are many, and the second forgets that they lie about other plants.
    """
    design = best_lqg(rig, headlines)
    if first := design and candidate_of(setting, rig, design):
        yield first
        if (share := cell_share(first.guide)) < 1:
            cell = replace(rig, plant=replace(rig.plant, cross=share * rig.plant.cross))
            design = best_lqg(cell, headlines)
            yield from filter(None, [design and candidate_of(setting, cell, design)])


def _refined(
    setting: Setting, starts: Sequence[Candidate], headlines: Sequence[int], is_late: Callable[[], bool]
) -> Candidate | None:
    """From the best start, repeats a move for as long as it gains, and otherwise tries the opposite one."""
    most, best = max(((_proven_worth(each, headlines), each) for each in starts), key=lambda pair: pair[0])
    rig, design = best.rig, best.design
    for moves in (_MOVES[:2], _MOVES[2:]):
        for move in moves:
            before = moved = design
            for _ in range(_MOST_MOVES):
                if is_late() and most > -np.inf:
                    return best
                further = neighbour(rig, moved, headlines, *move)
                candidate = candidate_of(setting, rig, further) if further else None
                tried = _proven_worth(candidate, headlines)
                if not further or -np.inf < most > tried - _WORTH_A_MOVE:
                    break
                moved = further
                if candidate and tried > most:
                    design, best, most = further, candidate, tried
            if design is not before:
                break
    return best if most > -np.inf else None


def rig_of(setting: Setting) -> Rig:
    sampling, n = sampling_of(setting), setting.n
    limited = np.abs(setting.room).min(axis=1)
    sizes = np.where(np.isfinite(limited), limited, _UNITS_WORTH_A_TRY * setting.units)
    plant = LinearPlant.of(setting.model, sizes)
    reads, errors = read_states(setting.problem), np.array(sampling.varying_error)
    for encoder in sampling.encoders:
        errors[encoder.position] += encoder.step / 2
    spread, offsets, noise = np.diag(errors * reads.any(axis=1)), np.zeros((n, 0)), np.zeros((n, 0))
    if sampling.sensors is not None:
        counted, sensed, _ = np.hsplit(np.array(sampling.mixing), [len(sampling.encoders), -1])
        bounds = np.array([(each.error + each.step / 2, each.offset, each.noise) for each in sampling.sensors])
        own, offsets, noise = (sensed * each for each in bounds.reshape(-1, 3).T)
        spread = np.hstack([counted * errors[[encoder.position for encoder in sampling.encoders]], own])
    if sampling.state_offset:
        offsets = np.hstack([offsets, reads * sampling.state_offset])
    gain = plant.slopes[:, n:]
    owed = gain * sizes[n:] * (sampling.lag or 0.0)
    pushes = np.hstack([plant.pushes, gain * sampling.input_error, plant.slopes[:, :n] @ owed])
    held = plant.held_for(1 / sampling.rate_hz)
    channels = channels_for(plant, np.diag(sizes[:n] ** -2.0))
    errors_read = np.hstack([spread, reads @ owed]), offsets, noise
    haste = math.exp(min(least_decay(setting.problem.synthesis.settle_seconds) / sampling.rate_hz, _MOST_DECAY))
    return Rig(
        plant, *held, sampling.delay_ticks, reads, *errors_read, pushes, channels, setting.room, sizes[:n], haste
    )


def candidate_of(setting: Setting, rig: Rig, design: Lqg) -> Candidate | None:
    """V is the design's cost, scaled to where its inputs saturate, and rounded off to where it should recover."""
    n, model = setting.n, setting.model
    clamps = _clamps(setting)
    unsaturated = np.min(clamps**2 / np.diag(design.gains @ np.linalg.solve(design.cost, design.gains.T)))
    shape = design.cost / unsaturated / 4 + np.diag(design.reach**-2.0)
    lyapunov = sum((Polynomial.variable(n, i) * Polynomial.linear(row) for i, row in enumerate(shape)), Polynomial(n))
    observer = Observer(singles(rig.step - np.eye(n)), singles(rig.gain), singles(design.correction))
    centre, held = np.split(model.operating_point, [n])
    laws = zip(model.inputs, singles(design.gains), held, strict=True)
    controller = {name: centred(Polynomial.linear(gains), centre, at) for name, gains, at in laws}
    draft = draft_of(setting, centred(lyapunov, centre), controller, replace(sampling_of(setting), observer=observer))
    guide = guide_for(draft, rig.plant, np.append(design.reach, clamps))
    return Candidate(rig, design, draft, guide) if guide else None


def draft_of(setting: Setting, lyapunov: Polynomial, laws: Mapping[str, Polynomial], sampling: Sampling) -> Certificate:
    """It claims nothing yet."""
    model, problem = setting.model, setting.problem
    return Certificate(
        name=problem.name,
        lyapunov=lyapunov,
        level=1.0,
        inner_level=0.0,
        controller=laws,
        model=model,
        state_limits=setting.state_limits,
        input_limits=setting.input_limits,
        angles=problem.angles,
        confidence=problem.synthesis.confidence if model.is_uncertain and problem.synthesis.eta is None else None,
        sampling=sampling,
        format=3,
        expression_limits=problem.expression_limits,
    )


def _proven_worth(candidate: Candidate | None, headlines: Sequence[int]) -> float:
    """The headlines' recoveries are of the first and the last cell of plants, and the others' as estimated. The
    ultimate bound is of the cell that is slowest to come home, whose sets go on growing longest."""
    if candidate is None:
        return -np.inf
    design, guide = candidate.design, candidate.guide
    cheap_cuts = min(affordable_cuts(guide, _SECONDS_TO_TRY), MOST_CUTS)
    if not (found := find_parts(candidate.certificate, guide, design.reach, cheap_cuts, MOST_CUTS)):
        return -np.inf
    reach, parts = design.reach.copy(), found[1]
    slowest = max(parts, key=lambda part: part.dwelling.period)
    if not (settled := settle(slowest.loop, guide, slowest.dwelling, lambda ending: False)):
        return -np.inf
    ranges = find_ranges(parts[:: max(len(parts) - 1, 1)], np.outer(reach, [-1, 1]), headlines, headlines)
    reach[headlines] = np.abs(ranges.reached[headlines]).min(axis=1)
    bounds = np.ptp(settled[2]["states"], axis=1) / 2
    cost = SLOWNESS * math.log(len(parts) ** 0.5 * guide.time_constant)
    return worth_of(reach, bounds, headlines) - cost if reach.all() else -np.inf


def _clamps(setting: Setting) -> Array:
    return np.abs(setting.room[setting.n :]).min(axis=1)
