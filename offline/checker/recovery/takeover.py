"""Lemma 27: the states in which the sums of squares leave the whole loop, for the recovery proof to go on from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from flint import ctx

from offline.certificate import Certificate
from offline.checker.arithmetic import PRECISION, ROOM, Numbers, rationals, zeros
from offline.checker.format2.proof import last_loop
from offline.checker.recovery.cells import Cell
from offline.checker.squares import rational


@dataclass(frozen=True, eq=False)
class Settled:
    """`centre + frame @ y + steps @ s`, with y in the unit ball and each s from -1 to 1.

    The rows are the machine's states, what the observer expects of their offsets, and the queue.
    """

    centre: Numbers
    frame: Numbers
    steps: Numbers

    @staticmethod
    def of(certificate: Certificate) -> Settled:
        assert certificate.sampling
        with ctx.workprec(PRECISION):
            loop, n = last_loop(certificate, certificate.sampling), len(certificate.states)
            errors, lags = loop.error_steps * ROOM, loop.lag_steps * ROOM
        shifts = zeros(n, n) if loop.shift is None else loop.shift @ errors
        low, high = np.tile(
            rationals(certificate.input_limits, len(certificate.inputs), 2).T, certificate.sampling.delay_ticks
        )
        ball, queued = loop.domain.frame * abs(rational(certificate.proof["settled_radius"])), len(low)
        steps = [
            [-shifts, lags, zeros(n, queued)],
            [errors - shifts, 0 * lags, zeros(n, queued)],
            [zeros(queued, n), zeros(queued, lags.shape[1]), np.diag((high - low) / 2)],
        ]
        centre = np.concatenate([rationals(certificate.equilibrium, n), zeros(n), (low + high) / 2])
        return Settled(centre, np.vstack([ball, ball, zeros(queued, n)]), np.block(steps))

    def within(self, cell: Cell) -> Cell:
        """With y in this cell."""
        own = cell.mapped(self.centre, self.frame)
        return Cell(own.centre, np.hstack([own.columns, self.steps]), (*own.groups, *[1] * self.steps.shape[1]))
