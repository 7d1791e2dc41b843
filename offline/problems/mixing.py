"""From a rig's sensors to readings of its states, by one constant matrix, and what those readings tell."""

import math

import numpy as np

from offline.errors import InputError
from offline.polynomial import Array
from offline.problems.encoders import encoders
from offline.problems.problem import Problem

_NUDGE = 2.0**-9  # of a state's size
_SIZE_AT_ZERO = 2.0**-7
_DIGITS = 9  # of a slope, so that a plain factor comes out as it was written
_DEPENDENT = 1e-6  # a smaller singular value counts as 0, where the largest is about 1
_BEST_SENSOR = 1e-3  # of the poorest one's deviation: an exact sensor cannot weigh infinitely much
_MARGINAL = 1e-7  # of the fastest mode's rate


def linearised_sensors(problem: Problem) -> tuple[Array, Array]:
    """What each sensor reads at the equilibrium, and its slopes in the states there, with the file's parameters."""
    equations, n = problem.model.equations, len(problem.states)
    assert equations and problem.sensors is not None
    held, texts = problem.model.operating_point[:n], [sensor.reads for sensor in problem.sensors]
    nudges = _NUDGE * np.maximum(np.abs(held), _SIZE_AT_ZERO)
    above, below, far_above, far_below = (equations.values(texts, held + k * np.diag(nudges)) for k in (1, -1, 2, -2))
    with np.errstate(all="ignore"):
        slopes = (8 * (above - below) - (far_above - far_below)).T / (12 * nudges)
    return equations.values(texts, held), _rounded(slopes, _DIGITS)


def mixing_of(problem: Problem) -> tuple[tuple[float, ...], ...] | None:
    """A row for each of the model's states, over (each encoder's offset, each sensor's reading, 1).

    It gives the state's offset from the equilibrium, by weighted least squares. A state with an encoder keeps that, and
    one that the sensors do not determine has a row of zeros. A combination of states that cannot be taken apart goes to
    the one that moves the readings most, while the others count as at the equilibrium.
    """
    if problem.sensors is None:
        return None
    at_rest, slopes = linearised_sensors(problem)
    encoded = [encoder.position for encoder in encoders(problem)]
    chosen = _determined(problem, slopes, encoded) if problem.sensors else []
    mixing = np.zeros((len(problem.model.states), len(encoded) + len(problem.sensors) + 1))
    mixing[encoded, range(len(encoded))] = 1.0
    if chosen:
        inverse = _weighted_inverse(slopes[:, chosen], np.array([sensor.deviation for sensor in problem.sensors]))
        mixing[chosen] = inverse @ np.column_stack([-slopes[:, encoded], np.eye(len(slopes)), -at_rest])
    return tuple(map(tuple, (mixing + 0.0).tolist()))


def read_states(problem: Problem) -> Array:
    """The slopes from the model's true states to the rig's readings of them. It is a projection.

    A state with no reading has a row of zeros.
    """
    slopes, n, mixing = np.eye(len(problem.model.states)), len(problem.states), mixing_of(problem)
    if mixing is None:
        slopes[[encoder.velocity for encoder in encoders(problem) if encoder.velocity is not None]] = 0.0
    else:
        encoded = np.eye(n)[[encoder.position for encoder in encoders(problem)]]
        slopes[:n, :n] = np.array(mixing)[:n, :-1] @ np.vstack([encoded, linearised_sensors(problem)[1]])
    return np.where(np.abs(slopes - slopes.round()) < 1e-12, slopes.round(), slopes) + 0.0


def require_telling_sensors(problem: Problem) -> None:
    """Each sensor is defined at the equilibrium, and no motion that does not die away by itself is hidden from all."""
    assert problem.sensors is not None
    for sensor, value, slopes in zip(problem.sensors, *linearised_sensors(problem), strict=True):
        if not np.abs([value, *slopes]).max() < np.finfo(np.float32).max:
            raise InputError(
                f"{problem.source}: [sensors.{sensor.name}] reads: has no finite value or slope at the equilibrium. "
                "Check for a zero divisor, a huge value, or a root or log of 0 or less."
            )
    if hidden := _hidden_states(problem):
        raise InputError(
            f"{problem.source}: [sensors]: the model is not detectable: near the equilibrium no reading tells "
            f"{' or '.join(hidden)}, which is not stable by itself, so no controller can hold it. Add a sensor that "
            f"reads {hidden[0]}, or an encoder in [hardware] encoder_counts. If it does not matter and no other "
            "equation uses it, remove that state."
        )


def _rounded(values: Array, digits: int) -> Array:
    return np.reshape([float(f"{value:.{digits}g}") for value in values.flat], values.shape)


def _sizes(problem: Problem) -> Array:
    widths = [(high - low) / 2 for low, high in problem.limits_of(problem.states)]
    return np.array([width if math.isfinite(width) else 1.0 for width in widths])


def _unit_rows(matrix: Array) -> Array:
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return np.asarray(matrix / np.where(lengths, lengths, 1.0))


def _determined(problem: Problem, slopes: Array, encoded: list[int]) -> list[int]:
    """The most states without an encoder whose effects on the readings are independent."""
    effects, chosen = _unit_rows(slopes * _sizes(problem)), list[int]()
    for i in np.argsort(-np.linalg.norm(effects, axis=0), kind="stable").tolist():
        if i not in encoded and np.linalg.matrix_rank(effects[:, [*chosen, i]], _DEPENDENT) > len(chosen):
            chosen.append(i)
    return sorted(chosen)


def _weighted_inverse(slopes: Array, deviations: Array) -> Array:
    lengths = np.linalg.norm(slopes, axis=1)
    used = lengths > 0
    relative = deviations[used] / lengths[used]  # in the states' units, so that they compare
    weights = np.zeros(len(slopes))
    weights[used] = 1 / (lengths[used] * np.maximum(relative, _BEST_SENSOR * relative.max() or 1.0))
    inverse = np.linalg.pinv(weights[:, None] * slopes) * weights
    # What rounding leaves of a 0 would tie a state to a sensor that says nothing of it.
    return _rounded(np.where(np.abs(inverse * lengths) > 1e-12, inverse, 0.0), 14)


def _hidden_states(problem: Problem) -> list[str]:
    """Those that move most in a lasting mode that changes no reading."""
    from scipy.linalg import matrix_balance, null_space  # slow to import, and most problems have no need of it

    n = len(problem.states)
    dynamics = np.nan_to_num(problem.model.linearization()[0][:n, :n], posinf=0, neginf=0)
    dynamics, (scales, _) = matrix_balance(dynamics, permute=False, separate=True)
    dynamics = dynamics / (np.linalg.norm(dynamics, 2) or 1.0)
    hidden = null_space(_unit_rows(read_states(problem)[:n, :n] * scales), _DEPENDENT)
    while hidden.size:  # keeps the part that the dynamics never carry into view
        _, leaks, directions = np.linalg.svd(dynamics @ hidden - hidden @ (hidden.T @ dynamics @ hidden))
        if leaks.max() <= _MARGINAL:
            rates, modes = np.linalg.eig(hidden.T @ dynamics @ hidden)
            shares = np.abs(hidden @ modes[:, rates.real >= -_MARGINAL]).max(axis=1, initial=0)
            return [name for name, share in zip(problem.states, shares, strict=True) if share > 0.1]
        hidden = hidden @ directions[leaks <= _MARGINAL].T
    return []
