"""Designs the rig's observer: the Kalman filter whose worst error moves the controller least."""

import numpy as np
from scipy import linalg

from offline.certificate import Matrix, Observer, Sampling
from offline.checker.arithmetic import Numbers, rationals
from offline.checker.estimator import Estimator
from offline.checker.squares import Rejected
from offline.checker.tick import Flow
from offline.polynomial import Array

_BOLDNESS = np.geomspace(0.03, 3e3, 11)  # the pushes' variance against their bound's square: they need not average out
_LONGEST_RESPONSE = 2**12
_MOST_TURN = 0.04  # rad, of the controller's gradient away from the axes


def design_observer(flow: Flow, sampling: Sampling, noise: Array, gradients: Array) -> Observer:
    """`noise` bounds each reading's error, and is 0 for a state that has none. `gradients` are the controller's."""
    increment, gain, steady = (np.vectorize(float)(each) for each in flow.exponentials)
    n, scales = len(increment), flow.domain.box[: len(increment)].astype(float)
    channels = steady @ flow.inclusion.channels.astype(float) * flow.largest_gammas.astype(float)
    pushes = np.hstack([channels, gain * sampling.input_error, np.diag(1e-6 * scales)]) / scales[:, None]
    step, read = (np.eye(n) + increment) * scales / scales[:, None], np.eye(n)[noise > 0]
    errors, rows = (noise / scales)[noise > 0], gradients * scales

    def stray(correction: Array) -> float:
        kept = np.eye(n) - correction @ read
        ahead = [rows @ np.linalg.matrix_power(step, k) for k in range(sampling.delay_ticks + 1)]
        response = _response(step @ kept, np.hstack([step @ correction * errors, pushes]))
        direct = [ahead[-1] @ correction * errors, *(each @ pushes for each in ahead[:-1])]
        return float(sum(np.abs(part).sum() for part in (ahead[-1] @ kept @ response, *direct)))

    corrections = []
    for boldness in _BOLDNESS:
        try:
            spread = linalg.solve_discrete_are(step.T, read.T, boldness * pushes @ pushes.T, np.diag(errors**2))
            corrections.append(np.linalg.solve(read @ spread @ read.T + np.diag(errors**2), read @ spread).T)
        except (linalg.LinAlgError, ValueError):
            continue
    corrections += [np.eye(n)] if len(read) == n else []
    strays = np.nan_to_num([stray(each) for each in corrections], nan=np.inf, posinf=np.inf)
    if not np.isfinite(strays).any():
        raise Rejected("the sensors do not show every motion")
    best = corrections[int(strays.argmin())] @ read * scales[:, None] / scales
    return Observer(_singles(increment), _singles(gain), _singles(best))


def _response(step: Array, inputs: Array) -> Array:
    """The impulse response, step after step in its columns. Infinite if it does not die away."""
    response, steps = inputs, 1
    while np.abs(step).max() > 1e-3:
        if steps == _LONGEST_RESPONSE:
            return np.full_like(inputs, np.inf)
        response, step, steps = np.hstack([response, step @ response]), step @ step, 2 * steps
    return response


def _singles(matrix: Array) -> Matrix:
    return tuple(map(tuple, np.where(np.abs(matrix) < 1e-30, 0, matrix).astype(np.float32).tolist()))


def error_axes(estimator: Estimator, gradients: Array) -> Array:
    """Rows along which the errors are about independent. The first ones are the controller's gradients."""
    scales = estimator.tick.flow.domain.box[: estimator.n].astype(float)
    decay, driven = (each.astype(float) for each in estimator.dynamics)
    sources = driven * estimator.sizes.astype(float) / scales[:, None]
    if not estimator.delay:
        noise = estimator.correction.astype(float) * estimator.noise.astype(float) / scales[:, None]
    response = _response(decay * scales / scales[:, None], sources)
    if not estimator.delay:
        response = np.hstack([estimator.kept.astype(float) * scales / scales[:, None] @ response, noise])
    spread = (response / np.sqrt(np.maximum(np.linalg.norm(response, axis=0), 1e-300))) @ (
        response / np.sqrt(np.maximum(np.linalg.norm(response, axis=0), 1e-300))
    ).T
    root = scales[:, None] * np.linalg.cholesky(spread + 1e-4 * np.diag(np.diag(spread)))
    axes = np.linalg.qr((gradients @ root).T, mode="complete").Q.T @ np.linalg.inv(root)
    return axes / np.abs(axes * scales).max(axis=1, keepdims=True)


def is_aligned(estimator: Estimator, gradients: Array) -> bool:
    along = np.abs(gradients @ estimator.steps.astype(float)) * estimator.error[: estimator.n].astype(float)
    return bool(np.all(along[:, len(gradients) :].sum(axis=1) <= _MOST_TURN * along.sum(axis=1)))


def best_shift(estimator: Estimator, gains: Array) -> Array:
    """The shift that frees z of the observer's error: Sylvester's equation, held back where it is near singular."""
    tick, n = estimator.tick, estimator.n
    axes, steps = tick.flow.domain.axes.astype(float), (estimator.steps * estimator.error[:n]).astype(float)
    fed_back = tick.gain.astype(float) @ gains
    # In y, and for unit steps of the error:  coupling = forcing + shift @ decay - closed @ shift.
    closed = axes @ (tick.step.astype(float) + fed_back) @ np.linalg.inv(axes)
    decay = np.linalg.solve(steps, estimator.dynamics[0].astype(float) @ steps)
    forcing = axes @ fed_back @ estimator.modelled[0].astype(float) @ steps
    operator = np.kron(np.eye(n), decay.T) - np.kron(closed, np.eye(n))
    price = 0.3 * np.abs(1 - np.abs(np.linalg.eigvals(closed))).min()  # a coupling moves z by this over its decay
    stacked = np.vstack([operator, price * np.eye(n * n)])
    shift = np.linalg.lstsq(stacked, np.append(-forcing.ravel(), np.zeros(n * n)))[0].reshape(n, n)
    return np.linalg.solve(axes, shift) @ np.linalg.inv(steps)


def guessed_sums(step: Numbers, inputs: Numbers, outputs: Numbers, scales: Numbers) -> Numbers:
    """`response_sums` in floats, and a little more, so that the checker's come out no larger."""
    sizes = scales.astype(float)
    response = _response(step.astype(float) * sizes / sizes[:, None], inputs.astype(float) / sizes[:, None])
    sums = np.abs(outputs.astype(float) * sizes @ response).reshape(len(outputs), -1, inputs.shape[1]).sum(axis=1)
    if not np.isfinite(sums).all():
        raise Rejected("the observer's error does not die away")
    return rationals(1.04 * sums, *sums.shape)
