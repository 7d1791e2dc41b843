"""Coordinates and weights under which the checker's sets stay small."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.special import chdtri

from offline import region
from offline.certificate import Certificate
from offline.checker.recovery.loop import MAX_SUBSTEPS, Hints, Loop
from offline.checker.recovery.plant import Doubt, ellipsoid_ranks
from offline.checker.recovery.polynomials import Axes
from offline.law_loop import memory_at_rest
from offline.polynomial import Array
from offline.synthesis.recovery.linear_plant import LinearPlant

RISK_PER_HOUR = 1e-6
LONGEST_SETTLING = 100_000  # ticks
# A substep's length, in time constants of the fastest motion. What a parameter multiplies is overstated by about this.
_SUBSTEP = 0.12
# V's terms may add up to this many levels. Float32 then costs about a thousandth of one.
_TERMS_OF_V = 300
_NUDGE = 1e-7  # of each coordinate's size
_SLOWEST_TICKS = 20_000  # a time constant: a slower loop would take too long to check


@dataclass(frozen=True, eq=False)
class Guide:
    """The hints, and what the search itself knows of the loop near its equilibrium."""

    hints: Hints
    metric: Array  # how much harm an error of the set's coordinates does, over all time
    turns: list[Array]
    harm: Array  # of each axis of the model's ellipsoids, after its turn
    step: Array  # the loop's linear part
    sizes: Array  # of the set's coordinates
    time_constant: int  # of the slowest motion, in ticks


def guide_for(certificate: Certificate, plant: LinearPlant, sizes: Array) -> Guide | None:
    """`sizes` are typical of the states and the inputs. None unless the loop is stable near its equilibrium."""
    sampling, model, n = certificate.sampling, certificate.model, plant.n
    assert sampling
    physical = n - len(certificate.inputs) * certificate.input_as_state
    plain = Hints(np.eye(physical), _substeps(plant, np.eye(physical), sampling.rate_hz), _axes(certificate), 0.0)
    unturned = [np.eye(size) for size in ellipsoid_ranks(model)]
    cell = Doubt.of(model, unturned).cell({})
    assert cell
    loop = Loop(certificate, replace(cell, columns=cell.columns[:, :0], groups=()), plain)
    step, scales = _linear_part(loop, sizes)
    slowest = np.abs(np.linalg.eigvals(step)).max() if np.isfinite(step).all() else math.inf
    if not slowest < math.exp(-1 / _SLOWEST_TICKS):
        return None
    watched = np.ones(loop.size)
    watched[n : None if certificate.law else 2 * n] = 1e-3  # a memory does harm only through what it causes
    scaled = linalg.solve_discrete_lyapunov((step * scales / scales[:, None]).T, np.diag(watched))
    metric = (scaled + scaled.T) / 2 / np.outer(scales, scales)
    channels = channels_for(plant, metric[:n, :n])[:physical, :physical]
    noisy = sum(1 for sensor in sampling.sensors or () if sensor.noise)
    risk = RISK_PER_HOUR / (3600 * sampling.rate_hz + 1) / (LONGEST_SETTLING + 3)
    deviations = 1.001 * math.sqrt(chdtri(loop.size + noisy, risk))
    hints = Hints(channels, _substeps(plant, channels, sampling.rate_hz), plain.axes, deviations)
    turns, harm = _turns(certificate, plant, metric[:n, :n], sizes)
    return Guide(hints, metric, turns, harm, step, scales, math.ceil(-1 / math.log(max(slowest, 0.5))))


def channels_for(plant: LinearPlant, metric: Array) -> Array:
    """The first are the inputs' own directions, where an error is matched. All are orthogonal in the harm they do."""
    rows, channels = plant.driven, np.eye(plant.n)
    root = np.linalg.cholesky(metric[np.ix_(rows, rows)]).T
    channels[np.ix_(rows, rows)] = np.linalg.qr(root @ plant.slopes[rows, plant.n :], mode="complete").Q.T @ root
    return channels / np.abs(channels).max(axis=1, keepdims=True)


def _substeps(plant: LinearPlant, channels: Array, rate_hz: float) -> int:
    count = len(channels)
    fastest = np.abs(np.linalg.eigvals(np.abs(channels @ plant.slopes[:count, :count] @ np.linalg.inv(channels)))).max()
    return min(max(math.ceil(fastest / rate_hz / _SUBSTEP), 1), MAX_SUBSTEPS)


def _axes(certificate: Certificate) -> Axes:
    """The region is about round in them, and each law depends mostly on one."""
    lyapunov = certificate.lyapunov.local
    frame = region.frame_of(lyapunov, certificate.level)
    rows = np.linalg.qr((_gains(certificate) @ frame).T, mode="complete").Q.T @ np.linalg.inv(frame)
    return Axes(rows, _TERMS_OF_V ** (1 / lyapunov.degree) * np.linalg.norm(frame, axis=1))


def _gains(certificate: Certificate) -> Array:
    """A law of the user's is no function of the state alone, and counts as having none."""
    if certificate.law:
        return np.zeros((len(certificate.inputs), len(certificate.states)))
    return np.array([law.local.linear_part() for law in certificate.controller.values()])


def _linear_part(loop: Loop, sizes: Array) -> tuple[Array, Array]:
    """Read off the checker's own tick, at the equilibrium."""
    point, n, delay = loop.certificate.model.operating_point, loop.n, loop.sampling.delay_ticks
    expected, carried = n if loop.sampling.observer else 0, memory_at_rest(loop.certificate)
    centre = np.concatenate([point[:n], np.zeros(expected), np.tile(point[n:], delay), carried])
    scales = np.concatenate([sizes[:n], sizes[:expected], np.tile(sizes[n:], delay), np.ones(len(carried))])
    step = _slopes(loop, centre, scales)
    if len(carried):  # what a law carries has no size but the one that the loop gives it
        with np.errstate(all="ignore"):
            powers = [np.linalg.matrix_power(step, 2**k) for k in range(_SLOWEST_TICKS.bit_length())]
            reached = np.max(np.abs(powers)[:, -len(carried) :, :n] @ sizes[:n], axis=0)
        scales[-len(carried) :] = np.where(reached > 0, reached, 1.0)
    return step, scales


def _slopes(loop: Loop, centre: Array, scales: Array) -> Array:
    shared = sum(loop.groups)
    columns = np.hstack([np.zeros((loop.size, shared)), np.diag(_NUDGE * scales)])
    states = loop.set_of(centre, columns, [1] * loop.size, np.diag(scales**-2))
    failed = states.advance(loop.holding.later, 1)
    return states.columns[:, shared:] / (_NUDGE * scales) * (math.nan if failed else 1)


def _turns(certificate: Certificate, plant: LinearPlant, metric: Array, sizes: Array) -> tuple[list[Array], Array]:
    """The parameters depend on the first axes alone. Within those, and within the rest, the most harmful come first."""
    model, root = certificate.model, np.linalg.cholesky(metric).T
    frame = region.frame_of(certificate.lyapunov.local, certificate.level)
    typical = np.hstack([np.vstack([frame, _gains(certificate) @ frame]), np.diag(sizes)[:, plant.n :]])
    effects = np.concatenate([plant.bias[..., None], plant.cross @ typical], axis=-1)
    effects = np.einsum("ri,ijk->rkj", root, effects).reshape(-1, effects.shape[1]) if effects.size else effects[0].T
    turns, harm, first = [], [np.zeros(0)], 0
    for size in ellipsoid_ranks(model):
        own, named = effects[:, first : first + size], min(len(model.deviations.names), size) if model.deviations else 0
        turn = np.linalg.qr(model.deviations.factor.T, mode="complete").Q if model.deviations else np.eye(size)
        blocks = [block @ np.linalg.svd(own @ block).Vh.T for block in np.hsplit(turn, [named]) if block.size]
        turns.append(np.hstack(blocks))
        harm.append(np.linalg.norm(own @ turns[-1], axis=0))
        first += size
    return turns, np.concatenate(harm)
