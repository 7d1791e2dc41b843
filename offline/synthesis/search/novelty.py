"""Whether a model differs enough from the one that a design was shaped for to be worth a search."""

import numpy as np

from offline.certificate import Certificate
from offline.polynomial import Array
from offline.problems.model import Model
from offline.problems.problem import Problem
from offline.region import boundary
from offline.synthesis.designs.setting import Setting, make_setting
from offline.synthesis.sampling import sampling_of
from offline.synthesis.search.alternation import ROUGH

_EDGE_POINTS = 256
_FAR_SURER = 0.85  # of the confidence interval on the region's edge


def is_worth_a_search(problem: Problem, model: Model, shaped: Certificate) -> bool:
    """A search has gained less radius than the model has changed, and a rough one ends at gains of `ROUGH`."""
    setting, had = make_setting(problem, model), shaped.sampling
    if not (had and setting.hardware) or setting.state_limits != shaped.state_limits:
        return True
    has = sampling_of(setting)
    is_as_rough = (has.state_error, has.input_error, has.lag) == (had.state_error, had.input_error, had.lag)
    return not (is_as_rough and _change_on_the_edge(shaped, model) < ROUGH)


def is_far_surer(model: Model, start: Certificate) -> bool:
    edge = boundary(start, _EDGE_POINTS)
    now, then = (np.linalg.norm(each.bound(edge, start.control(edge))) for each in (model, start.model))
    return bool(now < _FAR_SURER * then)


def is_no_easier(setting: Setting, start: Certificate) -> bool:
    """Whether this is the start's rig, with errors no smaller and a model about as doubtful."""
    had, model = start.sampling, setting.model
    if not (had and setting.hardware and (start.states, start.inputs) == (model.states, model.inputs)):
        return False
    has = sampling_of(setting)
    return bool(
        (has.rate_hz, has.delay_ticks, has.encoders) == (had.rate_hz, had.delay_ticks, had.encoders)
        and (setting.state_limits, setting.input_limits) == (start.state_limits, start.input_limits)
        and np.greater_equal(has.state_error + has.input_error, had.state_error + had.input_error).all()
        and np.greater_equal(has.lag or 0.0, had.lag or 0.0).all()
        and not is_far_surer(model, start)
    )


def _change_on_the_edge(certificate: Certificate, model: Model) -> float:
    """By how much `model` moves the worst case of V's fall on the region's edge, as a share of that fall."""
    edge, old = boundary(certificate, _EDGE_POINTS), certificate.model
    place, offsets = (edge, certificate.control(edge)), edge - certificate.equilibrium
    slopes = np.column_stack([certificate.lyapunov.local.derivative(i)(offsets) for i in range(len(old.states))])
    before, after = (each.mean(*place) for each in (old, model))
    moved = np.abs(np.sum(slopes * (after - before), axis=1))
    channels = np.array(certificate.proof.get("channels", np.eye(len(old.states))))
    widened = _doubt_in(channels, model, place) - _doubt_in(channels, old, place)
    doubt = np.abs(np.sum(np.abs(slopes @ channels) * widened, axis=1))
    return float(np.mean(moved + doubt) / np.mean(np.abs(np.sum(slopes * before, axis=1))))


def _doubt_in(channels: Array, model: Model, place: tuple[Array, Array]) -> Array:
    """A proof bounds each channel apart. A parameter's effects on several equations may cancel within one."""
    unmixed = np.linalg.inv(channels)
    if model.deviations:
        return np.linalg.norm(unmixed @ model.spread(*place), axis=-1)
    return model.bound(*place) @ np.abs(unmixed).T
