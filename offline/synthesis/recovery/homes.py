"""Finds a set that returns into itself. The larger it is, the sooner each start is known to have arrived."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from offline.checker.arithmetic import rationals, zeros
from offline.checker.recovery.cells import Cell
from offline.checker.recovery.endings import hull
from offline.checker.recovery.home import Home
from offline.checker.recovery.loop import Loop
from offline.checker.recovery.native import Outcome, Set
from offline.polynomial import Array
from offline.synthesis.recovery.hints import LONGEST_SETTLING, Guide

PATIENCE = 12  # time constants, for a set to come home
_STEADY = 4  # time constants, after which a set that started at rest has all but stopped growing
# From large to small. A box is some times the steady set, with the leftover of this share of a far start. Its corners
# lie about three times as far out as that set, and the curvature there may be too much. A round home has none.
_BOX_ROOM, _SHARES, _ROUND_ROOMS = 1.6, (0.5, 0.15, 0.04, 0.0), (1.25, 1.08)
_RESHAPINGS = 12
_SETTLED = 0.01  # a smaller gain in a period is not worth another
_NEGLIGIBLE = 1e-4  # of a state's size: with exact sensors, a set shrinks until float32 stops it


@dataclass(frozen=True, eq=False)
class Dwelling:
    home: Home
    period: int
    seen: dict[str, Array]  # on its way back into itself


@functools.lru_cache(maxsize=64)  # it decides on a cut, then on a home, and then on the design
def steady_set(loop: Loop, guide: Guide, time_constants: int = _STEADY) -> Set | None:
    """Its ranges are those of its last time constant. It is shared, and not to be advanced."""
    certificate = loop.certificate
    states = loop.start(Cell(rationals(certificate.equilibrium, loop.n), zeros(loop.n, 0), ()), guide.metric)
    mode, ticks = loop.exploring, guide.time_constant
    if states.advance(mode.first, 1) or states.advance(mode.later, (time_constants - 1) * ticks):
        return None
    states.forget()
    return None if states.advance(mode.later, ticks) else states


def find_home(loop: Loop, guide: Guide, reach: Array) -> Dwelling | None:
    """`reach` is about how far each state may start."""
    steady = steady_set(loop, guide)
    if steady is None:
        return None
    for home in _homes(loop, guide, steady, reach):
        states = loop.from_home(home, guide.metric)
        if home.bring(states, loop.exploring.later, PATIENCE * guide.time_constant) == Outcome.ARRIVED:
            return Dwelling(home, states.ticks, loop.seen(states))
    return None


def _homes(loop: Loop, guide: Guide, steady: Set, reach: Array) -> Iterator[Home]:
    def home(steady: Set, rows: Array, is_round: bool) -> Home:
        target = np.hstack([rows, -rows @ steady.columns, -rows @ steady.centre[:, None]])
        return Home.of(target, loop.size, sum(loop.groups), is_round)

    for share in _SHARES:
        if (leftover := _leftover(loop, guide, share * reach)) is not None:
            yield home(steady, _box(steady, guide, leftover), False)
    if not (grown := steady_set(loop, guide, PATIENCE)):  # these have no room for what is still to come
        return
    matrices, rows = grown.matrices / np.outer(guide.sizes, guide.sizes)[..., None], np.eye(loop.size)
    for _ in range(_RESHAPINGS):  # towards the least volume, at which the checker's own weights give this very sum
        rows[:] = np.linalg.inv(_root(_around(matrices, rows.T @ rows)))
    for room in _ROUND_ROOMS:
        yield home(grown, rows / guide.sizes / room, True)


def settle(
    loop: Loop, guide: Guide, dwelling: Dwelling, is_enough: Callable[[dict[str, Array]], bool]
) -> tuple[int, dict[str, Array], dict[str, Array]] | None:
    """After how many ticks from home the set is small enough, or has stopped shrinking; what is seen until then; and
    what from then on."""
    states, stride = loop.from_home(dwelling.home, guide.metric), max(dwelling.period, guide.time_constant)
    before, on_the_way = np.full(loop.n, np.inf), []
    while True:
        settling = states.ticks
        states.forget()
        if states.advance(loop.holding.later, stride):
            return None
        on_the_way.append(ending := loop.seen(states))
        widths = np.ptp(ending["states"], axis=1)
        is_settled = all((widths > (1 - _SETTLED) * before) | (widths < _NEGLIGIBLE * guide.sizes[: loop.n]))
        if settling >= dwelling.period and (is_settled or is_enough(ending) or states.ticks > LONGEST_SETTLING):
            return settling, widest(*on_the_way), ending
        before = np.minimum(before, widths)


def widest(*seen: dict[str, Array]) -> dict[str, Array]:
    return {watch: hull(seen, watch) for watch in seen[0]}


def _leftover(loop: Loop, guide: Guide, reach: Array) -> Array | None:
    """An ellipsoid around what is left of such starts after a time constant. The doubt gives it some thickness even
    where the linear loop has none, as in the observer's error."""
    if not reach.any():
        return np.zeros((loop.size, loop.size))
    starts = Cell(rationals(loop.certificate.equilibrium, loop.n), rationals(np.diag(reach), loop.n, loop.n), (loop.n,))
    states = loop.start(starts, guide.metric)
    if states.advance(loop.holding.first, 1) or states.advance(loop.holding.later, guide.time_constant):
        return None
    own = states.columns[:, sum(loop.groups) :]
    return own @ own.T + _around(states.matrices, guide.metric)


def _around(matrices: Array, metric: Array) -> Array:
    weights = np.sqrt(np.abs(np.einsum("ij,ije->e", metric, matrices))) + 1e-100
    return weights.sum() * (matrices / weights).sum(axis=-1)


def _root(matrix: Array) -> Array:
    return np.asarray(np.linalg.cholesky(matrix + 1e-6 * np.diag(np.diag(matrix)) + 1e-16 * np.eye(len(matrix))))


def _box(steady: Set, guide: Guide, leftover: Array) -> Array:
    """Rows around the steady set and the leftover, along the axes that are orthogonal for both it and the metric."""
    scale = np.outer(guide.sizes, guide.sizes)
    matrices, metric = steady.matrices / scale[..., None], guide.metric * scale
    root = _root(_around(matrices, metric) + leftover / scale)
    rows = np.linalg.inv(root @ np.linalg.eigh(root.T @ metric @ root).eigenvectors)
    of_steady = np.sqrt(np.abs(np.einsum("ri,ije,rj->re", rows, matrices, rows))).sum(axis=1)
    of_leftover = np.sqrt(np.abs(np.einsum("ri,ij,rj->r", rows, leftover / scale, rows)))
    return rows / np.maximum(_BOX_ROOM * of_steady + of_leftover, 0.3)[:, None] / guide.sizes
