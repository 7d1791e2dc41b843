"""Fits how one coordinate answered the probes: its gain, its stiffness and where it balances."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hil.bringup.layout import Layout
from offline.log import Log
from offline.polynomial import Array

CLEAR = 4.0  # standard errors
_LONGEST_GAP_TICKS = 3
_WINDOW_SHARE = 0.7  # of a pulse
_STUCK_SPEED = 0.03  # of the highest; below it, dry friction takes whatever value holds the machine
_MOST_STUCK = 0.15  # share of a window that is still fitted


@dataclass(frozen=True, eq=False)
class Response:
    """`equation = gains . u + stiffness * (coordinate - balance) + ...`. Errors are standard errors."""

    gains: Array
    gain_errors: Array
    stiffness: float
    stiffness_error: float
    balance: float
    balance_error: float
    friction: float  # the weight of the sign of its rate

    @property
    def has_stiffness(self) -> bool:
        return abs(self.stiffness) > CLEAR * self.stiffness_error

    def sign_of_gain(self, index: int) -> int:
        """0 unless it is clear."""
        return int(np.sign(self.gains[index])) if abs(self.gains[index]) > CLEAR * self.gain_errors[index] else 0


Responses = Mapping[int, Response | None]  # by coordinate


def state_rows(log: Log, names: Sequence[str]) -> Array:
    return np.column_stack([log.states[name] for name in names])


def fit_response(logs: Sequence[Log], layout: Layout, rest: Array, coordinate: int, pulse_s: float) -> Response | None:
    """By least squares on smoothed signals, with dry friction allowed for. None if it hardly moved."""
    window_s = _WINDOW_SHARE * pulse_s
    rows = np.vstack([_smoothed_rows(log, layout, rest, coordinate, window_s) for log in logs])
    target, terms = rows[:, 0], rows[:, 1:]
    if len(rows) < 2 * terms.shape[1] or not target.any():
        return None
    sizes = np.linalg.norm(terms, axis=0) + 1e-300
    # The ridge leaves a term that the data cannot tell apart with a huge error, not a small one.
    inverse = np.linalg.inv((terms / sizes).T @ (terms / sizes) + 1e-12 * np.eye(len(sizes)))
    weights = inverse @ (terms / sizes).T @ target / sizes
    overlap = max(1.0, window_s * layout.rate_hz / 2)  # neighbouring rows share their noise
    errors = np.sqrt(np.diag(inverse) * np.mean((target - terms @ weights) ** 2) * overlap) / np.maximum(sizes, 1e-150)
    m = len(layout.inputs)
    bias, stiffness = weights[m], weights[m + 1] or 1e-300
    balance = rest[coordinate] - bias / stiffness
    friction = weights[-1] if coordinate in layout.velocities else 0.0
    return Response(weights[:m], errors[:m], stiffness, errors[m + 1], balance, errors[m] / abs(stiffness), friction)


def _smoothed_rows(log: Log, layout: Layout, rest: Array, coordinate: int, window_s: float) -> Array:
    """Columns: the equation's left side, the inputs, 1, the coordinate, then the other terms that may matter."""
    row, tick_s = layout.equation(coordinate), 1 / layout.rate_hz
    others = [i for i in range(len(rest)) if i != coordinate and (i == row or layout.coupled[row, i])]
    second_order = row != coordinate
    window = np.hanning(max(3, round(window_s / tick_s)) + 2)[1:-1]
    if len(log.time) < len(window) + 8:
        friction_columns = 1 if second_order else 0
        return np.zeros((0, 3 + len(layout.inputs) + len(others) + friction_columns))

    time = np.arange(log.time[0], log.time[-1] + tick_s / 2, tick_s)
    offsets = layout.from_rest(state_rows(log, layout.states), rest)
    x = [np.interp(time, log.time, column) for column in offsets.T]
    for position, velocity in layout.velocities.items():
        if position in layout.steps:  # the rig's own estimate lags
            x[velocity] = np.gradient(x[position], tick_s)
    # An input acts for the tick after its row, so the mean of two is what acts at the row.
    inputs = [np.interp(time - tick_s / 2, log.time, log.inputs[name]) for name in layout.inputs]
    shaped = [np.sin(x[i]) if i in layout.angles else x[i] for i in (coordinate, *others)]
    columns = [np.gradient(x[row], tick_s), *inputs, np.ones(len(time)), *shaped]

    after = np.clip(np.searchsorted(log.time, time), 1, len(log.time) - 1)
    unusable = np.diff(log.time)[after - 1] > (_LONGEST_GAP_TICKS + 0.5) * tick_s
    unusable[:2] = unusable[-2:] = True
    for i in layout.coordinates:  # far from rest, a linear fit means nothing
        unusable |= np.abs(x[i]) > (1.0 if i in layout.angles else layout.reach[i])
    stuck = np.zeros(len(time))
    if second_order:
        short = np.hanning(len(window) // 4 * 2 + 3)
        speed = np.convolve(x[row], short / short.sum(), "same")
        columns.append(np.sign(speed))
        stuck = np.abs(speed) <= _STUCK_SPEED * np.abs(speed).max()

    def smooth(signal: Array) -> Array:
        return np.convolve(signal, window / window.sum(), "valid")

    kept = (smooth(unusable.astype(float)) == 0) & (smooth(stuck) < _MOST_STUCK)
    return np.column_stack([smooth(column) for column in columns])[kept]
