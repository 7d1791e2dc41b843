"""How far the weights of one equation may drift within the limits, for the terms that its prior leaves out."""

import numpy as np

from offline.learning.regression import misfit
from offline.learning.regression.equation import Regression
from offline.learning.regression.identifiability import listed
from offline.learning.signals.motion import Layout
from offline.polynomial import Array
from offline.problems.model import Posterior

_REACH_WITHOUT_LIMIT = 2.0  # times the largest value in the logs
_UNSEEN_DRIFT = 0.05  # of the prior's confidence interval, for a limited state that is not an angle


def drift_radii(prior: Posterior, plain: Posterior, regression: Regression, layout: Layout, limits: Array) -> Array:
    """How far each weight of the `plain` posterior may drift within the limits, for the terms beyond the prior."""
    seen = np.abs(regression.rows.windows.nodes[:, : len(limits)] - layout.centre).max(axis=0)
    reach = np.where(np.isfinite(limits), limits, _REACH_WITHOUT_LIMIT * seen)
    # One and a half times each drift as measured against the real residual, which may be far below the stated noise.
    sizes = dict(zip(regression.drifting, regression.drift_scales / 2, strict=True))
    for term, possible in regression.possible.items():
        sizes[term] = min(possible, _plausible(term, prior, plain, layout, limits))
    return misfit.drift_radii(sizes, regression.rows.features[regression.kept], reach)


def explain_widening(prior: Posterior, posterior: Posterior, regression: Regression, state: str) -> list[str]:
    """Data alone can only narrow a deviation. One that ends above the prior's was widened, and the user is told why."""
    ratios = np.linalg.norm(posterior.factor, axis=1) / np.maximum(np.linalg.norm(prior.factor, axis=1), 1e-300)
    wider = [name for name, ratio in zip(prior.names, ratios, strict=True) if ratio > 1.001]
    seen = [term.name for term in regression.drifting]
    if not (wider and (seen or regression.possible)):
        return []
    if seen:
        cause = f"{', '.join(seen)}, which the data show and the prior lacks"
        fix = "Check the sensor for distortion, add such terms to the prior, or set nearer [limits]."
    else:
        cause = f"higher powers, such as {next(iter(regression.possible)).name}, that the logs do not rule out"
        fix = "Larger motions or nearer [limits] narrow it."
    return [
        f"In {state}', the deviation of {listed(wider)} is above the prior's, because the confidence interval was "
        f"widened to cover {cause}. {fix}"
    ]


def _plausible(term: misfit.Candidate, prior: Posterior, plain: Posterior, layout: Layout, limits: Array) -> float:
    """How large the next power of a state may be where the data are too near the origin to show it."""
    ((index, square),) = term.drifts
    state, feature = square.index(2), prior.features[index]
    if state not in layout.angles:
        return float(_UNSEEN_DRIFT * prior.eta * prior.factor[index, index] / limits[state] ** 2)
    # A polynomial in an angle is a periodic function cut short. Let its series go on as a sine's does, with room.
    written = layout.model.known[prior.state].terms.get(max(feature.terms, key=sum), 0.0)
    coefficient = abs(written + plain.mean[index]) + prior.eta * np.linalg.norm(plain.factor[index])
    return float(1.5 * coefficient / ((feature.degree + 1) * (feature.degree + 2)))
