"""The posterior of one equation, widened until it covers the terms beyond the prior as far as the limits."""

import dataclasses

import numpy as np

from offline.learning import misfit
from offline.learning.gp import condition, rms, square_factor
from offline.learning.motion import Layout
from offline.learning.regression import Regression
from offline.polynomial import Array
from offline.problems.model import Posterior

_REACH_WITHOUT_LIMIT = 2.0  # times the largest value in the logs
_UNSEEN_DRIFT = 0.05  # of the prior's band, for a limited state that is not an angle


def posterior_of(prior: Posterior, regression: Regression, layout: Layout, limits: Array) -> Posterior:
    """`limits` bounds the size of each physical state and input, and is infinite where nothing does."""
    count, deviations = len(prior.names), np.append(np.diag(prior.factor), regression.drift_scales)
    joint = dataclasses.replace(prior, mean=np.zeros(len(deviations)), factor=np.diag(deviations))
    columns = np.hstack([regression.design, regression.drift_design]) / np.where(deviations, deviations, 1.0)
    factor = condition(joint, columns, regression.targets, regression.variance).factor
    # Systematic error is allowed for at its worst, which should widen the band but need not pull the mean as hard to
    # the prior. At a quarter of the variance, the worst such error still moves the mean by less than the band.
    mean = condition(joint, columns, regression.targets, regression.independent + regression.systematic / 4).mean
    plain = dataclasses.replace(prior, mean=mean[:count], factor=square_factor(factor[:count]))
    seen = np.abs(regression.rows.windows.nodes[:, : len(limits)]).max(axis=0)
    reach = np.where(np.isfinite(limits), limits, _REACH_WITHOUT_LIMIT * seen)
    # One and a half times each drift as measured against the real residual, which may be far below the stated noise.
    sizes = dict(zip(regression.drifting, regression.drift_scales / 2, strict=True))
    for term, possible in regression.possible.items():
        sizes[term] = min(possible, _plausible(term, prior, plain, layout, limits))
    features = regression.rows.features[regression.kept]
    radii = misfit.drift_radii(sizes, features, reach) + _quadrature_radii(regression, plain, layout)
    factor = misfit.cover(plain.factor, np.minimum(radii / prior.eta, deviations[:count]), features)
    return dataclasses.replace(plain, factor=factor, noise_variance=regression.sample_variance)


def _quadrature_radii(regression: Regression, plain: Posterior, layout: Layout) -> Array:
    """The trapezoid rule is off by a share (step * frequency)^2 / 12. On a linear plant the weights absorb it all."""
    windows, features = regression.rows.windows, regression.rows.features
    frequency = np.abs(np.linalg.eigvals(dataclasses.replace(layout.model, unknown=(plain,)).linearization()[0])).max()
    error = (rms((windows.end - windows.start) / windows.steps) * frequency) ** 2 / 6 * rms(windows.rate)
    lowest = max(min(feature.degree for feature in plain.features), 1)
    sizes = [rms(column) if f.degree <= lowest else 0.0 for f, column in zip(plain.features, features.T, strict=True)]
    return np.array([error / size if size else 0.0 for size in sizes])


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
