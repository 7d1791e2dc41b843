"""Adds a recovery proof to a certificate whose region sums of squares have proven."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from offline import region
from offline.certificate import Certificate, Recovery
from offline.checker.recovery.endings import is_handed_over
from offline.checker.recovery.proof import takes_over
from offline.checker.recovery.takeover import Settled
from offline.checker.squares import Rejected
from offline.checker.verdict import verify
from offline.polynomial import Array
from offline.synthesis.designs.numerics import numeric_context
from offline.synthesis.recovery.claims import Findings, findings_of, intervals
from offline.synthesis.recovery.hints import guide_for
from offline.synthesis.recovery.linear_plant import LinearPlant
from offline.synthesis.recovery.parts import Ranges, find_parts, find_ranges
from offline.synthesis.recovery.starts import Homecoming

SMALL_BOUND = 0.1  # of a state's reach from rest: a smaller ultimate bound is worth neither region nor time
_MOST_CUTS = 2  # on the way to a cell of plants
_MOST_CUTS_OF_A_SETTLED_SET = 8


def with_recovery(certificate: Certificate) -> Certificate:
    """The certificate as it is where no recovery is proven. Its starts from rest are then all that is known."""
    if certificate.recovery or not (certificate.sampling and certificate.inner_set):
        return certificate
    try:
        with numeric_context():
            both = _with_recovery(certificate)
    except Rejected:
        return certificate
    return both if both and verify(both) else certificate


def findings_beside(certificate: Certificate) -> Findings | None:
    model, n = certificate.model, len(certificate.states)
    reach = region.reach_from_rest(certificate, certificate.level) - certificate.equilibrium[:, None]
    clamps = np.array(certificate.input_limits) - model.operating_point[n:, None]
    sizes, draft = np.abs(np.vstack([reach, clamps])).min(axis=1), _with_wider_clamp(certificate)
    guide = guide_for(draft, LinearPlant.of(model, sizes), sizes)
    found = find_parts(draft, guide, sizes[:n], 0, _MOST_CUTS) if guide else None
    if not found:
        return None
    (cuts, parts), headlines = found, region.headline_states(model, certificate.angles)
    ranges, ends = find_ranges(parts, reach, headlines, range(parts[0].loop.physical)), region.inner_set(certificate)
    if _share(ends, reach, headlines) > SMALL_BOUND:
        taken_over = _taken_over(certificate, cuts, parts, ranges)
        if taken_over and _share(taken_over.inner_set, ends, headlines) < 1:
            return taken_over
    return findings_of(cuts, parts, ranges, is_enough=lambda ending: is_handed_over(certificate, [ending]))


def _with_wider_clamp(certificate: Certificate) -> Certificate:
    """The search may clamp the inputs for the explorer's sake. A recovery can use all that the problem allows."""
    room, sampling = certificate.proof.get("input_room"), certificate.sampling
    if not (room and sampling and sampling.guards) or sampling.lag or certificate.input_as_state:
        return certificate
    return replace(certificate, recovery=Recovery((), 0.0, (), input_limits=intervals(np.array(room, float))))


def _share(part: Array, whole: Array, headlines: Sequence[int]) -> float:
    return float(np.max((np.ptp(part, axis=1) / np.ptp(whole, axis=1))[headlines]))


def _taken_over(certificate: Certificate, cuts: Any, parts: Sequence[Homecoming], ranges: Ranges) -> Findings | None:
    """Where a controller saturates near rest, the sums of squares stop far short of where the machine ends."""
    settled, covers = Settled.of(certificate), []
    for part in parts:
        if (cover := part.take_over(settled, _MOST_CUTS_OF_A_SETTLED_SET)) is None:
            return None
        covers.append(cover)
    findings = findings_of(cuts, parts, ranges, others=[each for _, arrivals in covers for each in arrivals])
    if not findings:
        return None
    plants = [{**plant, "settled": tree} for plant, (tree, _) in zip(findings.hints["plants"], covers, strict=True)]
    return replace(findings, hints={**findings.hints, "plants": plants})


def _with_recovery(certificate: Certificate) -> Certificate | None:
    findings = findings_beside(certificate)
    if not findings:
        return None
    of_the_region = np.array(certificate.inner_set)
    proof = {**certificate.proof, "recovery": {**findings.hints, "inner_set_of_the_region": of_the_region.tolist()}}
    both = replace(certificate, format=3, recovery=findings.recovery, proof=proof)
    if takes_over(both):
        return replace(both, inner_set=intervals(findings.inner_set))
    if is_handed_over(certificate, findings.endings):
        return both
    ends = np.hstack([of_the_region, findings.inner_set])
    return replace(both, inner_set=intervals(np.column_stack([ends.min(axis=1), ends.max(axis=1)])))
