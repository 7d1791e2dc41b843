"""How the rig of a problem runs a controller, as a certificate records it."""

import math

import numpy as np

from offline.certificate import Matrix, Sampling
from offline.polynomial import Array
from offline.problems.mixing import mixing_of
from offline.synthesis.designs.setting import Setting

MAX_WINDOW_TICKS = 32
_WINDOW_S = 0.03  # over which a machine that is held still shows its velocity


def sampling_of(setting: Setting) -> Sampling:
    """Without the observer, and without what a proof shows."""
    hardware, model = setting.hardware, setting.model
    assert hardware
    lag = tuple(hardware.lag.get(name, 0.0) for name in model.inputs)
    shortfall = tuple(map(hardware.shortfall, model.inputs))
    errors = tuple(hardware.state_error.get(name, 0.0) for name in model.states)
    offsets = tuple(map(min, (hardware.state_offset.get(name, 0.0) for name in model.states), errors))
    return Sampling(
        rate_hz=hardware.rate_hz,
        delay_ticks=hardware.delay_ticks,
        encoders=setting.encoders,
        window_ticks=min(math.ceil(_WINDOW_S * hardware.rate_hz), MAX_WINDOW_TICKS),
        state_error=errors,
        input_error=tuple(hardware.input_error.get(name, 0.0) for name in model.inputs),
        estimation_error=(),
        staleness=(),
        lag=lag if any(lag) else None,
        shortfall=shortfall if any(shortfall) else None,
        outside_delay_ticks=hardware.outside_delay_ticks or None,
        sensors=setting.problem.sensors,
        mixing=mixing_of(setting.problem),
        state_offset=offsets if any(offsets) else None,
    )


def singles(matrix: Array) -> Matrix:
    """As the rig holds them, in float32."""
    return tuple(map(tuple, np.where(np.abs(matrix) < 1e-30, 0, matrix).astype(np.float32).tolist()))
