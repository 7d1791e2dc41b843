"""Finds the ways in which parameters can change together and leave the dynamics as they are, and takes them out.

Doubling every mass and the motor's gain is such a *gauge*. No data narrow it, and a proof would pay for its width. So
one parameter of each gauge is pinned, and every plant is replaced by its twin that has the pinned value. All weights
here are in prior deviations.
"""

import math
from collections.abc import Sequence

import numpy as np

from offline.learning.gp import Mask
from offline.learning.regression.ellipsoid_correction import Readings, matched
from offline.learning.regression.linearised import uncertain_equations
from offline.polynomial import Array
from offline.problems.model import Model

_SAME = 1e-6  # of the effect of one prior deviation
_PROBES = 60
# Fits to like data must have the same pins, or neither ellipsoid could hold the other. So of the parameters that serve
# about as well the first is pinned, and at a round value.
_AS_NARROW, _PIN_STEP = 1.5, 1 / 16


def probes(model: Model, about: Array, limits: Array, seen: Array, angles: Sequence[int]) -> Readings:
    """Throughout the `limits`, all round each angle, and far beyond what was `seen` where there is no limit."""
    random, centre = np.random.default_rng(0), model.operating_point
    shape = (_PROBES + 2 * len(about), len(centre))
    points = centre + random.standard_normal(shape) * np.where(seen, seen, 1.0) * 10 ** random.uniform(-1.5, 1.5, shape)
    for index, (low, high) in enumerate(limits):
        if math.isfinite(high - low):
            points[:, index] = random.uniform(low, high, len(points))
        if index in angles:
            points[::2, index] = centre[index] + random.uniform(-math.pi, math.pi, len(points[::2]))
    rows, equations = (grid.ravel() for grid in np.meshgrid(np.arange(len(points)), uncertain_equations(model)))
    sizes = np.linalg.norm(Readings(model, points, rows, equations, np.ones(len(rows))).slopes(about), axis=1)
    usable = np.isfinite(sizes) & (sizes > 0)
    return Readings(model, points, rows[usable], equations[usable], 1 / sizes[usable])


def twin_moves(slopes: Array, free: Mask, parameters: int) -> dict[int, Array]:
    """For each free parameter that the other free weights can stand in for, the move that changes nothing."""
    moves, sizes = {}, np.linalg.norm(slopes, axis=0)
    for index in np.flatnonzero(free[:parameters] & (sizes[:parameters] > 0)).tolist():
        others = free & (sizes > 0) & (np.arange(len(free)) != index)
        move = np.zeros(len(free))
        move[others] = (
            -np.linalg.lstsq(slopes[:, others] / sizes[others], slopes[:, index], rcond=1e-8)[0] / sizes[others]
        )
        move[index] = 1.0
        if np.linalg.norm(slopes @ move) < _SAME * sizes[index]:
            moves[index] = move
    return moves


def pin(slopes: Array, factor: Array, parameters: int) -> tuple[Mask, Array]:
    """Which weights stay free, and the factor of the twins. The pins are those that leave the others narrow."""
    free = np.ones(len(factor), dtype=bool)
    while free.sum() > 1 and (moves := twin_moves(slopes, free, parameters)):
        options = {index: factor - np.outer(move, factor[index]) for index, move in moves.items()}
        widths = {index: float(np.linalg.norm(option[:parameters])) for index, option in options.items()}
        best = next(index for index, width in widths.items() if not width > _AS_NARROW * min(widths.values()))
        free[best], factor = False, options[best]
    return free, factor


def twins(readings: Readings, plants: Array, free: Mask) -> Array | None:
    """Plants of the same dynamics, with about the pinned weights of the first. None if one of them has no such twin."""
    wanted, pins = readings(plants), _PIN_STEP * np.round(plants[0] / _PIN_STEP)
    found = matched(readings, wanted, np.where(free, plants, pins), free, 0.0)
    return found if np.all(np.abs(readings(found) - wanted) < 10 * _SAME) else None
