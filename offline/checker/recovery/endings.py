"""Where a certificate with a recovery proof may claim that the machine ends."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from flint import ctx

from offline.certificate import Certificate
from offline.checker.arithmetic import PRECISION, ROOM, rationals, uppers
from offline.checker.format2.claims import Sampled
from offline.checker.format2.proof import first_loop
from offline.checker.recovery.proof import Ending
from offline.checker.squares import Rejected, require
from offline.polynomial import Array, finite

_MOST_PASSES = 20


def hull(endings: Sequence[Ending], watch: str) -> Array:
    ranges = np.array([ending[watch] for ending in endings])
    return np.column_stack([ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)])


def squares_part(certificate: Certificate) -> Certificate:
    """What the sums of squares prove, of a certificate that has both proofs."""
    ends = certificate.proof["recovery"]["inner_set_of_the_region"]
    inner_set = tuple((finite(low), finite(high)) for low, high in ends)
    proof = {key: value for key, value in certificate.proof.items() if key != "recovery"}
    return replace(certificate, recovery=None, inner_set=inner_set, proof=proof)


def require_within_inner_set(certificate: Certificate, ranges: Array) -> None:
    claimed = np.array(certificate.inner_set)
    holds = claimed.shape == ranges.shape and all(claimed[:, 0] <= ranges[:, 0]) and all(ranges[:, 1] <= claimed[:, 1])
    require(holds, "inner_set is smaller than is proven")


def is_handed_over(certificate: Certificate, endings: Sequence[Ending]) -> bool:
    """Lemma 24: whether every recovery comes to be a start that the sums of squares cover, and so ends as those do."""
    sampling, n = certificate.sampling, len(certificate.states)
    if not (sampling and sampling.guards):
        return False
    if hull(endings, "lyapunov").max() > certificate.level or hull(endings, "level").max() > sampling.guards.catch:
        return False
    estimates = np.abs(hull(endings, "estimates")).reshape(-1, n, 2).max(axis=(0, 2))
    offsets = np.abs(rationals(hull(endings, "states"), n, 2) - rationals(certificate.equilibrium, n)[:, None])
    with ctx.workprec(PRECISION):
        try:
            loop = _first_loop(certificate)
            estimator, whole = loop.estimator, loop.estimator.tick.whole
            errors = rationals(estimates, n) + offsets.max(axis=1) + np.abs(loop.lag_steps).sum(axis=1)
            if not all(errors <= whole.wide_box[:n]):
                return False
            for _ in range(_MOST_PASSES):
                errors = np.minimum(errors, uppers(estimator.largest_errors(estimator.sources(whole, errors)) * ROOM))
                if all(errors <= estimator.errors):
                    return True
        except Rejected:
            pass
    return False


@functools.lru_cache(maxsize=1)  # a search asks again after each period
def _first_loop(certificate: Certificate) -> Sampled:
    assert certificate.sampling
    return first_loop(certificate, certificate.sampling)
