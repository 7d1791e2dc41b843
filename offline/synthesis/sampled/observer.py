"""Designs the rig's observer: the Kalman filter whose worst error moves the controller least."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from offline.certificate import Observer, Sampling
from offline.checker.arithmetic import Numbers, rationals
from offline.checker.format2.estimator import Estimator
from offline.checker.format2.flow import Flow
from offline.checker.format2.tick import Tick
from offline.checker.squares import Rejected
from offline.polynomial import Array, Polynomial
from offline.synthesis.sampled.observer_terms import foreseen_terms
from offline.synthesis.sampling import singles

_BOLDNESS = np.geomspace(0.03, 3e3, 11)  # the pushes' variance against their bound's square: they need not average out
_MOST_FEEDBACK = 0.6
_LONGEST_RESPONSE = 2**12


def design_observer(flow: Flow, sampling: Sampling, noise: Array, gradients: Array) -> Observer:
    """`noise` bounds each reading's error, and is 0 for a state that has none. `gradients` are the controller's."""
    increment, gain = (np.vectorize(float)(each) for each in flow.exponentials[:2])
    n, scales = len(increment), flow.domain.box[: len(increment)].astype(float)
    must_predict = sampling.delay_ticks or not noise.all()
    observer = Observer(singles(increment), singles(gain), (), _nonlinear_terms(flow) if must_predict else ())
    tick, usual = Tick.of(flow, replace(sampling, observer=observer)), rationals(noise, n)
    columns = tick.pushes.astype(float) / scales[:, None]
    sizes = tick.push_sizes(tick.whole, usual)
    sizes[:n] = np.maximum(sizes[:n], tick.lasting_pushes(usual))
    pushes = np.hstack([columns * sizes.astype(float), 1e-6 * np.eye(n)])
    # What an error of the estimate adds to the pushes, through the nonlinear terms.
    slopes = tick.slopes(tick.whole, usual)[:, :n].astype(float) * scales
    step, read = (np.eye(n) + increment) * scales / scales[:, None], np.eye(n)[noise > 0]
    errors, rows = (noise / scales)[noise > 0], np.vstack([np.eye(n), gradients * scales])

    def stray(correction: Array) -> float:
        kept, sources = np.eye(n) - correction @ read, np.hstack([columns[:, :n], pushes])
        ahead = [rows @ np.linalg.matrix_power(step, k) for k in range(sampling.delay_ticks + 1)]
        response = _response(step @ kept, np.hstack([sources, step @ correction * errors]))
        sums = np.abs(ahead[-1] @ kept @ response).reshape(len(rows), -1, sources.shape[1] + len(errors)).sum(axis=1)
        sums += np.hstack(
            [
                sum(np.abs(each @ sources) for each in ahead[:-1]) + 0 * rows @ sources,
                np.abs(ahead[-1] @ correction * errors),
            ]
        )
        direct, fed_back = sums[:, n:].sum(axis=1), sums[:, :n] @ slopes
        if not np.isfinite(sums).all() or np.abs(np.linalg.eigvals(fed_back[:n])).max() > _MOST_FEEDBACK:
            return np.inf
        return float((direct + fed_back @ np.linalg.solve(np.eye(n) - fed_back[:n], direct[:n]))[n:].sum())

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
    return replace(observer, correction=singles(best))


def _nonlinear_terms(flow: Flow) -> tuple[Polynomial, ...]:
    monomials, table = foreseen_terms(flow)
    if not monomials:
        return ()
    rows = singles((flow.steady @ flow.inclusion.channels).astype(float) @ table)
    return tuple(Polynomial(len(flow.start_box), dict(zip(monomials, row, strict=True))) for row in rows)


def _response(step: Array, inputs: Array) -> Array:
    """The impulse response, step after step in its columns. Infinite if it does not die away."""
    response, steps = inputs, 1
    while np.abs(step).max() > 1e-3:
        if steps == _LONGEST_RESPONSE:
            return np.full_like(inputs, np.inf)
        response, step, steps = np.hstack([response, step @ response]), step @ step, 2 * steps
    return response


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


def guessed_sums(step: Numbers, inputs: Numbers, outputs: Numbers, scales: Numbers) -> Numbers:
    """`response_sums` in floats, and a little more, so that the checker's come out no larger."""
    sizes = scales.astype(float)
    response = _response(step.astype(float) * sizes / sizes[:, None], inputs.astype(float) / sizes[:, None])
    sums = np.abs(outputs.astype(float) * sizes @ response).reshape(len(outputs), -1, inputs.shape[1]).sum(axis=1)
    if not np.isfinite(sums).all():
        raise Rejected("the observer's error does not die away")
    return rationals(1.04 * sums, *sums.shape)
