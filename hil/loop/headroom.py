"""Each fit sticks out of the last one a little, and all the proofs would be needed again. So a certificate that more
data will follow covers a wider interval than its fit has, where that costs no region."""

from dataclasses import replace

from offline.problems.model import Model

_HEADROOM = 2.0  # of the radius: the next fit's centre moves by about a half, and an axis may grow by a third


def with_headroom(model: Model) -> Model:
    unknown = tuple(replace(each, eta=_HEADROOM * each.eta) for each in model.unknown)
    deviations = model.deviations and replace(model.deviations, eta=_HEADROOM * model.deviations.eta)
    return replace(model, unknown=unknown, deviations=deviations)


def has_headroom(model: Model, fitted: Model) -> bool:
    """Within a run, fits differ in their radius only by the count of their weights."""
    return _radius(model) > _HEADROOM**0.5 * _radius(fitted)


def _radius(model: Model) -> float:
    return max((each.eta for each in (*model.unknown, model.deviations) if each), default=0.0)
