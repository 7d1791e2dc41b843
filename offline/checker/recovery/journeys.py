"""A cell of starts on its way home. The search and the check ask for the same ones, and each is followed once."""

import threading
from collections.abc import Hashable
from dataclasses import dataclass

from offline.checker.recovery.home import Home
from offline.checker.recovery.native import Outcome, Program, Set
from offline.polynomial import Array

_MOST_KEPT = 20_000


@dataclass(frozen=True, eq=False)
class Journey:
    outcome: Outcome
    ticks: int
    ranges: Array  # of each watch, all the way


_arrivals: dict[Hashable, Journey] = {}
_lock = threading.Lock()


def journey(states: Set, first: Program, later: Program, most_ticks: int, home: Home) -> Journey:
    """One tick of `first` and up to `most_ticks` of `later`, from a set that is new and is then of no further use.

    A program's limits change no set: they only end a journey whose ranges pass them. So an earlier arrival, from the
    same numbers by the same steps, is this one if it came in time and within the limits.
    """
    assert not states.ticks
    key = states.first_digest, first.digest, later.digest, home.target.shape, home.target.tobytes(), home.is_round
    known = _arrivals.get(key)
    if known and known.ticks <= 1 + most_ticks and first.allows(known.ranges) and later.allows(known.ranges):
        return known
    outcome = states.advance(first, 1) or home.bring(states, later, most_ticks)
    found = Journey(outcome, states.ticks, states.ranges)
    if outcome == Outcome.ARRIVED:
        with _lock:
            _arrivals[key] = found
            if len(_arrivals) > _MOST_KEPT:
                del _arrivals[next(iter(_arrivals))]
    return found


def forget_journeys() -> None:
    _arrivals.clear()
