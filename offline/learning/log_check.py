"""Checks a rig's log against the certificate that it ran under: the bound, and every assumption that a log can show."""

import dataclasses
import itertools

import numpy as np

from offline.certificate import Certificate, Sampling
from offline.learning.disturbances import robust_fit
from offline.learning.findings import Check, Finding
from offline.learning.gp import loose_fit, rms
from offline.learning.motion import Layout, Motion, prepare
from offline.learning.windows import FEWEST_STEPS, Windows, cut_windows, usable_seconds
from offline.log import Log
from offline.model import Posterior
from offline.polynomial import Array

_FLOAT32 = 2.0**-22  # the rig computes and reports in single precision
_QUADRATURE = 1e-3  # of the state's rate: what summing over steps, not integrating, may cost


def check_log(certificate: Certificate, log: Log) -> Check:
    """`log` holds only samples in which the certified controller or the explorer was in charge."""
    if len(log) < 2:
        return Check()
    sampling = certificate.sampling
    estimated = [encoder.velocity for encoder in sampling.encoders] if sampling else []
    layout = Layout.of(certificate.model, certificate.angles, estimated)
    motion = prepare(log, layout)
    logged = np.column_stack([log.states.get(name, motion.states[:, i]) for i, name in enumerate(layout.states)])
    states = layout.variables(layout.wrapped(logged), motion.inputs)[:, : len(certificate.states)]
    errors = _FLOAT32 * np.abs(states).max(axis=0) + (sampling.estimation_error if sampling else 0.0)
    if sampling:  # an input that is a state is logged when it is applied, some ticks after the controller held it
        errors[len(layout.states) :] += sampling.staleness[len(layout.states) :]
    findings = [_bound(motion, layout, prior, errors, sampling) for prior in certificate.model.unknown]
    if sampling:
        findings += [_rate(motion, sampling), *_estimation(motion, layout, logged, errors)]
        findings += _delay(motion, layout, sampling)
    findings += [_limits(certificate, motion, states, errors), _region(certificate, log, states, errors)]
    return Check(tuple(finding for finding in findings if finding))


def _window_seconds(motion: Motion) -> float:
    """The time scale, or as much of it as fits between lost samples."""
    seconds, shortest = motion.time_scale, FEWEST_STEPS * motion.step
    while seconds > shortest and usable_seconds([motion], seconds) < 0.7 * usable_seconds([motion], shortest):
        seconds /= 2
    return seconds


def _residual(windows: Windows, layout: Layout, posterior: Posterior) -> tuple[Array, Array]:
    """The design scaled to the posterior, and the error of its mean."""
    mean = layout.model.mean_polynomials()[posterior.state]
    return windows.average(posterior.feature_values) @ posterior.factor, windows.rate - windows.average(mean)


def _noise(motion: Motion, layout: Layout, posterior: Posterior, seconds: float) -> float:
    """The part of a window's error that no weights explain and that averages out as noise does."""
    levels = []
    for length in (seconds, seconds / 4, seconds / 16, FEWEST_STEPS * motion.step):
        windows = cut_windows([motion], layout, posterior.state, length, most=600)
        if len(windows) >= len(posterior.names) + 12:
            design, targets = _residual(windows, layout, posterior)
            noise = robust_fit(design, targets, 0.0)[1].noise
            levels.append(noise * np.sqrt(windows.steps[0] * motion.step / seconds))
    return 1.3 * float(min(levels, default=np.inf))


def _bound(
    motion: Motion, layout: Layout, posterior: Posterior, errors: Array, sampling: Sampling | None
) -> Finding | None:
    model, seconds = layout.model, _window_seconds(motion)
    windows = cut_windows([motion], layout, posterior.state, seconds)
    if not len(windows):
        return None
    name, mean = model.states[posterior.state], model.mean_polynomials()[posterior.state]
    count, physical = len(layout.states), len(layout.states) + len(model.inputs)
    doubts = np.append(errors[:count], sampling.input_error if sampling else np.zeros(len(model.inputs)))
    doubts[list(motion.derived)] = [rms(error) for error in motion.derived.values()]
    signs = layout.signs

    def sensitivity(at: Array) -> Array:
        """How far the mean moves when each state and input is off by its error. The signs are allowed for below."""
        moves, here = np.zeros(len(at)), mean(at)
        for shift in np.diag(doubts):
            shifted = at[:, :physical] + shift
            there = layout.variables(shifted[:, :count], shifted[:, count:])
            there[:, signs] = at[:, signs]
            moves += np.abs(mean(there) - here)
        return moves

    def sigma(at: Array) -> Array:
        at = at.copy()
        at[:, signs] = np.where(at[:, signs] < 0, -1.0, 1.0)  # friction is as uncertain at rest as in motion
        return np.linalg.norm(posterior.feature_values(at) @ posterior.factor, axis=-1)

    band = posterior.eta * windows.average(sigma)
    friction = sum(np.abs(windows.average(mean.derivative(i))) for i in signs)
    slack = windows.gain * errors[windows.sensed] + windows.average(sensitivity) + 2 * windows.stillness * friction
    noise = max(_noise(motion, layout, posterior, seconds), _QUADRATURE * rms(windows.rate) / 5)
    if not np.isfinite(noise):
        return None
    error = np.abs(_residual(windows, layout, posterior)[1])
    excess = error - band - slack - 5 * noise
    if excess.max() <= 0:
        return Finding("bound", True, f"{name}' stayed within the certificate's bound in all {len(windows)} windows.")
    worst = int(excess.argmax())
    return Finding(
        "bound",
        False,
        f"{name}' broke the certificate's bound in {np.sum(excess > 0)} of {len(windows)} windows. At "
        f"{(windows.start[worst] + windows.end[worst]) / 2:.2f} s it was off by {error[worst]:.3g}, and the bound is "
        f"{band[worst]:.3g}. Something pushed or changed the rig, or [unknown.{name}] is too narrow.",
    )


def _rate(motion: Motion, sampling: Sampling) -> Finding:
    ticks = np.diff(motion.log.time) * sampling.rate_hz
    usual = float(np.quantile(ticks, 0.25))  # lost samples only make steps longer
    if abs(usual - 1) > 0.02:
        return Finding(
            "rate",
            False,
            f"The log is sampled at {sampling.rate_hz / usual:.4g} Hz, and the certificate assumes "
            f"{sampling.rate_hz:g} Hz. Make [hardware] rate_hz match the rig, and check the link for lost samples.",
        )
    lost = int(np.maximum(np.round(ticks) - 1, 0).sum())
    return Finding("rate", True, f"The log is sampled at {sampling.rate_hz:g} Hz, with {lost} samples missing.")


def _estimation(motion: Motion, layout: Layout, logged: Array, errors: Array) -> list[Finding]:
    """A central difference has no lag, and its own error is bounded. So it bounds a velocity's error from below."""
    model, time, findings = layout.model, motion.log.time, []
    at = layout.variables(layout.wrapped(motion.states), motion.inputs)
    x, u = at[:, : len(model.states)], at[:, len(model.states) : len(model.states) + len(model.inputs)]
    fastest = 1.5 * (np.abs(model.mean(x, u)) + model.bound(x, u)).max(axis=0)
    for velocity, (position, factor) in layout.positions.items():
        path, blur, seen = motion.states[:, position] / factor, errors[position] / abs(factor), 0.0
        for reach in (reach for reach in (1, 2, 4, 8, 16) if 2 * reach < len(time)):
            spans = time[2 * reach :] - time[: -2 * reach]
            off = np.abs((path[2 * reach :] - path[: -2 * reach]) / spans - logged[reach:-reach, velocity])
            least = off - 2 * blur / spans - fastest[velocity] * spans / 4
            seen = max(seen, float(least[spans < (2 * reach + 0.5) * motion.step].max(initial=0)))
        name, allowed = layout.states[velocity], errors[velocity]
        message = f"The estimate of {name} shows no error above the {allowed:.3g} that the certificate allows."
        if seen > allowed:
            message = (
                f"The estimate of {name} was off by {seen:.3g} or more, and the certificate allows {allowed:.3g}. "
                f"Check the sensor of {layout.states[position]}, and [hardware] encoder_counts and state_error."
            )
        findings.append(Finding("estimation", bool(seen <= allowed), message))
    return findings


def _delay(motion: Motion, layout: Layout, sampling: Sampling) -> list[Finding]:
    """The log has each input where the stated delay puts it. Any more delay shows as a term in the input's change."""
    earlier = dataclasses.replace(motion, inputs=np.vstack([motion.inputs[:1], motion.inputs[:-1]]))
    estimates = []
    for posterior in layout.model.unknown if layout.model.inputs else ():
        now, late = (cut_windows([m], layout, posterior.state, _window_seconds(motion) / 2) for m in (motion, earlier))
        moving = now.stillness <= 0.2
        design, targets = (part[moving] for part in _residual(now, layout, posterior))
        per_tick = targets - _residual(late, layout, posterior)[1][moving]
        if len(targets) >= len(posterior.names) + 12 and per_tick.any():
            fitted = loose_fit(np.column_stack([design, per_tick]), targets)
            # As if all of the residual were systematic.
            doubt = 2 * fitted.noise * np.sqrt(len(targets)) * float(np.linalg.norm(fitted.factor[-1]))
            estimates.append((doubt, float(fitted.weights[-1])))
    if not estimates:
        return []
    doubt, extra = min(estimates)
    if extra - doubt <= 0.5:
        return [Finding("delay", True, f"The log shows no delay beyond delay_ticks = {sampling.delay_ticks}.")]
    message = (
        f"The input acts about {extra:.1f} ticks later than the certificate assumes. "
        f"Set [hardware] delay_ticks = {sampling.delay_ticks + int(np.ceil(extra - 0.2))}."
    )
    return [Finding("delay", False, message)]


def _limits(certificate: Certificate, motion: Motion, states: Array, errors: Array) -> Finding:
    columns = list(zip(certificate.states, states.T, certificate.state_limits, errors, strict=True))
    if not certificate.input_as_state:
        rounding = _FLOAT32 * np.abs(motion.inputs).max(axis=0)
        columns += zip(certificate.inputs, motion.inputs.T, certificate.input_limits, rounding, strict=True)
    for name, values, (low, high), error in columns:
        beyond = np.maximum(low - values, values - high)
        if beyond.max() > error:
            worst = int(beyond.argmax())
            message = (
                f"{name} was {values[worst]:.4g} at {motion.log.time[worst]:.2f} s, outside [{low:.4g}, {high:.4g}]."
            )
            return Finding("limits", False, f"{message} Check [limits] against the rig, and that nothing pushed it.")
    return Finding("limits", True, "Every state and input stayed within its limits.")


def _region(certificate: Certificate, log: Log, states: Array, errors: Array) -> Finding:
    """A sample counts as outside only if no error within the stated ones puts it inside."""
    values = certificate.lyapunov(states)
    outside = np.flatnonzero(values > certificate.level * (1 + 1e-5))
    for signs in itertools.product((0.0, -1.0, 1.0), repeat=len(errors)):
        if outside.size:
            outside = outside[certificate.lyapunov(states[outside] + errors * signs) > certificate.level]
    peak = f"V reached {values.max() / certificate.level:.3g} times its level"
    if not outside.size:
        return Finding("region", True, f"The state stayed in the certified region: {peak}.")
    return Finding(
        "region",
        False,
        f"The state left the certified region at {log.time[outside[0]]:.2f} s: {peak}. "
        "Something pushed the rig, or it is not the one that the certificate describes.",
    )
