"""A journey that is remembered must end as a new one would."""

import numpy as np
import pytest

from offline.checker.recovery import journeys
from offline.checker.recovery.graph import Graph
from offline.checker.recovery.home import Home
from offline.checker.recovery.native import Outcome, Program, Set, Sources, Symbols
from offline.checker.recovery.steps import Steps


def shrinking(factor=0.5, start=1.0, width=0.25, limit=2.0, home=0.1, most_ticks=10):
    """x is multiplied by `factor` in each tick, from within `width` of `start`."""
    steps, sources = Steps(Graph(), 1, {}), Sources()
    steps.watch("x", steps.coordinates)
    (following,) = steps.compute([steps.graph.sum([(factor, steps.coordinates[0])])])
    program = Program(steps.written, [following.leaf.index], np.array([[-limit, limit]]), Symbols((), 0), sources)
    states = Set(np.array([start]), np.array([[width]]), [1], len(sources), 1, np.eye(1))
    return journeys.journey(states, program, program, most_ticks, Home.of([[1 / home, 0.0]], 1, 0))


def test_an_arrival_serves_again_under_other_limits_that_it_keeps():
    first = shrinking()
    assert (first.outcome, first.ticks) == (Outcome.ARRIVED, 4)
    assert shrinking(limit=1.3, most_ticks=3) is first


@pytest.mark.parametrize(
    ("change", "outcome"),
    [
        ({"limit": 1.2}, Outcome.BEYOND_A_LIMIT),
        ({"most_ticks": 2}, Outcome.UNDER_WAY),
        ({"factor": 0.99}, Outcome.UNDER_WAY),
        ({"home": 1e-6}, Outcome.UNDER_WAY),
        ({"start": 1.9}, Outcome.BEYOND_A_LIMIT),
        ({"width": 1.1}, Outcome.BEYOND_A_LIMIT),
    ],
)
def test_an_arrival_proves_nothing_of_another_journey(change, outcome):
    assert shrinking().outcome == Outcome.ARRIVED
    assert shrinking(**change).outcome == outcome
