"""A motor driver that answers late, in front of the emulated rig's physics."""

import math
from collections import deque
from collections.abc import Callable, Sequence

from rigs.physics.simulators import Simulator

_STEPS = 4  # in a tick, through each of which a lagging input is held at its mean


class LateDriver:
    """Delays the commands by whole ticks, and then follows each with a first-order lag of `lags_s`."""

    def __init__(self, simulator: Callable[[], Simulator], delay_ticks: int, lags_s: Sequence[float]) -> None:
        self._simulator, self._lags_s = simulator(), lags_s
        self._outputs = [0.0] * len(lags_s)
        self._on_the_way: deque[Sequence[float]] = deque([[0.0] * len(lags_s)] * delay_ticks)

    def set_state(self, state: Sequence[float]) -> None:
        self._simulator.set_state(state)

    def step(self, inputs: Sequence[float], seconds: float) -> Sequence[float]:
        self._on_the_way.append(list(inputs))
        commands, step_s = self._on_the_way.popleft(), seconds / _STEPS
        for _ in range(_STEPS):
            means = []
            for k, command in enumerate(commands):
                on_average, at_the_end = shares_left(self._lags_s[k], step_s)
                means.append(command + on_average * (self._outputs[k] - command))
                self._outputs[k] = command + at_the_end * (self._outputs[k] - command)
            state = self._simulator.step(means, step_s)
        return state


def shares_left(lag_s: float, step_s: float) -> tuple[float, float]:
    """Of the gap between a first-order lag's output and its command: on average over a step, and at its end."""
    if not lag_s:
        return 0.0, 0.0
    left = math.exp(-step_s / lag_s)
    return (1 - left) * lag_s / step_s, left
