"""The person at the bench, who sees the machine and its status light but knows no safe region."""

import math
from collections.abc import Sequence
from typing import NamedTuple

_MOVE_S = 0.3
_NUDGE_S = 0.05
_PATIENCE_S = 0.3  # how long it holds still before it tries nearer the equilibrium,
_PATIENCE_TICKS = 80  # plus time for any velocity estimate to forget the move
_NEARER = (1.0, 0.4, 0.1, 0.01, 1e-4, 0.0)  # shares of the release offset, tried in turn
_STEADY_AFTER_S = 5.0  # how long it lets the machine swing once the motor is off
_FALL = 1.2  # radians from rest: an unpowered machine that swings so far has fallen


class Habits(NamedTuple):
    """Each tuple has one entry for each state."""

    rest: tuple[float, ...]
    release: tuple[float, ...]
    angles: tuple[bool, ...]
    velocities: tuple[int | None, ...]  # the state that is this one's rate, if there is one
    bounds: tuple[tuple[float, float], ...]  # it grabs an unpowered machine that passes these
    equilibrium: tuple[float, ...]
    lifts: bool = True  # a rig that swings itself up is touched only to steady it after a fall


class Hand:
    def __init__(self, habits: Habits) -> None:
        self._habits = habits
        self._holding, self._has_fallen = habits.lifts, False
        self._from = self._to = list(habits.rest)
        self._move_s = self._elapsed_s = 0.0
        self._attempt: int | None = None  # counts releases offered; None when not lifting
        self._off_s: float | None = None  # time since the motor was last on

    def let_go(self) -> None:
        self._holding, self._attempt, self._off_s = False, None, None

    def hold(self, state: Sequence[float], motor_on: bool, waiting: bool, seconds: float) -> list[float] | None:
        """The state that the hand has the machine in `seconds` from now, or None if it is free."""
        if motor_on:
            self._holding, self._attempt, self._off_s = False, None, 0.0
            self._has_fallen = False
            return None
        if self._off_s is not None:
            self._off_s += seconds
        if waiting and self._habits.lifts:
            self._offer(state, _PATIENCE_S + _PATIENCE_TICKS * seconds)
        elif self._attempt is not None or (not self._holding and self._needs_steadying(state)):
            self._attempt = None
            # Down the short way round; the encoder keeps its count of turns.
            rest = zip(state, self._habits.rest, self._habits.angles, strict=True)
            self._start(state, [to + angle * math.tau * round((at - to) / math.tau) for at, to, angle in rest], _MOVE_S)
        return self._move(seconds) if self._holding else None

    def _needs_steadying(self, state: Sequence[float]) -> bool:
        for value, rest, angle in zip(state, self._habits.rest, self._habits.angles, strict=True):
            self._has_fallen |= angle and abs(math.remainder(value - rest, math.tau)) > _FALL
        if self._off_s is not None and self._off_s > _STEADY_AFTER_S and (self._habits.lifts or self._has_fallen):
            return True
        bounds = zip(state, self._habits.bounds, strict=True)
        return not all(low <= value <= high for value, (low, high) in bounds)

    def _offer(self, state: Sequence[float], patience_s: float) -> None:
        if self._attempt is None:
            self._attempt = 0
            # From near by it must arrive before the rig, which is inside its region all the way, takes over.
            # It undoes whole turns, since a plant's terms need not repeat with them: a cable winds up.
            places = zip(state, self._habits.equilibrium, self._habits.angles, strict=True)
            lifts = any(angle and abs(value - held) > 1 for value, held, angle in places)
            self._start(state, self._habits.release, _MOVE_S if lifts else _NUDGE_S)
        elif self._elapsed_s > self._move_s + patience_s and self._attempt + 1 < len(_NEARER):
            self._attempt += 1
            share = _NEARER[self._attempt]
            ends = zip(self._habits.equilibrium, self._habits.release, strict=True)
            self._start(state, [held + share * (far - held) for held, far in ends], _NUDGE_S)

    def _start(self, state: Sequence[float], goal: Sequence[float], seconds: float) -> None:
        self._holding, self._off_s = True, None
        self._move_s, self._elapsed_s = seconds, 0.0
        self._from = list(state)
        self._to = list(goal)

    def _move(self, seconds: float) -> list[float]:
        self._elapsed_s += seconds
        if self._elapsed_s >= self._move_s:
            self._holding, self._has_fallen = self._habits.lifts, False
            return self._to
        share = self._elapsed_s / self._move_s
        state = [a + share * (b - a) for a, b in zip(self._from, self._to, strict=True)]
        for position, velocity in enumerate(self._habits.velocities):
            if velocity is not None:
                state[velocity] = (self._to[position] - self._from[position]) / self._move_s
        return state
