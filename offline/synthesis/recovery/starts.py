"""Cells of starts that come home."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from offline.checker.arithmetic import rationals
from offline.checker.recovery.cells import Box, Cell, cell_of, halved
from offline.checker.recovery.loop import Loop, Mode
from offline.checker.recovery.native import Outcome
from offline.checker.recovery.proof import along
from offline.checker.recovery.takeover import Settled
from offline.polynomial import Array
from offline.synthesis.recovery.hints import Guide
from offline.synthesis.recovery.homes import PATIENCE, Dwelling

Found = TypeVar("Found")

_LEAST_TRIES, _MOST_TRIES = 3, 48  # along one axis
_TICKS_TO_TRY = 6000  # tries times the time constant, as a slow loop makes each of them long
_OF_A_LIMIT = 0.99  # a start at a limit itself would break it by its first error


@dataclass(frozen=True, eq=False)
class Arrival:
    ticks: int
    seen: dict[str, Array]


@dataclass(frozen=True, eq=False)
class Homecoming:
    loop: Loop
    guide: Guide
    dwelling: Dwelling

    def arrival(self, cell: Cell, mode: Mode) -> Arrival | None:
        guide = self.guide
        journey = self.loop.journey(cell, guide.metric, mode, PATIENCE * guide.time_constant, self.dwelling.home)
        return Arrival(journey.ticks, self.loop.seen(journey)) if journey.outcome == Outcome.ARRIVED else None

    def march(self, state: int, guess: float, farthest: float, tolerance: float) -> tuple[list[float], list[Arrival]]:
        """The ends of cells from the equilibrium outward, as offsets with the sign of `guess`.

        A cell is halved when it fails, until it is under `tolerance` of the way so far. It doubles again once the
        cells have got past what failed.
        """
        certificate, side, farthest = self.loop.certificate, np.sign(guess), abs(farthest)
        at, reached, width = float(certificate.equilibrium[state]), [0.0], abs(guess) / 2
        failed_at = width
        arrivals = []
        for _ in range(min(max(_TICKS_TO_TRY // self.guide.time_constant, _LEAST_TRIES), _MOST_TRIES)):
            end = min(reached[-1] + width, farthest)
            if width < tolerance * reached[-1] or reached[-1] == farthest:
                break
            cell = along(certificate, state, *sorted((at + side * reached[-1], at + side * end)))
            if arrival := self.arrival(cell, self.loop.holding):
                width *= 2 if end > failed_at + width / 2 else 1
                reached.append(end)
                arrivals.append(arrival)
            else:
                width, failed_at = (end - reached[-1]) / 2, end
        return [float(side * each) for each in reached], arrivals

    def cover(self, frame: Array, most_cuts: int) -> tuple[Any, list[Arrival]] | None:
        """A tree of cuts whose cells cover the image of the unit ball, even while the rig explores."""
        n = self.loop.n
        origin, exact = rationals(self.loop.certificate.equilibrium, n), rationals(frame, n, n)
        return self._cover(lambda cell: cell.mapped(origin, exact), self.loop.exploring, frame, most_cuts)

    def take_over(self, settled: Settled, most_cuts: int) -> tuple[Any, list[Arrival]] | None:
        """A tree of cuts whose cells cover where the sums of squares end."""
        return self._cover(settled.within, self.loop.resuming, settled.frame[: self.loop.n].astype(float), most_cuts)

    def _cover(
        self, starts: Callable[[Cell], Cell], mode: Mode, frame: Array, most_cuts: int
    ) -> tuple[Any, list[Arrival]] | None:
        n = self.loop.n

        def arrivals(box: Box) -> list[Arrival] | None:
            if (cell := cell_of(box, [n])) is None:
                return []
            arrival = self.arrival(starts(cell), mode)
            return [arrival] if arrival else None

        harm = np.sqrt(np.einsum("ik,ij,jk->k", frame, self.guide.metric[:n, :n], frame))
        return cut_until(arrivals, harm, most_cuts)


def cut_until(
    attempt: Callable[[Box], list[Found] | None], harm: Array, cuts_left: int, box: Box | None = None
) -> tuple[Any, list[Found]] | None:
    """Halves each box on which `attempt` fails, along the axis that does most harm. Returns the tree of cuts."""
    box = box or {}
    if (found := attempt(box)) is not None:
        return None, found
    if not cuts_left:
        return None
    widths = [float(box[axis][1] - box[axis][0]) if axis in box else 2.0 for axis in range(len(harm))]
    axis, trees, found = int(np.argmax(harm * widths)), [], []
    for half in halved(box, axis):
        if (within := cut_until(attempt, harm, cuts_left - 1, half)) is None:
            return None
        trees.append(within[0])
        found += within[1]
    return [axis, *trees], found


def room_to_start(limits: Array, equilibrium: Array) -> Array:
    """Each state's farthest start on either side, as offsets."""
    return _OF_A_LIMIT * (limits - equilibrium[:, None])
