"""What a certificate of any format must satisfy, and which folder checks the rest."""

import json
from collections import deque
from dataclasses import replace

import numpy as np
from flint import arb

from offline.certificate import Certificate
from offline.checker.format1 import claims as format1
from offline.checker.format2 import proof as format2
from offline.checker.recovery.endings import hull, is_handed_over, require_within_inner_set, squares_part
from offline.checker.recovery.proof import check_recovery, takes_over
from offline.checker.squares import require
from offline.polynomial import Polynomial

_passed = deque[str](maxlen=4)  # sums of squares: a recovery proof is added to some that have just been checked


def check_certificate(certificate: Certificate) -> None:
    """Raises Rejected unless the proof establishes all that the certificate claims."""
    _check_confidence(certificate)
    _check_rates(certificate)
    if certificate.law:
        is_alone = certificate.format >= 3 and certificate.recovery and certificate.recovery.band is not None
        require(is_alone and not certificate.input_as_state, "only the recovery proof covers a law of the user's")
    if certificate.format < 3 or not certificate.recovery:
        _check_squares(certificate)
    elif certificate.recovery.band is None:
        _check_both_proofs(certificate)
    else:
        _check_recovery_alone(certificate)


def _check_squares(certificate: Certificate) -> None:
    sampling = certificate.sampling
    has_sensors = sampling is not None and sampling.sensors is not None
    require(
        not (certificate.recovery or certificate.expression_limits or certificate.model.disturbances or has_sensors),
        "it holds what only a recovery proof can cover",
    )
    (format1 if certificate.format == 1 else format2).check_certificate(certificate)
    if sampling and certificate.format > 1:
        _passed.append(_as_format_3(certificate))


def _as_format_3(certificate: Certificate) -> str:
    """Which accepts all that format 2 does."""
    return json.dumps(replace(certificate, format=3).to_json())


def _check_both_proofs(certificate: Certificate) -> None:
    """`inner_set` is claimed for the starts of each."""
    of_the_region = squares_part(certificate)
    if _as_format_3(of_the_region) not in _passed:
        _check_squares(of_the_region)
    endings = check_recovery(certificate)
    if not takes_over(certificate):
        require_within_inner_set(certificate, np.array(of_the_region.inner_set))
    if takes_over(certificate) or not is_handed_over(of_the_region, endings):
        require_within_inner_set(certificate, hull(endings, "states"))


def _check_recovery_alone(certificate: Certificate) -> None:
    format2.check_equations(certificate.model)
    endings, sampling, recovery = check_recovery(certificate), certificate.sampling, certificate.recovery
    assert sampling and recovery
    require_within_inner_set(certificate, hull(endings, "states"))
    require(hull(endings, "lyapunov").max() <= certificate.inner_level, "inner_level is below the one that is proven")
    require(not sampling.staleness, "it claims what only sums of squares show")
    require(not sampling.guards or sampling.guards.trip >= recovery.trip, "the trip level is lower than is proven")


def _check_confidence(certificate: Certificate) -> None:
    """The ellipsoids' chi-square tails, in rigorous interval arithmetic, must sum to no more than the risk claimed."""
    model = certificate.model
    ellipsoids = [(each.eta, min(each.factor.shape)) for each in model.unknown]
    if model.deviations:
        weights = len(model.deviations.names) + sum(len(each.names) for each in model.unknown)
        ellipsoids = [(model.deviations.eta, min(weights, model.deviations.factor.shape[1]))]
    require(all(eta > 0 for eta, _ in ellipsoids), "eta is not positive")
    if certificate.confidence is not None:
        tails = [(arb(eta) ** 2 / 2).gamma_upper(arb(size) / 2, regularized=1) for eta, size in ellipsoids]
        require(sum(tails, arb(certificate.confidence)) < 1, "eta is too small for the confidence claimed")


def _check_rates(certificate: Certificate) -> None:
    """With `input_as_state` the rig sums the controller's outputs into the inputs, so the model must say just that."""
    model, n, m = certificate.model, len(certificate.states), len(certificate.inputs)
    if not certificate.input_as_state:
        return
    for k, name in enumerate(certificate.inputs):
        is_certain = all(posterior.state != n - m + k for posterior in model.unknown)
        is_sum = model.known[n - m + k] == Polynomial.variable(model.known[0].variables, n + k)
        require(is_sum and is_certain, f"the model does not say that the controller sets the rate of {name}")
    physical = (*model.known[: n - m], *(feature for posterior in model.unknown for feature in posterior.features))
    require(not any(each.powers[:, n : n + m].any() for each in physical), "the plant depends on an input's rate")
    require(not model.operating_point[n:].any(), "an input's rate is not 0 at the equilibrium")
