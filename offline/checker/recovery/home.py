"""Lemma 15: the set that returns into itself. Its centre moves with the plant's symbols."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline.checker.arithmetic import inverse, rationals
from offline.checker.recovery.cells import times
from offline.checker.recovery.native import Outcome, Program, Set
from offline.checker.squares import require
from offline.polynomial import Array

_EPS, _TINY = 2.0**-40, 2.0**-300  # of lemma 1
_SPARE = 2.0**-20  # on the diagonal, for what a factorisation leaves
_TICKS_BETWEEN_TESTS = 8


@dataclass(frozen=True, eq=False)
class Home:
    """The points at which `target @ (coordinates, symbols, 1)` is in the unit cube, or if `is_round` the unit ball.

    They are `centre + columns @ (symbols, t)` with t in that cube or ball, in the floats nearest to the true numbers.
    """

    target: Array
    centre: Array
    columns: Array
    is_round: bool

    @staticmethod
    def of(stored: Any, coordinates: int, symbols: int, is_round: Any = False) -> Home:
        require(isinstance(is_round, bool), "the home set is neither round nor a box")
        target = rationals(stored, coordinates, coordinates + symbols + 1)
        sides = inverse(target[:, :coordinates], "the sides of the home set")
        moved = -times(sides, target[:, coordinates:])
        columns = np.hstack([moved[:, :-1], sides]).astype(float)
        return Home(target.astype(float), moved[:, -1].astype(float), columns, is_round)

    @property
    def groups(self) -> list[int]:
        """The balls of t."""
        return [len(self.centre)] if self.is_round else [1] * len(self.centre)

    def bring(self, states: Set, program: Program, most_ticks: int) -> Outcome:
        """Advances the set by one tick or more, until it is within home."""
        last = states.ticks + most_ticks
        outcome = states.advance(program, most_ticks, self.target)
        while self.is_round and outcome == Outcome.ARRIVED and not self._is_in_the_ball(states):
            ticks = min(_TICKS_BETWEEN_TESTS, last - states.ticks)
            outcome = states.advance(program, ticks) or (Outcome.ARRIVED if ticks else Outcome.UNDER_WAY)
        return outcome

    def _is_in_the_ball(self, states: Set) -> bool:
        """Lemma 25."""
        n, rows = len(self.centre), self.target[:, : len(self.centre)]
        own, added = np.column_stack([states.columns, states.centre]), np.zeros((n, states.columns.shape[1] + 1))
        added[:, : self.target.shape[1] - n - 1], added[:, -1] = self.target[:, n:-1], self.target[:, -1]
        groups = np.hsplit(rows @ own + added, list(itertools.accumulate(states.groups)))
        rounding = _EPS * np.sum(np.abs(rows) @ np.abs(own) + np.abs(added)) + np.sum(np.abs(rows) @ states.slack)
        left = 1 - _SPARE - sum(map(np.linalg.norm, groups)) - (1 + _SPARE) * rounding

        matrices = states.matrices
        weights = np.sqrt(np.abs(np.einsum("ij,ije->e", rows.T @ rows, matrices))) + _TINY
        around = weights.sum() * (matrices / weights).sum(axis=-1)
        sizes = np.abs(rows) @ np.sqrt(np.diag(around))
        room = (left**2 - _EPS * sizes @ sizes) * np.eye(n) - rows @ around @ rows.T
        try:
            root = np.linalg.cholesky(room - _SPARE * np.eye(n))
        except np.linalg.LinAlgError:
            return False
        rest = room - root @ root.T
        is_small = left > 0 and np.abs(root).max() <= 2
        return bool(is_small and np.all(2 * np.diag(rest) - np.abs(rest).sum(axis=1) >= _SPARE / 2))
