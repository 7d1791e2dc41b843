"""The bytes of a fence and of a plan for the swing-up, as upright_swing_state.h reads them."""

import numpy as np

POLE, BASE = 0, 1

# In the order of `Mechanics.numbers`.
_MECHANICS = ("<f4", 14)

FENCE = np.dtype(
    [
        *((name, "u1", 2) for name in ("position", "rate")),
        *((name, "u1") for name in ("has_base", "window_ticks")),
        ("calming_ticks", "<u2"),
        *((name, "<f4") for name in ("upright", "spread", "coupling", "low", "high", "rocking")),
        *((name, "<f4") for name in ("deceleration", "lag_s", "gain", "most_input", "noise", "rise")),
    ]
)
SWING = np.dtype(
    [
        ("fence", FENCE),
        *((name, "<u4") for name in ("plain_crc", "ticks", "tries", "settling_ticks", "blocked_ticks")),
        ("mechanics", *_MECHANICS),
        *((name, "<f4") for name in ("pace", "push", "energy_gain", "surplus", "stiffness", "damping")),
        *((name, "<f4") for name in ("room_low", "room_high", "cruise")),
        ("gains", "<f4", 4),
        *((name, "<f4") for name in ("capture_angle", "capture_push")),
        *((name, "<f4", 2) for name in ("top_speed", "resolution", "notable")),
        ("gravity_doubt", "<f4"),
    ]
)
# `rehearsal` in upright_rehearse.c.
REHEARSAL = np.dtype(
    [
        ("machine", *_MECHANICS),
        *((name, "<f4", 2) for name in ("position", "rate", "noise")),
        *((name, "<f4") for name in ("following", "deadband")),
        *((name, "<u4") for name in ("holds", "ticks", "failed_tries")),
        *((name, "<f4") for name in ("lowest", "highest")),
    ]
)
