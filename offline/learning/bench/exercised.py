"""Narrows a model's ellipsoids by what its logs have exercised.

Whatever the mean's error did in the logs is in the remainder, and the bounds hold it. If a proof asks for `r` times as
much of a term as the logs did, then only the share `1 - 1/r` of that term's error is new to them.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh
from scipy.ndimage import uniform_filter1d

from offline.learning.bench.remainder import CROSSOVER
from offline.learning.regression.linearised import ellipsoid_of, rates_with, with_ellipsoid
from offline.polynomial import Array
from offline.problems.model import Model, Posterior

_LEAST_SHARE = 1 / 8  # of the confidence interval: about one standard error
_FEW = 2  # time scales of motion, whose peaks say nothing of the next. The share falls as the root of their number
_USUAL = 0.5  # of a term's size at the limits, which a recovery passes only briefly
_PROBES = 400
_NUDGE = 1e-3


def beyond_the_logs(model: Model, seen: Array, steps: float, reach: Array) -> tuple[Model, float]:
    """The model with what is new of its doubt, and the mean share that is left along its axes.

    `seen` are the states and inputs of the steps that the bounds cover. So many `steps` make a time scale.
    `reach` is how far each state and input may be from the equilibrium.
    """
    directions = np.random.default_rng(0).standard_normal((_PROBES, len(reach)))
    probes = model.operating_point + reach * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    shares: list[float] = []
    least = min(max(math.sqrt(_FEW * steps / len(seen)), _LEAST_SHARE), 1.0)

    def narrowed(factor: Array, effects: Callable[[Array], Array]) -> Array:
        wanted = np.nan_to_num(effects(probes), posinf=0, neginf=0)
        sizes = np.linalg.norm(wanted, axis=(0, 2))[:, None]
        if not sizes.any():
            return factor
        tried, wanted = (each / np.where(sizes, sizes, np.inf) for each in (effects(seen), wanted))
        tried = uniform_filter1d(tried, math.ceil(steps / CROSSOVER), axis=0)  # a spike exercises nothing
        of_tried, of_wanted = (np.einsum("kei,kej->ij", each, each) for each in (tried, wanted))
        axes = eigh(of_tried, of_wanted + 1e-9 * np.trace(of_wanted) * np.eye(len(of_wanted)))[1]
        reached, needed = (np.linalg.norm(each @ axes, axis=1).max(axis=0) for each in (tried, wanted))
        left = np.clip(1 - reached / np.maximum(_USUAL * needed, 1e-300), least, 1.0)
        shares.extend(left)
        turn, lengths, _ = np.linalg.svd((axes * left) @ np.linalg.inv(axes))
        return factor @ turn * np.minimum(lengths, 1.0)

    def of_one(each: Posterior) -> Posterior:
        def effects(points: Array) -> Array:
            return (each.feature_values(model.variables(*np.hsplit(points, [len(model.states)]))) @ each.factor)[
                :, None
            ]

        return dataclasses.replace(each, factor=narrowed(each.factor, effects))

    if not model.deviations:
        return dataclasses.replace(model, unknown=tuple(map(of_one, model.unknown))), float(np.mean(shares or [1]))
    mean, factor = ellipsoid_of(model)

    def of_all(points: Array) -> Array:
        here, *moved = (rates_with(model, points, plant[None])[0] for plant in (mean, *(mean + _NUDGE * factor.T)))
        return np.moveaxis(np.array(moved) - here, 0, -1)

    return with_ellipsoid(model, mean, narrowed(factor, of_all)), float(np.mean(shares or [1]))
