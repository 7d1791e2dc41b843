"""The certified controller beside a plain LQR, on the model's mean."""

import math

import numpy as np

from hil.report.summary import Table
from hil.runs.measures import leading_state, pushed_state, seconds_text
from hil.units import number, units_of
from hil.validation.closed_loop import loop_of_the_model
from hil.validation.plants import plant_of_the_model
from hil.validation.recoveries import farthest_recovered
from offline import response
from offline.certificate import Certificate


def comparison_table(certificate: Certificate) -> Table | None:
    """None where there is no such LQR."""
    lqr = response.with_an_lqr(certificate) if response.is_linearisable(certificate) else None
    if lqr is None:
        return None
    ours, theirs = _figures(certificate), _figures(lqr)
    loop = ", and runs in the same loop behind the same observer" if certificate.sampling else ""
    caption = (
        "These are estimates on the mean model, and are not proven. The LQR is weighted by the limits (Bryson's "
        f"rule){loop}. The settling time is four time constants of the slowest mode. A simulated release or push must "
        "keep the limits."
    )
    return Table(caption, ["Figure", "This controller", "LQR"], [[name, ours[name], theirs[name]] for name in ours])


def _figures(certificate: Certificate) -> dict[str, str]:
    found = {"Settling time": seconds_text(response.settling_seconds(certificate))}
    if certificate.sampling:
        for name, noise in zip(certificate.inputs, response.input_noise(certificate), strict=True):
            found[f"Noise of {name} at rest, rms"] = number(noise)
    loop = loop_of_the_model(certificate, plant_of_the_model(certificate))
    for event, state in (("release", leading_state(certificate)), ("push", pushed_state(certificate))):
        if state:
            unit = units_of(certificate.model, certificate.angles)[state]
            offsets = farthest_recovered(certificate, loop, certificate.states.index(state))
            text = unit.show_reach(unit.centre + offsets) if offsets.any() else "does not settle"
            found[f"Largest {event}, {state}"] = "no end found" if np.abs(offsets).min() == math.inf else text
    return found
