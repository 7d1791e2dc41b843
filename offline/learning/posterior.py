"""The posterior of one equation, widened until it covers the terms beyond the prior as far as the limits."""

import dataclasses

import numpy as np

from offline.learning import misfit
from offline.learning.gp import condition, square_factor
from offline.learning.motion import Layout
from offline.learning.regression import Regression
from offline.model import Posterior
from offline.polynomial import Array

_REACH_WITHOUT_LIMIT = 2.0  # times the largest value in the logs
_UNSEEN_DRIFT = 0.05  # of the prior's band, for a limited state that is not an angle


def posterior_of(prior: Posterior, regression: Regression, layout: Layout, limits: Array) -> Posterior:
    """`limits` bounds the size of each physical state and input, and is infinite where nothing does."""
    count, deviations = len(prior.names), np.append(np.diag(prior.factor), regression.drift_scales)
    joint = condition(
        dataclasses.replace(prior, mean=np.zeros(len(deviations)), factor=np.diag(deviations)),
        np.hstack([regression.design, regression.drift_design]) / np.where(deviations, deviations, 1.0),
        regression.targets,
        regression.variance,
    )
    plain = dataclasses.replace(prior, mean=joint.mean[:count], factor=square_factor(joint.factor[:count]))
    seen = np.abs(regression.rows.windows.nodes[:, : len(limits)]).max(axis=0)
    reach = np.where(np.isfinite(limits), limits, _REACH_WITHOUT_LIMIT * seen)
    # One and a half times each drift as measured against the real residual, which may be far below the stated noise.
    sizes = dict(zip(regression.drifting, regression.drift_scales / 2, strict=True))
    for term, possible in regression.possible.items():
        sizes[term] = min(possible, _plausible(term, prior, plain, layout, limits))
    features = regression.rows.features[regression.kept]
    radii = np.minimum(misfit.drift_radii(sizes, features, reach) / prior.eta, deviations[:count])
    factor = misfit.cover(plain.factor, radii, features)
    return dataclasses.replace(plain, factor=factor, noise_variance=regression.sample_variance)


def _plausible(term: misfit.Candidate, prior: Posterior, plain: Posterior, layout: Layout, limits: Array) -> float:
    """How large the next power of a state may be where the data are too near the origin to show it."""
    ((index, square),) = term.drifts
    state, feature = square.index(2), prior.features[index]
    if state not in layout.angles:
        return float(_UNSEEN_DRIFT * prior.eta * prior.factor[index, index] / limits[state] ** 2)
    # A polynomial in an angle is a periodic function cut short. Let its series go on as a sine's does, with room.
    written = layout.model.known[prior.state].terms.get(next(iter(feature.terms)), 0.0)
    coefficient = abs(written + plain.mean[index]) + prior.eta * np.linalg.norm(plain.factor[index])
    return float(1.5 * coefficient / ((feature.degree + 1) * (feature.degree + 2)))
