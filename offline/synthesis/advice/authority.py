"""An input so weak that the machine is lost before its sensors show it. No search is needed to see that."""

import math

import numpy as np

from offline.problems.changes import wider_limits
from offline.synthesis.designs.setting import Setting

_ONE_COUNT = 2  # in errors of a reading
_WORTH_A_SEARCH = 50  # likewise: a region must be many times its ultimate bound, and that is a few errors


def too_weak(setting: Setting) -> str | None:
    """The cause and its mend, by the linearisation: along a mode `m' = rate m + push`, `push / rate` is the edge."""
    hardware, problem, states = setting.hardware, setting.problem, setting.model.states
    if not (hardware and problem.inputs) or problem.sensors is not None or problem.synthesis.input_as_state:
        return None
    (a, b), errors = setting.linearization, np.array([hardware.state_error.get(name, 0.0) for name in states])
    for encoder in setting.encoders:
        errors[encoder.position] += encoder.step / 2
    rates, vectors = np.linalg.eig(a.T)
    rate, mode = rates[rates.real.argmax()], vectors[:, rates.real.argmax()].real
    push, blurs = np.abs(mode @ b) @ np.abs(setting.room[setting.n :]).max(axis=1), np.abs(mode) * errors
    if rate.imag or not 0 < push < _ONE_COUNT * rate.real * blurs.sum():
        return None
    edge, state = push / rate.real, int(blurs.argmax())
    factor = math.ceil(_WORTH_A_SEARCH * blurs.sum() / edge)
    change = wider_limits(problem, setting.model, problem.inputs, factor)
    if change is None:
        return None
    return (
        f"an input's limit is far too tight. At full input, {states[state]} comes back from at most "
        f"{edge / abs(mode[state]):.2g}, and it is read only to {errors[state]:.2g}. Check the limit and its unit. "
        f"This gives {factor} times that reach: {change.text}. If the actuator cannot, it needs a stronger one or far "
        "better sensors. Make that change, and run again to find any other cause."
    )
