"""What the explorer wants: the settings of both policies, and the moves of `barrier`.

A move is a short sequence of pushes, added to the certified controller's input. It asks for far too much, and the
barrier keeps the rig just inside the region's edge. Some candidates push one way at full strength; others steer the
linearised model at a distant target, which gets to the slow far ends of a region. Each is rehearsed on the model, and
those that add the most information are kept, each followed by its mirror image.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from firmware_bridge.bundles import layout
from firmware_bridge.bundles.bundle import Bundle
from firmware_bridge.bundles.rehearsal import rehearse
from firmware_bridge.bundles.survey import Survey
from offline import region
from offline.certificate import Certificate
from offline.polynomial import Array

SEGMENTS = 8
LEAST_PAIRS = 4  # or one for each state
HORIZONS = 6
OVERSHOOT = 3.0  # of the region's radius
FULL_PUSH = 4.0  # in spans: saturates whatever the certified controller does
EFFORT_WEIGHT = 0.02  # against missing the target
DITHER = 0.3  # of each input's span
SIGNAL_TO_NOISE = 30.0  # assumed of one typical move
HURRY = 0.85  # information counts per time to this power: some states take long to reach, and are needed too
FREE_LEVEL, FREE_SHARE = 0.5, 0.8  # as in upright_filter.c
MOST_BARRIER_STEP = 0.25  # of the way to the barrier that one tick may go
RISE_SAMPLES = 64  # for each state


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


def guarded_barrier_rate_hz(
    certificate: Certificate, survey: Survey, barrier_share: float, least_hz: float, rate_hz: float
) -> float:
    """The gentlest barrier that no input meets below the filter's free level, as far as the tick allows.

    A steep barrier also lets V come near to its level in spite of the model's doubt. It needs a proven guard behind it.
    """
    free_share = min(FREE_LEVEL, FREE_SHARE * barrier_share)
    states = region.boundary(certificate, RISE_SAMPLES * len(certificate.states), free_share * certificate.level)
    slopes = np.column_stack([certificate.lyapunov.derivative(i)(states) for i in range(states.shape[1])])
    rises = [
        np.sum(slopes * certificate.model.mean(states, u) + np.abs(slopes) * certificate.model.bound(states, u), axis=1)
        for u in itertools.product(*zip(survey.low, survey.high, strict=True))
    ]
    needed_hz = float(np.max(rises)) / certificate.level / (barrier_share - free_share)
    return min(max(needed_hz, least_hz), MOST_BARRIER_STEP * rate_hz)


def idle_plan(inputs: int) -> Plan:
    """For a draft of the bundle, on which the moves are rehearsed."""
    return Plan((Move(1, np.zeros((SEGMENTS, inputs))),), barrier_rate_hz=0.0, dither_ticks=1, paper_gain=0.0)


def plan_exploration(certificate: Certificate, survey: Survey, draft: Bundle, rate_hz: float, lag_ticks: float) -> Plan:
    drift, gain, feedback = round_linearization(certificate, survey)
    authority_hz = min(float(np.linalg.norm(gain, 2)), 0.1 * rate_hz / lag_ticks)
    fast_hz = max(float(np.abs(np.linalg.eigvals(drift)).max()), authority_hz)
    slow_hz = float(np.clip(np.abs(np.linalg.eigvals(drift + gain @ feedback)).min(), fast_hz / 8, fast_hz / 1.5))
    lengths = np.geomspace(2 / fast_hz, 4 / slow_hz, HORIZONS) * rate_hz / SEGMENTS
    candidates = candidate_moves(drift, gain, feedback, lengths, rate_hz)
    seconds = np.array([move.segment_ticks for move in candidates]) * SEGMENTS / rate_hz
    states, inputs = rehearse(draft, np.array([move.pushes for move in candidates]), seconds, 4 * fast_hz)
    best = sorted(_most_informative(certificate, survey, states, inputs, seconds))
    # Long and short by turns, as a round starts anywhere and may not last the whole cycle.
    chosen = [candidates[best[-(k + 1) // 2 if k % 2 else k // 2]] for k in range(len(best))]
    return Plan(
        moves=tuple(Move(move.segment_ticks, sign * move.pushes) for move in chosen for sign in (1, -1)),
        barrier_rate_hz=min(4 * fast_hz, MOST_BARRIER_STEP * rate_hz / lag_ticks),
        dither_ticks=int(np.clip(0.15 / fast_hz * rate_hz, np.ceil(2 * lag_ticks), 20000)),
        paper_gain=_paper_gain(certificate, survey),
    )


def candidate_moves(drift: Array, gain: Array, feedback: Array, segment_ticks: Array, rate_hz: float) -> list[Move]:
    """Of each of these lengths, the longest first. Their mirror images are left out."""
    corners = FULL_PUSH * np.array([way for way in itertools.product((1, 0, -1), repeat=len(feedback)) if any(way)])
    steady = np.repeat(corners[: len(corners) // 2, None], SEGMENTS, axis=1)
    lengths = {min(math.ceil(length), 0xFFFF) for length in segment_ticks}  # the bundle has 16 bits for each
    moves = []
    for ticks in sorted(lengths, reverse=True):
        aimed = _aimed_pushes(drift, gain, feedback, ticks / rate_hz)
        moves += [Move(ticks, pushes) for pushes in (*steady, *aimed)]
    return moves


def moves_to_bytes(moves: Sequence[Move]) -> bytes:
    return b"".join(
        layout.halves([move.segment_ticks])
        + layout.halves(np.clip(np.round(move.pushes / layout.MOVE_UNIT), -32767, 32767) + 32768)
        for move in moves
    )


def round_linearization(certificate: Certificate, survey: Survey) -> tuple[Array, Array, Array]:
    """A, B and the controller's K, where the region is round and the inputs are in spans."""
    a, b = certificate.model.linearization()
    origin, inverse = np.zeros(len(a)), np.linalg.inv(survey.frame)
    k = np.array([[certificate.controller[u].derivative(i)(origin) for i in range(len(a))] for u in certificate.inputs])
    return inverse @ a @ survey.frame, inverse @ b * survey.span, k @ survey.frame / survey.span[:, None]


def _aimed_pushes(drift: Array, gain: Array, feedback: Array, segment_s: float) -> Array:
    """For targets all round, the pushes that end nearest each by least squares: `[target, segment, input]`."""
    n, m = gain.shape
    step = expm(np.block([[drift + gain @ feedback, gain], [np.zeros((m, n + m))]]) * segment_s)
    state, states, inputs = np.zeros((n, SEGMENTS * m)), [], []  # each as a linear map of the pushes
    for k in range(SEGMENTS):
        push = np.eye(m, SEGMENTS * m, k * m)
        inputs.append(feedback @ state + push)
        states.append(state := step[:n, :n] @ state + step[:n, n:] @ push)
    effort = np.vstack([*states, *inputs]) * np.sqrt(EFFORT_WEIGHT / SEGMENTS)
    targets = np.hstack([np.eye(n), np.random.default_rng(0).standard_normal((n, 2 * n))])
    wanted = np.vstack([targets, np.zeros((len(effort), targets.shape[1]))])
    pushes = np.linalg.lstsq(np.vstack([state, effort]), wanted)[0]
    radii = np.linalg.norm(np.array(states) @ pushes, axis=1).max(axis=0)
    return (pushes * OVERSHOOT / np.maximum(radii, 1e-12)).T.reshape(-1, SEGMENTS, m)


def _most_informative(
    certificate: Certificate, survey: Survey, states: Array, inputs: Array, seconds: Array
) -> list[int]:
    """Greedy on the log determinant of the information: about each GP's weights, and about where the rig has been."""
    variables = certificate.model.variables(states, inputs)
    signals = [states @ np.linalg.inv(survey.frame).T]
    signals += [gp.feature_values(variables) @ gp.factor for gp in certificate.model.unknown]
    weights = np.sqrt(SIGNAL_TO_NOISE * seconds / seconds.mean() / states.shape[1])[:, None, None]
    signals = [weights * signal / np.sqrt(np.mean(np.sum(signal**2, -1))) for signal in signals if signal.any()]

    chosen: list[int] = []
    for _ in range(min(max(LEAST_PAIRS, states.shape[-1]), len(states))):
        grams = (np.eye(states.shape[1]) + signal @ signal.mT for signal in signals)
        worth = np.sum([np.linalg.slogdet(gram)[1] for gram in grams], axis=0) / seconds**HURRY
        worth[chosen] = -np.inf
        chosen.append(best := int(np.argmax(worth)))
        for k, signal in enumerate(signals):
            learned = np.linalg.cholesky(np.eye(signal.shape[-1]) + signal[best].T @ signal[best])
            signals[k] = signal @ np.linalg.inv(learned).T
    return chosen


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
