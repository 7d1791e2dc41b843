"""Searches LQR controllers behind Kalman predictors, for a long recovery and a small ultimate bound.

A design is the logarithms of its weights: one for each state, one for the doubt in what the inputs do, and one for
that in each other rate. The cross-entropy method moves them, by the estimates of `linear_loop`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from offline.polynomial import Array
from offline.synthesis.recovery.linear_loop import LinearLoop, Rig, Steady, simulated_reach, steady_state

_GENERATIONS, _POPULATION, _ELITE = 10, 24, 6
_FIRST_SPREAD = 2.5  # of a weight's logarithm
# What a design is worth, in the logarithm of the headline's recovery:
OTHER_STATES = 0.3  # all their recoveries together
BOUND = 0.3  # the ultimate bound's logarithm, until it is small
_SMALL_BOUND = 0.04  # of the recovery
SLOWNESS = 0.15  # the logarithm of the slowest time constant, which also makes the proof long
# The estimates hold at rest. Far from it the checker's sets grow with each of these:
_FEEDBACK = 0.4  # how much of an error the model's doubt hands back
NOISE = 0.25  # how much of a limit the errors take
_SATURATION = 0.1  # how far beyond its limit an input is asked to go


@dataclass(frozen=True, eq=False)
class Lqg:
    weights: Array
    gains: Array  # u = gains @ x
    correction: Array
    cost: Array  # the Riccati matrix
    steady: Steady
    reach: Array
    worth: float


def worth_of(recovery: Array, bounds: Array, headlines: Sequence[int]) -> float:
    """What the search maximises, of each state's recovery and ultimate bound."""
    logs = np.log(recovery) - BOUND * np.log(bounds / recovery + _SMALL_BOUND)
    return float(logs[list(headlines)].mean() + OTHER_STATES * logs.mean())


def best_lqg(rig: Rig, headlines: Sequence[int]) -> Lqg | None:
    random, count = np.random.default_rng(0), rig.plant.n + 1 + len(rig.plant.driven)
    mean, spread = np.zeros(count), np.full(count, _FIRST_SPREAD)
    best: list[Lqg] = []
    for _ in range(_GENERATIONS):
        tried = designs(rig, mean + spread * random.standard_normal((_POPULATION, count)), headlines)
        best = sorted([*best, *tried], key=lambda design: -design.worth)[:_ELITE]
        if best:
            elite = np.array([design.weights for design in best])
            spread = (spread + np.sqrt(np.mean((elite - mean) ** 2, axis=0))) / 2
            mean = elite.mean(axis=0)
    return best[0] if best else None


def designs(rig: Rig, all_weights: Iterable[Array], headlines: Sequence[int]) -> list[Lqg]:
    """Those that are stable."""
    found, loops, n = [], [], rig.plant.n
    for weights in all_weights:
        try:
            gains, cost = _regulator(rig, np.exp(weights[:n]))
            correction = correction_for(rig, np.exp(weights[n:]))
            loop = LinearLoop.of(rig, gains, correction)
            steady = steady_state(loop)
        except (linalg.LinAlgError, ValueError):
            continue
        if steady:
            found.append((weights, gains, correction, cost, steady))
            loops.append(loop)
    if not found:
        return []
    room = np.abs(rig.room).min(axis=1)
    taken = np.array([np.max(steady.bounds / room) for *_, steady in found])  # of a limit, by the errors alone
    reaches = simulated_reach(loops, np.maximum(1 - taken / 2, 0.2))

    found_lqgs = []
    for (weights, gains, correction, cost, steady), reach, share in zip(found, reaches, taken, strict=True):
        asked = np.abs(gains[:, headlines] * reach[headlines] / room[n:, None]).max()
        worth = worth_of(reach, steady.bounds[:n], headlines) - SLOWNESS * math.log(steady.time_constant + rig.ticks)
        worth += _FEEDBACK * log_of_margin(steady.feedback) + NOISE * log_of_margin(share)
        worth -= _SATURATION * math.log(1 + asked)
        found_lqgs.append(Lqg(weights, gains, correction, cost, steady, reach, worth))
    return found_lqgs


def neighbour(rig: Rig, design: Lqg, headlines: Sequence[int], stiffer: float, quicker: float) -> Lqg | None:
    """With the controller's weights, and the observer's, times these."""
    factors = np.where(np.arange(len(design.weights)) < rig.plant.n, stiffer, quicker)
    return next(iter(designs(rig, [design.weights + np.log(factors)], headlines)), None)


def log_of_margin(share: float) -> float:
    """log(1 - share), continued as a logarithm of the share, so that a design beyond 1 is still led back."""
    return math.log(1 - share) if share < 0.8 else math.log(0.2) - 4 * math.log(share / 0.8)


def _regulator(rig: Rig, weights: Array) -> tuple[Array, Array]:
    n = rig.plant.n
    x, u = rig.farthest, np.abs(rig.room[n:]).min(axis=1)
    a, b = rig.haste * rig.step * x / x[:, None], rig.haste * rig.gain * u / x[:, None]
    cost = linalg.solve_discrete_are(a, b, np.diag(weights), np.eye(len(u)))
    gains = -np.linalg.solve(np.eye(len(u)) + b.T @ cost @ b, b.T @ cost @ a)
    return gains * u[:, None] / x, cost / np.outer(x, x)


def correction_for(rig: Rig, weights: Array) -> Array:
    """The pushes are guessed at a tenth of what the inputs can do."""
    plant, x, read = rig.plant, rig.farthest, rig.reads.any(axis=1)
    driving = 0.1 * plant.slopes[:, plant.n :] * np.abs(rig.room[plant.n :]).min(axis=1)
    rates = np.abs(plant.slopes[:, : plant.n]) @ x / 10 + np.abs(driving).sum(axis=1)
    others = (np.diag(rates) / 10)[:, plant.driven]
    pushes = rig.pushed @ np.hstack([driving * weights[0], others * weights[1:]]) / x[:, None]
    errors = (np.hstack([rig.errors, rig.noise]) / x[:, None])[read]
    a, c = rig.haste * rig.step * x / x[:, None], (rig.reads * x / x[:, None])[read]
    doubt = errors @ errors.T + 1e-12 * np.eye(len(c))
    spread = linalg.solve_discrete_are(a.T, c.T, pushes @ pushes.T + 1e-16 * np.eye(len(a)), doubt)
    return np.linalg.solve(c @ spread @ c.T + doubt, c @ spread).T @ c * x[:, None] / x
