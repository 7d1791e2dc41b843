"""The steps of logs as linear equations in the readings' errors and the pushes, and their solutions of least size."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from offline.learning.gp import Mask
from offline.polynomial import Array

_FREE = 1e8  # a variance, against the readings', that leaves a jump between two runs free
UNREAD = 1e-9  # the weight of a state that has no reading
_MOST_ITERATIONS = 40
_GAP = 0.03  # of the cost: how near its least the search ends
_CENTRING, _TO_THE_EDGE = 0.2, 0.95


@dataclass(frozen=True)
class Chain:
    """Each step `k` that `counts` obeys the trapezoid rule:

        e[k + 1] - e[k] - slopes[k] (e[k + 1] + e[k]) / 2 + sources[k] d[k] = misses[k]

    A *path* has the row `(e[k], d[k])` for each step. The last step leads nowhere, and does not count.
    """

    slopes: Array
    sources: Array
    misses: Array
    counts: Mask

    def solver(self, weights: Array) -> Callable[[Array, Array], Array]:
        """Of `(pulls, misses)`, the path with the least sum of `weights * path^2 / 2 - pulls * path`.

        With a multiplier for each step between `e[k]` and `e[k + 1]`, the conditions for that are banded.
        """
        steps, n = self.misses.shape
        width, eye = 2 * n - 1, np.eye(n)
        loose = self.sources / weights[:, None, n:]
        variances = loose @ np.swapaxes(self.sources, 1, 2) + np.where(self.counts, 1e-12, _FREE)[:, None, None] * eye
        bands, middle = np.zeros((steps, 2 * n, 3 * width + 1)), 2 * width  # LAPACK's, transposed
        bands[:, :n, middle] = weights[:, :n]
        for i, j in np.ndindex(n, n):
            before, after = -eye[i, j] - self.slopes[:, i, j] / 2, eye[i, j] - self.slopes[:-1, i, j] / 2
            bands[:, n + j, middle + i - j] = -variances[:, i, j]
            bands[:, j, middle + n + i - j] = bands[:, n + i, middle - n - i + j] = before
            bands[1:, j, middle - n + i - j] = bands[:-1, n + i, middle + n - i + j] = after
        factors, pivots, _ = dgbtrf(bands.reshape(2 * n * steps, -1).T, width, width, overwrite_ab=True)

        def solve(pulls: Array, misses: Array) -> Array:
            right = np.hstack([pulls[:, :n], misses - np.einsum("kij,kj->ki", loose, pulls[:, n:])])
            found = dgbtrs(factors, width, width, right.ravel(), pivots)[0].reshape(steps, -1)
            pushes = pulls[:, n:] / weights[:, n:] - np.einsum("kij,ki->kj", loose, found[:, n:])
            return np.hstack([found[:, :n], pushes])

        return solve


def least_peaks(chain: Chain, path: Array, is_bounded: Mask, free: Array, costs: Array) -> Array:
    """The path whose columns pass `free` by the least sum, each times its cost, wherever they are `is_bounded`.

    A column of infinite cost starts strictly within `free`, and stays there. This linear program is solved by a
    primal-dual interior-point method. Every iterate obeys the steps, so to end early only gives larger peaks.
    """
    soft = np.flatnonzero(is_bounded.any(axis=0) & np.isfinite(costs))
    sides, places, costs = np.array([1.0, -1.0])[:, None, None], np.eye(len(costs))[soft], costs[soft]

    def passed(path: Array) -> Array:
        return places @ np.maximum(np.abs(path * is_bounded).max(axis=0) - free, 0)

    excess, nothing, count = passed(path), np.zeros_like(chain.misses), 2 * is_bounded.sum() + len(soft)
    if not excess.any():
        return path
    excess += costs @ excess / costs / len(soft) / 2
    slacks = np.where(is_bounded, free + excess @ places - sides * path, 1.0)
    prices, of_excess = is_bounded * (costs @ excess) / count / slacks, costs / 2
    for _ in range(_MOST_ITERATIONS):
        gap = np.sum(prices * slacks) + of_excess @ excess
        if gap < _GAP * costs @ (free[soft] + excess) or not passed(path).any():
            break
        stiff = prices / slacks
        both, apart = stiff[0] + stiff[1], stiff[0] - stiff[1]
        scale = both.max(axis=1).mean()
        solve = chain.solver(np.where(is_bounded, both / scale, UNREAD))
        follows = np.array([solve(apart / scale * place, nothing) for place in places])
        system = np.diag(both.sum(axis=0)[soft] + of_excess / excess) - places @ np.einsum("kc,dkc->cd", apart, follows)
        barrier = _CENTRING * gap / count
        aims = barrier * is_bounded / slacks
        move = solve((aims[1] - aims[0]) / scale, nothing)
        pulls = places @ (aims[0] + aims[1] + apart * move).sum(axis=0) + barrier / excess - costs
        growth = np.linalg.solve(system, pulls)
        move += np.tensordot(growth, follows, 1)
        opening = is_bounded * (growth @ places - sides * move)
        rises, rise = aims - prices - stiff * opening, barrier / excess - of_excess * (1 + growth / excess)
        primal, dual = _longest((opening, slacks), (growth, excess)), _longest((rises, prices), (rise, of_excess))
        path, excess, slacks = path + primal * move, excess + primal * growth, slacks + primal * opening
        prices, of_excess = prices + dual * rises, of_excess + dual * rise
    return path


def _longest(*pairs: tuple[Array, Array]) -> float:
    """The share of each change that keeps its values positive."""
    fastest = max(float(np.max(-change / np.maximum(values, 1e-300))) for change, values in pairs)
    return _TO_THE_EDGE / max(fastest, _TO_THE_EDGE)
