"""What the explorer wants: the settings of both policies, and the moves of `barrier`.

A move is a short sequence of pushes, added to the certified controller's input, that steers the linearised model
from the origin to a point a little beyond the region's edge. The barrier stops the real rig short of it. Of many
such moves, those are kept that add the most information in a second. Each is followed by its mirror image.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from firmware_bridge.survey import Survey
from offline import region
from offline.certificate import Certificate
from offline.polynomial import Array

SEGMENTS = 8
PAIRS = 6
HORIZONS = 4
OVERSHOOT = 1.25  # of the region's radius, so that a wrong model still gets to the edge
OVERDRIVE = 2.0  # of the inputs' limits
EFFORT_WEIGHT = 0.02  # against missing the target
DITHER = 0.3  # of each input's span
SIGNAL_TO_NOISE = 30.0  # assumed of one typical move


@dataclass(frozen=True, eq=False)
class Move:
    segment_ticks: int
    pushes: Array  # [segment, input], in spans


@dataclass(frozen=True, eq=False)
class Plan:
    moves: tuple[Move, ...]
    barrier_rate_hz: float
    dither_ticks: int
    paper_gain: float


def plan_exploration(certificate: Certificate, survey: Survey, rate_hz: float, lag_ticks: float) -> Plan:
    drift, gain, feedback = _round_linearization(certificate, survey)
    fast_hz = max(np.abs(np.linalg.eigvals(drift)).max(), min(np.linalg.norm(gain, 2), 0.1 * rate_hz / lag_ticks))
    slow_hz = np.clip(np.abs(np.linalg.eigvals(drift + gain @ feedback)).min(), fast_hz / 12, fast_hz)
    lengths = np.geomspace(2.5 / fast_hz, 5 / slow_hz, HORIZONS) * rate_hz / SEGMENTS
    candidates = [
        candidate
        for ticks in np.unique(np.clip(np.ceil(lengths), np.ceil(lag_ticks), 65535).astype(int))
        for candidate in _aimed_moves(certificate, survey, (drift, gain, feedback), int(ticks), rate_hz)
    ]
    chosen = _most_informative(certificate, survey, candidates)
    return Plan(
        moves=tuple(Move(move.segment_ticks, sign * move.pushes) for move in chosen for sign in (1, -1)),
        barrier_rate_hz=float(min(4 * fast_hz, 0.25 * rate_hz / lag_ticks)),
        dither_ticks=int(np.clip(0.15 / fast_hz * rate_hz, np.ceil(2 * lag_ticks), 20000)),
        paper_gain=_paper_gain(certificate, survey),
    )


def _round_linearization(certificate: Certificate, survey: Survey) -> tuple[Array, Array, Array]:
    """A, B and the controller's K, where the region is round and the inputs are in spans."""
    a, b = certificate.model.linearization()
    origin, inverse = np.zeros(len(a)), np.linalg.inv(survey.frame)
    k = np.array([[certificate.controller[u].derivative(i)(origin) for i in range(len(a))] for u in certificate.inputs])
    return inverse @ a @ survey.frame, inverse @ b * survey.span, k @ survey.frame / survey.span[:, None]


def _aimed_moves(
    certificate: Certificate, survey: Survey, linear: tuple[Array, Array, Array], ticks: int, rate_hz: float
) -> list[tuple[Move, Array, Array]]:
    """Moves of one length towards targets all round, each with the states and inputs that it should visit."""
    drift, gain, feedback = linear
    n, m = gain.shape
    half_step = expm(np.block([[drift + gain @ feedback, gain], [np.zeros((m, n + m))]]) * ticks / rate_hz / 2)
    state, states, inputs = np.zeros((n, SEGMENTS * m)), [], []  # each as a linear map of the pushes
    for k in range(2 * SEGMENTS):
        push = np.eye(m, SEGMENTS * m, k // 2 * m)
        state = half_step[:n, :n] @ state + half_step[:n, n:] @ push
        states.append(state)
        inputs.append(feedback @ state + push)
    effort = np.vstack([*states, *inputs]) * np.sqrt(EFFORT_WEIGHT / len(states))
    targets = np.vstack([np.eye(n), np.random.default_rng(ticks).standard_normal((6 * n, n))]).T
    wanted = np.vstack([targets, np.zeros((len(effort), targets.shape[1]))])
    pushes = np.linalg.lstsq(np.vstack([state, effort]), wanted)[0].T

    path = np.einsum("kip,cp->cki", np.array(states), pushes) @ survey.frame.T
    drive = np.einsum("kjp,cp->ckj", np.array(inputs), pushes)
    tiny = 1e-9 * survey.frame[:, 0]  # a ray needs a direction
    radii = 1 / region.crossing(certificate.lyapunov, certificate.level, path.reshape(-1, n) + tiny)
    radii = radii.reshape(len(pushes), -1, 1)
    size = 1 / np.maximum(radii.max(axis=(1, 2)) / OVERSHOOT, np.abs(drive).max(axis=(1, 2)) / OVERDRIVE)
    size = size[:, None, None]
    # What the limits would really leave of it.
    reached = size / np.maximum(1, size * np.abs(drive).max(axis=(1, 2), keepdims=True))
    path = path * reached / np.maximum(1, radii * reached)
    drive = np.clip(drive * size * survey.span, survey.low, survey.high)
    moves = [Move(ticks, sequence) for sequence in pushes.reshape(-1, SEGMENTS, m) * size]
    return list(zip(moves, path, drive, strict=True))


def _most_informative(
    certificate: Certificate, survey: Survey, candidates: list[tuple[Move, Array, Array]]
) -> list[Move]:
    """Greedy on the log determinant of the information: about each GP's weights, and about where the rig has been."""
    moves, paths, drives = zip(*candidates, strict=True)
    states, inputs = np.array(paths), np.array(drives)
    variables = certificate.model.variables(states, inputs)
    signals = [states @ np.linalg.inv(survey.frame).T]
    signals += [gp.feature_values(variables) @ gp.factor for gp in certificate.model.unknown]
    durations = np.array([move.segment_ticks for move in moves], dtype=float)
    weights = np.sqrt(SIGNAL_TO_NOISE * durations / durations.mean() / states.shape[1])[:, None, None]
    signals = [weights * signal / np.sqrt(np.mean(np.sum(signal**2, -1))) for signal in signals if signal.any()]

    chosen: list[int] = []
    for _ in range(PAIRS):
        grams = (np.eye(states.shape[1]) + signal @ signal.mT for signal in signals)
        # Less than in proportion to time: some states take long to reach, and the region needs them too.
        worth = sum(np.linalg.slogdet(gram)[1] for gram in grams) / np.sqrt(durations)
        worth[chosen] = -np.inf
        chosen.append(best := int(np.argmax(worth)))
        for k, signal in enumerate(signals):
            learned = np.linalg.cholesky(np.eye(signal.shape[-1]) + signal[best].T @ signal[best])
            signals[k] = signal @ np.linalg.inv(learned).T
    return [moves[k] for k in chosen]


def _paper_gain(certificate: Certificate, survey: Survey) -> float:
    """The paper's 1 / lambda, such that a typical slope of the variance asks for a whole span."""
    model, states = certificate.model, survey.states
    inputs = certificate.control(states)

    def half_variance(at: Array) -> Array:
        return np.sum((model.bound(at, inputs) * survey.scale) ** 2, axis=1) / 2

    slopes = []
    for push in np.diag(survey.span):
        direction = model.mean(states, push) - model.mean(states)
        step_s = 1e-4 / max(np.abs(direction * survey.scale).max(), 1e-30)
        slopes.append((half_variance(states + step_s * direction) - half_variance(states)) / step_s)
    typical = float(np.median(np.abs(slopes).max(axis=0)))
    return 1 / typical if typical > 1e-30 else 0.0
