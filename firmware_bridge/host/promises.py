"""What a certificate promises and what it assumes, as lines of text for whoever runs its controller elsewhere."""

import math
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np
from numpy.typing import ArrayLike

from offline import region
from offline.certificate import Certificate

_UP, _DOWN = Context(4, ROUND_CEILING), Context(4, ROUND_FLOOR)


def promises(certificate: Certificate) -> Iterator[str]:
    """Starts are rounded inward, and bounds outward."""
    if certificate.recovery:
        yield "After a reset, the machine may start with any one state in this range, and the others at the"
        yield "equilibrium. For a position that is a release from rest, and for a velocity a push."
        yield from _ranges(certificate, certificate.recovery.ranges, is_inward=True)
    else:
        yield "After a reset, the machine may start at rest with any one position in this range, and the"
        yield "others at the equilibrium."
        yield from _ranges(certificate, region.reach_from_rest(certificate), is_inward=True, only_read=True)
    limits = {**dict(zip(certificate.states, certificate.state_limits, strict=True)), **certificate.expression_limits}
    kept = [f"  {name}: {low:g} to {high:g}" for name, (low, high) in limits.items() if min(-low, high) < math.inf]
    yield "Then no fault latches" + (", and these limits hold at all times." if kept else ".")
    yield from kept
    yield "In the end the machine stays within these ranges."
    yield from _ranges(certificate, region.inner_set(certificate), is_inward=False)


def assumptions(certificate: Certificate) -> Iterator[str]:
    sampling = certificate.sampling
    assert sampling
    sure = "" if certificate.confidence is None else f", at confidence {certificate.confidence:g}"
    yield f"- The machine is one of those that the certificate's model allows{sure}."
    yield f"- The step runs {sampling.rate_hz:g} times a second, and its inputs act at once, until the next."
    if sampling.delay_ticks:
        yield f"  The proof has a delay of {sampling.delay_ticks} tick(s), and the step holds inputs back by that."
    steps = {encoder.position: encoder.step for encoder in sampling.encoders}
    derived = {encoder.velocity for encoder in sampling.encoders}
    for i, (name, error) in enumerate(zip(certificate.states, sampling.state_error, strict=True)):
        if i in steps:
            yield f"- {name} is read in steps of {steps[i]:.6g}" + (f", and within {error:g}." if error else ".")
        elif sampling.sensors is None and i not in derived and name not in certificate.inputs:
            yield f"- {name} is read " + (f"to within {error:g}." if error else "exactly.")
        if sampling.state_offset and sampling.state_offset[i]:
            yield f"  Of the error in {name}, all but {sampling.varying_error[i]:g} is constant."
    for sensor in sampling.sensors or ():
        errors = {key: getattr(sensor, key) for key in ("step", "offset", "noise", "error")}
        listed = ", ".join(f"{key} {value:g}" for key, value in errors.items() if value) or "no error"
        yield f"- {sensor.name} reads {sensor.reads}, with {listed}."
    if certificate.recovery and certificate.recovery.risk_per_hour:
        yield f"- The noise keeps to its bounds, but for a risk of {certificate.recovery.risk_per_hour:.2g} an hour."
    for k, name in enumerate(certificate.inputs):
        lag = f", with a lag of {sampling.lag[k]:g} s at most" if sampling.lag and sampling.lag[k] else ""
        how = f"to within {sampling.input_error[k]:g}" if sampling.input_error[k] else "exactly"
        yield f"- {name} is applied {how}{lag}."
    for name, bound in certificate.model.disturbances.items():
        yield f"- The disturbance {name} stays within {bound:g}."


def _ranges(certificate: Certificate, ranges: ArrayLike, is_inward: bool, only_read: bool = False) -> Iterator[str]:
    assert certificate.sampling
    rates = {certificate.model.rate_state(i) for i in range(len(certificate.states))} if only_read else set()
    lower, upper = (_UP, _DOWN) if is_inward else (_DOWN, _UP)

    def text(low: float, high: float) -> str:
        return f"{float(lower.create_decimal(low)):g} to {float(upper.create_decimal(high)):g}"

    for i, (name, (low, high)) in enumerate(zip(certificate.states, np.asarray(ranges).tolist(), strict=True)):
        if name not in certificate.inputs and (i not in rates or certificate.model.rate_state(i) == i):
            degrees = f" rad ({text(math.degrees(low), math.degrees(high))} deg)" if name in certificate.angles else ""
            yield f"  {name}: {text(low, high)}{degrees}"
